"""The columns of a frame that a formula uses, each of the kind that it had in the fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from mvr._data.arrays import Mask, read
from mvr._data.extras import require
from mvr._data.frames import (
    EXACT_INTEGERS,
    as_narwhals,
    column_labels,
    column_values,
    is_frame,
    is_pandas,
    refuse_dask,
)


def import_pandas() -> Any:
    return require("pandas", "formula", "mvr.fit_formula")


def _unrounded(values: Any) -> Any:
    """A dict's column. Beside a missing value, pandas would make large integers floats."""
    if is_frame(values) and not is_pandas(values):
        return column_values(as_narwhals(values))
    listed = values if isinstance(values, list | tuple) else ()
    if any(isinstance(v, int | np.integer) and abs(int(v)) > EXACT_INTEGERS for v in listed):
        return np.fromiter(values, object)
    return values


def as_frame(data: Any, name: str) -> Any:
    refuse_dask(data, name)
    if isinstance(data, dict):
        one_row = all(np.ndim(value) == 0 for value in data.values())
        columns = {label: _unrounded(values) for label, values in data.items()}
        return import_pandas().DataFrame([data] if one_row else columns)
    if not is_frame(data) or column_labels(data) is None:
        raise TypeError(
            f"{name} must be a data frame or a dict of columns, not {type(data).__name__}"
        )
    return data


def column_kind(column: Any, declared_category: bool) -> str:
    """How a column enters the formula, here and at every prediction."""
    content = import_pandas().api.types.infer_dtype(column)
    is_whole = content in ("integer", "decimal")
    if is_whole and declared_category and abs(column).max() > EXACT_INTEGERS:
        return "category"  # as floats, such identifiers would merge
    if content in ("integer", "floating", "mixed-integer-float", "decimal"):
        return "number"
    if content == "boolean":
        return "boolean"
    return "other" if column.dtype.kind in "mMc" else "category"


def pick_rows(column: Any, rows: Mask) -> Any:
    return (column if rows.all() else column[rows]).reset_index(drop=True)


def typed_columns(frame: Any, rows: Mask, kinds: Mapping[str, str], name: str) -> dict[str, Any]:
    """These rows, with numbers that cannot overflow and with no empty category."""
    columns = {}
    for label, kind in kinds.items():
        column = pick_rows(frame[label], rows)
        is_category = str(column.dtype) == "category"
        if kind in ("number", "boolean"):
            numbers = read(column.astype(object) if is_category else column, name).values
            is_boolean = kind == "boolean" and np.isin(numbers, (0, 1)).all()
            numbers = numbers.astype(bool if is_boolean else np.float64, copy=False)
            column = import_pandas().Series(numbers, name=label, copy=False)
        elif is_category:
            column = column.cat.remove_unused_categories()
        columns[label] = column
    return columns
