"""A problem with fixed effects in its mean. Its x and y are less their unweighted effects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mvr import _core
from mvr._backends.panel import Factors, Panel
from mvr._backends.problem import Problem
from mvr._common.errors import listing
from mvr._common.progress import Progress
from mvr._data.arrays import Argument, Floats, Values, check_finite
from mvr._data.labels import plain_labels
from mvr._data.sample import Sample
from mvr._model.covariance.clusters import LEAST_LEVELS, Automatic
from mvr._model.effects import CONNECTED, Absorbed, Effects
from mvr._model.options import Options
from mvr._model.record import Record, frozen
from mvr._model.regressors import input_names
from mvr._model.specification import Specification

_SPANNED = 1e-9  # a column with this share of its norm left is in the span of the effects
_RELATION_SLACK = 100  # relations carry the error of solving for the effects, not only rounding


class Within(NamedTuple):
    """The least squares of x's columns, and of y after them, on the factors."""

    columns: Floats  # the residuals
    effects: Floats  # a row for each level
    norms: Floats  # of the columns as they were, about a centre
    converged: bool
    redundant: int  # levels that the others span, or -1 if that is not known
    two_valued: bool  # y was


def _demean(factors: Factors, options: Options, *arrays: Values | None) -> Within:
    plan = replace(options, scale="linear").plan_with(absorbed=factors, compare=False, shrink=False)
    return Within(*_core.demean(plan, arrays))


def _clear_spanned(within: Within, weights: Floats | None, rounding: Floats | None) -> list[int]:
    """Find the columns of which only rounding is left, and set them to zero."""
    spanned, limits = [], _SPANNED * within.norms
    if rounding is not None:  # of X's columns that came as float32
        limits[:-1] += rounding * np.sqrt(len(within.columns) if weights is None else weights.sum())
    for j, column in enumerate(within.columns.T):
        # The largest value settles it at once for all but a column that is nearly nothing.
        least = np.abs(column[:1000] * (1 if weights is None else np.sqrt(weights[:1000]))).max()
        if least <= limits[j]:
            shares = column / (limits[j] or 1)
            if np.sum(shares**2 * (1 if weights is None else weights)) <= 1:
                column[:] = 0
                spanned.append(j)
    return spanned


def _refuse_options(options: Options) -> None:
    if not options.cov._allows_absorb:
        raise ValueError(
            f"the {options.cov._name} covariance is not offered with absorbed effects; use the "
            "default, or mvr.Jackknife(groups)"
        )
    if options.efficient:
        raise ValueError("efficient=True is not offered with absorbed effects; leave it out")


def _factors(panel: Panel, rows: Sample, options: Options) -> Factors:
    """With what the engine needs to know of the share of each residual that they take."""
    assert rows.z is not None
    weights, counts = rows.arrays[3:]
    tests = options.cov._name is not None
    found = _core.effect_leverages(panel.factors, weights, counts, options.shrink, tests)
    if not any((z != z[0]).any() for z in rows.z.values.T):
        # Under a constant scale beta must be that of OLS, and a shrunk fit's added term is exact.
        found["inflation"].fill(found["mean_inflation"])
        found |= {"inflation": None, "remainder": None} if options.shrink else {}
    clusters = panel.score_clusters(rows) if tests else None
    return panel.factors._replace(**found, score_clusters=clusters)


def absorb(sample: Sample, options: Options) -> AbsorbedProblem:
    _refuse_options(options)
    counts = None if sample.counts is None else sample.counts.values
    panel = Panel(sample.absorb, sample.present, counts)
    left = sample  # the covariance's groups are those of the rows that are not alone in a level
    if len(panel.singletons):
        counts = np.where(panel.used, 1 if counts is None else counts, 0)
        left = replace(sample, counts=Argument("counts", counts))
    rows = replace(sample, groupings=options.cov._group(left)).take(panel.rows)
    clustered = panel.first_with(LEAST_LEVELS) if isinstance(options.cov, Automatic) else None
    if clustered is not None:
        rows.groupings = (panel.grouping(clustered),)
    if rows.counts is not None and (rows.counts.values == 1).all():
        rows.counts = None
    x = rows.x.dense()  # as demeaning would make it
    within = _demean(panel.factors, options, x.values, rows.y.values, None, *rows.arrays[3:])
    if not np.isfinite(within.effects).all():
        check_finite(sample.x, sample.y, among=panel.used, droppable=True)
        raise ValueError("X or y has values whose squares overflow; rescale them")
    rounding = None if options.drop_collinear else x.rounding  # the engine drops those itself
    k, spanned = rows.inputs[0], _clear_spanned(within, rows.row_weights, rounding)
    if k in spanned:
        raise ValueError("the absorbed effects fit y exactly, so there is no scale to fit")
    if spanned and not options.drop_collinear:
        names = input_names("X", k, x.columns)
        raise ValueError(
            f"the absorbed effects span {listing([repr(names[j]) for j in spanned])}, as they do a "
            "constant and anything that does not vary within a level; remove it, or pass "
            "collinear='drop'"
        )
    room = rows.observations - k + len(spanned)
    if not _core.has_enough_rows(rows.observations, k - len(spanned) + panel.rank):
        raise ValueError(
            f"X has too few rows: {rows.observations} for {panel.rank} absorbed effects and {k} "
            "coefficients; absorb fewer factors, or use fewer columns"
        )
    rows.z = x if rows.z is None else rows.z.dense()
    rows.x = replace(x, values=within.columns[:, :-1])
    rows.y = replace(rows.y, values=within.columns[:, -1])
    factors = _factors(panel, rows, options)
    nested = panel.nested(options.cov._clusterings(rows.groupings))
    # fixest counts the effects that factors share twice, which can leave no degree of freedom.
    degrees = panel.degrees(nested)
    factors = factors._replace(nested=nested, degrees=degrees if degrees < room else panel.rank)
    factors = factors._replace(unsolved=not within.converged, two_valued=within.two_valued)
    # The effects are the mean's constant. The scale gets one unless it was told not to.
    options = replace(options, intercept=(_core.NO_INTERCEPT, options.intercept[1]))
    return AbsorbedProblem(rows, options, factors, panel, within, sample, clustered)


@dataclass(eq=False)
class AbsorbedProblem(Problem):
    factors: Factors
    panel: Panel
    within: Within
    given: Sample  # in the input's order, for messages
    clustered: int | None  # the factor whose levels the default covariance takes as clusters

    @cached_property
    def arrays(self) -> tuple[Any, ...]:
        return self.rows.arrays

    @property
    def plan(self) -> _core.Plan:
        return self.options.plan_with(absorbed=self.factors, rounding=self.rows.rounding)

    @property
    def positions(self) -> NDArray[np.int64]:
        return np.arange(len(self.panel.used))[self.panel.rows]

    def take(self, chosen: NDArray[np.int64]) -> Self:
        return replace(super().take(chosen), factors=self.factors.take(chosen))

    def solve(self, start: Floats | None = None, progress: Progress | None = None) -> Record:
        solution = super().solve(start, progress)
        if solution.status == _core.NOT_FINITE:
            check_finite(self.given.z, among=self.panel.used, droppable=True)
        return solution

    def with_constant_scale(self) -> Self:
        factors = self.factors._replace(inflation=None, remainder=None)
        return replace(super().with_constant_scale(), factors=factors)

    def residuals(self, solution: Record) -> Floats:
        return super().residuals(solution) - self.factors.gather(solution.effects[:, 0])

    def _estimates(self, solution: Record) -> list[Floats]:
        """The first factor carries the constant: each other's first level has an effect of 0."""
        ols, beta = self.within.effects, solution.params[: self.rows.inputs[0]]
        table = ols[:, -1] - np.einsum("ij,j->i", ols[:, :-1], beta) + solution.effects[:, 0]
        estimates = self.panel.by_factor(table)
        for other in estimates[1:]:
            estimates[0] += other[0]
            other -= other[0]
        return estimates

    def _variances(self, solution: Record) -> list[Floats]:
        """An effect is a mean, under weights w/s times any inflation, of errors of size s."""
        squares, weights = self.rows.row_weights, self.rows.weights
        unit = 1 if weights is None else weights.values.max()
        if squares is not None and weights is not None:
            squares = squares / unit * (weights.values / unit)
        if (inflation := self.factors.inflation) is not None:
            squares = inflation**2 * (1 if squares is None else squares)
        precision = solution.effects[:, 1] * (solution.ols_loss / unit)
        variances = self.factors.totals(squares) / precision**2
        return self.panel.by_factor(variances * _core.own_shares(self.factors, precision))

    def _null_direction(self) -> list[Floats | None]:
        """A generic change to the effects that changes no fitted value, unless all are shifts."""
        factors, count = self.factors, len(self.factors.sizes)
        if not self.within.converged or count == 1 or self.within.redundant == count - 1:
            return [None] * count
        drawn = np.random.default_rng(0).standard_normal(sum(factors.sizes))
        y = factors.gather(drawn)
        fitted = _demean(factors, self.options, np.empty((len(y), 0)), y, None, None, None)
        parts = self.panel.by_factor(drawn - fitted.effects[:, 0])
        return list(parts) if max(map(np.ptp, parts)) > CONNECTED else [None] * count

    def _relations(self, spec: Specification) -> Floats:
        """Those of the dropped columns, which hold for x less its levels' means."""
        if spec.x.relations is None:
            return np.empty((0, spec.x.inputs))
        weights, total = spec.x.relations[:, 1:].copy(), self.rows.row_weights
        root_weight = np.sqrt(len(self.rows.y.values) if total is None else total.sum())
        for relation, j in zip(weights, spec.x.dropped, strict=True):
            if not self.within.columns[:, j].any():  # the engine saw zeros, which have no units
                size = self.within.norms[j] / root_weight or abs(self.within.effects[0, j])
                relation[j] = 1 / (size or 1)
        return weights / _RELATION_SLACK

    def describe(self, solution: Record) -> tuple[Specification, Record]:
        (spec, record), panel = super().describe(solution), self.panel
        for name in "boundary", "influential":
            if (rows := getattr(record, name)) is not None and len(rows):
                record = record.replace(**{name: np.sort(self.positions[rows])})
        spec = spec._replace(cov=spec.cov._replace(factor=self.clustered))
        # From the levels' means of x under the weights w to those under w/s.
        relations, dropped = self._relations(spec), list(spec.x.dropped)
        shifts = solution.effects[:, 2:]
        shifts[:, dropped] = -(shifts @ relations.T) / np.diag(relations[:, dropped])
        means = panel.by_factor(self.within.effects[:, :-1] + shifts)
        tables = self._estimates(solution), self._variances(solution), self._null_direction(), means
        titles, factors = [column.title for column in panel.columns], []
        for f, column in enumerate(panel.columns):
            is_named = titles.count(column.title) == 1
            arrays: Any = [t[f] if t[f] is None else frozen(panel.spread(t[f], f)) for t in tables]
            name = (is_named and column.title) or f"absorb{f + 1}"
            levels = plain_labels(np.asarray(column.categories))
            factors.append(Effects(name, column.sources if is_named else (), levels, *arrays))
        singletons = tuple(panel.singletons.tolist())
        absorbed = Absorbed(tuple(factors), singletons, panel.rank, relations if dropped else None)
        absorbed = absorbed._replace(lengths=panel.lengths(self.rows.arrays[4]))
        if not spec.shrink:
            absorbed = absorbed._replace(inflation=self.factors.mean_inflation)
        return spec._replace(x=spec.x._replace(relations=None), absorbed=absorbed), record
