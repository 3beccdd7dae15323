"""Number the rows' cluster labels or times."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mvr import _core
from mvr._data.frames import (
    LabelValues,
    as_narwhals,
    is_frame,
    is_pandas,
    label_values,
    refuse_dask,
)
from mvr._data.text import check_levels, check_time_order

MOST_COLUMNS = 8  # of labels in a list; a longer one is the labels themselves


@dataclass
class RowLabels:
    name: str
    values: NDArray[Any]
    missing: NDArray[np.bool_]
    row_labels: Any  # a pandas index
    categories: NDArray[Any] | None = None  # if the values are positions among these
    ordered: bool = False  # their order was declared
    title: str | None = None  # the column's own name
    sources: tuple[str, ...] = ()  # the columns of a frame that it came from
    first_seen: bool = False  # the categories are in the order of the rows, which means nothing
    is_numbered: bool = False  # by number_groups, which has then had its say


def _is_missing(label: object) -> bool:
    pandas = sys.modules.get("pandas")
    return label is None or (pandas is not None and label is pandas.NA) or bool(label != label)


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
    if hasattr(value, "__array__") or is_frame(value):
        found = label_values(value)
    elif hasattr(value, "__iter__"):
        # As objects, tuples stay whole and 1 differs from "1".
        found = LabelValues(np.fromiter(value, dtype=object), None)
    else:
        raise TypeError(f"{name} must have a label for each row, not be {value!r}")
    values, missing = found.values, found.missing
    if values.ndim != 1 and values.shape[1:] != (1,):
        raise ValueError(f"{name} has shape {values.shape}; it needs one label for each row")
    values = values.reshape(-1)
    if values.dtype.kind in "OUT":
        try:
            codes, distinct = _core.number_objects(values)
        except TypeError as error:
            raise TypeError(f"{name} must hold hashable values: {error}") from error
        gaps = [type(label) is not str and _is_missing(label) for label in distinct.tolist()]
        absent = np.array(gaps)[codes] if any(gaps) else np.zeros(len(codes), dtype=bool)
        is_text = values.dtype.kind != "O" and not any(gaps)
        if is_text:  # NumPy's own text is numbered in sorted order
            ranks, distinct = _number(distinct.astype(values.dtype))
            codes = ranks[codes]
        values, found = codes, found._replace(categories=distinct, first_seen=not is_text)
    else:
        absent = values != values
    absent = absent if missing is None else absent | missing.ravel()
    labels = RowLabels(name, values, absent, found.row_labels, found.categories, found.ordered)
    return replace(labels, first_seen=found.first_seen)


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
        return list(value) if all(is_column) else [value]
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


def number_labels(
    labels: RowLabels, present: NDArray[np.bool_] | None, ordered: bool
) -> tuple[NDArray[np.int64], NDArray[Any]]:
    """A number from 0 for each row that is present, and the label that each number stands for."""
    chosen = slice(None) if present is None else present
    if labels.missing[chosen].any():
        row = np.argmax(labels.missing if present is None else labels.missing & present)
        raise ValueError(
            f"{labels.name} has a missing value at row {row}; replace it, or pass missing='drop'"
        )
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
    """The same, with a warning for text that may not mean what it says."""
    codes, levels = number_labels(labels, present, ordered)
    if levels.dtype.kind in "OUST" and not labels.is_numbered:
        texts = levels.tolist()
        check_levels(texts, labels.name)
        if ordered and not labels.ordered:
            check_time_order(texts, labels.name)
    return codes, levels
