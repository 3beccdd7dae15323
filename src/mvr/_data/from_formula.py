"""From a formula and a frame to the sample, learning the encodings on the way."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from mvr import _core
from mvr._common.errors import ModelWarning, brief, listing, warn
from mvr._data.alignment import check_aligned
from mvr._data.arrays import Argument, Mask, read_vector
from mvr._data.containers.table import MOST_COLUMNS, Table, column_names, no_such_column
from mvr._data.formula.columns import (
    as_table,
    column_kind,
    import_pandas,
    named_argument,
    pick_rows,
    to_pandas,
    type_of,
    typed_columns,
)
from mvr._data.formula.effects import effect_labels, split_effects, warn_of_fixest
from mvr._data.formula.encoder import Encoder, Factor, check_no_lag, code_levels, missing_rows
from mvr._data.formula.evaluation import (
    Categories,
    Evaluator,
    Learnt,
    checksum,
    depends_on_other_rows,
)
from mvr._data.formula.limits import declared_width
from mvr._data.formula.neighbours import warn_of_neighbours, warn_of_skipped_rows
from mvr._data.formula.parsing import (
    Expression,
    Parts,
    factors_of,
    import_formulaic,
    parse,
    read_expression,
    with_constant,
)
from mvr._data.formula.structure import find_structure
from mvr._data.labels import RowLabels, numbered, read_label_columns, without_singletons
from mvr._data.sample import Formula, Sample, labels_among
from mvr._data.text import CONVERT, check_levels, labelled_numbers, numbers_as_text

_NARROW = 20  # columns of a transform, up to which evaluating it costs little


def _is_quantity(data: Table, label: str) -> bool:
    """Whether the frame has such a column, with numbers of more than two values."""
    column = to_pandas(data, (label,), "data")[label] if label in (data.names or ()) else None
    return column is not None and column.dtype.kind in "iuf" and column.nunique() > 2


def _read_expressions(parts: Parts, available: list[str]) -> dict[str, Expression]:
    factors = factors_of([*parts.outcome, *parts.mean, *(parts.scale or ())])
    expressions = {text: read_expression(text, code, available) for text, code in factors.items()}
    for expression in expressions.values():
        for label in expression.unknown:
            raise no_such_column("data", label, available, in_formula=True)
        if "exp10" in expression.functions:
            warn("formulaic's exp10(x) is x**10; for 10**x write I(10**x)", ModelWarning)
    return expressions


def _usable_rows(
    frame: Any, vectors: list[Argument], labels: tuple[RowLabels, ...], drop_missing: bool, by: bool
) -> tuple[Mask, Mask]:
    """The rows of the fit, which alone may shape the encodings; and the complete rows."""
    absent = frame.isna().to_numpy()
    weighty, complete = np.ones(len(frame), dtype=bool), ~absent.any(axis=1)
    for vector in vectors:
        weighty &= vector.values != 0
    usable = weighty & complete
    if drop_missing:
        for missing in [np.isnan(v.values) for v in vectors] + [found.missing for found in labels]:
            usable &= ~missing
    elif (weighty & ~complete).any() and not by:  # where only that row's group fails
        row, column = np.argwhere(absent & weighty[:, None])[0]
        raise ValueError(
            f"data has a missing value at row {row}, column {frame.columns[column]!r}; "
            "remove or replace it, or pass missing='drop'"
        )
    if not usable.any():
        empty = [repr(label) for label in frame.columns[absent.all(axis=0)]] if len(frame) else []
        cause = f", since column {listing(empty)} has no value" if empty else ""
        raise ValueError(f"data has too few rows: none is complete and has weight{cause}")
    return usable, complete


def _text_causes(
    expressions: Mapping[str, Expression], factors: Mapping[str, Any], frame: Any
) -> dict[str, str]:
    """For each factor that is categorical only because numbers arrived as text, the cause."""
    causes = {}
    for text, expression in expressions.items():
        if isinstance(factors[text], Categories) and not expression.functions - {"I"}:
            for label in expression.columns:
                column = frame[label]
                is_declared = str(column.dtype) == "category"
                if cause := (labelled_numbers if is_declared else numbers_as_text)(column):
                    causes[text] = f"column {label!r} {cause}"
    return causes


def _check_outcome(terms: Any, factors: Mapping[str, Any], frame: Any) -> None:
    texts = list(factors_of(terms))
    if len(terms) != 1 or sum(len(getattr(factors[t], "columns", "1")) > 1 for t in texts):
        raise ValueError(
            f"the formula's outcome must be one numeric column, not {listing(list(terms))}; "
            "for arithmetic write I(...)"
        )
    for text in texts:
        if isinstance(factors[text], Categories):
            values = frame[text] if text in frame else factors[text].values
            example = brief(values.dropna().iloc[0])
            cause = numbers_as_text(values, certain=True)
            advice = f"{cause}; {CONVERT}" if cause else "is text or categorical"
            if not cause:
                quoted = text if text.isidentifier() or text not in frame else f"`{text}`"
                advice += f"; for the share of one level write I({quoted} == {example})"
            raise ValueError(
                f"the formula's outcome must be one numeric column, and {text!r} {advice}"
            )


def _find_levels(values: Categories, complete: Mask) -> list[Any]:
    if values.levels is not None:
        return list(values.levels)
    used = values.values if complete.all() else values.values[complete]
    if str(used.dtype) == "category":
        return list(used.cat.remove_unused_categories().cat.categories)
    return list(import_pandas().Categorical(used.unique().astype(object)).categories)


def _check_size(
    parts: Parts, widths: Mapping[str, int], advice: Callable[[Any], str], observations: float
) -> None:
    """Before any column is built. `widths` is a lower limit on each factor's columns."""
    terms = [*parts.mean, *(parts.mean if parts.scale is None else parts.scale)]
    sizes = [math.prod(widths[text] for text in factors_of([term])) for term in terms]
    total, widest = sum(sizes), max(sizes, default=0)
    if total <= _core.MAX_PARAMETERS and (total < observations or widest <= 1):
        return
    problem = f"the limit is {_core.MAX_PARAMETERS}"
    if total <= _core.MAX_PARAMETERS:
        problem = f"data has too few rows, {observations:.0f}"
    term = terms[sizes.index(widest)]
    cause = (
        f"the term {term} has {widest} columns; {advice(term)}" if widest > 1 else "use fewer terms"
    )
    raise ValueError(f"the formula gives at least {total} parameters and {problem}: {cause}")


def _evaluate(
    expressions: Mapping[str, Expression], evaluator: Evaluator, outcome: Any, frame: Any
) -> dict[str, Any]:
    factors = {text: evaluator.evaluate(text, found, None) for text, found in expressions.items()}
    _check_outcome(outcome, factors, frame)
    for text, values in factors.items():
        columns = getattr(values, "columns", {}).values()
        is_lost = any(not np.isfinite(column).any() for column in columns)
        if is_lost or missing_rows({text: values}, evaluator.rows).all():
            raise ValueError(
                f"the formula's {text!r} is NaN on every row, or infinite, "
                "as when a transform learns from a NaN or from the log of zero; remove the rows "
                "that give one"
            )
    return factors


def _warn_of_levels(levels: Mapping[str, list[Any]], causes: Mapping[str, str]) -> None:
    for text, found in levels.items():
        if len(set(map(str, found))) < len(found):
            twins = next((a, b) for a, b in combinations(found, 2) if str(a) == str(b))
            raise ValueError(
                f"the formula's {text} has the levels {twins[0]!r} and {twins[1]!r}, which differ "
                "only in type; convert the column to one type, as with astype(str)"
            )
        if text in causes:
            warn(
                f"{causes[text]}, so it enters as {len(found)} categories; {CONVERT}, or "
                f"write C({text}) if categories are meant",
                ModelWarning,
            )
        else:
            check_levels(found, f"the formula's {text}")


def _warn_of_dot(formula: str, variables: tuple[str, ...], named: Mapping[str, Any]) -> None:
    """A column that the formula uses without naming it came in through a dot."""
    for argument, columns in named.items():
        for column in columns:
            if column in variables and not re.search(rf"(?<!\w){re.escape(column)}(?!\w)", formula):
                warn(
                    f"the formula's '.' includes {column!r}, which is also in {argument}; to leave "
                    f"it out, write '. - `{column}`'",
                    ModelWarning,
                )


def read_formula(
    formula: str, given: Mapping[str, Any], drop_missing: bool, may_absorb: bool
) -> Sample:
    """`given` has the data, the weights, the counts, by and the covariance's labels."""
    import_formulaic()
    data = as_table(given["data"], "data")
    available = data.names or []
    apart = column_names(given["by"], MOST_COLUMNS)
    parts = parse(formula, available, partial(_is_quantity, data), apart)
    parts, effects = split_effects(parts, available)
    expressions = _read_expressions(parts, available)
    variables = tuple(dict.fromkeys(c for found in expressions.values() for c in found.columns))
    frame = to_pandas(data, tuple(dict.fromkeys(sum(effects, variables))), "data")

    named, given = {}, dict(given)
    for name, value in given.items():
        if names := column_names(value, MOST_COLUMNS if name == "by" else 3):
            take = Table.select if name == "by" else named_argument
            named[name], given[name] = names, take(data, names, f"data (for {name})")
    by = () if given["by"] is None else read_label_columns(given["by"], "by")
    if by and effects:
        raise ValueError(
            "fe(...) is not offered with by; use C(...) in the mean with collinear='drop', or call "
            "fit_formula on each group's rows"
        )
    _warn_of_dot(formula, variables, named)
    vectors = {k: read_vector(given[k], k) for k in ("weights", "counts") if given[k] is not None}
    labels, whole = labels_among(given), Argument("data", np.empty(len(frame)), None, data.axes[0])
    check_aligned(whole, *vectors.values(), *labels, *by)
    rows, complete = _usable_rows(frame, [*vectors.values()], labels + by, drop_missing, bool(by))
    absorb = tuple(numbered(effect_labels(frame, columns), rows) for columns in effects)
    if absorb:
        counts = vectors["counts"].values if "counts" in vectors else None
        rows = without_singletons(absorb, rows, counts)
        parts = parts._replace(mean=with_constant(parts.mean))
    else:
        warn_of_fixest(formula, parts, frame, named.get("groups", ()), may_absorb)
    check_no_lag(expressions, rows)

    declared = {expression.declared_category for expression in expressions.values()}
    kinds = {c: column_kind(pick_rows(frame[c], rows), c in declared) for c in variables}
    columns = typed_columns(frame, rows, kinds, {}, "data")
    learnt = Learnt({}, {}, {label: type_of(column) for label, column in columns.items()})
    evaluator = Evaluator(columns, int(rows.sum()), learnt, True, "data")
    copies = vectors["counts"].values[rows].sum() if "counts" in vectors else evaluator.rows
    widths = {text: declared_width(found.tree) for text, found in expressions.items()}
    if max(widths.values(), default=1) > _NARROW:
        _check_size(parts, widths, lambda _: "ask for fewer", copies)
    factors = _evaluate(expressions, evaluator, parts.outcome, frame)

    # A transform can make a row missing, and its level is then no level.
    defined = ~missing_rows(factors, evaluator.rows) | (not drop_missing)
    levels = {t: _find_levels(v, defined) for t, v in factors.items() if isinstance(v, Categories)}
    causes = _text_causes(expressions, factors, frame)

    def advice(term: Any) -> str:
        texts = list(factors_of([term]))
        if cause := next((causes[text] for text in texts if text in causes), None):
            return f"{cause}; {CONVERT}"
        if not any(text in levels for text in texts):
            return "ask for fewer"
        absorbs = may_absorb and term in parts.mean and all(text in levels for text in texts)
        return "absorb it with fe(...), or merge its levels" if absorbs else "merge its levels"

    widths = {t: len(levels[t]) - 1 if t in levels else len(v.columns) for t, v in factors.items()}
    _check_size(parts, widths, advice, copies)
    time = labels[0] if labels and "time" in given else None
    warn_of_neighbours(expressions, factors, levels, (*absorb, *labels, *by), time, evaluator)
    if not rows.all():
        warn_of_skipped_rows(expressions, factors, frame, rows, evaluator)
    _warn_of_levels(levels, causes)
    checksums = {
        text: checksum(values)
        for text, values in factors.items()
        if depends_on_other_rows(text, expressions[text], values, evaluator)
    }
    for text, found in levels.items():
        factors[text] = code_levels(text, factors[text], found, "data", defined)

    def encoder_of(terms: Any, outcome: Encoder | None) -> Encoder:
        own = {t: Factor(c, levels.get(t), checksums.get(t)) for t, c in factors_of(terms).items()}
        used = {c: kinds[c] for text in own for c in expressions[text].columns}
        return Encoder(used, own, *find_structure(terms, factors), learnt, outcome)

    y = encoder_of(parts.outcome, None)
    x = encoder_of(parts.mean, y)
    z = x if parts.scale is None else encoder_of(parts.scale, y)
    # The mean was encoded with a constant, so that each category drops its first level. Now remove
    # the constant, which the effects span.
    x = replace(x, products=x.products[1:], names=x.names[1:]) if absorb else x
    # y alone marks the incomplete rows. A complete row of no weight is not missing.
    outcome = y.build(factors, rows, np.where(complete[~rows], 0, np.nan)[:, None], "y")
    scale = None if z is x else z.build(factors, rows, 0, "Z")
    if scale and absorb and parts.scale is None and scale.columns == z.names:
        mean = Argument("X", scale.values[:, 1:], x.names)  # which spares a copy
    else:
        mean = x.build(factors, rows, 0, "X")
    return Sample(
        x.with_rounding(mean, factors, frame),
        replace(outcome, values=outcome.values[:, 0]),
        scale and z.with_rounding(scale, factors, frame),
        vectors.get("weights"),
        vectors.get("counts"),
        labels,
        Formula(str(formula), x, z, tuple(named.items())),
        absorb,
        by=by,
    )
