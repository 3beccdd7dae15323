"""The absorbed effects of a fit, and how new rows find theirs."""

from __future__ import annotations

import datetime
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mvr._data.arrays import Floats
from mvr._data.errors import brief, listing
from mvr._data.labels import RowLabels, number_labels


def _plain_label(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_plain_label, label))
    if isinstance(label, np.datetime64):
        return label.astype("datetime64[us]").item()
    if type(label) is datetime.date:
        return datetime.datetime.combine(label, datetime.time())
    return label.item() if isinstance(label, np.generic) else label


def plain_labels(levels: NDArray[Any]) -> list[Any]:
    """As Python's own types, so that equal labels from any library are equal."""
    if levels.dtype.kind in "biufUST":
        return list(levels.tolist())
    if levels.dtype.kind == "O" and set(map(type, levels)) <= {str, int}:
        return list(levels)
    return list(map(_plain_label, levels))


class Effects(NamedTuple):
    """Of one factor. Each array has a value for each level: NaN where all its rows were dropped."""

    name: str
    columns: tuple[str, ...]  # of a frame, which give its labels; none if they had no names
    levels: list[Any]
    estimates: Floats
    variances: Floats  # theirs, in units of the squared OLS loss
    # A change to the effects that changes no fitted value. A row whose levels' entries do not sum
    # to zero joins parts of the panel that no row of the fit does. None where there is one part.
    null: Floats | None

    @property
    def size(self) -> int:
        return int(np.isfinite(self.estimates).sum())

    def find(self, labels: RowLabels, present: NDArray[np.bool_]) -> NDArray[np.intp]:
        """Each row's position among the levels; any, for a row that is not present."""
        if not present.any():
            return np.zeros(len(present), np.intp)
        codes, distinct = number_labels(labels, present, ordered=False)
        positions = {label: i for i, label in enumerate(self.levels)}
        wanted = plain_labels(distinct)
        # JSON keeps only the text of a label whose type it lacks.
        found = [positions.get(label, positions.get(Text(label), -1)) for label in wanted]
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
    factors: tuple[Effects, ...]
    singletons: tuple[int, ...]  # rows that were dropped for being alone in a level
    centre: Floats  # the mean of each of X's columns, about which the effects' errors are taken

    def scale_factor(self, nobs: int) -> float:
        """From the scale of the residuals within levels to that of the errors."""
        fitted = sum(factor.size - 1 for factor in self.factors) + 1
        return float(np.sqrt(nobs / max(nobs - fitted, 1)))
