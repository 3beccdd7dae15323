# Which problems have a fit, as far as that shows before any sweep. Every route asks this file.

from libc.math cimport INFINITY, isfinite
from libc.stdint cimport int64_t

from mvr._engine.base.options cimport Options
from mvr._engine.base.tuning cimport MOST_COUNTS
from mvr._engine.base.types cimport (
    BAD_WEIGHTS,
    HAC,
    NOT_FINITE,
    OK,
    TOO_FEW_ROWS,
    Array,
    Data,
    Status,
)
from mvr._engine.blocks.loader cimport element, weight_of


cdef inline bint has_enough_rows(double observations, double parameters) noexcept nogil:
    return observations > max(parameters, 2.0)


cdef inline bint has_enough_groups(int64_t count, int64_t lags, bint are_periods) noexcept nogil:
    return count > (lags if are_periods else 1)


cdef inline bint is_valid_weight(double value, bint is_count) noexcept nogil:
    if is_count:
        return 0 <= value <= MOST_COUNTS and value == <double><int64_t>value
    return 0 <= value < INFINITY


cdef inline int64_t find_bad_weight(const Array* array, int64_t rows, bint is_count) noexcept nogil:
    """The first row that has one, or at which the counts add up to too much; or -1."""
    cdef double value, total = 0
    cdef int64_t row
    if array.data == NULL:
        return -1
    for row in range(rows):
        value = element(array, row, 0)
        total += value
        if not is_valid_weight(value, is_count) or is_count and total > MOST_COUNTS:
            return row
    return -1


cdef inline Status check_weights(const Array* array, int64_t rows, bint is_count) noexcept nogil:
    cdef int64_t row = find_bad_weight(array, rows, is_count)
    if row < 0:
        return OK
    return BAD_WEIGHTS if isfinite(element(array, row, 0)) else NOT_FINITE


cdef inline double count_observations(const Data* data) noexcept nogil:
    """Of the rows whose weights are valid."""
    cdef double weight, count, total = 0
    cdef int64_t row
    if data.weights.data == NULL and data.counts.data == NULL:
        return data.rows
    for row in range(data.rows):
        weight, count = weight_of(&data.weights, row), weight_of(&data.counts, row)
        if weight != 0 and is_valid_weight(weight, False) and is_valid_weight(count, True):
            total += count
    return total


cdef inline int least_parameters(const Data* data, const Options* options) noexcept nogil:
    """The columns, less any that were marked as likely to be dropped."""
    cdef int j, columns = data.x.columns + (data.x if data.z.data == NULL else data.z).columns
    cdef int least = columns
    if options.droppable != NULL:
        for j in range(columns):
            least -= options.droppable[j]
    return least


cdef inline Status validate(const Data* data, const Options* options) noexcept nogil:
    """The observations are only counted here if the rows are too few to be sure of them."""
    cdef int way, parameters = least_parameters(data, options)
    cdef bint are_periods = options.covariance == HAC
    cdef Status status = check_weights(&data.weights, data.rows, False)
    if status == OK:
        status = check_weights(&data.counts, data.rows, True)
    if status != OK:
        return status
    for way in range(options.grouping_count):
        if options.times != NULL:  # the lags may then span gaps
            break
        if not has_enough_groups(options.groupings[way].count, options.lags, are_periods):
            return TOO_FEW_ROWS
    if has_enough_rows(data.rows, parameters):
        return OK
    return OK if has_enough_rows(count_observations(data), parameters) else TOO_FEW_ROWS
