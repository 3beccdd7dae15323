"""Remedies, in the words that work for the call that made a fit."""

from __future__ import annotations

from mvr._common.errors import listing, of_rows
from mvr._model.specification import Specification

UNSETTLED = (
    "the quietest rows' scale is only an upper bound, as where y is constant in a group or the "
    "scale spans many orders of magnitude"
)


def narrower_scale(spec: Specification) -> str:
    where = "after the formula's '|'" if spec.formula else "in Z"
    return f"a narrower scale, with fewer columns {where}"


def against_boundary(shrunk: bool) -> str:
    """A shrunk fit has boundary rows only where the scale function magnifies a t near zero."""
    return "another scale function" if shrunk else "shrink=True"


def constant_scale(spec: Specification) -> str:
    return "'| 1' in the formula" if spec.formula else "a column of ones as Z"


def constant_for_scale(is_formula: bool) -> str:
    how = "as in 'y ~ 0 + x | 1 + x'" if is_formula else "as a column of ones in Z"
    return f"give the scale a constant, {how}"


def allows_effects(spec: Specification) -> bool:
    return not (spec.efficient or spec.cov.name == "bootstrap")


def errorless(spec: Specification, which: list[int]) -> str:
    """Why these coefficients have no variance, where no boundary row pins them."""
    fault = "the rows that identify them have residuals of zero, or far below the others'"
    if min(which) >= spec.x.size:
        fault = "the rows that identify them have residuals of one size, as a level of two rows has"
    cause = f"{fault}; more such rows would give them one"
    if spec.shrink:
        cause = (
            "the rows that identify them have residuals of zero, or far below what shrinking adds; "
            "more such rows would give them one"
        )
    if spec.cov.clusters or spec.cov.periods:
        group = "cluster" if spec.cov.clusters else "period"
        cause = (
            f"the residuals that bear on them sum to zero within each {group}, or nearly so. Only "
            f"more {group}s can give them one"
        )
    names = [spec.names[j] for j in which]
    text = "{has|have} a variance of zero but for rounding, and so no standard error"
    text = of_rows(f"{text}. That is because {cause.replace(' them', ' {it|them}')}", names)
    return f"the coefficient{'s' * (len(names) > 1)} {listing(names)} {text}"


def unit_of(spec: Specification) -> str:
    """What the covariance takes to be independent."""
    if spec.cov.clusters:
        return "cluster"
    return "period" if spec.cov.periods else "row"


def shortfall_of_hc0(spec: Specification, nobs: int) -> str | None:
    """Where the absorbed effects take a share of the residuals that HC0 should not ignore."""
    share = spec.absorbed.rank / nobs
    row_by_row = spec.cov.lags == 0 and spec.cov.periods == nobs  # HAC is then HC0
    if (spec.cov.name != "HC0" and not row_by_row) or share <= 0.1:
        return None
    return (
        f"{spec.cov.name} does not count the {spec.absorbed.rank:,} absorbed effects, which are "
        f"{share:.0%} of the rows, so the mean's standard errors are about "
        f"{1 - (1 - share) ** 0.5:.0%} too small; use cov='HC1'"
    )
