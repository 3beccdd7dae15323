# Loops over the caller's input that NumPy has no quick way to do.

from mvr._engine.base.simd cimport prefetch


def number_objects(labels):
    """Each one's position among the distinct ones, and those, in their first order."""
    cdef Call call = Call.__new__(Call)
    positions = empty(len(labels), np.int64)
    cdef int64_t* codes = <int64_t*>call.borrow(positions).buf
    cdef void** objects = <void**>call.borrow(np.ascontiguousarray(labels, object)).buf
    cdef dict numbers = {}
    cdef Py_ssize_t count = len(labels), i
    for i in range(count):
        prefetch(<const char*>objects[min(i + 16, count - 1)])
        label = <object>objects[i]
        number = numbers.get(label)
        if number is None:
            number = numbers[label] = len(numbers)
        codes[i] = number
    return positions, np.fromiter(numbers, object, len(numbers))
