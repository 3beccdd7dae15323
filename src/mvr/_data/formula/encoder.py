"""From a frame to the columns of one part of a formula, alike at the fit and at prediction."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mvr._common.errors import ModelWarning, brief, listing, warn
from mvr._data.arrays import Argument, Floats, Mask
from mvr._data.formula.columns import as_table, import_pandas, to_pandas, typed_columns
from mvr._data.formula.evaluation import Categories, Evaluator, Learnt, Values, checksum
from mvr._data.formula.parsing import Expression, import_formulaic, read_expression
from mvr._data.rounding import precision_of, rounding_of
from mvr._data.sparse import SparseRows, has_few_entries

_WIDE = 48  # columns, from which building them sparse repays importing SciPy


class Factor(NamedTuple):
    is_code: bool
    levels: list[Any] | None
    checksum: int | None = None  # of its values in the fit, if each row's depends on the others


class Product(NamedTuple):
    """Every product of one column from each factor, the first factor's varying fastest."""

    multiplier: float
    factors: tuple[tuple[str, bool], ...]  # each with whether it gives up a column to a constant


class Coded(NamedTuple):
    """A categorical factor's values, with each row's position among the levels: -1 if missing."""

    values: Categories
    levels: list[Any]
    codes: NDArray[np.intp]


def _any_lag(expressions: Mapping[str, Expression]) -> bool:
    return any(expression.takes_a_lag for expression in expressions.values())


def check_no_lag(expressions: Mapping[str, Expression], rows: Mask) -> None:
    if not rows.all() and _any_lag(expressions):
        raise ValueError(
            f"the formula takes a lag, which would skip row {np.argmin(rows)}, as that is missing "
            "or has no weight; add the lag to the data as a column"
        )


def code_levels(text: str, values: Categories, levels: list[Any], name: str, among: Mask) -> Coded:
    """Refuse a value that is no level, if it is `among` the rows that count."""
    pandas = import_pandas()
    codes, distinct = pandas.factorize(values.values)
    own, wanted = pandas.Index(levels, tupleize_cols=False), np.asarray(distinct, object)
    if own.dtype.kind == distinct.dtype.kind == "M":  # other libraries' zoned times arrive in UTC
        own, wanted = (pandas.to_datetime(times, utc=True) for times in (own, distinct))
    known = own.get_indexer(wanted)
    positions = np.append(known, -1)[codes]
    unseen = (positions < 0) & (codes >= 0) & among
    if unseen.any():
        shown = listing([brief(value) for value in values.values[unseen].unique().tolist()])
        raise ValueError(
            f"{name} has a category that the fit never saw: {{{shown}}} in {text}; "
            "remove those rows, or fit on data that has it"
        )
    return Coded(values, levels, positions)


def missing_rows(factors: Mapping[str, Values | Coded], rows: int) -> Mask:
    missing = np.zeros(rows, dtype=bool)
    for values in factors.values():
        if isinstance(values, Categories):
            missing |= values.values.isna().to_numpy()
        elif not isinstance(values, Coded):
            for column in values.columns.values():
                missing |= np.isnan(column)
    return missing


def _category_columns(coded: Coded, reduced: bool) -> list[Any]:
    codes, levels, contrasts = coded.codes, coded.levels, coded.values.contrasts
    if contrasts is None:
        columns = [codes == j for j in range(reduced, len(levels))]
    else:
        coding = import_formulaic().transforms.encode_contrasts(
            import_pandas().Categorical(levels, levels),
            contrasts,
            levels=levels,
            reduced_rank=reduced,
            output="numpy",
        )
        columns = [column[codes] for column in np.asarray(coding.__wrapped__, np.float64).T]
    if (codes >= 0).all():
        return columns
    return [np.where(codes < 0, np.nan, column) for column in columns]


def _factor_columns(values: Any, reduced: bool) -> list[Any]:
    if isinstance(values, Coded):
        return _category_columns(values, reduced)
    dropped = values.metadata.drop_field if reduced else object()
    return [column for key, column in values.columns.items() if key != dropped]


def _is_one_hot(values: Any) -> bool:
    return isinstance(values, Coded) and values.values.contrasts is None


def _entry_count(values: Any, reduced: bool) -> int:
    if isinstance(values, Coded):
        return 1 if _is_one_hot(values) else len(values.levels)
    return len(_factor_columns(values, reduced))


def _factor_entries(values: Any, reduced: bool) -> tuple[list[tuple[Any, Any]], int]:
    """As Encoder._entries, and the number of columns."""
    if not _is_one_hot(values):
        columns = _factor_columns(values, reduced)
        return list(enumerate(columns)), len(columns)
    ones = np.where(values.codes < 0, np.nan, values.codes >= reduced)
    return [(np.maximum(values.codes - reduced, 0), ones)], len(values.levels) - reduced


@dataclass(frozen=True)
class Encoder:
    variables: dict[str, str]  # the frame's columns that it reads, with their kinds
    factors: dict[str, Factor]
    products: tuple[Product, ...]
    names: tuple[str, ...]  # of their columns; where two are equal, the later takes the place
    learnt: Learnt
    outcome: Encoder | None = field(default=None, repr=False)

    @cached_property
    def expressions(self) -> dict[str, Expression]:
        return {
            text: read_expression(text, factor.is_code, self.variables)
            for text, factor in self.factors.items()
        }

    @property
    def takes_a_lag(self) -> bool:
        return _any_lag(self.expressions)

    def _columns(self, factors: Mapping[str, Any]) -> Iterator[Any]:
        for multiplier, used in self.products:
            columns = [_factor_columns(factors[text], cut) for text, cut in used]
            for chosen in product(*reversed(columns)):
                column = reduce(np.multiply, chosen) if chosen else 1.0
                yield column if multiplier == 1 else multiplier * column

    def _entries(self, factors: Mapping[str, Any]) -> Iterator[tuple[Any, Any]]:
        """The column and the value of one entry in each row, for as many as a row can have."""
        first = 0
        for multiplier, used in self.products:
            found: list[tuple[Any, Any]] = [(first, multiplier)]
            stride = 1
            for text, cut in used:
                own, width = _factor_entries(factors[text], cut)
                found = [(at + stride * j, so_far * v) for j, v in own for at, so_far in found]
                stride *= width
            yield from found if stride else ()
            first += stride

    def _build_sparse(self, factors: Mapping[str, Any], rows: Mask, others: float) -> Any:
        from scipy import sparse

        with np.errstate(all="ignore"):
            entries = list(self._entries(factors))
        columns, values = (np.zeros((len(rows), len(entries)), kind) for kind in (np.intc, float))
        places = slice(None) if rows.all() else rows
        for j, (column, value) in enumerate(entries):
            columns[places, j], values[places, j] = column, value
        kept = values != 0
        starts = np.append(0, np.cumsum(kept.sum(axis=1)))
        shape = len(rows), len(self.names)
        matrix = SparseRows(sparse.csr_array((values[kept], columns[kept], starts), shape))
        # NaN must outlast the dropping of any column.
        missing = np.isnan(values).any(axis=1) | (~rows & np.isnan(others))
        return matrix.with_nan(missing) if missing.any() else matrix

    def build(self, factors: Mapping[str, Any], rows: Mask, others: Any, name: str) -> Argument:
        """The columns, from the factors' values on these rows. The rest get `others`."""
        names = {label: j for j, label in enumerate(dict.fromkeys(self.names))}
        if len(names) == len(self.names) >= _WIDE:
            counts = [[_entry_count(factors[t], cut) for t, cut in own] for _, own in self.products]
            if has_few_entries(sum(map(prod, counts)), len(names)):
                return Argument(name, self._build_sparse(factors, rows, others), self.names)
        values: Floats = np.empty((len(rows), len(names)), order="F")
        places = slice(None) if rows.all() else rows
        values[~rows] = others
        with np.errstate(all="ignore"):
            for label, column in zip(self.names, self._columns(factors), strict=True):
                values[:, names[label]][places] = column
        return Argument(name, values, tuple(names))

    def with_rounding(self, built: Argument, factors: Mapping[str, Any], frame: Any) -> Argument:
        """A column is as precise as the least precise of the frame's that it is made from."""
        precision = precision_of(frame.dtypes)
        if precision is None or len(self.names) != built.values.shape[1]:
            return built
        narrow = {}  # each one's rounding over its values, and over their spread
        for label, own in zip(frame.columns, precision, strict=True):
            column = frame[label].dropna().to_numpy(float) if own else None
            if column is not None and (rounding := rounding_of(column, own)) is not None:
                narrow[label] = own, rounding[0] / (column.std() or np.inf)
        found: list[Any] = []
        for _, used in self.products:
            labels = [label for text, _ in used for label in self.expressions[text].columns]
            width = prod(_factor_entries(factors[text], cut)[1] for text, cut in used)
            found += [np.max([(0, 0), *(narrow[c] for c in labels if c in narrow)], axis=0)] * width
        values = getattr(built.values, "matrix", built.values)
        return replace(built, rounding=rounding_of(values, *np.reshape(found, (-1, 2)).T))

    def encode(self, data: Any, name: str, skipped: Any = ()) -> Argument:
        """New rows. One that is incomplete, or at a `skipped` position, is NaN."""
        table = as_table(data, name)
        zones = bool(self.learnt.types or table.axes[0])  # up to 0.3.0, only pandas' were kept
        frame = to_pandas(table, tuple(self.variables), name, zones)
        unwanted = np.isin(np.arange(len(frame)), skipped)
        # A row that its own lag made missing still gives the next row its lag.
        is_read = unwanted.any() and self.takes_a_lag
        rows = frame.notna().all(axis=1).to_numpy() & (is_read | ~unwanted)
        if rows.any():
            check_no_lag(self.expressions, rows)
            types, code = self.learnt.types, " ".join(self.factors)
            columns = typed_columns(frame, rows, self.variables, types, name, code)
            evaluator = Evaluator(columns, int(rows.sum()), self.learnt, False, name)
            factors = self._evaluate(evaluator)
            encoded = self.with_rounding(self.build(factors, rows, np.nan, name), factors, frame)
            encoded = encoded.with_nan(unwanted) if is_read else encoded
        else:
            names = tuple(dict.fromkeys(self.names))
            encoded = Argument(name, np.full((len(rows), len(names)), np.nan), names)
        return replace(encoded, row_labels=table.axes[0], source=frame)

    def _evaluate(self, evaluator: Evaluator) -> dict[str, Any]:
        factors: dict[str, Any] = {}
        for text, factor in self.factors.items():
            values = evaluator.evaluate(text, self.expressions[text], factor.levels is not None)
            if factor.checksum is not None and factor.checksum != checksum(values):
                warn(
                    f"the formula's {text} gives each row a value that depends on the other rows, "
                    f"and those of {evaluator.name} are not the fit's; add it to the data as a "
                    "column",
                    ModelWarning,
                )
            factors[text] = values
        complete = ~missing_rows(factors, evaluator.rows)
        for text, values in factors.items():
            if isinstance(values, Categories):
                levels = self.factors[text].levels or values.levels
                factors[text] = code_levels(text, values, levels, evaluator.name, complete)
        return factors


def products_of(structure: Any) -> tuple[tuple[Product, ...], tuple[str, ...]]:
    """From the structure of one of formulaic's model specifications: the products and names."""
    products = tuple(
        Product(float(scoped.scale), tuple((f.factor.expr, f.reduced) for f in scoped.factors))
        for term in structure
        for scoped in term.scoped_terms
    )
    return products, tuple(str(name) for term in structure for name in term.columns)
