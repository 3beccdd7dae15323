"""Coefficients that would mean something else in one group's fit than in the others'.

Where a group lacks a factor's first level, a later level's dummy is dropped, and the intercept and
the remaining dummies take over its part. The fit's predictions are right, and those coefficients
are not what their names say, so they are shown as NaN.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from mvr._data.arrays import Mask
from mvr._model.regressors import Regressors
from mvr._model.specification import Specification

_NO_PART = 1e-10  # a weight in a relation, over the largest


def _in_one_side(side: Regressors, dropped: Mask, relations: Any, on_request: bool) -> Mask:
    """For the fits that have a result: each one's constant and input columns."""
    sizes = np.abs(np.where(dropped[:, :, None], relations, 0))
    involved = sizes > _NO_PART * sizes.max(axis=2, keepdims=True)
    if on_request:  # a column that all the fits drop for one reason is simply not in the model
        others = involved[:, :, 1 + (side.has_constant and not side.added_constant) :]
        involved[:, (others == others[:1]).all(axis=(0, 2))] = False
    found = np.asarray(involved.any(axis=1))
    found[:, 1:] &= ~dropped
    return found


def find_aliased(
    spec: Specification, arrays: Mapping[str, Any], solved: Mask, on_request: bool
) -> Mask:
    """For each fit and parameter. `spec` has every column."""
    found, first = np.zeros(arrays["dropped"].shape, bool), 0
    for name, side in ("x", spec.x), ("z", spec.z):
        dropped = arrays["dropped"][solved, first + side.added_constant : first + side.size]
        own = _in_one_side(side, dropped, arrays[f"{name}_relations"][solved], on_request)
        found[solved, first : first + side.size] = own[:, 1 - side.added_constant :]
        first += side.size
    return found
