"""The notes under a summary: what was done, and when not to believe the table."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np

from mvr._common.errors import listing, plural
from mvr._common.flags import FLAGS, MEANINGS
from mvr._inference.comparison import clear_differences, compare, score_test
from mvr._inference.wald import het_test, sole_test, untested_slopes
from mvr._model.record import Record
from mvr._model.specification import Specification
from mvr._results.summary import format_number
from mvr._results.words import Words

_UNEVEN = 0.05  # a bias in the scale that is worth a note
_LEVELS = 20  # of a factor that is more likely meant as fixed effects
_PULLED = " Its slopes are pulled towards zero, so report those of a fit without shrink."


def _sentence(message: str) -> str:
    return f"{message[0].upper()}{message[1:]}."


def _flags(spec: Specification, record: Record) -> list[str]:
    words = Words(spec, record)
    return [
        meaning.note.format_map(words) or _sentence(meaning.sentence.format_map(words))
        for flag, meaning in MEANINGS.items()
        if record.flags & flag
    ]


def _facts(spec: Specification, record: Record) -> list[str]:
    notes = list(spec.remarks)
    if spec.efficient:
        notes.append("Efficient two-step fit: each row's loss is divided by its first-step scale.")
    if spec.shrink:
        text = "Shrunk scale: each squared residual has its leverage's share put back"
        if record.rounds:
            text += f", at the fitted scales ({plural(record.rounds, 'round')})"
        notes.append(f"{text}.{_PULLED}" if spec.z.size > 1 else f"{text}.")
    if spec.weighted:
        notes.append("The rows have sampling weights.")
    if spec.assume:
        right = "mean is" if spec.assume == "mean" else "mean and the variance are"
        notes.append(f"The standard errors assume that the {right} right.")
    if spec.dropped_rows:
        notes.append(
            f"Rows dropped for missing values: {len(spec.dropped_rows):,} "
            f"(at {listing(spec.dropped_rows)})."
        )
    if factors := spec.absorbed.factors:
        sizes = [f"{factor.name} ({factor.size:,} levels)" for factor in factors]
        notes.append(f"Effects absorbed in the mean: {', '.join(sizes)}.")
        if alone := spec.absorbed.singletons:
            notes.append(f"Rows dropped as alone in a level: {len(alone):,} (at {listing(alone)}).")
    is_unidentified = record.flags & FLAGS["unidentified"]
    cause = "Columns that its rows do not identify," if is_unidentified else "Collinear columns"
    for part, side in ("mean", spec.x), ("scale", spec.z):
        if side.dropped:
            names = listing([side.input_names[j] for j in side.dropped], 20)
            notes.append(f"{cause} dropped from the {part}: {names}.")
    return notes


def _differences(spec: Specification, record: Record) -> list[str]:
    comparison, beta = compare(spec, record), record.params[: spec.x.size]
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
        f"scale ({Words(spec, record).constant_scale})."
    ]


def _scale_test(spec: Specification, record: Record) -> list[str]:
    """Where the head of the summary has no test of a constant scale, or a partial one."""
    if not (spec.cov.name and spec.z.has_constant) or spec.z.size == 1:
        return []
    is_wald = record.score_statistic is None
    try:
        sole_test((het_test if is_wald else score_test)(spec, record))
    except ValueError as error:
        return [_sentence(str(error))]
    caution = untested_slopes(spec, record) if is_wald else None
    return [_sentence(caution)] if caution else []


def _uneven_levels(spec: Specification, _: Record) -> list[str]:
    short, long = spec.absorbed.lengths or (2, 2)
    if not 1 - np.sqrt((1 - 1 / short) / (1 - 1 / long)) > _UNEVEN or spec.z.size == 1:
        return []
    return [
        f"The levels differ in length ({short} to {long:,} rows). Serial correlation would make "
        "the short ones' residuals smaller, and the fit would take that for a difference of scale."
    ]


def _high_leverage(spec: Specification, record: Record) -> list[str]:
    """A boundary row always has a leverage near 1, and has its own note."""
    if record.influential is None:
        return []
    if not len(rows := np.setdiff1d(record.influential, record.boundary)):
        return []
    if len(rows) == 1:
        return [
            f"High leverage: row {rows[0]} has over half the weight in its own fitted mean, so "
            "some estimate rests on it. Check that row, and whether the estimates hold without it."
        ]
    return [
        f"High leverage: rows {listing(rows)} have over half the weight in their own fitted means, "
        "so some estimate rests on them. Check those rows, and whether the estimates hold without "
        "them."
    ]


def _many_dummies(spec: Specification, _: Record) -> list[str]:
    """In a scale that the formula does not spell out."""
    dummies = Counter(
        name.partition("[")[0] for name in spec.z.names if "[T." in name and ":" not in name
    )
    if not spec.formula or "|" in spec.formula or spec.shrink or not dummies:
        return []
    term, count = dummies.most_common(1)[0]
    if count + 1 < _LEVELS:
        return []
    column = term.removeprefix("C(").removesuffix(")") if term.startswith("C(") else term
    remedy = f"For fixed effects write fe({column}): it is faster, and keeps them to the mean"
    refuses_effects = spec.efficient or spec.cov.name == "bootstrap"
    if refuses_effects or not re.fullmatch(r"[\w.]+|`[^`]*`", column):
        remedy = "To keep them to the mean, list the scale's own terms after '|'"
    return [f"{term} has {count} dummies, which by default are in the scale too. {remedy}."]


def notes(spec: Specification, record: Record) -> tuple[str, ...]:
    parts = _flags, _facts, _differences, _high_leverage, _many_dummies, _uneven_levels, _scale_test
    formula = [f"Formula: {spec.formula}"] if spec.formula else []
    return (*formula, *(note for part in parts for note in part(spec, record)))
