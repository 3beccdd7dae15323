"""What was fitted, apart from the numbers."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mvr._sample import Grouping, Sample
from mvr._scales import ScaleLike
from mvr._settings import Settings
from mvr._terms import Terms

Labels = tuple[str, ...] | None


class Model(NamedTuple):
    scale: ScaleLike
    outcome: str
    mean: Terms
    spread: Terms
    cov: str | None
    assume: str | None
    efficient: bool
    weighted: bool
    drop_missing: bool
    dropped_rows: tuple[int, ...] = ()
    clusters: int | None = None
    lags: int | None = None
    resamples: int | None = None
    failed_resamples: int = 0
    formula: str | None = None

    def grouped(self, grouping: Grouping | None) -> Model:
        if grouping is None:
            return self
        if self.cov == "HAC":
            return self._replace(lags=grouping.lags)
        return self._replace(clusters=grouping.size)

    def without(self, dropped: NDArray[np.bool_]) -> Model:
        """Drop these of the parameters, of which none is dropped yet."""
        sides = zip((self.mean, self.spread), np.split(dropped, [self.mean.size]), strict=True)
        mean, spread = (
            terms._replace(dropped=tuple(np.flatnonzero(flags[terms.added_constant :]).tolist()))
            for terms, flags in sides
        )
        return self._replace(mean=mean, spread=spread)


@lru_cache(maxsize=64)
def _describe(
    settings: Settings,
    outcome: Labels,
    mean: tuple[str, int, Labels],
    spread: tuple[str, int, Labels],
    constants: tuple[bool, ...],
    weighted: bool,
) -> Model:
    return Model(
        settings.scale,
        outcome[0] if outcome else "y",
        Terms(*mean, constants[0], constants[2]),
        Terms(*spread, constants[1], constants[3]),
        settings.cov,
        settings.assume,
        settings.efficient,
        weighted,
        settings.drop_missing,
    )


def describe(settings: Settings, sample: Sample, constants: tuple[bool, ...]) -> Model:
    x, z = sample.x, sample.z
    mean = (x.name, x.values.shape[-1], x.columns)
    spread = mean if z is None else (z.name, z.values.shape[-1], z.columns)
    return _describe(
        settings, sample.y.columns, mean, spread, constants, sample.weights is not None
    )


@lru_cache(maxsize=64)
def describe_plain(settings: Settings, columns: int, constants: tuple[bool, ...]) -> Model:
    side = ("X", columns, None)
    return _describe(settings, None, side, side, constants, False)
