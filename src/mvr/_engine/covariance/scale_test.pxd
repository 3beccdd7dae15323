# The score test of a constant scale, after Koenker (1981). kernels/scale_test.pxd has the scores.
#
# Koenker's variance is for independent rows of one weight, and the solver's last sweep takes its
# sums along. Any other rows get a sweep of their own, with the scores' robust variance.

from libc.math cimport NAN

from mvr._engine.base.linalg cimport (
    Pivots,
    add_multiple,
    cholesky,
    clear,
    congruence,
    copy,
    dot,
    set_identity,
    solve_lower,
)
from mvr._engine.base.options cimport Options, clustering_ways
from mvr._engine.base.request cimport MEAT, SCALE_SCORES, SCALE_TEST, Request, Sums
from mvr._engine.base.sums cimport triangle, unpack_symmetric
from mvr._engine.base.tuning cimport GRAM_RESOLUTION, SHORTEST_TAILS
from mvr._engine.base.types cimport OK, Design, Status
from mvr._engine.covariance.meat cimport GroupSums, sum_score_products
from mvr._engine.covariance.parts cimport Sandwich
from mvr._engine.design.columns cimport decompose_gram, has_constant
from mvr._engine.solve.state cimport Solver, request_at


cdef inline bint has_scale_test(const Options* options, const Design* design) noexcept nogil:
    return options.tests_scale and design.z.width > 1 and has_constant(&design.z)


cdef inline bint has_robust_variance(const Options* options, const Design* design) noexcept nogil:
    if options.absorbed != NULL and options.absorbed.score_clusters.count > 0:
        return True
    return options.grouping_count > 0 or design.sampling_weights


cdef inline bint needs_own_sweep(const Options* options, const Design* design) noexcept nogil:
    """The solver's rows are not those of OLS after the efficient step, or beside effects."""
    return has_robust_variance(options, design) or options.efficient or options.absorbed != NULL


cdef inline double score_statistic(
    Sandwich* sandwich, const Solver* solver, const double* products
) noexcept nogil:
    """From sandwich.scale_scores, and their packed products or else NULL for Koenker's variance."""
    cdef int j, m = solver.design.z.width
    cdef double* scores = sandwich.scale_scores
    cdef double* chol = sandwich.scratch[0]
    cdef double* centring = sandwich.scratch[1]
    cdef double variance = max(scores[m], SHORTEST_TAILS * solver.observations)
    cdef Pivots pivots
    decompose_gram(chol, solver.sides + 1, solver.monitor)
    set_identity(centring, m)
    for j in range(m):
        centring[j * m] = -chol[j * m] if j > 0 else 0  # less the mean of that column of z
    for j in range(m - 1, -1, -1):
        scores[j] = dot(centring + j * m, scores, j + 1)
    if products != NULL:
        unpack_symmetric(chol, products, m)
        congruence(chol, centring, chol, m, m, sandwich.scratch[2], solver.monitor)
        chol[0], variance = 1, 1
        for j in range(m):
            chol[j * m + j] *= 1 - GRAM_RESOLUTION  # so that a singular matrix is seen to be
        pivots = cholesky(chol, m, 0, False, solver.monitor)
        if pivots.negative >= 0 or pivots.floored > 0:
            return NAN
    solve_lower(chol, m, scores)
    return dot(scores, scores, m) / variance


cdef inline Status sweep_for_scale_test(
    double* statistic, Sandwich* sandwich, Solver* solver, const Options* options, GroupSums* groups
) noexcept nogil:
    """Of several ways of clustering it takes no intersection off, which can leave too little."""
    cdef bint robust = has_robust_variance(options, solver.design)
    cdef Request request = request_at(solver, solver.ols_point, SCALE_TEST, SCALE_SCORES)
    cdef const Sums* sums = &solver.trial.sums
    cdef Options grouped = options[0]
    cdef double* products = sandwich.meat
    cdef int way, m = solver.design.z.width
    cdef Status status
    if robust:
        request.outputs |= MEAT
    if options.absorbed != NULL and options.absorbed.score_clusters.count > 0:
        grouped.groupings[0], grouped.grouping_count = options.absorbed.score_clusters, 1
    clear(products, triangle(m))
    for way in range(clustering_ways(&grouped)):
        status = sum_score_products(solver, request, &grouped, way, groups)
        if status != OK:
            return status
        if robust:
            add_multiple(products, 1, sums.meat, triangle(m))
    copy(sandwich.scale_scores, sums.scale_scores, m + 1)
    statistic[0] = score_statistic(sandwich, solver, products if robust else NULL)
    return OK
