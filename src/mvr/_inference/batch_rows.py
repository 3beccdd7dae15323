"""Read the rows that a batch's methods are given. A call gives at most one warning."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from mvr._common.errors import listing, named
from mvr._data.alignment import check_aligned
from mvr._data.arrays import Argument, Floats, Mask, check_finite, read, rows_with_nan
from mvr._data.by import Keys, number_keys
from mvr._data.containers.arguments import is_frame, names_in, take_apart
from mvr._data.containers.table import MOST_COLUMNS, column_names
from mvr._data.formula.columns import as_table
from mvr._data.labels import RowLabels, read_label_columns
from mvr._data.sparse import is_sparse
from mvr._inference.rows import Rows, outside_span_messages, z_is_x
from mvr._model.regressors import Regressors
from mvr._model.stack import Stack

_NAMED_ROWS = 4


class BatchRows(Rows):
    """Use it in a `with`, at whose end it warns. Its x and z have every input column."""

    refuses_unseen = False  # one group's new category must not stop the others' predictions

    def __init__(self, stack: Stack, **given: Any) -> None:
        super().__init__(stack.spec, **given)
        self.stack, self.said = stack, list[str]()
        self.labels = self._read_labels()
        self.which = self._find_fits() if self.labels else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if self.said and failure is None:
            super().warn(". Also, ".join(dict.fromkeys(self.said)))

    def warn(self, message: str) -> None:
        self.said.append(message)

    def spread(self, values: Any) -> Any:
        return values if values is None or self.labels else self.stack.spread(values)

    def total(self, values: Floats) -> Any:
        if self.which is None:
            return np.where(self.stack.solved, values.sum(axis=-1), np.nan)
        return self.stack.spread(np.bincount(self.which + 1, values, len(self.stack.fits) + 1)[1:])

    def incomplete(self, residuals: Floats) -> Mask:
        x, z = (rows_with_nan(side.values) for side in (self._inputs, self._scale_inputs))
        return np.asarray(np.isnan(self.y.values) | (x | z) & ~self._outside)

    def _read_labels(self) -> tuple[RowLabels, ...]:
        given, keys = self.given, self.stack.keys
        by, name = given["by"], "X" if "X" in given else "Z"
        if keys is None:
            if by is not None:
                raise ValueError("these fits were not made with by, so leave it out")
            return ()
        names = column_names(by, MOST_COLUMNS) if self.spec.formula else ()
        if not isinstance(by, str) and names:  # a short list of text may hold the labels themselves
            present = given[name] if isinstance(given[name], dict) else names_in(given[name])
            is_listed = len(names) == len(keys.columns) and any(n in present for n in names)
            names = names if is_listed else ()
        names = dict(self.spec.named_arguments).get("by", ()) if by is None else names
        if names:
            by = as_table(given[name], name).select(names, f"{name} (for by)")
        if by is None:
            return ()
        labels = read_label_columns(by, "by")
        own = labels[0].categories
        are_tuples = len(labels) == 1 and own is not None and tuple in map(type, own[:1])
        if len(labels) != len(keys.columns) and not are_tuples and len(labels[0].values):
            raise ValueError(
                f"by has {len(labels)} columns and the fits' labels have {len(keys.columns)}; "
                "pass the same columns"
            )
        titles = [column.title for column in labels]
        if len(set(titles)) > 1 and set(titles) == set(keys.titles) and None not in titles:
            return tuple(labels[titles.index(title)] for title in keys.titles)
        return labels

    @cached_property
    def _numbered(self) -> tuple[NDArray[np.int64], Keys]:
        for labels in () if self.spec.drop_missing else self.labels:
            for row in np.flatnonzero(labels.missing)[:1]:
                raise ValueError(
                    f"{labels.name} has a missing value at row {row}; remove that row, or make "
                    "the fits with missing='drop', which then give it NaN"
                )
        return number_keys(self.labels, self.spec.drop_missing, ordered=False)

    def _find_fits(self) -> NDArray[np.int64]:
        """Each row's place in the record, or -1."""
        (codes, keys), places = self._numbered, self.stack.places_by_label
        found = np.array([*(places.get(label, -1) for label in keys.plain()), -1], np.int64)
        if unfitted := np.flatnonzero(found[:-1] < 0).tolist():
            names = listing([*map(keys.name, unfitted[:3]), *unfitted[3:]], 3)
            text = f"the labels {names} have no fit, so their rows give NaN"
            if len(unfitted) == 1:
                text = f"the label {names} has no fit, so its rows give NaN"
            if len(unfitted) == len(found) - 1 and len(self.stack):  # perhaps of another type
                text += f"; the fits' labels are such as {self.stack.name(0)}"
            self.warn(text)
        return found[codes]

    def _name_rows(self, rows: Mask) -> str:
        found = np.argwhere(rows)
        places = found[:, 0] if self.which is None else self.which[found[:, 0]]
        pairs = zip(found[:_NAMED_ROWS, -1], self.stack.fits[places], strict=False)
        names = [f"{row} of fit {self.stack.name(fit)}" for row, fit in pairs]
        return named("row", [*names, *places[_NAMED_ROWS:]], _NAMED_ROWS)

    def _read(self, side: Regressors, value: Any, name: str) -> Argument:
        """With every input column. A stack of rows has a leading axis for the fits."""
        is_array = not (is_frame(value) or is_sparse(value) or isinstance(value, dict))
        if is_array and not self.labels and len(take_apart(value, name).shape) == 3:
            rows, count = read(value, name), len(self.stack)
            if rows.values.shape[::2] != (count, side.inputs):
                raise ValueError(
                    f"{name} has shape {rows.values.shape}; it needs (n, {side.inputs}) for rows "
                    f"that the fits share, or ({count}, n, {side.inputs}) for each fit's own"
                )
            rows = side.in_order(rows)
        else:
            rows = self.read(side, value, name)
            check_aligned(rows, *self.labels)
        wanted = self._with_fits(rows.values.ndim == 3)
        if rows.unknown is not None:
            self._outside = self._outside | rows.unknown
            wanted = ~rows.unknown if wanted is None else wanted & ~rows.unknown
            where = named("row", np.flatnonzero(rows.unknown))
            self.warn(f"no fit saw the category at {where}, so the result there is NaN")
        try:
            check_finite(rows, among=wanted, allow_nan=self.spec.drop_missing)
        except ValueError as error:
            raise self._with_label(error, rows, wanted) from None
        return rows

    def _with_fits(self, is_stacked: bool) -> Mask | None:
        """Along an argument's first axis, what has a fit. The rest gives NaN whatever it holds."""
        if is_stacked:
            return self.stack.solved
        return None if self.which is None else self.which >= 0

    def _wanted(self, count: int) -> Mask | None:
        wanted, fitted = super()._wanted(count), self._with_fits(False)
        if fitted is None or len(fitted) != count:  # which is refused later
            return wanted
        return fitted if wanted is None else wanted & fitted

    def _with_label(self, error: ValueError, rows: Argument, wanted: Mask | None) -> ValueError:
        if not self.labels:
            return error
        values = rows.dense().values
        bad = np.isinf(values) if self.spec.drop_missing else ~np.isfinite(values)
        first = np.argmax(bad.any(axis=1) & (True if wanted is None else wanted))
        code, keys = self._numbered[0][first], self._numbered[1]
        label = f", whose label is {keys.name(code)};" if code >= 0 else ";"
        return ValueError(str(error).replace("; remove", f"{label} remove"))

    def _breaks(self, rows: Argument, dropped: Mask, relations: Floats) -> tuple[Any, Mask]:
        """Among the predictions of the fits that dropped a column, which break its relation."""
        if (which := self.which) is None:
            at = np.flatnonzero(dropped)
            own, chosen = relations[at, None], rows.values[at] if rows.values.ndim > 2 else None
        else:
            at = np.flatnonzero(dropped[which] & (which >= 0))
            own, chosen = relations[which[at]], rows.values[at]
        rows = rows if chosen is None else replace(rows, values=chosen)
        return at, Regressors.breaks(rows, own[..., 1:], own[..., 0], _row_products)

    def _widened(self, side: Regressors, rows: Argument, first: int, relations: Any) -> Argument:
        """Its `unknown` predictions break the relation of a column that their fit dropped."""
        if rows.values.ndim == 3 and not self.stack.solved.all():
            rows = replace(rows, values=rows.values[self.stack.fits])
        if self.stack.record.dropped is None:
            return rows
        rows = rows.dense()
        if not (is_whole := rows.values.shape[-1] == side.inputs):  # it lacks what all dropped
            values = np.zeros((len(rows.values), side.inputs))
            values[:, side.kept] = rows.values
            rows = Argument(rows.name, values)
        if relations is None:
            return rows
        dropped = self.stack.record.dropped[:, first + side.added_constant :][:, : side.inputs]
        count, names = rows.values.shape[-2], []
        outside = np.zeros(count if self.labels else (len(dropped), count), bool)
        for j in np.flatnonzero(dropped.any(axis=0)).tolist():
            if is_whole or j not in side.dropped:
                at, broken = self._breaks(rows, dropped[:, j], relations[:, j])
                outside[at] |= broken
                names += [side.input_names[j]] if broken.any() else []
        self.warn_at(outside, *outside_span_messages(rows.name, names))
        return replace(rows, unknown=outside)

    @cached_property
    def _inputs(self) -> Argument:
        x = self._read(self.spec.x, self.given["X"], "X")
        check_aligned(x if x.values.ndim == 2 else Argument("X", x.values[0]), *self._vectors)
        return x

    @cached_property
    def _scale_inputs(self) -> Argument:
        X, Z = self.given.get("X"), self.given["Z"]
        if Z is None and "X" in self.given and z_is_x(self.spec, X):
            return self._inputs
        z = self._read(self.spec.z, X if Z is None else Z, "Z")
        if "X" in self.given and z.values.shape[-2] != self._inputs.values.shape[-2]:
            raise ValueError("X and Z differ in their rows; pass the same observations in both")
        if "X" in self.given and z.values.ndim == self._inputs.values.ndim == 2:
            check_aligned(self._inputs, z)
        return z

    @cached_property
    def x(self) -> Argument:
        return self._widened(self.spec.x, self._inputs, 0, self.stack.record.x_relations)

    @cached_property
    def z(self) -> Argument:
        first, relations = self.spec.with_every_column().x.size, self.stack.record.z_relations
        return self._widened(self.spec.z, self._scale_inputs, first, relations)

    @cached_property
    def y(self) -> Argument:
        """Without labels it may have a row for each fit."""
        if self.labels or self.given["y"] is None:
            return self._read_outcome()
        y, rows = read(self.given["y"], "y"), self._inputs.values.shape[-2]
        if y.values.shape not in ((rows,), (len(self.stack), rows)):
            raise ValueError(
                f"y has shape {y.values.shape}; it needs ({rows},) for rows that the fits share, "
                f"or ({len(self.stack)}, {rows}) for each fit's own"
            )
        if y.values.ndim == 1 and self._inputs.values.ndim == 2:
            check_aligned(self._inputs, y)
        check_finite(y, among=self._with_fits(y.values.ndim == 2), allow_nan=self.spec.drop_missing)
        return y


def _row_products(values: Floats, weights: Floats) -> Floats:
    return np.asarray(np.einsum("...j,...j->...", values, weights))
