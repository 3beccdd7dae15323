# A block's share in the comparison with OLS.
#
# With u the OLS residual and h the OLS leverage, each row has 2 k + m scores:
#   k  for the error of OLS             (X'X)^-1 x u
#   k  for that of the difference       [(X'WX)^-1 x / s - (X'X)^-1 x] u / sqrt(1 - h)
#   m  for a constant scale             (z - mean z) (u^2 - 1), and in the constant's place u^2 - 1
# Absorbed effects take more from some rows' residuals, so there u^2 is over its expected size.
# The difference is formed row by row, since on the boundary its two terms' Gram matrices would
# cancel. Only the squares of the first 2 k are summed.

from libc.stdint cimport int64_t, uint32_t

from mvr._engine.base.linalg cimport add_multiple, clear, copy
from mvr._engine.base.simd cimport LANES, load, splat, square_root, store, total, vec, where_less
from mvr._engine.base.sums cimport parameter_count
from mvr._engine.base.tuning cimport INFLUENTIAL, NOT_IDENTIFIED
from mvr._engine.base.types cimport CLASSICAL, LEAVE_ONE_OUT, MEAT, PITCH, Design, Request, Sums
from mvr._engine.kernels.effects cimport subtract_effects
from mvr._engine.kernels.grams cimport add_gram
from mvr._engine.kernels.leverage cimport add_leverage
from mvr._engine.kernels.loader cimport unit_weights, x_columns, z_columns
from mvr._engine.kernels.prefetch cimport prefetch_share
from mvr._engine.kernels.products cimport combine, combine_each, project
from mvr._engine.kernels.row_factors cimport RowFactors
from mvr._engine.kernels.scales cimport evaluate_scale
from mvr._engine.kernels.scores cimport add_to_groups
from mvr._engine.kernels.selection cimport mark


cdef struct Projections:
    # The parts of Request.projections.
    double* ols  # its working coefficients
    double* z_mean
    double* root  # the inverse of the Cholesky factor of X'X
    double* weighted_root  # and of X'WX
    double* rows  # for each of the caller's coefficients, its row of (X'X)^-1, then of (X'WX)^-1


cdef inline int64_t projections_size(int k, int m) noexcept nogil:
    return k + m + 4 * k * k


cdef inline Projections split_projections(const double* flat, const Design* design) noexcept nogil:
    cdef double* ols = <double*>flat
    cdef double* root = ols + parameter_count(design)
    cdef int k = design.x.width
    return Projections(
        ols=ols, z_mean=ols + k, root=root, weighted_root=root + k * k, rows=root + 2 * k * k
    )


cdef inline void set_comparison_factors(
    RowFactors* factors, const double* panel, int rows, int64_t first_row, const Request* request
) noexcept nogil:
    """Set factors.ols, and the rows' weights without any efficient step's in kept and squared."""
    cdef const Design* design = request.design
    cdef Projections parts = split_projections(request.projections, design)
    cdef int k = design.x.width
    cdef const double* x = x_columns(panel)
    cdef const double* v = unit_weights(panel, design)
    cdef double* leverage = factors.ols
    cdef vec one = splat(1.0), first = one, unit = one, u, room
    cdef int i
    clear(leverage, rows)
    if request.absorbed != NULL:
        add_multiple(
            leverage, 1 / design.weight_factor, request.absorbed.leverage + first_row,
            min(<int64_t>rows, request.absorbed.rows - first_row),
        )
    add_leverage(leverage, x, k, parts.root, rows, factors.temporary)
    if design.first != NULL:
        combine(factors.temporary, z_columns(panel, design), design.z.width, design.first + k, rows)
        evaluate_scale(&design.scale, factors.temporary, rows, factors.first)
    combine(factors.temporary, x, k, parts.ols, rows)
    for i from 0 <= i < rows by LANES:
        if design.first != NULL:
            first = load(factors.first + i)
        if v != NULL:
            unit = load(v + i) * first
        u = load(x + k * PITCH + i) - load(factors.temporary + i)
        room = one - unit * load(leverage + i)
        # A row of leverage 1 has no residual, and tells nothing.
        room = where_less(room, splat(NOT_IDENTIFIED), splat(0.0), one / room)
        store(factors.kept + i, load(panel + i) * first)
        store(factors.squared + i, load(factors.kept + i) * unit)
        store(factors.ols + PITCH + i, u * square_root(room))
        store(factors.ols + 2 * PITCH + i, one / (load(factors.s + i) * first))
        store(factors.ols + 3 * PITCH + i, u * u)
        if request.ols_errors == LEAVE_ONE_OUT:
            u = u * room
        elif request.ols_errors == CLASSICAL:
            u = one
        store(factors.ols + i, u)
    if request.absorbed != NULL:
        for i in range(min(<int64_t>rows, request.absorbed.rows - first_row)):
            factors.ols[3 * PITCH + i] /= request.absorbed.expected_squares[first_row + i]


cdef inline void mark_influential(
    RowFactors* factors, const double* panel, const double* x, int rows, const Request* request,
    uint32_t* marks,
) noexcept nogil:
    """The rows of high weighted leverage. One with no residual in OLS only fits its own dummy."""
    cdef const Design* design = request.design
    cdef const double* root = split_projections(request.projections, design).weighted_root
    cdef const double* v = unit_weights(panel, design)
    cdef double* leverage = factors.forms
    cdef int i
    clear(leverage, rows)
    add_leverage(leverage, x, design.x.width, root, rows, factors.temporary)
    for i in range(rows):
        if leverage[i] * (1 if v == NULL else v[i]) > INFLUENTIAL * factors.s[i] and panel[i] != 0:
            if factors.ols[3 * PITCH + i] > NOT_IDENTIFIED * NOT_IDENTIFIED:
                mark(marks, i)


cdef inline void add_comparison(
    RowFactors* factors, const double* panel, int rows, int64_t first_row, const Request* request,
    Sums* sums, uint32_t* marks,
) noexcept nogil:
    """The sums of the last m scores go to the gradient, and their products as in add_scores."""
    cdef const Design* design = request.design
    cdef Projections parts = split_projections(request.projections, design)
    cdef int k = design.x.width, m = design.z.width
    cdef const double* z = z_columns(panel, design)
    cdef double* pair
    cdef double* excess = factors.scores + 2 * k * PITCH
    cdef double* within = excess + m * PITCH
    cdef vec ols, difference, ols_squares, squares
    cdef int i, j
    set_comparison_factors(factors, panel, rows, first_row, request)
    if request.absorbed != NULL:
        # The panel is less the effects of OLS, and the fit's own columns are less those under 1/s.
        copy(within, x_columns(panel), (k + 1) * PITCH)
        subtract_effects(within, k + 1, request.mean_effects, request.absorbed, first_row, rows)
    if request.sink != NULL:
        mark_influential(
            factors, panel, x_columns(panel) if request.absorbed == NULL else within, rows, request,
            marks,
        )
    for j in range(k):
        pair = factors.scores + 2 * j * PITCH * (request.totals != NULL)
        prefetch_share(&factors.prefetcher)
        combine_each(pair, x_columns(panel), k, parts.rows + 2 * j * k, 2, rows, NULL)
        if request.absorbed != NULL:
            combine(pair + PITCH, within, k, parts.rows + (2 * j + 1) * k, rows)
        ols_squares = squares = splat(0.0)
        for i from 0 <= i < rows by LANES:
            ols = load(pair + i)
            difference = load(pair + PITCH + i) * load(factors.ols + 2 * PITCH + i) - ols
            difference = difference * load(factors.ols + PITCH + i)
            ols = ols * load(factors.ols + i)
            store(pair + i, ols)
            store(pair + PITCH + i, difference)
            ols_squares = ols_squares + load(factors.squared + i) * ols * ols
            squares = squares + load(factors.squared + i) * difference * difference
        if request.want & MEAT:
            sums.meat[2 * j] += total(ols_squares)
            sums.meat[2 * j + 1] += total(squares)
    for j in range(m):
        for i from 0 <= i < rows by LANES:
            difference = load(z + j * PITCH + i) - parts.z_mean[j]
            store(excess + j * PITCH + i, difference * (load(factors.ols + 3 * PITCH + i) - 1.0))
    project(sums.gradient, excess, m, factors.kept, rows, &factors.prefetcher)
    if request.totals != NULL:
        add_to_groups(factors.scores, 2 * k + m, factors.kept, rows, first_row, request)
    else:
        m = m if request.robust_score else 1
        add_gram(sums.meat + 2 * k, excess, m, factors.squared, rows, &factors.prefetcher)
