"""Covariances from batches of refits. A resample is a vector of counts over the same rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mvr import _core
from mvr._backends.problem import Problem
from mvr._common.progress import Progress
from mvr._data.arrays import Floats, Mask
from mvr._model.covariances import read_covariance
from mvr._model.estimates import (
    AnyEstimates,
    Estimates,
    copy_estimates,
    frozen,
    undecided,
    with_covariance_of,
    without_dropped,
)
from mvr._model.specification import Specification

_BATCH_CELLS = 1 << 22


def _refit(
    problem: Problem, solution: _core.Solution, has_error: Mask, counts: Floats
) -> tuple[Floats, Mask]:
    """Each refit's change in the parameters, and whether it estimates the same things.

    A resample without a lone row or cluster may drop a column that has no error in any case.
    """
    size, kept = len(solution.params), ~solution.dropped
    batch = problem.solve_many(counts=counts, starts=solution.params[None, :])
    dropped = batch.stacked("dropped", size)
    usable = (
        (batch.reports["status"] == _core.OK)
        & (batch.reports["added_constant"] == solution.constants[:2]).all(axis=1)
        & dropped[:, ~kept].all(axis=1)
        & ~dropped[:, has_error].any(axis=1)
        & (batch.reports["unidentified"] <= len(solution.unidentified) - solution.lone)
    )
    return batch.stacked("params", size)[:, kept] - solution.params[kept], usable


def with_jackknife_of_ols(problem: Problem, estimates: AnyEstimates) -> Estimates:
    """Over clusters, the engine's comparison has only the sandwich's errors for OLS."""
    assert estimates.comparison is not None
    ols = without_dropped(problem.with_constant_scale().solve())
    comparison = estimates.comparison.copy()
    comparison[1] = ols.se[: comparison.shape[1]]
    return copy_estimates(estimates)._replace(comparison=frozen(comparison))


def resampled(
    problem: Problem,
    solution: _core.Solution,
    spec: Specification,
    estimates: AnyEstimates,
    progress: Progress | None,
) -> tuple[Specification, Estimates]:
    """The fit, with the covariance of its refits."""
    resamples, rows = problem.options.cov._resample(problem.rows), len(problem.rows.y.values)
    sample = replace(problem.rows, groupings=())
    options = replace(problem.options, cov=read_covariance(None), compare=False)
    if solution.lone:
        # The dummies that are left can make up a constant, which must not take its place.
        options = replace(options, drop_collinear=True, intercept=spec.refit_options().intercept)
    has_error = ~solution.dropped
    has_error[has_error] = ~undecided(estimates)
    fits = [(replace(problem, rows=sample, options=options), solution, has_error)]
    if problem.options.compare:
        constant = fits[0][0].with_constant_scale()  # on the same resamples
        ols_solution = constant.solve()
        fits.append((constant, ols_solution, ~ols_solution.dropped))
    step, found = max(_core.default_threads(), _BATCH_CELLS // rows), []
    for first in range(0, resamples.total, step):
        last = min(first + step, resamples.total)
        counts = np.array([resamples.counts() for _ in range(first, last)])
        refits = [_refit(*fit, counts) for fit in fits]
        found.append((np.hstack([changes for changes, _ in refits]), refits[0][1]))
        if progress is not None:
            progress.fits(last, resamples.total)
    changes, usable = map(np.concatenate, zip(*found, strict=True))
    deviations, ols = np.hsplit(resamples.deviations(changes, usable), [len(estimates.params)])
    result = with_covariance_of(estimates, deviations)
    if result.comparison is not None:
        comparison, units = result.comparison.copy(), np.abs(ols[:, :-1]).max(axis=0)
        errors = np.linalg.norm(ols[:, :-1] / np.where(units > 0, units, 1), axis=0) * units
        comparison[1] = np.where(np.isnan(comparison[1]), np.nan, errors)
        result = result._replace(comparison=frozen(comparison))
    return spec._replace(cov=spec.cov._replace(failed_resamples=int(np.sum(~usable)))), result
