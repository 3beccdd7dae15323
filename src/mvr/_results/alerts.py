"""The warnings that a fit, or a batch of fits, gives as it is made."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mvr import _core
from mvr._common.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    LeverageWarning,
    ModelWarning,
    listing,
    of_rows,
    warn,
)
from mvr._data.arrays import Mask
from mvr._model import advice
from mvr._model.estimates import AnyEstimates, lost_in_rounding, undecided
from mvr._model.specification import Specification
from mvr._model.status import STATUS_NAMES
from mvr._results.fits import Fits


def _owned(solution: _core.Solution) -> int:
    """The directions of gamma that only boundary rows identify."""
    return len(solution.unidentified) - solution.flat - solution.lone


def _has_only_lone_rows_on_boundary(solution: _core.Solution) -> bool:
    """Each has a dummy of its own in the mean and in the scale, so one warning tells of both."""
    are_lone = 0 < len(solution.boundary) == _owned(solution) == solution.lone
    return are_lone and not solution.zero_errors[0]


def _lone_message(spec: Specification, estimates: AnyEstimates) -> str:
    unit = advice.unit_of(spec)
    names = [spec.names[j] for j in np.flatnonzero(undecided(estimates))]
    return (
        f"the standard error is NaN for {listing(names, 4)}: a single {unit} decides "
        f"{'each' if len(names) > 1 else 'it'}, as it does a dummy of its own, and one {unit} "
        "cannot show its own error"
    )


def _boundary_message(
    spec: Specification, solution: _core.Solution, estimates: AnyEstimates
) -> str:
    count, owned, pins = len(solution.boundary), _owned(solution), solution.zero_errors[0]
    text = "the fitted scale is zero at {rows} (Fit.boundary). "
    remedy = advice.against_boundary(spec.shrink)
    if _has_only_lone_rows_on_boundary(solution):
        text += f"To avoid that, use {advice.narrower_scale(spec)}, or {remedy}. Besides, "
        return of_rows(text, solution.boundary) + _lone_message(spec, estimates)
    if 2 in spec.absorbed.lengths and owned and count > 1:
        text += (
            "In an absorbed level of two rows, the effect can fit either row exactly. So take out "
            "of the scale any column that tells a level's rows apart, such as the period."
        )
    elif pins or 0 < owned < count or count > solution.width[0]:
        pinned = "can pin coefficients of the mean, whatever the other rows say"
        if pins > count:  # more than they can pin
            pinned += f"; and the errors of {pins} of those are lost in rounding"
        elif pins:
            pinned = (
                f"alone {{pins|pin}} {pins} of the mean's coefficients, whatever the "
                "other rows say, and those have no standard error"
            )
        text += (
            "{Its residual is|Their residuals are} zero, as in a group with constant y, or else "
            "negligible beside the other rows', as when y has a gross outlier. So "
            f"{{it|they}} {pinned}. Check y, or use a narrower scale, without the columns that "
            f"single {{it|them}} out, or {remedy}."
        )
    else:
        caveat = "is valid, but" if spec.scale == "linear" else "may be one of several minima, and"
        text += (
            f"The estimate {caveat} the theory behind its standard errors does not cover "
            f"boundary rows. To avoid them, use {advice.narrower_scale(spec)}, or {remedy}."
        )
    if owned:
        text += " The standard errors of scale coefficients that only {it identifies|they identify}"
    return of_rows(text + " are NaN." * bool(owned), solution.boundary)


def _warn_of_errors(spec: Specification, solution: _core.Solution, estimates: AnyEstimates) -> None:
    if solution.lone and not _has_only_lone_rows_on_boundary(solution):
        warn(_lone_message(spec, estimates), LeverageWarning)
    if solution.singular:
        warn(
            "the Hessian is singular at the estimate, so the minimum is not unique and the "
            f"standard errors are NaN; use {advice.narrower_scale(spec)}",
            RuntimeWarning,
        )
    elif solution.flat:
        free = np.flatnonzero(np.isnan(estimates.se))
        sides = free[free < spec.x.size], free[free >= spec.x.size]
        lists = [listing([spec.names[j] for j in side], 4) for side in sides if len(side)]
        warn(
            "the minimum is not unique, as where a level of two rows fixes only the sum of their "
            f"scales. So there is no standard error for {' or for '.join(lists)}, and other "
            f"values fit as well; use {advice.narrower_scale(spec)}",
            RuntimeWarning,
        )
    if spec.assume and np.any(np.diag(estimates.cov) < 0):
        warn(
            f"under assume={spec.assume!r} some variances come out negative in this sample, "
            "so their standard errors are NaN; use assume=None",
            RuntimeWarning,
        )
    if solution.swamped and solution.scale_range is not None:
        least, greatest = solution.scale_range
        warn(
            f"the fitted scale runs from {least:.2g} to {greatest:.2g}, as when y has a gross "
            "outlier or a code for a missing value. Rounding in the loud rows can then spoil the "
            "quiet rows' standard errors; check y"
            + ", or use a higher power"
            * (getattr(spec.scale, "a", 1) < 1),
            RuntimeWarning,
        )
    if shortfall := advice.shortfall_of_hc0(spec, estimates.nobs):
        warn(shortfall, ModelWarning)
    if any(solution.zero_errors) and not (len(solution.boundary) or solution.swamped):
        errorless = np.flatnonzero(lost_in_rounding(estimates)).tolist()
        warn(advice.errorless(spec, errorless), RuntimeWarning)


def warn_about_fit(spec: Specification, solution: _core.Solution, estimates: AnyEstimates) -> None:
    if solution.effects_unsolved:
        warn(
            "the absorbed effects did not converge, as when few rows connect the factors' levels, "
            "so the estimates are approximate; raise max_iter, or absorb fewer factors",
            ConvergenceWarning,
        )
    if solution.status == _core.NOT_CONVERGED:
        warn(
            f"the fit did not converge in {solution.iterations} iterations; raise max_iter, or "
            f"try another scale function or {advice.narrower_scale(spec)}",
            ConvergenceWarning,
        )
    if solution.lower_loss:
        warn(
            "the loss has more than one minimum. This fit is the one reached from OLS, and another "
            f"has a lower loss ({solution.lower_loss:.6g} against {estimates.loss:.6g}). A far-out "
            "value of a regressor is the usual cause: check for one, or use the linear scale, "
            "whose loss has one minimum",
            ConvergenceWarning,
        )
    if len(solution.boundary):
        warn(_boundary_message(spec, solution, estimates), BoundaryWarning)
    if spec.cov.name:
        _warn_of_errors(spec, solution, estimates)


def _too_few(spec: Specification) -> str:
    groups = ", and two clusters" if spec.cov.clusters else ""
    groups += ", and more periods than lags" if spec.cov.periods else ""
    return f"a fit needs more rows than parameters{groups}"


def warn_about_batch(fits: Fits, reports: NDArray[np.void], lacks_levels: bool) -> None:
    """One warning for all that is unusual."""
    spec, status, stack = fits._spec, fits.status, fits._estimates
    remedies = {
        "not_converged": "a higher max_iter may help",
        "collinear": "collinear='drop' drops a column",
        "no_positive_scale": "the scale needs a constant",
        "too_few_rows": _too_few(spec),
        "bad_weights": "a weight is negative, or a count is no whole number up to 2**53",
    }
    if not spec.drop_missing:
        remedies["not_finite"] = "missing='drop' leaves out rows with NaN, but no infinity"
    # Each is the fits, their kind of warning, and any remedy. The first kind that occurs is used.
    found: dict[str, tuple[Mask, type[Warning], str | None]] = {
        name: (status == name, ConvergenceWarning, remedies.get(name))
        for name in STATUS_NAMES.values()
        if name != "ok"
    }

    def add(name: str, chosen: Any, category: type[Warning], remedy: str | None = None) -> None:
        found[name] = (chosen != 0) & stack.solved, category, remedy

    is_flat = reports["singular"] | reports["flat"]
    add("a singular Hessian and NaN standard errors", is_flat, ConvergenceWarning)
    add("another minimum of lower loss", reports["lower_loss"], ConvergenceWarning)
    swamped = "scales so far apart that rounding may spoil the errors"
    add(swamped, reports["swamped"], ConvergenceWarning)
    on_boundary = (reports["boundary_rows"] > 0) & fits.converged
    avoid = f"a narrower scale, or {advice.against_boundary(spec.shrink)}, avoids them"
    add("boundary rows (Fits.boundary)", on_boundary, BoundaryWarning, avoid)
    unknown = stack.arrays.get("aliased", False) | (stack.arrays["dropped"] & lacks_levels)
    cause = "a group lacks a level or has collinear columns; its predictions hold"
    add(
        "NaN for coefficients that their rows cannot identify",
        unknown.any(axis=1),
        ModelWarning,
        cause,
    )
    lone = f"no standard error for what a single {advice.unit_of(spec)} decides"
    add(lone, reports["lone"], LeverageWarning)
    zero = reports["zero_errors"].any(axis=1) & ~on_boundary
    add("a variance of zero, and so no standard error", zero, BoundaryWarning)
    if spec.assume:
        negative = (np.diagonal(fits.cov, axis1=1, axis2=2) < 0).any(axis=1)
        add("a negative variance under assume", negative, BoundaryWarning)
    parts = {
        f"{len(which)} with {name} (fit{'s' * (len(which) > 1)} {stack.names(which)})"
        + (f", where {remedy}" if remedy else ""): category
        for name, (chosen, category, remedy) in found.items()
        if (which := np.flatnonzero(chosen).tolist())
    }
    if parts:
        text = f"of {len(fits)} fits: {'; '.join(parts)}. mvr.fit on one of them says more"
        warn(text, next(iter(parts.values())))
