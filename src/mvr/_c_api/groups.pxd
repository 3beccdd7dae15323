# From a C caller's codes of clusters or periods to the engine's, which leave no number unused.
#
# The work and the memory follow the rows, however large group_count is.

from libc.stdint cimport int64_t

from mvr._engine.base.options cimport Options
from mvr._engine.base.types cimport HAC, Data, Grouping
from mvr._engine.sources.locate cimport is_present


cdef enum:  # what a code has
    NO_ROW
    NO_WEIGHT
    WEIGHT


cdef inline int64_t table_size(const Data* data, int64_t count) noexcept nogil:
    """It has an entry for every code; or if those far outnumber the rows, for each that occurs."""
    return count if count <= 2 * data.rows else data.rows


cdef inline int64_t room_to_renumber(const Data* data, const Options* options) noexcept nogil:
    """In int64 values."""
    cdef bint has_weights = data.weights.data != NULL or data.counts.data != NULL
    if options.grouping_count == 0 or options.groupings[0].codes == NULL and not has_weights:
        return 0
    return data.rows + 2 * table_size(data, options.groupings[0].count)


cdef inline void sift_down(int64_t* heap, int64_t top, int64_t count) noexcept nogil:
    cdef int64_t child = 2 * top + 1
    while child < count:
        child += child + 1 < count and heap[child + 1] > heap[child]
        if heap[top] >= heap[child]:
            return
        heap[top], heap[child] = heap[child], heap[top]
        top, child = child, 2 * child + 1


cdef inline int64_t sort_distinct(int64_t* values, int64_t count) noexcept nogil:
    """Returns how many are left. It is a heapsort, since qsort may allocate."""
    cdef int64_t i, kept = 0
    for i in range(count // 2 - 1, -1, -1):
        sift_down(values, i, count)
    for i in range(count - 1, 0, -1):
        values[0], values[i] = values[i], values[0]
        sift_down(values, 0, i)
    for i in range(count):
        if kept == 0 or values[i] != values[kept - 1]:
            values[kept] = values[i]
            kept += 1
    return kept


cdef inline int64_t position_of(int64_t value, const int64_t* values, int64_t count) noexcept nogil:
    cdef int64_t low = 0
    while count > 1:
        low += count // 2 if values[low + count // 2] <= value else 0
        count -= count // 2
    return low


cdef inline int64_t renumber_groups(
    Options* options, const Data* data, int64_t* room
) noexcept nogil:
    """Keep the groups that have weight. Returns the number of periods, gaps included.

    A period that has no row is a gap in time. One whose rows have no weight is closed up.
    """
    cdef Grouping* grouping = &options.groupings[0]
    cdef int64_t size = table_size(data, grouping.count)
    cdef int64_t* codes = room  # each row's entry in the table, or -1; and then its new number
    cdef int64_t* times = codes + data.rows  # each entry's code, and then each new number's time
    cdef int64_t* numbers = times + size  # what each entry has, and then its new number
    cdef int64_t row, entry, has, periods, count = 0, closed = 0
    cdef bint is_sparse = size < grouping.count
    for row in range(data.rows):
        codes[row] = row if grouping.codes == NULL else grouping.codes[row]
        codes[row] = codes[row] if 0 <= codes[row] < grouping.count else -1
    for entry in range(size):
        times[entry], numbers[entry] = codes[entry] if is_sparse else entry, NO_ROW
    size = sort_distinct(times, size) if is_sparse else size
    for row in range(data.rows):
        if codes[row] >= 0:
            codes[row] = entry = position_of(codes[row], times, size) if is_sparse else codes[row]
            has = WEIGHT if is_present(data, row) else NO_WEIGHT
            numbers[entry] = max(numbers[entry], has)
    for entry in range(size):
        has, numbers[entry], times[count] = numbers[entry], count, times[entry] - closed
        count, closed = count + (has == WEIGHT), closed + (has == NO_WEIGHT)
    for row in range(data.rows):  # one without weight may go into any group
        codes[row] = 0 if codes[row] < 0 else min(numbers[codes[row]], count - 1)
    # A count beyond the rows may be any upper bound, so there only the periods' span counts.
    periods = grouping.count - closed
    if grouping.count > data.rows and count > 0:
        periods = times[count - 1] - times[0] + 1
    for entry in range(count - 1, -1, -1):
        times[entry] -= times[0]
    options.times = times if options.covariance == HAC else NULL
    grouping.codes, grouping.count = codes, count
    return periods
