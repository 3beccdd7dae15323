# Damped Newton with a line search.

from libc.math cimport INFINITY, fabs, isfinite, sqrt

from mvr._engine.base.linalg cimport add_multiple, copy, largest_magnitude, rescale
from mvr._engine.base.request cimport GRADIENT, HESSIAN, MEAT
from mvr._engine.base.tuning cimport (
    FLAT_GAIN,
    FLAT_REACH,
    FLAT_STEP,
    KINK_SIZE,
    LONGEST_BACKTRACK,
    LONGEST_EXTENSION,
    LOSS_NOISE,
    MAX_TRIALS,
    SADDLE_DISTANCE,
    SADDLE_STEP,
    SHORTEST_BACKTRACK,
    START_KEEP,
    STEEP_SLOPE,
    STEP_KEEP,
    SUFFICIENT_DECREASE,
)
from mvr._engine.base.types cimport BLOCKED, DECAY, NEAR, NO_DESCENT, NOT_CONVERGED, OK, Status
from mvr._engine.solve.state cimport (
    Solver,
    accept_trial,
    announce,
    distance,
    evaluate,
    find_step,
    merit,
    place_trial,
    slope,
)


cdef struct Move:
    Status status
    double length  # the share of the step that was taken
    bint blocked  # the constraint t > 0 cut the step short
    bint steep  # the merit still falls fast where the step ends


cdef inline Move line_search(
    Solver* solver, int outputs, double barrier, double keep
) noexcept nogil:
    """Backtrack along the step until Armijo's condition holds (Nocedal and Wright, section 3.1).

    Each t must keep the share `keep` of its value. The barrier's weight moves along with theta,
    and is `barrier` at full length.
    """
    cdef Move move = Move(status=OK, length=1, blocked=False, steep=False)
    cdef double mu, start, end, change, shorter
    cdef bint sufficient
    cdef int _attempt
    for _attempt in range(MAX_TRIALS):
        mu = barrier + (1 - move.length) * (solver.here.barrier - barrier)
        place_trial(solver, move.length)
        move.status = evaluate(solver, solver.trial, outputs, mu, solver.here.theta, keep)
        if move.status != OK:
            return move
        outputs &= ~MEAT
        if solver.trial.sums.greatest.reach > 0:
            if mu > 0 and solver.trial.sums.greatest.reach > FLAT_REACH:
                # Rows with no residual overshoot by t / 2 mu, and belong at t = 2 mu.
                keep = min(keep, max(1 / solver.trial.sums.greatest.reach, START_KEEP))
            move.length *= (1 - 2 * keep) / solver.trial.sums.greatest.reach
            move.blocked = True
            if solver.hands_over:
                add_multiple(solver.here.theta, move.length, solver.step, solver.size)
                move.status = BLOCKED
                return move
            continue
        start, end = slope(solver, solver.here, mu), slope(solver, solver.trial, mu)
        change = merit(solver.trial, mu) - merit(solver.here, mu)
        if fabs(change) <= LOSS_NOISE * fabs(solver.here.sums.total.loss):
            # The slopes still tell the two points apart when their losses no longer do.
            change = 0.5 * move.length * (start + end)
        sufficient = change <= SUFFICIENT_DECREASE * move.length * start
        if sufficient and isfinite(change) and isfinite(end):
            move.steep = move.length == 1 and end < STEEP_SLOPE * start
            accept_trial(solver)
            return move
        if start > 0:
            break
        shorter = 0.5 * start * move.length / (start * move.length - change)
        shorter = shorter if shorter > SHORTEST_BACKTRACK else SHORTEST_BACKTRACK  # NaN too
        move.length *= min(shorter, LONGEST_BACKTRACK)
    move.status = NO_DESCENT
    return move


cdef inline Status extend(Solver* solver) noexcept nogil:
    """Go on along the step in doubling strides while the loss falls.

    Newton changes log s by only 1 a step when s is far too large, as on its way to zero.
    """
    cdef double length = 2
    cdef Status status
    while length < LONGEST_EXTENSION and solver.here.sums.total.vanished == 0:
        place_trial(solver, length)
        status = evaluate(
            solver, solver.trial, GRADIENT | HESSIAN, 0, solver.here.theta, STEP_KEEP
        )
        if status != OK or solver.trial.sums.greatest.reach > 0:
            return status
        if not solver.trial.sums.total.loss <= solver.here.sums.total.loss:
            break
        accept_trial(solver)
        if slope(solver, solver.here, 0) >= 0:
            break
        length *= 2
    return OK


cdef inline void take_last_step(Solver* solver, double error) noexcept nogil:
    """Apply a step too small to need a sweep. It squares the error of the estimate.

    A step that runs along a flat valley is not taken, since the valley may bend, or end at t = 0.
    """
    cdef double size = largest_magnitude(solver.step, solver.size)
    cdef bint may_cross = size * solver.size * sqrt(solver.observations) > solver.here.sums.least.t
    if size > FLAT_STEP * (error if may_cross and solver.here.barrier == 0 else solver.tolerance):
        return
    solver.here.sums.total.loss += slope(solver, solver.here, 0) - 0.5 * slope(
        solver, solver.here, solver.here.barrier
    )
    add_multiple(solver.here.theta, 1, solver.step, solver.size)


cdef inline void turn_off_saddle(Solver* solver) noexcept nogil:
    copy(solver.step, solver.negative_curvature, solver.size)
    rescale(solver.step, SADDLE_STEP / largest_magnitude(solver.step, solver.size), solver.size)
    if slope(solver, solver.here, solver.here.barrier) > 0:
        rescale(solver.step, -1, solver.size)


cdef inline Status newton(Solver* solver, int patience) noexcept nogil:
    """Minimise the loss from solver.here, whose sums must be set.

    BLOCKED after more than `patience` steps that t > 0 cut short.
    """
    cdef double decrement, kinks, error, expected, previous = 0
    cdef int blocked_steps = 0, outputs
    cdef double saddle_loss = INFINITY
    cdef bint definite, flat, was_steep = False
    cdef Move move = Move(status=OK, length=1, blocked=False, steep=False)
    while True:
        if solver.design.scale.kind == DECAY and solver.here.sums.least.t > 0:
            return OK
        definite = find_step(solver)
        decrement = -slope(solver, solver.here, 0)
        error = distance(solver, solver.here, decrement)
        announce(solver, error)
        flat = fabs(saddle_loss / solver.here.sums.total.loss - 1) < FLAT_GAIN
        if (definite or flat) and error <= solver.tolerance:
            take_last_step(solver, error)
            return OK
        # The floor under vanished scales puts kinks in the loss, which no step gets past.
        kinks = KINK_SIZE * solver.design.scale.floor * solver.here.sums.total.vanished
        if move.length < 1 and decrement < kinks:
            return OK
        if solver.iterations >= solver.max_iterations or not isfinite(error):
            return NOT_CONVERGED
        if definite and error < solver.pauses_at and not (was_steep or blocked_steps):
            return NEAR
        if not definite and not flat and error < SADDLE_DISTANCE:
            saddle_loss = solver.here.sums.total.loss
            turn_off_saddle(solver)
        solver.iterations += 1

        # Convergence is quadratic, so the last two errors tell whether this sweep is the last.
        expected = error * error * (error / (previous * previous) if previous > 0 else 1)
        outputs = GRADIENT | HESSIAN
        if expected <= 2 * solver.tolerance:
            outputs |= solver.last_outputs
        previous = error
        move = line_search(solver, outputs, 0, STEP_KEEP)
        if move.status == OK and move.steep and was_steep:
            if solver.hands_over:
                return BLOCKED
            move.status = extend(solver)
        was_steep = move.steep
        blocked_steps += move.blocked
        if move.status == NO_DESCENT:
            return BLOCKED if solver.design.scale.bounded else NOT_CONVERGED
        if move.status != OK:
            return move.status
        if blocked_steps > patience:
            return BLOCKED
