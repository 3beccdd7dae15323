"""Many data sets of one shape, which the engine spreads over threads."""

from __future__ import annotations

import sys
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mvr import _core
from mvr._data.arrays import Floats
from mvr._data.errors import check_size
from mvr._data.progress import Progress
from mvr._data.sample import Sample
from mvr._model.options import Options
from mvr._model.specification import Specification
from mvr._model.status import WRONG_START, have_estimates
from mvr._results.build import build_results
from mvr._results.fits import Fits


class Solutions(NamedTuple):
    batch: _core.Batch
    constants: tuple[bool, ...]  # on which the fits agree


def _agree_on_constants(reports: NDArray[np.void], options: Options) -> tuple[bool, ...]:
    """One fit's chance constant column is collinearity, not a reason to change its layout."""
    solved = have_estimates(reports)
    if not solved.any():
        return (options.intercept[0] != _core.NO_INTERCEPT,) * 4
    added = np.asarray(reports["added_constant"][solved].any(axis=0))
    reports["status"][solved & (reports["added_constant"] != added).any(axis=1)] = _core.COLLINEAR
    spanned = np.asarray(reports["has_constant"][solved].all(axis=0))
    return (*added.tolist(), *spanned.tolist())


class InBatch:
    def __init__(self, sample: Sample, starts: Floats | None) -> None:
        self.sample, self.starts = sample, starts

    def prepare(self, options: Options) -> Sample:
        if options.needs_refits:
            raise ValueError(
                "cov=Bootstrap, and cov='HC3' with efficient=True, are batches of refits "
                "themselves; call mvr.fit on each data set"
            )
        sample = self.sample
        most_rows = sample.y.values.shape[1] if sample.counts is None else sys.maxsize
        check_size(most_rows, *sample.inputs)
        sample.check(options.drop_missing)
        if len(sample.labels) > 1:
            raise ValueError(
                "fit_many does not offer labels in several columns, as for clustering in two ways; "
                "call mvr.fit on each data set"
            )
        sample.groupings = options.cov._group(sample)
        return sample

    def _run(self, options: Options, progress: Progress | None) -> _core.Batch:
        sample, count = self.sample, len(self.sample.y.values)
        return _core.fit_many(
            options.plan, sample.arrays, count, self.starts, sample.groupings, progress
        )

    def solve(self, options: Options, progress: Progress | None) -> Solutions:
        batch = self._run(options, progress)
        added = batch.reports["added_constant"][have_estimates(batch.reports)]
        if options.drop_collinear and (added.any(axis=0) & ~added.all(axis=0)).any():
            # A column that is constant in only some data sets is to be dropped from those.
            x, z = np.where(added.any(axis=0), _core.ADD_INTERCEPT, options.intercept).tolist()
            batch = self._run(replace(options, intercept=(x, z)), progress)
        if np.any(batch.reports["status"] == _core.BAD_START):
            raise ValueError(WRONG_START)
        return Solutions(batch, _agree_on_constants(batch.reports, options))

    def build(
        self, spec: Specification, solution: Solutions, options: Options, progress: Progress | None
    ) -> Fits:
        return build_results(spec, solution.batch, self.sample.missing)
