# Meats made of whole scores: for clusters, for time series and for the efficient step.

from libc.stdint cimport int64_t

from mvr._engine.base.linalg cimport add_multiple, clear, mirror_lower, multiply, rescale
from mvr._engine.base.sums cimport unpack, unpack_triangle
from mvr._engine.base.types cimport (
    DRIFT,
    HESSIAN,
    INTERRUPTED,
    MEAT,
    OK,
    SCORES,
    Assumption,
    Monitor,
    Request,
    Status,
    interrupted,
)
from mvr._engine.covariance.bread cimport Sandwich, owned_direction
from mvr._engine.solve.state cimport Solver, request_at


cdef inline Status find_correction(
    double* correction, const double* first_bread, Sandwich* sandwich, Solver* solver,
    Assumption assume,
) noexcept nogil:
    """The matrix that carries the first step's scores into the second step."""
    cdef int k = solver.design.x.width, p = solver.size
    cdef Request request = request_at(solver, solver.here.theta, HESSIAN | DRIFT)
    cdef Status status = solver.source.sweep(solver.source.context, &request, &solver.trial.sums)
    cdef double* drift = sandwich.scratch[0]
    cdef int i
    unpack(drift, solver.trial.sums.hessian, solver.design)
    for i in range(p):
        # A right mean is right under any weights, so then beta does not drift with them.
        clear(drift + i * p, p if assume and i < k else k)
    multiply(correction, drift, first_bread, p, p, p, solver.monitor)
    return status


cdef inline Request request_scores(
    const Sandwich* sandwich, const Solver* solver, const double* correction
) noexcept nogil:
    cdef Request request = request_at(solver, solver.here.theta, SCORES)
    request.owned, request.correction = owned_direction(sandwich), correction
    return request


cdef inline Status whole_meat(Sandwich* sandwich, Solver* solver, Request request) noexcept nogil:
    cdef Status status
    request.want |= MEAT
    status = solver.source.sweep(solver.source.context, &request, &solver.trial.sums)
    unpack_triangle(sandwich.meat, solver.size, solver.trial.sums.meat, solver.size)
    mirror_lower(sandwich.meat, solver.size)
    return status


cdef inline Status bartlett_meat(
    double* meat, const double* totals, int64_t periods, int64_t lags, int p, double* window,
    const Monitor* monitor,
) noexcept nogil:
    """The products of the totals up to `lags` apart, under Bartlett's weights.

    Two periods j apart share lags + 1 - j of the windows of that length, so this is the mean
    outer product of the window sums, at a cost that does not grow with the lags.
    """
    cdef int64_t end
    cdef int i
    clear(meat, p * p)
    for end in range(periods + lags):
        if end == 0 or lags == 0:
            clear(window, p)
        elif end > lags:
            add_multiple(window, -1, totals + (end - lags - 1) * p, p)
        if end < periods:
            add_multiple(window, 1, totals + end * p, p)
        for i in range(p):
            add_multiple(meat + i * p, window[i], window, i + 1)
        if end % 64 == 63 and interrupted(monitor):
            return INTERRUPTED
    mirror_lower(meat, p)
    rescale(meat, 1.0 / (lags + 1), p * p)
    return OK
