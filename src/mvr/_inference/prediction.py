"""One fit's predictions for rows. The rules are the engine's, in driver/prediction.pxd."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np

from mvr import _core
from mvr._common.errors import warn_at
from mvr._data.arrays import FLOAT64, Argument, Floats, pieces, rows_with_nan
from mvr._data.sparse import for_prediction
from mvr._inference.distributions import own_degrees
from mvr._inference.flags import complaints
from mvr._inference.intervals import Predicted
from mvr._inference.rows import Rows
from mvr._model.estimates import AnyEstimates
from mvr._model.scales import resolve_scale
from mvr._model.specification import Specification

_NOTABLE_FACTOR = 1.05
_FEW_VALUES = 1 << 12  # beyond which NumPy finds a mean sooner


def new_predictor(spec: Specification, *arrays: Any) -> _core.Predictor:
    sides = (spec.x.size, spec.z.size), (spec.x.added_constant, spec.z.added_constant)
    return _core.Predictor(resolve_scale(spec.scale)[1], *sides, *arrays)


def observation_degrees(spec: Specification, clusters: Any) -> Any:
    """From the clusters, counted by their weight. Absorbed effects take what those share."""
    return math.inf if spec.absorbed.factors else np.maximum(clusters - 1, 1)


def raw_std(spec: Specification, z: Argument, params: Floats) -> Floats:
    """Not held to a range; NaN outside the scale's domain."""
    predictor = new_predictor(spec, params, [0, math.inf, 1, 1, math.inf, math.inf])
    return np.asarray(predictor.predict(None, for_prediction(z.values))[1])


def mean(spec: Specification, estimates: AnyEstimates, rows: Rows) -> Floats:
    linear = spec.x.combine(rows.x, estimates.params[: spec.x.size])
    linear += rows.levels.effects
    return rows.x.where_known(linear)


def residuals(spec: Specification, estimates: AnyEstimates, rows: Rows) -> Floats:
    fitted = mean(spec, estimates, rows)
    return np.asarray(rows.y.values - fitted)


def _warn_of(flags: Any, interval: int) -> None:
    for complaint in () if flags is None else complaints(flags, interval):
        warn_at(*complaint)


class Predictor:
    """A fit as the engine predicts from it."""

    def __init__(self, spec: Specification, estimates: AnyEstimates) -> None:
        self.spec, self.estimates = spec, estimates
        clusters = spec.cov.effective_clusters or spec.cov.clusters or math.inf
        limits = [*estimates.scale_range, estimates.ols_loss, estimates.residual_share]
        limits += [spec.cov.df or math.inf, observation_degrees(spec, clusters)]
        new = estimates.predictive, estimates.mean_root, estimates.scale_root
        errors = estimates.basis, estimates.working_cov, estimates.unidentified
        self.degrees = own_degrees(spec, estimates)
        self.engine = new_predictor(spec, estimates.params, limits, *new, *errors, self.degrees)
        # Without these, an array of doubles needs no reading.
        reads = spec.formula or spec.absorbed.factors or spec.x.dropped or spec.z.dropped
        self.shapes = (None, None) if reads else ((spec.x.inputs,), (spec.z.inputs,))
        self.z_is_x = spec.z.argument == "X"

    def plain_mean(self, X: Any) -> Floats | None:
        """The three plain methods give None for anything unusual, which is then read in full."""
        if type(X) is not np.ndarray or X.shape[1:] != self.shapes[0] or X.dtype != FLOAT64:
            return None
        if X.size > _FEW_VALUES:
            return None
        found = self.engine.predict(X, None)
        return found[0] if found[4] is None else None

    def plain_std(self, Z: Any) -> Floats | None:
        if type(Z) is not np.ndarray or Z.shape[1:] != self.shapes[1] or Z.dtype != FLOAT64:
            return None
        found = self.engine.predict(None, Z)
        return found[1] if found[4] is None else None

    def plain_quantiles(self, X: Any, shares: Floats) -> Floats | None:
        if type(X) is not np.ndarray or X.shape[1:] != self.shapes[0] or X.dtype != FLOAT64:
            return None
        found, flags = self.engine.quantiles(X, X, shares) if self.z_is_x else (None, None)
        return found if flags is None else None

    def predict(self, x: Any, z: Argument | None, interval: int = 0) -> Predicted:
        rows = for_prediction(x), z and for_prediction(z.values)
        mean, std, error, df, flags = self.engine.predict(*rows, None, interval)
        _warn_of(flags, interval)
        std = std if z is None else z.where_known(std)
        return Predicted(mean, std, error, self.spec.cov.df if self.degrees is None else df)

    def quantiles(
        self, x: Any, z: Argument, shares: Floats, effects: Any = None, from_mean: bool = False
    ) -> Floats:
        rows = for_prediction(x), for_prediction(z.values)
        found, flags = self.engine.quantiles(*rows, shares, None, effects, from_mean)
        _warn_of(flags, 0)
        return z.where_known(found)

    def std(self, z: Argument) -> Floats:
        return self.predict(None, z).std

    def loglik(self, rows: Rows) -> float:
        copies = rows.weights("counts")
        raw, s = residuals(self.spec, self.estimates, rows), self.std(rows.z)
        used = (copies > 0) & (rows.outside | ~(np.isnan(raw) | rows_with_nan(rows.z.values)))
        density = -np.log(s[used] * np.sqrt(2 * np.pi)) - (raw[used] / s[used]) ** 2 / 2
        return float(copies[used] @ density)


class OneFit:
    """The Subject of a fit's intervals and quantiles."""

    def __init__(self, predictor: Predictor, rows: Rows) -> None:
        self.predictor, self.rows, self.spec = predictor, rows, predictor.spec
        self.nobs, self.ols_loss = predictor.estimates.nobs, predictor.estimates.ols_loss

    def typical(self, name: str) -> Any:
        return getattr(self.predictor.estimates, name)

    def _of_std(self) -> Predicted:
        if (factor := self.spec.within_factor(self.nobs)) > _NOTABLE_FACTOR:
            raise ValueError(
                "this fit was saved before mvr 0.5.0, with the scale of the residuals within the "
                f"absorbed levels, which is about {1 - 1 / factor:.0%} below that of the errors, "
                "so it has no interval for the scale; fit it again"
            )
        return self.predictor.predict(None, self.rows.z, _core.OF_STD)

    def _within_levels(self) -> Floats:
        """X less its levels' means, where the absorbed effects fix the mean."""
        x, centre = self.rows.x, self.spec.absorbed.centre
        if centre is not None and self.spec.cov.name:
            raise ValueError(
                "this fit was saved by mvr 0.2.0, without its levels' means of X, which its "
                "intervals and quantiles need; fit it again"
            )
        within = np.array(x.dense().values, np.float64)
        for piece in pieces(within):
            means = self.rows.levels.total("means", piece) if centre is None else centre
            within[piece] -= means[..., self.spec.x.kept]
        return within

    def _error_of_effects(self) -> Floats:
        factor = self.spec.within_factor(self.nobs) * self.ols_loss
        return np.asarray(factor * np.sqrt(self.rows.levels.total("variances")))

    def predict(self, interval: int) -> Predicted:
        spec, rows, predictor = self.spec, self.rows, self.predictor
        if interval == _core.OF_STD:
            return self._of_std()
        z = None if interval else rows.z
        if not spec.absorbed.factors:
            found = predictor.predict(rows.x.values, z, interval)
            return found._replace(mean=rows.x.where_known(found.mean))
        found = predictor.predict(self._within_levels() if interval else None, z, interval)
        found = found._replace(mean=mean(spec, predictor.estimates, rows))
        if not interval:
            return found
        return found._replace(error=np.hypot(found.error, self._error_of_effects()))

    def quantiles(self, shares: Floats) -> Floats:
        spec, rows, predictor = self.spec, self.rows, self.predictor
        if not spec.absorbed.factors:
            return rows.x.where_known(predictor.quantiles(rows.x.values, rows.z, shares))
        within, effects = self._within_levels(), self._error_of_effects()
        distances = predictor.quantiles(within, rows.z, shares, effects, from_mean=True)
        return np.asarray(distances + mean(spec, predictor.estimates, rows)[:, None])


def _as_series(method: Callable[[Any], Floats], name: str, part: Any) -> Any:
    return sys.modules["pandas"].Series(method(part), index=part.index, name=name)


def predict_lazily(method: Callable[[Any], Floats], rows: Any, name: str) -> Floats:
    """A Dask array for a Dask array, and a Dask series for a frame."""
    if hasattr(rows, "divisions"):
        apply = partial(_as_series, method, name)
        return cast(Floats, rows.map_partitions(apply, meta=apply(rows._meta)))
    columns = rows.rechunk({1: -1}) if rows.ndim == 2 else rows[:, None]
    method(np.empty((0, columns.shape[1])))  # a wrong width is refused now, not on computing
    return cast(Floats, columns.map_blocks(method, drop_axis=1, meta=np.empty(0)))
