"""The columns of a frame that a formula uses, each of the type that it had in the fit."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mvr._common.extras import require
from mvr._data.alignment import check_aligned
from mvr._data.arrays import Argument, Mask, read
from mvr._data.containers.arguments import is_frame, is_pandas, named_table, refuse_dask, take_apart
from mvr._data.containers.table import Column, Table
from mvr._data.formula.expressions import Expression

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


def _as_series(column: Column, coded: bool = False) -> Any:
    """In NumPy's types, or as a categorical. With `coded`, text too becomes a categorical."""
    pandas, values = import_pandas(), column.values
    if column.categories is not None and (
        column.declared or (coded and str in map(type, column.categories))
    ):
        levels, codes = column.categories, column.positions()
        if column.by_alphabet or not column.declared:
            order = sorted((j for j, t in enumerate(levels) if type(t) is str), key=levels.item)
            ranks = np.full(len(levels) + 1, -1)
            ranks[order] = np.arange(len(order))
            levels, codes = levels[order], ranks[codes]
        index = pandas.Index(levels.tolist(), tupleize_cols=False)
        return pandas.Series(pandas.Categorical.from_codes(codes, index, column.ordered))
    kind, has_gaps = values.dtype.kind, np.any(column.masked)
    would_change = has_gaps and (kind == "b" or (kind in "iu" and is_huge(values)))
    if column.categories is not None or kind in "OUST" or would_change:
        return pandas.Series(column.cells(), dtype=object, copy=False)
    series = pandas.Series(values.astype(values.dtype.newbyteorder("="), copy=False), copy=False)
    series = series.mask(column.masked) if has_gaps else series
    return series.dt.tz_localize("UTC").dt.tz_convert(column.zone) if column.zone else series


def to_pandas(table: Table, wanted: Sequence[str], name: str) -> Any:
    """These columns, in NumPy's types or as categoricals, with their rows numbered from 0."""
    columns = {label: _as_series(own) for label, own in table.named(wanted, name).items()}
    return import_pandas().DataFrame(columns, range(table.shape[0]), copy=False)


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
                labelled[is_pandas(values) or label] = Argument(repr(label), values, None, rows)
            if not is_pandas(values):
                columns[label] = _as_series(table.column(0)).array
    one_row = all(np.ndim(value) == 0 for value in columns.values())
    if labelled:
        check_aligned(*labelled.values())
    frame = import_pandas().DataFrame([data] if one_row else columns)
    if labelled and True not in labelled and (rows := next(iter(labelled.values())).row_labels):
        frame.index = rows.indexes[0]
    return take_apart(frame, name)


def as_table(data: Any, name: str) -> Table:
    refuse_dask(data, name)
    table = _of_dict(data, name) if isinstance(data, dict) else named_table(data, name)
    if table is None:
        kind = type(data).__name__
        advice = "; convert it with .to_dataframe()" if hasattr(data, "to_dataframe") else ""
        raise TypeError(f"{name} must be a data frame or a dict of columns, not {kind}{advice}")
    return table


def _kind_of(column: Any, declared_category: bool) -> str:
    """How a column enters the formula, here and at every prediction."""
    content = import_pandas().api.types.infer_dtype(column)
    if content in ("integer", "decimal") and declared_category and is_huge(column):
        return "category"  # as floats, such identifiers would merge
    if content in ("integer", "floating", "mixed-integer-float", "decimal"):
        return "number"
    if content == "boolean":
        return "boolean"
    return "other" if column.dtype.kind in "mMc" else "category"


def _as_fitted_times(column: Any, fitted: ColumnType, where: str, code: str) -> Any:
    pandas, dtype = import_pandas(), np.dtype(fitted.dtype)
    try:
        if column.dtype.kind != dtype.kind:
            if column.dtype.kind != "O" or _kind_of(column, False) == "number":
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


def _as_fitted_categories(column: Any, fitted: ColumnType, where: str, code: str) -> Any:
    pandas, levels = import_pandas(), fitted.levels or []
    codes = pandas.Index(levels).get_indexer(column.astype(object))
    if (unseen := (codes < 0) & column.notna().to_numpy()).any():
        if fitted.ordered or ".cat." in code:
            raise ValueError(
                f"{where} has a category that the fit never saw: {column[unseen].iloc[0]!r}; "
                "remove those rows, or fit on data that has it"
            )
        return column.astype(object)
    return pandas.Series(pandas.Categorical.from_codes(codes, levels, fitted.ordered))


class Variables:
    """The columns that these expressions read, and any `others`, which no row may lack."""

    def __init__(
        self,
        table: Table,
        expressions: Mapping[str, Expression],
        name: str,
        others: Sequence[str] = (),
    ) -> None:
        self.expressions, self.name, self._rows = expressions, name, table.axes[0]
        every = list(expressions.values())
        labels = list(dict.fromkeys([*(c for own in every for c in own.columns), *others]))
        self.columns = table.named(labels, name)
        needed = {*others, *(c for own in every for c in own.columns if c not in own.filled)}
        self.gaps = {
            c: own.missing for c, own in self.columns.items() if c in needed and own.missing.any()
        }
        self.complete = ~np.logical_or.reduce([np.zeros(table.shape[0], bool), *self.gaps.values()])
        self._in_code = {c for own in every for c in own.columns if c != own.as_levels}
        self._series: dict[str, Any] = {}

    def series(self, label: str, rows: Mask | None = None) -> Any:
        if label not in self._series:
            self._series[label] = _as_series(self.columns[label], label not in self._in_code)
        whole = self._series[label]
        return whole if rows is None or rows.all() else whole[rows]

    def distinct(self, label: str, rows: Mask) -> list[Any]:
        return list(self.series(label, rows).dropna().unique())

    def index(self, rows: Mask) -> Any:
        """The frame's own, which a term may read."""
        own = self._rows.indexes[0] if self._rows else import_pandas().RangeIndex(len(rows))
        return own if rows.all() else own[rows]

    def kinds(self, rows: Mask) -> dict[str, str]:
        every = self.expressions.values()
        declared = {own.as_levels for own in every if not own.is_column}
        labels = dict.fromkeys(label for own in every for label in own.columns)
        return {label: _kind_of(self.series(label, rows), label in declared) for label in labels}

    def _typed(self, label: str, column: Any, kind: str, fitted: ColumnType | None) -> Any:
        is_category = column.dtype.name == "category"
        if kind == "number" and column.dtype.kind == "O" and not is_category:
            column = column.infer_objects()
        if kind == "boolean" or (kind == "number" and column.dtype.kind not in "iuf"):
            cells = (
                column.astype(object) if is_category and self.columns[label].declared else column
            )
            numbers = read(cells.rename(label), self.name).values
            if kind == "boolean" and np.isnan(numbers).any():
                return import_pandas().Series(numbers, dtype="boolean")  # for the term to fill
            is_boolean = kind == "boolean" and np.isin(numbers, (0, 1)).all()
            return import_pandas().Series(numbers.astype(bool if is_boolean else float))
        if kind == "number":
            stored = self.columns[label].values.dtype
            were_integers = stored.kind in "iu" and self.columns[label].categories is None
            had_gaps = were_integers and column.dtype.kind == "f" and column.notna().all()
            return column.astype(stored) if had_gaps else column
        where, code = f"{self.name}'s column {label!r}", " ".join(self.expressions)
        if fitted is not None and np.dtype(fitted.dtype).kind in "mM":
            return _as_fitted_times(column, fitted, where, code)
        if not is_category and (fitted is None or fitted.levels is None):
            return column
        if label not in self._in_code:
            return column
        if fitted is None:
            return column.cat.remove_unused_categories()
        if fitted.levels is None:
            return column.astype(object)
        return _as_fitted_categories(column, fitted, where, code)

    def typed(
        self, rows: Mask, kinds: Mapping[str, str], types: Mapping[str, ColumnType]
    ) -> dict[str, Any]:
        """These rows, in the fit's `types` if there are any."""
        columns, index = {}, self.index(rows)
        for label, kind in kinds.items():
            column = self._typed(label, self.series(label, rows), kind, types.get(label))
            columns[label] = column if column.index.equals(index) else column.set_axis(index)
        return columns

    def types(self, columns: Mapping[str, Any]) -> dict[str, ColumnType]:
        """A categorical's levels are data, so they are kept only if a term needs them."""
        found = {}
        for label, column in columns.items():
            if column.dtype.name != "category":
                dtype = "object" if column.dtype == "boolean" else column.dtype.base.name
                found[label] = ColumnType(dtype, getattr(column.dtype, "tz", None))
                continue
            ordered = column.cat.ordered
            users = (own for own in self.expressions.values() if label in own.columns)
            is_needed = any(own.needs_categories(ordered) for own in users)
            levels = column.cat.categories.tolist() if is_needed else None
            found[label] = ColumnType("object", None, levels, ordered)
        return found
