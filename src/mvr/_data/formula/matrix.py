"""Have formulaic build a design matrix from the factors' values.

Each part of a formula is built apart. Built together, the scale's dummies can turn to zeros.
"""

from __future__ import annotations

import re
from collections import UserString
from collections.abc import Mapping
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import numpy as np

from mvr._data.arrays import Argument, Mask
from mvr._data.formula.categories import Categories
from mvr._data.formula.columns import import_pandas
from mvr._data.formula.evaluation import Numbers, Values, missing_rows
from mvr._data.formula.expressions import Expression, import_formulaic
from mvr._data.formula.parsing import COLUMN_ONE, Terms
from mvr._data.rounding import precision_of, rounding_of
from mvr._data.sparse import SparseRows, has_few_entries

# From so many columns and cells, formulaic builds dummies sooner sparse than dense.
_WIDE, _LARGE = 48, 1 << 18


class Matrix(NamedTuple):
    columns: Argument
    terms: list[tuple[str, ...]]  # that of each column

    def with_rounding(
        self, expressions: Mapping[str, Expression], variables: Mapping[str, Any]
    ) -> Argument:
        """A column is as precise as the least precise of the variables that it is made from."""
        precision = precision_of(column.dtype for column in variables.values())
        if precision is None:
            return self.columns
        narrow = {}  # each one's rounding over its values, and over their spread
        for (label, column), own in zip(variables.items(), precision, strict=True):
            values = column.dropna().to_numpy(float) if own else None
            if values is not None and (rounding := rounding_of(values, own)) is not None:
                narrow[label] = own, rounding[0] / (values.std() or np.inf)
        worst = {}
        for term in set(self.terms):
            labels = [c for text in term if text in expressions for c in expressions[text].columns]
            worst[term] = np.max([(0, 0), *(narrow[c] for c in labels if c in narrow)], axis=0)
        found = np.reshape([worst[term] for term in self.terms], (-1, 2))
        values = getattr(self.columns.values, "matrix", self.columns.values)
        return replace(self.columns, rounding=rounding_of(values, *found.T))


def width_of(values: Values) -> int:
    return len(values.levels if isinstance(values, Categories) else values.columns)


def _entries_in_a_row(values: Values) -> int:
    if isinstance(values, Numbers):
        return len(values.columns)
    treatment = import_formulaic().transforms.contrasts.TreatmentContrasts
    own = values.contrasts
    return 1 if own is None or own is treatment or isinstance(own, treatment) else width_of(values)


def _is_sparse(terms: Terms, factors: Mapping[str, Values], rows: int) -> bool:
    own = [[factors[text] for text in term if text in factors] for term in terms]
    width, entries = (
        sum(prod(map(f, each)) for each in own) for f in (width_of, _entries_in_a_row)
    )
    return width >= _WIDE and rows * width >= _LARGE and has_few_entries(entries, width)


def _for_formulaic(values: Values) -> Any:
    if isinstance(values, Numbers):
        return values.whole
    pandas = import_pandas()
    # Formulaic leaves out a column whose name is a str that starts with two underscores.
    hidden = (isinstance(level, str) and level.startswith("__") for level in values.levels)
    levels = [
        UserString(own) if hide else own for own, hide in zip(values.levels, hidden, strict=True)
    ]
    index = pandas.Index(np.fromiter(levels, object), object, tupleize_cols=False)
    column = pandas.Series(pandas.Categorical.from_codes(values.codes, index))
    if values.contrasts is None and values.spans_intercept:
        return column
    declare = import_formulaic().transforms.C
    return declare(column, values.contrasts, spans_intercept=values.spans_intercept)


def _distinct(names: list[str]) -> tuple[str, ...]:
    """The data's own columns keep their names, so beside a column Intercept the constant yields."""
    taken, last = set(names), {name: j for j, name in enumerate(names)}
    for j, name in enumerate(names):
        if last[name] != j:
            while names[j] in taken:
                names[j] += "_"
            taken.add(names[j])
    return tuple(names)


def _with_other_rows(matrix: Any, rows: Mask, others: Any) -> Any:
    if isinstance(matrix, np.ndarray):
        whole = np.empty((len(rows), matrix.shape[1]))
        whole[rows], whole[~rows] = matrix, others
        return whole
    starts = matrix.indptr[np.append(0, np.cumsum(rows))]
    return type(matrix)((matrix.data, matrix.indices, starts), (len(rows), matrix.shape[1]))


def build_matrix(
    terms: Terms, factors: Mapping[str, Values], rows: Mask, others: Any, name: str
) -> Matrix:
    """From the factors' values on these rows. The rest get `others`: zero, or NaN."""
    formulaic, count = import_formulaic(), int(np.count_nonzero(rows))
    types = formulaic.parser.types
    used = {text: factors[text] for term in terms for text in term if text in factors}
    looked_up = [
        types.Term(types.Factor(f, eval_method="lookup" if f in used else "literal") for f in term)
        for term in terms
    ]
    is_sparse = _is_sparse(terms, used, count)
    specification = formulaic.ModelSpec(
        formulaic.Formula(looked_up, _ordering="none"),
        materializer="pandas",
        na_action="ignore",
        output="sparse" if is_sparse else "numpy",
    )
    with np.errstate(all="ignore"):
        built = specification.get_model_matrix(
            import_pandas().DataFrame(index=range(count)),
            context={text: _for_formulaic(values) for text, values in used.items()},
        )
    structure = built.model_spec.structure
    owners = [term for term, own in zip(terms, structure, strict=True) for _ in own.columns]
    names = [str(label) for label in built.model_spec.column_names]
    if COLUMN_ONE in used:
        names = [re.sub(rf"(?<![^:]){COLUMN_ONE}(?![^:\[])", "1", label) for label in names]
    values: Any
    if is_sparse:
        from scipy import sparse

        values = sparse.csr_array(built.tocsr(), dtype=np.float64)
    else:
        values = built.astype(np.float64, copy=False)
    values = values if count == len(rows) else _with_other_rows(values, rows, others)

    # A missing category has no dummy, and NaN must outlast the dropping of any column.
    missing, gaps = ~rows & (is_sparse and bool(np.isnan(others))), {}
    for text, own in used.items():
        if (absent := missing_rows(own)).any():
            gaps[text] = np.zeros(len(rows), bool)
            gaps[text][rows] = absent
            missing |= gaps[text]
    values = SparseRows(values) if is_sparse else values
    columns = Argument(name, values, _distinct(names), gaps=gaps)
    return Matrix(columns.with_nan(missing) if missing.any() else columns, owners)
