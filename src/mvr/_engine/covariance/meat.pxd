# Meats made of whole scores: for clusters, for time series and for the efficient step.

from libc.math cimport INFINITY
from libc.stdint cimport int64_t

from mvr._engine.base.linalg cimport add_multiple, clear, copy, mirror_lower, multiply, transpose
from mvr._engine.base.options cimport Options, clustering_ways
from mvr._engine.base.request cimport (
    DRIFT,
    FIRST_SCORES,
    HESSIAN,
    LOSS,
    MEAN_BY_FIRST_SCALE,
    MEAT,
    OWN_SCORES,
    SCALE_BY_FIRST_MEAN,
    SCORES,
    Pairing,
    Request,
    Sums,
    Window,
)
from mvr._engine.base.simd cimport LANES
from mvr._engine.base.sums cimport score_count, triangle, unpack, unpack_triangle
from mvr._engine.base.types cimport INTERRUPTED, OK, Assumption, Grouping, Status, interrupted
from mvr._engine.covariance.parts cimport Sandwich, has_null_direction, owned_direction
from mvr._engine.kernels.window cimport add_period, close_window, open_window
from mvr._engine.solve.state cimport Solver, request_at


cdef struct GroupSums:
    double* totals  # of the scores, for each cluster or period that has a code
    Window window


cdef inline Status find_correction(
    double* correction, const double* first_bread, Sandwich* sandwich, Solver* solver,
    Assumption assume,
) noexcept nogil:
    """The matrix that carries the first step's scores into the second step, then its transpose."""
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
    transpose(correction + p * p, correction, p, p)
    return status


cdef inline double grouping_sign(const Options* options, int way) noexcept nogil:
    return options.groupings[way].sign if options.grouping_count > 0 else 1


cdef inline Status sum_score_products(
    Solver* solver, Request request, const Options* options, int way, GroupSums* groups
) noexcept nogil:
    """Leave in solver.trial.sums the meat under one grouping, or under none, and its groups."""
    cdef const Grouping* grouping = &options.groupings[way]
    cdef Sums* sums = &solver.trial.sums
    cdef Status status
    cdef int64_t g
    if options.grouping_count == 0 or options.source != NULL:
        request.groups.by_source, request.groups.way = options.grouping_count > 0, way
        return solver.source.sweep(solver.source.context, &request, sums)
    request.groups.codes, request.groups.totals = grouping.codes, groups.totals
    request.outputs &= ~MEAT
    open_window(&groups.window, &request, options.lags, options.times)
    if grouping.codes == NULL:
        request.groups.window = &groups.window
    else:
        clear(groups.totals, grouping.count * score_count(&request) + LANES)
    status = solver.source.sweep(solver.source.context, &request, sums)
    for g in range(0 if grouping.codes == NULL or status != OK else grouping.count):
        add_period(&groups.window, g, groups.totals + g * score_count(&request))
        if g % 64 == 63 and interrupted(&options.monitor):
            return INTERRUPTED
    close_window(sums.meat, &groups.window, &request)
    sums.total.groups = grouping.count
    return status


cdef inline Status sum_pairing(
    double* out, Solver* solver, Request request, Pairing pairing
) noexcept nogil:
    cdef Status status
    request.pairing, request.outputs, request.rows.sink = pairing, MEAT, NULL
    status = solver.source.sweep(solver.source.context, &request, &solver.trial.sums)
    unpack(out, solver.trial.sums.meat, solver.design)
    return status


cdef inline Status correct_meat(
    Sandwich* sandwich, Solver* solver, Request request, const double* correction
) noexcept nogil:
    """From the meat of the request's scores g, to that of g - C f, where f is the first step's.

    For sparse rows, since g - C f itself is dense. With K = sum of g f' - C f f' / 2, the change is
    -K C' and its transpose.
    """
    cdef double** scratch = sandwich.scratch
    cdef int i, k = solver.design.x.width, p = solver.size
    cdef Status status = sum_pairing(scratch[0], solver, request, SCALE_BY_FIRST_MEAN)
    if status == OK:
        status = sum_pairing(scratch[1], solver, request, MEAN_BY_FIRST_SCALE)
    for i in range(k):
        copy(scratch[0] + i * p + k, scratch[1] + i * p + k, p - k)
    if status == OK:
        status = sum_pairing(scratch[1], solver, request, FIRST_SCORES)
    multiply(scratch[2], correction, scratch[1], p, p, p, solver.monitor)
    add_multiple(scratch[0], -0.5, scratch[2], p * p)
    multiply(scratch[1], scratch[0], correction + p * p, p, p, p, solver.monitor)
    transpose(scratch[2], scratch[1], p, p)
    add_multiple(scratch[1], 1, scratch[2], p * p)
    add_multiple(sandwich.meat, -1, scratch[1], p * p)
    return status


cdef inline Status meat_of_sparse_rows(
    Sandwich* sandwich, Solver* solver, const double* correction
) noexcept nogil:
    """After the efficient step."""
    cdef Request request = request_at(solver, solver.here.theta, LOSS, MEAT)
    cdef Status status
    request.owned = owned_direction(sandwich)
    status = sum_pairing(sandwich.meat, solver, request, OWN_SCORES)
    if status == OK:
        status = correct_meat(sandwich, solver, request, correction)
    sandwich.suspects[0] = has_null_direction(sandwich.meat, solver, sandwich.scratch[0])
    return status


cdef inline Status meat_from_scores(
    Sandwich* sandwich, Solver* solver, const Options* options, const double* correction,
    const double* bread, GroupSums* groups,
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
            status = sum_score_products(solver, request, options, way, groups)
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
