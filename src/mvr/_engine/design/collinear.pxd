# What becomes of a column that the ones before it span.
#
# The analysis always starts with a constant in front, which is what allows centring. An input
# column that completes a constant (a column of ones, or the last of a set of dummies) gives way to
# it. Any other is dropped, or refused with the relation that it is part of.

from libc.math cimport fabs, sqrt

from mvr._engine.base.linalg cimport add_multiple, clear, copy, rescale
from mvr._engine.base.options cimport Options
from mvr._engine.base.sums cimport triangle
from mvr._engine.base.tuning cimport CONSTANT_MARGIN, RELATION_NOISE, ROUNDED_RELATION
from mvr._engine.base.types cimport (
    ADD_INTERCEPT,
    AUTO_INTERCEPT,
    COLLINEAR,
    CONSTANT_COLUMN,
    OK,
    Side,
    Status,
)
from mvr._engine.design.columns cimport (
    DEPENDENT_COLUMN,
    INDEPENDENT,
    Columns,
    added_constant,
    diagonal,
    input_rounding,
    is_constant,
)


cdef inline double sensitivity_of_level(
    const Columns* columns, const double* mix, int j
) noexcept nogil:
    """The most that a relation's level can be off, for each unit of error in its residuals.

    It is large where the relation's other columns nearly make up a constant by themselves.
    """
    cdef const Side* side = columns.side
    cdef double total = 0, level
    cdef int i, a
    for i in range(j):
        if columns.verdict[i] != INDEPENDENT or side.source[i] == CONSTANT_COLUMN:
            continue
        level = 0
        for a in range(i + 1):
            if side.source[a] != CONSTANT_COLUMN and columns.relation[1 + side.source[a]] != 0:
                level += mix[i * side.count + a] * side.scaling[a] * side.centre[a]
        total += (level / columns.residual_norm[i]) ** 2
    return sqrt(total * columns.weight)


cdef inline double read_relation(Columns* columns, const double* row, int j) noexcept nogil:
    """Put a dependency into relation[1:] as weights on input columns; return what they sum to."""
    cdef Side* side = columns.side
    cdef double* weights = columns.relation + 1
    cdef double largest = 0, terms = 0, level = 0, noise
    cdef double rounding = input_rounding(columns, row, j)
    cdef int i
    clear(weights, columns.inputs)
    for i in range(j + 1):
        if side.source[i] != CONSTANT_COLUMN:
            largest = max(largest, fabs(row[i]) * sqrt(diagonal(columns.first_gram, i)))
    noise = RELATION_NOISE * largest
    for i in range(j + 1):
        if side.source[i] == CONSTANT_COLUMN:
            level -= row[i]
        elif i == j or fabs(row[i]) * sqrt(diagonal(columns.first_gram, i)) > noise:
            weights[side.source[i]] = row[i] * side.scaling[i]
            level += row[i] * side.scaling[i] * side.centre[i]
            terms += fabs(row[i]) * columns.magnitude[i]
    columns.relation_size = max(terms, ROUNDED_RELATION * rounding) / sqrt(columns.weight)
    noise = columns.noise * terms
    noise = max(
        CONSTANT_MARGIN * (noise + rounding),
        noise * sensitivity_of_level(columns, row - j * side.count, j),
    )
    return level if fabs(level) * sqrt(columns.weight) > noise else 0


cdef inline Status describe_relation(Columns* columns, double level) noexcept nogil:
    """A column's share goes by its spread, or a large offset would hide the others'.

    A constant has no spread, so if it takes part it gets the largest share.
    """
    cdef Side* side = columns.side
    cdef double* weights = columns.relation + 1
    cdef double largest = 0
    cdef bint varies
    cdef int i, j
    if columns.replaced >= 0:
        add_multiple(weights, -level, columns.unity, columns.inputs)
    for i in range(side.width):
        if side.source[i] != CONSTANT_COLUMN and not is_constant(columns, i):
            weights[side.source[i]] *= sqrt(diagonal(columns.first_gram, i)) / side.scaling[i]
            largest = max(largest, fabs(weights[side.source[i]]))
    largest = largest or 1
    for j in range(columns.inputs):
        varies = False
        for i in range(side.width):
            varies |= side.source[i] == j and not is_constant(columns, i)
        weights[j] = weights[j] if varies or weights[j] == 0 else largest
    columns.relation[0] = largest if level != 0 and columns.replaced < 0 else 0
    return COLLINEAR


cdef inline void write_relation(Columns* columns, int dropped, double level) noexcept nogil:
    cdef double* out
    if columns.relations == NULL:
        return
    out = columns.relations + dropped * (columns.inputs + 1)
    out[0] = -level
    copy(out + 1, columns.relation + 1, columns.inputs)
    if columns.replaced >= 0:
        out[0] = 0
        add_multiple(out + 1, -level, columns.unity, columns.inputs)
    if columns.relation_size > 0:
        rescale(out, 1 / columns.relation_size, columns.inputs + 1)


cdef inline void remove_dependent(Columns* columns) noexcept nogil:
    cdef Side* side = columns.side
    cdef double* packed = columns.first_gram
    cdef int kept = 0, i, j
    for j in range(side.count):
        if j < side.width and columns.verdict[j] == DEPENDENT_COLUMN:
            continue
        for i in range(j + 1):
            if i == j or columns.verdict[i] != DEPENDENT_COLUMN:
                packed[0] = columns.first_gram[triangle(j) + i]
                packed += 1
        side.source[kept], side.centre[kept] = side.source[j], side.centre[j]
        side.scaling[kept], columns.magnitude[kept] = side.scaling[j], columns.magnitude[j]
        kept += 1
    side.width -= side.count - kept
    side.count, side.mixed = kept, False


cdef inline bint may_be_intercept(const Columns* columns, int j) noexcept nogil:
    """A column that is 5 on every row is a regressor that does not vary, unless none is added."""
    if columns.intercept != AUTO_INTERCEPT:
        return columns.intercept != ADD_INTERCEPT
    return not is_constant(columns, j) or fabs(columns.side.centre[j] - 1) <= columns.noise


cdef inline Status resolve_dependent(
    Columns* columns, const double* mix, const Options* options
) noexcept nogil:
    cdef Side* side = columns.side
    cdef double level
    cdef int j
    for j in range(side.width):
        if columns.verdict[j] != DEPENDENT_COLUMN:
            continue
        level = read_relation(columns, mix + j * side.count, j)
        if level != 0 and added_constant(columns) and may_be_intercept(columns, j):
            columns.replaced = side.source[j]
            copy(columns.unity, columns.relation + 1, columns.inputs)
            rescale(columns.unity, 1 / level, columns.inputs)
        elif options.drop_collinear:
            columns.dropped[side.source[j]] = True
            write_relation(columns, side.source[j], level)
        else:
            return describe_relation(columns, level)
    remove_dependent(columns)
    return OK


cdef inline void remove_constant(Columns* columns) noexcept nogil:
    """Undo the centring, which a model with no constant does not allow."""
    cdef Side* side = columns.side
    cdef double* gram = columns.first_gram
    cdef double shift_i, shift_j
    cdef int i, j
    for j in range(1, side.count):
        shift_j = side.centre[j] * side.scaling[j]
        for i in range(1, j + 1):
            shift_i = side.centre[i] * side.scaling[i]
            gram[triangle(j) + i] += (
                shift_i * gram[triangle(j)] + shift_j * (gram[triangle(i)] + shift_i * gram[0])
            )
        columns.verdict[j] = INDEPENDENT
    clear(side.centre, side.count)
    columns.verdict[0] = DEPENDENT_COLUMN
    remove_dependent(columns)
