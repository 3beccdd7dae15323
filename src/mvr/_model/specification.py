"""What was fitted, apart from the numbers."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mvr import _core
from mvr._data.arrays import Argument, Mask
from mvr._data.sample import Sample
from mvr._model.covariance.choice import read_covariance
from mvr._model.covariance.clusters import Cluster
from mvr._model.covariance.fitted import FittedCovariance
from mvr._model.effects import Absorbed
from mvr._model.options import Options
from mvr._model.record import Record
from mvr._model.regressors import Regressors, column_labels
from mvr._model.scales import ScaleLike


def unidentified(names: str) -> str:
    return (
        f"a group's rows cannot identify {names}, as when it lacks a factor's first level; to test "
        "its own levels, call fit_formula on its rows alone"
    )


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
    tolerance: float = Options.tolerance
    max_iterations: int = Options.max_iterations
    aliased: tuple[int, ...] = ()  # parameters of one group's fit that are shown as NaN
    # A fit that was loaded may lack what some kinds of call need. Each has the reason.
    lacks: tuple[tuple[str, str], ...] = ()
    remarks: tuple[str, ...] = ()  # for its summary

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

    @property
    def narrower_scale(self) -> str:
        where = "after the formula's '|'" if self.formula else "in Z"
        return f"a narrower scale, with fewer columns {where}"

    @property
    def dropped_columns(self) -> tuple[str, ...]:
        sides = ("", self.x), ("scale:", self.z)
        return tuple(prefix + side.input_names[j] for prefix, side in sides for j in side.dropped)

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
            drop_missing=True,
            tolerance=min(self.tolerance, Options.tolerance),
            max_iterations=max(self.max_iterations, Options.max_iterations),
        )

    def require(self, call: str) -> None:
        for kind, reason in self.lacks:
            if kind == call:
                raise ValueError(f"{reason}; fit it again")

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

    def without_columns_of(self, record: Record) -> Specification:
        """Those that one fit dropped, with their relations."""
        if record.dropped is None or not record.dropped.any():
            return self
        spec = self.without(record.dropped)
        x, z = (
            side._replace(relations=relations[list(side.dropped)])
            if side.dropped and relations is not None
            else side
            for side, relations in ((spec.x, record.x_relations), (spec.z, record.z_relations))
        )
        return spec._replace(x=x, z=z)

    def with_every_column(self) -> Specification:
        return self._replace(x=self.x._replace(dropped=()), z=self.z._replace(dropped=()))

    @property
    def dropped(self) -> Mask:
        """For each parameter of a fit with every column."""
        sides = self.x, self.z
        return np.concatenate(
            [np.isin(np.arange(-own.added_constant, own.inputs), own.dropped) for own in sides]
        )


def _regressors(rows: Argument, added: bool, has_constant: bool, encoder: Any) -> Regressors:
    order = None if rows.columns else column_labels(rows)
    inputs = rows.values.shape[-1]
    return Regressors(
        rows.name, inputs, rows.columns, added, has_constant, (), encoder, None, order
    )


def specify(options: Options, sample: Sample, constants: tuple[bool, ...]) -> Specification:
    """`constants` says whether one was added to X and to Z, then whether each has one at all."""
    formula, x_added, z_added, x_has, z_has = sample.formula, *constants
    return Specification(
        options.scale,
        sample.y.columns[0] if sample.y.columns else "y",
        _regressors(sample.x, x_added, x_has, formula and formula.x),
        _regressors(sample.z or sample.x, z_added, z_has, formula and formula.z),
        options.cov._fitted(sample.groupings),
        options.assume,
        options.efficient,
        sample.weights is not None,
        options.drop_missing,
        formula=formula.text if formula else None,
        named_arguments=formula.arguments if formula else (),
        shrink=options.shrink,
        tolerance=options.tolerance,
        max_iterations=options.max_iterations,
    )
