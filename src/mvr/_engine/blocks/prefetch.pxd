# Fetch the next block from memory while this one is worked on.
#
# A core keeps only a few cache lines in flight, so asking for a whole block at once would stall
# it. Instead the kernels each ask for a share, sized by how often they asked during the last block.

from libc.stdint cimport int64_t

from mvr._engine.base.arena cimport CACHE_LINE
from mvr._engine.base.simd cimport prefetch, unrolled
from mvr._engine.base.types cimport Array, Data


cdef struct Stream:
    # Runs of adjacent cache lines: a single one in C order, and one for each column in Fortran's.
    const char* run
    int64_t step
    int length
    int runs


cdef struct Prefetcher:
    Stream now
    Stream then  # that of Z
    const char* next
    int left  # lines of its run
    int share  # lines for each call
    int64_t calls


cdef inline Stream stream_of(const Array* array, int64_t first, int rows) noexcept nogil:
    """No runs, unless the rows are dense enough to be worth fetching whole."""
    cdef Stream stream = Stream(run=NULL, step=array.column_stride, length=0, runs=0)
    cdef bint row_major = 0 < array.column_stride < array.row_stride
    if array.starts != NULL:
        return stream
    if array.data != NULL and 0 < array.row_stride <= CACHE_LINE + row_major * 16 * array.columns:
        stream.run = array.data + first * array.row_stride
        stream.length = rows * array.row_stride // CACHE_LINE + 1
        stream.runs = 1 if row_major else array.columns
    return stream


cdef inline void stop_prefetch(Prefetcher* prefetcher) noexcept nogil:
    prefetcher.share = 0


cdef inline void plan_streams(Prefetcher* prefetcher, Stream x, Stream z) noexcept nogil:
    prefetcher.now, prefetcher.then = x, z
    prefetcher.share = x.runs * x.length + z.runs * z.length
    prefetcher.share = prefetcher.share // max(prefetcher.calls, <int64_t>1) + 1
    prefetcher.left = prefetcher.calls = 0


cdef inline void plan_prefetch(
    Prefetcher* prefetcher, const Data* data, int64_t first, int rows
) noexcept nogil:
    plan_streams(prefetcher, stream_of(&data.x, first, rows), stream_of(&data.z, first, rows))


cdef inline void prefetch_listed(
    Prefetcher* prefetcher, const Data* data, const int64_t* rows, int count
) noexcept nogil:
    """Scattered rows form no stream, so ask for the start of each at once."""
    cdef int i
    stop_prefetch(prefetcher)
    if data.x.starts == NULL:
        for i in range(count):
            prefetch(data.x.data + rows[i] * data.x.row_stride)
            prefetch(data.y.data + rows[i] * data.y.row_stride)


cdef inline unrolled prefetch_groups(
    const double* table, int pitch, const int64_t* codes, const double* w, int rows
) noexcept nogil:
    """Each row's row of a table. With many clusters, most of it lies outside the cache.

    It must be inlined, since GCC drops the call of a function that only prefetches.
    """
    cdef int i, j
    for i in range(rows):
        if w[i] != 0:
            for j in range(0, pitch + 7, 8):
                prefetch(<const char*>(table + pitch * codes[i] + min(j, pitch - 1)))


cdef inline void plan_prefetch_of_doubles(
    Prefetcher* prefetcher, const double* first, int64_t count
) noexcept nogil:
    cdef Stream stream = Stream(run=<const char*>first, step=0, length=count // 8, runs=1)
    plan_streams(prefetcher, stream, Stream(run=NULL, step=0, length=0, runs=0))


cdef inline void fetch_across_runs(Prefetcher* prefetcher) noexcept nogil:
    cdef int _line
    for _line in range(prefetcher.share):
        if prefetcher.left == 0:
            if prefetcher.now.runs == 0:
                prefetcher.now, prefetcher.then = prefetcher.then, prefetcher.now
            if prefetcher.now.runs == 0:
                prefetcher.share = 0
                return
            prefetcher.next, prefetcher.left = prefetcher.now.run, prefetcher.now.length
            prefetcher.now.run += prefetcher.now.step
            prefetcher.now.runs -= 1
        prefetch(prefetcher.next)
        prefetcher.next += CACHE_LINE
        prefetcher.left -= 1


cdef inline void fetch_lines(Prefetcher* prefetcher) noexcept nogil:
    cdef int line
    if prefetcher.share > prefetcher.left:
        fetch_across_runs(prefetcher)
        return
    for line in range(prefetcher.share):
        prefetch(prefetcher.next + line * CACHE_LINE)
    prefetcher.next += prefetcher.share * CACHE_LINE
    prefetcher.left -= prefetcher.share


cdef inline void prefetch_share(Prefetcher* prefetcher) noexcept nogil:
    prefetcher.calls += 1
    if prefetcher.share > 0:
        fetch_lines(prefetcher)
