# Meats made of whole scores: for clusters, for time series and for the efficient step.

from libc.math cimport INFINITY
from libc.stdint cimport int64_t

from mvr._engine.base.linalg cimport add_multiple, clear, mirror_lower, multiply, rescale
from mvr._engine.base.options cimport Options, clustering_ways
from mvr._engine.base.request cimport DRIFT, HESSIAN, MEAT, SCORES, Request, Sums
from mvr._engine.base.sums cimport (
    meat_size,
    score_count,
    squared_scores,
    triangle,
    unpack,
    unpack_triangle,
)
from mvr._engine.base.types cimport INTERRUPTED, OK, Assumption, Grouping, Status, interrupted
from mvr._engine.covariance.parts cimport Sandwich, has_null_direction, owned_direction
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


cdef inline int64_t time_of(const Options* options, int64_t period) noexcept nogil:
    return period if options.times == NULL else options.times[period]


cdef inline Status bartlett_meat(
    double* meat, const double* totals, int64_t periods, const Request* request,
    const Options* options, double* window,
) noexcept nogil:
    """The products of the totals up to options.lags apart, under Bartlett's weights; packed.

    Two periods j apart share lags + 1 - j of the windows of that length, so this is the mean
    outer product of the window sums. The sum changes only where a period enters or leaves, so the
    cost does not grow with the lags or the gaps.
    """
    cdef int p = score_count(request), lone = squared_scores(request)
    cdef int64_t entered = 0, left = 0, length = options.lags + 1, now = time_of(options, 0)
    cdef int64_t until, step
    cdef double windows
    cdef int i
    clear(meat, meat_size(request))
    for step in range(2 * periods):
        if left < entered and time_of(options, left) + length == now:
            add_multiple(window, -1, totals + left * p, p)
            left += 1
        if left == periods:
            break
        if left == entered:
            clear(window, p)
            now = time_of(options, entered)
        if entered < periods and time_of(options, entered) == now:
            add_multiple(window, 1, totals + entered * p, p)
            entered += 1
        until = time_of(options, left) + length
        until = min(until, time_of(options, entered)) if entered < periods else until
        windows, now = until - now, until
        for i in range(lone):
            meat[i] += windows * window[i] * window[i]
        for i in range(p - lone):
            add_multiple(
                meat + lone + triangle(i), windows * window[lone + i], window + lone, i + 1
            )
        if step % 64 == 63 and interrupted(&options.monitor):
            return INTERRUPTED
    rescale(meat, 1.0 / length, meat_size(request))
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
    return bartlett_meat(sums.meat, totals, grouping.count, &request, options, scratch)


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
        if bread == NULL and way < clustering_ways(options):
            unpack_triangle(sandwich.scratch[0], p, packed, p)
            sandwich.suspects[way] = has_null_direction(
                sandwich.scratch[0], solver, sandwich.scratch[1]
            )
            # A first step gives a lone cluster a score after all.
            sandwich.suspects[way] |= correction != NULL and options.grouping_count > 0
        sandwich.fewest_groups = min(sandwich.fewest_groups, solver.trial.sums.total.groups)
    mirror_lower(sandwich.meat, p)
    return status
