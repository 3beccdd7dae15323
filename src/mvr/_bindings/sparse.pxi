# Dense rows that are mostly zeros, into compressed sparse ones.

from mvr._engine.blocks.loader cimport element


cdef int64_t compress_rows(
    const Array* x, int64_t rows, int64_t room, int64_t* starts, int* indices, double* values
) noexcept nogil:
    cdef Array array = x[0]
    cdef int64_t count = 0, row
    cdef double value
    cdef int j
    for row in range(rows):
        starts[row] = count
        if count + array.columns > room:
            return -1
        for j in range(array.columns):
            value = element(&array, row, j)
            indices[count], values[count] = j, value
            count += value != 0
    starts[rows] = count
    return count


def compress(matrix, int64_t room):
    """The values, indices and starts, or None if they come within a row of `room` entries."""
    cdef Call call = Call.__new__(Call)
    cdef int64_t count
    call.read(&call.data.x, matrix, True)
    values, indices, starts = empty(room), empty(room, np.intc), empty(len(matrix) + 1, np.int64)
    cdef double* to_values = call.doubles(values)
    cdef int* to_indices = <int*>call.borrow(indices).buf
    cdef int64_t* to_starts = <int64_t*>call.borrow(starts).buf
    with nogil:
        count = compress_rows(&call.data.x, call.data.rows, room, to_starts, to_indices, to_values)
    return None if count < 0 else (values[:count], indices[:count], starts)


def full_columns(indices, starts, int columns):
    """From contiguous indices of C's int."""
    cdef Call call = Call.__new__(Call)
    counts = np.zeros(columns, np.int64)
    cdef const int* column = <const int*>call.borrow(indices).buf
    cdef int64_t* count = <int64_t*>call.borrow(counts).buf
    cdef int64_t entries = starts[-1], a
    for a in range(entries):
        count[column[a]] += 1
    return counts == len(starts) - 1
