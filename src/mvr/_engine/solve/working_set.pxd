# Newton's method for many rows, of which a few are hard.
#
# Rows with an extreme t are the ones that meet the constraint or make exp far from quadratic, and
# they would cost dozens of sweeps. So each round takes one sweep to make a model of the loss that
# is exact for those rows (model.pxd), and then minimises the model. Where a model misleads, the
# next round steps back towards the last sound point.

from libc.math cimport INFINITY
from libc.stdint cimport int64_t

from mvr._engine.base.linalg cimport add_multiple, copy, largest_magnitude
from mvr._engine.base.request cimport GRADIENT, HESSIAN, MEAT
from mvr._engine.base.tuning cimport (
    BULK_RISE,
    CONVEX_CEILING,
    MAX_INNER_ITERATIONS,
    MAX_LIMITED_STEPS,
    MAX_ROUNDS,
    MAX_SETBACKS,
    MEAT_MARGIN,
    MODEL_CEILING,
    ROUGH_ERROR,
    SETBACK,
    SLOW,
    STALLED,
    UNBOUNDED_STEP,
)
from mvr._engine.base.types cimport (
    EXPONENTIAL,
    FALL_BACK,
    INTERRUPTED,
    LINEAR,
    NO_DESCENT,
    NOT_CONVERGED,
    OK,
    Status,
)
from mvr._engine.solve.barrier cimport minimise, resume_path
from mvr._engine.solve.model cimport (
    WorkingSet,
    is_member,
    model_distance,
    open_working_set,
    quadratic_term,
    split_rows,
    step_back,
)
from mvr._engine.solve.state cimport Solver, announce, approach, evaluate, side_run


cdef struct RoundPlan:
    # What the rounds so far suggest for the next one. An error is a distance from the optimum.
    double expected  # the error that it will find
    double previous  # the error that the last round found, or 0
    bint rough  # the optimum is still far, so its barrier path may end early
    double ceiling  # on the bulk's mean loss, above which the last model misled
    int setbacks  # rounds that went above the ceiling
    int64_t limited  # the number of members at the last step that had to be limited


cdef inline Status minimise_model(WorkingSet* self, Solver* solver, bint rough) noexcept nogil:
    cdef Solver inner = side_run(solver, MAX_INNER_ITERATIONS)
    cdef Status status = FALL_BACK
    inner.source, inner.rough = &self.source, rough
    self.source.dual_rows = self.members.dual_rows
    if solver.state.on_path:
        status = resume_path(&inner, solver.here.barrier)
    if status == FALL_BACK:
        status = approach(&inner, self.bulk.theta, MODEL_CEILING)
        if status == OK:
            status = minimise(&inner)
    return FALL_BACK if status == NOT_CONVERGED else status


cdef inline bint limit_step(WorkingSet* self, Solver* solver) noexcept nogil:
    """If the model has no minimum, go only far enough for the rows at fault to join the set.

    On the linear scale, rows with no residual give it a slope but no curvature.
    """
    cdef double size
    quadratic_term(self, solver.here.theta, solver.size)
    size = largest_magnitude(self.offset, solver.size)
    if solver.design.scale.kind != LINEAR or not UNBOUNDED_STEP < size < INFINITY:
        return False
    copy(solver.here.theta, self.bulk.theta, solver.size)
    add_multiple(solver.here.theta, 1 / size, self.offset, solver.size)
    return True


cdef inline Status step_without_row(WorkingSet* self, Solver* solver, int64_t row) noexcept nogil:
    """Minimise the last model again, now that the row is left out. It must be a member."""
    if not is_member(self, row):
        return FALL_BACK
    self.members = self.whole.subset(self.whole.context, self.rows, self.count)
    return minimise_model(self, solver, False)


cdef inline Status stop_short(WorkingSet* self, Solver* solver) noexcept nogil:
    """Out of steps: try the last two points on all the rows, where either may be infeasible."""
    cdef Status status
    solver.state.on_path = False
    copy(solver.trial.theta, self.bulk.theta, solver.size)
    status = evaluate(solver, solver.trial, GRADIENT, 0, NULL, 0)
    if status == OK:
        status = evaluate(solver, solver.here, GRADIENT, 0, NULL, 0)
    if status == OK:
        status = approach(solver, solver.here.theta, INFINITY)
    return NOT_CONVERGED if status == OK else status


cdef inline int sums_wanted(
    const RoundPlan* plan, const Solver* solver, int attempt
) noexcept nogil:
    # The first round's expected error comes from the caller, with a margin of its own.
    if solver.wants_meat and plan.expected <= (MEAT_MARGIN if attempt else 1) * solver.tolerance:
        return GRADIENT | HESSIAN | MEAT
    return GRADIENT | HESSIAN


cdef inline Status take_round(
    WorkingSet* self, Solver* solver, RoundPlan* plan, int attempt
) noexcept nogil:
    """Make a model at solver.here and move to its minimum. NO_DESCENT asks for another try."""
    cdef Status status = split_rows(self, solver, sums_wanted(plan, solver, attempt), plan.ceiling)
    if status == NO_DESCENT:
        plan.setbacks += 1
        if plan.setbacks > MAX_SETBACKS:
            return FALL_BACK
        step_back(self, solver, SETBACK)
        plan.expected = 1
    if status != OK:
        return status
    plan.ceiling = BULK_RISE * self.bulk.sums.loss / self.bulk.sums.weight
    status = minimise_model(self, solver, plan.rough)
    if status == INTERRUPTED or attempt >= MAX_LIMITED_STEPS or not limit_step(self, solver):
        return status
    if self.count == plan.limited:
        return FALL_BACK  # the rows at fault are too many to join
    plan.limited = self.count
    return NO_DESCENT


cdef inline Status plan_next_round(
    RoundPlan* plan, WorkingSet* self, const Solver* solver, double error, int attempt
) noexcept nogil:
    """After a round that found this error. FALL_BACK if the rounds have stalled."""
    cdef bint may_widen = solver.design.scale.kind == EXPONENTIAL and not self.widened
    cdef double rate
    if attempt > 0 and error > SLOW * plan.previous and may_widen:
        self.widened, error = True, max(error, 1.0)
    elif attempt > 2 and error > STALLED * plan.previous:
        return FALL_BACK
    # Convergence is quadratic, so the last two errors predict the next.
    rate = error / plan.previous if plan.previous > 0 else error
    plan.expected, plan.previous = error * rate * (rate if plan.previous > 0 else 1), error
    return OK


cdef inline Status finish(WorkingSet* self, Solver* solver) noexcept nogil:
    solver.source, self.valid = &self.source, True
    if solver.wants_meat and not self.bulk.holds & MEAT:
        self.split.want = MEAT
        return self.whole.sweep(self.whole.context, &self.split, &self.bulk.sums)
    return OK


cdef inline Status minimise_with_working_set(
    WorkingSet* self, Solver* solver, double expected, double ceiling
) noexcept nogil:
    """Start from solver.here.theta, which need not be feasible, and is off by about `expected`.

    On success solver.source is the model, which holds what the covariance needs.
    """
    cdef RoundPlan plan = RoundPlan(
        expected=expected, previous=0, setbacks=0, limited=-1,
        rough=expected > ROUGH_ERROR and ceiling <= CONVEX_CEILING,
        ceiling=min(BULK_RISE * ceiling * solver.design.loss_at_ols, 1e300),
    )
    cdef double error
    cdef bint cut_short
    cdef Status status
    cdef int attempt
    open_working_set(self, solver)
    for attempt in range(MAX_ROUNDS):
        status = take_round(self, solver, &plan, attempt)
        if status == NO_DESCENT:
            continue
        if status != OK:
            return status
        error = model_distance(self, solver)
        announce(solver, error)
        cut_short = plan.rough and solver.state.on_path
        if error <= max(solver.tolerance, solver.slack) and not cut_short:
            return finish(self, solver)
        if solver.iterations >= solver.max_iterations:
            return stop_short(self, solver)
        plan.rough &= error > ROUGH_ERROR
        if plan_next_round(&plan, self, solver, error, attempt) == FALL_BACK:
            break
        solver.iterations += 1
    return FALL_BACK
