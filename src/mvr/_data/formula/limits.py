"""Refuse a formula that is too large, before the work of expanding it or building its columns."""

from __future__ import annotations

import ast
import math
from collections.abc import Iterator
from typing import Any

from mvr import _core

_MOST_PRODUCTS = 500_000  # of terms, which formulaic forms one by one even if most are repeats
# The arguments that set a transform's width, by position and by name.
_WIDTHS = {"poly": {1: "degree"}, "bs": {1: "df", 3: "degree"}, "hashed": {1: "levels"}}
_WIDTHS |= {name: {1: "df"} for name in ("cr", "cs", "cc")}


def _check_operation(symbol: str, left: list[Any], right: list[Any]) -> None:
    if symbol in ("**", "^") and str(right[0]).isdigit():
        power = int(str(right[0]))
        terms = sum(math.comb(len(left), j + 1) for j in range(min(power, len(left))))
        products = power * len(left) ** min(power, 64)
    elif symbol in ("*", ":"):
        products = len(left) * len(right)
        shared = {f for t in left for f in t.factors} & {f for t in right for f in t.factors}
        terms = 0 if shared else products + (len(left) + len(right)) * (symbol == "*")
    else:
        return
    if terms > _core.MAX_PARAMETERS or products > _MOST_PRODUCTS:
        raise ValueError(
            f"the formula's '{symbol}' expands to too many terms: the limit is "
            f"{_core.MAX_PARAMETERS} parameters. Join columns with '+', and for their "
            "interactions in pairs write (a + b + c)**2"
        )


def operations(tree: Any, context: dict[str, Any]) -> Iterator[tuple[str, list[Any], list[Any]]]:
    """Each binary operator, with the terms on either side, which are checked before they expand."""
    order, stack, terms = [], [tree], dict[int, Any]()
    while stack:  # a long sum is too deep for recursion
        order.append(node := stack.pop())
        stack += getattr(node, "args", ())
    for node in reversed(order):
        sides = [terms.pop(id(side), None) for side in getattr(node, "args", ())]
        if not hasattr(node, "operator"):
            terms[id(node)] = node.to_terms()
        elif not node.operator.structural and all(side is not None for side in sides):
            if len(sides) == 2:
                left, right = map(list, sides)
                _check_operation(node.operator.symbol, left, right or [None])
                yield node.operator.symbol, left, right
            terms[id(node)] = node.operator.to_terms(*sides, context=context)


def _constant(node: ast.expr) -> float:
    """Its value if it is arithmetic on numbers, and else 0."""
    if not all(isinstance(n, ast.Constant | ast.BinOp | ast.operator) for n in ast.walk(node)):
        return 0
    value = eval(compile(ast.Expression(node), "<formula>", "eval"))
    return value if isinstance(value, int | float) else 0


def declared_width(tree: ast.AST) -> int:
    """A lower limit on a factor's columns, from the arguments of transforms such as poly."""
    widths = [1.0]
    for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
        wanted = _WIDTHS.get(getattr(call.func, "id", ""), {})
        given = [value for j, value in enumerate(call.args) if j in wanted]
        given += [keyword.value for keyword in call.keywords if keyword.arg in wanted.values()]
        widths += [_constant(value) - 1 for value in given]  # one may give way to the constant
    return int(min(max(widths), 2**62))
