# The rules of prediction. Python's Fit and Fits and the C library all predict through this file.

from libc.math cimport INFINITY, NAN, fabs, isfinite, isnan, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from mvr._engine.base.linalg cimport (
    add_multiple,
    clear,
    copy,
    dot,
    fill,
    largest_magnitude,
    rescale,
)
from mvr._engine.base.predictions cimport (
    FAR_ABOVE,
    FAR_BELOW,
    NO_ERROR,
    NO_INTERVAL,
    NOT_A_NUMBER,
    OF_OBSERVATION,
    OF_STD,
    OUTSIDE_DOMAIN,
    ZERO_SCALE,
    Fitted,
    Limits,
    Prediction,
)
from mvr._engine.base.scales cimport evaluate_scale
from mvr._engine.base.simd cimport read_double, read_float
from mvr._engine.base.tuning cimport (
    FAR_OUTSIDE,
    GREATEST_EXP,
    LEAST_EXP,
    LEAST_SCALE_DEGREES,
    NOT_IDENTIFIED,
    VANISHED,
    ZERO_T,
)
from mvr._engine.base.types cimport BLOCK, CUSTOM, EXPONENTIAL, PITCH, POWER, Array, Scale
from mvr._engine.blocks.loader cimport padded


cdef struct Row:
    # One row of X or of Z, with the fit that predicts it.
    const Array* columns
    const char* dense  # its first value, unless the columns are sparse
    int64_t number
    int64_t fit
    bint constant  # a 1 comes before its values


cdef inline Row row_at(
    const Fitted* fitted, const Prediction* out, int side, int64_t fit, int64_t number
) noexcept nogil:
    cdef const Array* columns = &out.z if side else &out.x
    cdef Row row = Row(columns, NULL, number, fit, fitted.constants[side])
    if columns.starts == NULL:
        row.dense = columns.data + fit * columns.batch_stride + number * columns.row_stride
    return row


cdef inline int term_count(const Row* row) noexcept nogil:
    if row.dense != NULL:
        return row.constant + row.columns.columns
    return row.constant + row.columns.starts[row.number + 1] - row.columns.starts[row.number]


cdef inline double term_at(const Row* row, int term, int* coefficient) noexcept nogil:
    """The value of one of the row's terms, and which of its side's coefficients it multiplies."""
    cdef const Array* columns = row.columns
    cdef const char* address
    cdef int64_t place
    coefficient[0] = term
    if term < row.constant:
        return 1
    if row.dense != NULL:
        address = row.dense + (term - row.constant) * columns.column_stride
        return read_float(address) if columns.single else read_double(address)
    place = columns.starts[row.number] + term - row.constant
    coefficient[0] = row.constant + columns.indices[place]
    return (<const double*>columns.data)[place]


cdef inline const double* side_params(const Fitted* fitted, int side, int64_t fit) noexcept nogil:
    return fitted.params + fit * (fitted.sizes[0] + fitted.sizes[1]) + side * fitted.sizes[0]


cdef inline double linear_index(const Row* row, const double* params) noexcept nogil:
    """NaN if a value is not finite. A sum that overflows is infinite."""
    cdef const Array* columns = row.columns
    cdef double index = params[0] if row.constant else 0
    cdef int term, j
    if row.dense != NULL and not columns.single:
        for j in range(columns.columns):
            index += read_double(row.dense + j * columns.column_stride) * params[row.constant + j]
    else:
        for term in range(row.constant, term_count(row)):
            index += term_at(row, term, &j) * params[j]
    for term in range(0 if isfinite(index) else term_count(row)):
        if not isfinite(term_at(row, term, &j)):
            return NAN
    return index


cdef inline double within_domain(double t, const Row* row, const double* gamma) noexcept nogil:
    """For a t up to 0, on a bounded scale. A boundary row's is zero, give or take rounding."""
    cdef double sizes = 0
    cdef int term, j
    for term in range(term_count(row)):
        sizes += fabs(term_at(row, term, &j) * gamma[j])
    return t if t < -ZERO_T * sizes else 0


cdef inline int check_scale(double* s, double t, const Fitted* fitted, int64_t fit) noexcept nogil:
    """Hold a shrunk fit's scale to its range. Any other is only flagged where it is unsafe."""
    cdef const Limits* limits = fitted.limits + fit
    cdef const Scale* scale = &fitted.scale
    cdef bint is_steep_power = scale.kind == POWER and scale.exponent > 1
    cdef bint outside = scale.bounded and t < 0
    if isnan(t):
        s[0] = NAN
        return NOT_A_NUMBER
    if scale.bounded and t <= 0 or s[0] < LEAST_EXP:
        s[0] = 0
    elif s[0] > GREATEST_EXP:
        s[0] = INFINITY
    if fitted.shrunk:
        s[0] = limits.least if s[0] < limits.least else s[0]
        # Only a scale that can grow faster than t is held from above.
        if s[0] > limits.greatest and (scale.kind in (EXPONENTIAL, CUSTOM) or is_steep_power):
            s[0] = limits.greatest
    elif outside:
        s[0] = NAN
    elif s[0] < VANISHED * limits.ols_loss * limits.has_boundary:
        return ZERO_SCALE
    elif s[0] * FAR_OUTSIDE < limits.least:
        return FAR_BELOW
    elif s[0] > FAR_OUTSIDE * limits.greatest:
        return FAR_ABOVE
    return OUTSIDE_DOMAIN if isnan(s[0]) else 0


cdef inline void multiply_row(
    double* out, const Row* row, const double* matrix, int pitch, int width
) noexcept nogil:
    cdef double value
    cdef int term, j
    clear(out, width)
    for term in range(term_count(row)):
        value = term_at(row, term, &j)
        if value != 0:
            add_multiple(out, value, matrix + j * pitch, width)


cdef inline int write_error(
    double* error, const Fitted* fitted, const Row* row, int side, double* working
) noexcept nogil:
    """The standard error of x'beta, or of z'gamma."""
    cdef int p = fitted.sizes[0] + fitted.sizes[1], width = fitted.sizes[side]
    cdef int j, first = side * fitted.sizes[0]
    cdef int64_t corner = (row.fit * p + first) * p + first
    cdef const double* directions = fitted.unidentified + row.fit * fitted.directions * p + first
    cdef double unit, variance = 0
    multiply_row(working, row, fitted.basis + corner, p, width)
    # A variance can overflow where its root does not.
    unit = largest_magnitude(working, width) if side else fitted.limits[row.fit].ols_loss
    rescale(working, 1 / unit if unit > 0 else 1, width)
    for j in range(fitted.directions):
        if fabs(dot(working, directions + j * p, width)) > NOT_IDENTIFIED:
            error[0] = NAN
            return NO_ERROR
    for j in range(width):
        variance += working[j] * dot(fitted.working_cov + corner + j * p, working, width)
    error[0] = 0 if variance < 0 else unit * sqrt(variance)
    return 0


cdef inline double observation_degrees(
    const Fitted* fitted, const Row* z, double* scratch
) noexcept nogil:
    """A shrunk fit's t allows for the error in a scale that few rows determine."""
    cdef const Limits* limits = fitted.limits + z.fit
    cdef int m = fitted.sizes[1]
    cdef double degrees
    if fitted.scale_root == NULL:
        return limits.degrees
    multiply_row(scratch, z, fitted.scale_root + z.fit * m * m, m, m)
    degrees = limits.residual_share / dot(scratch, scratch, m)
    degrees = LEAST_SCALE_DEGREES if degrees < LEAST_SCALE_DEGREES else degrees
    return degrees if degrees < limits.weighted_degrees else limits.weighted_degrees


cdef inline double least_degrees(const Fitted* fitted, const Row* row, int side) noexcept nogil:
    """Of the coefficients that the row involves."""
    cdef double least = fitted.limits[row.fit].degrees
    cdef const double* degrees
    cdef int term, j
    if fitted.degrees == NULL:
        return least
    degrees = fitted.degrees + (side_params(fitted, side, row.fit) - fitted.params)
    for term in range(term_count(row)):
        if term_at(row, term, &j) != 0 and degrees[j] < least:
            least = degrees[j]
    return least


cdef inline int write_interval(
    const Fitted* fitted, const Prediction* out, int64_t at, int64_t fit, int64_t number
) noexcept nogil:
    cdef int side = out.interval == OF_STD
    cdef Row row = row_at(fitted, out, side, fit, number)
    cdef int flags = 0
    if fitted.basis == NULL:  # without a covariance, beta is taken as known
        out.error[at] = 0
    else:
        flags = write_error(out.error + at, fitted, &row, side, out.scratch)
    if out.degrees != NULL and out.interval == OF_OBSERVATION:
        row = row_at(fitted, out, 1, fit, number)
        out.degrees[at] = observation_degrees(fitted, &row, out.scratch)
    elif out.degrees != NULL:
        out.degrees[at] = least_degrees(fitted, &row, side)
    return flags


cdef inline void write_scales(
    const Fitted* fitted, const Prediction* out, int64_t first, int count, const int64_t* fits,
    const double* t, unsigned char* flags,
) noexcept nogil:
    cdef double inside[PITCH]
    cdef double s[3 * PITCH]
    cdef double least = 0 if fitted.scale.bounded else -INFINITY
    cdef int i
    fill(inside + count, 1, padded(count) - count)  # which lies in every scale's domain
    for i in range(count):
        inside[i] = 1 if isnan(t[i]) or fitted.scale.bounded and t[i] <= 0 else t[i]
    evaluate_scale(&fitted.scale, inside, padded(count), s)
    for i in range(count):
        if out.interval == OF_STD:
            out.error[first + i] *= s[PITCH + i] / s[i] if t[i] > least else NAN
            flags[i] |= OUTSIDE_DOMAIN * (t[i] < least)
        flags[i] |= check_scale(s + i, t[i], fitted, max(fits[i], <int64_t>0))
    copy(out.std + first, s, count)


cdef inline int predict_block(
    const Fitted* fitted, const Prediction* out, int64_t first, int count
) noexcept nogil:
    """`first` counts the predictions, fit by fit."""
    cdef int64_t fits[BLOCK]
    cdef double t[BLOCK]
    cdef unsigned char flags[BLOCK]
    cdef int64_t at, fit = first // out.rows, number = first % out.rows
    cdef const double* gamma
    cdef Row row
    cdef int i, all_flags = 0
    for i in range(count):
        at, t[i], flags[i] = first + i, NAN, 0
        fits[i] = fit = fit if out.which == NULL else out.which[number]
        if out.mean != NULL:
            row = row_at(fitted, out, 0, fit, number)
            out.mean[at] = NAN if fit < 0 else linear_index(&row, side_params(fitted, 0, fit))
            flags[i] = NOT_A_NUMBER if isnan(out.mean[at]) else 0
        if out.std != NULL and fit >= 0:
            row, gamma = row_at(fitted, out, 1, fit, number), side_params(fitted, 1, fit)
            t[i] = linear_index(&row, gamma)
            if fitted.scale.bounded and t[i] < 0:
                t[i] = within_domain(t[i], &row, gamma)
        if out.interval != NO_INTERVAL and fit >= 0:
            flags[i] |= write_interval(fitted, out, at, fit, number)
        elif out.interval != NO_INTERVAL:
            out.error[at] = NAN
            if out.degrees != NULL:
                out.degrees[at] = INFINITY
        number += 1
        if number == out.rows:
            fit, number = fit + 1, 0
    if out.std != NULL:
        write_scales(fitted, out, first, count, fits, t, flags)
    for i in range(count):
        all_flags |= flags[i]
    if out.flags != NULL:
        memcpy(out.flags + first, flags, count)
    return all_flags


cdef inline int predict(const Fitted* fitted, const Prediction* out) noexcept nogil:
    """Returns the flags that any row has."""
    cdef int64_t first = 0, count = out.rows * (fitted.count if out.which == NULL else 1)
    cdef int flags = 0
    while first < count:
        flags |= predict_block(fitted, out, first, min(<int64_t>BLOCK, count - first))
        first += BLOCK
    return flags
