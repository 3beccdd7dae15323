# A fit's memory comes from one buffer. Laying it out on a NULL buffer measures it.

from libc.stdint cimport int64_t, uintptr_t


cdef enum:
    CACHE_LINE = 64


cdef struct Arena:
    char* base
    int64_t used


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
