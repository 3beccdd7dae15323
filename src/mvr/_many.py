"""mvr.fit_many: many fits of one shape in a single call."""

from __future__ import annotations

import operator
import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mvr import _core
from mvr._covariances import CovarianceLike
from mvr._estimates import Estimates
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
from mvr._result import Fit, compact_fit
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


class _Stack(NamedTuple):
    batch: _core.Batch
    whole_model: Model  # with no column dropped
    missing: NDArray[np.uint8] | None  # a bit for each dropped row
    params: Floats
    se: Floats
    cov: Floats


class Fits(Estimates):
    """The numbers of a Fit, each with a leading axis. `fits[i]` is the i-th Fit."""

    __slots__ = ()
    _numbers: _Stack

    def __init__(self, model: Model, numbers: _Stack) -> None:
        self._model = model
        self._numbers = numbers

    def __repr__(self) -> str:
        counts = ", ".join(f"{n} {name}" for name, n in Counter(self.status.tolist()).items())
        return f"<mvr.Fits: scale={self.scale!r}, {len(self.names)} parameters, {counts}>"

    def __len__(self) -> int:
        return len(self.params)

    def __getitem__(self, index: int) -> Fit:
        solution = self._numbers.batch.solution(range(len(self))[operator.index(index)])
        if solution.status > _core.NOT_CONVERGED:
            raise ValueError(f"fit {index} has no result: {_STATUS_NAMES[solution.status]}")
        model, missing = self._numbers.whole_model, self._numbers.missing
        if missing is not None:
            rows = np.flatnonzero(np.unpackbits(missing[index]))
            model = model._replace(dropped_rows=tuple(rows.tolist()))
        return compact_fit(model, solution)

    def __iter__(self) -> Iterator[Fit]:
        return (self[i] for i in range(len(self)))

    def _field(self, name: str) -> NDArray[Any]:
        return self._numbers.batch.reports[name].copy()

    @property
    def status(self) -> NDArray[np.str_]:
        """ "ok", "not_converged", or why the fit has NaN for numbers."""
        names = [_STATUS_NAMES.get(code, "") for code in range(max(_STATUS_NAMES) + 1)]
        return np.take(names, self._field("status"))

    @property
    def converged(self) -> NDArray[np.bool_]:
        return np.asarray(self._field("status") == _core.OK)

    @property
    def nobs(self) -> NDArray[np.int64]:
        return self._field("observations").astype(np.int64)

    @property
    def loss(self) -> Floats:
        return self._field("loss")

    @property
    def ols_loss(self) -> Floats:
        return self._field("ols_loss")

    @property
    def n_iter(self) -> NDArray[np.int32]:
        return self._field("iterations")

    @property
    def boundary(self) -> list[NDArray[np.intp]]:
        """For each fit, the positions of the rows whose fitted scale is zero."""
        return [self._numbers.batch.boundary_rows(i) for i in range(len(self))]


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
    check_aligned(Argument("each row of Y", sample.y.values[0]), *shared, labels)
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
    return Fits(model.without(gone), _Stack(batch, model, missing, *arrays))


def _warn_once(fits: Fits) -> None:
    reports, status = fits._numbers.batch.reports, fits.status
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
) -> Fits:
    """Fit each row of Y, spreading the fits over threads.

    Y has shape (m, n). X and Z have shape (n, k), shared by all the fits, or (m, n, k). `weights`,
    `counts` and `start` may have a row for each fit. The rest is as for `fit`. A fit that `fit`
    would refuse gets a status and NaN, and the batch gives at most one warning.
    """
    settings = read_settings(
        cov, scale, intercept, assume, efficient, missing, collinear, tol, max_iter, threads
    )
    if settings.refit_plan is not None:
        raise ValueError(
            "cov=Bootstrap, and cov='HC3' with efficient=True, are batches of refits themselves; "
            "call mvr.fit on each data set"
        )
    y = replace(read(Y, "Y"), columns=None)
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

    batch = _core.fit_many(settings.plan, sample.arrays, count, starts, grouping)
    if np.any(batch.reports["status"] == _core.BAD_START):
        raise ValueError(WRONG_START)
    constants = _agree_on_constants(batch.reports, intercept)
    fits = _stack(batch, describe(settings, sample, constants).grouped(grouping), sample)
    _warn_once(fits)
    return fits
