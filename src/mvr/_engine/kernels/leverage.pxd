# The leverages of a block's rows under the design's quadratic forms.

from libc.stdint cimport int64_t

from mvr._engine.base.linalg cimport clear, dot
from mvr._engine.base.request cimport Request, Sums
from mvr._engine.base.simd cimport LANES, greater, load, store
from mvr._engine.base.types cimport PITCH, Absorbed, Design
from mvr._engine.blocks.loader cimport unit_weights
from mvr._engine.blocks.products cimport multiply_columns
from mvr._engine.blocks.regressors cimport mean_regressors, scale_regressors, set_forms_of_rows
from mvr._engine.kernels.derivatives cimport PerRow


cdef inline void write_leverages(
    PerRow* per_row, const double* block, int rows, int64_t first_row, const Request* request,
    Sums* sums,
) noexcept nogil:
    """Those of one copy of each row. Request.leverages needs room for the last block's padding."""
    cdef const Design* design = request.design
    cdef int k = design.x.width, m = design.z.width
    cdef const double* v = unit_weights(block, design)
    cdef double* of_x = per_row.forms
    cdef double* of_effects = per_row.forms + PITCH
    cdef double* of_z = per_row.forms + 2 * PITCH
    cdef double* out = request.leverages + first_row
    cdef const Absorbed* absorbed = request.effects.absorbed
    cdef int real = 0 if absorbed == NULL else min(<int64_t>rows, absorbed.rows - first_row)
    cdef const double* squares = design.roots + k * k + m * m
    cdef const double* levels
    cdef int i, f
    clear(per_row.forms, 3 * PITCH)
    if absorbed != NULL:
        for f in range(absorbed.count):
            levels = request.effects.leverages + absorbed.offsets[f]
            for i in range(real):
                of_effects[i] += levels[absorbed.codes[f][first_row + i]]
    set_forms_of_rows(
        of_x, mean_regressors(block, design, per_row.entries), design.roots, squares, rows,
        per_row.temporary,
    )
    if design.root_count == 2:
        set_forms_of_rows(
            of_z, scale_regressors(block, design, per_row.entries), design.roots + k * k,
            squares + k * k, rows, per_row.temporary,
        )
    if v != NULL:
        for f in range(3):
            multiply_columns(per_row.forms + f * PITCH, per_row.forms + f * PITCH, v, rows)
    if v != NULL:
        for i in range(rows):
            if block[i] != 0:
                sums.total.observations += block[i] / max(v[i], request.least_weight)
    sums.total.leverage[0] += dot(block, of_x, rows) + dot(block, of_effects, real)
    if design.inflated:
        for i in range(real):
            of_x[i] *= absorbed.inflation[first_row + i]
            of_effects[i] *= absorbed.remainder[first_row + i]
    for i from 0 <= i < rows by LANES:
        store(out + i, greater(load(of_x + i) + load(of_effects + i), load(of_z + i)))
    sums.total.leverage[1] += dot(block, out, rows)
