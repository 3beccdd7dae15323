"""Number the rows' cluster labels or times."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mvr import _core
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
    ordered: bool = False  # their order is known to be that of time
    title: str | None = None  # the column's own name
    sources: tuple[str, ...] = ()  # the columns of a frame that it came from
    declared: bool = False  # their type is categorical
    arranged: bool = False  # the categories' order was chosen, and is not that of the rows
    is_numbered: bool = False  # number_groups has already checked them
    is_utc: bool = False  # they are NumPy's times, and had a zone

    def take(self, rows: Any) -> RowLabels:
        return replace(self, values=self.values[rows], missing=self.missing[rows], row_labels=None)


def _comes_twice(label: object) -> bool:
    """As 1:30 does in an autumn night. Python takes the two for equal."""
    if not isinstance(label, datetime.datetime) or label.tzinfo is None:
        return False
    return label.replace(fold=0).utcoffset() != label.replace(fold=1).utcoffset()


def _in_utc(label: Any) -> Any:
    is_zoned = isinstance(label, datetime.datetime) and label.tzinfo is not None
    return label.astimezone(datetime.UTC) if is_zoned else label


def _is_sorted(levels: NDArray[Any]) -> bool:
    try:
        return bool((levels[:-1] <= levels[1:]).all())
    except TypeError:
        return False


def labels_of(column: Column, name: str) -> RowLabels:
    if (levels := column.categories) is not None:
        ordered = column.ordered or (column.arranged and not _is_sorted(levels))
        found = RowLabels(name, column.values, column.missing, None, levels, ordered)
        return replace(found, declared=column.declared, arranged=column.arranged)
    if column.values.dtype.kind not in "OUT":
        return RowLabels(name, column.values, column.missing, is_utc=column.zone is not None)
    try:
        codes, levels = column.numbered
    except TypeError:
        try:  # some marks of a missing value have no hash
            codes, levels = Column(column.cells()).numbered
        except TypeError as error:
            raise TypeError(f"{name} must hold hashable values: {error}") from error
    are_times = any(isinstance(label, datetime.datetime) for label in levels[:8])
    if are_times and any(map(_comes_twice, levels)):
        codes, levels = Column(np.fromiter(map(_in_utc, column.cells()), object)).numbered
    return RowLabels(name, codes, column.missing, None, levels)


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
        labels = labels_of(table.column(j), name if len(columns) == 1 else where)
        sources = (title,) if title else ()
        found.append(replace(labels, row_labels=table.axes[0], title=title, sources=sources))
    return tuple(found)


def read_labels(value: Any, name: str) -> RowLabels:
    return read_label_columns(value, name)[0]


def _plain_label(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_plain_label, label))
    if getattr(label, "nanosecond", 0) or getattr(label, "nanoseconds", 0):
        label = label.to_numpy()
    if isinstance(label, np.datetime64 | np.timedelta64):
        microseconds = label.astype(f"{label.dtype.kind}8[us]")  # all that Python's times hold
        return microseconds.item() if microseconds == label else label
    if type(label) is datetime.date:
        return datetime.datetime.combine(label, datetime.time())
    return label.item() if isinstance(label, np.generic) else _in_utc(label)


def plain_labels(levels: NDArray[Any]) -> list[Any]:
    """As Python's own types, with zoned times in UTC, so that any library's equal labels are."""
    if levels.dtype.kind in "biufUST" or set(map(type, levels)) <= {str, int}:
        return list(levels.tolist())
    return list(map(_plain_label, levels))


def with_zone(levels: NDArray[Any], labels: RowLabels) -> NDArray[Any]:
    """Levels of these labels, with the zone that NumPy's times lack."""
    if not labels.is_utc or labels.categories is not None:
        return levels
    times = plain_labels(levels)
    zoned = (t.replace(tzinfo=datetime.UTC) if hasattr(t, "tzinfo") else t for t in times)
    return np.fromiter(zoned, object, len(times))


def intersect(codes: Sequence[NDArray[np.int64]]) -> tuple[NDArray[np.int64], int]:
    """A number for each combination of these numbers that occurs, and how many there are."""
    combined = codes[0]
    for other in codes[1:]:
        combined = _number(combined * (int(other.max()) + 1) + other)[0]
    return combined, int(combined.max(initial=0)) + 1


def _number(values: NDArray[Any]) -> tuple[NDArray[np.int64], NDArray[Any]]:
    """Each value's position among the distinct ones, and those."""
    if len(values) == 0:
        return np.empty(0, np.int64), values
    if values.dtype.kind in "iu" and 0 <= values.min() <= values.max() < 4 * len(values):
        used = np.bincount(values.astype(np.intp, copy=False)) > 0
        if used.all():
            return values.astype(np.int64), np.arange(len(used))
        return (np.cumsum(used, dtype=np.int64) - 1)[values], np.flatnonzero(used)
    if not (values.dtype.kind in "iufmM" and values.itemsize in (4, 8) and values.dtype.isnative):
        distinct, codes = np.unique(values, return_inverse=True)
        return codes.astype(np.int64, copy=False), distinct
    # Sorting only the distinct values takes a tenth of the time. Adding 0 drops the sign of zero.
    values = values + 0 if values.dtype.kind == "f" else values
    comparable = values.view(np.int64) if values.dtype.kind in "mM" else values  # which is quicker
    if (comparable[1:] >= comparable[:-1]).all():
        is_new = np.append(True, comparable[1:] != comparable[:-1])
        return np.cumsum(is_new, dtype=np.int64) - 1, values[is_new]
    codes, firsts = _core.number_items(values)
    order, ranks = np.argsort(comparable[firsts]), np.empty(len(firsts), np.int64)
    ranks[order] = np.arange(len(firsts))
    return ranks[codes], values[firsts[order]]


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
    if ordered and labels.categories is not None and not labels.arranged:
        try:
            ranks, levels = _number(levels)
        except TypeError as error:
            raise TypeError(f"{labels.name} must hold comparable values: {error}") from error
        codes = ranks[codes]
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
        return found[0][0], [with_zone(found[0][1], columns[0])]
    codes, count = intersect([own[chosen] for own, _ in found])
    rows, positions = np.empty(count, np.intp), np.full(len(found[0][0]), -1)
    rows[codes], positions[chosen] = np.arange(len(positions))[chosen], codes
    pairs = zip(found, columns, strict=True)
    return positions, [with_zone(levels, column)[own[rows]] for (own, levels), column in pairs]


def combine_labels(columns: Sequence[RowLabels]) -> RowLabels:
    """One label for each combination that occurs, which is a tuple of theirs."""
    missing = np.any([column.missing for column in columns], axis=0)
    if len(columns) == 1 or missing.all():
        return replace(columns[0], missing=missing)
    codes, parts = combinations_of(columns, ~missing, False)
    levels = np.fromiter(zip(*parts, strict=True), object)
    return RowLabels(columns[0].name, codes, missing, columns[0].row_labels, levels)


def check_meant(levels: NDArray[Any], labels: RowLabels) -> None:
    """Refuse labels that may not mean what they say. `levels` are their distinct values."""
    check_not_rounded(levels, labels.name)
    if levels.dtype.kind in "OUST":
        check_levels(levels.tolist(), labels.name, labels.declared)


def number_groups(
    labels: RowLabels, present: NDArray[np.bool_] | None, ordered: bool
) -> tuple[NDArray[np.int64], NDArray[Any]]:
    """As number_labels, for clusters or levels; or if `ordered`, for times."""
    codes, levels = number_labels(labels, present, ordered)
    if labels.is_numbered or (ordered and levels.dtype.kind == "f"):  # times need not be whole
        return codes, levels
    check_meant(levels, labels)
    if ordered and not labels.ordered and levels.dtype.kind in "OUST":
        check_time_order(levels.tolist(), labels.name)
    return codes, levels


def numbered(labels: RowLabels, present: NDArray[np.bool_] | None) -> RowLabels:
    """The same labels as positions among their levels, which are quick to number again."""
    if labels.is_numbered:
        return labels
    codes, levels = number_groups(labels, present, ordered=False)
    numbers, levels = codes.astype(np.int32), with_zone(levels, labels)
    return replace(labels, values=numbers, categories=levels, is_numbered=True)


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
