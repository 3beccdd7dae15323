# A fit's memory comes from one buffer. Laying it out on a NULL buffer measures it.

from libc.stdint cimport int64_t, uintptr_t
from libc.stdlib cimport free, malloc


cdef enum:
    CACHE_LINE = 64


cdef struct Arena:
    char* base
    int64_t used


cdef struct Reserve:
    # Memory that only some data turn out to need.
    int64_t limit  # in doubles
    double* doubles
    int64_t count  # of them
    void* allocation  # where they are not in the fit's buffer


cdef inline Arena open_arena(void* memory) noexcept nogil:
    cdef Arena arena
    arena.base = <char*>((<uintptr_t>memory + CACHE_LINE - 1) // CACHE_LINE * CACHE_LINE)
    arena.used = 0
    return arena


cdef inline int64_t arena_size(const Arena* arena) noexcept nogil:
    return arena.used + CACHE_LINE


cdef inline void* allocate(Arena* arena, int64_t size) noexcept nogil:
    cdef int64_t start = arena.used
    arena.used += (size + CACHE_LINE - 1) // CACHE_LINE * CACHE_LINE
    return arena.base + start if arena.base != NULL else NULL


cdef inline double* allocate_doubles(Arena* arena, int64_t count) noexcept nogil:
    return <double*>allocate(arena, count * sizeof(double))


cdef inline void allocate_reserve(
    Reserve* reserve, Arena* arena, int64_t limit, bint in_advance
) noexcept nogil:
    reserve.limit, reserve.count, reserve.allocation = limit, limit if in_advance else 0, NULL
    reserve.doubles = allocate_doubles(arena, reserve.count)


cdef inline double* claim(Reserve* reserve, int64_t count) noexcept nogil:
    """So many doubles, with any contents; or NULL."""
    if count > reserve.limit:
        return NULL
    if count > reserve.count:
        free(reserve.allocation)
        reserve.allocation = malloc(count * sizeof(double) + CACHE_LINE)
        reserve.doubles = <double*>open_arena(reserve.allocation).base
        reserve.count = 0 if reserve.allocation == NULL else count
    return reserve.doubles
