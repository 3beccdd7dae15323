"""From the engine's answer to a Fit, or to Fits, with a warning for all that is unusual in it."""

from __future__ import annotations

import numpy as np

from mvr import _core
from mvr._backends.batch import Solved
from mvr._common.errors import listing, warn
from mvr._data.sample import Sample
from mvr._model.aliasing import find_aliased
from mvr._model.covariances import effective_clusters
from mvr._model.estimates import made_semidefinite, without_dropped
from mvr._model.specification import Specification
from mvr._model.stack import RowLists, Stack, arrays_of_batch
from mvr._model.status import STATUS_NAMES, have_estimates
from mvr._results.alerts import warn_about_batch, warn_about_fit
from mvr._results.fit import Fit
from mvr._results.fits import Fits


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


def _dropped_rows(sample: Sample, count: int) -> RowLists:
    if sample.missing is None:
        return RowLists.of([], [], count)
    if sample.starts is None:
        fits, rows = np.nonzero(sample.missing)
        return RowLists.of(fits, rows, count)
    rows = np.flatnonzero(sample.missing)
    fits = np.searchsorted(sample.starts, rows, "right") - 1
    return RowLists.of(fits, rows - sample.starts[fits], count)


def stack_of(solved: Solved) -> Stack:
    """A column that every fit dropped is left out. One that only some dropped is NaN in those."""
    spec, batch, sample, keys, lacks_levels = solved
    count, has_estimate = len(batch.reports), have_estimates(batch.reports)
    arrays = arrays_of_batch(spec, batch, has_estimate)
    codes, positions = np.unique(batch.reports["status"], return_inverse=True)
    arrays["status"] = np.take([STATUS_NAMES[code] for code in codes.tolist()], positions)
    for grouping in sample.groupings:  # each fit's own number of groups. The labels are not kept
        arrays["groups"] = np.full(count, grouping.size)
        if spec.cov.lags is not None:
            arrays["lags"] = np.full(count, grouping.lags)
        elif (clusters := effective_clusters(sample, grouping)) is not None:
            arrays["effective_clusters"] = np.full(count, clusters)
    fits, rows = batch.boundary()
    boundary = RowLists.of(fits[has_estimate[fits]], rows[has_estimate[fits]], count)
    if keys is not None and arrays["dropped"].any():
        arrays["aliased"] = find_aliased(spec, arrays, has_estimate, not lacks_levels)
    gone = np.asarray(arrays["dropped"][has_estimate].all(axis=0) & has_estimate.any())
    spec = spec.without(gone)
    return Stack(spec, arrays, boundary, _dropped_rows(sample, count), keys)


def build_results(solved: Solved) -> Fits:
    stack = stack_of(solved)
    result = Fits(stack.spec, stack)
    warn_about_batch(result, solved.batch.reports, solved.lacks_levels)
    return result
