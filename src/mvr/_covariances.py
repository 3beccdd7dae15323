"""The covariances that take arguments."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np

from mvr._input import read_count


@dataclass(frozen=True, eq=False)
class Cluster:
    """Errors that are robust to dependence within groups, given as a label for each row.

    With G groups and k mean coefficients the covariance carries the factor
    G/(G - 1) * (n - 1)/(n - k), and tests use t and F on G - 1 degrees of freedom.
    """

    groups: Iterable[Hashable] = field(repr=False)


@dataclass(frozen=True, eq=False)
class HAC:
    """Newey-West errors, robust to serial dependence.

    `lags` is floor(4 (T/100)**(2/9)) by default, for T periods. `time` gives the rows' order, if
    they are not in it already. Rows with the same time form one period, as in Driscoll and Kraay.
    """

    lags: int | None = None
    time: Iterable[Hashable] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.lags is not None:
            read_count(self.lags, "lags", 0)


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """The covariance of refits on `reps` resamples of the rows, or of whole `groups`.

    A seed makes it repeatable, on any number of threads.
    """

    reps: int = 999
    seed: int | np.random.Generator | None = None
    groups: Iterable[Hashable] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        read_count(self.reps, "reps", 2)
        if self.seed is not None and not isinstance(self.seed, np.random.Generator):
            read_count(self.seed, "seed", 0)


CovarianceLike: TypeAlias = Literal["HC0", "HC1", "HC3"] | Cluster | HAC | Bootstrap | None
