"""Critical values and p-values: normal, or t where there are degrees of freedom."""

from __future__ import annotations

from typing import Any

import numpy as np

from mvr._data.arrays import Floats
from mvr._data.scalars import read_fraction


def quantile(shares: Floats | float, df: Floats | int | None) -> Floats:
    from scipy import special

    return np.asarray(special.ndtri(shares) if df is None else special.stdtrit(df, shares))


def critical_value(alpha: float, df: Floats | int | None) -> Any:
    """One for each of `df`."""
    return -quantile(read_fraction(alpha, "alpha") / 2, df)


def two_sided(zvalues: Floats, df: Floats | int | None) -> Floats:
    from scipy import special

    below = -np.abs(zvalues)
    return 2 * (special.ndtr(below) if df is None else special.stdtr(df, below))
