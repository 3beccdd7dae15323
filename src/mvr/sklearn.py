"""A scikit-learn regressor over mvr.fit. It needs the extra `sklearn`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

import mvr
from mvr import _core
from mvr._api.pipeline import run
from mvr._backends.prepare import prepare
from mvr._common.extras import require
from mvr._data.arrays import Argument, Floats, check_finite, read, read_vector
from mvr._data.containers.arguments import has_mask, is_frame, take_apart
from mvr._data.rounding import precision_of, rounding_of
from mvr._data.sample import check_weights, read_sample
from mvr._data.sparse import is_sparse, read_sparse
from mvr._inference.rows import Rows
from mvr._model.options import read_options
from mvr._model.scales import ScaleLike, needs_constant

require("sklearn", "sklearn", "mvr.sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["MVRegressor"]

_ACCEPTED = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


def _checked(value: Any) -> Any:
    """scikit-learn ignores a mask, converts a sparse matrix unchecked, and can sort it in place."""
    if is_sparse(value):
        return read_sparse(value, "X").matrix if value.ndim == 2 else value
    return read(value, "a masked array").values if has_mask(value) else value


class MVRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Mean-variance regression, which predicts a standard deviation as well as a mean.

    Parameters
    ----------
    scale : {"linear", "exp", "softplus"}, Power or Scale, default "linear"
        The function that turns a linear index into the standard deviation.
    scale_features : int, str or list of them, optional
        The positions or names of the features that the standard deviation depends on. By default
        it depends on all.
    fit_intercept : bool, default True
        Whether the mean and the standard deviation get an intercept.
    cov : {"auto", "HC0", "HC1", "HC3"}, Jackknife or None, default "auto"
        The kind of standard errors.
    efficient, shrink, tol, max_iter, threads
        As for `mvr.fit`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The mean's slopes. A feature that earlier ones span, as after one-hot encoding, gets zero.
    intercept_ : float
        The mean's intercept.
    n_iter_ : int
        The solver's steps.
    result_ : mvr.Fit
        The whole fit, with the scale's coefficients, standard errors and tests.

    Notes
    -----
    Rows are matched by position, as everywhere in scikit-learn. It passes ``check_estimator`` but
    for the few checks whose data mvr refuses: a y that X fits exactly, or too few rows.

    Examples
    --------
    >>> import numpy as np
    >>> import mvr
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(size=1000)
    >>> y = 1 + 2 * x + (0.5 + 3 * x) * rng.normal(size=1000)
    >>> model = mvr.sklearn.MVRegressor().fit(x[:, None], y)
    >>> mean, std = model.predict([[0.1], [0.9]], return_std=True)
    >>> print(mean.round(1), std.round(1))
    [1.2 2.7] [0.8 3.2]
    """

    shrink = False  # for one that was pickled by version 0.1.0

    def __init__(
        self,
        scale: ScaleLike = "linear",
        *,
        scale_features: Sequence[int] | Sequence[str] | int | str | None = None,
        fit_intercept: bool = True,
        cov: Literal["auto", "HC0", "HC1", "HC3"] | mvr.Jackknife | None = "auto",
        efficient: bool = False,
        shrink: bool = False,
        tol: float = 1e-7,
        max_iter: int = 200,
        threads: int | None = None,
    ) -> None:
        self.scale = scale
        self.scale_features = scale_features
        self.fit_intercept = fit_intercept
        self.cov = cov
        self.efficient = efficient
        self.shrink = shrink
        self.tol = tol
        self.max_iter = max_iter
        self.threads = threads

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _find_scale_features(self) -> list[int] | None:
        if self.scale_features is None:
            return None
        known: dict[Any, int] = {j: j for j in range(self.n_features_in_)}
        known |= {name: j for j, name in enumerate(getattr(self, "feature_names_in_", ()))}
        given: Any = self.scale_features
        features = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
        for feature in features:
            if isinstance(feature, bool | np.bool_ | slice | list) or feature not in known:
                raise ValueError(
                    f"scale_features has {feature!r}, which is no feature's position or name"
                )
        return [known[feature] for feature in features]

    def _named(self, X: Any, rows: Floats) -> tuple[Any, Any]:
        """The mean's and the scale's columns of `rows`, which scikit-learn made from X."""
        values, names = (
            read(rows, "X", sparse=True).values,
            getattr(self, "feature_names_in_", None),
        )
        x = Argument("", values, None if names is None else tuple(names))
        dtypes = take_apart(X, "X").dtypes() if is_frame(X) else [getattr(X, "dtype", None)]
        x.rounding = rounding_of(rows, precision_of(dtypes))
        return x, x if self._scale_columns is None else x.select(self._scale_columns)

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> MVRegressor:
        """Fit the mean and the standard deviation.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
            The rows.
        y : array_like of shape (n_samples,)
            The outcome.
        sample_weight : array_like of shape (n_samples,), optional
            Sampling weights.

        Returns
        -------
        MVRegressor
            This estimator, fitted.
        """
        options = {"y_numeric": True, "ensure_min_samples": 3, **_ACCEPTED}
        rows, y = validate_data(self, _checked(X), _checked(y), **options)
        if sample_weight is not None:
            is_one = np.isscalar(sample_weight)
            every = np.full(rows.shape[0], sample_weight) if is_one else sample_weight
            check_finite(weights := read_vector(every, "sample_weight"))
            check_weights(weights)
            if not weights.values.any():
                raise ValueError("sample_weight is zero for every row; some must be positive")
            sample_weight = weights.values
        self._scale_columns = self._find_scale_features()
        x, z = self._named(X, rows)
        model = self.scale, self.fit_intercept, None, self.efficient, "raise", "drop"
        limits = self.tol, self.max_iter, self.threads
        chosen = read_options(self.cov, *model, *limits, False, self.shrink)
        given = {"X": x, "y": y, "Z": None if z is x else z, "weights": sample_weight}
        if not self.fit_intercept and needs_constant(chosen.scale):  # which is about the mean
            chosen = replace(chosen, intercept=(_core.NO_INTERCEPT, _core.AUTO_INTERCEPT))
            given["Z"] = z
        sample = read_sample(given | chosen.cov._label_arguments())
        self.result_ = run(prepare(sample, chosen), None, False)
        side, beta = self.result_._spec.x, self.result_.beta
        self.coef_ = np.zeros(self.n_features_in_)
        self.coef_[side.kept] = beta[side.added_constant :]
        self.intercept_ = float(beta[0]) if side.added_constant else 0.0
        self.n_iter_ = self.result_.n_iter
        return self

    def _read(self, X: ArrayLike) -> tuple[mvr.Fit, Floats, Any]:
        """The fit to predict with, and the rows of the mean and of the scale."""
        check_is_fitted(self)
        rows = validate_data(self, _checked(X), reset=False, **_ACCEPTED)
        x, z = self._named(X, rows)
        return self._extrapolating(x), rows, z

    def predict(self, X: ArrayLike, return_std: bool = False) -> Floats | tuple[Floats, Floats]:
        """Predict each row's mean.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
            The rows.
        return_std : bool, default False
            Also return the standard deviation of y around that mean.

        Returns
        -------
        ndarray of shape (n_samples,), or a tuple of two
            The means, and with `return_std` the standard deviations.
        """
        result, x, z = self._read(X)
        return (result.predict(x), result.predict_std(z)) if return_std else result.predict(x)

    def predict_interval(
        self,
        X: ArrayLike,
        *,
        alpha: float = 0.05,
        kind: Literal["observation", "mean"] = "observation",
        residuals: ArrayLike | None = None,
    ) -> Floats:
        """Give each row an interval, as `mvr.Fit.predict_interval` does.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
            The rows.
        alpha : float, default 0.05
            One minus the level of confidence.
        kind : {"observation", "mean"}, default "observation"
            What the interval is to cover.
        residuals : array_like, optional
            The standardised residuals of rows that were held out from the fit. Their
            distribution then takes the place of the one that the fit found.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The lower and the upper limits.
        """
        result, x, z = self._read(X)
        return result.predict_interval(x, Z=z, alpha=alpha, kind=kind, residuals=residuals)

    def predict_quantile(
        self, X: ArrayLike, q: ArrayLike, *, residuals: ArrayLike | None = None
    ) -> Floats:
        """Predict quantiles of each row's observation, as `mvr.Fit.predict_quantile` does.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
            The rows.
        q : float or list of float
            Probabilities between 0 and 1.
        residuals : array_like, optional
            The standardised residuals of rows that were held out from the fit. Their
            distribution then takes the place of the one that the fit found.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, len(q))
            The quantiles.
        """
        result, x, z = self._read(X)
        return result.predict_quantile(x, q, Z=z, residuals=residuals)

    def _extrapolating(self, rows: Argument) -> mvr.Fit:
        """The fit, giving numbers where it would give NaN, as scikit-learn's scorers need."""
        spec, record = self.result_._parts
        Rows(spec).warn_at(
            spec.x.outside_span(rows).any(axis=1),
            "X is outside the span of the fit's rows at {rows}, as for a category that it never "
            "saw. The prediction takes the collinear features' coefficients as zero, which the "
            "data do not show",
        )
        x, z = (side._replace(relations=None) for side in (spec.x, spec.z))
        return mvr.Fit(spec._replace(x=x, z=z), record)
