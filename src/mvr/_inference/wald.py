"""Wald tests, worked in the engine's well-conditioned coordinates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mvr import _core
from mvr._data.arrays import Floats, Mask
from mvr._data.errors import listing
from mvr._inference.distributions import joint_degrees
from mvr._model.estimates import AnyEstimates
from mvr._model.specification import Specification


@dataclass(frozen=True)
class WaldTest:
    """The result of `Fit.wald_test` or `Fit.het_test`.

    Attributes
    ----------
    statistic : float
        Under the hypothesis it is chi-squared on `df` degrees of freedom, or F on `df` and
        `df_denominator`.
    df : int
        The number of restrictions.
    pvalue : float
        The chance of a statistic this large under the hypothesis.
    df_denominator : float or None
        None unless the test is an F test, as with clusters or the jackknife.
    """

    statistic: float
    df: int
    pvalue: float
    df_denominator: float | None = None


class WildTest(NamedTuple):
    """The result of `Fit.wild_test`.

    Attributes
    ----------
    statistic : float
        The z-value, with HC0 or clustered errors.
    pvalue : float
        The share of the bootstrap's z-values that are as far from zero.
    conf_int : tuple of float, or None
        The least and the greatest value that the test does not reject.
    """

    statistic: float
    pvalue: float
    conf_int: tuple[float, float] | None


def _independent_restrictions(
    estimates: AnyEstimates, matrix: Floats, target: Floats
) -> tuple[Floats, Floats]:
    """Orthonormal rows in working coordinates that say the same, and how far each is from true."""
    basis = estimates.basis
    gap = matrix @ estimates.params - target
    # The rank is judged in units of the standard errors, where it does not depend on the data's.
    scaled = matrix * np.where(estimates.se > 0, estimates.se, np.abs(basis).max(axis=1))
    norms = np.abs(scaled).max(axis=1)
    norms[norms == 0] = 1
    left, values, _ = np.linalg.svd(scaled / norms[:, None])
    rank = int(np.sum(values > 1e-12 * values[0]))
    if rank == 0:
        raise ValueError("R is zero; it needs at least one restriction")
    mixing = left.T / norms
    gap_size = np.abs(matrix) @ np.abs(estimates.params) + np.abs(target)
    if np.any(np.abs(mixing[rank:] @ gap) > 1e-9 * np.max(gap_size / norms)):
        raise ValueError("the restrictions in R and r contradict each other; remove one")
    rows, triangle = np.linalg.qr((mixing[:rank] @ (matrix @ basis)).T)
    return rows.T, np.linalg.solve(triangle.T, mixing[:rank] @ gap)


def _test(
    spec: Specification, estimates: AnyEstimates, rows: Floats, gap: Floats, involved: Mask
) -> WaldTest:
    from scipy import special

    count, df, working = len(gap), spec.cov.df, estimates.working_cov
    if df is not None and count > df:
        raise ValueError(
            f"{df + 1} clusters can carry {df} restriction{'s' * (df > 1)} and this test has "
            f"{count}; test fewer at a time"
        )
    middle = rows @ working @ rows.T
    if not np.isfinite(middle).all():
        raise ValueError("the covariance is not finite, so there is no test")
    values, vectors = np.linalg.eigh(middle)
    if values[0] <= 1e-13 * max(values[-1], np.abs(working).max(), 1 / estimates.nobs):
        raise ValueError(
            "the covariance of these restrictions is not positive definite, as when boundary rows "
            "or the clusters' own effects fix a combination of the coefficients, or when a gross "
            "outlier in y makes other variances so large that rounding hides these; test fewer "
            "restrictions, or check y"
        )
    statistic = float(np.sum((vectors.T @ gap) ** 2 / values))
    if (df := joint_degrees(spec, estimates, involved)) is None:
        return WaldTest(statistic, count, float(special.chdtrc(count, statistic)))
    statistic /= count
    return WaldTest(
        statistic, count, float(special.fdtrc(count, df, statistic)), np.asarray(df).item()
    )


def wald_test(spec: Specification, estimates: AnyEstimates, R: object, r: object) -> WaldTest:
    from mvr._inference.restrictions import read_restrictions

    spec.require_covariance()
    matrix, target = read_restrictions(R, r, spec.names)
    if (
        errorless := (matrix != 0).any(axis=1) & ~(matrix[:, estimates.se != 0] != 0).any(axis=1)
    ).any():
        names = [spec.names[j] for j in np.flatnonzero(matrix[errorless].any(axis=0))]
        raise ValueError(
            f"the standard error is zero for {listing(names)}, so the covariance is not positive "
            "definite and there is no test; the summary says why"
        )
    rows, gap = _independent_restrictions(estimates, matrix, target)
    if np.any(np.abs(rows @ estimates.unidentified.T) > _core.NOT_IDENTIFIED):
        names = [spec.names[j] for j in np.flatnonzero(np.isnan(estimates.se))]
        raise ValueError(
            "R involves a coefficient that only boundary rows identify, or a row or cluster of "
            f"leverage 1, or nothing; leave out {listing(names)}"
        )
    return _test(spec, estimates, rows, gap, matrix.any(axis=0))


def check_scale_can_be_constant(spec: Specification, slopes: int) -> None:
    if not spec.z.has_constant:
        raise ValueError("the scale has no intercept, so it cannot be constant; give it one")
    if slopes == 0:
        raise ValueError("the scale has no slope to test; give it a column")


def _testable_slopes(spec: Specification, estimates: AnyEstimates) -> Floats:
    """The combinations of the scale's slopes that have standard errors, in working coordinates."""
    # The working gamma is a constant and then slopes, however the columns of Z span it.
    rows = np.eye(len(estimates.params))[spec.x.size + 1 :]
    unidentified = estimates.unidentified @ rows.T
    if unidentified.size:
        _, values, directions = np.linalg.svd(unidentified)
        rows = directions[np.sum(values > _core.NOT_IDENTIFIED) :] @ rows
    return rows


def untested_slopes(spec: Specification, estimates: AnyEstimates) -> str | None:
    """The words to say, if the Wald test of a constant scale has to leave slopes out."""
    slopes = spec.z.size - 1
    lost = slopes - len(_testable_slopes(spec, estimates))
    if lost == 0:
        return None
    which = f"{lost} of the {slopes} slopes" if lost < slopes else "every slope"
    return (
        f"the Wald test of a constant scale leaves out {which} for lack of a standard error, so it "
        "can miss even a group whose scale is zero. To test them all, call mvr.fit with "
        "compare=True, and then het_test('score')"
    )


def het_test(spec: Specification, estimates: AnyEstimates) -> WaldTest:
    spec.require_covariance()
    check_scale_can_be_constant(spec, spec.z.size - 1)
    rows = _testable_slopes(spec, estimates)
    if len(rows) == 0:
        raise ValueError(untested_slopes(spec, estimates))
    # The constant is no slope, unless it is a sum of columns, such as all the levels' dummies.
    involved, constant = (
        np.arange(len(estimates.se)) >= spec.x.size,
        estimates.basis[:, spec.x.size],
    )
    if np.count_nonzero(constant) == 1:
        involved &= constant == 0
    involved &= ~np.isnan(estimates.se)
    return _test(spec, estimates, rows, rows @ estimates.working_params, involved)
