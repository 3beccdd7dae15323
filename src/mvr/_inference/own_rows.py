"""The fit's own rows once more, for what needs refits. A fit holds none, so they are checked."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mvr import _core
from mvr._data.arrays import Argument, Floats, check_aligned
from mvr._data.labels import read_label_columns
from mvr._data.panel import Factors, Panel
from mvr._data.sample import Grouping
from mvr._inference.rows import Rows
from mvr._inference.within import demean
from mvr._model.covariances import cluster_rows, single_ways
from mvr._model.estimates import AnyEstimates
from mvr._model.regressors import Regressors
from mvr._model.scales import resolve_scale
from mvr._model.specification import Specification

_SAME_ESTIMATE = 1e-3  # standard errors; a boundary optimum is located no better


class OwnRows(NamedTuple):
    """Only the rows that count, with their constants, and without dropped columns."""

    x: Floats
    y: Floats
    z: Floats | None  # None for x
    weights: Floats | None
    counts: Floats | None
    groupings: tuple[Grouping, ...]
    positions: NDArray[np.intp]  # among those given
    factors: Factors | None = None  # that are absorbed; x and y are then less their OLS effects

    @property
    def arrays(self) -> tuple[Any, ...]:
        return self[:5]


def refit_plan(spec: Specification, own: OwnRows, threads: int = 0) -> _core.Plan:
    return _core.Plan(
        resolve_scale(spec.scale)[1],
        efficient=spec.efficient,
        shrink=spec.shrink,
        covariance=_core.CLUSTER if own.groupings else _core.HC0,
        tolerance=1e-7,
        max_iterations=200,
        threads=threads,
        absorbed=own.factors,
    )


def _not_own(cause: str) -> ValueError:
    return ValueError(
        f"these are not the rows of the fit: {cause}; pass the data, weights, counts and groups "
        "just as they were passed to it"
    )


def _columns(side: Regressors, argument: Argument, chosen: Any) -> Floats:
    values = np.asarray(argument.values[chosen], np.float64)
    return np.column_stack([np.ones(len(values)), values]) if side.added_constant else values


def read_own_rows(spec: Specification, rows: Rows, clustered: bool) -> OwnRows:
    for name, wanted in ("weights", spec.weighted), ("groups", clustered):
        if name in rows.given and wanted != (rows.column(name) is not None):
            problem = f"has {name}, so pass them" if wanted else f"has no {name}, so leave them out"
            raise ValueError(f"this fit {problem}")
    rows.skip(spec.dropped_rows + (spec.absorbed.singletons if spec.absorbed else ()))
    weights, counts = (
        None if rows.column(name) is None else rows.weights(name) for name in ("weights", "counts")
    )
    labels = read_label_columns(rows.column("groups"), "groups") if clustered else ()
    check_aligned(rows.x, *labels)
    used = ~np.isnan(rows.y.values + rows.x.values.sum(axis=1) + rows.z.values.sum(axis=1))
    for vector in weights, counts:
        used &= True if vector is None else vector > 0
    for column in (*labels, *rows.absorb) if spec.drop_missing else ():
        used &= ~column.missing
    if not used.any():
        raise _not_own("none is complete")
    chosen: Any = slice(None) if used.all() else np.flatnonzero(used)
    panel = Panel(rows.absorb, used, counts) if rows.absorb else None
    if panel is not None:
        used, chosen = panel.used, panel.rows
    groupings = cluster_rows(labels, None if used.all() else used) if labels else ()
    own = OwnRows(
        _columns(spec.x, rows.x, chosen),
        rows.y.values[chosen].astype(np.float64),
        None if rows.z is rows.x and panel is None else _columns(spec.z, rows.z, chosen),
        None if weights is None else weights[chosen],
        None if counts is None else counts[chosen],
        tuple(g._replace(codes=g.codes_or_order()[chosen]) for g in groupings),
        np.arange(len(used))[chosen],
    )
    if panel is None:
        return own
    within = demean(panel.factors, own.x, own.y, own.weights, own.counts)
    degrees = panel.degrees([grouping.codes_or_order() for grouping in single_ways(own.groupings)])
    return own._replace(x=within.x, y=within.y, factors=panel.factors._replace(degrees=degrees))


def refit_own_rows(spec: Specification, estimates: AnyEstimates, own: OwnRows) -> _core.Solution:
    """With HC0 or clustered errors. Refuse rows that do not give the fit again."""
    nobs = len(own.y) if own.counts is None else int(own.counts.sum())
    if nobs != estimates.nobs:
        raise _not_own(f"they are {nobs} observations, and it had {estimates.nobs}")
    if not estimates.converged:
        raise ValueError("this fit did not converge; fit it again with a higher max_iter")
    start = estimates.params if estimates.first_params is None else estimates.first_params
    plan = refit_plan(spec, own)
    solution = _core.fit(plan, own.arrays, np.array(start), own.groupings, None, None)
    if not solution.has_estimate or not np.isclose(solution.ols_loss, estimates.ols_loss, 1e-8, 0):
        raise _not_own("they give other residuals")
    k = spec.x.size
    gaps = np.abs(solution.params - estimates.params)[:k] > _SAME_ESTIMATE * solution.se[:k]
    if (gaps & (solution.se[:k] > 0)).any() or not np.isclose(
        solution.loss, estimates.loss, 1e-5, 0
    ):
        raise _not_own("they give other estimates")
    sizes = tuple(grouping.size for grouping in single_ways(own.groupings))
    if own.groupings and sizes != (spec.cov.ways or (spec.cov.clusters,)):
        raise _not_own("they have other clusters")
    comparable = spec.cov.name == "cluster" and own.groupings and not spec.cov.repaired
    if comparable and not np.allclose(solution.se[:k], estimates.se[:k], _SAME_ESTIMATE, 0, True):
        raise _not_own("their groups give other standard errors")
    return solution
