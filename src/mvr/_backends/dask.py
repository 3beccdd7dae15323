"""Rows in Dask collections. The solver runs here, and each sweep is one small graph."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from operator import itemgetter
from typing import Any

import numpy as np

from mvr import _core
from mvr._backends import tasks
from mvr._backends.partitions import cut_alike, dask, delayed
from mvr._backends.problem import Problem
from mvr._common.errors import check_width, too_few_rows
from mvr._common.progress import Progress
from mvr._data.arrays import Floats
from mvr._data.containers.table import column_names
from mvr._data.labels import are_columns
from mvr._data.sample import Grouping
from mvr._data.sparse import is_sparse
from mvr._model.covariance.clusters import check_clusters, ways_of
from mvr._model.options import Options
from mvr._model.record import Record
from mvr._model.scales import Scale
from mvr._model.specification import Specification

_FAN_IN = 16
_SAME_DATA = 1e-7  # in a correlation, which allows for float32 that is computed in another order
_ENOUGH_TO_OUTLINE = 64
_OTHER_COVARIANCE = "use mvr.Cluster for clusters, or "


def _in_groups(function: Callable[..., Any], items: list[Any]) -> list[Any]:
    lazy = delayed(function)
    return [lazy(*items[i : i + _FAN_IN]) for i in range(0, len(items), _FAN_IN)]


def _total(replies: list[Any]) -> Any:
    """A tree of fixed shape, so that the sums do not depend on which worker did what."""
    while len(replies) > 1:
        replies = _in_groups(tasks.combine, replies)
    return replies[0]


class PartitionSource:
    """The partitions, as the source of the solver's sums."""

    def __init__(self, job: tasks.Job, given: dict[str, Any]) -> None:
        self.job, self.partitions = job, cut_alike(given)
        self.starts: list[int] = []  # each partition's first row, and then the total
        self.missing: list[int] = []
        self.pairing: Any = None  # of the first pass
        self.thinned: list[Any] = []  # stays on the workers
        self.members: Any = None  # of the working set, which is solved here
        self.groupings: list[Grouping] = []  # without codes, and with sizes once they are known
        # As in the engine's Tally.
        self.outcomes = np.empty(0)
        self.totals: dict[int, Floats] = {}

    def _map(
        self, task: Callable[..., Any], *shared: Any, numbers: range | None = None
    ) -> list[Any]:
        lazy = delayed(partial(task, self.job, *shared), name=f"mvr-{task.__name__}")
        return [lazy(i, *self.partitions[i]) for i in numbers or range(len(self.partitions))]

    def outline(self) -> Any:
        """From the first partition of some size, looking at as few as it can."""
        best, first, total = None, 0, len(self.partitions)
        while best is None or (best[0] < _ENOUGH_TO_OUTLINE and first < total):
            numbers = range(first, min(2 * first + 1, total))
            found = dask().compute(*self._map(tasks.outline, numbers=numbers))
            best = max([*([best] if best else []), *found], key=lambda outline: outline[0])
            first = numbers.stop
        return best[1]

    def _positions(self, by_partition: list[Any]) -> list[int]:
        pairs = zip(self.starts, by_partition, strict=False)
        return [row for start, rows in pairs for row in (start + rows).tolist()]

    def __call__(
        self, message: tasks.Message, stride: int, way: int | None, splits: bool
    ) -> tuple[Floats, list[int], int]:
        """The sums, the marked rows, and the number of all rows."""
        if way is not None:
            return *self._cluster_meat(message, way), self.starts[-1]
        if not self.starts:
            reply = self._first_sweep(message)
        elif stride > 1:
            task = delayed(partial(tasks.sweep_sample, self.job, message), name="mvr-pilot")
            reply = _total([task(sample) for sample in self.thinned]).compute()
        else:
            reply = _total(self._map(tasks.split if splits else tasks.sweep, message)).compute()
            self.members = reply.members or self.members
            self._check_unchanged(reply)
        return reply.sums, self._positions(reply.marked), self.starts[-1]

    def _check_unchanged(self, reply: tasks.Reply) -> None:
        """Rows that all move together are the same data, and may be summed in any order."""
        assert reply.pairing is not None
        products, squares = self.pairing
        with np.errstate(all="ignore"):
            moved = np.abs(reply.pairing[0] - products) / np.sqrt(squares) / np.sqrt(squares[-1])
        if np.any(moved > _SAME_DATA) or sum(reply.lengths) != self.starts[-1]:
            raise ValueError(
                "the Dask input changed between two passes, as arrays do that are taken from a "
                "shuffled or merged frame, so its rows cannot be matched; pass the frame's own "
                "columns, or collect the data first with compute()"
            )

    def sweep_row(self, message: tasks.Message, row: int) -> Floats:
        """Only the partition that has it is read."""
        number = bisect_right(self.starts, row) - 1
        place, numbers = row - self.starts[number], range(number, number + 1)
        return self._summed(self._map(tasks.sweep_row, message, place, numbers=numbers))

    def sweep_units(self, message: tasks.Message, way: int | None) -> Floats:
        """With a key for each row's cluster, or for the row."""
        return self._summed(self._map(tasks.sweep_units, message, way))

    @staticmethod
    def _summed(replies: list[Any]) -> Floats:
        return np.asarray(_total(replies).compute().sums)

    def sweep_members(self, message: tasks.Message) -> Floats:
        return tasks.sweep_sample(self.job, message, self.members).sums

    def find_tails(self, index: tuple[Any, ...], count: int, small: float) -> tuple[float, ...]:
        """The t beyond which about `count` rows lie, on either side; and the rows below small."""
        task = delayed(partial(tasks.tails, index, count, small), name="mvr-tails")
        ends, below = zip(*dask().compute(*map(task, self.thinned)), strict=True)
        t, shares = np.hstack(ends)
        order = np.argsort(t, kind="stable")
        low, high = (
            t[way][min(np.searchsorted(np.cumsum(shares[way]), count), len(t) // 2)]
            for way in (order, order[::-1])
        )
        return low, high, sum(below)

    def _first_sweep(self, message: tasks.Message) -> Any:
        pairs = self._map(tasks.first_sweep, message)
        total, *self.thinned = dask().persist(
            _total([pair[0] for pair in pairs]),
            *_in_groups(tasks.merge, [pair[1] for pair in pairs]),
        )
        reply = total.compute()
        self.starts = [0, *accumulate(reply.lengths)]
        self.missing, self.pairing = self._positions(reply.missing), reply.pairing
        self.outcomes = reply.outcomes
        return reply

    def _cluster_meat(self, message: tasks.Message, way: int) -> tuple[Floats, list[int]]:
        buckets = min(len(self.partitions), _FAN_IN)
        totals = self._map(tasks.group_totals, message, way, buckets)
        meat = delayed(tasks.bucket_meat)
        meats = [meat(*(part[i] for part in totals)) for i in range(buckets)]
        found, reply = dask().compute(meats, _total([part[buckets] for part in totals]))
        products, clusters = (
            np.sum([part.products for part in found], 0),
            sum(part.size for part in found),
        )
        check_clusters(clusters)
        if "weights" in self.job.names:
            self.totals[way] = np.concatenate([part.weights for part in found])
        self.groupings[way] = self.groupings[way]._replace(size=clusters)
        sums = _core.grouped_reply(message, reply.sums, products, clusters)
        return sums, self._positions(reply.marked)

    def refuse_not_finite(self) -> None:
        searches = self._map(tasks.find_not_finite, self.starts)
        for message in filter(None, dask().compute(*searches)):
            raise ValueError(message)


@dataclass(eq=False)
class DaskProblem(Problem):
    """Its rows are only an outline. Each partition is checked when it is read."""

    source: PartitionSource

    def solve(self, start: Floats | None = None, progress: Progress | None = None) -> Record:
        outline, source = self.rows, self.source
        source.groupings = [Grouping(None, 0, 0, sign) for _, sign in ways_of(len(outline.labels))]
        output = _core.fit(self.plan, outline.arrays, start, source.groupings, progress, source)
        solution = Record(output)
        if solution.status == _core.NOT_FINITE:
            source.refuse_not_finite()
        outline.groupings = tuple(source.groupings)
        return solution

    def describe(self, solution: Record) -> tuple[Specification, Record]:
        spec, record = super().describe(solution)
        return spec._replace(dropped_rows=tuple(self.source.missing)), record


def prepare_dask(given: dict[str, Any], options: Options) -> DaskProblem:
    given = {name: value for name, value in given.items() if value is not None}
    if names := column_names(given.get("groups")):
        raise TypeError(f"groups names a column; on Dask input pass it, as data[{names[0]!r}]")
    if are_columns(columns := given.get("groups", ())):
        del given["groups"]
        given |= {f"groups[{j}]": column for j, column in enumerate(columns)}
    refused = [
        (not options.cov._runs_on_dask, f"the {options.cov._name} covariance", _OTHER_COVARIANCE),
        ("absorb" in given, "absorb", ""),
        (isinstance(options.scale, Scale), "a custom mvr.Scale", "use a built-in scale, or "),
        (any(is_sparse(getattr(v, "_meta", v)) for v in given.values()), "a sparse matrix", ""),
    ]
    for _, name, advice in filter(itemgetter(0), refused):
        raise ValueError(f"{name} is not available on Dask input; {advice}compute the data first")
    # The scheduler already gives each core a task.
    job = tasks.Job(tuple(given), options.drop_missing, options.threads or 1)
    source = PartitionSource(job, given)
    outline = source.outline()
    options.cov._check_ways(len(outline.labels))
    check_width(*outline.inputs)
    if not len(outline.y.values):
        raise too_few_rows(0, sum(outline.inputs))
    return DaskProblem(outline, options, source)
