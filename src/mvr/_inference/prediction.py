"""One fit's predictions for rows. The rules are the engine's, in driver/prediction.pxd."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np

from mvr import _core
from mvr._common.errors import ModelWarning, warn, warn_at
from mvr._data.arrays import FLOAT64, Argument, Floats, pieces, rows_with_nan
from mvr._data.sparse import for_prediction
from mvr._inference.distributions import own_degrees
from mvr._inference.flags import NO_INTERVAL, NO_RATIO, NO_WIDTH, complaints
from mvr._inference.intervals import Predicted
from mvr._inference.rows import Rows
from mvr._model.estimates import AnyEstimates
from mvr._model.scales import resolve_scale
from mvr._model.specification import Specification

_NOTABLE_FACTOR = 1.05
_FEW_VALUES = 1 << 12  # beyond which NumPy finds a mean sooner


def new_predictor(spec: Specification, shrunk: bool, *arrays: Any) -> _core.Predictor:
    sides = (spec.x.size, spec.z.size), (spec.x.added_constant, spec.z.added_constant)
    return _core.Predictor(resolve_scale(spec.scale)[1], shrunk, *sides, *arrays)


def unknown_range(ols_loss: Any) -> tuple[Any, Any]:
    """Format 1 has no range of the scales, so there only the gross cases can be told."""
    return 0 * ols_loss, _core.FAR_OUTSIDE**2 * ols_loss


def weighted_degrees(clusters: Any) -> Any:
    """From the clusters, counted by their weight."""
    return np.maximum(clusters - 1, 1)


def raw_std(spec: Specification, z: Argument, params: Floats) -> Floats:
    """Neither held nor checked; NaN outside the scale's domain."""
    predictor = new_predictor(spec, False, params, [0, math.inf, 0, 1, 1, math.inf, math.inf])
    return np.asarray(predictor.predict(None, for_prediction(z.values))[1])


def mean(spec: Specification, estimates: AnyEstimates, rows: Rows) -> Floats:
    linear = spec.x.combine(rows.x, estimates.params[: spec.x.size])
    linear += rows.levels.effects
    return linear


def residuals(spec: Specification, estimates: AnyEstimates, rows: Rows) -> Floats:
    fitted = mean(spec, estimates, rows)
    return np.asarray(rows.y.values - fitted)


class Predictor:
    """A fit as the engine predicts from it."""

    def __init__(self, spec: Specification, estimates: AnyEstimates) -> None:
        self.spec, self.estimates = spec, estimates
        seen, unit = estimates.scale_range, estimates.ols_loss
        self.range = unknown_range(unit) if seen is None else seen.tolist()
        limits = [*self.range, len(estimates.boundary) > 0, unit, estimates.residual_share]
        root, degrees = estimates.scale_root, own_degrees(spec, estimates)
        errors = estimates.basis, estimates.working_cov, estimates.unidentified, root, degrees
        df, weighty = spec.cov.df or math.inf, spec.cov.effective_clusters
        limits += [df, weighted_degrees(weighty) if weighty else df]
        self.engine = new_predictor(spec, spec.shrink, estimates.params, limits, *errors)
        # The intervals whose degrees of freedom differ from row to row.
        self.varying = {_core.OF_OBSERVATION} if root is not None else set()
        self.varying |= set() if degrees is None else {_core.OF_MEAN, _core.OF_STD}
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

    def plain_observations(self, X: Any) -> Predicted | None:
        if type(X) is not np.ndarray or X.shape[1:] != self.shapes[0] or X.dtype != FLOAT64:
            return None
        if not self.z_is_x or self.spec.cov.name is None:
            return None
        *found, flags = self._run(X, X, _core.OF_OBSERVATION)
        return Predicted(*found) if flags is None else None

    def _run(self, x: Any, z: Any, interval: int) -> tuple[Any, ...]:
        mean, std, error, df, flags = self.engine.predict(
            x, z, None, interval, interval in self.varying
        )
        return mean, std, error, self.spec.cov.df if df is None else df, flags

    def checked(self, x: Any, z: Argument | None, interval: int, vanishing: str) -> Predicted:
        """With a word for whatever is unsafe. A scale of zero is NaN unless it means NO_WIDTH."""
        *found, flags = self._run(for_prediction(x), z and for_prediction(z.values), interval)
        if flags is not None:
            seen = ", {:.3g} to {:.3g}".format(*self.range)
            for complaint in complaints(self.spec, flags, z.name if z else "X", vanishing, seen):
                warn_at(*complaint)
            if vanishing != NO_WIDTH:
                found[1][flags & _core.ZERO_SCALE != 0] = np.nan
        return Predicted(*found)

    def std(self, z: Argument) -> Floats:
        return self.checked(None, z, 0, NO_WIDTH).std

    def nonzero_std(self, z: Argument) -> Floats:
        """For dividing by. On a boundary row s is only where the solver stopped, so it is NaN."""
        return self.checked(None, z, 0, NO_RATIO).std

    def loglik(self, rows: Rows) -> float:
        copies = rows.weights("counts")
        raw, s = residuals(self.spec, self.estimates, rows), self.nonzero_std(rows.z)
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

    def warn(self, message: str, category: type[Warning]) -> None:
        warn(message, category)

    def _of_std(self) -> Predicted:
        if (factor := self.spec.within_factor(self.nobs)) > _NOTABLE_FACTOR:
            warn(
                "this interval is for the scale of the residuals within the absorbed levels, which "
                f"is about {1 - 1 / factor:.0%} below that of the errors, since the fit was saved "
                "before mvr 0.5.0; fit it again",
                ModelWarning,
            )
        return self.predictor.checked(None, self.rows.z, _core.OF_STD, NO_INTERVAL)

    def _within_levels(self) -> Floats:
        """X less its levels' means, where the absorbed effects fix the mean."""
        x, centre = self.rows.x, self.spec.absorbed.centre
        if centre is not None and self.spec.cov.name:
            warn(
                "this fit was saved by mvr 0.2.0, without its levels' means of X, so its intervals "
                "are too wide or too narrow where those differ from the overall mean; fit it again",
                ModelWarning,
            )
        within = np.array(x.dense().values, np.float64)
        for piece in pieces(within):
            means = self.rows.levels.total("means", piece) if centre is None else centre
            within[piece] -= means[..., self.spec.x.kept]
        return within

    def predict(self, interval: int) -> Predicted:
        spec, rows, predictor = self.spec, self.rows, self.predictor
        if interval == _core.OF_STD:
            return self._of_std()
        z = None if interval == _core.OF_MEAN else rows.z
        if not spec.absorbed.factors:
            return predictor.checked(rows.x.values, z, interval, NO_WIDTH)
        within = self._within_levels() if interval else None
        found = predictor.checked(within, z, interval, NO_WIDTH)
        found = found._replace(mean=mean(spec, predictor.estimates, rows))
        if not interval:
            return found
        factor = spec.within_factor(self.nobs)
        effects = factor * self.ols_loss * np.sqrt(rows.levels.total("variances"))
        found = found._replace(error=np.hypot(found.error, effects))
        return found if z is None else found._replace(std=factor * found.std)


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
