"""mvr.fit: check the input, call the core, wrap the result."""

from __future__ import annotations

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from mvr import _core
from mvr._covariances import Bootstrap, CovarianceLike
from mvr._finish import finish
from mvr._input import (
    Argument,
    Floats,
    LazyInput,
    as_plain_arrays,
    check_aligned,
    read_matrix,
    read_parameters,
    read_vector,
)
from mvr._model import describe, describe_plain
from mvr._numbers import with_covariance_of
from mvr._problems import check_size, refuse
from mvr._progress import Progress
from mvr._resampling import bootstrap, jackknife
from mvr._result import Fit
from mvr._sample import Sample, group_rows, labels_of
from mvr._scales import ScaleLike
from mvr._settings import Settings, read_settings


def fit(
    X: ArrayLike,
    y: ArrayLike,
    scale: ScaleLike = "linear",
    *,
    Z: ArrayLike | None = None,
    intercept: bool | Literal["auto"] = "auto",
    weights: ArrayLike | None = None,
    counts: ArrayLike | None = None,
    cov: CovarianceLike = "HC0",
    assume: Literal["mean", "mean-variance"] | None = None,
    efficient: bool = False,
    missing: Literal["raise", "drop"] = "raise",
    collinear: Literal["raise", "drop"] = "raise",
    start: ArrayLike | Fit | None = None,
    tol: float = 1e-7,
    max_iter: int = 200,
    threads: int | None = None,
    progress: bool = False,
) -> Fit:
    """Fit y = x'beta + s(z'gamma) e, the mean and the standard deviation together.

    Parameters
    ----------
    X, y
        The regressors, a row for each observation, and the outcome. Arrays of float64 or float32
        are read in place, memory maps included. Data frames keep their column names, and Dask
        collections are fitted where they are.
    scale
        s(t): "linear" for t, "exp", "softplus", `Power(a)` or your own `Scale`.
    Z
        The regressors of the scale. X by default.
    intercept
        "auto" puts a constant first in X and in Z unless their columns already span one.
    weights, counts
        Sampling weights, and how many times each row occurs. A zero leaves the row out.
    cov
        "HC0" is the sandwich that stays valid under misspecification, and "HC3" does better in
        small samples. Also "HC1", `Cluster`, `HAC`, `Bootstrap`, or None to skip it.
    assume
        "mean" or "mean-variance" simplifies the sandwich by taking those to be right.
    efficient
        Fit again with each row's loss divided by its fitted scale. If the variance model is right,
        beta is then as efficient as GLS.
    missing, collinear
        "drop" leaves out rows with a missing value, and columns that the earlier ones span.
    start
        Parameters, or an earlier fit, to start from.
    tol
        Stop when a Newton step moves the means and scales by less than this share of the scale.
    max_iter
        The most steps to take.
    threads
        The most threads to use. It never changes a bit of the result.
    progress
        Print each iteration to standard error.
    """
    settings = read_settings(
        cov, scale, intercept, assume, efficient, missing, collinear, tol, max_iter, threads
    )
    if (
        settings.simple
        and Z is weights is counts is start is None
        and not progress
        and (arrays := as_plain_arrays(X, y))
    ):
        return _fit_plain(settings, *arrays)
    first = None if start is None else _read_start(start)
    shown = Progress() if progress else None
    try:
        sample = Sample(
            read_matrix(X, "X"),
            read_vector(y, "y"),
            None if Z is None else read_matrix(Z, "Z"),
            None if weights is None else read_vector(weights, "weights"),
            None if counts is None else read_vector(counts, "counts"),
        )
        return _fit_sample(settings, sample, cov, first, shown)
    except LazyInput:
        from mvr._dask import fit_lazily
    given = {"X": X, "y": y, "Z": Z, "weights": weights, "counts": counts}
    return fit_lazily(settings, given, cov, first, threads, shown)


def _fit_plain(settings: Settings, X: Floats, y: Floats) -> Fit:
    """The commonest call, whose cost at small sizes would otherwise be mostly that of checking."""
    rows, columns = X.shape
    check_size(rows, columns, columns)
    solution = _core.fit(settings.plan, (X, y, None, None, None), None, None, None, None)
    if solution.status > _core.NOT_CONVERGED:
        refuse(solution, Sample(Argument("X", X), Argument("y", y), None))
    return finish(describe_plain(settings, columns, solution.constants), solution)


def _read_start(start: object) -> Floats:
    return read_parameters(start.params if isinstance(start, Fit) else start, "start")


def _fit_sample(
    settings: Settings, sample: Sample, cov: object, start: Floats | None, progress: Progress | None
) -> Fit:
    x, labels = sample.x, labels_of(cov)
    check_aligned(x, sample.y, sample.z, sample.weights, sample.counts, labels)
    if settings.drop_missing:
        sample.drop_missing(labels)
    sample.check_weights()
    check_size(sample.observations, x.values.shape[1], (sample.z or x).values.shape[1])
    grouping = group_rows(cov, labels, sample, sample.present)

    refit_plan = settings.refit_plan
    solution = _core.fit(
        settings.plan, sample.arrays, start, None if refit_plan else grouping, progress, None
    )
    if solution.status > _core.NOT_CONVERGED:
        refuse(solution, sample)
    model = describe(settings, sample, solution.constants).grouped(grouping)
    if sample.missing is not None:
        model = model._replace(dropped_rows=tuple(np.flatnonzero(sample.missing).tolist()))
    result = finish(model, solution)
    if refit_plan is None:
        return result
    model = result._model
    if isinstance(cov, Bootstrap):
        deviations, failed = bootstrap(cov, refit_plan, sample, grouping, solution, progress)
        model = model._replace(resamples=int(cov.reps), failed_resamples=failed)
    else:
        deviations = jackknife(refit_plan, sample, solution, progress)
    return Fit(model, with_covariance_of(result._numbers, deviations))
