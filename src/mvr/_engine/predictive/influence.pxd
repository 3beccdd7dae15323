# Each row's effect on the estimate: minus the bread times its weighted score.

from libc.math cimport INFINITY, NAN, fabs, isnan
from libc.stdint cimport int64_t

from mvr._engine.base.linalg cimport (
    add_multiple,
    clear,
    copy,
    dot,
    fill,
    largest_magnitude,
    multiply,
    rescale,
    transpose,
)
from mvr._engine.base.predictions cimport OUTSIDE_DOMAIN, Fitted, Influence
from mvr._engine.base.scales cimport evaluate_scale
from mvr._engine.base.tuning cimport BOUNDARY_RESIDUAL, BOUNDARY_SCALE, NO_SCALE, NOT_IDENTIFIED
from mvr._engine.base.types cimport BLOCK, LINEAR, PITCH, Data, Monitor
from mvr._engine.blocks.loader cimport element, padded, weight_of
from mvr._engine.predictive.prediction cimport (
    Row,
    linear_index,
    multiply_row,
    row_in,
    term_at,
    term_count,
    within_domain,
)


cdef struct Scales:
    # Of a block of rows, at one set of parameters.
    double t[PITCH]
    double s[3 * PITCH]  # and its derivatives; NaN outside the domain
    double residuals[BLOCK]


cdef struct Matrices:
    # Each takes a score in the caller's columns to an influence, p by p.
    double* effect
    double* first_effect  # for the score in the first step of an efficient fit
    double* working  # room for a row's working columns,
    double* along  # and for two vectors of p


cdef inline void find_scales(
    Scales* out, const Fitted* fitted, const Data* data, const double* params, int64_t first,
    int count,
) noexcept nogil:
    cdef const double* gamma = params + fitted.sizes[0]
    cdef double inside[PITCH]
    cdef Row x, z
    cdef int i
    fill(inside, 1, padded(count))
    for i in range(count):
        x = row_in(&data.x, fitted.constants[0], 0, first + i)
        z = row_in(&data.z, fitted.constants[1], 0, first + i)
        out.residuals[i] = element(&data.y, first + i, 0) - linear_index(&x, params)
        out.t[i] = linear_index(&z, gamma)
        if fitted.scale.bounded and out.t[i] < 0:
            out.t[i] = within_domain(out.t[i], &z, gamma)
        if out.t[i] > 0 or not (fitted.scale.bounded or isnan(out.t[i])):
            inside[i] = out.t[i]
    evaluate_scale(&fitted.scale, inside, padded(count), out.s)
    for i in range(count):
        if inside[i] != out.t[i]:
            out.s[i] = 0 if out.t[i] == 0 else NAN


cdef inline void add_row_times(
    double* out, double multiple, const Row* row, const double* matrix, int p
) noexcept nogil:
    cdef double value
    cdef int term, j
    for term in range(term_count(row)):
        value = term_at(row, term, &j)
        if value != 0:
            add_multiple(out, multiple * value, matrix + j * p, p)


cdef inline void add_score(
    double* out, const Row* rows, int k, const double* effect, int p, double weight, double e,
    double added, double slope,
) noexcept nogil:
    """`added` is a shrunk fit's term over the squared scale."""
    add_row_times(out, -weight * e, rows, effect, p)
    add_row_times(out, weight * 0.5 * (1 - e * e - added) * slope, rows + 1, effect + k * p, p)


cdef inline void find_working_columns(
    double* working, const Row* rows, const Fitted* fitted
) noexcept nogil:
    cdef int k = fitted.sizes[0], m = fitted.sizes[1], p = k + m
    multiply_row(working, rows, fitted.basis, p, k)
    multiply_row(working + k, rows + 1, fitted.basis + k * p + k, p, m)
    rescale(working, 1 / fitted.limits.ols_loss, p)


cdef inline double added_share(
    const double* working, const double* root, int k, int p
) noexcept nogil:
    """What a shrunk fit adds to a squared residual of weight 1, over the squared OLS loss."""
    cdef double forms[2]
    cdef double part
    cdef int j
    forms[0] = forms[1] = 0
    for j in range(p):
        part = dot(root + j * p, working, k) if j < k else dot(root + j * p + k, working + k, p - k)
        forms[j >= k] += part * part
    return max(forms[0], forms[1])


cdef inline bint owns_its_scale(const double* working, const Fitted* fitted) noexcept nogil:
    """Whether it lies along a direction of gamma that only boundary rows identify."""
    cdef int j, k = fitted.sizes[0], m = fitted.sizes[1]
    cdef double along = 0
    for j in range(fitted.directions):
        along += fabs(dot(working + k, fitted.unidentified + j * (k + m) + k, m))
    return along > NOT_IDENTIFIED * largest_magnitude(working + k, m)


cdef inline double error_on_boundary(
    const Matrices* matrices, const double* bread, int k, int p
) noexcept nogil:
    """There e = r/s is rounding over rounding. But the bread is zero along (x, e z)."""
    cdef double* along = matrices.along
    cdef double size
    cdef int j
    clear(along, 2 * p)
    for j in range(p):
        add_multiple(along if j < k else along + p, matrices.working[j], bread + j * p, p)
    size = dot(along + p, along + p, p)
    return -dot(along, along + p, p) / size if size > 0 else 0


cdef inline void write_row(
    const Fitted* fitted, const Influence* out, const Matrices* matrices, const Scales* scales,
    const Scales* first, int64_t number, int i,
) noexcept nogil:
    """`first` is NULL unless the fit is efficient."""
    cdef int k = fitted.sizes[0], p = k + fitted.sizes[1]
    cdef double* values = out.values + number * p
    cdef double unit = fitted.limits.ols_loss, weight = weight_of(&out.data.weights, number)
    cdef double s = scales.s[i], r = scales.residuals[i], e = r / s, added = 0
    cdef double first_s = unit if first == NULL else first.s[i]
    cdef bint is_linear = fitted.scale.kind == LINEAR
    cdef bint is_near = out.has_boundary and s < BOUNDARY_SCALE * unit
    cdef Row rows[2]
    rows[0] = row_in(&out.data.x, fitted.constants[0], 0, number)
    rows[1] = row_in(&out.data.z, fitted.constants[1], 0, number)
    out.flags[number] = OUTSIDE_DOMAIN if isnan(s) and not isnan(scales.t[i]) else 0
    clear(values, p)
    if weight == 0:
        return
    if isnan(s + r + weight) or not first_s > 0:
        fill(values, NAN, p)
        return
    if is_near or out.shrinkage != NULL:
        find_working_columns(matrices.working, rows, fitted)
    if out.shrinkage != NULL:
        added = weight * added_share(matrices.working, out.shrinkage, k, p)
    # A row whose scale has vanished pins its own mean, and a small change of weight moves nothing.
    if is_near and owns_its_scale(matrices.working, fitted):
        return
    if is_near and is_linear and fabs(r) < BOUNDARY_RESIDUAL * unit:
        e, s = error_on_boundary(matrices, out.bread, k, p), INFINITY
    elif s <= (0 if is_linear else NO_SCALE * unit):
        return
    add_score(
        values, rows, k, matrices.effect, p, weight * unit / first_s, e, added * (unit / s) ** 2,
        1 if is_linear else scales.s[PITCH + i],
    )
    if first != NULL:
        add_score(
            values, rows, k, matrices.first_effect, p, -weight, first.residuals[i] / first_s,
            added * (unit / first_s) ** 2, first.s[PITCH + i],
        )


cdef inline Matrices open_matrices(const Fitted* fitted, const Influence* out) noexcept nogil:
    cdef int p = fitted.sizes[0] + fitted.sizes[1]
    cdef double* left = out.scratch + 2 * p * p
    cdef double* right = left + p * p
    cdef double* spare = right + p * p
    cdef Monitor silent = Monitor(NULL, NULL, NULL)
    cdef Matrices matrices = Matrices(out.scratch, out.scratch + p * p, left, left + p)
    transpose(spare, fitted.basis, p, p)
    multiply(right, out.bread, spare, p, p, p, &silent)
    copy(left, fitted.basis, p * p)
    rescale(left, -1 / fitted.limits.ols_loss, p * p)
    multiply(matrices.effect, left, right, p, p, p, &silent)
    if out.first_params != NULL:
        transpose(matrices.first_effect, out.correction, p, p)
        multiply(spare, matrices.first_effect, right, p, p, p, &silent)
        multiply(matrices.first_effect, left, spare, p, p, p, &silent)
    return matrices


cdef inline int influence(const Fitted* fitted, const Influence* out) noexcept nogil:
    cdef Matrices matrices = open_matrices(fitted, out)
    cdef Scales scales, first
    cdef int64_t start
    cdef int i, count
    for start from 0 <= start < out.data.rows by BLOCK:
        count = min(out.data.rows - start, <int64_t>BLOCK)
        find_scales(&scales, fitted, &out.data, fitted.params, start, count)
        if out.first_params != NULL:
            find_scales(&first, fitted, &out.data, out.first_params, start, count)
        for i in range(count):
            write_row(
                fitted, out, &matrices, &scales, NULL if out.first_params == NULL else &first,
                start + i, i,
            )
    return 0
