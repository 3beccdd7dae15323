"""The words that fill the braces in the table of meanings, _common/meanings.pxd."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mvr._common.errors import listing, named
from mvr._model.record import Record
from mvr._model.specification import Specification


class Words:
    """Any other name is one of the specification, or else a field of the record."""

    def __init__(self, spec: Specification, record: Record, fits: str = "") -> None:
        self.spec, self.record, self.fits = spec, record, fits

    def __getitem__(self, name: str) -> Any:
        if name == "fits" or hasattr(Words, name):
            return getattr(self, name)
        return getattr(self.spec if hasattr(Specification, name) else self.record, name)

    def _names(self, chosen: Any, most: int = 8) -> str:
        return listing([self.spec.names[j] for j in np.flatnonzero(chosen)], most)

    # Remedies, in the words that work for the call that made the fit.

    @property
    def constant_scale(self) -> str:
        return "'| 1' in the formula" if self.spec.formula else "a column of ones as Z"

    @property
    def against_boundary(self) -> str:
        """A shrunk fit has boundary rows only where the scale function magnifies a t near zero."""
        return "another scale function" if self.spec.shrink else "shrink=True"

    @property
    def _has_paired_boundary(self) -> bool:
        return 2 in self.spec.absorbed.lengths and self._owned > 0 and len(self.record.boundary) > 1

    @property
    def avoiding_boundary(self) -> str:
        if self._has_paired_boundary:
            return (
                "In an absorbed level of two rows, the effect can fit either row exactly. So take "
                "out of the scale any column that tells a level's rows apart, such as the period."
            )
        return f"To avoid them, use {self.spec.narrower_scale}, or {self.against_boundary}."

    @property
    def against_rounding(self) -> str:
        is_root = getattr(self.spec.scale, "a", 1) < 1
        return "check y, or use a higher power" if is_root else "check y"

    @property
    def against_not_finite(self) -> str:
        if self.spec.drop_missing:
            return "a value is infinite, or its square is"
        return "missing='drop' leaves out rows with NaN, but no infinity"

    @property
    def against_few_clusters(self) -> str:
        if len(self.spec.cov.ways) > 1:
            return "Use mvr.Jackknife(groups), with the column that has the fewest."
        return "Use mvr.Jackknife(groups)."

    @property
    def least_rows(self) -> str:
        if self.spec.cov.periods:
            return "more rows than parameters, and more periods than lags"
        if self.spec.cov.clusters:
            return "more rows than parameters, and two clusters"
        return "more rows than parameters"

    # The boundary.

    @property
    def boundary(self) -> str:
        return named("row", self.record.boundary)

    @property
    def boundary_list(self) -> str:
        return listing(self.record.boundary)

    @property
    def validity(self) -> str:
        is_convex = self.spec.scale == "linear"
        return "is valid, but" if is_convex else "may be one of several minima, and"

    @property
    def _owned(self) -> int:
        """The directions of gamma that only boundary rows identify."""
        return int(self.record.directions - self.record.flat - self.record.lone)

    @property
    def owned_errors(self) -> str:
        if not self._owned:
            return ""
        return " The standard errors of scale coefficients that only such rows identify are NaN."

    @property
    def pinning(self) -> str:
        if self._has_paired_boundary:
            return self.avoiding_boundary
        pinned = [] if self.record.errorless is None else self.record.errorless[: self.spec.x.size]
        effect = "can pin coefficients of the mean, whatever the other rows say"
        if (pins := np.count_nonzero(pinned)) > len(self.record.boundary):
            effect += f"; and the errors of {pins} of those are lost in rounding"
        elif pins:
            effect = (
                f"alone pin {pins} of the mean's coefficients, whatever the other rows say, and "
                f"those have no standard error: {self._names(pinned)}"
            )
        return (
            "The residuals there are zero, as in a group with constant y, or else negligible "
            f"beside the other rows', as when y has a gross outlier. So they {effect}. Check y, or "
            "use a narrower scale, without the columns that single them out, or "
            f"{self.against_boundary}."
        )

    # The covariance.

    @property
    def unit(self) -> str:
        """What it takes to be independent."""
        if self.spec.cov.clusters:
            return "cluster"
        return "period" if self.spec.cov.periods else "row"

    @property
    def lone_errors(self) -> str:
        which = "it" if np.count_nonzero(self.record.undecided) == 1 else "each"
        return (
            f"the standard error is NaN for {self._names(self.record.undecided, 4)}: a single "
            f"{self.unit} decides {which}, as it does a dummy of its own, and one {self.unit} "
            "cannot show its own error"
        )

    @property
    def without_errors(self) -> str:
        lacking, of_mean = (
            np.isnan(self.record.se),
            np.arange(len(self.record.se)) < self.spec.x.size,
        )
        sides = self._names(lacking & of_mean, 4), self._names(lacking & ~of_mean, 4)
        return " or for ".join(filter(None, sides))

    @property
    def zero_variances(self) -> str:
        names = self._names(self.record.errorless)
        if np.count_nonzero(self.record.errorless) == 1:
            return f"the coefficient {names} has a variance of zero but for rounding"
        return f"the coefficients {names} have a variance of zero but for rounding"

    @property
    def cause_of_zero(self) -> str:
        if self.unit != "row":
            return (
                f"the residuals concerned sum to zero within each {self.unit}, or nearly "
                f"so. Only more {self.unit}s can give an error"
            )
        if self.spec.shrink:
            fault = "of zero, or far below what shrinking adds"
        elif self.record.errorless[: self.spec.x.size].any():
            fault = "of zero, or far below the others'"
        else:
            fault = "of one size, as a level of two rows has"
        return f"the rows concerned have residuals {fault}; more such rows give an error"

    @property
    def ways(self) -> int:
        return len(self.spec.cov.ways)

    @property
    def repairs(self) -> str:
        names = self._names(self.record.repaired)
        changed = f"the standard errors of {names}" if names else "only correlations"
        if self.record.comparison is None:
            return changed
        return f"{changed}, but not the errors of OLS in Fit.comparison"

    @property
    def share_of_effects(self) -> float:
        return float(self.spec.absorbed.rank / self.record.nobs)

    @property
    def shortfall(self) -> float:
        return 1 - math.sqrt(1 - self.share_of_effects)

    @property
    def counted_clusters(self) -> str:
        count = round(self.record.effective_clusters)
        return f"{count}, counted by weight" if self.spec.weighted else str(count)

    @property
    def unidentified_names(self) -> str:
        names = [self.spec.names[j] for j in self.spec.aliased]
        return listing(names or self.spec.dropped_columns)
