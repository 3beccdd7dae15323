# Register-tiled weighted Gram matrices of one block's columns. `rows` is a multiple of ROW_GROUP.

from mvr._engine.base.linalg cimport clear
from mvr._engine.base.simd cimport (
    LANES,
    TILE_HEIGHT,
    add_totals,
    assume,
    load,
    splat,
    unrolled,
    vec,
)
from mvr._engine.base.types cimport PITCH
from mvr._engine.kernels.prefetch cimport Prefetcher, prefetch_share
from mvr._engine.kernels.products cimport multiply_columns


cdef enum:
    WEIGHTED_COLUMNS = 12  # that weighted_products holds at a time
    FEW_COLUMNS = 10  # up to here, pairs of columns fill the tiles better than rectangles


cdef struct Scratch:
    double weighted[WEIGHTED_COLUMNS * PITCH]
    Prefetcher prefetcher


cdef inline const double* column_or_last(const double* columns, int j, int count) noexcept nogil:
    # A tile that overhangs the last column reads it again, and its extra sums are discarded.
    return columns + min(j, count - 1) * PITCH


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
                    prefetch_share(&scratch.prefetcher)
                    rectangle_tile(
                        targets + slot, lengths + slot, weighted + slot * PITCH, right, j, width,
                        rows,
                    )
        ready = 0


cdef inline unrolled pair_products(
    double* out, const double* columns, int count, const double* weights, int layers, int rows,
    Prefetcher* prefetcher,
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
        prefetch_share(prefetcher)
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


cdef inline unrolled add_triangle_row(
    vec* sums, const double* x, int row, vec weight
) noexcept nogil:
    cdef vec weighted = weight * load(x + row * PITCH)
    cdef int first = row * (row + 1) // 2
    cdef int j
    for j in range(row + 1):
        sums[first + j] = sums[first + j] + weighted * load(x + j * PITCH)


cdef inline unrolled triangle_tile(
    double* out, const double* columns, int count, const double* weights, int rows,
    Prefetcher* prefetcher,
) noexcept nogil:
    """A whole packed Gram matrix of five to seven columns, with every sum in a register."""
    cdef int size = count * (count + 1) // 2
    cdef vec sums[28]
    cdef Py_ssize_t i
    cdef int j
    assume(rows > 0)
    prefetch_share(prefetcher)
    for j in range(0, size, 4):
        sums[j] = sums[j + 1] = sums[j + 2] = sums[j + 3] = splat(0.0)
    for i from 0 <= i < rows by LANES:
        add_triangle_row(sums, columns + i, 0, load(weights + i))
        add_triangle_row(sums, columns + i, 1, load(weights + i))
        add_triangle_row(sums, columns + i, 2, load(weights + i))
        add_triangle_row(sums, columns + i, 3, load(weights + i))
        add_triangle_row(sums, columns + i, 4, load(weights + i))
        if count > 5:
            add_triangle_row(sums, columns + i, 5, load(weights + i))
        if count > 6:
            add_triangle_row(sums, columns + i, 6, load(weights + i))
    for j in range(0, size, 4):
        add_totals(out + j, size - j, sums + j)


cdef inline bint fills_registers(int count) noexcept nogil:
    """Whether a triangle has enough sums to keep the multipliers busy, and room for them all."""
    return 5 <= count <= 7 and TILE_HEIGHT == 6


cdef inline void add_gram(
    double* out, const double* x, int k, const double* weights, int rows, Scratch* scratch
) noexcept nogil:
    if k > FEW_COLUMNS:
        weighted_products(out, x, k, x, k, True, weights, 1, rows, scratch)
    elif not fills_registers(k):
        pair_products(out, x, k, weights, 1, rows, &scratch.prefetcher)
    elif k == 5:
        triangle_tile(out, x, 5, weights, rows, &scratch.prefetcher)
    elif k == 6:
        triangle_tile(out, x, 6, weights, rows, &scratch.prefetcher)
    else:
        triangle_tile(out, x, 7, weights, rows, &scratch.prefetcher)


cdef inline void three_blocks(
    double* out, const double* x, int k, const double* z, int m, const double* weights, int rows,
    Scratch* scratch,
) noexcept nogil:
    """Add xx', zx' and zz' to a packed matrix, each under its own column of weights."""
    cdef int size = k * (k + 1) // 2
    cdef int layer
    if x != z or k != m:
        add_gram(out, x, k, weights, rows, scratch)
        weighted_products(out + size, z, m, x, k, False, weights + PITCH, 1, rows, scratch)
        add_gram(out + size + m * k, z, m, weights + 2 * PITCH, rows, scratch)
    elif k > FEW_COLUMNS:
        weighted_products(out, x, k, x, k, True, weights, 3, rows, scratch)
    elif fills_registers(k):
        for layer in range(3):
            add_gram(out + layer * size, x, k, weights + layer * PITCH, rows, scratch)
    else:
        pair_products(out, x, k, weights, 3, rows, &scratch.prefetcher)
