"""Covariances from batches of refits. A resample is a vector of counts over the same rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mvr import _core
from mvr._backends.problem import Problem
from mvr._common.flags import FAILURES, FLAGS
from mvr._common.progress import Progress
from mvr._data.arrays import Floats, Mask
from mvr._model.covariance.choice import read_covariance
from mvr._model.record import Record, frozen
from mvr._model.specification import Specification

_BATCH_CELLS = 1 << 22


def _refit(
    problem: Problem, solution: Record, has_error: Mask, counts: Floats
) -> tuple[Floats, Mask]:
    """Each refit's change in the parameters, and whether it estimates the same things.

    A resample without a lone row or cluster may drop a column that has no error in any case.
    """
    batch, kept = (
        problem.solve_many(counts=counts, starts=solution.params[None, :]),
        _kept(solution),
    )
    changes, usable = np.zeros((len(counts), kept.sum())), batch.statuses == _core.OK
    if not usable.any():
        return changes, usable
    same = batch.converged & (batch.directions <= solution.directions - solution.lone)
    if batch.dropped is not None:
        same &= batch.dropped[:, ~kept].all(axis=1) & ~batch.dropped[:, has_error].any(axis=1)
    solved = ~np.isin(batch.statuses, list(FAILURES))
    changes[solved], usable[solved] = batch.params[:, kept] - solution.params[kept], same
    return changes, usable


def _kept(solution: Record) -> Mask:
    return np.ones(len(solution.params), bool) if solution.dropped is None else ~solution.dropped


def _with_covariance_of(record: Record, deviations: Floats) -> Record:
    """Take deviations.T @ deviations as the covariance."""
    units = np.abs(record.basis).max(axis=1)  # which come last, since a variance can overflow
    basis, deviations = record.basis / units[:, None], deviations / units
    working, scaled = np.linalg.solve(basis, deviations.T), deviations.T @ deviations
    # Boundary rows pin a coefficient in this sample only. Any other zero holds in every resample.
    unknown = record.undecided if len(record.boundary) else np.isnan(record.se)
    units[unknown | ~(np.diag(scaled) > 0)] = np.nan
    with np.errstate(over="ignore", under="ignore"):
        cov = scaled * np.outer(units, units)
    return record.replace(
        se=frozen(np.sqrt(np.diag(scaled)) * units),
        cov=frozen(cov),
        working_cov=frozen(working @ working.T),
        errorless=frozen(np.isnan(units) & ~record.undecided),
    )


def with_jackknife_of_ols(problem: Problem, record: Record) -> Record:
    """Over clusters, the engine's comparison has only the sandwich's errors for OLS."""
    ols, comparison = problem.with_constant_scale().solve(), record.comparison.copy()
    comparison[1] = ols.se[_kept(ols)][: comparison.shape[1]]
    return record.replace(comparison=frozen(comparison))


def resampled(
    problem: Problem,
    solution: Record,
    spec: Specification,
    record: Record,
    progress: Progress | None,
) -> tuple[Specification, Record]:
    """The fit, with the covariance of its refits."""
    resamples, rows = problem.options.cov._resample(problem.rows), len(problem.rows.y.values)
    sample = replace(problem.rows, groupings=())
    options = replace(problem.options, cov=read_covariance(None), compare=False)
    # The columns of a resample can make up a constant, which must not take the added one's place.
    options = replace(options, intercept=spec.refit_options().intercept)
    if solution.lone:
        options = replace(options, drop_collinear=True)
    has_error = _kept(solution) & ~solution.undecided
    fits = [(replace(problem, rows=sample, options=options), solution, has_error)]
    if problem.options.compare:
        constant = fits[0][0].with_constant_scale()  # on the same resamples
        ols_solution = constant.solve()
        fits.append((constant, ols_solution, _kept(ols_solution)))
    step, found = max(_core.default_threads(), _BATCH_CELLS // rows), []
    for first in range(0, resamples.total, step):
        last = min(first + step, resamples.total)
        counts = np.array([resamples.counts() for _ in range(first, last)])
        refits = [_refit(*fit, counts) for fit in fits]
        found.append((np.hstack([changes for changes, _ in refits]), refits[0][1]))
        if progress is not None:
            progress.fits(last, resamples.total)
    changes, usable = map(np.concatenate, zip(*found, strict=True))
    deviations, ols = np.hsplit(resamples.deviations(changes, usable), [len(record.params)])
    result = _with_covariance_of(record, deviations)
    if result.comparison is not None:
        comparison, units = result.comparison.copy(), np.abs(ols[:, :-1]).max(axis=0)
        errors = np.linalg.norm(ols[:, :-1] / np.where(units > 0, units, 1), axis=0) * units
        comparison[1] = np.where(np.isnan(comparison[1]), np.nan, errors)
        result = result.replace(comparison=frozen(comparison))
    if failed := int(np.sum(~usable)):
        result = result.replace(flags=result.flags | FLAGS["failed_resamples"])
    return spec._replace(cov=spec.cov._replace(failed_resamples=failed)), result
