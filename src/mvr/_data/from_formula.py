"""From a formula and a frame to the sample, learning the encodings on the way."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mvr._common.errors import brief, listing
from mvr._data.alignment import check_aligned
from mvr._data.arrays import Argument, Mask, read_vector
from mvr._data.containers.table import MOST_COLUMNS, Table, column_names, no_such_column
from mvr._data.formula.categories import Categories, check_comparisons, check_meant, with_levels
from mvr._data.formula.columns import Variables, as_table
from mvr._data.formula.effects import check_not_fixest, effect_labels, split_effects
from mvr._data.formula.encoder import Encoder, Factor
from mvr._data.formula.evaluation import Evaluator, Learnt, Values, missing_rows
from mvr._data.formula.expressions import Expression, import_formulaic, read_expression
from mvr._data.formula.matrix import Matrix, build_matrix, width_of
from mvr._data.formula.neighbours import Layout, check_other_rows
from mvr._data.formula.parsing import CONSTANT, Parts, Terms, parse
from mvr._data.formula.size import check_declared_size, check_size
from mvr._data.labels import RowLabels, numbered, read_label_columns, without_singletons
from mvr._data.sample import Formula, Sample, labels_among
from mvr._data.text import CONVERT, numbers_as_text

Named = dict[str, tuple[str, ...]]  # the columns that each argument names
_NO_REGRESSORS = "by", "weights", "counts"


def _read_expressions(parts: Parts, available: list[str]) -> dict[str, Expression]:
    expressions = {
        text: read_expression(code, text, available) for text, code in parts.codes.items()
    }
    for expression in expressions.values():
        for label in expression.columns:
            if label not in available:
                raise no_such_column("data", label, available, in_formula=True)
    return expressions


def _check_dot(formula: str, variables: Variables, named: Named) -> None:
    """Clusters or times may be regressors too, or not, and a dot does not say which."""
    for argument, columns in named.items():
        for column in filter(variables.columns.__contains__, columns):
            if not re.search(rf"(?<!\w){re.escape(column)}(?!\w)", formula):
                raise ValueError(
                    f"the formula's '.' includes {column!r}, which is also in {argument}; write "
                    f"'. - `{column}`' to leave it out, or '. + `{column}`' to keep it"
                )


def _usable_rows(
    variables: Variables,
    vectors: list[Argument],
    labels: tuple[RowLabels, ...],
    drop: bool,
    by: bool,
) -> Mask:
    """The rows of the fit, which alone may shape the encodings."""
    weighty = np.ones(len(variables.complete), dtype=bool)
    for vector in vectors:
        weighty &= vector.values != 0
    usable: Mask = weighty & variables.complete
    if drop:
        for missing in [np.isnan(v.values) for v in vectors] + [found.missing for found in labels]:
            usable &= ~missing
    elif (weighty & ~usable).any() and not by:  # where only that row's group fails
        row = np.argmax(weighty & ~usable)
        column = next(label for label, gaps in variables.gaps.items() if gaps[row])
        raise ValueError(
            f"data has a missing value at row {row}, column {column!r}; "
            "remove or replace it, or pass missing='drop'"
        )
    if not usable.any():
        empty = [repr(label) for label, gaps in variables.gaps.items() if gaps.all()]
        cause = f", since column {listing(empty)} has no value" if empty else ""
        raise ValueError(f"data has too few rows: none is complete and has weight{cause}")
    return usable


def _check_outcome(parts: Parts, factors: Mapping[str, Values], rows: Mask) -> None:
    texts = [text for term in parts.outcome for text in term if text in factors]
    for text in texts:
        if not isinstance(values := factors[text], Categories):
            continue
        if cause := numbers_as_text(values.among_all(rows), values.levels, certain=True):
            advice = f"{cause}; {CONVERT}"
        else:
            quoted = text if text.isidentifier() or parts.codes[text] else f"`{text}`"
            example = brief(values.levels[values.codes[np.argmax(values.codes >= 0)]])
            advice = (
                f"is text or categorical; for the share of one level write I({quoted} == {example})"
            )
        raise ValueError(f"the formula's outcome must be one numeric column, and {text!r} {advice}")
    if len(parts.outcome) != 1 or any(width_of(factors[text]) > 1 for text in texts):
        shown = listing([":".join(term) for term in parts.outcome])
        raise ValueError(
            f"the formula's outcome must be one numeric column, not {shown}; for arithmetic write "
            "I(...)"
        )


def _evaluate(expressions: Mapping[str, Expression], evaluator: Evaluator) -> dict[str, Values]:
    factors = {text: evaluator.evaluate(text, own, None) for text, own in expressions.items()}
    for text, values in factors.items():
        is_lost = any(not np.isfinite(own).any() for own in getattr(values, "columns", ()))
        if is_lost or missing_rows(values).all():
            raise ValueError(
                f"the formula's {text!r} is NaN on every row, or infinite, "
                "as when a transform learns from a NaN or from the log of zero; remove the rows "
                "that give one"
            )
    return factors


def _with_checked_levels(
    factors: Mapping[str, Values], variables: Variables, rows: Mask, drop_missing: bool
) -> dict[str, Values]:
    """Each categorical factor has the levels of the fit's rows."""
    found, defined = dict(factors), np.ones(np.count_nonzero(rows), bool)
    for values in factors.values() if drop_missing else ():
        defined &= ~missing_rows(values)  # a transform can make a row missing
    check_comparisons(variables, rows)
    for text, values in factors.items():
        expression = variables.expressions[text]
        if isinstance(values, Categories):
            levels = values.used(defined) if values.listed is None else values.listed
            found[text] = values = with_levels(text, values, levels, "data", defined)
            declared = any(variables.columns[column].declared for column in expression.columns)
            check_meant(text, values, rows, declared)
    return found


def _without_second_constant(terms: Terms, factors: Mapping[str, Values]) -> Terms:
    """A column of ones that is named Intercept is the constant itself."""
    ones = getattr(factors.get("Intercept"), "columns", [0])[0] == 1
    is_twice = CONSTANT in terms and np.all(ones)
    return tuple(term for term in terms if term != ("Intercept",)) if is_twice else terms


class _Design:
    """The factors on the fit's rows, from which each part of the formula gets its columns."""

    def __init__(
        self, parts: Parts, variables: Variables, layout: Layout, drop_missing: bool, copies: float
    ) -> None:
        self.parts, self.rows, self.expressions = parts, layout.rows, variables.expressions
        self.kinds = variables.kinds(self.rows)
        self.columns = variables.typed(self.rows, self.kinds, {})
        self.learnt = Learnt({}, {}, variables.types(self.columns))
        evaluator = Evaluator(self.columns, variables.index(self.rows), self.learnt, True, "data")
        check_declared_size(parts, self.expressions, copies)
        factors = _evaluate(self.expressions, evaluator)
        _check_outcome(parts, factors, self.rows)
        self.factors = _with_checked_levels(factors, variables, self.rows, drop_missing)
        self.checksums = check_other_rows(self.expressions, factors, evaluator, layout)

    def build(
        self, terms: Terms, name: str, others: Any = 0, outcome: Encoder | None = None
    ) -> tuple[Encoder, Matrix]:
        terms = _without_second_constant(terms, self.factors)
        built = build_matrix(terms, self.factors, self.rows, others, name)
        built = built._replace(columns=built.with_rounding(self.expressions, self.columns))
        factors = {}
        for text in (text for term in terms for text in term if text in self.factors):
            levels = getattr(self.factors[text], "levels", None)
            factors[text] = Factor(self.parts.codes[text], levels, self.checksums.get(text))
        kinds = {c: self.kinds[c] for text in factors for c in self.expressions[text].columns}
        return Encoder(
            kinds, factors, terms, built.columns.columns or (), self.learnt, outcome
        ), built

    def dummies(self, built: Matrix) -> Mask:
        """The columns that a category or a truth value has a part in."""
        texts = {t for t, v in self.factors.items() if isinstance(v, Categories) or v.is_boolean}
        return np.array([not texts.isdisjoint(term) for term in built.terms], bool)


def _read_arguments(data: Table, given: Mapping[str, Any], named: Named) -> Sample:
    """A sample with all but its regressors and its outcome, in whose place it has the frame."""
    given = {**given, **{k: data.select(names, f"data (for {k})") for k, names in named.items()}}
    weights, counts = (
        None if given[k] is None else read_vector(given[k], k) for k in ("weights", "counts")
    )
    by = () if given["by"] is None else read_label_columns(given["by"], "by")
    frame = Argument("data", np.empty(data.shape[0]), None, data.axes[0])
    sample = Sample(frame, frame, None, weights, counts, labels_among(given), by=by)
    check_aligned(frame, weights, counts, *sample.labels, *by)
    return sample


def read_formula(
    formula: str, given: Mapping[str, Any], drop_missing: bool, may_absorb: bool
) -> Sample:
    """`given` has the data, the weights, the counts, by and the covariance's labels."""
    import_formulaic()
    data = as_table(given["data"], "data")
    available = data.with_index().names or []
    named = {k: column_names(value, MOST_COLUMNS if k == "by" else 3) for k, value in given.items()}
    named = {argument: columns for argument, columns in named.items() if columns}
    parts = parse(
        formula, data, [c for argument in _NO_REGRESSORS for c in named.get(argument, ())]
    )
    parts, effects = split_effects(parts, available)
    expressions = _read_expressions(parts, available)
    variables = Variables(data, expressions, "data", sum(effects, ()))
    sample = _read_arguments(data, given, named)
    if sample.by and effects:
        raise ValueError(
            "fe(...) is not offered with by; use C(...) in the mean, or call fit_formula on each "
            "group's rows"
        )
    _check_dot(formula, variables, named)

    vectors, labels = list(filter(None, (sample.weights, sample.counts))), sample.labels + sample.by
    rows = _usable_rows(variables, vectors, labels, drop_missing, bool(sample.by))
    counts = sample.counts and sample.counts.values
    sample.absorb = tuple(numbered(effect_labels(variables, columns), rows) for columns in effects)
    if effects:
        rows = without_singletons(sample.absorb, rows, counts)
        parts = parts._replace(mean=tuple(dict.fromkeys([CONSTANT, *parts.mean])))
    else:
        check_not_fixest(formula, parts, variables, named.get("groups", ()), may_absorb)
    time = sample.labels[0] if sample.labels and "time" in given else None
    layout = Layout(rows, sample.absorb + labels, time, bool(sample.by))
    # A bad count is refused later, or spoils only its own group.
    copies = float(rows.sum() if counts is None else np.fmax(counts[rows], 1).sum())
    design = _Design(parts, variables, layout, drop_missing, copies)
    check_size(parts, design.factors, copies, may_absorb)

    # y alone marks the incomplete rows. A complete row of no weight is not missing.
    others = np.where(variables.complete[~rows], 0, np.nan)[:, None]
    y, outcome = design.build(parts.outcome, "y", others)
    x, mean = design.build(parts.mean, "X", outcome=y)
    z, scale = (x, mean) if parts.scale is None else design.build(parts.scale, "Z", outcome=y)
    sample.x, sample.y = mean.columns, replace(outcome.columns, values=outcome.columns.values[:, 0])
    sample.z = replace(scale.columns, name="Z") if scale is not mean or effects else None
    if effects:  # they span the constant, which was there so that each category drops a level
        x, sample.x = replace(x, names=x.names[1:]), sample.x.select(slice(1, None))
    dummies = np.append(design.dummies(mean), design.dummies(scale))
    sample.formula = Formula(
        str(formula), x, z, tuple(named.items()), dummies if dummies.any() else None
    )
    return sample
