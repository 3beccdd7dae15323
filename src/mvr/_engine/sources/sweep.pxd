# A sweep over rows in this process's memory.
#
# Rows fall into chunks whose bounds depend on the data's shape alone. Threads sum chunks in any
# order, and the chunks are then added in theirs, so the thread count changes no bit.

from libc.stdint cimport int64_t, uint32_t
from libc.string cimport memset

from mvr._engine.base.platform cimport platform_parallel_for
from mvr._engine.base.sums cimport add_sums, clear_sums
from mvr._engine.base.tuning cimport NEAR_DOUBLES, PILOT_STRIDE
from mvr._engine.base.types cimport (
    BLOCK,
    COMPARE,
    HESSIAN,
    INTERRUPTED,
    LEVERAGE,
    OK,
    Array,
    Data,
    Design,
    Request,
    Source,
    Status,
    Sums,
    interrupted,
)
from mvr._engine.kernels.block cimport add_block
from mvr._engine.kernels.effects cimport subtract_effects
from mvr._engine.kernels.loader cimport Span, load_panel, padded, x_columns
from mvr._engine.kernels.prefetch cimport (
    Prefetcher,
    plan_prefetch,
    plan_prefetch_of_doubles,
    stop_prefetch,
)
from mvr._engine.kernels.row_factors cimport RowFactors
from mvr._engine.kernels.sparse_loader cimport find_places, load_entries, suits_entries
from mvr._engine.sources.thread_pool cimport Chunk, ThreadPool, block_rows, ceiling, factors_of


cdef extern from * nogil:
    int lowest_bit "__builtin_ctz"(uint32_t bits)


cdef struct Cached:
    int version  # of the design, or -1
    bint has_weight


cdef struct Rows:
    Source source
    Data data
    const int64_t* index  # the rows of a subset
    int64_t omitted
    ThreadPool* pool
    double* leverages  # room for Data.added, and for the last block's padding
    double* cache  # every panel, or NULL
    Cached* cached  # what each of them holds
    Rows* subset
    double* subset_cache
    int64_t subset_room  # the rows that it holds
    Rows* sample  # every PILOT_STRIDE-th row, or NULL where blocks of rows stand in


cdef struct ChunkRange:
    Rows* rows
    const Request* request
    int64_t first_chunk


cdef inline Data every_nth_row(const Data* data, int64_t step) noexcept nogil:
    cdef Data sample = data[0]
    sample.rows = ceiling(data.rows, step)
    sample.x.row_stride *= step
    sample.y.row_stride *= step
    sample.z.row_stride *= step
    sample.weights.row_stride *= step
    sample.counts.row_stride *= step
    sample.added.row_stride *= step
    return sample


cdef inline Span span_from(const Rows* rows, int64_t first, int64_t count) noexcept nogil:
    return Span(
        first=first, count=min(count, rows.source.rows - first), index=rows.index,
        omitted=rows.omitted,
    )


cdef inline double* cached_panel(Rows* rows, const Design* design, int64_t first) noexcept nogil:
    """The panel from this row on, converted anew if it is stale. NULL if it has no weight."""
    cdef Cached* cached = rows.cached + first // BLOCK
    cdef double* panel = rows.cache + first // BLOCK * rows.pool.panel_size
    if cached.version != design.version:
        cached.version = design.version
        cached.has_weight = load_panel(
            panel, &rows.data, design, span_from(rows, first - first % BLOCK, BLOCK), NULL
        )
    return panel + first % BLOCK if cached.has_weight else NULL


cdef inline void prefetch_for_cache(
    Prefetcher* prefetcher, const Rows* rows, int64_t first, int height, bint stale
) noexcept nogil:
    """Plan for a panel further on: for its input if this one was stale, or else for itself."""
    cdef int64_t size = rows.pool.panel_size
    first += BLOCK
    if first + height >= rows.source.rows or rows.source.rows // BLOCK * size < NEAR_DOUBLES:
        stop_prefetch(prefetcher)
    elif not stale:
        plan_prefetch_of_doubles(
            prefetcher, rows.cache + first * size // BLOCK, size * height // BLOCK
        )
    elif rows.index == NULL:
        plan_prefetch(prefetcher, &rows.data, first, height)


cdef inline void omit_row(Rows* rows, int64_t row) noexcept nogil:
    """Leave out one copy of this row, in place of the one before; -1 for none."""
    cdef int64_t before = rows.omitted
    rows.omitted = row
    if rows.cache != NULL and before >= 0:
        rows.cached[before // BLOCK].version = -1
    if rows.cache != NULL and row >= 0:
        rows.cached[row // BLOCK].version = -1


cdef inline void choose_layout(
    RowFactors* factors, const Data* data, const Request* request
) noexcept nogil:
    factors.entries = NULL
    if suits_entries(data, request):
        find_places(factors.sides, data, request.design)
        factors.entries = factors.sides


cdef inline void sum_chunk(
    Rows* rows, const Request* request, int64_t chunk, int thread, Sums* sums, uint32_t* marks
) noexcept nogil:
    cdef ThreadPool* pool = rows.pool
    cdef double* panel = pool.panels + thread * pool.panel_size
    cdef RowFactors* factors = factors_of(pool, thread)
    cdef Prefetcher* prefetcher = &factors.prefetcher
    cdef int height = block_rows(request)
    # The columns are not yet final when their Gram matrix is taken, which has no theta.
    cdef bint cached = rows.cache != NULL and request.theta != NULL and request.absorbed == NULL
    cdef bint stale = False
    cdef Span span
    cdef int offset
    clear_sums(sums, request)
    stop_prefetch(prefetcher)
    choose_layout(factors, &rows.data, request)
    if request.sink != NULL:
        memset(marks, 0, pool.chunk_rows // 8)
    for offset from 0 <= offset < pool.chunk_rows by height:
        span = span_from(rows, (chunk * pool.chunk_rows + offset) * request.stride, height)
        if span.first >= rows.source.rows:
            return
        if factors.entries != NULL:
            if not load_entries(panel, factors.sides, &rows.data, request.design, span):
                continue
        elif cached:
            if span.first % BLOCK == 0:
                stale = rows.cached[span.first // BLOCK].version != request.design.version
            prefetch_for_cache(prefetcher, rows, span.first, height, stale)
            panel = cached_panel(rows, request.design, span.first)
            if panel == NULL:
                continue
        else:
            plan_prefetch(prefetcher, &rows.data, span.first + request.stride * height, height)
            if not load_panel(panel, &rows.data, request.design, span, prefetcher):
                continue
            if request.absorbed != NULL and not request.want & COMPARE:
                subtract_effects(
                    <double*>x_columns(panel), request.design.x.count, request.mean_effects,
                    request.absorbed, span.first, span.count,
                )
        add_block(
            panel, padded(span.count), span.first, request, factors, sums, marks + offset // 32
        )


cdef inline void sum_chunk_of_range(void* context, int64_t item, int thread) noexcept nogil:
    cdef ChunkRange* chunk_range = <ChunkRange*>context
    cdef Chunk* chunk = chunk_range.rows.pool.chunks + item
    sum_chunk(
        chunk_range.rows, chunk_range.request, chunk_range.first_chunk + item, thread, &chunk.sums,
        chunk.marks,
    )


cdef inline void report_marks(
    const Rows* rows, const Request* request, int64_t chunk, const uint32_t* marks
) noexcept nogil:
    cdef int64_t row
    cdef uint32_t left
    cdef int word
    for word in range(rows.pool.chunk_rows // 32):
        left = marks[word]
        while left != 0:
            row = chunk * rows.pool.chunk_rows + word * 32 + lowest_bit(left)
            request.sink.accept(
                request.sink.context, rows.index[row] if rows.index != NULL else row
            )
            left &= left - 1


cdef inline Status sweep_rows(void* context, const Request* request, Sums* sums) noexcept nogil:
    cdef Rows* rows = <Rows*>context
    cdef ThreadPool* pool = rows.pool
    cdef int64_t chunks = ceiling(rows.source.rows, request.stride * pool.chunk_rows)
    cdef ChunkRange chunk_range = ChunkRange(rows=rows, request=request, first_chunk=0)
    cdef int threads = pool.threads if request.totals == NULL else 1  # totals are shared
    cdef int64_t count, i
    cdef Request unstrided, keeping
    if request.want & LEVERAGE and request.leverages == NULL:
        keeping = request[0]
        keeping.leverages, keeping.theta = rows.leverages, NULL
        memset(&rows.data.added, 0, sizeof(Array))
        rows.data.added.data, rows.data.added.columns = <const char*>rows.leverages, 1
        rows.data.added.row_stride = sizeof(double)
        return sweep_rows(rows, &keeping, sums)
    if request.stride > 1 and rows.sample != NULL:
        unstrided, rows.sample.data = request[0], every_nth_row(&rows.data, PILOT_STRIDE)
        unstrided.stride = 1
        return sweep_rows(rows.sample, &unstrided, sums)
    pool.rows_swept += <double>rows.source.rows / request.stride
    if request.want & HESSIAN:
        pool.hessian_rows += <double>rows.source.rows / request.stride
    if chunks == 1:
        sum_chunk(rows, request, 0, 0, sums, pool.chunks.marks)
        if request.sink != NULL:
            report_marks(rows, request, 0, pool.chunks.marks)
        return INTERRUPTED if interrupted(&pool.monitor) else OK
    if interrupted(&pool.monitor):
        return INTERRUPTED
    clear_sums(sums, request)
    while chunk_range.first_chunk < chunks:
        count = min(<int64_t>pool.chunk_slots, chunks - chunk_range.first_chunk)
        platform_parallel_for(count, threads, sum_chunk_of_range, &chunk_range)
        for i in range(count):
            add_sums(sums, &pool.chunks[i].sums, request)
            if request.sink != NULL:
                report_marks(rows, request, chunk_range.first_chunk + i, pool.chunks[i].marks)
        if interrupted(&pool.monitor):
            return INTERRUPTED
        chunk_range.first_chunk += count
    return OK
