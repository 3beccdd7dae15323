# The leverages of a block's rows under the design's quadratic forms.

from libc.stdint cimport int64_t

from mvr._engine.base.linalg cimport clear, dot
from mvr._engine.base.request cimport Request, Sums
from mvr._engine.base.simd cimport LANES, greater, load, store
from mvr._engine.base.types cimport PITCH, Design
from mvr._engine.blocks.loader cimport unit_weights, x_columns, z_columns
from mvr._engine.blocks.products cimport combine, multiply_columns
from mvr._engine.kernels.derivatives cimport PerRow


cdef inline void add_leverage(
    double* out, const double* columns, int count, const double* root, int rows, double* temporary
) noexcept nogil:
    """Each row's squared length after whitening, which is its leverage for a weight of 1."""
    cdef int i, j
    for j in range(count):
        combine(temporary, columns, j + 1, root + j * count, rows)
        for i from 0 <= i < rows by LANES:
            store(out + i, load(out + i) + load(temporary + i) * load(temporary + i))


cdef inline void write_leverages(
    PerRow* per_row, const double* block, int rows, int64_t first_row, const Request* request,
    Sums* sums,
) noexcept nogil:
    """Those of one copy of each row. Request.leverages needs room for the last block's padding."""
    cdef const Design* design = request.design
    cdef int k = design.x.width, m = design.z.width
    cdef const double* v = unit_weights(block, design)
    cdef double* of_x = per_row.forms
    cdef double* of_z = per_row.forms + 2 * PITCH
    cdef double* out = request.leverages + first_row
    cdef const double* levels
    cdef int i, f
    clear(per_row.forms, 3 * PITCH)
    if request.effects.absorbed != NULL:
        for f in range(request.effects.absorbed.count):
            levels = request.effects.leverages + request.effects.absorbed.offsets[f]
            for i in range(min(<int64_t>rows, request.effects.absorbed.rows - first_row)):
                of_x[i] += levels[request.effects.absorbed.codes[f][first_row + i]]
    add_leverage(of_x, x_columns(block), k, design.roots, rows, per_row.temporary)
    if design.root_count == 2:
        add_leverage(
            of_z, z_columns(block, design), m, design.roots + k * k, rows, per_row.temporary
        )
    if v != NULL:
        multiply_columns(of_x, of_x, v, rows)
        multiply_columns(of_z, of_z, v, rows)
    for i from 0 <= i < rows by LANES:
        store(out + i, greater(load(of_x + i), load(of_z + i)))
    sums.total.leverage[0] += dot(block, of_x, rows)
    sums.total.leverage[1] += dot(block, out, rows)
