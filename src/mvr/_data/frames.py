"""Data frames and their columns: pandas directly, and the others through narwhals."""

from __future__ import annotations

import sys
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mvr._data.errors import brief, listing
from mvr._data.extras import require
from mvr._data.text import CONVERT, ENCODE, near_match, numbers_as_text

_OTHER_LIBRARIES = ("polars", "pyarrow", "narwhals")
EXACT_INTEGERS = 2**53  # a float holds every integer up to this


class Table(NamedTuple):
    values: NDArray[Any]  # floats, or objects that are still to be checked
    columns: tuple[str, ...] | None
    index: Any
    dtypes: list[Any]


def is_pandas(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, (pandas.DataFrame, pandas.Series))


def _library(value: object) -> str | None:
    """Which of the other libraries it is from, even as a subclass."""
    roots = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return next((root for root in roots if root in _OTHER_LIBRARIES), None)


def is_dask(value: Any) -> bool:
    if not hasattr(type(value), "__dask_graph__"):
        return False
    # xarray has the method even for data in memory. Dask's own objects would build a graph.
    return type(value).__module__.startswith("dask") or value.__dask_graph__() is not None


def refuse_dask(value: object, name: str) -> None:
    """Reading a Dask collection would compute it."""
    if is_dask(value):
        raise TypeError(
            f"{name} is a Dask collection, which only mvr.fit, Fit.predict and "
            "Fit.predict_std take; compute it first, or apply this to each partition"
        )


def is_frame(value: object) -> bool:
    """A frame, or one of its columns."""
    return is_pandas(value) or is_polars(value) or _library(value) is not None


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


def _not_numeric(name: str, label: object, dtype: object, is_time: bool, values: Any) -> TypeError:
    where = name if label in (None, "") else f"{name}'s column {str(label)!r}"
    if is_time:
        return TypeError(
            f"{where} holds dates or durations ({dtype}); convert them to numbers, "
            "such as days since the first"
        )
    declared = str(dtype).lower().startswith(("categor", "enum"))
    if not declared and (cause := numbers_as_text(values.to_list())):
        return TypeError(f"{where} {cause}; {CONVERT}")
    advice = f"{ENCODE}, as in 'y ~ x + C({label or 'g'})'" if name in ("X", "Z") else CONVERT
    kind = str(dtype).partition("(")[0]
    return TypeError(f"{where} is text or categorical ({kind}), not real numbers; {advice}")


def column_types(value: Any, count: int) -> list[Any]:
    """The type of each column of a frame, or of an array that has `count` of them."""
    if is_pandas(value) and value.ndim == 2:
        try:
            return list(value._mgr.get_dtypes())  # .dtypes takes as long as a small fit
        except AttributeError:
            return list(value.dtypes)
    schema = getattr(as_narwhals(value), "schema", None) if _library(value) else None
    return list(schema.values()) if schema else [getattr(value, "dtype", None)] * count


def is_arrow_text(value: Any) -> bool:
    dtype = value.dtype
    return getattr(dtype, "storage", None) == "pyarrow" and dtype.type is str


def is_polars_text(value: Any) -> bool:
    polars = sys.modules.get("polars")
    if polars is None or not isinstance(value, polars.Series):
        return False
    return value.dtype in (polars.String, polars.Categorical)


def _listed(index: Any) -> list[Any]:
    found = index.array.__arrow_array__().to_pylist() if is_arrow_text(index) else None
    return list(index.tolist() if found is None or None in found else found)


def _read_pandas(value: Any, name: str) -> Table:
    if value.ndim == 1 and type(dtype := value.dtype) is np.dtypes.Float64DType:
        names = None if value.name is None else (str(value.name),)
        return Table(value.to_numpy(), names, value.index, [])
    dtypes = column_types(value, 1)
    labels = _listed(value.columns) if value.ndim == 2 else [value.name]
    for j, dtype in enumerate(dtypes):
        if dtype.kind in "biufc":
            continue
        # Python objects may still be numbers, such as decimals, or booleans beside None.
        column = value.iloc[:, j] if value.ndim == 2 else value
        content = sys.modules["pandas"].api.types.infer_dtype(column)
        if len(column) and not content.startswith(
            ("decimal", "boolean", "integer", "floating", "mixed-integer-f")
        ):
            is_time = "date" in content or "time" in content
            raise _not_numeric(name, labels[j], dtype, is_time, column)
    if len(set(dtypes)) == 1 and isinstance(dtypes[0], np.dtype):
        values = value.values if value.ndim == 2 else value.to_numpy()
    elif all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        values = value.to_numpy(np.float64)
    elif all(dtype.kind in "biuf" for dtype in dtypes):
        values = value.to_numpy(np.float64, na_value=np.nan)
    else:
        values = value.to_numpy(object)
    return Table(values, None if labels == [None] else _names(labels, name), value.index, dtypes)


def _read_other(value: Any, name: str) -> Table:
    narwhals = sys.modules["narwhals"]
    columns = list(value.iter_columns()) if isinstance(value, narwhals.DataFrame) else [value]
    single = all(column.dtype == narwhals.Float32 for column in columns)
    values = np.empty((len(value), len(columns)), np.float32 if single else np.float64, order="F")
    for j, column in enumerate(columns):
        if not (column.dtype.is_numeric() or column.dtype == narwhals.Boolean):
            raise _not_numeric(name, column.name, column.dtype, column.dtype.is_temporal(), column)
        # Arrow refuses to round a large integer, which NumPy does without a fuss.
        exact = column.dtype.is_integer()
        values[:, j] = (column if exact else column.cast(narwhals.Float64)).to_numpy()
    labels = [column.name for column in columns]
    names = None if labels == [""] else _names(labels, name)
    values = values if isinstance(value, narwhals.DataFrame) else values[:, 0]
    return Table(values, names, None, [column.dtype for column in columns])


def is_polars(value: object) -> bool:
    """A frame or a series that is in memory."""
    polars = sys.modules.get("polars")
    return polars is not None and type(value) in (polars.DataFrame, polars.Series)


def _read_polars_numbers(value: Any) -> Table | None:
    """For doubles and integers, where narwhals would take many times as long as a fit."""
    polars = sys.modules["polars"]
    columns = [value] if (is_series := type(value) is polars.Series) else value.get_columns()
    plain = {polars.Float64, polars.Int64, polars.Int32, polars.Int16, polars.Int8}
    if not columns or not all(type(column.dtype) in plain for column in columns):
        return None
    if is_series:
        return Table(value.to_numpy(), (value.name,) if value.name else None, None, [])
    values, labels = np.empty((len(columns), value.height)), value.columns
    for j, column in enumerate(columns):
        values[j] = column.to_numpy()
    return Table(values.T, None if labels == [""] else tuple(labels), None, [])


def read_frame(value: Any, name: str) -> Table:
    if is_pandas(value):
        return _read_pandas(value, name)
    table = _read_polars_numbers(value) if is_polars(value) else None
    return table or _read_other(as_narwhals(value), name)


def column_labels(value: Any) -> list[str] | None:
    """The names of a frame's columns, or of the entries of one pandas row."""
    if is_pandas(value):
        if value.ndim == 1 and (value.index.dtype.kind in "biufmM" or len(value) > 10_000):
            return None
        return [str(label) for label in _listed(value.axes[-1])]
    return getattr(as_narwhals(value), "columns", None) if is_frame(value) else None


def no_such_column(name: str, label: str, present: list[str], in_formula: bool) -> ValueError:
    joined = [s for s in ";\t|," if any(label in map(str.strip, p.split(s)) for p in present)]
    if (near := near_match(label, present)) is not None:
        advice = f"did you mean {near!r}?"
        if in_formula and not near.isidentifier():
            advice += " Rename it, or put it in backticks"
    elif joined:
        advice = f"its header was not split, so read the file with the separator {joined[0]!r}"
    else:
        advice = f"its columns are {listing([brief(column) for column in present])}"
        if in_formula:
            advice += ". A formula can use those, np and formulaic's transforms, not your variables"
    return ValueError(f"{name} has no column {label!r}; {advice}")


def select_columns(value: Any, present: list[str], wanted: tuple[str, ...], name: str) -> object:
    _names([label for label in present if label in wanted], name)
    positions = {label: j for j, label in enumerate(present)}
    for label in wanted:
        if label not in positions:
            raise no_such_column(name, label, present, in_formula=False)
    if not is_pandas(value):
        return as_narwhals(value)[list(wanted)].to_native()
    if value.ndim == 2 and tuple(present) == wanted:
        return value
    frame = value if value.ndim == 2 else value.to_frame().T.infer_objects()
    return frame.iloc[:, [positions[label] for label in wanted]]


def column_values(column: Any) -> NDArray[Any]:
    """Of a narwhals series. Beside nulls NumPy makes integers floats, so large ones are objects."""
    dtype = column.dtype
    rounds = dtype.is_integer() and ("128" in str(dtype) or column.null_count() > 0)
    if rounds and max(column.max() or 0, -(column.min() or 0)) > EXACT_INTEGERS:
        return np.fromiter(column.to_list(), object)
    if not (dtype.is_numeric() or dtype.is_temporal()):
        return np.fromiter(column.to_list(), object)
    narrowed = column.cast(sys.modules["narwhals"].Int64) if "Int128" in str(dtype) else column
    return np.asarray(narrowed.to_numpy())


def to_pandas(value: Any, wanted: tuple[str, ...], name: str) -> Any:
    """These columns of any frame, or of one pandas row, as a pandas frame."""
    chosen: Any = select_columns(value, column_labels(value) or [], wanted, name)
    if is_pandas(chosen):
        return chosen.set_axis(list(wanted), axis=1)
    pandas, columns = require("pandas", "formula", "This"), {}
    for column in as_narwhals(chosen).iter_columns() if wanted else ():
        if (order := declared_order(column)) is not None:
            columns[column.name] = pandas.Categorical(column.to_list(), order, ordered=True)
        else:
            columns[column.name] = column_values(column)
    return pandas.DataFrame(columns, index=range(len(as_narwhals(value))))


def declared_order(column: Any) -> list[Any] | None:
    if isinstance(column.dtype, sys.modules["narwhals"].Enum):
        return list(column.dtype.categories)
    native = column.to_native()
    if getattr(getattr(native, "type", None), "ordered", False):  # an Arrow dictionary
        return list(native.combine_chunks().dictionary.to_pylist())
    return None
