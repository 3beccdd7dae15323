"""Fits with chosen accelerators, and what else only the internals show."""

from unittest import mock

import numpy as np
from samples import quiet_fit

from mvr import _core
from mvr._backends import absorbing
from mvr._model.options import read_options
from mvr._model.record import Record

ALL = tuple(_core.ACCELERATORS)


def solve(X, y, scale, *, without=(), forced=(), weights=None, cov=_core.HC0):
    """The engine's solution. An accelerator that is forced turns on at any size."""
    options = read_options(None, scale, "auto", None, False, "raise", "raise", 1e-7, 200, 1)
    disabled, forced = (sum(map(_core.ACCELERATORS.get, names)) for names in (without, forced))
    plan = options.plan_with(covariance=cov, disabled=disabled, forced=forced)
    return Record(_core.fit(plan, (X, y, None, weights, None), None, None, None, None))


def distance(fit, other):
    """In standard errors, over the coefficients that have one."""
    free = other.se > 1e-7 * np.abs(other.params)
    return (np.abs(fit.params - other.params)[free] / other.se[free]).max(initial=0)


def inflation(X, y, labels, **options):
    """What an absorbed fit multiplies each row's squared residual by."""
    with mock.patch.object(absorbing, "AbsorbedProblem", wraps=absorbing.AbsorbedProblem) as made:
        quiet_fit(X, y, absorb=labels, cov=None, **options)
    factors, panel = made.call_args.args[2:4]
    values = np.ones(len(y))
    values[panel.rows] = factors.inflation
    return values
