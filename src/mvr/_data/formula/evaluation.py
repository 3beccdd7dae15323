"""Have formulaic evaluate a formula's factors, and keep what they learn from the fit's rows.

That is a stateful transform's state, as the knots of bs(x), and any summary of a column, as the
x.mean() of I(x - x.mean()). New rows get the same values, and never change them.
"""

from __future__ import annotations

import ast
import copy
import inspect
import zlib
from collections.abc import Mapping
from functools import cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from mvr._data.arrays import Floats, Mask, read
from mvr._data.containers.columns import of_pandas
from mvr._data.formula.categories import Categories, categories_of, declare
from mvr._data.formula.columns import ColumnType, import_pandas, is_huge
from mvr._data.formula.expressions import SCOPES, Expression, alias, import_formulaic
from mvr._data.text import CONVERT


class _Refusal(ValueError):
    """One that already names its cause, unlike an error in a term's own code."""


class Numbers(NamedTuple):
    columns: list[Floats]
    whole: Any  # as formulaic takes them, with the names of several
    is_boolean: bool = False


Values = Categories | Numbers


class Learnt(NamedTuple):
    """States and summaries go by their code."""

    states: dict[str, dict[str, Any]]
    summaries: dict[str, Any]
    types: dict[str, ColumnType]  # of the columns


def _hashed(data: Any, levels: int, contrasts: Any = None, **options: Any) -> Categories:
    codes = np.asarray(import_formulaic().transforms.hashed(data, levels, **options))
    spans = options.get("spans_intercept", False)
    return declare(codes, contrasts, levels=range(levels), spans_intercept=spans)


@cache
def _stateful() -> set[str]:
    """By formulaic's convention, such a transform takes its state as an argument."""
    functions = import_formulaic().transforms.TRANSFORMS.items()
    return {
        n
        for n, f in functions
        if inspect.isfunction(f) and "_state" in inspect.signature(f).parameters
    }


@cache
def _functions() -> dict[str, Any]:
    """Formulaic's own, but that its exp10(x) is x**10.

    It would give a state to only one call in center(x) * center(x), so it is kept from seeing
    which transforms have one, and the Evaluator passes each call its own.
    """
    own = import_formulaic().transforms.TRANSFORMS
    mended = {"C": declare, "hashed": _hashed, "exp10": partial(np.power, 10.0)}
    return {**own, **{name: partial(own[name]) for name in _stateful()}, **mended}


def run(code: str, names: Mapping[str, Any]) -> Any:
    evaluate = import_formulaic().utils.stateful_transforms.stateful_eval
    with np.errstate(all="ignore"):
        return evaluate(code, {**_functions(), **names}, None, None, None)


class _PassNamesIn(ast.NodeTransformer):
    """Under formulaic, a lambda or a comprehension sees no name that it is not passed."""

    def __init__(self, names: set[str]) -> None:
        self.names = names | set(_functions())

    def visit(self, node: ast.AST) -> ast.AST:
        if not isinstance(node, SCOPES):
            return self.generic_visit(node)
        names = ", ".join(sorted(self.names & {getattr(n, "id", "") for n in ast.walk(node)}))
        return ast.parse(f"(lambda {names}: ({ast.unparse(node)}))({names})", mode="eval").body


def _run_in_scopes(code: str, expression: Expression, names: Mapping[str, Any]) -> Any:
    if any(isinstance(node, SCOPES) for node in expression.nodes):
        code = ast.unparse(_PassNamesIn(set(names)).visit(ast.parse(code, mode="eval")))
    return run(code, names)


def missing_rows(values: Values) -> Mask:
    if isinstance(values, Categories):
        return values.codes < 0
    return reduce(np.logical_or, map(np.isnan, values.columns))


def checksum(values: Values) -> int:
    if isinstance(values, Numbers):
        return zlib.crc32(np.array(values.columns).tobytes())
    texts = np.array([*map(str, values.levels), "nan"], object)[values.codes]
    return zlib.crc32(texts.astype(str).tobytes())


class Evaluator:
    """Evaluates factors on one set of rows. With `learning` it adds to what was learnt."""

    def __init__(
        self, columns: Mapping[str, Any], index: Any, learnt: Learnt, learning: bool, name: str
    ) -> None:
        self.columns, self.index, self.rows = columns, index, len(index)
        self.learnt, self.learning, self.name = learnt, learning, name

    def take(self, rows: Any, expression: Expression) -> Evaluator:
        """On some of the rows, as if they were new."""
        columns = {label: self.columns[label].iloc[rows] for label in expression.columns}
        return Evaluator(columns, self.index[rows], self.learnt, False, self.name)

    def _column(self, label: str, expression: Expression) -> Any:
        """Numbers are doubles, which do not overflow as small integers do."""
        column, fitted = self.columns[label], self.learnt.types.get(label)
        if column.dtype.kind not in "iuf":
            return column.copy()
        if fitted is not None and expression.reads_digits and np.dtype(fitted.dtype).kind in "iu":
            is_small = column.dtype.kind != "f" and column.dtype.itemsize < 8
            is_whole = column.dtype.kind == "f" and (column % 1 == 0).all()
            return column.astype(np.int64) if is_whole or is_small else column.copy()
        if fitted is None or label not in (expression.as_levels, *expression.in_steps):
            return column.astype(np.float64)
        if column.dtype.kind != "f" and is_huge(column):
            return column.copy()
        floats = [t for t in (column.dtype, np.dtype(fitted.dtype)) if t.kind == "f"]
        return column.astype(min([np.dtype(np.float64), *floats], key=lambda t: t.itemsize))

    def _is_summary(self, value: Any) -> bool:
        if type(value) is tuple:  # that of factorize() has a code for each row
            return all(np.shape(part)[:1] != (self.rows,) for part in value)
        if np.isscalar(value) or hasattr(value, "isoformat") or type(value) is dict:
            return True
        is_array = isinstance(value, list | np.ndarray | import_pandas().Series)
        return is_array and np.shape(value)[:1] != (self.rows,)

    def _summary(self, node: ast.AST, expression: Expression, names: Any) -> tuple[bool, Any]:
        """Whether this part of the code is one, and its value."""
        key, kept = expression.spell(node), self.learnt.summaries
        if key in kept or not self.learning:
            return key in kept, kept.get(key)
        value = _run_in_scopes(ast.unparse(node), expression, names)
        if not self._is_summary(value):
            return False, None
        kept[key] = value
        return True, value

    def _with_learnt(self, node: Any, expression: Expression, names: Any, states: Any) -> Any:
        """A copy of the code that takes each summary, and each transform's state, from `names`."""
        if isinstance(node, list):
            return [self._with_learnt(each, expression, names, states) for each in node]
        if not isinstance(node, ast.AST) or isinstance(node, SCOPES):  # whose body runs many times
            return node
        name = f"__learnt{len(names)}__"
        if node is not expression.tree and expression.may_be_summary(node):
            is_summary, value = self._summary(node, expression, names)
            if is_summary:  # any inside it is not kept, since it may hold rows, as x[x > 0] does
                names[name] = value
                return ast.Name(name)
        fields = dict(ast.iter_fields(node))
        if (function := getattr(fields.get("func"), "id", "")) in _stateful():
            key = expression.spell(node)
            states.setdefault(key, copy.deepcopy(self.learnt.states.get(key, {})))
            names[name] = partial(_functions()[function], _state=states[key])
            fields["func"] = ast.Name(name)
        return type(node)(
            **{k: self._with_learnt(v, expression, names, states) for k, v in fields.items()}
        )

    def _run(self, expression: Expression) -> Any:
        if expression.is_column:
            return self.columns[expression.columns[0]]
        names = {alias(j): self._column(c, expression) for j, c in enumerate(expression.columns)}
        states: dict[str, Any] = {}
        code = ast.unparse(self._with_learnt(expression.tree, expression, names, states))
        value = _run_in_scopes(code, expression, names)
        for key, state in states.items():
            if state and key not in self.learnt.states:
                if not self.learning:
                    raise _lacks(key)
                self.learnt.states[key] = state
        return value

    def _failure(self, text: str, expression: Expression, error: Exception) -> Exception:
        start = f"the formula's {text!r} fails on {self.name}"
        for label in expression.columns:
            column = self.columns[label]
            if column.dtype.kind in "mMc":
                return TypeError(
                    f"{start}: {error}; convert the dates in {label!r} to numbers, or use C(...)"
                )
            if column.dtype == object and (cause := of_pandas(column, False).numbers_as_text(True)):
                return ValueError(f"{start}: column {label!r} {cause}; {CONVERT}")
        advice = ". A power is written **" if "^" in text else ""
        if isinstance(error, NameError):
            advice = ". It can use the data's columns, np and formulaic's transforms"
        return ValueError(f"{start}: {type(error).__name__}: {str(error)[:250]}{advice}")

    def evaluate(self, text: str, expression: Expression, categorical: bool | None) -> Values:
        """`categorical` says what the factor was in the fit, or is None to tell by its values."""
        try:
            value = self._in_row_order(self._run(expression), expression)
            return self._interpret(value, categorical)
        except (Warning, _Refusal):  # the first under a filter that makes errors of them
            raise
        except Exception as error:
            raise self._failure(text, expression, error) from error

    def _in_row_order(self, value: Any, expression: Expression) -> Any:
        """Formulaic would take a series by position, also one that a groupby has reordered."""
        own = value.index if isinstance(value, import_pandas().Series) else self.index
        if own.equals(self.index):
            return value
        is_numbered = own.equals(import_pandas().RangeIndex(self.rows))
        is_alike = own.nlevels == self.index.nlevels and len(own) == self.rows and own.is_unique
        has_labels = is_alike and own.isin(self.index).all()
        if is_numbered and (expression.renumbers_rows or not has_labels):
            return value
        if not has_labels:
            raise _Refusal(
                f"a term of the formula gives a series whose index is not that of {self.name}, so "
                "its rows cannot be matched; add the term to the data as a column"
            )
        return value.reindex(self.index)

    def _interpret(self, value: Any, categorical: bool | None) -> Values:
        kind = getattr(getattr(value, "dtype", None), "kind", "")
        if categorical is None and getattr(value, "dtype", None) == np.dtype(object):
            categorical = import_pandas().api.types.infer_dtype(value) != "boolean"
        elif categorical is None:
            categorical = kind in ("O", "U", "S", "T")
        if categorical and not isinstance(value, Categories):
            value = categories_of(value)
        if isinstance(value, Categories):
            self._check_length(value.codes)
            return value
        several = import_formulaic().utils.cast.as_columns(value)
        if not isinstance(several, dict):
            column = self._floats(np.full(self.rows, value) if np.ndim(value) == 0 else value)
            return Numbers([column], column, kind == "b")
        return Numbers(list(map(self._floats, several.values())), value)

    def _floats(self, column: Any) -> Floats:
        self._check_length(column)
        return read(column, "its value").values.astype(np.float64, copy=False)

    def _check_length(self, values: Any) -> None:
        if np.shape(values) != (self.rows,):
            raise ValueError(f"it has shape {np.shape(values)}, and there are {self.rows} rows")


def _lacks(code: str) -> _Refusal:
    return _Refusal(
        f"this saved fit does not hold what {code} was in its own rows, and new rows need that; "
        "fit the formula again"
    )
