"""Put the engine's status codes into words."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from mvr import _core
from mvr._data.arrays import Argument, Floats, Mask, check_finite
from mvr._data.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    LeverageWarning,
    check_size,
    listing,
    warn,
)
from mvr._data.sample import Sample
from mvr._model.regressors import input_names

_OR_DROP = "or pass collinear='drop'"
WRONG_START = (
    "start has the wrong length; it needs beta and then gamma, each with its intercept, "
    "as in Fit.params"
)
STATUS_NAMES = {
    _core.OK: "ok",
    _core.NOT_CONVERGED: "not_converged",
    _core.NOT_FINITE: "not_finite",
    _core.COLLINEAR: "collinear",
    _core.CONSTANT_Y: "constant_y",
    _core.EXACT_FIT: "exact_fit",
    _core.TOO_FEW_ROWS: "too_few_rows",
    _core.NO_POSITIVE_SCALE: "no_positive_scale",
    _core.BAD_SCALE: "bad_scale",
    _core.FIRST_STEP_ON_BOUNDARY: "first_step_on_boundary",
}


def have_estimates(reports: NDArray[np.void]) -> Mask:
    """For each fit of a batch."""
    return np.asarray((reports["status"] == _core.OK) | (reports["status"] == _core.NOT_CONVERGED))


def _collinear_message(argument: Argument, shares: Floats) -> str:
    inputs = argument.values.shape[1]
    sizes = np.abs(shares[: inputs + 1])
    involved = sizes > 1e-6 * sizes.max()
    names = input_names(argument.name, inputs, argument.columns)
    columns = [
        repr(names[j]) if argument.columns else f"{names[j]} ({argument.name}[:, {j}])"
        for j in np.flatnonzero(involved[1:])
    ]
    if involved[0]:
        what = "is constant" if len(columns) == 1 else "combine to a constant"
        return (
            f"{argument.name} is collinear with the added intercept: {listing(columns, 20)} "
            f"{what}; pass intercept='auto', or remove a column"
        )
    if len(columns) == 1:
        return f"{argument.name} has a column of zeros, {columns[0]}; remove it, {_OR_DROP}"
    return (
        f"{argument.name} has collinear columns: {listing(columns or names, 20)}; "
        f"remove one of them, {_OR_DROP}"
    )


def raise_for_status(solution: _core.Solution, sample: Sample) -> None:
    """Refuse the sample, unless the solution holds an estimate."""
    if solution.has_estimate:
        return
    status, x, z = solution.status, sample.x, sample.z
    if status == _core.NOT_FINITE:
        check_finite(x, sample.y, z, among=sample.present, droppable=True)
        raise ValueError("X, y or Z has values whose squares overflow; rescale them")
    if status == _core.COLLINEAR:
        side, shares = solution.collinear
        raise ValueError(_collinear_message((z or x) if side else x, shares))
    if status == _core.NO_POSITIVE_SCALE and solution.width[1] == 0:
        raise ValueError(f"{(z or x).name} has no column for the scale; give it an intercept")
    if status == _core.TOO_FEW_ROWS:
        check_size(solution.nobs, *solution.width)
        raise ValueError("X has too few rows; it needs more rows than parameters")
    raise ValueError(
        {
            _core.CONSTANT_Y: "y is constant, so there is no scale to fit; check the outcome",
            _core.EXACT_FIT: "X fits y exactly, so there is no scale to fit; "
            "check that y is not among the columns of X or computed from them",
            _core.NO_POSITIVE_SCALE: f"no combination of the columns of {(z or x).name} is "
            "positive on every row, as this scale needs; add an intercept or use scale='exp'",
            _core.BAD_START: WRONG_START,
            _core.BAD_SCALE: "scale does not reach the standard deviation of y's residuals within "
            "the range of a double; it must increase from 0 to infinity, or y needs rescaling",
            _core.FIRST_STEP_ON_BOUNDARY: "efficient=True divides by the fitted scale, which is "
            f"zero at rows {listing(solution.boundary)}; use efficient=False, or shrink=True",
        }[status]
    )


def _boundary_message(solution: _core.Solution) -> str:
    count, owned = len(solution.boundary), len(solution.unidentified)
    rows = f"{'row' if count == 1 else 'rows'} {listing(solution.boundary)} (Fit.boundary)"
    advice = " The standard errors of scale coefficients that only they identify are NaN."
    advice = advice if owned else ""
    if solution.pinned or 0 < owned < count or count > solution.width[0]:
        pinned = "they can pin coefficients of the mean, whatever the other rows say"
        if solution.pinned:
            pinned = (
                f"they alone pin {solution.pinned} of the mean's coefficients, whatever the other "
                "rows say, and those have no z-value"
            )
        return (
            f"the fitted scale is zero at {rows}. The mean fits these rows exactly, as in a group "
            f"with constant y, so {pinned}. Use a narrower scale, without the columns that "
            f"single them out, or shrink=True.{advice}"
        )
    return (
        f"the fitted scale is zero at {rows}. The estimate is valid, but the theory behind its "
        f"standard errors does not cover boundary rows; shrink=True avoids them.{advice}"
    )


def warn_about(solution: _core.Solution) -> None:
    if solution.effects_unsolved:
        warn(
            "the absorbed effects did not converge, as when few rows connect the factors' levels, "
            "so the estimates are approximate; raise max_iter, or absorb fewer factors",
            ConvergenceWarning,
        )
    if solution.status == _core.NOT_CONVERGED:
        warn(
            f"the fit did not converge in {solution.iterations} iterations; "
            "raise max_iter, or try another scale or fewer columns in Z",
            ConvergenceWarning,
        )
    if len(solution.boundary):
        warn(_boundary_message(solution), BoundaryWarning)
    count, row = solution.leverage_rows
    if count:
        warn(
            f"row {row}{f' and {count - 1} more have' if count > 1 else ' has'} leverage 1: the "
            "coefficients that such a row alone identifies cannot be refitted without it, so "
            "their HC3 standard errors are NaN",
            LeverageWarning,
        )
    if solution.failed_refits:
        warn(
            f"{solution.failed_refits} of HC3's leave-one-out refits did not converge, so its "
            "standard errors are approximate",
            ConvergenceWarning,
        )
    if solution.singular:
        warn(
            "the Hessian is singular at the estimate, so the minimum is not unique and the "
            "standard errors are NaN; use fewer columns in Z",
            RuntimeWarning,
        )
