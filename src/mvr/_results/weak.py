"""The one note for a table whose tests reject too often: why, for what, and the remedy."""

from __future__ import annotations

import numpy as np

from mvr._common.errors import listing, of_rows
from mvr._model import advice
from mvr._model.estimates import AnyEstimates
from mvr._model.specification import Specification

_SANDWICHES = "HC0", "HC1", "HC3", "cluster"
# Beyond these, a 5% test rejected about twice as often as it should, or more.
_DEGREES, _ROWS_PER_PARAMETER, _KURTOSIS = 30, 20, 6
# With so many rows for each unit of kurtosis, even a dummy on 1% of them has those degrees.
_ROWS_PER_KURTOSIS = 1500


def _few_degrees(spec: Specification, estimates: AnyEstimates) -> str | None:
    assert estimates.degrees is not None
    has_error = estimates.se > 0
    weak = np.flatnonzero((estimates.degrees < _DEGREES) & has_error)
    if len(weak) == 0:
        return None
    weak = weak[np.argsort(estimates.degrees[weak].round(), kind="stable")]
    names = listing([f"{spec.names[j]} ({estimates.degrees[j]:.0f})" for j in weak], 8)
    if len(weak) == has_error.sum() > 3:
        names = f"every coefficient (at most {estimates.degrees[weak].max():.0f})"
    cause = f"few {'clusters' if spec.cov.clusters else 'rows'} carry {{it|them}}"
    if estimates.kurtosis > _KURTOSIS:
        cause += f", for errors with tails this long (kurtosis {estimates.kurtosis:.0f})"
    text = of_rows(f"{cause}, so {{its test rejects|their tests reject}} too often.", weak.tolist())
    return f"Under {_DEGREES} degrees of freedom for {names}: {text}"


def _few_clusters(spec: Specification) -> str | None:
    clusters = round(spec.cov.effective_clusters or spec.cov.clusters or 0)
    if not 0 < clusters < advice.ENOUGH_CLUSTERS:
        return None
    by_weight = ", counted by weight" * spec.weighted
    return f"Few clusters ({clusters}{by_weight}): these tests reject too often."


def _rough_signs(spec: Specification, estimates: AnyEstimates) -> str | None:
    """Where the degrees of freedom are not known."""
    rows, effects, size = estimates.effective_rows, spec.absorbed.rank, len(estimates.params)
    if few := _few_clusters(spec):
        return few
    left = rows * (1 - effects / estimates.nobs)
    if spec.cov.name in ("HC0", "HC1") and left < _ROWS_PER_PARAMETER * size:
        share = f"{rows / (size + effects):.1f}{', with the effects' * bool(effects)}"
        share += ", counted by weight" * spec.weighted
        return f"Few rows for each parameter ({share}): these tests reject too often."
    if _KURTOSIS < estimates.kurtosis > 1 + rows / _ROWS_PER_KURTOSIS:
        return (
            f"Long tails (kurtosis {estimates.kurtosis:.0f}, where normal errors have 3): the "
            "scale's tests reject too often."
        )
    return None


def _high_leverage(spec: Specification, estimates: AnyEstimates) -> str | None:
    rows = list(estimates.influential)
    # A boundary row always has a leverage near 1, and has its own note. It is named again only
    # where an error is suspiciously small.
    if rows and estimates.comparison is not None:
        se, ols_se = estimates.se[: spec.x.size], estimates.comparison[1]
        if not np.any((se > 0) & (se < ols_se / 2)):
            rows = sorted(set(rows) - set(estimates.boundary))
    if not rows:
        return None
    small = ", and its standard error can be far too small" * _ignores_leverage(spec)
    return of_rows(
        "High leverage: {rows} {has|have} over half the weight in {its|their} own fitted mean, so "
        f"some estimate rests on {{it|them}}{small}. Check {{that row|those rows}}, and whether "
        "the estimates hold without {it|them}.",
        rows,
    )


def _ignores_leverage(spec: Specification) -> bool:
    return spec.cov.name in ("HC0", "HC1", "cluster", "HAC")


def _short_levels(spec: Specification, estimates: AnyEstimates) -> str | None:
    effects = spec.absorbed.rank
    share = estimates.effective_rows / (len(estimates.params) + effects)
    if not effects or spec.cov.name not in ("HC0", "HC1") or share >= _ROWS_PER_PARAMETER:
        return None
    if advice.shortfall_of_hc0(spec, estimates.nobs):
        return None  # which has its own note
    cause = "does not allow" if spec.cov.name == "HC0" else "allows only on average"
    return (
        f"Few rows for each parameter ({share:.1f}, with the effects): {spec.cov.name} {cause} for "
        f"what the effects fit. Use {advice.cluster_on_levels(spec) or advice.wild_test(spec)}."
    )


def _remedy(spec: Specification) -> str:
    exp = ", and for the scale's slopes scale='exp'" * (spec.scale == "linear" and spec.z.size > 1)
    independent = ", if the rows are independent" * (spec.cov.name == "HAC")
    return f"Use {advice.jackknife(spec)}{independent}{exp}."


def weak_table(spec: Specification, estimates: AnyEstimates) -> list[str]:
    cause, leverage = None, _high_leverage(spec, estimates)
    if spec.cov.name == "bootstrap":
        cause = _few_clusters(spec)
    elif spec.cov.name in _SANDWICHES:
        cause = (_rough_signs if estimates.degrees is None else _few_degrees)(spec, estimates)
    if cause or (leverage and _ignores_leverage(spec)):
        parts = cause, leverage, _remedy(spec)
        return [" ".join(filter(None, parts))]
    return list(filter(None, [leverage, _short_levels(spec, estimates)]))
