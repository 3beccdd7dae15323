# Carry coefficients between the working columns and the caller's.

from mvr._engine.base.linalg cimport add_multiple, clear, copy, largest_magnitude, rescale
from mvr._engine.base.types cimport CONSTANT_COLUMN, Side, outcome_unit
from mvr._engine.design.columns cimport Columns, added_constant, has_constant


cdef struct Units:
    # The caller's index, x'beta or z'gamma, is origin + unit * the working one.
    double origin
    double unit


cdef inline Units outcome_units(const Side* mean) noexcept nogil:
    return Units(origin=mean.centre[mean.width], unit=outcome_unit(mean))


cdef inline int coefficient_count(const Columns* columns) noexcept nogil:
    return columns.inputs + added_constant(columns)


cdef inline void expand(
    double* out, const Columns* columns, const double* unmixed, Units units
) noexcept nogil:
    """The caller's coefficients, from those of the centred and scaled columns."""
    cdef const Side* side = columns.side
    cdef double* slopes = out + added_constant(columns)
    cdef double constant = 0
    cdef int j
    clear(out, coefficient_count(columns))
    for j in range(side.width):
        if side.source[j] == CONSTANT_COLUMN:
            constant += unmixed[j]
        else:
            slopes[side.source[j]] = unmixed[j] * side.scaling[j] * units.unit
            constant -= unmixed[j] * (side.scaling[j] * side.centre[j])
    constant = constant * units.unit + units.origin
    if added_constant(columns):
        out[0] = constant
    elif columns.replaced >= 0:
        add_multiple(slopes, constant, columns.unity, columns.inputs)


cdef inline void to_caller(
    double* out, const Columns* columns, const double* working, Units units, double* scratch
) noexcept nogil:
    cdef const Side* side = columns.side
    cdef int k = side.width
    cdef int j
    copy(scratch, working, k)
    if side.mixed:
        clear(scratch, k)
        for j in range(k):
            add_multiple(scratch, working[j], side.mix + j * side.count, j + 1)
        if columns.has_outcome:
            add_multiple(scratch, -1, side.mix + k * side.count, k)
    expand(out, columns, scratch, units)


cdef inline void write_basis(
    double* out, int pitch, const Columns* columns, double unit, double* scratch
) noexcept nogil:
    """The derivative of to_caller, with a column for each working coefficient."""
    cdef const Side* side = columns.side
    cdef double* column = scratch + side.width
    cdef int i, j
    for j in range(side.width):
        clear(scratch, side.width)
        scratch[j] = 1
        if side.mixed:
            copy(scratch, side.mix + j * side.count, j + 1)
        expand(column, columns, scratch, Units(origin=0, unit=unit))
        for i in range(coefficient_count(columns)):
            out[i * pitch + j] = column[i]


cdef inline void write_kept_basis(
    double* out, double* sizes, const Columns* columns, double unit, double* scratch
) noexcept nogil:
    """The rows of write_basis that no dropped column has, each divided by its size."""
    cdef int i, k = columns.side.width, kept = 0
    cdef double size
    write_basis(out, k, columns, unit, scratch)
    for i in range(coefficient_count(columns)):
        size = largest_magnitude(out + i * k, k)
        if size > 0:
            rescale(out + i * k, 1 / size, k)
            if kept < i:
                copy(out + kept * k, out + i * k, k)
            sizes[kept] = size
            kept += 1


cdef inline const double* to_working(
    double* out, const Columns* columns, const double* given, bint with_dropped, Units units,
    double* slopes,
) noexcept nogil:
    """The inverse of to_caller. Returns the position after the coefficients that it read."""
    cdef const Side* side = columns.side
    cdef int k = side.width
    cdef double constant = 0
    cdef int j
    if added_constant(columns):
        constant = given[0]
        given += 1
    for j in range(columns.inputs):
        slopes[j] = 0 if columns.dropped[j] else given[0]
        given += with_dropped or not columns.dropped[j]
    if columns.replaced >= 0:
        constant = slopes[columns.replaced] / columns.unity[columns.replaced]
        add_multiple(slopes, -constant, columns.unity, columns.inputs)
    for j in range(has_constant(side), k):
        out[j] = slopes[side.source[j]] / units.unit / side.scaling[j]
        constant += slopes[side.source[j]] * side.centre[j]
    if has_constant(side):
        out[0] = (constant - units.origin) / units.unit
    if side.mixed:
        if columns.has_outcome:
            add_multiple(out, 1, side.mix + k * side.count, k)
        for j in range(k - 1, -1, -1):
            out[j] /= side.mix[j * side.count + j]
            add_multiple(out, -out[j], side.mix + j * side.count, j)
    return given
