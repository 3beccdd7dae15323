# What each of the engine's flags and refusals means to a caller: of Python, of a batch, and of C.
#
# A name in braces is an attribute of Words, in _results/words.py.

from mvr._c_api cimport header as c
from mvr._engine.base cimport flags, types


cdef struct Meaning:
    const char* name  # NULL for a bit that is no flag
    const char* warning  # its class, or "" where the summary's note is enough
    const char* batch_status
    int c_status  # the first flag that has one gives it
    const char* brief  # for a batch's warning, after "3 with"
    const char* sentence  # for one fit's warning
    const char* note  # for its summary, or "" for the sentence


cdef inline Meaning meaning_of(int flag) noexcept nogil:
    if flag == flags.UNCONVERGED:
        return Meaning(
            "not_converged", "ConvergenceWarning", "not_converged", c.MVR_NOT_CONVERGED,
            "not_converged{fits}, where a higher max_iter may help",
            "the fit did not converge in {iterations} iterations; raise max_iter, or try another "
            "scale function or {narrower_scale}",
            "The solver did not converge: these are not the estimates.",
        )
    if flag == flags.UNSOLVED_EFFECTS:
        return Meaning(
            "unsolved_effects", "ConvergenceWarning", "not_converged", c.MVR_NOT_CONVERGED,
            "effects that did not converge{fits}",
            "the absorbed effects did not converge, as when few rows connect the factors' levels, "
            "so the estimates are approximate; raise max_iter, or absorb fewer factors",
            "",
        )
    if flag == flags.OTHER_MINIMUM:
        return Meaning(
            "other_minimum", "ConvergenceWarning", "ok", c.MVR_OK,
            "another minimum of lower loss{fits}",
            "the loss has more than one minimum. This fit is the one reached from OLS, and another "
            "has a lower loss ({lower_loss:.6g} against {loss:.6g}). A far-out value of a "
            "regressor is the usual cause: check for one, or use the linear scale, whose loss has "
            "one minimum",
            "",
        )
    if flag == flags.BOUNDARY:
        return Meaning(
            "boundary", "BoundaryWarning", "ok", c.MVR_OK,
            "rows in Fits.boundary{fits}, where a narrower scale, or {against_boundary}, "
            "avoids them",
            "the fitted scale is zero at {boundary} (Fit.boundary). The estimate {validity} the "
            "theory behind its standard errors does not cover boundary rows. {avoiding_boundary}"
            "{owned_errors}",
            "Boundary rows, where the scale is zero: {boundary_list}. The theory behind the "
            "standard errors does not cover them.{owned_errors}",
        )
    if flag == flags.PINNED_MEAN:
        return Meaning(
            "pinned_mean", "BoundaryWarning", "ok", c.MVR_OK,
            "rows in Fits.boundary that can pin the mean{fits}, where a narrower scale, or "
            "{against_boundary}, avoids them",
            "the fitted scale is zero at {boundary} (Fit.boundary). {pinning}{owned_errors}",
            "Boundary rows, where the scale is zero: {boundary_list}. The theory behind the "
            "standard errors does not cover them. {pinning}{owned_errors}",
        )
    if flag == flags.LONE_ON_BOUNDARY:
        return Meaning(
            "lone_on_boundary", "BoundaryWarning", "ok", c.MVR_OK,
            "rows in Fits.boundary that alone decide a coefficient{fits}",
            "the fitted scale is zero at {boundary} (Fit.boundary). {avoiding_boundary} Besides, "
            "{lone_errors}",
            "Boundary rows, where the scale is zero: {boundary_list}. The theory behind the "
            "standard errors does not cover them. Besides, {lone_errors}.",
        )
    if flag == flags.LONE:
        return Meaning(
            "lone", "LeverageWarning", "ok", c.MVR_OK,
            "no standard error for what a single {unit} decides{fits}",
            "{lone_errors}",
            "",
        )
    if flag == flags.SINGULAR:
        return Meaning(
            "singular", "RuntimeWarning", "ok", c.MVR_SINGULAR,
            "a singular Hessian and NaN standard errors{fits}",
            "the Hessian is singular at the estimate, so the minimum is not unique and the "
            "standard errors are NaN; use {narrower_scale}",
            "",
        )
    if flag == flags.FLAT:
        return Meaning(
            "flat", "RuntimeWarning", "ok", c.MVR_SINGULAR,
            "a minimum that is not unique, and NaN standard errors{fits}",
            "the minimum is not unique, as where a level of two rows fixes only the sum of their "
            "scales. So there is no standard error for {without_errors}, and other values fit as "
            "well; use {narrower_scale}",
            "",
        )
    if flag == flags.NEGATIVE_VARIANCE:
        return Meaning(
            "negative_variance", "RuntimeWarning", "ok", c.MVR_OK,
            "a negative variance under assume{fits}",
            "under assume={assume!r} some variances come out negative in this sample, so their "
            "standard errors are NaN; use assume=None",
            "",
        )
    if flag == flags.LOST_TO_ROUNDING:
        return Meaning(
            "lost_to_rounding", "RuntimeWarning", "ok", c.MVR_ROUNDING,
            "scales so far apart that rounding may spoil the errors{fits}",
            "the fitted scale runs from {scale_range[0]:.2g} to {scale_range[1]:.2g}, as when y "
            "has a gross outlier or a code for a missing value. Rounding in the loud rows can then "
            "spoil the quiet rows' standard errors; {against_rounding}",
            "",
        )
    if flag == flags.ZERO_VARIANCE:
        return Meaning(
            "zero_variance", "RuntimeWarning", "ok", c.MVR_OK,
            "a variance of zero, and so no standard error{fits}",
            "{zero_variances}, and so no standard error. That is because {cause_of_zero}",
            "",
        )
    if flag == flags.REPAIRED:
        return Meaning(
            "repaired", "RuntimeWarning", "ok", c.MVR_OK,
            "a covariance that was made positive semidefinite{fits}",
            "clustering in {ways} ways gave a covariance that is not positive semidefinite, as "
            "happens with few clusters, so it was made so. That changed {repairs}; consider "
            "clustering in one way",
            "The covariance was not positive semidefinite, and was made so.",
        )
    if flag == flags.UNCOUNTED_EFFECTS:
        return Meaning(
            "uncounted_effects", "ModelWarning", "ok", c.MVR_OK,
            "errors that ignore the absorbed effects{fits}",
            "{cov.name} does not count the {absorbed.rank:,} absorbed effects, which are "
            "{share_of_effects:.0%} of the rows, so the mean's standard errors are about "
            "{shortfall:.0%} too small; use cov='HC1'",
            "",
        )
    if flag == flags.UNSETTLED:
        return Meaning(
            "unsettled", "", "ok", c.MVR_OK, "",
            "the quietest rows' scale is only an upper bound, as where y is constant in a group or "
            "the scale spans many orders of magnitude",
            "",
        )
    if flag == flags.TWO_VALUED:
        return Meaning(
            "two_valued", "", "ok", c.MVR_OK, "", "",
            "The outcome has only two values, so its scale follows from its mean, and this fit "
            "leans to the rows where one value is rare. For average effects use a constant scale "
            "({constant_scale}), which is OLS; or use a logit.",
        )
    if flag == flags.FEW_CLUSTERS:
        return Meaning(
            "few_clusters", "", "ok", c.MVR_OK, "", "",
            "Few clusters ({counted_clusters}): tests reject too often. {against_few_clusters}",
        )
    if flag == flags.FEW_PERIODS:
        return Meaning(
            "few_periods", "", "ok", c.MVR_OK, "", "",
            "Few periods ({cov.periods}): HAC tests then reject far too often. Use mvr.Cluster on "
            "the units instead, in a fit that has period effects in the mean.",
        )
    if flag == flags.UNIDENTIFIED:
        return Meaning(
            "unidentified", "ModelWarning", "ok", c.MVR_OK,
            "NaN for coefficients that their rows cannot identify{fits}, where a group lacks a "
            "level or has collinear columns; its predictions hold",
            "",
            "This group's rows cannot identify {unidentified_names}, as when it lacks a factor's "
            "level. Its predictions hold.",
        )
    if flag == flags.FAILED_RESAMPLES:
        return Meaning(
            "failed_resamples", "ConvergenceWarning", "ok", c.MVR_OK, "",
            "{cov.failed_resamples} of {cov.resamples} bootstrap resamples failed, as when a "
            "resample misses the few rows of a rare dummy; the covariance comes from the rest",
            "{cov.failed_resamples} resamples failed and are not in the covariance.",
        )
    return Meaning(NULL, "", "", 0, "", "", "")


cdef struct Failure:
    # Of a fit that has no estimate. _model/status.py has the sentences for a single one.
    const char* batch_status  # NULL for a status that is none
    int c_status
    const char* remedy  # for a batch's warning


cdef inline Failure failure_of(int status) noexcept nogil:
    if status == types.NOT_FINITE:
        return Failure("not_finite", c.MVR_NOT_FINITE, "{against_not_finite}")
    if status == types.COLLINEAR:
        return Failure("collinear", c.MVR_COLLINEAR, "collinear='drop' drops a column")
    if status == types.CONSTANT_Y:
        return Failure("constant_y", c.MVR_CONSTANT_Y, "")
    if status == types.EXACT_FIT:
        return Failure("exact_fit", c.MVR_EXACT_FIT, "")
    if status == types.TOO_FEW_ROWS:
        return Failure("too_few_rows", c.MVR_TOO_FEW_ROWS, "a fit needs {least_rows}")
    if status == types.NO_POSITIVE_SCALE:
        return Failure("no_positive_scale", c.MVR_OUTSIDE_DOMAIN, "the scale needs a constant")
    if status == types.BAD_START:
        return Failure("bad_start", c.MVR_BAD_SIZE, "")
    if status == types.BAD_SCALE:
        return Failure("bad_scale", c.MVR_BAD_SCALE, "")
    if status == types.FIRST_STEP_ON_BOUNDARY:
        return Failure("first_step_on_boundary", c.MVR_FIRST_STEP_ON_BOUNDARY, "")
    if status == types.INTERRUPTED:
        return Failure("stopped", c.MVR_STOPPED, "")
    if status == types.BAD_WEIGHTS:
        return Failure(
            "bad_weights", c.MVR_BAD_WEIGHTS,
            "a weight is negative, or a count is no whole number up to 2**53",
        )
    return Failure(NULL, c.MVR_OK, "")
