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

_ROUNDING = 1e-12
_LEAST_LEFT = 0.05  # of a squared residual, since with several factors the share is approximate
# At least these shares of a squared residual are taken to be left by the first factor,
# whose share is exact, and by the others, whose share is not.
_LEFT_BY_FIRST, _LEFT_BY_OTHERS = 1e-3, 1 / 3
_ENOUGH = 20  # levels to cluster on; and rows in each, from which their dependence is under 5%


class Factors(NamedTuple):
    """For the engine: the one with the most levels first, and the rows sorted by it."""

    codes: tuple[NDArray[np.int32], ...]
    sizes: tuple[int, ...]
    degrees: int = 0  # of freedom that they take from HC1 and from clusters
    nested: tuple[int, ...] = ()  # Panel.nested
    own_shares: Floats | None = None  # Panel.own_shares, for a shrunk fit
    # The engine's Absorbed explains the rest.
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
        self.factors = Factors(
            tuple(codes[f][self.rows] for f in self.order),
            tuple(len(self.kept_levels[f]) for f in self.order),
        )
        # For each factor but the first, the parts into which an earlier one joins its levels. The
        # earlier one already fits each part's mean, and spans the factor if no levels are joined.
        pairs = list(zip(self.factors.codes, self.factors.sizes, strict=True))
        self.parts = [
            max((_core.connect_levels(*pair, *e) for e in pairs[:f]), key=lambda found: found[0])
            for f, pair in enumerate(pairs[1:], 1)
        ]

    @property
    def rank(self) -> int:
        """The effects that are really fitted: exact for two factors, and else an upper limit."""
        return sum(self.factors.sizes) - sum(count for count, _ in self.parts)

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
        parts = [0, *(count for count, _ in self.parts)]
        factors = enumerate(zip(self.factors.codes, self.factors.sizes, parts, strict=True))
        return tuple(
            f
            for f, (codes, size, count) in factors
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

    def own_shares(self, totals: Floats) -> Floats:
        """For each level, the share of its mean's variance that no earlier factor accounts for."""
        first, *others = self.factors.split(totals)
        pairs = zip(others, self.parts, strict=True)
        shares = [1 - own / np.bincount(roots, own)[roots] for own, (_, roots) in pairs]
        return np.concatenate([np.ones(len(first)), *shares])

    def inflation(self, rows: Sample) -> tuple[Floats, Floats]:
        """For each row, the inflation and the remainder that the engine's Absorbed explains."""
        factors, weights = self.factors, rows.row_weights
        totals = factors.totals(weights)
        shares = self.own_shares(totals)
        # A level's rows share its weighted mean leverage. A row's own would reweigh the level's
        # mean, and leave the scale far too small where the weights are uneven.
        if weights is not None and rows.weights is not None:
            unit = rows.weights.values.max()
            shares = (
                shares * factors.totals(weights * (rows.weights.values / unit)) / (totals / unit)
            )
        leverages, codes = shares / totals, factors.codes[0]
        first, lengths = leverages[codes], np.bincount(codes, rows.arrays[4])[codes]
        # As a share of what the first leaves. With equal weights the leverages then add up.
        others = np.minimum((factors.gather(leverages) - first) / (1 - 1 / lengths), 1)
        left = (1 - first) * (1 - others)
        assumed = np.maximum(1 - first, _LEFT_BY_FIRST) * np.maximum(1 - others, _LEFT_BY_OTHERS)
        return 1 / assumed, (1 - left / assumed) / (1 - left)

    def for_tests(self, rows: Sample) -> Factors:
        """The leverages are exact for one factor and for a balanced panel, and close otherwise."""
        factors, weights = self.factors, rows.row_weights
        totals = factors.totals(weights)
        shares = self.own_shares(totals) / totals
        leverage = factors.gather(shares)
        # A residual is the row's error less its levels' weighted means of errors.
        own = 1 if rows.weights is None else rows.weights.values / rows.weights.values.max()
        unit = 1 if rows.weights is None else rows.weights.values.max()
        squares = totals if weights is None else factors.totals(weights * own)
        left = 1 - unit * (2 * own * leverage - factors.gather(shares * squares / totals))
        left = np.maximum(left, _LEAST_LEFT if len(factors.sizes) > 1 else _ROUNDING)
        # The squared residuals of a short level are far from independent: two are equal.
        levels = factors.sizes[0]
        clustered = not rows.groupings and _ENOUGH <= levels > rows.observations / _ENOUGH
        return factors._replace(
            leverage=leverage,
            expected_squares=left / np.average(left, weights=weights),
            score_clusters=self.grouping(self.order[0]) if clustered else None,
        )
