"""The absorbed effects of a fit, and how new rows find theirs."""

from __future__ import annotations

import datetime
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mvr._common.errors import brief, listing
from mvr._data.arrays import Floats
from mvr._data.labels import RowLabels, number_labels, plain_labels, with_zone
from mvr._data.text import check_not_rounded

CONNECTED = 1e-4  # a null direction's entries, of size 1, are equal within a part to this


def save_label(label: Any, zones: bool = True) -> Any:
    """For JSON, which lacks tuples, dates and most other types."""
    if isinstance(label, tuple):
        return [save_label(part, zones) for part in label]
    if isinstance(label, datetime.datetime):
        if label.tzinfo and not zones:
            label = label.astimezone(datetime.UTC).replace(tzinfo=None)
        return {"time": datetime.datetime.isoformat(label)}
    if isinstance(label, str | int) or (isinstance(label, float) and math.isfinite(label)):
        return label
    return {"text": str(label)}


def load_label(saved: Any) -> Any:
    if isinstance(saved, dict) and "time" in saved:
        return datetime.datetime.fromisoformat(saved["time"])
    if isinstance(saved, list):
        return tuple(map(load_label, saved))
    return Text(saved["text"]) if isinstance(saved, dict) else saved


def _loose_label(label: Any) -> Any:
    """What is left of a label after JSON, and after NumPy, which has no time zones."""
    if type(label) is datetime.date:  # as a day in NumPy, which is a time in pandas
        label = datetime.datetime.combine(label, datetime.time())
    return load_label(save_label(label, zones=False))


@dataclass(frozen=True, eq=False)
class Effects:
    """Of one factor. Each array has a value for each level: NaN where all its rows were dropped."""

    name: str
    columns: tuple[str, ...]  # of a frame, which give its labels; none if they had no names
    levels: list[Any]
    estimates: Floats
    variances: Floats  # theirs, in units of the squared OLS loss
    # A change to the effects that changes no fitted value. A row whose levels' entries do not sum
    # to zero joins parts of the panel that no row of the fit does. None where there is one part.
    null: Floats | None
    # The fit of X's columns on the effects, under the weights 1/s.
    means: Floats

    @property
    def size(self) -> int:
        return int(np.isfinite(self.estimates).sum())

    @cached_property
    def _positions(self) -> dict[Any, int]:
        return {label: i for i, label in enumerate(self.levels)}

    @cached_property
    def _loose_positions(self) -> dict[Any, int]:
        return {_loose_label(label): i for i, label in enumerate(self.levels)}

    def _find_loosely(self, label: Any) -> int:
        found = self._loose_positions.get(_loose_label(label), -1)
        is_day = type(label) is datetime.date  # of which JSON keeps the text
        return self._loose_positions.get(Text(label), found) if is_day else found

    def find(self, labels: RowLabels, present: NDArray[np.bool_]) -> NDArray[np.intp]:
        """Each row's position among the levels; any, for a row that is not present."""
        if not present.any():
            return np.zeros(len(present), np.intp)
        for row in np.flatnonzero(labels.missing & present)[:1]:
            raise ValueError(f"{labels.name} has a missing value at row {row}; remove that row")
        codes, distinct = number_labels(labels, present, ordered=False)
        check_not_rounded(distinct, labels.name)
        positions, wanted = self._positions, plain_labels(with_zone(distinct, labels))
        found = [positions[own] if own in positions else self._find_loosely(own) for own in wanted]
        if unseen := [brief(label) for label, i in zip(wanted, found, strict=True) if i < 0]:
            raise ValueError(
                f"{labels.name} has a level that the fit never saw, so it has no effect: "
                f"{listing(unseen)}; remove those rows, or fit on data that has it"
            )
        return np.array(found, dtype=np.intp)[codes]


class Text:
    """A label of which only the text is known. It equals no string."""

    def __init__(self, label: object) -> None:
        self.text = str(label)

    def __repr__(self) -> str:
        return self.text

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Text) and self.text == other.text

    def __hash__(self) -> int:
        return hash(self.text)


class Absorbed(NamedTuple):
    """A fit without absorbed effects has the defaults."""

    factors: tuple[Effects, ...] = ()
    singletons: tuple[int, ...] = ()  # rows that were dropped for being alone in a level
    rank: int = 0  # the effects that were fitted
    # For each dropped column of X, weights whose product with x less its levels' means is zero.
    relations: Floats | None = None
    lengths: tuple[int, ...] = ()  # the rows in a short and in a long level of the largest factor
    # The mean factor by which a fit that is not shrunk multiplied its squared residuals, to put
    # back what the effects take.
    inflation: float = 1.0

    def inflated(self, scale: float) -> float:
        return scale * math.sqrt(self.inflation)
