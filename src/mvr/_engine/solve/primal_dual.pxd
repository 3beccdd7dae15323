# A primal-dual barrier for the linear scale (Nocedal and Wright, chapters 14 and 19).
#
# Plain Newton raises a scale that is too small by only half with each step, and needs several
# steps for each mu. So each row gets two unknowns of its own: e, which at the optimum is r/s, and
# a multiplier l, which there is mu/s. Newton's method on all the conditions leaves a system of the
# Hessian's size, and the Source keeps e and l:
#
#   matrix   sum of (x, e z)(x, e z)'/s, plus sum of l zz'/s for gamma
#   right    sum of x r/s for beta, and of z (e r/s - e^2/2 - 1/2 + mu/s) for gamma
#
# The step is linear in mu, so one decomposition serves several targets for mu. There is no line
# search, and no test of convergence: this only brings Newton or the barrier path near the optimum.

from libc.math cimport isfinite
from libc.stdint cimport int64_t

from mvr._engine.base.arena cimport claim
from mvr._engine.base.linalg cimport add_multiple, copy, largest_magnitude, rescale
from mvr._engine.base.request cimport DUALS, GRADIENT, HESSIAN, REACHES, Request, Sums
from mvr._engine.base.tuning cimport (
    DUAL_KEEP,
    FIRST_GAP,
    LATE_KEEP,
    LEAST_KEEP,
    LEAST_T,
    LOOSE_GAP,
    MAX_DUAL_ITERATIONS,
    NEWTON_REACH,
    RUNAWAY_STEP,
    SMALL_GAP,
    TARGET_SHARES,
    TOWARDS_OLS,
)
from mvr._engine.base.types cimport (
    BLOCK,
    BLOCKED,
    INTERIOR,
    LINEAR,
    OK,
    PRIMAL_DUAL,
    TARGETS,
    Status,
)
from mvr._engine.solve.state cimport (
    Solver,
    announce,
    decompose,
    distance,
    last_barrier,
    note_best,
    request_at,
    slope,
    solve_system,
    uses,
)


cdef inline int64_t dual_count(const Solver* solver) noexcept nogil:
    return 2 * (solver.source.dual_rows // solver.stride + 2 * BLOCK)


cdef inline bint can_keep_duals(const Solver* solver) noexcept nogil:
    if solver.design.scale.kind != LINEAR or solver.design.shrunk or not uses(solver, PRIMAL_DUAL):
        return False
    return solver.source.dual_rows > 0 and dual_count(solver) <= solver.duals.limit


cdef inline double* room_for_duals(Solver* solver) noexcept nogil:
    return claim(solver.duals, dual_count(solver)) if can_keep_duals(solver) else NULL


cdef inline Status find_reaches(Solver* solver, const double* targets) noexcept nogil:
    """Set the step for mu = 0, its change with mu, and how far each target's step reaches."""
    cdef int k = solver.design.x.width, p = solver.size
    cdef double* both = solver.negative_curvature  # free, since a convex loss has none
    cdef Request request = request_at(solver, solver.here.theta, REACHES)
    decompose(solver, &solver.here.sums, 1, 0)
    solve_system(solver.step, solver, -1, 0)
    solve_system(solver.tangent, solver, 0, -1)
    copy(both, solver.step + k, p - k)
    copy(both + p - k, solver.tangent + k, p - k)
    request.dual.step, request.dual.targets = both, targets
    return solver.source.sweep(solver.source.context, &request, &solver.trial.sums)


cdef inline int choose_target(double reach) noexcept nogil:
    """Mehrotra's rule: the more of the step for mu = 0 is feasible, the deeper the cut."""
    cdef double lost = 1 - 1 / reach if reach > 1 else 0
    cdef int j = 1
    while j + 1 < TARGETS and lost * lost * lost > TARGET_SHARES[j]:
        j += 1
    return j


cdef inline Status primal_dual(Solver* solver, double* duals, double* barrier) noexcept nogil:
    """Move solver.here.theta, and leave no sums there.

    INTERIOR if plain Newton can finish. BLOCKED if the path must, from barrier[0].
    """
    cdef Request request = request_at(solver, solver.here.theta, GRADIENT | HESSIAN | DUALS)
    cdef const Sums* sums = &solver.here.sums
    cdef const Sums* ahead = &solver.trial.sums
    cdef double targets[TARGETS]
    cdef double gap, last, keep, reach
    cdef bint at_end, interior
    cdef Status status
    cdef int j, _attempt
    rescale(solver.here.theta, 1 - TOWARDS_OLS, solver.size)
    add_multiple(solver.here.theta, TOWARDS_OLS, solver.ols_point, solver.size)
    request.dual.duals, request.barrier = duals, FIRST_GAP
    for _attempt in range(min(solver.max_iterations - solver.iterations, <int>MAX_DUAL_ITERATIONS)):
        status = solver.source.sweep(solver.source.context, &request, &solver.here.sums)
        if status != OK:
            return status
        note_best(solver, solver.here)
        gap = sums.gap / sums.observations
        last = last_barrier(solver, request.barrier, sums.lowest)
        if sums.lowest > LEAST_T:  # so that no rounding calls for a higher mu again
            last = min(last, request.barrier)
        targets[0] = 0
        for j in range(1, TARGETS):
            targets[j] = max(TARGET_SHARES[j] * gap, last)
        status = find_reaches(solver, targets)
        if status != OK:
            return status
        reach = ahead.reaches[0]
        at_end = gap < 2 * last
        interior = gap < LOOSE_GAP * sums.lowest or at_end
        interior &= max(reach, ahead.rise) < NEWTON_REACH
        j = 0 if interior else choose_target(reach)
        add_multiple(solver.step, targets[j], solver.tangent, solver.size)
        if not isfinite(gap + slope(solver, solver.here, 0)):
            break
        announce(solver, distance(solver, solver.here, -slope(solver, solver.here, targets[j])))
        keep = DUAL_KEEP if gap > SMALL_GAP else LATE_KEEP
        if ahead.reaches[j] < 1:  # a t on its way to the boundary must fall as fast as mu
            keep = min(keep, max(0.5 * targets[j] / gap, LEAST_KEEP))
        request.dual.length = (1 - keep) / max(ahead.reaches[j], 1 - keep)
        request.dual.step, request.barrier = solver.step, targets[j]
        add_multiple(solver.here.theta, request.dual.length, solver.step, solver.size)
        solver.iterations += 1
        if interior:
            return INTERIOR
        barrier[0] = targets[j]
        at_end &= targets[j] == last and ahead.reaches[j] < NEWTON_REACH
        if at_end and (solver.rough or reach >= NEWTON_REACH):
            break
        if request.dual.length * largest_magnitude(solver.step, solver.size) > RUNAWAY_STEP:
            break
    return BLOCKED
