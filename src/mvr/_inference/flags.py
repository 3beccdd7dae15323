"""Put into words what the engine finds amiss with the predictions for some rows."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from mvr import _core
from mvr._common.errors import BoundaryWarning
from mvr._data.arrays import Mask
from mvr._model.scales import resolve_scale
from mvr._model.specification import Specification

NO_WIDTH = "{its interval has|their intervals have} no width, as for a category of one row"
NO_RATIO = "{its|their} standardised {residual|residuals} and the likelihood are NaN"
NO_INTERVAL = "{its interval is|their intervals are} NaN"


def complaints(
    spec: Specification,
    flags: NDArray[np.uint8],
    name: str,
    vanishing: str = NO_WIDTH,
    scale_range: str = "",
) -> Iterator[tuple[Mask, str, type[Warning]]]:
    """The rows, a message for `of_rows`, and its category. `name` is the scale's argument.

    `vanishing` says what follows from a scale of zero.
    """
    floor = "; with shrink=True, no prediction falls below the least of the fit's scales"
    outside = f"z'gamma is negative at {{rows}} of {name}, outside the scale's domain, so "
    outside += NO_INTERVAL if spec.shrink else f"the standard deviation is NaN{floor}"
    yield flags & _core.OUTSIDE_DOMAIN != 0, outside, RuntimeWarning
    zero = f"the scale is zero at {{rows}}, so {vanishing}{floor}"
    yield flags & _core.ZERO_SCALE != 0, zero, BoundaryWarning

    advice, function = floor, resolve_scale(spec.scale)[1]
    if np.any(flags & _core.FAR_ABOVE):
        is_held = function._kind in (_core.EXPONENTIAL, _core.CUSTOM) or function._exponent > 1
        advice = "; with shrink=True, it is held within that range" * is_held
    far = f"the scale at {{rows}} of {name} is far outside that of the fit's rows{scale_range}"
    yield flags & (_core.FAR_BELOW | _core.FAR_ABOVE) != 0, far + advice, RuntimeWarning

    part = "scale" if vanishing == NO_INTERVAL else "mean"
    unknown = f"the {part} at {{rows}} rests on a coefficient that has no standard error, so "
    yield flags & _core.NO_ERROR != 0, unknown + NO_INTERVAL, RuntimeWarning
