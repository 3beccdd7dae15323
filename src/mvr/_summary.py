"""The table that Fit.summary returns."""

from __future__ import annotations

import html
import textwrap
from dataclasses import dataclass
from itertools import zip_longest
from typing import TYPE_CHECKING

import numpy as np

from mvr._input import read_fraction
from mvr._problems import listing

if TYPE_CHECKING:
    from mvr._model import Model
    from mvr._result import Fit

_TITLE = "Mean-Variance Regression Results"
_WIDTH = 78
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)

Row = tuple[str, ...]


@dataclass(frozen=True, repr=False)
class Summary:
    """A fit's facts, coefficient tables and notes, as cells of text."""

    _facts: tuple[tuple[str, str], ...]
    _tables: tuple[tuple[Row, ...], ...]  # each starts with its header
    _notes: tuple[str, ...]

    def _fact_rows(self) -> list[Row]:
        half = (len(self._facts) + 1) // 2
        pairs = zip_longest(self._facts[:half], self._facts[half:], fillvalue=("", ""))
        return [(*left, *right) for left, right in pairs]

    def as_text(self) -> str:
        rows = [row for table in self._tables for row in table]
        widths = [max(len(cell) for cell in column) + 2 for column in zip(*rows, strict=True)]
        widths[1:] = [max(width, 10) for width in widths[1:]]
        half = max(len(label) + len(value) for label, value in self._facts) + 2
        width = max(_WIDTH, sum(widths), 2 * half + 4)
        widths[0] += width - sum(widths)
        half = (width - 4) // 2

        lines = [_TITLE.center(width).rstrip(), "=" * width]
        for row in self._fact_rows():
            left, right = (
                f"{label}:{value:>{half - len(label) - 1}}" if label else ""
                for label, value in (row[:2], row[2:])
            )
            lines.append(f"{left}{right:>{width - half}}".rstrip())
        for table in self._tables:
            header, *body = (
                row[0].ljust(widths[0]) + "".join(map(str.rjust, row[1:], widths[1:]))
                for row in table
            )
            lines += ["=" * width, header, "-" * width, *body]
        lines.append("=" * width)
        lines += [textwrap.fill(note, width) for note in self._notes]
        return "\n".join(lines)

    def as_html(self) -> str:
        def line(cells: Row, tag: str) -> str:
            label, *values = map(html.escape, cells)
            rest = "".join(f"<{tag}>{value}</{tag}>" for value in values)
            return f'<tr><th style="text-align: left">{label}</th>{rest}</tr>'

        facts = "".join(line(row, "td") for row in self._fact_rows())
        tables = "".join(
            f"<tbody>{line(header, 'th')}{''.join(line(row, 'td') for row in body)}</tbody>"
            for header, *body in self._tables
        )
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes)
        # The classes keep a notebook from reading dollar signs in names as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><table><caption>{_TITLE}</caption>{facts}'
            f'</table><table style="text-align: right">{tables}</table>{notes}</div>'
        )

    def as_latex(self) -> str:
        """Two tabulars and the notes. They need no package."""

        def line(cells: Row) -> str:
            # The braces keep a leading "[" from being read as an argument of the line break before.
            return "{}" + " & ".join(cell.translate(_LATEX) for cell in cells) + r" \\"

        lines = [r"\begin{center}", r"\begin{tabular}{lrlr}", r"\hline"]
        lines += [*map(line, self._fact_rows()), r"\hline", r"\end{tabular}", "", r"\medskip"]
        lines.append(rf"\begin{{tabular}}{{l{'r' * (len(self._tables[0][0]) - 1)}}}")
        for header, *body in self._tables:
            lines += [r"\hline", line(header), r"\hline", *map(line, body)]
        lines += [r"\hline", r"\end{tabular}", r"\end{center}"]
        return "\n".join([*lines, *(note.translate(_LATEX) for note in self._notes)])

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


def _number(value: float) -> str:
    """At least four significant digits, whatever the units."""
    if value == 0 or 0.1 <= abs(value) < 1e5:
        return f"{value:.4f}"
    return f"{value:#.4g}" if 1e-3 <= abs(value) < 0.1 else f"{value:.3e}"


def _coefficient_tables(fit: Fit, alpha: float) -> tuple[tuple[Row, ...], ...]:
    header: Row = ("coef",)
    columns = [[_number(value) for value in fit.params]]
    if fit._model.cov is not None:
        letter = "z" if fit.df is None else "t"
        header += ("std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]")
        columns.append([_number(value) for value in fit.se])
        columns.append([f"{z:.3f}" if abs(z) < 1e5 else f"{z:.2e}" for z in fit.zvalues])
        columns.append([f"{value:.3f}" for value in fit.pvalues])
        columns += [[_number(value) for value in limit] for limit in fit.conf_int(alpha).T]
    names = fit._model.mean.names + fit._model.spread.names
    rows = list(zip([" ".join(name.splitlines()) for name in names], *columns, strict=True))
    k = len(fit.beta)
    return (("Mean", *header), *rows[:k]), (("Scale", *header), *rows[k:])


def _heteroskedasticity(fit: Fit) -> list[tuple[str, str]]:
    try:
        test = fit.het_test()
    except ValueError:
        return []
    law = f"chi2({test.df})" if fit.df is None else f"F({test.df}, {fit.df})"
    return [
        (f"Constant scale, {law}", f"{test.statistic:.3f}"),
        ("Prob (constant scale)", f"{test.pvalue:.3g}"),
    ]


def _covariance(model: Model) -> str:
    details = [
        f"{value:,} {unit}"
        for value, unit in [
            (model.resamples, "resamples"),
            (model.clusters, "groups"),
            (model.lags, "lags"),
        ]
        if value is not None
    ]
    return ", ".join([model.cov or "none", *details])


def _notes(fit: Fit) -> list[str]:
    model = fit._model
    notes = [f"Formula: {model.formula}"] if model.formula else []
    if not fit.converged:
        notes.append("The solver did not converge: these are not the estimates.")
    if len(fit.boundary):
        notes.append(
            f"Boundary rows, where the scale is zero: {listing(fit.boundary.tolist())}. "
            "The theory behind the standard errors does not cover them."
        )
    if len(fit._numbers.unidentified):
        notes.append(
            "A coefficient has no standard error if only boundary rows identify it or, under HC3, "
            "a single row does."
        )
    if model.efficient:
        notes.append("Efficient two-step fit: each row's loss is divided by its first-step scale.")
    if model.weighted:
        notes.append("The rows have sampling weights.")
    if model.assume:
        right = "mean is" if model.assume == "mean" else "mean and the variance are"
        notes.append(f"The standard errors assume that the {right} right.")
    if model.failed_resamples:
        notes.append(f"{model.failed_resamples} resamples failed and are not in the covariance.")
    if model.dropped_rows:
        notes.append(
            f"Rows dropped for missing values: {len(model.dropped_rows):,} "
            f"(at {listing(model.dropped_rows)})."
        )
    for part, terms in ("mean", model.mean), ("scale", model.spread):
        if terms.dropped:
            names = ", ".join(terms.input_names[j] for j in terms.dropped)
            notes.append(f"Collinear columns dropped from the {part}: {names}.")
    return notes


def summarise(fit: Fit, alpha: float) -> Summary:
    model = fit._model
    facts = [
        ("Dep. variable", model.outcome),
        ("Scale function", str(fit.scale)),
        ("Observations", f"{fit.nobs:,}"),
        ("Covariance", _covariance(fit._model)),
        ("Converged", f"{'yes' if fit.converged else 'NO'}, {fit.n_iter} iterations"),
        ("Loss", f"{fit.loss:.6g}"),
        ("OLS loss", f"{fit.ols_loss:.6g}"),
        ("Boundary rows", str(np.size(fit.boundary))),
        *_heteroskedasticity(fit),
    ]
    tables = _coefficient_tables(fit, read_fraction(alpha, "alpha"))
    return Summary(tuple(facts), tables, tuple(_notes(fit)))
