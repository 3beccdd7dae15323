"""The comparison with OLS, and the score test of a constant scale, from the engine's sums."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mvr._data.arrays import Floats
from mvr._inference.distributions import two_sided
from mvr._inference.wald import Tested, WaldTest, check_scale_can_be_constant
from mvr._model.record import Record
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


def compare(spec: Specification, record: Record) -> Comparison | None:
    if record.comparison is None:
        return None
    ols, ols_se, se = record.comparison
    # With no error, the two estimators are the same, as for group means.
    zvalues = (record.params[: len(ols)] - ols) / np.where(se == 0, np.inf, se)
    df = spec.cov.df if record.degrees is None else record.degrees[: len(ols)]
    return Comparison(ols, ols_se, zvalues, two_sided(zvalues, df))


def clear_differences(comparison: Comparison, beta: Floats) -> list[int]:
    """The coefficients that differ from OLS by more than chance, and by enough to matter."""
    unlikely = comparison.pvalues * len(beta) < _FAMILY_LEVEL
    found = np.flatnonzero(unlikely & (np.abs(beta - comparison.ols_beta) > comparison.ols_se))
    return list(map(int, found))


def score_test(spec: Specification, record: Record) -> Tested:
    from scipy import special

    spec.require_covariance()
    if (statistic := record.score_statistic) is None:
        raise ValueError("this fit does not hold the score test; fit it again")
    check_scale_can_be_constant(spec, spec.z.size - 1)
    df, groups, cov = record.width[..., 1] - 1, np.asarray(record.score_groups), spec.cov
    few = f"{np.min(groups, initial=np.inf):.0f} clusters"
    if cov.lags is not None:
        few = f"{cov.periods} periods with {cov.lags} lags"
    causes = {
        f"{few} are too few for its {spec.z.size - 1} slopes, whose covariance is then singular": (
            groups <= df
        ),
        f"the scores of its {spec.z.size - 1} slopes have a singular covariance": (
            ~np.isfinite(statistic) | (df == 0)
        ),
    }
    faults = {
        f"there is no test of a constant scale: {cause}; use {spec.narrower_scale}": fits
        for cause, fits in causes.items()
    }
    if np.isinf(groups).all():
        return Tested(WaldTest(statistic, df, special.chdtrc(df, statistic)), faults)
    # The variance is of uncentred scores, so the statistic stays under a ceiling. Centred, it is
    # Hotelling's T squared.
    centred = statistic / np.maximum(1 - statistic / record.score_ceiling, _LEAST_ROOM)
    statistic = (groups - df) / (groups * np.maximum(df, 1)) * centred
    rest = (groups - df).astype(np.int64)
    return Tested(WaldTest(statistic, df, special.fdtrc(df, rest, statistic), rest), faults)
