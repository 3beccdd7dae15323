"""What was fitted, apart from the numbers."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from mvr import _core
from mvr._common.errors import listing
from mvr._data.arrays import Argument, Mask
from mvr._data.sample import Sample
from mvr._model.covariances import Cluster, FittedCovariance, effective_clusters, read_covariance
from mvr._model.effects import Absorbed
from mvr._model.options import Options
from mvr._model.regressors import Regressors, column_labels
from mvr._model.scales import ScaleLike


class Specification(NamedTuple):
    scale: ScaleLike
    outcome: str
    x: Regressors
    z: Regressors
    cov: FittedCovariance
    assume: str | None
    efficient: bool
    weighted: bool
    drop_missing: bool
    dropped_rows: tuple[int, ...] = ()
    formula: str | None = None
    named_arguments: tuple[tuple[str, tuple[str, ...]], ...] = ()  # given as columns of the data
    absorbed: Absorbed = Absorbed()
    shrink: bool = False
    assumed_bread: bool = False  # the bread is simplified by `assume`, as in format 1
    inflates: bool = True  # as in Options. Up to format 3, no fit did
    tolerance: float = Options.tolerance
    max_iterations: int = Options.max_iterations
    source: str = "memory"  # or "batch" or "dask", which refuse some remedies
    aliased: tuple[int, ...] = ()  # parameters of one group's fit that are shown as NaN

    @property
    def names(self) -> tuple[str, ...]:
        """In the mean, the product of a column named scale with x is "scale:x_" if need be."""
        mean, scale = list(self.x.names), [f"scale:{name}" for name in self.z.names]
        taken = {*mean, *scale}
        for name in sorted(set(mean).intersection(scale)):
            j = mean.index(name)
            while mean[j] in taken:
                mean[j] += "_"
            taken.add(mean[j])
        return (*mean, *scale)

    def check_identified(self, involved: Any) -> None:
        """Refuse a test that involves these parameters."""
        if names := [self.names[j] for j in self.aliased if j in involved]:
            raise ValueError(
                f"this group's rows cannot identify {listing(names)}, as when it lacks a factor's "
                "first level, so there is no test; call fit_formula on its rows alone"
            )

    @property
    def left_out(self) -> tuple[int, ...]:
        return self.dropped_rows + self.absorbed.singletons

    def refit_options(self, clustered: bool = False) -> Options:
        """For the columns that were kept, and with the solver's limits at least the defaults."""
        x, z = (
            _core.ADD_INTERCEPT if side.added_constant else _core.NO_INTERCEPT
            for side in (self.x, self.z)
        )
        return Options(
            Cluster(()) if clustered else read_covariance("HC0"),  # the sample has the labels
            self.scale,
            (x, z),
            efficient=self.efficient,
            shrink=self.shrink,
            inflates=self.inflates and self.has_scale_of_errors,
            drop_missing=True,
            tolerance=min(self.tolerance, Options.tolerance),
            max_iterations=max(self.max_iterations, Options.max_iterations),
        )

    @property
    def has_scale_of_errors(self) -> bool:
        """Up to format 4, an unshrunk fit had the scale of the residuals within levels."""
        return self.shrink or self.absorbed.inflation > 1 or not self.absorbed.factors

    def within_factor(self, nobs: int) -> float:
        """From the fitted scale to that of the errors. Absorbed effects take a share of those."""
        if self.has_scale_of_errors:
            return 1.0
        return float(np.sqrt(nobs / max(nobs - self.absorbed.rank, 1)))

    def require_covariance(self) -> None:
        if self.cov.name is None:
            raise ValueError("there is no covariance, because of cov=None; fit with cov='auto'")

    def without(self, dropped: Mask) -> Specification:
        """Drop these of the parameters, of which none is dropped yet."""
        sides = zip((self.x, self.z), np.split(dropped, [self.x.size]), strict=True)
        x, z = (
            side._replace(dropped=tuple(np.flatnonzero(flags[side.added_constant :]).tolist()))
            for side, flags in sides
        )
        return self._replace(x=x, z=z)

    def fitted(self, solution: _core.Solution, missing: Mask | None = None) -> Specification:
        """With the rows and the columns that this solution left out."""
        spec = self
        if missing is not None:
            spec = spec._replace(dropped_rows=tuple(np.flatnonzero(missing).tolist()))
        if solution.unremarkable or not solution.dropped.any():
            return spec
        spec = spec.without(solution.dropped)
        x, z = (
            own._replace(relations=solution.relations(i)[list(own.dropped)]) if own.dropped else own
            for i, own in enumerate((spec.x, spec.z))
        )
        return spec._replace(x=x, z=z)


def specify(options: Options, sample: Sample, constants: tuple[bool, ...]) -> Specification:
    """`constants` says whether one was added to X and to Z, then whether each has one at all."""
    x, z, formula = sample.x, sample.z or sample.x, sample.formula
    cov = options.cov._fitted(sample.groupings)
    if cov.clusters and sample.weights and sample.y.values.ndim == 1 and sample.starts is None:
        counts = (effective_clusters(sample, way) for way in sample.groupings[: len(cov.ways) or 1])
        least = min((count.item() for count in counts if count is not None), default=None)
        cov = cov._replace(effective_clusters=least)
    encoders = (formula.x, formula.z) if formula else (None, None)

    def regressors(rows: Argument, side: int) -> Regressors:
        order = None if rows.columns else column_labels(rows)
        columns = rows.name, rows.values.shape[-1], rows.columns
        return Regressors(
            *columns, constants[side], constants[side + 2], (), encoders[side], None, order
        )

    return Specification(
        options.scale,
        sample.y.columns[0] if sample.y.columns else "y",
        regressors(x, 0),
        regressors(z, 1),
        cov,
        options.assume,
        options.efficient,
        sample.weights is not None,
        options.drop_missing,
        shrink=options.shrink,
        tolerance=options.tolerance,
        max_iterations=options.max_iterations,
        formula=formula.text if formula else None,
        named_arguments=formula.arguments if formula else (),
    )


@lru_cache(maxsize=64)
def specify_plain(
    options: Options,
    columns: int,
    constants: tuple[bool, ...],
    x_names: tuple[str, ...] | None = None,
    y_names: tuple[str, ...] | None = None,
) -> Specification:
    """For X and y alone."""
    empty = np.empty((0, columns))
    x, y = Argument("X", empty, x_names), Argument("y", empty, y_names)
    return specify(options, Sample(x, y, None), constants)
