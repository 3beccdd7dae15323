# The solver's state, and the Newton system at its current point. It sees sums, never a row.

from libc.math cimport INFINITY, fabs, sqrt

from mvr._engine.base.arena cimport Arena, allocate_doubles
from mvr._engine.base.linalg cimport (
    add_multiple,
    cholesky,
    clear,
    copy,
    dot,
    pivot_direction,
    solve,
)
from mvr._engine.base.options cimport Options
from mvr._engine.base.request cimport (
    GRADIENT,
    HESSIAN,
    LOSS,
    Guard,
    Request,
    Source,
    Sums,
    SweepKind,
    request_for,
)
from mvr._engine.base.sums cimport (
    Shape,
    allocate_sums,
    gamma_offset,
    parameter_count,
    scale_gram_offset,
    triangle,
    unpack_lower,
    unpack_symmetric,
)
from mvr._engine.base.tuning cimport (
    FIRST_RIDGE,
    FLOOR_RIDGE,
    LOSS_NOISE,
    PIVOT_FLOOR,
    STAND_IN_COUPLING,
    THETA_NOISE,
)
from mvr._engine.base.types cimport (
    EXPONENTIAL,
    LINEAR,
    NOT_CONVERGED,
    OK,
    Design,
    Monitor,
    Scale,
    Status,
)
from mvr._engine.design.columns cimport Columns, has_constant


cdef enum Checkpoint:
    # How a stage of the solver ended. The caller of a fit gets a Status, from status_of.
    DONE
    UNFINISHED  # within the iterations that it had
    BLOCKED  # by the constraint t > 0
    INTERIOR  # the barrier is not needed after all
    NO_DESCENT  # along the step
    SWEEP_FAILED  # with State.failure
    # Only an Observer returns these.
    PAUSED  # at a point from which the solver can go on
    ABANDONED


cdef enum Event:
    # What the solver tells its Observer.
    SWEPT  # at the point
    SMOOTH_STEP  # is next, at this distance from the minimum
    CUT_SHORT  # to this share of the step, by t > 0
    STILL_STEEP  # after two whole steps
    BARRIER_NEXT


cdef struct Point:
    double* theta
    Sums sums
    double barrier  # the mu that the sums were taken with
    int holds  # their Request.outputs


cdef struct State:
    # Where a solver has got to.
    Point here  # the current point
    Point trial  # a point that a step tries. Between steps its sums are free for any sweep
    bint on_path  # here is at the end of the barrier path, so Solver.limit is set
    double best_loss  # the loss at Solver.best
    Status failure  # of the last sweep


cdef struct Observer:
    # Whoever runs the solver may add to its requests, and end a stage by returning other than DONE.
    void (*amend)(const Solver* solver, Request* request) noexcept nogil
    Checkpoint (*hear)(Solver* solver, Event event, const Point* point, double size) noexcept nogil


cdef struct Solver:
    # The settings of one run. A stage that needs others changes them in a
    # copy of the Solver. Every copy shares the State, so nothing has to be put back afterwards.
    Source* source  # of the loss that is minimised
    double tolerance  # it stops at a step that moves means and scales by less, over the scales
    int iterations  # taken so far
    int max_iterations
    bint announces  # the iterations are the fit's own
    double enough_barrier  # a mu at which the barrier path may end early; or 0
    Observer observer
    int last_outputs  # for the covariance, to take along with what looks like the last sweep

    # These stay the same for a whole fit.
    Source* whole  # all the rows
    const Design* design
    const Monitor* monitor
    int size  # of theta
    const Columns* sides  # of the mean and of the scale
    double observations

    # Memory that the copies share.
    State* state
    Point* here  # short for &state.here
    Point* trial  # and for &state.trial
    double* chol  # the Cholesky decomposition of the Hessian here, or of a definite stand-in
    double* step  # from here
    double* negative_curvature  # a direction that has it, where the Hessian is indefinite
    double* tangent  # of the barrier path
    double* limit  # the theta at which the barrier path ends
    double* ols_point  # OLS with a constant scale, well inside the domain
    double* first_guess  # the theta that a fit with no given start heads for
    double* best  # the theta of least loss among those at which every row was summed


cdef inline void allocate_solver(
    Solver* solver, State* state, Arena* arena, Shape shape, const Columns* sides
) noexcept nogil:
    cdef int size = shape.x + shape.z + 1
    solver.state, solver.here, solver.trial, solver.sides = state, &state.here, &state.trial, sides
    solver.here.theta = allocate_doubles(arena, size)
    solver.trial.theta = allocate_doubles(arena, size)
    allocate_sums(&solver.here.sums, arena, shape)
    allocate_sums(&solver.trial.sums, arena, shape)
    solver.chol = allocate_doubles(arena, size * size)
    solver.step = allocate_doubles(arena, size)
    solver.negative_curvature = allocate_doubles(arena, size + shape.z)
    solver.tangent = allocate_doubles(arena, size)
    solver.ols_point = allocate_doubles(arena, size)
    solver.first_guess = allocate_doubles(arena, size)
    solver.best = allocate_doubles(arena, size)
    solver.limit = allocate_doubles(arena, size)


cdef inline void open_solver(
    Solver* solver, Source* source, const Design* design, const Options* options
) noexcept nogil:
    solver.source = solver.whole = source
    solver.design, solver.monitor = design, &options.monitor
    solver.size, solver.observer = parameter_count(design), Observer(NULL, NULL)
    solver.tolerance, solver.enough_barrier = options.tolerance, 0
    solver.iterations, solver.max_iterations = 0, options.max_iterations
    solver.announces = options.monitor.iteration != NULL
    solver.last_outputs = 0
    solver.state.on_path, solver.state.best_loss = False, INFINITY


cdef inline Solver side_run(const Solver* solver, int max_iterations) noexcept nogil:
    """A copy for a problem on the way to the fit's own, with iterations that are counted apart."""
    cdef Solver copied = solver[0]
    copied.iterations, copied.max_iterations = 0, max_iterations
    copied.announces, copied.last_outputs = False, 0
    return copied


cdef inline Request request_at(
    const Solver* solver, const double* theta, SweepKind kind, int outputs
) noexcept nogil:
    cdef Request request = request_for(solver.design, theta, kind, outputs)
    request.ols = solver.ols_point
    if solver.observer.amend != NULL:
        solver.observer.amend(solver, &request)
    return request


cdef inline Checkpoint tell(
    Solver* solver, Event event, const Point* point, double size
) noexcept nogil:
    if solver.observer.hear == NULL:
        return DONE
    return solver.observer.hear(solver, event, point, size)


cdef inline Checkpoint after_sweep(const Solver* solver, Status status) noexcept nogil:
    solver.state.failure = status
    return DONE if status == OK else SWEEP_FAILED


cdef inline Status status_of(const Solver* solver, Checkpoint reached) noexcept nogil:
    if reached == SWEEP_FAILED:
        return solver.state.failure
    return OK if reached == DONE else NOT_CONVERGED


cdef inline void note_best(Solver* solver, const Point* point) noexcept nogil:
    cdef const Sums* sums = &point.sums
    cdef bint every_row = solver.source == solver.whole
    cdef bint inside = sums.least.t > 0 or not solver.design.scale.bounded
    if every_row and inside and sums.greatest.reach == 0:
        if sums.total.loss < solver.state.best_loss:
            solver.state.best_loss = sums.total.loss
            copy(solver.best, point.theta, solver.size)


cdef inline double greatest_t(const Solver* solver, const double* theta) noexcept nogil:
    """Over the rows, where that is known without a sweep; else infinite."""
    if theta == solver.here.theta and solver.design.scale.kind == LINEAR:
        return solver.here.sums.greatest.scale
    if theta == solver.ols_point and has_constant(&solver.design.z):
        return solver.design.scale.level
    return INFINITY


cdef inline Checkpoint evaluate(
    Solver* solver, Point* point, int outputs, double barrier, const double* origin, double keep
) noexcept nogil:
    """Sweep at the point. On a bounded scale each t must keep a share of its value at origin."""
    cdef Request request = request_at(solver, point.theta, LOSS, outputs)
    cdef Status status
    request.barrier = barrier
    if solver.design.scale.bounded:
        request.guard = Guard(origin=origin, keep=keep, clear=keep * greatest_t(solver, origin))
    point.barrier, point.holds = barrier, outputs
    status = solver.source.sweep(solver.source.context, &request, &point.sums)
    if status != OK:
        return after_sweep(solver, status)
    note_best(solver, point)
    return tell(solver, SWEPT, point, 0)


cdef inline Status evaluate_here(Solver* solver, int outputs) noexcept nogil:
    """For the stages around the solver."""
    return status_of(solver, evaluate(solver, solver.here, outputs, 0, NULL, 0))


cdef inline Status scale_gram(
    double* gram, Solver* solver, Source* whole, const Request* request
) noexcept nogil:
    """Sweep for Gram matrices, and write that of z."""
    cdef Status status = whole.sweep(whole.context, request, &solver.trial.sums)
    cdef int m = solver.design.z.width
    unpack_symmetric(gram, solver.trial.sums.gram + scale_gram_offset(solver.design), m)
    return status


cdef inline Status return_to_best(Solver* solver) noexcept nogil:
    """End an unfinished fit at its lowest point. The barrier may have led uphill."""
    cdef Status status = OK
    if solver.state.best_loss < solver.here.sums.total.loss * (1 - LOSS_NOISE):
        copy(solver.here.theta, solver.best, solver.size)
        solver.state.on_path = False
        status = evaluate_here(solver, GRADIENT | HESSIAN)
    return NOT_CONVERGED if status == OK else status


cdef inline void place_trial(Solver* solver, double length) noexcept nogil:
    copy(solver.trial.theta, solver.here.theta, solver.size)
    add_multiple(solver.trial.theta, length, solver.step, solver.size)


cdef inline void accept_trial(Solver* solver) noexcept nogil:
    solver.here[0], solver.trial[0] = solver.trial[0], solver.here[0]


cdef inline double merit(const Point* point, double barrier) noexcept nogil:
    return point.sums.total.loss + barrier * point.sums.total.barrier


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


cdef inline int decompose(
    Solver* solver, const Sums* sums, double coupling, double ridge
) noexcept nogil:
    """Set solver.chol, with the gamma-beta block times `coupling` and a ridge on gamma.

    Return the row of a negative pivot, or -1.
    """
    cdef double weight = solver.here.sums.total.weight
    cdef int p = solver.size
    cdef int j
    unpack_lower(solver.chol, sums.hessian, solver.design, coupling)
    for j in range(solver.design.x.width if ridge > 0 else p, p):
        solver.chol[j * p + j] += ridge * (curvature(solver, sums, j) + weight)
    return cholesky(
        solver.chol, p, PIVOT_FLOOR * weight, solver.design.scale.kind == LINEAR, solver.monitor
    ).negative


cdef inline void decompose_stand_in(Solver* solver) noexcept nogil:
    """Decompose a positive definite matrix that keeps as much of the Hessian as it can."""
    cdef Request request = request_at(solver, solver.here.theta, LOSS, HESSIAN)
    cdef double ridge = 0
    if solver.design.scale.kind == EXPONENTIAL:
        # Without its gamma-beta block this Hessian is positive definite.
        if decompose(solver, &solver.here.sums, STAND_IN_COUPLING, 0) < 0:
            return
    else:
        request.barrier, request.semidefinite = solver.here.barrier, True
        if solver.source.sweep(solver.source.context, &request, &solver.trial.sums) == OK:
            if decompose(solver, &solver.trial.sums, 1, 0) < 0:
                return
    while decompose(solver, &solver.here.sums, 0, ridge) >= 0 and ridge < 1e20:
        ridge = max(4 * ridge, FIRST_RIDGE)


cdef inline void solve_system(
    double* out, const Solver* solver, double loss_share, double barrier_share
) noexcept nogil:
    """out = H^-1 (loss_share * the loss's gradient + barrier_share * the barrier's)."""
    cdef int k = solver.design.x.width, p = solver.size
    clear(out, p)
    if loss_share != 0:
        add_multiple(out, loss_share, solver.here.sums.gradient, p)
    if barrier_share != 0:
        add_multiple(out + k, barrier_share, solver.here.sums.barrier_gradient, p - k)
    solve(solver.chol, p, out)


cdef inline bint find_step(Solver* solver) noexcept nogil:
    """Set a descent step. False if the Hessian is indefinite, and negative_curvature is set."""
    cdef int p = solver.size
    cdef const Scale* scale = &solver.design.scale
    cdef bint floored = scale.kind == EXPONENTIAL and solver.here.sums.least.scale <= scale.floor
    cdef int negative = decompose(solver, &solver.here.sums, 1, FLOOR_RIDGE if floored else 0)
    if negative >= 0:
        pivot_direction(solver.negative_curvature, solver.chol, p, negative)
        decompose_stand_in(solver)
    solve_system(solver.step, solver, -1, -solver.here.barrier)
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
    return sqrt(decrement * point.sums.total.inverse_scale) / point.sums.total.weight


cdef inline void announce(const Solver* solver, double step) noexcept nogil:
    cdef double loss = solver.here.sums.total.loss / solver.here.sums.total.weight
    if solver.announces:
        solver.monitor.iteration(solver.monitor.context, loss * solver.design.scale.sigma, step)
