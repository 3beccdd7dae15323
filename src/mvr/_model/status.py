"""Say why the engine found no estimate for one fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mvr import _core
from mvr._common.errors import listing, named, too_few_rows
from mvr._common.flags import FLAGS, MEANINGS
from mvr._data.arrays import Argument, Floats, check_finite
from mvr._data.sample import Sample
from mvr._model.record import Record
from mvr._model.regressors import input_names
from mvr._model.scales import ScaleLike, needs_constant

_OR_DROP = "or pass collinear='drop'"
WRONG_START = (
    "start has the wrong length; it needs beta and then gamma, each with its intercept, "
    "as in Fit.params"
)


def constant_for_scale(is_formula: bool) -> str:
    how = "as in 'y ~ 0 + x | 1 + x'" if is_formula else "as a column of ones in Z"
    return f"give the scale a constant, {how}"


def _related_columns(names: Sequence[str], shares: Floats, least: float) -> tuple[bool, list[str]]:
    """Whether the constant has a share in a relation, and the columns that have."""
    sizes = np.abs(shares[: len(names) + 1])
    involved = sizes > least * sizes.max()
    return bool(involved[0]), [names[j] for j in np.flatnonzero(involved[1:]).tolist()]


def _collinear_message(argument: Argument, shares: Floats) -> str:
    names = input_names(argument.name, argument.values.shape[1], argument.columns)
    names = tuple(
        repr(name) if argument.columns else f"{name} ({argument.name}[:, {j}])"
        for j, name in enumerate(names)
    )
    is_rounded = argument.rounding is not None and bool(argument.rounding @ np.abs(shares[1:]))
    with_constant, columns = _related_columns(names, shares, 1e-4 if is_rounded else 1e-6)
    rounded = ""
    if is_rounded:
        rounded = ". That allows for rounding, since a column came as float32 or narrower"
    if with_constant and len(columns) == 1:
        return (
            f"{argument.name} is collinear with the added intercept: {columns[0]} is constant, so "
            f"it has no effect; remove it, {_OR_DROP}. If it is to be the intercept, pass "
            f"intercept=False{rounded}"
        )
    if with_constant:
        return (
            f"{argument.name} is collinear with the added intercept: {listing(columns, 20)} "
            f"combine to a constant; pass intercept='auto', or remove a column{rounded}"
        )
    if len(columns) == 1:
        return f"{argument.name} has a column of zeros, {columns[0]}; remove it, {_OR_DROP}"
    return (
        f"{argument.name} has collinear columns: {listing(columns or names, 20)}; "
        f"remove one of them, {_OR_DROP}{rounded}"
    )


def raise_for_status(record: Record, sample: Sample, scale: ScaleLike) -> None:
    """Refuse the sample, unless the solution holds an estimate."""
    if record.has_estimate:
        return
    status, x, z = record.status, sample.x, sample.z
    if status == _core.NOT_FINITE:
        check_finite(x, sample.y, z, among=sample.present, droppable=True)
        raise ValueError("X, y or Z has values whose squares overflow; rescale them")
    if status == _core.COLLINEAR:
        side, shares = record.collinear
        raise ValueError(_collinear_message((z or x) if side else x, shares))
    if status == _core.NO_POSITIVE_SCALE and record.width[1] == 0:
        raise ValueError(f"{(z or x).name} has no column for the scale; give it an intercept")
    if status == _core.NO_POSITIVE_SCALE and needs_constant(scale):
        raise ValueError(
            "the scale has no constant, so under this scale function the fit would depend on the "
            f"units of y; {constant_for_scale(sample.formula is not None)}"
        )
    if status == _core.FIRST_STEP_ON_BOUNDARY and not len(record.boundary):
        unsettled = MEANINGS[FLAGS["unsettled"]].sentence
        raise ValueError(
            f"efficient=True divides by the fitted scale, and {unsettled}; use the linear scale, "
            "or efficient=False"
        )
    if status == _core.TOO_FEW_ROWS:
        raise too_few_rows(record.nobs, max(sum(record.width), sum(sample.inputs)))
    if status == _core.FIRST_STEP_ON_BOUNDARY:
        raise ValueError(
            "efficient=True divides by the fitted scale, which is zero at "
            f"{named('row', record.boundary)}; use efficient=False, or shrink=True with the linear "
            "or exp scale"
        )
    raise ValueError(
        {
            _core.CONSTANT_Y: "y is constant, so there is no scale to fit; check the outcome",
            _core.EXACT_FIT: "X fits y exactly, so there is no scale to fit; "
            "check that y is not among the columns of X or computed from them",
            _core.NO_POSITIVE_SCALE: f"no combination of the columns of {(z or x).name} is "
            "positive on every row, as this scale needs; "
            + constant_for_scale(sample.formula is not None),
            _core.BAD_START: WRONG_START,
            _core.BAD_SCALE: "scale does not reach the standard deviation of y's residuals within "
            "the range of a double; it must increase from 0 to infinity, or y needs rescaling",
        }[status]
    )
