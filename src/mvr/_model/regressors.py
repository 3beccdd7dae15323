"""The regressors of the mean, or of the scale: their names, and how to find them in new data."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mvr._common.errors import listing
from mvr._data.arrays import Argument, Floats, Mask, as_matrix, read
from mvr._data.containers.arguments import named_table
from mvr._data.sparse import is_sparse

if TYPE_CHECKING:
    from mvr._data.formula.encoder import Encoder

CONSTANT = "const"
# How far a relation may be off, for each unit of its terms. The first allows for the fit's error.
_ROUNDING, _SINGLE_ROUNDING = 1e-9, 1e-5


class Regressors(NamedTuple):
    argument: str  # "X" or "Z"
    inputs: int  # columns that the user passed
    labels: tuple[str, ...] | None  # their own names
    added_constant: bool
    has_constant: bool  # added, or spanned by the columns
    dropped: tuple[int, ...] = ()
    encoder: Encoder | None = None  # from a frame to the columns of a formula
    # For each dropped column, the relation that the fit's rows kept to: a constant, and a weight
    # for each input column. Its terms were of size 1.
    relations: Floats | None = None
    order: tuple[str, ...] | None = None  # the labels of columns that are named by their numbers

    @property
    def size(self) -> int:
        return self.inputs + self.added_constant - len(self.dropped)

    @property
    def kept(self) -> list[int]:
        return [j for j in range(self.inputs) if j not in self.dropped]

    @property
    def input_names(self) -> tuple[str, ...]:
        return input_names(self.argument, self.inputs, self.labels)

    @property
    def names(self) -> tuple[str, ...]:
        given = self.input_names
        names = tuple(given[j] for j in self.kept)
        if not self.added_constant:
            return names
        constant = CONSTANT
        while constant in given:
            constant += "_"
        return (constant, *names)

    def _by_name(self, value: Any, name: str) -> Argument | None:
        """The fitted columns, and the dropped ones if all are there. None without names."""
        if self.labels is None:
            return None
        table = named_table(value, name)
        if table is None and self.inputs > 1:  # one row, whose columns are named by numbers
            table = named_table(value, name, by_numbers=True)
            table = table if table and set(table.names or ()) >= set(self.labels) else None
        present = table.names or [] if table else []
        is_column = self.inputs == 1 and getattr(value, "ndim", 2) == 1
        if table is None or (is_column and self.labels[0] not in present):
            return None
        whole = set(present) >= set(self.labels)
        wanted = self.labels if whole else self.names[self.added_constant :]
        return as_matrix(read(table.select(wanted, name), name))

    def encodes(self, value: object) -> bool:
        """Whether these rows go through the formula. A matrix is taken as already encoded."""
        return self.encoder is not None and not (isinstance(value, np.ndarray) or is_sparse(value))

    def read(
        self, value: object, name: str, skipped: Any = (), refuses_unseen: bool = True
    ) -> Argument:
        """New rows, with the input columns in the fitted order. Dropped ones may be absent."""
        if self.encoder is not None and self.encodes(value):
            return self.encoder.encode(value, name, skipped, refuses_unseen)
        if (named := self._by_name(value, name)) is not None:
            return named
        argument = read(value, name, sparse=True)
        if argument.values.ndim < 2 and self.inputs > 1:
            values = argument.values.reshape(1, -1)  # a value for each column
            argument = Argument(name, values, axes=(None, argument.row_labels))
        if argument.values.ndim != 2:
            argument = as_matrix(replace(argument, values=np.atleast_1d(argument.values)))
        if argument.values.shape[1] != self.inputs:
            which = f" ({listing(self.labels)})" if self.labels else ""
            constant = ", without the constant" if self.added_constant else ""
            raise ValueError(
                f"{name} has {argument.values.shape[1]} columns and the fit had {self.inputs}; "
                f"pass the same columns{which}{constant}"
            )
        return self.in_order(argument)

    def in_order(self, rows: Argument) -> Argument:
        """The same rows, with any labelled columns in the fit's order. They may be a stack."""
        own, found = self.labels or self.order, column_labels(rows)
        if not own or not found or own == found:
            return rows
        if sorted(own) == sorted(set(found)):
            order = list(map(found.index, own))
            rounding = None if rows.rounding is None else rows.rounding[order]
            values = rows.values[..., order]
            return replace(rows, values=values, columns=self.labels, rounding=rounding, axes=())
        if self.inputs == 1 or found == tuple(map(str, range(len(found)))):  # which names nothing
            return rows
        raise ValueError(
            f"{rows.name} has the columns {listing(found)} and the fit had {listing(own)}; give "
            "them the same names, or pass a NumPy array to match columns by position"
        )

    def outside_span(self, rows: Argument) -> Mask:
        """For each row and dropped column, whether the row breaks that column's relation."""
        if self.relations is None or rows.values.shape[1] != self.inputs:
            return np.zeros((len(rows.values), 0), dtype=bool)
        return self.breaks(rows, self.relations[:, 1:], self.relations[:, 0])

    @staticmethod
    def breaks(
        rows: Argument, weights: Floats, constants: Floats, product: Any = lambda x, w: x @ w.T
    ) -> Mask:
        is_single = rows.values.dtype.itemsize == 4
        narrow = False if rows.rounding is None else rows.rounding > 0
        sizes = np.abs(weights) * np.where(narrow | is_single, _SINGLE_ROUNDING, _ROUNDING)
        gaps = np.abs(product(rows.values, weights) + constants)
        return np.asarray(gaps > _ROUNDING + product(abs(rows.values), sizes))

    def without_dropped(self, rows: Argument) -> Argument:
        if not self.dropped or rows.values.shape[1] != self.inputs:
            return rows
        return replace(rows.select(self.kept), columns=self.names[self.added_constant :])

    def combine(self, rows: Argument, coefficients: Floats) -> Floats:
        """Each row's product with a vector of coefficients, or with each column of a matrix."""
        index: Floats = rows.values @ coefficients[self.added_constant :]
        return index + coefficients[0] if self.added_constant else index


def column_labels(rows: Argument) -> tuple[str, ...] | None:
    axis = rows.axes[-1] if len(rows.axes) > 1 else None
    found = None if axis is None else axis.indexes[0]
    return rows.columns if found is None else tuple(map(str, found))


def input_names(argument: str, inputs: int, labels: tuple[str, ...] | None) -> tuple[str, ...]:
    if labels is not None:
        return labels
    return tuple(f"{argument.lower()}{j + 1}" for j in range(inputs))
