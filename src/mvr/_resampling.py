"""Covariances from batches of refits. A resample is a vector of counts over the same rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from mvr import _core
from mvr._covariances import Bootstrap
from mvr._input import Floats
from mvr._problems import ConvergenceWarning, warn
from mvr._progress import Progress
from mvr._sample import Grouping, Sample

_BATCH_CELLS = 1 << 22
_MOST_JACKKNIFE_ROWS = 10_000


def _base_counts(sample: Sample) -> Floats:
    counts = np.ones(len(sample.y.values)) if sample.counts is None else sample.counts.values
    present = sample.present
    return np.asarray(counts if present is None else counts * present, dtype=np.float64)


def _refit(
    plan: _core.Plan,
    sample: Sample,
    solution: _core.Solution,
    total: int,
    counts_for: Callable[[int], Floats],
    progress: Progress | None,
) -> tuple[Floats, NDArray[np.bool_]]:
    """The parameters of each refit, and whether it estimates the same things as the solution."""
    size, kept = len(solution.params), ~solution.dropped
    step = max(_core.default_threads(), _BATCH_CELLS // len(sample.y.values))
    params, usable = [], []
    for first in range(0, total, step):
        counts = np.array([counts_for(i) for i in range(first, min(first + step, total))])
        batch = _core.fit_many(
            plan, (*sample.arrays[:4], counts), len(counts), solution.params[None, :], None, None
        )
        params.append(batch.stacked("params", size)[:, kept])
        usable.append(
            (batch.reports["status"] == _core.OK)
            & (batch.reports["added_constant"] == solution.constants[:2]).all(axis=1)
            & (batch.stacked("dropped", size) != kept).all(axis=1)
            & (batch.reports["unidentified"] <= len(solution.unidentified))
        )
        if progress is not None:
            progress.fits(first + len(counts), total)
    return np.concatenate(params), np.concatenate(usable)


def bootstrap(
    cov: Bootstrap,
    plan: _core.Plan,
    sample: Sample,
    grouping: Grouping | None,
    solution: _core.Solution,
    progress: Progress | None,
) -> tuple[Floats, int]:
    """Deviations whose cross product is the covariance, and how many resamples failed."""
    rng, base = np.random.default_rng(cov.seed), _base_counts(sample)
    rows = np.flatnonzero(base)
    repeated = base.max() > 1

    def draw(_: int) -> Floats:
        if grouping is not None:
            drawn = np.bincount(
                rng.integers(grouping.size, size=grouping.size), None, grouping.size
            )
            return base * drawn[grouping.codes]
        if repeated:
            return rng.multinomial(solution.nobs, base / base.sum()).astype(np.float64)
        return base * np.bincount(rows[rng.integers(len(rows), size=len(rows))], None, len(base))

    params, usable = _refit(plan, sample, solution, cov.reps, draw, progress)
    failed = cov.reps - int(usable.sum())
    cause = (
        f"{failed} of {cov.reps} bootstrap resamples failed, as when a resample misses the few "
        "rows of a rare dummy"
    )
    if cov.reps - failed < 2:
        raise ValueError(f"{cause}; use another cov, or remove such columns")
    if failed:
        warn(f"{cause}; the covariance comes from the rest", ConvergenceWarning)
    params = params[usable]
    return (params - params.mean(axis=0)) / np.sqrt(len(params) - 1), failed


def jackknife(
    plan: _core.Plan, sample: Sample, solution: _core.Solution, progress: Progress | None
) -> Floats:
    """HC3's deviations for the efficient estimator, both of whose steps must be refitted."""
    base = _base_counts(sample)
    rows = np.flatnonzero(base)
    if len(rows) > _MOST_JACKKNIFE_ROWS:
        raise ValueError(
            f"cov='HC3' with efficient=True refits for every row, so it takes at most "
            f"{_MOST_JACKKNIFE_ROWS:,}; with this many, cov='HC1' is all but the same"
        )
    positions = np.arange(len(base))
    params, usable = _refit(
        plan, sample, solution, len(rows), lambda i: base - (positions == rows[i]), progress
    )
    if not usable.all():
        raise ValueError(
            f"cov='HC3' needs the efficient fit without each row, and there is none without row "
            f"{rows[np.argmin(usable)]}; use efficient=False, or another cov"
        )
    return (params - solution.params[~solution.dropped]) * np.sqrt(base[rows])[:, None]
