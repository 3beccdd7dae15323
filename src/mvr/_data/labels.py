"""Number the rows' cluster labels or times."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mvr._data.containers.arguments import is_frame, take_apart
from mvr._data.containers.table import MOST_COLUMNS, Axis, Column, Table
from mvr._data.text import check_levels, check_not_rounded, check_time_order


@dataclass
class RowLabels:
    name: str
    values: NDArray[Any]
    missing: NDArray[np.bool_]
    row_labels: Axis | None = None
    categories: NDArray[Any] | None = None  # if the values are positions among these
    ordered: bool = False  # their order was declared
    title: str | None = None  # the column's own name
    sources: tuple[str, ...] = ()  # the columns of a frame that it came from
    first_seen: bool = False  # the categories are in the order of the rows, which means nothing
    is_numbered: bool = False  # number_groups has already checked them, and warned if need be
    is_utc: bool = False  # they are NumPy's times, and had a zone

    def take(self, rows: Any) -> RowLabels:
        return replace(self, values=self.values[rows], missing=self.missing[rows], row_labels=None)


def _is_local_time(label: object) -> bool:
    return type(label) is datetime.datetime and label.tzinfo is not None


def _is_sorted(levels: NDArray[Any]) -> bool:
    try:
        return bool((levels[:-1] <= levels[1:]).all())
    except TypeError:
        return False


def _labels_of(column: Column, name: str) -> RowLabels:
    if (levels := column.categories) is not None:
        ordered = column.declared and (column.ordered or not _is_sorted(levels))
        found = RowLabels(name, column.values, column.missing, None, levels, ordered)
        return replace(found, first_seen=not (column.declared or column.is_sorted))
    if column.objects is not None:
        column = Column(np.fromiter(column.objects(), object), column.missing)
    if (kind := column.values.dtype.kind) not in "OUT":
        return RowLabels(name, column.values, column.missing, is_utc=column.zone is not None)
    try:
        if kind == "O" and column.missing.any():  # some marks have no hash
            column = Column(column.cells(), column.missing)
        codes, levels = column.numbered
    except TypeError as error:
        raise TypeError(f"{name} must hold hashable values: {error}") from error
    if any(map(_is_local_time, levels[:8])):  # Python equates the two 1:30 of an autumn night
        utc = (t.astimezone(datetime.UTC) if _is_local_time(t) else t for t in column.values)
        codes, levels = Column(np.fromiter(utc, object)).numbered
    if kind == "O" or (kind == "T" and column.missing.any()):
        return RowLabels(name, codes, column.missing, None, levels, first_seen=True)
    ranks, levels = _number(levels.astype(column.values.dtype))  # NumPy's own text is sorted
    return RowLabels(name, ranks[codes], column.missing, None, levels)


def are_columns(value: Any) -> bool:
    """Whether it is a list of columns. A short tuple in it is one row's label."""
    if not isinstance(value, list | tuple) or not 0 < len(value) <= MOST_COLUMNS:
        return False
    return all(hasattr(c, "__len__") and not isinstance(c, str | bytes | tuple) for c in value)


def _label_table(value: Any, name: str, is_alone: bool) -> Table:
    if isinstance(value, str):
        raise TypeError(
            f"{name} is the string {value!r}; pass a label for each row, or use mvr.fit_formula, "
            "which takes column names"
        )
    if isinstance(value, Mapping | Set):
        advice = "; pass its values in the rows' order" if isinstance(value, Mapping) else ""
        kind = type(value).__name__
        raise TypeError(f"{name} is a {kind}, which has no label for each row{advice}")
    if not (is_frame(value) or hasattr(value, "__iter__") or hasattr(value, "__array__")):
        raise TypeError(f"{name} must have a label for each row, not be {value!r}")
    table = take_apart(value, name, as_labels=True)
    if not 0 < len(table.shape) <= 2 or (table.width > 1 and not is_alone and table.names is None):
        raise ValueError(f"{name} has shape {table.shape}; it needs one label for each row")
    return table


def read_label_columns(value: Any, name: str) -> tuple[RowLabels, ...]:
    """From one column, or from a frame, a 2-D array or a list of them."""
    parts = value if are_columns(value) else [value]
    tables = [_label_table(part, name, part is value) for part in parts]
    columns = [(table, j) for table in tables for j in range(table.width)]
    if not columns:
        raise ValueError(f"{name} has no column; it needs a label for each row")
    found = []
    for number, (table, j) in enumerate(columns):
        title = (table.names[j] if table.names else table.title) or None
        where = f"column {repr(title) if title else number} of {name}"
        labels = _labels_of(table.column(j), name if len(columns) == 1 else where)
        sources = (title,) if title else ()
        found.append(replace(labels, row_labels=table.axes[0], title=title, sources=sources))
    return tuple(found)


def read_labels(value: Any, name: str) -> RowLabels:
    return read_label_columns(value, name)[0]


def _plain_label(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_plain_label, label))
    if getattr(label, "nanosecond", 0):
        label = label.to_datetime64()
    if isinstance(label, np.datetime64):
        microseconds = label.astype("datetime64[us]")  # which is all that Python's dates hold
        return microseconds.item() if microseconds == label else label
    if type(label) is datetime.date:
        return datetime.datetime.combine(label, datetime.time())
    return label.item() if isinstance(label, np.generic) else label


def plain_labels(levels: NDArray[Any]) -> list[Any]:
    """As Python's own types, so that equal labels from any library are equal."""
    if levels.dtype.kind in "biufUST" or set(map(type, levels)) <= {str, int}:
        return list(levels.tolist())
    return list(map(_plain_label, levels))


def intersect(codes: Sequence[NDArray[np.int64]]) -> tuple[NDArray[np.int64], int]:
    """A number for each combination of these numbers that occurs, and how many there are."""
    combined = codes[0]
    for other in codes[1:]:
        combined = _number(combined * (int(other.max()) + 1) + other)[0]
    return combined, int(combined.max(initial=0)) + 1


def _number(values: NDArray[Any]) -> tuple[NDArray[np.int64], NDArray[Any]]:
    """Each value's position among the distinct ones, and those."""
    if values.dtype.kind in "iu" and 0 <= values.min() <= values.max() < 4 * len(values):
        used = np.bincount(values.astype(np.intp, copy=False)) > 0
        if used.all():
            return values.astype(np.int64), np.arange(len(used))
        return (np.cumsum(used, dtype=np.int64) - 1)[values], np.flatnonzero(used)
    distinct, codes = np.unique(values, return_inverse=True)
    return codes.astype(np.int64, copy=False), distinct


def check_labelled(labels: RowLabels, present: NDArray[np.bool_] | None) -> None:
    if labels.missing[slice(None) if present is None else present].any():
        row = np.argmax(labels.missing if present is None else labels.missing & present)
        raise ValueError(
            f"{labels.name} has a missing value at row {row}; replace it, or pass missing='drop'"
        )


def number_labels(
    labels: RowLabels, present: NDArray[np.bool_] | None, ordered: bool
) -> tuple[NDArray[np.int64], NDArray[Any]]:
    """A number from 0 for each row that is present, and the label that each number stands for."""
    check_labelled(labels, present)
    codes, levels = _number(labels.values if present is None else labels.values[present])
    levels = levels if labels.categories is None else labels.categories[levels]
    if ordered and labels.first_seen:
        try:
            ranks, levels = _number(levels)
        except TypeError as error:
            raise TypeError(f"{labels.name} must hold comparable values: {error}") from error
        codes = ranks[codes]
    elif labels.first_seen and present is not None:
        # The order of the rows that are left, on which a seeded bootstrap's draws depend.
        first = np.full(len(levels), len(codes))
        np.minimum.at(first, codes, np.arange(len(codes)))
        order = np.argsort(first)
        codes, levels = np.argsort(order)[codes], levels[order]
    if present is not None:
        codes, used = np.zeros(len(present), np.int64), codes
        codes[present] = used
    return codes, levels


def combinations_of(
    columns: Sequence[RowLabels], present: NDArray[np.bool_] | None, ordered: bool
) -> tuple[NDArray[np.int64], list[NDArray[Any]]]:
    """Each row's number, or -1 if it is not present; and each number's label in every column."""
    chosen = slice(None) if present is None else present
    found = [number_labels(column, present, ordered) for column in columns]
    if len(found) == 1 and present is None:
        return found[0][0], [found[0][1]]
    codes, count = intersect([own[chosen] for own, _ in found])
    rows, positions = np.empty(count, np.intp), np.full(len(found[0][0]), -1)
    rows[codes], positions[chosen] = np.arange(len(positions))[chosen], codes
    return positions, [levels[own[rows]] for own, levels in found]


def combine_labels(columns: Sequence[RowLabels]) -> RowLabels:
    """One label for each combination that occurs, which is a tuple of theirs."""
    missing = np.any([column.missing for column in columns], axis=0)
    if len(columns) == 1 or missing.all():
        return replace(columns[0], missing=missing)
    codes, parts = combinations_of(columns, ~missing, False)
    levels = np.fromiter(zip(*parts, strict=True), object)
    return RowLabels(columns[0].name, codes, missing, columns[0].row_labels, levels)


def number_groups(
    labels: RowLabels, present: NDArray[np.bool_] | None, ordered: bool
) -> tuple[NDArray[np.int64], NDArray[Any]]:
    """The same, with a warning for labels that may not mean what they say."""
    codes, levels = number_labels(labels, present, ordered)
    if not ordered and not labels.is_numbered:  # times are seldom whole numbers
        check_not_rounded(levels, labels.name)
    if levels.dtype.kind in "OUST" and not labels.is_numbered:
        check_levels(texts := levels.tolist(), labels.name)
        if ordered and not labels.ordered:
            check_time_order(texts, labels.name)
    return codes, levels


def numbered(labels: RowLabels, present: NDArray[np.bool_] | None) -> RowLabels:
    """The same labels as positions among their levels, which are quick to number again."""
    if labels.is_numbered:
        return labels
    codes, levels = number_groups(labels, present, ordered=False)
    numbers = codes.astype(np.int32)
    return replace(labels, values=numbers, categories=levels, first_seen=False, is_numbered=True)


def without_singletons(
    columns: Sequence[RowLabels], used: NDArray[np.bool_], counts: Any
) -> NDArray[np.bool_]:
    """Leave out each row that is alone in a level, until none is. The labels must be numbered."""
    used, unchanged = used.copy(), 0
    while unchanged < len(columns):
        for column in columns:
            copies = used if counts is None else np.where(used, counts, 0)
            whole = counts is None and used.all()
            alone = np.bincount(column.values, None if whole else copies) == 1
            unchanged = 0 if alone.any() else unchanged + 1
            if not unchanged:
                used &= ~alone[column.values]
    if not used.any():
        raise ValueError(
            "every row is alone in a level of the absorbed factors, so none is left; absorb "
            "factors whose levels have several rows"
        )
    return used
