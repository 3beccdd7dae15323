"""A categorical factor: its levels, and the text that should not have become one."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mvr._common.errors import brief, listing
from mvr._data import text
from mvr._data.arrays import Mask
from mvr._data.formula.columns import Variables, import_pandas


class Categories(NamedTuple):
    codes: NDArray[np.intp]  # each row's position among the levels, or -1 if it is missing
    levels: list[Any]
    is_meant: bool = False  # the formula says so, with C(...)
    contrasts: Any = None
    listed: list[Any] | None = None  # the levels that C(...) was given
    spans_intercept: bool = True

    def used(self, rows: Mask) -> list[Any]:
        """The levels of these rows."""
        counts = np.bincount(self.codes[rows] + 1, minlength=len(self.levels) + 1)
        return [self.levels[j] for j in np.flatnonzero(counts[1:])]

    def among_all(self, rows: Mask) -> NDArray[np.intp]:
        """The codes at the places of these rows, so that a message counts rows as the data do."""
        codes = np.full(len(rows), -1)
        codes[rows] = self.codes
        return codes


def categories_of(values: Any) -> Categories:
    """The levels are sorted, or in a categorical's own order."""
    found = import_pandas().Categorical(values)
    return Categories(found.codes.astype(np.intp), found.categories.tolist())


def declare(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Categories:
    """Formulaic's C, which leaves the levels open to be checked. Whole floats become integers."""
    found = data if isinstance(data, Categories) else categories_of(data)
    if getattr(getattr(data, "dtype", None), "kind", "") == "f":
        numbers = np.array(found.levels, data.dtype)
        text.check_not_rounded(numbers, "the column")
        if np.all((numbers == np.trunc(numbers)) & (abs(numbers) < 2**63)):
            found = found._replace(levels=numbers.astype(np.int64).tolist())
    listed = None if levels is None else list(levels)
    return Categories(found.codes, found.levels, True, contrasts, listed, spans_intercept)


def with_levels(
    factor: str, found: Categories, levels: list[Any], name: str, among: Mask
) -> Categories:
    """A value that is none of these is refused `among` those rows, and elsewhere is missing.

    Formulaic would give its row the first level's effect.
    """
    if found.levels == levels:
        return found._replace(levels=levels)
    pandas = import_pandas()
    own, wanted = (pandas.Index(each, tupleize_cols=False) for each in (levels, found.levels))
    # Other libraries' dates arrive as times, and their zoned times in UTC.
    if {own.inferred_type, wanted.inferred_type} <= {"date", "datetime64"}:
        own, wanted = (pandas.to_datetime(times, utc=True) for times in (own, wanted))
    codes = np.append(own.get_indexer(wanted.astype(object)), -1)[found.codes]
    if (unseen := (codes < 0) & (found.codes >= 0) & among).any():
        raise ValueError(
            f"{name} has a category that the fit never saw: "
            f"{{{listing(list(map(brief, found.used(unseen))))}}} in {factor}; "
            "remove those rows, or fit on data that has it"
        )
    return found._replace(codes=codes, levels=levels)


def _doubt(codes: NDArray[np.intp], levels: list[Any], declared: bool) -> str | None:
    """Why these may be no categories, and what to do about it."""
    if declared:
        if cause := text.labelled_numbers(levels):
            return f"{cause}; {text.CONVERT}"
    elif cause := text.dates_as_text(levels):
        return f"{cause}; convert them to numbers, such as days since the first"
    elif any(isinstance(level, datetime.date | datetime.timedelta) for level in levels):
        return "holds dates or durations; convert them to numbers, such as days since the first"
    elif cause := text.numbers_as_text(codes, levels):
        return f"{cause}; {text.CONVERT}"
    return text.doubt_about_levels(levels)


def check_meant(factor: str, found: Categories, rows: Mask, declared: bool) -> None:
    """`rows` are those that the codes are of, and `declared` tells a categorical's levels."""
    if len(set(map(str, found.levels))) < len(found.levels):
        twins = next((a, b) for a, b in combinations(found.levels, 2) if str(a) == str(b))
        raise ValueError(
            f"the formula's {factor} has the levels {twins[0]!r} and {twins[1]!r}, which differ "
            "only in type; convert the column to one type, as with astype(str)"
        )
    if found.is_meant:
        return
    if doubt := _doubt(found.among_all(rows), found.levels, declared):
        quoted = factor if factor.isidentifier() or factor.endswith(")") else f"`{factor}`"
        raise ValueError(
            f"the formula's {factor!r} {doubt}. If its values are categories as they stand, "
            f"write C({quoted})"
        )


def _check_compared(factor: str, column: str, levels: Sequence[Any], texts: list[str]) -> None:
    """In g == 'yes', both 'yes ' and 'NA' would count as no."""
    if levels and all(isinstance(level, int | float | np.number | np.bool_) for level in levels):
        raise ValueError(
            f"the formula's {factor} compares the column {column!r} with text, and it holds "
            f"values such as {levels[0]}, which equal no text; give both the same type"
        )
    wanted = {own.strip().casefold(): own for own in texts}
    for level in levels:
        if not isinstance(level, str) or level in texts:
            continue
        if (near := wanted.get(level.strip().casefold())) is not None:
            cause = f"differs from {near!r} only by spaces or case; make them the same"
        elif text.reads_as_missing(level, levels):
            cause = "reads as a missing value; replace it by None"
        else:
            continue
        raise ValueError(
            f"the formula's {factor} compares the column {column!r}, whose value {level!r} "
            f"{cause}. If the values are right, add the term to the data as a column"
        )


def check_comparisons(variables: Variables, rows: Mask) -> None:
    for factor, expression in variables.expressions.items():
        for column, texts in expression.comparisons():
            _check_compared(factor, column, variables.distinct(column, rows), texts)
