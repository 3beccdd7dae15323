"""Means and standard deviations from all the fits of a batch at once."""

from __future__ import annotations

from typing import Any

import numpy as np

from mvr._data.arrays import Argument, Floats, check_finite, read
from mvr._data.frames import is_frame
from mvr._model.regressors import Regressors


def read_rows(side: Regressors, value: Any, name: str, fits: int, allow_nan: bool) -> Argument:
    """Rows that the fits share, or with a leading axis for the fits."""
    stacked = not is_frame(value) and np.ndim(value) == 3
    rows = read(value, name) if stacked else side.read(value, name).dense()
    if stacked and rows.values.shape[::2] != (fits, side.inputs):
        raise ValueError(
            f"{name} has shape {rows.values.shape}; it needs (n, {side.inputs}) for rows that the "
            f"fits share, or ({fits}, n, {side.inputs}) for each fit's own"
        )
    check_finite(rows, allow_nan=allow_nan)
    return rows


def combine(side: Regressors, values: Floats, coefficients: Floats) -> Floats:
    """Each fit's index on its rows."""
    values = values[..., side.kept] if values.shape[-1] == side.inputs and side.dropped else values
    slopes = coefficients[:, side.added_constant :]
    index = slopes @ values.T if values.ndim == 2 else np.einsum("mnk,mk->mn", values, slopes)
    return np.asarray(index + coefficients[:, :1] if side.added_constant else index)
