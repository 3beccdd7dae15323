"""The regressors of the mean, or of the scale: their names, and how to find them in new data."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mvr._data.arrays import Argument, Floats, as_matrix, read
from mvr._data.frames import column_labels, select_columns

if TYPE_CHECKING:
    from mvr._data.encoder import Encoder

CONSTANT = "const"


class Regressors(NamedTuple):
    argument: str  # "X" or "Z"
    inputs: int  # columns that the user passed
    labels: tuple[str, ...] | None  # their own names
    added_constant: bool
    has_constant: bool  # added, or spanned by the columns
    dropped: tuple[int, ...] = ()
    encoder: Encoder | None = None  # from a frame to the columns of a formula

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

    def read(self, value: object, name: str) -> Argument:
        """New rows, with the fitted columns in the fitted order."""
        if self.encoder is not None and not isinstance(value, np.ndarray):
            argument = self.encoder.encode(value, name)
        elif (
            self.labels is not None
            and (present := column_labels(value)) is not None
            and (self.inputs > 1 or getattr(value, "ndim", 2) == 2 or self.labels[0] in present)
        ):
            wanted = self.names[self.added_constant :]
            return as_matrix(read(select_columns(value, present, wanted, name), name))
        else:
            argument = read(value, name)
        if argument.values.ndim < 2 and self.inputs > 1:
            argument = Argument(name, argument.values.reshape(1, -1))  # a value for each column
        argument = as_matrix(replace(argument, values=np.atleast_1d(argument.values)))
        if argument.values.shape[1] != self.inputs:
            raise ValueError(
                f"{name} has {argument.values.shape[1]} columns and the fit had {self.inputs}; "
                "pass the same columns" + (", without the constant" if self.added_constant else "")
            )
        if not self.dropped:
            return argument
        columns = self.names[self.added_constant :]
        return replace(argument, values=argument.values[:, self.kept], columns=columns)

    def combine(self, rows: Argument, coefficients: Floats) -> Floats:
        """Each row's product with a vector of coefficients, or with each column of a matrix."""
        index: Floats = rows.values @ coefficients[self.added_constant :]
        return index + coefficients[0] if self.added_constant else index


def input_names(argument: str, inputs: int, labels: tuple[str, ...] | None) -> tuple[str, ...]:
    if labels is not None:
        return labels
    return tuple(f"{argument.lower()}{j + 1}" for j in range(inputs))
