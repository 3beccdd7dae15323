# Means and scales for a C caller's rows. The rules are those of _inference/prediction.py.

from libc.math cimport INFINITY, NAN, fabs, isfinite, isnan
from libc.stdint cimport int64_t
from libc.string cimport memset

from mvr._c_api cimport header as c
from mvr._c_api.checks cimport (
    ADDRESSABLE,
    FIRST_DATA_SIZE,
    PREDICTING_RESULT_SIZE,
    is_scale,
    read_array,
    read_struct,
    scale_of,
)
from mvr._engine.base.linalg cimport add_multiple, fill
from mvr._engine.base.scales cimport evaluate_scale
from mvr._engine.base.tuning cimport FAR_OUTSIDE, VANISHED, ZERO_T
from mvr._engine.base.types cimport BLOCK, CUSTOM, EXPONENTIAL, PITCH, POWER, Array, Scale
from mvr._engine.blocks.loader cimport Span, element, load_column, padded


cdef struct Index:
    # x'beta or z'gamma.
    Array columns
    double constant
    const double* slopes


cdef inline int read_index(
    Index* index, const c.mvr_array* given, int64_t rows, int64_t columns, const double* params,
    int64_t size,
) noexcept nogil:
    """`columns` is how many the fit had, and `size` how many parameters."""
    if given.data == NULL:
        return c.MVR_NULL_POINTER
    if given.columns != columns or not 0 <= columns <= size <= columns + 1:
        return c.MVR_BAD_SIZE
    index.constant, index.slopes = params[0] if size > columns else 0, params + size - columns
    return read_array(&index.columns, given, rows, False)


cdef inline bint write_index(double* out, const Index* index, Span span) noexcept nogil:
    """False if some row's is not finite, and so is NaN."""
    cdef double column[PITCH]
    cdef bint finite = True
    cdef int i, j
    fill(out, index.constant, span.count)
    for j in range(index.columns.columns):
        load_column(column, &index.columns, j, span, 0, 1)
        add_multiple(out, index.slopes[j], column, span.count)
    for i in range(span.count):
        if not isfinite(out[i]):
            out[i], finite = NAN, False
    return finite


cdef inline bint is_outside(double t, const Index* index, int64_t row) noexcept nogil:
    """Of a bounded scale's domain. A boundary row's t is zero, give or take rounding."""
    cdef double terms = fabs(index.constant)
    cdef int j
    for j in range(index.columns.columns if t < 0 else 0):
        terms += fabs(index.slopes[j] * element(&index.columns, row, j))
    return t < -ZERO_T * terms


cdef inline bint write_scales(
    double* out, const Index* index, Span span, const c.mvr_result* fit
) noexcept nogil:
    """False if some are unsafe."""
    cdef Scale scale = scale_of(
        fit.scale, fit.positive_domain, fit.exponent, fit.callback, fit.context
    )
    cdef bint is_steep_power = scale.kind == POWER and scale.exponent > 1
    cdef bint explodes = scale.kind == EXPONENTIAL or scale.kind == CUSTOM or is_steep_power
    cdef double zero = VANISHED * fit.ols_loss if fit.boundary_count > 0 else 0
    cdef double least = max(fit.least_scale / FAR_OUTSIDE, zero)
    cdef double t[PITCH]
    cdef double s[3 * PITCH]
    cdef bint safe = write_index(out, index, span)
    cdef int i
    fill(t, 1, padded(span.count))  # which lies in every scale's domain
    for i in range(span.count):
        if out[i] > (0 if scale.bounded else -INFINITY):
            t[i] = out[i]
    evaluate_scale(&scale, t, padded(span.count), s)
    for i in range(span.count):
        if isnan(out[i]):
            continue
        if scale.bounded and out[i] <= 0:
            s[i] = 0 if fit.shrink or not is_outside(out[i], index, span.first + i) else NAN
        if fit.shrink and not isnan(s[i]):
            out[i] = min(max(s[i], fit.least_scale), fit.greatest_scale if explodes else INFINITY)
        else:
            out[i] = s[i]
            safe &= least <= s[i] <= FAR_OUTSIDE * fit.greatest_scale
    return safe


cdef inline int read_fit(c.mvr_result* fit, const c.mvr_result* given) noexcept nogil:
    cdef int status = read_struct(fit, sizeof(c.mvr_result), given, PREDICTING_RESULT_SIZE)
    if status != c.MVR_OK:
        return status
    if fit.params == NULL or fit.scale == c.MVR_CUSTOM and fit.callback == NULL:
        return c.MVR_NULL_POINTER
    # A fit that failed has no gamma.
    if fit.gamma_size < 1 or not 0 <= fit.beta_size <= fit.capacity - <double>fit.gamma_size:
        return c.MVR_BAD_SIZE
    if not (0 <= fit.least_scale <= fit.greatest_scale and fit.greatest_scale > 0):
        return c.MVR_BAD_OPTION  # as in a result that was restored without them
    return c.MVR_OK if is_scale(fit.scale, fit.exponent) else c.MVR_BAD_OPTION


cdef inline int predict_rows(
    const c.mvr_result* result, const c.mvr_data* data, double* mean, double* scale
) noexcept nogil:
    cdef c.mvr_result fit
    cdef c.mvr_data given
    cdef Index x, z
    cdef Span span = Span(first=0, count=0, index=NULL, omitted=-1)
    cdef bint safe = True
    cdef int status
    memset(&given, 0, sizeof(c.mvr_data))
    status = (
        read_fit(&fit, result) or read_struct(&given, sizeof(c.mvr_data), data, FIRST_DATA_SIZE)
    )
    if status != c.MVR_OK:
        return status
    if not 0 <= given.rows < ADDRESSABLE / 8:
        return c.MVR_BAD_SIZE
    if fit.z_columns < 0:
        fit.z_columns = fit.x_columns
        given.z = given.x if given.z.data == NULL else given.z
    if mean != NULL:
        status = read_index(&x, &given.x, given.rows, fit.x_columns, fit.params, fit.beta_size)
    if scale != NULL and status == c.MVR_OK:
        status = read_index(
            &z, &given.z, given.rows, fit.z_columns, fit.params + fit.beta_size, fit.gamma_size
        )
    if status != c.MVR_OK:
        return status
    while span.first < given.rows:
        span.count = min(<int64_t>BLOCK, given.rows - span.first)
        if mean != NULL:
            safe &= write_index(mean + span.first, &x, span)
        if scale != NULL:
            safe &= write_scales(scale + span.first, &z, span, &fit)
        span.first += span.count
    return c.MVR_OK if safe else c.MVR_UNSAFE_ROWS
