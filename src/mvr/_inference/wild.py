"""The wild bootstrap under the null, for one coefficient of the mean.

To test beta_j = b, fit y - b x_j on the other columns with the same scale, flip the signs of that
fit's residuals at random, and refit the whole model on each such sample.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from mvr import _core
from mvr._backends.problem import Problem
from mvr._common.progress import Progress
from mvr._common.scalars import read_count, read_fraction
from mvr._data.arrays import Floats
from mvr._inference.refit import refit
from mvr._inference.rows import Rows
from mvr._inference.wald import WildTest
from mvr._model.record import Record
from mvr._model.specification import Specification, unidentified
from mvr._model.terms import columns_of_term

_BATCH_CELLS = 1 << 18  # values, of outcomes and of results, that are held at a time
_MOST_COPIES = 1 << 25
_FEW_CLUSTERS = 12  # below this, two signs give too few distinct samples
_WEBB = np.sqrt([0.5, 1, 1.5, 0.5, 1, 1.5]) * [1, 1, 1, -1, -1, -1]  # Webb (2014)
_SIGNS = np.where(np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1), -1.0, 1.0)
_TIE = 1e-7  # a sample that is the data again has the data's z, to the solver's tolerance
_END_TOLERANCE = 1e-4  # of an interval's end, in standard errors
_FARTHEST_END = 1e3


def draw_multipliers(rng: np.random.Generator, reps: int, units: int, webb: bool) -> Floats:
    """A row for each repetition. The rows do not depend on how many are drawn at a time."""
    if webb:
        return np.asarray(_WEBB[(6 * rng.random((reps, units))).astype(np.intp)])
    words = rng.bit_generator.random_raw((reps, (units + 63) // 64)).astype("<u8", copy=False)
    return _SIGNS.take(words.view(np.uint8), axis=0).reshape(reps, -1)[:, :units]


def _with_signs(problem: Problem) -> tuple[Problem, int, NDArray[np.int64] | None]:
    """The problem to resample, how many signs it takes, and each row's, unless they go in order."""
    if groupings := problem.rows.groupings:
        # With several clusterings, the coarsest gets the signs (MacKinnon, Nielsen and Webb, 2021).
        coarsest = min(groupings, key=lambda grouping: grouping.size)
        return problem, coarsest.size, coarsest.codes
    copies, positions = problem.rows.copies, problem.positions
    if (copies != 1).any():  # each copy of a row gets its own sign
        if copies.sum() > max(_MOST_COPIES, len(copies)):
            raise ValueError(
                f"wild_test repeats each row by its count, so it takes at most {_MOST_COPIES:,} "
                "observations; with this many, the fit's own p-values will do"
            )
        chosen = np.repeat(np.arange(len(copies)), copies.astype(np.intp))
        problem, positions = problem.take(chosen), positions[chosen]
        problem.rows.counts = None
    # A row's sign goes by its place in the input, whatever the problem's order.
    in_order = (np.diff(positions) >= 0).all()
    places = None if in_order else np.argsort(np.argsort(positions, kind="stable"))
    return problem, len(positions), places


class _Bootstrap:
    def __init__(
        self, problem: Problem, spec: Specification, j: int, reps: int, seed: int, progress: bool
    ) -> None:
        problem = replace(problem, options=replace(problem.options, is_resample=True))
        self.problem, self.signs, self.places = _with_signs(problem)
        self.size, self.j, self.reps, self.seed = len(spec.names), j, reps, seed
        self.progress = Progress() if progress else None
        self.failed = 0
        rows, options = self.problem.rows, self.problem.options
        tested = np.arange(rows.inputs[0]) == j - spec.x.added_constant
        if tested.any():
            self.column = rows.x.values @ tested.astype(np.float64)
        else:  # it is the added constant
            self.column = np.ones(len(rows.y.values))
            options = replace(options, intercept=(_core.NO_INTERCEPT, options.intercept[1]))
        others = rows.x.select(np.flatnonzero(~tested).tolist())
        rows = replace(rows, x=others, z=rows.z or rows.x)
        self.null = replace(self.problem, rows=rows, options=options)

    def _null_residuals(self, value: float) -> Floats:
        rows = self.null.rows
        y = replace(rows.y, values=rows.y.values - value * self.column)
        null = replace(self.null, rows=replace(rows, y=y))
        if not (solution := null.solve()).has_estimate:
            raise ValueError(
                f"the model has no fit with this coefficient held at {value:g}, so there is no "
                "test; with efficient=True, try the fit without it"
            )
        return null.residuals(solution)

    def statistics(self, value: float) -> Floats:
        """|z| in each sample that has one. The null's fitted mean is left out, by equivariance."""
        j, size = self.j, self.size
        webb = bool(self.problem.rows.groupings) and self.signs < _FEW_CLUSTERS
        with np.errstate(invalid="ignore"):  # a row without weight may hold anything
            residuals, rng = self._null_residuals(value), np.random.default_rng(self.seed)
        step = max(_core.default_threads(), _BATCH_CELLS // (len(residuals) + 5 * size**2))
        found = []
        for first in range(0, self.reps, step):
            count = min(step, self.reps - first)
            outcomes = draw_multipliers(rng, count, self.signs, webb)
            outcomes = outcomes if self.places is None else outcomes.take(self.places, axis=1)
            outcomes *= residuals
            batch = self.problem.solve_many(outcomes)
            beta, se = batch.params[:, j], batch.se[:, j]
            usable = batch.converged & (se > 0)
            found.append(np.abs(beta[usable] / se[usable]))
            if self.progress is not None:
                self.progress.fits(first + count, self.reps)
        statistics = np.concatenate(found)
        self.failed = max(self.failed, self.reps - len(statistics))
        return statistics


def _find_end(excess: Callable[[float], float], guess: float) -> float:
    """The distance from the estimate, in standard errors, at which the test begins to reject."""
    from scipy import optimize

    near, far = 0.0, max(guess, 0.1)
    while excess(far) < 0:
        if far > _FARTHEST_END:
            return np.inf
        near, far = far, max(1.15 * far, far - 1.5 * excess(far))
    if near == 0 and excess(0.85 * far) < 0:
        near = 0.85 * far
    return float(optimize.brentq(excess, near, far, xtol=_END_TOLERANCE))


def _interval(bootstrap: _Bootstrap, beta: float, se: float, alpha: float) -> tuple[float, float]:
    """The values that the test keeps, with the same signs for each."""

    @cache
    def critical(value: float) -> float:
        statistics = np.sort(bootstrap.statistics(value))
        rank = int(alpha * (len(statistics) + 1) + 1e-9)
        return float(statistics[-rank]) * (1 + _TIE) if rank else 2 * _FARTHEST_END

    def end(side: float) -> float:
        return beta + side * _find_end(lambda d: d - critical(beta + side * d), critical(beta))

    return end(-se), end(se)


def _coefficient(spec: Specification, name: object) -> int:
    if not isinstance(name, str):
        raise TypeError(f"name must be one of the fit's names, not {name!r}")
    found = columns_of_term(name, spec.names)
    if len(found) != 1 or found[0] >= spec.x.size:
        raise ValueError(
            f"name is {name!r}; wild_test takes one coefficient of the mean, as in "
            f"{spec.x.names[-1]!r}. It says nothing of the scale's"
        )
    return found[0]


def wild_test(
    spec: Specification,
    record: Record,
    name: str,
    rows: Rows,
    value: float,
    reps: int,
    seed: int | np.random.Generator | None,
    alpha: float | None,
    threads: int | None,
    progress: bool,
) -> tuple[WildTest, int]:
    """Also gives the number of samples that failed."""
    j, reps = _coefficient(spec, name), read_count(reps, "reps", 1)
    if j in spec.aliased:
        raise ValueError(unidentified(name))
    if not isinstance(value, int | float | np.number) or not np.isfinite(value):
        raise ValueError(f"value must be a finite number, not {value!r}")
    if alpha is not None and read_fraction(alpha, "alpha") * (reps + 1) < 1 - 1e-9:
        raise ValueError(
            f"reps is {reps} and an interval at alpha={alpha:g} needs at least "
            f"{int(np.ceil(1 / alpha - 1 - 1e-9))}; raise reps, or pass alpha=None"
        )
    if spec.cov.lags is not None:
        raise ValueError(
            "wild_test does not offer HAC, whose dependence random signs would destroy; "
            "fit with mvr.Cluster on blocks of time"
        )
    if seed is None or isinstance(seed, np.random.Generator):
        seed = int(np.random.default_rng(seed).integers(2**63))
    read_count(seed, "seed", 0)
    limit = 0 if threads is None else read_count(threads, "threads", 1)

    problem, solution = refit(spec, record, rows, spec.cov.clusters is not None, threads=limit)
    beta, se = float(solution.params[j]), float(solution.se[j])
    if not se > 0:
        raise ValueError(f"{name!r} has no standard error, so it has no test")
    bootstrap = _Bootstrap(problem, spec, j, reps, seed, progress)
    statistic, statistics = (beta - float(value)) / se, bootstrap.statistics(float(value))
    pvalue = (1 + np.sum(statistics * (1 + _TIE) >= abs(statistic))) / (1 + len(statistics))
    interval = None if alpha is None else _interval(bootstrap, beta, se, alpha)
    return WildTest(statistic, float(pvalue), interval), bootstrap.failed
