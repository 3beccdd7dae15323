# The threads of a fit and their memory, and how the rows are shared out among them.

from libc.stdint cimport int64_t, uint32_t

from mvr._engine.arena cimport CACHE_LINE, Arena, take, take_doubles
from mvr._engine.loader cimport panel_size
from mvr._engine.platform cimport platform_default_threads
from mvr._engine.sums cimport Shape, packed_capacity, take_sums
from mvr._engine.terms cimport Terms
from mvr._engine.types cimport BLOCK, GRAM, HESSIAN, MEAT, PITCH, Monitor, Request, Sums


cdef enum:
    CHUNK_ROWS = 4096  # at most
    MARK_WORDS = 128  # a bit for each of them
    WAVE_DOUBLES = 1 << 20  # room for the chunks that are summed between two additions
    WAVE_WORK = 1 << 29  # a thread's multiply-adds between two looks at the monitor
    THREAD_WORK = 1 << 22  # multiply-adds in a sweep that repay waking one more thread


cdef struct Chunk:
    Sums sums
    uint32_t marks[MARK_WORDS]
    char gap[64]  # keeps two threads off one cache line


cdef struct Crew:
    # The threads and their memory, shared by the data and its subsets.
    int threads
    int chunk_rows
    int wave  # chunks
    int64_t panel_size
    char* terms
    double* panels
    Chunk* chunks
    Monitor monitor
    double rows_swept


cdef inline int64_t ceiling(int64_t count, int64_t size) noexcept nogil:
    return (count + size - 1) // size


cdef inline int64_t terms_size() noexcept nogil:
    return ceiling(sizeof(Terms), CACHE_LINE) * CACHE_LINE


cdef inline Terms* terms_of(const Crew* crew, int thread) noexcept nogil:
    return <Terms*>(crew.terms + thread * terms_size())


cdef inline int block_rows(const Crew* crew, const Request* request) noexcept nogil:
    """Tall blocks spread the cost of adding up lanes, but short ones stay in the nearest cache."""
    cdef int64_t columns = crew.panel_size // PITCH
    cdef bint long_products = columns > 32 and request.want & (GRAM | HESSIAN | MEAT)
    return BLOCK if request.stride == 1 and (columns <= 10 or long_products) else BLOCK // 2


cdef inline void take_crew(
    Crew* crew, Arena* arena, int64_t count, Shape shape, int threads
) noexcept nogil:
    cdef int64_t row_work = packed_capacity(shape) + 64
    cdef int64_t chunks, each, i
    cdef Chunk measured
    cdef double* scores
    crew.chunk_rows = BLOCK * max(<int64_t>1, (WAVE_WORK // 8) // (BLOCK * row_work))
    crew.chunk_rows = min(crew.chunk_rows, <int>CHUNK_ROWS)
    chunks = max(ceiling(count, crew.chunk_rows), <int64_t>1)
    crew.threads = <int>max(1.0, min(<double>chunks, <double>count * row_work / THREAD_WORK, 1e3))
    if crew.threads > 1:
        crew.threads = min(crew.threads, threads if threads > 0 else platform_default_threads())
    each = min(
        WAVE_WORK // (crew.chunk_rows * row_work),
        WAVE_DOUBLES // (2 * row_work * crew.threads),
        <int64_t>128,
    )
    crew.wave = 1 if crew.threads == 1 else min(chunks, max(each, <int64_t>1) * crew.threads)
    crew.panel_size = panel_size(shape)
    crew.terms = <char*>take(arena, crew.threads * terms_size())
    crew.panels = take_doubles(arena, crew.threads * crew.panel_size)
    for i in range(crew.threads):
        scores = take_doubles(arena, shape.scores * 2 * (shape.mean + shape.spread) * PITCH)
        if crew.terms != NULL:
            terms_of(crew, i).scores, terms_of(crew, i).scratch.ahead.calls = scores, 0
    crew.chunks = <Chunk*>take(arena, crew.wave * sizeof(Chunk))
    for i in range(crew.wave if chunks > 1 else 0):
        take_sums(&(crew.chunks + i if crew.chunks != NULL else &measured).sums, arena, shape)
