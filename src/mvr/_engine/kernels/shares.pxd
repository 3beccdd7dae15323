# A block's part in the degrees of freedom (covariance/degrees.pxd).
#
# A row's share in a coefficient is what multiplies its e, or for the scale its e^2 - 1, in that
# coefficient's error. With sampling weights w it is
#   for beta    w (sum of w xx' / s)^-1 x
#   for gamma   w s1 (sum of w zz' s1^2 / s)^-1 z / 2

from libc.stdint cimport int64_t

from mvr._engine.base.linalg cimport clear, copy, fill
from mvr._engine.base.request cimport Request, Sums
from mvr._engine.base.simd cimport LANES, greater, least, load, splat, store, total, vec
from mvr._engine.base.types cimport PITCH, Design
from mvr._engine.blocks.loader cimport inflation_column, unit_weights
from mvr._engine.blocks.regressors cimport (
    Regressors,
    both_indices,
    mean_regressors,
    scale_regressors,
)
from mvr._engine.kernels.derivatives cimport PerRow
from mvr._engine.kernels.scores cimport add_to_groups


cdef inline void add_powers(
    double* squares, const double* values, const double* multiple, const double* w,
    const double* v, int rows, double* powers, int p,
) noexcept nogil:
    """A share is v multiple values. Its square is left in `squares`, with one v taken out."""
    cdef vec share, square, weighted, unit = splat(1.0), second = splat(0.0), fourth = second
    cdef int i
    for i from 0 <= i < rows by LANES:
        if v != NULL:
            unit = load(v + i)
        share = load(values + i) * load(multiple + i)
        square = unit * share * share
        weighted = load(w + i) * square
        second, fourth = second + weighted, fourth + weighted * unit * square
        store(squares + i, square)
    powers[0] += total(second)
    powers[p] += total(fourth)


cdef inline void write_greater_leverage(
    double* out, PerRow* per_row, const double* block, int rows, const Request* request, Sums* sums
) noexcept nogil:
    """The greater of a row's leverages in the mean and in the scale, for a weight of 1."""
    cdef const Design* design = request.design
    cdef Regressors x = mean_regressors(block, design, per_row.entries)
    cdef Regressors z = scale_regressors(block, design, per_row.entries)
    cdef double* forms = per_row.forms
    cdef double* pair = per_row.step
    cdef vec of_x, of_z, inverse, mobility = splat(0.0)
    cdef int i, j, side
    clear(forms, 2 * PITCH)
    for j in range(max(x.width, z.width)):
        both_indices(pair, x, z, request.shares.roots + j * (x.width + z.width), rows, NULL)
        for side in range(2):
            for i from side * PITCH <= i < side * PITCH + rows by LANES:
                store(forms + i, load(forms + i) + load(pair + i) * load(pair + i))
    for i from 0 <= i < rows by LANES:
        inverse = splat(1.0) / load(per_row.s + i)
        of_x = load(forms + i) * inverse
        of_z = load(forms + PITCH + i) * load(per_row.s + PITCH + i) * inverse
        of_z = of_z * load(per_row.s + PITCH + i)
        mobility = greater(mobility, (of_x + of_z) * inverse)
        store(out + i, greater(of_x, of_z))
    sums.greatest.mobility = max(sums.greatest.mobility, -least(-mobility))


cdef inline void add_shares(
    PerRow* per_row, const double* block, int rows, int64_t first_row, const Request* request,
    Sums* sums,
) noexcept nogil:
    """A group's totals are its sums of squared shares, and then its leverage if that is wanted."""
    cdef const Design* design = request.design
    cdef Regressors x = mean_regressors(block, design, per_row.entries)
    cdef Regressors z = scale_regressors(block, design, per_row.entries)
    cdef const double* v = unit_weights(block, design)
    cdef double* multiples = per_row.forms
    cdef double* pair = per_row.step
    cdef bint grouped = request.groups.totals != NULL
    cdef int i, j, side, column, p = x.width + z.width
    if inflation_column(block, design) == NULL:
        fill(multiples, 1, rows)
    else:
        copy(multiples, inflation_column(block, design), rows)
    for i from PITCH <= i < PITCH + rows by LANES:
        store(multiples + i, 0.5 * load(per_row.s + i))
    for j in range(max(x.width, z.width)):
        both_indices(pair, x, z, request.shares.projections + j * p, rows, &per_row.prefetcher)
        for side in range(j >= x.width, 1 + (j < z.width)):
            column = j + side * x.width
            add_powers(
                per_row.scores + grouped * column * PITCH, pair + side * PITCH,
                multiples + side * PITCH, block, v, rows, sums.powers + column, p,
            )
    if not grouped:
        return
    clear(per_row.scores + p * PITCH, rows)
    if request.shares.roots != NULL:
        write_greater_leverage(per_row.scores + p * PITCH, per_row, block, rows, request, sums)
    add_to_groups(per_row.scores, p + 1, block, rows, first_row, request)
