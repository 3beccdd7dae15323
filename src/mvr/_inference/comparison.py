"""The comparison with OLS, and the score test of a constant scale, from the engine's sums."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mvr._data.arrays import Floats
from mvr._inference.distributions import own_degrees, two_sided
from mvr._inference.wald import WaldTest, check_scale_can_be_constant
from mvr._model.advice import narrower_scale
from mvr._model.covariances import FittedCovariance
from mvr._model.estimates import AnyEstimates
from mvr._model.specification import Specification

# A gap is pointed out if it is this unlikely among all the coefficients, and over one OLS error.
_FAMILY_LEVEL = 0.01
_LEAST_ROOM = 1e-9  # below the ceiling, which rounding can pass


class Comparison(NamedTuple):
    """OLS beside the fit. Each attribute has a value for each of `Fit.beta`.

    Attributes
    ----------
    ols_beta, ols_se : ndarray
        The estimates of OLS, and their errors under the fit's kind of covariance.
    zvalues, pvalues : ndarray
        The test that a coefficient of the fit equals that of OLS.
    """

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
    own = own_degrees(spec, estimates)
    df = spec.cov.df if own is None else own[: len(ols)]
    return Comparison(ols, ols_se, zvalues, two_sided(zvalues, df))


def clear_differences(comparison: Comparison, beta: Floats) -> list[int]:
    """The coefficients that differ from OLS by more than chance, and by enough to matter."""
    unlikely = comparison.pvalues * len(beta) < _FAMILY_LEVEL
    found = np.flatnonzero(unlikely & (np.abs(beta - comparison.ols_beta) > comparison.ols_se))
    return list(map(int, found))


def _score_groups(cov: FittedCovariance) -> tuple[float, float]:
    """How many independent groups the score test has, and the most that its statistic can be."""
    if not cov.score_groups:
        return np.inf, np.inf
    if cov.lags is not None:
        # Bartlett's weights sum the scores over windows of lags + 1 periods.
        windows = (cov.score_groups[0] + cov.lags) / (cov.lags + 1)
        return np.ceil(windows), windows
    return min(cov.score_groups), 1 / sum(1 / groups for groups in cov.score_groups)


def too_few_groups(spec: Specification) -> str:
    cov = spec.cov
    if cov.lags is None:
        return f"{min(cov.score_groups or [cov.clusters or 0])} clusters are too few"
    return f"{cov.periods} periods with {cov.lags} lags are too few"


def score_test(spec: Specification, estimates: AnyEstimates) -> WaldTest:
    from scipy import special

    statistic, df = estimates.score_statistic, spec.z.size - 1
    if statistic is None:
        spec.require_covariance()
        raise ValueError("this fit was saved before mvr 0.5.0 without the score test; fit it again")
    check_scale_can_be_constant(spec, df)
    groups, ceiling = _score_groups(spec.cov)
    if groups <= df or not np.isfinite(statistic):
        cause = f"the scores of its {df} slopes have a singular covariance"
        if groups <= df:
            cause = f"{too_few_groups(spec)} for its {df} slopes, whose covariance is then singular"
        raise ValueError(
            f"there is no test of a constant scale: {cause}; use {narrower_scale(spec)}"
        )
    if groups == np.inf:
        return WaldTest(statistic, df, float(special.chdtrc(df, statistic)))
    # The variance is of uncentred scores, so the statistic stays under a ceiling. Centred, it is
    # Hotelling's T squared.
    centred = statistic / max(1 - statistic / ceiling, _LEAST_ROOM)
    statistic = (groups - df) / (groups * df) * centred
    return WaldTest(
        statistic, df, float(special.fdtrc(df, groups - df, statistic)), int(groups - df)
    )
