"""The covariance for rows that are dependent in time."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field

import numpy as np

from mvr import _core
from mvr._common.scalars import read_count
from mvr._data.labels import number_groups
from mvr._data.sample import Grouping, Sample
from mvr._model.covariance.base import Covariance, for_each_fit, rows_of_any_fit
from mvr._model.covariance.fitted import FittedCovariance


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
        codes, present = None, rows_of_any_fit(sample)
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
        grouping = for_each_fit(Grouping(codes, periods), sample)
        usual = np.floor(4 * (grouping.size / 100) ** (2 / 9))
        lags = np.asarray(usual if self.lags is None else np.full_like(usual, self.lags), np.int64)
        if not _core.has_enough_groups(periods, lags.max(), True):
            raise ValueError(
                f"lags is {lags.max()} and there are {periods} periods; use fewer lags"
            )
        return (grouping._replace(lags=lags if lags.ndim else int(lags)),)

    def _fitted(self, groupings: tuple[Grouping, ...]) -> FittedCovariance:
        periods, lags = (int(np.max(each)) for each in groupings[0][1:3])
        return FittedCovariance(self._name, lags=lags, periods=periods)
