"""From a formula and a frame to the sample."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mvr._data.arrays import Argument, Mask, check_aligned, read_vector
from mvr._data.encoder import (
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
from mvr._data.frames import column_labels, is_pandas, to_pandas
from mvr._data.labels import RowLabels
from mvr._data.sample import Formula, Sample


def _usable_rows(
    frame: Any, vectors: list[Argument], labels: RowLabels | None, drop_missing: bool
) -> Mask:
    """The rows that the fit will use, which alone may shape the encodings."""
    absent = frame.isna().to_numpy()
    weighty, complete = np.ones(len(frame), dtype=bool), ~absent.any(axis=1)
    for vector in vectors:
        weighty &= vector.values != 0
    if drop_missing:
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


def read_formula(
    formula: str,
    data: Any,
    weights: Any,
    counts: Any,
    read_labels: Callable[[Callable[[Any, str], Any]], RowLabels | None],
    drop_missing: bool,
) -> Sample:
    formulaic = import_formulaic()
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as 'y ~ x', not {type(formula).__name__}")
    data = as_frame(data, "data")

    def column(value: Any, name: str) -> Any:
        if not isinstance(value, str):
            return value
        return to_pandas(data, (value,), f"data (for {name})")[value]

    variables = mentioned_columns(formula, column_labels(data) or [])
    frame = to_pandas(data, variables, "data")
    vectors = {
        name: read_vector(column(value, name), name)
        for name, value in {"weights": weights, "counts": counts}.items()
        if value is not None
    }
    labels, index = read_labels(column), data.index if is_pandas(data) else None
    check_aligned(Argument("data", np.empty(len(frame)), None, index), *vectors.values(), labels)
    rows = _usable_rows(frame, list(vectors.values()), labels, drop_missing)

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
    outcome = columns_of(specs[0], kinds)
    x, z = (Encoder(s, specs[0], columns_of(s, kinds), outcome) for s in (specs[1], specs[-1]))
    return Sample(
        replace(X, name="X"),
        replace(y, name="y", values=y.values[:, 0]),
        replace(Z[0], name="Z") if Z else None,
        vectors.get("weights"),
        vectors.get("counts"),
        labels,
        Formula(formula, x, z),
    )
