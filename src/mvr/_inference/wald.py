"""Wald tests, worked in the engine's well-conditioned coordinates."""

from __future__ import annotations

from dataclasses import astuple, dataclass
from typing import Any, NamedTuple

import numpy as np

from mvr import _core
from mvr._common.errors import listing, plural
from mvr._data.arrays import Floats, Mask
from mvr._model.record import Record
from mvr._model.specification import Specification, unidentified
from mvr._model.stack import Stack


@dataclass(frozen=True)
class WaldTest:
    """The result of `Fit.wald_test` or `Fit.het_test`. Those of a `Fits` hold arrays.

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
    df: Any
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


class Tested(NamedTuple):
    """A test of one fit, or of each in a batch's record."""

    test: WaldTest
    faults: dict[str, Any]  # each reason for which there may be none, with the fits that have it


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


def _test(
    spec: Specification, record: Record, usable: Any, rows: Floats, gaps: Floats, involved: Mask
) -> Tested:
    """`rows` and `gaps` are of the usable fits. For one fit, that mask adds an axis of 0 or 1."""
    from scipy import special

    count, statistic = rows.shape[1], np.full(np.shape(usable), np.nan)
    undecided = np.zeros(np.shape(usable), bool)
    along = np.abs(rows @ record.unidentified[usable].swapaxes(1, 2))
    undecided[usable] = (along > _core.NOT_IDENTIFIED).any(axis=(1, 2))
    nobs = np.asarray(record.nobs)[usable]
    statistic[usable] = _statistic(rows, gaps, record.working_cov[usable], nobs)
    names, most = _names(spec, record.undecided), int(np.min(record.cluster_degrees, initial=count))
    faults = {
        "R involves a coefficient that only boundary rows identify, or a single row or cluster, "
        f"or nothing; leave out {names}": undecided,
        f"{most + 1} clusters can carry {plural(most, 'restriction')} and this test has {count}; "
        "test fewer at a time": record.cluster_degrees < count,
        "the covariance of these restrictions is not positive definite, as when boundary rows or "
        "the clusters' own effects fix a combination of the coefficients, or when a gross outlier "
        "in y makes other variances so large that rounding hides these; test fewer restrictions, "
        "or check y": usable & np.isnan(statistic),
    }
    if record.degrees is not None:
        df = record.degrees[..., involved].min(axis=-1)
    elif spec.cov.clusters:
        df = np.asarray(record.cluster_degrees, np.int64)
    else:
        return Tested(WaldTest(statistic, count, special.chdtrc(count, statistic)), faults)
    statistic /= count
    return Tested(WaldTest(statistic, count, special.fdtrc(count, df, statistic), df), faults)


def _names(spec: Specification, chosen: Any) -> str:
    """Of the parameters that any fit has."""
    return listing([spec.names[j] for j in np.unique(np.nonzero(chosen)[-1])])


def _errorless(matrix: Floats, se: Floats) -> Mask:
    """For each restriction, whether it is on one coefficient, which has no standard error."""
    involved = matrix != 0
    return np.asarray((involved.sum(axis=1) == 1) & ~((se > 0) @ involved.T))


def _finite_covariance(record: Record) -> dict[str, Any]:
    is_finite = np.isfinite(record.working_cov).all(axis=(-1, -2))
    return {"the covariance is not finite, so there is no test": ~is_finite}


def wald_test(spec: Specification, record: Record, R: object, r: object, unknown: Any) -> Tested:
    """`unknown` is None, or marks the parameters that are shown as NaN."""
    from mvr._inference.restrictions import read_restrictions

    spec.require_covariance()
    matrix, target = read_restrictions(R, r, spec.names)
    if record.dropped is not None:  # a batch's record has every column
        matrix, shown = np.zeros((len(matrix), len(spec.dropped))), matrix
        matrix[:, ~spec.dropped], spec = shown, spec.with_every_column()
    involved, faults = np.asarray(matrix.any(axis=0)), {}
    if unknown is not None:
        faults[unidentified(_names(spec, unknown & involved))] = (unknown & involved).any(axis=-1)
    errorless = _errorless(matrix, record.se)
    names = _names(spec, errorless @ (matrix != 0))
    lacking = f"there is no standard error for {names}, and so no test; the summary says why"
    faults |= {lacking: errorless.any(axis=-1)} | _finite_covariance(record)
    usable = ~np.any(list(faults.values()), axis=0)
    params, basis = record.params[usable], record.basis[usable]
    mixing = np.eye(len(matrix))[: len(involved)]
    if len(params):
        units = np.median(_units(record.se[usable], basis), axis=0)
        mixing, target = _independent_restrictions(matrix, target, params[0], units)
    rows, gaps = _in_working_coordinates(matrix, target, mixing, params, basis)
    test, others = _test(spec, record, usable, rows, gaps, involved)
    return Tested(test, faults | others)


def check_scale_can_be_constant(spec: Specification, slopes: int) -> None:
    if not spec.z.has_constant:
        raise ValueError("the scale has no intercept, so it cannot be constant; give it one")
    if slopes == 0:
        raise ValueError("the scale has no slope to test; give it a column")


def _testable_slopes(spec: Specification, record: Record) -> Floats:
    """The combinations of the scale's slopes that have standard errors, in working coordinates."""
    # The working gamma is a constant and then slopes, however the columns of Z span it.
    rows = np.eye(len(record.params))[spec.x.size + 1 :]
    unidentified = record.unidentified @ rows.T
    if unidentified.size:
        _, values, directions = np.linalg.svd(unidentified)
        rows = directions[np.sum(values > _core.NOT_IDENTIFIED) :] @ rows
    return rows


def untested_slopes(spec: Specification, record: Record) -> str | None:
    """The words to say, if the Wald test of a constant scale has to leave slopes out."""
    slopes = spec.z.size - 1
    lost = slopes - len(_testable_slopes(spec, record))
    if lost == 0:
        return None
    which = f"{lost} of the {slopes} slopes" if lost < slopes else "every slope"
    return (
        f"the Wald test of a constant scale leaves out {which} for lack of a standard error, so it "
        "can miss even a group whose scale is zero. The score test has them all"
    )


def het_test(spec: Specification, record: Record) -> Tested:
    spec.require_covariance()
    check_scale_can_be_constant(spec, spec.z.size - 1)
    rows = _testable_slopes(spec, record)
    if len(rows) == 0:
        raise ValueError(untested_slopes(spec, record))
    # The constant is no slope, unless it is a sum of columns, such as all the levels' dummies.
    involved = np.arange(len(record.se)) >= spec.x.size
    constant = record.basis[:, spec.x.size]
    if np.count_nonzero(constant) == 1:
        involved &= constant == 0
    involved &= ~np.isnan(record.se)
    faults = _finite_covariance(record)
    usable = ~np.any(list(faults.values()), axis=0)
    gaps = rows @ record.working_params
    test, others = _test(spec, record, usable, rows[usable], gaps[usable], involved)
    return Tested(test, faults | others)


def sole_test(tested: Tested) -> WaldTest:
    """Of one fit, or the reason why it has none."""
    for reason, is_so in tested.faults.items():
        if is_so:
            raise ValueError(reason)
    return WaldTest(*(np.asarray(value).item() for value in vars(tested.test).values()))


def het_test_of_each(stack: Stack) -> Tested:
    """The fits can differ in the slopes that have errors, so they are tested one by one."""
    found, faults = np.full((4, len(stack.fits)), np.nan), dict[str, Any]()
    for place, i in enumerate(stack.fits.tolist()):
        try:
            found[:, place] = np.array(astuple(sole_test(het_test(*stack.single(i)))), float)
        except ValueError as error:
            faults.setdefault(str(error), np.zeros(len(stack.fits), bool))[place] = True
    statistic, df, pvalue, denominator = found
    has_denominator = stack.record.degrees is not None or stack.spec.cov.clusters
    return Tested(WaldTest(statistic, df, pvalue, denominator if has_denominator else None), faults)
