"""The result of a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mvr._common.scalars import read_choice
from mvr._data.arrays import Floats, Mask
from mvr._data.containers.arguments import is_dask
from mvr._inference import intervals, prediction, wald
from mvr._inference.comparison import Comparison, compare, score_test
from mvr._inference.rows import Rows
from mvr._model.record import Record, with_nan_at
from mvr._model.scales import Scale
from mvr._model.specification import Specification
from mvr._results.alerts import warn_about_slopes, warn_about_wild_samples
from mvr._results.summary import Summary
from mvr._results.tables import Tabulated


class Fit(Tabulated):
    """A fitted mean-variance regression, as `fit` and `fit_formula` return it.

    A Fit is immutable and holds no rows of data, so a method that needs rows takes them as
    arguments. Start with ``print(fit.summary())``.

    Pass rows as they were passed to the fit, without an added constant. Named columns and labels
    are matched by name, and a formula's fit takes one frame in place of `X`, `y` and `Z`. A missing
    value is refused, or gives NaN if the fit had ``missing="drop"``. In an interval, `kind` is
    "observation", "mean" or "std".

    Attributes
    ----------
    beta, gamma : ndarray
        The coefficients of the mean x'beta, and of the standard deviation s(z'gamma).
    params : ndarray
        `beta` and then `gamma`. `names`, `se`, `cov`, `zvalues` and `pvalues` follow this order.
    boundary : ndarray
        The rows whose fitted standard deviation is zero. As a rule there are none.
    """

    __slots__ = ()

    def __init__(self, spec: Specification, record: Record) -> None:
        self._spec, self._record = spec, record

    def __repr__(self) -> str:
        return (
            f"<mvr.Fit: scale={self.scale!r}, nobs={self.nobs}, {len(self.params)} parameters, "
            f"loss={self.loss:.6g}{'' if self.converged else ', not converged'}>"
        )

    @property
    def _parts(self) -> tuple[Specification, Record]:
        return self._spec, self._record

    @property
    def _unknown(self) -> Mask | None:
        aliased = self._spec.aliased
        return np.isin(np.arange(len(self._record.params)), aliased) if aliased else None

    def _shown(self, name: str) -> Floats:
        array, unknown = getattr(self._record, name), self._unknown
        return array if unknown is None else with_nan_at(array, unknown)

    @property
    def nobs(self) -> int:
        """The number of rows with weight, or the sum of their counts."""
        return int(self._record.nobs)

    @property
    def loss(self) -> float:
        """The mean of (e**2 + 1) s / 2 at the estimate, in the units of y."""
        return float(self._record.loss)

    @property
    def ols_loss(self) -> float:
        """The loss of OLS, with its constant scale: its root mean squared residual.

        As in `loss`, the share of the residuals that absorbed effects take is put back.
        """
        return self._spec.absorbed.inflated(self._record.ols_loss)

    @property
    def converged(self) -> bool:
        """Whether the solver met its tolerance."""
        return bool(self._record.converged)

    @property
    def n_iter(self) -> int:
        """The number of steps that the solver took on all the rows."""
        return int(self._record.iterations)

    @property
    def boundary(self) -> NDArray[np.intp]:
        """The positions in the input of the rows whose fitted scale is zero."""
        return np.array(self._record.boundary, dtype=np.intp)

    @property
    def dropped_rows(self) -> NDArray[np.intp]:
        """The positions in the input of the rows that were missing, or alone in a level."""
        return np.sort(np.array(self._spec.left_out, dtype=np.intp))

    @property
    def effects(self) -> dict[str, dict[Any, float]]:
        """A dict of levels and effects for each absorbed factor. The first's hold the constant."""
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
        """Test linear restrictions on the coefficients, ``R @ params = r``.

        Parameters
        ----------
        R : str, list of str, dict or array_like
            Equations in the coefficients' `names`, such as ``"a + b = 0, c = 2"``. Or the name of
            a coefficient or of a formula's term, or a list of such names. Or a dict of
            coefficients and their values. Or a matrix with a row for each restriction, whose
            columns are matched by name if it is a frame.
        r : float or array_like, optional
            The values under the hypothesis, unless `R` holds them. They are zero by default.

        Returns
        -------
        WaldTest
            With `statistic`, `df` and `pvalue`. The test is chi-squared, or F with clusters or
            the jackknife.

        Raises
        ------
        ValueError
            If the restrictions involve a coefficient that has no standard error, or are more than
            the clusters can carry.
        """
        return wald.sole_test(wald.wald_test(*self._parts, R, r, self._unknown))

    def het_test(self, kind: Literal["score", "wald"] | None = None) -> wald.WaldTest:
        """Test that the standard deviation is constant.

        Parameters
        ----------
        kind : {"score", "wald"}, optional
            "score" is Koenker's test on the residuals of OLS. It is the default, and the test that
            the summary prints. "wald" tests that the slopes of `gamma` are zero. It is the default
            only for a fit that an earlier release saved without the score test.

        Returns
        -------
        WaldTest
            With `statistic`, `df` and `pvalue`.

        Raises
        ------
        ValueError
            If the scale has no intercept or no slope, or the clusters are too few.

        Warns
        -----
        RuntimeWarning
            If "wald" has to leave out slopes that have no standard error.
        """
        tests = {"wald": wald.het_test, "score": score_test}
        if kind is None:
            kind = "wald" if self._record.score_statistic is None else "score"
        test = read_choice(kind, "kind", tests, "'wald' or 'score'")(*self._parts)
        found = wald.sole_test(test)
        if kind == "wald":
            warn_about_slopes(*self._parts)
        return found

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
        """Test one coefficient of the mean by the wild bootstrap.

        The test refits on samples whose residuals have random signs. It keeps close to its
        nominal size with few rows or few clusters, where the usual test rejects too often.

        Parameters
        ----------
        name : str
            One of the mean's `names`.
        X : array_like or data frame
            The fit's own regressors, or its formula's data.
        y : array_like, optional
            The outcome. A formula's fit finds it in `X`.
        value : float, default 0
            The coefficient's value under the hypothesis.
        reps : int, default 999
            The number of refits.
        seed : int or numpy.random.Generator, optional
            A seed gives the same result each time, on any number of threads.
        alpha : float or None, default 0.05
            One minus the level of the interval. The interval takes some fifteen times as long as
            the test, and None skips it.
        Z, absorb, weights, counts, groups : array_like, optional
            Those that the fit was given; `groups` are its clusters. A formula's fit finds again
            any that it was given by name.
        threads : int, optional
            The most threads to use.
        progress : bool, default False
            Report the refits on standard error.

        Returns
        -------
        WildTest
            With `statistic`, `pvalue` and `conf_int`.

        Raises
        ------
        ValueError
            If the rows are not the fit's own, or the fit has `HAC` errors.
        """
        from mvr._inference.wild import wild_test

        given = {"absorb": absorb, "weights": weights, "counts": counts, "groups": groups}
        rows = Rows(self._spec, True, X=X, y=y, Z=Z, **given)
        test, failed = wild_test(
            *self._parts, name, rows, value, reps, seed, alpha, threads, progress
        )
        warn_about_wild_samples(failed, reps)
        return test

    def predict(self, X: ArrayLike, *, absorb: Any = None) -> Floats:
        """Predict each row's mean: x'beta, plus any absorbed effects.

        Parameters
        ----------
        X : array_like or data frame
            The rows, with the columns that the fit was given. Leave out any intercept that it
            added. For a formula's fit, a frame with the formula's variables.
        absorb : array_like or data frame, optional
            The rows' labels, if the fit was given `absorb`.

        Returns
        -------
        ndarray of shape (n,)
            The means. Dask input gives a lazy Dask result.

        Raises
        ------
        ValueError
            If a column is absent, or a category is one that the fit never saw.
        """
        if absorb is None and (mean := self._predictor.plain_mean(X)) is not None:
            return mean
        if is_dask(X) and absorb is None:
            return prediction.predict_lazily(self.predict, X, "mean")
        return self._predictor.mean(Rows(self._spec, X=X, absorb=absorb))

    def predict_std(self, Z: ArrayLike) -> Floats:
        """Predict each row's standard deviation, s(z'gamma).

        It is held above the least of the fit's own that is not zero. If s can grow faster than t,
        as exp does, it is also held below the greatest.

        Parameters
        ----------
        Z : array_like or data frame
            The rows, with the scale's columns. Those are the columns of X unless the fit had its
            own Z. For a formula's fit, a frame with the formula's variables.

        Returns
        -------
        ndarray of shape (n,)
            The standard deviations. Dask input gives a lazy Dask result.

        Warns
        -----
        RuntimeWarning
            If the fit cannot describe a row, as one outside the span of its own. That gives NaN.
        """
        if (std := self._predictor.plain_std(Z)) is not None:
            return std
        if is_dask(Z):
            return prediction.predict_lazily(self.predict_std, Z, "std")
        return self._predictor.std(Rows(self._spec, Z=Z))

    def predict_interval(
        self,
        X: ArrayLike,
        *,
        Z: ArrayLike | None = None,
        absorb: Any = None,
        alpha: float = 0.05,
        kind: Literal["observation", "mean", "std"] = "observation",
        residuals: ArrayLike | None = None,
    ) -> Floats:
        """Give each row an interval for a new observation, for its mean or for its scale.

        The interval for an observation follows the shape of the fit's residuals, and allows for
        the errors in the fitted mean and scale. With `residuals` it is split-conformal.

        Parameters
        ----------
        X : array_like or data frame
            The rows, with the columns that the fit was given. Leave out any intercept that it
            added. For a formula's fit, a frame with the formula's variables.
        Z : array_like or data frame, optional
            The scale's columns, if the fit had its own and `X` does not hold them by name.
        absorb : array_like or data frame, optional
            The rows' labels, if the fit was given `absorb`.
        alpha : float, default 0.05
            One minus the level of confidence.
        kind : {"observation", "mean", "std"}, default "observation"
            What the interval is to cover. "std" is the standard deviation that `predict_std`
            estimates.
        residuals : array_like, optional
            The standardised residuals of rows that were held out from the fit. Their
            distribution then takes the place of the one that the fit found.

        Returns
        -------
        ndarray of shape (n, 2)
            The lower and the upper limits.

        Warns
        -----
        RuntimeWarning
            If the fit cannot describe a row, as one outside the span of its own. That gives NaN.
        """
        is_plain = kind == "observation" and Z is absorb is residuals is None
        if (
            is_plain
            and (found := self._predictor.plain_quantiles(X, intervals.tails(alpha))) is not None
        ):
            return found
        rows = Rows(self._spec, X=X, Z=Z, absorb=absorb)
        if kind == "std" and (self._spec.formula or Z is not None):  # it needs nothing of the mean
            rows = Rows(self._spec, Z=X if Z is None else Z)
        return intervals.interval(self._predictor, rows, alpha, kind, residuals)

    def predict_quantile(
        self,
        X: ArrayLike,
        q: ArrayLike,
        *,
        Z: ArrayLike | None = None,
        absorb: Any = None,
        residuals: ArrayLike | None = None,
    ) -> Floats:
        """Predict the value that each row's new observation falls below with probability `q`.

        Without `residuals`, the quantiles agree with the limits of `predict_interval`.

        Parameters
        ----------
        X : array_like or data frame
            The rows, with the columns that the fit was given. Leave out any intercept that it
            added. For a formula's fit, a frame with the formula's variables.
        q : float or list of float
            Probabilities between 0 and 1.
        Z : array_like or data frame, optional
            The scale's columns, if the fit had its own and `X` does not hold them by name.
        absorb : array_like or data frame, optional
            The rows' labels, if the fit was given `absorb`.
        residuals : array_like, optional
            The standardised residuals of rows that were held out from the fit. Their
            distribution then takes the place of the one that the fit found.

        Returns
        -------
        ndarray of shape (n,) or (n, len(q))
            The quantiles, with a column for each `q` if it is a list.

        Warns
        -----
        RuntimeWarning
            If the fit cannot describe a row, as one outside the span of its own. That gives NaN.
        """
        rows = Rows(self._spec, X=X, Z=Z, absorb=absorb)
        return intervals.quantiles(self._predictor, rows, q, residuals)

    def residuals(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        Z: ArrayLike | None = None,
        absorb: Any = None,
        standardized: bool = False,
    ) -> Floats:
        """Compute each row's residual, y less its fitted mean.

        Parameters
        ----------
        X : array_like or data frame
            The rows, with the columns that the fit was given. Leave out any intercept that it
            added. For a formula's fit, a frame with the formula's variables.
        y : array_like, optional
            The outcome. A formula's fit finds it in `X`.
        Z : array_like or data frame, optional
            The scale's columns, if the fit had its own and `X` does not hold them by name.
        absorb : array_like or data frame, optional
            The rows' labels, if the fit was given `absorb`.
        standardized : bool, default False
            Divide each residual by its row's standard deviation.

        Returns
        -------
        ndarray of shape (n,)
            The residuals. A standardised one is divided by `predict_std`.
        """
        rows = Rows(self._spec, X=X, y=y, Z=Z, absorb=absorb)
        return self._predictor.residuals(rows, standardized)

    def loglik(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        Z: ArrayLike | None = None,
        absorb: Any = None,
        counts: ArrayLike | None = None,
    ) -> float:
        """Compute the log-likelihood of rows under normal errors.

        On held-out rows it tells a good scale from a bad one, and compares with that of OLS.

        Parameters
        ----------
        X : array_like or data frame
            The rows, with the columns that the fit was given. Leave out any intercept that it
            added. For a formula's fit, a frame with the formula's variables.
        y : array_like, optional
            The outcome. A formula's fit finds it in `X`.
        Z : array_like or data frame, optional
            The scale's columns, if the fit had its own and `X` does not hold them by name.
        absorb : array_like or data frame, optional
            The rows' labels, if the fit was given `absorb`.
        counts : array_like, optional
            How many times each row occurs.

        Returns
        -------
        float
            The sum over the rows. Each has the standard deviation of `predict_std`.
        """
        rows = Rows(self._spec, X=X, y=y, Z=Z, absorb=absorb, counts=counts)
        return float(self._predictor.loglik(rows))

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
        """Compute each row's influence: about `nobs` times what it adds to `params`.

        Parameters
        ----------
        X : array_like or data frame
            The rows, with the columns that the fit was given. Leave out any intercept that it
            added. For a formula's fit, a frame with the formula's variables.
            With absorbed effects they must be all of the fit's own rows.
        y : array_like, optional
            The outcome. A formula's fit finds it in `X`.
        Z : array_like or data frame, optional
            The scale's columns, if the fit had its own and `X` does not hold them by name.
        absorb : array_like or data frame, optional
            The rows' labels, if the fit was given `absorb`.
        weights, counts : array_like, optional
            Those that the fit was given.

        Returns
        -------
        ndarray of shape (n, len(params))
            The influence function. Leaving out one copy of a row changes `params` by about minus
            its influence over `nobs`. That is a first-order change, so it says little of a
            boundary row or of one whose leverage is near 1.
        """
        from mvr._inference.influence import influence

        rows = Rows(self._spec, True, X=X, y=y, Z=Z, absorb=absorb, weights=weights, counts=counts)
        return influence(self._predictor, rows)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Make a table of the estimates, with notes on whatever could mislead.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of confidence.

        Returns
        -------
        Summary
            Print it, or call its `as_text`, `as_html` or `as_latex`.
        """
        from mvr._results.report import summarise

        return summarise(self, self._record, alpha)

    def to_json(self) -> str:
        """Save the fit as JSON, exact to the bit.

        JSON holds no code, so it keeps neither a custom `Scale` nor a formula's encodings. A
        pickle keeps both.

        Returns
        -------
        str
            Text that `from_json` opens, in this release and in every later one.
        """
        from mvr._saving.format import to_json

        return to_json(*self._parts)

    @classmethod
    def from_json(cls, text: str | bytes, *, scale: Scale | None = None) -> Fit:
        """Open a fit that `to_json` saved, in this release or an earlier one. No code is run.

        Parameters
        ----------
        text : str or bytes
            The JSON.
        scale : Scale, optional
            The fit's custom scale, if it had one. Standard deviations need it.

        Returns
        -------
        Fit
            A formula's fit then predicts from its encoded columns, not from the raw frame.

        Raises
        ------
        ValueError
            If the text is damaged, or comes from a newer release.
        """
        from mvr._saving.format import from_json

        return cls(*from_json(text, scale))

    def __getstate__(self) -> dict[str, Any]:
        from mvr._saving.format import pickled

        return pickled(*self._parts)

    def __setstate__(self, state: dict[str, Any]) -> None:
        from mvr._saving.format import unpickled

        self._spec, self._record = unpickled(state)
