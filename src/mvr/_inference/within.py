"""Take the unweighted effects off x and y, which is where a fit with absorbed effects starts."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mvr import _core
from mvr._data.arrays import Floats
from mvr._data.panel import Factors
from mvr._model.scales import resolve_scale

_SPANNED = 1e-9  # a column with this share of its norm left is in the span of the effects
_CONNECTED = 1e-4  # a null direction's entries, of size 1, are equal within a part to this


class Within(NamedTuple):
    x: Floats
    y: Floats
    effects: Floats  # a row for each level, and a column for each of x's and for y
    spanned: list[int]  # the columns of x, and y after them, of which nothing is left
    converged: bool
    redundant: int  # levels that the others span, or -1 if that is not known


def _plan(factors: Factors, threads: int, max_iter: int) -> _core.Plan:
    linear = resolve_scale("linear")[1]
    return _core.Plan(linear, absorbed=factors, threads=threads, max_iterations=max_iter)


def demean(
    factors: Factors,
    x: Any,
    y: Any,
    weights: Any,
    counts: Any,
    threads: int = 0,
    max_iter: int = 200,
) -> Within:
    arrays = (x, y, None, weights, counts)
    plan = _plan(factors, threads, max_iter)
    columns, effects, norms, converged, redundant = _core.demean(plan, arrays)
    copies = [np.asarray(a, np.float64) for a in (weights, counts) if a is not None]
    total = np.prod(copies, axis=0) if copies else None
    spanned = []
    for j, column in enumerate(columns.T):
        # The largest value settles it at once for all but a column that is nearly nothing.
        least = np.abs(column[:1000] * (1 if total is None else np.sqrt(total[:1000]))).max()
        if least <= _SPANNED * norms[j]:
            shares = column / (norms[j] or 1)
            if np.sum(shares**2 * (1 if total is None else total)) <= _SPANNED**2:
                column[:] = 0
                spanned.append(j)
    return Within(columns[:, :-1], columns[:, -1], effects, spanned, converged, redundant)


def null_direction(factors: Factors, within: Within, threads: int, max_iter: int) -> Floats | None:
    """A generic change to the effects that changes no fitted value, unless all are mere shifts."""
    if (
        not within.converged
        or len(factors.sizes) == 1
        or within.redundant == len(factors.sizes) - 1
    ):
        return None
    drawn = np.random.default_rng(0).standard_normal(sum(factors.sizes))
    y = factors.gather(drawn)
    arrays = (np.empty((len(y), 0)), y, None, None, None)
    null = drawn - _core.demean(_plan(factors, threads, max_iter), arrays)[1][:, 0]
    parts = np.split(null, np.cumsum(factors.sizes)[:-1])
    return null if max(map(np.ptp, parts)) > _CONNECTED else None


def is_connected(null_sums: Floats) -> Any:
    return np.abs(null_sums) <= _CONNECTED
