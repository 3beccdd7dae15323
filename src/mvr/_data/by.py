"""The labels that divide one long table's rows among the fits of a batch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mvr._common.errors import brief
from mvr._data.containers.table import Column
from mvr._data.labels import RowLabels, check_meant, combinations_of, plain_labels


class Keys(NamedTuple):
    """Each fit's label, in one column or in several."""

    columns: tuple[NDArray[Any], ...]
    titles: tuple[str | None, ...]

    def take(self, chosen: Any) -> Keys:
        return self._replace(columns=tuple(column[chosen] for column in self.columns))

    def plain(self) -> list[Any]:
        """As Python's own types, with a tuple for several columns, and any zoned times in UTC."""
        columns = list(map(plain_labels, self.columns))
        return columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))

    def name(self, i: int) -> str:
        return brief(self.take([i]).plain()[0], 60)


def number_keys(
    columns: Sequence[RowLabels], drop_missing: bool, ordered: bool = True
) -> tuple[NDArray[np.int64], Keys]:
    """Each row's position among the distinct labels, or -1 if it has none; and those labels."""
    missing = np.any([column.missing for column in columns], axis=0)
    present = ~missing if drop_missing and missing.any() else None
    titles = tuple(column.title for column in columns)
    if len(missing) == 0 or (present is not None and missing.all()):
        return np.full(len(missing), -1), Keys((np.empty(0),) * len(columns), titles)
    codes, levels = combinations_of(columns, present, ordered=ordered)
    return codes, Keys(tuple(levels), titles)


def check_keys(keys: Keys, columns: Sequence[RowLabels]) -> None:
    for own, labels in zip(keys.columns, columns, strict=True):
        check_meant(Column(own).numbered[1] if own.dtype.kind in "OU" else own, labels)
