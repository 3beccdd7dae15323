"""Coefficients that would mean something else in one group's fit than in the others'.

Where a group lacks a factor's first level, a later level's dummy is dropped, and the intercept and
the remaining dummies take over its part. The fit's predictions are right, and those coefficients
are not what their names say, so they are shown as NaN.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from mvr._data.arrays import Mask
from mvr._model.record import Record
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


def find_aliased(spec: Specification, record: Record, on_request: bool) -> Mask:
    """For each fit and parameter. `spec` has every column."""
    found, first = [], 0
    for side, relations in (spec.x, record.x_relations), (spec.z, record.z_relations):
        dropped = record.dropped[:, first + side.added_constant : first + side.size]
        own = _in_one_side(side, dropped, relations, on_request)
        found.append(own[:, 1 - side.added_constant :])
        first += side.size
    return np.hstack(found)
