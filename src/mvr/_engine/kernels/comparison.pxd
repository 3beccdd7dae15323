# A block's share in the comparison with OLS.
#
# With u the OLS residual and h the OLS leverage, each row has 2 k scores:
#   k  for the error of OLS             (X'X)^-1 x u
#   k  for that of the difference       [(X'WX)^-1 x / s - (X'X)^-1 x] u / sqrt(1 - h)
# The difference is formed row by row, since on the boundary its two terms' Gram matrices would
# cancel. Only the squares of the scores are summed.

from libc.stdint cimport int64_t, uint32_t

from mvr._engine.base.linalg cimport add_multiple, clear, copy
from mvr._engine.base.request cimport CLASSICAL, LEAVE_ONE_OUT, MEAT, Request, Sums
from mvr._engine.base.scales cimport evaluate_scale
from mvr._engine.base.simd cimport LANES, load, splat, square_root, store, total, vec, where_less
from mvr._engine.base.tuning cimport INFLUENTIAL, NOT_IDENTIFIED
from mvr._engine.base.types cimport PITCH, Design
from mvr._engine.blocks.loader cimport inflation_column, unit_weights, x_columns, z_columns
from mvr._engine.blocks.prefetch cimport prefetch_share
from mvr._engine.blocks.products cimport add_squares, combine, combine_each, multiply_columns
from mvr._engine.kernels.derivatives cimport PerRow
from mvr._engine.kernels.effects cimport subtract_effects
from mvr._engine.kernels.scores cimport add_to_groups
from mvr._engine.kernels.selection cimport mark


cdef struct Projections:
    # The parts of Compare.projections.
    double* ols  # its working coefficients
    double* root  # the inverse of the Cholesky triangle of X'X
    double* weighted_root  # and of X'WX
    double* rows  # for each of the caller's coefficients, its row of (X'X)^-1, then of (X'WX)^-1


cdef inline int64_t projections_size(int k) noexcept nogil:
    return k + 4 * k * k


cdef inline Projections split_projections(const double* flat, const Design* design) noexcept nogil:
    cdef double* ols = <double*>flat
    cdef int k = design.x.width
    cdef double* root = ols + k
    return Projections(ols=ols, root=root, weighted_root=root + k * k, rows=root + 2 * k * k)


cdef inline void set_ols_residuals(
    PerRow* per_row, const double* block, int rows, int64_t first_row, const Request* request
) noexcept nogil:
    """Set per_row.ols, and the rows' weights without any efficient step's in kept and squared."""
    cdef const Design* design = request.design
    cdef Projections parts = split_projections(request.compare.projections, design)
    cdef int k = design.x.width
    cdef const double* x = x_columns(block)
    cdef const double* v = unit_weights(block, design)
    cdef const double* inflation = inflation_column(block, design)
    cdef double* leverage = per_row.ols
    cdef vec one = splat(1.0), first = one, unit = one, u, room
    cdef int i
    clear(leverage, rows)
    if request.effects.absorbed != NULL:
        add_multiple(
            leverage, 1 / design.weight_scaling, request.effects.absorbed.leverage + first_row,
            min(<int64_t>rows, request.effects.absorbed.rows - first_row),
        )
    add_squares(leverage, x, k, parts.root, rows, per_row.temporary)
    if design.first != NULL:
        combine(per_row.temporary, z_columns(block, design), design.z.width, design.first + k, rows)
        evaluate_scale(&design.scale, per_row.temporary, rows, per_row.first)
    combine(per_row.temporary, x, k, parts.ols, rows)
    for i from 0 <= i < rows by LANES:
        if design.first != NULL:
            first = load(per_row.first + i)
        if v != NULL:
            unit = load(v + i) * first
        u = load(x + k * PITCH + i) - load(per_row.temporary + i)
        room = one - unit * load(leverage + i)
        # A row of leverage 1 has no residual, and tells nothing.
        room = where_less(room, splat(NOT_IDENTIFIED), splat(0.0), one / room)
        store(per_row.kept + i, load(block + i) * first)
        store(per_row.squared + i, load(per_row.kept + i) * unit)
        store(per_row.ols + PITCH + i, u * square_root(room))
        store(per_row.ols + 2 * PITCH + i, one / (load(per_row.s + i) * first))
        store(per_row.ols + 3 * PITCH + i, u * u)
        if request.compare.ols_errors == LEAVE_ONE_OUT:
            u = u * room
        elif request.compare.ols_errors == CLASSICAL:
            u = one
        store(per_row.ols + i, u)
    if inflation != NULL:
        multiply_columns(per_row.ols + 2 * PITCH, per_row.ols + 2 * PITCH, inflation, rows)


cdef inline void mark_influential(
    PerRow* per_row, const double* block, const double* x, int rows, const Request* request,
    uint32_t* marks,
) noexcept nogil:
    """The rows of high weighted leverage. One with no residual in OLS only fits its own dummy."""
    cdef const Design* design = request.design
    cdef const double* root = split_projections(request.compare.projections, design).weighted_root
    cdef const double* v = unit_weights(block, design)
    cdef double* leverage = per_row.forms
    cdef int i
    clear(leverage, rows)
    add_squares(leverage, x, design.x.width, root, rows, per_row.temporary)
    if inflation_column(block, design) != NULL:
        multiply_columns(leverage, leverage, inflation_column(block, design), rows)
    for i in range(rows):
        if leverage[i] * (1 if v == NULL else v[i]) > INFLUENTIAL * per_row.s[i] and block[i] != 0:
            if per_row.ols[3 * PITCH + i] > NOT_IDENTIFIED * NOT_IDENTIFIED:
                mark(marks, i)


cdef inline void add_comparison(
    PerRow* per_row, const double* block, int rows, int64_t first_row, const Request* request,
    Sums* sums, uint32_t* marks,
) noexcept nogil:
    cdef const Design* design = request.design
    cdef Projections parts = split_projections(request.compare.projections, design)
    cdef int k = design.x.width
    cdef double* pair
    cdef double* within = per_row.scores + 2 * k * PITCH
    cdef vec ols, difference, ols_squares, squares
    cdef int i, j
    set_ols_residuals(per_row, block, rows, first_row, request)
    if request.effects.absorbed != NULL:
        # The block is less the effects of OLS, and the fit's own columns are less those under 1/s.
        copy(within, x_columns(block), (k + 1) * PITCH)
        subtract_effects(
            within, k + 1, request.effects.mean, request.effects.absorbed, per_row.span
        )
    if request.rows.sink != NULL:
        mark_influential(
            per_row, block, x_columns(block) if request.effects.absorbed == NULL else within, rows,
            request, marks,
        )
    for j in range(k):
        pair = per_row.scores + 2 * j * PITCH * (request.groups.totals != NULL)
        prefetch_share(&per_row.prefetcher)
        combine_each(pair, x_columns(block), k, parts.rows + 2 * j * k, 2, rows, NULL)
        if request.effects.absorbed != NULL:
            combine(pair + PITCH, within, k, parts.rows + (2 * j + 1) * k, rows)
        ols_squares = squares = splat(0.0)
        for i from 0 <= i < rows by LANES:
            ols = load(pair + i)
            difference = load(pair + PITCH + i) * load(per_row.ols + 2 * PITCH + i) - ols
            difference = difference * load(per_row.ols + PITCH + i)
            ols = ols * load(per_row.ols + i)
            store(pair + i, ols)
            store(pair + PITCH + i, difference)
            ols_squares = ols_squares + load(per_row.squared + i) * ols * ols
            squares = squares + load(per_row.squared + i) * difference * difference
        if request.outputs & MEAT:
            sums.meat[2 * j] += total(ols_squares)
            sums.meat[2 * j + 1] += total(squares)
    if request.groups.totals != NULL:
        add_to_groups(per_row.scores, 2 * k, per_row.kept, rows, first_row, request)
