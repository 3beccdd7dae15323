# A sweep over rows in this process's memory.
#
# Rows fall into chunks whose bounds depend on the data's shape alone. Threads sum chunks in any
# order, and the chunks are then added in theirs, so the thread count changes no bit.

from libc.stdint cimport int64_t, uint32_t
from libc.string cimport memset

from mvr._engine.base.request cimport COMPARISON, HESSIAN, LEVERAGES, Request, Source, Sums
from mvr._engine.base.sums cimport add_sums, clear_sums
from mvr._engine.base.tuning cimport NEAR_DOUBLES, PILOT_STRIDE
from mvr._engine.base.types cimport (
    BLOCK,
    INTERRUPTED,
    OK,
    Data,
    Design,
    Status,
    interrupted,
    vector_of,
)
from mvr._engine.blocks.loader cimport Span, load_block, padded, without_needless_index, x_columns
from mvr._engine.blocks.prefetch cimport (
    Prefetcher,
    plan_prefetch,
    plan_prefetch_of_doubles,
    prefetch_listed,
    stop_prefetch,
)
from mvr._engine.blocks.sparse_loader cimport find_places, load_entries, suits_entries
from mvr._engine.kernels.block cimport add_block
from mvr._engine.kernels.derivatives cimport PerRow
from mvr._engine.kernels.effects cimport subtract_effects
from mvr._engine.platform.platform cimport platform_parallel_for
from mvr._engine.sources.buffers cimport Buffers, Chunk, block_rows, ceiling, per_row_of


cdef extern from * nogil:
    int lowest_bit "__builtin_ctz"(uint32_t bits)


cdef struct Cached:
    int version  # of the design, or -1
    bint has_weight


cdef struct Rows:
    Source source
    Data data
    const int64_t* index  # the rows of a subset
    Buffers* buffers
    double* leverages  # room for Data.added, and for the last block's padding
    double* cache  # every block, or NULL
    Cached* cached  # what each of them holds
    Rows* subset
    double* subset_cache
    int64_t subset_room  # the rows that it holds
    Rows* sample  # every PILOT_STRIDE-th row, or NULL where blocks of rows stand in


cdef struct ChunkRange:
    Rows* rows
    const Request* request
    int64_t first_chunk
    double reach  # over the earlier chunks. Once the Guard has abandoned the sums, none is taken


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
    return Span(first=first, count=min(count, rows.source.rows - first), index=rows.index)


cdef inline double* cached_block(Rows* rows, const Design* design, int64_t first) noexcept nogil:
    """The block from this row on, converted anew if it is stale. NULL if it has no weight."""
    cdef Cached* cached = rows.cached + first // BLOCK
    cdef double* block = rows.cache + first // BLOCK * rows.buffers.block_size
    if cached.version != design.version:
        cached.version = design.version
        cached.has_weight = load_block(
            block, &rows.data, design, span_from(rows, first - first % BLOCK, BLOCK), NULL
        )
    return block + first % BLOCK if cached.has_weight else NULL


cdef inline void prefetch_for_cache(
    Prefetcher* prefetcher, const Rows* rows, int64_t first, int height, bint stale
) noexcept nogil:
    """Fetch the next block: its input rows if this one had to be converted, else its cache."""
    cdef int64_t size = rows.buffers.block_size
    first += BLOCK
    if first + height >= rows.source.rows or rows.source.rows // BLOCK * size < NEAR_DOUBLES:
        stop_prefetch(prefetcher)
    elif not stale:
        plan_prefetch_of_doubles(prefetcher, rows.cache + first // BLOCK * size, size)
    elif rows.index == NULL:
        plan_prefetch(prefetcher, &rows.data, first, height)


cdef inline void choose_layout(
    PerRow* per_row, const Data* data, const Request* request
) noexcept nogil:
    per_row.entries = NULL
    if suits_entries(request):
        find_places(per_row.sides, data, request.design)
        per_row.entries = per_row.sides


cdef inline void sum_chunk(
    const ChunkRange* chunk_range, int64_t chunk, int thread, Sums* sums, uint32_t* marks
) noexcept nogil:
    cdef Rows* rows = chunk_range.rows
    cdef const Request* request = chunk_range.request
    cdef Buffers* buffers = rows.buffers
    cdef double* block = buffers.blocks + thread * buffers.block_size
    cdef PerRow* per_row = per_row_of(buffers, thread)
    cdef Prefetcher* prefetcher = &per_row.prefetcher
    cdef int height = block_rows(request)
    # The columns are not yet final when their Gram matrix is taken, which has no theta.
    cdef bint cached = (
        rows.cache != NULL and request.theta != NULL and request.effects.absorbed == NULL
    )
    cdef bint stale = False
    cdef Span span
    cdef int offset
    clear_sums(sums, request)
    sums.greatest.reach = chunk_range.reach
    stop_prefetch(prefetcher)
    choose_layout(per_row, &rows.data, request)
    if request.rows.sink != NULL:
        memset(marks, 0, buffers.chunk_rows // 8)
    for offset from 0 <= offset < buffers.chunk_rows by height:
        span = span_from(rows, (chunk * buffers.chunk_rows + offset) * request.stride, height)
        if span.first >= rows.source.rows:
            return
        if per_row.entries != NULL:
            if not load_entries(block, per_row.sides, &rows.data, request.design, span):
                continue
        elif cached:
            if span.first % BLOCK == 0:
                stale = rows.cached[span.first // BLOCK].version != request.design.version
            prefetch_for_cache(prefetcher, rows, span.first, height, stale)
            block = cached_block(rows, request.design, span.first)
            if block == NULL:
                continue
        else:
            span = without_needless_index(span)
            if span.index == NULL:
                plan_prefetch(prefetcher, &rows.data, span.first + request.stride * height, height)
            else:
                prefetch_listed(prefetcher, &rows.data, span.index + span.first, span.count)
            if not load_block(block, &rows.data, request.design, span, prefetcher):
                continue
            if request.effects.absorbed != NULL and request.kind != COMPARISON:
                subtract_effects(
                    <double*>x_columns(block), request.design.x.count, request.effects.mean,
                    request.effects.absorbed, span,
                )
        per_row.span = span
        add_block(
            block, padded(span.count), span.first, request, per_row, sums, marks + offset // 32
        )


cdef inline void sum_chunk_of_range(void* context, int64_t item, int thread) noexcept nogil:
    cdef ChunkRange* chunk_range = <ChunkRange*>context
    cdef Chunk* chunk = chunk_range.rows.buffers.chunks + item
    sum_chunk(chunk_range, chunk_range.first_chunk + item, thread, &chunk.sums, chunk.marks)


cdef inline void report_marks(
    const Rows* rows, const Request* request, int64_t chunk, const uint32_t* marks
) noexcept nogil:
    cdef int64_t row
    cdef uint32_t left
    cdef int word
    for word in range(rows.buffers.chunk_rows // 32):
        left = marks[word]
        while left != 0:
            row = chunk * rows.buffers.chunk_rows + word * 32 + lowest_bit(left)
            request.rows.sink.accept(
                request.rows.sink.context, rows.index[row] if rows.index != NULL else row
            )
            left &= left - 1


cdef inline Status sweep_rows(void* context, const Request* request, Sums* sums) noexcept nogil:
    cdef Rows* rows = <Rows*>context
    cdef Buffers* buffers = rows.buffers
    cdef int64_t chunks = ceiling(rows.source.rows, request.stride * buffers.chunk_rows)
    cdef ChunkRange chunk_range = ChunkRange(rows=rows, request=request, first_chunk=0, reach=0)
    cdef bint shares_totals = request.groups.totals != NULL or request.leave_out.shares != NULL
    cdef int threads = 1 if shares_totals else buffers.threads
    cdef int64_t count, i
    cdef Request unstrided, keeping
    cdef Rows listed
    if request.rows.listed != NULL and rows.index == NULL:
        listed = rows[0]
        listed.index, listed.source.rows = request.rows.listed, request.rows.count
        listed.cache = NULL
        return sweep_rows(&listed, request, sums)
    if request.kind == LEVERAGES and request.leverages == NULL:
        keeping = request[0]
        keeping.leverages, keeping.theta = rows.leverages, NULL
        rows.data.added = vector_of(rows.leverages)
        return sweep_rows(rows, &keeping, sums)
    if request.stride > 1 and rows.sample != NULL:
        unstrided, rows.sample.data = request[0], every_nth_row(&rows.data, PILOT_STRIDE)
        unstrided.stride = 1
        return sweep_rows(rows.sample, &unstrided, sums)
    buffers.rows_swept += <double>rows.source.rows / request.stride
    if request.outputs & HESSIAN:
        buffers.hessian_rows += <double>rows.source.rows / request.stride
    if chunks == 1:
        sum_chunk(&chunk_range, 0, 0, sums, buffers.chunks.marks)
        if request.rows.sink != NULL:
            report_marks(rows, request, 0, buffers.chunks.marks)
        return INTERRUPTED if interrupted(&buffers.monitor) else OK
    if interrupted(&buffers.monitor):
        return INTERRUPTED
    clear_sums(sums, request)
    while chunk_range.first_chunk < chunks:
        count = min(<int64_t>buffers.chunk_slots, chunks - chunk_range.first_chunk)
        platform_parallel_for(count, threads, sum_chunk_of_range, &chunk_range)
        for i in range(count):
            add_sums(sums, &buffers.chunks[i].sums, request)
            if request.rows.sink != NULL:
                report_marks(rows, request, chunk_range.first_chunk + i, buffers.chunks[i].marks)
        if interrupted(&buffers.monitor):
            return INTERRUPTED
        chunk_range.first_chunk += count
        chunk_range.reach = sums.greatest.reach
    return OK
