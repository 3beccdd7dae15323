"""An argument, taken apart into values, what is missing, and labels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mvr import _core
from mvr._common.errors import brief, listing
from mvr._data.text import near_match, numbers_as_text

MOST_COLUMNS = 8  # of labels in a list; a longer one is the labels themselves
_ABSENT = {"NoneType", "NAType", "NaTType", "MaskedConstant", "StataMissingValue"}


def is_missing(cell: object) -> bool:
    if isinstance(cell, tuple):
        return any(map(is_missing, cell))
    return type(cell).__name__ in _ABSENT or bool(np.ndim(differs := cell != cell) == 0 and differs)


class Axis(NamedTuple):
    """The labels along one axis of an argument."""

    indexes: Sequence[Any]  # pandas indexes: one, or in a stack one for each fit
    code: str  # for advice, such as "X.index"


@dataclass
class Column:
    values: NDArray[Any]  # numbers, times or objects; or positions among the categories
    masked: Any = False  # the rows that its container marks as missing
    categories: NDArray[Any] | None = None  # as they first occur, unless they were declared
    declared: bool = False  # its type is categorical
    arranged: bool = False  # the categories' order was chosen
    ordered: bool = False  # and each is less than the next
    by_alphabet: bool = False  # though declared, they are in no order, and a formula sorts them
    zone: Any = None  # of times, whose values are then in UTC

    @cached_property
    def numbered(self) -> tuple[NDArray[np.int64], NDArray[Any]]:
        """Each value's position among the distinct ones, and those, as they first occur."""
        if self.values.dtype.kind == "U":
            codes, firsts = _core.number_items(self.values)
            return codes, self.values[firsts]
        return _core.number_objects(self.values)

    @cached_property
    def missing(self) -> NDArray[np.bool_]:
        if self.values.dtype.kind in "biuSU":
            return np.asarray(self.masked | np.zeros(self.values.shape, bool))
        if self.values.dtype.kind not in "OT":
            return np.asarray(self.masked | (self.values != self.values))
        try:
            codes, distinct = self.numbered
        except TypeError:  # not hashable
            codes, distinct = np.arange(len(self.values)), self.values
        if set(map(type, cells := distinct.tolist())) <= {str, int}:
            return np.asarray(self.masked | np.zeros(len(codes), bool))
        gaps = np.array(list(map(is_missing, cells)), bool)
        return np.asarray(self.masked | (gaps[codes] if gaps.any() else np.zeros(len(codes), bool)))

    def cells(self) -> NDArray[Any]:
        """As objects, with None for those that are missing."""
        if self.categories is None:
            return np.where(self.missing, np.array(None), self.values)
        return np.append(self.categories, np.array(None))[self.positions()]

    def positions(self) -> NDArray[np.intp]:
        """Among the categories, with -1 for a missing value."""
        return np.where(self.masked, -1, self.values.astype(np.intp))

    def numbers_as_text(self, certain: bool = False) -> str | None:
        """If it looks like numbers that were read as text, the words that say why."""
        if self.categories is not None:
            return numbers_as_text(self.positions(), self.categories.tolist(), certain)
        codes, levels = Column(np.array(list(map(str, self.values.tolist())))).numbered
        return numbers_as_text(np.where(self.missing, -1, codes), levels.tolist(), certain)


class Table:
    """Its columns are read when they are asked for."""

    title = ""  # of an array, which names a column of labels but no coefficient

    def __init__(
        self,
        parts: Any,
        reader: Callable[[Any, bool], Column],
        shape: tuple[int, ...],
        names: list[str] | None = None,
        axes: tuple[Axis | None, ...] = (None, None),
    ) -> None:
        """`reader` makes a column of each of `parts`. A table of one axis is a single column."""
        self.parts, self.reader = parts, reader
        self.shape, self.names, self.axes = shape, names, axes

    @property
    def width(self) -> int:
        return self.shape[1] if len(self.shape) > 1 else 1

    def column(self, j: int, as_numbers: bool = False) -> Column:
        return self.reader(self.parts[j], as_numbers)

    def block(self) -> Column | None:
        """All the values in the table's shape, if they need not be read column by column."""
        return None

    def dtypes(self) -> list[Any]:
        """Those in which the columns arrived: one for each, or one for all."""
        return [self.column(j, True).values.dtype for j in range(self.width)]

    def _take(self, positions: list[int], names: list[str]) -> Table:
        parts, shape = [self.parts[j] for j in positions], (self.shape[0], len(names))
        return Table(parts, self.reader, shape, names, (self.axes[0], None))

    def with_index(self) -> Table:
        """With the named levels of its index as further columns."""
        return self

    def _find(self, wanted: Sequence[str], name: str) -> tuple[Table, list[int]]:
        """The table that has these columns, and their positions in it."""
        table = self if set(wanted) <= set(self.names or ()) else self.with_index()
        present = table.names or []
        check_distinct([label for label in present if label in wanted], name)
        positions = {label: j for j, label in enumerate(present)}
        for label in wanted:
            if label not in positions:
                raise no_such_column(name, label, present, in_formula=False)
        return table, [positions[label] for label in wanted]

    def select(self, wanted: Sequence[str], name: str) -> Table:
        table, positions = self._find(wanted, name)
        return table if list(wanted) == table.names else table._take(positions, list(wanted))

    def named(self, wanted: Sequence[str], name: str) -> dict[str, Column]:
        table, positions = self._find(wanted, name)
        return dict(zip(wanted, map(table.column, positions), strict=True))


def check_distinct(names: list[str], name: str) -> None:
    if len(set(names)) < len(names):
        twice = next(label for label in names if names.count(label) > 1)
        raise ValueError(f"{name} has two columns named {twice!r}; rename or remove one")


def column_names(value: object, most: int = 3) -> tuple[str, ...]:
    """The columns that an argument of a formula's fit names. A longer list is one of labels."""
    if isinstance(value, list | tuple) and len(value) <= most:
        return tuple(map(str, value)) if all(isinstance(item, str) for item in value) else ()
    return (str(value),) if isinstance(value, str) else ()


def no_such_column(name: str, label: str, present: list[str], in_formula: bool) -> ValueError:
    joined = [s for s in ";\t|," if any(label in map(str.strip, p.split(s)) for p in present)]
    if (near := near_match(label, present)) is not None:
        advice = f"did you mean {near!r}?"
        if in_formula and not near.isidentifier():
            advice += " Rename it, or put it in backticks"
    elif in_formula and label.partition(".")[0] in present:
        advice = f"for an attribute of a column write I({label})"
    elif joined:
        advice = f"its header was not split, so read the file with the separator {joined[0]!r}"
    else:
        advice = f"its columns are {listing([brief(column) for column in present])}"
        if in_formula:
            advice += ". A formula can use those, np and formulaic's transforms, not your variables"
    return ValueError(f"{name} has no column {label!r}; {advice}")
