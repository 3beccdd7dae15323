"""The result of a fit."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mvr import _core
from mvr._estimates import Estimates
from mvr._input import Floats, check_finite, read, read_parameters
from mvr._model import Model
from mvr._problems import listing, warn
from mvr._scales import resolve_scale

if TYPE_CHECKING:
    from mvr._summary import Summary
    from mvr._wald import WaldTest


class Fit(Estimates):
    """A fitted mean-variance regression. It is immutable and holds no rows of data."""

    __slots__ = ()
    _numbers: _core.Solution

    def __init__(self, model: Model, numbers: _core.Solution) -> None:
        self._model = model
        self._numbers = numbers

    def __repr__(self) -> str:
        return (
            f"<mvr.Fit: scale={self.scale!r}, nobs={self.nobs}, {len(self.params)} parameters, "
            f"loss={self.loss:.6g}{'' if self.converged else ', not converged'}>"
        )

    @property
    def nobs(self) -> int:
        """The number of observations."""
        return self._numbers.nobs

    @property
    def loss(self) -> float:
        """The mean of (e**2 + 1) s / 2 at the estimate, in the units of y."""
        return self._numbers.loss

    @property
    def ols_loss(self) -> float:
        """The loss of OLS with a constant scale: its root mean squared residual."""
        return self._numbers.ols_loss

    @property
    def converged(self) -> bool:
        return self._numbers.status == _core.OK

    @property
    def n_iter(self) -> int:
        """Newton steps on all the rows."""
        return self._numbers.iterations

    @property
    def boundary(self) -> NDArray[np.intp]:
        """The positions in the input of the rows whose fitted scale is zero."""
        return np.array(self._numbers.boundary, dtype=np.intp)

    def wald_test(self, R: ArrayLike, r: ArrayLike | None = None) -> WaldTest:
        """Test R @ params = r. R has a row for each restriction, and r is zero by default."""
        from mvr._wald import independent_restrictions, wald

        self._require_covariance()
        numbers = self._numbers
        argument = read(R, "R")
        matrix = np.atleast_2d(argument.values).astype(np.float64)
        if matrix.ndim != 2 or matrix.shape[1] != len(self.params) or len(matrix) == 0:
            raise ValueError(
                f"R has shape {matrix.shape}; it needs a row for each restriction and a column "
                f"for each of the {len(self.params)} parameters, beta and then gamma"
            )
        check_finite(replace(argument, values=matrix))
        target = np.zeros(1) if r is None else read_parameters(np.atleast_1d(r), "r")
        if len(target) not in (1, len(matrix)):
            raise ValueError(f"r has {len(target)} values and R has {len(matrix)} rows")
        rows, gap = independent_restrictions(
            matrix,
            matrix @ self.params - target,
            np.abs(matrix) @ np.abs(self.params) + np.abs(target),
            numbers.basis,
            numbers.se,
        )
        unidentified = numbers.unidentified
        if len(unidentified):
            gamma_part = rows[:, -unidentified.shape[1] :]
            if np.abs(gamma_part @ unidentified.T).max() > 1e-8:
                raise ValueError(
                    "R involves a scale coefficient that only boundary rows identify; leave out "
                    + listing([n for n, s in zip(self.names, self.se, strict=True) if np.isnan(s)])
                )
        return wald(rows, gap, numbers.working_cov)

    def het_test(self) -> WaldTest:
        """Test that the scale is constant."""
        from mvr._wald import wald

        self._require_covariance()
        numbers, spread = self._numbers, self._model.spread
        working = numbers.working_cov
        if not spread.has_constant:
            raise ValueError("the scale has no intercept, so it cannot be constant; add one to Z")
        # The working gamma is a constant and then slopes, however the columns of Z span it.
        rows = np.eye(len(working))[len(working) - spread.size + 1 :]
        if len(numbers.unidentified) and len(rows):
            free = np.linalg.svd(numbers.unidentified[:, 1:])[2][len(numbers.unidentified) :]
            rows = free @ rows
        if len(rows) == 0:
            raise ValueError("the scale has no slope to test; add a column to Z")
        return wald(rows, rows @ numbers.working_params, working)

    def predict(self, X: ArrayLike) -> Floats:
        """The mean x'beta of each row. Pass the columns as they were passed to the fit."""
        rows = self._model.mean.read(X, "X")
        check_finite(rows)
        return self._model.mean.combine(rows, self.beta)

    def predict_std(self, Z: ArrayLike) -> Floats:
        """The standard deviation s(z'gamma) of each row: NaN, with a warning, where undefined."""
        rows = self._model.spread.read(Z, "Z")
        check_finite(rows)
        t = self._model.spread.combine(rows, self.gamma)
        function = resolve_scale(self.scale)[1]
        if function.bounded and np.any(t <= 0):
            # A boundary row's t is zero, give or take rounding.
            size = self._model.spread.combine(
                replace(rows, values=abs(rows.values)), abs(self.gamma)
            )
            outside = t < -1e-14 * size
            t = np.where(outside, np.nan, np.maximum(t, 0))
            if outside.any():
                warn(
                    f"z'gamma is negative at rows {listing(np.flatnonzero(outside).tolist())} of "
                    "Z, outside the scale's domain, so their standard deviation is NaN; "
                    "scale='exp' extrapolates without this limit",
                    RuntimeWarning,
                )
        return function._value(t)

    def summary(self, alpha: float = 0.05) -> Summary:
        """A table of the estimates, with intervals at level 1 - alpha. Print it."""
        from mvr._summary import summarise

        return summarise(self, alpha)
