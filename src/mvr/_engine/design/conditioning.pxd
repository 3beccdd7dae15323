# Choose well-conditioned working columns, from Gram matrices alone.
#
# One Gram matrix settles well-conditioned data. Otherwise Gram-Schmidt is repeated on the columns
# that the previous run produced, which tells a condition number of 1e12 from a true dependency
# even though each Gram matrix resolves only 1e8.

from libc.math cimport fabs, isfinite, round, sqrt

from mvr._engine.base.linalg cimport (
    add_multiple,
    clear,
    copy,
    dot,
    rescale,
    solve_leading,
    solve_upper,
)
from mvr._engine.base.options cimport Options
from mvr._engine.base.request cimport (
    COLUMNS,
    COMBINATION,
    GRADIENT,
    GRAM,
    Request,
    Source,
    Sums,
    Total,
    request_for,
)
from mvr._engine.base.sums cimport parameter_count, triangle, unpack_triangle
from mvr._engine.base.tuning cimport (
    ABSORBED_DEPENDENT,
    DEPENDENT,
    GRAM_NOISE,
    GRAM_RESOLUTION,
    MAX_GRAMS,
    WELL_CONDITIONED,
    WELL_CONDITIONED_SPARSE,
    WELL_CONDITIONED_Y,
)
from mvr._engine.base.types cimport (
    COLLINEAR,
    CONSTANT_Y,
    EXACT_FIT,
    INTERRUPTED,
    NO_INTERCEPT,
    NOT_FINITE,
    OK,
    TOO_FEW_ROWS,
    Design,
    Monitor,
    Side,
    Status,
    interrupted,
)
from mvr._engine.design.collinear cimport remove_constant, resolve_dependent
from mvr._engine.design.columns cimport (
    DEPENDENT_COLUMN,
    INDEPENDENT,
    UNRESOLVED,
    Columns,
    Verdict,
    added_constant,
    diagonal,
    input_rounding,
    list_columns,
    share_columns,
)
from mvr._engine.sources.validate cimport has_enough_rows


cdef inline Status keep_first_gram(Columns* columns, const double* gram) noexcept nogil:
    cdef Side* side = columns.side
    cdef int j
    copy(columns.first_gram, gram, triangle(side.count))
    columns.weight = gram[0]
    for j in range(side.count):
        columns.magnitude[j] = (
            sqrt(diagonal(gram, j)) + fabs(side.centre[j]) * side.scaling[j] * sqrt(gram[0])
        )
        if not isfinite(columns.magnitude[j]):
            return NOT_FINITE
    return OK


cdef inline double rounding_of(const Columns* columns, const double* weights, int j) noexcept nogil:
    """The norm that the data's own rounding gives to this combination of columns 0 to j."""
    cdef double terms = 0
    cdef int i
    for i in range(j + 1):
        terms += fabs(weights[i]) * columns.magnitude[i]
    return columns.noise * terms + input_rounding(columns, weights, j)


cdef inline bint orthogonalise(
    Columns* columns, const double* gram, double* chol, double* step, double* mix,
    bint sparse, const Monitor* monitor,
) noexcept nogil:
    """One run of Gram-Schmidt. True if the columns that went in were well conditioned.

    Row j of `step` combines those columns into the residual of the j-th on the ones before it.
    Row j of `mix` is the same in terms of the columns before any mixing.
    """
    cdef Side* side = columns.side
    cdef int n = side.count
    cdef bint conditioned = True
    cdef double pivot, inflated, limit
    cdef double* row
    cdef int i, j
    unpack_triangle(chol, n, gram, n)
    clear(step, n * n)
    clear(mix, n * n)
    for j in range(n):
        if j % 16 == 15 and interrupted(monitor):
            break
        row = chol + j * n
        step[j * n + j] = 1
        for i in range(j):
            row[i] = (row[i] - dot(row, chol + i * n, i)) * chol[i * n + i]
            add_multiple(step + j * n, -row[i] * chol[i * n + i], step + i * n, i + 1)
        pivot = max(row[j] - dot(row, row, j), 0.0)
        inflated = 0
        for i in range(j + 1):
            inflated += step[j * n + i] * step[j * n + i] * diagonal(gram, i)
            if side.mixed:
                add_multiple(mix + j * n, step[j * n + i], side.mix + i * n, i + 1)
            else:
                mix[j * n + i] = step[j * n + i]
        columns.residual_norm[j] = sqrt(pivot)
        row[j] = 0  # later columns lean on independent ones only
        if sqrt(pivot + GRAM_NOISE * inflated) <= rounding_of(columns, mix + j * n, j):
            columns.verdict[j] = DEPENDENT_COLUMN
        elif pivot < GRAM_RESOLUTION * inflated:
            columns.verdict[j] = UNRESOLVED
            columns.residual_norm[j] = sqrt(pivot + 1e-16 * inflated)
            conditioned = False
        else:
            columns.verdict[j] = INDEPENDENT
            row[j] = 1 / columns.residual_norm[j]
            limit = WELL_CONDITIONED if j < side.width else WELL_CONDITIONED_Y
            if inflated > pivot * (WELL_CONDITIONED_SPARSE if sparse else limit):
                conditioned = False
    return conditioned


cdef inline Status confirm_dependent(
    Columns* columns, Design* design, Source* source, Sums* sums, double** scratch
) noexcept nogil:
    """Sum each unresolved column's residual itself, which spares sparse ones their whitening.

    The first sum corrects the combination for the rounding in the Gram matrix.
    """
    cdef int n = columns.side.count, first = 0 if columns.has_outcome else design.x.width
    cdef double* theta = scratch[3]
    cdef Total of_gram = sums.total
    cdef double loss = 0
    cdef double* weights
    cdef Request request = request_for(design, theta, COMBINATION, GRADIENT)
    cdef Status status
    cdef int j, _sum
    share_columns(design)
    for j in range(columns.side.width):
        if columns.verdict[j] != UNRESOLVED:
            continue
        weights = scratch[2] + j * n
        for _sum in range(2):
            clear(theta, parameter_count(design))
            copy(theta + first, weights, j + 1)
            status = source.sweep(source.context, &request, sums)
            loss, sums.total = sums.total.loss, of_gram
            if status != OK:
                return status
            solve_leading(scratch[0], n, j, sums.gradient + first)
            solve_upper(scratch[0], n, j, sums.gradient + first)
            add_multiple(weights, -1, sums.gradient + first, j)
        if sqrt(2 * loss) > rounding_of(columns, weights, j):
            break
        columns.verdict[j] = DEPENDENT_COLUMN
    return OK


cdef inline bint any_regressor_is(const Columns* columns, Verdict verdict) noexcept nogil:
    cdef int j
    for j in range(columns.side.width):
        if columns.verdict[j] == verdict:
            return True
    return False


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
        side.scaling[j] *= sqrt(columns.weight) / norm
        if columns.has_outcome and j < k:
            columns.ols[j] = -step[k * side.count + j] * norm / columns.residual_norm[k]


cdef inline Status refine(
    Columns* columns, const double* gram, Design* design, Source* source, Sums* sums,
    const Options* options, double** scratch,
) noexcept nogil:
    """Settle the side's columns, or set them up for another Gram matrix."""
    cdef Side* side = columns.side
    cdef bint conditioned, exact
    cdef Status status
    while True:
        conditioned = orthogonalise(
            columns, gram, scratch[0], scratch[1], scratch[2], design.sparse, &options.monitor
        )
        if interrupted(&options.monitor):
            return INTERRUPTED
        if design.sparse and not side.mixed:
            status = confirm_dependent(columns, design, source, sums, scratch)
            if status != OK:
                return status
        if any_regressor_is(columns, UNRESOLVED):
            break
        if any_regressor_is(columns, DEPENDENT_COLUMN):
            status = resolve_dependent(columns, scratch[2], options)
            if status != OK:
                return status
        elif columns.intercept == NO_INTERCEPT and added_constant(columns):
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


cdef inline Status choose_columns(
    Columns* sides, Design* design, Source* source, Source* sample, const Options* options,
    Sums* sums, double** scratch, int* failed_side,
) noexcept nogil:
    """Fill in the design, with centres from `sample`. `scratch` holds four square matrices."""
    cdef int count = 1 if design.shared else 2
    cdef Request request = request_for(design, NULL, COLUMNS, GRAM)
    cdef const double* grams[2]
    cdef Status status
    cdef int attempt, i
    for i in range(count):
        list_columns(sides + i, True)
        sides[i].intercept, sides[i].rounding = options.intercept[i], options.rounding[i]
        sides[i].noise = ABSORBED_DEPENDENT if i == 0 and options.absorbed != NULL else DEPENDENT
    status = sample.locate(sample.context, design)
    for attempt in range(MAX_GRAMS):
        share_columns(design)
        if status != OK or sides[0].settled and sides[count - 1].settled:
            return status
        status = source.sweep(source.context, &request, sums)
        grams[0], grams[1] = sums.gram, sums.gram + triangle(design.x.count)
        if status == OK and not has_enough_rows(round(sums.total.observations), 0):
            status = TOO_FEW_ROWS
        if attempt == 0:
            for i in range(count):
                if status == OK:
                    status = keep_first_gram(sides + i, grams[i])
        if status == OK and attempt == 0 and diagonal(grams[0], design.x.width) == 0:
            status = CONSTANT_Y
        for i in range(count):
            if status == OK and not sides[i].settled:
                failed_side[0] = i
                status = refine(sides + i, grams[i], design, source, sums, options, scratch)
    # Only a dependency at the very edge of rounding stays unresolved for so long.
    clear(sides[failed_side[0]].relation, sides[failed_side[0]].inputs + 1)
    return COLLINEAR
