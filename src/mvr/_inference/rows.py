"""Read the rows that a fit's methods are given, as the fit read its own."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mvr._common.errors import listing, named, warn
from mvr._data.alignment import check_aligned
from mvr._data.arrays import Argument, Floats, Mask, check_finite, read_vector, rows_with_nan
from mvr._data.containers.arguments import names_in
from mvr._data.containers.lazy import collect_together
from mvr._data.containers.table import column_names
from mvr._data.formula.columns import as_table
from mvr._data.labels import RowLabels, read_label_columns
from mvr._data.sample import Sample, check_weights
from mvr._inference.levels import Levels, read_absorbed
from mvr._model.regressors import Regressors
from mvr._model.specification import Specification


def _check_constant(side: Regressors, rows: Argument) -> None:
    """The raw values of a formula's variables are easily passed in place of its encoded columns."""
    if side.has_constant and side.names[0].rstrip("_") == "Intercept":
        first = rows.select([0]).dense().values[:, 0].astype(np.float64)
        for row in np.flatnonzero(np.abs(first - 1) > 0)[:1]:
            raise ValueError(
                f"{rows.name} was read as the formula's encoded columns, of which the first is "
                f"Intercept, but that is not 1 at row {row}; pass a first column of ones"
            )


def z_is_x(spec: Specification, X: object) -> bool:
    """For a call that has no Z. Otherwise X must hold the scale's columns too, by name."""
    side = spec.z
    own, mean = (each.names[each.added_constant :] for each in (side, spec.x))
    if side.argument == "X":
        return own == mean
    found = side.labels is not None and set(side.labels) <= set(names_in(X))
    # A frame for a formula's fit from JSON is told which encoded columns it lacks.
    found |= bool(spec.formula and names_in(X))
    if side.encoder is None and not found:
        raise ValueError("this fit's scale has its own regressors; pass them as Z")
    return False


def outside_span_messages(name: str, dropped: list[str]) -> tuple[str, str]:
    where = (
        f"outside the span of the fit's rows, in which {listing(dropped)} had to be dropped as "
        "collinear, as for an empty cell of an interaction"
    )
    return (
        f"{{rows}} of {name} is {where}. The data cannot predict it, so it gives NaN",
        f"{{rows}} of {name} are {where}. The data cannot predict them, so they give NaN",
    )


class Rows:
    """The arguments of one call of a method. Each is read when it is asked for."""

    which: NDArray[np.int64] | None = None  # each row's fit, in a batch that has labels
    refuses_unseen = True  # categories

    def __init__(self, spec: Specification, recalls_names: bool = False, **given: Any) -> None:
        """With `recalls_names`, a formula's fit finds the columns that it was given by name."""
        self.spec, self.recalls_names, self.given = spec, recalls_names, collect_together(given)
        self.skipped = np.empty(0, np.intp)  # rows that need not make sense
        self._vectors: list[Argument] = []
        self._outside: Mask | np.bool_ = np.False_

    def warn(self, message: str) -> None:
        warn(message, RuntimeWarning)

    def warn_at(self, rows: Any, message: str, of_several: str = "") -> None:
        """If the mask has any, warn with their numbers in place of {rows}."""
        if count := np.count_nonzero(rows):
            text = of_several if of_several and count > 1 else message
            self.warn(text.replace("{rows}", self._name_rows(rows)))

    def _name_rows(self, rows: Mask) -> str:
        return named("row", np.flatnonzero(rows))

    def spread(self, values: Any) -> Any:
        """From the engine's predictions to the caller's."""
        return values

    def total(self, values: Floats) -> Any:
        """The sum over each fit's rows."""
        return float(values.sum())

    def _wanted(self, count: int) -> Mask | None:
        return ~np.isin(np.arange(count), self.skipped) if len(self.skipped) else None

    def _check(self, argument: Argument) -> Argument:
        # Whoever dropped missing rows from the fit expects NaN for them here.
        among = self._wanted(len(argument.values))
        check_finite(argument, among=among, allow_nan=self.spec.drop_missing)
        return argument

    def read(self, side: Regressors, value: object, name: str) -> Argument:
        """With any dropped columns that it has, and not yet checked."""
        present = None
        if self.spec.formula and side.encoder is None:
            present = list(value) if isinstance(value, dict) else names_in(value) or None
        if present is not None and not set(side.names) <= set(present):
            raise ValueError(
                f"this fit came from JSON, which keeps a formula's text but not its code, so "
                f"{name} needs the encoded columns {listing(side.names)}; a pickle keeps them"
            )
        rows = side.read(value, name, self.skipped, self.refuses_unseen)
        if self.spec.formula and not side.encodes(value):
            _check_constant(side, rows)
        return rows

    def _kept(self, side: Regressors, rows: Argument, broken: Mask) -> Argument:
        """Without the dropped columns, and NaN where a row breaks a relation of theirs."""
        rows = self._check(side.without_dropped(rows))
        if not broken.any():
            return rows
        outside = np.asarray(broken.any(axis=1))
        self._outside = self._outside | outside
        names = [side.input_names[side.dropped[j]] for j in np.flatnonzero(broken.any(axis=0))]
        self.warn_at(outside, *outside_span_messages(rows.name, names))
        return rows.with_nan(outside)

    @cached_property
    def _inputs(self) -> Argument:
        """X, with any dropped columns that it has."""
        x = self.read(self.spec.x, self.given["X"], "X")
        check_aligned(x, *self._vectors)
        return x

    @cached_property
    def x(self) -> Argument:
        side, x, relations = self.spec.x, self._inputs, self.spec.absorbed.relations
        if relations is None or x.values.shape[1] != side.inputs:
            return self._kept(side, x, side.outside_span(x))
        # Beside effects, a relation's constant is that of the row's levels.
        constants = np.where(self.levels.present[:, None], self.levels.total("means"), np.nan)
        return self._kept(side, x, side.breaks(x, relations, -constants @ relations.T))

    @cached_property
    def z(self) -> Argument:
        side, X, Z = self.spec.z, self.given.get("X"), self.given["Z"]
        if "X" in self.given and Z is None and z_is_x(self.spec, X):
            return self.x
        x = self.x if "X" in self.given else None
        z = self.read(side, X if Z is None else Z, "Z")
        check_aligned(x or z, z)
        return self._kept(side, z, side.outside_span(z))

    @cached_property
    def y(self) -> Argument:
        return self._read_outcome()

    def _read_outcome(self) -> Argument:
        y, encoder = self.given["y"], self.spec.x.encoder
        if y is None and encoder is not None and encoder.outcome is not None:
            found = encoder.outcome.encode(self.given["X"], "X", self.skipped)
            return self._check(replace(found, name="y", values=found.values[:, 0]))
        outcome = self._check(read_vector([y] if np.isscalar(y) else y, "y"))
        check_aligned(self._inputs, outcome)
        return outcome

    @cached_property
    def absorb(self) -> tuple[RowLabels, ...]:
        labels = read_absorbed(self.spec.absorbed, self.given.get("absorb"), self.given["X"])
        check_aligned(self._inputs, *labels)
        return labels

    @cached_property
    def levels(self) -> Levels:
        count = len(self._inputs.values)
        present = np.ones(count, dtype=bool) if (wanted := self._wanted(count)) is None else wanted
        for labels in self.absorb if self.spec.drop_missing else ():
            present &= ~labels.missing
        return Levels(self.spec.absorbed, self.absorb, present)

    @cached_property
    def effects(self) -> Floats | float:
        """The sum of each row's absorbed effects."""
        if not self.spec.absorbed.factors and self.given.get("absorb") is None:
            return 0.0
        levels = self.levels
        alone = levels.present & np.isnan(levels.total("estimates"))
        self.warn_at(
            alone,
            "{rows} has a level whose rows were all dropped as alone in it, so it gives NaN",
            "{rows} have a level whose rows were all dropped as alone in it, so they give NaN",
        )
        self.warn_at(
            levels.unconnected,
            "{rows} joins levels that no rows of the fit connect, so it gives NaN",
            "{rows} join levels that no rows of the fit connect, so they give NaN",
        )
        return levels.effects

    def incomplete(self, residuals: Floats) -> Mask:
        """Those that lack a value, unlike those that the fit cannot predict."""
        lacking = np.isnan(residuals) | rows_with_nan(self.z.values)
        return np.asarray(lacking & ~(self._outside | self.levels.unconnected))

    def column(self, name: str) -> Any:
        """An argument. For a formula's fit it may name columns of X."""
        value = self.given.get(name)
        names = column_names(value) if self.spec.formula else ()
        if value is None and self.recalls_names and self.spec.x.encoder is not None:
            names = dict(self.spec.named_arguments).get(name, ())
        return as_table(self.given["X"], "X").select(names, "X") if names else value

    def vector(self, name: str) -> Argument | None:
        """The weights or the counts. Ask for them first, since they say which rows to skip."""
        if (value := self.column(name)) is None:
            return None
        argument = read_vector(value, name)
        check_finite(argument, allow_nan=self.spec.drop_missing)
        check_weights(replace(argument, values=np.nan_to_num(argument.values)))
        self.skipped = np.union1d(self.skipped, np.flatnonzero(argument.values == 0))
        self._vectors.append(argument)
        return argument

    def weights(self, name: str) -> Floats:
        found = self.vector(name)
        return np.ones(len(self.x.values)) if found is None else found.values.astype(np.float64)

    def own_sample(self, clustered: bool) -> Sample:
        """The fit's own sample, without the dropped columns. Rows that it left out may be NaN."""
        factor = self.spec.cov.factor if clustered else None
        has_groups = clustered and factor is None
        for name, wanted in ("weights", self.spec.weighted), ("groups", has_groups):
            if name in self.given and wanted != (self.column(name) is not None):
                problem = f"{name}, so pass them" if wanted else f"no {name}, so leave them out"
                raise ValueError(f"this fit has {problem}")
        self.skipped = np.array(self.spec.left_out, np.intp)
        weights, counts = self.vector("weights"), self.vector("counts")
        labels = read_label_columns(self.column("groups"), "groups") if has_groups else ()
        if factor is not None:
            labels = (self.absorb[factor],)
        z = None if self.z is self.x else self.z
        return Sample(self.x, self.y, z, weights, counts, labels, None, self.absorb)
