"""Terms that read other rows than their own, as lag(x), x.cumsum() and x.rank() do."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mvr._data.arrays import Mask
from mvr._data.formula.categories import Categories
from mvr._data.formula.columns import import_pandas
from mvr._data.formula.evaluation import Evaluator, Values, checksum
from mvr._data.formula.expressions import Expression
from mvr._data.labels import RowLabels, number_labels

_LEAST_UNITS = 5  # dummies whose rows lie together; fewer are more likely regimes of one series
_SEASONS = 24  # a factor with more levels than the hours is more likely units, in any order
_SAMPLE_ROWS = 200


class Layout(NamedTuple):
    """What the call says of how its rows belong together."""

    rows: Mask  # those that the fit uses
    labels: Sequence[RowLabels]  # of absorbed effects, of by and of the covariance
    time: RowLabels | None  # HAC's
    has_by: bool


def skipped_row(text: str, rows: Mask) -> ValueError:
    return ValueError(
        f"the formula's {text} reads the rows next to each row, and would skip row "
        f"{np.argmin(rows)}, as that is missing or has no weight; add the term to the data as a "
        "column"
    )


class _Term(NamedTuple):
    text: str
    expression: Expression
    values: Values
    evaluator: Evaluator

    def varies(self, rows: Any) -> bool:
        """Whether these rows get other values when they are evaluated alone, in this order."""
        text, expression, values, evaluator = self
        is_categorical = isinstance(values, Categories)
        try:
            alone: Any = evaluator.take(rows, expression).evaluate(text, expression, is_categorical)
        except (ValueError, TypeError):
            return True
        if isinstance(values, Categories):
            return checksum(alone) != checksum(values._replace(codes=values.codes[rows]))
        among = [column[rows] for column in values.columns]
        if len(alone.columns) != len(among):
            return True
        return not np.allclose(alone.columns, among, 1e-9, 1e-12, True)

    def reads_other_rows(self) -> bool:
        if self.expression.takes_a_lag or not self.expression.may_read_other_rows:
            return self.expression.takes_a_lag
        count = self.evaluator.rows
        sizes = 2, min(_SAMPLE_ROWS, count // 2 + 1)
        return any(self.varies(np.linspace(count - 1, 0, size).astype(int)) for size in sizes)

    def reads_in_order(self) -> bool:
        return self.expression.takes_a_lag or self.varies(np.arange(self.evaluator.rows)[::-1])

    def _groupings(self) -> Iterator[Any]:
        """Each row's group, in each way that a groupby in it may mean."""
        pandas, index = import_pandas(), self.evaluator.index
        if keys := self.expression.grouped_by:
            frame = pandas.DataFrame({key: self.evaluator.columns[key].array for key in keys})
            yield frame.groupby(keys, sort=False, observed=True).ngroup().to_numpy()
        elif "groupby" in self.expression.functions:
            for level in range(index.nlevels):
                yield pandas.factorize(index.get_level_values(level))[0]

    def keeps_within_groups(self) -> bool:
        """It then does not mind the order of the groups."""
        orders = (np.argsort(-groups, kind="stable") for groups in self._groupings())
        return not all(map(self.varies, orders))

    def built_within_units(self) -> str:
        """Code for pandas."""
        expression = self.expression
        column = next((c for c in expression.columns if c not in expression.grouped_by), "x")
        grouped = f"data.groupby(unit)[{column!r}]"
        is_simple = len(expression.columns) == 1 and column.isidentifier()
        if "lag" in expression.functions or not is_simple:
            return f"{grouped}.shift() does a lag"
        code = re.sub(r"^I\((.*)\)$", r"\1", self.text)
        return f"{grouped}.transform(lambda {column}: {code}) does"


def _is_panel(layout: Layout, factors: Mapping[str, Values], index: Any) -> bool:
    if any(len(np.unique(own.values)) < len(own.values) for own in layout.labels):
        return True
    # An index of year and month is one series, and one of firm and year is not. Nothing tells.
    if index.nlevels > 1 and not index.get_level_values(0).is_unique:
        return True
    for values in factors.values():
        if isinstance(values, Categories):
            runs = np.count_nonzero(values.codes[1:] != values.codes[:-1]) + 1
            if len(values.levels) > _SEASONS or _LEAST_UNITS <= len(values.levels) == runs:
                return True
    return False


def _check(term: _Term, layout: Layout, factors: Mapping[str, Values]) -> None:
    in_order = term.reads_in_order()
    is_panel = layout.has_by or (in_order and _is_panel(layout, factors, term.evaluator.index))
    if is_panel and not term.keeps_within_groups():
        raise ValueError(
            f"the formula's {term.text} reads other rows than each row's own, and in a panel those "
            "can belong to another unit. Sort the rows by time and add the term to the data as a "
            f"column, built within units, as {term.built_within_units()} (in Polars, with "
            ".over(unit)); then pass missing='drop'. If the rows are one series, add it as a "
            "column too"
        )
    if in_order and not layout.rows.all():
        raise skipped_row(term.text, layout.rows)
    if in_order and (time := layout.time) is not None and not is_panel:
        codes = number_labels(time, ~time.missing, ordered=True)[0][~time.missing]
        if (np.diff(codes) < 0).any():
            raise ValueError(
                f"the formula's {term.text} reads the rows next to each row, and the rows are not "
                "in the order of HAC's time; sort them by it"
            )


def check_other_rows(
    expressions: Mapping[str, Expression],
    factors: Mapping[str, Values],
    evaluator: Evaluator,
    layout: Layout,
) -> dict[str, int]:
    """Refuse such a term where it reads the wrong rows. Returns the others' checksums."""
    terms = (_Term(text, own, factors[text], evaluator) for text, own in expressions.items())
    checksums = {}
    for term in filter(_Term.reads_other_rows, terms):
        _check(term, layout, factors)
        checksums[term.text] = checksum(term.values)
    return checksums
