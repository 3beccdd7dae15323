"""Terms that read neighbouring rows, which in a panel may belong to another unit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mvr._data.errors import ModelWarning, warn
from mvr._data.formula.evaluation import Evaluator, Values, depends_on_order
from mvr._data.formula.parsing import Expression
from mvr._data.labels import RowLabels

_LEAST_UNITS = 5  # dummies whose rows lie together; fewer are more likely regimes of one series
_SEASONS = 24  # a factor with more levels than the hours is more likely units, in any order


def _has_unit_dummies(factors: Mapping[str, Values], levels: Mapping[str, list[Any]]) -> bool:
    for text, found in levels.items():
        values = np.asarray(factors[text][0])
        runs = np.count_nonzero(values[1:] != values[:-1]) + 1
        if len(found) > _SEASONS or _LEAST_UNITS <= len(found) == runs:
            return True
    return False


def warn_of_neighbours(
    expressions: Mapping[str, Expression],
    factors: Mapping[str, Values],
    levels: Mapping[str, list[Any]],
    labels: Sequence[RowLabels],
    evaluator: Evaluator,
) -> None:
    """`labels` are those of the absorbed effects and of the covariance."""
    suspects = [
        text
        for text, found in expressions.items()
        if "groupby" not in found.functions
        and depends_on_order(text, found, factors[text], evaluator)
    ]
    repeated = (len(np.unique(column.values)) < len(column.values) for column in labels)
    if suspects and (any(repeated) or _has_unit_dummies(factors, levels)):
        column = next(iter(expressions[suspects[0]].columns), "x")
        warn(
            f"the formula's {' and '.join(suspects)} reads the rows next to each row, and in a "
            "panel those can belong to another unit. Sort the rows by time and build the column "
            f"within units, as in data['lagged'] = data.groupby(unit)[{column!r}].shift(); then "
            "pass missing='drop'. If the rows are one series, adding the column to the data also "
            "ends this warning",
            ModelWarning,
        )
