# Register-tiled products of the columns of one block. `rows` is a multiple of ROW_GROUP.

from mvr._engine.simd cimport LANES, TILE_HEIGHT, add_totals, least, lesser, load, splat, store, vec
from mvr._engine.types cimport PITCH


cdef extern from *:
    enum: ROW_GROUP "(4 * LANES)"


cdef enum:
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
    cdef vec even[4]
    cdef vec odd[4]
    cdef const double* x[4]
    cdef Py_ssize_t i
    cdef int first, j
    for first in range(0, count, 4):
        for j in range(4):
            x[j] = column_or_last(columns, first + j, count)
            even[j] = odd[j] = splat(0.0)
        for i from 0 <= i < rows by 2 * LANES:
            for j in range(4):
                even[j] = even[j] + load(u + i) * load(x[j] + i)
                odd[j] = odd[j] + load(u + i + LANES) * load(x[j] + i + LANES)
        for j in range(4):
            even[j] = even[j] + odd[j]
        add_totals(out + first, count - first, even)


cdef inline void rectangle_tile(
    double** out, const int* lengths, const double* left, const double* right, int first,
    int count, int rows,
) noexcept nogil:
    """TILE_HEIGHT left columns against four right ones, with every sum in a register."""
    cdef vec sums[TILE_HEIGHT][4]
    cdef vec a[TILE_HEIGHT]
    cdef vec x
    cdef const double* columns[4]
    cdef Py_ssize_t i
    cdef int h, j
    if rows <= 0:
        return  # so that the compiler need not keep zeros in memory for that case
    for j in range(4):
        columns[j] = column_or_last(right, first + j, count)
        for h in range(TILE_HEIGHT):
            sums[h][j] = splat(0.0)
    for i from 0 <= i < rows by LANES:
        for h in range(TILE_HEIGHT):
            a[h] = load(left + h * PITCH + i)
        for j in range(4):
            x = load(columns[j] + i)
            for h in range(TILE_HEIGHT):
                sums[h][j] = sums[h][j] + a[h] * x
    for h in range(TILE_HEIGHT):
        add_totals(out[h] + first, lengths[h] - first, sums[h])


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
        for slot in range(ready, (ready + TILE_HEIGHT - 1) // TILE_HEIGHT * TILE_HEIGHT):
            for i from 0 <= i < rows by LANES:
                store(scratch + slot * PITCH + i, splat(0.0))
            targets[slot], lengths[slot] = out, 0
        for j in range(0, lengths[ready - 1], 4):
            for slot from 0 <= slot < ready by TILE_HEIGHT:
                if j < lengths[min(slot + TILE_HEIGHT, ready) - 1]:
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
    cdef vec sums[3][4]
    cdef vec w[3]
    cdef vec x
    cdef int row = 0, column = 0
    cdef int pair, slot, layer
    cdef Py_ssize_t i
    for pair in range(0, size, 4):
        for slot in range(4):
            left[slot] = column_or_last(columns, row, count)
            right[slot] = column_or_last(columns, column, count)
            column += 1
            if column > row:
                row, column = row + 1, 0
            for layer in range(3):
                sums[layer][slot] = splat(0.0)
        for i from 0 <= i < rows by LANES:
            for layer in range(3):
                w[layer] = load(weights + layer * PITCH + i)
            for slot in range(4):
                x = load(left[slot] + i) * load(right[slot] + i)
                for layer in range(3):
                    sums[layer][slot] = sums[layer][slot] + w[layer] * x
        for layer in range(3):
            add_totals(out + layer * size + pair, size - pair, sums[layer])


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
