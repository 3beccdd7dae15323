"""Many data sets, stacked or as the groups of one table, which the engine spreads over threads."""

from __future__ import annotations

import sys
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mvr import _core
from mvr._backends.problem import Problem
from mvr._common.errors import check_size
from mvr._common.progress import Progress
from mvr._data.arrays import Argument, Floats
from mvr._data.by import Keys, check_keys, number_keys
from mvr._data.sample import Sample, bad_weights
from mvr._model.options import Options
from mvr._model.specification import Specification, specify
from mvr._model.status import BAD_WEIGHTS, WRONG_START, have_estimates


def _agree_on_constants(reports: NDArray[np.void], options: Options) -> tuple[bool, ...]:
    """One fit's chance constant column is collinearity, not a reason to change its layout."""
    solved = have_estimates(reports)
    if not solved.any():
        return (options.intercept[0] != _core.NO_INTERCEPT,) * 4
    added = np.asarray(reports["added_constant"][solved].any(axis=0))
    reports["status"][solved & (reports["added_constant"] != added).any(axis=1)] = _core.COLLINEAR
    spanned = np.asarray(reports["has_constant"][solved].all(axis=0))
    return (*added.tolist(), *spanned.tolist())


def _sorted_by_label(sample: Sample, drop_missing: bool) -> tuple[Sample, Keys]:
    """Rows keep their order within a group. One that has no label is left out."""
    codes, keys = number_keys(sample.by, drop_missing)
    if (count := len(keys.columns[0])) == 0:
        raise ValueError("by has no label, so there is nothing to fit")
    check_keys(keys, sample.by)
    starts = np.cumsum(np.bincount(codes + 1, minlength=count + 1), dtype=np.int64)
    sample = replace(sample, x=sample.x.dense(), z=sample.z and sample.z.dense(), by=())
    if starts[0] == 0 and (codes[1:] >= codes[:-1]).all():
        return replace(sample, starts=starts), keys
    rows = _core.sort_by_level(codes + 1, count + 1)[starts[0] :]
    labels = tuple(column.take(rows) for column in sample.labels)
    missing = None if sample.missing is None else sample.missing[rows]
    taken = replace(sample.take(rows), labels=labels, missing=missing, starts=starts - starts[0])
    return taken, keys


def _set_bad_rows_aside(sample: Sample) -> NDArray[np.intc]:
    """Those with a bad weight or no cluster get none. Returns OK, or the fault, for each group."""
    assert sample.starts is not None
    faults = np.full(len(sample.y.values), _core.OK, np.int8)
    present = True if sample.present is None else sample.present
    for labels in sample.labels:
        faults[labels.missing & present] = _core.NOT_FINITE
    for argument in filter(None, (sample.weights, sample.counts)):
        faults[bad_weights(argument)] = BAD_WEIGHTS
        faults[~np.isfinite(argument.values)] = _core.NOT_FINITE
    statuses, rows = np.full(len(sample.starts) - 1, _core.OK, np.intc), np.flatnonzero(faults)
    statuses[np.searchsorted(sample.starts, rows, "right") - 1] = faults[rows]
    if len(rows):
        counts = 1.0 if sample.counts is None else sample.counts.values
        sample.counts = Argument("counts", np.where(faults, 0, counts))
        if sample.weights is not None:
            sample.weights = Argument("weights", np.where(faults, 0, sample.weights.values))
    return statuses


def _observations(sample: Sample) -> Floats:
    """Of each fit. The engine does not count those of every fit that fails."""
    present, counts = sample.present, 1.0 if sample.counts is None else sample.counts.values
    copies = counts * (np.ones(sample.y.values.shape[-1]) if present is None else present)
    if sample.starts is None:
        return np.asarray(copies.sum(axis=-1))
    return np.asarray(np.add.reduceat(copies, sample.starts[:-1]))


class Solved(NamedTuple):
    spec: Specification
    batch: _core.Batch
    sample: Sample  # as the engine had it
    keys: Keys | None
    lacks_levels: bool  # columns were dropped for that reason alone, and not on request


def solve_batch(
    sample: Sample, options: Options, starts: Floats | None, progress: Progress | None
) -> Solved:
    if options.needs_refits:
        raise ValueError("cov=Bootstrap is a batch of refits itself; call mvr.fit on each data set")
    if len(sample.labels) > 1:
        raise ValueError(
            "a batch does not offer labels in several columns, as for clustering in two ways; "
            "call mvr.fit on each data set"
        )
    stacked = not sample.by and sample.counts is None
    check_size(sample.y.values.shape[1] if stacked else sys.maxsize, *sample.inputs)
    keys = refused = None
    if sample.by:
        sample.align(options.drop_missing)
        sample, keys = _sorted_by_label(sample, options.drop_missing)
        refused = _set_bad_rows_aside(sample)
    else:
        sample.check(options.drop_missing)
    count = len(sample.y.values if refused is None else refused)
    if starts is not None and len(starts) not in (1, count):
        raise ValueError(f"start has shape {starts.shape}; it needs one row, or one for each fit")
    sample.groupings = options.cov._group(sample)
    # A group that lacks a level has a dummy too many, which its rows alone would not have.
    dummies = None if options.drop_collinear else sample.formula and sample.formula.dummies
    if dummies is not None:
        options = replace(options, drop_collinear=True)
    batch = Problem(sample, options).solve_many(starts=starts, progress=progress)
    added = batch.reports["added_constant"][have_estimates(batch.reports)]
    if options.drop_collinear and (added.any(axis=0) & ~added.all(axis=0)).any():
        # A column that is constant in only some data sets is to be dropped from those.
        x, z = np.where(added.any(axis=0), _core.ADD_INTERCEPT, options.intercept).tolist()
        problem = Problem(sample, replace(options, intercept=(x, z)))
        batch = problem.solve_many(starts=starts, progress=progress)
    status = batch.reports["status"]
    columns = sum(sample.inputs)
    if dummies is not None:
        dropped = batch.stacked("dropped", columns)
        status[have_estimates(batch.reports) & dropped[:, ~dummies].any(axis=1)] = _core.COLLINEAR
        columns -= dropped.sum(axis=1)
    if refused is not None:
        few = batch.reports["observations"] <= columns  # as mvr.fit refuses them
        status[have_estimates(batch.reports) & few] = _core.TOO_FEW_ROWS
        np.copyto(status, refused, where=refused != _core.OK)
    for grouping in sample.groupings:  # a fit's missing rows can leave it too few
        few = grouping.size <= (grouping.lags if options.cov._kind == _core.HAC else 1)
        status[have_estimates(batch.reports) & few] = _core.TOO_FEW_ROWS
    if np.any(status == _core.BAD_START):
        raise ValueError(WRONG_START)
    spec = specify(options, sample, _agree_on_constants(batch.reports, options))
    if (failed := ~have_estimates(batch.reports)).any():
        observations = batch.reports["observations"]
        np.copyto(observations, _observations(sample), where=failed)
        # So few rows are fitted exactly, or are collinear, for that reason alone.
        few = failed & (observations <= spec.x.size + spec.z.size)
        status[few & (status != _core.NOT_FINITE) & (status != BAD_WEIGHTS)] = _core.TOO_FEW_ROWS
    return Solved(spec._replace(source="batch"), batch, sample, keys, dummies is not None)
