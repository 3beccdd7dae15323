"""Containers of a column, or of a dict of columns.

Each takes the values, the rows' labels, and whether to mark a NaN as missing in its own way.
"""

import numpy as np
import pandas as pd


def _matrix(values):
    return np.column_stack(list(values.values())) if isinstance(values, dict) else values


def nested_list(values, labels, marked):
    array = _matrix(values)
    return np.where(np.isnan(array) & marked, None, array).tolist()


def masked_array(values, labels, marked):
    hidden = np.isnan(array := _matrix(values)) & marked
    return np.ma.array(np.where(hidden, 99, array), mask=hidden)


def masked_rows(values, labels, marked):
    return list(masked_array(values, labels, marked))


def _pandas(values, labels, convert):
    if isinstance(values, dict):
        return pd.DataFrame({name: convert(column) for name, column in values.items()}, labels)
    return pd.Series(convert(values), labels)


def numpy_backed(values, labels, marked):
    return _pandas(values, labels, lambda v: np.where(np.isnan(v), pd.NA, v) if marked else v)


def nullable(values, labels, marked):
    def convert(column):
        kind = pd.arrays.FloatingArray if column.dtype.kind == "f" else pd.arrays.IntegerArray
        return kind(column.copy(), np.isnan(column) & marked)

    return _pandas(values, labels, convert)


def arrow_backed(values, labels, marked):
    return _pandas(values, labels, lambda v: pd.arrays.ArrowExtensionArray(arrow(v, None, marked)))


def arrow(values, labels, marked):
    import pyarrow as pa

    if isinstance(values, dict):
        return pa.table({name: arrow(column, None, marked) for name, column in values.items()})
    return pa.array(values, from_pandas=marked)


def polars(values, labels, marked):
    import polars as pl

    if isinstance(values, dict):
        return pl.DataFrame(values, nan_to_null=marked)
    return pl.Series("", values, nan_to_null=marked)


def xarray(values, labels, marked):
    import xarray as xr

    columns = {"column": list(values)} if isinstance(values, dict) else {}
    return xr.DataArray(_matrix(values), {"row": labels} | columns)


LIGHT_CONTAINERS = [nested_list, masked_array, masked_rows, numpy_backed, nullable]
HEAVY_CONTAINERS = [arrow_backed, arrow, polars, xarray, nullable]
NAMED = {numpy_backed, nullable, arrow_backed, arrow, polars}  # their columns have names
LABELLED = {numpy_backed, nullable, arrow_backed, xarray}  # their rows have labels
