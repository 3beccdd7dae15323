# Follow the minima of loss - mu * log t towards mu = 0.
#
# From a point near that path, a step along its tangent cuts mu, and Newton steps return to it.
# Near its end the path is almost straight, so the cuts grow from one to the next.

from libc.math cimport isfinite, sqrt

from mvr._engine.linalg cimport add_multiple, clear, copy, rescale, solve
from mvr._engine.newton cimport line_search, newton, take_last_step, turn_off_saddle
from mvr._engine.solver cimport Solver, accept_trial, announce, distance, evaluate, find_step, slope
from mvr._engine.types cimport (
    BLOCKED,
    GRADIENT,
    HESSIAN,
    INTERIOR,
    LINEAR,
    NOT_CONVERGED,
    OK,
    Status,
)


cdef extern from *:
    const double FIRST_BARRIER "0.01"  # in working units
    const double NEAR_PATH "0.3"  # the Newton decrement, over mu, at which mu is cut


cdef inline double remaining_cut(const Solver* solver) noexcept nogil:
    """The factor by which mu has yet to fall.

    The bias grows with mu, and the rounding in a boundary row's r/t with 1/t. Where one row
    holds back many, its t is far below mu, and the two limits have to meet.
    """
    cdef double mu = solver.here.barrier, t = solver.here.sums.lowest
    if solver.stride > 1:
        return 1e-3 / mu  # a pilot fit should end well inside the domain
    if solver.design.scale.kind != LINEAR and mu < 1e-3 and mu > 1e10 * t * t:
        return 1  # under a root t falls faster than mu, and its curvature soon swamps the rest
    return max(1e-9 / mu, min(3e-8 / mu, 1e-9 / t), 1e-11 / t)


cdef inline void find_limit(Solver* solver) noexcept nogil:
    """Set the path's tangent, scaled to reach mu = 0, and the point that it reaches."""
    cdef int k = solver.design.mean.width, p = solver.size
    clear(solver.aside, p)
    add_multiple(solver.aside + k, solver.here.barrier, solver.here.sums.barrier_gradient, p - k)
    solve(solver.factor, p, solver.aside)
    copy(solver.limit, solver.here.theta, p)
    add_multiple(solver.limit, 1, solver.step, p)
    add_multiple(solver.limit, 1, solver.aside, p)


cdef inline Status try_without_barrier(Solver* solver) noexcept nogil:
    """Return INTERIOR, and move to the limit, if no t is heading for zero."""
    cdef Status status
    copy(solver.trial.theta, solver.limit, solver.size)
    status = evaluate(solver, &solver.trial, GRADIENT | HESSIAN, 0, solver.here.theta, 0.6)
    if status != OK or solver.trial.sums.reach > 0:
        return status
    accept_trial(solver)
    return INTERIOR


cdef inline Status follow_path(Solver* solver, double* barrier) noexcept nogil:
    """Start at barrier[0], and leave there the last weight that was used."""
    cdef double cut = 0.1, lowest_before = 0
    cdef double mu, decrement, error, off_path, remaining
    cdef int steps_since_cut = 0
    cdef bint definite
    cdef Status status = evaluate(solver, &solver.here, GRADIENT | HESSIAN, barrier[0], NULL, 0)
    if status == OK and not solver.here.sums.lowest > 0:
        return NOT_CONVERGED
    while status == OK:
        barrier[0] = mu = solver.here.barrier
        definite = find_step(solver)
        decrement = -slope(solver, &solver.here, mu)
        error = distance(solver, &solver.here, decrement)
        off_path = decrement / mu * solver.source.rows / solver.stride / solver.here.sums.weight
        remaining = remaining_cut(solver)
        announce(solver, error)
        if definite and remaining > 0.5 and error <= solver.tolerance and off_path < 1e-4:
            find_limit(solver)
            take_last_step(solver)
            solver.on_path = True
            return OK
        if solver.iterations >= solver.max_iterations or not isfinite(error):
            return NOT_CONVERGED
        solver.iterations += 1
        if not definite and error < 1e-4:
            turn_off_saddle(solver)
        if not definite or remaining > 0.5 or off_path > NEAR_PATH:
            status = line_search(solver, GRADIENT | HESSIAN, mu, 0.1).status
            steps_since_cut += 1
            continue

        find_limit(solver)
        if solver.here.sums.lowest > 0.3 * lowest_before:
            status = try_without_barrier(solver)
            if status != OK:
                return status
        if lowest_before > 0:
            if steps_since_cut <= 1:
                cut = max(cut * 0.3, 1e-4)
            elif steps_since_cut > 2:
                cut = min(sqrt(cut), 0.2)
        cut = max(cut, remaining)
        lowest_before, steps_since_cut = solver.here.sums.lowest, 0
        # The Newton step shrinks with the t that it corrects, or it would swamp a boundary row.
        rescale(solver.step, cut, solver.size)
        add_multiple(solver.step, 1 - cut, solver.aside, solver.size)
        status = line_search(solver, GRADIENT | HESSIAN, cut * mu, 0.4 * cut).status
        if status == NOT_CONVERGED:
            # The tangent is sure to lead downhill only from the path itself.
            find_step(solver)
            status = line_search(solver, GRADIENT | HESSIAN, mu, 0.1).status
    return status


cdef inline Status resume_path(Solver* solver, double barrier) noexcept nogil:
    """From the end of a like problem's path. Quick if the same rows are on the boundary."""
    cdef int allowed = solver.max_iterations
    cdef Status status
    solver.on_path, solver.max_iterations = False, min(allowed, solver.iterations + 7)
    status = follow_path(solver, &barrier)
    solver.max_iterations = allowed
    return NOT_CONVERGED if status == INTERIOR else status


cdef inline Status minimise(Solver* solver) noexcept nogil:
    """Plain Newton from solver.here, and the barrier only if that runs into the constraint."""
    cdef int k = solver.design.mean.width
    cdef double barrier = FIRST_BARRIER
    cdef Status status
    cdef int j
    solver.on_path = False
    status = newton(solver, 1)
    if status == BLOCKED and solver.here.sums.lowest < 1e-4:
        # Newton only doubles a tiny t with each step, so back away from the constraint first.
        for j in range(k, solver.size):
            solver.here.theta[j] += 0.01 * (solver.centre[j] - solver.here.theta[j])
    while status == BLOCKED:
        status = follow_path(solver, &barrier)
        if status == INTERIOR:
            status = newton(solver, 1)
            barrier *= 0.1
    return status
