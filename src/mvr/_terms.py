"""The regressors of the mean, or of the scale: their names, and how to find them in new data."""

from __future__ import annotations

from typing import NamedTuple

from mvr._input import Argument, Floats, as_matrix, read, select_columns

CONSTANT = "const"


class Terms(NamedTuple):
    argument: str  # "X" or "Z"
    inputs: int  # columns that the user passed
    labels: tuple[str, ...] | None  # their own names
    added_constant: bool
    has_constant: bool  # added, or spanned by the columns

    @property
    def size(self) -> int:
        return self.inputs + self.added_constant

    @property
    def names(self) -> tuple[str, ...]:
        names = input_names(self.argument, self.inputs, self.labels)
        if not self.added_constant:
            return names
        constant = CONSTANT
        while constant in names:
            constant += "_"
        return (constant, *names)

    def read(self, value: object, name: str) -> Argument:
        """New rows, with the fitted columns in the fitted order."""
        if self.labels is not None:
            value = select_columns(value, self.labels, name)
        argument = read(value, name)
        if argument.values.ndim < 2:
            # One value for each column is one row; for a single column it is many.
            shape = (-1, 1) if self.inputs == 1 else (1, -1)
            argument = Argument(name, argument.values.reshape(shape))
        argument = as_matrix(argument)
        if argument.values.shape[1] != self.inputs:
            raise ValueError(
                f"{name} has {argument.values.shape[1]} columns and the fit had {self.inputs}; "
                "pass the same columns" + (", without the constant" if self.added_constant else "")
            )
        return argument

    def combine(self, rows: Argument, coefficients: Floats) -> Floats:
        slopes = coefficients[self.added_constant :]
        index: Floats = rows.values @ slopes
        return index + coefficients[0] if self.added_constant else index


def input_names(argument: str, inputs: int, labels: tuple[str, ...] | None) -> tuple[str, ...]:
    if labels is not None:
        return labels
    return tuple(f"{argument.lower()}{j + 1}" for j in range(inputs))
