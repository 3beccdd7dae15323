# Newton's method for many rows, of which a few are hard.
#
# Rows with an extreme t are the ones that meet the constraint or make exp far from quadratic, and
# they would cost dozens of sweeps. They are the working set. Each cycle takes one sweep to make a
# model of the loss that is exact for them (model.pxd), and then minimises the model. Where a model
# misleads, the next cycle steps back towards the last sound point.

from libc.math cimport INFINITY, fabs
from libc.stdint cimport int64_t

from mvr._engine.accelerators.model cimport (
    Model,
    allocate_model,
    make_model,
    minimise_model,
    quadratic_term,
)
from mvr._engine.accelerators.route cimport leaves_ols_route, route_of
from mvr._engine.base.arena cimport Arena, allocate_doubles
from mvr._engine.base.linalg cimport add_multiple, copy, largest_magnitude, rescale
from mvr._engine.base.request cimport (
    BLENDED,
    BULK_ROWS,
    GRADIENT,
    HESSIAN,
    LOSS,
    Filter,
    Request,
    Source,
    Total,
)
from mvr._engine.base.sums cimport Shape
from mvr._engine.base.tuning cimport (
    BULK_RISE,
    CONVEX_CEILING,
    CROWDED_SHARE,
    CROWDED_T,
    FAR_ERROR,
    FAR_TAIL,
    GREATEST_TAIL,
    HIGH_SHARE,
    LEAST_TAIL,
    LOW_SHARE,
    MAX_APPROACHES,
    MAX_CYCLES,
    MAX_LIMITED_STEPS,
    MAX_SETBACKS,
    MEAT_MARGIN,
    SETBACK,
    STALE_MARGIN,
    STEP_KEEP,
    TAIL_SHARE,
    TAIL_VALUES,
    UNBOUNDED_STEP,
)
from mvr._engine.base.types cimport LINEAR
from mvr._engine.solve.start cimport Start, highest_loss
from mvr._engine.solve.state cimport (
    ABANDONED,
    DONE,
    NO_DESCENT,
    SWEEP_FAILED,
    Checkpoint,
    Solver,
    after_sweep,
    announce,
    distance,
    request_at,
)


cdef struct WorkingSet:
    Model model
    Request split  # the request that the bulk's sums answer
    double* anchor  # the last theta at which those sums were sound
    double anchor_low  # the limit of the lower tail there
    bint left_ols_route  # in the first cycle after a pilot, which alone looks for remote rows
    int cycles  # that had such a theta

    # What the cycles so far suggest for the next one. An error is a distance from the optimum.
    double expected  # the error that it will find
    double previous  # the error that the last cycle found, or 0
    bint rough  # it is the first from a far start, so its barrier path may end early
    bint is_far  # from the minimum
    double ceiling  # on the bulk's mean loss, above which the last model misled
    int setbacks  # cycles that went above the ceiling


cdef inline void allocate_working_set(WorkingSet* self, Arena* arena, Shape shape) noexcept nogil:
    allocate_model(&self.model, arena, shape)
    self.anchor = allocate_doubles(arena, shape.x + shape.z)


cdef inline void step_back(WorkingSet* self, Solver* solver, double share) noexcept nogil:
    """Keep only this share of the way from the anchor to solver.here."""
    rescale(solver.here.theta, share, solver.size)
    add_multiple(solver.here.theta, 1 - share, self.anchor, solver.size)
    solver.state.on_path = False


cdef inline Checkpoint find_tails(
    WorkingSet* self, const Solver* solver, const double* theta, double* crowded
) noexcept nogil:
    """Set the request for the bulk at theta, and the number of rows near the boundary."""
    cdef Source* whole = solver.source
    cdef int each = min(whole.rows // TAIL_SHARE, <int64_t>(TAIL_VALUES // solver.size))
    copy(self.model.bulk.theta, theta, solver.size)
    self.split = request_at(solver, self.model.bulk.theta, LOSS, GRADIENT | HESSIAN)
    self.split.rows.low = CROWDED_T
    each = max(min(each, <int>GREATEST_TAIL), <int>LEAST_TAIL)
    return after_sweep(solver, whole.find_tails(whole.context, &self.split, each, crowded))


cdef inline bint has_hard_rows(
    WorkingSet* self, const Solver* solver, const double* theta
) noexcept nogil:
    """Whether the tails of t are long enough at theta for the working set to pay."""
    cdef const Filter* limits = &self.split.rows
    cdef double crowded, level = solver.design.scale.level
    if solver.source.distant or find_tails(self, solver, theta, &crowded) != DONE:
        return True
    if solver.design.scale.bounded:
        return limits.low < LOW_SHARE * level or limits.high > HIGH_SHARE * level
    return max(limits.high - level, level - limits.low) > FAR_TAIL


cdef inline Checkpoint find_limits(WorkingSet* self, Solver* solver) noexcept nogil:
    """Set where the tails begin at solver.here. Step back first if the bulk's t fell too far."""
    cdef Filter* limits = &self.split.rows
    cdef double crowded, kept
    cdef Checkpoint reached
    cdef int _attempt
    for _attempt in range(MAX_APPROACHES):
        reached = find_tails(self, solver, solver.here.theta, &crowded)
        if reached != DONE or not solver.design.scale.bounded:
            return reached
        if limits.low > 0 and crowded * CROWDED_SHARE > solver.source.rows:
            return ABANDONED  # a large category is on the boundary
        limits.high, kept = INFINITY, limits.low / self.anchor_low
        if kept > (STEP_KEEP if self.cycles > 0 else 0):
            return DONE
        step_back(self, solver, (1 - SETBACK) / (1 - kept))
    return ABANDONED


cdef inline Checkpoint split_rows(WorkingSet* self, Solver* solver) noexcept nogil:
    """Make the model around solver.here. NO_DESCENT if the bulk shows that the last one misled."""
    cdef const Total* bulk = &self.model.bulk.sums.total
    cdef Checkpoint reached = find_limits(self, solver)
    if reached != DONE:
        return reached
    if solver.last_outputs and self.expected <= MEAT_MARGIN * solver.tolerance:
        self.split.outputs |= solver.last_outputs
    elif self.expected > solver.tolerance > STALE_MARGIN * self.expected * self.previous > 0:
        self.split.outputs = GRADIENT  # the last Hessian is near enough to reach the tolerance
    if self.rough:  # such a cycle is not the last, so a later one checks the bulk
        self.split.remoteness, self.split.baseline = route_of(solver).is_from_pilot, NULL
    if self.is_far and solver.design.scale.kind == LINEAR:
        self.split.outputs = GRADIENT | HESSIAN | BLENDED
    self.split.rows.selection = BULK_ROWS
    reached = make_model(&self.model, solver, self.split)
    if self.split.remoteness and leaves_ols_route(route_of(solver), &self.model.bulk.sums):
        self.left_ols_route = True
    if reached != SWEEP_FAILED and not bulk.loss <= self.ceiling * bulk.weight:
        self.setbacks, self.expected = self.setbacks + 1, 1
        step_back(self, solver, SETBACK)
        return ABANDONED if self.setbacks > MAX_SETBACKS else NO_DESCENT
    copy(self.anchor, self.model.bulk.theta, solver.size)
    self.anchor_low, self.ceiling = self.split.rows.low, BULK_RISE * bulk.loss / bulk.weight
    self.cycles += 1
    return reached


cdef inline bint limit_step(Model* model, Solver* solver) noexcept nogil:
    """If the model has no minimum, go only far enough for the rows at fault to join the set.

    On the linear scale, rows with no residual give it a slope but no curvature.
    """
    cdef double size
    quadratic_term(model, solver.here.theta, solver.size)
    size = largest_magnitude(model.offset, solver.size)
    if solver.design.scale.kind != LINEAR or not UNBOUNDED_STEP < size < INFINITY:
        return False
    copy(solver.here.theta, model.bulk.theta, solver.size)
    add_multiple(solver.here.theta, 1 / size, model.offset, solver.size)
    return True


cdef inline bint has_true_hessian(const Model* model) noexcept nogil:
    return model.bulk.holds & (HESSIAN | BLENDED) == HESSIAN


cdef inline Checkpoint finish(WorkingSet* self, Solver* solver) noexcept nogil:
    cdef Model* model = &self.model
    solver.source = &model.source
    if solver.last_outputs & ~model.bulk.holds:
        self.split.outputs = solver.last_outputs
        return after_sweep(
            solver, model.whole.sweep(model.whole.context, &self.split, &model.bulk.sums)
        )
    return DONE


cdef inline Checkpoint minimise_with_working_set(
    WorkingSet* self, Solver* solver, Start start
) noexcept nogil:
    """The start need not be feasible.

    On success solver.source is the model, which holds what the covariance needs.
    """
    cdef Model* model = &self.model
    cdef double error, rate
    cdef bint cut_short
    cdef Checkpoint reached
    cdef int _attempt
    copy(solver.here.theta, start.theta, solver.size)
    copy(self.anchor, solver.ols_point, solver.size)
    self.anchor_low = solver.design.scale.level
    self.ceiling = BULK_RISE * highest_loss(solver, start)
    self.cycles, self.setbacks, self.expected, self.previous = 0, 0, 1, 0
    self.rough = start.ceiling <= CONVEX_CEILING
    self.is_far = start.ceiling == CONVEX_CEILING  # and so no pilot's
    for _attempt in range(MAX_CYCLES):
        reached = split_rows(self, solver)
        if reached == NO_DESCENT:
            continue
        if reached == DONE:
            reached = minimise_model(model, solver, self.rough)
            if reached != SWEEP_FAILED and self.cycles <= MAX_LIMITED_STEPS:
                if limit_step(model, solver):
                    continue
        if reached != DONE:
            return reached
        error = distance(
            solver, &model.bulk, fabs(quadratic_term(model, solver.here.theta, solver.size))
        )
        announce(solver, error)
        cut_short = self.rough and (solver.state.on_path or route_of(solver).baseline != NULL)
        if error <= solver.tolerance and not cut_short and has_true_hessian(model):
            return finish(self, solver)
        if solver.iterations >= solver.max_iterations:
            break
        # Convergence is quadratic, so the last two errors predict the next.
        rate = error / self.previous if self.previous > 0 else error
        self.expected, self.previous = error * rate * (rate if self.previous > 0 else 1), error
        self.rough, self.is_far = False, error > FAR_ERROR
        solver.iterations += 1
    return ABANDONED
