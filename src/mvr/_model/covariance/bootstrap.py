"""The covariance of refits on resampled rows."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field

import numpy as np

from mvr import _core
from mvr._common.scalars import read_count
from mvr._data.arrays import Floats, Mask
from mvr._data.sample import Grouping, Sample
from mvr._model.covariance.base import Resamples
from mvr._model.covariance.clusters import Clustered
from mvr._model.covariance.fitted import FittedCovariance


@dataclass(frozen=True, eq=False)
class Bootstrap(Clustered):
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
            if len(changes) < 2:
                raise ValueError(
                    f"{self.reps - len(changes)} of {self.reps} bootstrap resamples failed, as "
                    "when a resample misses the few rows of a rare dummy; use another cov, or "
                    "remove such columns"
                )
            return np.asarray((changes - changes.mean(axis=0)) / np.sqrt(len(changes) - 1))

        return Resamples(int(self.reps), draw, deviations)

    def _fitted(self, groupings: tuple[Grouping, ...]) -> FittedCovariance:
        return super()._fitted(groupings)._replace(resamples=int(self.reps))
