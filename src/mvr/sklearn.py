"""A scikit-learn regressor over mvr.fit. It needs the extra `sklearn`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

import mvr
from mvr._data.arrays import Argument, Floats, check_finite, read, read_vector
from mvr._data.errors import warn_at
from mvr._data.extras import require
from mvr._data.frames import column_types
from mvr._data.rounding import precision_of, rounding_of
from mvr._data.sample import check_weights
from mvr._data.sparse import is_sparse, read_sparse
from mvr._model.scales import ScaleLike

require("sklearn", "sklearn", "mvr.sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["MVRegressor"]

_ACCEPTED = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


def _checked(value: Any) -> Any:
    """scikit-learn ignores a mask, converts a sparse matrix unchecked, and can sort it in place."""
    if isinstance(value, np.ndarray) and hasattr(value, "mask"):
        return read(value, "a masked array").values
    return read_sparse(value, "X").matrix if is_sparse(value) and value.ndim == 2 else value


class MVRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Mean-variance regression, which predicts a standard deviation as well as a mean.

    Parameters
    ----------
    scale_features
        The positions or names of the features that the scale depends on. All by default.
    fit_intercept
        Whether the mean and the scale get an intercept.
    scale, cov, efficient, shrink, tol, max_iter, threads
        As for `mvr.fit`. Collinear features, as from one-hot encoding, get a coefficient of zero.

    Attributes
    ----------
    coef_, intercept_
        The mean's coefficients.
    result_
        The `mvr.Fit`, with the scale's coefficients, standard errors and tests.
    """

    shrink = False  # for one that was pickled by version 0.1.0

    def __init__(
        self,
        scale: ScaleLike = "linear",
        *,
        scale_features: Sequence[int] | Sequence[str] | int | str | None = None,
        fit_intercept: bool = True,
        cov: Literal["HC0", "HC1", "HC3"] | None = "HC0",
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
        x.rounding = rounding_of(rows, precision_of(column_types(X, values.shape[1])))
        return x, x if self._scale_columns is None else x.select(self._scale_columns)

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> MVRegressor:
        """`sample_weight` holds sampling weights."""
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
        self.result_ = mvr.fit(
            x,
            y,
            self.scale,
            Z=None if z is x else z,
            intercept=self.fit_intercept,
            weights=sample_weight,
            cov=self.cov,
            efficient=self.efficient,
            shrink=self.shrink,
            collinear="drop",
            tol=self.tol,
            max_iter=self.max_iter,
            threads=self.threads,
        )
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
        """The mean, and with `return_std` also the standard deviation of y around it."""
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
        """Lower and upper limits for each row, as from `Fit.predict_interval`."""
        result, x, z = self._read(X)
        return result.predict_interval(x, Z=z, alpha=alpha, kind=kind, residuals=residuals)

    def predict_quantile(
        self, X: ArrayLike, q: ArrayLike, *, residuals: ArrayLike | None = None
    ) -> Floats:
        """Quantiles of each row's observation, as from `Fit.predict_quantile`."""
        result, x, z = self._read(X)
        return result.predict_quantile(x, q, Z=z, residuals=residuals)

    def _extrapolating(self, rows: Argument) -> mvr.Fit:
        """The fit, giving numbers where it would give NaN, as scikit-learn's scorers need."""
        spec, estimates = self.result_._parts
        warn_at(
            spec.x.outside_span(rows).any(axis=1),
            "{rows} of X {is|are} outside the span of the fit's rows, as for a category that it "
            "never saw. {Its prediction takes|Their predictions take} the collinear features' "
            "coefficients as zero, which the data do not show",
            RuntimeWarning,
        )
        x, z = (side._replace(relations=None) for side in (spec.x, spec.z))
        return mvr.Fit(spec._replace(x=x, z=z), estimates)
