"""The one way from a prepared problem to its result."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mvr._backends.batch import solve_batch
from mvr._backends.problem import Problem, solve_plain
from mvr._common.progress import Progress
from mvr._data.arrays import Argument, Values, read, read_parameters
from mvr._data.sample import Sample
from mvr._inference.resampling import resampled, with_jackknife_of_ols
from mvr._model.covariances import JACKKNIFE
from mvr._model.options import Options
from mvr._model.specification import specify_plain
from mvr._model.status import raise_for_status
from mvr._results.build import build_result, build_results, stack_of
from mvr._results.fit import Fit
from mvr._results.fits import Fits


def run(problem: Problem, start: object, progress: bool) -> Fit:
    display = Progress() if progress else None
    start = start._estimates.params if isinstance(start, Fit) else start
    solution = problem.solve(None if start is None else read_parameters(start, "start"), display)
    raise_for_status(solution, problem.rows, problem.options.scale)
    result = build_result(problem.specify(solution), solution)
    if problem.options.needs_refits:
        return Fit(*resampled(problem, solution, *result._parts, display))
    if problem.options.compare and result._spec.cov.name == JACKKNIFE and problem.rows.groupings:
        return Fit(result._spec, with_jackknife_of_ols(problem, result._estimates))
    return result


def run_plain(X: Values, y: Values, options: Options, named: Sample | None = None) -> Fit:
    """The same steps for X and y alone, where at small sizes reading would cost the most."""
    solution = solve_plain(X, y, options)
    if named is None and solution.unremarkable and not (options.drop_collinear or options.assume):
        return Fit(specify_plain(options, X.shape[1], solution.constants), solution)
    if not solution.has_estimate:
        sample = named or Sample(Argument("X", X), Argument("y", y), None)
        raise_for_status(solution, sample, options.scale)
    names = () if named is None else (named.x.columns, named.y.columns)
    spec = specify_plain(options, X.shape[1], solution.constants, *names)
    return build_result(spec.fitted(solution) if options.drop_collinear else spec, solution)


def _no_fits(sample: Sample, options: Options) -> Fits:
    """One fit of ones, which the engine refuses at once, gives the arrays their other axes."""
    for name, ndim in ("x", 3), ("z", 3), ("y", 2), ("weights", 2), ("counts", 2):
        if (own := getattr(sample, name)) is not None and own.values.ndim == ndim:
            setattr(sample, name, replace(own, values=np.ones((1, *own.values.shape[1:]))))
    stack = stack_of(solve_batch(sample, options, None, None))
    return Fits(stack.spec, stack.take(slice(0)))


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
    return build_results(solve_batch(sample, options, starts, Progress() if progress else None))
