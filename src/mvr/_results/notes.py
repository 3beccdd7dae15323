"""The notes under a summary: what was done, and when not to believe the table."""

from __future__ import annotations

from collections import Counter

import numpy as np

from mvr._data.errors import listing
from mvr._inference.comparison import clear_differences, compare
from mvr._model.estimates import AnyEstimates
from mvr._model.specification import Specification
from mvr._results.summary import format_number

# Below these, a 5% test rejected about twice as often as it should, or more.
_ROWS_PER_PARAMETER, _CLUSTERS, _PERIODS = 20, 20, 20
_LEVELS = 20  # of a factor that is more likely meant as fixed effects


def _facts(spec: Specification, estimates: AnyEstimates) -> list[str]:
    notes = [f"Formula: {spec.formula}"] if spec.formula else []
    if not estimates.converged:
        notes.append("The solver did not converge: these are not the estimates.")
    if len(estimates.boundary):
        notes.append(
            f"Boundary rows, where the scale is zero: {listing(estimates.boundary)}. "
            "The theory behind the standard errors does not cover them."
        )
    if spec.cov.name and (pinned := np.flatnonzero(estimates.se[: spec.x.size] == 0)).size:
        notes.append(
            f"The mean fits those rows exactly, so they alone pin "
            f"{listing([spec.names[j] for j in pinned])}, whatever the other rows say. Use a "
            "narrower scale, without the columns that single them out."
        )
    if len(estimates.unidentified):
        notes.append(
            "A coefficient has no standard error if only boundary rows identify it or, under HC3, "
            "a single row does."
        )
    if spec.efficient:
        notes.append("Efficient two-step fit: each row's loss is divided by its first-step scale.")
    if spec.shrink:
        notes.append("Shrunk scale: each squared residual has its leverage's share put back.")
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
        notes.append(
            f"Effects absorbed in the mean: {', '.join(sizes)}. The scale is that of the residuals "
            "within their levels."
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
        "scale ('| 1')."
    ]


def _cautions(spec: Specification, estimates: AnyEstimates) -> list[str]:
    cov, size, notes = spec.cov, len(estimates.params), []
    if cov.name in ("HC0", "HC1") and estimates.nobs < _ROWS_PER_PARAMETER * size:
        notes.append(
            f"Few rows for each parameter ({estimates.nobs / size:.1f}): these tests reject too "
            "often. Use Fit.wild_test, or cov='HC3'."
        )
    if cov.clusters is not None and cov.clusters < _CLUSTERS:
        notes.append(
            f"Few clusters ({cov.clusters}): these tests reject too often. Use Fit.wild_test."
        )
    if cov.periods is not None and cov.periods < min(_PERIODS, estimates.nobs):
        notes.append(
            f"Few periods ({cov.periods}): HAC tests then reject far too often. Cluster by unit "
            "with mvr.Cluster, and put period effects in the mean."
        )
    dummies = Counter(
        name.partition("[")[0] for name in spec.z.names if "[T." in name and ":" not in name
    )
    by_default = spec.formula and "|" not in spec.formula and not spec.shrink
    for term, count in dummies.most_common(1) if by_default else ():
        if count + 1 >= _LEVELS:
            column = term.removeprefix("C(").removesuffix(")") if term.startswith("C(") else term
            notes.append(
                f"{term} has {count} dummies, which by default are in the scale too. For fixed "
                f"effects write fe({column}): it is faster, and keeps them to the mean."
            )
    if cov.repaired:
        notes.append("The covariance was not positive semidefinite, and was made so.")
    if estimates.two_valued and spec.z.size > 1:
        notes.append(
            "The outcome has only two values, so its scale follows from its mean, and this fit "
            "leans to the rows where one value is rare. For average effects use a constant scale "
            "('| 1'), which is OLS; or use a logit."
        )
    return notes


def notes(spec: Specification, estimates: AnyEstimates) -> tuple[str, ...]:
    return (*_facts(spec, estimates), *_differences(spec, estimates), *_cautions(spec, estimates))
