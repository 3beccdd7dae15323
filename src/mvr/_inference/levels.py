"""What a fit's absorbed effects add to the rows of a prediction."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from mvr._common.errors import listing
from mvr._data.arrays import Floats, Mask
from mvr._data.containers.arguments import named_table
from mvr._data.formula.columns import as_table
from mvr._data.labels import RowLabels, combine_labels, read_label_columns
from mvr._model.effects import CONNECTED, Absorbed


def read_absorbed(absorbed: Absorbed, given: Any, X: Any) -> tuple[RowLabels, ...]:
    """Each factor's labels: by name where a column has the factor's, and the rest by position."""
    factors, name = absorbed.factors, "X" if given is None else "absorb"
    if not factors:
        if given is not None:
            raise ValueError("this fit absorbs no effects, so leave out absorb")
        return ()
    source = X if given is None else given
    source = as_table(source, name) if isinstance(source, dict) else source
    table = named_table(source, name)
    wanted = tuple(dict.fromkeys(column for factor in factors for column in factor.columns))
    if (
        table
        and all(factor.columns for factor in factors)
        and set(wanted) <= {*(table.with_index().names or ())}
    ):
        given = table.select(wanted, name)
    elif given is not None:
        given = source
    labels = () if given is None else read_label_columns(given, name)
    titles = [column.title for column in labels]
    named = {column.title: column for column in labels if titles.count(column.title) == 1}
    sources = [f.columns if set(f.columns) <= set(named) else () for f in factors]
    rest = [column for column in labels if not any(column.title in each for each in sources)]
    if len(rest) != sources.count(()) > 0:
        raise ValueError(
            f"this fit absorbs {listing([factor.name for factor in factors])}; pass a column "
            "of labels for each as absorb" + (", or in X" if factors[0].columns else "")
        )
    return tuple(combine_labels([named[c] for c in own]) if own else rest.pop(0) for own in sources)


class Levels:
    """The rows' places among the levels. Without absorbed effects, every sum is zero."""

    def __init__(self, absorbed: Absorbed, labels: tuple[RowLabels, ...], present: Mask) -> None:
        self.present = present  # the rows that have a label in every factor
        self.found = [
            (factor, factor.find(column, present))
            for factor, column in zip(absorbed.factors, labels, strict=True)
        ]

    def total(self, table: str, rows: slice = slice(None)) -> Any:
        """For each row, the sum over the factors of its level's entry in that table of Effects."""
        return sum(getattr(factor, table)[at[rows]] for factor, at in self.found)

    @cached_property
    def unconnected(self) -> Mask | bool:
        if not self.found or self.found[0][0].null is None:
            return False
        return np.asarray(self.present & (np.abs(self.total("null")) > CONNECTED))

    @cached_property
    def effects(self) -> Floats | float:
        if not self.found:
            return 0.0
        effects = self.total("estimates")
        return np.where(self.present, np.where(self.unconnected, np.nan, effects), np.nan)
