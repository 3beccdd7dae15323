# Take the sweeps that a fit's covariance needs, and write it out.

from libc.math cimport NAN

from mvr._engine.base.flags cimport LOST_TO_ROUNDING, REPAIRED, SINGULAR
from mvr._engine.base.linalg cimport clear, copy, fill, rescale
from mvr._engine.base.options cimport Options, Result, clustering_ways, leaves_out
from mvr._engine.base.request cimport INFORMATION, MEAT, SCALE_SCORES, Request, Source, Unit
from mvr._engine.base.tuning cimport ROOT_MARGIN, SIMPLIFIED_RATIO
from mvr._engine.base.types cimport (
    HC0,
    HC1,
    JACKKNIFE,
    NO_COVARIANCE,
    NOTHING,
    OK,
    RIGHT_MEAN_AND_VARIANCE,
    Design,
    Grouping,
    Status,
    has_entries,
)
from mvr._engine.covariance.bread cimport sandwich_parts
from mvr._engine.covariance.comparison cimport (
    clear_lone_errors,
    set_projections,
    sum_comparison,
    write_comparison,
)
from mvr._engine.covariance.degrees cimport raise_to_floor, request_shares, set_forms, write_degrees
from mvr._engine.covariance.exact_step cimport open_exact_step
from mvr._engine.covariance.jackknife cimport leave_rows_out, sweep_and_list
from mvr._engine.covariance.jackknife_clusters cimport leave_clusters_out
from mvr._engine.covariance.lone cimport (
    check_beside_effects,
    check_heavy_clusters,
    find_lone_directions,
)
from mvr._engine.covariance.meat cimport find_correction, meat_from_scores, meat_of_sparse_rows
from mvr._engine.covariance.parts cimport Sandwich, has_null_direction
from mvr._engine.covariance.repair cimport make_semidefinite
from mvr._engine.covariance.sandwich cimport (
    form_sandwich,
    greatest_over,
    is_lost_to_rounding,
    is_root,
    small_sample_adjustment,
)
from mvr._engine.covariance.scale_test cimport has_scale_test, needs_own_sweep, score_statistic
from mvr._engine.driver.predictive cimport keep_mean_root
from mvr._engine.driver.results cimport write_covariance
from mvr._engine.driver.workspace cimport Workspace
from mvr._engine.kernels.shares cimport has_one_form
from mvr._engine.solve.state cimport Solver


cdef inline bint needs_correction(const Options* options) noexcept nogil:
    """With the whole model right, the first step's error does not reach the second."""
    return options.efficient and options.assume != RIGHT_MEAN_AND_VARIANCE


cdef inline bint has_plain_meat(const Options* options) noexcept nogil:
    cdef bint independent = options.covariance == HC0 or options.covariance == HC1
    return independent and not needs_correction(options)


cdef inline bint may_hide_lone_units(const Options* options) noexcept nogil:
    """Absorbed effects do, unless they lie within the clusters."""
    if options.absorbed == NULL or options.is_resample or options.assume == RIGHT_MEAN_AND_VARIANCE:
        return False
    return options.absorbed.degrees > 1 or options.grouping_count > 1


cdef inline bint needs_shares(const Options* options) noexcept nogil:
    return leaves_out(options) or may_hide_lone_units(options)


cdef inline int outputs_for_sandwich(const Options* options, const Design* design) noexcept nogil:
    """What the sweep for the bread takes along."""
    cdef int outputs = MEAT if has_plain_meat(options) else 0
    if needs_shares(options) and not has_one_form(design):
        outputs |= INFORMATION
    if has_scale_test(options, design) and not needs_own_sweep(options, design):
        outputs |= SCALE_SCORES
    return outputs


cdef inline bint keeps_last_sweep(const Options* options) noexcept nogil:
    """Whether the solver's last sweep can be the one for the bread."""
    return options.covariance != NO_COVARIANCE and not options.assume and not options.efficient


cdef inline int outputs_of_last_sweep(const Options* options, const Design* design) noexcept nogil:
    return outputs_for_sandwich(options, design) if keeps_last_sweep(options) else 0


cdef inline void forget_sums(Solver* solver, Source* whole) noexcept nogil:
    solver.source, solver.here.holds = whole, 0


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
        status = sandwich_parts(&work.sandwich, &work.solver, 0, NOTHING)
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
    status = sum_comparison(&work.comparison, solver, options, &work.groups)
    result.report.influential_rows = work.comparison.influential_rows
    write_comparison(
        result.comparison, &work.comparison, solver, work.sides, result.report.observations,
        adjustment, scratch,
    )
    clear_lone_errors(result.comparison, &work.sandwich, solver)
    return status


cdef inline Status check_units_beside_effects(
    Workspace* work, const Options* options, int way
) noexcept nogil:
    """The jackknife has already found the units' shares, or set the heavy rows aside."""
    cdef const Grouping* grouping = NULL
    cdef Sandwich* sandwich = &work.sandwich
    cdef Status status = OK
    cdef Request request
    cdef int i
    if options.grouping_count > 0:
        grouping = &options.groupings[way]
    if not leaves_out(options):
        request = request_shares(&work.degrees, sandwich, &work.solver, grouping)
        status = sweep_and_list(&work.aside, &work.solver, request)
    if status == OK and grouping != NULL and grouping.codes != NULL:
        return check_heavy_clusters(
            &work.lone, sandwich, &work.solver, &work.degrees, grouping, sandwich.suspects + way
        )
    sandwich.suspects[way] |= work.aside.count > 0
    for i in range(work.aside.count):
        if status == OK:
            status = check_beside_effects(
                &work.lone, sandwich, &work.solver, Unit(NULL, work.aside.rows[i])
            )
    return status


cdef inline Status find_lone_units(Workspace* work, const Options* options) noexcept nogil:
    cdef Status status = OK
    cdef int way
    if options.is_resample:
        return OK
    for way in range(clustering_ways(options)):
        if status == OK and may_hide_lone_units(options):
            status = check_units_beside_effects(work, options, way)
        if status == OK and work.sandwich.suspects[way]:
            status = find_lone_directions(&work.lone, &work.sandwich, &work.solver, options, way)
    return status


cdef inline Status leave_units_out(
    Workspace* work, const Options* options, const double* correction
) noexcept nogil:
    if options.grouping_count == 0:
        return leave_rows_out(&work.aside, &work.exact, &work.degrees, options, correction)
    work.clusters.scores = work.groups.totals
    return leave_clusters_out(&work.clusters, &work.exact, &work.degrees, options, correction)


cdef inline Status form_plain_sandwich(
    Workspace* work, const Options* options, const double* correction
) noexcept nogil:
    cdef Sandwich* sandwich = &work.sandwich
    cdef Solver* solver = &work.solver
    cdef Status status = OK
    if has_plain_meat(options):
        sandwich.suspects[0] = has_null_direction(sandwich.meat, solver, sandwich.scratch[0])
    elif options.grouping_count == 0 and has_entries(&work.design):
        status = meat_of_sparse_rows(sandwich, solver, correction)
    else:
        status = meat_from_scores(sandwich, solver, options, correction, NULL, &work.groups)
    if status == OK and not form_sandwich(sandwich, solver) and not options.assume:
        status = meat_from_scores(
            sandwich, solver, options, correction, sandwich.bread, &work.groups
        )
    rescale(
        sandwich.meat, small_sample_adjustment(sandwich, solver, options), solver.size * solver.size
    )
    return status


cdef inline Status find_bread(
    Workspace* work, Source* whole, const Options* options, Result* result
) noexcept nogil:
    """And all that its sweep takes along. Afterwards the solver's source is the whole."""
    cdef Sandwich* sandwich = &work.sandwich
    cdef Solver* solver = &work.solver
    cdef int outputs = outputs_for_sandwich(options, &work.design)
    cdef Status status = OK
    if not keeps_last_sweep(options):
        forget_sums(solver, whole)
    if options.assume and result.bread != NULL:
        status = write_exact_bread(work, options, result)
    if status == OK and needs_correction(options):
        status = find_correction(
            work.first.correction, work.first.bread, sandwich, solver, options.assume
        )
    elif options.efficient:
        clear(work.first.correction, 2 * solver.size * solver.size)
    if status == OK:
        status = sandwich_parts(sandwich, solver, outputs, options.assume)
    if status != OK:
        return status
    sandwich.singular |= result.report.flags & SINGULAR != 0  # from the first step
    if not options.assume:
        write_bread(result, work)
    if outputs & SCALE_SCORES:
        result.report.score_statistic = score_statistic(sandwich, solver, NULL)
    if leaves_out(options) and not sandwich.singular:
        status = open_exact_step(&work.exact, sandwich, solver)
    solver.source = whole
    return status


cdef inline Status find_meat(Workspace* work, const Options* options) noexcept nogil:
    """Afterwards sandwich.meat holds the whole sandwich."""
    cdef const double* correction = work.first.correction if options.efficient else NULL
    cdef Status status = OK
    if needs_shares(options):
        set_forms(&work.degrees, &work.sandwich, &work.solver)
    if not leaves_out(options):
        status = form_plain_sandwich(work, options, correction)
    elif not work.sandwich.singular:
        status = leave_units_out(work, options, correction)
    if status == OK and not work.sandwich.singular:
        status = find_lone_units(work, options)
    return status


cdef inline void finish_jackknife(Workspace* work, Result* result) noexcept nogil:
    if work.sandwich.singular:
        fill(work.degrees.values, NAN, work.solver.size)
    else:
        raise_to_floor(&work.degrees, &work.sandwich, &work.solver)
    if result.degrees != NULL:
        write_degrees(result.degrees, &work.degrees, work.sides)


cdef inline Status estimate_covariance(
    Workspace* work, Source* whole, const Options* options, Result* result
) noexcept nogil:
    cdef Sandwich* sandwich = &work.sandwich
    cdef Solver* solver = &work.solver
    cdef const double* unrepaired = NULL
    cdef double ratio, margin
    cdef Status status = find_bread(work, whole, options, result)
    if status != OK:
        return status
    if is_lost_to_rounding(sandwich, solver, options):
        result.report.flags |= LOST_TO_ROUNDING
    ratio = 1 if sandwich.boundary_rows else greatest_over(solver, sandwich.usual_scale)
    status = find_meat(work, options)
    if status == OK and options.compare:
        status = compare_with_ols(work, options, result)
    if status != OK:
        return status
    if sandwich.singular:
        result.report.flags |= SINGULAR
        fill(sandwich.meat, NAN, solver.size * solver.size)
    if options.covariance == JACKKNIFE:
        finish_jackknife(work, result)
    if result.mean_root != NULL:
        keep_mean_root(work, options, result.report)
    if options.grouping_count > 1 and make_semidefinite(work.unrepaired, sandwich, solver):
        result.report.flags |= REPAIRED
        unrepaired = work.unrepaired
    margin = write_covariance(result, solver, sandwich, options, unrepaired)
    if ratio > SIMPLIFIED_RATIO and margin < (ROOT_MARGIN if is_root(&work.design.scale) else 1):
        result.report.flags |= LOST_TO_ROUNDING
    return OK
