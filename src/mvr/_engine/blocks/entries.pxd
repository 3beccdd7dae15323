# A block of sparse rows as its nonzero entries, and their products with vectors and each other.

from mvr._engine.base.arena cimport Arena, allocate, allocate_doubles
from mvr._engine.base.linalg cimport add_multiple
from mvr._engine.base.simd cimport LANES, load, splat, unrolled, vec
from mvr._engine.base.sums cimport triangle
from mvr._engine.base.types cimport BLOCK, PITCH


cdef struct Entries:
    # Of one side's working regressors, row after row and in the order of the columns.
    int starts[PITCH]
    int* columns
    double* values
    int* places  # each input column's working one, or -1


cdef inline void allocate_entries(Entries* entries, Arena* arena, int width) noexcept nogil:
    entries.columns = <int*>allocate(arena, BLOCK * width * sizeof(int))
    entries.values = allocate_doubles(arena, BLOCK * width)
    entries.places = <int*>allocate(arena, width * sizeof(int))


cdef inline void combine_entries(
    double* out, const Entries* entries, const double* coefficients, int rows
) noexcept nogil:
    cdef double index
    cdef int i, a
    for i in range(rows):
        index = 0
        for a in range(entries.starts[i], entries.starts[i + 1]):
            index += entries.values[a] * coefficients[entries.columns[a]]
        out[i] = index


cdef inline void combine_entries_twice(
    double* out, const Entries* entries, int width, const double* coefficients, int rows
) noexcept nogil:
    """Two adjacent columns of out, from two adjacent vectors of coefficients."""
    cdef double first, second
    cdef int i, a
    for i in range(rows):
        first = second = 0
        for a in range(entries.starts[i], entries.starts[i + 1]):
            first += entries.values[a] * coefficients[entries.columns[a]]
            second += entries.values[a] * coefficients[width + entries.columns[a]]
        out[i], out[PITCH + i] = first, second


cdef inline unrolled transform_entries(
    vec* out, const Entries* entries, int i, const double* matrix, int pitch
) noexcept nogil:
    """One row's product with two vectors of a matrix's columns."""
    cdef const double* row
    cdef int a
    out[0] = out[1] = splat(0.0)
    for a in range(entries.starts[i], entries.starts[i + 1]):
        row = matrix + entries.columns[a] * pitch
        out[0] = out[0] + entries.values[a] * load(row)
        out[1] = out[1] + entries.values[a] * load(row + LANES)


cdef inline void quadratic_of_entries(
    double* out, const Entries* entries, const double* matrix, int width, int rows
) noexcept nogil:
    """Each row's quadratic form in a symmetric matrix."""
    cdef const double* row
    cdef double form, product
    cdef int i, a, b
    for i in range(rows):
        form = 0
        for a in range(entries.starts[i], entries.starts[i + 1]):
            row = matrix + entries.columns[a] * width
            product = 0.5 * entries.values[a] * row[entries.columns[a]]
            for b in range(entries.starts[i], a):
                product += entries.values[b] * row[entries.columns[b]]
            form += entries.values[a] * product
        out[i] = 2 * form


cdef inline void project_entries(
    double* out, const Entries* entries, const double* u, int rows
) noexcept nogil:
    cdef double scaling
    cdef int i, a
    for i in range(rows):
        scaling = u[i]
        for a in range(entries.starts[i], entries.starts[i + 1]):
            out[entries.columns[a]] += scaling * entries.values[a]


cdef inline void project_entries_twice(
    double* out, const Entries* entries, int width, const double* u, int rows
) noexcept nogil:
    cdef double first, second, value
    cdef int i, a
    for i in range(rows):
        first, second = u[i], u[PITCH + i]
        for a in range(entries.starts[i], entries.starts[i + 1]):
            value = entries.values[a]
            out[entries.columns[a]] += first * value
            out[width + entries.columns[a]] += second * value


cdef inline void add_row_of_entries(
    double* out, double multiple, const Entries* entries, int i
) noexcept nogil:
    cdef int a
    for a in range(entries.starts[i], entries.starts[i + 1]):
        out[entries.columns[a]] += multiple * entries.values[a]


cdef inline void add_row_times_matrix(
    double* out, double multiple, const Entries* entries, int i, const double* matrix, int width
) noexcept nogil:
    cdef int a
    for a in range(entries.starts[i], entries.starts[i + 1]):
        add_multiple(out, multiple * entries.values[a], matrix + entries.columns[a] * width, width)


cdef inline void gram_of_entries(
    double* out, const Entries* entries, const double* weights, int rows
) noexcept nogil:
    cdef const int* columns = entries.columns
    cdef const double* values = entries.values
    cdef double* row
    cdef double weighted
    cdef int i, a, b
    for i in range(rows):
        for a in range(entries.starts[i], entries.starts[i + 1]):
            row, weighted = out + triangle(columns[a]), weights[i] * values[a]
            for b in range(entries.starts[i], a + 1):
                row[columns[b]] += weighted * values[b]


cdef inline void three_grams_of_entries(
    double* out, const Entries* entries, int width, const double* weights, int rows
) noexcept nogil:
    cdef const int* columns = entries.columns
    cdef const double* values = entries.values
    cdef Py_ssize_t size = triangle(width), i, a, b, start
    cdef double* row
    cdef double* cell
    cdef double first, second, third, value
    for i in range(rows):
        start = entries.starts[i]
        for a in range(start, entries.starts[i + 1]):
            row, value = out + triangle(columns[a]), values[a]
            first, second = weights[i] * value, weights[PITCH + i] * value
            third = weights[2 * PITCH + i] * value
            for b in range(start, a + 1):
                cell, value = row + columns[b], values[b]
                cell[0] += first * value
                cell[size] += second * value
                cell[2 * size] += third * value


cdef inline void three_blocks_of_entries(
    double* out, const Entries* x, int k, const Entries* z, int m, const double* weights, int rows
) noexcept nogil:
    """As three_blocks."""
    cdef double* row
    cdef double weighted
    cdef int i, a, b
    if x == z:
        three_grams_of_entries(out, x, k, weights, rows)
        return
    gram_of_entries(out, x, weights, rows)
    gram_of_entries(out + triangle(k) + m * k, z, weights + 2 * PITCH, rows)
    for i in range(rows):
        for a in range(z.starts[i], z.starts[i + 1]):
            row, weighted = out + triangle(k) + k * z.columns[a], weights[PITCH + i] * z.values[a]
            for b in range(x.starts[i], x.starts[i + 1]):
                row[x.columns[b]] += weighted * x.values[b]
