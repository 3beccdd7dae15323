"""mvr.fit_many: many fits of one shape in a single call."""

from __future__ import annotations

import sys
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mvr import _core
from mvr._covariances import CovarianceLike
from mvr._estimates import Estimates
from mvr._finish import compact_fit
from mvr._fits import Fits, Stack
from mvr._frames import is_pandas
from mvr._input import Argument, Floats, as_matrix, check_aligned, read
from mvr._model import Model, describe
from mvr._numbers import frozen
from mvr._problems import (
    WRONG_START,
    BoundaryWarning,
    ConvergenceWarning,
    check_size,
    listing,
    warn,
)
from mvr._progress import Progress
from mvr._result import Fit
from mvr._sample import Grouping, Sample, group_rows, labels_of
from mvr._scales import ScaleLike
from mvr._settings import Settings, read_settings

_STATUS_NAMES = {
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


def _read_regressors(value: object, name: str, count: int, rows: int) -> Argument:
    argument = read(value, name)
    if argument.values.ndim == 1:
        argument = as_matrix(argument)
    if argument.values.shape[:-1] not in ((rows,), (count, rows)):
        raise ValueError(
            f"{name} has shape {argument.values.shape}; beside Y, which has a row for each fit, "
            f"it needs ({rows}, k) or ({count}, {rows}, k)"
        )
    return argument


def _read_weights(value: object, name: str, count: int, rows: int) -> Argument:
    argument = read(value, name)
    if argument.values.shape not in ((rows,), (count, rows)):
        raise ValueError(
            f"{name} has shape {argument.values.shape}; it needs ({rows},) or ({count}, {rows})"
        )
    return argument


def _weigh_and_group(sample: Sample, settings: Settings, cov: object) -> Grouping | None:
    labels = labels_of(cov)
    shared = [a for a in (sample.x, sample.z) if a is not None and a.values.ndim == 2]
    shared += [a for a in (sample.weights, sample.counts) if a is not None and a.values.ndim == 1]
    check_aligned(
        Argument("each row of Y", sample.y.values[0], None, sample.y.row_labels), *shared, labels
    )
    if settings.drop_missing:
        sample.drop_missing(labels)
    sample.check_weights()
    present = sample.present
    if settings.cov in ("cluster", "HAC") and present is not None and present.ndim == 2:
        if (present != present[0]).any():
            raise ValueError(
                f"the {settings.cov} covariance needs the same rows in every fit, and missing "
                "values or zero weights leave out different ones; call mvr.fit on each data set"
            )
        present = present[0]
    return group_rows(cov, labels, sample, present)


def _read_starts(start: object, count: int) -> Floats:
    values = np.atleast_2d(
        read(start.params if isinstance(start, Estimates) else start, "start").values
    )
    if values.ndim != 2 or len(values) not in (1, count):
        raise ValueError(f"start has shape {values.shape}; it needs one row, or one for each fit")
    return np.ascontiguousarray(values, dtype=np.float64)


def _agree_on_constants(reports: NDArray[np.void], intercept: object) -> tuple[bool, ...]:
    """One fit's chance constant column is collinearity, not a reason to change its layout."""
    solved = reports["status"] <= _core.NOT_CONVERGED
    if not solved.any():
        return (intercept is not False,) * 4
    added = np.asarray(reports["added_constant"][solved].any(axis=0))
    reports["status"][solved & (reports["added_constant"] != added).any(axis=1)] = _core.COLLINEAR
    spanned = np.asarray(reports["has_constant"][solved].all(axis=0))
    return (*added.tolist(), *spanned.tolist())


def _stack(batch: _core.Batch, model: Model, sample: Sample) -> Fits:
    """A column that every fit dropped is left out. One that only some dropped is NaN in those."""
    size = model.mean.size + model.spread.size
    failed = batch.reports["status"] > _core.NOT_CONVERGED
    batch.reports["loss"][failed] = batch.reports["ols_loss"][failed] = np.nan
    absent = batch.stacked("dropped", size) | failed[:, None]
    gone = np.asarray(absent.all(axis=0) & ~failed.all())
    arrays = [np.empty(0)] * 3
    for i, name in enumerate(["params", "se", "cov"] if model.cov else ["params"]):
        array = batch.stacked(name, size)
        array[absent] = np.nan
        if gone.any():
            array = array[:, ~gone][:, :, ~gone] if name == "cov" else array[:, ~gone]
        arrays[i] = frozen(array)
    missing = None if sample.missing is None else np.packbits(sample.missing, axis=1)

    def one_fit(i: int) -> Fit:
        rows = () if missing is None else tuple(np.flatnonzero(np.unpackbits(missing[i])).tolist())
        return compact_fit(model._replace(dropped_rows=rows), batch.solution(i))

    names = [_STATUS_NAMES.get(code, "") for code in range(max(_STATUS_NAMES) + 1)]
    stack = Stack(
        arrays[0],
        arrays[1],
        arrays[2],
        status=frozen(np.take(names, batch.reports["status"])),
        nobs=frozen(batch.reports["observations"].astype(np.int64)),
        n_iter=frozen(batch.reports["iterations"].astype(np.int64)),
        loss=frozen(batch.reports["loss"].copy()),
        ols_loss=frozen(batch.reports["ols_loss"].copy()),
        fit=one_fit,
    )
    return Fits(model.without(gone), stack)


def _warn_once(fits: Fits, reports: NDArray[np.void]) -> None:
    status = fits.status
    groups = {name: status == name for name in _STATUS_NAMES.values() if name != "ok"}
    groups["a singular Hessian and NaN standard errors"] = reports["singular"] != 0
    groups["HC3 refits that did not converge"] = reports["failed_refits"] > 0
    failures = any(group.any() for group in groups.values())
    groups["boundary rows (Fits.boundary)"] = (reports["boundary_rows"] > 0) & fits.converged
    groups["a row of leverage 1"] = reports["leverage_rows"] > 0
    if fits._model.assume:
        negative = np.diagonal(fits.cov, axis1=1, axis2=2) < 0
        groups["a negative variance under assume"] = negative.any(axis=1)
    parts = [
        f"{group.sum()} with {name} (fits {listing(np.flatnonzero(group).tolist(), 3)})"
        for name, group in groups.items()
        if group.any()
    ]
    if parts:
        warn(
            f"of {len(fits)} fits: {'; '.join(parts)}. mvr.fit on one of them says more",
            ConvergenceWarning if failures else BoundaryWarning,
        )


def fit_many(
    X: ArrayLike,
    Y: ArrayLike,
    scale: ScaleLike = "linear",
    *,
    Z: ArrayLike | None = None,
    intercept: bool | Literal["auto"] = "auto",
    weights: ArrayLike | None = None,
    counts: ArrayLike | None = None,
    cov: CovarianceLike = "HC0",
    assume: Literal["mean", "mean-variance"] | None = None,
    efficient: bool = False,
    missing: Literal["raise", "drop"] = "raise",
    collinear: Literal["raise", "drop"] = "raise",
    start: ArrayLike | Fit | Fits | None = None,
    tol: float = 1e-7,
    max_iter: int = 200,
    threads: int | None = None,
    progress: bool = False,
) -> Fits:
    """Fit each row of Y, spreading the fits over threads.

    Y has shape (m, n). X and Z have shape (n, k), shared by all the fits, or (m, n, k). `weights`,
    `counts` and `start` may have a row for each fit. The rest is as for `fit`. A fit that `fit`
    would refuse gets a status and NaN, and the batch gives at most one warning.
    """
    others = assume, efficient, missing, collinear, tol, max_iter, threads
    settings = read_settings(cov, scale, intercept, *others)
    if settings.refit_plan is not None:
        raise ValueError(
            "cov=Bootstrap, and cov='HC3' with efficient=True, are batches of refits themselves; "
            "call mvr.fit on each data set"
        )
    y = replace(
        read(Y, "Y"), columns=None, row_labels=getattr(Y, "columns", None) if is_pandas(Y) else None
    )
    if y.values.ndim != 2 or len(y.values) == 0:
        raise ValueError(f"Y has shape {y.values.shape}; it needs a row for each fit")
    count, rows = y.values.shape
    x = _read_regressors(X, "X", count, rows)
    z = None if Z is None else _read_regressors(Z, "Z", count, rows)
    sample = Sample(
        x,
        y,
        z,
        None if weights is None else _read_weights(weights, "weights", count, rows),
        None if counts is None else _read_weights(counts, "counts", count, rows),
    )
    most_rows = rows if counts is None else sys.maxsize
    check_size(most_rows, x.values.shape[-1], (z or x).values.shape[-1])
    starts = None if start is None else _read_starts(start, count)
    grouping = _weigh_and_group(sample, settings, cov)

    def run(plan: _core.Plan) -> _core.Batch:
        shown = Progress() if progress else None
        return _core.fit_many(plan, sample.arrays, count, starts, grouping, shown)

    batch = run(settings.plan)
    added = batch.reports["added_constant"][batch.reports["status"] <= _core.NOT_CONVERGED]
    if collinear == "drop" and added.any(axis=0).all() and not added.all():
        # A column that is constant in only some data sets is to be dropped from those.
        batch = run(read_settings(cov, scale, True, *others).plan)
    if np.any(batch.reports["status"] == _core.BAD_START):
        raise ValueError(WRONG_START)
    constants = _agree_on_constants(batch.reports, intercept)
    fits = _stack(batch, describe(settings, sample, constants).grouped(grouping), sample)
    _warn_once(fits, batch.reports)
    return fits
