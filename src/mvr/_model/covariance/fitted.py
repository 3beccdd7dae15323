"""What a fit keeps of the covariance that it was given."""

from __future__ import annotations

from typing import NamedTuple

JACKKNIFE = "jackknife"


class FittedCovariance(NamedTuple):
    """What a fit keeps of its covariance. It holds no labels."""

    name: str | None
    clusters: int | None = None  # the fewest, of any way
    lags: int | None = None
    resamples: int | None = None
    failed_resamples: int = 0
    ways: tuple[int, ...] = ()  # the clusters in each, where there are several
    periods: int | None = None
    factor: int | None = None  # the absorbed one whose levels the default took as the clusters

    @property
    def df(self) -> int | None:
        """Of t and F, which the jackknife's own never exceed. None without clusters."""
        return None if self.clusters is None else self.clusters - 1

    def __str__(self) -> str:
        groups = " x ".join(f"{count:,}" for count in self.ways or [self.clusters] if count)
        details = [f"{self.resamples:,} resamples"] if self.resamples else []
        details += [f"{groups} groups"] if groups else []
        details += [] if self.lags is None else [f"{self.lags:,} lags"]
        return ", ".join([self.name or "none", *details])
