# Register-tiled products of the columns of one block. `rows` is a multiple of ROW_GROUP.

from mvr._engine.ahead cimport Ahead, fetch_share
from mvr._engine.linalg cimport clear
from mvr._engine.simd cimport (
    LANES,
    TILE_HEIGHT,
    add_totals,
    assume,
    least,
    lesser,
    load,
    splat,
    store,
    vec,
)
from mvr._engine.types cimport PITCH


cdef extern from *:
    enum: ROW_GROUP "(4 * LANES)"


cdef enum:
    WEIGHTED_COLUMNS = 12  # that weighted_products holds at a time
    FEW_COLUMNS = 10  # up to here, pairs of columns fill the tiles better than rectangles


cdef struct Scratch:
    double weighted[WEIGHTED_COLUMNS * PITCH]
    Ahead ahead


cdef inline void combine_each(
    double* out, const double* columns, int count, const double* coefficients, int outputs,
    int rows, Ahead* ahead,
) noexcept nogil:
    """One or two adjacent columns of out, from as many adjacent vectors of coefficients."""
    cdef vec sums[2][4]
    cdef vec x
    cdef Py_ssize_t i, j
    cdef int o, v
    assume(count > 0 and rows > 0)
    for i from 0 <= i < rows by ROW_GROUP:
        for o in range(outputs):
            for v in range(4):
                sums[o][v] = splat(0.0)
        for j in range(count):
            if ahead != NULL and j % 8 == 7:
                fetch_share(ahead)
            for v in range(4):
                x = load(columns + j * PITCH + i + v * LANES)
                for o in range(outputs):
                    sums[o][v] = sums[o][v] + coefficients[o * count + j] * x
        for o in range(outputs):
            for v in range(4):
                store(out + o * PITCH + i + v * LANES, sums[o][v])


cdef inline void combine(
    double* out, const double* columns, int count, const double* coefficients, int rows
) noexcept nogil:
    """out = columns @ coefficients. out may be one of the columns."""
    if count == 0:
        clear(out, rows)
    else:
        combine_each(out, columns, count, coefficients, 1, rows, NULL)


cdef inline void multiply_columns(
    double* out, const double* a, const double* b, int rows
) noexcept nogil:
    cdef Py_ssize_t i, v
    for i from 0 <= i < rows by ROW_GROUP:
        for v from 0 <= v < ROW_GROUP by LANES:
            store(out + i + v, load(a + i + v) * load(b + i + v))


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


cdef inline void project_tile(
    double* out, int pitch, const double* columns, int count, const double* u, int outputs, int rows
) noexcept nogil:
    """Up to four columns against one or two of u. Both numbers are constants at each call."""
    cdef vec sums[2][4]
    cdef vec odd[2][4]
    cdef bint few = count * outputs <= 4  # sums, too few to hide the latency of adding to them
    cdef Py_ssize_t i
    cdef int o, j
    assume(rows > 0)
    for j in range(4):
        sums[0][j] = sums[1][j] = odd[0][j] = odd[1][j] = splat(0.0)
    for i from 0 <= i < rows by LANES + few * LANES:
        for j in range(count):
            for o in range(outputs):
                sums[o][j] = sums[o][j] + load(u + o * PITCH + i) * load(columns + j * PITCH + i)
                if few:
                    odd[o][j] = odd[o][j] + (
                        load(u + o * PITCH + i + LANES) * load(columns + j * PITCH + i + LANES)
                    )
    for o in range(outputs):
        for j in range(count if few else 0):
            sums[o][j] = sums[o][j] + odd[o][j]
        add_totals(out + o * pitch, count, sums[o])


cdef inline void project_each(
    double* out, const double* columns, int count, const double* u, int outputs, int rows,
    Ahead* ahead,
) noexcept nogil:
    """One or two adjacent vectors of out, from as many adjacent columns of u."""
    cdef int j = 0
    while j + 4 <= count:
        fetch_share(ahead)
        project_tile(out + j, count, columns + j * PITCH, 4, u, outputs, rows)
        j += 4
    if (count - j) & 2:
        project_tile(out + j, count, columns + j * PITCH, 2, u, outputs, rows)
        j += 2
    if j < count:
        project_tile(out + j, count, columns + j * PITCH, 1, u, outputs, rows)


cdef inline void project(
    double* out, const double* columns, int count, const double* u, int rows, Scratch* scratch
) noexcept nogil:
    """out += columns.T @ u."""
    project_each(out, columns, count, u, 1, rows, &scratch.ahead)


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
    assume(rows > 0)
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
    const double* weights, int layers, int rows, Scratch* scratch,
) noexcept nogil:
    """out += left.T @ diag(w) @ right for `layers` adjacent columns w, one matrix after another.

    A symmetric product is packed as its lower triangle.
    """
    cdef int size = height * (height + 1) // 2 if symmetric else height * width
    cdef double* weighted = scratch.weighted
    cdef double* targets[WEIGHTED_COLUMNS]
    cdef int lengths[WEIGHTED_COLUMNS]
    cdef int column = 0, layer = 0
    # Blanks make up a whole number of tiles. They go first, where a triangle's rows are shortest.
    cdef int ready = (TILE_HEIGHT - height * layers % TILE_HEIGHT) % TILE_HEIGHT
    cdef int slot, j
    clear(weighted, ready * PITCH)
    for slot in range(ready):
        targets[slot], lengths[slot] = out, 0
    while column < height:
        while ready < WEIGHTED_COLUMNS and column < height:
            multiply_columns(
                weighted + ready * PITCH, weights + layer * PITCH, left + column * PITCH, rows
            )
            lengths[ready] = column + 1 if symmetric else width
            targets[ready] = out + layer * size + (
                column * (column + 1) // 2 if symmetric else column * width
            )
            ready += 1
            layer += 1
            if layer == layers:
                column, layer = column + 1, 0
        for j in range(0, lengths[ready - 1], 4):
            for slot from 0 <= slot < ready by TILE_HEIGHT:
                if j < lengths[slot + TILE_HEIGHT - 1]:
                    fetch_share(&scratch.ahead)
                    rectangle_tile(
                        targets + slot, lengths + slot, weighted + slot * PITCH, right, j, width,
                        rows,
                    )
        ready = 0


cdef inline void pair_products(
    double* out, const double* columns, int count, const double* weights, int layers, int rows,
    Ahead* ahead,
) noexcept nogil:
    """One or three packed Gram matrices, four pairs of columns at a time."""
    cdef int size = count * (count + 1) // 2
    cdef const double* left[4]
    cdef const double* right[4]
    cdef vec sums[3][4]
    cdef vec w[3]
    cdef vec x
    cdef int row = 0, column = 0
    cdef int pair, slot, layer
    cdef Py_ssize_t i
    assume(rows > 0)
    for pair in range(0, size, 4):
        fetch_share(ahead)
        for slot in range(4):
            left[slot] = column_or_last(columns, row, count)
            right[slot] = column_or_last(columns, column, count)
            column += 1
            if column > row:
                row, column = row + 1, 0
            for layer in range(3):
                sums[layer][slot] = splat(0.0)
        for i from 0 <= i < rows by LANES:
            for layer in range(layers):
                w[layer] = load(weights + layer * PITCH + i)
            for slot in range(4):
                x = load(left[slot] + i) * load(right[slot] + i)
                for layer in range(layers):
                    sums[layer][slot] = sums[layer][slot] + w[layer] * x
        for layer in range(layers):
            add_totals(out + layer * size + pair, size - pair, sums[layer])


cdef inline void add_gram(
    double* out, const double* x, int k, const double* weights, int rows, Scratch* scratch
) noexcept nogil:
    if k <= FEW_COLUMNS:
        pair_products(out, x, k, weights, 1, rows, &scratch.ahead)
    else:
        weighted_products(out, x, k, x, k, True, weights, 1, rows, scratch)


cdef inline void three_blocks(
    double* out, const double* x, int k, const double* z, int m, const double* weights, int rows,
    Scratch* scratch,
) noexcept nogil:
    """Add xx', zx' and zz' to a packed matrix, each under its own column of weights."""
    if x != z:
        add_gram(out, x, k, weights, rows, scratch)
        out += k * (k + 1) // 2
        weighted_products(out, z, m, x, k, False, weights + PITCH, 1, rows, scratch)
        add_gram(out + m * k, z, m, weights + 2 * PITCH, rows, scratch)
    elif k <= FEW_COLUMNS:
        pair_products(out, x, k, weights, 3, rows, &scratch.ahead)
    else:
        weighted_products(out, x, k, x, k, True, weights, 3, rows, scratch)
