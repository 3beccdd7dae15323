"""Critical values and p-values: normal, or t where there are degrees of freedom."""

from __future__ import annotations

from typing import Any

import numpy as np

from mvr._data.arrays import Floats, Mask
from mvr._data.scalars import read_fraction
from mvr._model.covariances import JACKKNIFE
from mvr._model.estimates import AnyEstimates
from mvr._model.specification import Specification


def own_degrees(spec: Specification, estimates: AnyEstimates) -> Floats | None:
    """Each coefficient's, if the fit tests with them."""
    return estimates.degrees if spec.cov.name == JACKKNIFE else None


def joint_degrees(spec: Specification, estimates: AnyEstimates, involved: Mask) -> Any:
    """Of a test or an interval that involves these coefficients, which run along the last axis."""
    if (own := own_degrees(spec, estimates)) is None:
        return spec.cov.df
    return np.where(involved, own, own.max()).min(axis=-1)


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
