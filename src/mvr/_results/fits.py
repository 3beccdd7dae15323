"""The result of fit_many."""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mvr._data.arrays import Floats
from mvr._results.base import Result
from mvr._results.fit import Fit


class Stack(NamedTuple):
    params: Floats
    se: Floats
    cov: Floats
    status: NDArray[np.str_]
    nobs: NDArray[np.int64]
    n_iter: NDArray[np.int64]
    loss: Floats
    ols_loss: Floats
    fit: Callable[[int], Fit]


class Fits(Result):
    """The numbers of a Fit, each with a leading axis. `fits[i]` is the i-th Fit."""

    __slots__ = ()
    _estimates: Stack

    def __repr__(self) -> str:
        counts = ", ".join(f"{n} {name}" for name, n in Counter(self.status.tolist()).items())
        return f"<mvr.Fits: scale={self.scale!r}, {len(self.names)} parameters, {counts}>"

    def __len__(self) -> int:
        return len(self.params)

    def __getitem__(self, index: int) -> Fit:
        index = range(len(self))[operator.index(index)]
        if np.isnan(self.ols_loss[index]):
            raise ValueError(f"fit {index} has no result: {self.status[index]}")
        return self._estimates.fit(index)

    def __iter__(self) -> Iterator[Fit]:
        return (self[i] for i in range(len(self)))

    def __getstate__(self) -> dict[str, Any]:
        from mvr._results.saving import pickled_batch

        fits = [self[i] if solved else None for i, solved in enumerate(self._solved)]
        return pickled_batch(self._spec, self._estimates, fits)

    def __setstate__(self, state: dict[str, Any]) -> None:
        from mvr._results.saving import unpickled_batch

        self._spec, arrays, fits = unpickled_batch(state)
        self._estimates = Stack(**arrays, fit=fits.__getitem__)

    @property
    def _solved(self) -> NDArray[np.bool_]:
        return ~np.isnan(self.ols_loss)

    @property
    def status(self) -> NDArray[np.str_]:
        """For each fit, "ok", "not_converged", or why it has NaN for numbers."""
        return self._estimates.status

    @property
    def converged(self) -> NDArray[np.bool_]:
        return np.asarray(self.status == "ok")

    @property
    def nobs(self) -> NDArray[np.int64]:
        return self._estimates.nobs

    @property
    def loss(self) -> Floats:
        return self._estimates.loss

    @property
    def ols_loss(self) -> Floats:
        return self._estimates.ols_loss

    @property
    def n_iter(self) -> NDArray[np.int64]:
        return self._estimates.n_iter

    @property
    def boundary(self) -> list[NDArray[np.intp]]:
        """For each fit, the positions of the rows whose fitted scale is zero."""
        none = np.empty(0, np.intp)
        return [
            self._estimates.fit(i).boundary if ok else none for i, ok in enumerate(self._solved)
        ]
