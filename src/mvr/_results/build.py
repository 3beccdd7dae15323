"""From the engine's answer to a Fit, or to Fits, with a warning for all that is unusual in it."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mvr import _core
from mvr._data.arrays import Mask
from mvr._data.errors import BoundaryWarning, ConvergenceWarning, listing, warn
from mvr._model.estimates import frozen, made_semidefinite, without_dropped
from mvr._model.specification import Specification
from mvr._model.status import STATUS_NAMES, have_estimates, warn_about
from mvr._results.fit import Fit
from mvr._results.fits import Fits, Stack


def build_result(spec: Specification, solution: _core.Solution) -> Fit:
    if solution.unremarkable and not spec.assume and not spec.cov.ways:
        return Fit(spec, solution)
    warn_about(solution)
    result = Fit(spec, without_dropped(solution))
    if spec.assume and np.any(np.diag(result.cov) < 0):
        warn(
            f"under assume={spec.assume!r} some variances come out negative in this sample, "
            "so their standard errors are NaN; use assume=None",
            RuntimeWarning,
        )
    if spec.cov.ways and (repaired := made_semidefinite(result._estimates, solution.gram_factors)):
        moved = np.flatnonzero(~np.isclose(repaired.se, result.se, 1e-6, 0, equal_nan=True))
        warn(
            f"clustering in {len(spec.cov.ways)} ways gave a covariance that is not positive "
            "semidefinite, as happens with few clusters, so it was made so. That changed the "
            f"standard errors of {listing([result.names[j] for j in moved]) or 'no coefficient'}; "
            "consider clustering in one way",
            RuntimeWarning,
        )
        return Fit(spec._replace(cov=spec.cov._replace(repaired=True)), repaired)
    return result


def build_results(spec: Specification, batch: _core.Batch, missing: Mask | None) -> Fits:
    """A column that every fit dropped is left out. One that only some dropped is NaN in those."""
    size = spec.x.size + spec.z.size
    failed = ~have_estimates(batch.reports)
    batch.reports["loss"][failed] = batch.reports["ols_loss"][failed] = np.nan
    absent = batch.stacked("dropped", size) | failed[:, None]
    gone = np.asarray(absent.all(axis=0) & ~failed.all())
    arrays: dict[str, Any] = dict.fromkeys(("se", "cov"), np.empty(0))
    for name in ["params", "se", "cov"] if spec.cov.name else ["params"]:
        array = batch.stacked(name, size)
        array[absent] = np.nan
        if gone.any():
            array = array[:, ~gone][:, :, ~gone] if name == "cov" else array[:, ~gone]
        arrays[name] = array
    bits = None if missing is None else np.packbits(missing, axis=1)

    def one_fit(i: int) -> Fit:
        solution, rows = batch.solution(i), None if bits is None else np.unpackbits(bits[i]) > 0
        return Fit(spec.fitted(solution, rows), without_dropped(solution))

    names = [STATUS_NAMES.get(code, "") for code in range(max(STATUS_NAMES) + 1)]
    arrays["status"] = np.take(names, batch.reports["status"])
    arrays["nobs"] = batch.reports["observations"].astype(np.int64)
    arrays["n_iter"] = batch.reports["iterations"].astype(np.int64)
    arrays |= {name: batch.reports[name].copy() for name in ("loss", "ols_loss")}
    fits = Fits(spec.without(gone), Stack(**{k: frozen(a) for k, a in arrays.items()}, fit=one_fit))
    _warn_once(fits, batch.reports)
    return fits


def _warn_once(fits: Fits, reports: NDArray[np.void]) -> None:
    status = fits.status
    groups = {name: status == name for name in STATUS_NAMES.values() if name != "ok"}
    groups["a singular Hessian and NaN standard errors"] = reports["singular"] != 0
    groups["HC3 refits that did not converge"] = reports["failed_refits"] > 0
    failures = any(group.any() for group in groups.values())
    groups["boundary rows (Fits.boundary)"] = (reports["boundary_rows"] > 0) & fits.converged
    groups["a row of leverage 1"] = reports["leverage_rows"] > 0
    if fits._spec.assume:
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
