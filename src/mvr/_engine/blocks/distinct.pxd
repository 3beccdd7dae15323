# A hash table of the distinct rows of X and Z, with the moments of each one's y.

from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memcpy, memset

from mvr._engine.base.simd cimport (
    bits_total,
    load_bits,
    load_quad,
    make_bits,
    make_quad,
    multiply_halves,
    quad,
    quad_bits,
    store_quad,
    unrolled,
)
from mvr._engine.base.types cimport BLOCK


cdef extern from *:
    const uint64_t GOLDEN "0x9e3779b97f4a7c15u"  # 2^64 over the golden ratio
    const uint64_t LOW_HALF "0xffffffffu"


cdef struct Group:
    double moments[4]  # weighted sums of the powers of y less first_y, in Distinct.unit
    double weight
    double count
    double first_y  # which keeps a constant y exact
    uint64_t hash


cdef struct Distinct:
    int width  # of a row, padded with zeros to a multiple of four
    int shift  # takes a hash to its slot
    int32_t count
    int32_t room
    double unit
    int32_t* slots  # a group's number from 1, or 0
    Group* groups
    double* rows
    uint64_t* keys  # of the hash function, one for each column
    uint64_t last_columns[4]  # a mask for those of the last four that are not padding


cdef inline uint64_t scramble(uint64_t number) noexcept nogil:
    number = (number + 1) * GOLDEN
    number = (number ^ number >> 31) * GOLDEN
    return number ^ number >> 29


cdef inline int64_t slot_count(const Distinct* table) noexcept nogil:
    return <int64_t>1 << (64 - table.shift)


cdef inline void empty_table(Distinct* table, int columns) noexcept nogil:
    cdef int j
    memset(table.slots, 0, slot_count(table) * sizeof(int32_t))
    table.count = 0
    for j in range(table.width):
        table.keys[j] = scramble(j)
    for j in range(4):
        table.last_columns[j] = -<uint64_t>(table.width - 4 + j < columns)


cdef inline unrolled hash_rows(
    uint64_t* hashes, const Distinct* table, const char* row, int64_t stride, int count, int width
) noexcept nogil:
    """The NH function of Black and others (1999), which needs only 32-bit products."""
    cdef quad_bits mask = load_bits(table.last_columns), keyed, products
    cdef int i, j
    for i in range(count):
        keyed = (load_bits(row + 8 * (width - 4)) & mask) + load_bits(table.keys + width - 4)
        products = multiply_halves(keyed)
        for j from 0 <= j < width - 4 by 4:
            keyed = load_bits(row + 8 * j) + load_bits(table.keys + j)
            products = products + multiply_halves(keyed)
        hashes[i] = bits_total(products)
        row += stride


cdef inline int32_t new_group(
    Distinct* table, const char* row, uint64_t hash, double y
) noexcept nogil:
    cdef Group* group = table.groups + table.count
    cdef uint64_t* kept = <uint64_t*>(table.rows + <int64_t>table.count * table.width)
    cdef int j
    memset(group, 0, sizeof(Group))
    group.hash, group.first_y = hash, y
    memcpy(kept, row, 8 * table.width)
    for j in range(4):
        kept[table.width - 4 + j] &= table.last_columns[j]
    table.count += 1
    return table.count


cdef inline unrolled find_groups(
    int32_t* numbers, Distinct* table, const char* row, int64_t stride, int count, int width,
    const double* y, const double* weights, bint* failed,
) noexcept nogil:
    """Set each row's group, from 1, and start one for each new row. A row of no weight gets 0."""
    cdef uint64_t hashes[BLOCK]
    cdef quad_bits mask = load_bits(table.last_columns), differences = make_bits(0)
    cdef int64_t slot, last_slot = slot_count(table) - 1
    cdef const int32_t* slots = table.slots
    cdef const Group* groups = table.groups
    cdef const double* rows = table.rows
    cdef const double* kept
    cdef int32_t number
    cdef int i, j, shift = table.shift
    hash_rows(hashes, table, row, stride, count, width)
    for i in range(count):
        if weights[i] == 0:
            numbers[i] = 0
            continue
        slot = hashes[i] * GOLDEN >> shift
        number = slots[slot]
        while number != 0 and groups[number - 1].hash != hashes[i]:
            slot = (slot + 1) & last_slot
            number = slots[slot]
        if number == 0:
            if table.count == table.room:
                failed[0] = True
                return
            number = new_group(table, row + i * stride, hashes[i], y[i])
            table.slots[slot] = number
        numbers[i], kept = number, rows + <int64_t>(number - 1) * width
        for j from 0 <= j < width - 4 by 4:
            differences = differences | load_bits(row + i * stride + 8 * j) ^ load_bits(kept + j)
        differences = differences | (
            load_bits(row + i * stride + 8 * (width - 4)) & mask ^ load_bits(kept + width - 4)
        )
    failed[0] = bits_total(differences >> 32 | differences & LOW_HALF) != 0


cdef inline void add_moments(
    Group* groups, const int32_t* numbers, int count, const double* y, const double* counts,
    const double* weights, double unit,
) noexcept nogil:
    """Apart from find_groups, whose loads would otherwise wait for these stores' addresses."""
    cdef Group* group
    cdef double d, square
    cdef quad powers
    cdef int i
    for i in range(count):
        if numbers[i] == 0:
            continue
        group = groups + numbers[i] - 1
        d = (y[i] - group.first_y) * unit
        square = d * d
        powers = make_quad(d, square, square * d, square * square)
        store_quad(group.moments, load_quad(group.moments) + weights[i] * powers)
        group.weight += weights[i]
        group.count += counts[i]


cdef inline bint add_rows(
    Distinct* table, const char* row, int64_t stride, int count, const double* y,
    const double* counts, const double* weights,
) noexcept nogil:
    """Up to a block of rows, each readable to the table's width. `weights` include the counts.

    False if the table is full, or if two different rows have one hash.
    """
    cdef int32_t numbers[BLOCK]
    cdef bint failed
    if table.width == 4:
        find_groups(numbers, table, row, stride, count, 4, y, weights, &failed)
    elif table.width == 8:
        find_groups(numbers, table, row, stride, count, 8, y, weights, &failed)
    else:
        find_groups(numbers, table, row, stride, count, table.width, y, weights, &failed)
    if not failed:
        add_moments(table.groups, numbers, count, y, counts, weights, table.unit)
    return not failed
