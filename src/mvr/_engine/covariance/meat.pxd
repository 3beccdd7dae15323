# Meats made of whole scores: for clusters, for time series and for the efficient step.

from libc.math cimport INFINITY
from libc.stdint cimport int64_t

from mvr._engine.base.linalg cimport add_multiple, clear, mirror_lower, multiply, rescale
from mvr._engine.base.options cimport Options
from mvr._engine.base.request cimport DRIFT, HESSIAN, MEAT, SCORES, Request, Sums
from mvr._engine.base.sums cimport lone_scores, meat_size, score_count, triangle, unpack
from mvr._engine.base.types cimport (
    INTERRUPTED,
    OK,
    Assumption,
    Grouping,
    Monitor,
    Status,
    interrupted,
)
from mvr._engine.covariance.parts cimport Sandwich, owned_direction
from mvr._engine.solve.state cimport Solver, request_at


cdef inline Status find_correction(
    double* correction, const double* first_bread, Sandwich* sandwich, Solver* solver,
    Assumption assume,
) noexcept nogil:
    """The matrix that carries the first step's scores into the second step."""
    cdef int k = solver.design.x.width, p = solver.size
    cdef Request request = request_at(solver, solver.here.theta, DRIFT, HESSIAN)
    cdef Status status = solver.source.sweep(solver.source.context, &request, &solver.trial.sums)
    cdef double* drift = sandwich.scratch[0]
    cdef int i
    unpack(drift, solver.trial.sums.hessian, solver.design)
    for i in range(p):
        # A right mean is right under any weights, so then beta does not drift with them.
        clear(drift + i * p, p if assume and i < k else k)
    multiply(correction, drift, first_bread, p, p, p, solver.monitor)
    return status


cdef inline Status bartlett_meat(
    double* meat, const double* totals, int64_t periods, int64_t lags, const Request* request,
    double* window, const Monitor* monitor,
) noexcept nogil:
    """The products of the totals up to `lags` apart, under Bartlett's weights; packed.

    Two periods j apart share lags + 1 - j of the windows of that length, so this is the mean
    outer product of the window sums, at a cost that does not grow with the lags.
    """
    cdef int p = score_count(request), lone = lone_scores(request)
    cdef int64_t end
    cdef int i
    clear(meat, meat_size(request))
    for end in range(periods + lags):
        if end == 0 or lags == 0:
            clear(window, p)
        elif end > lags:
            add_multiple(window, -1, totals + (end - lags - 1) * p, p)
        if end < periods:
            add_multiple(window, 1, totals + end * p, p)
        for i in range(lone):
            meat[i] += window[i] * window[i]
        for i in range(p - lone):
            add_multiple(meat + lone + triangle(i), window[lone + i], window + lone, i + 1)
        if end % 64 == 63 and interrupted(monitor):
            return INTERRUPTED
    rescale(meat, 1.0 / (lags + 1), meat_size(request))
    return OK


cdef inline double grouping_sign(const Options* options, int way) noexcept nogil:
    return options.groupings[way].sign if options.grouping_count > 0 else 1


cdef inline Status sum_score_products(
    Solver* solver, Request request, const Options* options, int way, double* totals,
    double* scratch,
) noexcept nogil:
    """Leave in solver.trial.sums the meat under one grouping, or under none, and its groups."""
    cdef const Grouping* grouping = &options.groupings[way]
    cdef Sums* sums = &solver.trial.sums
    cdef Status status
    if options.grouping_count == 0 or options.source != NULL:
        request.groups.by_source, request.groups.way = options.grouping_count > 0, way
        return solver.source.sweep(solver.source.context, &request, sums)
    request.groups.codes, request.groups.totals = grouping.codes, totals
    request.outputs &= ~MEAT
    clear(totals, grouping.count * score_count(&request))
    status = solver.source.sweep(solver.source.context, &request, sums)
    if status != OK:
        return status
    sums.total.groups = grouping.count
    return bartlett_meat(
        sums.meat, totals, grouping.count, options.lags, &request, scratch, solver.monitor
    )


cdef inline Status meat_from_scores(
    Sandwich* sandwich, Solver* solver, const Options* options, const double* correction,
    const double* bread, double* totals,
) noexcept nogil:
    """With several clusterings, add theirs and take off what was counted twice.

    That is Cameron, Gelbach and Miller's (2011) estimator.
    """
    cdef Request request = request_at(solver, solver.here.theta, SCORES, MEAT)
    cdef const double* packed = solver.trial.sums.meat
    cdef int p = solver.size
    cdef Status status = OK
    cdef int way, i
    request.owned, request.correction, request.bread = owned_direction(sandwich), correction, bread
    clear(sandwich.meat, p * p)
    sandwich.fewest_groups = INFINITY
    for way in range(max(options.grouping_count, 1)):
        if status == OK:
            status = sum_score_products(solver, request, options, way, totals, sandwich.scratch[0])
        for i in range(p):
            add_multiple(
                sandwich.meat + i * p, grouping_sign(options, way), packed + triangle(i), i + 1
            )
        sandwich.fewest_groups = min(sandwich.fewest_groups, solver.trial.sums.total.groups)
    sandwich.total = solver.trial.sums.total
    mirror_lower(sandwich.meat, p)
    return status
