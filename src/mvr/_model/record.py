"""The record of a fit's numbers. _bindings/fields.pxi lists its fields."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mvr import _core
from mvr._common.flags import UNFINISHED
from mvr._data.arrays import Floats, Mask


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    array.flags.writeable = False
    return array


class Record:
    """One fit's fields; or a batch's, each with a first axis for the fits that have an estimate.

    The covariance is basis @ working_cov @ basis.T, where working_cov is well conditioned in any
    units. Tests and intervals are worked there. One fit's record also has its `boundary` rows.
    """

    def __init__(self, output: _core.Output | None = None, /, **values: Any) -> None:
        """A field that is not among the values is read from the engine's output, on first use."""
        self.__dict__ = values
        self._output = output

    def __getattr__(self, name: str) -> Any:
        value = self.__dict__[name] = getattr(self._output, name)
        return value

    def replace(self, **changes: Any) -> Record:
        return Record(self._output, **vars(self) | changes)

    def fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _core.FIELDS}

    def take(self, fits: Any) -> Record:
        """Of a batch."""
        fields = self.fields().items()
        return Record(**{name: own if own is None else frozen(own[fits]) for name, own in fields})

    @property
    def converged(self) -> Any:
        return self.flags & UNFINISHED == 0


def select(fields: dict[str, Any], places: Mapping[str, Any]) -> dict[str, Any]:
    """The fields that have one of these axes, with only these places along it."""
    found: dict[str, Any] = {}
    for name, array in fields.items():
        for axis, letter in enumerate(_core.FIELDS[name].axes):
            if array is not None and letter in places:
                found[name] = array = frozen(array.take(places[letter], axis))
    return found


def places_of_kept(dropped: Mask, k: int) -> dict[str, Any]:
    """Along each axis, in the shapes of a fit that dropped nothing and so has k of beta."""
    x, z = np.flatnonzero(~dropped[:k]), np.flatnonzero(~dropped[k:])
    mean, scale = np.arange(len(x)), np.arange(len(z))
    callers = {"p": np.append(x, k + z), "x": x, "z": z}
    return callers | {"q": np.append(mean, k + scale), "k": mean, "m": scale}


NOTHING_DROPPED = dict.fromkeys(("dropped", "x_relations", "z_relations"))


def without_dropped(record: Record, k: int) -> Record:
    """The engine keeps a place for each dropped column. One fit's specification lists those."""
    if record.dropped is None:
        return record
    if not record.dropped.any():
        return record.replace(**NOTHING_DROPPED)
    places = places_of_kept(record.dropped, k)
    callers = {letter: places[letter] for letter in "pxz"}
    return record.replace(**select(record.fields(), callers) | NOTHING_DROPPED)


def with_nan_at(array: Floats, unknown: Mask) -> Floats:
    """A vector or a covariance matrix, or a stack of either, with NaN for these parameters."""
    if array.ndim > unknown.ndim:
        unknown = unknown[..., None] | unknown[..., None, :]
    return frozen(np.where(unknown, np.nan, array))
