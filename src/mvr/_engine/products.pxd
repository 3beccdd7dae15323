# Register-tiled products of the columns of one block. `rows` is a multiple of ROW_GROUP.

from mvr._engine.simd cimport LANES, add_totals, least, lesser, load, splat, store, vec
from mvr._engine.types cimport PITCH


cdef enum:
    ROW_GROUP = 16
    WEIGHTED_COLUMNS = 12  # scratch columns that weighted_products needs
    FEW_COLUMNS = 10  # up to here, pairs of columns fill the tiles better than rectangles


cdef inline void combine(
    double* out, const double* columns, int count, const double* coefficients, int rows
) noexcept nogil:
    """out = columns @ coefficients. out may be one of the columns."""
    cdef vec a, b, c, d, coefficient
    cdef const double* x
    cdef int i, j
    for i from 0 <= i < rows by 4 * LANES:
        a = b = c = d = splat(0.0)
        x = columns + i
        for j in range(count):
            coefficient = splat(coefficients[j])
            a = a + coefficient * load(x)
            b = b + coefficient * load(x + LANES)
            c = c + coefficient * load(x + 2 * LANES)
            d = d + coefficient * load(x + 3 * LANES)
            x += PITCH
        store(out + i, a)
        store(out + i + LANES, b)
        store(out + i + 2 * LANES, c)
        store(out + i + 3 * LANES, d)


cdef inline double smallest(const double* x, double sign, int rows) noexcept nogil:
    """The least of sign * x."""
    cdef vec even = sign * load(x)
    cdef vec odd = even
    cdef int i
    for i from 0 <= i < rows by 2 * LANES:
        even = lesser(even, sign * load(x + i))
        odd = lesser(odd, sign * load(x + i + LANES))
    return least(lesser(even, odd))


cdef inline const double* column_or_last(const double* columns, int j, int count) noexcept nogil:
    # A tile that overhangs the last column reads it again, and its extra sums are discarded.
    return columns + min(j, count - 1) * PITCH


cdef inline void project(
    double* out, const double* columns, int count, const double* u, int rows
) noexcept nogil:
    """out += columns.T @ u."""
    cdef vec a0, a1, a2, a3, b0, b1, b2, b3, first, second
    cdef const double *x0
    cdef const double *x1
    cdef const double *x2
    cdef const double *x3
    cdef int i, j
    for j in range(0, count, 4):
        x0 = columns + j * PITCH
        x1 = column_or_last(columns, j + 1, count)
        x2 = column_or_last(columns, j + 2, count)
        x3 = column_or_last(columns, j + 3, count)
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0.0)
        for i from 0 <= i < rows by 2 * LANES:
            first = load(u + i)
            second = load(u + i + LANES)
            a0 = a0 + first * load(x0 + i)
            a1 = a1 + first * load(x1 + i)
            a2 = a2 + first * load(x2 + i)
            a3 = a3 + first * load(x3 + i)
            b0 = b0 + second * load(x0 + i + LANES)
            b1 = b1 + second * load(x1 + i + LANES)
            b2 = b2 + second * load(x2 + i + LANES)
            b3 = b3 + second * load(x3 + i + LANES)
        add_totals(out + j, count - j, a0 + b0, a1 + b1, a2 + b2, a3 + b3)


cdef inline void rectangle_tile(
    double** out, const int* lengths, const double* left, const double* right, int j, int count,
    int rows,
) noexcept nogil:
    """Three left columns against right columns j to j + 3: twelve sums held in registers."""
    cdef const double* x0 = right + j * PITCH
    cdef const double* x1 = column_or_last(right, j + 1, count)
    cdef const double* x2 = column_or_last(right, j + 2, count)
    cdef const double* x3 = column_or_last(right, j + 3, count)
    cdef vec a0, a1, a2, a3, b0, b1, b2, b3, c0, c1, c2, c3, a, b, c, x
    cdef Py_ssize_t i
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = splat(0.0)
    for i from 0 <= i < rows by LANES:
        a = load(left + i)
        b = load(left + PITCH + i)
        c = load(left + 2 * PITCH + i)
        x = load(x0 + i)
        a0, b0, c0 = a0 + a * x, b0 + b * x, c0 + c * x
        x = load(x1 + i)
        a1, b1, c1 = a1 + a * x, b1 + b * x, c1 + c * x
        x = load(x2 + i)
        a2, b2, c2 = a2 + a * x, b2 + b * x, c2 + c * x
        x = load(x3 + i)
        a3, b3, c3 = a3 + a * x, b3 + b * x, c3 + c * x
    add_totals(out[0] + j, lengths[0] - j, a0, a1, a2, a3)
    add_totals(out[1] + j, lengths[1] - j, b0, b1, b2, b3)
    add_totals(out[2] + j, lengths[2] - j, c0, c1, c2, c3)


cdef inline void weighted_products(
    double* out, const double* left, int height, const double* right, int width, bint symmetric,
    const double* weights, int layers, int rows, double* scratch,
) noexcept nogil:
    """out += left.T @ diag(w) @ right for `layers` adjacent columns w, one matrix after another.

    A symmetric product is packed as its lower triangle.
    """
    cdef int size = height * (height + 1) // 2 if symmetric else height * width
    cdef double* targets[WEIGHTED_COLUMNS]
    cdef int lengths[WEIGHTED_COLUMNS]
    cdef int column = 0, layer = 0
    cdef int ready, slot, i, j
    while column < height:
        ready = 0
        while ready < WEIGHTED_COLUMNS and column < height:
            for i from 0 <= i < rows by LANES:
                store(
                    scratch + ready * PITCH + i,
                    load(weights + layer * PITCH + i) * load(left + column * PITCH + i),
                )
            lengths[ready] = column + 1 if symmetric else width
            targets[ready] = out + layer * size + (
                column * (column + 1) // 2 if symmetric else column * width
            )
            ready += 1
            layer += 1
            if layer == layers:
                column, layer = column + 1, 0
        for slot in range(ready, (ready + 2) // 3 * 3):
            for i from 0 <= i < rows by LANES:
                store(scratch + slot * PITCH + i, splat(0.0))
            targets[slot], lengths[slot] = out, 0
        for j in range(0, lengths[ready - 1], 4):
            for slot in range(0, ready, 3):
                if j < lengths[min(slot + 2, ready - 1)]:
                    rectangle_tile(
                        targets + slot, lengths + slot, scratch + slot * PITCH, right, j, width,
                        rows,
                    )


cdef inline void pair_products(
    double* out, const double* columns, int count, const double* weights, int rows
) noexcept nogil:
    """Three packed Gram matrices, four pairs of columns at a time."""
    cdef int size = count * (count + 1) // 2
    cdef const double* left[4]
    cdef const double* right[4]
    cdef vec a0, a1, a2, a3, b0, b1, b2, b3, c0, c1, c2, c3, a, b, c, x
    cdef int row = 0, column = 0
    cdef int pair, slot
    cdef Py_ssize_t i
    for pair in range(0, size, 4):
        for slot in range(4):
            left[slot] = column_or_last(columns, row, count)
            right[slot] = column_or_last(columns, column, count)
            column += 1
            if column > row:
                row, column = row + 1, 0
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = splat(0.0)
        for i from 0 <= i < rows by LANES:
            a = load(weights + i)
            b = load(weights + PITCH + i)
            c = load(weights + 2 * PITCH + i)
            x = load(left[0] + i) * load(right[0] + i)
            a0, b0, c0 = a0 + a * x, b0 + b * x, c0 + c * x
            x = load(left[1] + i) * load(right[1] + i)
            a1, b1, c1 = a1 + a * x, b1 + b * x, c1 + c * x
            x = load(left[2] + i) * load(right[2] + i)
            a2, b2, c2 = a2 + a * x, b2 + b * x, c2 + c * x
            x = load(left[3] + i) * load(right[3] + i)
            a3, b3, c3 = a3 + a * x, b3 + b * x, c3 + c * x
        add_totals(out + pair, size - pair, a0, a1, a2, a3)
        add_totals(out + size + pair, size - pair, b0, b1, b2, b3)
        add_totals(out + 2 * size + pair, size - pair, c0, c1, c2, c3)


cdef inline void three_blocks(
    double* out, const double* x, int k, const double* z, int m, const double* weights, int rows,
    double* scratch,
) noexcept nogil:
    """Add xx', zx' and zz' to a packed matrix, each under its own column of weights."""
    if x != z:
        weighted_products(out, x, k, x, k, True, weights, 1, rows, scratch)
        out += k * (k + 1) // 2
        weighted_products(out, z, m, x, k, False, weights + PITCH, 1, rows, scratch)
        weighted_products(out + m * k, z, m, z, m, True, weights + 2 * PITCH, 1, rows, scratch)
    elif k <= FEW_COLUMNS:
        pair_products(out, x, k, weights, rows)
    else:
        weighted_products(out, x, k, x, k, True, weights, 3, rows, scratch)
