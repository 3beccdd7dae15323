"""Refuse a formula that has too many columns, before any is built."""

from __future__ import annotations

import ast
import math
from collections.abc import Callable, Mapping

from mvr import _core
from mvr._data.formula.categories import Categories
from mvr._data.formula.evaluation import Values, run
from mvr._data.formula.expressions import Expression, function_of
from mvr._data.formula.matrix import width_of
from mvr._data.formula.parsing import Parts

_NARROW = 20  # columns of a transform, up to which evaluating it costs little
# The arguments that set a transform's width, by position and by name.
_WIDTHS = {"poly": {1: "degree"}, "bs": {1: "df", 3: "degree"}, "hashed": {1: "levels"}}
_WIDTHS |= {name: {1: "df"} for name in ("cr", "cs", "cc")}


def _check(
    parts: Parts, widths: Mapping[str, int], copies: float, advice: Callable[[tuple[str, ...]], str]
) -> None:
    """`widths` is a lower limit on each factor's columns."""
    terms = [*parts.mean, *(parts.mean if parts.scale is None else parts.scale)]
    sizes = [math.prod(widths.get(text, 1) for text in term) for term in terms]
    total, widest = sum(sizes), max(sizes, default=0)
    if total <= _core.MAX_PARAMETERS and (total < copies or widest <= 1):
        return
    problem = f"the limit is {_core.MAX_PARAMETERS}"
    if total <= _core.MAX_PARAMETERS:
        problem = f"data has too few rows, {copies:.0f}"
    term, cause = terms[sizes.index(widest)], "use fewer terms"
    if widest > 1:
        cause = f"the term {':'.join(term)} has {widest} columns; {advice(term)}"
    raise ValueError(f"the formula gives at least {total} parameters and {problem}: {cause}")


def _constant(node: ast.expr) -> float:
    """Its value if it is arithmetic on numbers, and else 0."""
    if not all(isinstance(n, ast.Constant | ast.BinOp | ast.operator) for n in ast.walk(node)):
        return 0
    value = node.value if isinstance(node, ast.Constant) else run(ast.unparse(node), {})
    return value if isinstance(value, int | float) else 0


def _declared_width(expression: Expression) -> int:
    widths = [1.0]
    for call in (node for node in expression.nodes if isinstance(node, ast.Call)):
        wanted = _WIDTHS.get(function_of(call), {})
        given = [value for j, value in enumerate(call.args) if j in wanted]
        given += [keyword.value for keyword in call.keywords if keyword.arg in wanted.values()]
        widths += [_constant(value) - 1 for value in given]  # one may give way to the constant
    return int(min(max(widths), 2**62))


def check_declared_size(parts: Parts, expressions: Mapping[str, Expression], copies: float) -> None:
    """From the arguments of transforms such as poly, before those are evaluated."""
    widths = {text: _declared_width(expression) for text, expression in expressions.items()}
    if max(widths.values(), default=1) > _NARROW:
        _check(parts, widths, copies, lambda _: "ask for fewer")


def check_size(
    parts: Parts, factors: Mapping[str, Values], copies: float, may_absorb: bool
) -> None:
    categorical = {text for text, values in factors.items() if isinstance(values, Categories)}

    def advice(term: tuple[str, ...]) -> str:
        if categorical.isdisjoint(term):
            return "ask for fewer"
        absorbs = may_absorb and term in parts.mean and categorical.issuperset(term)
        return "absorb it with fe(...), or merge its levels" if absorbs else "merge its levels"

    widths = {text: width_of(values) - (text in categorical) for text, values in factors.items()}
    _check(parts, widths, copies, advice)
