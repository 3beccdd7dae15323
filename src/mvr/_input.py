"""Turn what the user passed into arrays that the engine reads in place, or say why not."""

from __future__ import annotations

import numbers
import sys
from collections.abc import Hashable
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Values: TypeAlias = NDArray[np.floating[Any]]

_FLOAT64, _FLOAT32 = np.dtype(np.float64), np.dtype(np.float32)
_REFUSED_KINDS = {
    "U": "text; encode it as numbers or dummies",
    "S": "text; encode it as numbers or dummies",
    "T": "text; encode it as numbers or dummies",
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
    values: Values
    columns: tuple[str, ...] | None = None
    row_labels: Any = None  # a pandas index


def read(value: object, name: str) -> Argument:
    if type(value) is np.ndarray and (value.dtype is _FLOAT64 or value.dtype is _FLOAT32):
        return Argument(name, value)
    if value is None:
        raise TypeError(f"{name} is None; pass an array of numbers")
    sparse = sys.modules.get("scipy.sparse")
    if sparse is not None and sparse.issparse(value):
        raise TypeError(f"{name} is a sparse matrix; pass {name}.toarray()")
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series):
        return _read_pandas(value, name)
    return Argument(name, to_floats(value, name))


def _read_pandas(value: Any, name: str) -> Argument:
    labels = value.columns if value.ndim == 2 else None if value.name is None else [value.name]
    return Argument(
        name, to_floats(value.to_numpy(), name), column_names(labels, name), value.index
    )


def column_names(labels: Any, name: str) -> tuple[str, ...] | None:
    if labels is None:
        return None
    names = tuple(map(str, labels))
    seen: set[Hashable] = set()
    for label in names:
        if label in seen:
            raise ValueError(f"{name} has two columns named {label!r}; rename or remove one")
        seen.add(label)
    return names


def to_floats(value: object, name: str) -> Values:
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
    if array.dtype.kind in _REFUSED_KINDS:
        raise TypeError(f"{name} holds {_REFUSED_KINDS[array.dtype.kind]}")
    return array if array.dtype == _FLOAT32 else array.astype(np.float64, copy=False)


def _objects_to_floats(array: NDArray[Any], name: str) -> Floats:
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
            f"{name} holds {array[position]!r} at {_place(position, None)}, which is not a real "
            "number; encode text as dummies and convert dates to numbers"
        )
    return np.where(missing, np.nan, array).astype(np.float64)


def select_columns(value: Any, labels: tuple[str, ...], name: str) -> object:
    """Pick named columns out of a frame, or out of one of its rows. Arrays pass through."""
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(value, pandas.DataFrame):
        return value.iloc[:, _positions(value.columns, labels, name)]
    if pandas is not None and isinstance(value, pandas.Series):
        is_row = len(labels) > 1 or labels[0] in map(str, value.index[: 10**4])
        if is_row and value.index.dtype.kind == "O":
            return value.iloc[_positions(value.index, labels, name)].to_numpy()[None, :]
    return value


def _positions(present: Any, labels: tuple[str, ...], name: str) -> list[int]:
    names = [str(label) for label in present]
    column_names([label for label in names if label in labels], name)
    for label in labels:
        if label not in names:
            raise ValueError(f"{name} has no column {label!r}; the fit needs {list(labels)}")
    return [names.index(label) for label in labels]


def read_matrix(value: object, name: str) -> Argument:
    return as_matrix(read(value, name))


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


def check_aligned(first: Argument, *others: Argument | None) -> None:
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


def _place(position: tuple[int, ...], columns: tuple[str, ...] | None) -> str:
    if len(position) == 1:
        return f"row {position[0]}"
    return f"row {position[-2]}, column {repr(columns[position[-1]]) if columns else position[-1]}"


def check_finite(*arguments: Argument | None) -> None:
    """Refuse the first NaN or infinity. Scans in pieces, since the arrays may be huge."""
    for argument in arguments:
        if argument is None:
            continue
        values = argument.values
        step = max(1, _SCAN_CELLS // max(1, values[:1].size))
        for first in range(0, len(values), step):
            bad = ~np.isfinite(values[first : first + step])
            if not bad.any():
                continue
            row, *column = (int(i) for i in np.argwhere(bad)[0])
            position = (first + row, *column)
            what = "a missing value (NaN)" if np.isnan(values[position]) else "an infinite value"
            raise ValueError(
                f"{argument.name} has {what} at {_place(position, argument.columns)}; "
                "remove or replace it"
            )


def read_count(value: object, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return min(int(value), 2**31 - 1)


def read_fraction(value: object, name: str) -> float:
    if not isinstance(value, float | int | np.floating):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie between 0 and 1, not {value}")
    return float(value)


def read_parameters(value: object, name: str) -> Floats:
    argument = read_vector(value, name)
    if not np.isfinite(argument.values).all():
        position = int(np.argmin(np.isfinite(argument.values)))
        raise ValueError(f"{name}[{position}] is {argument.values[position]}; it must be finite")
    return np.array(argument.values, dtype=np.float64)
