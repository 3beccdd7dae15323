# Loops over the caller's input that NumPy has no quick way to do.

from libc.stdint cimport uint64_t
from libc.string cimport memcmp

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


cdef inline uint64_t hash_of(const char* item, Py_ssize_t size) noexcept nogil:
    """Its high bits are the well mixed ones. `size` is a multiple of 4."""
    cdef uint64_t mixed = 0, word
    cdef Py_ssize_t i
    for i in range(0, size, 8):
        word = 0
        if i + 8 <= size:
            memcpy(&word, item + i, 8)
        else:
            memcpy(&word, item + i, 4)
        mixed ^= word
        mixed = (mixed ^ mixed >> 32) * 0x9E3779B97F4A7C15ULL  # 2**64 over the golden ratio
    return mixed


cdef struct Items:
    const char* bytes
    Py_ssize_t count
    Py_ssize_t size
    uint64_t* hashes
    int64_t* codes
    int64_t* firsts


cdef Py_ssize_t fill_table(Items* items, int32_t* slots, int bits) noexcept nogil:
    """The number of distinct items, or -1 if the table is too small. A slot has a code plus 1."""
    cdef Py_ssize_t distinct = 0, size = items.size, i
    cdef uint64_t slot, last = (<uint64_t>1 << bits) - 1
    cdef int32_t ahead
    for i in range(items.count):
        # With many labels, the slot and the item that it leads to have both left the cache.
        prefetch(<const char*>(slots + (items.hashes[min(i + 24, items.count - 1)] >> 64 - bits)))
        ahead = slots[items.hashes[min(i + 12, items.count - 1)] >> 64 - bits]
        prefetch(items.bytes + items.firsts[max(ahead - 1, 0)] * size)
        slot = items.hashes[i] >> 64 - bits
        while slots[slot] and memcmp(
            items.bytes + i * size, items.bytes + items.firsts[slots[slot] - 1] * size, size
        ):
            slot = (slot + 1) & last
        if not slots[slot]:
            if 4 * <uint64_t>distinct > last:
                return -1
            items.firsts[distinct] = i
            distinct += 1
            slots[slot] = distinct
        items.codes[i] = slots[slot] - 1
    return distinct


def number_items(labels):
    """The same for labels that are equal where their bytes are, with the first row of each.

    Each takes a multiple of four bytes.
    """
    cdef Call call = Call.__new__(Call)
    cdef Items items
    cdef Py_ssize_t distinct, i
    cdef int32_t* slots
    cdef int bits
    codes, firsts = empty(len(labels), np.int64), np.zeros(len(labels), np.int64)
    items.count, items.size = len(labels), labels.itemsize
    items.bytes = <char*>call.borrow(np.ascontiguousarray(labels).view(np.uint8)).buf
    items.hashes = <uint64_t*>call.borrow(empty(len(labels), np.uint64)).buf
    items.codes, items.firsts = <int64_t*>call.borrow(codes).buf, <int64_t*>call.borrow(firsts).buf
    for i in range(items.count):
        items.hashes[i] = hash_of(items.bytes + i * items.size, items.size)
    for bits in range(11, 33, 3):
        slots = <int32_t*>call.borrow(np.zeros(<int64_t>1 << bits, np.int32)).buf
        with nogil:
            distinct = fill_table(&items, slots, bits)
        if distinct >= 0:
            return codes, firsts[:distinct]
    raise ValueError("there are over a billion distinct labels; pass them as integers from 0")
