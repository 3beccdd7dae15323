"""What a summary says."""

from __future__ import annotations

import numpy as np

from mvr._data.errors import listing
from mvr._data.scalars import read_fraction
from mvr._inference.wald import het_test
from mvr._model.estimates import AnyEstimates
from mvr._model.specification import Specification
from mvr._results.base import Result
from mvr._results.summary import Row, Summary


def _number(value: float) -> str:
    """At least four significant digits, whatever the units."""
    if value == 0 or 0.1 <= abs(value) < 1e5:
        return f"{value:.4f}"
    return f"{value:#.4g}" if 1e-3 <= abs(value) < 0.1 else f"{value:.3e}"


def _coefficient_tables(fit: Result, alpha: float) -> tuple[tuple[Row, ...], ...]:
    header: Row = ("coef",)
    columns = [[_number(value) for value in fit.params]]
    if fit._spec.cov.name is not None:
        letter = "z" if fit.df is None else "t"
        header += ("std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]")
        columns.append([_number(value) for value in fit.se])
        columns.append([f"{z:.3f}" if abs(z) < 1e5 else f"{z:.2e}" for z in fit.zvalues])
        columns.append([f"{value:.3f}" for value in fit.pvalues])
        columns += [[_number(value) for value in limit] for limit in fit.conf_int(alpha).T]
    names = fit._spec.x.names + fit._spec.z.names
    rows = list(zip([" ".join(name.splitlines()) for name in names], *columns, strict=True))
    k = len(fit.beta)
    return (("Mean", *header), *rows[:k]), (("Scale", *header), *rows[k:])


def _heteroskedasticity(fit: Result, estimates: AnyEstimates) -> list[tuple[str, str]]:
    try:
        test = het_test(fit._spec, estimates)
    except ValueError:
        return []
    law = f"chi2({test.df})" if fit.df is None else f"F({test.df}, {fit.df})"
    return [
        (f"Constant scale, {law}", f"{test.statistic:.3f}"),
        ("Prob (constant scale)", f"{test.pvalue:.3g}"),
    ]


def _notes(spec: Specification, estimates: AnyEstimates) -> list[str]:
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
    for part, side in ("mean", spec.x), ("scale", spec.z):
        if side.dropped:
            names = ", ".join(side.input_names[j] for j in side.dropped)
            notes.append(f"Collinear columns dropped from the {part}: {names}.")
    return notes


def summarise(fit: Result, estimates: AnyEstimates, alpha: float) -> Summary:
    spec = fit._spec
    facts = [
        ("Dep. variable", spec.outcome),
        ("Scale function", str(fit.scale)),
        ("Observations", f"{estimates.nobs:,}"),
        ("Covariance", str(spec.cov)),
        (
            "Converged",
            f"{'yes' if estimates.converged else 'NO'}, {estimates.iterations} iterations",
        ),
        ("Loss", f"{estimates.loss:.6g}"),
        ("OLS loss", f"{estimates.ols_loss:.6g}"),
        ("Boundary rows", str(len(estimates.boundary))),
        *_heteroskedasticity(fit, estimates),
    ]
    tables = _coefficient_tables(fit, read_fraction(alpha, "alpha"))
    return Summary(tuple(facts), tables, tuple(_notes(spec, estimates)))
