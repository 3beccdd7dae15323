"""A fit's numbers, where they no longer come straight from the engine."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mvr import _core
from mvr._data.arrays import Floats, Mask

_EIGENVALUE_NOISE = 1e-12  # as a share of the largest


class Estimates(NamedTuple):
    """The attributes of _core.Solution that a Fit reads.

    The covariance is basis @ working_cov @ basis.T, where working_cov is well conditioned in any
    units. Tests and intervals are worked there.
    """

    converged: bool
    nobs: int
    iterations: int
    loss: float
    ols_loss: float
    boundary: Sequence[int]
    params: Floats
    working_params: Floats
    unidentified: Floats  # working directions that have no standard error
    first_params: Floats | None  # those of the efficient step's first fit
    # These are None under cov=None.
    se: Floats
    degrees: Floats | None  # of freedom of each, under the jackknife
    cov: Floats
    basis: Floats
    working_cov: Floats
    bread: Floats
    correction: Floats | None
    shrinkage: Floats | None  # its product with working columns has the added term as its norm
    # For new observations. The engine's Predictive and Result explain them.
    predictive: Floats
    mean_root: Floats | None  # None under cov=None
    scale_root: Floats | None  # likewise. Up to format 4 only a shrunk fit had it, from format 3 on
    residual_share: float  # 1 less the weighted mean of the rows' leverages
    rounds: int  # of a shrunk fit
    unsettled: bool  # the added term still swamps some rows' residuals
    scale_range: Floats  # over the fit's rows, but for those on the boundary
    two_valued: bool  # whether y takes only two values
    effective_rows: float  # Kish's count, in which a row of little weight counts for little
    kurtosis: float  # of the standardised residuals; 0 without a covariance, and up to format 3
    # These are None without compare=True.
    comparison: Floats | None  # three rows: OLS, its errors, and the errors of the difference
    influential: Sequence[int]  # rows of weighted leverage over a half; empty without compare
    # For a constant scale; NaN if there is none. Up to format 4 only compare=True gave it.
    score_statistic: float | None


AnyEstimates: TypeAlias = Estimates | _core.Solution


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    array.flags.writeable = False
    return array


def with_nan_at(array: Floats, unknown: Mask) -> Floats:
    """A vector or a covariance matrix, or a stack of either, with NaN for these parameters."""
    if array.ndim > unknown.ndim:
        unknown = unknown[..., None] | unknown[..., None, :]
    return frozen(np.where(unknown, np.nan, array))


def copy_estimates(source: AnyEstimates) -> Estimates:
    return Estimates(*(getattr(source, name) for name in Estimates._fields))


def without_dropped(solution: _core.Solution) -> AnyEstimates:
    """The engine keeps a place for each dropped column."""
    if len(solution.params) == sum(solution.width):
        return solution
    kept = ~solution.dropped
    changes: dict[str, Any] = {}
    for name in "params", "first_params", "se", "degrees", "cov", "basis":
        if (array := getattr(solution, name)) is not None:
            changes[name] = frozen(array[np.ix_(kept, kept) if name == "cov" else kept])
    if (root := solution.mean_root) is not None and solution.scale_root is not None:
        changes["mean_root"] = frozen(root[kept[: len(root)]])
        changes["scale_root"] = frozen(solution.scale_root[kept[len(root) :]])
    return copy_estimates(solution)._replace(**changes)


def undecided(estimates: AnyEstimates) -> Mask:
    """For each parameter, whether it moves along a direction that has no standard error."""
    rows = estimates.basis / np.abs(estimates.basis).max(axis=1, keepdims=True)
    return np.asarray((np.abs(rows @ estimates.unidentified.T) > _core.NOT_IDENTIFIED).any(axis=1))


def lost_in_rounding(estimates: AnyEstimates) -> Mask:
    """For each parameter, whether it has no standard error because its variance is zero."""
    return np.asarray(np.isnan(np.diag(estimates.cov)) & ~undecided(estimates))


def _with_working_cov(source: AnyEstimates, working: Floats, unknown: Mask) -> Estimates:
    """The `unknown` parameters get no standard error, and nor does one whose variance is zero."""
    units = np.abs(source.basis).max(axis=1)  # which come last, since a variance can overflow
    scaled = (source.basis / units[:, None]) @ working @ (source.basis / units[:, None]).T
    units[unknown | ~(np.diag(scaled) > 0)] = np.nan
    with np.errstate(over="ignore", under="ignore"):
        cov = (scaled + scaled.T) / 2 * units * units[:, None]
    se = frozen(np.sqrt(np.maximum(np.diag(scaled), 0)) * units)
    return copy_estimates(source)._replace(se=se, cov=frozen(cov), working_cov=frozen(working))


def with_covariance_of(source: AnyEstimates, deviations: Floats) -> Estimates:
    """Take deviations.T @ deviations as the covariance."""
    units = np.abs(source.basis).max(axis=1)
    working = np.linalg.solve(source.basis / units[:, None], (deviations / units).T)
    # Boundary rows pin a coefficient in this sample only. Any other zero holds in every resample.
    unknown = undecided(source) if len(source.boundary) else np.isnan(source.se)
    return _with_working_cov(source, working @ working.T, unknown)


def _nearest_semidefinite(block: Floats) -> tuple[Floats, Floats]:
    """A root of the matrix without its negative eigenvalues, and that root's pseudo-inverse."""
    values, vectors = np.linalg.eigh(block)
    kept = values > _EIGENVALUE_NOISE * np.abs(values).max(initial=0)
    return vectors[:, kept] * np.sqrt(values[kept]), (vectors[:, kept] / np.sqrt(values[kept])).T


def made_semidefinite(source: AnyEstimates, factors: tuple[Floats, Floats]) -> Estimates | None:
    """None if the covariance already is. `factors` are Solution.gram_chols.

    The mean's block and the scale's each lose their own negative eigenvalues, and then their
    correlations are held within 1. So trouble in the scale changes no error of the mean. The
    eigenvalues are those for orthonormal columns, which no coding of the regressors changes.
    """
    k, m = map(len, factors)
    root = np.block([[factors[0], np.zeros((k, m))], [np.zeros((m, k)), factors[1]]])
    working = root.T @ source.working_cov @ root
    values = np.linalg.eigvalsh(working) if np.isfinite(working).all() else np.zeros(1)
    if values[0] >= -_EIGENVALUE_NOISE * values[-1]:
        return None
    (mean, unmean), (scale, unscale) = map(
        _nearest_semidefinite, (working[:k, :k], working[k:, k:])
    )
    left, correlations, right = np.linalg.svd(unmean @ working[:k, k:] @ unscale.T, False)
    cross = mean @ (left * np.minimum(correlations, 1)) @ right @ scale.T
    working = np.block([[mean @ mean.T, cross], [cross.T, scale @ scale.T]])
    working = np.linalg.solve(root.T, np.linalg.solve(root.T, working).T)
    return _with_working_cov(source, working, np.isnan(np.diag(source.cov)))
