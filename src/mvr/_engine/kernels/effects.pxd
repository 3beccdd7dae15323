# A block's dealings with absorbed effects.
#
# Write a~ for a column less its fit on the effects under the weights 1/s, and v = z s1 e. With the
# effects at their optimum, a row has
#   Hessian   (x~, v~)(x~, v~)' / s, plus zz' s2 (1 - e^2) / 2 in the gamma block
#   score     -x~ e,   z s1 (1 - e^2) / 2 + (v - v~) e
# A table has a row for each level and a column for each of these columns, in groups of four.

from libc.stdint cimport int64_t

from mvr._engine.base.linalg cimport clear
from mvr._engine.base.request cimport Request, Sums
from mvr._engine.base.simd cimport (
    LANES,
    load,
    load_quad,
    make_quad,
    quad,
    splat,
    store,
    store_quad,
    vec,
    where_less,
)
from mvr._engine.base.sums cimport gamma_offset, parameter_count
from mvr._engine.base.types cimport LINEAR, PITCH, Absorbed, Design
from mvr._engine.blocks.grams cimport add_gram, three_blocks
from mvr._engine.blocks.loader cimport Span, row_of, x_columns, z_columns
from mvr._engine.kernels.derivatives cimport PerRow


cdef inline int table_pitch(int columns) noexcept nogil:
    return (columns + 3) // 4 * 4


cdef inline void subtract_effects(
    double* columns, int count, const double* table, const Absorbed* absorbed, Span span
) noexcept nogil:
    cdef int pitch = table_pitch(count)
    cdef double values[4]
    cdef quad effect
    cdef int64_t row
    cdef int i, j, f, first
    for first in range(0, count, 4):
        for i in range(span.count):
            row = row_of(span, i)
            effect = load_quad(table + <int64_t>absorbed.codes[0][row] * pitch + first)
            for f in range(1, absorbed.count):
                effect = effect + load_quad(
                    table + (absorbed.offsets[f] + absorbed.codes[f][row]) * pitch + first
                )
            store_quad(values, effect)
            for j in range(4):
                if first + j < count:
                    columns[(first + j) * PITCH + i] -= values[j]


cdef inline void add_to_levels(
    double* sorted_table, double* other_table, const double* columns, int count, const double* w,
    const Absorbed* absorbed, int64_t first_row, int rows,
) noexcept nogil:
    """Add the weighted columns to each row's level of the first factor, and of the others."""
    cdef int pitch = table_pitch(count)
    cdef const double* four[4]
    cdef double* level
    cdef quad value
    cdef int64_t row
    cdef int i, j, f, first
    for first in range(0, count, 4):
        for j in range(4):
            four[j] = columns + min(first + j, count - 1) * PITCH
        for i in range(rows):
            row = first_row + i
            value = make_quad(four[0][i], four[1][i], four[2][i], four[3][i]) * w[i]
            level = sorted_table + <int64_t>absorbed.codes[0][row] * pitch + first
            store_quad(level, load_quad(level) + value)
            for f in range(1, absorbed.count):
                level = other_table + other_level(absorbed, f, row) * pitch + first
                store_quad(level, load_quad(level) + value)


cdef inline int64_t other_level(const Absorbed* absorbed, int f, int64_t row) noexcept nogil:
    """Counted over all the factors but the first."""
    return absorbed.offsets[f] - absorbed.offsets[1] + absorbed.codes[f][row]


cdef inline double* scale_effects(const PerRow* per_row, const Design* design) noexcept nogil:
    """Where a block keeps v~ - v, behind its whole scores."""
    return per_row.scores + parameter_count(design) * PITCH


cdef inline void load_scale_effects(PerRow* per_row, const Request* request) noexcept nogil:
    cdef double* out = scale_effects(per_row, request.design)
    cdef int m = request.design.z.width
    clear(out, m * PITCH)
    subtract_effects(out, m, request.effects.scale, request.effects.absorbed, per_row.span)


cdef inline void add_absorbed_hessian(
    PerRow* per_row, const double* block, int rows, const Request* request, Sums* sums
) noexcept nogil:
    cdef const Design* design = request.design
    cdef int k = design.x.width, m = design.z.width
    cdef const double* z = z_columns(block, design)
    cdef const double* effects = scale_effects(per_row, design)
    cdef double* outer = per_row.outer
    cdef bint is_held = request.barrier > 0 or request.rows.holds_boundary
    cdef vec weight, ratio, zero = splat(0.0)
    cdef int i, j
    for i from 0 <= i < rows by LANES:
        weight = load(outer + i)
        ratio = where_less(zero, weight, load(outer + PITCH + i) / weight, zero)
        store(per_row.temporary + i, load(outer + 2 * PITCH + i) - ratio * load(outer + PITCH + i))
        store(outer + PITCH + i, weight)
        store(outer + 2 * PITCH + i, weight)
        for j in range(m):
            store(
                per_row.scores + j * PITCH + i,
                ratio * load(z + j * PITCH + i) + load(effects + j * PITCH + i),
            )
    three_blocks(
        sums.hessian, x_columns(block), k, per_row.scores, m, outer, rows, &per_row.prefetcher
    )
    if design.scale.kind != LINEAR or design.shrunk or is_held:
        add_gram(
            sums.hessian + gamma_offset(design), z, m, per_row.temporary, rows, &per_row.prefetcher
        )


cdef inline void absorb_scores(PerRow* per_row, const Design* design, int rows) noexcept nogil:
    """Add the effects' share to the whole scores."""
    cdef const double* effects = scale_effects(per_row, design)
    cdef double* gamma = per_row.scores + design.x.width * PITCH
    cdef int i, j
    for j in range(design.z.width):
        for i from j * PITCH <= i < j * PITCH + rows by LANES:
            store(
                gamma + i, load(gamma + i) + load(effects + i) * load(per_row.score + i - j * PITCH)
            )
