"""mvr.fit_formula: formulaic builds the columns, and mvr.fit does the rest."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from mvr._covariances import HAC, Bootstrap, Cluster
from mvr._encoder import (
    Encoder,
    as_frame,
    check_no_lag,
    column_kind,
    columns_of,
    import_formulaic,
    materialise,
    mentioned_columns,
    spread_out,
    typed_rows,
)
from mvr._fit import fit
from mvr._frames import column_labels, is_pandas, to_pandas
from mvr._input import Argument, Mask, check_aligned, read_vector
from mvr._result import Fit
from mvr._sample import labels_of
from mvr._scales import ScaleLike


def _resolve_names(options: dict[str, Any], data: Any) -> None:
    """Replace the column names among the options by the columns."""

    def column(value: Any, name: str) -> Any:
        return (
            to_pandas(data, (value,), f"data (for {name})")[value]
            if isinstance(value, str)
            else value
        )

    for name in "weights", "counts":
        options[name] = column(options.get(name), name)
    cov = options.get("cov")
    if isinstance(cov, Cluster | Bootstrap):
        options["cov"] = replace(cov, groups=column(cov.groups, "groups"))
    elif isinstance(cov, HAC):
        options["cov"] = replace(cov, time=column(cov.time, "time"))


def _usable_rows(frame: Any, options: dict[str, Any], index: Any) -> Mask:
    """The rows that the fit will use, which alone may shape the encodings."""
    absent = frame.isna().to_numpy()
    weighty, complete = np.ones(len(frame), dtype=bool), ~absent.any(axis=1)
    labels = labels_of(options.get("cov"))
    vectors = [
        read_vector(options[name], name)
        for name in ("weights", "counts")
        if options[name] is not None
    ]
    check_aligned(Argument("data", np.empty(len(frame)), None, index), *vectors, labels)
    for vector in vectors:
        weighty &= vector.values != 0
    if options.get("missing") == "drop":
        for missing in [np.isnan(v.values) for v in vectors] + ([labels.missing] if labels else []):
            complete &= ~missing
    elif (absent & weighty[:, None]).any():
        row, column = np.argwhere(absent & weighty[:, None])[0]
        raise ValueError(
            f"data has a missing value at row {row}, column {frame.columns[column]!r}; "
            "remove or replace it, or pass missing='drop'"
        )
    usable: Mask = weighty & complete
    if not usable.any():
        raise ValueError("data has too few rows: none is complete and has weight")
    return usable


def _split(formula: str, matrices: Any) -> list[Any]:
    """The outcome's matrix, the mean's, and the scale's if it has its own."""
    right = getattr(matrices, "rhs", None)
    parts: list[Any] = [
        getattr(matrices, "lhs", None),
        *(right if isinstance(right, tuple) else [right]),
    ]
    if len(parts) > 3 or any(not hasattr(part, "shape") for part in parts):
        raise ValueError(f"formula is {formula!r}; it must be 'y ~ mean' or 'y ~ mean | scale'")
    if parts[0].shape[1] != 1:
        raise ValueError(
            f"the formula's outcome must be one numeric column, not {list(parts[0].columns)}"
        )
    return parts


def fit_formula(formula: str, data: Any, scale: ScaleLike = "linear", **options: Any) -> Fit:
    """Fit a formula such as "y ~ x + C(g) | z" to a data frame.

    The part after "|" is the scale's, and is the mean's by default. `weights`, `counts` and a
    covariance's `groups` or `time` may be column names. The other options are those of `fit`.
    The result's methods take frames, and encode them as the fit did.
    """
    formulaic = import_formulaic()
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as 'y ~ x', not {type(formula).__name__}")
    for name, how in ("Z", "its part after '|'"), ("intercept", "'0 +' to remove an intercept"):
        if name in options:
            raise TypeError(f"fit_formula takes no {name}; in the formula, use {how}")
    data = as_frame(data, "data")
    variables = mentioned_columns(formula, column_labels(data) or [])
    frame = to_pandas(data, variables, "data")
    _resolve_names(options, data)
    rows = _usable_rows(frame, options, data.index if is_pandas(data) else None)

    check_no_lag(formula, rows)
    kinds = {name: column_kind(frame[name][rows], formula) for name in variables}
    frame = typed_rows(frame, rows, kinds, "data")
    context = {"__formulaic_variables_available__": list(variables)}
    try:
        parsed = formulaic.Formula(formula, _context=context)
    except formulaic.errors.FormulaicError as error:
        raise ValueError(f"formula is not valid: {error}") from error
    parts = _split(formula, materialise(parsed, frame, "data"))
    specs = [part.model_spec for part in parts]
    y, X, *Z = (spread_out(part, rows, "data") for part in parts)
    for side in y, X, *Z:
        for j in np.flatnonzero(np.isnan(side.values).all(axis=0)):
            raise ValueError(
                f"the formula's {(side.columns or ())[j]!r} is NaN on every row, "
                "as when a transform learns from a NaN; remove the rows that give one"
            )
    result = fit(X, y, scale, Z=Z[0] if Z else None, intercept=False, **options)

    model, outcome_variables = result._model, columns_of(specs[0], kinds)
    mean, spread = (
        terms._replace(encoder=Encoder(spec, specs[0], columns_of(spec, kinds), outcome_variables))
        for terms, spec in [(model.mean, specs[1]), (model.spread, specs[-1])]
    )
    return Fit(model._replace(mean=mean, spread=spread, formula=formula), result._numbers)
