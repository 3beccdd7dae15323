# The memory that each thread sweeps with, and how the rows are cut into chunks for the threads.

from libc.stdint cimport int64_t, uint32_t

from mvr._engine.base.arena cimport CACHE_LINE, Arena, allocate, allocate_doubles
from mvr._engine.base.request cimport Request, Sums
from mvr._engine.base.sums cimport Shape, allocate_sums, packed_capacity
from mvr._engine.base.tuning cimport (
    FEWEST_CHUNKS,
    LEAST_CHUNK,
    RANGE_DOUBLES,
    RANGE_WORK,
    SPARSE_ROW_WORK,
    THREAD_DOUBLES,
    THREAD_WORK,
)
from mvr._engine.base.types cimport BLOCK, PITCH, Monitor
from mvr._engine.blocks.entries cimport Entries, allocate_entries
from mvr._engine.blocks.loader cimport block_size
from mvr._engine.kernels.derivatives cimport PerRow
from mvr._engine.platform.platform cimport platform_default_threads


cdef enum:
    CHUNK_ROWS = 4096  # at most
    MARK_WORDS = 128  # a bit for each of them


cdef struct Chunk:
    Sums sums
    uint32_t marks[MARK_WORDS]
    char gap[64]  # keeps two threads off one cache line


cdef struct Buffers:
    # Shared by the data and its subsets.
    int threads
    int chunk_rows
    int chunk_slots  # how many chunks are summed between two additions
    int64_t block_size  # in doubles
    char* per_row  # a PerRow for each thread
    double* blocks  # and a block for each
    Chunk* chunks  # chunk_slots of them
    Monitor monitor
    double rows_swept
    double hessian_rows  # those of them for which a Hessian was taken


cdef inline int64_t ceiling(int64_t count, int64_t size) noexcept nogil:
    return (count + size - 1) // size


cdef inline int64_t per_row_size() noexcept nogil:
    return ceiling(sizeof(PerRow), CACHE_LINE) * CACHE_LINE


cdef inline PerRow* per_row_of(const Buffers* buffers, int thread) noexcept nogil:
    return <PerRow*>(buffers.per_row + thread * per_row_size())


cdef inline int block_rows(const Request* request) noexcept nogil:
    """A pilot fit takes shorter blocks, and so more of them, which stand for the rows better."""
    return BLOCK if request.stride == 1 else BLOCK // 2


cdef inline void allocate_buffers(
    Buffers* buffers, Arena* arena, int64_t count, Shape shape, int threads
) noexcept nogil:
    cdef int64_t row_work = packed_capacity(shape) + 64
    cdef int64_t chunks, each, i
    cdef Chunk measured
    cdef PerRow* per_row
    cdef Entries sides[2]
    cdef double* scores
    cdef int64_t size = row_work  # of a chunk's sums
    if shape.few_entries:
        row_work = min(row_work, <int64_t>SPARSE_ROW_WORK)
    # Enough chunks for the threads to finish together, each worth the adding of its sums.
    each = max(count // FEWEST_CHUNKS, LEAST_CHUNK * size // row_work)
    each = min(each if count > 2 * LEAST_CHUNK else CHUNK_ROWS, (RANGE_WORK // 8) // row_work)
    buffers.chunk_rows = BLOCK * max(<int64_t>1, min(each, <int64_t>CHUNK_ROWS) // BLOCK)
    chunks = max(ceiling(count, buffers.chunk_rows), <int64_t>1)
    buffers.threads = <int>max(
        1.0, min(<double>chunks, <double>count * row_work / THREAD_WORK, 1e3)
    )
    if buffers.threads > 1:
        buffers.threads = min(
            buffers.threads, threads if threads > 0 else platform_default_threads()
        )
        buffers.threads = min(buffers.threads, max(THREAD_DOUBLES // (2 * size), <int64_t>2))
    each = min(
        RANGE_WORK // (buffers.chunk_rows * row_work),
        RANGE_DOUBLES // (2 * size * buffers.threads),
        <int64_t>128,
    )
    buffers.chunk_slots = 1 if buffers.threads == 1 else min(
        chunks, max(each, <int64_t>1) * buffers.threads
    )
    buffers.block_size = block_size(shape)
    buffers.per_row = <char*>allocate(arena, buffers.threads * per_row_size())
    buffers.blocks = allocate_doubles(arena, buffers.threads * buffers.block_size)
    for i in range(buffers.threads):
        scores = allocate_doubles(arena, shape.scores * PITCH)
        if shape.few_entries:
            allocate_entries(&sides[0], arena, shape.x)
            allocate_entries(&sides[1], arena, 0 if shape.shared else shape.z)
        if buffers.per_row != NULL:  # it is NULL while the memory is only measured
            per_row = per_row_of(buffers, i)
            per_row.scores, per_row.prefetcher.calls, per_row.entries = scores, 0, NULL
            if shape.few_entries:
                per_row.sides[0], per_row.sides[1] = sides[0], sides[1]
    buffers.chunks = <Chunk*>allocate(arena, buffers.chunk_slots * sizeof(Chunk))
    if chunks > 1:
        for i in range(buffers.chunk_slots):
            allocate_sums(
                &(buffers.chunks + i if buffers.chunks != NULL else &measured).sums, arena, shape
            )
