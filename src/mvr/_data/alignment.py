"""Check that the arguments hold the same rows, by their number and by any labels they have."""

from __future__ import annotations

from itertools import product
from typing import Any, Protocol

from mvr._common.errors import ModelWarning, warn
from mvr._data.containers.table import Axis


class Aligned(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def values(self) -> Any: ...
    @property
    def row_labels(self) -> Axis | None: ...


def _merely_numbers(index: Any, other: Any) -> bool:
    """Pandas' default index says nothing beside labels of another kind."""
    return getattr(index, "step", 0) == 1 and index.start == 0 and not index.isin(other).any()


def check_labels(first: Axis, second: Axis, names: str, item: str = "row") -> None:
    """`names` are those of the two arguments, and `item` is what a label stands for."""
    ones, others, binding = first.indexes, second.indexes, first.binding and second.binding
    pairs = zip(ones, others, strict=True) if len(ones) == len(others) else product(ones, others)
    for fit, (a, b) in enumerate(pairs):
        if a is None or b is None or a.equals(b):
            continue
        if not binding and (_merely_numbers(a, b) or _merely_numbers(b, a)):
            continue
        at = next((i for i, (c, d) in enumerate(zip(a, b, strict=True)) if str(c) != str(d)), 0)
        where = f"{item} {at}" + f" of fit {fit}" * (len(ones) + len(others) > 2)
        problem = f"the indexes of {names} differ, first at {where}"
        owner = second.code.split(".")[0]
        if binding:
            raise ValueError(
                f"{problem}; align them, as with {owner}.loc[{first.code}], or pass "
                f"{owner}.to_numpy() to match rows by position"
            )
        advice = "put them in one order, or pass NumPy arrays if that is meant"
        return warn(f"{problem}, and they were matched by position; {advice}", ModelWarning)


def check_one_order(axis: Axis | None, name: str, items: str) -> None:
    """Warn where the parts of a list have the same labels in different orders."""
    found = [(i, own) for i, own in enumerate(axis.indexes if axis else ()) if own is not None]
    first = list(found[0][1]) if len(found) > 1 else []
    for i, own in found[1:]:
        if own is not found[0][1] and list(own) != first and set(own) == set(first):
            both = f"{name}[{found[0][0]}] and {name}[{i}]"
            problem = f"{both} have their {items} in different orders"
            return warn(f"{problem}, and were matched by position; reorder them", ModelWarning)


def check_aligned(first: Aligned, *others: Aligned | None) -> None:
    labelled = [first]
    for other in filter(None, others):
        if len(other.values) != len(first.values):
            raise ValueError(
                f"{other.name} has {len(other.values)} rows and {first.name} has "
                f"{len(first.values)}; pass the same observations in both"
            )
        if (own := other.row_labels) is None:
            continue
        # Against the first that binds, if this one does; or else the first that has labels.
        axes = [(each.row_labels, each.name) for each in labelled if each.row_labels]
        for axis, name in ([a for a in axes if own.binding and a[0].binding] or axes)[:1]:
            check_labels(axis, own, f"{name} and {other.name}")
        labelled.append(other)
