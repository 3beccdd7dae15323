# Decide which of a block's rows a sweep sums. `marks` has a bit for each row.

from libc.math cimport fabs
from libc.stdint cimport uint32_t

from mvr._engine.linalg cimport copy, fill
from mvr._engine.products cimport combine, smallest
from mvr._engine.simd cimport LANES, lesser, load, store
from mvr._engine.terms cimport Terms
from mvr._engine.types cimport BOUNDARY_ROWS, LINEAR, PITCH, Design, Request


cdef extern from *:
    const double OWNED "1e-7"  # a row with more than this along an unidentified direction owns it


cdef inline void mark(uint32_t* marks, int row) noexcept nogil:
    marks[row // 32] |= <uint32_t>1 << row % 32


cdef inline double overreach(Terms* terms, double keep, int rows) noexcept nogil:
    """0 if every t keeps its share of terms.other; else the largest share that one has lost."""
    cdef double reach = 0
    cdef int i
    for i from 0 <= i < rows by LANES:
        store(terms.kept + i, load(terms.t + i) - keep * load(terms.other + i))
    if smallest(terms.kept, 1, rows) > 0:
        return 0
    for i from 0 <= i < rows by LANES:
        store(terms.kept + i, load(terms.t + i) / load(terms.other + i))
    reach = 1 - smallest(terms.kept, 1, rows)
    return reach if reach > 1 - keep else 1 - keep


cdef inline const double* select_bulk(
    Terms* terms, const Request* request, const double* w, int rows, uint32_t* marks
) noexcept nogil:
    cdef int i
    if smallest(terms.t, 1, rows) >= request.low and -smallest(terms.t, -1, rows) <= request.high:
        return w
    copy(terms.kept, w, rows)
    for i in range(rows):
        if not request.low <= terms.t[i] <= request.high:
            if w[i] != 0:
                mark(marks, i)
            terms.kept[i] = 0
            terms.t[i] = request.low
    return terms.kept


cdef inline const double* select_boundary(
    Terms* terms, const Request* request, const double* z, const double* w, int rows,
    uint32_t* marks,
) noexcept nogil:
    """The weights of the ordinary rows, or of the boundary rows; NULL if there are none."""
    cdef const Design* design = request.design
    cdef bint wanted = request.selection == BOUNDARY_ROWS
    cdef double* margin = terms.other  # negative on the boundary
    cdef int i
    if request.limit != NULL:
        combine(margin, z, design.spread.width, request.limit + design.mean.width, rows)
        # Along the barrier path a boundary row's t is proportional to mu, and the others' settle.
        for i from 0 <= i < rows by LANES:
            store(margin + i, load(margin + i) - 0.25 * load(terms.t + i))
    else:
        fill(margin, 1, rows)
    if design.scale.kind != LINEAR:
        for i from 0 <= i < rows by LANES:
            store(margin + i, lesser(load(margin + i), load(terms.s + i) - design.scale.zero))
    if smallest(margin, 1, rows) >= 0:
        if wanted:
            return NULL
        return w
    for i in range(rows):
        if margin[i] < 0 and w[i] != 0:
            mark(marks, i)
        terms.kept[i] = w[i] if (margin[i] < 0) == wanted else 0
    return terms.kept


cdef inline void release_owners(
    Terms* terms, const double* z, int m, const double* owned, int rows
) noexcept nogil:
    """A row that owns a scale parameter pins its own mean and tells nothing else."""
    cdef int i
    combine(terms.other, z, m, owned, rows)
    for i in range(rows):
        if fabs(terms.other[i]) > OWNED:
            terms.outer[PITCH + i] = terms.outer[2 * PITCH + i] = 0
            terms.score[i] = terms.score[PITCH + i] = terms.s[PITCH + i] = 0
