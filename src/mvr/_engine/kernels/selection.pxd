# Decide which of a block's rows a sweep sums. `marks` has a bit for each row.

from libc.math cimport INFINITY, fabs
from libc.stdint cimport int64_t, uint32_t, uint64_t

from mvr._engine.base.linalg cimport clear, fill
from mvr._engine.base.request cimport BOUNDARY_ROWS, Request
from mvr._engine.base.simd cimport LANES, least, lesser, load, splat, store, vec
from mvr._engine.base.tuning cimport BOUNDARY_KEEP, NOT_IDENTIFIED
from mvr._engine.base.types cimport LINEAR, PITCH, Design
from mvr._engine.blocks.distinct cimport scramble
from mvr._engine.blocks.loader cimport unit_weights
from mvr._engine.blocks.products cimport ROW_GROUP, smallest
from mvr._engine.blocks.regressors cimport Regressors, index_of
from mvr._engine.kernels.derivatives cimport PerRow


cdef inline void mark(uint32_t* marks, int row) noexcept nogil:
    marks[row // 32] |= <uint32_t>1 << row % 32


cdef inline double overreach(
    PerRow* per_row, Regressors z, const Request* request, int rows
) noexcept nogil:
    """0 if every t passes the request's Guard; else the largest share of itself that a t lost."""
    cdef const double* gamma = request.guard.origin + request.design.x.width
    cdef double* before = per_row.temporary
    cdef vec margin = splat(INFINITY), kept = margin
    cdef double reach
    cdef int i
    index_of(before, z, gamma, rows)
    for i from 0 <= i < rows by LANES:
        margin = lesser(margin, load(per_row.t + i) - request.guard.keep * load(before + i))
    if least(margin) > 0:
        return 0
    for i from 0 <= i < rows by LANES:
        kept = lesser(kept, load(per_row.t + i) / load(before + i))
    reach = 1 - least(kept)
    return reach if reach > 1 - request.guard.keep else 1 - request.guard.keep


cdef inline const double* select_bulk(
    PerRow* per_row, const Request* request, const double* w, int rows, uint32_t* marks
) noexcept nogil:
    cdef const double* t = per_row.t
    cdef vec margin
    cdef int first, i
    if smallest(t, 1, rows) >= request.rows.low and -smallest(t, -1, rows) <= request.rows.high:
        return w
    for first from 0 <= first < rows by ROW_GROUP:
        margin = splat(0.0)
        for i from first <= i < first + ROW_GROUP by LANES:
            store(per_row.kept + i, load(w + i))
            margin = lesser(
                margin, lesser(load(t + i) - request.rows.low, request.rows.high - load(t + i))
            )
        for i in range(first, first if least(margin) == 0 else first + ROW_GROUP):
            if not request.rows.low <= t[i] <= request.rows.high:
                if w[i] != 0:
                    mark(marks, i)
                per_row.kept[i], per_row.t[i] = 0, request.rows.low
    return per_row.kept


cdef inline bint find_margins(
    PerRow* per_row, const Request* request, Regressors z, int rows
) noexcept nogil:
    """Set per_row.margin. False if no row is on the boundary."""
    cdef const Design* design = request.design
    cdef double* margin = per_row.margin
    cdef int i
    if request.rows.limit != NULL:
        index_of(margin, z, request.rows.limit + design.x.width, rows)
        # Along the barrier path a boundary row's t is proportional to mu, and the others' settle.
        for i from 0 <= i < rows by LANES:
            store(margin + i, load(margin + i) - BOUNDARY_KEEP * load(per_row.t + i))
    else:
        fill(margin, 1, rows)
    if design.scale.kind != LINEAR:
        for i from 0 <= i < rows by LANES:
            store(margin + i, lesser(load(margin + i), load(per_row.s + i) - design.scale.zero))
    return not smallest(margin, 1, rows) >= 0


cdef inline const double* select_boundary(
    PerRow* per_row, const Request* request, Regressors z, const double* w, int rows,
    uint32_t* marks,
) noexcept nogil:
    """The weights of the ordinary rows, or of the boundary rows; NULL if there are none."""
    cdef bint wanted = request.rows.selection == BOUNDARY_ROWS
    cdef int i
    if not find_margins(per_row, request, z, rows):
        if wanted:
            return NULL
        return w
    for i in range(rows):
        if per_row.margin[i] < 0 and w[i] != 0:
            mark(marks, i)
        per_row.kept[i] = w[i] if (per_row.margin[i] < 0) == wanted else 0
    return per_row.kept


cdef inline void hold_boundary_rows(
    PerRow* per_row, const Request* request, Regressors z, int rows
) noexcept nogil:
    """Such a row's huge weight then keeps its mean where it is, and on a bounded scale its t."""
    cdef int i
    if not find_margins(per_row, request, z, rows):
        return
    for i in range(rows):
        if per_row.margin[i] < 0:
            per_row.score[i] = per_row.score[PITCH + i] = 0
            per_row.slope[i] = per_row.slope[PITCH + i] = per_row.outer[PITCH + i] = 0
            per_row.outer[2 * PITCH + i] = per_row.outer[i] if request.design.scale.bounded else 0


cdef inline const double* weigh_at_random(
    PerRow* per_row, const double* block, int rows, const Request* request
) noexcept nogil:
    """The weights for Grouped.power. A row's copies count as if each had its own number."""
    cdef const int64_t* codes = request.groups.codes
    cdef const double* v = unit_weights(block, request.design)
    cdef uint64_t salt = scramble(request.groups.draw)
    cdef int64_t unit
    cdef double number
    cdef int i
    clear(per_row.kept, rows)
    for i in range(per_row.span.count):
        unit = per_row.span.first + i if codes == NULL else codes[per_row.span.first + i]
        number = <int64_t>scramble(scramble(unit) + salt) / 9223372036854775808.0
        if request.groups.power == 2:
            number *= number
            if request.groups.by_rows and block[i] > 1.5 * (1 if v == NULL else v[i]):
                number += 1
        per_row.kept[i] = block[i] * number
    return per_row.kept


cdef inline void release_owners(
    PerRow* per_row, Regressors z, const double* owned, int rows
) noexcept nogil:
    """A row that owns a scale parameter pins its own mean and tells nothing else."""
    cdef int i
    index_of(per_row.temporary, z, owned, rows)
    for i in range(rows):
        if fabs(per_row.temporary[i]) > NOT_IDENTIFIED:
            per_row.outer[PITCH + i] = per_row.outer[2 * PITCH + i] = 0
            per_row.score[i] = per_row.score[PITCH + i] = per_row.s[PITCH + i] = 0
