# A hash table of the distinct rows of X and Z, with the moments of each one's y.
#
# A row's hash is the bits of its product with a fixed random vector. Group 0 is no row's: it marks
# an empty slot, and takes the rows of no weight that have no group.

from libc.math cimport ldexp
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memcpy, memset

from mvr._engine.base.linalg cimport clear
from mvr._engine.base.simd cimport (
    LANES,
    add_totals,
    common_bits,
    either_bits,
    greater,
    load,
    load_quad,
    make_quad,
    quad,
    rarely,
    splat,
    store,
    store_quad,
    total,
    unrolled,
    vec,
)
from mvr._engine.base.types cimport BLOCK


cdef extern from *:
    const uint64_t GOLDEN "0x9e3779b97f4a7c15u"  # 2^64 over the golden ratio


cdef struct Group:
    double moments[4]  # weighted sums of the powers of y less first_y
    double weight
    double count  # if the rows have weights or counts
    double first_y  # which keeps a constant y exact
    uint64_t hash


cdef struct Distinct:
    int width  # of a row, padded with zeros to whole vectors
    int shift  # takes a hash to its slot
    int32_t count  # the last group
    int32_t room
    int32_t* slots  # each holds a group's number
    Group* groups
    double* rows  # group 1's is the first
    double* keys  # the random vector
    uint64_t last_columns[LANES]  # a mask for those of the last vector that are not padding


cdef inline uint64_t scramble(uint64_t number) noexcept nogil:
    number = (number + 1) * GOLDEN
    number = (number ^ number >> 31) * GOLDEN
    return number ^ number >> 29


cdef inline int64_t slot_count(const Distinct* table) noexcept nogil:
    return <int64_t>1 << (64 - table.shift)


cdef inline void empty_table(Distinct* table, int columns) noexcept nogil:
    cdef int j
    memset(table.slots, 0, slot_count(table) * sizeof(int32_t))
    memset(table.groups, 0, sizeof(Group))
    table.count, table.groups.hash = 0, <uint64_t>1 << 63  # -0, which no sum from +0 can be
    for j in range(table.width):
        table.keys[j] = ldexp(scramble(j) >> 11, -53)
    for j in range(LANES):
        table.last_columns[j] = -<uint64_t>(table.width - LANES + j < columns)


cdef inline unrolled hash_rows(
    double* hashes, const Distinct* table, const char* rows, int64_t stride, int count, int width
) noexcept nogil:
    """Four at a time, so up to three rows beyond the last are read."""
    cdef vec mask = load(table.last_columns), last_keys = load(table.keys + width - LANES)
    cdef vec sums[4]
    cdef int64_t i, j, v
    clear(hashes, count + 3)
    for i in range(0, count, 4):
        for v in range(4):
            sums[v] = common_bits(load(rows + v * stride + 8 * (width - LANES)), mask) * last_keys
        for j from 0 <= j < width - LANES by LANES:
            for v in range(4):
                sums[v] = sums[v] + load(rows + v * stride + 8 * j) * load(table.keys + j)
        add_totals(hashes + i, 4, sums)
        rows += 4 * stride


cdef inline int32_t find_or_add_group(
    Distinct* table, const char* row, uint64_t hash, double y, double weight
) noexcept nogil:
    """0 for a new row that has no weight, and -1 if there is no room."""
    cdef int64_t slot = hash * GOLDEN >> table.shift
    cdef double* kept = table.rows + <int64_t>table.count * table.width
    cdef double* last = kept + table.width - LANES
    while table.slots[slot] != 0 and table.groups[table.slots[slot]].hash != hash:
        slot = (slot + 1) & (slot_count(table) - 1)
    if table.slots[slot] != 0 or weight == 0:
        return table.slots[slot]
    if table.count == table.room:
        return -1
    table.count += 1
    table.slots[slot] = table.count
    memset(table.groups + table.count, 0, sizeof(Group))
    table.groups[table.count].hash, table.groups[table.count].first_y = hash, y
    memcpy(kept, row, 8 * table.width)
    store(last, common_bits(load(last), load(table.last_columns)))
    return table.count


cdef inline unrolled find_groups(
    Group** found, Distinct* table, const char* rows, int64_t stride, int count, int width,
    const double* y, const double* weights, bint* failed,
) noexcept nogil:
    cdef double hashes[BLOCK + 4]
    cdef vec mask = load(table.last_columns), differences = splat(0.0), last
    cdef const int32_t* slots = table.slots
    cdef Group* groups = table.groups
    cdef const double* before_first = table.rows - width
    cdef const double* kept
    cdef const char* row
    cdef uint64_t hash
    cdef int64_t number, i, j
    cdef int shift = table.shift
    hash_rows(hashes, table, rows, stride, count, width)
    failed[0] = True
    for i in range(count):
        memcpy(&hash, hashes + i, sizeof(hash))
        row, number = rows + i * stride, slots[hash * GOLDEN >> shift]
        if rarely(groups[number].hash != hash):
            number = find_or_add_group(table, row, hash, y[i], 1 if weights == NULL else weights[i])
            if number < 0:
                return
            if number == 0:
                found[i] = groups
                continue
        found[i], kept = groups + number, before_first + number * width
        for j from 0 <= j < width - LANES by LANES:
            differences = either_bits(differences, load(row + 8 * j) - load(kept + j))
        last = common_bits(load(row + 8 * (width - LANES)), mask) - load(kept + width - LANES)
        differences = either_bits(differences, last)
    failed[0] = total(greater(differences, -differences)) != 0


cdef inline unrolled add_moments(
    Group** found, int count, const double* y, const double* counts, const double* weights
) noexcept nogil:
    """No weights means that each is 1."""
    cdef Group* group
    cdef quad powers
    cdef double d, square
    cdef int i
    for i in range(count):
        group = found[i]
        d = y[i] - group.first_y
        square = d * d
        powers = make_quad(d, square, d, square) * make_quad(1, 1, square, square)
        if weights != NULL:
            powers = powers * weights[i]
            group.count += counts[i]
        group.weight += 1 if weights == NULL else weights[i]
        store_quad(group.moments, load_quad(group.moments) + powers)


cdef inline bint add_rows(
    Distinct* table, const char* rows, int64_t stride, int count, const double* y,
    const double* counts, const double* weights, int32_t* numbers,
) noexcept nogil:
    """Up to a block of rows, whose `weights` include the counts, or are NULL.

    Any `numbers` are set to those of the rows' groups.

    False if the table is full, or if two different rows have one hash.
    """
    cdef Group* found[BLOCK]
    cdef bint failed
    cdef int i
    if table.width == LANES:
        find_groups(found, table, rows, stride, count, LANES, y, weights, &failed)
    elif table.width == 2 * LANES:
        find_groups(found, table, rows, stride, count, 2 * LANES, y, weights, &failed)
    else:
        find_groups(found, table, rows, stride, count, table.width, y, weights, &failed)
    if not failed and weights == NULL:
        add_moments(found, count, y, NULL, NULL)
    elif not failed:
        add_moments(found, count, y, counts, weights)
    if not failed and numbers != NULL:
        for i in range(count):
            numbers[i] = found[i] - table.groups
    return not failed
