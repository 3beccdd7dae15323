"""From a frame to the columns of a formula, the same way at the fit and at every prediction."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mvr._data.arrays import Argument, Mask, read
from mvr._data.extras import require
from mvr._data.frames import column_labels, is_frame, is_pandas, refuse_dask, to_pandas


def import_formulaic() -> Any:
    return require("formulaic", "formula", "mvr.fit_formula")


def _pandas() -> Any:
    return require("pandas", "formula", "mvr.fit_formula")


def _categorical(column: Any, *args: Any, **kwargs: Any) -> Any:
    """formulaic's C, with whole numbers for levels, since integer columns arrive as floats."""
    if getattr(column, "dtype", None) == np.float64 and np.all(column % 1 == 0):
        column = column.astype(np.int64) if np.all(abs(column) < 2**63) else column
    return import_formulaic().transforms.TRANSFORMS["C"](column, *args, **kwargs)


def as_frame(data: Any, name: str) -> Any:
    refuse_dask(data, name)
    if isinstance(data, dict):
        one_row = all(np.isscalar(value) for value in data.values())
        return _pandas().DataFrame([data] if one_row else data)
    if not is_frame(data) or column_labels(data) is None:
        raise TypeError(
            f"{name} must be a data frame or a dict of columns, not {type(data).__name__}"
        )
    return data


def mentioned_columns(formula: str, available: list[str]) -> tuple[str, ...]:
    """The columns that the formula mentions."""
    quoted = r"`([^`]*)`|Q\(\s*['\"](.*?)['\"]\s*\)"
    mentioned = {a or b for a, b in re.findall(quoted, formula)}
    bare = re.sub(r"'[^']*'|\"[^\"]*\"", " ", re.sub(quoted, " ", formula))
    if re.search(r"(?<![\w.)\]])\.(?![\w.])", bare):
        return tuple(available)
    # A plain word before "(" is a function, and one before a single "=" is a keyword.
    for word, call in re.findall(r"(?<![\w.])([^\W\d][\w.]*+)(?!\s*=[^=])(\s*\()?", bare):
        if "." in word or not call:
            mentioned |= {word, word.partition(".")[0]}
    return tuple(name for name in available if name in mentioned)


def column_kind(column: Any, formula: str) -> str:
    """How a column enters the formula, here and at every prediction."""
    content = _pandas().api.types.infer_dtype(column)
    if content == "integer" and abs(column).max() > 2**53:
        wrapped = re.search(rf"\bC\(\s*`?{re.escape(column.name)}`?\s*[,)]", formula)
        return "category" if wrapped else "number"  # as floats, such identifiers would merge
    if content in ("integer", "floating", "mixed-integer-float", "decimal"):
        return "number"
    if content == "boolean":
        return "boolean"
    return "other" if column.dtype.kind in "mMc" else "category"


def typed_rows(frame: Any, rows: Mask, kinds: dict[str, str], name: str) -> Any:
    """These rows, with numbers that cannot overflow and with no empty category."""
    columns = {}
    for label, column in frame[rows].reset_index(drop=True).items():
        if kinds[label] == "category":
            declared = str(column.dtype) == "category"
            columns[label] = (
                column.cat.remove_unused_categories() if declared else column.astype(object)
            )
        elif kinds[label] == "other":
            columns[label] = column
        else:
            plain = column.astype(object) if str(column.dtype) == "category" else column
            numbers = read(plain, name).values.astype(np.float64)
            is_boolean = kinds[label] == "boolean" and np.isin(numbers, (0, 1)).all()
            columns[label] = numbers.astype(bool) if is_boolean else numbers
    return _pandas().DataFrame(columns, index=range(int(rows.sum())))


def check_no_lag(formula: str, rows: Mask) -> None:
    if not rows.all() and re.search(r"\blag\s*\(|\.(shift|diff)\s*\(", formula):
        raise ValueError(
            f"the formula takes a lag, which would skip row {np.argmin(rows)}, as that is missing "
            "or has no weight; add the lag to the data as a column"
        )


def materialise(spec: Any, frame: Any, name: str) -> Any:
    errors = import_formulaic().errors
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
    except TypeError as error:
        others = [label for label, column in frame.items() if column.dtype.kind in "mMc"]
        raise TypeError(
            f"the formula fails on {name}: {error}"
            + (f"; convert the dates in {others} to numbers, or use C(...)" if others else "")
        ) from error
    except errors.FormulaicError as error:
        raise ValueError(
            f"the formula fails on {name}: {error} It can use the data's columns, np and "
            "formulaic's transforms; add anything else as a column"
        ) from error


def spread_out(matrix: Any, rows: Mask, name: str) -> Argument:
    """The matrix's rows in their places in the input, and NaN in the others."""
    values = np.full((len(rows), matrix.shape[1]), np.nan)
    values[rows] = read(matrix.__wrapped__, name).values
    return Argument(name, values, tuple(map(str, matrix.columns)))


@dataclass(frozen=True)
class Encoder:
    """The fitted encodings of one side of a formula, and of its outcome."""

    spec: Any
    outcome_spec: Any
    variables: dict[str, str]  # with their kinds
    outcome_variables: dict[str, str]

    def encode(self, data: object, name: str) -> Argument:
        return _apply(self.spec, self.variables, data, name)

    def outcome(self, data: object) -> Argument:
        found = _apply(self.outcome_spec, self.outcome_variables, data, "X")
        return replace(found, name="y", values=found.values[:, 0])


def _apply(spec: Any, variables: dict[str, str], data: Any, name: str) -> Argument:
    frame = to_pandas(as_frame(data, name), tuple(variables), name)
    rows = frame.notna().all(axis=1).to_numpy()
    if not rows.any():
        columns = tuple(spec.column_names)
        return Argument(name, np.full((len(rows), len(columns)), np.nan), columns)
    check_no_lag(str(spec.formula), rows)
    matrix = materialise(spec, typed_rows(frame, rows, variables, name), name)
    encoded = spread_out(matrix, rows, name)
    return replace(encoded, row_labels=data.index if is_pandas(data) else None)


def columns_of(spec: Any, variables: dict[str, str]) -> dict[str, str]:
    factors = [factor for term in spec.formula for factor in term.factors]
    text = " ".join(f"`{f.expr}`" if f.expr in variables else f.expr for f in factors)
    return {name: variables[name] for name in mentioned_columns(text, list(variables))}
