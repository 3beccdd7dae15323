"""What a Dask worker does with one partition. Sums and positions go back, and a few hard rows."""

from __future__ import annotations

import unicodedata
import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mvr import _core
from mvr._data.arrays import Argument, Floats, check_finite
from mvr._data.labels import combine_labels, number_groups, number_labels, read_labels
from mvr._data.sample import Grouping, Sample, read_sample
from mvr._data.text import ENCODE
from mvr._model.covariance.clusters import ways_of
from mvr._model.scales import resolve_scale

_ENCODE = (
    "encode it as dummies, as dask.dataframe.get_dummies(X.categorize(), drop_first=True) does"
)
_THINNING = 61  # prime, to miss periods in the rows
_PRIME = 65521  # mixes all the bits of a key into the last few

Message = tuple[bytes | None, ...]


class Job(NamedTuple):
    names: tuple[str, ...]  # of the pieces that each task gets
    drop_missing: bool
    threads: int


class Reply(NamedTuple):
    sums: Floats
    # For each partition:
    lengths: list[int]
    marked: list[NDArray[np.intp]]
    missing: list[NDArray[np.intp]]
    members: Sample | None = None  # the marked rows, if they were asked for and are few enough
    pairing: Floats | None = None  # see _pairing
    outcomes: Floats = np.empty(0)  # three of the distinct values of y, or all


def _open(job: Job, number: int, pieces: tuple[Any, ...]) -> Sample:
    pieces = pieces[0] if len(pieces) == 1 else pieces  # they may come as one tuple
    given = dict(zip(job.names, pieces, strict=True))
    if columns := [given[name] for name in given if name.startswith("groups[")]:
        given["groups"] = columns
    try:
        sample = read_sample(given)
        sample.check(job.drop_missing)
    except (ValueError, TypeError) as error:
        cause, encode, _ = str(error).partition(ENCODE)
        raise type(error)(f"in partition {number}: {cause}{encode and _ENCODE}") from error
    return sample


def outline(job: Job, number: int, *pieces: Any) -> tuple[int, Sample]:
    """How many rows count, and each column's least, median and greatest value among a few."""
    sample = _open(job, number, pieces)
    present = sample.present
    rows = np.arange(len(sample.y.values)) if present is None else np.flatnonzero(present)
    chosen = rows[:: len(rows) // 64 + 1]

    def summarise(argument: Argument) -> Argument:
        ordered = np.sort(argument.values[chosen], axis=0) if len(rows) else argument.values
        picked = [0, len(chosen) // 2, -1] if len(rows) else []
        return replace(argument, values=ordered[picked], row_labels=None)

    z, weights = (None if a is None else summarise(a) for a in (sample.z, sample.weights))
    labels = tuple(read_labels([], column.name) for column in sample.labels)
    return len(rows), Sample(summarise(sample.x), summarise(sample.y), z, weights, None, labels)


def _plan(job: Job) -> _core.Plan:
    # The message carries the real scale.
    return _core.Plan(resolve_scale("linear")[1], threads=job.threads)


def sweep_sample(job: Job, message: Message, sample: Sample) -> Reply:
    sums, marked, _ = _core.sweep(_plan(job), sample.arrays, message, None)
    return Reply(sums, [len(sample.y.values)], [np.array(marked, dtype=np.intp)], [])


def _pairing(sample: Sample, with_norms: bool = False) -> Floats:
    """The products of y with the other columns. They change if those are ordered apart from y.

    With the norms, a second row has each column's sum of squares, and y's.
    """
    present = sample.present
    kept = sample if present is None else sample.take(present)
    arrays = [each.values for each in (kept.x, kept.z, kept.weights, kept.y) if each]
    columns: list[Any] = [each if each.ndim == 2 else each[:, None] for each in arrays]
    rows = [[np.einsum("i,ij->j", columns[-1][:, 0], each, dtype=np.float64) for each in columns]]
    if with_norms:
        rows.append([np.einsum("ij,ij->j", each, each, dtype=np.float64) for each in columns])
    return np.array(list(map(np.concatenate, rows)))


def sweep(job: Job, message: Message, number: int, *pieces: Any) -> Reply:
    sample = _open(job, number, pieces)
    return sweep_sample(job, message, sample)._replace(pairing=_pairing(sample))


def split(job: Job, message: Message, number: int, *pieces: Any) -> Reply:
    """A sweep of the bulk, with the rows that it leaves to the working set."""
    sample = _open(job, number, pieces)
    reply = sweep_sample(job, message, sample)
    rows = reply.marked[0][: _core.MAX_WORKING_SET + 1]  # with more, the solver does without
    members = _from_arrays(*sample.take(rows).arrays)
    return reply._replace(marked=[rows], members=members, pairing=_pairing(sample))


def tails(index: tuple[Any, ...], count: int, small: float, sample: Sample) -> tuple[Floats, float]:
    """A thinned sample's extreme t, with the rows they stand for; and the rows below small."""
    constant, columns, centres, slopes = index
    with np.errstate(all="ignore"):
        t = constant + ((sample.z or sample.x).values[:, columns] - centres) @ slopes
    shares, order = np.minimum(sample.copies, _THINNING), np.argsort(t)
    ends = order if len(t) <= 2 * count else np.append(order[:count], order[-count:])
    return np.array([t[ends], shares[ends]]), float(shares[t < small].sum())


def _thin(sample: Sample) -> Sample:
    """A few rows whose counts make them stand for all: an even sample, and those outside its range.

    A pilot fit that missed the extreme rows would start the exp scale several sweeps further off.
    """
    z_values, present = (sample.z or sample.x).values, sample.present
    rows = np.arange(len(z_values)) if present is None else np.flatnonzero(present)
    even, share = rows[::_THINNING], np.zeros(len(z_values))
    if len(even):
        share[even] = len(rows) / len(even)
        beyond = (
            (z_values < z_values[even].min(axis=0)) | (z_values > z_values[even].max(axis=0))
        ).any(axis=1)
        # Rare dummies and trends can put many rows out there, and need no such care.
        if beyond.sum() <= len(even):
            share[beyond if present is None else beyond & present] = 1
    kept = np.flatnonzero(share)
    x, y, z, weights, counts = sample.take(kept).arrays
    counts = share[kept] * (1 if counts is None else counts)
    return _from_arrays(x, y, z, weights, counts)


def _from_arrays(*arrays: Any) -> Sample:
    x, y, *optional = arrays
    z, weights, counts = (None if values is None else Argument("", values) for values in optional)
    return Sample(Argument("X", x), Argument("y", y), z, weights, counts)


def _three_of(y: Any) -> Floats:
    distinct = np.unique(y[:64])
    return np.asarray((distinct if len(distinct) > 2 else np.unique(y))[:3], np.float64)


def first_sweep(job: Job, message: Message, number: int, *pieces: Any) -> tuple[Reply, Sample]:
    """Also lists the dropped rows, and leaves a thinned copy for the pilot fit."""
    sample = _open(job, number, pieces)
    missing = np.flatnonzero([] if sample.missing is None else sample.missing)
    reply = sweep_sample(job, message, sample)
    y = sample.y.values if sample.present is None else sample.y.values[sample.present]
    reply = reply._replace(missing=[missing], pairing=_pairing(sample, True), outcomes=_three_of(y))
    return reply, _thin(sample)


def merge(*samples: Sample) -> Sample:
    columns = zip(*(sample.arrays for sample in samples), strict=True)
    return _from_arrays(*(None if parts[0] is None else np.concatenate(parts) for parts in columns))


def combine(*replies: Reply) -> Reply:
    stacked = np.array([reply.sums for reply in replies])
    with np.errstate(all="ignore"):  # the solver judges sums that are not finite
        sums = stacked.sum(axis=0)
        pairings = [reply.pairing for reply in replies if reply.pairing is not None]
        pairing = np.sum(pairings, axis=0) if pairings else None
    sums[: _core.MAXIMA] = stacked[:, : _core.MAXIMA].max(axis=0)
    return Reply(
        sums,
        [length for reply in replies for length in reply.lengths],
        [rows for reply in replies for rows in reply.marked],
        [rows for reply in replies for rows in reply.missing],
        replies[0].members and merge(*filter(None, (reply.members for reply in replies))),
        pairing,
        _three_of(np.concatenate([reply.outcomes for reply in replies])),
    )


def find_not_finite(job: Job, starts: list[int], number: int, *pieces: Any) -> str | None:
    sample = _open(job, number, pieces)
    try:
        check_finite(
            sample.x,
            sample.y,
            sample.z,
            among=sample.present,
            droppable=True,
            first_row=starts[number],
        )
    except ValueError as error:
        return str(error)
    return None


def _bare_text(label: object) -> str:
    """Labels that look alike have the same, so they meet in one bucket."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", str(label)).casefold()))


def _label_keys(labels: NDArray[Any], text: Callable[[object], str] = str) -> NDArray[np.int64]:
    """The same for equal labels in any process, whether they are held as 1, 1.0 or an object."""
    if labels.dtype.kind in "biuf":
        return (labels.astype(np.float64) + 0.0).view(np.int64)  # adding zero drops its sign
    if labels.dtype.kind in "mM":
        return labels.astype(f"{labels.dtype.kind}8[us]").astype(np.int64)

    def key(label: object) -> int:
        if isinstance(label, tuple):
            return sum(map(key, label)) % 2**63
        if isinstance(label, np.datetime64 | np.timedelta64):
            return int(_label_keys(np.array([label]))[0])
        if isinstance(label, int | float | np.number | np.bool_):
            return int(_label_keys(np.array([label], dtype=np.float64))[0])
        return zlib.crc32(text(label).encode(errors="replace"))

    return np.fromiter(map(key, labels), np.int64, len(labels))


def _clusters(sample: Sample, way: int, number: int) -> tuple[NDArray[np.int64], NDArray[Any]]:
    """Each row's number, and each number's label: a tuple, for an intersection.

    A category's code can differ between partitions, and its value cannot.
    """
    present = (
        np.ones(len(sample.y.values), dtype=bool) if sample.present is None else sample.present
    )
    if not present.any():
        return np.zeros(len(present), np.int64), np.empty(0)
    columns = [sample.labels[j] for j in ways_of(len(sample.labels))[way][0]]
    named = replace(combine_labels(columns), name=f"partition {number} of groups")
    return number_labels(named, present, False)


def sweep_row(job: Job, message: Message, row: int, number: int, *pieces: Any) -> Reply:
    return sweep_sample(job, message, _open(job, number, pieces).take(np.array([row])))


def sweep_units(job: Job, message: Message, way: int | None, number: int, *pieces: Any) -> Reply:
    sample = _open(job, number, pieces)
    keys = np.arange(len(sample.y.values), dtype=np.int64) + (number << 40)
    if way is not None:
        codes, distinct = _clusters(sample, way, number)
        keys = _label_keys(distinct)[codes] if len(distinct) else keys
    return Reply(_core.sweep(_plan(job), sample.arrays, message, Grouping(keys, 0))[0], [], [], [])


class Clusters(NamedTuple):
    labels: NDArray[Any]
    scores: Floats  # their totals
    weights: Floats  # as the engine's Tally.totals; without weights, it has no columns
    declared: bool


class Meat(NamedTuple):
    products: Floats
    size: int
    weights: Floats


def group_totals(
    job: Job, message: Message, way: int, buckets: int, number: int, *pieces: Any
) -> list[Any]:
    """The clusters and the totals of their scores, in buckets by label; then the other sums."""
    sample = _open(job, number, pieces)
    codes, distinct = _clusters(sample, way, number)
    sums, marked, totals = _core.sweep(
        _plan(job), sample.arrays, message, Grouping(codes, len(distinct))
    )
    sizes = [] if sample.weights is None else [sample.row_weights, sample.copies]
    weights = np.array([np.bincount(codes, each, len(distinct) + 1)[:-1] for each in sizes])
    weights = weights.T.reshape(len(distinct), len(sizes))
    bucket = _label_keys(distinct, _bare_text) % _PRIME % buckets
    declared = all(labels.declared for labels in sample.labels)
    parts = [
        Clusters(distinct[bucket == i], totals[bucket == i], weights[bucket == i], declared)
        for i in range(buckets)
    ]
    return [*parts, Reply(sums, [], [np.array(marked, dtype=np.intp)], [])]


def bucket_meat(*parts: Clusters) -> Meat:
    """The sum of the outer products of one bucket's cluster totals."""
    width = parts[0].scores.shape[1]
    totals = np.concatenate([np.hstack([part.scores, part.weights]) for part in parts])
    if len(totals):
        labels = [part.labels for part in parts if len(part.labels)]
        common = object if len({part.dtype.kind for part in labels}) > 1 else None
        joined = read_labels(np.concatenate(labels, dtype=common), "groups")
        codes = number_groups(replace(joined, declared=parts[0].declared), None, False)[0]
        totals = np.array([np.bincount(codes, column) for column in totals.T]).T
    scores = totals[:, :width]
    return Meat(scores.T @ scores, len(totals), np.ascontiguousarray(totals[:, width:]))
