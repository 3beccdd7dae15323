"""From a frame to the columns of one part of a formula, alike at the fit and at prediction."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mvr._data.arrays import Argument, Mask
from mvr._data.formula.categories import Categories, check_comparisons, with_levels
from mvr._data.formula.columns import Variables, as_table
from mvr._data.formula.evaluation import Evaluator, Learnt, Values, checksum, missing_rows
from mvr._data.formula.expressions import Expression, read_expression
from mvr._data.formula.matrix import build_matrix
from mvr._data.formula.neighbours import skipped_row
from mvr._data.formula.parsing import Terms


class Factor(NamedTuple):
    code: str | None  # None for a column
    levels: list[Any] | None
    checksum: int | None = None  # of its values in the fit, if each row's depends on the others


@dataclass(frozen=True)
class Encoder:
    variables: dict[str, str]  # the frame's columns that it reads, with their kinds
    factors: dict[str, Factor]
    terms: Terms
    names: tuple[str, ...]  # of the terms' columns, but for a constant that effects absorb
    learnt: Learnt
    outcome: Encoder | None = field(default=None, repr=False)

    @cached_property
    def expressions(self) -> dict[str, Expression]:
        return {
            text: read_expression(factor.code, text, self.variables)
            for text, factor in self.factors.items()
        }

    @property
    def takes_a_lag(self) -> bool:
        return any(expression.takes_a_lag for expression in self.expressions.values())

    @property
    def reads_other_rows(self) -> bool:
        return self.takes_a_lag or any(f.checksum is not None for f in self.factors.values())

    def encode(
        self, data: Any, name: str, skipped: Any = (), refuses_unseen: bool = True
    ) -> Argument:
        """New rows. One that is incomplete, or at a `skipped` position, is NaN.

        So is one with a category that the fit never saw, unless that is refused. It is `unknown`.
        """
        table = as_table(data, name)
        variables = Variables(table, self.expressions, name)
        unwanted = np.zeros(table.shape[0], bool)
        unwanted[[row for row in skipped if row < len(unwanted)]] = True
        # A row that its own lag made missing still gives the next row its lag.
        rows = variables.complete & (self.takes_a_lag | ~unwanted)
        if not rows.any():
            values = np.full((len(rows), len(self.names)), np.nan)
            return Argument(name, values, self.names, table.axes[0], gaps=variables.gaps)
        if self.takes_a_lag and not rows.all():
            raise skipped_row("lag", rows)
        check_comparisons(variables, rows)
        columns = variables.typed(rows, self.variables, self.learnt.types)
        evaluator = Evaluator(columns, variables.index(rows), self.learnt, False, name)
        unseen = np.zeros(len(rows), bool)
        factors, unseen[rows] = self._evaluate(evaluator, refuses_unseen)
        built = build_matrix(self.terms, factors, rows, np.nan, name)
        encoded = self._in_order(built.with_rounding(self.expressions, columns))
        encoded = encoded.with_nan(unwanted) if (unwanted & rows).any() else encoded
        encoded = replace(encoded, unknown=unseen) if unseen.any() else encoded
        return replace(encoded, row_labels=table.axes[0], gaps=variables.gaps | encoded.gaps)

    def _in_order(self, built: Argument) -> Argument:
        if built.columns == self.names:
            return built
        positions = {label: j for j, label in enumerate(built.columns or ())}
        for label in self.names:
            if label not in positions:
                raise ValueError(
                    f"this version of formulaic does not give the fit's column {label!r}; fit the "
                    "formula again"
                )
        return built.select([positions[label] for label in self.names])

    def _evaluate(
        self, evaluator: Evaluator, refuses_unseen: bool
    ) -> tuple[Mapping[str, Values], Mask]:
        """The factors, and the rows that have an unseen category."""
        factors, complete = {}, np.ones(evaluator.rows, bool)
        for text, factor in self.factors.items():
            values = evaluator.evaluate(text, self.expressions[text], factor.levels is not None)
            if factor.checksum is not None and factor.checksum != checksum(values):
                raise ValueError(
                    f"the formula's {text} gives each row a value that depends on the other rows, "
                    f"and those of {evaluator.name} are not the fit's; add it to the data as a "
                    "column, and fit again"
                )
            factors[text] = values
            complete &= ~missing_rows(values)
        unseen, refused = np.zeros_like(complete), complete & refuses_unseen
        for text, values in factors.items():
            if isinstance(values, Categories):
                levels = self.factors[text].levels or values.listed or []
                factors[text] = with_levels(text, values, levels, evaluator.name, refused)
                unseen |= complete & missing_rows(factors[text])
        return factors, unseen
