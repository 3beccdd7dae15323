# Weighted Gram matrices of one block's columns. `rows` is a multiple of ROW_GROUP.
#
# The main kernel sums a strip of three rows of products, in tiles that fill the registers. The
# three are either one column under the Hessian's three weights, or three columns under one
# weight.

from libc.stdint cimport uintptr_t

from mvr._engine.base.simd cimport (
    LANES,
    STRIP_WIDTH,
    add_totals,
    assume,
    in_register,
    load,
    splat,
    store,
    unrolled,
    vec,
)
from mvr._engine.base.sums cimport triangle
from mvr._engine.base.types cimport PITCH
from mvr._engine.blocks.prefetch cimport Prefetcher, prefetch_share


cdef enum Place:  # of a tile in its strip
    ONLY
    FIRST
    LATER


cdef struct Strip:
    # out[h][j] += the sum over rows of left[h] * common * right[j], for j below lengths[h].
    const double* left[3]
    const double* common
    const double* right  # adjacent columns
    double* out[3]
    int lengths[3]  # the last is the longest
    double* weighted  # three columns, in which the first tile leaves left * common for the others


cdef inline unrolled add_tile_row(
    const Strip* strip, int h, int first, const vec* sums, int width
) noexcept nogil:
    add_totals(strip.out[h] + first, strip.lengths[h] - first, sums)
    if width > 4:
        add_totals(strip.out[h] + first + 4, strip.lengths[h] - first - 4, sums + 4)


cdef inline unrolled sum_tile(
    const Strip* strip, int first, int width, Place place, int rows
) noexcept nogil:
    cdef Strip local = strip[0]  # which no store can change
    cdef const double* right = strip.right + first * PITCH
    cdef vec sums[3][8]
    cdef vec weighted[3]
    cdef vec x
    cdef Py_ssize_t i
    cdef int h, j
    assume(rows > 0)
    for j in range(8):
        sums[0][j] = sums[1][j] = sums[2][j] = splat(0.0)
    for i from 0 <= i < rows by LANES:
        x = load(local.common + i)
        for h in range(3):
            if place == LATER:
                weighted[h] = in_register(load(local.weighted + h * PITCH + i))
            else:
                weighted[h] = load(local.left[h] + i) * x
            if place == FIRST:
                store(local.weighted + h * PITCH + i, weighted[h])
        for j in range(width):
            x = in_register(load(right + j * PITCH + i))
            for h in range(3):
                sums[h][j] = sums[h][j] + weighted[h] * x
    add_tile_row(strip, 0, first, sums[0], width)
    add_tile_row(strip, 1, first, sums[1], width)
    add_tile_row(strip, 2, first, sums[2], width)


cdef inline unrolled sum_narrow_tile(
    const Strip* strip, int first, int width, int rows
) noexcept nogil:
    """One or two columns take the common factor themselves. Alternate rows have their own sums."""
    cdef const double* right = strip.right + first * PITCH
    cdef vec sums[3][4]
    cdef vec x
    cdef Py_ssize_t i, row
    cdef int h, j, odd
    assume(rows > 0)
    for j in range(4):
        sums[0][j] = sums[1][j] = sums[2][j] = splat(0.0)
    for i from 0 <= i < rows by 2 * LANES:
        for odd in range(2):
            row = i + odd * LANES
            for j in range(width):
                x = load(right + j * PITCH + row) * load(strip.common + row)
                for h in range(3):
                    sums[h][2 * odd + j] = sums[h][2 * odd + j] + load(strip.left[h] + row) * x
    for h in range(3):
        sums[h][0], sums[h][1] = sums[h][0] + sums[h][2], sums[h][1] + sums[h][3]
        add_tile_row(strip, h, first, sums[h], width)


cdef inline unrolled add_tile(const Strip* strip, int first, Place place, int rows) noexcept nogil:
    """Each width is compiled apart, so that no product is wasted on padding."""
    cdef int width = min(strip.lengths[2] - first, <int>STRIP_WIDTH)
    if width == STRIP_WIDTH:
        sum_tile(strip, first, STRIP_WIDTH, place, rows)
    elif width == 1:
        sum_narrow_tile(strip, first, 1, rows)
    elif width == 2:
        sum_narrow_tile(strip, first, 2, rows)
    elif width == 3 or STRIP_WIDTH == 4:
        sum_tile(strip, first, 3, place, rows)
    elif width == 4:
        sum_tile(strip, first, 4, place, rows)
    elif width == 5:
        sum_tile(strip, first, 5, place, rows)
    elif width == 6:
        sum_tile(strip, first, 6, place, rows)
    else:
        sum_tile(strip, first, 7, place, rows)


cdef inline void add_strip(Strip* strip, int rows, Prefetcher* prefetcher) noexcept nogil:
    cdef double room[3 * PITCH + LANES]
    cdef int first
    strip.weighted = room + -(<uintptr_t>room // sizeof(double)) % LANES  # aligned
    prefetch_share(prefetcher)
    if strip.lengths[2] > STRIP_WIDTH + 2:
        sum_tile(strip, 0, STRIP_WIDTH, FIRST, rows)
    else:
        add_tile(strip, 0, ONLY, rows)
    for first from STRIP_WIDTH <= first < strip.lengths[2] by STRIP_WIDTH:
        prefetch_share(prefetcher)
        add_tile(strip, first, LATER, rows)


cdef inline void weighted_products(
    double* out, const double* left, int height, const double* right, int width, bint symmetric,
    const double* weights, int rows, Prefetcher* prefetcher,
) noexcept nogil:
    """out += left.T @ diag(weights) @ right. A symmetric product is packed as a lower triangle."""
    cdef Strip strip
    cdef int last, row, h
    strip.common, strip.right = weights, right
    # From the bottom, so that an incomplete strip falls where a triangle's rows are shortest.
    for last in range(height - 1 if width > 0 else -1, -1, -3):
        for h in range(3):
            row = max(last - 2 + h, 0)
            strip.left[h] = left + row * PITCH
            strip.out[h] = out + (triangle(row) if symmetric else row * width)
            strip.lengths[h] = 0 if last - 2 + h < 0 else row + 1 if symmetric else width
        add_strip(&strip, rows, prefetcher)


cdef inline void add_gram(
    double* out, const double* x, int k, const double* weights, int rows, Prefetcher* prefetcher
) noexcept nogil:
    weighted_products(out, x, k, x, k, True, weights, rows, prefetcher)


cdef inline void three_blocks(
    double* out, const double* x, int k, const double* z, int m, const double* weights, int rows,
    Prefetcher* prefetcher,
) noexcept nogil:
    """Add xx', zx' and zz' to a packed matrix, each under its own column of weights."""
    cdef int size = triangle(k)
    cdef Strip strip
    cdef int row, h
    if x != z or k != m:
        add_gram(out, x, k, weights, rows, prefetcher)
        weighted_products(out + size, z, m, x, k, False, weights + PITCH, rows, prefetcher)
        add_gram(out + size + m * k, z, m, weights + 2 * PITCH, rows, prefetcher)
        return
    for row in range(k):
        strip.common, strip.right = x + row * PITCH, x
        for h in range(3):
            strip.left[h], strip.lengths[h] = weights + h * PITCH, row + 1
            strip.out[h] = out + h * size + triangle(row)
        add_strip(&strip, rows, prefetcher)
