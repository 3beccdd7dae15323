"""The result of fit_many."""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mvr import _core
from mvr._data.arrays import Floats
from mvr._inference import batch, prediction
from mvr._model.covariances import JACKKNIFE
from mvr._model.estimates import frozen
from mvr._model.regressors import Regressors
from mvr._model.specification import Specification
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
    # The rest follow from the single fits, and are not saved.
    limits: Floats  # each fit's, as prediction.checked_std takes them
    clusters: NDArray[np.int64]  # or zeros
    degrees: Floats  # with no columns, unless the covariance is the jackknife
    fit: Callable[[int], Fit]


def _limits(fit: Fit) -> tuple[float, ...]:
    zero = _core.VANISHED * fit.ols_loss * (len(fit.boundary) > 0)
    return *prediction.usual_range(fit._estimates), zero


def _stacked_degrees(spec: Specification, fits: list[Fit | None]) -> Floats:
    degrees = np.full((len(fits), len(spec.names) * (spec.cov.name == JACKKNIFE)), np.nan)
    for row, fit in zip(degrees, fits, strict=True):
        if fit is not None and len(row):
            row[np.isin(spec.names, fit.names)] = fit.df
    return degrees


class Fits(Result):
    """The results of `fit_many`: the numbers of a `Fit`, each with a first axis for the fits.

    ``fits[i]`` is a whole `Fit`, and ``fits[a:b]`` is a `Fits`.

    Attributes
    ----------
    beta, gamma, params, se : ndarray
        As in a `Fit`, with a row for each fit. A fit that failed has NaN.
    status : ndarray of str
        For each fit, "ok", "not_converged", or why it failed.
    """

    __slots__ = ()
    _estimates: Stack

    def __repr__(self) -> str:
        counts = ", ".join(f"{n} {name}" for name, n in Counter(self.status.tolist()).items())
        return f"<mvr.Fits: scale={self.scale!r}, {len(self.names)} parameters, {counts}>"

    def __len__(self) -> int:
        return len(self.params)

    @overload
    def __getitem__(self, index: int) -> Fit: ...
    @overload
    def __getitem__(self, index: slice) -> Fits: ...
    def __getitem__(self, index: int | slice) -> Fit | Fits:
        if isinstance(index, slice):
            chosen, fit = range(len(self))[index], self._estimates.fit
            arrays = [array[index] for array in self._estimates[:-1]]
            return Fits(self._spec, Stack._make([*arrays, lambda i: fit(chosen[i])]))
        if np.ndim(index) > 0:
            raise TypeError("a Fits takes a number or a slice; for others, index its arrays")
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"there is no fit {index}, since there are {len(self)}")
        index = operator.index(index) % len(self)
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
        limits = [(np.nan,) * 3 if fit is None else _limits(fit) for fit in fits]
        clusters = [(fit or self)._spec.cov.clusters or 0 for fit in fits]
        more = {"limits": np.reshape(limits, (-1, 3)), "clusters": np.array(clusters, np.int64)}
        more["degrees"] = frozen(_stacked_degrees(self._spec, fits))
        self._estimates = Stack(**arrays | more, fit=fits.__getitem__)

    def _rows(self, side: Regressors, value: ArrayLike, name: str) -> tuple[Floats, Floats]:
        """The rows, and the side's coefficients. Those of a fit that dropped a column are NaN."""
        rows = batch.read_rows(side, value, name, len(self), self._spec.drop_missing).values
        rows = rows.astype(np.float64, copy=False)
        coefficients = self.beta if side is self._spec.x else self.gamma
        return rows, coefficients * np.nan if side.dropped else coefficients

    def _with_dropped_columns(
        self, found: Floats, rows: Floats, coefficients: Floats, method: Any
    ) -> Floats:
        """Only the single fit knows which rows keep to the relation of a column that it dropped."""
        for i in np.flatnonzero(self._solved & np.isnan(coefficients).any(axis=1)).tolist():
            found[i] = method(self[i], rows if rows.ndim == 2 else rows[i])
        return found

    def predict(self, X: ArrayLike) -> Floats:
        """Predict means with every fit.

        Parameters
        ----------
        X : array_like of shape (n, k) or (m, n, k)
            Rows for all the m fits, or each fit's own. Leave out any intercept that was added.

        Returns
        -------
        ndarray of shape (m, n)
            The means. A fit that failed gives NaN.
        """
        rows, beta = self._rows(self._spec.x, X, "X")
        return self._with_dropped_columns(
            batch.combine(self._spec.x, rows, beta), rows, beta, Fit.predict
        )

    def predict_std(self, Z: ArrayLike) -> Floats:
        """Predict standard deviations with every fit.

        Parameters
        ----------
        Z : array_like of shape (n, k) or (m, n, k)
            Rows of the scale's columns for all the m fits, or each fit's own.

        Returns
        -------
        ndarray of shape (m, n)
            The standard deviations. A fit that failed gives NaN.

        Warns
        -----
        RuntimeWarning
            If a row's scale is undefined, which gives NaN, or is far outside the range of the
            fit's scales. A fit with ``shrink=True`` limits its scales instead: see `mvr.fit`.
        BoundaryWarning
            If a row's scale is zero.
        """
        side = self._spec.z
        rows, gamma = self._rows(side, Z, "Z")
        t = batch.combine(side, rows, gamma)
        s = prediction.scale_of(self._spec, t, lambda: batch.combine(side, abs(rows), abs(gamma)))
        limits = self._estimates.limits.T[:, :, None]
        s = prediction.checked_std(self._spec, s, np.isnan(s) & ~np.isnan(t), limits, "Z")
        return self._with_dropped_columns(s, rows, gamma, Fit.predict_std)

    @property
    def df(self) -> int | NDArray[Any] | None:
        """As for a Fit, with a row for each fit under `Jackknife`.

        With `Cluster` there is one for each fit if missing rows leave them different clusters.
        """
        if self._spec.cov.name == JACKKNIFE:
            return self._estimates.degrees
        clusters = self._estimates.clusters
        seen = np.unique(clusters[self._solved])
        if self._spec.cov.df is None or len(seen) == 0:
            return self._spec.cov.df
        return int(seen[0]) - 1 if len(seen) == 1 else clusters - 1

    @property
    def _solved(self) -> NDArray[np.bool_]:
        return ~np.isnan(self.ols_loss)

    @property
    def status(self) -> NDArray[np.str_]:
        """For each fit, "ok", "not_converged", or why it has NaN for numbers."""
        return self._estimates.status

    @property
    def converged(self) -> NDArray[np.bool_]:
        """For each fit, whether the solver met its tolerance."""
        return np.asarray(self.status == "ok")

    @property
    def nobs(self) -> NDArray[np.int64]:
        """Each fit's number of rows with weight, or the sum of their counts."""
        return self._estimates.nobs

    @property
    def loss(self) -> Floats:
        """Each fit's mean of (e**2 + 1) s / 2, in the units of y."""
        return self._estimates.loss

    @property
    def ols_loss(self) -> Floats:
        """For each fit, the loss of OLS: its root mean squared residual."""
        return self._estimates.ols_loss

    @property
    def n_iter(self) -> NDArray[np.int64]:
        """The number of steps that the solver took for each fit."""
        return self._estimates.n_iter

    @property
    def boundary(self) -> list[NDArray[np.intp]]:
        """For each fit, the positions of the rows whose fitted scale is zero."""
        none = np.empty(0, np.intp)
        return [
            self._estimates.fit(i).boundary if ok else none for i, ok in enumerate(self._solved)
        ]
