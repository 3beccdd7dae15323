"""The covariances. Each is one object that knows its labels, its refits and what it refuses."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias

import numpy as np

from mvr import _core
from mvr._common.errors import ConvergenceWarning, warn
from mvr._common.scalars import read_choice, read_count
from mvr._data.arrays import Floats, Mask
from mvr._data.labels import intersect, number_groups
from mvr._data.sample import Grouping, Sample

JACKKNIFE = "jackknife"
LEAST_LEVELS = 10  # of an absorbed factor, for the default covariance to cluster on it
_LITTLE_WEIGHT = 0.1  # for each of a cluster's rows, as a share of the usual weight


class FittedCovariance(NamedTuple):
    """What a fit keeps of its covariance. It holds no labels."""

    name: str | None
    clusters: int | None = None  # the fewest, of any way
    lags: int | None = None
    resamples: int | None = None
    failed_resamples: int = 0
    ways: tuple[int, ...] = ()  # the clusters in each, where there are several
    periods: int | None = None
    repaired: bool = False  # made positive semidefinite
    # The groups over which the score test's variance is summed, in each way.
    score_groups: tuple[int, ...] = ()
    effective_clusters: float | None = None  # counted by their weight, where there are weights
    factor: int | None = None  # the absorbed one whose levels the default took as the clusters

    @property
    def df(self) -> int | None:
        """Of t and F, which the jackknife's own never exceed. None without clusters."""
        return None if self.clusters is None else self.clusters - 1

    def for_groups(self, count: int, lags: int) -> FittedCovariance:
        """With this many clusters or periods, in one way."""
        if self.lags is None:
            return self._replace(clusters=count, score_groups=(count,))
        return self._replace(periods=count, lags=lags, score_groups=(count,))

    def __str__(self) -> str:
        groups = " x ".join(f"{count:,}" for count in self.ways or [self.clusters] if count)
        details = [f"{self.resamples:,} resamples"] if self.resamples else []
        details += [f"{groups} groups"] if groups else []
        details += [] if self.lags is None else [f"{self.lags:,} lags"]
        return ", ".join([self.name or "none", *details])


class Resamples(NamedTuple):
    """Refits of the sample, each under its own counts."""

    total: int
    counts: Callable[[], Floats]
    # From the refits' changes in the parameters, and which are usable, to deviations whose cross
    # product is the covariance.
    deviations: Callable[[Floats, Mask], Floats]


class Covariance:
    """The interface, and the behaviour of a sandwich over independent rows."""

    _name: ClassVar[str | None]
    _kind: ClassVar[int]  # the engine's
    _labels_field: ClassVar[str | None] = None
    _allows_assume: ClassVar[bool] = False
    _allows_absorb: ClassVar[bool] = True
    _needs_refits: ClassVar[bool] = False

    @property
    def _runs_on_dask(self) -> bool:
        return True

    @property
    def _engine_kind(self) -> int:
        return self._kind

    def _label_arguments(self) -> dict[str, Any]:
        """The labels as the user gave them, by the argument's name."""
        labels = self._labels_field and getattr(self, self._labels_field)
        return {} if labels is None else {str(self._labels_field): labels}

    @property
    def _has_groups(self) -> bool:
        return self._labels_field is not None

    def _check_ways(self, count: int) -> None:
        """Refuse more columns of labels than this covariance takes."""

    def __post_init__(self) -> None:
        """Keep the labels in a list if they are an iterator, such as a zip."""
        for name, labels in self._label_arguments().items():
            if isinstance(labels, Iterator):
                object.__setattr__(self, name, list(labels))

    def _group(self, sample: Sample) -> tuple[Grouping, ...]:
        return ()

    def _clusterings(self, groupings: tuple[Grouping, ...]) -> tuple[Grouping, ...]:
        """The clusters, in which absorbed effects may be nested."""
        return ()

    def _resample(self, sample: Sample) -> Resamples:
        raise NotImplementedError

    def _fitted(self, groupings: tuple[Grouping, ...]) -> FittedCovariance:
        return FittedCovariance(self._name)


def _rows_of_any_fit(sample: Sample) -> Mask | None:
    """The rows with weight."""
    present = sample.present
    return present if present is None or present.ndim == 1 else np.asarray(present.any(axis=0))


def _for_each_fit(grouping: Grouping, sample: Sample) -> Grouping:
    """With each fit's own groups, if the fits of a batch differ in their rows."""
    present = sample.present
    if sample.starts is not None:
        return grouping.within(sample.starts, present)
    differ = present is not None and present.ndim > 1 and (present != present[0]).any()
    return grouping.among(present) if present is not None and differ else grouping


class _Skipped(Covariance):
    _name, _kind = None, _core.NO_COVARIANCE


class _HC0(Covariance):
    _name, _kind, _allows_assume = "HC0", _core.HC0, True


class _HC1(Covariance):
    _name, _kind, _allows_assume = "HC1", _core.HC1, True


class _HC3(Covariance):
    _name, _kind = "HC3", _core.HC3


def check_clusters(count: int) -> None:
    if count < 2:
        raise ValueError("groups has a single cluster; a clustered covariance needs many")


def effective_clusters(sample: Sample, grouping: Grouping) -> Floats | None:
    """With one of little weight counted as a part of one. A batch has a count for each fit."""
    weights, codes, starts = sample.row_weights, grouping.codes, sample.starts
    if sample.weights is None or weights is None or codes is None:
        return None
    copies = (weights > 0) * (1.0 if sample.counts is None else sample.counts.values)
    weights, copies, codes = map(np.atleast_2d, np.broadcast_arrays(weights, copies, codes))
    sizes = np.broadcast_to(grouping.size, len(codes) if starts is None else len(starts) - 1)
    firsts, fits = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
    cells = codes + (firsts[:, None] if starts is None else np.repeat(firsts, np.diff(starts)))
    totals = (
        np.bincount(cells.ravel(), each.ravel(), len(fits))[: len(fits)]
        for each in (weights / weights.max(), copies)
    )
    means = np.divide(*totals)
    usual = np.bincount(fits, means**2)[fits] / np.bincount(fits, means)[fits]
    parts = np.minimum(means / (_LITTLE_WEIGHT * usual), 1)
    return np.asarray(np.bincount(fits, parts, len(sizes)), np.float64)


def ways_of(columns: int) -> list[tuple[tuple[int, ...], int]]:
    """Each column of labels, then each intersection of them, with the sign of its meat."""
    sizes = range(1, columns + 1)
    return [
        (way, (-1) ** (size + 1)) for size in sizes for way in combinations(range(columns), size)
    ]


class _Clustered(Covariance):
    _labels_field = "groups"
    _most_ways: ClassVar[int] = 1

    def _check_ways(self, count: int) -> None:
        if count > self._most_ways:
            raise ValueError(
                f"groups has {count} columns and mvr.{type(self).__name__} takes at most "
                f"{self._most_ways}; mvr.Cluster clusters in up to three ways"
            )

    def _group(self, sample: Sample) -> tuple[Grouping, ...]:
        self._check_ways(len(sample.labels))
        present = _rows_of_any_fit(sample) if sample.labels else None
        numbered = [number_groups(column, present, ordered=False) for column in sample.labels]
        for _, levels in numbered:
            check_clusters(len(levels))
        ways = (
            Grouping(*intersect([numbered[j][0] for j in way]), 0, sign)
            for way, sign in ways_of(len(numbered))
        )
        return tuple(_for_each_fit(way, sample) for way in ways)

    def _clusterings(self, groupings: tuple[Grouping, ...]) -> tuple[Grouping, ...]:
        return groupings[: len(groupings).bit_length()]  # without their intersections

    def _fitted(self, groupings: tuple[Grouping, ...]) -> FittedCovariance:
        sizes = tuple(int(np.max(grouping.size)) for grouping in self._clusterings(groupings))
        ways = sizes if len(sizes) > 1 else ()
        return FittedCovariance(self._name, min(sizes, default=None), ways=ways, score_groups=sizes)


@dataclass(frozen=True, eq=False)
class Cluster(_Clustered):
    """Standard errors that allow for dependence within groups. Pass it as a fit's `cov`.

    These are the field's usual clustered errors, and they need many groups of like size. For one
    column of labels, `Jackknife` holds its level with far fewer.

    With G groups and k coefficients of the mean, the covariance is multiplied by
    G/(G - 1) * (n - 1)/(n - k), and tests use t and F on G - 1 degrees of freedom.

    Parameters
    ----------
    groups : array_like, data frame or str
        A label for each row. Two or three columns of labels cluster in as many ways, and G is then
        the fewest groups in any way. The columns may be a frame, a 2-D array or a list. For
        `fit_formula`, a column's name or a list of names will do.

    Examples
    --------
    Pupils of one school share a shock, which the default errors ignore.

    >>> import numpy as np
    >>> import mvr
    >>> rng = np.random.default_rng(0)
    >>> school = np.repeat(np.arange(50), 20)
    >>> x, shock = rng.uniform(size=50)[school], rng.normal(size=50)[school]
    >>> y = 1 + 2 * x + shock + (1 + x) * rng.normal(size=1000)
    >>> print(mvr.fit(x, y).se[1].round(2), mvr.fit(x, y, cov=mvr.Cluster(school)).se[1].round(2))
    0.18 0.49
    """

    groups: Iterable[Any] = field(repr=False)

    _name, _kind = "cluster", _core.CLUSTER
    _most_ways = 3

    def _label_arguments(self) -> dict[str, Any]:
        return {"groups": self.groups}  # even None, which is then refused


@dataclass(frozen=True, eq=False)
class Jackknife(_Clustered):
    """The jackknife's standard errors, which are the default. With `groups`, for clustered data.

    It finds how far the estimates move without each row, or each group. Each coefficient is tested
    with t on its own degrees of freedom, `Fit.df`, which are about as many as the rows or groups
    that carry it. The scale's errors also allow for tails that a small group may not have shown.

    Parameters
    ----------
    groups : array_like or str, optional
        A label for each row, to leave out whole groups in place of rows. For `fit_formula`, a
        column's name will do.

    Examples
    --------
    Pupils of one school share a shock, and only 5 of the 50 schools are treated.

    >>> import numpy as np
    >>> import mvr
    >>> rng = np.random.default_rng(0)
    >>> school = np.repeat(np.arange(50), 20)
    >>> y = rng.normal(size=50)[school] + rng.normal(size=1000)
    >>> fit = mvr.fit(school < 5, y, cov=mvr.Jackknife(school))
    >>> print(mvr.fit(school < 5, y).se[1].round(2), fit.se[1].round(2), fit.df[1].round(1))
    0.11 0.22 5.2
    """

    groups: Iterable[Hashable] | None = field(default=None, repr=False)

    _name, _kind = JACKKNIFE, _core.JACKKNIFE

    @property
    def _has_groups(self) -> bool:
        return self.groups is not None

    @property
    def _runs_on_dask(self) -> bool:
        return self.groups is None


class Automatic(Jackknife):
    """cov="auto": by rows, or by the levels of an absorbed factor."""


@dataclass(frozen=True, eq=False)
class HAC(Covariance):
    """Newey and West's standard errors, which allow for serial dependence. Pass it as `cov`.

    Parameters
    ----------
    lags : int, optional
        How many periods apart two errors may still be correlated. For T periods the default is
        floor(4 (T/100)**(2/9)).
    time : array_like or str, optional
        Each row's period, if the rows are not already in order. Rows with the same time form one
        period, as in Driscoll and Kraay's errors for panels. Gaps in time are ignored. For
        `fit_formula`, a column's name will do.

    Examples
    --------
    Each error is a moving average of five shocks.

    >>> import numpy as np
    >>> import mvr
    >>> rng = np.random.default_rng(0)
    >>> x = np.linspace(0, 1, 1000)
    >>> y = 2 * x + (1 + x) * np.convolve(rng.normal(size=1004), np.ones(5), "valid")
    >>> print(mvr.fit(x, y).se[1].round(2), mvr.fit(x, y, cov=mvr.HAC(10)).se[1].round(2))
    0.36 0.75
    """

    lags: int | None = None
    time: Iterable[Hashable] | None = field(default=None, repr=False)

    _name, _kind, _labels_field = "HAC", _core.HAC, "time"

    @property
    def _runs_on_dask(self) -> bool:
        return False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lags is not None:
            read_count(self.lags, "lags", 0)

    def _group(self, sample: Sample) -> tuple[Grouping, ...]:
        codes, present = None, _rows_of_any_fit(sample)
        if len(sample.labels) > 1:
            raise ValueError(
                f"time has {len(sample.labels)} columns; it needs one label for each row, so "
                "combine them into dates, or into tuples such as (year, month)"
            )
        if sample.labels:
            codes, times = number_groups(sample.labels[0], present, ordered=True)
            periods = len(times)
        elif sample.counts is not None and sample.counts.values.max() > 1:
            raise ValueError(
                "counts above 1 have no place in a time series' row order; "
                "pass HAC(time=...), or repeat the rows where they belong"
            )
        elif present is not None:
            codes = np.maximum(np.cumsum(present, dtype=np.int64) - 1, 0)
            periods = int(present.sum())
        else:
            periods = sample.y.values.shape[-1]
        grouping = _for_each_fit(Grouping(codes, periods), sample)
        usual = np.floor(4 * (grouping.size / 100) ** (2 / 9))
        lags = np.asarray(usual if self.lags is None else self.lags + 0 * usual, np.int64)
        if lags.max() >= periods:
            raise ValueError(
                f"lags is {lags.max()} and there are {periods} periods; use fewer lags"
            )
        return (grouping._replace(lags=lags if lags.ndim else int(lags)),)

    def _fitted(self, groupings: tuple[Grouping, ...]) -> FittedCovariance:
        periods, lags = (int(np.max(each)) for each in groupings[0][1:3])
        return FittedCovariance(self._name, lags=lags).for_groups(periods, lags)


@dataclass(frozen=True, eq=False)
class Bootstrap(_Clustered):
    """Standard errors from refits on resampled data. Pass it as a fit's `cov`.

    Parameters
    ----------
    reps : int, default 999
        The number of resamples. `Fit.failed_resamples` counts those that had no fit.
    seed : int or numpy.random.Generator, optional
        A seed gives the same result each time, on any number of threads.
    groups : array_like or str, optional
        A label for each row, to resample whole groups in place of rows. For `fit_formula`, a
        column's name will do.

    Examples
    --------
    >>> import numpy as np
    >>> import mvr
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(size=1000)
    >>> y = 1 + 2 * x + (0.5 + 3 * x) * rng.normal(size=1000)
    >>> print(mvr.fit(x, y, cov=mvr.Bootstrap(499, seed=1)).se.round(2))
    [0.07 0.21 0.05 0.15]
    """

    reps: int = 999
    seed: int | np.random.Generator | None = None
    groups: Iterable[Hashable] | None = field(default=None, repr=False)

    _name, _allows_absorb, _needs_refits = "bootstrap", False, True

    def __post_init__(self) -> None:
        super().__post_init__()
        read_count(self.reps, "reps", 2)
        if self.seed is not None and not isinstance(self.seed, np.random.Generator):
            read_count(self.seed, "seed", 0)

    @property
    def _runs_on_dask(self) -> bool:
        return False

    @property
    def _engine_kind(self) -> int:
        """A sandwich gives the bread, the comparison with OLS, and what a lone unit decides."""
        return _core.HC0 if self.groups is None else _core.CLUSTER

    def _resample(self, sample: Sample) -> Resamples:
        rng, copies = np.random.default_rng(self.seed), sample.copies
        grouping = sample.groupings[0] if sample.groupings else None
        rows, repeated = np.flatnonzero(copies), copies.max() > 1

        def draw() -> Floats:
            if grouping is not None:
                drawn = rng.integers(grouping.size, size=grouping.size)
                return copies * np.bincount(drawn, None, grouping.size)[grouping.codes]
            if repeated:
                return rng.multinomial(int(copies.sum()), copies / copies.sum()).astype(np.float64)
            drawn = rows[rng.integers(len(rows), size=len(rows))]
            return copies * np.bincount(drawn, None, len(copies))

        def deviations(changes: Floats, usable: Mask) -> Floats:
            changes = changes[usable]
            cause = (
                f"{self.reps - len(changes)} of {self.reps} bootstrap resamples failed, as when a "
                "resample misses the few rows of a rare dummy"
            )
            if len(changes) < 2:
                raise ValueError(f"{cause}; use another cov, or remove such columns")
            if not usable.all():
                warn(f"{cause}; the covariance comes from the rest", ConvergenceWarning)
            return np.asarray((changes - changes.mean(axis=0)) / np.sqrt(len(changes) - 1))

        return Resamples(int(self.reps), draw, deviations)

    def _fitted(self, groupings: tuple[Grouping, ...]) -> FittedCovariance:
        return super()._fitted(groupings)._replace(resamples=int(self.reps))


CovarianceLike: TypeAlias = (
    Literal["auto", "HC0", "HC1", "HC3"] | Jackknife | Cluster | HAC | Bootstrap | None
)

_NAMED: dict[str | None, Covariance] = {kind._name: kind() for kind in (_Skipped, _HC0, _HC1, _HC3)}
_NAMED["auto"] = Automatic()


def read_covariance(cov: object) -> Covariance:
    if isinstance(cov, Covariance):
        return cov
    if isinstance(cov, type):
        raise TypeError(f"cov must be an instance, as in mvr.{cov.__name__}(...), not the class")
    objects = "mvr.Jackknife(), mvr.Cluster(...), mvr.HAC(...), mvr.Bootstrap(...)"
    kinds = f"'auto', 'HC0', 'HC1', 'HC3', {objects} or None"
    return read_choice(cov, "cov", _NAMED, kinds)
