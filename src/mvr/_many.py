"""mvr.fit_many: many fits of one shape in a single call."""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mvr import _core
from mvr._estimates import Estimates
from mvr._input import Argument, Floats, as_matrix, read
from mvr._model import Model, describe
from mvr._problems import (
    WRONG_START,
    BoundaryWarning,
    ConvergenceWarning,
    check_size,
    listing,
    warn,
)
from mvr._result import Fit
from mvr._settings import read_settings

_STATUS_NAMES = {
    _core.OK: "ok",
    _core.NOT_CONVERGED: "not_converged",
    _core.NOT_FINITE: "not_finite",
    _core.COLLINEAR: "collinear",
    _core.CONSTANT_Y: "constant_y",
    _core.EXACT_FIT: "exact_fit",
    _core.TOO_FEW_ROWS: "too_few_rows",
    _core.NO_POSITIVE_SCALE: "no_positive_scale",
}


class _Stack(NamedTuple):
    batch: _core.Batch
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
        return Fit(self._model, solution)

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


def _stack(batch: _core.Batch, model: Model) -> _Stack:
    size = model.mean.size + model.spread.size
    failed = batch.reports["status"] > _core.NOT_CONVERGED
    batch.reports["loss"][failed] = batch.reports["ols_loss"][failed] = np.nan
    arrays = [np.empty(0)] * 3
    for i, name in enumerate(["params", "se", "cov"] if model.cov else ["params"]):
        arrays[i] = batch.stacked(name, size)
        arrays[i][failed] = np.nan
        arrays[i].flags.writeable = False
    return _Stack(batch, *arrays)


def _warn_once(fits: Fits) -> None:
    reports, status = fits._numbers.batch.reports, fits.status
    groups = {name: status == name for name in _STATUS_NAMES.values() if name != "ok"}
    groups["a singular Hessian and NaN standard errors"] = reports["singular"] != 0
    failures = any(group.any() for group in groups.values())
    groups["boundary rows (Fits.boundary)"] = (reports["boundary_rows"] > 0) & fits.converged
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
    scale: str = "linear",
    *,
    Z: ArrayLike | None = None,
    intercept: bool | Literal["auto"] = "auto",
    cov: Literal["HC0"] | None = "HC0",
    start: ArrayLike | Fit | Fits | None = None,
    tol: float = 1e-7,
    max_iter: int = 200,
    threads: int | None = None,
) -> Fits:
    """Fit each row of Y, spreading the fits over threads.

    Y has shape (m, n). X and Z have shape (n, k), shared by all the fits, or (m, n, k). `start` may
    have a row for each fit. The rest is as for `fit`. A fit that `fit` would refuse gets a status
    and NaN, and the batch gives at most one warning.
    """
    settings = read_settings(scale, intercept, cov, tol, max_iter, threads)
    y = replace(read(Y, "Y"), columns=None)
    if y.values.ndim != 2 or len(y.values) == 0:
        raise ValueError(f"Y has shape {y.values.shape}; it needs a row for each fit")
    count, rows = y.values.shape
    x = _read_regressors(X, "X", count, rows)
    z = None if Z is None else _read_regressors(Z, "Z", count, rows)
    check_size(rows, x.values.shape[-1], (z or x).values.shape[-1])
    starts = None if start is None else _read_starts(start, count)

    batch = _core.fit_many(
        settings.plan, (x.values, y.values, None if z is None else z.values), count, starts
    )
    if np.any(batch.reports["status"] == _core.BAD_START):
        raise ValueError(WRONG_START)
    model = describe(settings, x, y, z, _agree_on_constants(batch.reports, intercept))
    fits = Fits(model, _stack(batch, model))
    _warn_once(fits)
    return fits
