"""The labels that divide one long table's rows among the fits of a batch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mvr._data.errors import brief
from mvr._data.frames import column_labels, no_such_column, select_columns
from mvr._data.labels import (
    MOST_COLUMNS,
    RowLabels,
    intersect,
    number_labels,
    plain_labels,
    read_label_columns,
)
from mvr._data.text import check_levels, check_not_rounded


class Keys(NamedTuple):
    """Each fit's label, in one column or in several."""

    columns: tuple[NDArray[Any], ...]
    titles: tuple[str | None, ...]

    def take(self, chosen: Any) -> Keys:
        return self._replace(columns=tuple(column[chosen] for column in self.columns))

    def plain(self) -> list[Any]:
        """As Python's own types, with a tuple for several columns."""
        columns = list(map(plain_labels, self.columns))
        return columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))

    def name(self, i: int) -> str:
        return brief(self.take([i]).plain()[0], 60)


def named_columns(by: object) -> tuple[str, ...]:
    """The columns of a formula's data that `by` names, if it does."""
    if isinstance(by, list | tuple) and 0 < len(by) <= MOST_COLUMNS:
        return tuple(map(str, by)) if all(isinstance(item, str) for item in by) else ()
    return (str(by),) if isinstance(by, str) else ()


def read_named(data: Any, names: tuple[str, ...], argument: str) -> tuple[RowLabels, ...]:
    present = column_labels(data) or []
    for name in names:
        if name not in present:
            raise no_such_column(f"{argument} (for by)", name, present, in_formula=False)
    return read_label_columns(select_columns(data, present, names, argument), "by")


def number_keys(columns: Sequence[RowLabels], drop_missing: bool) -> tuple[NDArray[np.int64], Keys]:
    """Each row's position among the sorted labels, or -1 if it has none; and those labels."""
    missing = np.any([column.missing for column in columns], axis=0)
    present = ~missing if drop_missing and missing.any() else None
    titles = tuple(column.title for column in columns)
    if len(missing) == 0 or (present is not None and missing.all()):
        return np.full(len(missing), -1), Keys((np.empty(0),) * len(columns), titles)
    chosen = slice(None) if present is None else present
    numbered = [number_labels(column, present, ordered=True) for column in columns]
    codes, count = intersect([own[chosen] for own, _ in numbered])
    rows = np.empty(count, np.intp)
    rows[codes] = np.arange(len(missing))[chosen]
    keys = Keys(tuple(levels[own[rows]] for own, levels in numbered), titles)
    if present is None:
        return codes, keys
    positions = np.full(len(missing), -1)
    positions[present] = codes
    return positions, keys


def check_keys(keys: Keys) -> None:
    """Warn of labels that may not mean what they say."""
    for column in keys.columns:
        check_not_rounded(column, "by")
        if column.dtype.kind in "OUST":
            check_levels(list(dict.fromkeys(column.tolist())), "by")
