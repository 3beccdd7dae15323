"""Which columns a part of a formula has, and their names."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from mvr._data.formula.columns import import_pandas
from mvr._data.formula.encoder import Coded, Product, products_of
from mvr._data.formula.parsing import COLUMN_ONE, factors_of, import_formulaic


def _one_row(values: Any) -> Any:
    formulaic = import_formulaic()
    if isinstance(values, Coded):
        given, levels = values.values, values.levels
        column = import_pandas().Series(levels[:1], dtype=object)
        return formulaic.transforms.C(
            column, given.contrasts, levels=levels, spans_intercept=given.spans_intercept
        )
    if None in values.columns:
        return np.zeros(1)
    zeros = {key: np.zeros(1) for key in values.columns}
    return formulaic.FactorValues(zeros, metadata=values.metadata)


def find_structure(
    terms: Any, factors: Mapping[str, Any]
) -> tuple[tuple[Product, ...], tuple[str, ...]]:
    """Formulaic decides which factors give up a column, from one row that has every level."""
    formulaic = import_formulaic()
    types = formulaic.parser.types
    context = {text: _one_row(factors[text]) for text in factors_of(terms)}
    looked_up = [
        types.Term(
            types.Factor(f.expr, eval_method="lookup") if f.expr in context else f
            for f in term.factors
        )
        for term in terms
    ]
    matrix = formulaic.Formula(looked_up).get_model_matrix(
        import_pandas().DataFrame(index=[0]), context=context, na_action="ignore", output="numpy"
    )
    products, names = products_of(matrix.model_spec.structure)
    names = tuple(re.sub(rf"(?<![^:]){COLUMN_ONE}(?![^:\[])", "1", name) for name in names)
    return products, _distinct(names, factors)


def _distinct(names: tuple[str, ...], factors: Mapping[str, Any]) -> tuple[str, ...]:
    """The data's own columns keep their names. A column of ones named Intercept is the constant."""
    own = getattr(factors.get("Intercept"), "columns", {}).get(None)
    if own is not None and np.all(own == 1):
        return names
    distinct, taken = list(names), set(names)
    last = {name: j for j, name in enumerate(names)}
    for j, name in enumerate(names):
        if last[name] != j:
            while distinct[j] in taken:
                distinct[j] += "_"
            taken.add(distinct[j])
    return tuple(distinct)
