# Products of one block's columns with vectors. `rows` is a multiple of ROW_GROUP.

from mvr._engine.base.linalg cimport clear
from mvr._engine.base.simd cimport (
    LANES,
    add_totals,
    assume,
    in_register,
    least,
    lesser,
    load,
    splat,
    store,
    unrolled,
    vec,
)
from mvr._engine.base.types cimport PITCH
from mvr._engine.blocks.prefetch cimport Prefetcher, prefetch_share


cdef extern from *:
    enum: ROW_GROUP "(4 * LANES)"


cdef inline unrolled combine_each(
    double* out, const double* columns, int count, const double* coefficients, int outputs,
    int rows, Prefetcher* prefetcher,
) noexcept nogil:
    """One or two adjacent columns of out, from as many adjacent vectors of coefficients."""
    cdef vec sums[2][4]
    cdef vec x
    cdef Py_ssize_t i, j, _share
    cdef int o, v
    assume(count > 0 and rows > 0)
    for i from 0 <= i < rows by ROW_GROUP:
        for _share in range(0, count if prefetcher != NULL else 0, 16):
            prefetch_share(prefetcher)
        for o in range(outputs):
            for v in range(4):
                sums[o][v] = splat(0.0)
        for j in range(count):
            for v in range(4):
                x = load(columns + j * PITCH + i + v * LANES)
                if outputs > 1:
                    x = in_register(x)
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


cdef inline void add_squares(
    double* out, const double* columns, int count, const double* root, int rows, double* temporary
) noexcept nogil:
    """Add each row's squared length, once it is multiplied by the rows of a square root."""
    cdef int i, j, terms
    for j in range(count):
        terms = count
        while terms > 1 and root[j * count + terms - 1] == 0:  # as in a triangle
            terms -= 1
        combine(temporary, columns, terms, root + j * count, rows)
        for i from 0 <= i < rows by LANES:
            store(out + i, load(out + i) + load(temporary + i) * load(temporary + i))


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


cdef inline unrolled project_tile(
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
        if few:
            for j in range(count):
                sums[o][j] = sums[o][j] + odd[o][j]
        add_totals(out + o * pitch, count, sums[o])


cdef inline unrolled project_each(
    double* out, const double* columns, int count, const double* u, int outputs, int rows,
    Prefetcher* prefetcher,
) noexcept nogil:
    """One or two adjacent vectors of out, from as many adjacent columns of u."""
    cdef int j = 0
    while j + 4 <= count:
        prefetch_share(prefetcher)
        project_tile(out + j, count, columns + j * PITCH, 4, u, outputs, rows)
        j += 4
    if (count - j) & 2:
        project_tile(out + j, count, columns + j * PITCH, 2, u, outputs, rows)
        j += 2
    if j < count:
        project_tile(out + j, count, columns + j * PITCH, 1, u, outputs, rows)


cdef inline void project(
    double* out, const double* columns, int count, const double* u, int rows, Prefetcher* prefetcher
) noexcept nogil:
    """out += columns.T @ u."""
    project_each(out, columns, count, u, 1, rows, prefetcher)
