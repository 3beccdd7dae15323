# Newton's method for many rows, of which a few are hard.
#
# Rows with an extreme t are the ones that meet the constraint or make exp far from quadratic, and
# they would cost dozens of sweeps. So each sweep sums only the bulk, and puts those rows in a
# working set. The solver minimises the bulk's quadratic model plus the exact loss of that set.
# Where a model misleads, the next round steps back towards the last sound point.

from libc.math cimport INFINITY, log
from libc.stdint cimport int64_t

from mvr._engine.base.arena cimport Arena, allocate, allocate_doubles
from mvr._engine.base.linalg cimport add_multiple, copy, dot, largest_magnitude, rescale
from mvr._engine.base.sums cimport Shape, add_sums, allocate_sums, parameter_count, unpack
from mvr._engine.base.tuning cimport (
    BULK_RISE,
    CONVEX_CEILING,
    CROWDED_SHARE,
    CROWDED_T,
    GREATEST_TAIL,
    LEAST_TAIL,
    MAX_APPROACHES,
    MAX_INNER_ITERATIONS,
    MAX_LIMITED_STEPS,
    MAX_ROUNDS,
    MAX_SETBACKS,
    MAX_WORKING_SET,
    MEAT_MARGIN,
    MODEL_CEILING,
    REUSE_OVERHEAD,
    REUSE_PARAMETERS,
    ROUGH_ERROR,
    SETBACK,
    SLOW,
    SMALL_SCALE,
    STALLED,
    STEP_KEEP,
    TAIL_SHARE,
    TAIL_VALUES,
    UNBOUNDED_STEP,
    WILD_FALL,
    WORKING_SET_SHARE,
)
from mvr._engine.base.types cimport (
    BOUNDARY_ROWS,
    BULK_ROWS,
    EXPONENTIAL,
    FALL_BACK,
    GRADIENT,
    HESSIAN,
    HESSIAN_REUSE,
    INTERRUPTED,
    LINEAR,
    MEAT,
    NO_DESCENT,
    NOT_CONVERGED,
    OK,
    Request,
    RowSink,
    Scale,
    Source,
    Status,
    Sums,
)
from mvr._engine.solve.barrier cimport minimise, resume_path
from mvr._engine.solve.primal_dual cimport can_keep_duals
from mvr._engine.solve.state cimport (
    Point,
    Solver,
    announce,
    approach,
    distance,
    evaluate,
    hessian_cost,
    request_at,
    steps_left,
    uses,
)


cdef struct WorkingSet:
    Source source
    Source* whole
    Source* members
    Point bulk
    Request split  # the request that the bulk's sums answer
    double* hessian  # the bulk's, dense
    double* anchor  # the last point at which the bulk's sums were sound
    bint widened  # to every small scale, since a whole category of exp's seems to be vanishing
    int rounds  # that had such a point
    double anchor_low  # the limit of the lower tail there
    double* offset  # from the bulk's point
    double* change  # of the bulk's gradient over that offset
    int64_t* rows
    int64_t count
    bint valid  # the last call of minimise_with_working_set succeeded


cdef inline void allocate_working_set(WorkingSet* self, Arena* arena, Shape shape) noexcept nogil:
    cdef int size = shape.x + shape.z
    self.bulk.theta = allocate_doubles(arena, size)
    allocate_sums(&self.bulk.sums, arena, shape)
    self.hessian = allocate_doubles(arena, size * size)
    self.anchor = allocate_doubles(arena, size)
    self.offset = allocate_doubles(arena, size)
    self.change = allocate_doubles(arena, size)
    self.rows = <int64_t*>allocate(arena, MAX_WORKING_SET * sizeof(int64_t))


cdef inline void add_member(void* context, int64_t row) noexcept nogil:
    cdef WorkingSet* self = <WorkingSet*>context
    if self.count < MAX_WORKING_SET:
        self.rows[self.count] = row
    self.count += 1


cdef inline double quadratic_term(WorkingSet* self, const double* theta, int p) noexcept nogil:
    """Set the offset and the change at theta, and return their product."""
    cdef int j
    for j in range(p):
        self.offset[j] = theta[j] - self.bulk.theta[j]
    for j in range(p):
        self.change[j] = dot(self.hessian + j * p, self.offset, p)
    return dot(self.offset, self.change, p)


cdef inline double model_distance(WorkingSet* self, const Solver* solver) noexcept nogil:
    """How far the bulk's rows are at solver.here from where they were summed."""
    return distance(solver, &self.bulk, abs(quadratic_term(self, solver.here.theta, solver.size)))


cdef inline Status sweep_working_set(
    void* context, const Request* request, Sums* sums
) noexcept nogil:
    cdef WorkingSet* self = <WorkingSet*>context
    cdef int p = parameter_count(request.design)
    cdef Status status = self.members.sweep(self.members.context, request, sums)
    if status != OK or request.selection == BOUNDARY_ROWS:
        return status
    add_sums(sums, &self.bulk.sums, request)
    if request.want & GRADIENT:
        sums.loss += 0.5 * quadratic_term(self, request.theta, p)
        sums.loss += dot(self.bulk.sums.gradient, self.offset, p)
        add_multiple(sums.gradient, 1, self.change, p)
    return OK


cdef inline void step_back(WorkingSet* self, Solver* solver, double share) noexcept nogil:
    rescale(solver.here.theta, share, solver.size)
    add_multiple(solver.here.theta, 1 - share, self.anchor, solver.size)
    solver.on_path = False


cdef inline Status find_limits(WorkingSet* self, Solver* solver) noexcept nogil:
    """Of the tails at solver.here, after going back until the bulk's t keeps enough of itself."""
    cdef Source* whole = self.whole
    cdef const Scale* scale = &solver.design.scale
    cdef int each = min(whole.rows // TAIL_SHARE, <int64_t>(TAIL_VALUES // solver.size))
    cdef double room = min(<double>whole.rows / WORKING_SET_SHARE, 0.75 * MAX_WORKING_SET)
    cdef double small = CROWDED_T if scale.bounded else scale.level + log(SMALL_SCALE)
    cdef double below = 0, kept
    cdef Status status
    cdef int _attempt
    each = max(min(each, <int>GREATEST_TAIL), <int>LEAST_TAIL)
    for _attempt in range(MAX_APPROACHES):
        copy(self.bulk.theta, solver.here.theta, solver.size)
        self.split.low = small
        status = whole.find_tails(whole.context, &self.split, each, &below)
        if status != OK or not scale.bounded:
            if self.widened and below <= room:
                self.split.low = max(self.split.low, small)
            return status
        if self.split.low > 0 and below * CROWDED_SHARE > whole.rows:
            return FALL_BACK  # a large category is on the boundary
        self.split.high, kept = INFINITY, self.split.low / self.anchor_low
        if kept > (STEP_KEEP if self.rounds > 0 else 0):
            return OK
        if self.rounds > 0 and kept < -WILD_FALL and can_keep_duals(solver):
            break  # many scales are far too small, which the primal-dual barrier mends sooner
        step_back(self, solver, (1 - SETBACK) / (1 - kept))
    return FALL_BACK


cdef inline Status split_rows(
    WorkingSet* self, Solver* solver, int want, double ceiling
) noexcept nogil:
    """Sum the bulk at solver.here, and make the model around that point.

    NO_DESCENT if its mean loss is above the ceiling, so that the last model misled.
    """
    cdef Source* whole = self.whole
    cdef RowSink sink = RowSink(accept=add_member, context=self)
    cdef Status status
    self.split = request_at(solver, self.bulk.theta, want)
    status = find_limits(self, solver)
    if status != OK:
        return status
    self.split.selection, self.split.sink, self.count = BULK_ROWS, &sink, 0
    status = whole.sweep(whole.context, &self.split, &self.bulk.sums)
    self.split.sink, self.bulk.holds = NULL, want
    if status != OK:
        return status
    if not self.bulk.sums.loss <= ceiling * self.bulk.sums.weight:
        return NO_DESCENT
    if self.count > MAX_WORKING_SET or self.bulk.sums.vanished > 0:
        return FALL_BACK
    copy(self.anchor, self.bulk.theta, solver.size)
    self.anchor_low = self.split.low
    self.rounds += 1
    if want & HESSIAN:
        unpack(self.hessian, self.bulk.sums.hessian, solver.design)
    self.members = whole.subset(whole.context, self.rows, self.count)
    return OK


cdef inline Status minimise_model(WorkingSet* self, Solver* solver) noexcept nogil:
    cdef Solver outer = solver[0]
    cdef Status status = FALL_BACK
    solver.source, solver.wants_meat, solver.announces = &self.source, False, False
    self.source.dual_rows = self.members.dual_rows
    solver.iterations, solver.max_iterations = 0, MAX_INNER_ITERATIONS
    if solver.on_path:
        status = resume_path(solver, solver.here.barrier)
    if status == FALL_BACK:
        status = approach(solver, self.bulk.theta, MODEL_CEILING)
        if status == OK:
            status = minimise(solver)
    solver.source, solver.wants_meat = outer.source, outer.wants_meat
    solver.announces = outer.announces
    solver.iterations, solver.max_iterations = outer.iterations, outer.max_iterations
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


cdef inline bint hessian_will_do(const Solver* solver, double error, double rate) noexcept nogil:
    """Whether finishing at this linear rate costs less than a new Hessian would."""
    if solver.size < REUSE_PARAMETERS or not uses(solver, HESSIAN_REUSE):
        return False
    return steps_left(solver, error, 2 * rate) < hessian_cost(solver) + REUSE_OVERHEAD


cdef inline bint is_member(const WorkingSet* self, int64_t row) noexcept nogil:
    cdef int64_t i
    for i in range(self.count if self.valid else 0):
        if self.rows[i] == row:
            return True
    return False


cdef inline Status step_without_row(WorkingSet* self, Solver* solver, int64_t row) noexcept nogil:
    """Minimise the last model again, now that the row is left out. It must be a member."""
    if not is_member(self, row):
        return FALL_BACK
    self.members = self.whole.subset(self.whole.context, self.rows, self.count)
    return minimise_model(self, solver)


cdef inline void restore_row(WorkingSet* self, int64_t row) noexcept nogil:
    """Put a row that the last model was made without into the set, for the next refit."""
    if self.valid and not is_member(self, row):
        add_member(self, row)
        self.valid = self.count <= MAX_WORKING_SET


cdef inline void copy_tail_limits(Request* request, const WorkingSet* self) noexcept nogil:
    if self.valid:
        request.low, request.high = self.split.low, self.split.high


cdef inline Status stop_short(WorkingSet* self, Solver* solver) noexcept nogil:
    """Out of steps: try the last two points on all the rows, where either may be infeasible."""
    cdef Status status
    solver.on_path = False
    copy(solver.trial.theta, self.bulk.theta, solver.size)
    status = evaluate(solver, &solver.trial, GRADIENT, 0, NULL, 0)
    if status == OK:
        status = evaluate(solver, &solver.here, GRADIENT, 0, NULL, 0)
    if status == OK:
        status = approach(solver, solver.here.theta, INFINITY)
    return NOT_CONVERGED if status == OK else status


cdef inline Status minimise_with_working_set(
    WorkingSet* self, Solver* solver, double expected, double ceiling
) noexcept nogil:
    """Start from solver.here.theta, which need not be feasible, and is off by about `expected`.

    On success solver.source is the model, which holds what the covariance needs.
    """
    cdef double error, rate, previous = 0, newton_error = 0
    cdef bint close, fresh = True, rough = expected > ROUGH_ERROR and ceiling <= CONVEX_CEILING
    cdef Status status
    cdef int attempt, want, setbacks = 0
    cdef int64_t limited = -1
    cdef bint may_widen = solver.design.scale.kind == EXPONENTIAL
    copy(self.anchor, solver.ols_point, solver.size)
    self.anchor_low = solver.design.scale.level
    ceiling = min(BULK_RISE * ceiling * solver.design.loss_at_ols, 1e300)
    self.whole, self.valid, self.rounds = solver.source, False, 0
    self.widened = False
    self.source = Source(
        context=self, rows=self.whole.rows, dual_rows=0, samples=False, distant=False,
        sweep=sweep_working_set, locate=NULL, find_tails=NULL, subset=NULL,
    )
    for attempt in range(MAX_ROUNDS):
        want = GRADIENT | HESSIAN if fresh else GRADIENT
        # The caller's estimate has its own margin; those made below need one.
        if solver.wants_meat and expected <= (MEAT_MARGIN if attempt else 1) * solver.tolerance:
            want = GRADIENT | HESSIAN | MEAT
        status = split_rows(self, solver, want, ceiling)
        if status == NO_DESCENT:
            setbacks += 1
            if setbacks > MAX_SETBACKS:
                return FALL_BACK
            step_back(self, solver, SETBACK)
            fresh, expected = True, 1
            continue
        if status == OK:
            ceiling = BULK_RISE * self.bulk.sums.loss / self.bulk.sums.weight
            solver.rough = rough
            status = minimise_model(self, solver)
            solver.rough = False
            if status != INTERRUPTED and attempt < MAX_LIMITED_STEPS and limit_step(self, solver):
                if self.count == limited:
                    return FALL_BACK  # the rows at fault are too many to join
                fresh, limited = True, self.count
                continue
        if status != OK:
            return status
        error = model_distance(self, solver)
        announce(solver, error)
        close = error <= max(solver.tolerance, solver.slack) and not (rough and solver.on_path)
        rough &= error > ROUGH_ERROR
        if close and (want & HESSIAN or not solver.wants_meat):
            break
        if solver.iterations >= solver.max_iterations:
            return stop_short(self, solver)
        if want & HESSIAN:
            if attempt > 0 and error > SLOW * newton_error and may_widen and not self.widened:
                self.widened, error = True, max(error, 1.0)
            elif attempt > 2 and error > STALLED * newton_error:
                return FALL_BACK
            newton_error = error
        solver.iterations += 1
        rate = error / previous if previous > 0 else error
        expected = error * rate * (rate if want & HESSIAN and previous > 0 else 1)
        fresh, previous = not hessian_will_do(solver, error, rate), error
    else:
        return FALL_BACK
    solver.source, self.valid = &self.source, True
    if solver.wants_meat and not self.bulk.holds & MEAT:
        self.split.want = MEAT
        return self.whole.sweep(self.whole.context, &self.split, &self.bulk.sums)
    return OK
