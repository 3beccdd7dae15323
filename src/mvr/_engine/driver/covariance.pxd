# Take the sweeps that a fit's covariance needs, and write it out.

from libc.math cimport NAN

from mvr._engine.base.linalg cimport clear, copy, fill, rescale
from mvr._engine.base.options cimport Options, Report, Result, finds_degrees, leaves_out
from mvr._engine.base.request cimport HESSIAN, MEAT, Source, Total
from mvr._engine.base.sums cimport kurtosis
from mvr._engine.base.tuning cimport ROOT_MARGIN, SIMPLIFIED_RATIO
from mvr._engine.base.types cimport (
    HC0,
    HC1,
    JACKKNIFE,
    NOTHING,
    OK,
    RIGHT_MEAN_AND_VARIANCE,
    Design,
    Status,
)
from mvr._engine.covariance.bread cimport sandwich_parts
from mvr._engine.covariance.comparison cimport (
    score_statistic,
    set_projections,
    sum_comparison,
    write_comparison,
)
from mvr._engine.covariance.degrees cimport find_degrees, raise_to_floor, write_degrees
from mvr._engine.covariance.jackknife cimport leave_rows_out
from mvr._engine.covariance.jackknife_clusters cimport leave_clusters_out
from mvr._engine.covariance.meat cimport find_correction, meat_from_scores
from mvr._engine.covariance.omission cimport Omission
from mvr._engine.covariance.parts cimport Sandwich
from mvr._engine.covariance.refits cimport Refits
from mvr._engine.covariance.sandwich cimport (
    form_sandwich,
    greatest_over,
    is_root,
    is_swamped,
    small_sample_adjustment,
)
from mvr._engine.design.columns cimport decompose_gram
from mvr._engine.driver.results cimport write_covariance
from mvr._engine.driver.workspace cimport Workspace, source_of
from mvr._engine.solve.state cimport Solver


cdef inline bint needs_correction(const Options* options) noexcept nogil:
    """With the whole model right, the first step's error does not reach the second."""
    return options.efficient and options.assume != RIGHT_MEAN_AND_VARIANCE


cdef inline bint has_plain_meat(const Options* options) noexcept nogil:
    cdef bint independent = options.covariance == HC0 or options.covariance == HC1
    return independent and not needs_correction(options)


cdef inline bint comes_with_the_fit(const Options* options) noexcept nogil:
    """Whether the solver's last sweep can gather all that the covariance needs."""
    return has_plain_meat(options) and not options.assume and not options.efficient


cdef inline void forget_sums(Solver* solver, Source* whole) noexcept nogil:
    solver.source, solver.here.holds = whole, 0


cdef inline bint has_fresh_hessian(
    const Workspace* work, const Source* whole, const Options* options
) noexcept nogil:
    """Whether the bread takes the Hessian of the solver's last sweep, or of the working set's."""
    cdef bint fresh = work.solver.source != whole or options.covariance == JACKKNIFE
    return fresh and not options.assume and not options.efficient


cdef inline void write_bread(Result* result, const Workspace* work) noexcept nogil:
    cdef int square = work.solver.size * work.solver.size
    cdef double unit = result.report.observations * work.design.weight_scaling
    if result.bread != NULL:
        copy(result.bread, work.sandwich.bread, square)
        rescale(result.bread, NAN if work.sandwich.singular else unit, square)
    if result.correction != NULL:
        copy(result.correction, work.first.correction, square)


cdef inline Status write_exact_bread(
    Workspace* work, const Options* options, Result* result
) noexcept nogil:
    """What leaving a row out does is a matter of the true Hessian, whatever the errors assume."""
    cdef Status status = OK
    if options.efficient:
        status = find_correction(
            work.first.correction, work.exact_first_bread, &work.sandwich, &work.solver, NOTHING
        )
    if status == OK:
        status = sandwich_parts(&work.sandwich, &work.solver, HESSIAN, NOTHING, 0)
    write_bread(result, work)
    return status


cdef inline Status compare_with_ols(
    Workspace* work, const Options* options, Result* result
) noexcept nogil:
    cdef Solver* solver = &work.solver
    cdef double* scratch = work.sandwich.scratch[0]
    cdef double adjustment = small_sample_adjustment(&work.sandwich, solver, options)
    cdef Status status
    work.comparison.influential = result.influential
    set_projections(&work.comparison, &work.sandwich, solver, work.sides)
    status = sum_comparison(&work.comparison, solver, options, work.totals, scratch)
    result.report.score_statistic = score_statistic(
        &work.comparison, solver, work.sides + 1, scratch
    )
    result.report.influential_rows = work.comparison.influential_rows
    write_comparison(
        result.comparison, &work.comparison, solver, work.sides, result.report.observations,
        adjustment, scratch,
    )
    return status


cdef inline Status leave_each_out(
    Workspace* work, const Options* options, Report* report
) noexcept nogil:
    cdef Refits* refits = &work.refits
    cdef Omission* omission = &work.clusters.omission
    cdef Status status
    refits.solver, refits.sandwich, refits.design = &work.solver, &work.sandwich, &work.design
    refits.accelerators, refits.report = &work.accelerators, report
    refits.first = &work.first if options.efficient else NULL
    if options.grouping_count == 0:
        status = leave_rows_out(&work.jackknife, refits, &work.rows)
    else:
        omission.whole, omission.rows = source_of(work, options), &work.rows
        omission.absorber = NULL if options.absorbed == NULL else &work.absorber
        work.clusters.totals = work.totals
        status = leave_clusters_out(&work.clusters, refits, &work.degrees, options.absorbed)
    if options.covariance == JACKKNIFE:
        raise_to_floor(&work.degrees, &work.sandwich, &work.solver)
    return status


cdef inline void describe_rows(
    Report* report, const Total* total, const Design* design
) noexcept nogil:
    report.kurtosis = kurtosis(total)
    if design.sampling_weights:
        report.effective_rows = total.weight * total.weight / total.squared_weight


cdef inline Status estimate_covariance(
    Workspace* work, Source* whole, const Options* options, Result* result
) noexcept nogil:
    cdef Sandwich* sandwich = &work.sandwich
    cdef Solver* solver = &work.solver
    cdef const double* correction = work.first.correction if options.efficient else NULL
    cdef bint plain = has_plain_meat(options)
    cdef int k = work.design.x.width, q = solver.size
    cdef double ratio, margin
    cdef Status status = OK
    if result.gram_chols != NULL:
        decompose_gram(result.gram_chols, work.sides, solver.monitor)
        decompose_gram(result.gram_chols + k * k, work.sides + 1, solver.monitor)
    if not comes_with_the_fit(options) and not has_fresh_hessian(work, whole, options):
        forget_sums(solver, whole)
    if options.assume and result.bread != NULL:
        status = write_exact_bread(work, options, result)
    if status == OK and needs_correction(options):
        status = find_correction(
            work.first.correction, work.first.bread, sandwich, solver, options.assume
        )
    elif options.efficient:
        clear(work.first.correction, q * q)
    if status == OK:
        status = sandwich_parts(
            sandwich, solver, HESSIAN | MEAT if plain else HESSIAN, options.assume, 0
        )
    if status != OK:
        return status
    solver.source = whole
    sandwich.singular |= result.report.singular  # from the first step
    result.report.singular = sandwich.singular
    result.report.swamped = is_swamped(sandwich, solver, options)
    ratio = 1 if sandwich.boundary_rows else greatest_over(solver, sandwich.usual_scale)
    if not options.assume:
        write_bread(result, work)
    if not plain and not leaves_out(options):
        status = meat_from_scores(sandwich, solver, options, correction, NULL, work.totals)
    if status == OK and options.compare:
        status = compare_with_ols(work, options, result)
    if status == OK and finds_degrees(options):
        status = find_degrees(&work.degrees, sandwich, solver, options, work.totals)
        if result.degrees != NULL:
            write_degrees(result.degrees, &work.degrees, work.sides)
    if status != OK:
        return status
    if sandwich.singular:
        fill(sandwich.meat, NAN, q * q)
    elif leaves_out(options):
        status = leave_each_out(work, options, result.report)
    else:
        if not form_sandwich(sandwich, solver) and not options.assume:
            status = meat_from_scores(
                sandwich, solver, options, correction, sandwich.bread, work.totals
            )
        rescale(sandwich.meat, small_sample_adjustment(sandwich, solver, options), q * q)
    if not sandwich.singular:
        describe_rows(result.report, &sandwich.total, &work.design)
    margin = write_covariance(result, solver, sandwich, options)
    if ratio > SIMPLIFIED_RATIO and margin < (ROOT_MARGIN if is_root(&work.design.scale) else 1):
        result.report.swamped = True
    return status
