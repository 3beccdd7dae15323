# Fetch the next block from memory while this one is worked on.
#
# A core keeps only a few cache lines in flight, so asking for a whole block at once would stall
# it. Instead the kernels each ask for a share, sized by how often they asked during the last block.

from libc.stdint cimport int64_t

from mvr._engine.arena cimport CACHE_LINE
from mvr._engine.simd cimport prefetch
from mvr._engine.types cimport Array, Data


cdef struct Stream:
    # Runs of adjacent cache lines: a single one in C order, and one for each column in Fortran's.
    const char* run
    int64_t step
    int length
    int runs


cdef struct Ahead:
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
    if array.data != NULL and 0 < array.row_stride <= CACHE_LINE + row_major * 16 * array.columns:
        stream.run = array.data + first * array.row_stride
        stream.length = rows * array.row_stride // CACHE_LINE + 1
        stream.runs = 1 if row_major else array.columns
    return stream


cdef inline void look_nowhere(Ahead* ahead) noexcept nogil:
    ahead.share = 0


cdef inline void look_ahead(Ahead* ahead, const Data* data, int64_t first, int rows) noexcept nogil:
    ahead.now, ahead.then = stream_of(&data.x, first, rows), stream_of(&data.z, first, rows)
    ahead.share = ahead.now.runs * ahead.now.length + ahead.then.runs * ahead.then.length
    ahead.share = ahead.share // max(ahead.calls, <int64_t>1) + 1
    ahead.left = ahead.calls = 0


cdef inline void fetch_across_runs(Ahead* ahead) noexcept nogil:
    cdef int _line
    for _line in range(ahead.share):
        if ahead.left == 0:
            if ahead.now.runs == 0:
                ahead.now, ahead.then = ahead.then, ahead.now
            if ahead.now.runs == 0:
                ahead.share = 0
                return
            ahead.next, ahead.left = ahead.now.run, ahead.now.length
            ahead.now.run += ahead.now.step
            ahead.now.runs -= 1
        prefetch(ahead.next)
        ahead.next += CACHE_LINE
        ahead.left -= 1


cdef inline void fetch_lines(Ahead* ahead) noexcept nogil:
    cdef int line
    if ahead.share > ahead.left:
        fetch_across_runs(ahead)
        return
    for line in range(ahead.share):
        prefetch(ahead.next + line * CACHE_LINE)
    ahead.next += ahead.share * CACHE_LINE
    ahead.left -= ahead.share


cdef inline void fetch_share(Ahead* ahead) noexcept nogil:
    ahead.calls += 1
    if ahead.share > 0:
        fetch_lines(ahead)
