"""Put into words what the engine finds amiss with the predictions for some rows."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from mvr import _core
from mvr._data.arrays import Mask

_NO_INTERVAL = "so {its interval is|their intervals are} NaN"


def complaints(
    flags: NDArray[np.uint8], interval: int
) -> Iterator[tuple[Mask, str, type[Warning]]]:
    """The rows, a message for `of_rows`, and its category."""
    outside = "the scale function gives NaN at {rows}"
    if interval == _core.OF_STD:
        outside = f"the fitted scale is zero or undefined at {{rows}}, {_NO_INTERVAL}"
    yield flags & _core.OUTSIDE_DOMAIN != 0, outside, RuntimeWarning
    part = "scale" if interval == _core.OF_STD else "mean"
    unknown = f"the {part} at {{rows}} rests on a coefficient that has no standard error, "
    yield flags & _core.NO_ERROR != 0, unknown + _NO_INTERVAL, RuntimeWarning
