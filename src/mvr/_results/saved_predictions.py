"""What a fit from before format 5 predicts with: normal errors, and full trust in its scale."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from mvr import _core
from mvr._model.estimates import frozen
from mvr._model.specification import Specification
from mvr._model.stack import PREDICTIVE


def normal_predictions(
    spec: Specification, k: int, old: Mapping[str, Any], has_boundary: Any
) -> dict[str, Any]:
    """The arrays that format 5 added or changed. `old` is of one fit, or has an axis for many."""
    unit = np.asarray(old["ols_loss"])[..., None]
    predictive = np.zeros((*unit.shape[:-1], PREDICTIVE))
    inflation = spec.within_factor(np.max(old["nobs"], initial=0)) ** 2
    predictive[..., :1], predictive[..., 1:4] = unit, (1, inflation, np.inf)
    # Format 1 has no range, and the others' takes in the boundary rows.
    guess = unit * [_core.VANISHED, 1 / _core.VANISHED]
    seen = guess if old.get("scale_range") is None else np.array(old["scale_range"])
    seen[..., 0] = np.where(has_boundary, np.maximum(seen, guess)[..., 0], seen[..., 0])
    found = {"predictive": predictive, "scale_range": seen}
    if not spec.shrink:  # which alone had a share
        found["residual_share"] = np.ones(unit.shape[:-1])
    if old.get("basis") is not None:
        values, vectors = np.linalg.eigh(np.nan_to_num(old["working_cov"][..., :k, :k]))
        root = vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
        found["mean_root"] = old["basis"][..., :k, :k] / unit[..., None] @ root
    return {name: frozen(array) if array.ndim else float(array) for name, array in found.items()}
