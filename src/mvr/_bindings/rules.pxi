# The engine's rules, which Python applies to its input early, and the table of meanings.

cimport mvr._engine.sources.validate as validate  # the form that Cython lists as a build's input
from mvr._common.meanings cimport Failure, Meaning, failure_of, meaning_of


def has_enough_rows(double observations, double parameters):
    return validate.has_enough_rows(observations, parameters)


def has_enough_groups(int64_t count, int64_t lags, bint are_periods):
    return validate.has_enough_groups(count, lags, are_periods)


def find_bad_weight(values, bint is_count):
    """Its position, with the fit first if there is a row of values for each; or None."""
    cdef Call call = Call.__new__(Call)
    cdef Array array
    cdef int64_t fit, row
    memset(&array, 0, sizeof(Array))
    call.read(&array, values, False)
    for fit in range(len(values) if values.ndim > 1 else 1):
        row = validate.find_bad_weight(&array, call.data.rows, is_count)
        if row >= 0:
            return [fit, row] if values.ndim > 1 else [row]
        array.data += array.batch_stride
    return None


def is_valid_weight(double value, bint is_count):
    return validate.is_valid_weight(value, is_count)


def meanings():
    """Each flag's row of the table, as a dict."""
    cdef Meaning meaning
    found = {}
    for bit in range(31):
        meaning = meaning_of(1 << bit)
        if meaning.name != NULL:
            found[1 << bit] = meaning
    return found


def failures():
    """The same for each status that leaves no estimate."""
    cdef Failure failure
    found = {}
    for status in range(32):
        failure = failure_of(status)
        if failure.batch_status != NULL:
            found[status] = failure
    return found
