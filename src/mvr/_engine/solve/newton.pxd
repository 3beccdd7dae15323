# Damped Newton with a line search.

from libc.math cimport INFINITY, fabs, isfinite, sqrt

from mvr._engine.base.linalg cimport add_multiple, copy, largest_magnitude, rescale
from mvr._engine.base.request cimport GRADIENT, HESSIAN, MEAT
from mvr._engine.base.tuning cimport (
    CREEP,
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
from mvr._engine.base.types cimport DECAY
from mvr._engine.solve.state cimport (
    BLOCKED,
    CUT_SHORT,
    DONE,
    NO_DESCENT,
    SMOOTH_STEP,
    STILL_STEEP,
    UNFINISHED,
    Checkpoint,
    Solver,
    accept_trial,
    announce,
    distance,
    evaluate,
    find_step,
    merit,
    place_trial,
    slope,
    tell,
)


cdef struct Move:
    Checkpoint reached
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
    cdef Move move = Move(reached=DONE, length=1, blocked=False, steep=False)
    cdef double mu, start, end, change, shorter
    cdef bint sufficient
    cdef int _attempt
    for _attempt in range(MAX_TRIALS):
        mu = barrier + (1 - move.length) * (solver.here.barrier - barrier)
        place_trial(solver, move.length)
        move.reached = evaluate(solver, solver.trial, outputs, mu, solver.here.theta, keep)
        if move.reached != DONE:
            return move
        outputs &= ~MEAT
        if solver.trial.sums.greatest.reach > 0:
            if mu > 0 and solver.trial.sums.greatest.reach > FLAT_REACH:
                # Rows with no residual overshoot by t / 2 mu, and belong at t = 2 mu.
                keep = min(keep, max(1 / solver.trial.sums.greatest.reach, START_KEEP))
            move.length *= (1 - 2 * keep) / solver.trial.sums.greatest.reach
            move.blocked = True
            move.reached = tell(solver, CUT_SHORT, solver.here, move.length)
            if move.reached != DONE:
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
    move.reached = NO_DESCENT
    return move


cdef inline Checkpoint extend(Solver* solver) noexcept nogil:
    """Go on along the step in doubling strides while the loss falls.

    Newton changes log s by only 1 a step when s is far too large, as on its way to zero.
    """
    cdef double length = 2
    cdef Checkpoint reached
    while length < LONGEST_EXTENSION and solver.here.sums.total.vanished == 0:
        place_trial(solver, length)
        reached = evaluate(
            solver, solver.trial, GRADIENT | HESSIAN, 0, solver.here.theta, STEP_KEEP
        )
        if reached != DONE or solver.trial.sums.greatest.reach > 0:
            return reached
        if not solver.trial.sums.total.loss <= solver.here.sums.total.loss:
            break
        accept_trial(solver)
        if slope(solver, solver.here, 0) >= 0:
            break
        length *= 2
    return DONE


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


cdef struct History:
    # What Newton's method keeps of its earlier steps.
    Move last
    int blocked_steps
    double error  # before the last step, or 0
    double decrement  # before the last step, or infinite
    double saddle_loss  # where it last turned off a saddle


cdef inline bint is_at_kink(
    const Solver* solver, const History* history, double decrement
) noexcept nogil:
    """The floor under vanished scales puts kinks in the loss, which cut steps short.

    Or the steps creep on, where the loss is least as ever more scales sink to the floor.
    """
    cdef double kinks = KINK_SIZE * solver.design.scale.floor * solver.here.sums.total.vanished
    return decrement < kinks and (history.last.length < 1 or decrement > CREEP * history.decrement)


cdef inline int next_outputs(const Solver* solver, double error, double previous) noexcept nogil:
    """Convergence is quadratic, so the last two errors tell whether the next sweep is the last."""
    cdef double expected = error * error * (error / (previous * previous) if previous > 0 else 1)
    return GRADIENT | HESSIAN | (solver.last_outputs if expected <= 2 * solver.tolerance else 0)


cdef inline Checkpoint take_step(Solver* solver, History* history, double error) noexcept nogil:
    cdef Move move = line_search(solver, next_outputs(solver, error, history.error), 0, STEP_KEEP)
    if move.reached == DONE and move.steep and history.last.steep:
        move.reached = tell(solver, STILL_STEEP, solver.here, 0)
        if move.reached == DONE:
            move.reached = extend(solver)
    history.last, history.error = move, error
    history.blocked_steps += move.blocked
    if move.reached == NO_DESCENT:
        return BLOCKED if solver.design.scale.bounded else UNFINISHED
    return move.reached


cdef inline Checkpoint newton(Solver* solver, int patience) noexcept nogil:
    """Minimise the loss from solver.here, whose sums must be set.

    BLOCKED after more than `patience` steps that t > 0 cut short.
    """
    cdef History history = History(Move(DONE, 1, False, False), 0, 0, INFINITY, INFINITY)
    cdef double decrement, error
    cdef bint definite, flat
    cdef Checkpoint reached = DONE
    while history.blocked_steps <= patience:
        if solver.design.scale.kind == DECAY and solver.here.sums.least.t > 0:
            return DONE

        # 1. Find the step.
        definite = find_step(solver)
        decrement = -slope(solver, solver.here, 0)
        error = distance(solver, solver.here, decrement)
        announce(solver, error)

        # 2. Stop if it is short enough, or is the last that is allowed.
        flat = fabs(history.saddle_loss / solver.here.sums.total.loss - 1) < FLAT_GAIN
        if (definite or flat) and error <= solver.tolerance:
            take_last_step(solver, error)
            return DONE
        if is_at_kink(solver, &history, decrement):
            return DONE
        if solver.iterations >= solver.max_iterations or not isfinite(error):
            return UNFINISHED
        if definite and not (history.last.steep or history.blocked_steps):
            reached = tell(solver, SMOOTH_STEP, solver.here, error)
        if reached != DONE:
            return reached

        # 3. Near a saddle, turn downhill.
        if not definite and not flat and error < SADDLE_DISTANCE:
            history.saddle_loss = solver.here.sums.total.loss
            turn_off_saddle(solver)

        # 4. Search along the step.
        solver.iterations += 1
        history.decrement = decrement
        reached = take_step(solver, &history, error)
        if reached != DONE:
            return reached
    return BLOCKED
