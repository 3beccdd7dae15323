# A sweep over rows in this process's memory.
#
# Rows fall into chunks whose bounds depend on the data's shape alone. Threads sum chunks in any
# order, and the chunks are then added in theirs, so the thread count changes no bit.

from libc.stdint cimport int64_t, uint32_t
from libc.string cimport memset

from mvr._engine.ahead cimport Ahead, look_ahead, look_nowhere
from mvr._engine.block cimport add_block
from mvr._engine.crew cimport Chunk, Crew, block_rows, ceiling, terms_of
from mvr._engine.loader cimport Span, load_panel, padded
from mvr._engine.platform cimport platform_parallel_for
from mvr._engine.sums cimport add_sums, clear_sums
from mvr._engine.terms cimport Terms
from mvr._engine.types cimport (
    BLOCK,
    INTERRUPTED,
    OK,
    Data,
    Design,
    Request,
    Source,
    Status,
    Sums,
    interrupted,
)


cdef struct Cached:
    int version  # of the design, or -1
    bint has_weight


cdef struct Rows:
    Source source
    Data data
    const int64_t* index  # the rows of a subset
    int64_t omitted
    Crew* crew
    double* cache  # every panel, or NULL
    Cached* cached  # what each of them holds
    Rows* subset


cdef struct Wave:
    Rows* rows
    const Request* request
    int64_t first_chunk


cdef inline Span span_from(const Rows* rows, int64_t first, int64_t count) noexcept nogil:
    return Span(
        first=first, count=min(count, rows.source.rows - first), index=rows.index,
        omitted=rows.omitted,
    )


cdef inline double* cached_panel(Rows* rows, const Design* design, int64_t first) noexcept nogil:
    """The panel from this row on, converted anew if it is stale. NULL if it has no weight."""
    cdef Cached* cached = rows.cached + first // BLOCK
    cdef double* panel = rows.cache + first // BLOCK * rows.crew.panel_size
    if cached.version != design.version:
        cached.version = design.version
        cached.has_weight = load_panel(
            panel, &rows.data, design, span_from(rows, first - first % BLOCK, BLOCK), NULL
        )
    return panel + first % BLOCK if cached.has_weight else NULL


cdef inline void omit_row(Rows* rows, int64_t row) noexcept nogil:
    """Leave out one copy of this row, in place of the one before; -1 for none."""
    cdef int64_t before = rows.omitted
    rows.omitted = row
    if rows.cache != NULL and before >= 0:
        rows.cached[before // BLOCK].version = -1
    if rows.cache != NULL and row >= 0:
        rows.cached[row // BLOCK].version = -1


cdef inline void sum_chunk(
    Rows* rows, const Request* request, int64_t chunk, int thread, Sums* sums, uint32_t* marks
) noexcept nogil:
    cdef Crew* crew = rows.crew
    cdef double* panel = crew.panels + thread * crew.panel_size
    cdef Terms* terms = terms_of(crew, thread)
    cdef Ahead* ahead = &terms.scratch.ahead
    cdef int height = block_rows(crew, request)
    # The columns are not yet final when their Gram matrix is taken, which has no theta.
    cdef bint cached = rows.cache != NULL and request.theta != NULL
    cdef Span span
    cdef int offset
    clear_sums(sums, request)
    look_nowhere(ahead)
    if request.sink != NULL:
        memset(marks, 0, crew.chunk_rows // 8)
    for offset from 0 <= offset < crew.chunk_rows by height:
        span = span_from(rows, (chunk * crew.chunk_rows + offset) * request.stride, height)
        if span.first >= rows.source.rows:
            return
        if cached:
            panel = cached_panel(rows, request.design, span.first)
            if panel == NULL:
                continue
        else:
            look_ahead(ahead, &rows.data, span.first + request.stride * height, height)
            if not load_panel(panel, &rows.data, request.design, span, ahead):
                continue
        add_block(panel, padded(span.count), span.first, request, terms, sums, marks + offset // 32)


cdef inline void sum_chunk_of_wave(void* context, int64_t item, int thread) noexcept nogil:
    cdef Wave* wave = <Wave*>context
    cdef Chunk* chunk = wave.rows.crew.chunks + item
    sum_chunk(wave.rows, wave.request, wave.first_chunk + item, thread, &chunk.sums, chunk.marks)


cdef inline void report_marks(
    const Rows* rows, const Request* request, int64_t chunk, const uint32_t* marks
) noexcept nogil:
    cdef int64_t row
    cdef int word, bit
    for word in range(rows.crew.chunk_rows // 32):
        if marks[word] == 0:
            continue
        for bit in range(32):
            if marks[word] >> bit & 1:
                row = chunk * rows.crew.chunk_rows + word * 32 + bit
                request.sink.accept(
                    request.sink.context, rows.index[row] if rows.index != NULL else row
                )


cdef inline Status sweep_rows(void* context, const Request* request, Sums* sums) noexcept nogil:
    cdef Rows* rows = <Rows*>context
    cdef Crew* crew = rows.crew
    cdef int64_t chunks = ceiling(rows.source.rows, request.stride * crew.chunk_rows)
    cdef Wave wave = Wave(rows=rows, request=request, first_chunk=0)
    cdef int threads = crew.threads if request.totals == NULL else 1  # totals are shared
    cdef int64_t count, i
    crew.rows_swept += <double>rows.source.rows / request.stride
    if chunks == 1:
        sum_chunk(rows, request, 0, 0, sums, crew.chunks.marks)
        if request.sink != NULL:
            report_marks(rows, request, 0, crew.chunks.marks)
        return INTERRUPTED if interrupted(&crew.monitor) else OK
    if interrupted(&crew.monitor):
        return INTERRUPTED
    clear_sums(sums, request)
    while wave.first_chunk < chunks:
        count = min(<int64_t>crew.wave, chunks - wave.first_chunk)
        platform_parallel_for(count, threads, sum_chunk_of_wave, &wave)
        for i in range(count):
            add_sums(sums, &crew.chunks[i].sums, request)
            if request.sink != NULL:
                report_marks(rows, request, wave.first_chunk + i, crew.chunks[i].marks)
        if interrupted(&crew.monitor):
            return INTERRUPTED
        wave.first_chunk += count
    return OK
