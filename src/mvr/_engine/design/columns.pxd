# What is known of the input columns of X, or of Z, and of the working columns made from them.

from libc.math cimport fabs, sqrt
from libc.string cimport memset

from mvr._engine.base.arena cimport Arena, allocate, allocate_doubles
from mvr._engine.base.linalg cimport cholesky, set_identity
from mvr._engine.base.sums cimport triangle
from mvr._engine.base.types cimport (
    CONSTANT_COLUMN,
    OUTCOME_COLUMN,
    Design,
    Intercept,
    Monitor,
    Side,
)


cdef enum Verdict:
    INDEPENDENT
    UNRESOLVED
    DEPENDENT_COLUMN


cdef struct Columns:
    Side* side
    int inputs  # columns of the caller's matrix
    bint has_outcome
    Intercept intercept
    double noise  # a residual this small beside the terms that it is the sum of is none
    const double* rounding  # as Options.rounding
    bint settled
    int replaced  # the input column that gave way to the constant, or -1
    double* unity  # then the combination of input columns that equals 1
    unsigned char* dropped
    double* relation  # after COLLINEAR, the share in it of a constant and of each input column
    double relation_size  # the root mean square of its terms
    double* relations  # where to write those of dropped columns, as in Result, or NULL
    double* ols  # the working coefficients of y
    double weight
    double* first_gram  # of the columns before any mixing; packed
    double* magnitude  # their norms before centring
    double* residual_norm
    Verdict* verdict


cdef inline void allocate_columns(
    Columns* columns, Side* side, Arena* arena, int inputs, bint has_outcome
) noexcept nogil:
    cdef int most = inputs + 2
    columns.side, columns.inputs, columns.has_outcome = side, inputs, has_outcome
    side.source = <int*>allocate(arena, most * sizeof(int))
    side.centre = allocate_doubles(arena, most)
    side.scaling = allocate_doubles(arena, most)
    side.mix = allocate_doubles(arena, most * most)
    columns.unity = allocate_doubles(arena, most)
    columns.dropped = <unsigned char*>allocate(arena, most)
    columns.relation = allocate_doubles(arena, most)
    columns.ols = allocate_doubles(arena, most)
    columns.first_gram = allocate_doubles(arena, triangle(most))
    columns.magnitude = allocate_doubles(arena, most)
    columns.residual_norm = allocate_doubles(arena, most)
    columns.verdict = <Verdict*>allocate(arena, most * sizeof(Verdict))


cdef inline void list_columns(Columns* columns, bint constant) noexcept nogil:
    """Start from the input columns as they are."""
    cdef Side* side = columns.side
    cdef int j
    side.width = columns.inputs + constant
    side.count = side.width + columns.has_outcome
    side.mixed = False
    for j in range(side.count):
        side.source[j], side.centre[j], side.scaling[j] = j - constant, 0, 1
    if columns.has_outcome:
        side.source[side.width] = OUTCOME_COLUMN
    columns.settled, columns.replaced = False, -1
    memset(columns.dropped, 0, columns.inputs)


cdef inline bint has_constant(const Side* side) noexcept nogil:
    return side.width > 0 and side.source[0] == CONSTANT_COLUMN


cdef inline bint added_constant(const Columns* columns) noexcept nogil:
    return has_constant(columns.side) and columns.replaced < 0


cdef inline double diagonal(const double* packed, int j) noexcept nogil:
    return packed[triangle(j + 1) - 1]


cdef inline bint is_constant(const Columns* columns, int j) noexcept nogil:
    return sqrt(diagonal(columns.first_gram, j)) <= columns.noise * columns.magnitude[j]


cdef inline double input_rounding(
    const Columns* columns, const double* weights, int j
) noexcept nogil:
    """The norm that Options.rounding gives to this combination of the columns 0 to j."""
    cdef const Side* side = columns.side
    cdef double total = 0
    cdef int i
    if columns.rounding != NULL and j < side.width:
        for i in range(j + 1):
            if side.source[i] != CONSTANT_COLUMN:
                total += fabs(weights[i]) * side.scaling[i] * columns.rounding[side.source[i]]
    return total * sqrt(columns.weight)


cdef inline void decompose_gram(
    double* chol, const Columns* columns, const Monitor* monitor
) noexcept nogil:
    """The Cholesky triangle of the mean outer product of the working regressors."""
    cdef const double* gram = columns.first_gram
    cdef int k = columns.side.width
    cdef int i, j
    set_identity(chol, k)
    if not columns.side.mixed:
        for i in range(k):
            for j in range(i):
                chol[i * k + j] = gram[triangle(i) + j] / sqrt(diagonal(gram, i))
                chol[i * k + j] /= sqrt(diagonal(gram, j))
        cholesky(chol, k, 0, True, monitor)


cdef inline void share_columns(Design* design) noexcept nogil:
    design.version += 1
    if design.shared:
        design.z = design.x
        design.z.count = design.x.width
