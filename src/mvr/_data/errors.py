"""The package's warnings, and the words that its refusals share."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from mvr import _core

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class BoundaryWarning(UserWarning):
    """The fitted scale is zero on some rows, a case that the asymptotic theory does not cover."""


class ConvergenceWarning(UserWarning):
    """The solver stopped before it reached a minimum."""


class LeverageWarning(UserWarning):
    """A row alone identifies some coefficients, so HC3 has no standard error for them."""


class ModelWarning(UserWarning):
    """The call is legal, but is probably not what was meant."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside this package."""
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def warn_at(rows: Any, message: str, category: type[Warning]) -> None:
    """If the mask `rows` has any, warn with their positions in place of {rows}."""
    if np.any(rows):
        warn(message.replace("{rows}", listing(np.flatnonzero(rows).tolist())), category)


def brief(value: object, most: int = 40) -> str:
    """Its repr, cut short."""
    text = repr(value)
    return text if len(text) <= most else f"{text[: most - 3]}..."


def listing(items: Sequence[object], most: int = 8) -> str:
    shown = ", ".join(map(str, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def check_size(rows: int, mean: int, scale: int) -> None:
    """Refuse a problem of these many coefficients before anything is allocated for it."""
    if mean + scale > _core.MAX_PARAMETERS:
        raise ValueError(
            f"X and Z give {mean + scale} parameters and the limit is {_core.MAX_PARAMETERS}; "
            "use fewer columns, or a narrower Z for the scale"
        )
    if rows <= mean + scale:
        raise ValueError(
            f"X has too few rows: {rows} for at least {mean + scale} parameters of the mean and "
            "the scale; it needs more rows than parameters, so add rows or use fewer columns "
            "in X or Z"
        )
