# Newton's method for many rows, of which a few are hard.
#
# Rows with an extreme t are the ones that meet the constraint or make exp far from quadratic, and
# they would cost dozens of sweeps. So each sweep sums only the bulk and sets those rows aside. The
# solver then minimises the bulk's quadratic model plus the exact loss of the few, at little cost.

from libc.math cimport INFINITY, isfinite
from libc.stdint cimport int64_t

from mvr._engine.arena cimport Arena, take, take_doubles
from mvr._engine.barrier cimport minimise, resume_path
from mvr._engine.linalg cimport add_multiple, copy, dot, largest_magnitude
from mvr._engine.rows cimport SUBSET_ROWS
from mvr._engine.solver cimport (
    Point,
    Solver,
    announce,
    approach,
    distance,
    hessian_cost,
    request_at,
    steps_left,
)
from mvr._engine.sums cimport Shape, add_sums, parameter_count, take_sums, unpack
from mvr._engine.types cimport (
    BOUNDARY_ROWS,
    BULK_ROWS,
    GRADIENT,
    HESSIAN,
    INTERRUPTED,
    LINEAR,
    MEAT,
    NOT_CONVERGED,
    OK,
    Request,
    RowSink,
    Source,
    Status,
    Sums,
)


cdef enum:
    MAX_ROUNDS = 40
    MAX_INNER_ITERATIONS = 80


cdef struct Model:
    Source source
    Source* whole
    Source* tail
    Point bulk
    Request split  # the request that the bulk's sums answer
    double* hessian  # the bulk's, dense
    double* offset  # from the bulk's point
    double* change  # of the bulk's gradient over that offset
    int64_t* rows
    int64_t count
    bint valid  # the last call of minimise_with_tails succeeded


cdef inline void take_model(Model* model, Arena* arena, Shape shape) noexcept nogil:
    cdef int size = shape.mean + shape.spread
    model.bulk.theta = take_doubles(arena, size)
    take_sums(&model.bulk.sums, arena, shape)
    model.hessian = take_doubles(arena, size * size)
    model.offset = take_doubles(arena, size)
    model.change = take_doubles(arena, size)
    model.rows = <int64_t*>take(arena, SUBSET_ROWS * sizeof(int64_t))


cdef inline void set_aside(void* context, int64_t row) noexcept nogil:
    cdef Model* model = <Model*>context
    if model.count < SUBSET_ROWS:
        model.rows[model.count] = row
    model.count += 1


cdef inline double bend(Model* model, const double* theta, int p) noexcept nogil:
    """Set the offset and the change at theta, and return their product."""
    cdef int j
    for j in range(p):
        model.offset[j] = theta[j] - model.bulk.theta[j]
    for j in range(p):
        model.change[j] = dot(model.hessian + j * p, model.offset, p)
    return dot(model.offset, model.change, p)


cdef inline double model_distance(Model* model, const Solver* solver) noexcept nogil:
    """How far the bulk's rows are at solver.here from where they were summed."""
    return distance(solver, &model.bulk, abs(bend(model, solver.here.theta, solver.size)))


cdef inline Status sweep_model(void* context, const Request* request, Sums* sums) noexcept nogil:
    cdef Model* model = <Model*>context
    cdef int p = parameter_count(request.design)
    cdef Status status = model.tail.sweep(model.tail.context, request, sums)
    if status != OK or request.selection == BOUNDARY_ROWS:
        return status
    add_sums(sums, &model.bulk.sums, request)
    if request.want & GRADIENT:
        sums.loss += 0.5 * bend(model, request.theta, p)
        sums.loss += dot(model.bulk.sums.gradient, model.offset, p)
        add_multiple(sums.gradient, 1, model.change, p)
    return OK


cdef inline Status split_rows(Model* model, Solver* solver, int want) noexcept nogil:
    """Sum the bulk at solver.here, and make the model around that point."""
    cdef Source* whole = model.whole
    cdef RowSink sink = RowSink(accept=set_aside, context=model)
    # Enough to hold the hard rows, and few enough that solving for them costs little.
    cdef int each = max(min(whole.rows // 256, <int64_t>(5120 // solver.size), <int64_t>512), 32)
    cdef Status status
    copy(model.bulk.theta, solver.here.theta, solver.size)
    model.split = request_at(solver, model.bulk.theta, want)
    status = whole.find_tails(whole.context, &model.split, each)
    if status != OK:
        return status
    if solver.design.scale.bounded:
        model.split.high = INFINITY
        if not model.split.low > 0:
            return NOT_CONVERGED
    model.split.selection, model.split.sink, model.count = BULK_ROWS, &sink, 0
    status = whole.sweep(whole.context, &model.split, &model.bulk.sums)
    model.split.sink, model.bulk.holds = NULL, want
    if status != OK:
        return status
    if model.count > SUBSET_ROWS or model.bulk.sums.vanished > 0:
        return NOT_CONVERGED
    if not isfinite(model.bulk.sums.loss):
        return NOT_CONVERGED
    if want & HESSIAN:
        unpack(model.hessian, model.bulk.sums.hessian, solver.design)
    model.tail = whole.subset(whole.context, model.rows, model.count)
    return OK


cdef inline Status minimise_model(Model* model, Solver* solver) noexcept nogil:
    cdef Solver outer = solver[0]
    cdef Status status = NOT_CONVERGED
    solver.source, solver.wants_meat, solver.announces = &model.source, False, False
    solver.iterations, solver.max_iterations = 0, MAX_INNER_ITERATIONS
    if solver.on_path:
        status = resume_path(solver, solver.here.barrier)
    if status == NOT_CONVERGED:
        status = approach(solver, model.bulk.theta, 10)
        if status == OK:
            status = minimise(solver)
    solver.source, solver.wants_meat = outer.source, outer.wants_meat
    solver.announces = outer.announces
    solver.iterations, solver.max_iterations = outer.iterations, outer.max_iterations
    return status


cdef inline bint rein_in(Model* model, Solver* solver) noexcept nogil:
    """If the model has no minimum, go only far enough for the rows at fault to join the tail.

    On the linear scale, rows with no residual give it a slope but no curvature.
    """
    cdef double size
    bend(model, solver.here.theta, solver.size)
    size = largest_magnitude(model.offset, solver.size)
    if solver.design.scale.kind != LINEAR or not 100 < size < INFINITY:
        return False
    copy(solver.here.theta, model.bulk.theta, solver.size)
    add_multiple(solver.here.theta, 1 / size, model.offset, solver.size)
    return True


cdef inline bint hessian_will_do(const Solver* solver, double error, double rate) noexcept nogil:
    """Whether finishing at this linear rate costs less than a new Hessian would."""
    return solver.size >= 20 and steps_left(solver, error, 2 * rate) < hessian_cost(solver) + 1.5


cdef inline bint is_in_tail(const Model* model, int64_t row) noexcept nogil:
    cdef int64_t i
    for i in range(model.count if model.valid else 0):
        if model.rows[i] == row:
            return True
    return False


cdef inline Status step_without_row(Model* model, Solver* solver, int64_t row) noexcept nogil:
    """Minimise the last model again, now that the row is left out. It must be in the tail."""
    if not is_in_tail(model, row):
        return NOT_CONVERGED
    model.tail = model.whole.subset(model.whole.context, model.rows, model.count)
    return minimise_model(model, solver)


cdef inline void restore_row(Model* model, int64_t row) noexcept nogil:
    """Put a row that the last model was made without into its tail, for the next refit."""
    if model.valid and not is_in_tail(model, row):
        set_aside(model, row)
        model.valid = model.count <= SUBSET_ROWS


cdef inline void copy_tail_limits(Request* request, const Model* model) noexcept nogil:
    if model.valid:
        request.low, request.high = model.split.low, model.split.high


cdef inline Status minimise_with_tails(
    Model* model, Solver* solver, double expected
) noexcept nogil:
    """Start from solver.here.theta, which need not be feasible, and is off by about `expected`.

    On success solver.source is the model, which holds what the covariance needs. NOT_CONVERGED
    means that the rows do not split this way, and says nothing against the plain solver.
    """
    cdef double error, rate, previous = 0, newton_error = 0
    cdef bint close, fresh = True
    cdef Status status
    cdef int attempt, want
    model.whole, model.valid = solver.source, False
    model.source = Source(
        context=model, rows=model.whole.rows, sweep=sweep_model, locate=NULL, find_tails=NULL,
        subset=NULL,
    )
    for attempt in range(MAX_ROUNDS):
        want = GRADIENT | HESSIAN if fresh else GRADIENT
        # The caller's estimate has its own margin; those made below need one.
        if solver.wants_meat and expected <= (0.7 if attempt else 1) * solver.tolerance:
            want = GRADIENT | HESSIAN | MEAT
        status = split_rows(model, solver, want)
        if status == OK:
            status = minimise_model(model, solver)
            if status != INTERRUPTED and attempt < 4 and rein_in(model, solver):
                fresh = True
                continue
        if status != OK:
            return status
        error = model_distance(model, solver)
        announce(solver, error)
        close = error <= max(solver.tolerance, solver.slack)
        if close and (want & HESSIAN or not solver.wants_meat):
            break
        if solver.iterations >= solver.max_iterations:
            return NOT_CONVERGED
        if want & HESSIAN:
            if attempt > 2 and error > 0.9 * newton_error:
                return NOT_CONVERGED
            newton_error = error
        solver.iterations += 1
        rate = error / previous if previous > 0 else error
        expected = error * rate * (rate if want & HESSIAN and previous > 0 else 1)
        fresh, previous = not hessian_will_do(solver, error, rate), error
    else:
        return NOT_CONVERGED
    solver.source, model.valid = &model.source, True
    if solver.wants_meat and not model.bulk.holds & MEAT:
        model.split.want = MEAT
        return model.whole.sweep(model.whole.context, &model.split, &model.bulk.sums)
    return OK
