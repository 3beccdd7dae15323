"""Wald tests, worked in the engine's well-conditioned coordinates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mvr import _core
from mvr._common.errors import listing, of_rows, warn
from mvr._data.arrays import Floats, Mask
from mvr._inference.distributions import joint_degrees, own_degrees
from mvr._model.estimates import AnyEstimates
from mvr._model.specification import Specification
from mvr._model.stack import Stack, dropped_by


@dataclass(frozen=True)
class WaldTest:
    """The result of `Fit.wald_test` or `Fit.het_test`. That of `Fits.wald_test` holds arrays.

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

    statistic: Any
    df: int
    pvalue: Any
    df_denominator: Any = None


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
    matrix: Floats, target: Floats, params: Floats, units: Floats
) -> tuple[Floats, Floats]:
    """Those that say the same. The rank is judged in `units`, so as not to depend on the data's."""
    scaled = matrix * units
    norms = np.abs(scaled).max(axis=1)
    norms[norms == 0] = 1
    left, values, _ = np.linalg.svd(scaled / norms[:, None])
    rank = int(np.sum(values > 1e-12 * values[0]))
    if rank == 0:
        raise ValueError("R is zero; it needs at least one restriction")
    mixing, target = left.T / norms, np.broadcast_to(target, len(matrix))
    gap_size = np.abs(matrix) @ np.abs(params) + np.abs(target)
    if np.any(np.abs(mixing[rank:] @ (matrix @ params - target)) > 1e-9 * np.max(gap_size / norms)):
        raise ValueError("the restrictions in R and r contradict each other; remove one")
    return mixing[:rank], target


def _units(se: Floats, basis: Floats) -> Floats:
    return np.where(se > 0, se, np.abs(basis).max(axis=-1))


# The next three take one fit's arrays, or a stack of them.


def _in_working_coordinates(
    matrix: Floats, target: Floats, mixing: Floats, params: Floats, basis: Floats
) -> tuple[Floats, Floats]:
    """Orthonormal rows that say the same as the restrictions, and how far each is from true."""
    rows, triangle = np.linalg.qr((mixing @ (matrix @ basis)).swapaxes(-1, -2))
    gaps = (params @ matrix.T - target) @ mixing.T
    gaps = np.linalg.solve(triangle.swapaxes(-1, -2), gaps[..., None])
    return rows.swapaxes(-1, -2), gaps[..., 0]


def _statistic(rows: Floats, gaps: Floats, working: Floats, nobs: Any) -> Floats:
    """Chi-squared's; or NaN where the restrictions' covariance is not positive definite."""
    values, vectors = np.linalg.eigh(rows @ working @ rows.swapaxes(-1, -2))
    largest = np.maximum(values[..., -1], np.abs(working).max(axis=(-1, -2), initial=0))
    values[values[..., 0] <= 1e-13 * np.maximum(largest, 1 / nobs)] = np.nan
    return np.asarray(np.sum(np.einsum("...ij,...i->...j", vectors, gaps) ** 2 / values, axis=-1))


def _with_pvalue(statistic: Any, count: int, df: Any) -> tuple[Any, int, Any, Any]:
    from scipy import special

    if df is None:
        return statistic, count, special.chdtrc(count, statistic), None
    return statistic / count, count, special.fdtrc(count, df, statistic / count), df


def _test(
    spec: Specification, estimates: AnyEstimates, rows: Floats, gap: Floats, involved: Mask
) -> WaldTest:
    count, df, working = len(gap), spec.cov.df, estimates.working_cov
    if df is not None and count > df:
        raise ValueError(
            f"{df + 1} clusters can carry {df} restriction{'s' * (df > 1)} and this test has "
            f"{count}; test fewer at a time"
        )
    if not np.isfinite(working).all():
        raise ValueError("the covariance is not finite, so there is no test")
    if np.isnan(statistic := _statistic(rows, gap, working, estimates.nobs)):
        raise ValueError(
            "the covariance of these restrictions is not positive definite, as when boundary rows "
            "or the clusters' own effects fix a combination of the coefficients, or when a gross "
            "outlier in y makes other variances so large that rounding hides these; test fewer "
            "restrictions, or check y"
        )
    found = _with_pvalue(statistic, count, joint_degrees(spec, estimates, involved))
    return WaldTest(*(np.asarray(value).item() for value in found))


def _errorless(matrix: Floats, se: Floats) -> Mask:
    """For each restriction, whether it is on one coefficient, which has no standard error."""
    involved = matrix != 0
    return np.asarray((involved.sum(axis=1) == 1) & ~((se > 0) @ involved.T))


def wald_test(spec: Specification, estimates: AnyEstimates, R: object, r: object) -> WaldTest:
    from mvr._inference.restrictions import read_restrictions

    spec.require_covariance()
    matrix, target = read_restrictions(R, r, spec.names)
    spec.check_identified(np.flatnonzero(matrix.any(axis=0)))
    if (errorless := _errorless(matrix, estimates.se)).any():
        names = [spec.names[j] for j in np.flatnonzero(matrix[errorless].any(axis=0))]
        raise ValueError(
            f"there is no standard error for {listing(names)}, and so no test; the summary says why"
        )
    params, basis = estimates.params, estimates.basis
    mixing, target = _independent_restrictions(matrix, target, params, _units(estimates.se, basis))
    rows, gap = _in_working_coordinates(matrix, target, mixing, params, basis)
    if np.any(np.abs(rows @ estimates.unidentified.T) > _core.NOT_IDENTIFIED):
        names = [spec.names[j] for j in np.flatnonzero(np.isnan(estimates.se))]
        raise ValueError(
            "R involves a coefficient that only boundary rows identify, or a single row or "
            f"cluster, or nothing; leave out {listing(names)}"
        )
    return _test(spec, estimates, rows, gap, np.asarray(matrix.any(axis=0)))


def wald_tests(stack: Stack, df: Any, R: object, r: object) -> WaldTest:
    """For each fit of a batch, whose clusters give `df`. One that has no test gets NaN."""
    from mvr._inference.restrictions import read_restrictions

    spec, arrays = stack.spec, stack.arrays
    spec.require_covariance()
    shown, target = read_restrictions(R, r, spec.names)
    matrix = np.zeros((len(shown), len(kept := ~dropped_by(spec))))
    matrix[:, kept] = shown
    unknown = arrays["dropped"] | arrays.get("aliased", False)
    usable = stack.solved & ~unknown[:, matrix.any(axis=0)].any(axis=1)
    if usable.any():
        usable &= np.isfinite(arrays["working_cov"]).all(axis=(1, 2))
        usable &= ~_errorless(matrix, arrays["se"]).any(axis=1)
    statistics, count = np.full(len(stack), np.nan), len(matrix)
    if usable.any():
        params, basis = np.nan_to_num(arrays["params"][usable]), arrays["basis"][usable]
        units = np.median(_units(arrays["se"][usable], basis), axis=0)
        mixing, target = _independent_restrictions(matrix, target, params[0], units)
        rows, gaps = _in_working_coordinates(matrix, target, mixing, params, basis)
        found = _statistic(rows, gaps, arrays["working_cov"][usable], arrays["nobs"][usable])
        along = np.abs(rows @ arrays["unidentified"][usable].swapaxes(1, 2))
        found[(along > _core.NOT_IDENTIFIED).any(axis=(1, 2))] = np.nan
        statistics[usable], count = found, len(mixing)
    if spec.cov.clusters and "groups" in arrays:
        statistics[arrays["groups"] <= count] = np.nan
    if untested := np.flatnonzero(stack.solved & np.isnan(statistics)).tolist():
        text = "{fit|fits} {names} {has|have} no test, and {gives|give} NaN: "
        warn(
            of_rows(text, untested).replace("{names}", stack.names(untested))
            + "R involves a coefficient that was dropped or has no standard error, or the clusters "
            "are too few. Fit.wald_test on one of them says more",
            RuntimeWarning,
        )
    if own_degrees(spec, stack) is not None:
        df = joint_degrees(spec, stack, np.asarray(shown.any(axis=0)))
    return WaldTest(*_with_pvalue(statistics, count, df))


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
        "can miss even a group whose scale is zero. The score test of a new fit has them all"
    )


def het_test(spec: Specification, estimates: AnyEstimates) -> WaldTest:
    spec.require_covariance()
    check_scale_can_be_constant(spec, spec.z.size - 1)
    rows = _testable_slopes(spec, estimates)
    if len(rows) == 0:
        raise ValueError(untested_slopes(spec, estimates))
    # The constant is no slope, unless it is a sum of columns, such as all the levels' dummies.
    involved = np.arange(len(estimates.se)) >= spec.x.size
    constant = estimates.basis[:, spec.x.size]
    if np.count_nonzero(constant) == 1:
        involved &= constant == 0
    involved &= ~np.isnan(estimates.se)
    return _test(spec, estimates, rows, rows @ estimates.working_params, involved)
