# The Source for rows in this process's memory.

from libc.stdint cimport int64_t

from mvr._engine.base.arena cimport Arena, allocate, allocate_doubles
from mvr._engine.base.request cimport Source
from mvr._engine.base.sums cimport Shape
from mvr._engine.base.tuning cimport CACHE_DOUBLES, MAX_WORKING_SET, PILOT_STRIDE, SAMPLE_DOUBLES
from mvr._engine.base.types cimport BLOCK, OK, Data, Design, Status
from mvr._engine.blocks.loader cimport block_size
from mvr._engine.sources.buffers cimport Buffers, allocate_buffers, ceiling
from mvr._engine.sources.extremes cimport find_tails_of_rows
from mvr._engine.sources.locate cimport locate_data
from mvr._engine.sources.sweep cimport Cached, Rows, sweep_rows


cdef inline Status locate_rows(void* context, Design* design) noexcept nogil:
    locate_data(design, &(<Rows*>context).data)
    return OK


cdef inline Source* subset_of_rows(void* context, const int64_t* index, int count) noexcept nogil:
    cdef Rows* rows = <Rows*>context
    rows.subset.cache = rows.subset_cache if count <= rows.subset_room else NULL
    open_rows(rows.subset, &rows.data, count)
    rows.subset.index = index
    return &rows.subset.source


cdef inline void open_rows(Rows* rows, const Data* data, int64_t count) noexcept nogil:
    """Point the source at data of the shape that it was laid out for."""
    cdef int64_t block
    rows.data = data[0]
    rows.index = NULL
    if rows.cache != NULL:
        for block in range(ceiling(count, BLOCK)):
            rows.cached[block].version = -1
    rows.source = Source(
        context=rows, rows=count, samples=True, guesses=False, distant=False, sweep=sweep_rows,
        locate=locate_rows, find_tails=find_tails_of_rows, subset=NULL,
    )
    if rows.subset != NULL:
        rows.source.subset = subset_of_rows
    if rows.sample != NULL:
        open_rows(rows.sample, data, ceiling(count, PILOT_STRIDE))


cdef inline int64_t cache_size(int64_t count, Shape shape) noexcept nogil:
    return ceiling(count, BLOCK) * block_size(shape)


cdef inline void allocate_cache(
    Rows* rows, Arena* arena, int64_t count, Shape shape
) noexcept nogil:
    rows.cache = allocate_doubles(arena, cache_size(count, shape))
    rows.cached = <Cached*>allocate(arena, ceiling(count, BLOCK) * sizeof(Cached))


cdef inline void allocate_rows(
    Rows* rows, Rows* subset, Rows* sample, Buffers* buffers, Arena* arena, int64_t count,
    Shape shape, int threads,
) noexcept nogil:
    """Lay out a source of `count` rows. The subset and the sample may each be NULL."""
    allocate_buffers(buffers, arena, count, shape, threads)
    rows.buffers, rows.subset, rows.sample, rows.cache = buffers, subset, NULL, NULL
    if cache_size(count, shape) <= CACHE_DOUBLES and not shape.few_entries:
        allocate_cache(rows, arena, count, shape)
    if subset != NULL:
        subset.buffers, subset.subset, subset.sample = buffers, NULL, NULL
        rows.subset_room = BLOCK * max(SAMPLE_DOUBLES // block_size(shape), <int64_t>4)
        rows.subset_room = min(rows.subset_room, count, <int64_t>MAX_WORKING_SET)
        allocate_cache(subset, arena, rows.subset_room, shape)
        rows.subset_cache = subset.cache
    if sample == NULL:
        return
    count = ceiling(count, PILOT_STRIDE)
    if shape.few_entries or cache_size(count, shape) <= SAMPLE_DOUBLES:
        rows.sample = sample
        sample.buffers, sample.subset, sample.sample, sample.cache = buffers, NULL, NULL, NULL
        if not shape.few_entries:
            allocate_cache(sample, arena, count, shape)
