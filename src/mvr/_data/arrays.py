"""Turn what the user passed into arrays that the engine reads in place, or say why not."""

from __future__ import annotations

import numbers
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mvr._data.errors import brief
from mvr._data.frames import is_frame, read_frame, refuse_dask
from mvr._data.rounding import precision_of, rounding_of
from mvr._data.sparse import SparseRows, is_sparse, read_sparse
from mvr._data.text import CONVERT, ENCODE, numbers_as_text

Floats: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Values: TypeAlias = NDArray[np.floating[Any]]

FLOAT64, _FLOAT32 = np.dtype(np.float64), np.dtype(np.float32)
_REFUSED_KINDS = {
    **dict.fromkeys("UST", f"text; {ENCODE}"),
    "c": "complex numbers; pass their real part",
    "M": "dates; convert them to numbers, such as days since the first",
    "m": "durations; convert them to numbers, such as seconds",
    "V": "records; pass the fields as the columns of a 2-D array",
}
_SCAN_CELLS = 1 << 20


@dataclass(slots=True)
class Argument:
    """An array argument as float32 or float64, with NaN wherever a value is missing."""

    name: str
    values: Values  # or SparseRows
    columns: tuple[str, ...] | None = None
    row_labels: Any = None  # a pandas index
    rounding: Floats | None = None  # of each column, if some arrived in a narrow type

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

    def select(self, columns: list[int]) -> Argument:
        names = None if self.columns is None else tuple(self.columns[j] for j in columns)
        rounding = None if self.rounding is None else self.rounding[columns]
        return Argument(self.name, self.values[:, columns], names, self.row_labels, rounding)

    def with_nan(self, rows: Mask) -> Argument:
        if isinstance(self.values, SparseRows):
            return replace(self, values=self.values.with_nan(rows))
        return replace(self, values=np.where(rows[:, None], np.nan, self.values))


def as_plain_arrays(X: object, y: object) -> tuple[Floats, Floats] | None:
    """X and y, if they are a float64 matrix and vector of one length, and so need no reading."""
    if type(X) is np.ndarray and type(y) is np.ndarray and X.dtype == y.dtype == FLOAT64:
        return (X, y) if X.ndim == 2 and y.ndim == 1 and len(X) == len(y) else None
    return None


def read(value: Any, name: str, sparse: bool = False) -> Argument:
    if type(value) is np.ndarray and value.dtype == FLOAT64:
        return Argument(name, value)
    if is_frame(value):
        table = read_frame(value, name)
        found = Argument(name, to_floats(table.values, name), table.columns, table.index)
        return _with_rounding(found, table.dtypes)
    if value is None:
        raise TypeError(f"{name} is None; pass an array of numbers")
    if isinstance(value, Argument):
        return replace(value, name=name)
    refuse_dask(value, name)
    if is_sparse(value):
        if sparse:
            return _with_rounding(Argument(name, read_sparse(value, name)), [value.dtype])
        raise TypeError(
            f"{name} is a sparse matrix; pass {name}.toarray(). Only X and Z can be sparse, in "
            "mvr.fit and in a fit's methods"
        )
    return _with_rounding(
        Argument(name, to_floats(value, name)), [getattr(value, "dtype", FLOAT64)]
    )


def _with_rounding(argument: Argument, dtypes: list[Any]) -> Argument:
    """`dtypes` are those in which the regressors arrived: one for each column, or one for all."""
    if argument.name in ("X", "Z"):
        values = getattr(argument.values, "matrix", argument.values)
        argument.rounding = rounding_of(values, precision_of(dtypes))
    return argument


def to_floats(value: object, name: str) -> Values:
    if type(value) is np.ndarray and value.dtype == FLOAT64:
        return value
    if isinstance(value, np.ndarray) and hasattr(value, "mask"):
        hidden = np.ma.getmaskarray(value)
        return np.where(hidden, np.nan, to_floats(np.ma.filled(value, 0), name))
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} has rows of unequal length; make it rectangular") from error
    if array.ndim == 0 and array.dtype.kind == "O":
        raise TypeError(f"{name} is a {type(value).__name__}; pass an array of numbers")
    if array.dtype.kind == "O":
        return _objects_to_floats(array, name)
    if array.dtype.kind in "UT" and (cause := _text_cause(array)):
        raise TypeError(f"{name} holds text: {cause}; {CONVERT}")
    if array.dtype.kind in _REFUSED_KINDS:
        raise TypeError(f"{name} holds {_REFUSED_KINDS[array.dtype.kind]}")
    return array if array.dtype == _FLOAT32 else array.astype(np.float64, copy=False)


def _text_cause(array: NDArray[Any]) -> str | None:
    """For the first column of text that should have been numbers, and is not."""
    columns = array.reshape(len(array), -1).T if array.ndim and array.size else ()
    causes = [numbers_as_text(column[:10_000].tolist(), certain=True) for column in columns]
    if not all(causes) or not causes:
        return None
    j = next((j for j, cause in enumerate(causes) if "since" in str(cause)), 0)
    return f"column {j} {causes[j]}"


def _objects_to_floats(array: NDArray[Any], name: str) -> Floats:
    from decimal import Decimal

    pandas = sys.modules.get("pandas")
    absent = {type(None), type(np.ma.masked)} | ({type(pandas.NA)} if pandas else set())
    kinds = np.frompyfunc(type, 1, 1)(array)
    missing = np.zeros(array.shape, dtype=bool)
    refused = missing.copy()
    for kind in set(kinds.flat):
        where = np.frompyfunc(lambda found, kind=kind: found is kind, 1, 1)(kinds).astype(bool)
        if kind in absent:
            missing |= where
        elif not issubclass(kind, numbers.Real | Decimal | np.bool_):
            refused |= where
    if refused.any():
        position = tuple(int(i) for i in np.argwhere(refused)[0])
        raise TypeError(
            f"{name} holds {brief(array[position])} at {place(position, None)}, which is not a "
            "real number; convert dates and numbers in text, and encode categories as dummies"
        )
    return np.where(missing, np.nan, array).astype(np.float64)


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
    shape = argument.values.shape
    if len(shape) == 1:
        return argument
    if len(shape) == 2 and shape[1] == 1:
        return replace(argument, values=argument.values[:, 0])
    raise ValueError(f"{name} has shape {shape}; it needs one value for each observation")


class Aligned(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def values(self) -> NDArray[Any]: ...
    @property
    def row_labels(self) -> Any: ...


def check_aligned(first: Aligned, *others: Aligned | None) -> None:
    labelled = first
    for other in others:
        if other is None:
            continue
        if len(other.values) != len(first.values):
            raise ValueError(
                f"{other.name} has {len(other.values)} rows and {first.name} has "
                f"{len(first.values)}; pass the same observations in both"
            )
        if labelled.row_labels is None:
            labelled = other
        elif other.row_labels is not None and not other.row_labels.equals(labelled.row_labels):
            pairs = enumerate(zip(labelled.row_labels, other.row_labels, strict=True))
            row = next((i for i, (a, b) in pairs if str(a) != str(b)), 0)
            raise ValueError(
                f"the indexes of {labelled.name} and {other.name} differ, first at row {row}; "
                f"align them, as with {other.name}.loc[{labelled.name}.index], or pass "
                f"{other.name}.to_numpy() to match rows by position"
            )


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
    among: NDArray[np.bool_] | None = None,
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
            position = place((first_row + piece.start + row, *column), argument.columns, is_matrix)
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
