"""Refuse a formula that has too many terms, before the work of expanding it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from mvr import _core

_MOST_PRODUCTS = 500_000  # of terms, which formulaic forms one by one even if most are repeats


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
