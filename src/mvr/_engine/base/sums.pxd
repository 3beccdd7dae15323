# The storage of a sweep's sums.
#
# A Hessian or a meat is packed as three blocks: beta-beta, gamma-beta, gamma-gamma. The outer two
# are lower triangles, row by row. So is the middle one where Z is X; otherwise it is dense.

from libc.math cimport INFINITY

from mvr._engine.base.arena cimport Arena, allocate_doubles
from mvr._engine.base.linalg cimport add_multiple, clear, mirror_lower
from mvr._engine.base.request cimport (
    COMPARE,
    GRADIENT,
    GRAM,
    HESSIAN,
    MEAT,
    REACHES,
    SCORES,
    Request,
    Sums,
)
from mvr._engine.base.types cimport TARGETS, Design


cdef struct Shape:
    # The most working columns that a fit can have, a constant included.
    int x
    int z
    bint shared
    bint shrunk
    bint few_entries
    int scores  # columns of whole scores that a sweep may form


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


cdef inline int hessian_size(const Request* request) noexcept nogil:
    cdef const Design* design = request.design
    if request.want & GRAM:
        return triangle(design.x.count) + (0 if design.shared else triangle(design.z.count))
    return packed_size(design) if request.want & HESSIAN else 0


cdef inline int lone_scores(const Request* request) noexcept nogil:
    """The leading scores of which only the squares are wanted. They come first in the meat."""
    return 2 * request.design.x.width if request.want & COMPARE else 0


cdef inline int score_count(const Request* request) noexcept nogil:
    return parameter_count(request.design) + lone_scores(request) // 2


cdef inline int meat_size(const Request* request) noexcept nogil:
    if not request.want & MEAT:
        return 0
    if request.want & (SCORES | COMPARE):
        return lone_scores(request) + triangle(score_count(request) - lone_scores(request))
    return packed_size(request.design)


cdef inline int packed_capacity(Shape shape) noexcept nogil:
    cdef int cross = shape.x * shape.z
    if shape.shared and not shape.scores:
        cross = triangle(shape.x)
    return triangle(shape.x + 1) + cross + triangle(shape.z)


cdef inline void allocate_sums(Sums* sums, Arena* arena, Shape shape) noexcept nogil:
    sums.gradient = allocate_doubles(arena, shape.x + shape.z)
    sums.barrier_gradient = allocate_doubles(arena, shape.z)
    sums.hessian = allocate_doubles(arena, packed_capacity(shape))
    sums.meat = allocate_doubles(arena, packed_capacity(shape))


cdef inline void clear_sums(Sums* sums, const Request* request) noexcept nogil:
    """Zero what the request asks for. The rest keeps its values from an earlier sweep."""
    sums.reach = sums.vanished = sums.strained = sums.observations = sums.groups = 0
    sums.movement = sums.mobility = sums.leverage[0] = sums.leverage[1] = 0
    sums.explained = sums.log_levels = sums.gap = sums.rise = 0
    clear(sums.reaches, TARGETS)  # even unasked: a working set adds its bulk's sums to any request
    sums.lowest = INFINITY
    if request.want & (GRADIENT | COMPARE):
        sums.weight = sums.loss = sums.inverse_scale = 0
        clear(sums.gradient, parameter_count(request.design))
    if request.want & GRADIENT:
        sums.least_scale, sums.greatest_scale = INFINITY, 0
    if request.want & GRADIENT or request.barrier > 0:
        sums.barrier = 0
        clear(sums.barrier_gradient, request.design.z.width)
    clear(sums.hessian, hessian_size(request))
    if request.want & MEAT:
        clear(sums.meat, meat_size(request))


cdef inline void add_sums(Sums* sums, const Sums* part, const Request* request) noexcept nogil:
    cdef int j
    for j in range(TARGETS if request.want & REACHES else 0):
        sums.reaches[j] = max(sums.reaches[j], part.reaches[j])
    sums.reach, sums.rise = max(sums.reach, part.reach), max(sums.rise, part.rise)
    sums.gap += part.gap
    sums.strained += part.strained
    sums.vanished += part.vanished
    sums.observations += part.observations
    sums.movement += part.movement
    sums.explained += part.explained
    sums.leverage[0] += part.leverage[0]
    sums.leverage[1] += part.leverage[1]
    sums.mobility = max(sums.mobility, part.mobility)
    sums.lowest = min(sums.lowest, part.lowest)
    if request.want & COMPARE:
        add_multiple(sums.gradient, 1, part.gradient, request.design.z.width)
    if request.want & GRADIENT:
        sums.weight += part.weight
        sums.loss += part.loss
        sums.least_scale = min(sums.least_scale, part.least_scale)
        sums.greatest_scale = max(sums.greatest_scale, part.greatest_scale)
        sums.inverse_scale += part.inverse_scale
        sums.barrier += part.barrier
        add_multiple(sums.gradient, 1, part.gradient, parameter_count(request.design))
        add_multiple(sums.barrier_gradient, 1, part.barrier_gradient, request.design.z.width)
    add_multiple(sums.hessian, 1, part.hessian, hessian_size(request))
    add_multiple(sums.meat, 1, part.meat, meat_size(request))


cdef inline void unpack_triangle(
    double* out, int pitch, const double* packed, int n
) noexcept nogil:
    cdef int i, j
    for i in range(n):
        for j in range(i + 1):
            out[i * pitch + j] = packed[j]
        packed += i + 1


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
