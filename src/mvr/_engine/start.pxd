# Where the solver starts.

from libc.math cimport INFINITY, sqrt

from mvr._engine.barrier cimport minimise
from mvr._engine.columns cimport Columns, factor_gram, has_constant
from mvr._engine.linalg cimport add_multiple, clear, copy, dot, rescale, solve_lower, solve_upper
from mvr._engine.newton cimport newton
from mvr._engine.scales cimport plain_scale
from mvr._engine.secant cimport Secants, follow_secants
from mvr._engine.solver cimport Solver, approach, evaluate, find_step
from mvr._engine.types cimport (
    ABSOLUTE,
    DECAY,
    EXPONENTIAL,
    GRADIENT,
    HESSIAN,
    INTERRUPTED,
    LINEAR,
    NO_POSITIVE_SCALE,
    NOT_CONVERGED,
    OK,
    Design,
    Scale,
    Status,
    has_constant_scale,
)


cdef enum:
    MANY_ROWS = 16384  # from here on a pilot fit and the tail model pay
    MANY_PARAMETERS = 32  # and from here on secant steps can
    PILOT_STRIDE = 17  # prime, to miss periods in the rows
    PILOT_ROWS_PER_PARAMETER = 40


cdef struct Start:
    double* theta
    double ceiling  # with a higher mean loss it is no use; that of OLS is 1
    double error  # its distance from the optimum where that is known, else 1


cdef inline Start given_start(double* theta) noexcept nogil:
    return Start(theta=theta, ceiling=1e3, error=1)


cdef inline bint has_many_rows(const Solver* solver) noexcept nogil:
    # With a constant scale the centre is the answer, however many there are.
    return solver.source.rows >= MANY_ROWS and not has_constant_scale(solver.design)


cdef inline Status level_without_constant(Solver* solver, Design* design) noexcept nogil:
    """Set the centre's gamma so that t is near a constant, and positive if it has to be."""
    cdef int k = design.mean.width, m = design.spread.width
    cdef double* gamma = solver.here.theta + k
    cdef Scale scale = design.scale
    cdef Solver saved = solver[0]
    cdef Status status
    design.scale = plain_scale(DECAY)
    solver.wants_meat, solver.announces, solver.max_iterations = False, False, 100
    clear(solver.here.theta, k + m)
    status = evaluate(solver, &solver.here, GRADIENT | HESSIAN, 0, NULL, 0)
    if status == OK:
        # The first Newton step on exp(-t) regresses a constant on z.
        find_step(solver)
        copy(gamma, solver.step + k, m)
    if status == OK and scale.bounded:
        status = evaluate(solver, &solver.here, GRADIENT | HESSIAN, 0, NULL, 0)
        if status == OK:
            status = newton(solver, 0)
        if status != INTERRUPTED:
            status = OK if solver.here.sums.lowest > 0 else NO_POSITIVE_SCALE
    copy(solver.centre + k, solver.here.theta + k, m)
    rescale(solver.centre + k, scale.level, m)
    solver[0], design.scale = saved, scale
    return status


cdef inline Status place_centre(Solver* solver, Design* design, const double* ols) noexcept nogil:
    cdef int k = design.mean.width
    copy(solver.centre, ols, k)
    clear(solver.centre + k, design.spread.width)
    if not has_constant(&design.spread):
        return level_without_constant(solver, design)
    solver.centre[k] = design.scale.level
    return OK


cdef inline Status regress_absolute_residuals(
    Solver* solver, const Columns* spread, double observations, double* start
) noexcept nogil:
    """Glejser's estimate of the scale. It costs a third of a Newton step, and saves one or more."""
    cdef int k = solver.design.mean.width, m = solver.design.spread.width
    cdef double* fitted = solver.here.sums.gradient
    cdef double trust = observations / (observations + 4 * m)
    cdef double mean, norm, variation
    cdef Status status
    copy(solver.here.theta, solver.centre, solver.size)
    status = evaluate(solver, &solver.here, GRADIENT | ABSOLUTE, 0, NULL, 0)
    mean = fitted[0]
    factor_gram(solver.factor, spread, solver.monitor)
    solve_lower(solver.factor, m, fitted)
    norm = sqrt(dot(fitted, fitted, m))
    solve_upper(solver.factor, m, m, fitted)
    if status != OK or not norm > 0:
        return status
    if solver.design.scale.kind == LINEAR:
        # The mean of t^2 should be that of r^2, which is 1.
        rescale(start + k, 1 - trust, m)
        add_multiple(start + k, trust / norm, fitted, m)
    else:
        # log s to first order, shrunk since exp would run away from the fitted line in a long tail.
        variation = norm * norm / (mean * mean) - 1
        trust /= 1 + 3 * variation
        add_multiple(start + k, trust / mean, fitted, m)
        start[k] -= trust + trust * trust * variation
    return OK


cdef inline Status run_pilot(Solver* solver, double* start) noexcept nogil:
    """Set start to a rough fit on a share of the rows, or to the centre if that goes wrong."""
    cdef Solver saved = solver[0]
    cdef Status status
    copy(start, solver.centre, solver.size)
    if solver.source.rows < PILOT_STRIDE * PILOT_ROWS_PER_PARAMETER * solver.size:
        return OK
    solver.stride, solver.wants_meat, solver.max_iterations = PILOT_STRIDE, False, 60
    solver.announces = False
    # The last step, which needs no sweep, takes this down to the pilot's sampling error.
    solver.tolerance = 0.2 * sqrt(sqrt(<double>solver.size * PILOT_STRIDE / solver.source.rows))
    status = approach(solver, start, INFINITY)
    if status == OK and solver.here.sums.weight > 0:
        status = minimise(solver)
        if status != INTERRUPTED and solver.here.sums.vanished == 0:
            copy(start, solver.here.theta, solver.size)
    solver[0] = saved
    return OK if status == NOT_CONVERGED else status


cdef inline bint suits_absolute_residuals(const Solver* solver, double observations) noexcept nogil:
    cdef const Design* design = solver.design
    if has_constant_scale(design):
        return False
    if design.scale.kind != EXPONENTIAL:
        return design.scale.kind == LINEAR
    # With few rows the exp loss can have several minima, and the one to find is that nearest OLS.
    return has_constant(&design.spread) and observations >= 12 * solver.size


cdef inline bint suits_secants(const Solver* solver) noexcept nogil:
    # They trade Hessians for more sweeps, which is a loss where the rows are far away.
    cdef bint in_memory = solver.source.subset != NULL
    return in_memory and solver.size >= MANY_PARAMETERS and has_constant(&solver.design.spread)


cdef inline Status find_start(
    Start* start, Solver* solver, Secants* secants, const Columns* sides, double observations
) noexcept nogil:
    cdef Status status
    copy(start.theta, solver.centre, solver.size)
    start.ceiling, start.error = 1 + 1e-9, 1
    if not has_many_rows(solver):
        if not suits_absolute_residuals(solver, observations):
            return OK
        if solver.design.scale.kind == LINEAR:
            start.ceiling = 1.1  # that loss is convex, so any start ends at its minimum
        return regress_absolute_residuals(solver, sides + 1, observations, start.theta)
    if suits_secants(solver):
        status = follow_secants(secants, solver, sides, PILOT_STRIDE)
        if status != OK or secants.count > 0 and secants.error < 0.1:
            copy(start.theta, solver.here.theta, solver.size)
            start.error = secants.error
            return status
    return run_pilot(solver, start.theta)
