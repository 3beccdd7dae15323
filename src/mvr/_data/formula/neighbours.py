"""Terms that read neighbouring rows, which in a panel may belong to another unit."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mvr._common.errors import ModelWarning, warn
from mvr._data.arrays import Mask
from mvr._data.formula.columns import import_pandas
from mvr._data.formula.evaluation import Evaluator, Values, depends_on_order
from mvr._data.formula.parsing import Expression
from mvr._data.labels import RowLabels, number_labels

_LEAST_UNITS = 5  # dummies whose rows lie together; fewer are more likely regimes of one series
_SEASONS = 24  # a factor with more levels than the hours is more likely units, in any order
_FILLS = {"fillna", "ffill", "bfill", "interpolate", "isna", "notna", "isnan", "nan_to_num"}


def _has_unit_dummies(factors: Mapping[str, Values], levels: Mapping[str, list[Any]]) -> bool:
    for text, found in levels.items():
        values = np.asarray(factors[text][0])
        runs = np.count_nonzero(values[1:] != values[:-1]) + 1
        if len(found) > _SEASONS or _LEAST_UNITS <= len(found) == runs:
            return True
    return False


def _crosses_units(text: str, expression: Expression, values: Values, whole: Evaluator) -> bool:
    """A term that keeps within its groups does not mind the order of the groups."""
    order = None
    if keys := expression.grouped_by:
        frame = import_pandas().DataFrame({key: whole.columns[key] for key in keys})
        groups = frame.groupby(keys, sort=False, observed=True).ngroup().to_numpy()
        order = np.argsort(-groups, kind="stable")
    return depends_on_order(text, expression, values, whole, order)


def _within_units(text: str, expression: Expression) -> str:
    """Code for pandas that builds such a term."""
    column = next((c for c in expression.columns if c not in expression.grouped_by), "x")
    grouped, code = f"data.groupby(unit)[{column!r}]", re.sub(r"^I\((.*)\)$", r"\1", text)
    if "lag" in expression.functions or len(expression.columns) != 1 or not column.isidentifier():
        return f"{grouped}.shift() does a lag"
    return f"{grouped}.transform(lambda {column}: {code}) does"


def warn_of_skipped_rows(
    expressions: Mapping[str, Expression],
    factors: Mapping[str, Values],
    frame: Any,
    rows: Mask,
    evaluator: Evaluator,
) -> None:
    """Terms are evaluated on the fit's own `rows`, once the others are left out."""
    for text, found in expressions.items():
        fills = found.functions & _FILLS and frame[list(found.columns)].isna().any(axis=None)
        if fills or depends_on_order(text, found, factors[text], evaluator):
            warn(
                f"the formula's {text} never sees row {np.argmin(rows)}, or any other that is "
                "missing or has no weight, since those are left out first; add the term to the "
                "data as a column",
                ModelWarning,
            )


def warn_of_neighbours(
    expressions: Mapping[str, Expression],
    factors: Mapping[str, Values],
    levels: Mapping[str, list[Any]],
    labels: Sequence[RowLabels],
    time: RowLabels | None,
    evaluator: Evaluator,
) -> None:
    """`labels` are those of absorbed effects, of by and of the covariance; and `time` is HAC's."""
    suspects = [
        text
        for text, found in expressions.items()
        if _crosses_units(text, found, factors[text], evaluator)
    ]
    repeated = (len(np.unique(column.values)) < len(column.values) for column in labels)
    if suspects and (any(repeated) or _has_unit_dummies(factors, levels)):
        warn(
            f"the formula's {suspects[0]} reads the rows next to each row, and in a panel those "
            "can belong to another unit. Sort the rows by time and add the term to the data as a "
            f"column, built within units, as {_within_units(suspects[0], expressions[suspects[0]])}"
            " (in Polars, with .over(unit)); then pass missing='drop'. If the rows are one series, "
            "adding the column to the data also ends this warning",
            ModelWarning,
        )
    elif suspects and time is not None:
        codes = number_labels(time, ~time.missing, ordered=True)[0][~time.missing]
        if (np.diff(codes) < 0).any():
            warn(
                f"the formula's {suspects[0]} reads the rows next to each row, and the rows are "
                "not in the order of HAC's time; sort them by it",
                ModelWarning,
            )
