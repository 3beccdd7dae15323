"""Predictions for a few plain rows, where reading them and gathering the fit's parts cost the most.

Each function returns None for whatever is unusual, and the general path then has its say.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mvr import _core
from mvr._data.arrays import FLOAT64, Floats
from mvr._inference.distributions import critical_value
from mvr._inference.prediction import scale_degrees
from mvr._model.estimates import AnyEstimates
from mvr._model.scales import ScaleFunction, resolve_scale
from mvr._model.specification import Specification

_SMALL = 1 << 16  # values
_FEW = 64  # rows
_SIDES = np.array([-1.0, 1.0])

_critical_value = lru_cache(maxsize=16, typed=True)(critical_value)


def _is_plain(spec: Specification, X: object) -> bool:
    if type(X) is not np.ndarray or X.dtype != FLOAT64 or X.shape[1:] != (spec.x.inputs,):
        return False
    return not (spec.x.dropped or spec.absorbed.factors or X.size > _SMALL) and _core.all_finite(X)


def plain_mean(spec: Specification, estimates: AnyEstimates, X: Floats) -> Floats | None:
    if not _is_plain(spec, X):
        return None
    params, first = estimates.params, spec.x.added_constant
    linear: Floats = X @ params[first : first + spec.x.inputs]
    if first:
        linear += params[0]
    return linear


class Intervals(NamedTuple):
    """For a fit whose Z is X."""

    # A row's product with `slopes`, plus `constants`, is its mean and its t; then k values whose
    # norm is the mean's error; and for a shrunk fit, k whose squared norm is its leverage.
    slopes: Floats
    constants: Floats | float
    function: ScaleFunction
    least: float  # of the scales that need neither holding nor a warning
    greatest: float


def prepare_intervals(spec: Specification, estimates: AnyEstimates) -> Intervals | None:
    k, seen = spec.x.size, estimates.scale_range
    if spec.z.argument != "X" or spec.z.size != k or seen is None or len(estimates.boundary):
        return None
    if not np.isfinite(estimates.se).all():
        return None
    values, vectors = np.linalg.eigh(estimates.working_cov[:k, :k])
    root = estimates.basis[:k, :k] @ (vectors * np.sqrt(np.maximum(values, 0)))
    parts = [estimates.params[:k], estimates.params[k:], root, estimates.scale_root]
    matrix = np.column_stack([part for part in parts if part is not None])
    slopes, constants = (matrix[1:], matrix[0]) if spec.x.added_constant else (matrix, 0.0)
    least = max(seen[0], _core.VANISHED * estimates.ols_loss)
    return Intervals(slopes, constants, resolve_scale(spec.scale)[1], least, seen[1])


def plain_interval(
    spec: Specification, estimates: AnyEstimates, known: Intervals | None, X: Floats, alpha: float
) -> Floats | None:
    if (
        known is None
        or type(alpha) is not float
        or not _is_plain(spec, X)
        or not 0 < len(X) <= _FEW
    ):
        return None
    k, products = spec.x.size, X @ known.slopes + known.constants
    with np.errstate(all="ignore"):
        products[:, 1] = s = known.function._value(products[:, 1])
    if not known.least <= s.min() <= s.max() <= known.greatest:
        return None
    margin = np.hypot.reduce(products[:, 1 : 2 + k], axis=1)
    if products.shape[1] == 2 + k:
        margin *= _critical_value(alpha, spec.cov.df)
    else:
        leverage = np.add.reduce(products[:, 2 + k :] ** 2, axis=1)
        margin *= critical_value(alpha, scale_degrees(spec, estimates, leverage))
    return np.asarray(products[:, :1] + margin[:, None] * _SIDES)
