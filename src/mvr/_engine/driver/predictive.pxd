# Learn what a fit needs for the distribution of a new observation.

from libc.math cimport INFINITY, fabs, log, sqrt

from mvr._engine.base.linalg cimport rescale
from mvr._engine.base.options cimport Options, Report, Result
from mvr._engine.base.predictions cimport Predictive
from mvr._engine.base.request cimport (
    ALL_ROWS,
    HISTOGRAM,
    ORDINARY_ROWS,
    RESIDUALS,
    Request,
    Source,
    Standardise,
    Sums,
    Total,
)
from mvr._engine.base.sums cimport kurtosis
from mvr._engine.base.tuning cimport (
    FEW_ROWS_EACH,
    NEGLIGIBLE_GAIN,
    RANGE_SLACK,
    SLOPE_COST,
    SWOLLEN_SQUARES,
)
from mvr._engine.base.types cimport OK, Design, Status, has_entries
from mvr._engine.blocks.regressors cimport write_square
from mvr._engine.covariance.parts cimport request_part
from mvr._engine.design.columns cimport has_constant
from mvr._engine.driver.judge cimport group_count
from mvr._engine.driver.workspace cimport Workspace
from mvr._engine.predictive.roots cimport find_mean_root, find_scale_root, write_root
from mvr._engine.predictive.shape cimport find_shape


cdef inline void trust_fully(Report* report) noexcept nogil:
    """And take the errors to be normal, which is all that a fit without a covariance can do."""
    report.predictive.pooled, report.predictive.pooled_degrees = report.ols_loss, INFINITY
    report.predictive.trust = report.predictive.inflation = report.residual_share = 1


cdef inline double share_left(const Workspace* work, const Report* report) noexcept nogil:
    """What beta leaves of the squared residuals, 1 - k/n, with the rows counted by weight."""
    cdef int k = work.design.x.width
    return 1 - k / max(report.effective_rows / work.effects_inflation, k + 1.0)


cdef inline double pooled_scale(const Workspace* work, const Report* report) noexcept nogil:
    """In working units."""
    return sqrt(work.effects_inflation / share_left(work, report))


cdef inline void keep_mean_root(
    Workspace* work, const Options* options, const Report* report
) noexcept nogil:
    """While the covariance is in sandwich.meat."""
    cdef double rows = report.effective_rows, units = rows
    cdef int way
    for way in range(options.grouping_count):
        units = min(units, <double>group_count(options, way))
    find_mean_root(
        work.mean_root, &work.sandwich, &work.solver, pooled_scale(work, report), rows, units
    )


cdef inline Status sum_residuals(
    Workspace* work, Source* source, Report* report, Standardise rule
) noexcept nogil:
    """Over the rows off the boundary, into solver.trial. It also finds their range of scales."""
    cdef Sums* sums = &work.solver.trial.sums
    cdef Request request = request_part(&work.solver, RESIDUALS, HISTOGRAM, ORDINARY_ROWS)
    cdef Status status
    if work.sandwich.boundary_rows == 0:
        request.rows.selection = ALL_ROWS
    request.standardise = rule
    status = source.sweep(source.context, &request, sums)
    report.scale_range[0] = sums.least.scale * report.ols_loss
    report.scale_range[1] = sums.greatest.scale * report.ols_loss
    return status


cdef inline double rows_of(const Total* total, const Design* design) noexcept nogil:
    """Counted by their weight."""
    if design.sampling_weights:
        return total.moments[0] * total.moments[0] / total.squared_weight
    return total.moments[0] / design.weight_scaling


cdef inline double trust_in_scale(
    const Workspace* work, const Total* total, double gain
) noexcept nogil:
    """James and Stein's factor. `gain` is twice the log-likelihood that the scale adds to a row."""
    cdef double cost = SLOPE_COST * (work.design.z.width - has_constant(&work.design.z))
    gain *= rows_of(total, &work.design) / work.effects_inflation
    gain /= max(1.0, (kurtosis(total) - 1) / 2)
    return 1 - cost / gain if gain > cost > 0 else 0


cdef inline Status find_trust_and_shape(
    Workspace* work, Source* source, Report* report, Standardise rule
) noexcept nogil:
    """With many rows one sweep does, as a rule: neither u nor the trust then changes the shape."""
    cdef const Sums* sums = &work.solver.trial.sums
    cdef int k = work.design.x.width
    cdef double gain
    cdef Status status = OK
    if report.effective_rows >= FEW_ROWS_EACH * k:
        status = sum_residuals(work, source, report, rule)
    if status == OK and (
        report.effective_rows < FEW_ROWS_EACH * k
        or sums.total.moments[1] > SWOLLEN_SQUARES * sums.total.moments[0]
    ):
        rule.mean_root = work.mean_root
        if has_entries(&work.design):
            write_square(work.mean_root + k * k, work.mean_root, k)
        status = sum_residuals(work, source, report, rule)
    if status != OK:
        return status
    gain = rule.log_pooled - sums.total.log_variance / sums.total.moments[0]
    report.predictive.trust = rule.trust = trust_in_scale(work, &sums.total, gain)
    if (1 - rule.trust) * (1 - rule.trust) * fabs(gain) > NEGLIGIBLE_GAIN:
        status = sum_residuals(work, source, report, rule)
    if status == OK:
        find_shape(report.predictive.shape, sums, max(rows_of(&sums.total, &work.design), 2.0))
    return status


cdef inline Status learn_distribution(
    Workspace* work, Source* source, const Options* options, Result* result
) noexcept nogil:
    """After keep_mean_root, and without the weights of an efficient step."""
    cdef Report* report = result.report
    cdef Predictive* predictive = &report.predictive
    cdef double** scratch = work.sandwich.scratch
    cdef int k = work.design.x.width
    cdef double left = share_left(work, report), pooled = pooled_scale(work, report)
    cdef Status status
    write_root(result.mean_root, work.mean_root, work.sides, scratch, work.solver.monitor)
    rescale(work.mean_root, pooled, k * k)
    predictive.pooled = pooled * report.ols_loss
    predictive.inflation = 1 if options.shrink else 1 / left  # a shrunk scale has it already
    report.residual_share = left / work.effects_inflation
    predictive.pooled_degrees = report.residual_share * report.effective_rows
    status = find_trust_and_shape(
        work, source, report, Standardise(predictive.inflation, 1, 2 * log(pooled), NULL)
    )
    if status != OK:
        return status
    status = find_scale_root(scratch[3], &work.solver, source, scratch)
    write_root(result.scale_root, scratch[3], work.sides + 1, scratch, work.solver.monitor)
    return status


cdef inline Status prepare_predictions(
    Workspace* work, Source* source, const Options* options, Result* result
) noexcept nogil:
    cdef Report* report = result.report
    cdef const Sums* last = &work.solver.here.sums
    cdef double slack = 1 + RANGE_SLACK * options.tolerance
    if result.mean_root != NULL:
        return learn_distribution(work, source, options, result)
    trust_fully(report)
    if work.sandwich.boundary_rows > 0 and not options.is_resample:
        return sum_residuals(work, source, report, Standardise(1, 1, 0, NULL))
    report.scale_range[0] = last.least.scale * report.ols_loss / slack
    report.scale_range[1] = last.greatest.scale * report.ols_loss * slack
    return OK
