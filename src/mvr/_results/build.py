"""From the engine's answer to a Fit, or to Fits, with a warning for all that is unusual in it."""

from __future__ import annotations

from typing import Any

import numpy as np

from mvr import _core
from mvr._data.errors import listing, warn
from mvr._data.sample import Sample
from mvr._model.covariances import JACKKNIFE
from mvr._model.estimates import frozen, made_semidefinite, without_dropped
from mvr._model.specification import Specification
from mvr._model.status import STATUS_NAMES, have_estimates
from mvr._results.alerts import warn_about_batch, warn_about_fit
from mvr._results.fit import Fit
from mvr._results.fits import Fits, Stack


def build_result(spec: Specification, solution: _core.Solution) -> Fit:
    if solution.unremarkable and not (spec.assume or spec.cov.ways or spec.absorbed.factors):
        return Fit(spec, solution)
    estimates = without_dropped(solution)
    if spec.cov.ways and (repaired := made_semidefinite(estimates, solution.gram_chols)):
        moved = np.flatnonzero(~np.isclose(repaired.se, estimates.se, 1e-6, 0, equal_nan=True))
        names = listing([spec.names[j] for j in moved])
        changed = f"the standard errors of {names}" if names else "only correlations"
        if estimates.comparison is not None:
            changed += ", but not the errors of OLS in Fit.comparison"
        warn(
            f"clustering in {len(spec.cov.ways)} ways gave a covariance that is not positive "
            f"semidefinite, as happens with few clusters, so it was made so. That changed "
            f"{changed}; consider clustering in one way",
            RuntimeWarning,
        )
        spec, estimates = spec._replace(cov=spec.cov._replace(repaired=True)), repaired
    warn_about_fit(spec, solution, estimates)
    return Fit(spec, estimates)


def build_results(spec: Specification, batch: _core.Batch, sample: Sample) -> Fits:
    """A column that every fit dropped is left out. One that only some dropped is NaN in those."""
    size = spec.x.size + spec.z.size
    failed = ~have_estimates(batch.reports)
    batch.reports["loss"][failed] = batch.reports["ols_loss"][failed] = np.nan
    absent = batch.stacked("dropped", size) | failed[:, None]
    gone = np.asarray(absent.all(axis=0) & ~failed.all())
    arrays: dict[str, Any] = dict.fromkeys(("se", "cov"), np.empty(0))
    arrays["degrees"] = np.empty((len(failed), 0))
    stacked = ["params", "se", "cov"] if spec.cov.name else ["params"]
    for name in stacked + ["degrees"] * (spec.cov.name == JACKKNIFE):
        array = batch.stacked(name, size)
        array[absent] = np.nan
        if gone.any():
            array = array[:, ~gone][:, :, ~gone] if name == "cov" else array[:, ~gone]
        arrays[name] = array
    bits = None if sample.missing is None else np.packbits(sample.missing, axis=1)
    # Each fit's own number of groups, and lags. The labels are not kept.
    groups = [np.broadcast_arrays(g.size, g.lags, failed)[:2] for g in sample.groupings]

    def one_fit(i: int) -> Fit:
        solution, rows = batch.solution(i), None if bits is None else np.unpackbits(bits[i]) > 0
        own = spec.cov.for_groups(*(int(each[i]) for each in groups[0])) if groups else spec.cov
        return Fit(spec._replace(cov=own).fitted(solution, rows), without_dropped(solution))

    names = [STATUS_NAMES.get(code, "") for code in range(max(STATUS_NAMES) + 1)]
    arrays["status"] = np.take(names, batch.reports["status"])
    arrays["nobs"] = batch.reports["observations"].astype(np.int64)
    arrays["n_iter"] = batch.reports["iterations"].astype(np.int64)
    arrays |= {name: batch.reports[name].copy() for name in ("loss", "ols_loss")}
    zero = _core.VANISHED * arrays["ols_loss"] * (batch.reports["boundary_rows"] > 0)
    arrays["limits"] = np.column_stack([batch.reports["scale_range"], zero])
    arrays["clusters"] = np.array(groups[0][0] if spec.cov.clusters else 0 * failed, np.int64)
    fits = Fits(spec.without(gone), Stack(**{k: frozen(a) for k, a in arrays.items()}, fit=one_fit))
    warn_about_batch(fits, batch.reports)
    return fits
