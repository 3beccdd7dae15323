# Choose well-conditioned working columns, from Gram matrices alone.
#
# The analysis always starts with a constant in front, which is what allows centring. An input
# column that completes a constant (itself constant, or the last of a set of dummies) gives way to
# it. One Gram matrix settles well-conditioned data. Otherwise Gram-Schmidt is repeated on the
# columns that the previous round produced, which tells a condition number of 1e12 from a true
# dependency even though each Gram matrix resolves only 1e8.

from libc.math cimport fabs, isfinite, sqrt
from libc.string cimport memset

from mvr._engine.arena cimport Arena, take, take_doubles
from mvr._engine.linalg cimport add_multiple, cholesky, clear, copy, dot, rescale, set_identity
from mvr._engine.sums cimport triangle, unpack_triangle
from mvr._engine.types cimport (
    ADD_INTERCEPT,
    COLLINEAR,
    CONSTANT_COLUMN,
    CONSTANT_Y,
    EXACT_FIT,
    GRAM,
    INTERRUPTED,
    NO_INTERCEPT,
    NOT_FINITE,
    OK,
    OUTCOME_COLUMN,
    TOO_FEW_ROWS,
    Design,
    Monitor,
    Options,
    Request,
    Side,
    Source,
    Status,
    Sums,
    interrupted,
)


cdef extern from *:
    # A residual this small beside the terms that it is the sum of is the data's own rounding.
    const double DEPENDENT "2e-14"
    # Variance inflation up to which columns, and y, are used without whitening.
    const double WELL_CONDITIONED "1e4"
    const double WELL_CONDITIONED_Y "1e5"


cdef enum:
    MAX_ROUNDS = 12


cdef enum Verdict:
    INDEPENDENT
    UNRESOLVED
    DEPENDENT_COLUMN


cdef struct Columns:
    Side* side
    int inputs  # columns of the caller's matrix
    bint has_outcome
    bint settled
    int absorbed  # the input column that gave way to the constant, or -1
    double* unity  # then the combination of input columns that equals 1
    unsigned char* dropped
    double* relation  # after COLLINEAR, the share in it of a constant and of each input column
    double* ols  # the working coefficients of y
    double weight
    double* first_gram  # of the columns before any mixing; packed
    double* magnitude  # their norms before centring
    double* residual_norm
    Verdict* verdict


cdef inline void take_columns(
    Columns* columns, Side* side, Arena* arena, int inputs, bint has_outcome
) noexcept nogil:
    cdef int most = inputs + 2
    columns.side, columns.inputs, columns.has_outcome = side, inputs, has_outcome
    side.source = <int*>take(arena, most * sizeof(int))
    side.centre = take_doubles(arena, most)
    side.factor = take_doubles(arena, most)
    side.mix = take_doubles(arena, most * most)
    columns.unity = take_doubles(arena, most)
    columns.dropped = <unsigned char*>take(arena, most)
    columns.relation = take_doubles(arena, most)
    columns.ols = take_doubles(arena, most)
    columns.first_gram = take_doubles(arena, triangle(most))
    columns.magnitude = take_doubles(arena, most)
    columns.residual_norm = take_doubles(arena, most)
    columns.verdict = <Verdict*>take(arena, most * sizeof(Verdict))


cdef inline void list_columns(Columns* columns, bint constant) noexcept nogil:
    """Start from the input columns as they are."""
    cdef Side* side = columns.side
    cdef int j
    side.width = columns.inputs + constant
    side.count = side.width + columns.has_outcome
    side.mixed = False
    for j in range(side.count):
        side.source[j], side.centre[j], side.factor[j] = j - constant, 0, 1
    if columns.has_outcome:
        side.source[side.width] = OUTCOME_COLUMN
    columns.settled, columns.absorbed = False, -1
    memset(columns.dropped, 0, columns.inputs)


cdef inline bint has_constant(const Side* side) noexcept nogil:
    return side.width > 0 and side.source[0] == CONSTANT_COLUMN


cdef inline bint added_constant(const Columns* columns) noexcept nogil:
    return has_constant(columns.side) and columns.absorbed < 0


cdef inline double diagonal(const double* packed, int j) noexcept nogil:
    return packed[triangle(j + 1) - 1]


cdef inline Status keep_first_gram(Columns* columns, const double* gram) noexcept nogil:
    cdef Side* side = columns.side
    cdef int j
    copy(columns.first_gram, gram, triangle(side.count))
    columns.weight = gram[0]
    for j in range(side.count):
        columns.magnitude[j] = (
            sqrt(diagonal(gram, j)) + fabs(side.centre[j]) * side.factor[j] * sqrt(gram[0])
        )
        if not isfinite(columns.magnitude[j]):
            return NOT_FINITE
    return OK


cdef inline bint orthogonalise(
    Columns* columns, const double* gram, double* factor, double* step, double* mix,
    const Monitor* monitor,
) noexcept nogil:
    """One round of Gram-Schmidt. True if the columns that went in were well conditioned.

    Row j of `step` combines those columns into the residual of the j-th on the ones before it.
    Row j of `mix` is the same in terms of the columns before any mixing.
    """
    cdef Side* side = columns.side
    cdef int n = side.count
    cdef bint conditioned = True
    cdef double pivot, inflated, noise
    cdef double* row
    cdef int i, j
    unpack_triangle(factor, n, gram, n)
    clear(step, n * n)
    clear(mix, n * n)
    for j in range(n):
        if j % 16 == 15 and interrupted(monitor):
            break
        row = factor + j * n
        step[j * n + j] = 1
        for i in range(j):
            row[i] = (row[i] - dot(row, factor + i * n, i)) * factor[i * n + i]
            add_multiple(step + j * n, -row[i] * factor[i * n + i], step + i * n, i + 1)
        pivot = max(row[j] - dot(row, row, j), 0.0)
        inflated = noise = 0
        for i in range(j + 1):
            inflated += step[j * n + i] * step[j * n + i] * diagonal(gram, i)
            if side.mixed:
                add_multiple(mix + j * n, step[j * n + i], side.mix + i * n, i + 1)
            else:
                mix[j * n + i] = step[j * n + i]
        for i in range(j + 1):
            noise += DEPENDENT * fabs(mix[j * n + i]) * columns.magnitude[i]
        columns.residual_norm[j] = sqrt(pivot)
        row[j] = 0  # later columns lean on independent ones only
        if sqrt(pivot + 1e-14 * inflated) <= noise:
            columns.verdict[j] = DEPENDENT_COLUMN
        elif pivot < 1e-11 * inflated:
            columns.verdict[j] = UNRESOLVED
            columns.residual_norm[j] = sqrt(pivot + 1e-16 * inflated)
            conditioned = False
        else:
            columns.verdict[j] = INDEPENDENT
            row[j] = 1 / columns.residual_norm[j]
            if inflated > pivot * (WELL_CONDITIONED if j < side.width else WELL_CONDITIONED_Y):
                conditioned = False
    return conditioned


cdef inline bint any_regressor_is(const Columns* columns, Verdict verdict) noexcept nogil:
    cdef int j
    for j in range(columns.side.width):
        if columns.verdict[j] == verdict:
            return True
    return False


cdef inline double read_relation(Columns* columns, const double* row, int j) noexcept nogil:
    """Put a dependency into relation[1:] as weights on input columns; return what they sum to."""
    cdef Side* side = columns.side
    cdef double* weights = columns.relation + 1
    cdef double largest = 0, terms = 0, level = 0
    cdef int i
    clear(weights, columns.inputs)
    for i in range(j + 1):
        if side.source[i] != CONSTANT_COLUMN:
            largest = max(largest, fabs(row[i]) * sqrt(diagonal(columns.first_gram, i)))
    for i in range(j + 1):
        if side.source[i] == CONSTANT_COLUMN:
            level -= row[i]
        elif i == j or fabs(row[i]) * sqrt(diagonal(columns.first_gram, i)) > 1e-13 * largest:
            weights[side.source[i]] = row[i] * side.factor[i]
            level += row[i] * side.factor[i] * side.centre[i]
            terms += fabs(row[i]) * columns.magnitude[i]
    return level if fabs(level) * sqrt(columns.weight) > 50 * DEPENDENT * terms else 0


cdef inline Status describe_relation(Columns* columns, double level) noexcept nogil:
    cdef Side* side = columns.side
    cdef double* weights = columns.relation + 1
    cdef int i
    columns.relation[0] = 0
    if columns.absorbed >= 0:
        add_multiple(weights, -level, columns.unity, columns.inputs)
    else:
        columns.relation[0] = fabs(level) * sqrt(columns.weight)
    for i in range(side.width):
        if side.source[i] != CONSTANT_COLUMN and columns.magnitude[i] > 0:
            weights[side.source[i]] *= columns.magnitude[i] / side.factor[i]
    return COLLINEAR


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
        side.factor[kept], columns.magnitude[kept] = side.factor[j], columns.magnitude[j]
        kept += 1
    side.width -= side.count - kept
    side.count, side.mixed = kept, False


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
        if level != 0 and added_constant(columns) and options.intercept != ADD_INTERCEPT:
            columns.absorbed = side.source[j]
            copy(columns.unity, columns.relation + 1, columns.inputs)
            rescale(columns.unity, 1 / level, columns.inputs)
        elif options.drop_collinear:
            columns.dropped[side.source[j]] = True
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
        shift_j = side.centre[j] * side.factor[j]
        for i in range(1, j + 1):
            shift_i = side.centre[i] * side.factor[i]
            gram[triangle(j) + i] += (
                shift_i * gram[triangle(j)] + shift_j * (gram[triangle(i)] + shift_i * gram[0])
            )
        columns.verdict[j] = INDEPENDENT
    clear(side.centre, side.count)
    columns.verdict[0] = DEPENDENT_COLUMN
    remove_dependent(columns)


cdef inline void adopt_mix(Columns* columns, double* mix) noexcept nogil:
    cdef Side* side = columns.side
    cdef int j
    for j in range(side.count):
        if columns.verdict[j] != DEPENDENT_COLUMN:
            rescale(mix + j * side.count, sqrt(columns.weight) / columns.residual_norm[j], j + 1)
    copy(side.mix, mix, side.count * side.count)
    side.mixed = True
    clear(columns.ols, side.width)


cdef inline void normalise(Columns* columns, const double* step) noexcept nogil:
    """Give each column, and the residual of y, a mean square of 1."""
    cdef Side* side = columns.side
    cdef int k = side.width
    cdef double norm
    cdef int j
    for j in range(side.count):
        norm = sqrt(diagonal(columns.first_gram, j)) if j < k else columns.residual_norm[k]
        side.factor[j] *= sqrt(columns.weight) / norm
        if columns.has_outcome and j < k:
            columns.ols[j] = -step[k * side.count + j] * norm / columns.residual_norm[k]


cdef inline void factor_gram(
    double* factor, const Columns* columns, const Monitor* monitor
) noexcept nogil:
    """The Cholesky factor of the mean outer product of the working regressors."""
    cdef const double* gram = columns.first_gram
    cdef int k = columns.side.width
    cdef int i, j
    set_identity(factor, k)
    if not columns.side.mixed:
        for i in range(k):
            for j in range(i):
                factor[i * k + j] = gram[triangle(i) + j] / sqrt(diagonal(gram, i))
                factor[i * k + j] /= sqrt(diagonal(gram, j))
        cholesky(factor, k, 0, True, monitor)


cdef inline Status refine(
    Columns* columns, const double* gram, const Options* options, double** scratch
) noexcept nogil:
    """Settle the side's columns, or set them up for another Gram matrix."""
    cdef Side* side = columns.side
    cdef bint conditioned, exact
    cdef Status status
    while True:
        conditioned = orthogonalise(
            columns, gram, scratch[0], scratch[1], scratch[2], &options.monitor
        )
        if interrupted(&options.monitor):
            return INTERRUPTED
        if any_regressor_is(columns, UNRESOLVED):
            break
        if any_regressor_is(columns, DEPENDENT_COLUMN):
            status = resolve_dependent(columns, scratch[2], options)
            if status != OK:
                return status
        elif options.intercept == NO_INTERCEPT and added_constant(columns):
            remove_constant(columns)
        else:
            exact = columns.has_outcome and columns.verdict[side.width] == DEPENDENT_COLUMN
            if exact:
                return EXACT_FIT
            columns.settled = conditioned
            break
        gram = columns.first_gram
    if columns.settled and not side.mixed:
        normalise(columns, scratch[1])
    else:
        adopt_mix(columns, scratch[2])
    return OK


cdef inline void share_columns(Design* design) noexcept nogil:
    design.version += 1
    if design.shared:
        design.spread = design.mean
        design.spread.count = design.mean.width


cdef inline Status choose_columns(
    Columns* sides, Design* design, Source* source, Source* sample, const Options* options,
    Sums* sums, double** scratch, int* failed_side,
) noexcept nogil:
    """Fill in the design, with centres from `sample`. `scratch` holds three square matrices."""
    cdef int count = 1 if design.shared else 2
    cdef Request request
    cdef const double* grams[2]
    cdef Status status
    cdef int attempt, i
    memset(&request, 0, sizeof(Request))
    request.want, request.design, request.stride = GRAM, design, 1
    for i in range(count):
        list_columns(sides + i, True)
    status = sample.locate(sample.context, design)
    for attempt in range(MAX_ROUNDS):
        share_columns(design)
        if status != OK or sides[0].settled and sides[count - 1].settled:
            return status
        status = source.sweep(source.context, &request, sums)
        grams[0], grams[1] = sums.hessian, sums.hessian + triangle(design.mean.count)
        if status == OK and sums.observations < 2.5:
            status = TOO_FEW_ROWS
        for i in range(count if attempt == 0 else 0):
            if status == OK:
                status = keep_first_gram(sides + i, grams[i])
        if status == OK and attempt == 0 and diagonal(grams[0], design.mean.width) == 0:
            status = CONSTANT_Y
        for i in range(count):
            if status == OK and not sides[i].settled:
                failed_side[0] = i
                status = refine(sides + i, grams[i], options, scratch)
    # Only a dependency at the very edge of rounding stays unresolved for so long.
    clear(sides[failed_side[0]].relation, sides[failed_side[0]].inputs + 1)
    return COLLINEAR
