"""mvr.fit_formula: formulaic builds the columns, and mvr.fit does the rest."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mvr._covariances import HAC, Bootstrap, Cluster
from mvr._extras import require
from mvr._fit import fit
from mvr._frames import column_labels, is_dask, is_frame, is_pandas, to_pandas
from mvr._input import Argument, LazyInput, check_aligned, read, read_vector
from mvr._result import Fit
from mvr._sample import labels_of
from mvr._scales import ScaleLike

Mask = NDArray[np.bool_]


def _formulaic() -> Any:
    return require("formulaic", "formula", "mvr.fit_formula")


def _categorical(column: Any, *args: Any, **kwargs: Any) -> Any:
    """formulaic's C, with whole numbers for levels, since integer columns arrive as floats."""
    if getattr(column, "dtype", None) == np.float64 and np.all(column % 1 == 0):
        column = column.astype(np.int64) if np.all(abs(column) < 2**63) else column
    return _formulaic().transforms.TRANSFORMS["C"](column, *args, **kwargs)


def _as_frame(data: Any, name: str) -> Any:
    if is_dask(data):
        raise LazyInput(name)
    if isinstance(data, dict):
        return require("pandas", "formula", "mvr.fit_formula").DataFrame(data)
    if not is_frame(data) or column_labels(data) is None:
        raise TypeError(
            f"{name} must be a data frame or a dict of columns, not {type(data).__name__}"
        )
    return data


def _variables(formula: str, available: list[str]) -> tuple[str, ...]:
    """The columns that the formula mentions."""
    quoted = r"`([^`]*)`|Q\(\s*['\"](.*?)['\"]\s*\)"
    mentioned = {a or b for a, b in re.findall(quoted, formula)}
    bare = re.sub(r"'[^']*'|\"[^\"]*\"", " ", re.sub(quoted, " ", formula))
    if re.search(r"(?<![\w.)\]])\.(?![\w.])", bare):
        return tuple(available)
    # A word before "(" is a function, and one before a single "=" is a keyword.
    for word in re.findall(r"(?<![\w.])[^\W\d][\w.]*+(?!\s*(?:\(|=[^=]))", bare):
        mentioned |= {word, word.partition(".")[0]}
    return tuple(name for name in available if name in mentioned)


def _complete(frame: Any, rows: Mask, formula: str) -> Any:
    """These rows, typed so that arithmetic cannot overflow and no category is empty."""
    pandas, columns = require("pandas", "formula", "mvr.fit_formula"), {}
    for name, column in frame[rows].reset_index(drop=True).items():
        content = pandas.api.types.infer_dtype(column)
        if content == "categorical":
            columns[name] = column.cat.remove_unused_categories()
        elif content == "boolean":
            columns[name] = column.astype(bool)
        elif content == "integer" and f"C({name}" in formula and abs(column).max() > 2**53:
            columns[name] = column.astype(object)  # identifiers, which floats would merge
        elif content in ("integer", "floating", "mixed-integer-float", "decimal"):
            columns[name] = column.astype(np.float64)
        else:
            columns[name] = column if column.dtype.kind in "mMc" else column.astype(object)
    return pandas.DataFrame(columns, index=range(int(rows.sum())))


def _materialise(spec: Any, frame: Any, name: str) -> Any:
    errors = _formulaic().errors
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", errors.DataMismatchWarning)
            return spec.get_model_matrix(frame, context={"C": _categorical}, na_action="ignore")
    except errors.DataMismatchWarning as warning:
        found = re.search(r"\{.*\}", str(warning))
        raise ValueError(
            f"{name} has a category that the fit never saw: {found[0] if found else warning}; "
            "remove those rows, or fit on data that has it"
        ) from None
    except errors.FormulaicError as error:
        raise ValueError(
            f"the formula fails on {name}: {error} It can use the data's columns, np and "
            "formulaic's transforms; add anything else as a column"
        ) from error


def _spread_out(matrix: Any, rows: Mask, name: str) -> Argument:
    """The matrix's rows in their places in the input, and NaN in the others."""
    values = np.full((len(rows), matrix.shape[1]), np.nan)
    values[rows] = read(matrix.__wrapped__, name).values
    return Argument(name, values, tuple(map(str, matrix.columns)))


@dataclass(frozen=True)
class Encoder:
    """The fitted encodings of one side of a formula, and of its outcome."""

    spec: Any
    outcome_spec: Any
    variables: tuple[str, ...]
    outcome_variables: tuple[str, ...]

    def encode(self, data: object, name: str) -> Argument:
        return _apply(self.spec, self.variables, data, name)

    def outcome(self, data: object) -> Argument:
        found = _apply(self.outcome_spec, self.outcome_variables, data, "X")
        return replace(found, name="y", values=found.values[:, 0])


def _apply(spec: Any, variables: tuple[str, ...], data: Any, name: str) -> Argument:
    frame = to_pandas(_as_frame(data, name), variables, name)
    rows = frame.notna().all(axis=1).to_numpy()
    if not rows.any():
        columns = tuple(spec.column_names)
        return Argument(name, np.full((len(rows), len(columns)), np.nan), columns)
    matrix = _materialise(spec, _complete(frame, rows, str(spec.formula)), name)
    encoded = _spread_out(matrix, rows, name)
    return replace(encoded, row_labels=data.index if is_pandas(data) else None)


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
    parts = [getattr(matrices, "lhs", None), *(right if isinstance(right, tuple) else [right])]
    if len(parts) > 3 or any(not hasattr(part, "shape") for part in parts):
        raise ValueError(f"formula is {formula!r}; it must be 'y ~ mean' or 'y ~ mean | scale'")
    if parts[0].shape[1] != 1:
        raise ValueError(
            f"the formula's outcome must be one numeric column, not {list(parts[0].columns)}"
        )
    return parts


def _names_in(spec: Any, variables: Iterable[str]) -> tuple[str, ...]:
    factors = [factor for term in spec.formula for factor in term.factors]
    text = " ".join(f"`{f.expr}`" if f.expr in variables else f.expr for f in factors)
    return _variables(text, list(variables))


def fit_formula(formula: str, data: Any, scale: ScaleLike = "linear", **options: Any) -> Fit:
    """Fit a formula such as "y ~ x + C(g) | z" to a data frame.

    The part after "|" is the scale's, and is the mean's by default. `weights`, `counts` and a
    covariance's `groups` or `time` may be column names. The other options are those of `fit`.
    The result's methods take frames, and encode them as the fit did.
    """
    formulaic = _formulaic()
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as 'y ~ x', not {type(formula).__name__}")
    for name, how in ("Z", "its part after '|'"), ("intercept", "'0 +' to remove an intercept"):
        if name in options:
            raise TypeError(f"fit_formula takes no {name}; in the formula, use {how}")
    data = _as_frame(data, "data")
    variables = _variables(formula, column_labels(data) or [])
    frame = to_pandas(data, variables, "data")
    _resolve_names(options, data)
    rows = _usable_rows(frame, options, data.index if is_pandas(data) else None)

    frame = _complete(frame, rows, formula)
    context = {"__formulaic_variables_available__": list(variables)}
    try:
        parsed = formulaic.Formula(formula, _context=context)
    except formulaic.errors.FormulaicError as error:
        raise ValueError(f"formula is not valid: {error}") from error
    parts = _split(formula, _materialise(parsed, frame, "data"))
    specs = [part.model_spec for part in parts]
    y, X, *Z = (_spread_out(part, rows, "data") for part in parts)
    result = fit(X, y, scale, Z=Z[0] if Z else None, intercept=False, **options)

    model, outcome_variables = result._model, _names_in(specs[0], variables)
    mean, spread = (
        terms._replace(
            encoder=Encoder(spec, specs[0], _names_in(spec, variables), outcome_variables)
        )
        for terms, spec in [(model.mean, specs[1]), (model.spread, specs[-1])]
    )
    return Fit(model._replace(mean=mean, spread=spread, formula=formula), result._numbers)
