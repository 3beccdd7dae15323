"""Number the rows' cluster labels or times."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mvr._data.frames import label_values, refuse_dask


@dataclass
class RowLabels:
    name: str
    values: NDArray[Any]
    missing: NDArray[np.bool_]
    row_labels: Any  # a pandas index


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
    if hasattr(value, "__array__"):
        values, missing, index = label_values(value)
    elif hasattr(value, "__iter__"):
        # As objects, tuples stay whole and 1 differs from "1".
        values, missing, index = np.fromiter(value, dtype=object), None, None
    else:
        raise TypeError(f"{name} must have a label for each row, not be {value!r}")
    if values.ndim != 1 and values.shape[1:] != (1,):
        raise ValueError(
            f"{name} has shape {values.shape}; it needs one label for each row, "
            "so combine several columns into tuples"
        )
    values = values.reshape(-1)
    if values.dtype.kind == "O":
        absent = np.fromiter(map(_is_missing, values), dtype=bool, count=len(values))
    else:
        absent = values != values
    return RowLabels(name, values, absent if missing is None else absent | missing.ravel(), index)


def number_labels(
    labels: RowLabels, present: NDArray[np.bool_] | None, ordered: bool
) -> tuple[NDArray[np.int64], int]:
    """A number from 0 for each row that is present, and how many numbers there are."""
    chosen = slice(None) if present is None else present
    if labels.missing[chosen].any():
        row = np.argmax(labels.missing if present is None else labels.missing & present)
        raise ValueError(
            f"{labels.name} has a missing value at row {row}; replace it, or pass missing='drop'"
        )
    values, codes = labels.values[chosen], np.zeros(len(labels.values), dtype=np.int64)
    if values.dtype.kind in "iu" and 0 <= values.min() <= values.max() < 4 * len(values):
        used = np.bincount(values.astype(np.intp)) > 0
        codes[chosen] = (np.cumsum(used) - 1)[values]
        return codes, int(used.sum())
    if values.dtype.kind != "O":
        distinct, codes[chosen] = np.unique(values, return_inverse=True)
        return codes, len(distinct)
    try:
        seen = dict.fromkeys(values)
        numbers = {label: i for i, label in enumerate(sorted(seen) if ordered else seen)}
    except TypeError as error:
        need = "comparable" if ordered else "hashable"
        raise TypeError(f"{labels.name} must hold {need} values: {error}") from error
    codes[chosen] = np.fromiter(map(numbers.__getitem__, values), np.int64, len(values))
    return codes, len(numbers)
