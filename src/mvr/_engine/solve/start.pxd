# Where the solver starts.

from libc.math cimport log, sqrt

from mvr._engine.base.linalg cimport (
    add_multiple,
    clear,
    copy,
    dot,
    rescale,
    solve_lower,
    solve_upper,
)
from mvr._engine.base.request cimport ABSOLUTE_RESIDUALS, GRADIENT, HESSIAN, Request, Sums
from mvr._engine.base.scales cimport plain_scale
from mvr._engine.base.tuning cimport (
    ANY_LOSS,
    CONVEX_CEILING,
    GIVEN_CEILING,
    GLEJSER_ROWS,
    GLEJSER_SHRINKAGE,
    MAX_APPROACHES,
    MAX_FEASIBILITY_ITERATIONS,
    OLS_CEILING,
    START_KEEP,
    STEP_KEEP,
    UNIQUE_MINIMUM_ROWS,
)
from mvr._engine.base.types cimport (
    DECAY,
    EXPONENTIAL,
    LINEAR,
    NO_POSITIVE_SCALE,
    OK,
    Design,
    Status,
    has_constant_scale,
)
from mvr._engine.design.columns cimport decompose_gram, has_constant
from mvr._engine.solve.newton cimport newton
from mvr._engine.solve.state cimport (
    DONE,
    SWEEP_FAILED,
    Checkpoint,
    Solver,
    after_sweep,
    evaluate,
    find_step,
    request_at,
    side_run,
)


cdef struct Start:
    const double* theta  # NULL where the solver is to find its own
    double ceiling  # the highest mean loss at which theta is worth starting from; OLS has 1


cdef inline Start given_start(const double* theta) noexcept nogil:
    return Start(theta=theta, ceiling=GIVEN_CEILING)


cdef inline Status level_without_constant(Solver* solver) noexcept nogil:
    """Set the gamma of the OLS point so that t is near a constant, and positive if it has to be."""
    cdef const Design* design = solver.design
    cdef int k = design.x.width, m = design.z.width
    cdef double* gamma = solver.here.theta + k
    cdef Solver search = side_run(solver, MAX_FEASIBILITY_ITERATIONS)
    cdef Design decay = design[0]
    cdef Checkpoint reached
    decay.scale = plain_scale(DECAY)
    search.design, search.whole = &decay, NULL  # its loss says nothing of the fit's best point
    clear(search.here.theta, k + m)
    reached = evaluate(&search, search.here, GRADIENT | HESSIAN, 0, NULL, 0)
    if reached == DONE:
        # The first Newton step on exp(-t) regresses a constant on z.
        find_step(&search)
        copy(gamma, search.step + k, m)
    if reached == DONE and design.scale.bounded:
        reached = evaluate(&search, search.here, GRADIENT | HESSIAN, 0, NULL, 0)
        if reached == DONE:
            reached = newton(&search, 0)
        if reached != SWEEP_FAILED and not search.here.sums.least.t > 0:
            return NO_POSITIVE_SCALE
    copy(solver.ols_point + k, search.here.theta + k, m)
    rescale(solver.ols_point + k, design.scale.level, m)
    return solver.state.failure if reached == SWEEP_FAILED else OK


cdef inline Status place_ols_point(Solver* solver, const double* ols) noexcept nogil:
    cdef const Design* design = solver.design
    cdef int k = design.x.width
    copy(solver.ols_point, ols, k)
    clear(solver.ols_point + k, design.z.width)
    if not has_constant(&design.z):
        return level_without_constant(solver)
    solver.ols_point[k] = design.scale.level
    return OK


cdef inline Checkpoint regress_absolute_residuals(Solver* solver, double* start) noexcept nogil:
    """Glejser's estimate of the scale. It costs a third of a Newton step, and saves one or more."""
    cdef int k = solver.design.x.width, m = solver.design.z.width
    cdef Request request = request_at(solver, solver.ols_point, ABSOLUTE_RESIDUALS, GRADIENT)
    cdef Status status = solver.source.sweep(solver.source.context, &request, &solver.trial.sums)
    cdef double* fitted = solver.trial.sums.gradient + k
    cdef double trust = solver.observations / (solver.observations + GLEJSER_ROWS * m)
    cdef double mean, norm, variation
    mean = fitted[0]
    decompose_gram(solver.chol, solver.sides + 1, solver.monitor)
    solve_lower(solver.chol, m, fitted)
    norm = sqrt(dot(fitted, fitted, m))
    solve_upper(solver.chol, m, m, fitted)
    if status != OK or not norm > 0:
        return after_sweep(solver, status)
    if solver.design.scale.kind == LINEAR:
        # The mean of t^2 should be that of r^2, which is 1 before any inflation.
        rescale(start + k, 1 - trust, m)
        add_multiple(start + k, trust / norm, fitted, m)
        rescale(start + k, sqrt(solver.design.mean_inflation), m)
    else:
        # log s to first order, shrunk since exp would run away from the fitted line in a long tail.
        variation = norm * norm / (mean * mean) - 1
        trust /= 1 + GLEJSER_SHRINKAGE * variation
        add_multiple(start + k, trust / mean, fitted, m)
        start[k] -= trust + trust * trust * variation
        start[k] += 0.5 * log(solver.design.mean_inflation)
    return DONE


cdef inline Checkpoint guess_start(Start* start, Solver* solver) noexcept nogil:
    """OLS, with Glejser's estimate of the scale where that is safe."""
    cdef const Design* design = solver.design
    cdef bint many = solver.observations >= UNIQUE_MINIMUM_ROWS * solver.size
    copy(solver.first_guess, solver.ols_point, solver.size)
    start[0] = Start(theta=solver.first_guess, ceiling=OLS_CEILING)
    if has_constant_scale(design):
        return DONE
    if design.scale.kind == LINEAR:
        start.ceiling = CONVEX_CEILING
    elif not (design.scale.kind == EXPONENTIAL and has_constant(&design.z) and many):
        return DONE
    return regress_absolute_residuals(solver, solver.first_guess)


cdef inline double highest_loss(const Solver* solver, Start start) noexcept nogil:
    """The start's ceiling as a mean loss. Without a constant in Z, OLS is no case of the model."""
    return start.ceiling * solver.design.loss_at_ols if has_constant(&solver.design.z) else ANY_LOSS


cdef inline Checkpoint approach(Solver* solver, Start start) noexcept nogil:
    """Set solver.here on the way from OLS to the start, as far along as is safe to start from.

    There every t keeps clear of zero, and the loss is under the start's ceiling.
    """
    cdef Sums* sums = &solver.here.sums
    cdef double length = 1, ceiling = highest_loss(solver, start)
    cdef Checkpoint reached
    cdef int attempt
    copy(solver.step, start.theta, solver.size)
    add_multiple(solver.step, -1, solver.ols_point, solver.size)
    for attempt in range(MAX_APPROACHES + 1):
        copy(solver.here.theta, solver.ols_point, solver.size)
        if attempt < MAX_APPROACHES:
            add_multiple(solver.here.theta, length, solver.step, solver.size)
        reached = evaluate(solver, solver.here, GRADIENT | HESSIAN, 0, solver.ols_point, START_KEEP)
        if reached != DONE:
            return reached
        if sums.greatest.reach > 0:
            length *= (1 - STEP_KEEP) / sums.greatest.reach
        elif sums.total.loss <= ceiling * sums.total.weight and sums.total.vanished == 0:
            break
        else:
            length *= 0.5 if attempt < 2 else 0.1
    return DONE
