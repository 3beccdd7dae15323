"""The notes under a summary: what was done, and when not to believe the table."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np

from mvr._common.errors import listing, of_rows
from mvr._inference.comparison import clear_differences, compare, score_test
from mvr._inference.wald import untested_slopes
from mvr._model import advice
from mvr._model.estimates import AnyEstimates, lost_in_rounding
from mvr._model.specification import Specification
from mvr._results.summary import format_number

# Below these, a 5% test rejected about twice as often as it should, or more.
_PERIODS = _CLUSTERS = 20
_CLUSTERS_PER_SLOPE = 10
_UNEVEN = 0.05  # a bias in the scale that is worth a note
_LEVELS = 20  # of a factor that is more likely meant as fixed effects
_PULLED = " Its slopes are pulled towards zero, so report those of a fit without shrink."


def _sentence(message: str) -> str:
    return f"{message[0].upper()}{message[1:]}."


def _errorless(spec: Specification, estimates: AnyEstimates) -> list[int]:
    """The coefficients whose variance is zero. Up to format 4 so was their standard error."""
    if spec.cov.name is None or not np.isfinite(estimates.working_cov).all():
        return []
    is_zero = lost_in_rounding(estimates) | (estimates.se == 0)
    return list(map(int, np.flatnonzero(is_zero)))


def _facts(spec: Specification, estimates: AnyEstimates) -> list[str]:
    notes = [f"Formula: {spec.formula}"] if spec.formula else []
    if not estimates.converged:
        notes.append("The solver did not converge: these are not the estimates.")
    errorless = _errorless(spec, estimates)
    if len(estimates.boundary):
        notes.append(
            f"Boundary rows, where the scale is zero: {listing(estimates.boundary)}. "
            "The theory behind the standard errors does not cover them."
        )
        if pinned := [spec.names[j] for j in errorless if j < spec.x.size]:
            notes.append(
                f"Their residuals are zero or negligible, so they alone pin {listing(pinned)}, "
                "whatever the other rows say. Use a narrower scale, without the columns that "
                "single them out."
            )
    elif errorless:
        notes.append(_sentence(advice.errorless(spec, errorless)))
    if len(estimates.unidentified):
        notes.append(
            "A coefficient has no standard error if other values of it fit as well, if only "
            f"boundary rows identify it, or if a single {advice.unit_of(spec)} does."
        )
    if spec.aliased:
        notes.append(
            f"This group's rows cannot identify {listing([spec.names[j] for j in spec.aliased])}, "
            "as when it lacks a factor's first level. Its predictions hold."
        )
    if spec.efficient:
        notes.append("Efficient two-step fit: each row's loss is divided by its first-step scale.")
    if spec.shrink:
        text, rounds = (
            "Shrunk scale: each squared residual has its leverage's share put back",
            estimates.rounds,
        )
        later = f", at the fitted scales ({rounds} round{'s' * (rounds > 1)})"
        notes.append(f"{text}{later * bool(rounds)}.{_PULLED * (spec.z.size > 1)}")
    if spec.shrink and spec.absorbed.factors and spec.z.size > 1 and not spec.inflates:
        notes.append(
            "This fit was saved before mvr 0.4.0, when shrinking beside absorbed effects pulled "
            "the scale's slopes far towards zero; fit it again."
        )
    if estimates.unsettled:
        notes.append(_sentence(advice.UNSETTLED))
    if spec.weighted:
        notes.append("The rows have sampling weights.")
    if spec.assume:
        right = "mean is" if spec.assume == "mean" else "mean and the variance are"
        notes.append(f"The standard errors assume that the {right} right.")
    if spec.cov.failed_resamples:
        notes.append(f"{spec.cov.failed_resamples} resamples failed and are not in the covariance.")
    if spec.dropped_rows:
        notes.append(
            f"Rows dropped for missing values: {len(spec.dropped_rows):,} "
            f"(at {listing(spec.dropped_rows)})."
        )
    if factors := spec.absorbed.factors:
        sizes = [f"{factor.name} ({factor.size:,} levels)" for factor in factors]
        notes.append(f"Effects absorbed in the mean: {', '.join(sizes)}.")
        if not spec.has_scale_of_errors:
            notes.append(
                "This fit was saved before mvr 0.5.0, so its scale is that of the residuals within "
                "the levels, which is too small in the short ones; fit it again."
            )
        if alone := spec.absorbed.singletons:
            notes.append(f"Rows dropped as alone in a level: {len(alone):,} (at {listing(alone)}).")
    for part, side in ("mean", spec.x), ("scale", spec.z):
        if side.dropped:
            names = listing([side.input_names[j] for j in side.dropped], 20)
            notes.append(f"Collinear columns dropped from the {part}: {names}.")
    return notes


def _differences(spec: Specification, estimates: AnyEstimates) -> list[str]:
    comparison, beta = compare(spec, estimates), estimates.params[: spec.x.size]
    if comparison is None or not (found := clear_differences(comparison, beta)):
        return []
    pairs = [
        f"{spec.names[j]} is {format_number(beta[j])} against OLS's "
        f"{format_number(comparison.ols_beta[j])}"
        for j in found
    ]
    return [
        f"These differ from OLS by more than chance: {listing(pairs, 12)} (Fit.comparison). So the "
        "mean is probably not linear in these columns, and the two aim at different lines: OLS "
        "weighs all rows alike, and this fit leans to those of small scale. Add the missing curves "
        "or interactions; or, for an average effect, use OLS, which is the fit with a constant "
        f"scale ({advice.constant_scale(spec)})."
    ]


def _scale_test(spec: Specification, estimates: AnyEstimates) -> list[str]:
    """Where the head of the summary has no test of a constant scale, or a poor one."""
    slopes, clusters = spec.z.size - 1, spec.cov.clusters or spec.cov.periods
    clusters = round(spec.cov.effective_clusters or 0) or clusters
    if not spec.z.has_constant or slopes == 0:
        return []
    if estimates.score_statistic is not None:
        try:
            score_test(spec, estimates)
        except ValueError as error:
            return [_sentence(str(error))]
    elif spec.cov.clusters is not None and spec.cov.clusters <= slopes:
        return [
            f"There is no test of a constant scale: {spec.cov.clusters} clusters are too few for "
            f"its {slopes} slopes; use {advice.narrower_scale(spec)}."
        ]
    elif clusters is not None and slopes > 1 and clusters < _CLUSTERS_PER_SLOPE * slopes:
        return [
            f"With {clusters} groups for {slopes} slopes, the test of a constant scale rejects far "
            "too often. A new fit has the score test, which holds."
        ]
    return []


def _untested_slopes(spec: Specification, estimates: AnyEstimates) -> list[str]:
    """The head of the summary has the Wald test only if there is no score test."""
    if estimates.score_statistic is not None or not (spec.cov.name and spec.z.has_constant):
        return []
    caution = untested_slopes(spec, estimates)
    return [_sentence(caution)] if caution else []


def _uneven_levels(spec: Specification) -> list[str]:
    short, long = spec.absorbed.lengths or (2, 2)
    if not 1 - np.sqrt((1 - 1 / short) / (1 - 1 / long)) > _UNEVEN or spec.z.size == 1:
        return []
    return [
        f"The levels differ in length ({short} to {long:,} rows). Serial correlation would make "
        "the short ones' residuals smaller, and the fit would take that for a difference of scale."
    ]


def _high_leverage(spec: Specification, estimates: AnyEstimates) -> list[str]:
    """A boundary row always has a leverage near 1, and has its own note."""
    rows = sorted(set(estimates.influential) - set(estimates.boundary))
    text = (
        "High leverage: {rows} {has|have} over half the weight in {its|their} own fitted mean, so "
        "some estimate rests on {it|them}. Check {that row|those rows}, and whether the estimates "
        "hold without {it|them}."
    )
    return [of_rows(text, rows)] if rows else []


def _cautions(spec: Specification, estimates: AnyEstimates) -> list[str]:
    cov, shortfall = spec.cov, advice.shortfall_of_hc0(spec, estimates.nobs)
    notes = [f"{shortfall}."] if shortfall else []
    clusters = round(cov.effective_clusters or cov.clusters or 0)
    if cov.name == "cluster" and clusters < _CLUSTERS:
        count = f"{clusters}, counted by weight" if spec.weighted else clusters
        notes.append(f"Few clusters ({count}): tests reject too often. Use mvr.Jackknife(groups).")
    if cov.periods is not None and cov.periods < min(_PERIODS, estimates.nobs):
        notes.append(
            f"Few periods ({cov.periods}): HAC tests then reject far too often. Use mvr.Cluster "
            "on the units instead, in a fit that has period effects in the mean."
        )
    dummies = Counter(
        name.partition("[")[0] for name in spec.z.names if "[T." in name and ":" not in name
    )
    by_default = spec.formula and "|" not in spec.formula and not spec.shrink
    for term, count in dummies.most_common(1) if by_default else ():
        if count + 1 >= _LEVELS:
            column = term.removeprefix("C(").removesuffix(")") if term.startswith("C(") else term
            remedy = (
                f"For fixed effects write fe({column}): it is faster, and keeps them to the mean"
            )
            if not advice.allows_effects(spec) or not re.fullmatch(r"[\w.]+|`[^`]*`", column):
                remedy = "To keep them to the mean, list the scale's own terms after '|'"
            notes.append(
                f"{term} has {count} dummies, which by default are in the scale too. {remedy}."
            )
    notes += _uneven_levels(spec)
    if cov.repaired:
        notes.append("The covariance was not positive semidefinite, and was made so.")
    if estimates.two_valued and spec.z.size > 1:
        notes.append(
            "The outcome has only two values, so its scale follows from its mean, and this fit "
            "leans to the rows where one value is rare. For average effects use a constant scale "
            f"({advice.constant_scale(spec)}), which is OLS; or use a logit."
        )
    return notes


def notes(spec: Specification, estimates: AnyEstimates) -> tuple[str, ...]:
    parts = _facts, _differences, _high_leverage, _cautions, _scale_test, _untested_slopes
    return tuple(note for part in parts for note in part(spec, estimates))
