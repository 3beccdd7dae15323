"""The prepared problem. A fit, a bootstrap, the wild test and influence all solve through it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from mvr import _core
from mvr._common.progress import Progress
from mvr._data.arrays import Argument, Floats, Values
from mvr._data.sample import Sample
from mvr._data.sparse import SparseRows, for_engine
from mvr._model.options import Options
from mvr._model.record import Record, without_dropped
from mvr._model.specification import Specification, specify


@dataclass(eq=False)
class Problem:
    """Checked rows with their groups, and the options. `replace` gives a related problem."""

    rows: Sample
    options: Options

    @cached_property
    def arrays(self) -> tuple[Any, ...]:
        """As the engine reads them. Those of a batch may have a leading axis."""
        arrays = self.rows.arrays
        is_batch = self.rows.y.values.ndim > 1 or self.rows.starts is not None
        return arrays if is_batch and SparseRows not in map(type, arrays) else for_engine(arrays)

    @property
    def plan(self) -> _core.Plan:
        rounding = self.rows.rounding
        return self.options.plan if rounding is None else self.options.plan_with(rounding=rounding)

    @property
    def positions(self) -> NDArray[np.int64]:
        """Of each row, in the input."""
        return np.arange(len(self.rows.y.values))

    def take(self, chosen: NDArray[np.int64]) -> Self:
        return replace(self, rows=self.rows.take(chosen))

    def with_constant_scale(self) -> Self:
        """Its fit is OLS."""
        ones = Argument("Z", np.ones((len(self.rows.y.values), 1)))
        plain = replace(self.options, scale="linear", efficient=False, shrink=False, compare=False)
        plain = replace(plain, intercept=(plain.intercept[0], _core.NO_INTERCEPT))
        return replace(self, rows=replace(self.rows, z=ones), options=plain)

    def solve(self, start: Floats | None = None, progress: Progress | None = None) -> Record:
        """Its status says whether it has an estimate."""
        return Record(_core.fit(self.plan, self.arrays, start, self.rows.groupings, progress, None))

    def solve_many(
        self,
        y: Values | None = None,
        counts: Floats | None = None,
        starts: Floats | None = None,
        progress: Progress | None = None,
    ) -> Record:
        """A fit for each row of `y`, or of `counts`, which take the place of the problem's own.

        Or else a fit for each of the problem's own outcomes, or groups of rows.
        """
        x, own_y, z, weights, own_counts = self.arrays
        y = own_y if y is None else y
        arrays = x, y, z, weights, own_counts if counts is None else counts
        groupings, firsts = self.rows.groupings, self.rows.starts
        fits = len(y if counts is None else counts) if firsts is None else len(firsts) - 1
        return Record(_core.fit_many(self.plan, arrays, fits, starts, groupings, progress, firsts))

    def residuals(self, solution: Record) -> Floats:
        x, added = self.rows.x.values, solution.constants[0]
        fitted = x @ solution.params[added : added + x.shape[1]]
        fitted += solution.params[0] if added else 0
        return np.asarray(self.rows.y.values - fitted)

    def scores(self, params: Floats, added_variance: Floats | None = None) -> Floats:
        """Each row's gradient, times its weight and its count."""
        constants = [choice == _core.ADD_INTERCEPT for choice in self.options.intercept]
        return _core.scores(self.plan, (*self.arrays, added_variance), constants, params)

    def criterion(self, params: Floats) -> tuple[int, float, Floats, Floats, Floats]:
        """The status, then the mean loss, gradient, Hessian and meat."""
        return _core.criterion(self.plan, self.rows.arrays, params)

    def describe(self, solution: Record) -> tuple[Specification, Record]:
        """The fit, without the rows and the columns that it left out."""
        spec = specify(self.options, self.rows, solution.constants)
        if self.rows.missing is not None:
            spec = spec._replace(dropped_rows=tuple(np.flatnonzero(self.rows.missing).tolist()))
        if not self.options.drop_collinear:
            return spec, solution
        return spec.without_columns_of(solution), without_dropped(solution, spec.x.size)
