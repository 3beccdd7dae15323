"""Covariances from batches of refits. A resample is a vector of counts over the same rows."""

from __future__ import annotations

import numpy as np

from mvr import _core
from mvr._data.arrays import Floats, Mask
from mvr._data.progress import Progress
from mvr._data.sample import Sample
from mvr._model.covariances import Resamples

_BATCH_CELLS = 1 << 22


def refit(
    plan: _core.Plan,
    sample: Sample,
    solution: _core.Solution,
    resamples: Resamples,
    progress: Progress | None,
) -> tuple[Floats, Mask]:
    """Each refit's change in the parameters, and whether it estimates the same things."""
    size, kept, total = len(solution.params), ~solution.dropped, resamples.total
    step = max(_core.default_threads(), _BATCH_CELLS // len(sample.y.values))
    changes, usable = [], []
    for first in range(0, total, step):
        counts = np.array([resamples.counts(i) for i in range(first, min(first + step, total))])
        batch = _core.fit_many(
            plan, (*sample.arrays[:4], counts), len(counts), solution.params[None, :], None, None
        )
        changes.append(batch.stacked("params", size)[:, kept] - solution.params[kept])
        usable.append(
            (batch.reports["status"] == _core.OK)
            & (batch.reports["added_constant"] == solution.constants[:2]).all(axis=1)
            & (batch.stacked("dropped", size) != kept).all(axis=1)
            & (batch.reports["unidentified"] <= len(solution.unidentified))
        )
        if progress is not None:
            progress.fits(first + len(counts), total)
    return np.concatenate(changes), np.concatenate(usable)
