"""Turn what the user passed into arrays that the engine reads in place, or say why not."""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias, final

import numpy as np
from numpy.typing import NDArray

from mvr._common.errors import brief
from mvr._data.containers.arguments import take_apart
from mvr._data.containers.table import Axis, Column, Table, check_distinct, is_missing
from mvr._data.rounding import precision_of, rounding_of
from mvr._data.sparse import SparseRows, is_sparse, read_sparse
from mvr._data.text import CONVERT, ENCODE

Floats: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Values: TypeAlias = NDArray[np.floating[Any]]

FLOAT_TYPES = FLOAT64, _FLOAT32 = np.dtype(np.float64), np.dtype(np.float32)
_COUNT_DAYS = "convert them to numbers, such as days since the first"
_REFUSED_KINDS = {
    **dict.fromkeys("UST", f"text; {ENCODE}"),
    "c": "complex numbers; pass their real part",
    "M": f"dates; {_COUNT_DAYS}",
    "m": "durations; convert them to numbers, such as seconds",
    "V": "records; pass the fields as the columns of a 2-D array",
}
_SCAN_CELLS = 1 << 20


@final
@dataclass(slots=True)
class Argument:
    """An array argument as float32 or float64, with NaN wherever a value is missing."""

    name: str
    values: Values  # or SparseRows
    columns: tuple[str, ...] | None = None
    row_labels: Axis | None = None
    rounding: Floats | None = None  # of each column, if some arrived in a narrow type
    axes: tuple[Axis | None, ...] = ()  # the labels along every axis, as it arrived
    # Under a formula, the rows that each variable or factor lacks, which make a whole row NaN.
    gaps: dict[str, Mask] = field(default_factory=dict)
    unknown: Mask | None = None  # the rows that no fit can predict, whatever values they hold

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.values, dtype)

    def dense(self) -> Argument:
        """The only way from sparse rows to an array."""
        values: Any = self.values
        return replace(self, values=values.matrix.toarray()) if type(values) is SparseRows else self

    def take(self, rows: Any) -> Argument:
        """These rows, by a slice, a mask or positions."""
        values = self.values
        if isinstance(values, SparseRows) or isinstance(rows, slice) or rows.dtype == bool:
            values = values[rows]
        elif values.ndim == 2 and values.flags.f_contiguous:
            values = values.T.take(rows, axis=1).T  # several times as fast as indexing
        else:
            values = values.take(rows, axis=0)
        return Argument(self.name, values, self.columns, None, self.rounding)

    def select(self, columns: list[int] | slice) -> Argument:
        names = None if self.columns is None else tuple(np.array(self.columns, object)[columns])
        rounding = None if self.rounding is None else self.rounding[columns]
        values = self.values[:, columns]
        return replace(self, values=values, columns=names, rounding=rounding, axes=())

    def with_nan(self, rows: Mask) -> Argument:
        if self.values.shape[1] == 0:
            return replace(self, unknown=rows)
        if isinstance(self.values, SparseRows):
            return replace(self, values=self.values.with_nan(rows))
        return replace(self, values=np.where(rows[:, None], np.nan, self.values))

    def where_known(self, results: Floats) -> Floats:
        """Put NaN in the results of the unknown rows."""
        if self.unknown is not None:
            results[self.unknown] = np.nan
        return results


def read(value: Any, name: str, sparse: bool = False) -> Argument:
    if type(value) is np.ndarray and value.dtype == FLOAT64:
        return Argument(name, value)
    if value is None:
        raise TypeError(f"{name} is None; pass an array of numbers")
    if isinstance(value, Argument):
        return replace(value, name=name)
    if is_sparse(value):
        if not sparse:
            raise TypeError(
                f"{name} is a sparse matrix; pass {name}.toarray(). Only X and Z can be sparse: in "
                "mvr.fit, in fit_many with by, and in a fit's methods"
            )
        rows = read_sparse(value, name)
        rounding = rounding_of(getattr(rows, "matrix", rows), precision_of([value.dtype]))
        return Argument(name, rows, rounding=rounding)
    table, is_matrix = take_apart(value, name), name in ("X", "Z")
    if (block := table.block()) is not None:
        values, dtypes = _floats(block, name), table.dtypes() if is_matrix else []
    else:
        values, dtypes = _stack_columns(table, name)
    check_distinct(names := [] if table.names == [""] else table.names or [], name)
    rounding = rounding_of(values, precision_of(dtypes)) if is_matrix else None
    named = tuple(names) if names or table.names == [] else None
    return Argument(name, values, named, table.axes[0], rounding, table.axes)


def _stack_columns(table: Table, name: str) -> tuple[Values, list[Any]]:
    """Also gives the types in which they arrived."""
    columns, dtypes = [], []
    for j in range(table.width):
        column = table.column(j, as_numbers=True)
        columns.append(_column_of_floats(column, name, table.names[j] if table.names else ""))
        dtypes.append(column.values.dtype)
    if len(table.shape) == 1:
        return columns[0], dtypes
    return np.array(columns).reshape(table.shape[::-1]).T, dtypes


def _column_of_floats(column: Column, name: str, label: str) -> Values:
    """Python objects may still be numbers, such as decimals, or booleans beside None."""
    if not len(column.values):
        return np.empty(0)
    if column.categories is None and column.values.dtype.kind in "biufc":
        return _floats(column, name)
    if column.categories is None and column.values.dtype.kind == "O":
        with suppress(TypeError):
            return _floats(column, name)
    where = f"{name}'s column {label!r}" if label else name
    is_time = column.values.dtype.kind in "mM"
    if not is_time and not column.declared:
        if cause := column.numbers_as_text():
            raise TypeError(f"{where} {cause}; {CONVERT}")
        kinds = set(map(type, column.cells()))
        is_time = any(hasattr(kind, "isoformat") or hasattr(kind, "days") for kind in kinds)
    if is_time:
        raise TypeError(f"{where} holds dates or durations; {_COUNT_DAYS}")
    advice = f"{ENCODE}, as in 'y ~ x + C({label or 'g'})'" if name in ("X", "Z") else CONVERT
    raise TypeError(f"{where} is text or categorical, not real numbers; {advice}")


def _floats(column: Column, name: str) -> Values:
    array, masked = column.values, column.masked
    if masked is False and array.dtype is FLOAT64:
        return array
    if array.dtype.kind == "O":
        cells = array if masked is False else np.where(masked, np.array(None), array)
        return _objects_to_floats(cells, name)
    if array.dtype.kind in "UT" and (cause := _text_cause(array)):
        raise TypeError(f"{name} holds text: {cause}; {CONVERT}")
    if array.dtype.kind in _REFUSED_KINDS:
        raise TypeError(f"{name} holds {_REFUSED_KINDS[array.dtype.kind]}")
    array = array if array.dtype == _FLOAT32 else array.astype(np.float64, copy=False)
    return array if masked is False or not masked.any() else np.where(masked, np.nan, array)


def _text_cause(array: NDArray[Any]) -> str | None:
    """For the first column of text that should have been numbers, and is not."""
    columns = array.reshape(len(array), -1).T if array.ndim and array.size else ()
    causes = [Column(column[:10_000]).numbers_as_text(certain=True) for column in columns]
    if not all(causes) or not causes:
        return None
    j = next((j for j, cause in enumerate(causes) if "since" in str(cause)), 0)
    return f"column {j} {causes[j]}"


def _is_real(kind: type) -> bool:
    return issubclass(kind, numbers.Real | np.bool_) or kind.__name__ == "Decimal"


def _objects_to_floats(array: NDArray[Any], name: str) -> Floats:
    cells = array.flatten()
    kinds = set(map(type, cells.tolist()))
    others = {kind for kind in kinds if not _is_real(kind) or kind is np.timedelta64}  # for NaT
    for i, cell in enumerate(cells if others else ()):
        if type(cell) not in others:
            continue
        if is_missing(cell) and not isinstance(cell, tuple):
            cells[i] = np.nan
        elif not _is_real(type(cell)):
            position = place(tuple(map(int, np.unravel_index(i, array.shape))), None)
            raise TypeError(
                f"{name} holds {brief(cell)} at {position}, which is not a real number; "
                "convert dates and numbers in text, and encode categories as dummies"
            )
    return cells.astype(np.float64).reshape(array.shape)


def read_matrix(value: object, name: str, sparse: bool = False) -> Argument:
    return as_matrix(read(value, name, sparse))


def as_matrix(argument: Argument) -> Argument:
    if argument.values.ndim == 2:
        return argument
    if argument.values.ndim == 1:
        return replace(argument, values=argument.values[:, None])
    raise ValueError(
        f"{argument.name} has shape {argument.values.shape}; it needs a row for each observation "
        "and a column for each regressor"
    )


def read_vector(value: object, name: str) -> Argument:
    argument = read(value, name)
    if len(shape := argument.values.shape) == 1:
        return argument
    if len(shape) == 2 and shape[1] == 1:
        return replace(argument, values=argument.values[:, 0])
    raise ValueError(f"{name} has shape {shape}; it needs one value for each observation")


def place(position: tuple[int, ...], columns: tuple[str, ...] | None, matrix: bool = True) -> str:
    """In a batch the position starts with the fit."""
    column = ""
    if matrix and len(position) > 1:
        *rest, j = position
        position, column = tuple(rest), f", column {repr(columns[j]) if columns else j}"
    return f"row {position[-1]}{column}" + (f" of fit {position[0]}" if len(position) > 1 else "")


def pieces(values: Values) -> Iterator[slice]:
    """Slices of the first axis, so that a scan of a huge array needs little memory."""
    step = max(1, _SCAN_CELLS // max(1, values[:1].size))
    return (slice(first, first + step) for first in range(0, len(values), step))


def rows_with_nan(matrix: Values) -> NDArray[np.bool_]:
    if isinstance(matrix, SparseRows):
        return np.asarray(np.isnan(abs(matrix) @ np.ones(matrix.shape[1])))
    found = np.empty(matrix.shape[:-1], dtype=bool)
    for piece in pieces(matrix):
        found[piece] = np.isnan(matrix[piece]).any(axis=-1)
    return found


def check_finite(
    *arguments: Argument | None,
    among: Mask | None = None,
    allow_nan: bool = False,
    droppable: bool = False,
    first_row: int = 0,
) -> None:
    """Refuse the first NaN or infinity, of the rows `among` if given."""
    for argument in filter(None, arguments):
        values = argument.values
        if isinstance(values, SparseRows) and np.isfinite(values.matrix.data).all():
            continue
        for piece in pieces(values):
            cells = argument.take(piece).dense().values
            bad = np.isinf(cells) if allow_nan else ~np.isfinite(cells)
            if among is not None:
                bad[~among[piece]] = False
            if not bad.any():
                continue
            row, *column = np.argwhere(bad)[0].tolist()
            is_nan = np.isnan(cells[row, *column])
            is_matrix = argument.name not in ("weights", "counts")
            row, names = row + piece.start, argument.columns
            if lacking := tuple(label for label, rows in argument.gaps.items() if rows[row]):
                column, names = [0] * len(column), lacking
            position = place((first_row + row, *column), names, is_matrix)
            raise ValueError(
                f"{argument.name} has {'a missing value (NaN)' if is_nan else 'an infinite value'} "
                f"at {position}; remove or replace it"
                + (", or pass missing='drop'" if is_nan and droppable else "")
            )


def read_parameters(value: object, name: str) -> Floats:
    argument = read_vector(value, name)
    if not np.isfinite(argument.values).all():
        position = int(np.argmin(np.isfinite(argument.values)))
        raise ValueError(f"{name}[{position}] is {argument.values[position]}; it must be finite")
    return np.array(argument.values, dtype=np.float64)
