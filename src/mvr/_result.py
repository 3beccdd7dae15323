"""The result of a fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mvr._input import Floats, check_finite, read, read_fraction, read_parameters
from mvr._problems import listing, warn
from mvr._scales import resolve_scale
from mvr._terms import Terms

if TYPE_CHECKING:
    from mvr._summary import Summary
    from mvr._wald import WaldTest


class Covariance(NamedTuple):
    se: Floats
    cov: Floats
    # cov is basis @ working @ basis.T, and working is well conditioned whatever the units.
    basis: Floats
    working: Floats


class State(NamedTuple):
    """Everything that a Fit knows."""

    scale: str
    outcome: str
    mean: Terms
    spread: Terms
    nobs: int
    params: Floats
    working_params: Floats
    covariance: Covariance | None
    unidentified: Floats | None  # directions of the working gamma that only boundary rows identify
    loss: float
    ols_loss: float
    converged: bool
    n_iter: int
    sweeps: float
    boundary: tuple[int, ...]


class Fit:
    """A fitted mean-variance regression. It is immutable and holds no rows of data."""

    __slots__ = ("_state",)

    def __init__(self, state: State) -> None:
        self._state = state

    def __repr__(self) -> str:
        return (
            f"<mvr.Fit: scale={self.scale!r}, nobs={self.nobs}, {len(self.params)} parameters, "
            f"loss={self.loss:.6g}{'' if self.converged else ', not converged'}>"
        )

    @property
    def params(self) -> Floats:
        """beta, then gamma."""
        return self._state.params

    @property
    def beta(self) -> Floats:
        """The coefficients of the mean, an added intercept first."""
        return self.params[: self._state.mean.size]

    @property
    def gamma(self) -> Floats:
        """The coefficients of the scale, an added intercept first."""
        return self.params[self._state.mean.size :]

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each of `params`. Those of the scale start with "scale:"."""
        return (*self._state.mean.names, *(f"scale:{name}" for name in self._state.spread.names))

    @property
    def _covariance(self) -> Covariance:
        if self._state.covariance is None:
            raise ValueError("this fit has no covariance, because of cov=None; fit with cov='HC0'")
        return self._state.covariance

    @property
    def cov(self) -> Floats:
        """The covariance matrix of `params`."""
        return self._covariance.cov

    @property
    def se(self) -> Floats:
        """The standard errors of `params`."""
        return self._covariance.se

    @property
    def zvalues(self) -> Floats:
        """params / se."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.params / self.se

    @property
    def pvalues(self) -> Floats:
        """Two-sided p-values for each of `params` being zero."""
        from scipy import special

        return 2 * special.ndtr(-np.abs(self.zvalues))

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Lower and upper limits at level 1 - alpha, a row for each of `params`."""
        from scipy import special

        margin = -special.ndtri(read_fraction(alpha, "alpha") / 2) * self.se
        return np.stack([self.params - margin, self.params + margin], axis=-1)

    @property
    def scale(self) -> str:
        """The scale function."""
        return self._state.scale

    @property
    def nobs(self) -> int:
        """The number of observations."""
        return self._state.nobs

    @property
    def loss(self) -> float:
        """The mean of (e**2 + 1) s / 2 at the estimate, in the units of y."""
        return self._state.loss

    @property
    def ols_loss(self) -> float:
        """The loss of OLS with a constant scale: its root mean squared residual."""
        return self._state.ols_loss

    @property
    def converged(self) -> bool:
        return self._state.converged

    @property
    def n_iter(self) -> int:
        """Newton steps on all the rows."""
        return self._state.n_iter

    @property
    def boundary(self) -> NDArray[np.intp]:
        """The positions in the input of the rows whose fitted scale is zero."""
        return np.array(self._state.boundary, dtype=np.intp)

    def wald_test(self, R: ArrayLike, r: ArrayLike | None = None) -> WaldTest:
        """Test R @ params = r. R has a row for each restriction, and r is zero by default."""
        from mvr._wald import independent_restrictions, wald

        covariance = self._covariance
        argument = read(R, "R")
        matrix = np.atleast_2d(argument.values).astype(np.float64)
        if matrix.ndim != 2 or matrix.shape[1] != len(self.params) or len(matrix) == 0:
            raise ValueError(
                f"R has shape {matrix.shape}; it needs a row for each restriction and a column "
                f"for each of the {len(self.params)} parameters, beta and then gamma"
            )
        check_finite(argument._replace(values=matrix))
        target = np.zeros(1) if r is None else read_parameters(np.atleast_1d(r), "r")
        if len(target) not in (1, len(matrix)):
            raise ValueError(f"r has {len(target)} values and R has {len(matrix)} rows")
        rows, gap = independent_restrictions(
            matrix,
            matrix @ self.params - target,
            np.abs(matrix) @ np.abs(self.params) + np.abs(target),
            covariance.basis,
            covariance.se,
        )
        unidentified = self._state.unidentified
        if unidentified is not None:
            gamma_part = rows[:, -unidentified.shape[1] :]
            if np.abs(gamma_part @ unidentified.T).max() > 1e-8:
                raise ValueError(
                    "R involves a scale coefficient that only boundary rows identify; leave out "
                    + listing([n for n, s in zip(self.names, self.se, strict=True) if np.isnan(s)])
                )
        return wald(rows, gap, covariance.working)

    def het_test(self) -> WaldTest:
        """Test that the scale is constant."""
        from mvr._wald import wald

        state, working = self._state, self._covariance.working
        if not state.spread.has_constant:
            raise ValueError("the scale has no intercept, so it cannot be constant; add one to Z")
        # The working gamma is a constant and then slopes, however the columns of Z span it.
        rows = np.eye(len(working))[len(working) - state.spread.size + 1 :]
        if state.unidentified is not None and len(rows):
            free = np.linalg.svd(state.unidentified[:, 1:])[2][len(state.unidentified) :]
            rows = free @ rows
        if len(rows) == 0:
            raise ValueError("the scale has no slope to test; add a column to Z")
        return wald(rows, rows @ state.working_params, working)

    def predict(self, X: ArrayLike) -> Floats:
        """The mean x'beta of each row. Pass the columns as they were passed to the fit."""
        rows = self._state.mean.read(X, "X")
        check_finite(rows)
        return self._state.mean.combine(rows, self.beta)

    def predict_std(self, Z: ArrayLike) -> Floats:
        """The standard deviation s(z'gamma) of each row: NaN, with a warning, where undefined."""
        rows = self._state.spread.read(Z, "Z")
        check_finite(rows)
        t = self._state.spread.combine(rows, self.gamma)
        function = resolve_scale(self.scale)[1]
        if function.bounded and np.any(t <= 0):
            # A boundary row's t is zero, give or take rounding.
            size = self._state.spread.combine(
                rows._replace(values=abs(rows.values)), abs(self.gamma)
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
