# The source for rows in this process's memory.
#
# Rows fall into chunks whose bounds depend on the data's shape alone. Threads sum chunks in any
# order, and the chunks are then added in theirs, so the thread count changes no bit.

from libc.math cimport INFINITY
from libc.stdint cimport int64_t, uint32_t
from libc.string cimport memset

from mvr._engine.ahead cimport Ahead, look_ahead, look_nowhere
from mvr._engine.arena cimport CACHE_LINE, Arena, take, take_doubles
from mvr._engine.block cimport add_block
from mvr._engine.linalg cimport fill
from mvr._engine.loader cimport (
    SAMPLE,
    Span,
    load_panel,
    locate_side,
    padded,
    panel_size,
    sample_rows,
    spread_columns,
    weight_factor,
)
from mvr._engine.platform cimport platform_default_threads, platform_parallel_for
from mvr._engine.products cimport combine
from mvr._engine.sums cimport Shape, add_sums, clear_sums, packed_capacity, take_sums
from mvr._engine.terms cimport Terms
from mvr._engine.types cimport (
    BLOCK,
    GRAM,
    HESSIAN,
    INTERRUPTED,
    MEAT,
    OK,
    PITCH,
    Data,
    Design,
    Monitor,
    Request,
    Source,
    Status,
    Sums,
    interrupted,
)


cdef enum:
    CHUNK_ROWS = 4096  # at most
    MARK_WORDS = 128  # a bit for each of them
    SUBSET_ROWS = 4096  # at most
    TAIL_RANK = 8  # the order statistic of a sample that estimates a tail's limit
    CACHE_DOUBLES = 1 << 17  # data this small is converted once and kept
    WAVE_DOUBLES = 1 << 20  # room for the chunks that are summed between two additions
    WAVE_WORK = 1 << 29  # a thread's multiply-adds between two looks at the monitor
    THREAD_WORK = 1 << 20  # multiply-adds in a sweep that repay one more thread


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


cdef inline Status locate_rows(void* context, Design* design) noexcept nogil:
    cdef const Data* data = &(<Rows*>context).data
    cdef int64_t sample[SAMPLE]
    cdef int count = sample_rows(sample, data)
    design.weight_factor = weight_factor(data, sample, count)
    locate_side(&design.mean, &data.x, &data.y, sample, count)
    if not design.shared:
        locate_side(&design.spread, &data.z, NULL, sample, count)
    return OK


cdef inline void keep_smallest(double* ranked, double value) noexcept nogil:
    cdef int i
    if value < ranked[TAIL_RANK - 1]:
        for i in range(TAIL_RANK):
            ranked[i], value = min(ranked[i], value), max(ranked[i], value)


cdef inline Status find_tails_of_rows(void* context, Request* request, int count) noexcept nogil:
    cdef Rows* rows = <Rows*>context
    cdef const Design* design = request.design
    cdef double* panel = rows.crew.panels
    cdef double* t = terms_of(rows.crew, 0).t
    cdef int64_t step = max(count // TAIL_RANK, 1) | 1  # odd, to miss the commonest periods
    cdef int64_t index[BLOCK]
    cdef double lowest[TAIL_RANK]
    cdef double highest[TAIL_RANK]
    cdef Span span = Span(first=0, count=0, index=&index[0], omitted=-1)
    cdef int64_t row = 0
    cdef int i
    fill(lowest, INFINITY, TAIL_RANK)
    fill(highest, INFINITY, TAIL_RANK)
    while row < rows.source.rows:
        span.count = 0
        while span.count < BLOCK and row < rows.source.rows:
            index[span.count] = row
            span.count += 1
            row += step
        if not load_panel(panel, &rows.data, design, span, NULL):
            continue
        combine(
            t, spread_columns(panel, design), design.spread.width,
            request.theta + design.mean.width, padded(span.count),
        )
        for i in range(span.count):
            if panel[i] != 0:
                keep_smallest(lowest, t[i])
                keep_smallest(highest, -t[i])
    request.low, request.high = lowest[TAIL_RANK - 1], -highest[TAIL_RANK - 1]
    return OK


cdef inline Source* subset_of_rows(void* context, const int64_t* index, int count) noexcept nogil:
    cdef Rows* rows = <Rows*>context
    open_rows(rows.subset, &rows.data, count)
    rows.subset.index, rows.subset.omitted = index, rows.omitted
    return &rows.subset.source


cdef inline void open_rows(Rows* rows, const Data* data, int64_t count) noexcept nogil:
    """Point the source at data of the shape that it was laid out for."""
    cdef int64_t block
    rows.data = data[0]
    rows.index, rows.omitted = NULL, -1
    for block in range(ceiling(count, BLOCK) if rows.cache != NULL else 0):
        rows.cached[block].version = -1
    rows.source = Source(
        context=rows, rows=count, sweep=sweep_rows, locate=locate_rows,
        find_tails=find_tails_of_rows, subset=NULL,
    )
    if rows.subset != NULL:
        rows.source.subset = subset_of_rows


cdef inline void take_cache(Rows* rows, Arena* arena, int64_t count, Shape shape) noexcept nogil:
    rows.cache = take_doubles(arena, ceiling(count, BLOCK) * panel_size(shape))
    rows.cached = <Cached*>take(arena, ceiling(count, BLOCK) * sizeof(Cached))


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


cdef inline void take_rows(
    Rows* rows, Rows* subset, Crew* crew, Arena* arena, int64_t count, Shape shape, int threads
) noexcept nogil:
    """Lay out a source of `count` rows. Without a subset it will offer none."""
    take_crew(crew, arena, count, shape, threads)
    rows.crew, rows.subset, rows.cache = crew, subset, NULL
    if ceiling(count, BLOCK) * panel_size(shape) <= CACHE_DOUBLES:
        take_cache(rows, arena, count, shape)
    if subset != NULL:
        subset.crew, subset.subset = crew, NULL
        take_cache(subset, arena, min(count, <int64_t>SUBSET_ROWS), shape)
