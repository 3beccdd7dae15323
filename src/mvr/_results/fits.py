"""The result of fit_many, or of fit_formula with by."""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mvr._common.scalars import read_choice
from mvr._data.arrays import Floats
from mvr._inference import intervals, wald
from mvr._inference.batch_rows import BatchRows
from mvr._inference.comparison import score_test
from mvr._model.record import frozen
from mvr._model.stack import Stack
from mvr._results.alerts import tests_of_batch
from mvr._results.base import Result
from mvr._results.fit import Fit
from mvr._results.tables import long_frame

_NOT_AN_INDEX = (
    "a Fits takes a number, a slice, a mask or a list of numbers; to find a label, look in Fits.by"
)


class Fits(Result):
    """The results of `fit_many`: the numbers of a `Fit`, each with a first axis for the fits.

    ``fits[i]`` is a whole `Fit`. A slice, a mask or a list of positions gives a `Fits`.

    Attributes
    ----------
    beta, gamma, params, se : ndarray
        As in a `Fit`, with a row for each fit. A fit that failed has NaN.
    status : ndarray of str
        For each fit, "ok", "not_converged", or why it failed.
    by : ndarray or None
        Each fit's label, if the fits were made with `by`.

    Notes
    -----
    - It has a `Fit`'s attributes, but for `comparison`, `effects`, `dropped_rows` and
      `failed_resamples`. A call gives at most one warning of each class, which names the fits.
    - The `status` of a fit that failed is "too_few_rows", "not_finite", "bad_weights", "collinear",
      "constant_y", "exact_fit", "no_positive_scale", "bad_scale" or "first_step_on_boundary".
    - With labels, a method gives each row its own fit's value. A formula's fits find the labels in
      the frame, and others need `by`. Without labels, every fit gives a value for every row.
    - A column that only some fits drop is NaN in those.
    - A group that lacks a level gets the fit that its rows get alone, with NaN for that level. If
      it lacks the first, the intercept and the other levels are NaN too. Its predictions hold.
    """

    __slots__ = ("_kept_arrays", "_stack")

    def __init__(self, stack: Stack) -> None:
        self._spec, self._record, self._stack = stack.spec, stack.record, stack
        self._kept_arrays: dict[str, Floats] = {}

    def _shown(self, name: str) -> Floats:
        if name not in self._kept_arrays:
            self._kept_arrays[name] = self._stack.shown(name)
        return self._kept_arrays[name]

    def __repr__(self) -> str:
        counts = ", ".join(f"{n} {name}" for name, n in Counter(self.status.tolist()).items())
        return f"<mvr.Fits: scale={self.scale!r}, {len(self.names)} parameters, {counts}>"

    def __len__(self) -> int:
        return len(self._stack)

    @overload
    def __getitem__(self, index: int) -> Fit: ...
    @overload
    def __getitem__(self, index: slice | Sequence[int] | NDArray[Any]) -> Fits: ...
    def __getitem__(self, index: Any) -> Fit | Fits:
        stack = self._stack
        if isinstance(index, slice):
            return Fits(stack.take(index))
        if np.ndim(chosen := np.asarray(index)) > 0:
            if (
                isinstance(index, tuple)
                or chosen.ndim > 1
                or (chosen.size and chosen.dtype.kind not in "biu")
            ):
                raise TypeError(_NOT_AN_INDEX)
            return Fits(stack.take(chosen if chosen.size else slice(0)))
        if chosen.dtype.kind not in "biu":
            raise TypeError(_NOT_AN_INDEX)
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"there is no fit {index}, since there are {len(self)}")
        index = operator.index(index) % len(self)
        if not stack.solved[index]:
            raise ValueError(f"fit {stack.name(index)} has no result: {self.status[index]}")
        return Fit(*stack.single(index))

    def __iter__(self) -> Iterator[Fit]:
        return (self[i] for i in range(len(self)))

    def __getstate__(self) -> dict[str, Any]:
        from mvr._saving.format import pickled_batch

        return pickled_batch(self._stack)

    def __setstate__(self, state: dict[str, Any]) -> None:
        from mvr._saving.format import unpickled_batch

        Fits.__init__(self, unpickled_batch(state))

    def predict(self, X: ArrayLike, *, by: Any = None) -> Floats:
        """Predict means with every fit, or with each row's own.

        Parameters
        ----------
        X : array_like or data frame
            Rows of shape (n, k) for all the m fits, or (m, n, k) for each fit's own. Leave out any
            intercept that was added. For a formula, a frame with its variables and labels.
        by : array_like or data frame, optional
            A label for each row, which its own fit then predicts. One that has no fit gives NaN.

        Returns
        -------
        ndarray of shape (m, n), or (n,) with labels
            The means. A fit that failed gives NaN.
        """
        with BatchRows(self._stack, X=X, by=by) as rows:
            return self._predictor.mean(rows)

    def predict_std(self, Z: ArrayLike, *, by: Any = None) -> Floats:
        """Predict standard deviations with every fit, or with each row's own.

        Parameters
        ----------
        Z : array_like or data frame
            As `X` is for `predict`, but with the scale's columns.
        by : array_like or data frame, optional
            A label for each row, which its own fit then predicts. One that has no fit gives NaN.

        Returns
        -------
        ndarray of shape (m, n), or (n,) with labels
            The standard deviations. A fit that failed gives NaN.

        Warns
        -----
        RuntimeWarning
            At most one, which names the fits. Its causes are those of a `Fit`'s, and a label that
            has no fit.
        """
        with BatchRows(self._stack, Z=Z, by=by) as rows:
            return self._predictor.std(rows)

    def predict_interval(
        self,
        X: ArrayLike,
        *,
        Z: ArrayLike | None = None,
        by: Any = None,
        alpha: float = 0.05,
        kind: Literal["observation", "mean", "std"] = "observation",
        residuals: ArrayLike | None = None,
    ) -> Floats:
        """Give intervals with every fit, or with each row's own.

        Parameters
        ----------
        X : array_like or data frame
            Rows of shape (n, k) for all the m fits, or (m, n, k) for each fit's own. Leave out any
            intercept that was added. For a formula, a frame with its variables and labels.
        Z : array_like or data frame, optional
            The scale's columns, shaped like `X`, if the fits had their own.
        by : array_like or data frame, optional
            A label for each row, which its own fit then predicts. One that has no fit gives NaN.
        alpha, kind, residuals
            As for `Fit.predict_interval`. The fits share one list of standardised residuals.

        Returns
        -------
        ndarray of shape (m, n, 2), or (n, 2) with labels
            The lower and the upper limits.

        Warns
        -----
        RuntimeWarning
            At most one, which names the fits. Its causes are those of a `Fit`'s, and a label that
            has no fit.
        """
        with BatchRows(self._stack, X=X, Z=Z, by=by) as rows:
            return intervals.interval(self._predictor, rows, alpha, kind, residuals)

    def predict_quantile(
        self,
        X: ArrayLike,
        q: ArrayLike,
        *,
        Z: ArrayLike | None = None,
        by: Any = None,
        residuals: ArrayLike | None = None,
    ) -> Floats:
        """Predict quantiles with every fit, or with each row's own.

        Parameters
        ----------
        X : array_like or data frame
            Rows of shape (n, k) for all the m fits, or (m, n, k) for each fit's own. Leave out any
            intercept that was added. For a formula, a frame with its variables and labels.
        q : float or list of float
            Probabilities between 0 and 1.
        Z : array_like or data frame, optional
            The scale's columns, shaped like `X`, if the fits had their own.
        by : array_like or data frame, optional
            A label for each row, which its own fit then predicts. One that has no fit gives NaN.
        residuals : array_like, optional
            As for `Fit.predict_quantile`. The fits share one list.

        Returns
        -------
        ndarray of shape (m, n), or (n,) with labels
            The quantiles, with a last axis for `q` if it is a list.

        Warns
        -----
        RuntimeWarning
            At most one, which names the fits. Its causes are those of a `Fit`'s, and a label that
            has no fit.
        """
        with BatchRows(self._stack, X=X, Z=Z, by=by) as rows:
            return intervals.quantiles(self._predictor, rows, q, residuals)

    def wald_test(
        self, R: ArrayLike | Sequence[str] | Mapping[str, float], r: ArrayLike | None = None
    ) -> wald.WaldTest:
        """Test the same linear restrictions in every fit.

        Parameters
        ----------
        R, r
            As for `Fit.wald_test`.

        Returns
        -------
        WaldTest
            Its `statistic` and `pvalue` have a value for each fit. One that failed has NaN.

        Warns
        -----
        RuntimeWarning
            If some fits have no test, as where a coefficient was dropped. They give NaN too.
        """
        tested = wald.wald_test(self._spec, self._record, R, r, self._stack.unknown)
        return tests_of_batch(tested, self._stack)

    def het_test(self, kind: Literal["score", "wald"] = "score") -> wald.WaldTest:
        """Test in every fit that the standard deviation is constant.

        Parameters
        ----------
        kind : {"score", "wald"}, default "score"
            As for `Fit.het_test`.

        Returns
        -------
        WaldTest
            Its `statistic` and `pvalue` have a value for each fit. One that failed has NaN.

        Warns
        -----
        RuntimeWarning
            If some fits have no test, as where their clusters are too few. They give NaN too.
        """
        if read_choice(kind, "kind", {"score": True, "wald": False}, "'wald' or 'score'"):
            return tests_of_batch(score_test(self._spec, self._record), self._stack)
        self._spec.require_covariance()
        return tests_of_batch(wald.het_test_of_each(self._stack), self._stack)

    def residuals(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        Z: ArrayLike | None = None,
        by: Any = None,
        standardized: bool = False,
    ) -> Floats:
        """Compute residuals under every fit, or under each row's own.

        Parameters
        ----------
        X : array_like or data frame
            As for `predict`.
        y : array_like of shape (n,) or (m, n), optional
            The outcome, or each fit's own. A formula's fits find it in `X`.
        Z, by
            As for `predict_interval`.
        standardized : bool, default False
            Divide each residual by its row's standard deviation.

        Returns
        -------
        ndarray of shape (m, n), or (n,) with labels
            The residuals. A fit that failed gives NaN.
        """
        with BatchRows(self._stack, X=X, y=y, Z=Z, by=by) as rows:
            return self._predictor.residuals(rows, standardized)

    def loglik(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        Z: ArrayLike | None = None,
        by: Any = None,
        counts: ArrayLike | None = None,
    ) -> Floats:
        """Compute each fit's log-likelihood of rows, under normal errors.

        Parameters
        ----------
        X, y, Z, by
            As for `residuals`. With labels, each fit has the rows of its own.
        counts : array_like of shape (n,), optional
            How many times each row occurs.

        Returns
        -------
        ndarray of shape (m,)
            The sum over each fit's rows. A fit that failed gives NaN.
        """
        with BatchRows(self._stack, X=X, y=y, Z=Z, by=by, counts=counts) as rows:
            return np.asarray(self._predictor.loglik(rows))

    def to_frame(self, alpha: float = 0.05) -> Any:
        """Put the coefficients into a long pandas frame.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of confidence.

        Returns
        -------
        pandas.DataFrame
            A row for each fit and parameter. The columns are the fit's labels, or else its number
            as ``fit``; the parameter's ``name``; those of `Fit.to_frame`; and the fit's ``status``,
            ``nobs`` and ``boundary_rows``. Do not report the tests of a fit with boundary rows.
        """
        return long_frame(self, self._stack, alpha)

    @property
    def by(self) -> NDArray[Any] | None:
        """Each fit's label, in sorted order: a tuple, if there were several columns of them."""
        if (keys := self._stack.keys) is None:
            return None
        if len(keys.columns) == 1:
            return frozen(keys.columns[0].view())
        return np.fromiter(keys.plain(), object, len(self))

    @property
    def df(self) -> int | NDArray[Any] | None:
        """As for a Fit, with a row for each fit under `Jackknife`.

        With `Cluster` there is one for each fit if they differ in their numbers of clusters.
        """
        if self._record.degrees is not None:
            return self._shown("degrees")
        if self._spec.cov.df is None or not self._stack.solved.any():
            return self._spec.cov.df
        each = self._record.cluster_degrees.astype(np.int64)
        return int(each[0]) if (each == each[0]).all() else self._stack.spread(each, 0)

    @property
    def status(self) -> NDArray[np.str_]:
        """For each fit, "ok", "not_converged", or why it has NaN for numbers."""
        return self._stack.status

    @property
    def converged(self) -> NDArray[np.bool_]:
        """For each fit, whether the solver met its tolerance."""
        return np.asarray(self.status == "ok")

    @property
    def nobs(self) -> NDArray[np.int64]:
        """Each fit's number of rows with weight, or the sum of their counts."""
        return self._stack.nobs

    @property
    def loss(self) -> Floats:
        """Each fit's mean of (e**2 + 1) s / 2, in the units of y."""
        return frozen(self._stack.spread(self._record.loss))

    @property
    def ols_loss(self) -> Floats:
        """For each fit, the loss of OLS: its root mean squared residual."""
        return frozen(self._stack.spread(self._record.ols_loss))

    @property
    def n_iter(self) -> NDArray[np.int64]:
        """The number of steps that the solver took for each fit."""
        return frozen(self._stack.spread(self._record.iterations, 0))

    @property
    def boundary(self) -> list[NDArray[np.intp]]:
        """For each fit, the positions among its own rows of those whose fitted scale is zero."""
        rows, starts = self._stack.boundary
        return np.split(rows.astype(np.intp), starts[1:-1]) if len(self) else []
