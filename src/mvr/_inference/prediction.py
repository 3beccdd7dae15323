"""Predictions from one fit or a batch. The rules are the engine's, in predictive/prediction.pxd."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np

from mvr import _core
from mvr._data.arrays import FLOAT_TYPES, Argument, Floats, pieces
from mvr._data.sparse import for_prediction
from mvr._inference.rows import Rows
from mvr._model.record import Record
from mvr._model.scales import resolve_scale
from mvr._model.specification import Specification

_FEW_VALUES = 1 << 12  # beyond which NumPy finds a mean sooner


class Predicted(NamedTuple):
    """A value for each row, or None where the kind of interval has no use for it."""

    mean: Floats
    std: Floats
    error: Floats  # the standard error of the mean, or for an interval of the std, that of its log
    df: Any  # of t, or None for the normal


def _warn_of(flags: Any, interval: int, rows: Rows, *sides: Argument | None) -> None:
    """A row that a side already has as unknown has had its warning."""
    if flags is None:
        return
    for side in sides:
        if side is not None and side.unknown is not None:
            flags[side.unknown] = 0
    part, outside = "mean", "the scale function gives NaN at {rows}"
    if interval == _core.OF_STD:
        part = "scale"
        outside = "the fitted scale is zero or undefined at {rows}, so the interval is NaN"
    rows.warn_at(flags & _core.OUTSIDE_DOMAIN != 0, outside)
    rows.warn_at(
        flags & _core.NO_ERROR != 0,
        f"the {part} at {{rows}} rests on a coefficient that has no standard error, so the "
        "interval is NaN",
    )


class Predictor:
    """`spec` has the record's columns, which in a batch are all."""

    def __init__(self, spec: Specification, record: Record) -> None:
        self.spec, self.record = spec, record
        reads = spec.formula or spec.absorbed.factors or spec.x.dropped or spec.z.dropped
        self._plain_shapes = (None, None) if reads else ((spec.x.inputs,), (spec.z.inputs,))

    def _engine(self, *names: str) -> _core.Predictor:
        """With only these further fields, since a batch's have to be copied."""
        spec, record = self.spec, self.record
        limits = [*record.scale_range.T, record.ols_loss, record.residual_share]
        limits += [record.cluster_degrees, record.observation_degrees]
        return _core.Predictor(
            resolve_scale(spec.scale)[1],
            (spec.x.size, spec.z.size),
            (spec.x.added_constant, spec.z.added_constant),
            record.params,
            np.array(limits).T,
            **{name: getattr(record, name) for name in names},
        )

    @cached_property
    def for_moments(self) -> _core.Predictor:
        return self._engine()

    @cached_property
    def with_roots(self) -> _core.Predictor:
        return self._engine("predictive", "mean_root", "scale_root")

    @cached_property
    def with_errors(self) -> _core.Predictor:
        return self._engine("basis", "working_cov", "unidentified", "degrees")

    def _is_plain(self, rows: Any, side: int) -> bool:
        is_array = type(rows) is np.ndarray and rows.dtype in FLOAT_TYPES
        return is_array and rows.shape[1:] == self._plain_shapes[side]

    def plain_mean(self, X: Any) -> Floats | None:
        """The three plain methods give None for anything unusual, which is then read in full."""
        if not self._is_plain(X, 0) or X.size > _FEW_VALUES:
            return None
        found = self.for_moments.predict(X, None)
        return found[0] if found[4] is None else None

    def plain_std(self, Z: Any) -> Floats | None:
        if not self._is_plain(Z, 1):
            return None
        found = self.for_moments.predict(None, Z)
        return found[1] if found[4] is None else None

    def plain_quantiles(self, X: Any, shares: Floats) -> Floats | None:
        if not self._is_plain(X, 0) or self.spec.z.argument != "X":
            return None
        found, flags = self.with_roots.quantiles(X, X, shares)
        return found if flags is None else None

    def _run(self, rows: Rows, x: Argument | None, z: Argument | None, interval: int) -> Predicted:
        engine = self.with_errors if interval else self.for_moments
        sides = x and for_prediction(x.values), z and for_prediction(z.values)
        mean, std, error, df, flags = engine.predict(*sides, rows.which, interval)
        _warn_of(flags, interval, rows, x, z)
        if self.record.degrees is None and not self.spec.cov.clusters:
            df = None
        found = x and x.where_known(mean), z and z.where_known(std), error, df
        return Predicted(*map(rows.spread, found))

    def mean(self, rows: Rows) -> Floats:
        if self.record.params.ndim > 1:
            return self._run(rows, rows.x, None, 0).mean
        linear = self.spec.x.combine(rows.x, self.record.params[: self.spec.x.size])
        linear += rows.effects
        return rows.x.where_known(linear)

    def std(self, rows: Rows) -> Floats:
        return self._run(rows, None, rows.z, 0).std

    def residuals(self, rows: Rows, standardized: bool = False) -> Floats:
        fitted = self.mean(rows)
        raw = np.asarray(rows.y.values - fitted)
        return raw / self.std(rows) if standardized else raw

    def loglik(self, rows: Rows) -> Any:
        counts = rows.vector("counts")
        raw, s = self.residuals(rows), self.std(rows)
        with np.errstate(all="ignore"):  # in rows that are left out
            density = -np.log(s * np.sqrt(2 * np.pi)) - (raw / s) ** 2 / 2
            if counts is not None:
                density = np.where(counts.values > 0, counts.values * density, 0)
        return rows.total(np.where(rows.incomplete(raw), 0, density))

    def _within_levels(self, rows: Rows) -> Argument:
        """X less its levels' means, where the absorbed effects fix the mean."""
        self.spec.require("intervals")
        within = np.array(rows.x.dense().values, np.float64)
        for piece in pieces(within):
            within[piece] -= rows.levels.total("means", piece)[..., self.spec.x.kept]
        return Argument("X", within)

    def _error_of_effects(self, rows: Rows) -> Floats:
        return np.asarray(self.record.ols_loss * np.sqrt(rows.levels.total("variances")))

    def with_error(self, rows: Rows, interval: int) -> Predicted:
        if interval == _core.OF_STD:
            self.spec.require("scale's interval")
            return self._run(rows, None, rows.z, interval)
        if not self.spec.absorbed.factors:
            return self._run(rows, rows.x, None, interval)
        found = self._run(rows, self._within_levels(rows), None, interval)
        error = np.hypot(found.error, self._error_of_effects(rows))
        return found._replace(mean=self.mean(rows), error=error)

    def distances(
        self, rows: Rows, x: Argument | None, shares: Floats, effects: Floats | None = None
    ) -> Floats:
        """Of a new observation's quantiles from its mean. Without x, that has no error."""
        return self._quantiles(rows, x, shares, effects, True)

    def _quantiles(
        self, rows: Rows, x: Argument | None, shares: Floats, effects: Any, from_mean: bool
    ) -> Floats:
        sides = x and for_prediction(x.values), for_prediction(rows.z.values)
        found, flags = self.with_roots.quantiles(*sides, shares, rows.which, effects, from_mean)
        _warn_of(flags, 0, rows, x, rows.z)
        found = rows.z.where_known(found if x is None else x.where_known(found))
        return np.asarray(rows.spread(found))

    def quantiles(self, rows: Rows, shares: Floats) -> Floats:
        """Of a new observation, along a last axis."""
        if not self.spec.absorbed.factors:
            return self._quantiles(rows, rows.x, shares, None, False)
        within, effects = self._within_levels(rows), self._error_of_effects(rows)
        return np.asarray(self.distances(rows, within, shares, effects) + self.mean(rows)[:, None])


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
