"""fe(...) in a formula, and formulas that were meant to have it."""

from __future__ import annotations

import ast
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from mvr._data.containers.table import no_such_column
from mvr._data.formula.columns import Variables, import_pandas
from mvr._data.formula.expressions import alias, read_expression
from mvr._data.formula.parsing import Parts
from mvr._data.labels import RowLabels, combine_labels, labels_of

MANY_LEVELS = 20
_MANY_RUNS = 100  # of a number's values; fewer could be data that are sorted by age


def _absorbed_columns(text: str, available: list[str]) -> tuple[str, ...] | None:
    expression = read_expression(text, text, available)
    if "fe" not in expression.functions:
        return None
    for label in expression.columns:
        if label not in available:
            raise no_such_column("data", label, available, in_formula=True)
    plain = ", ".join(map(alias, range(len(expression.columns))))
    if not plain or ast.unparse(expression.tree) != f"fe({plain})":
        raise ValueError(
            f"the formula has {text}, and fe takes only columns, as in fe(unit) or "
            "fe(state, year); add anything else to the data as a column"
        )
    return expression.columns


def split_effects(parts: Parts, available: list[str]) -> tuple[Parts, list[tuple[str, ...]]]:
    """The formula without its fe(...) terms, and the columns of each."""
    calls = (text for text, code in parts.codes.items() if code and "fe(" in code)
    absorbed = {text: columns for text in calls if (columns := _absorbed_columns(text, available))}
    others = [*parts.outcome, *(term for term in parts.mean if len(term) > 1), *(parts.scale or ())]
    for term in others:
        if not absorbed.keys().isdisjoint(term):
            raise ValueError(
                f"the formula has {':'.join(term)}, and fe(...) can only be a term of the mean, "
                "alone; write fe(a, b) for a combination, and C(...) in an interaction or the scale"
            )
    mean = tuple(term for term in parts.mean if term[0] not in absorbed)
    codes = {text: code for text, code in parts.codes.items() if text not in absorbed}
    return parts._replace(mean=mean, codes=codes), list(absorbed.values())


def effect_labels(variables: Variables, columns: Sequence[str]) -> RowLabels:
    labels = [labels_of(variables.columns[column], f"column {column!r}") for column in columns]
    return replace(combine_labels(labels), title=":".join(columns), sources=tuple(columns))


def _are_whole(numbers: Any) -> bool:
    """But for any that are missing. The first few settle most columns."""
    return not any((np.abs(own - np.trunc(own)) > 0).any() for own in (numbers[:100], numbers))


def _identifiers(variables: Variables, names: list[str], clusters: Sequence[str]) -> list[str]:
    """Those of these columns that look like a panel's units or periods."""
    codes, found = {}, []
    for name in names:
        column = variables.series(name)
        is_number = column.dtype.kind in "iuf"
        if not is_number or _are_whole(column.to_numpy()):
            codes[name] = own = import_pandas().factorize(column)[0] + 1
            sizes = np.bincount(own)[1:]
            runs = np.count_nonzero(np.diff(own)) + 1
            like_units = name in clusters or np.ptp(sizes) == 0 or runs == len(sizes) > _MANY_RUNS
            if MANY_LEVELS <= len(sizes) <= len(own) / 2 and (like_units or not is_number):
                found.append(name)
    for a, b in combinations(codes, 2):
        cells = (int(codes[a].max()) + 1) * (int(codes[b].max()) + 1)
        pairs = codes[a] * (codes[b].max() + 1) + codes[b]
        if len(pairs) >= max(50, cells / 5) and np.bincount(pairs).max() == 1:
            found += [a, b]
    return list(codes) if found else []


def check_not_fixest(
    formula: str, parts: Parts, variables: Variables, clusters: Sequence[str], may_absorb: bool
) -> None:
    """In fixest, the part after '|' holds fixed effects."""
    columns = {text for text, code in parts.codes.items() if code is None}
    columns -= {text for term in parts.mean for text in term}
    bare = [term[0] for term in parts.scale or () if len(term) == 1 and term[0] in columns]
    if names := _identifiers(variables, bare, clusters):
        quoted = [name if name.isidentifier() else f"`{name}`" for name in names]
        mean, call = formula.rpartition("|")[0].strip(), "fe" if may_absorb else "C"
        spelling = " + ".join([mean, *(f"{call}({q})" for q in quoted)])
        spelling += "" if may_absorb else f" | {mean.partition('~')[2].strip()}"
        meant = " + ".join(
            f"{'I' if variables.series(name).dtype.kind in 'iuf' else 'C'}({q})"
            for name, q in zip(names, quoted, strict=True)
        )
        raise ValueError(
            "the part after '|' models the scale, and does not absorb fixed effects as in fixest. "
            f"For those write {spelling!r}. If the scale is meant, say so with {meant}"
        )
