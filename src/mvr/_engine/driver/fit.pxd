# One whole fit: columns, solver, covariance, results.

from libc.math cimport INFINITY, NAN, round
from libc.stdint cimport int64_t
from libc.string cimport memset

from shortcuts cimport close_shortcuts, open_shortcuts, run_solver

from mvr._engine.base.flags cimport SINGULAR, UNSETTLED
from mvr._engine.base.linalg cimport add_multiple, copy, rescale
from mvr._engine.base.options cimport Options, Report, Result
from mvr._engine.base.request cimport (
    GRADIENT,
    HESSIAN,
    SCALE_SCORES,
    SCALE_TEST,
    Request,
    Source,
    Total,
)
from mvr._engine.base.scales cimport needs_constant, plain_scale, set_units
from mvr._engine.base.tuning cimport (
    GIVEN_ZERO,
    LINEAR_SOFTPLUS,
    LOWER_MINIMUM,
    MAX_PILOT_ITERATIONS,
    OUTLIER_KURTOSIS,
    ROUGH_TOLERANCE,
    UNIQUE_MINIMUM_ROWS,
    UNSETTLED_EXCESS,
)
from mvr._engine.base.types cimport (
    BAD_START,
    COLLINEAR,
    CONSTANT_Y,
    EXACT_FIT,
    FIRST_STEP_ON_BOUNDARY,
    INTERRUPTED,
    LINEAR,
    NO_POSITIVE_SCALE,
    NOT_CONVERGED,
    NOTHING,
    OK,
    SOFTPLUS,
    TOO_FEW_ROWS,
    Data,
    Design,
    Scale,
    Status,
    has_constant_scale,
    has_estimate,
    interrupted,
)
from mvr._engine.covariance.bread cimport sandwich_parts
from mvr._engine.covariance.parts cimport find_boundary
from mvr._engine.covariance.scale_test cimport has_scale_test, needs_own_sweep, sweep_for_scale_test
from mvr._engine.design.columns cimport Columns, has_constant
from mvr._engine.design.conditioning cimport choose_columns
from mvr._engine.design.shrinkage cimport use_first_term, write_shrinkage
from mvr._engine.design.units cimport outcome_units, to_working
from mvr._engine.driver.covariance cimport estimate_covariance, forget_sums, outputs_of_last_sweep
from mvr._engine.driver.demean cimport write_effects
from mvr._engine.driver.judge cimport judge
from mvr._engine.driver.predictive cimport prepare_predictions
from mvr._engine.driver.results cimport result_size, side_units, write_estimates, write_params
from mvr._engine.driver.rounds cimport most_explained, take_rounds
from mvr._engine.driver.workspace cimport Workspace, open_workspace, source_of
from mvr._engine.solve.barrier cimport final_estimate
from mvr._engine.solve.start cimport given_start, place_ols_point
from mvr._engine.solve.state cimport (
    Solver,
    evaluate_here,
    open_solver,
    request_at,
    return_to_best,
    side_run,
)
from mvr._engine.sources.validate cimport count_observations, has_enough_rows, validate


cdef inline bint drops_what_it_may(const Columns* sides, const Options* options) noexcept nogil:
    cdef int side, j
    if options.droppable == NULL:
        return True
    for side in range(2):
        for j in range(sides[side].inputs):
            if sides[side].dropped[j] and not options.droppable[side * sides[0].inputs + j]:
                return False
    return True


cdef inline Status find_columns(
    Workspace* work, Source* source, const Options* options, Result* result
) noexcept nogil:
    cdef Design* design = &work.design
    cdef Report* report = result.report
    cdef Columns* failed
    cdef Status status
    work.sides[0].relations, work.sides[1].relations = result.relations[0], result.relations[1]
    status = choose_columns(
        work.sides, design, source, &work.rows.source, options, &work.solver.here.sums,
        work.sandwich.scratch, &report.collinear_side,
    )
    if status not in (OK, COLLINEAR, CONSTANT_Y, EXACT_FIT, TOO_FEW_ROWS):
        return status
    report.observations = round(work.solver.here.sums.total.observations)
    report.width[0] = design.x.width
    report.width[1] = design.x.width if design.shared else design.z.width
    # So few rows are fitted exactly, or are collinear, for that reason alone.
    if not has_enough_rows(report.observations, report.width[0] + report.width[1]):
        return TOO_FEW_ROWS
    if status == COLLINEAR and result.relation != NULL:
        failed = &work.sides[report.collinear_side]
        copy(result.relation, failed.relation, failed.inputs + 1)
    if status != OK:
        return status
    if design.shared:
        work.sides[1] = work.sides[0]
        work.sides[1].has_outcome = False
    if design.shared and result.relations[1] != NULL:
        copy(result.relations[1], result.relations[0], work.sides.inputs * (work.sides.inputs + 1))
    return OK if drops_what_it_may(work.sides, options) else COLLINEAR


cdef inline Status prepare(
    Workspace* work, Source* source, const Options* options, Result* result
) noexcept nogil:
    cdef Design* design = &work.design
    cdef Total columns
    cdef Status status = find_columns(work, source, options, result)
    if status != OK:
        return status
    columns = work.solver.here.sums.total
    work.solver.observations = result.report.effective_rows = result.report.observations
    if design.sampling_weights:
        result.report.effective_rows = work.sides[0].weight ** 2 / columns.squared_weight
    if design.z.width == 0 or (needs_constant(&design.scale) and not has_constant(&design.z)):
        return NO_POSITIVE_SCALE
    status = set_units(&design.scale, outcome_units(&design.x).unit, source.rows)
    if status != OK:
        return status
    open_solver(&work.solver, source, design, options)
    work.solver.last_outputs = outputs_of_last_sweep(options, design)
    status = place_ols_point(&work.solver, work.sides[0].ols)
    if status == OK and has_scale_test(options, design) and needs_own_sweep(options, design):
        status = sweep_for_scale_test(
            &result.report.score_statistic, &work.sandwich, &work.solver, options, &work.groups
        )
    if status == OK and options.shrink:
        status = use_first_term(
            &work.shrinkage, design, source, work.sides, &columns, &work.solver.trial.sums,
            work.sandwich.scratch, &options.monitor,
        )
    return status


cdef inline Status read_start(Workspace* work, const Options* options) noexcept nogil:
    cdef bint with_dropped = options.start_size == result_size(work.sides)
    cdef const double* given = options.start
    cdef int side
    if not with_dropped and options.start_size != work.solver.size:
        return BAD_START
    for side in range(2):
        given = to_working(
            work.start + side * work.design.x.width, &work.sides[side], given, with_dropped,
            side_units(&work.design, side), work.sandwich.scratch[0],
        )
    return OK


cdef inline bint starts_from_linear_fit(const Workspace* work) noexcept nogil:
    """In large units softplus is a line with a sharp bend, which Newton's steps overshoot."""
    cdef const Design* design = &work.design
    cdef bint many = work.solver.observations >= UNIQUE_MINIMUM_ROWS * work.solver.size
    cdef bint is_linear = design.scale.kind == SOFTPLUS and design.scale.sigma > LINEAR_SOFTPLUS
    return many and is_linear and not has_constant_scale(design)


cdef inline Status find_outliers(bint* found, Solver* solver) noexcept nogil:
    """Whether a few rows have much of OLS's squared residuals."""
    cdef Request request = request_at(solver, solver.ols_point, SCALE_TEST, SCALE_SCORES)
    cdef Status status = solver.source.sweep(solver.source.context, &request, &solver.trial.sums)
    cdef double squares = solver.trial.sums.scale_scores[solver.design.z.width]
    cdef double kurtosis_less_one = squares / solver.sides.weight
    found[0] = kurtosis_less_one > OUTLIER_KURTOSIS * solver.observations
    return status


cdef inline Status find_linear_start(
    Workspace* work, Source* source, const Options* options
) noexcept nogil:
    cdef Solver* solver = &work.solver
    cdef Scale own = work.design.scale
    cdef int k = work.design.x.width, last_outputs = solver.last_outputs
    cdef double other_loss
    cdef Status status
    work.design.scale = plain_scale(LINEAR)
    set_units(&work.design.scale, own.sigma, source.rows)
    solver[0] = side_run(solver, MAX_PILOT_ITERATIONS)
    solver.tolerance, solver.ols_point[k] = ROUGH_TOLERANCE, 1
    status = run_solver(&work.shortcuts, solver, given_start(NULL), &other_loss)
    copy(work.start, solver.here.theta, solver.size)
    work.start[k] += own.level - 1
    work.design.scale, solver.ols_point[k] = own, own.level
    open_solver(solver, source, &work.design, options)
    solver.last_outputs = last_outputs
    return OK if has_estimate(status) else status


cdef inline Status minimise_loss(
    Workspace* work, Source* source, const Options* options, bint given, Result* result
) noexcept nogil:
    cdef const Total* total = &work.solver.here.sums.total
    cdef double other_loss = INFINITY
    cdef Status solved = OK
    cdef bint has_outliers
    if not given and starts_from_linear_fit(work):
        solved = find_outliers(&has_outliers, &work.solver)
        if solved == OK and not has_outliers:
            solved, given = find_linear_start(work, source, options), True
    if solved == OK:
        solved = run_solver(
            &work.shortcuts, &work.solver, given_start(work.start if given else NULL), &other_loss
        )
    if solved == OK and other_loss < total.loss * (1 - LOWER_MINIMUM):
        result.report.lower_loss = other_loss / total.weight
    result.report.iterations += work.solver.iterations
    if solved == OK and options.shrink and work.design.first == NULL:
        solved = take_rounds(work, source, options, result.report)
    return return_to_best(&work.solver) if solved == NOT_CONVERGED else solved


cdef inline Status find_estimate(
    Workspace* work, Source* source, const Options* options, bint given, Result* result
) noexcept nogil:
    cdef Status status, solved = minimise_loss(work, source, options, given, result)
    if not has_estimate(solved):
        return solved
    status = find_boundary(&work.sandwich, &work.solver, source, &result.boundary)
    return solved if status == OK else status


cdef inline Status stay_at_start(
    Workspace* work, Source* source, const Options* options, Result* result
) noexcept nogil:
    cdef Solver* solver = &work.solver
    cdef Status status
    if options.shrink:  # only a fit tells which term its rounds end with
        copy(work.shrinkage.given, work.start, solver.size)
        status = minimise_loss(work, source, options, True, result)
        if status == INTERRUPTED:
            return status
        copy(work.start, work.shrinkage.given, solver.size)
        open_solver(solver, source, &work.design, options)
        result.report.iterations = 0
    copy(solver.here.theta, work.start, solver.size)
    status = evaluate_here(solver, GRADIENT | HESSIAN)
    if status != OK:
        return status
    if work.design.scale.bounded:
        if not solver.here.sums.least.t > 0:
            return NO_POSITIVE_SCALE
        # With no barrier path to tell, a t that is all but zero marks a boundary row.
        copy(solver.limit, work.start, solver.size)
        add_multiple(solver.limit, -GIVEN_ZERO, solver.ols_point, solver.size)
        solver.state.on_path = solver.here.sums.least.t < GIVEN_ZERO
    return find_boundary(&work.sandwich, solver, source, &result.boundary)


cdef inline Status solve_again_reweighted(
    Workspace* work, Source* source, const Options* options, Result* result
) noexcept nogil:
    """The efficient step: divide each row's loss by the scale just fitted."""
    cdef Solver* solver = &work.solver
    cdef Status status = OK
    if work.sandwich.boundary_rows > 0:
        return FIRST_STEP_ON_BOUNDARY
    forget_sums(solver, source)
    if options.assume:
        status = sandwich_parts(&work.sandwich, solver, 0, NOTHING)
        copy(work.exact_first_bread, work.sandwich.bread, solver.size * solver.size)
    if status == OK:
        status = sandwich_parts(&work.sandwich, solver, 0, options.assume)
    if status != OK:
        return status
    if work.sandwich.singular or work.sandwich.flat > 0:
        result.report.flags |= SINGULAR
    copy(work.first.bread, work.sandwich.bread, solver.size * solver.size)
    copy(work.first.theta, solver.here.theta, solver.size)
    copy(work.start, work.first.theta, solver.size)
    if result.first_params != NULL:
        write_params(
            result.first_params, work.sides, &work.design, work.start, work.sandwich.scratch[0]
        )
    work.design.first, work.design.weighted = work.first.theta, True
    work.design.version += 1
    open_solver(solver, source, &work.design, options)
    return find_estimate(work, source, options, True, result)


cdef inline Status report_plain_loss(
    Workspace* work, Source* source, Report* report
) noexcept nogil:
    """After the efficient step, the loss without its weights, which compares with that of OLS."""
    cdef Solver* solver = &work.solver
    cdef const Total* total = &solver.here.sums.total
    cdef Status status
    forget_sums(solver, source)
    work.design.first = NULL
    work.design.version += 1
    status = evaluate_here(solver, 0)
    report.loss = total.loss / total.weight * report.ols_loss
    # The second step heeds quiet rows that the rounds may have passed over.
    if report.rounds > 0 and total.explained > UNSETTLED_EXCESS * most_explained(work):
        report.flags |= UNSETTLED
    # Those rows then spoil every row's scale, unless it is linear, whose slope the noisy rows set.
    if status == OK and report.flags & UNSETTLED and work.design.scale.kind != LINEAR:
        return FIRST_STEP_ON_BOUNDARY
    return status


cdef inline void write_term(Workspace* work, Source* source, Result* result) noexcept nogil:
    cdef double unit = work.design.added_unit * result.report.ols_loss * result.report.ols_loss
    if result.shrinkage != NULL:
        write_shrinkage(result.shrinkage, &work.design)
    if result.added != NULL:
        copy(result.added, work.rows.leverages, source.rows)
        rescale(result.added, unit, source.rows)


cdef inline Status fit_source(
    Workspace* work, Source* source, const Options* options, Result* result
) noexcept nogil:
    cdef Status solved, second, status = prepare(work, source, options, result)
    if status == OK and options.start != NULL:
        status = read_start(work, options)
    if status != OK:
        return status
    if options.stay:
        solved = stay_at_start(work, source, options, result)
    else:
        solved = find_estimate(work, source, options, options.start != NULL, result)
    if options.efficient and has_estimate(solved):
        second = solve_again_reweighted(work, source, options, result)
        solved = solved if second == OK else second
    if not has_estimate(solved):
        return solved
    write_estimates(result, work.sides, &work.solver, &work.sandwich)
    if options.shrink:
        write_term(work, source, result)
    if options.covariance and status == OK:
        status = estimate_covariance(work, source, options, result)
    if result.effects != NULL and status == OK:
        final_estimate(work.start, &work.solver)
        write_effects(work, work.start, result)
    if options.efficient and status == OK:
        status = report_plain_loss(work, source, result.report)
    if status == OK:
        status = prepare_predictions(work, source, options, result)
    if interrupted(&options.monitor):
        return INTERRUPTED
    return solved if status == OK else status


cdef inline Status fit(
    void* memory, const Data* data, const Options* options, Result* result
) noexcept nogil:
    cdef Workspace work
    cdef Source* source = source_of(&work, options)
    cdef Report* report = result.report
    open_workspace(&work, memory, data, options)
    memset(report, 0, sizeof(Report))
    report.score_statistic = NAN
    if options.source == NULL:
        report.status = validate(data, options)
    if report.status == OK:
        source = open_shortcuts(&work.shortcuts, source, &work.rows)
        report.status = fit_source(&work, source, options, result)
        close_shortcuts(&work.shortcuts)
    if has_estimate(report.status):
        judge(report, &work, options)
    elif options.source == NULL:
        report.observations = count_observations(data)
    report.sweeps = work.buffers.rows_swept / max(source.rows, <int64_t>1)
    report.hessians = work.buffers.hessian_rows / max(source.rows, <int64_t>1)
    return report.status
