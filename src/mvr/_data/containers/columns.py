"""One column of Arrow, of Polars or of pandas."""

from __future__ import annotations

import sys
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mvr._data.containers.table import Column

_NUMPY_HOLDS = {"Boolean", *(f"{k}{n}" for k in ("Float", "Int", "UInt") for n in (8, 16, 32, 64))}


def _objects(cells: Any) -> Any:
    return np.fromiter(cells, object, len(cells))


def _times_of_day(cells: Any, nanoseconds: Any) -> Column:
    if len(set(cells)) < len(set(nanoseconds)):  # Python's times lack them
        raise TypeError("a column has times of day that differ by nanoseconds; use integers")
    return Column(_objects(cells))


def of_arrow(array: Any, as_numbers: bool) -> Column:
    arrow = sys.modules["pyarrow"]
    types, kind = arrow.types, array.type
    array = array if isinstance(array, arrow.ChunkedArray) else arrow.chunked_array([array])
    masked = array.is_null().to_numpy()
    if types.is_dictionary(kind) or types.is_string(kind) or types.is_large_string(kind):
        if not (ordered := getattr(kind, "ordered", False)):
            array = array.cast(getattr(kind, "value_type", kind)).dictionary_encode()
        coded = array.combine_chunks()
        codes, levels = coded.indices.fill_null(0).to_numpy(), coded.dictionary.to_pylist()
        return Column(codes, masked, _objects(levels), ordered, ordered)
    if types.is_decimal(kind) and as_numbers:
        return Column(array.cast(arrow.float64()).to_numpy())
    is_instant = getattr(kind, "unit", None) == "ns"  # which Python's objects would round
    objects = array.to_pylist if array.null_count and not is_instant else None
    if types.is_integer(kind) or types.is_boolean(kind):
        filled = array.fill_null(False if types.is_boolean(kind) else 0)
        return Column(filled.to_numpy(), masked, objects=objects)
    if types.is_time(kind) and is_instant:
        cells = array.cast(arrow.time64("us"), safe=False).to_pylist()
        return _times_of_day(cells, array.cast(arrow.int64()).to_pylist())
    if types.is_floating(kind) or (types.is_temporal(kind) and not types.is_time(kind)):
        return Column(array.to_numpy(), masked, zone=getattr(kind, "tz", None), objects=objects)
    return Column(_objects(array.to_pylist()))


def of_polars(series: Any, as_numbers: bool) -> Column:
    polars, kind = sys.modules["polars"], type(dtype := series.dtype).__name__
    if (is_number := kind in _NUMPY_HOLDS) and not series.null_count():
        return Column(series.to_numpy())
    masked = series.is_null().to_numpy()
    if kind in ("String", "Categorical", "Enum"):  # without making a Python string for each row
        declared, is_sorted = kind == "Enum", kind == "String" and not series.null_count()
        if not declared:
            distinct = series.drop_nulls().unique(maintain_order=True).cast(str)
            dtype = polars.Enum(distinct.sort() if is_sorted else distinct)
        codes = series.cast(dtype).to_physical().fill_null(0).to_numpy()
        levels = _objects(dtype.categories.to_list())
        return Column(codes, masked, levels, declared, declared, is_sorted)
    if as_numbers and dtype.is_numeric() and not is_number:
        return Column(series.cast(polars.Float64).to_numpy())
    is_instant = getattr(dtype, "time_unit", None) == "ns"
    objects = series.to_list if series.null_count() and not is_instant else None
    if is_number:
        return Column(series.fill_null(strategy="zero").to_numpy(), masked, objects=objects)
    if kind in ("Datetime", "Date", "Duration"):
        zone = getattr(dtype, "time_zone", None)
        return Column(series.to_numpy(), masked, zone=zone, objects=objects)
    if kind == "Time":
        return _times_of_day(series.to_list(), series.to_physical().to_list())
    return Column(_objects(series.to_list()))


def of_pandas(value: Any, as_numbers: bool) -> Column:
    """A series, an index or one of pandas' own arrays."""
    dtype, array = value.dtype, getattr(value, "array", value)
    if isinstance(dtype, np.dtype):
        return Column(np.asarray(array))
    objects = partial(array.to_numpy, object)
    if getattr(dtype, "storage", None) == "pyarrow":
        column = of_arrow(array.__arrow_array__(), as_numbers)
        if column.declared:  # pandas ignores that order
            return Column(objects(), column.masked)
        return replace(column, objects=objects) if column.categories is None else column
    masked = np.asarray(array.isna())
    if str(dtype) == "category":
        return Column(array.codes, masked, dtype.categories.to_numpy(object), True, dtype.ordered)
    if hasattr(dtype, "tz"):
        return Column(np.asarray(array.tz_convert(None)), masked, zone=dtype.tz, objects=objects)
    if dtype.kind in "biuf" and hasattr(dtype, "numpy_dtype"):
        return Column(array.to_numpy(dtype.numpy_dtype, na_value=0), masked, objects=objects)
    if dtype.kind in "biuf":  # sparse
        return Column(np.asarray(array), masked, objects=objects)
    return Column(objects(), masked)
