# What a refusal is about: a member of the caller's structs, and where it can be said, the place.

from libc.math cimport fabs, isfinite
from libc.stdint cimport int64_t

from mvr._c_api cimport header as c
from mvr._engine.base.options cimport Report
from mvr._engine.base.types cimport Array, Data
from mvr._engine.blocks.loader cimport element
from mvr._engine.sources.locate cimport is_present


cdef struct Refusal:
    # As in mvr_result.
    const char* member
    int64_t row
    int64_t column


cdef inline int refuse(Refusal* refusal, int status, const char* member) noexcept nogil:
    """Returns the status, which may be MVR_OK."""
    if status < 0:
        refusal.member = member
    return status


cdef inline int refuse_row(
    Refusal* refusal, int status, const char* member, int64_t row
) noexcept nogil:
    refusal.row = row
    return refuse(refusal, status, member)


cdef inline void find_not_finite(Refusal* refusal, const Data* data) noexcept nogil:
    """The first value that is not finite; or else the largest, whose square has overflowed."""
    cdef const Array* arrays[5]
    cdef const char* members[5]
    cdef const Array* array
    cdef const char* member
    cdef double value, largest = 0
    cdef int64_t row
    cdef int argument, j
    arrays[:] = [&data.x, &data.y, &data.z, &data.weights, &data.counts]
    members[:] = ["x", "y", "z", "weights", "counts"]
    for row in range(data.rows):
        if not is_present(data, row):
            continue
        for argument in range(5):
            array, member = arrays[argument], members[argument]
            for j in range(array.columns):
                value = fabs(element(array, row, j))
                if not value <= largest:
                    refusal[0], largest = Refusal(member, row, j if argument < 3 else -1), value
                if not isfinite(value):
                    return


cdef inline void explain(
    Refusal* refusal, int status, const Data* data, bint at_params, const Report* report,
    const double* relation,
) noexcept nogil:
    """For a status that the engine gave. `relation` is as in its Result."""
    cdef bint of_z = data.z.data != NULL and (status != c.MVR_COLLINEAR or report.collinear_side)
    cdef double largest = 0
    cdef int j
    if status == c.MVR_NOT_FINITE:
        find_not_finite(refusal, data)
    elif status == c.MVR_OUTSIDE_DOMAIN and at_params:
        refusal.member = "params"
    elif status == c.MVR_COLLINEAR or status == c.MVR_OUTSIDE_DOMAIN:
        refusal.member = "z" if of_z else "x"
    elif status == c.MVR_CONSTANT_Y or status == c.MVR_EXACT_FIT:
        refusal.member = "y"
    elif status == c.MVR_TOO_FEW_ROWS:
        refusal.member = "rows"
    elif status == c.MVR_BAD_SIZE:
        refusal.member = "count" if at_params else "start_size"
    elif status == c.MVR_BAD_SCALE:
        refusal.member = "scale"
    elif status == c.MVR_FIRST_STEP_ON_BOUNDARY:
        refusal.member = "efficient"
    if status == c.MVR_COLLINEAR:
        for j in range((data.z if of_z else data.x).columns):
            largest = max(largest, fabs(relation[1 + j]))
            if fabs(relation[1 + j]) > 1e-6 * largest:  # a smaller share is rounding
                refusal.column = j
