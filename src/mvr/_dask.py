"""Fit and predict on Dask collections. The solver runs here, and each sweep is one small graph."""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from mvr import _core, _tasks
from mvr._covariances import Cluster
from mvr._finish import finish
from mvr._input import Floats
from mvr._model import describe
from mvr._partitions import Pieces, dask, may_zip, realign, zip_frames
from mvr._problems import check_size, refuse
from mvr._progress import Progress
from mvr._result import Fit
from mvr._sample import ONE_CLUSTER, Sample
from mvr._scales import Scale
from mvr._settings import Settings

_FAN_IN = 16
_ENOUGH_TO_OUTLINE = 64


def _in_groups(function: Callable[..., Any], items: list[Any]) -> list[Any]:
    lazy = dask().delayed(function)
    return [lazy(*items[i : i + _FAN_IN]) for i in range(0, len(items), _FAN_IN)]


def _total(replies: list[Any]) -> Any:
    """A tree of fixed shape, so that the sums do not depend on which worker did what."""
    while len(replies) > 1:
        replies = _in_groups(_tasks.combine, replies)
    return replies[0]


class _Rows:
    """The partitions, as the source of the solver's sums."""

    def __init__(self, job: _tasks.Job, columns: list[list[Any]]) -> None:
        self.job, self.partitions = job, list(zip(*columns, strict=True))
        self.starts: list[int] = []  # each partition's first row, and then the total
        self.missing: list[int] = []
        self.thinned: list[Any] = []  # stays on the workers
        self.clusters: int | None = None

    def _map(
        self, task: Callable[..., Any], *shared: Any, numbers: range | None = None
    ) -> list[Any]:
        lazy = dask().delayed(partial(task, self.job, *shared), name=f"mvr-{task.__name__}")
        return [lazy(i, *self.partitions[i]) for i in numbers or range(len(self.partitions))]

    def outline(self) -> Sample:
        """From the first partition of some size, looking at as few as it can."""
        best, first, total = None, 0, len(self.partitions)
        while best is None or (best[0] < _ENOUGH_TO_OUTLINE and first < total):
            numbers = range(first, min(2 * first + 1, total))
            found = dask().compute(*self._map(_tasks.outline, numbers=numbers))
            best = max([*([best] if best else []), *found], key=lambda outline: outline[0])
            first = numbers.stop
        sample: Sample = best[1]
        return sample

    def _positions(self, by_partition: list[Any]) -> list[int]:
        pairs = zip(self.starts, by_partition, strict=False)
        return [row for start, rows in pairs for row in (start + rows).tolist()]

    def __call__(
        self, message: _tasks.Message, stride: int, by_group: bool
    ) -> tuple[Floats, list[int], int]:
        if by_group:
            return self._cluster_meat(message), [], self.starts[-1]
        if not self.starts:
            reply = self._first_sweep(message)
        elif stride > 1:
            task = dask().delayed(partial(_tasks.sweep_sample, self.job, message), name="mvr-pilot")
            reply = _total([task(sample) for sample in self.thinned]).compute()
        else:
            reply = _total(self._map(_tasks.sweep, message)).compute()
        return reply.sums, self._positions(reply.marked), self.starts[-1]

    def _first_sweep(self, message: _tasks.Message) -> Any:
        pairs = self._map(_tasks.first_sweep, message)
        total, *self.thinned = dask().persist(
            _total([pair[0] for pair in pairs]),
            *_in_groups(_tasks.merge, [pair[1] for pair in pairs]),
        )
        reply = total.compute()
        self.starts = [0, *accumulate(reply.lengths)]
        self.missing = self._positions(reply.missing)
        return reply

    def _cluster_meat(self, message: _tasks.Message) -> Floats:
        buckets = min(len(self.partitions), _FAN_IN)
        totals = self._map(_tasks.group_totals, message, buckets)
        meat = dask().delayed(_tasks.bucket_meat)
        found = dask().compute(*(meat(*(part[i] for part in totals)) for i in range(buckets)))
        clusters = self.clusters = sum(count for _, count in found)
        if clusters < 2:
            raise ValueError(ONE_CLUSTER)
        return _core.grouped_reply(np.sum([matrix for matrix, _ in found], axis=0), clusters)

    def refuse_not_finite(self) -> None:
        tasks = self._map(_tasks.find_not_finite, self.starts)
        for message in filter(None, dask().compute(*tasks)):
            raise ValueError(message)


def _fit(settings: Settings, rows: _Rows, start: Floats | None, progress: Progress | None) -> Fit:
    outline = rows.outline()
    inputs = outline.x.values.shape[1], (outline.z or outline.x).values.shape[1]
    check_size(sum(inputs) + 1 if len(outline.y.values) else 0, *inputs)
    solution = _core.fit(settings.plan, outline.arrays, start, None, progress, rows)
    if solution.status == _core.NOT_FINITE:
        rows.refuse_not_finite()
    if solution.status > _core.NOT_CONVERGED:
        refuse(solution, outline)
    model = describe(settings, outline, solution.constants)
    return finish(
        model._replace(dropped_rows=tuple(rows.missing), clusters=rows.clusters), solution
    )


def fit_lazily(
    settings: Settings,
    given: dict[str, Any],
    cov: object,
    start: Floats | None,
    threads: int | None,
    progress: Progress | None,
) -> Fit:
    if settings.cov not in (None, "HC0", "HC1", "cluster"):
        raise ValueError(
            f"the {settings.cov} covariance is not available on Dask input; use cov='HC0', 'HC1' "
            "or mvr.Cluster, or compute the data first"
        )
    if isinstance(settings.scale, Scale):
        raise ValueError(
            "a custom mvr.Scale is not available on Dask input; use a built-in scale, "
            "or compute the data first"
        )
    given["groups"] = cov.groups if isinstance(cov, Cluster) else None
    given = {name: value for name, value in given.items() if value is not None}
    # The scheduler already gives each core a task.
    job = _tasks.Job(tuple(given), settings.drop_missing, threads or 1)
    with suppress(_tasks.UnequalPieces):
        if (packed := zip_frames(list(given.values()))) is not None:
            return _fit(settings, _Rows(job, [packed]), start, progress)
        if may_zip(arguments := [Pieces(value, name) for name, value in given.items()]):
            return _fit(settings, _Rows(job, [a.parts for a in arguments]), start, progress)
    columns = realign([Pieces(value, name) for name, value in given.items()])
    return _fit(settings, _Rows(job, columns), start, progress)


def _as_series(method: Callable[[Any], Floats], name: str, part: Any) -> Any:
    return sys.modules["pandas"].Series(method(part), index=part.index, name=name)


def predict_lazily(method: Callable[[Any], Floats], rows: Any, name: str) -> Any:
    """A Dask array for a Dask array, and a Dask series for a frame."""
    if hasattr(rows, "divisions"):
        apply = partial(_as_series, method, name)
        return rows.map_partitions(apply, meta=apply(rows._meta))
    columns = rows.rechunk({1: -1}) if rows.ndim == 2 else rows[:, None]
    method(np.empty((0, columns.shape[1])))  # a wrong width is refused now, not on computing
    return columns.map_blocks(method, drop_axis=1, meta=np.empty(0))
