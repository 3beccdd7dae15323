# The storage of a sweep's sums.
#
# A Hessian or a meat is packed as three blocks: beta-beta, gamma-beta, gamma-gamma. The outer two
# are lower triangles, row by row. So is the middle one where Z is X; otherwise it is dense. The
# meat of whole scores is one lower triangle, and so is each side's Gram matrix.

from libc.math cimport INFINITY
from libc.string cimport memset

from mvr._engine.base.arena cimport Arena, allocate_doubles
from mvr._engine.base.linalg cimport add_multiple, clear, fill, mirror_lower
from mvr._engine.base.request cimport (
    COMPARISON,
    GRADIENT,
    GRAM,
    HESSIAN,
    HISTOGRAM,
    INFORMATION,
    LEAVE_OUT,
    LOSS,
    MEAT,
    MOVES,
    POWERS,
    SCALE_SCORES,
    SCALE_TEST,
    SCORES,
    Greatest,
    Least,
    Request,
    Sums,
    Total,
)
from mvr._engine.base.types cimport Design


cdef struct Shape:
    # The most working columns that a fit can have, a constant included.
    int x
    int z
    bint shared
    bint shrunk
    bint inflated
    bint few_entries
    int scores  # columns of whole scores that a sweep may form


cdef struct Part:
    # One of the arrays of a Sums.
    double** values
    int size


cdef enum:
    PARTS = 9
    # A histogram's nodes lie evenly within each octave of a size, on both sides of zero.
    OCTAVES = 13
    NODES_PER_OCTAVE = 16
    MIDDLE_NODE = OCTAVES * NODES_PER_OCTAVE
    NODES = 2 * MIDDLE_NODE + 1


cdef inline int triangle(int n) noexcept nogil:
    return n * (n + 1) // 2


cdef inline int parameter_count(const Design* design) noexcept nogil:
    return design.x.width + design.z.width


cdef inline int cross_offset(const Design* design) noexcept nogil:
    return triangle(design.x.width)


cdef inline int gamma_offset(const Design* design) noexcept nogil:
    if design.shared:
        return 2 * triangle(design.x.width)
    return triangle(design.x.width) + design.x.width * design.z.width


cdef inline int packed_size(const Design* design) noexcept nogil:
    return gamma_offset(design) + triangle(design.z.width)


cdef inline int scale_gram_offset(const Design* design) noexcept nogil:
    return 0 if design.shared else triangle(design.x.count)


cdef inline int gram_size(const Design* design) noexcept nogil:
    return triangle(design.x.count) + (0 if design.shared else triangle(design.z.count))


cdef inline int score_count(const Request* request) noexcept nogil:
    if request.kind == COMPARISON:
        return 2 * request.design.x.width
    return request.design.z.width if request.kind == SCALE_TEST else parameter_count(request.design)


cdef inline int share_count(const Design* design) noexcept nogil:
    """A cluster's sums: each SQUARE, the mean's OTHER_SQUARE, and its leverage."""
    return parameter_count(design) + design.x.width + 1


cdef inline bint has_whole_scores(const Request* request) noexcept nogil:
    """Whether they are formed one by one, so that their meat is a single triangle."""
    if request.kind in (SCORES, COMPARISON, SCALE_TEST):
        return True
    return request.bread != NULL or request.correction != NULL or request.groups.totals != NULL


cdef inline int meat_size(const Request* request) noexcept nogil:
    """The comparison wants only the squares of its scores."""
    if request.kind == COMPARISON:
        return score_count(request)
    if has_whole_scores(request):
        return triangle(score_count(request))
    return packed_size(request.design)


cdef inline int packed_capacity(Shape shape) noexcept nogil:
    return triangle(shape.x + 1) + shape.x * shape.z + triangle(shape.z)


cdef inline void allocate_sums(Sums* sums, Arena* arena, Shape shape) noexcept nogil:
    sums.gradient = allocate_doubles(arena, shape.x + shape.z)
    sums.barrier_gradient = allocate_doubles(arena, shape.z)
    sums.powers = allocate_doubles(arena, POWERS * (shape.x + shape.z))
    sums.scale_scores = allocate_doubles(arena, shape.z + 1)
    sums.scale_gram = allocate_doubles(arena, triangle(shape.z))
    sums.hessian = sums.gram = allocate_doubles(arena, packed_capacity(shape))
    sums.meat = sums.histogram = allocate_doubles(arena, max(packed_capacity(shape), <int>NODES))


cdef inline void list_parts(Part* parts, Sums* sums, const Request* request) noexcept nogil:
    """Every array of the sums, with a size of 0 where the request does not ask for it."""
    cdef const Design* design = request.design
    cdef int outputs = request.outputs, p = parameter_count(design), m = design.z.width
    parts[0] = Part(&sums.gradient, p if outputs & GRADIENT else 0)
    parts[1] = Part(&sums.barrier_gradient, m if request.kind == LOSS else 0)
    parts[2] = Part(&sums.powers, POWERS * p if request.kind == LEAVE_OUT else 0)
    parts[3] = Part(&sums.scale_scores, m + 1 if outputs & SCALE_SCORES else 0)
    parts[4] = Part(&sums.scale_gram, triangle(m) if outputs & (INFORMATION | MOVES) else 0)
    parts[5] = Part(&sums.hessian, packed_size(design) if outputs & HESSIAN else 0)
    parts[6] = Part(&sums.gram, gram_size(design) if outputs & GRAM else 0)
    parts[7] = Part(&sums.meat, meat_size(request) if outputs & MEAT else 0)
    parts[8] = Part(&sums.histogram, NODES if outputs & HISTOGRAM else 0)


cdef inline void clear_scalars(Sums* sums) noexcept nogil:
    fill(<double*>&sums.least, INFINITY, sizeof(Least) // sizeof(double))
    memset(&sums.greatest, 0, sizeof(Greatest))
    memset(&sums.total, 0, sizeof(Total))


cdef inline void clear_sums(Sums* sums, const Request* request) noexcept nogil:
    """An array that the request does not ask for keeps its values from an earlier sweep."""
    cdef Part parts[PARTS]
    cdef int i
    clear_scalars(sums)
    list_parts(parts, sums, request)
    for i in range(PARTS):
        clear(parts[i].values[0], parts[i].size)


cdef inline double kurtosis(const Total* total) noexcept nogil:
    return total.moments[2] * total.moments[0] / (total.moments[1] * total.moments[1])


cdef inline void add_total(Total* target, const Total* other) noexcept nogil:
    add_multiple(<double*>target, 1, <const double*>other, sizeof(Total) // sizeof(double))


cdef inline void add_sums(Sums* sums, Sums* other, const Request* request) noexcept nogil:
    cdef double* least = <double*>&sums.least
    cdef double* greatest = <double*>&sums.greatest
    cdef Part parts[PARTS]
    cdef Part others[PARTS]
    cdef size_t i
    for i in range(sizeof(Least) // sizeof(double)):
        least[i] = min(least[i], (<double*>&other.least)[i])
    for i in range(sizeof(Greatest) // sizeof(double)):
        greatest[i] = max(greatest[i], (<double*>&other.greatest)[i])
    add_total(&sums.total, &other.total)
    list_parts(parts, sums, request)
    list_parts(others, other, request)
    for i in range(PARTS):
        add_multiple(parts[i].values[0], 1, others[i].values[0], parts[i].size)


cdef inline void unpack_triangle(
    double* out, int pitch, const double* packed, int n
) noexcept nogil:
    cdef int i, j
    for i in range(n):
        for j in range(i + 1):
            out[i * pitch + j] = packed[j]
        packed += i + 1


cdef inline void unpack_symmetric(double* out, const double* packed, int n) noexcept nogil:
    unpack_triangle(out, n, packed, n)
    mirror_lower(out, n)


cdef inline void unpack_lower(
    double* out, const double* packed, const Design* design, double coupling
) noexcept nogil:
    """Write the lower triangle of the dense matrix, its gamma-beta block times `coupling`."""
    cdef int k = design.x.width
    cdef int p = parameter_count(design)
    cdef const double* cross = packed + cross_offset(design)
    cdef double* below = out + k * p
    cdef int i, j
    unpack_triangle(out, p, packed, k)
    unpack_triangle(below + k, p, packed + gamma_offset(design), p - k)
    for i in range(p - k):
        if design.shared:
            for j in range(i + 1):
                below[i * p + j] = below[j * p + i] = coupling * cross[j]
            cross += i + 1
        else:
            for j in range(k):
                below[i * p + j] = coupling * cross[j]
            cross += k


cdef inline void unpack(double* out, const double* packed, const Design* design) noexcept nogil:
    unpack_lower(out, packed, design, 1)
    mirror_lower(out, parameter_count(design))
