"""Many data sets of one shape, which the engine spreads over threads."""

from __future__ import annotations

import sys
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mvr import _core
from mvr._backends.problem import Problem
from mvr._data.arrays import Floats
from mvr._data.errors import check_size
from mvr._data.progress import Progress
from mvr._data.sample import Sample
from mvr._model.options import Options
from mvr._model.specification import Specification, specify
from mvr._model.status import WRONG_START, have_estimates


def _agree_on_constants(reports: NDArray[np.void], options: Options) -> tuple[bool, ...]:
    """One fit's chance constant column is collinearity, not a reason to change its layout."""
    solved = have_estimates(reports)
    if not solved.any():
        return (options.intercept[0] != _core.NO_INTERCEPT,) * 4
    added = np.asarray(reports["added_constant"][solved].any(axis=0))
    reports["status"][solved & (reports["added_constant"] != added).any(axis=1)] = _core.COLLINEAR
    spanned = np.asarray(reports["has_constant"][solved].all(axis=0))
    return (*added.tolist(), *spanned.tolist())


def solve_batch(
    sample: Sample, options: Options, starts: Floats | None, progress: Progress | None
) -> tuple[Specification, _core.Batch]:
    if options.needs_refits:
        raise ValueError(
            "cov=Bootstrap, and cov='HC3' with efficient=True, are batches of refits "
            "themselves; call mvr.fit on each data set"
        )
    check_size(sample.y.values.shape[1] if sample.counts is None else sys.maxsize, *sample.inputs)
    sample.check(options.drop_missing)
    if len(sample.labels) > 1:
        raise ValueError(
            "fit_many does not offer labels in several columns, as for clustering in two ways; "
            "call mvr.fit on each data set"
        )
    sample.groupings = options.cov._group(sample)
    batch = Problem(sample, options).solve_many(starts=starts, progress=progress)
    added = batch.reports["added_constant"][have_estimates(batch.reports)]
    if options.drop_collinear and (added.any(axis=0) & ~added.all(axis=0)).any():
        # A column that is constant in only some data sets is to be dropped from those.
        x, z = np.where(added.any(axis=0), _core.ADD_INTERCEPT, options.intercept).tolist()
        problem = Problem(sample, replace(options, intercept=(x, z)))
        batch = problem.solve_many(starts=starts, progress=progress)
    for grouping in sample.groupings:  # a fit's missing rows can leave it too few
        few = grouping.size <= (grouping.lags if options.cov._kind == _core.HAC else 1)
        batch.reports["status"][have_estimates(batch.reports) & few] = _core.TOO_FEW_ROWS
    if np.any(batch.reports["status"] == _core.BAD_START):
        raise ValueError(WRONG_START)
    spec = specify(options, sample, _agree_on_constants(batch.reports, options))
    return spec._replace(source="batch"), batch
