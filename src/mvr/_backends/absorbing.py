"""One data set in memory, with fixed effects in its mean."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mvr import _core
from mvr._data.arrays import Argument, Floats, check_finite
from mvr._data.errors import ConvergenceWarning, check_size, listing, warn
from mvr._data.panel import Panel
from mvr._data.progress import Progress
from mvr._data.sample import Sample
from mvr._inference.within import demean, null_direction
from mvr._model.effects import Absorbed, Effects, plain_labels
from mvr._model.estimates import copy_estimates, frozen
from mvr._model.options import Options
from mvr._model.regressors import input_names
from mvr._model.specification import Specification
from mvr._model.status import raise_for_status
from mvr._results.build import build_result
from mvr._results.fit import Fit


def _refuse_options(options: Options) -> None:
    if not options.cov._allows_absorb:
        raise ValueError(
            f"the {options.cov._name} covariance is not offered with absorbed effects; use "
            "cov='HC1' or mvr.Cluster, and Fit.wild_test in small samples"
        )
    for name, chosen in ("efficient", options.efficient), ("shrink", options.shrink):
        if chosen:
            raise ValueError(f"{name}=True is not offered with absorbed effects; leave it out")


def _has_two_values(y: Floats) -> bool:
    return len(np.unique(y[:64])) <= 2 and len(np.unique(y)) == 2


class Absorbing:
    def __init__(self, sample: Sample, start: Floats | None) -> None:
        self.sample, self.start = sample, start

    def prepare(self, options: Options) -> Sample:
        _refuse_options(options)
        self.limits = options.threads, options.max_iterations
        sample = self.sample
        sample.check(options.drop_missing)
        check_size(sample.observations, *sample.inputs)
        counts = None if sample.counts is None else sample.counts.values
        self.panel = panel = Panel(sample.absorb, sample.present, counts)
        # The covariance's groups are those of the rows that are left.
        left = (
            np.where(panel.used, 1 if counts is None else counts, 0)
            if len(panel.singletons)
            else None
        )
        grouped = sample if left is None else replace(sample, counts=Argument("counts", left))
        sample.groupings = tuple(
            grouping._replace(codes=panel.pick(grouping.codes_or_order()))
            for grouping in options.cov._group(grouped)
        )
        return sample

    def _within(self, options: Options) -> Sample:
        """The engine's rows, less their unweighted effects."""
        sample, panel = self.sample, self.panel
        dense = (a if a is None else np.asarray(a) for a in sample.arrays)
        x, y, z, weights, counts = map(panel.pick, dense)
        counts = None if counts is None or (counts == 1).all() else counts
        self.within = within = demean(panel.factors, x, y, weights, counts, *self.limits)
        if not np.isfinite(within.effects).all():
            check_finite(sample.x, sample.y, among=panel.used, droppable=True)
            raise ValueError("X or y has values whose squares overflow; rescale them")
        if x.shape[1] in within.spanned:
            raise ValueError("the absorbed effects fit y exactly, so there is no scale to fit")
        if within.spanned and not options.drop_collinear:
            names = input_names("X", x.shape[1], sample.x.columns)
            raise ValueError(
                f"the absorbed effects span {listing([repr(names[j]) for j in within.spanned])}, "
                "as they do a constant and anything that does not vary within a level; remove it, "
                "or pass collinear='drop'"
            )
        self.centre = np.array([column.mean(dtype=np.float64) for column in x.T])
        self.two_valued = _has_two_values(y)
        return Sample(
            replace(sample.x, values=within.x),
            replace(sample.y, values=within.y),
            replace(sample.z or sample.x, values=x if z is None else z),
            None if weights is None else Argument("weights", weights),
            None if counts is None else Argument("counts", counts),
        )

    def solve(self, options: Options, progress: Progress | None) -> _core.Solution:
        panel, groupings = self.panel, self.sample.groupings
        self.rows = rows = self._within(options)
        k, effects = rows.inputs[0], panel.degrees([])
        if rows.observations <= effects + k - len(self.within.spanned):
            raise ValueError(
                f"X has too few rows: {rows.observations} for {effects} absorbed effects and {k} "
                "coefficients; absorb fewer factors, or use fewer columns"
            )
        factors = panel.factors._replace(
            degrees=panel.degrees(options.cov._clusterings(groupings)),
            leverage=panel.leverage(rows.row_weights) if options.compare else None,
        )
        # The effects are the mean's constant. The scale gets one unless it was told not to.
        options = replace(options, intercept=(_core.NO_INTERCEPT, options.intercept[1]))
        plan = options.fit_plan(absorbed=factors)
        solution = _core.fit(plan, rows.arrays, self.start, groupings, progress, None)
        if solution.status == _core.NOT_FINITE:
            check_finite(self.sample.z, among=panel.used, droppable=True)
        raise_for_status(solution, rows)
        return solution

    def _effects(self, solution: _core.Solution) -> tuple[Effects, ...]:
        """The first factor carries the constant: each other's first level has an effect of 0."""
        panel, within, rows = self.panel, self.within, self.rows
        beta = solution.params[: rows.inputs[0]]
        ols = within.effects[:, -1] - np.einsum("ij,j->i", within.effects[:, :-1], beta)
        estimates = panel.by_factor(ols + solution.effects[:, 0])
        for other in estimates[1:]:
            estimates[0] += other[0]
            other -= other[0]
        # An effect is a mean under weights w/s of errors of size s.
        squares = rows.row_weights
        unit = 1 if rows.weights is None else rows.weights.values.max()
        if squares is not None and rows.weights is not None:
            squares = squares / unit * (rows.weights.values / unit)
        totals = np.concatenate([np.bincount(codes, squares) for codes in panel.factors.codes])
        precision = solution.effects[:, 1] * (solution.ols_loss / unit)
        variances = panel.by_factor(totals / precision**2)
        null = null_direction(panel.factors, within, *self.limits)
        nulls = [None] * len(estimates) if null is None else panel.by_factor(null)

        def spread(values: Floats, f: int) -> Floats:
            levels = panel.columns[f].categories
            every = np.full(0 if levels is None else len(levels), np.nan)
            every[panel.kept_levels[f]] = values
            return frozen(every)

        return tuple(
            Effects(
                column.title or f"absorb{f + 1}",
                column.sources,
                plain_labels(np.asarray(column.categories)),
                spread(estimates[f], f),
                spread(variances[f], f),
                None if (part := nulls[f]) is None else spread(part, f),
            )
            for f, column in enumerate(panel.columns)
        )

    def build(
        self,
        spec: Specification,
        solution: _core.Solution,
        options: Options,
        progress: Progress | None,
    ) -> Fit:
        panel, missing = self.panel, self.sample.missing
        absorbed = Absorbed(self._effects(solution), tuple(panel.singletons.tolist()), self.centre)
        spec = spec._replace(
            absorbed=absorbed,
            dropped_rows=() if missing is None else tuple(np.flatnonzero(missing).tolist()),
        )
        solved = self.within.converged and not solution.effects_unsolved
        if not solved:
            warn(
                "the absorbed effects did not converge, as when few rows connect the factors' "
                "levels, so the estimates are approximate; raise max_iter, or absorb fewer "
                "factors",
                ConvergenceWarning,
            )
        solution.boundary = panel.positions(solution.boundary).tolist()
        result = build_result(spec, solution)
        estimates = copy_estimates(result._estimates)._replace(
            converged=solution.converged and solved, two_valued=self.two_valued
        )
        # A relation among demeaned columns says nothing of a row as it is given.
        return Fit(result._spec._replace(x=result._spec.x._replace(relations=None)), estimates)
