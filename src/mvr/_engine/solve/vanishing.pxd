# A short cut for exp where y is constant in a group of rows that has a scale of its own.
#
# The group's log s belongs at minus infinity, and a Newton step lowers it by only 1. So find the
# direction of gamma that moves no other row, and jump along it. A short jump comes first, from
# which Newton can return. If the same rows still fall, a long one takes them to the floor under the
# scales. From there nothing leads back, so the jumps are undone if those rows keep a residual.

from libc.math cimport INFINITY, log

from mvr._engine.base.linalg cimport add_multiple, cholesky, copy, largest_magnitude, rescale, solve
from mvr._engine.base.request cimport BULK_ROWS, GRADIENT, GRAM, HESSIAN, Request
from mvr._engine.base.sums cimport unpack_triangle
from mvr._engine.base.tuning cimport (
    CROWDED_SHARE,
    FALLING_STEP,
    FIRST_LOOK,
    LEAST_DIRECTION,
    MAX_JUMPS,
    NEXT_LOOK,
    NULL_RIDGE,
    PAST_FLOOR,
    SHORT_JUMP,
)
from mvr._engine.base.types cimport (
    EXPONENTIAL,
    FALL_BACK,
    INTERRUPTED,
    JUMPS,
    OK,
    VANISHING,
    Status,
)
from mvr._engine.solve.newton cimport Exits, newton
from mvr._engine.solve.state cimport Solver, evaluate, request_at, scale_gram, uses


cdef inline Status find_direction(Solver* solver) noexcept nogil:
    """Keep that part of gamma's step which moves only the rows whose scale it lowers fast."""
    cdef int k = solver.design.x.width, m = solver.design.z.width
    cdef Request request = request_at(solver, solver.step, GRAM)
    cdef double ridge = NULL_RIDGE * solver.here.sums.weight
    cdef Status status
    cdef int j, _again
    request.rows.selection, request.rows.low, request.rows.high = BULK_ROWS, -FALLING_STEP, INFINITY
    status = scale_gram(solver.chol, solver, solver.source, &request)
    if status != OK:
        return status
    for j in range(m):
        solver.chol[j * m + j] += ridge
    cholesky(solver.chol, m, 0, True, solver.monitor)
    for _again in range(2):  # inverse iteration, which keeps only the null space of the other rows
        solve(solver.chol, m, solver.step + k)
        rescale(solver.step + k, ridge, m)
    return OK if largest_magnitude(solver.step + k, m) > LEAST_DIRECTION else FALL_BACK


cdef inline Status return_to(Solver* solver, const double* theta) noexcept nogil:
    copy(solver.here.theta, theta, solver.size)
    return evaluate(solver, solver.here, GRADIENT | HESSIAN, 0, NULL, 0)


cdef inline Status refit_means(Solver* solver) noexcept nogil:
    """The loss is quadratic in beta, so one step is exact."""
    cdef int k = solver.design.x.width
    unpack_triangle(solver.chol, k, solver.here.sums.hessian, k)
    cholesky(solver.chol, k, 0, True, solver.monitor)
    solve(solver.chol, k, solver.here.sums.gradient)
    add_multiple(solver.here.theta, -1, solver.here.sums.gradient, k)
    return evaluate(solver, solver.here, GRADIENT | HESSIAN, 0, NULL, 0)


cdef inline bint fit_working_set(const Solver* solver, double others) noexcept nogil:
    """Whether the falling rows are so few that the working set is the quicker way."""
    return (solver.source.rows - others) * CROWDED_SHARE < solver.source.rows


cdef inline double to_floor(const Solver* solver) noexcept nogil:
    """How far log s must fall to the floor. Much further would only make predictions extreme."""
    cdef double gap = log(solver.here.sums.least_scale / solver.design.scale.floor)
    return gap + PAST_FLOOR if gap > 0 else SHORT_JUMP


cdef inline Status jump(Solver* solver, double length) noexcept nogil:
    """FALL_BACK leaves solver.here as it was. OK leaves the point before in solver.tangent."""
    cdef int k = solver.design.x.width
    cdef double before = solver.here.sums.loss
    cdef Status status
    copy(solver.tangent, solver.here.theta, solver.size)
    add_multiple(solver.here.theta + k, length, solver.step + k, solver.size - k)
    status = evaluate(solver, solver.here, GRADIENT | HESSIAN, 0, NULL, 0)
    if status == OK and not solver.here.sums.loss < before:
        status = refit_means(solver)
    if status != OK or solver.here.sums.loss < before:
        return status
    return FALL_BACK if return_to(solver, solver.tangent) == OK else INTERRUPTED


cdef inline Status newton_with_jumps(Solver* solver, int patience, bint hands_over) noexcept nogil:
    """Newton's method for any scale, with these two of its Exits. Only exp jumps."""
    cdef Exits exits = Exits(
        patience=patience, hands_over=hands_over, watched_scale=FIRST_LOOK, expects_fall=False
    )
    cdef bint may_jump = solver.design.scale.kind == EXPONENTIAL and uses(solver, JUMPS)
    cdef bint jumped = False
    cdef double others, others_before = -1  # the number of rows whose scale is not falling
    cdef Status status = VANISHING
    cdef int _attempt
    may_jump &= solver.source == solver.whole and not solver.design.shrunk
    for _attempt in range(MAX_JUMPS if may_jump else 0):
        status = newton(solver, exits)
        if status != VANISHING:
            break
        status = find_direction(solver)
        others = solver.trial.sums.observations
        if status == OK and exits.hands_over and fit_working_set(solver, others):
            status = VANISHING
            break
        if status == OK:
            status = jump(solver, to_floor(solver) if others == others_before else SHORT_JUMP)
        if status == INTERRUPTED:
            return status
        if status == OK and not jumped:
            jumped, exits.hands_over = True, False
            copy(solver.limit, solver.tangent, solver.size)  # the point to return to
        exits.watched_scale = FIRST_LOOK if jumped else NEXT_LOOK * solver.here.sums.least_scale
        exits.expects_fall = status == OK and others != others_before
        status, others_before = VANISHING, others if status == OK else -1
    exits.watched_scale, exits.expects_fall = 0, False
    if status == VANISHING:
        status = newton(solver, exits)
    if jumped and status != INTERRUPTED and solver.here.sums.strained > 0:
        status = return_to(solver, solver.limit)
        return newton(solver, exits) if status == OK else status
    return status
