"""The Python code of a factor: which columns it reads, and what it does with them."""

from __future__ import annotations

import ast
import builtins
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mvr._common.extras import require

QUOTED = re.compile(r"""('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")|`([^`]*)`""")
SCOPES = ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp
_ALIAS = re.compile(r"__column(\d+)__")
_MODULES = "np", "contr"
_LAGS = {"lag", "shift", "diff", "pct_change", "rolling"}
_FILLS = {
    *("fillna", "ffill", "bfill", "interpolate", "combine_first", "nan_to_num", "fmax", "fmin"),
    *("isna", "isnull", "notna", "notnull", "isnan"),
}
_RANKS = {"lt", "le", "gt", "ge", "between", "min", "max", "rank", "clip", "cummin", "cummax"}
# Like comparisons, these jump at a threshold, so widening a float32 could move a row across it.
_STEPS = {
    *("eq", "ne", "lt", "le", "gt", "ge", "between", "isin", "equal", "not_equal", "less"),
    *("less_equal", "greater", "greater_equal", "floor", "ceil", "trunc", "sign", "heaviside"),
}


def import_formulaic() -> Any:
    return require("formulaic", "formula", "mvr.fit_formula")


def alias(position: int) -> str:
    """A column's name in code, where its own could be a keyword or that of a function."""
    return f"__column{position}__"


def quote_by_function(code: str) -> str:
    return QUOTED.sub(lambda found: found[1] or f"Q({found[2]!r})", code)


def function_of(node: ast.AST) -> str:
    """The name of the function or method, if this is a call of one."""
    function = getattr(node, "func", None)
    return str(getattr(function, "id", getattr(function, "attr", "")))


def _dotted_name(node: ast.AST) -> str | None:
    if isinstance(node, ast.Attribute):
        root = _dotted_name(node.value)
        return root and f"{root}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def is_transform(node: ast.AST) -> bool:
    """Whether it calls one of formulaic's own functions."""
    name = getattr(getattr(node, "func", None), "id", None)
    return name in import_formulaic().transforms.TRANSFORMS


def _is_ufunc(node: ast.AST) -> bool:
    name = _dotted_name(getattr(node, "func", node)) or ""
    return name.startswith("np.") and isinstance(getattr(np, name[3:], None), np.ufunc)


def _is_step(node: ast.AST) -> bool:
    if not isinstance(node, ast.Call):
        divides = isinstance(getattr(node, "op", None), ast.FloorDiv | ast.Mod)
        return divides or isinstance(node, ast.Compare)
    to_integers = function_of(node) == "astype" and "int" in " ".join(map(ast.unparse, node.args))
    return function_of(node) in _STEPS or to_integers


def _fills(node: ast.AST) -> bool:
    function = function_of(node)
    keywords = {keyword.arg for keyword in getattr(node, "keywords", ())}
    return (
        function in _FILLS
        or (function != "shift" and "fill_value" in keywords)
        or (function.startswith("nan") and "axis" in keywords)
        or (function == "replace" and "np.nan" in map(ast.unparse, getattr(node, "args", ())[:1]))
    )


def _reads_digits(node: ast.AST) -> bool:
    """Whether it would tell 1 from 1.0, as astype(str) and the bitwise operators do."""
    if isinstance(node, ast.BinOp):
        on_bits = isinstance(node.op, ast.BitAnd | ast.BitOr | ast.LShift | ast.RShift)
        return on_bits and isinstance(node.right, ast.Constant)
    name = getattr(node, "id", getattr(node, "attr", getattr(node, "value", None)))
    return isinstance(node, ast.JoinedStr) or name in ("str", "string", "format", "hashed")


class _FindColumns(ast.NodeTransformer):
    """Give each mention of a column its alias. Formulaic's own search misreads `inc.log`."""

    def __init__(self, available: Collection[str], bound: set[str]) -> None:
        self.available, self.bound, self.used = available, bound, list[str]()

    def _column(self, name: str) -> ast.AST:
        if name not in self.used:
            self.used.append(name)
        return ast.Name(alias(self.used.index(name)), ast.Load())

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        if isinstance(function, ast.Name) and function.id == "Q" and len(node.args) == 1:
            return self._column(str(getattr(node.args[0], "value", "")))
        # A name that is called is a function or a method, even if a column has it too.
        if isinstance(function, ast.Attribute):
            if not (isinstance(function.value, ast.Name) and function.value.id in _MODULES):
                function.value = self.visit(function.value)
        elif not isinstance(function, ast.Name):
            node.func = self.visit(function)
        node.args = list(map(self.visit, node.args))
        node.keywords = list(map(self.visit, node.keywords))
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = _dotted_name(node)
        root = name and name.partition(".")[0]
        if name is not None and name in self.available:
            return self._column(name)
        if root in _MODULES:
            return node
        if name is not None and root not in self.bound and not self._starts_with_column(name):
            return self._column(name)
        return self.generic_visit(node)

    def _starts_with_column(self, name: str) -> bool:
        return any(name[: dot.start()] in self.available for dot in re.finditer(r"\.", name))

    def visit_Name(self, node: ast.Name) -> ast.AST:
        known = node.id in import_formulaic().transforms.TRANSFORMS or hasattr(builtins, node.id)
        if node.id in self.bound or (known and node.id not in self.available):
            return node
        return self._column(node.id)


@dataclass(frozen=True)
class Expression:
    tree: ast.expr  # with the columns' aliases
    columns: tuple[str, ...]  # among them any names that the data lack

    @cached_property
    def nodes(self) -> list[ast.AST]:
        return list(ast.walk(self.tree))

    @cached_property
    def functions(self) -> set[str]:
        return set(map(function_of, self.nodes)) - {""}

    def spell(self, node: ast.AST) -> str:
        """A part of it with the columns' own names, under which a fit keeps what it learnt."""

        def name(found: re.Match[str]) -> str:
            own = self.columns[int(found[1])]
            return own if own.isidentifier() else f"`{own}`"

        return _ALIAS.sub(name, ast.unparse(node))

    def columns_in(self, nodes: Any) -> list[str]:
        names = {getattr(inner, "id", "") for node in nodes for inner in ast.walk(node)}
        return [column for j, column in enumerate(self.columns) if alias(j) in names]

    @cached_property
    def as_levels(self) -> str | None:
        """The column, if this is one, or is C of one."""
        is_declared = function_of(self.tree) == "C" and getattr(self.tree, "args", None)
        inner = self.tree.args[0] if is_declared else self.tree  # type: ignore[attr-defined]
        return self.columns[0] if getattr(inner, "id", "") == alias(0) else None

    @property
    def is_column(self) -> bool:
        return isinstance(self.tree, ast.Name) and bool(self.columns)

    @property
    def takes_a_lag(self) -> bool:
        return not self.functions.isdisjoint(_LAGS)

    @cached_property
    def may_read_other_rows(self) -> bool:
        """Arithmetic, NumPy's ufuncs and formulaic's transforms but lag do not."""
        return self.takes_a_lag or any(map(self.may_be_summary, self.nodes))

    def may_be_summary(self, node: ast.AST) -> bool:
        """Whether it could make one value of a whole column, as x.mean() does."""
        if not isinstance(node, ast.Call | ast.Subscript | ast.Attribute):
            return False
        return not (is_transform(node) or _is_ufunc(node)) and bool(self.columns_in([node]))

    @cached_property
    def filled(self) -> list[str]:
        """The columns whose missing values it deals with itself, as z.fillna(0) does."""
        return self.columns_in(filter(_fills, self.nodes))

    @cached_property
    def reads_digits(self) -> bool:
        return any(map(_reads_digits, self.nodes))

    @property
    def renumbers_rows(self) -> bool:
        """As reset_index(drop=True) does, unless it is given a level."""
        calls: list[Any] = [node for node in self.nodes if function_of(node) == "reset_index"]
        return any(not c.args and "level" not in [k.arg for k in c.keywords] for c in calls)

    @cached_property
    def in_steps(self) -> list[str]:
        return self.columns_in(filter(_is_step, self.nodes))

    @property
    def grouped_by(self) -> list[str]:
        calls: list[Any] = [node for node in self.nodes if function_of(node) == "groupby"]
        return self.columns_in(key for call in calls for key in call.args + call.keywords)

    def needs_categories(self, ordered: bool) -> bool:
        """Whether it uses a categorical's list of levels, beyond each row's own."""
        if any(getattr(node, "attr", "") == "cat" for node in self.nodes):
            return True
        compares = any(isinstance(n, ast.Lt | ast.LtE | ast.Gt | ast.GtE) for n in self.nodes)
        return ordered and (compares or not self.functions.isdisjoint(_RANKS))

    def comparisons(self) -> Iterator[tuple[str, list[str]]]:
        """Each column that it compares with text, as in g == 'a', and that text."""
        for node in self.nodes:
            if isinstance(node, ast.Compare):
                sides = [node.left, *node.comparators]
            elif isinstance(node, ast.Call) and function_of(node) in ("isin", "eq", "ne"):
                sides = [getattr(node.func, "value", node.func), *node.args]
            else:
                continue
            items = [item for side in sides for item in getattr(side, "elts", [side])]
            values = [getattr(item, "value", None) for item in items]
            if texts := [value for value in values if isinstance(value, str)]:
                for column in self.columns_in(s for s in sides if isinstance(s, ast.Name)):
                    yield column, texts


def read_expression(code: str | None, text: str, available: Collection[str]) -> Expression:
    """Without `code`, the factor is the column that `text` names."""
    if code is None:
        return Expression(ast.Name(alias(0), ast.Load()), (text,))
    tree = ast.parse(quote_by_function(code), mode="eval").body
    bound = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.arg):
            bound.add(node.arg)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            bound.add(node.id)
    finder = _FindColumns(available, bound)
    return Expression(finder.visit(tree), tuple(finder.used))
