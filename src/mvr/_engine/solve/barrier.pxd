# Follow the minima of loss - mu * log t towards mu = 0.
#
# From a point near that path, a step along its tangent cuts mu, and Newton steps return to it.
# Near its end the path is almost straight, so the cuts grow from one to the next.

from libc.math cimport isfinite, sqrt

from mvr._engine.base.linalg cimport add_multiple, copy, rescale
from mvr._engine.base.request cimport GRADIENT, HESSIAN
from mvr._engine.base.tuning cimport (
    CUT_GROWTH,
    CUT_KEEP,
    DEEPEST_CUT,
    FINAL_KEEP,
    FIRST_BARRIER,
    FIRST_CUT,
    INTERIOR_KEEP,
    LAST_BARRIER,
    LEAST_T,
    LOOSE_BARRIER,
    MILDEST_CUT,
    NEAR_CONVEX_PATH,
    NEAR_PATH,
    ON_PATH,
    RETREAT,
    ROOT_CURVATURE,
    ROUGH_BARRIER,
    SADDLE_DISTANCE,
    SETTLING,
    STEP_KEEP,
    TINY_T,
)
from mvr._engine.base.types cimport LINEAR
from mvr._engine.solve.newton cimport line_search, newton, take_last_step, turn_off_saddle
from mvr._engine.solve.state cimport (
    BLOCKED,
    DONE,
    INTERIOR,
    NO_DESCENT,
    UNFINISHED,
    Checkpoint,
    Solver,
    accept_trial,
    announce,
    distance,
    evaluate,
    find_step,
    slope,
    solve_system,
)


cdef inline double last_barrier(const Solver* solver, double mu, double t) noexcept nogil:
    """The mu at which the barrier path may stop, given the present mu and the least t.

    The estimate's bias grows with mu, and the rounding in a boundary row's r/t grows with 1/t.
    Where one row holds back many, its t is far below mu, and the two limits have to meet.
    """
    if solver.enough_barrier > 0:
        return solver.enough_barrier
    if solver.design.scale.kind != LINEAR and ROOT_CURVATURE * t * t < mu < ROUGH_BARRIER:
        return mu
    return max(LAST_BARRIER, min(LOOSE_BARRIER, LAST_BARRIER * mu / t), LEAST_T * mu / t)


cdef inline void find_limit(Solver* solver) noexcept nogil:
    """Set the path's tangent, scaled to reach mu = 0, and the point that it reaches."""
    cdef int p = solver.size
    solve_system(solver.tangent, solver, 0, solver.here.barrier)
    copy(solver.limit, solver.here.theta, p)
    add_multiple(solver.limit, 1, solver.step, p)
    add_multiple(solver.limit, 1, solver.tangent, p)


cdef inline Checkpoint try_without_barrier(Solver* solver) noexcept nogil:
    """Return INTERIOR, and move to the limit, if no t is heading for zero."""
    cdef Checkpoint reached
    copy(solver.trial.theta, solver.limit, solver.size)
    reached = evaluate(
        solver, solver.trial, GRADIENT | HESSIAN, 0, solver.here.theta, INTERIOR_KEEP
    )
    if reached != DONE or solver.trial.sums.greatest.reach > 0:
        return reached
    accept_trial(solver)
    return INTERIOR


cdef inline Checkpoint follow_path(Solver* solver, double* barrier, bint known) noexcept nogil:
    """Start at barrier[0], and leave there the last weight that was used.

    If a similar problem's path is `known` to have led to the boundary, the first cut can be bold.
    """
    cdef double cut = FIRST_CUT * (FIRST_CUT if known else 1), lowest_before = 0
    cdef double near = NEAR_CONVEX_PATH if solver.design.scale.kind == LINEAR else NEAR_PATH
    cdef double rows = solver.source.rows
    cdef double mu, decrement, error, off_path, remaining
    cdef int steps_since_cut = 0
    cdef bint definite
    cdef Checkpoint reached = evaluate(solver, solver.here, GRADIENT | HESSIAN, barrier[0], NULL, 0)
    if reached == DONE and not solver.here.sums.least.t > 0:
        return UNFINISHED
    while reached == DONE:
        barrier[0] = mu = solver.here.barrier
        definite = find_step(solver)
        decrement = -slope(solver, solver.here, mu)
        error = distance(solver, solver.here, decrement)
        off_path = decrement / mu * rows / solver.here.sums.total.weight
        remaining = last_barrier(solver, mu, solver.here.sums.least.t) / mu
        announce(solver, error)
        if definite and remaining > 0.5 and error <= solver.tolerance and off_path < ON_PATH:
            find_limit(solver)
            take_last_step(solver, error)
            solver.state.on_path = True
            return DONE
        if solver.iterations >= solver.max_iterations or not isfinite(error):
            return UNFINISHED
        solver.iterations += 1
        if not definite and error < SADDLE_DISTANCE:
            turn_off_saddle(solver)
        if not definite or remaining > 0.5 or off_path > near:
            reached = line_search(solver, GRADIENT | HESSIAN, mu, STEP_KEEP).reached
            steps_since_cut += 1
            continue

        find_limit(solver)
        if solver.here.sums.least.t > SETTLING * lowest_before and (lowest_before > 0 or not known):
            reached = try_without_barrier(solver)
            if reached != DONE:
                return reached
        if lowest_before > 0:
            if steps_since_cut <= 1:
                cut = max(cut * CUT_GROWTH, DEEPEST_CUT)
            elif steps_since_cut > 2:
                cut = min(sqrt(cut), MILDEST_CUT)
        cut = max(cut, remaining)
        lowest_before, steps_since_cut = solver.here.sums.least.t, 0
        # A boundary row's t shrinks with mu. The Newton step, which corrects that t, must shrink
        # by as much, or it would outweigh the t that is left.
        rescale(solver.step, cut, solver.size)
        add_multiple(solver.step, 1 - cut, solver.tangent, solver.size)
        reached = line_search(solver, GRADIENT | HESSIAN, cut * mu, CUT_KEEP * cut).reached
        if reached == NO_DESCENT:
            # The tangent is sure to lead downhill only from the path itself.
            find_step(solver)
            reached = line_search(solver, GRADIENT | HESSIAN, mu, STEP_KEEP).reached
    return UNFINISHED if reached == NO_DESCENT else reached


cdef inline Checkpoint minimise_under_barrier(Solver* solver) noexcept nogil:
    """From solver.here, which must be feasible."""
    cdef double barrier = FIRST_BARRIER
    cdef Checkpoint reached = BLOCKED
    cdef int j
    if solver.here.sums.least.t < TINY_T:
        for j in range(solver.design.x.width, solver.size):
            solver.here.theta[j] += RETREAT * (solver.ols_point[j] - solver.here.theta[j])
    while reached == BLOCKED:
        reached = follow_path(solver, &barrier, False)
        if reached == INTERIOR:
            # A convex loss that blocks a step from here has a flat valley. The barrier centres it.
            reached = newton(solver, 0 if solver.design.scale.kind == LINEAR else 1)
            barrier *= FIRST_CUT
    return reached


cdef inline double final_estimate(double* theta, const Solver* solver) noexcept nogil:
    """Set theta, and return its mean loss.

    Most of the barrier's bias is taken out. The rest keeps every t positive.
    """
    cdef double loss = solver.here.sums.total.loss
    cdef double kept = min(FIRST_CUT, max(LAST_BARRIER / solver.here.barrier, FINAL_KEEP))
    cdef double change
    cdef int j
    copy(theta, solver.here.theta, solver.size)
    if solver.state.on_path and solver.here.barrier > 0 and solver.design.scale.kind == LINEAR:
        for j in range(solver.size):
            change = (1 - kept) * (solver.limit[j] - theta[j])
            theta[j] += change
            loss += change * solver.here.sums.gradient[j]
    return loss / solver.here.sums.total.weight
