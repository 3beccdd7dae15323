"""From any argument to its Table."""

from __future__ import annotations

import sys
from itertools import chain
from typing import Any

import numpy as np

from mvr._common.errors import listing
from mvr._data.containers.columns import of_arrow, of_pandas, of_polars
from mvr._data.containers.table import Axis, Column, Table

_PLAIN = float, int, str, type(None), np.generic
_MOST_ENTRIES = 10_000  # of a pandas series that may be one row of a frame


def is_pandas(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, (pandas.DataFrame, pandas.Series))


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


def is_lazy(value: object) -> bool:
    return hasattr(type(value), "collect") and is_frame(value)


def refuse_lazy(value: object, name: str) -> None:
    if is_lazy(value):
        raise ValueError(
            f"{name} is a LazyFrame, whose rows can come in any order, so they cannot be matched "
            "with the other arguments'; collect() it first, and take them all from that. Or pass "
            "it alone, as the data of mvr.fit_formula"
        )


def _listed(index: Any) -> list[str]:
    is_arrow = getattr(index.dtype, "storage", None) == "pyarrow"  # which pandas lists slowly
    return list(map(str, index.array.__arrow_array__().to_pylist() if is_arrow else index.tolist()))


class _Frame(Table):
    """Of pandas, where taking one column takes as long as a small fit."""

    def column(self, j: int, as_numbers: bool = False) -> Column:
        return of_pandas(self.parts.iloc[:, j], as_numbers)

    def _own_dtypes(self) -> list[Any]:
        try:
            return list(self.parts._mgr.get_dtypes())  # .dtypes too takes that long
        except AttributeError:
            return list(self.parts.dtypes)

    def dtypes(self) -> list[Any]:
        return [getattr(dtype, "numpy_dtype", dtype) for dtype in self._own_dtypes()]

    def block(self) -> Column | None:
        kinds = set(self._own_dtypes())
        if not all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in kinds):
            return None
        return Column(self.parts.values if len(kinds) == 1 else self.parts.to_numpy(np.float64))

    def with_index(self) -> Table:
        index, names = self.parts.index, self.names or []
        levels = [j for j, n in enumerate(index.names) if n is not None and str(n) not in names]
        if not levels:
            return self

        def read(j: int, as_numbers: bool) -> Column:
            if j < self.width:
                return self.column(j, as_numbers)
            return of_pandas(
                index.get_level_values(index.names[levels[j - self.width]]), as_numbers
            )

        names = names + [str(index.names[j]) for j in levels]
        return Table(range(len(names)), read, (len(index), len(names)), names, (self.axes[0], None))

    def _take(self, positions: list[int], names: list[str]) -> Table:
        layout = of_pandas, (self.shape[0], len(names)), names, (self.axes[0], None)
        try:
            return _Frame(self.parts.iloc[:, positions], *layout)
        except ValueError:  # pandas 2.1 takes big-endian columns only one by one
            return Table([self.parts.iloc[:, j] for j in positions], *layout)


class _Array(Table):
    """Of any number of axes. It holds one Column of that shape."""

    def __init__(self, whole: Column, axes: tuple[Axis | None, ...] = (), title: Any = "") -> None:
        shape = whole.values.shape
        super().__init__(whole, of_pandas, shape, None, axes or (None,) * (len(shape) or 1))
        self.title = str(title)

    def column(self, j: int, as_numbers: bool = False) -> Column:
        values, masked = self.parts.values, self.parts.masked
        if values.ndim == 1:
            return Column(values, masked)
        return Column(values[:, j], masked[:, j] if np.ndim(masked) else masked)

    def dtypes(self) -> list[Any]:
        return [self.parts.values.dtype]

    def block(self) -> Any:
        return self.parts


def _of_array(value: Any, name: str) -> Table:
    try:
        array = np.asanyarray(value)  # a netCDF variable gives a masked array
    except ValueError as error:
        raise ValueError(f"{name} has rows of unequal length; make it rectangular") from error
    if array.ndim == 0 and array.dtype.kind == "O":
        raise TypeError(f"{name} is a {type(value).__name__}; pass an array of numbers")
    if array.dtype.kind == "U" and isinstance(value, list | tuple):  # NumPy has made all of it text
        cells = np.array(value, object)
        array = array if set(map(type, cells.flat)) <= {str, np.str_} else cells
    masked = array.mask if hasattr(array, "mask") and not array.dtype.names else False
    indexes, dims = getattr(value, "indexes", {}), getattr(value, "dims", ())  # xarray's
    axes = [Axis([indexes[d]], f"{name}[{d!r}]") if d in indexes else None for d in dims]
    if name in ("X", "Z") and (fields := getattr(value, "_fields", None)):
        axes = [Axis([fields], name)]
    title = getattr(value, "name", None) if array.ndim == 1 else None
    return _Array(Column(np.asarray(array), masked), tuple(axes), "" if title is None else title)


def _holds_containers(cells: Any) -> bool:
    """Whether a list, or one inside it, holds anything that has a mask or labels."""
    kinds = set(map(type, cells))
    if any(hasattr(kind, "_fields") or hasattr(kind, "collect") for kind in kinds):
        return True
    if kinds and kinds <= {list, tuple}:
        return _holds_containers(list(chain.from_iterable(cells)))
    sized = (kind for kind in kinds if kind is not np.ndarray and not issubclass(kind, _PLAIN))
    return any(hasattr(kind, "__array__") for kind in sized)


def _in_one_order(labels: list[Any], name: str) -> list[Any]:
    """For each part of a list, the positions that put its columns in the first part's order."""
    orders: list[Any] = [slice(None)] * len(labels)
    named = [(i, list(map(str, own))) for i, own in enumerate(labels) if own is not None]
    for i, own in named[1:]:
        if own == (first := named[0][1]):
            continue
        if sorted(own) != sorted(set(first)):
            raise ValueError(
                f"{name}[{named[0][0]}] has the columns {listing(first)} and {name}[{i}] has "
                f"{listing(own)}; give them the same names, or pass NumPy arrays, as from "
                ".to_numpy(), to match columns by position"
            )
        orders[i] = list(map(own.index, first))
    return orders


def _stacked(parts: Any, name: str) -> Table:
    """Along a new first axis. The columns of regressors are matched by name."""
    tables = [take_apart(part, name) for part in parts]
    if len({table.shape for table in tables}) > 1:
        raise ValueError(f"{name} has rows of unequal length; make it rectangular")
    labels = []  # for each axis, each part's
    for axis in range(len(tables[0].shape)):
        found = [own.indexes[0] if (own := table.axes[axis]) else None for table in tables]
        if axis == 1:  # the columns of frames that have no index
            found = [t.names if own is None else own for t, own in zip(tables, found, strict=True)]
        labels.append(found)
    has_columns = name in ("X", "Z") and len(labels) > 0
    orders = _in_one_order(labels[-1], name) if has_columns else [slice(None)] * len(tables)
    if has_columns:
        labels[-1] = [own for own in labels[-1] if own is not None][:1]
    values, masks = list[Any](), list[Any]()
    for table, order in zip(tables, orders, strict=True):
        block = table.block()
        columns = [block] if block else [table.column(j, True) for j in range(table.width)]
        cells = [c.values if c.categories is None else c.cells() for c in columns]
        masked = [np.broadcast_to(c.masked, c.values.shape) for c in columns]
        for stack, arrays in (values, cells), (masks, masked):
            whole = np.stack(arrays, axis=-1).reshape(table.shape)
            stack.append(whole[..., order] if has_columns else whole)
    axes = [None if all(own is None for own in found) else Axis(found, name) for found in labels]
    return _Array(Column(np.stack(values), np.stack(masks)), (None, *axes))


def in_memory(value: Any, name: str) -> Table | None:
    """A frame, or one of its columns."""
    if pandas := sys.modules.get("pandas"):
        if isinstance(value, pandas.DataFrame):
            rows, labels = Axis([value.index], f"{name}.index"), value.columns
            axes = rows, Axis([labels], f"{name}.columns")
            return _Frame(value, of_pandas, value.shape, _listed(labels), axes)
        if isinstance(value, pandas.Series):
            names = None if value.name is None else [str(value.name)]
            rows = Axis([value.index], f"{name}.index")
            return Table([value], of_pandas, (len(value),), names, (rows,))
    if polars := sys.modules.get("polars"):
        if isinstance(value, polars.DataFrame):
            return Table(value.get_columns(), of_polars, value.shape, value.columns)
        if isinstance(value, polars.Series):
            return Table([value], of_polars, value.shape, [value.name])
    if arrow := sys.modules.get("pyarrow"):
        if isinstance(value, arrow.Table | arrow.RecordBatch):
            return Table(value.columns, of_arrow, value.shape, value.schema.names)
        if isinstance(value, arrow.Array | arrow.ChunkedArray):
            return Table([value], of_arrow, (len(value),))
    return None


def _of_frame(value: Any, name: str) -> Table | None:
    """The same, of one that may be wrapped by narwhals."""
    if (table := in_memory(value, name)) is not None or not is_frame(value):
        return table
    refuse_lazy(value, name)
    if hasattr(type(value), "to_native"):
        return in_memory(value.to_native(), name) or in_memory(value.to_arrow(), name)
    return None


def is_frame(value: object) -> bool:
    """Or a frame's column. It may be lazy."""
    roots = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    others = {"polars", "pyarrow", "narwhals"}
    return isinstance(value, Table) or is_pandas(value) or not others.isdisjoint(roots)


def take_apart(value: Any, name: str, as_labels: bool = False) -> Table:
    """With `as_labels` a list is one column, in which tuples stay whole and 1 differs from "1"."""
    if isinstance(value, Table):
        return value
    if (table := _of_frame(value, name)) is not None:
        return table
    refuse_dask(value, name)
    if type(value).__module__.startswith("pandas") and hasattr(value, "isna"):  # it has no index
        if not isinstance(value.dtype, np.dtype):
            title = getattr(value, "name", None)
            return Table([value], of_pandas, value.shape, None if title is None else [str(title)])
    elif as_labels and not hasattr(value, "__array__"):
        return _Array(Column(np.fromiter(value, object)))
    elif isinstance(value, list | tuple) and _holds_containers(value):
        return _stacked(value, name)
    return _of_array(value, name)


def _of_cell(cell: Any, as_numbers: bool) -> Column:
    return of_pandas(sys.modules["pandas"].Series([cell]), as_numbers)


def named_table(value: Any, name: str, by_numbers: bool = False) -> Table | None:
    """That of a frame; or of one of its rows, which is a pandas series indexed by the names."""
    if is_pandas(value) and value.ndim == 1:
        if len(value) > _MOST_ENTRIES or (value.index.dtype.kind in "biufmM" and not by_numbers):
            return None
        return Table(value.array, _of_cell, (1, len(value)), _listed(value.index))
    table = value if isinstance(value, Table) else _of_frame(value, name)
    return table if table and table.names is not None and len(table.shape) == 2 else None


def names_in(value: Any) -> list[str]:
    table = named_table(value, "")
    return [] if table is None else table.with_index().names or []


def has_mask(value: Any) -> bool:
    """Whether NumPy alone would read it without the mask that it, or a part of it, has."""
    if isinstance(value, list | tuple):
        return _holds_containers(value) and any(map(has_mask, value))
    is_array = hasattr(value, "__array__") and not is_frame(value) and not is_dask(value)
    return is_array and hasattr(np.asanyarray(value), "mask")
