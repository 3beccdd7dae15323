# The solver's state, and the Newton system at its current point. It sees sums, never a row.

from libc.math cimport INFINITY, fabs, isfinite, log, sqrt
from libc.string cimport memset

from mvr._engine.base.arena cimport Arena, Reserve, allocate_doubles
from mvr._engine.base.linalg cimport (
    add_multiple,
    cholesky,
    clear,
    copy,
    dot,
    mirror_lower,
    solve,
    solve_upper,
)
from mvr._engine.base.simd cimport LANES
from mvr._engine.base.sums cimport (
    Shape,
    allocate_sums,
    gamma_offset,
    parameter_count,
    triangle,
    unpack_lower,
    unpack_triangle,
)
from mvr._engine.base.tuning cimport (
    CACHE_DOUBLES,
    CACHED_HESSIAN_PARAMETERS,
    FIRST_RIDGE,
    FLOOR_RIDGE,
    HESSIAN_PARAMETERS,
    LAST_BARRIER,
    LEAST_T,
    LOOSE_BARRIER,
    LOSS_NOISE,
    MANY_ROWS,
    MAX_APPROACHES,
    PILOT_BARRIER,
    PIVOT_FLOOR,
    ROOT_CURVATURE,
    STAND_IN_COUPLING,
    START_KEEP,
    STEP_KEEP,
    THETA_NOISE,
)
from mvr._engine.base.types cimport (
    ABSOLUTE,
    EXPONENTIAL,
    GRADIENT,
    HESSIAN,
    LINEAR,
    NOT_CONVERGED,
    OK,
    Design,
    Monitor,
    Options,
    Request,
    Scale,
    Source,
    Status,
    Sums,
    has_constant_scale,
)


cdef struct Point:
    double* theta
    Sums sums
    double barrier  # the mu that the sums were taken with
    int holds  # their Request.want


cdef struct Solver:
    Source* source
    const Design* design
    const Monitor* monitor
    int stride
    int size
    double tolerance
    double slack  # a move of the working set's bulk that ends its rounds, even above the tolerance
    int iterations
    int max_iterations
    int disabled  # accelerators
    bint announces  # its iterations are the fit's own, not those of a pilot or a refit
    bint rough  # the answer is only a start, so the barrier's path may end early
    bint hands_over  # to the working set, as soon as a few rows hold the steps back
    bint wants_meat  # take it along with what looks like the last sweep
    Point here
    Point trial
    double* factor  # of the Hessian here, or of a positive definite stand-in
    double* step
    double* negative_curvature  # a direction of it, where the Hessian is indefinite
    double* tangent  # of the barrier path
    double* ols_point  # OLS with a constant scale, well inside the domain
    double* limit  # where the barrier path ends
    double* best  # of all the points at which every row was summed
    double best_loss
    Source* whole
    Reserve* duals  # of the primal-dual barrier, which only a Source reads
    bint on_path  # the solution lies on the barrier path, so limit is set


cdef inline void allocate_solver(
    Solver* solver, Arena* arena, Shape shape, Reserve* duals
) noexcept nogil:
    cdef int size = shape.x + shape.z + 1
    solver.duals = duals
    solver.here.theta = allocate_doubles(arena, size)
    solver.trial.theta = allocate_doubles(arena, size)
    allocate_sums(&solver.here.sums, arena, shape)
    allocate_sums(&solver.trial.sums, arena, shape)
    solver.factor = allocate_doubles(arena, size * size)
    solver.step = allocate_doubles(arena, size)
    solver.negative_curvature = allocate_doubles(arena, size + shape.z)
    solver.tangent = allocate_doubles(arena, size)
    solver.ols_point = allocate_doubles(arena, size)
    solver.best = allocate_doubles(arena, size)
    solver.limit = allocate_doubles(arena, size)


cdef inline void open_solver(
    Solver* solver, Source* source, const Design* design, const Options* options
) noexcept nogil:
    solver.source, solver.design, solver.monitor = source, design, &options.monitor
    solver.stride, solver.size = 1, parameter_count(design)
    solver.tolerance, solver.max_iterations = options.tolerance, options.max_iterations
    solver.whole, solver.best_loss = source, INFINITY
    solver.slack, solver.disabled = 0, options.disabled
    solver.announces = options.monitor.iteration != NULL
    solver.iterations, solver.on_path, solver.wants_meat = 0, False, False
    solver.hands_over = solver.rough = False


cdef inline bint uses(const Solver* solver, int accelerator) noexcept nogil:
    return not solver.disabled & accelerator


cdef inline bint has_many_rows(const Solver* solver) noexcept nogil:
    # With a constant scale OLS is the answer, however many there are.
    cdef bint many = solver.source.rows >= MANY_ROWS and solver.source.samples
    return many and not has_constant_scale(solver.design)


cdef inline Request request_at(const Solver* solver, const double* theta, int want) noexcept nogil:
    cdef Request request
    memset(&request, 0, sizeof(Request))
    request.want, request.design, request.theta = want, solver.design, theta
    request.stride = solver.stride
    return request


cdef inline bint is_feasible(const Solver* solver, const Sums* sums) noexcept nogil:
    return sums.reach == 0 and (sums.lowest > 0 or not solver.design.scale.bounded)


cdef inline void note_best(Solver* solver, const Point* point) noexcept nogil:
    cdef bint every_row = solver.source == solver.whole and solver.stride == 1
    if every_row and is_feasible(solver, &point.sums) and point.sums.loss < solver.best_loss:
        solver.best_loss = point.sums.loss
        copy(solver.best, point.theta, solver.size)


cdef inline Status evaluate(
    Solver* solver, Point* point, int want, double barrier, const double* origin, double keep
) noexcept nogil:
    """Sweep at the point. On a bounded scale each t must keep a share of its value at origin."""
    cdef Request request = request_at(solver, point.theta, want)
    cdef Status status
    request.barrier = barrier
    if solver.design.scale.bounded:
        request.origin, request.keep = origin, keep
    point.barrier, point.holds = barrier, want
    status = solver.source.sweep(solver.source.context, &request, &point.sums)
    if not want & ABSOLUTE:
        note_best(solver, point)
    return status


cdef inline Status scale_gram(
    double* gram, Solver* solver, Source* whole, const Request* request
) noexcept nogil:
    """Sweep for Gram matrices, and write that of z."""
    cdef Status status = whole.sweep(whole.context, request, &solver.trial.sums)
    cdef const double* packed = solver.trial.sums.hessian
    cdef int m = solver.design.z.width
    if not solver.design.shared:
        packed += triangle(solver.design.x.count)
    unpack_triangle(gram, m, packed, m)
    mirror_lower(gram, m)
    return status


cdef inline Status return_to_best(Solver* solver) noexcept nogil:
    """After giving up. The barrier, and a model that misled, can both lead uphill."""
    cdef Status status = OK
    if solver.best_loss < solver.here.sums.loss * (1 - LOSS_NOISE):
        copy(solver.here.theta, solver.best, solver.size)
        solver.on_path = False
        status = evaluate(solver, &solver.here, GRADIENT | HESSIAN, 0, NULL, 0)
    return NOT_CONVERGED if status == OK else status


cdef inline void place_trial(Solver* solver, double length) noexcept nogil:
    copy(solver.trial.theta, solver.here.theta, solver.size)
    add_multiple(solver.trial.theta, length, solver.step, solver.size)


cdef inline void accept_trial(Solver* solver) noexcept nogil:
    solver.here, solver.trial = solver.trial, solver.here


cdef inline double merit(const Point* point, double barrier) noexcept nogil:
    return point.sums.loss + barrier * point.sums.barrier


cdef inline double slope(const Solver* solver, const Point* point, double barrier) noexcept nogil:
    """The derivative of the merit along the step."""
    cdef int k = solver.design.x.width
    cdef double result = dot(point.sums.gradient, solver.step, solver.size)
    if barrier > 0:
        result += barrier * dot(point.sums.barrier_gradient, solver.step + k, solver.size - k)
    return result


cdef inline double curvature(const Solver* solver, const Sums* sums, int j) noexcept nogil:
    cdef int k = solver.design.x.width
    if j < k:
        return fabs(sums.hessian[triangle(j + 1) - 1])
    return fabs(sums.hessian[gamma_offset(solver.design) + triangle(j - k + 1) - 1])


cdef inline int factorise(
    Solver* solver, const Sums* sums, double coupling, double ridge
) noexcept nogil:
    """Return the row of a negative pivot, or -1."""
    cdef double weight = solver.here.sums.weight
    cdef int p = solver.size
    cdef int j
    unpack_lower(solver.factor, sums.hessian, solver.design, coupling)
    for j in range(solver.design.x.width if ridge > 0 else p, p):
        solver.factor[j * p + j] += ridge * (curvature(solver, sums, j) + weight)
    return cholesky(
        solver.factor, p, PIVOT_FLOOR * weight, solver.design.scale.kind == LINEAR, solver.monitor
    ).negative


cdef inline void factorise_stand_in(Solver* solver) noexcept nogil:
    """Factorise a positive definite matrix that keeps as much of the Hessian as it can."""
    cdef Request request = request_at(solver, solver.here.theta, HESSIAN)
    cdef double ridge = 0
    if solver.design.scale.kind == EXPONENTIAL:
        # Without its gamma-beta block this Hessian is positive definite.
        if factorise(solver, &solver.here.sums, STAND_IN_COUPLING, 0) < 0:
            return
    else:
        request.barrier, request.semidefinite = solver.here.barrier, True
        if solver.source.sweep(solver.source.context, &request, &solver.trial.sums) == OK:
            if factorise(solver, &solver.trial.sums, 1, 0) < 0:
                return
    while factorise(solver, &solver.here.sums, 0, ridge) >= 0 and ridge < 1e20:
        ridge = max(4 * ridge, FIRST_RIDGE)


cdef inline bint find_step(Solver* solver) noexcept nogil:
    """Set a descent step. False if the Hessian is indefinite, and negative_curvature is set."""
    cdef int k = solver.design.x.width, p = solver.size
    cdef const Scale* scale = &solver.design.scale
    cdef bint floored = scale.kind == EXPONENTIAL and solver.here.sums.least_scale <= scale.floor
    cdef int negative = factorise(solver, &solver.here.sums, 1, FLOOR_RIDGE if floored else 0)
    if negative >= 0:
        clear(solver.negative_curvature, p)
        add_multiple(solver.negative_curvature, -1, solver.factor + negative * p, negative)
        solve_upper(solver.factor, p, negative, solver.negative_curvature)
        solver.negative_curvature[negative] = 1
        factorise_stand_in(solver)
    clear(solver.step, p)
    add_multiple(solver.step, -1, solver.here.sums.gradient, p)
    if solver.here.barrier > 0:
        add_multiple(
            solver.step + k, -solver.here.barrier, solver.here.sums.barrier_gradient, p - k
        )
    solve(solver.factor, p, solver.step)
    return negative < 0


cdef inline double distance(
    const Solver* solver, const Point* point, double decrement
) noexcept nogil:
    """How far a step of this Newton decrement moves means and scales, relative to the scales.

    The part of the decrement that rounding theta alone would cause does not count.
    """
    cdef double noise = 0
    cdef int j
    for j in range(solver.size):
        noise += curvature(solver, &point.sums, j) * (1 + point.theta[j] * point.theta[j])
    decrement = max(decrement - THETA_NOISE * solver.size * noise, 0.0)
    return sqrt(decrement * point.sums.inverse_scale) / point.sums.weight


cdef inline double hessian_cost(const Solver* solver) noexcept nogil:
    """Of a sweep with the Hessian, in sweeps for the gradient alone, which memory may limit."""
    cdef bint near = solver.source.rows * solver.size <= 2 * CACHE_DOUBLES
    return 1 + solver.size / ((CACHED_HESSIAN_PARAMETERS if near else HESSIAN_PARAMETERS) * LANES)


cdef inline double steps_left(const Solver* solver, double error, double rate) noexcept nogil:
    """How many steps reach the tolerance, if each multiplies the error by `rate`."""
    return log(solver.tolerance / error) / log(rate) if rate < 0.5 else INFINITY


cdef inline double last_barrier(const Solver* solver, double mu, double t) noexcept nogil:
    """The weight at which the barrier may stop, if its weight is mu and the least t is this.

    The bias grows with mu, and the rounding in a boundary row's r/t with 1/t. Where one row
    holds back many, its t is far below mu, and the two limits have to meet.
    """
    if solver.rough:
        return PILOT_BARRIER
    if solver.design.scale.kind != LINEAR and ROOT_CURVATURE * t * t < mu < PILOT_BARRIER:
        return mu
    return max(LAST_BARRIER, min(LOOSE_BARRIER, LAST_BARRIER * mu / t), LEAST_T * mu / t)


cdef inline void announce(const Solver* solver, double step) noexcept nogil:
    cdef double loss = solver.here.sums.loss / solver.here.sums.weight * solver.design.scale.sigma
    if solver.announces:
        solver.monitor.iteration(solver.monitor.context, loss, step)


cdef inline Status approach(Solver* solver, const double* target, double ceiling) noexcept nogil:
    """Go from OLS as far towards the target as leaves a safe place to start from."""
    cdef Sums* sums = &solver.here.sums
    cdef double length = 1
    cdef Status status
    cdef int attempt
    ceiling *= solver.design.loss_at_ols
    copy(solver.step, target, solver.size)
    add_multiple(solver.step, -1, solver.ols_point, solver.size)
    for attempt in range(MAX_APPROACHES + 1):
        copy(solver.here.theta, solver.ols_point, solver.size)
        if attempt < MAX_APPROACHES:
            add_multiple(solver.here.theta, length, solver.step, solver.size)
        status = evaluate(solver, &solver.here, GRADIENT | HESSIAN, 0, solver.ols_point, START_KEEP)
        if status != OK:
            return status
        if sums.reach > 0:
            length *= (1 - STEP_KEEP) / sums.reach
        elif isfinite(sums.loss) and sums.loss <= ceiling * sums.weight and sums.vanished == 0:
            break
        else:
            length *= 0.5 if attempt < 2 else 0.1
    return OK
