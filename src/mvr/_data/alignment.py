"""Check that the arguments hold the same rows, by their number and by any labels they have."""

from __future__ import annotations

from itertools import product
from typing import Any, Protocol

from mvr._data.containers.table import Axis


class Aligned(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def values(self) -> Any: ...
    @property
    def row_labels(self) -> Axis | None: ...


def _first_difference(one: Any, other: Any) -> int:
    pairs = enumerate(zip(one, other, strict=True))
    return next((i for i, (a, b) in pairs if str(a) != str(b)), 0)


def check_labels(first: Axis, second: Axis, names: str, item: str = "row") -> None:
    """`names` are those of the two arguments, and `item` is what a label stands for."""
    ones, others = first.indexes, second.indexes
    pairs = zip(ones, others, strict=True) if len(ones) == len(others) else product(ones, others)
    for fit, (a, b) in enumerate(pairs):
        if a is None or b is None or a.equals(b):
            continue
        where = f"{item} {_first_difference(a, b)}"
        if len(ones) + len(others) > 2:
            where += f" of fit {fit}"
        advice = "put them in one order, or pass NumPy arrays, as from .to_numpy(),"
        if second.code.endswith(".index") and "." in first.code:
            owner = second.code.removesuffix(".index")
            advice = f"align them, as with {owner}.loc[{first.code}], or pass {owner}.to_numpy()"
        raise ValueError(
            f"the indexes of {names} differ, first at {where}; "
            f"{advice} to match {item}s by position"
        )


def check_one_order(axis: Axis | None, name: str) -> None:
    """Refuse a list whose parts have the same rows in different orders."""
    found = [(i, own) for i, own in enumerate(axis.indexes if axis else ()) if own is not None]
    for i, own in found[1:]:
        if not own.equals(first := found[0][1]) and own.isin(first).all():
            raise ValueError(
                f"{name}[{found[0][0]}] and {name}[{i}] have their rows in different orders, first "
                f"at row {_first_difference(first, own)}; put them in one order, or pass NumPy "
                "arrays, as from .to_numpy(), to match rows by position"
            )


def check_aligned(first: Aligned, *others: Aligned | None) -> None:
    labelled = [first] if first.row_labels else []
    for other in filter(None, others):
        if len(other.values) != len(first.values):
            raise ValueError(
                f"{other.name} has {len(other.values)} rows and {first.name} has "
                f"{len(first.values)}; pass the same observations in both"
            )
        if other.row_labels is None:
            continue
        if labelled and labelled[0].row_labels:
            names = f"{labelled[0].name} and {other.name}"
            check_labels(labelled[0].row_labels, other.row_labels, names)
        labelled.append(other)
