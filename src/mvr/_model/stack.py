"""A batch's record, with what is known of all its fits, solved or not.

Every fit has the shapes of one that dropped no column. In working coordinates beta and gamma each
start in their usual place, and zeros fill the rest.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mvr._common.errors import named
from mvr._data.arrays import Floats, Mask
from mvr._data.by import Keys
from mvr._model.record import NOTHING_DROPPED, Record, frozen, places_of_kept, select, with_nan_at
from mvr._model.specification import Specification


class RowLists(NamedTuple):
    """Some of the rows of each fit, one fit's after another's."""

    rows: NDArray[np.int64]
    starts: NDArray[np.int64]

    @classmethod
    def of(cls, fits: Any, rows: Any, count: int) -> RowLists:
        """From each row's fit, in order."""
        starts = np.searchsorted(fits, np.arange(count + 1))
        return cls(np.asarray(rows, np.int64), starts.astype(np.int64))

    def own(self, i: int) -> NDArray[np.int64]:
        return self.rows[self.starts[i] : self.starts[i + 1]]

    def take(self, chosen: Any) -> RowLists:
        counts = np.diff(self.starts)[chosen]
        starts = np.append(0, np.cumsum(counts))
        shifts = np.repeat(self.starts[:-1][chosen] - starts[:-1], counts)
        return RowLists(self.rows[np.arange(starts[-1]) + shifts], starts)


@dataclass(frozen=True, eq=False)
class Stack:
    spec: Specification  # without the columns that every fit dropped
    record: Record
    # For every fit:
    solved: Mask  # it has an estimate, and so a place in the record
    status: NDArray[np.str_]
    nobs: NDArray[np.int64]
    boundary: RowLists
    dropped_rows: RowLists
    keys: Keys | None
    aliased: Mask | None = None  # beside record.dropped: see aliasing.py

    def __len__(self) -> int:
        return len(self.solved)

    @cached_property
    def fits(self) -> NDArray[np.intp]:
        """Those of the record."""
        return np.flatnonzero(self.solved)

    @cached_property
    def places(self) -> NDArray[np.int64]:
        """Each fit's in the record, or -1."""
        return np.where(self.solved, np.cumsum(self.solved, dtype=np.int64) - 1, -1)

    @cached_property
    def places_by_label(self) -> dict[Any, int]:
        assert self.keys is not None
        return dict(zip(self.keys.plain(), self.places.tolist(), strict=True))

    def spread(self, values: Any, others: float = np.nan) -> Any:
        """From a first axis for the record's fits to one for all."""
        if len(values) == len(self):
            return values
        every = np.full((len(self), *values.shape[1:]), others, np.result_type(values, others))
        every[self.fits] = values
        return every

    @cached_property
    def unknown(self) -> Mask | None:
        """The parameters that are shown as NaN."""
        dropped: Mask | None = self.record.dropped
        return dropped if dropped is None or self.aliased is None else dropped | self.aliased

    def shown(self, name: str) -> Floats:
        """A field of the parameters, as a caller sees it."""
        array = getattr(self.record, name)
        if self.unknown is not None:
            array, kept = with_nan_at(array, self.unknown), np.flatnonzero(~self.spec.dropped)
            for axis in range(1, array.ndim):
                array = array.take(kept, axis)
        return frozen(self.spread(array))

    def take(self, chosen: Any) -> Stack:
        places = self.places[chosen][self.solved[chosen]]
        return Stack(
            self.spec,
            self.record.take(places),
            self.solved[chosen],
            frozen(self.status[chosen]),
            frozen(self.nobs[chosen]),
            self.boundary.take(chosen),
            self.dropped_rows.take(chosen),
            self.keys and self.keys.take(chosen),
            None if self.aliased is None else self.aliased[places],
        )

    def name(self, i: int) -> str:
        """For messages, after the word "fit"."""
        return str(i) if self.keys is None else self.keys.name(i)

    def names(self, fits: Sequence[int]) -> str:
        return named("fit", [*map(self.name, fits[:3]), *fits[3:]], 3)

    def _specification(self, i: int, record: Record) -> Specification:
        spec, cov = self.spec.with_every_column().without_columns_of(record), self.spec.cov
        if cov.clusters:
            cov = cov._replace(clusters=int(record.cluster_degrees) + 1)
        if cov.periods:
            cov = cov._replace(periods=record.periods, lags=record.lags)
        if self.aliased is not None:
            aliased = self.aliased[self.places[i], ~record.dropped]
            spec = spec._replace(aliased=tuple(np.flatnonzero(aliased).tolist()))
        return spec._replace(cov=cov, dropped_rows=tuple(self.dropped_rows.own(i).tolist()))

    def single(self, i: int) -> tuple[Specification, Record]:
        """It shares no memory with the batch."""
        fields = self.record.fields()
        for name, array in fields.items():
            if array is not None:
                own = array[self.places[i]]
                fields[name] = frozen(own.copy()) if own.ndim else own.item()
        spec = self._specification(i, Record(**fields))
        places = {"u": np.arange(fields["directions"])}
        if fields["dropped"] is not None:
            places |= places_of_kept(fields["dropped"], spec.x.inputs + spec.x.added_constant)
        fields |= select(fields, places) | NOTHING_DROPPED
        return spec, Record(**fields, boundary=frozen(self.boundary.own(i).copy()))
