"""One column of a frame, which narwhals reads unless it is plain numbers."""

from __future__ import annotations

import sys
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mvr import _core
from mvr._common.extras import require
from mvr._data.containers.table import Column

_NUMPY_HOLDS = {"Boolean", *(f"{k}{n}" for k in ("Float", "Int", "UInt") for n in (8, 16, 32, 64))}


def _objects(cells: Any) -> NDArray[Any]:
    return np.fromiter(cells, object, len(cells))


def _coded(series: Any) -> tuple[NDArray[Any], list[Any]]:
    """Each row's position among the distinct values, and those, as they first occur.

    Narwhals' replace_strict and rank take up to 10 and 30 times as long as each library's own way.
    """
    native = series.to_native()
    if series.implementation.is_pandas():
        codes, distinct = native.factorize()
        return codes, distinct.tolist()
    if series.implementation.is_pyarrow():
        coded = native.dictionary_encode().combine_chunks()
        return coded.indices.fill_null(0).to_numpy(), coded.dictionary.to_pylist()
    polars = sys.modules["polars"]
    if native.dtype in (polars.String, polars.Categorical):
        keys = native.cast(polars.Categorical).to_physical().fill_null(2**32 - 1)
    else:
        first = polars.col("index").first().over("label")
        keys = native.to_frame("label").with_row_index().select(first).to_series()
    codes, firsts = _core.number_items(keys.to_numpy())
    return codes, native.gather(firsts).to_list()


def _of_labels(series: Any, masked: Any) -> Column:
    """With a Python object for each distinct value, and none for each row."""
    if masked.all():
        return Column(np.full(len(masked), None))
    codes, levels = _coded(series)
    if series.dtype.is_temporal() and len(set(levels)) < len(levels):
        raise TypeError("a column has times of day that differ by nanoseconds; use integers")
    return Column(codes, masked, _objects(levels))


def _of_dictionary(array: Any) -> Column:
    """Arrow's categorical. Its dictionary can hold a null or NaN, or a value twice."""
    coded, ordered = array.combine_chunks(), array.type.ordered
    entries = Column(_objects(coded.dictionary.to_pylist()))
    known = ~entries.missing
    positions = np.full(len(known) + 1, -1)
    positions[:-1][known], levels = Column(entries.values[known]).numbered
    codes = positions[coded.indices.cast("int64").fill_null(-1).to_numpy()]
    return Column(codes, codes < 0, levels, True, ordered, ordered)


def _of_categorical(series: Any, masked: Any) -> Column:
    if series.implementation.is_pyarrow():
        return _of_dictionary(series.to_native())
    if hasattr(series.dtype, "categories"):  # Polars' Enum
        codes = series.to_native().to_physical().fill_null(0).to_numpy()
        return Column(codes, masked, _objects(series.dtype.categories), True, True, True)
    return replace(_of_labels(series, masked), declared=True, by_alphabet=True)


def of_series(native: Any, as_numbers: bool) -> Column:
    """Of any library that narwhals knows."""
    narwhals = require("narwhals", "frames", "a frame's column that is not plain numbers")
    series = narwhals.from_native(native, series_only=True)
    dtype, masked = series.dtype, series.is_null().to_numpy()
    if dtype in (narwhals.Categorical, narwhals.Enum):
        return _of_categorical(series, masked)
    if dtype.is_float() or dtype in (narwhals.Datetime, narwhals.Date, narwhals.Duration):
        return Column(series.to_numpy(), masked, zone=getattr(dtype, "time_zone", None))
    if type(dtype).__name__ in _NUMPY_HOLDS:
        # Beside a null, to_numpy would make floats of integers, which merges those above 2**53.
        filled = series.fill_null(False if dtype == narwhals.Boolean else 0)
        return Column(filled.to_numpy(), masked)
    if as_numbers and dtype.is_numeric():
        return Column(series.cast(narwhals.Float64).to_numpy())
    if dtype == narwhals.String or dtype.is_numeric() or dtype == narwhals.Time:
        return _of_labels(series, masked)
    if series.implementation.is_pandas() and native.dtype.kind == "O":  # periods or intervals
        return _of_labels(series, masked)
    return Column(_objects(series.to_list()), masked)


def of_arrow(array: Any, as_numbers: bool) -> Column:
    arrow = sys.modules["pyarrow"]
    if arrow.types.is_floating(array.type) or (
        arrow.types.is_integer(array.type) and not array.null_count
    ):
        return Column(np.asarray(array))
    array = array if isinstance(array, arrow.ChunkedArray) else arrow.chunked_array([array])
    if arrow.types.is_string_view(array.type):  # on which Arrow has few functions
        array = array.cast(arrow.large_string())
    if arrow.types.is_decimal(array.type) and array.type.bit_width < 128:  # likewise
        array = array.cast(arrow.decimal128(array.type.precision, array.type.scale))
    if arrow.types.is_date64(array.type):
        array = array.cast(arrow.date32())
    return of_series(array, as_numbers)


def of_polars(series: Any, as_numbers: bool) -> Column:
    if type(series.dtype).__name__ in _NUMPY_HOLDS and not series.null_count():
        return Column(series.to_numpy())
    return of_series(series, as_numbers)


def of_pandas(value: Any, as_numbers: bool) -> Column:
    """A series, an index or one of pandas' own arrays."""
    pandas, dtype, array = sys.modules["pandas"], value.dtype, getattr(value, "array", value)
    if isinstance(dtype, np.dtype | pandas.SparseDtype):
        return Column(np.asarray(array))
    if isinstance(dtype, pandas.CategoricalDtype):
        levels = dtype.categories.to_numpy(object)
        return Column(array.codes, array.codes < 0, levels, True, True, dtype.ordered)
    if isinstance(dtype, pandas.DatetimeTZDtype):  # narwhals lacks some of pandas' zones
        return Column(np.asarray(array.tz_convert(None)), zone=dtype.tz)
    if getattr(dtype, "storage", None) == "pyarrow":
        return of_arrow(array.__arrow_array__(), as_numbers)
    return of_series(pandas.Series(array, copy=False), as_numbers)
