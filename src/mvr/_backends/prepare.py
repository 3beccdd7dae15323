"""From a sample in memory to its problem. The kind of problem is decided here, once."""

from __future__ import annotations

from mvr._backends.problem import Problem
from mvr._common.errors import check_size
from mvr._data.sample import Sample
from mvr._model.options import Options


def prepare(sample: Sample, options: Options) -> Problem:
    """Check the rows, leave out the missing ones, group them, and take off any effects."""
    sample.check(options.drop_missing)
    check_size(sample.observations, *sample.inputs)
    if sample.absorb:
        from mvr._backends.absorbing import absorb

        return absorb(sample, options)
    sample.groupings = options.cov._group(sample)
    return Problem(sample, options)
