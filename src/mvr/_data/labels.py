"""Number the rows' cluster labels or times."""

from __future__ import annotations

import datetime
import sys
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mvr import _core
from mvr._data.frames import (
    as_narwhals,
    declared_order,
    is_arrow_text,
    is_frame,
    is_pandas,
    is_polars_text,
    refuse_dask,
)
from mvr._data.text import check_levels, check_not_rounded, check_time_order

MOST_COLUMNS = 8  # of labels in a list; a longer one is the labels themselves


@dataclass
class RowLabels:
    name: str
    values: NDArray[Any]
    missing: NDArray[np.bool_]
    row_labels: Any = None  # a pandas index
    categories: NDArray[Any] | None = None  # if the values are positions among these
    ordered: bool = False  # their order was declared
    title: str | None = None  # the column's own name
    sources: tuple[str, ...] = ()  # the columns of a frame that it came from
    first_seen: bool = False  # the categories are in the order of the rows, which means nothing
    is_numbered: bool = False  # number_groups has already checked them, and warned if need be

    def take(self, rows: Any) -> RowLabels:
        return replace(self, values=self.values[rows], missing=self.missing[rows], row_labels=None)


def _is_missing(label: object) -> bool:
    if isinstance(label, tuple):
        return any(map(_is_missing, label))
    pandas = sys.modules.get("pandas")
    return label is None or (pandas is not None and label is pandas.NA) or bool(label != label)


def _is_local_time(label: object) -> bool:
    return type(label) is datetime.datetime and label.tzinfo is not None


def _from_pandas(value: Any, name: str) -> RowLabels:
    index = value.index if is_pandas(value) else None
    # Objects are looked at later, each distinct one once.
    missing = np.zeros(len(value), bool) if value.dtype == object else np.asarray(value.isna())
    if is_arrow_text(value):
        codes, distinct = value.factorize()  # without making a Python string for each row
        return RowLabels(name, codes, missing, index, distinct.to_numpy(object), first_seen=True)
    if str(value.dtype) == "category":
        coded = getattr(value, "array", value)
        levels = coded.categories
        ordered = coded.ordered or not levels.is_monotonic_increasing
        return RowLabels(name, coded.codes, missing, index, levels.to_numpy(object), ordered)
    values = value.to_numpy(None if isinstance(value.dtype, np.dtype) else object)
    return RowLabels(name, values, missing, index)


def _from_narwhals(column: Any, name: str) -> RowLabels:
    missing = column.is_null().to_numpy()
    if (order := declared_order(column)) is not None:
        positions = {label: j for j, label in enumerate(order)} | {None: -1}
        codes = np.fromiter(map(positions.__getitem__, column.to_list()), np.int64)
        return RowLabels(name, codes, missing, None, np.fromiter(order, object), True)
    if is_polars_text(native := column.to_native()):  # without making a Python string for each row
        distinct = native.drop_nulls().unique(maintain_order=True).cast(str)
        codes = native.cast(sys.modules["polars"].Enum(distinct)).to_physical().fill_null(0)
        if len(distinct):
            levels = distinct.to_numpy()
            return RowLabels(name, codes.to_numpy(), missing, None, levels, first_seen=True)
    # Beside nulls, integers would become floats. Python's times would lose their nanoseconds.
    is_instant = getattr(column.dtype, "time_unit", None) == "ns"
    if (missing.any() and not is_instant) or str(column.dtype).endswith(("128", "Time")):
        values = np.fromiter(column.to_list(), object)
        if str(column.dtype) == "Time" and len(set(values)) < column.n_unique():
            raise TypeError(f"{name} has times of day that differ by nanoseconds; use integers")
        return RowLabels(name, values, missing)
    return RowLabels(name, column.to_numpy(), missing)


def _from_anything(value: Any, name: str) -> RowLabels:
    """Of one column. `missing` is as far as its library knows."""
    if pandas := sys.modules.get("pandas"):
        if isinstance(value, pandas.Series | pandas.Categorical | pandas.CategoricalIndex):
            return _from_pandas(value, name)
        is_array = isinstance(value, pandas.Index | pandas.api.extensions.ExtensionArray)
        if is_array and value.dtype.kind in "iu" and value.isna().any():
            return _from_pandas(value, name)
    if is_frame(value):
        return _from_narwhals(as_narwhals(value), name)
    if not hasattr(value, "__iter__") and not hasattr(value, "__array__"):
        raise TypeError(f"{name} must have a label for each row, not be {value!r}")
    # As objects, tuples stay whole and 1 differs from "1".
    values = np.asarray(value) if hasattr(value, "__array__") else np.fromiter(value, object)
    return RowLabels(name, values, np.ravel(getattr(value, "mask", False)))


def read_labels(value: Any, name: str) -> RowLabels:
    if isinstance(value, str):
        raise TypeError(
            f"{name} is the string {value!r}; pass a label for each row, or use mvr.fit_formula, "
            "which takes column names"
        )
    refuse_dask(value, name)
    if isinstance(value, Mapping | Set):
        advice = "; pass its values in the rows' order" if isinstance(value, Mapping) else ""
        raise TypeError(
            f"{name} is a {type(value).__name__}, which has no label for each row{advice}"
        )
    found = _from_anything(value, name)
    values = found.values
    if values.ndim != 1 and values.shape[1:] != (1,):
        raise ValueError(f"{name} has shape {values.shape}; it needs one label for each row")
    values = values.reshape(-1)
    if values.dtype.kind in "OUT":
        try:
            codes, distinct = _core.number_objects(values)
        except TypeError as error:
            raise TypeError(f"{name} must hold hashable values: {error}") from error
        if any(map(_is_local_time, distinct[:8])):  # Python equates the two 1:30 of an autumn night
            utc = (t.astimezone(datetime.UTC) if _is_local_time(t) else t for t in values)
            codes, distinct = _core.number_objects(np.fromiter(utc, object))
        gaps = [type(label) is not str and _is_missing(label) for label in distinct.tolist()]
        absent = np.array(gaps)[codes] if any(gaps) else np.zeros(len(codes), dtype=bool)
        is_text = values.dtype.kind != "O" and not any(gaps)
        if is_text:  # NumPy's own text is numbered in sorted order
            ranks, distinct = _number(distinct.astype(values.dtype))
            codes = ranks[codes]
        values, found = codes, replace(found, categories=distinct, first_seen=not is_text)
    else:
        absent = values != values
    return replace(found, values=values, missing=absent | found.missing)


def column_names(value: object) -> tuple[str, ...]:
    """The columns that an argument of a formula's fit names, if it does."""
    if isinstance(value, list | tuple) and len(value) <= 3:  # too few to be labels
        return tuple(map(str, value)) if all(isinstance(item, str) for item in value) else ()
    return (str(value),) if isinstance(value, str) else ()


def split_columns(value: Any) -> list[Any]:
    """The columns of a frame, of a 2-D array or of a list of columns; or else just the value."""
    if isinstance(value, list | tuple) and 0 < len(value) <= MOST_COLUMNS:
        # A short tuple is one row's label.
        is_column = [
            hasattr(c, "__len__") and not isinstance(c, str | bytes | tuple) for c in value
        ]
        parts = (part for c in value for part in (split_columns(c) if is_frame(c) else [c]))
        return list(parts) if all(is_column) else [value]
    if is_pandas(value):
        return [value.iloc[:, j] for j in range(value.shape[1])] if value.ndim == 2 else [value]
    if is_frame(value) and hasattr(frame := as_narwhals(value), "iter_columns"):
        return list(frame.iter_columns())
    return list(value.T) if isinstance(value, np.ndarray) and value.ndim == 2 else [value]


def read_label_columns(value: Any, name: str) -> tuple[RowLabels, ...]:
    refuse_dask(value, name)
    columns = split_columns(value)
    if not columns:
        raise ValueError(f"{name} has no column; it needs a label for each row")
    found = []
    for j, column in enumerate(columns):
        own = getattr(column, "name", None)
        title = str(own) if own not in (None, "") else None
        where = name if len(columns) == 1 else f"column {repr(title) if title else j} of {name}"
        labels = read_labels(column, where)
        found.append(replace(labels, title=title, sources=(title,) if title else ()))
    return tuple(found)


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
    if levels.dtype.kind in "biufUST":
        return list(levels.tolist())
    if levels.dtype.kind == "O" and set(map(type, levels)) <= {str, int}:
        return list(levels)
    return list(map(_plain_label, levels))


def intersect(codes: Sequence[NDArray[np.int64]]) -> tuple[NDArray[np.int64], int]:
    """A number for each combination of these numbers that occurs, and how many there are."""
    combined, count = codes[0], int(codes[0].max(initial=0)) + 1
    for other in codes[1:]:
        combined, distinct = _number(combined * (int(other.max()) + 1) + other)
        count = len(distinct)
    return combined, count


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
    chosen = slice(None) if present is None else present
    check_labelled(labels, present)
    codes, levels = _number(labels.values[chosen])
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


def combine_labels(columns: Sequence[RowLabels]) -> RowLabels:
    """One label for each combination that occurs, which is a tuple of theirs."""
    missing = np.any([column.missing for column in columns], axis=0)
    if len(columns) == 1 or missing.all():
        return replace(columns[0], missing=missing)
    numbered = [number_labels(column, ~missing, False) for column in columns]
    codes, count = intersect([codes for codes, _ in numbered])
    rows = np.zeros(count, np.intp)
    rows[codes] = np.arange(len(codes))
    parts = [list(levels[own[rows]]) for own, levels in numbered]
    levels = np.fromiter(zip(*parts, strict=True), object, count)
    return RowLabels(columns[0].name, codes, missing, columns[0].row_labels, levels)


def number_groups(
    labels: RowLabels, present: NDArray[np.bool_] | None, ordered: bool
) -> tuple[NDArray[np.int64], NDArray[Any]]:
    """The same, with a warning for labels that may not mean what they say."""
    codes, levels = number_labels(labels, present, ordered)
    if not ordered and not labels.is_numbered:  # times are seldom whole numbers
        check_not_rounded(levels, labels.name)
    if levels.dtype.kind in "OUST" and not labels.is_numbered:
        texts = levels.tolist()
        check_levels(texts, labels.name)
        if ordered and not labels.ordered:
            check_time_order(texts, labels.name)
    return codes, levels
