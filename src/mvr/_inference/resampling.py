"""Covariances from batches of refits. A resample is a vector of counts over the same rows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from mvr import _core
from mvr._data.arrays import Floats, Mask
from mvr._data.progress import Progress
from mvr._data.sample import Sample
from mvr._data.sparse import for_engine
from mvr._model.estimates import AnyEstimates, Estimates, frozen, with_covariance_of
from mvr._model.options import Options

_BATCH_CELLS = 1 << 22


def _refit(
    plan: _core.Plan, arrays: tuple[Any, ...], counts: Floats, solution: _core.Solution
) -> tuple[Floats, Mask]:
    """Each refit's change in the parameters, and whether it estimates the same things."""
    size, kept = len(solution.params), ~solution.dropped
    start = solution.params[None, :]
    batch = _core.fit_many(plan, (*arrays[:4], counts), len(counts), start, None, None)
    usable = (
        (batch.reports["status"] == _core.OK)
        & (batch.reports["added_constant"] == solution.constants[:2]).all(axis=1)
        & (batch.stacked("dropped", size) != kept).all(axis=1)
        & (batch.reports["unidentified"] <= len(solution.unidentified))
    )
    return batch.stacked("params", size)[:, kept] - solution.params[kept], usable


def resampled(
    options: Options,
    sample: Sample,
    solution: _core.Solution,
    estimates: AnyEstimates,
    progress: Progress | None,
) -> tuple[Estimates, int]:
    """The estimates with the covariance of the refits, and how many of those failed."""
    resamples, rows = options.cov._resample(sample), len(sample.y.values)
    fits = [(options.refit_plan(), for_engine(sample.arrays), solution)]
    if options.compare:
        # OLS on the same resamples is the fit with a constant scale.
        plan = replace(options, scale="linear", efficient=False, shrink=False).refit_plan()
        arrays = for_engine((*sample.arrays[:2], np.ones((rows, 1)), *sample.arrays[3:]))
        fits.append((plan, arrays, _core.fit(plan, arrays, None, None, None, None)))
    step, found = max(_core.default_threads(), _BATCH_CELLS // rows), []
    for first in range(0, resamples.total, step):
        last = min(first + step, resamples.total)
        counts = np.array([resamples.counts(i) for i in range(first, last)])
        refits = [_refit(plan, arrays, counts, base) for plan, arrays, base in fits]
        found.append((np.hstack([changes for changes, _ in refits]), refits[0][1]))
        if progress is not None:
            progress.fits(last, resamples.total)
    changes, usable = map(np.concatenate, zip(*found, strict=True))
    deviations, ols = np.hsplit(resamples.deviations(changes, usable), [len(estimates.params)])
    result = with_covariance_of(estimates, deviations)
    if result.comparison is not None:
        comparison, units = result.comparison.copy(), np.abs(ols[:, :-1]).max(axis=0)
        comparison[1] = np.linalg.norm(ols[:, :-1] / np.where(units > 0, units, 1), axis=0) * units
        result = result._replace(comparison=frozen(comparison))
    return result, int(np.sum(~usable))
