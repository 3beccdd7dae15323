"""The result of a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mvr._data.arrays import Floats
from mvr._data.frames import is_dask
from mvr._data.scalars import read_choice, read_fraction
from mvr._inference import prediction, serving, wald
from mvr._inference.comparison import Comparison, compare, score_test
from mvr._inference.rows import Rows
from mvr._model.estimates import AnyEstimates
from mvr._model.scales import Scale
from mvr._model.specification import Specification
from mvr._results.summary import Summary
from mvr._results.tables import Tabulated


class Fit(Tabulated):
    """A fitted mean-variance regression. It is immutable and holds no rows of data."""

    __slots__ = ("_intervals",)
    _intervals: serving.Intervals | None  # made on first use
    _estimates: AnyEstimates

    def __repr__(self) -> str:
        return (
            f"<mvr.Fit: scale={self.scale!r}, nobs={self.nobs}, {len(self.params)} parameters, "
            f"loss={self.loss:.6g}{'' if self.converged else ', not converged'}>"
        )

    @property
    def _parts(self) -> tuple[Specification, AnyEstimates]:
        return self._spec, self._estimates

    @property
    def nobs(self) -> int:
        """The number of observations."""
        return self._estimates.nobs

    @property
    def loss(self) -> float:
        """The mean of (e**2 + 1) s / 2 at the estimate, in the units of y."""
        return self._estimates.loss

    @property
    def ols_loss(self) -> float:
        """The loss of OLS with a constant scale: its root mean squared residual."""
        return self._estimates.ols_loss

    @property
    def converged(self) -> bool:
        return self._estimates.converged

    @property
    def n_iter(self) -> int:
        """The solver's steps on all the rows."""
        return self._estimates.iterations

    @property
    def boundary(self) -> NDArray[np.intp]:
        """The positions in the input of the rows whose fitted scale is zero."""
        return np.array(self._estimates.boundary, dtype=np.intp)

    @property
    def dropped_rows(self) -> NDArray[np.intp]:
        """The positions in the input of the rows that were missing, or alone in a level."""
        return np.sort(np.array(self._spec.left_out, dtype=np.intp))

    @property
    def effects(self) -> dict[str, dict[Any, float]]:
        """For each absorbed factor, its levels' estimates. The first carries the constant."""
        return {
            factor.name: {
                level: effect
                for level, effect in zip(factor.levels, factor.estimates.tolist(), strict=True)
                if effect == effect
            }
            for factor in self._spec.absorbed.factors
        }

    @property
    def failed_resamples(self) -> int:
        """How many bootstrap resamples had no fit, and are not in the covariance."""
        return self._spec.cov.failed_resamples

    @property
    def comparison(self) -> Comparison | None:
        """With compare=True: `ols_beta`, `ols_se`, and `zvalues` and `pvalues` of beta - OLS."""
        return compare(*self._parts)

    def wald_test(
        self, R: ArrayLike | Sequence[str] | Mapping[str, float], r: ArrayLike | None = None
    ) -> wald.WaldTest:
        """Test R @ params = r, where r is zero by default.

        R is equations such as "a + b = 0, c = 2"; a coefficient's or a term's name, or a list of
        them; a dict of coefficients and their values; or a matrix with a row for each restriction.
        A frame's columns are matched by name.
        """
        return wald.wald_test(*self._parts, R, r)

    def het_test(self, kind: Literal["wald", "score"] = "wald") -> wald.WaldTest:
        """Test that the scale is constant.

        "score" is Koenker's test at OLS, or with clusters or periods Hotelling's F. It needs
        compare=True, and holds its size far better in small samples.
        """
        tests = {"wald": wald.het_test, "score": score_test}
        return read_choice(kind, "kind", tests, "'wald' or 'score'")(*self._parts)

    def wild_test(
        self,
        name: str,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        value: float = 0,
        reps: int = 999,
        seed: int | np.random.Generator | None = None,
        alpha: float | None = 0.05,
        Z: ArrayLike | None = None,
        absorb: Any = None,
        weights: ArrayLike | None = None,
        counts: ArrayLike | None = None,
        groups: Any = None,
        threads: int | None = None,
        progress: bool = False,
    ) -> wald.WildTest:
        """Test that one coefficient of the mean is `value`, by the wild bootstrap under the null.

        It holds its size with few rows or few clusters. Pass the fit's own rows, and a clustered
        fit's `groups`. A formula's fit finds again the columns that were given to it by name.
        The interval, at level 1 - alpha, takes some fifteen times as long; alpha=None skips it.
        """
        from mvr._inference.wild import wild_test

        given = {"absorb": absorb, "weights": weights, "counts": counts, "groups": groups}
        rows = Rows(self._spec, True, X=X, y=y, Z=Z, **given)
        return wild_test(*self._parts, name, rows, value, reps, seed, alpha, threads, progress)

    def predict(self, X: ArrayLike, *, absorb: Any = None) -> Floats:
        """Each row's mean, x'beta plus any absorbed effects.

        Pass the columns as they were passed to the fit.
        """
        plain: Any = X
        if absorb is None and (mean := serving.plain_mean(*self._parts, plain)) is not None:
            return mean
        if is_dask(X) and absorb is None:
            return prediction.predict_lazily(self.predict, X, "mean")
        return prediction.mean(*self._parts, Rows(self._spec, X=X, absorb=absorb))

    def predict_std(self, Z: ArrayLike) -> Floats:
        """The standard deviation s(z'gamma) of each row: NaN, with a warning, where undefined."""
        if is_dask(Z):
            return prediction.predict_lazily(self.predict_std, Z, "std")
        return prediction.std(*self._parts, Rows(self._spec, Z=Z).z)

    def predict_interval(
        self,
        X: ArrayLike,
        *,
        Z: ArrayLike | None = None,
        absorb: Any = None,
        alpha: float = 0.05,
        kind: Literal["observation", "mean"] = "observation",
        residuals: ArrayLike | None = None,
    ) -> Floats:
        """Lower and upper limits for each row's new observation, or for its mean.

        The interval for an observation takes the errors to be Gaussian, and for a shrunk fit uses
        Student's t. Given the standardised `residuals` of rows held out from the fit, it is
        split-conformal instead, and holds for errors of any shape.
        """
        if kind == "observation" and Z is absorb is residuals is None and type(X) is np.ndarray:
            if not hasattr(self, "_intervals"):
                self._spec.require_covariance()
                self._intervals = serving.prepare_intervals(*self._parts)
            found = serving.plain_interval(*self._parts, self._intervals, X, alpha)
            if found is not None:
                return found
        if kind not in ("observation", "mean"):
            raise ValueError(f"kind must be 'observation' or 'mean', not {kind!r}")
        rows = Rows(self._spec, X=X, Z=Z, absorb=absorb)
        if residuals is None:
            self._spec.require_covariance()
            limits = -1.0, 1.0
            if kind == "mean":
                unit = self._critical_value(alpha) * prediction.mean_std(*self._parts, rows)
            else:
                tail = read_fraction(alpha, "alpha") / 2
                unit = -prediction.observation_quantiles(*self._parts, rows, tail)
        elif kind == "mean":
            raise ValueError("residuals calibrate an observation's interval, not kind='mean'")
        else:
            unit = prediction.std(*self._parts, rows.z)
            limits = prediction.conformal_limits(
                *self._parts, residuals, read_fraction(alpha, "alpha")
            )
        return prediction.mean(*self._parts, rows)[:, None] + np.outer(unit, limits)

    def predict_quantile(
        self,
        X: ArrayLike,
        q: ArrayLike,
        *,
        Z: ArrayLike | None = None,
        absorb: Any = None,
        residuals: ArrayLike | None = None,
    ) -> Floats:
        """The value that each row's new observation falls below with probability q.

        For several q there is a column for each. It agrees with `predict_interval`; or, given
        the standardised `residuals` of held-out rows, it follows their shape.
        """
        rows = Rows(self._spec, X=X, Z=Z, absorb=absorb)
        return prediction.quantiles(*self._parts, rows, q, residuals)

    def residuals(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        Z: ArrayLike | None = None,
        absorb: Any = None,
        standardized: bool = False,
    ) -> Floats:
        """y - x'beta, divided by s(z'gamma) if standardized. A formula's fit finds y in X."""
        rows = Rows(self._spec, X=X, y=y, Z=Z, absorb=absorb)
        raw = prediction.residuals(*self._parts, rows)
        return raw / prediction.nonzero_std(*self._parts, rows.z) if standardized else raw

    def loglik(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        Z: ArrayLike | None = None,
        absorb: Any = None,
        counts: ArrayLike | None = None,
    ) -> float:
        """The Gaussian log-likelihood, summed over the rows. It compares with that of OLS."""
        return prediction.loglik(
            *self._parts, Rows(self._spec, X=X, y=y, Z=Z, absorb=absorb, counts=counts)
        )

    def influence(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        Z: ArrayLike | None = None,
        absorb: Any = None,
        weights: ArrayLike | None = None,
        counts: ArrayLike | None = None,
    ) -> Floats:
        """The influence function of each row, with a column for each of `params`.

        Leaving a row out changes `params` by about minus its influence over `nobs`. With
        absorbed effects the rows must be the fit's own, with their `counts`.
        """
        from mvr._inference.influence import influence

        rows = Rows(self._spec, True, X=X, y=y, Z=Z, absorb=absorb, weights=weights, counts=counts)
        return influence(*self._parts, rows)

    def summary(self, alpha: float = 0.05) -> Summary:
        """A table of the estimates, with intervals at level 1 - alpha. Print it."""
        from mvr._results.report import summarise

        return summarise(self, self._estimates, alpha)

    def to_json(self) -> str:
        """The fit as JSON, exact to the bit. It holds no code: see `from_json`."""
        from mvr._results.saving import to_json

        return to_json(*self._parts)

    @classmethod
    def from_json(cls, text: str | bytes, *, scale: Scale | None = None) -> Fit:
        """Open what `to_json` wrote, in this release or any before. No code is run.

        A fit with a custom scale needs that `scale` again for standard deviations. A formula's fit
        predicts from its encoded columns, not from the raw frame.
        """
        from mvr._results.saving import from_json

        return cls(*from_json(text, scale))

    def __getstate__(self) -> dict[str, Any]:
        from mvr._results.saving import pickled

        return pickled(*self._parts)

    def __setstate__(self, state: dict[str, Any]) -> None:
        from mvr._results.saving import unpickled

        self._spec, self._estimates = unpickled(state)
