# The Source for rows in this process's memory.

from libc.stdint cimport int64_t

from mvr._engine.base.arena cimport Arena, allocate, allocate_doubles
from mvr._engine.base.sums cimport Shape
from mvr._engine.base.tuning cimport CACHE_DOUBLES, MAX_WORKING_SET
from mvr._engine.base.types cimport BLOCK, OK, Data, Design, Source, Status
from mvr._engine.kernels.loader cimport panel_size
from mvr._engine.sources.extremes cimport find_tails_of_rows
from mvr._engine.sources.locate cimport locate_data
from mvr._engine.sources.sweep cimport Cached, Rows, sweep_rows
from mvr._engine.sources.thread_pool cimport ThreadPool, allocate_thread_pool, ceiling


cdef inline Status locate_rows(void* context, Design* design) noexcept nogil:
    locate_data(design, &(<Rows*>context).data)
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
        context=rows, rows=count, samples=True, sweep=sweep_rows, locate=locate_rows,
        find_tails=find_tails_of_rows, subset=NULL,
    )
    if rows.subset != NULL:
        rows.source.subset = subset_of_rows


cdef inline void allocate_cache(
    Rows* rows, Arena* arena, int64_t count, Shape shape
) noexcept nogil:
    rows.cache = allocate_doubles(arena, ceiling(count, BLOCK) * panel_size(shape))
    rows.cached = <Cached*>allocate(arena, ceiling(count, BLOCK) * sizeof(Cached))


cdef inline void allocate_rows(
    Rows* rows, Rows* subset, ThreadPool* pool, Arena* arena, int64_t count, Shape shape,
    int threads,
) noexcept nogil:
    """Lay out a source of `count` rows. Without a subset it will offer none."""
    allocate_thread_pool(pool, arena, count, shape, threads)
    rows.pool, rows.subset, rows.cache = pool, subset, NULL
    if ceiling(count, BLOCK) * panel_size(shape) <= CACHE_DOUBLES:
        allocate_cache(rows, arena, count, shape)
    if subset != NULL:
        subset.pool, subset.subset = pool, NULL
        allocate_cache(subset, arena, min(count, <int64_t>MAX_WORKING_SET), shape)
