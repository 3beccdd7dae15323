"""One data set in this process's memory."""

from __future__ import annotations

import numpy as np

from mvr import _core
from mvr._data.arrays import Floats
from mvr._data.errors import check_size
from mvr._data.progress import Progress
from mvr._data.sample import Sample
from mvr._data.sparse import for_engine
from mvr._inference.resampling import resampled
from mvr._model.options import Options
from mvr._model.specification import Specification
from mvr._model.status import raise_for_status
from mvr._results.build import build_result
from mvr._results.fit import Fit


class InMemory:
    def __init__(self, sample: Sample, start: Floats | None) -> None:
        self.sample, self.start = sample, start

    def prepare(self, options: Options) -> Sample:
        sample = self.sample
        sample.check(options.drop_missing)
        check_size(sample.observations, *sample.inputs)
        sample.groupings = options.cov._group(sample)
        return sample

    def solve(self, options: Options, progress: Progress | None) -> _core.Solution:
        sample = self.sample
        solution = _core.fit(
            options.plan, for_engine(sample.arrays), self.start, sample.groupings, progress, None
        )
        raise_for_status(solution, sample)
        return solution

    def build(
        self,
        spec: Specification,
        solution: _core.Solution,
        options: Options,
        progress: Progress | None,
    ) -> Fit:
        sample = self.sample
        if sample.missing is not None:
            spec = spec._replace(dropped_rows=tuple(np.flatnonzero(sample.missing).tolist()))
        result = build_result(spec, solution)
        if not options.needs_refits:
            return result
        estimates, failed = resampled(options, sample, solution, result._estimates, progress)
        return Fit(result._spec._replace(cov=spec.cov._replace(failed_resamples=failed)), estimates)
