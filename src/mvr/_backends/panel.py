"""The factors whose effects are absorbed: the rows that they leave, in the engine's order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mvr import _core
from mvr._data.arrays import Floats, Mask
from mvr._data.labels import RowLabels, number_labels, numbered, without_singletons
from mvr._data.sample import Grouping, Sample

Codes = NDArray[np.int64]

_ENOUGH = 20  # levels to cluster on; and rows in each, from which their dependence is under 5%


class Factors(NamedTuple):
    """For the engine: the one with the most levels first, and the rows sorted by it."""

    codes: tuple[NDArray[np.int32], ...]
    sizes: tuple[int, ...]
    parts: NDArray[np.int32]  # as in the engine's Leverages
    rank: int  # the effects that are really fitted: exact for two factors, and else an upper limit
    nested: tuple[int, ...] = ()  # Panel.nested
    # The engine's Absorbed explains the rest.
    degrees: int = 0
    unsolved: bool = False
    two_valued: bool = False
    own_shares: Floats | None = None
    inflation: Floats | None = None
    remainder: Floats | None = None
    mean_inflation: float = 1.0
    leverage: Floats | None = None
    expected_squares: Floats | None = None
    score_clusters: Grouping | None = None

    def take(self, chosen: Codes) -> Factors:
        by_row = {"inflation": self.inflation, "remainder": self.remainder}
        taken: Any = {name: rows[chosen] for name, rows in by_row.items() if rows is not None}
        return self._replace(codes=tuple(codes[chosen] for codes in self.codes), **taken)

    def split(self, table: Floats) -> list[Floats]:
        """From a table of all the levels to one for each factor."""
        return np.split(table, np.cumsum(self.sizes)[:-1])

    def gather(self, table: Floats) -> Floats:
        """For each row, the sum of its levels' entries."""
        pairs = zip(self.split(table), self.codes, strict=True)
        return np.asarray(sum(part[codes] for part, codes in pairs))

    def totals(self, weights: Floats | None) -> Floats:
        """For each level, the sum of its rows' weights."""
        return np.concatenate([np.bincount(codes, weights) for codes in self.codes], dtype=float)


class Panel:
    def __init__(self, columns: Sequence[RowLabels], present: Mask | None, counts: Any) -> None:
        if len(columns) > _core.MAX_FACTORS:
            raise ValueError(f"absorb has {len(columns)} columns; at most {_core.MAX_FACTORS} fit")
        self.columns = [numbered(column, present) for column in columns]
        present = np.ones(len(columns[0].values), dtype=bool) if present is None else present
        self.used = without_singletons(self.columns, present, counts)
        self.singletons = np.flatnonzero(present & ~self.used)
        chosen = None if self.used.all() else self.used
        # For each factor: its rows' numbers, and those levels' positions among all of its own.
        found = [number_labels(replace(c, categories=None), chosen, False) for c in self.columns]
        self.kept_levels = [levels for _, levels in found]
        self.order = sorted(range(len(found)), key=lambda f: -len(self.kept_levels[f]))

        self.rows: Codes | slice = slice(None) if chosen is None else np.flatnonzero(chosen)
        first, count = found[self.order[0]][0][self.rows], len(self.kept_levels[self.order[0]])
        if (first[1:] < first[:-1]).any():
            by_level = _core.sort_by_level(np.ascontiguousarray(first), count)
            self.rows = by_level if isinstance(self.rows, slice) else self.rows[by_level]
        codes = [
            column.values if len(kept) == column.values.max() + 1 else own.astype(np.int32)
            for column, (own, kept) in zip(self.columns, found, strict=True)
        ]
        pairs = [(codes[f][self.rows], len(self.kept_levels[f])) for f in self.order]
        # For each factor but the first, the parts into which an earlier one joins its levels. The
        # earlier one already fits each part's mean, and spans the factor if no levels are joined.
        self.part_counts, parts = [0], [np.zeros(count, np.int32)]
        for f, pair in enumerate(pairs[1:], 1):
            joined = (_core.connect_levels(*pair, *earlier) for earlier in pairs[:f])
            number, roots = max(joined, key=lambda found: found[0])
            self.part_counts.append(number)
            parts.append(roots + sum(map(len, parts)))
        by_row, sizes = zip(*pairs, strict=True)
        self.rank: int = sum(sizes) - sum(self.part_counts)
        self.factors = Factors(by_row, sizes, np.concatenate(parts), self.rank)

    def by_factor(self, table: Floats) -> list[Floats]:
        """From the engine's table of all the levels to one for each factor, in the user's order."""
        parts = self.factors.split(table)
        return [parts[self.order.index(f)] for f in range(len(parts))]

    def spread(self, table: Any, f: int) -> Floats:
        """With a NaN entry for each level of this factor whose rows were all dropped."""
        every = np.full((len(np.asarray(self.columns[f].categories)), *table.shape[1:]), np.nan)
        every[self.kept_levels[f]] = table
        return every

    def nested(self, clusters: Sequence[Grouping]) -> tuple[int, ...]:
        """The factors that the first one spans, or whose levels each lie within a cluster."""
        ways = [(way.codes_or_order().astype(np.int32), way.size) for way in clusters]
        factors = zip(self.factors.codes, self.factors.sizes, self.part_counts, strict=True)
        return tuple(
            f
            for f, (codes, size, count) in enumerate(factors)
            if count == size or any(_core.connect_levels(*w, codes, size)[0] == w[1] for w in ways)
        )

    def degrees(self, nested: tuple[int, ...]) -> int:
        """As in fixest, a nested factor takes none."""
        return 1 + sum(size - 1 for f, size in enumerate(self.factors.sizes) if f not in nested)

    def first_with(self, levels: int) -> int | None:
        """The first factor, in the user's order, that has at least so many."""
        return next((f for f, kept in enumerate(self.kept_levels) if len(kept) >= levels), None)

    def grouping(self, f: int) -> Grouping:
        """The levels of that factor in the user's order, as clusters."""
        place = self.order.index(f)
        return Grouping(self.factors.codes[place].astype(np.int64), self.factors.sizes[place])

    def lengths(self, counts: Any) -> tuple[int, ...]:
        """The rows in a short and in a long level of the largest factor: its outer deciles."""
        sizes = np.bincount(self.factors.codes[0], counts)
        return tuple(np.quantile(sizes, [0.1, 0.9], method="nearest").astype(int).tolist())

    def score_clusters(self, rows: Sample) -> Grouping | None:
        """The squared residuals of a short level are far from independent: two are equal."""
        levels = self.factors.sizes[0]
        are_short = levels >= _ENOUGH and rows.observations < _ENOUGH * levels
        return self.grouping(self.order[0]) if are_short and not rows.groupings else None
