"""fe(...) in a formula, and formulas that were meant to have it."""

from __future__ import annotations

import ast
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from mvr._common.errors import ModelWarning, warn
from mvr._data.containers.table import no_such_column
from mvr._data.formula.columns import import_pandas
from mvr._data.formula.parsing import COLUMN, Parts, factors_of, read_expression
from mvr._data.labels import RowLabels, combine_labels, read_labels

MANY_LEVELS = 20
_MANY_RUNS = 100  # of a number's values; fewer could be data that are sorted by age


def _absorbed_columns(text: str, available: list[str]) -> tuple[str, ...] | None:
    expression = read_expression(text, True, available)
    if "fe" not in expression.functions:
        return None
    for label in expression.unknown:
        raise no_such_column("data", label, available, in_formula=True)
    plain = ", ".join(f"{COLUMN}({column!r})" for column in expression.columns)
    if not plain or ast.unparse(expression.tree) != f"fe({plain})":
        raise ValueError(
            f"the formula has {text}, and fe takes only columns, as in fe(unit) or "
            "fe(state, year); add anything else to the data as a column"
        )
    return expression.columns


def split_effects(parts: Parts, available: list[str]) -> tuple[Parts, list[tuple[str, ...]]]:
    """The formula without its fe(...) terms, and the columns of each."""
    absorbed, mean = [], []
    for part in parts:
        for term in part or ():
            texts = [text for text, is_code in factors_of([term]).items() if is_code]
            found = [columns for text in texts if (columns := _absorbed_columns(text, available))]
            if found and (part is not parts.mean or len(term.factors) > 1):
                raise ValueError(
                    f"the formula has {term}, and fe(...) can only be a term of the mean, alone; "
                    "write fe(a, b) for a combination, and C(...) in an interaction or the scale"
                )
            absorbed += found
            mean += [term] if part is parts.mean and not found else []
    return parts._replace(mean=mean), absorbed


def effect_labels(frame: Any, columns: Sequence[str]) -> RowLabels:
    labels = [read_labels(frame[column], f"column {column!r}") for column in columns]
    combined = combine_labels(labels)
    return replace(combined, row_labels=None, title=":".join(columns), sources=tuple(columns))


def _identifiers(frame: Any, names: list[str], clusters: Sequence[str]) -> list[str]:
    """Those of these columns that look like a panel's units or periods."""
    codes, found = {}, []
    for name in names:
        column = frame[name]
        is_number = column.dtype.kind in "iuf"
        if not is_number or (column.dropna() % 1 == 0).all():
            codes[name] = own = import_pandas().factorize(column)[0] + 1
            sizes = np.bincount(own)[1:]
            runs = np.count_nonzero(np.diff(own)) + 1
            like_units = name in clusters or np.ptp(sizes) == 0 or runs == len(sizes) > _MANY_RUNS
            if MANY_LEVELS <= len(sizes) <= len(own) / 2 and (like_units or not is_number):
                found.append(name)
    for a, b in combinations(codes, 2):
        cells = (int(codes[a].max()) + 1) * (int(codes[b].max()) + 1)
        if 50 <= len(frame) >= cells / 5 and not frame.duplicated([a, b]).any():
            found += [a, b]
    return list(codes) if found else []


def warn_of_fixest(
    formula: str, parts: Parts, frame: Any, clusters: Sequence[str], may_absorb: bool
) -> None:
    """In fixest, the part after '|' holds fixed effects."""
    in_mean = factors_of(parts.mean)
    terms = [term for term in parts.scale or () if len(term.factors) == 1]
    bare = [text for text, code in factors_of(terms).items() if not code and text not in in_mean]
    if names := _identifiers(frame, bare, clusters):
        quoted = [name if name.isidentifier() else f"`{name}`" for name in names]
        mean, call = formula.rpartition("|")[0].strip(), "fe" if may_absorb else "C"
        spelling = " + ".join([mean, *(f"{call}({q})" for q in quoted)])
        spelling += "" if may_absorb else f" | {mean.partition('~')[2].strip()}"
        warn(
            f"the part after '|' models the scale, and does not absorb fixed effects as in fixest. "
            f"For those write {spelling!r}. If the scale is meant, say so with C({quoted[0]}) or "
            f"I({quoted[0]})",
            ModelWarning,
        )
