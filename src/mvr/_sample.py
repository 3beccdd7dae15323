"""The rows of a fit: their weights, which of them are left out, and how they are grouped."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mvr._covariances import HAC, Bootstrap, Cluster
from mvr._input import Argument, Mask, Values, check_finite, place, rows_with_nan
from mvr._labels import RowLabels, number_labels, read_labels

ONE_CLUSTER = "groups has a single cluster; a clustered covariance needs many"


class Grouping(NamedTuple):
    codes: NDArray[np.int64] | None  # None puts each row in its own group
    size: int
    lags: int


@dataclass(slots=True)
class Sample:
    """In a batch, any of the arguments may have a leading axis."""

    x: Argument
    y: Argument
    z: Argument | None
    weights: Argument | None = None
    counts: Argument | None = None
    missing: Mask | None = None  # rows that are dropped for a missing value

    @property
    def arrays(self) -> tuple[Values | None, ...]:
        return (
            self.x.values,
            self.y.values,
            None if self.z is None else self.z.values,
            None if self.weights is None else self.weights.values,
            None if self.counts is None else self.counts.values,
        )

    @property
    def present(self) -> Mask | None:
        """The rows that have weight, or None for all."""
        present = None
        for argument in self.weights, self.counts:
            if argument is not None and not argument.values.all():
                present = (argument.values != 0) & (True if present is None else present)
        return present

    @property
    def observations(self) -> int:
        present = self.present
        if self.counts is None:
            return len(self.y.values) if present is None else int(present.sum())
        return int(
            self.counts.values.sum(dtype=np.float64, where=True if present is None else present)
        )

    def drop_missing(self, labels: RowLabels | None) -> None:
        """Give those rows a count of zero, which spares a copy of the others."""
        missing = np.isnan(self.y.values)
        for matrix in self.x, self.z:
            if matrix is not None:
                missing |= rows_with_nan(matrix.values)
        for vector in self.weights, self.counts:
            if vector is not None:
                missing |= np.isnan(vector.values)
        if labels is not None:
            missing |= labels.missing
        self.missing = missing
        if missing.any():
            counts = self.counts or Argument("counts", np.ones((), np.float32))
            self.counts = replace(counts, values=np.where(missing, 0, counts.values))
            if self.weights is not None:
                values = self.weights.values
                self.weights = replace(self.weights, values=np.where(np.isnan(values), 0, values))

    def check_weights(self) -> None:
        for argument in self.weights, self.counts:
            if argument is not None:
                check_finite(argument, droppable=True)
                check_weights(argument)


def check_weights(argument: Argument) -> None:
    values, counted = argument.values, argument.name == "counts"
    bad = (values < 0) | (values != np.floor(values)) if counted else values < 0
    if counted and values.sum(axis=-1, dtype=np.float64).max(initial=0) > 2**53:
        raise ValueError("counts add up to more than 2**53; pass them as weights")
    if bad.any():
        position = tuple(np.argwhere(bad)[0].tolist())
        need = "whole numbers from 0; for fractions use weights" if counted else "zero or more"
        raise ValueError(
            f"{argument.name} is {values[position]:g} at {place(position, None)}; "
            f"they must be {need}"
        )


def labels_of(cov: object) -> RowLabels | None:
    if isinstance(cov, Cluster) or (isinstance(cov, Bootstrap) and cov.groups is not None):
        return read_labels(cov.groups, "groups")
    if isinstance(cov, HAC) and cov.time is not None:
        return read_labels(cov.time, "time")
    return None


def _periods(cov: HAC, labels: RowLabels | None, sample: Sample, present: Mask | None) -> Grouping:
    codes = None
    if labels is not None:
        codes, periods = number_labels(labels, present, ordered=True)
    elif sample.counts is not None and sample.counts.values.max() > 1:
        raise ValueError(
            "counts above 1 have no place in a time series' row order; "
            "pass HAC(time=...), or repeat the rows where they belong"
        )
    elif present is not None:
        codes, periods = np.maximum(np.cumsum(present, dtype=np.int64) - 1, 0), int(present.sum())
    else:
        periods = sample.y.values.shape[-1]
    lags = int(4 * (periods / 100) ** (2 / 9)) if cov.lags is None else int(cov.lags)
    if lags >= periods:
        raise ValueError(f"lags is {lags} and there are {periods} periods; use fewer lags")
    return Grouping(codes, periods, lags)


def group_rows(
    cov: object, labels: RowLabels | None, sample: Sample, present: Mask | None
) -> Grouping | None:
    if isinstance(cov, HAC):
        return _periods(cov, labels, sample, present)
    if labels is None:
        return None
    codes, clusters = number_labels(labels, present, ordered=False)
    if clusters < 2:
        raise ValueError(ONE_CLUSTER)
    return Grouping(codes, clusters, 0)
