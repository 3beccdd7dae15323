"""How far the columns that arrived in less than double precision may have been rounded."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

# A few roundings of float32 and float16, relative to the value.
_PRECISION = {"f": 3e-7, "e": 2.5e-3}
_SAMPLE_ROWS = 1024


def precision_of(dtypes: Iterable[Any]) -> NDArray[np.float64] | None:
    """For each type, or None if none is narrow."""
    found = [_PRECISION.get(getattr(dtype, "char", ""), 0.0) for dtype in dtypes]
    return np.array(found) if any(found) else None


def rounding_of(
    values: Any, precision: NDArray[np.float64] | None, of_spread: Any = 0
) -> NDArray[np.float64] | None:
    """The root mean square of each column's rounding. Small whole numbers have none.

    Centring hides a column's size and keeps its rounding, which is then a share `of_spread`.
    """
    if precision is None or values.ndim == 0 or 0 in values.shape:
        return None
    while values.ndim > 2:
        values = values[0]  # the first fit of a batch stands for all
    sample = values[:: values.shape[0] // _SAMPLE_ROWS | 1]
    sample = np.array(sample.toarray() if hasattr(sample, "toarray") else sample, np.float64)
    sample = np.where(np.isfinite(sample), sample, 0).reshape(len(sample), -1)
    is_exact = (sample == np.trunc(sample)) & (np.abs(sample) * precision < 5)
    found = np.maximum(precision * np.sqrt(np.mean(sample**2, axis=0)), of_spread * sample.std(0))
    found *= ~is_exact.all(axis=0)
    return found if found.any() else None
