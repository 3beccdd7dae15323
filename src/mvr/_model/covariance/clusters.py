"""The covariances that group rows into clusters."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, ClassVar

import numpy as np

from mvr import _core
from mvr._data.labels import intersect, number_groups
from mvr._data.sample import Grouping, Sample
from mvr._model.covariance.base import Covariance, for_each_fit, rows_of_any_fit
from mvr._model.covariance.fitted import JACKKNIFE, FittedCovariance

LEAST_LEVELS = 10  # of an absorbed factor, for the default covariance to cluster on it


def check_clusters(count: int) -> None:
    if not _core.has_enough_groups(count, 0, False):
        raise ValueError("groups has a single cluster; a clustered covariance needs many")


def ways_of(columns: int) -> list[tuple[tuple[int, ...], int]]:
    """Each column of labels, then each intersection of them, with the sign of its meat."""
    sizes = range(1, columns + 1)
    return [
        (way, (-1) ** (size + 1)) for size in sizes for way in combinations(range(columns), size)
    ]


class Clustered(Covariance):
    _labels_field = "groups"
    _most_ways: ClassVar[int] = 1

    def _check_ways(self, count: int) -> None:
        if count > self._most_ways:
            raise ValueError(
                f"groups has {count} columns and mvr.{type(self).__name__} takes at most "
                f"{self._most_ways}; mvr.Cluster clusters in up to three ways"
            )

    def _group(self, sample: Sample) -> tuple[Grouping, ...]:
        if not sample.labels:
            return ()
        self._check_ways(len(sample.labels))
        present = rows_of_any_fit(sample)
        numbered = [number_groups(column, present, ordered=False) for column in sample.labels]
        for _, levels in numbered:
            check_clusters(len(levels))
        ways = (
            Grouping(*intersect([numbered[j][0] for j in way]), 0, sign)
            for way, sign in ways_of(len(numbered))
        )
        return tuple(for_each_fit(way, sample) for way in ways)

    def _clusterings(self, groupings: tuple[Grouping, ...]) -> tuple[Grouping, ...]:
        return groupings[: len(groupings).bit_length()]  # without their intersections

    def _fitted(self, groupings: tuple[Grouping, ...]) -> FittedCovariance:
        if not groupings:
            return FittedCovariance(self._name)
        sizes = tuple(int(np.max(grouping.size)) for grouping in self._clusterings(groupings))
        ways = sizes if len(sizes) > 1 else ()
        return FittedCovariance(self._name, min(sizes), ways=ways)


@dataclass(frozen=True, eq=False)
class Cluster(Clustered):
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
class Jackknife(Clustered):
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
    def _runs_on_dask(self) -> bool:
        return self.groups is None


class Automatic(Jackknife):
    """cov="auto": by rows, or by the levels of an absorbed factor."""
