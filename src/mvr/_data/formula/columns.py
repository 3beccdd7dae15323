"""The columns of a frame that a formula uses, each of the type that it had in the fit."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mvr._common.extras import require
from mvr._data.alignment import check_aligned
from mvr._data.arrays import Argument, Mask, read
from mvr._data.containers.arguments import is_frame, named_table, refuse_dask, take_apart
from mvr._data.containers.table import Column, Table

EXACT_INTEGERS = 2**53  # a float holds every integer up to this
_TICKS = r"astype|view|values|to_numpy|array|np\.(int|float)"


class ColumnType(NamedTuple):
    """What new rows are brought to."""

    dtype: str  # NumPy's name for it
    zone: Any = None
    levels: list[Any] | None = None  # of a categorical
    ordered: bool = False


def import_pandas() -> Any:
    return require("pandas", "formula", "mvr.fit_formula")


def is_huge(integers: Any) -> bool:
    return bool(len(integers)) and max(int(integers.max()), -int(integers.min())) > EXACT_INTEGERS


def _as_series(column: Column, zones: bool = True) -> Any:
    pandas, values = import_pandas(), column.values
    if column.categories is not None and column.declared:
        codes = column.positions()
        levels = pandas.Index(column.categories.tolist(), tupleize_cols=False)
        return pandas.Series(pandas.Categorical.from_codes(codes, levels, column.ordered))
    kind, has_gaps, zone = values.dtype.kind, np.any(column.masked), zones and column.zone
    would_change = has_gaps and (kind == "b" or (kind in "iu" and is_huge(values)))
    if column.categories is not None or kind in "OUST" or would_change:
        return pandas.Series(column.cells(), dtype=object, copy=False)
    series = pandas.Series(values.astype(values.dtype.newbyteorder("="), copy=False), copy=False)
    series = series.mask(column.masked) if has_gaps else series
    return series.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else series


def to_pandas(table: Table, wanted: Sequence[str], name: str, zones: bool = True) -> Any:
    """These columns, in NumPy's types or as categoricals, with their rows numbered from 0."""
    chosen = table.select(wanted, name)
    columns = {label: _as_series(chosen.column(j), zones) for j, label in enumerate(wanted)}
    return import_pandas().DataFrame(columns, range(table.shape[0]), copy=False)


def named_argument(table: Table, names: Sequence[str], name: str) -> Any:
    """Weights or labels. Rows without an index go by pandas' types, as seeded results need."""
    return table.select(names, name) if table.axes[0] else to_pandas(table, names, name, False)


def _of_dict(data: dict[Any, Any], name: str) -> Table:
    """Pandas aligns its own series, and repeats single values."""
    columns, labelled = dict(data), dict[bool | str, Argument]()
    for label, values in data.items():
        if isinstance(values, list | tuple):  # beside None, pandas would round large integers
            if is_huge(np.array([v for v in values if isinstance(v, int | np.integer)], object)):
                columns[label] = np.fromiter(values, object)
        elif is_frame(values) or np.ndim(values) == 1:
            table = take_apart(values, str(label))
            if rows := table.axes[0]:
                labelled[rows.binding or label] = Argument(repr(label), values, None, rows)
            if not (rows and rows.binding):
                columns[label] = _as_series(table.column(0)).array
    one_row = all(np.ndim(value) == 0 for value in columns.values())
    if labelled:
        check_aligned(*labelled.values())
    return take_apart(import_pandas().DataFrame([data] if one_row else columns), name)


def as_table(data: Any, name: str) -> Table:
    refuse_dask(data, name)
    table = _of_dict(data, name) if isinstance(data, dict) else named_table(data, name)
    if table is None:
        kind = type(data).__name__
        raise TypeError(f"{name} must be a data frame or a dict of columns, not {kind}")
    return table


def column_kind(column: Any, declared_category: bool) -> str:
    """How a column enters the formula, here and at every prediction."""
    content = import_pandas().api.types.infer_dtype(column)
    if content in ("integer", "decimal") and declared_category and is_huge(column):
        return "category"  # as floats, such identifiers would merge
    if content in ("integer", "floating", "mixed-integer-float", "decimal"):
        return "number"
    if content == "boolean":
        return "boolean"
    return "other" if column.dtype.kind in "mMc" else "category"


def type_of(column: Any) -> ColumnType:
    if str(column.dtype) == "category":
        return ColumnType("object", None, column.cat.categories.tolist(), column.cat.ordered)
    return ColumnType(column.dtype.base.name, getattr(column.dtype, "tz", None))


def _as_fitted_times(column: Any, fitted: ColumnType, where: str, code: str) -> Any:
    pandas, dtype = import_pandas(), np.dtype(fitted.dtype)
    try:
        if column.dtype.kind != dtype.kind:
            if column.dtype.kind != "O" or column_kind(column, False) == "number":
                raise TypeError(f"it holds {column.dtype}")
            cells = column.astype(object)
            options = {"format": "ISO8601", "utc": bool(getattr(cells.iloc[0], "tzinfo", None))}
            is_span = dtype.kind == "m"
            column = pandas.to_timedelta(cells) if is_span else pandas.to_datetime(cells, **options)
        if (getattr(column.dtype, "tz", None) is None) != (fitted.zone is None):
            raise TypeError(f"it has {'no' if fitted.zone else 'a'} time zone")
        column = column if fitted.zone is None else column.dt.tz_convert(fitted.zone)
        converted = column.dt.as_unit(np.datetime_data(dtype)[0])
        # A finer time is cut short only if the formula may count its ticks.
        return converted if (converted == column).all() or re.search(_TICKS, code) else column
    except (TypeError, ValueError) as error:
        no_zone = " without a zone" if dtype.kind == "M" else ""
        zone = f" in the zone {fitted.zone}" if fitted.zone else no_zone
        raise TypeError(
            f"{where} was {fitted.dtype}{zone} in the fit, and now {str(error)[:100]}; convert it"
        ) from None


def _as_fitted(column: Any, fitted: ColumnType, where: str, code: str) -> Any:
    if np.dtype(fitted.dtype).kind in "mM":
        return _as_fitted_times(column, fitted, where, code)
    if fitted.levels is None:
        return column.astype(object) if str(column.dtype) == "category" else column
    pandas = import_pandas()
    if (codes := pandas.Index(fitted.levels).get_indexer(column.astype(object))).min() < 0:
        if fitted.ordered or ".cat." in code:
            raise ValueError(
                f"{where} has a category that the fit never saw: {column[codes < 0].iloc[0]!r}; "
                "remove those rows, or fit on data that has it"
            )
        new = column[codes < 0].astype(object).unique().tolist()
        return _as_fitted(column, fitted._replace(levels=fitted.levels + new), where, code)
    return pandas.Series(pandas.Categorical.from_codes(codes, fitted.levels, fitted.ordered))


def pick_rows(column: Any, rows: Mask) -> Any:
    return column if rows.all() else column[rows].reset_index(drop=True)


def typed_columns(
    frame: Any,
    rows: Mask,
    kinds: Mapping[str, str],
    types: Mapping[str, ColumnType],
    name: str,
    code: str = "",
) -> dict[str, Any]:
    """These rows, in the fit's `types` or else with no empty category. `code` is what uses them."""
    columns = {}
    for label, kind in kinds.items():
        column = pick_rows(frame[label], rows)
        is_category = str(column.dtype) == "category"
        if kind == "number" and column.dtype.kind == "O" and not is_category:
            column = column.infer_objects()
        if kind == "boolean" or (kind == "number" and column.dtype.kind not in "iuf"):
            numbers = read((column.astype(object) if is_category else column).rename(label), name)
            is_boolean = kind == "boolean" and np.isin(numbers.values, (0, 1)).all()
            column = import_pandas().Series(numbers.values.astype(bool if is_boolean else float))
        elif kind != "number" and label in types:
            column = _as_fitted(column, types[label], f"{name}'s column {label!r}", code)
        elif is_category:
            column = column.cat.remove_unused_categories()
        columns[label] = column.rename(label)
    return columns
