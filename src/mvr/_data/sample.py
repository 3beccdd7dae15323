"""The one checked sample that every entry point builds, and every backend solves."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mvr import _core
from mvr._data.alignment import Aligned, check_aligned
from mvr._data.arrays import (
    Argument,
    Floats,
    Mask,
    Values,
    check_finite,
    place,
    read_matrix,
    read_vector,
    rows_with_nan,
)
from mvr._data.labels import RowLabels, intersect, read_label_columns

if TYPE_CHECKING:
    from mvr._data.formula.encoder import Encoder


class Grouping(NamedTuple):
    """Each row's cluster or period. In a batch, each fit may have its own codes, size and lags."""

    codes: NDArray[np.int64] | None  # None puts each row in its own group
    size: Any
    lags: Any = 0
    sign: int = 1  # of its meat in the sum: negative for the intersection of two clusterings

    def among(self, present: Mask) -> Grouping:
        """For each fit of a batch, without the groups of which it has no row."""
        codes, (fits, rows) = self.codes_or_order(), np.nonzero(present)
        used = np.zeros((len(present), self.size), dtype=bool)
        used[fits, codes[rows]] = True
        numbers = np.maximum(np.cumsum(used, axis=1, dtype=np.int64) - 1, 0)
        sizes = used.sum(axis=1, dtype=np.int64)
        return self._replace(codes=numbers.take(codes, axis=1), size=sizes)

    def within(self, starts: NDArray[np.int64], present: Mask | None) -> Grouping:
        """For each fit of a batch that divides the rows, numbered from 0 in their order."""
        chosen, count = slice(None) if present is None else present, len(starts) - 1
        fits = np.repeat(np.arange(count), np.diff(starts))[chosen]
        pairs, total = intersect([fits, self.codes_or_order()[chosen]])
        owners, codes = np.empty(total, np.intp), np.zeros(starts[-1], np.int64)
        owners[pairs] = fits
        sizes = np.bincount(owners, minlength=count).astype(np.int64)
        codes[chosen] = pairs - (np.cumsum(sizes) - sizes)[fits]
        return self._replace(codes=codes, size=sizes)

    def codes_or_order(self) -> NDArray[np.int64]:
        return np.arange(self.size) if self.codes is None else self.codes


class Formula(NamedTuple):
    text: str
    x: Encoder
    z: Encoder
    arguments: tuple[tuple[str, tuple[str, ...]], ...]  # those that were given as columns' names
    dummies: Mask | None = None  # the columns of X and then of Z that a category is in, if any


@dataclass(slots=True)
class Sample:
    """In a batch, any of the arguments may have a leading axis."""

    x: Argument
    y: Argument
    z: Argument | None
    weights: Argument | None = None
    counts: Argument | None = None
    labels: tuple[RowLabels, ...] = ()  # the covariance's
    formula: Formula | None = None
    absorb: tuple[RowLabels, ...] = ()
    missing: Mask | None = None  # rows that are dropped for a missing value
    groupings: tuple[Grouping, ...] = ()  # each column of labels numbered, then intersections
    by: tuple[RowLabels, ...] = ()  # a batch has a fit for each combination of these
    starts: NDArray[np.int64] | None = None  # once sorted by them: each fit's first row, and n

    @property
    def inputs(self) -> tuple[int, int]:
        """The columns of X and of Z."""
        return self.x.values.shape[-1], (self.z or self.x).values.shape[-1]

    @property
    def arrays(self) -> tuple[Values | None, ...]:
        z, w, c = self.z, self.weights, self.counts
        return self.x.values, self.y.values, z and z.values, w and w.values, c and c.values

    @property
    def rounding(self) -> tuple[Floats | None, Floats | None] | None:
        found = self.x.rounding, (self.z or self.x).rounding
        return None if found[0] is None and found[1] is None else found

    @property
    def present(self) -> Mask | None:
        """The rows that have weight, or None for all."""
        present = None
        for argument in self.weights, self.counts:
            if argument is not None and not argument.values.all():
                present = (argument.values != 0) & (True if present is None else present)
        return present

    @property
    def row_weights(self) -> Floats | None:
        """Each row's weight times its count, or None for ones."""
        given = [a.values for a in (self.weights, self.counts) if a is not None]
        return np.prod(np.broadcast_arrays(*given), axis=0, dtype=np.float64) if given else None

    @property
    def copies(self) -> Floats:
        """How often each row occurs: 0 if it has no weight."""
        counts = np.ones(len(self.y.values)) if self.counts is None else self.counts.values
        present = self.present
        return np.asarray(counts if present is None else counts * present, dtype=np.float64)

    @property
    def observations(self) -> int:
        present = self.present
        if self.counts is None:
            return len(self.y.values) if present is None else int(present.sum())
        chosen = True if present is None else present
        return int(self.counts.values.sum(dtype=np.float64, where=chosen))

    def take(self, rows: Any) -> Sample:
        """These rows, with their groups. Labels are not kept."""
        names = "x", "y", "z", "weights", "counts"
        taken = {name: own.take(rows) for name in names if (own := getattr(self, name))}
        groupings = tuple(g._replace(codes=g.codes_or_order()[rows]) for g in self.groupings)
        return replace(self, **taken, labels=(), absorb=(), groupings=groupings)

    def align(self, drop_missing: bool) -> None:
        """Refuse rows that do not match, and drop the missing ones if asked."""
        check_aligned(*self._one_per_row())
        if drop_missing:
            self._drop_missing()

    def check(self, drop_missing: bool) -> None:
        """The same, and then refuse weights that are none."""
        self.align(drop_missing)
        for argument in self.weights, self.counts:
            if argument is not None:
                check_weights(argument, droppable=True)

    def _one_per_row(self) -> list[Aligned]:
        """The arguments with the rows as their first axis. In a stack, the first fit's do."""
        arguments = [self.x, self.y, self.z, self.weights, self.counts]
        if self.y.values.ndim > 1:
            y, x = _of_first_fit(self.y, 1, "each row of Y"), _of_first_fit(self.x, 2)
            arguments = [y, x, *map(_of_first_fit, arguments[2:], (2, 1, 1))]
        return [*filter(None, arguments), *self.labels, *self.absorb, *self.by]

    def _drop_missing(self) -> None:
        """Give those rows a count of zero, which spares a copy of the others."""
        missing = np.isnan(self.y.values)
        for matrix in filter(None, (self.x, self.z)):
            missing |= rows_with_nan(matrix.values)
        for vector in filter(None, (self.weights, self.counts)):
            missing |= np.isnan(vector.values)
        for labels in *self.labels, *self.absorb:
            missing |= labels.missing
        self.missing = missing
        if missing.any():
            counts = self.counts or Argument("counts", np.ones((), np.float32))
            self.counts = replace(counts, values=np.where(missing, 0, counts.values))
            if self.weights is not None:
                values = self.weights.values
                self.weights = replace(self.weights, values=np.where(np.isnan(values), 0, values))


def _of_first_fit(argument: Argument | None, ndim: int, name: str = "") -> Argument | None:
    if argument is None or argument.values.ndim <= ndim:
        return argument
    return Argument(name or argument.name, argument.values[0], None, argument.row_labels)


def labels_among(given: Mapping[str, Any]) -> tuple[RowLabels, ...]:
    """The covariance's, if it has any."""
    name = "groups" if "groups" in given else "time"
    return read_label_columns(given[name], name) if name in given else ()


def read_sample(given: Mapping[str, Any]) -> Sample:
    """From the arguments of `fit`, by their names. An optional one may be None or absent."""
    z, weights, counts, absorb, by = map(given.get, ("Z", "weights", "counts", "absorb", "by"))
    return Sample(
        read_matrix(given["X"], "X", sparse=True),
        read_vector(given["y"], "y"),
        None if z is None else read_matrix(z, "Z", sparse=True),
        None if weights is None else read_vector(weights, "weights"),
        None if counts is None else read_vector(counts, "counts"),
        labels_among(given),
        absorb=() if absorb is None else read_label_columns(absorb, "absorb"),
        by=() if by is None else read_label_columns(by, "by"),
    )


def check_weights(argument: Argument, droppable: bool = False) -> None:
    values, counted = argument.values, argument.name == "counts"
    if (position := _core.find_bad_weight(values, counted)) is None:
        return
    check_finite(argument, droppable=droppable)
    value = values[*position]
    if counted and (value > 2**53 or _core.is_valid_weight(value, counted)):
        raise ValueError("counts add up to more than 2**53; pass them as weights")
    need = "whole numbers from 0; for fractions use weights" if counted else "zero or more"
    where = place(tuple(position), None, False)
    raise ValueError(f"{argument.name} is {value:g} at {where}; they must be {need}")
