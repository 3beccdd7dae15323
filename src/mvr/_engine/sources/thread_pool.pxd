# The threads of a fit and their memory, and how the rows are shared out among them.

from libc.stdint cimport int64_t, uint32_t

from mvr._engine.base.arena cimport CACHE_LINE, Arena, allocate, allocate_doubles
from mvr._engine.base.platform cimport platform_default_threads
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
from mvr._engine.base.types cimport BLOCK, PITCH, Monitor, Request, Sums
from mvr._engine.kernels.entries cimport allocate_entries
from mvr._engine.kernels.loader cimport panel_size
from mvr._engine.kernels.row_factors cimport RowFactors


cdef enum:
    CHUNK_ROWS = 4096  # at most
    MARK_WORDS = 128  # a bit for each of them


cdef struct Chunk:
    Sums sums
    uint32_t marks[MARK_WORDS]
    char gap[64]  # keeps two threads off one cache line


cdef struct ThreadPool:
    # The threads and their memory, shared by the data and its subsets.
    int threads
    int chunk_rows
    int chunk_slots  # how many chunks are summed between two additions
    int64_t panel_size
    char* factors
    double* panels
    Chunk* chunks
    Monitor monitor
    double rows_swept
    double hessian_rows  # those of them for which a Hessian was taken


cdef inline int64_t ceiling(int64_t count, int64_t size) noexcept nogil:
    return (count + size - 1) // size


cdef inline int64_t factors_size() noexcept nogil:
    return ceiling(sizeof(RowFactors), CACHE_LINE) * CACHE_LINE


cdef inline RowFactors* factors_of(const ThreadPool* pool, int thread) noexcept nogil:
    return <RowFactors*>(pool.factors + thread * factors_size())


cdef inline int block_rows(const Request* request) noexcept nogil:
    """A pilot fit takes shorter blocks, and so more of them, which stand for the rows better."""
    return BLOCK if request.stride == 1 else BLOCK // 2


cdef inline void allocate_thread_pool(
    ThreadPool* pool, Arena* arena, int64_t count, Shape shape, int threads
) noexcept nogil:
    cdef int64_t row_work = packed_capacity(shape) + 64
    cdef int64_t chunks, each, i
    cdef Chunk measured
    cdef RowFactors unplaced
    cdef RowFactors* factors
    cdef int64_t size = row_work  # of a chunk's sums
    if shape.few_entries:
        row_work = min(row_work, <int64_t>SPARSE_ROW_WORK)
    # Enough chunks for the threads to finish together, each worth the adding of its sums.
    each = max(count // FEWEST_CHUNKS, LEAST_CHUNK * size // row_work)
    each = min(each if count > 2 * LEAST_CHUNK else CHUNK_ROWS, (RANGE_WORK // 8) // row_work)
    pool.chunk_rows = BLOCK * max(<int64_t>1, min(each, <int64_t>CHUNK_ROWS) // BLOCK)
    chunks = max(ceiling(count, pool.chunk_rows), <int64_t>1)
    pool.threads = <int>max(1.0, min(<double>chunks, <double>count * row_work / THREAD_WORK, 1e3))
    if pool.threads > 1:
        pool.threads = min(pool.threads, threads if threads > 0 else platform_default_threads())
        pool.threads = min(pool.threads, max(THREAD_DOUBLES // (2 * size), <int64_t>2))
    each = min(
        RANGE_WORK // (pool.chunk_rows * row_work),
        RANGE_DOUBLES // (2 * size * pool.threads),
        <int64_t>128,
    )
    pool.chunk_slots = 1 if pool.threads == 1 else min(chunks, max(each, <int64_t>1) * pool.threads)
    pool.panel_size = panel_size(shape)
    pool.factors = <char*>allocate(arena, pool.threads * factors_size())
    pool.panels = allocate_doubles(arena, pool.threads * pool.panel_size)
    for i in range(pool.threads):
        factors = factors_of(pool, i) if pool.factors != NULL else &unplaced
        factors.scores = allocate_doubles(arena, shape.scores * PITCH)
        factors.prefetcher.calls, factors.entries = 0, NULL
        if shape.few_entries:
            allocate_entries(&factors.sides[0], arena, shape.x)
            allocate_entries(&factors.sides[1], arena, 0 if shape.shared else shape.z)
    pool.chunks = <Chunk*>allocate(arena, pool.chunk_slots * sizeof(Chunk))
    for i in range(pool.chunk_slots if chunks > 1 else 0):
        allocate_sums(&(pool.chunks + i if pool.chunks != NULL else &measured).sums, arena, shape)
