# A block's share in the score test of a constant scale.
#
# With u the residual of OLS, whose mean square is 1, a row's scores are z (u^2 - 1). Absorbed
# effects take more from some rows' residuals, so there u^2 is over its expected size.

from libc.stdint cimport int64_t

from mvr._engine.base.request cimport MEAT, Grouped, Request, Sums
from mvr._engine.base.simd cimport LANES, load, splat, store, total, vec
from mvr._engine.base.types cimport PITCH
from mvr._engine.blocks.entries cimport add_row_of_entries
from mvr._engine.blocks.loader cimport unit_weights
from mvr._engine.blocks.products cimport multiply_columns
from mvr._engine.blocks.regressors cimport (
    Regressors,
    add_projection,
    add_side_gram,
    index_of,
    mean_regressors,
    scale_regressors,
)
from mvr._engine.kernels.derivatives cimport PerRow
from mvr._engine.kernels.scores cimport add_to_groups
from mvr._engine.kernels.window cimport group_of


cdef inline void add_scale_scores(
    PerRow* per_row, const double* block, const double* w, int rows, const Request* request,
    Sums* sums,
) noexcept nogil:
    """Each row's u^2 - 1 is left in per_row.temporary, and times its weight in per_row.squared."""
    cdef Regressors x = mean_regressors(block, request.design, per_row.entries)
    cdef Regressors z = scale_regressors(block, request.design, per_row.entries)
    cdef const double* expected = request.effects.expected_squares
    cdef double* excess = per_row.temporary
    cdef vec u, squares = splat(0.0)
    cdef int i
    index_of(excess, x, request.ols, rows)
    for i from 0 <= i < rows by LANES:
        u = load(x.columns + x.width * PITCH + i) - load(excess + i)
        store(excess + i, u * u)
    if expected != NULL:
        for i in range(per_row.span.count):
            excess[i] /= expected[per_row.span.first + i]
    for i from 0 <= i < rows by LANES:
        u = load(excess + i) - 1.0
        store(excess + i, u)
        store(per_row.squared + i, load(w + i) * u)
        squares = squares + load(per_row.squared + i) * u
    add_projection(sums.scale_scores, z, per_row.squared, rows, &per_row.prefetcher)
    sums.scale_scores[z.width] += total(squares)


cdef inline void add_scale_test(
    PerRow* per_row, const double* block, int rows, const Request* request, Sums* sums
) noexcept nogil:
    cdef Regressors z = scale_regressors(block, request.design, per_row.entries)
    cdef const double* v = unit_weights(block, request.design)
    cdef const Grouped* groups = &request.groups
    cdef double* weights = per_row.squared
    cdef int64_t first_row = per_row.span.first
    cdef double* group
    cdef int i
    add_scale_scores(per_row, block, block, rows, request, sums)
    if groups.totals != NULL and z.entries != NULL:
        for i in range(rows):
            if block[i] != 0:
                group = group_of(groups, first_row + i, z.width)
                add_row_of_entries(group, weights[i], z.entries, i)
    elif groups.totals != NULL:
        add_to_groups(z.columns, z.width, weights, rows, first_row, request)
    elif request.outputs & MEAT:
        multiply_columns(weights, weights, per_row.temporary, rows)
        if v != NULL:
            multiply_columns(weights, weights, v, rows)
        add_side_gram(sums.meat, z, False, weights, rows, &per_row.prefetcher)
