# The rules of prediction. Python's Fit and Fits and the C library all predict through this file.

from libc.math cimport INFINITY, NAN, fabs, isfinite, isnan, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcmp, memcpy

from mvr._engine.base.linalg cimport (
    add_multiple,
    clear,
    copy,
    dot,
    fill,
    largest_magnitude,
    rescale,
    transpose,
)
from mvr._engine.base.predictions cimport (
    NO_ERROR,
    NO_INTERVAL,
    NOT_A_NUMBER,
    OF_STD,
    OUTSIDE_DOMAIN,
    Fitted,
    Limits,
    Prediction,
)
from mvr._engine.base.scales cimport evaluate_scale
from mvr._engine.base.simd cimport rarely, read_double, read_float
from mvr._engine.base.tuning cimport LEAST_EXP, NOT_IDENTIFIED, VANISHED, ZERO_T
from mvr._engine.base.types cimport BLOCK, CUSTOM, EXPONENTIAL, PITCH, POWER, Array, Scale
from mvr._engine.blocks.loader cimport Span, load_column, padded
from mvr._engine.blocks.products cimport add_squares, combine
from mvr._engine.predictive.distribution cimport Spread, find_distances, find_spread
from mvr._engine.predictive.shape cimport normal_score


cdef struct Row:
    # One row of X or of Z, with the fit that predicts it.
    const Array* columns
    const char* dense  # its first value, unless the columns are sparse
    int64_t number
    int64_t fit
    bint constant  # a 1 comes before its values


cdef inline Row row_in(
    const Array* columns, bint constant, int64_t fit, int64_t number
) noexcept nogil:
    cdef Row row = Row(columns, NULL, number, fit, constant)
    if columns.starts == NULL:
        row.dense = columns.data + fit * columns.batch_stride + number * columns.row_stride
    return row


cdef inline Row row_at(
    const Fitted* fitted, const Prediction* out, int side, int64_t fit, int64_t number
) noexcept nogil:
    return row_in(&out.z if side else &out.x, fitted.constants[side], fit, number)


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
    if not isfinite(index):
        for term in range(term_count(row)):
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


cdef inline bint is_held_above(const Scale* scale) noexcept nogil:
    """One that can grow faster than t is."""
    return scale.kind in (EXPONENTIAL, CUSTOM) or (scale.kind == POWER and scale.exponent > 1)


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


cdef inline double squared_length(const Row* row, const Fitted* fitted, int side) noexcept nogil:
    """Of the row times its side's root."""
    cdef int j, width = fitted.sizes[side]
    cdef const double* root = fitted.roots[side] + row.fit * width * width
    cdef double part[BLOCK]
    cdef double square = 0
    for j from 0 <= j < width by BLOCK:
        multiply_row(part, row, root + j, width, min(width - j, <int>BLOCK))
        square += dot(part, part, min(width - j, <int>BLOCK))
    return square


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
    cdef Row row = row_at(fitted, out, side, max(fit, <int64_t>0), number)
    if out.degrees != NULL:
        out.degrees[at] = least_degrees(fitted, &row, side)
    if fit < 0:
        out.error[at] = NAN
        return 0
    return write_error(out.error + at, fitted, &row, side, out.scratch)


cdef struct Block:
    # The predictions that are made at a time.
    int64_t first  # counting them fit by fit
    int count
    bint has_one_fit  # which then predicts adjacent rows
    int64_t fits[BLOCK]
    int64_t numbers[BLOCK]  # of their rows
    double indices[2][PITCH]  # the means, and t
    unsigned char flags[BLOCK]
    Spread spread


cdef inline bint has_same_columns(const Fitted* fitted, const Prediction* out) noexcept nogil:
    cdef bint are_same = memcmp(&out.x, &out.z, sizeof(Array)) == 0
    return are_same and fitted.constants[0] == fitted.constants[1]


cdef inline void index_columns(
    Block* block, double* squares, const Fitted* fitted, const Prediction* out, int side
) noexcept nogil:
    """As index_rows, a column at a time."""
    cdef Row row = row_at(fitted, out, side, block.fits[0], 0)
    cdef Span span = Span(first=block.numbers[0], count=block.count, index=NULL)
    cdef Array array = row.columns[0]
    cdef const double* params = side_params(fitted, side, row.fit)
    cdef int i, j, width = fitted.sizes[side]
    cdef double* root = out.columns + width * PITCH
    array.data = row.dense
    fill(out.columns, 1, BLOCK * row.constant)
    if side == 0 or not (out.has_x and has_same_columns(fitted, out)):
        for j in range(array.columns):
            load_column(out.columns + (row.constant + j) * PITCH, &array, j, span, 0, 1)
    combine(block.indices[side], out.columns, width, params, BLOCK)
    if not isfinite(dot(block.indices[side], block.indices[side], BLOCK)):
        for i in range(BLOCK):
            row = row_at(fitted, out, side, row.fit, block.numbers[i])
            block.indices[side][i] = linear_index(&row, params)
    if squares != NULL:
        transpose(root, fitted.roots[side] + row.fit * width * width, width, width)
        add_squares(squares, out.columns, width, root, BLOCK, block.spread.own)


cdef inline void index_rows(
    Block* block, double* squares, const Fitted* fitted, const Prediction* out, int side
) noexcept nogil:
    """Set the side's indices, and any squared lengths under its root."""
    cdef const double* params
    cdef double index
    cdef Row row
    cdef int i
    for i in range(block.count):
        index = NAN
        if block.fits[i] >= 0:
            row = row_at(fitted, out, side, block.fits[i], block.numbers[i])
            params = side_params(fitted, side, row.fit)
            index = linear_index(&row, params)
            if side == 1 and index < 0 and fitted.scale.bounded:
                index = within_domain(index, &row, params)
            if squares != NULL:
                squares[i] = squared_length(&row, fitted, side)
        block.indices[side][i] = index


cdef inline void index_side(
    Block* block, const Fitted* fitted, const Prediction* out, int side
) noexcept nogil:
    cdef const Array* array = &out.z if side else &out.x
    cdef double* squares = &block.spread.inverse_degrees[0] if side else &block.spread.whole[0]
    cdef bint is_whole = block.has_one_fit and block.count == BLOCK and array.starts == NULL
    if out.quantiles == NULL or fitted.roots[side] == NULL:
        squares = NULL
    if is_whole and out.columns != NULL and fitted.limits[block.fits[0]].least > 0:
        index_columns(block, squares, fitted, out, side)
    else:
        index_rows(block, squares, fitted, out, side)


cdef inline void write_scales(
    Block* block, const Fitted* fitted, const Prediction* out
) noexcept nogil:
    """Each is held to its fit's range, but for its own interval.

    With a least of zero, one outside the domain is NaN.
    """
    cdef const double* t = block.indices[1]
    cdef double* inside = block.spread.own
    cdef double s[3 * PITCH]
    cdef double edge = 0 if fitted.scale.bounded else -INFINITY
    cdef bint has_ceiling = is_held_above(&fitted.scale)
    cdef const Limits* limits
    cdef double value
    cdef int i, count = block.count
    fill(inside + count, 1, padded(count) - count)  # which lies in every scale's domain
    for i in range(count):
        inside[i] = t[i] if t[i] > edge else 1
    evaluate_scale(&fitted.scale, inside, padded(count), s)
    for i in range(count):
        limits = fitted.limits + max(block.fits[i], <int64_t>0)
        value = 0 if t[i] <= edge or s[i] < LEAST_EXP else s[i]
        if rarely(isnan(t[i]) or isnan(value) or (t[i] < edge and limits.least == 0)):
            block.flags[i] |= NOT_A_NUMBER if isnan(t[i]) else OUTSIDE_DOMAIN
            value = NAN
        elif rarely(out.interval == OF_STD and value < VANISHED * limits.least):
            block.flags[i] |= OUTSIDE_DOMAIN
            out.error[block.first + i] = NAN
        elif rarely(out.interval == OF_STD):
            out.error[block.first + i] *= s[PITCH + i] / value
        if out.interval != OF_STD:  # whose error is that of the scale as fitted
            value = limits.least if value < limits.least else value
            value = limits.greatest if value > limits.greatest and has_ceiling else value
        inside[i] = value
    if out.std != NULL:
        copy(out.std + block.first, inside, count)


cdef inline void write_quantiles(
    Block* block, const Fitted* fitted, const Prediction* out
) noexcept nogil:
    cdef double* quantiles = out.quantiles + block.first * out.share_count
    cdef double* distances = block.indices[1]
    cdef double ratio
    cdef int i, j, turn
    if out.effects != NULL:
        for i in range(block.count):
            ratio = out.effects[block.first + i] / fitted.predictive.pooled
            block.spread.whole[i] += ratio * ratio
    find_spread(&block.spread, fitted, block.fits, block.count, block.has_one_fit)
    for turn in range(out.share_count):
        # From both ends, since the shares q and 1 - q have the same quantile of t.
        j = out.share_count - 1 - turn // 2 if turn % 2 else turn // 2
        find_distances(
            distances, &block.spread, normal_score(out.shares[j]), fitted, block.fits, block.count,
            block.has_one_fit,
        )
        for i in range(block.count):
            quantiles[i * out.share_count + j] = block.indices[0][i] + distances[i]


cdef inline void open_block(
    Block* block, const Prediction* out, int64_t first, int count
) noexcept nogil:
    cdef int64_t fit = first // out.rows, number = first % out.rows
    cdef int i
    block.first, block.count = first, count
    block.has_one_fit = out.which == NULL and number + count <= out.rows
    for i in range(count):
        block.fits[i] = fit if out.which == NULL else out.which[number]
        block.numbers[i], block.flags[i] = number, 0
        number += 1
        if number == out.rows:
            fit, number = fit + 1, 0
    clear(block.spread.whole, padded(count))
    clear(block.spread.inverse_degrees, padded(count))


cdef inline int predict_block(
    const Fitted* fitted, const Prediction* out, int64_t first, int count
) noexcept nogil:
    cdef Block block
    cdef int i, flags = 0
    open_block(&block, out, first, count)
    if out.has_x:
        index_side(&block, fitted, out, 0)
        for i in range(count):
            block.flags[i] = NOT_A_NUMBER if isnan(block.indices[0][i]) else 0
    if out.mean != NULL:
        copy(out.mean + first, block.indices[0], count)
    if out.from_mean:
        clear(block.indices[0], count)
    if out.interval != NO_INTERVAL:
        for i in range(count):
            block.flags[i] |= write_interval(
                fitted, out, first + i, block.fits[i], block.numbers[i]
            )
    if out.std != NULL or out.quantiles != NULL:
        index_side(&block, fitted, out, 1)
        write_scales(&block, fitted, out)
    if out.quantiles != NULL:
        write_quantiles(&block, fitted, out)
    for i in range(count):
        flags |= block.flags[i]
    if out.flags != NULL:
        memcpy(out.flags + first, block.flags, count)
    return flags


cdef inline int predict(const Fitted* fitted, const Prediction* out) noexcept nogil:
    """Returns the flags that any row has."""
    cdef int64_t first = 0, count = out.rows * (fitted.count if out.which == NULL else 1)
    cdef int flags = 0
    while first < count:
        flags |= predict_block(fitted, out, first, min(<int64_t>BLOCK, count - first))
        first += BLOCK
    return flags
