"""A fit's numbers, where they no longer come straight from the engine."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mvr import _core
from mvr._data.arrays import Floats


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
    cov: Floats
    basis: Floats
    working_cov: Floats
    bread: Floats
    correction: Floats | None


AnyEstimates: TypeAlias = Estimates | _core.Solution


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    array.flags.writeable = False
    return array


def copy_estimates(source: AnyEstimates) -> Estimates:
    return Estimates(*(getattr(source, name) for name in Estimates._fields))


def keep_parameters(source: AnyEstimates, kept: NDArray[np.bool_]) -> Estimates:
    estimates = copy_estimates(source)
    changes: dict[str, Any] = {}
    for name in "params", "first_params", "se", "cov", "basis":
        if (array := getattr(estimates, name)) is not None:
            changes[name] = frozen(array[np.ix_(kept, kept) if name == "cov" else kept])
    return Estimates(**(estimates._asdict() | changes))


def with_covariance_of(source: AnyEstimates, deviations: Floats) -> Estimates:
    """Take deviations.T @ deviations as the covariance. NaN standard errors stay NaN."""
    units = np.abs(source.basis).max(axis=1)
    scaled = deviations / units
    working = np.linalg.solve(source.basis / units[:, None], scaled.T)
    units = np.where(np.isnan(source.se), np.nan, units)
    with np.errstate(over="ignore", under="ignore"):
        cov = scaled.T @ scaled * units * units[:, None]
    return copy_estimates(source)._replace(
        se=frozen(np.linalg.norm(scaled, axis=0) * units),
        cov=frozen(cov),
        working_cov=frozen(working @ working.T),
    )
