"""The one way from a prepared problem to its result."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mvr._backends.batch import solve_batch
from mvr._backends.problem import Problem
from mvr._common.progress import Progress
from mvr._data.arrays import read, read_parameters
from mvr._data.sample import Sample
from mvr._inference.resampling import resampled, with_jackknife_of_ols
from mvr._model.covariance.fitted import JACKKNIFE
from mvr._model.options import Options
from mvr._model.status import raise_for_status
from mvr._results.alerts import warn_about_batch, warn_about_fit
from mvr._results.fit import Fit
from mvr._results.fits import Fits


def run(problem: Problem, start: object, progress: bool) -> Fit:
    display = Progress() if progress else None
    start = start._record.params if isinstance(start, Fit) else start
    solution = problem.solve(None if start is None else read_parameters(start, "start"), display)
    raise_for_status(solution, problem.rows, problem.options.scale)
    spec, record = problem.describe(solution)
    if problem.options.needs_refits:
        spec, record = resampled(problem, solution, spec, record, display)
    elif problem.options.compare and spec.cov.name == JACKKNIFE and problem.rows.groupings:
        record = with_jackknife_of_ols(problem, record)
    warn_about_fit(spec, record)
    return Fit(spec, record)


def _no_fits(sample: Sample, options: Options) -> Fits:
    """One fit of ones, which the engine refuses at once, gives the arrays their other axes."""
    for name, ndim in ("x", 3), ("z", 3), ("y", 2), ("weights", 2), ("counts", 2):
        if (own := getattr(sample, name)) is not None and own.values.ndim == ndim:
            setattr(sample, name, replace(own, values=np.ones((1, *own.values.shape[1:]))))
    return Fits(solve_batch(sample, options, None, None).take(slice(0)))


def run_batch(sample: Sample, options: Options, start: object, progress: bool) -> Fits:
    if not sample.by and len(sample.y.values) == 0:
        return _no_fits(sample, options)
    starts = None
    if start is not None:
        given = read(start.params if isinstance(start, Fit | Fits) else start, "start").values
        if given.ndim > 2:
            raise ValueError(
                f"start has shape {given.shape}; it needs one row, or one for each fit"
            )
        starts = np.ascontiguousarray(np.atleast_2d(given), np.float64)
    stack = solve_batch(sample, options, starts, Progress() if progress else None)
    warn_about_batch(stack)
    return Fits(stack)
