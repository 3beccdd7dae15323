# A first centre and scaling for each column, from a few rows, so that no sum overflows or cancels.

from libc.math cimport fabs, frexp, isfinite, ldexp
from libc.stdint cimport int64_t

from mvr._engine.base.types cimport CONSTANT_COLUMN, OUTCOME_COLUMN, Array, Data, Design, Side
from mvr._engine.blocks.loader cimport element, entry, weight_of


cdef enum:
    SAMPLE = 7  # rows


cdef inline bint is_present(const Data* data, int64_t row) noexcept nogil:
    return weight_of(&data.weights, row) != 0 and weight_of(&data.counts, row) != 0


cdef inline int sample_rows(int64_t* rows, const Data* data) noexcept nogil:
    """Pick up to SAMPLE rows of nonzero weight, spread over the data."""
    cdef int64_t row = -1
    cdef int count
    for count in range(SAMPLE):
        row = max(row + 1, data.rows // SAMPLE * count)
        while row < data.rows and not is_present(data, row):
            row += 1
        if row >= data.rows:
            return count
        rows[count] = row
    return SAMPLE


cdef inline double weight_scaling(const Data* data, const int64_t* rows, int count) noexcept nogil:
    cdef double largest = 0
    cdef int i
    for i in range(count):
        largest = max(largest, weight_of(&data.weights, rows[i]))
    return 1 / largest if largest > 1e-300 else 1


cdef inline void locate_side(
    Side* side, const Array* x, const Array* y, const int64_t* rows, int count
) noexcept nogil:
    """Centre each column on a sample median and scale it by a power of two.

    A median is one of the column's own values, so constants and dummies stay exact, and an outlier
    does not drown the other rows in rounding. A sparse column keeps its zeros.
    """
    cdef double values[SAMPLE]
    cdef double value, size
    cdef int i, j, slot, exponent
    for j in range(side.count):
        side.centre[j], side.scaling[j] = 0, 1
        if side.source[j] == CONSTANT_COLUMN or count == 0:
            continue
        for i in range(count):
            if side.source[j] == OUTCOME_COLUMN:
                value = element(y, rows[i], 0)
            elif x.starts != NULL:
                value = entry(x, rows[i], side.source[j])
            else:
                value = element(x, rows[i], side.source[j])
            for slot in range(i):
                values[slot], value = min(values[slot], value), max(values[slot], value)
            values[i] = value
        if x.starts == NULL or side.source[j] == OUTCOME_COLUMN or x.full[side.source[j]]:
            side.centre[j] = values[count // 2]
        size = max(fabs(values[0]), fabs(values[count - 1]))
        # Ordinary units need no scaling, and a sample of near-zeros would suggest a bad one.
        if isfinite(size) and (size > 1e50 or 0 < size < 1e-120):
            frexp(size, &exponent)
            side.scaling[j] = ldexp(1, -max(exponent, -1000))


cdef inline bint has_two_values(const Data* data) noexcept nogil:
    """Whether y has. As a rule this reads three rows."""
    cdef double values[2]
    cdef double y
    cdef int64_t row
    cdef int count = 0
    for row in range(data.rows):
        y = element(&data.y, row, 0)
        if (count > 0 and y == values[0]) or (count > 1 and y == values[1]):
            continue
        if is_present(data, row):
            if count == 2:
                return False
            values[count] = y
            count += 1
    return count == 2


cdef inline void locate_data(Design* design, const Data* data) noexcept nogil:
    cdef int64_t sample[SAMPLE]
    cdef int count = sample_rows(sample, data)
    design.weight_scaling = weight_scaling(data, sample, count)
    locate_side(&design.x, &data.x, &data.y, sample, count)
    if not design.shared:
        locate_side(&design.z, &data.z, NULL, sample, count)
