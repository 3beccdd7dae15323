"""From the engine's solution to a Fit."""

from __future__ import annotations

import numpy as np

from mvr import _core
from mvr._model import Model
from mvr._numbers import keep_parameters
from mvr._problems import warn, warn_about
from mvr._result import Fit


def compact_fit(model: Model, solution: _core.Solution) -> Fit:
    """The fit without the places that the engine keeps for dropped columns."""
    dropped = solution.dropped
    if not dropped.any():
        return Fit(model, solution)
    return Fit(model.without(dropped), keep_parameters(solution, ~dropped))


def finish(model: Model, solution: _core.Solution) -> Fit:
    """The fit, with a warning for all that is out of the ordinary in it."""
    if solution.unremarkable and not model.assume:
        return Fit(model, solution)
    warn_about(solution)
    result = compact_fit(model, solution)
    if model.assume and np.any(np.diag(result.cov) < 0):
        warn(
            f"under assume={model.assume!r} some variances come out negative in this sample, "
            "so their standard errors are NaN; use assume=None",
            RuntimeWarning,
        )
    return result
