"""What a summary says."""

from __future__ import annotations

import numpy as np

from mvr._common.scalars import read_fraction
from mvr._inference.comparison import score_test
from mvr._inference.wald import het_test, sole_test
from mvr._model.covariance.fitted import JACKKNIFE
from mvr._model.record import Record
from mvr._model.specification import Specification
from mvr._results.base import Result
from mvr._results.dummies import runs_of
from mvr._results.notes import notes
from mvr._results.summary import Row, Summary, format_number

_SHOWN_OF_A_RUN = 5


def _shortened(rows: list[Row]) -> list[Row]:
    shown = []
    for _, run in runs_of([row[0] for row in rows]):
        shown += [rows[j] for j in run[:_SHOWN_OF_A_RUN]]
        if len(run) > 1:
            more = f"... {len(run) - _SHOWN_OF_A_RUN} more in to_frame()"
            shown.append((more, *[""] * (len(rows[0]) - 1)))
    return shown


def _format_degrees(df: float) -> str:
    return f"{df:.1f}".removesuffix(".0") if df < 100 else f"{df:.0f}"


def _with_second_column(table: list[Row], cells: list[str]) -> list[Row]:
    return [(*row[:2], cell, *row[2:]) for row, cell in zip(table, cells, strict=True)]


def _covariance(spec: Specification) -> str:
    cov = spec.cov
    if cov.factor is not None:
        name = " ".join(spec.absorbed.factors[cov.factor].name.splitlines())
        return f"{cov.name} by {name} ({cov.clusters:,})"
    return f"{cov.name} by rows" if cov.name == JACKKNIFE and not cov.clusters else str(cov)


def _coefficient_tables(fit: Result, record: Record, alpha: float) -> tuple[tuple[Row, ...], ...]:
    header: Row = ("coef",)
    columns = [[format_number(value) for value in fit.params]]
    if fit._spec.cov.name is not None:
        letter = "z" if fit.df is None else "t"
        header += ("std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]")
        columns.append([format_number(value) for value in fit.se])
        columns.append([f"{z:.3f}" if abs(z) < 1e5 else f"{z:.2e}" for z in fit.zvalues])
        columns.append([f"{value:.3f}" for value in fit.pvalues])
        columns += [[format_number(value) for value in limit] for limit in fit.conf_int(alpha).T]
        if np.ndim(fit.df):
            header += ("df",)
            known = np.where(fit.se > 0, fit.df, np.nan)
            columns.append([_format_degrees(df) for df in known])
    names = fit._spec.x.names + fit._spec.z.names
    rows = list(zip([" ".join(name.splitlines()) for name in names], *columns, strict=True))
    k = len(fit.beta)
    mean, scale = [("Mean", *header), *rows[:k]], [("Scale", *header), *rows[k:]]
    if record.comparison is not None:
        mean = _with_second_column(mean, ["OLS", *map(format_number, record.comparison[0])])
        scale = _with_second_column(scale, [""] * len(scale))
    return tuple((table[0], *_shortened(table[1:])) for table in (mean, scale))


def _heteroskedasticity(spec: Specification, record: Record) -> list[tuple[str, str]]:
    is_score = record.score_statistic is not None
    try:
        test = sole_test((score_test if is_score else het_test)(spec, record))
    except ValueError:
        return []
    law = f"chi2({test.df})"
    if test.df_denominator:
        law = f"F({test.df}, {_format_degrees(test.df_denominator)})"
    return [
        (f"Constant scale, {law}", f"{test.statistic:.3f}"),
        (f"Prob ({'score test' if is_score else 'constant scale'})", f"{test.pvalue:.3g}"),
    ]


def summarise(fit: Result, record: Record, alpha: float) -> Summary:
    spec = fit._spec
    facts = [
        ("Dep. variable", spec.outcome),
        ("Scale function", str(fit.scale)),
        ("Observations", f"{record.nobs:,}"),
        ("Covariance", _covariance(spec)),
        (
            "Converged",
            f"{'yes' if record.converged else 'NO'}, {record.iterations} iterations",
        ),
        ("Loss", f"{record.loss:.6g}"),
        ("OLS loss", f"{spec.absorbed.inflated(record.ols_loss):.6g}"),
        ("Boundary rows", str(len(record.boundary))),
        *_heteroskedasticity(spec, record),
    ]
    tables = _coefficient_tables(fit, record, read_fraction(alpha, "alpha"))
    return Summary(tuple(facts), tables, notes(spec, record))
