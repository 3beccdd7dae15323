# A block's products with its regressors, whether it holds them as columns or as entries.

from mvr._engine.base.linalg cimport add_outer_product, clear, dot
from mvr._engine.base.simd cimport LANES, load, store, unrolled
from mvr._engine.base.sums cimport triangle
from mvr._engine.base.types cimport PITCH, Design
from mvr._engine.blocks.entries cimport (
    Entries,
    combine_entries,
    combine_entries_twice,
    gram_of_entries,
    project_entries,
    project_entries_twice,
    quadratic_of_entries,
    three_blocks_of_entries,
)
from mvr._engine.blocks.grams cimport add_gram, three_blocks
from mvr._engine.blocks.loader cimport x_columns, z_columns
from mvr._engine.blocks.prefetch cimport Prefetcher
from mvr._engine.blocks.products cimport (
    add_squares,
    combine,
    combine_each,
    multiply_columns,
    project,
    project_each,
    smallest,
)


cdef struct Regressors:
    const double* columns
    const Entries* entries  # in their place, or NULL
    int width


cdef inline Regressors mean_regressors(
    const double* block, const Design* design, const Entries* entries
) noexcept nogil:
    return Regressors(columns=x_columns(block), entries=entries, width=design.x.width)


cdef inline Regressors scale_regressors(
    const double* block, const Design* design, const Entries* entries
) noexcept nogil:
    """`entries` are the mean's and then the scale's, or NULL."""
    if entries != NULL and not design.shared:
        entries += 1
    return Regressors(columns=z_columns(block, design), entries=entries, width=design.z.width)


cdef inline void index_of(
    double* out, Regressors regressors, const double* coefficients, int rows
) noexcept nogil:
    if regressors.entries != NULL:
        combine_entries(out, regressors.entries, coefficients, rows)
    else:
        combine(out, regressors.columns, regressors.width, coefficients, rows)


cdef inline double row_index(
    Regressors regressors, int i, const double* coefficients
) noexcept nogil:
    """That of one row, for coefficients that differ from row to row."""
    cdef const Entries* entries = regressors.entries
    cdef double index = 0
    cdef int j
    if entries == NULL:
        for j in range(regressors.width):
            index += regressors.columns[j * PITCH + i] * coefficients[j]
    else:
        for j in range(entries.starts[i], entries.starts[i + 1]):
            index += entries.values[j] * coefficients[entries.columns[j]]
    return index


cdef inline void add_projection(
    double* out, Regressors regressors, const double* u, int rows, Prefetcher* prefetcher
) noexcept nogil:
    if regressors.entries != NULL:
        project_entries(out, regressors.entries, u, rows)
    else:
        project(out, regressors.columns, regressors.width, u, rows, prefetcher)


cdef inline void set_forms_of_rows(
    double* out, Regressors regressors, const double* root, const double* square, int rows,
    double* temporary,
) noexcept nogil:
    """Each row's squared length under a root. Entries take its square, from write_square."""
    if regressors.entries != NULL:
        quadratic_of_entries(out, regressors.entries, square, regressors.width, rows)
    else:
        clear(out, rows)
        add_squares(out, regressors.columns, regressors.width, root, rows, temporary)


cdef inline void write_square(double* square, const double* root, int width) noexcept nogil:
    """root.T @ root."""
    cdef int j
    clear(square, width * width)
    for j in range(width):
        add_outer_product(square, 1, root + j * width, width)


cdef inline double greatest_squares(
    Regressors regressors, const double* weights, double* sums, int rows
) noexcept nogil:
    """The greatest sum of a row's squares, times its weight if there are weights."""
    cdef const Entries* entries = regressors.entries
    cdef const double* values
    cdef int i, j
    clear(sums, rows)
    if entries != NULL:
        for i in range(rows):
            values = entries.values + entries.starts[i]
            sums[i] = dot(values, values, entries.starts[i + 1] - entries.starts[i])
    if entries == NULL:
        for j in range(regressors.width):
            values = regressors.columns + j * PITCH
            for i from 0 <= i < rows by LANES:
                store(sums + i, load(sums + i) + load(values + i) * load(values + i))
    if weights != NULL:
        multiply_columns(sums, sums, weights, rows)
    return -smallest(sums, -1, rows)


cdef inline bint are_same(Regressors x, Regressors z) noexcept nogil:
    return x.columns == z.columns and x.width > 0


cdef inline unrolled both_indices(
    double* out, Regressors x, Regressors z, const double* theta, int rows, Prefetcher* prefetcher
) noexcept nogil:
    """x'beta and z'gamma, as adjacent columns."""
    if not are_same(x, z):
        index_of(out, x, theta, rows)
        index_of(out + PITCH, z, theta + x.width, rows)
    elif x.entries != NULL:
        combine_entries_twice(out, x.entries, x.width, theta, rows)
    else:
        combine_each(out, x.columns, x.width, theta, 2, rows, prefetcher)


cdef inline unrolled add_gradient(
    double* out, Regressors x, Regressors z, const double* u, int rows, Prefetcher* prefetcher
) noexcept nogil:
    if not are_same(x, z):
        add_projection(out, x, u, rows, prefetcher)
        add_projection(out + x.width, z, u + PITCH, rows, prefetcher)
    elif x.entries != NULL:
        project_entries_twice(out, x.entries, x.width, u, rows)
    else:
        project_each(out, x.columns, x.width, u, 2, rows, prefetcher)


cdef inline void add_outer_products(
    double* out, Regressors x, Regressors z, const double* weights, int rows, Prefetcher* prefetcher
) noexcept nogil:
    if x.entries != NULL:
        three_blocks_of_entries(out, x.entries, x.width, z.entries, z.width, weights, rows)
    else:
        three_blocks(out, x.columns, x.width, z.columns, z.width, weights, rows, prefetcher)


cdef inline void add_side_gram(
    double* out, Regressors regressors, bint with_y, const double* w, int rows,
    Prefetcher* prefetcher,
) noexcept nogil:
    cdef int k = regressors.width
    cdef const double* y = regressors.columns + k * PITCH
    cdef double weighted[PITCH]
    if regressors.entries == NULL:
        add_gram(out, regressors.columns, k + with_y, w, rows, prefetcher)
        return
    gram_of_entries(out, regressors.entries, w, rows)
    if with_y:
        multiply_columns(weighted, w, y, rows)
        project_entries(out + triangle(k), regressors.entries, weighted, rows)
        out[triangle(k) + k] += dot(weighted, y, rows)
