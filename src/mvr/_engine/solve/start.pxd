# Where the solver starts.

from libc.math cimport INFINITY, sqrt

from mvr._engine.base.linalg cimport (
    add_multiple,
    clear,
    copy,
    dot,
    rescale,
    solve_lower,
    solve_upper,
)
from mvr._engine.base.request cimport ABSOLUTE, GRADIENT, HESSIAN
from mvr._engine.base.scales cimport plain_scale
from mvr._engine.base.tuning cimport (
    BFGS_PARAMETERS,
    BFGS_USEFUL_ERROR,
    CONVEX_CEILING,
    CROWDED_SHARE,
    GIVEN_CEILING,
    GLEJSER_ROWS,
    GLEJSER_SHRINKAGE,
    LINEAR_PILOT_ROWS,
    MAX_FEASIBILITY_ITERATIONS,
    MAX_PILOT_ITERATIONS,
    OLS_CEILING,
    PILOT_ROWS_PER_PARAMETER,
    PILOT_STRIDE,
    PILOT_TOLERANCE,
    UNIQUE_MINIMUM_ROWS,
)
from mvr._engine.base.types cimport (
    BFGS,
    DECAY,
    EXPONENTIAL,
    INTERRUPTED,
    LINEAR,
    NO_POSITIVE_SCALE,
    NOT_CONVERGED,
    OK,
    PILOT,
    Design,
    Status,
    has_constant_scale,
)
from mvr._engine.design.columns cimport Columns, decompose_gram, has_constant
from mvr._engine.solve.barrier cimport minimise
from mvr._engine.solve.bfgs cimport Bfgs, run_bfgs
from mvr._engine.solve.newton cimport newton, only_if_blocked
from mvr._engine.solve.state cimport (
    Solver,
    approach,
    evaluate,
    find_step,
    has_many_rows,
    side_run,
    uses,
)


cdef struct Start:
    double* theta
    double ceiling  # the highest mean loss at which theta is worth starting from; OLS has 1
    double error  # its distance from the optimum where that is known, else 1
    bint crowded  # the pilot found more vanishing scales than the working set can hold
    double barrier  # its weight, where a pilot fit ended under one; else 0


cdef inline Start given_start(double* theta) noexcept nogil:
    return Start(theta=theta, ceiling=GIVEN_CEILING, error=1, crowded=False, barrier=0)


cdef inline bint suits_pilot(const Solver* solver) noexcept nogil:
    """With fewer rows a linear pilot fit ends on the boundary, and Glejser's start is better."""
    if solver.source.distant or solver.design.scale.kind != LINEAR:
        return has_many_rows(solver)
    return has_many_rows(solver) and solver.source.rows >= LINEAR_PILOT_ROWS * solver.size


cdef inline Status level_without_constant(Solver* solver) noexcept nogil:
    """Set the gamma of the OLS point so that t is near a constant, and positive if it has to be."""
    cdef const Design* design = solver.design
    cdef int k = design.x.width, m = design.z.width
    cdef double* gamma = solver.here.theta + k
    cdef Solver search = side_run(solver, MAX_FEASIBILITY_ITERATIONS)
    cdef Design decay = design[0]
    cdef Status status
    decay.scale = plain_scale(DECAY)
    search.design, search.whole = &decay, NULL  # its loss says nothing of the fit's best point
    clear(search.here.theta, k + m)
    status = evaluate(&search, search.here, GRADIENT | HESSIAN, 0, NULL, 0)
    if status == OK:
        # The first Newton step on exp(-t) regresses a constant on z.
        find_step(&search)
        copy(gamma, search.step + k, m)
    if status == OK and design.scale.bounded:
        status = evaluate(&search, search.here, GRADIENT | HESSIAN, 0, NULL, 0)
        if status == OK:
            status = newton(&search, only_if_blocked(0))
        if status != INTERRUPTED:
            status = OK if search.here.sums.lowest > 0 else NO_POSITIVE_SCALE
    copy(solver.ols_point + k, search.here.theta + k, m)
    rescale(solver.ols_point + k, design.scale.level, m)
    return status


cdef inline Status place_ols_point(Solver* solver, const double* ols) noexcept nogil:
    cdef const Design* design = solver.design
    cdef int k = design.x.width
    copy(solver.ols_point, ols, k)
    clear(solver.ols_point + k, design.z.width)
    if not has_constant(&design.z):
        return level_without_constant(solver)
    solver.ols_point[k] = design.scale.level
    return OK


cdef inline Status regress_absolute_residuals(
    Solver* solver, const Columns* z, double observations, double* start
) noexcept nogil:
    """Glejser's estimate of the scale. It costs a third of a Newton step, and saves one or more."""
    cdef int k = solver.design.x.width, m = solver.design.z.width
    cdef double* fitted = solver.step + k
    cdef double trust = observations / (observations + GLEJSER_ROWS * m)
    cdef double mean, norm, variation
    cdef Status status
    copy(solver.here.theta, solver.ols_point, solver.size)
    status = evaluate(solver, solver.here, GRADIENT | ABSOLUTE, 0, NULL, 0)
    copy(fitted, solver.here.sums.gradient, m)
    mean = fitted[0]
    decompose_gram(solver.chol, z, solver.monitor)
    solve_lower(solver.chol, m, fitted)
    norm = sqrt(dot(fitted, fitted, m))
    solve_upper(solver.chol, m, m, fitted)
    if status != OK or not norm > 0:
        return status
    if solver.design.scale.kind == LINEAR:
        # The mean of t^2 should be that of r^2, which is 1.
        rescale(start + k, 1 - trust, m)
        add_multiple(start + k, trust / norm, fitted, m)
    else:
        # log s to first order, shrunk since exp would run away from the fitted line in a long tail.
        variation = norm * norm / (mean * mean) - 1
        trust /= 1 + GLEJSER_SHRINKAGE * variation
        add_multiple(start + k, trust / mean, fitted, m)
        start[k] -= trust + trust * trust * variation
    return OK


cdef inline Status run_pilot(Solver* solver, Start* start) noexcept nogil:
    """Move the start to a rough fit on a share of the rows, unless that goes wrong."""
    cdef Solver pilot = side_run(solver, MAX_PILOT_ITERATIONS)
    cdef Status status
    if not uses(solver, PILOT):
        return OK
    if solver.source.rows < PILOT_STRIDE * PILOT_ROWS_PER_PARAMETER * solver.size:
        return OK
    pilot.stride, pilot.rough = PILOT_STRIDE, True
    pilot.tolerance = PILOT_TOLERANCE * sqrt(
        sqrt(<double>solver.size * PILOT_STRIDE / solver.source.rows)
    )
    status = approach(&pilot, start.theta, INFINITY)
    if status == OK and solver.here.sums.weight > 0:
        status = minimise(&pilot)
        if status != INTERRUPTED and solver.here.sums.vanished == 0:
            copy(start.theta, solver.here.theta, solver.size)
            start.barrier = solver.here.barrier
        start.crowded = solver.here.sums.vanished * CROWDED_SHARE > solver.here.sums.weight
    solver.state.on_path = False
    return OK if status == NOT_CONVERGED else status


cdef inline bint suits_absolute_residuals(const Solver* solver, double observations) noexcept nogil:
    cdef const Design* design = solver.design
    if has_constant_scale(design):
        return False
    if design.scale.kind != EXPONENTIAL:
        return design.scale.kind == LINEAR
    return has_constant(&design.z) and observations >= UNIQUE_MINIMUM_ROWS * solver.size


cdef inline bint suits_bfgs(const Solver* solver) noexcept nogil:
    # It trades Hessians for more sweeps, which is a loss where the rows are far away.
    if solver.source.distant or not uses(solver, BFGS):
        return False
    return solver.size >= BFGS_PARAMETERS and has_constant(&solver.design.z)


cdef inline Status find_start(
    Start* start, Solver* solver, Bfgs* bfgs, const Columns* sides, double observations
) noexcept nogil:
    cdef Status status
    copy(start.theta, solver.ols_point, solver.size)
    start.ceiling, start.error = OLS_CEILING, 1
    if has_many_rows(solver) and suits_bfgs(solver):
        status = run_bfgs(bfgs, solver, sides, PILOT_STRIDE)
        if status != OK or bfgs.count > 0 and bfgs.error < BFGS_USEFUL_ERROR:
            copy(start.theta, solver.here.theta, solver.size)
            start.error = bfgs.error
            return status
    if not suits_pilot(solver):
        if not suits_absolute_residuals(solver, observations):
            return OK
        if solver.design.scale.kind == LINEAR:
            start.ceiling = CONVEX_CEILING
        return regress_absolute_residuals(solver, sides + 1, observations, start.theta)
    return run_pilot(solver, start)
