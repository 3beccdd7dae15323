"""Evaluate a formula's factors, keeping whatever they learn from the rows of the fit.

That is a stateful transform's state, as the knots of bs(x), and any summary of a column, as the
x.mean() of I(x - x.mean()). New rows get the same values, and never change them.
"""

from __future__ import annotations

import ast
import copy
import re
import zlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mvr._common.errors import ModelWarning, warn
from mvr._data.arrays import Floats, read
from mvr._data.formula.columns import ColumnType, import_pandas, is_huge
from mvr._data.formula.parsing import COLUMN, Expression, import_formulaic
from mvr._data.text import CONVERT, check_not_rounded, numbers_as_text

_SUMMARY, _STATE = "__summary__", "__state__"
_LEARNS = "__is_stateful_transform__"  # formulaic's mark on such a transform
# Like comparisons, these jump at a threshold, so widening a float32 could move a row across it.
_STEPS = {
    *("eq", "ne", "lt", "le", "gt", "ge", "between", "isin", "equal", "not_equal", "less"),
    *("less_equal", "greater", "greater_equal", "floor", "ceil", "trunc", "sign", "heaviside"),
}


class Categories(NamedTuple):
    values: Any  # a pandas series
    contrasts: Any = None
    levels: Any = None  # if they were declared
    spans_intercept: bool = True


class Numbers(NamedTuple):
    columns: dict[Any, Floats]  # a single one has the key None
    metadata: Any  # formulaic's, for several


Values = Categories | Numbers


class Learnt(NamedTuple):
    states: dict[str, dict[str, Any]]
    summaries: dict[str, Any] | None  # None in a fit from version 0.1.0, which kept none
    types: dict[str, ColumnType]  # of the columns. Up to version 0.3.0, fits kept none


def _categorical(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Categories:
    """C, with whole numbers for levels, since integer columns arrive as floats."""
    values = import_pandas().Series(data.values if isinstance(data, Categories) else data)
    if values.dtype.kind == "f":
        check_not_rounded(values.to_numpy(), f"the formula's C({values.name or '...'})")
        numbers = (values := values.astype(np.float64)).to_numpy()
        missing = np.isnan(numbers)
        if np.all(missing | ((numbers == np.trunc(numbers)) & (abs(numbers) < 2**63))):
            values = values.astype("Int64" if missing.any() else np.int64)
    return Categories(values, contrasts, None if levels is None else list(levels), spans_intercept)


def _hashed(data: Any, levels: int, contrasts: Any = None, **options: Any) -> Categories:
    codes = import_formulaic().transforms.hashed(data, levels, **options).__wrapped__
    spans = options.get("spans_intercept", False)
    return _categorical(codes, contrasts, levels=range(levels), spans_intercept=spans)


def _state_key(node: ast.AST) -> str:
    """The call as formulaic spells it, so that states from version 0.1.0 are found."""

    class Spell(ast.NodeTransformer):
        def visit_Call(self, call: ast.Call) -> ast.AST:
            if getattr(call.func, "id", None) != COLUMN:
                return self.generic_visit(call)
            name = ast.literal_eval(call.args[0])
            return ast.Name(name if name.isidentifier() else f"`{name}`")

    return ast.unparse(Spell().visit(copy.deepcopy(node)))


def _old_state_key(key: str) -> str:
    def alias(found: re.Match[str]) -> str:
        return re.sub(r"^(?=\d)|\W", "_", found[1])

    return re.sub(r"`([^`]*)`", alias, key)


def _is_step(node: ast.AST) -> bool:
    if not isinstance(node, ast.Call):
        divides = isinstance(getattr(node, "op", None), ast.FloorDiv | ast.Mod)
        return divides or isinstance(node, ast.Compare)
    name = getattr(node.func, "attr", getattr(node.func, "id", ""))
    if name == "C":  # of a column itself
        return bool(node.args) and getattr(getattr(node.args[0], "func", None), "id", "") == COLUMN
    return name in _STEPS or (name == "astype" and "int" in " ".join(map(ast.unparse, node.args)))


def _mark_steps(node: ast.AST, functions: Mapping[str, Any], in_step: bool = False) -> None:
    """Within a step, ask for each column in its own type. A transform still learns in doubles."""
    name = getattr(getattr(node, "func", None), "id", "")
    if isinstance(node, ast.Call) and name == COLUMN:
        node.args += [ast.Constant(True)] * in_step
        return
    in_step = _is_step(node) or (in_step and not hasattr(functions.get(name), _LEARNS))
    for child in ast.iter_child_nodes(node):
        _mark_steps(child, functions, in_step)


class _Instrument(ast.NodeTransformer):
    """Give stateful transforms their state, and route possible summaries through _SUMMARY."""

    def __init__(self, functions: Mapping[str, Any]) -> None:
        self.functions = functions

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Lambda | ast.ListComp | ast.DictComp | ast.GeneratorExp):
            return node  # its body runs many times, with other values
        name = getattr(getattr(node, "func", None), "id", None)
        if name == COLUMN or not isinstance(node, ast.Call | ast.Subscript | ast.Attribute):
            return self.generic_visit(node)
        key, of_columns = ast.Constant(_state_key(node)), COLUMN in ast.dump(node)
        self.generic_visit(node)
        if isinstance(node, ast.Call) and hasattr(self.functions.get(name or ""), _LEARNS):
            state = ast.Call(ast.Name(_STATE, ast.Load()), [key], [])
            node.keywords.append(ast.keyword("_state", state))
        if not of_columns:
            return node
        later = ast.Lambda(ast.arguments([], [], None, [], [], None, []), node)
        return ast.Call(ast.Name(_SUMMARY, ast.Load()), [key, later], [])


class Evaluator:
    """Evaluates factors on one set of rows. With `learning` it adds to what was learnt."""

    def __init__(
        self, columns: Mapping[str, Any], rows: int, learnt: Learnt, learning: bool, name: str
    ) -> None:
        self.columns, self.rows, self.learning, self.name = columns, rows, learning, name
        self.learnt = learnt if learning else learnt._replace(states=copy.deepcopy(learnt.states))

    def _column(self, name: str, in_own_type: bool = False) -> Any:
        """Numbers are doubles, which do not overflow as small integers do."""
        column, fitted = self.columns[name], self.learnt.types.get(name)
        if column.dtype.kind not in "iuf":
            is_plain = column.dtype.kind in "bmM" or str(column.dtype) == "category"
            return column.copy() if is_plain else column.astype(object)
        if not (in_own_type and fitted):
            return column.astype(np.float64)
        if column.dtype.kind != "f" and is_huge(column):
            return column.copy()
        floats = [t for t in (column.dtype, np.dtype(fitted.dtype)) if t.kind == "f"]
        return column.astype(min([np.dtype(np.float64), *floats], key=lambda t: t.itemsize))

    def _state(self, key: str) -> dict[str, Any]:
        states = self.learnt.states
        if self.learnt.summaries is None and key not in states:
            key = _old_state_key(key)
        return states.setdefault(key, {})

    def _is_summary(self, value: Any) -> bool:
        if isinstance(value, Categories) or hasattr(value, "__formulaic_metadata__"):
            return False
        if np.isscalar(value) or hasattr(value, "isoformat") or isinstance(value, tuple | dict):
            return True
        is_array = isinstance(value, list | np.ndarray | import_pandas().Series)
        return is_array and np.shape(value)[:1] != (self.rows,)

    def _summary(self, key: str, compute: Callable[[], Any]) -> Any:
        summaries = self.learnt.summaries
        if summaries is not None and key in summaries:
            return summaries[key]
        before = set(summaries or ())
        value = compute()
        if summaries is None and self._is_summary(value):
            warn(
                f"{key} is taken from the rows of {self.name}, because a fit saved by mvr 0.1.0 "
                "does not hold the value that it had; fit the formula again",
                ModelWarning,
            )
        elif summaries is not None and self.learning and self._is_summary(value):
            for inner in summaries.keys() - before:
                del summaries[inner]  # it may hold rows, as the x[x > 0] of x[x > 0].mean() does
            summaries[key] = value
        return value

    def _run(self, expression: Expression) -> Any:
        if not expression.functions and isinstance(expression.tree.body, ast.Call):
            return self.columns[expression.columns[0]]  # the column itself
        names = import_formulaic().transforms.TRANSFORMS | {"C": _categorical, "hashed": _hashed}
        _mark_steps(tree := copy.deepcopy(expression.tree), names)
        tree = _Instrument(names).visit(tree)
        names |= {COLUMN: self._column, _SUMMARY: self._summary, _STATE: self._state}
        with np.errstate(all="ignore"):
            return eval(compile(ast.fix_missing_locations(tree), "<formula>", "eval"), names)

    def _failure(self, text: str, expression: Expression, error: Exception) -> Exception:
        start = f"the formula's {text!r} fails on {self.name}"
        for label in expression.columns:
            column = self.columns[label]
            if column.dtype.kind in "mMc":
                return TypeError(
                    f"{start}: {error}; convert the dates in {label!r} to numbers, or use C(...)"
                )
            if column.dtype.kind == "O" and (cause := numbers_as_text(column, certain=True)):
                return ValueError(f"{start}: column {label!r} {cause}; {CONVERT}")
        advice = "It can use the data's columns, np and formulaic's transforms"
        if "^" in text:
            advice = "A power is written **"
        return ValueError(f"{start}: {type(error).__name__}: {str(error)[:200]}. {advice}")

    def evaluate(self, text: str, expression: Expression, categorical: bool | None) -> Values:
        """`categorical` says what the factor was in the fit, or is None to tell by its values."""
        try:
            return self._interpret(self._run(expression), categorical)
        except Warning:
            raise  # under a filter that makes errors of them
        except Exception as error:
            raise self._failure(text, expression, error) from error

    def _interpret(self, value: Any, categorical: bool | None) -> Values:
        if categorical is None:
            categorical = getattr(getattr(value, "dtype", None), "kind", "") in ("O", "U", "S", "T")
        if categorical and not isinstance(value, Categories):
            value = Categories(import_pandas().Series(value))
        if isinstance(value, Categories):
            self._check_length(value.values)
            return value
        several = import_formulaic().utils.cast.as_columns(value)
        metadata = getattr(several, "__formulaic_metadata__", None)
        several = getattr(several, "__wrapped__", several)
        columns = {}
        for key, column in (several if isinstance(several, dict) else {None: several}).items():
            if np.ndim(column) == 0:
                column = np.full(self.rows, column)
            columns[key] = read(column, "its value").values.astype(np.float64, copy=False)
            self._check_length(columns[key])
        return Numbers(columns, metadata)

    def _check_length(self, values: Any) -> None:
        if np.shape(values) != (self.rows,):
            raise ValueError(f"it has shape {np.shape(values)}, and there are {self.rows} rows")


def _as_array(values: Values) -> Any:
    if isinstance(values, Categories):
        return np.array([str(value) for value in values.values])[None, :]
    return np.array(list(values.columns.values()))


def checksum(values: Values) -> int:
    return zlib.crc32(_as_array(values).tobytes())


def _varies(text: str, expression: Expression, values: Values, whole: Evaluator, rows: Any) -> bool:
    """Whether these rows get other values when they are evaluated alone, in this order."""
    columns = {c: whole.columns[c].iloc[rows].reset_index(drop=True) for c in expression.columns}
    evaluator = Evaluator(columns, len(rows), whole.learnt, False, whole.name)
    alone = _as_array(evaluator.evaluate(text, expression, isinstance(values, Categories)))
    if isinstance(values, Categories):
        return not np.array_equal(alone, _as_array(Categories(values.values.iloc[rows])))
    among = np.array([column[rows] for column in values.columns.values()])
    return alone.shape != among.shape or not np.allclose(alone, among, 1e-9, 1e-12, True)


def depends_on_order(
    text: str, expression: Expression, values: Values, whole: Evaluator, order: Any = None
) -> bool:
    """Whether the rows get other values in this order, or in reverse, as from x.cumsum()."""
    if not expression.takes_a_lag and not depends_on_other_rows(text, expression, values, whole):
        return False
    if order is None and expression.takes_a_lag:
        return True
    order = np.arange(whole.rows)[::-1] if order is None else order
    return _varies(text, expression, values, whole, order)


def depends_on_other_rows(
    text: str, expression: Expression, values: Values, whole: Evaluator
) -> bool:
    """Whether a few rows alone get other values than they have among all, as from x.rank()."""
    if not expression.functions - {"C", "I"} or expression.takes_a_lag:
        return False
    chosen = np.unique(np.linspace(0, whole.rows - 1, 5).astype(int))[::-1]
    try:
        return _varies(text, expression, values, whole, chosen)
    except (ValueError, TypeError):
        return True
