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
from mvr._engine.blocks.entries cimport add_row_times_matrix
from mvr._engine.blocks.loader cimport inflation_column, unit_weights, x_columns
from mvr._engine.blocks.prefetch cimport prefetch_share
from mvr._engine.blocks.products cimport combine, combine_each, multiply_columns
from mvr._engine.blocks.regressors cimport (
    Regressors,
    index_of,
    mean_regressors,
    scale_regressors,
    set_forms_of_rows,
)
from mvr._engine.kernels.derivatives cimport PerRow
from mvr._engine.kernels.effects cimport subtract_effects
from mvr._engine.kernels.scores cimport add_to_groups
from mvr._engine.kernels.selection cimport mark
from mvr._engine.kernels.window cimport group_of


cdef struct Projections:
    # The parts of Compare.projections.
    double* ols  # its working coefficients
    double* root  # the inverse of the Cholesky triangle of X'X
    double* weighted_root  # and of X'WX
    double* rows  # for each of the caller's coefficients, its row of (X'X)^-1, then of (X'WX)^-1
    # Only for entries.
    double* squares  # of the two roots
    double* transposed  # the rows for (X'X)^-1 as columns, and then those for (X'WX)^-1


cdef inline int64_t projections_size(int k, bint sparse) noexcept nogil:
    return k + (8 if sparse else 4) * k * k


cdef inline Projections split_projections(const double* flat, const Design* design) noexcept nogil:
    cdef double* ols = <double*>flat
    cdef int k = design.x.width
    cdef double* root = ols + k
    return Projections(
        ols=ols, root=root, weighted_root=root + k * k, rows=root + 2 * k * k,
        squares=root + 4 * k * k, transposed=root + 6 * k * k,
    )


cdef inline void set_ols_residuals(
    PerRow* per_row, const double* block, int rows, int64_t first_row, const Request* request
) noexcept nogil:
    """Set per_row.ols, and the rows' weights without any efficient step's in kept and squared."""
    cdef const Design* design = request.design
    cdef Projections parts = split_projections(request.compare.projections, design)
    cdef int k = design.x.width
    cdef Regressors x = mean_regressors(block, design, per_row.entries)
    cdef Regressors z = scale_regressors(block, design, per_row.entries)
    cdef const double* v = unit_weights(block, design)
    cdef const double* inflation = inflation_column(block, design)
    cdef double* leverage = per_row.ols
    cdef vec one = splat(1.0), first = one, unit = one, u, room
    cdef int i
    set_forms_of_rows(leverage, x, parts.root, parts.squares, rows, per_row.temporary)
    if request.effects.absorbed != NULL:
        add_multiple(
            leverage, 1 / design.weight_scaling, request.effects.absorbed.leverage + first_row,
            min(<int64_t>rows, request.effects.absorbed.rows - first_row),
        )
    if design.first != NULL:
        index_of(per_row.temporary, z, design.first + k, rows)
        evaluate_scale(&design.scale, per_row.temporary, rows, per_row.first)
    index_of(per_row.temporary, x, parts.ols, rows)
    for i from 0 <= i < rows by LANES:
        if design.first != NULL:
            first = load(per_row.first + i)
        if v != NULL:
            unit = load(v + i) * first
        u = load(x.columns + k * PITCH + i) - load(per_row.temporary + i)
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
    PerRow* per_row, const double* block, Regressors x, int rows, const Request* request,
    uint32_t* marks,
) noexcept nogil:
    """The rows of high weighted leverage. One with no residual in OLS only fits its own dummy."""
    cdef const Design* design = request.design
    cdef Projections parts = split_projections(request.compare.projections, design)
    cdef const double* v = unit_weights(block, design)
    cdef double* leverage = per_row.forms
    cdef int i
    set_forms_of_rows(
        leverage, x, parts.weighted_root, parts.squares + x.width * x.width, rows, per_row.temporary
    )
    if inflation_column(block, design) != NULL:
        multiply_columns(leverage, leverage, inflation_column(block, design), rows)
    for i in range(rows):
        if leverage[i] * (1 if v == NULL else v[i]) > INFLUENTIAL * per_row.s[i] and block[i] != 0:
            if per_row.ols[3 * PITCH + i] > NOT_IDENTIFIED * NOT_IDENTIFIED:
                mark(marks, i)


cdef inline void add_squares_of(
    double* out, double multiple, const double* x, int count
) noexcept nogil:
    cdef int j, whole = count - count % LANES
    for j from 0 <= j < whole by LANES:
        store(out + j, load(out + j) + multiple * load(x + j) * load(x + j))
    for j in range(whole, count):
        out[j] += multiple * x[j] * x[j]


cdef inline void compare_entries(
    PerRow* per_row, int rows, int64_t first_row, const Request* request, Sums* sums
) noexcept nogil:
    """Sparse rows form their scores a row at a time."""
    cdef int i, k = request.design.x.width
    cdef Projections parts = split_projections(request.compare.projections, request.design)
    cdef const double* factors = per_row.ols
    cdef double* ols = per_row.scores
    cdef double* difference = ols + k
    cdef double* group
    cdef double weight, squared
    for i in range(rows):
        weight, squared = per_row.kept[i], per_row.squared[i]
        if weight == 0:
            continue
        clear(ols, 2 * k)
        add_row_times_matrix(ols, 1, per_row.entries, i, parts.transposed, k)
        add_row_times_matrix(
            difference, factors[2 * PITCH + i], per_row.entries, i, parts.transposed + k * k, k
        )
        add_multiple(difference, -1, ols, k)
        if request.outputs & MEAT:
            add_squares_of(sums.meat, squared * factors[i] * factors[i], ols, k)
            add_squares_of(
                sums.meat + k, squared * factors[PITCH + i] * factors[PITCH + i], difference, k
            )
        if request.groups.totals != NULL:
            group = group_of(&request.groups, first_row + i, 2 * k)
            add_multiple(group, weight * factors[i], ols, k)
            add_multiple(group + k, weight * factors[PITCH + i], difference, k)


cdef inline void add_comparison(
    PerRow* per_row, const double* block, int rows, int64_t first_row, const Request* request,
    Sums* sums, uint32_t* marks,
) noexcept nogil:
    cdef const Design* design = request.design
    cdef Projections parts = split_projections(request.compare.projections, design)
    cdef int k = design.x.width
    cdef Regressors own = mean_regressors(block, design, per_row.entries)
    cdef double* pair = per_row.forms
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
        own.columns = within
    if request.rows.sink != NULL:
        mark_influential(per_row, block, own, rows, request, marks)
    if per_row.entries != NULL:
        compare_entries(per_row, rows, first_row, request, sums)
        return
    for j in range(k):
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
            if request.groups.totals != NULL:
                store(per_row.scores + j * PITCH + i, ols)
                store(per_row.scores + (k + j) * PITCH + i, difference)
            ols_squares = ols_squares + load(per_row.squared + i) * ols * ols
            squares = squares + load(per_row.squared + i) * difference * difference
        if request.outputs & MEAT:
            sums.meat[j] += total(ols_squares)
            sums.meat[k + j] += total(squares)
    if request.groups.totals != NULL:
        add_to_groups(per_row.scores, 2 * k, per_row.kept, rows, first_row, request)
