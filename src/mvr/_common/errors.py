"""The package's warnings, and the words that its refusals share."""

from __future__ import annotations

import os
import sys
import warnings
from functools import lru_cache
from typing import Any

from mvr import _core

# A cached property puts a frame of functools among the package's own.
_INSIDE = os.path.dirname(os.path.dirname(__file__)) + os.sep, lru_cache.__code__.co_filename


class BoundaryWarning(UserWarning):
    """The fitted scale is zero on some rows, which `Fit.boundary` lists.

    The estimate is valid, but the theory behind its standard errors does not cover such rows. To
    avoid them, give the scale fewer columns or use ``shrink=True``.
    """


class ConvergenceWarning(UserWarning):
    """The solver stopped before a minimum or saw a lower one, or some refits for errors failed."""


class LeverageWarning(UserWarning):
    """A single row or cluster decides some coefficients, so they have no standard error."""


class ModelWarning(UserWarning):
    """The numbers are what the call asked for, and a fact about the data limits their use."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside this package."""
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_INSIDE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def named(noun: str, items: Any, most: int = 8) -> str:
    """As in "row 3", or "rows 3, 4"."""
    return f"{noun} {items[0]}" if len(items) == 1 else f"{noun}s {listing(items, most)}"


def brief(value: object, most: int = 40) -> str:
    """Its repr, cut short."""
    text = repr(value)
    return text if len(text) <= most else f"{text[: most - 3]}..."


def listing(items: Any, most: int = 8) -> str:
    shown = ", ".join(map(str, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def check_width(mean: int, scale: int) -> None:
    """Refuse a problem of these many coefficients before anything is allocated for it."""
    if mean + scale > _core.MAX_PARAMETERS:
        raise ValueError(
            f"X and Z give {mean + scale} parameters and the limit is {_core.MAX_PARAMETERS}; "
            "use fewer columns in the mean or in the scale"
        )


def check_size(rows: int, mean: int, scale: int) -> None:
    check_width(mean, scale)
    if not _core.has_enough_rows(rows, mean + scale):
        raise too_few_rows(rows, mean + scale)


def too_few_rows(rows: int, parameters: int) -> ValueError:
    return ValueError(
        f"X has too few rows: {rows} for at least {parameters} parameters of the mean and the "
        "scale; it needs more rows than parameters, so add rows or use fewer columns in either"
    )
