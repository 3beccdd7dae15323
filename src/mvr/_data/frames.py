"""Data frames and their columns: pandas directly, and the others through narwhals."""

from __future__ import annotations

import sys
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mvr._data.extras import require

_OTHER_LIBRARIES = ("polars", "pyarrow")


class Table(NamedTuple):
    values: NDArray[Any]  # floats, or objects that are still to be checked
    columns: tuple[str, ...] | None
    index: Any


def is_pandas(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def _library(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def is_dask(value: object) -> bool:
    return hasattr(type(value), "__dask_graph__")


def refuse_dask(value: object, name: str) -> None:
    """Reading a Dask collection would compute it."""
    if is_dask(value):
        raise TypeError(
            f"{name} is a Dask collection, which only mvr.fit, Fit.predict and "
            "Fit.predict_std take; compute it first, or apply this to each partition"
        )


def is_frame(value: object) -> bool:
    """A frame, or one of its columns."""
    return is_pandas(value) or _library(value) in _OTHER_LIBRARIES


def as_narwhals(value: Any) -> Any:
    narwhals = require("narwhals", "frames", f"{_library(value)} input")
    if _library(value) == "pyarrow":
        arrow = sys.modules["pyarrow"]
        if isinstance(value, arrow.Array):
            value = arrow.chunked_array([value])
        elif isinstance(value, arrow.RecordBatch):
            value = arrow.Table.from_batches([value])
    wrapped = narwhals.from_native(value, allow_series=True)
    return wrapped.collect() if isinstance(wrapped, narwhals.LazyFrame) else wrapped


def _names(labels: Any, name: str) -> tuple[str, ...]:
    names = tuple(map(str, labels))
    if len(set(names)) < len(names):
        twice = next(label for label in names if names.count(label) > 1)
        raise ValueError(f"{name} has two columns named {twice!r}; rename or remove one")
    return names


def _not_numeric(name: str, column: object, dtype: object, is_time: bool) -> TypeError:
    where = name if column in (None, "") else f"{name}'s column {str(column)!r}"
    if is_time:
        return TypeError(
            f"{where} holds dates or durations ({dtype}); convert them to numbers, "
            "such as days since the first"
        )
    return TypeError(
        f"{where} is text or categorical ({dtype}), not real numbers; mvr.fit_formula encodes "
        f"such a column as dummies, as in 'y ~ x + C({column or 'g'})'"
    )


def _read_pandas(value: Any, name: str) -> Table:
    dtypes = list(value.dtypes) if value.ndim == 2 else [value.dtype]
    labels = list(value.columns) if value.ndim == 2 else [value.name]
    for j, (label, dtype) in enumerate(zip(labels, dtypes, strict=True)):
        if dtype.kind in "biufc":
            continue
        # Python objects may still be numbers, such as decimals, or booleans beside None.
        column = value.iloc[:, j] if value.ndim == 2 else value
        content = sys.modules["pandas"].api.types.infer_dtype(column)
        if len(column) and not content.startswith(
            ("decimal", "boolean", "integer", "floating", "mixed-integer-f")
        ):
            raise _not_numeric(name, label, dtype, "date" in content or "time" in content)
    if len(set(dtypes)) == 1 and isinstance(dtypes[0], np.dtype):
        values = value.to_numpy()
    elif all(dtype.kind in "biuf" for dtype in dtypes):
        values = value.to_numpy(np.float64, na_value=np.nan)
    else:
        values = value.to_numpy(object)
    return Table(values, None if labels == [None] else _names(labels, name), value.index)


def _read_other(value: Any, name: str) -> Table:
    narwhals = sys.modules["narwhals"]
    columns = list(value.iter_columns()) if isinstance(value, narwhals.DataFrame) else [value]
    single = all(column.dtype == narwhals.Float32 for column in columns)
    values = np.empty((len(value), len(columns)), np.float32 if single else np.float64, order="F")
    for j, column in enumerate(columns):
        if not (column.dtype.is_numeric() or column.dtype == narwhals.Boolean):
            raise _not_numeric(name, column.name, column.dtype, column.dtype.is_temporal())
        # Arrow refuses to round a large integer, which NumPy does without a fuss.
        exact = column.dtype.is_integer()
        values[:, j] = (column if exact else column.cast(narwhals.Float64)).to_numpy()
    labels = [column.name for column in columns]
    names = None if labels == [""] else _names(labels, name)
    return Table(values if isinstance(value, narwhals.DataFrame) else values[:, 0], names, None)


def read_frame(value: Any, name: str) -> Table:
    return _read_pandas(value, name) if is_pandas(value) else _read_other(as_narwhals(value), name)


def column_labels(value: Any) -> list[str] | None:
    """The names of a frame's columns, or of the entries of one pandas row."""
    if is_pandas(value):
        if value.ndim == 1 and (value.index.dtype.kind != "O" or len(value) > 10_000):
            return None
        return [str(label) for label in value.axes[-1]]
    return getattr(as_narwhals(value), "columns", None) if is_frame(value) else None


def select_columns(value: Any, present: list[str], wanted: tuple[str, ...], name: str) -> object:
    _names([label for label in present if label in wanted], name)
    for label in wanted:
        if label not in present:
            raise ValueError(f"{name} has no column {label!r}; the fit needs {list(wanted)}")
    if not is_pandas(value):
        return as_narwhals(value)[list(wanted)].to_native()
    frame = value if value.ndim == 2 else value.to_frame().T.infer_objects()
    return frame.iloc[:, [present.index(label) for label in wanted]]


def to_pandas(value: Any, wanted: tuple[str, ...], name: str) -> Any:
    """These columns of any frame, or of one pandas row, as a pandas frame."""
    chosen: Any = select_columns(value, column_labels(value) or [], wanted, name)
    if is_pandas(chosen):
        return chosen.set_axis(list(wanted), axis=1)
    pandas, narwhals = require("pandas", "formula", "This"), sys.modules["narwhals"]
    columns = {}
    for column in as_narwhals(chosen).iter_columns():
        if isinstance(column.dtype, narwhals.Enum):
            columns[column.name] = pandas.Categorical(column.to_list(), column.dtype.categories)
        elif column.dtype.is_numeric() or column.dtype.is_temporal():
            columns[column.name] = column.to_numpy()
        else:
            columns[column.name] = np.fromiter(column.to_list(), object)
    return pandas.DataFrame(columns, index=range(len(as_narwhals(value))))


def label_values(value: Any) -> tuple[NDArray[Any], NDArray[np.bool_] | None, Any]:
    """An array of labels, which of them are known to be missing, and any pandas index."""
    if is_pandas(value):
        if value.ndim == 1 and str(value.dtype) == "category":
            values = value.cat.codes.to_numpy()  # they keep the categories' own order
        else:
            values = value.to_numpy(None if isinstance(value.dtypes, np.dtype) else object)
        return values, value.isna().to_numpy(), value.index
    if is_frame(value) and hasattr(column := as_narwhals(value), "is_null"):
        missing = column.is_null().to_numpy()
        # Beside nulls, integers would become floats and could merge.
        return (
            np.fromiter(column.to_list(), object) if missing.any() else column.to_numpy(),
            missing,
            None,
        )
    return np.asarray(value), np.ma.getmaskarray(value) if hasattr(value, "mask") else None, None
