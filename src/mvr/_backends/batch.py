"""Many data sets, stacked or as the groups of one table, which the engine spreads over threads."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mvr import _core
from mvr._backends.problem import Problem
from mvr._common.errors import check_size, check_width
from mvr._common.flags import FAILURES, FLAGS, MEANINGS, UNFINISHED
from mvr._common.progress import Progress
from mvr._data.arrays import Argument, Floats
from mvr._data.by import Keys, check_keys, number_keys
from mvr._data.sample import Sample
from mvr._model.aliasing import find_aliased
from mvr._model.options import Options
from mvr._model.record import NOTHING_DROPPED, Record, frozen
from mvr._model.specification import specify
from mvr._model.stack import RowLists, Stack
from mvr._model.status import WRONG_START


def _sorted_by_label(sample: Sample, drop_missing: bool) -> tuple[Sample, Keys]:
    """Rows keep their order within a group. One that has no label is left out."""
    codes, keys = number_keys(sample.by, drop_missing)
    if (count := len(keys.columns[0])) == 0:
        raise ValueError("by has no label, so there is nothing to fit")
    check_keys(keys, sample.by)
    starts = np.cumsum(np.bincount(codes + 1, minlength=count + 1), dtype=np.int64)
    sample = replace(sample, by=())
    if starts[0] == 0 and (codes[1:] >= codes[:-1]).all():
        return replace(sample, starts=starts), keys
    rows = _core.sort_by_level(codes + 1, count + 1)[starts[0] :]
    labels = tuple(column.take(rows) for column in sample.labels)
    missing = None if sample.missing is None else sample.missing[rows]
    taken = replace(sample.take(rows), labels=labels, missing=missing, starts=starts - starts[0])
    return taken, keys


def _group(sample: Sample, options: Options) -> None:
    """With by, a row that has no cluster gets a count of NaN, which fails its own fit alone."""
    lacking = [labels.missing for labels in sample.labels if labels.missing.any()]
    if sample.starts is None or not lacking:
        sample.groupings = options.cov._group(sample)
        return
    counts = 1.0 if sample.counts is None else sample.counts.values
    unlabelled = lacking[0] if sample.present is None else lacking[0] & sample.present
    sample.counts = Argument("counts", np.where(unlabelled, 0, counts))
    sample.groupings = options.cov._group(sample)
    sample.counts.values[unlabelled] = np.nan


def _dropped_rows(sample: Sample, count: int) -> RowLists:
    if sample.missing is None:
        return RowLists.of([], [], count)
    if sample.starts is None:
        fits, rows = np.nonzero(sample.missing)
        return RowLists.of(fits, rows, count)
    rows = np.flatnonzero(sample.missing)
    fits = np.searchsorted(sample.starts, rows, "right") - 1
    return RowLists.of(fits, rows - sample.starts[fits], count)


def _stack(batch: Record, sample: Sample, options: Options, keys: Keys | None) -> Stack:
    """A column that every fit dropped is left out. One that only some dropped is NaN in those."""
    spec, fields = specify(options, sample, batch.constants), batch.fields()
    solved, aliased = ~np.isin(batch.statuses, list(FAILURES)), None
    status = np.full(len(solved), "ok", f"U{max(len(f.batch_status) for f in FAILURES.values())}")
    for code in np.unique(batch.statuses[~solved]).tolist():
        status[batch.statuses == code] = FAILURES[code].batch_status
    for flag, meaning in MEANINGS.items():
        if flag & UNFINISHED:
            status[np.flatnonzero(solved)[batch.flags & flag != 0]] = meaning.batch_status
    if batch.dropped is None or not batch.dropped.any():
        fields |= NOTHING_DROPPED
    else:
        if keys is not None:
            aliased = find_aliased(spec, batch, on_request=options.droppable is None)
            unknown = aliased if options.droppable is None else aliased | batch.dropped
            fields["flags"] = batch.flags | np.where(unknown.any(axis=1), FLAGS["unidentified"], 0)
        spec = spec.without(batch.dropped.all(axis=0))
    fits, rows = batch.boundary
    lists = RowLists.of(fits[solved[fits]], rows[solved[fits]], len(solved))
    return Stack(
        spec,
        Record(**fields),
        solved,
        frozen(status),
        frozen(batch.observations),
        lists,
        _dropped_rows(sample, len(solved)),
        keys,
        aliased,
    )


def solve_batch(
    sample: Sample, options: Options, starts: Floats | None, progress: Progress | None
) -> Stack:
    if options.needs_refits:
        raise ValueError("cov=Bootstrap is a batch of refits itself; call mvr.fit on each data set")
    if len(sample.labels) > 1:
        raise ValueError(
            "a batch does not offer labels in several columns, as for clustering in two ways; "
            "call mvr.fit on each data set"
        )
    check_width(*sample.inputs)
    keys = None
    if sample.by:
        sample.align(options.drop_missing)
        sample, keys = _sorted_by_label(sample, options.drop_missing)
    else:
        if sample.counts is None:
            check_size(sample.y.values.shape[1], *sample.inputs)
        sample.check(options.drop_missing)
    count = len(sample.y.values if keys is None else keys.columns[0])
    if starts is not None and len(starts) not in (1, count):
        raise ValueError(f"start has shape {starts.shape}; it needs one row, or one for each fit")
    _group(sample, options)
    # A group that lacks a level has a dummy too many, which its rows alone would not have.
    if sample.formula and sample.formula.dummies is not None and not options.drop_collinear:
        options = replace(options, drop_collinear=True, droppable=sample.formula.dummies)
    batch = Problem(sample, options).solve_many(starts=starts, progress=progress)
    if batch.constants_differ:
        # A column that is constant in only some data sets is collinear in those.
        x, z = np.where(batch.constants[:2], _core.ADD_INTERCEPT, options.intercept).tolist()
        problem = Problem(sample, replace(options, intercept=(x, z)))
        batch = problem.solve_many(starts=starts, progress=progress)
    if np.any(batch.statuses == _core.BAD_START):
        raise ValueError(WRONG_START)
    return _stack(batch, sample, options, keys)
