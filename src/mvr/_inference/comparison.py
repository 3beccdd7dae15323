"""The comparison with OLS, and the score test of a constant scale, from the engine's sums."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mvr._data.arrays import Floats
from mvr._inference.distributions import two_sided
from mvr._inference.wald import WaldTest, check_scale_can_be_constant
from mvr._model.estimates import AnyEstimates
from mvr._model.specification import Specification

# A gap is pointed out if it is this unlikely among all the coefficients, and over one OLS error.
_FAMILY_LEVEL = 0.01


class Comparison(NamedTuple):
    """For each of `beta`: OLS, with the fit's kind of covariance, and the test of beta - OLS."""

    ols_beta: Floats
    ols_se: Floats
    zvalues: Floats
    pvalues: Floats


def compare(spec: Specification, estimates: AnyEstimates) -> Comparison | None:
    if estimates.comparison is None:
        return None
    ols, ols_se, se = estimates.comparison
    # With no error, the two estimators are the same, as for group means.
    zvalues = (estimates.params[: len(ols)] - ols) / np.where(se == 0, np.inf, se)
    return Comparison(ols, ols_se, zvalues, two_sided(zvalues, spec.cov.df))


def clear_differences(comparison: Comparison, beta: Floats) -> list[int]:
    """The coefficients that differ from OLS by more than chance, and by enough to matter."""
    unlikely = comparison.pvalues * len(beta) < _FAMILY_LEVEL
    found = np.flatnonzero(unlikely & (np.abs(beta - comparison.ols_beta) > comparison.ols_se))
    return list(map(int, found))


def score_test(spec: Specification, estimates: AnyEstimates) -> WaldTest:
    from scipy import special

    statistic, df = estimates.score_statistic, spec.z.size - 1
    if statistic is None:
        raise ValueError("kind='score' needs the residuals of OLS; fit with compare=True")
    check_scale_can_be_constant(spec, df)
    if not np.isfinite(statistic):
        raise ValueError(
            f"the scores of the scale's {df} slopes have a singular covariance, as with fewer "
            "clusters or periods than that; use fewer columns in the scale"
        )
    return WaldTest(statistic, df, float(special.chdtrc(df, statistic)))
