# A block's leverages, and its part in the degrees of freedom (covariance/degrees.pxd).
#
# With sampling weights w, a row's leverages in the mean and in the scale are
#   hx = (w / s) x' (sum of w xx' / s)^-1 x
#   hz = (w s1^2 / s) z' (sum of w zz' s1^2 / s)^-1 z
# Its share in a coefficient is what multiplies its e, or its e^2 - 1, in that coefficient's error:
#   for beta    w (sum of w xx' / s)^-1 x
#   for gamma   w s1 (sum of w zz' s1^2 / s)^-1 z / 2

from libc.stdint cimport int64_t

from mvr._engine.base.linalg cimport copy
from mvr._engine.base.request cimport (
    FOURTH,
    OTHER_FOURTH,
    OTHER_SQUARE,
    OWN_SCORES,
    SQUARE,
    Request,
    Sums,
)
from mvr._engine.base.simd cimport LANES, greater, load, splat, store, total, unrolled, vec
from mvr._engine.base.sums cimport parameter_count, share_count
from mvr._engine.base.types cimport LINEAR, PITCH, Design
from mvr._engine.blocks.entries cimport Entries, quadratic_of_entries, transform_entries
from mvr._engine.blocks.loader cimport inflation_column, unit_weights
from mvr._engine.blocks.prefetch cimport Prefetcher, prefetch_groups, prefetch_share
from mvr._engine.blocks.products cimport combine, combine_each
from mvr._engine.blocks.regressors cimport Regressors, mean_regressors, scale_regressors
from mvr._engine.kernels.derivatives cimport PerRow


cdef struct Forms:
    # One side's part of LeaveOut.forms.
    double* inverse  # of its Gram matrix above
    double* projections  # from a row's columns to its shares in the caller's coefficients
    double* transposed  # the same, with rows of padded_width. It is set only for sparse rows
    double* is_working  # 1 for a coefficient that is the working one, but for its unit


cdef inline int padded_width(int width) noexcept nogil:
    return (width + 15) // 16 * 16  # two vectors of any build


cdef inline int64_t forms_size(int64_t width) noexcept nogil:
    return width * (2 * width + padded_width(width) + 1)


cdef inline Forms forms_of(const double* flat, const Design* design, int side) noexcept nogil:
    cdef double* first = <double*>flat + side * forms_size(design.x.width)
    cdef int64_t width = design.z.width if side else design.x.width
    return Forms(
        inverse=first, projections=first + width * width, is_working=first + 2 * width * width,
        transposed=first + width * (2 * width + 1),
    )


cdef inline bint has_one_form(const Design* design) noexcept nogil:
    """Whether the two Gram matrices are the same."""
    return design.shared and design.scale.kind == LINEAR


cdef inline void project_rows(
    double* shares, double* quadratic, Regressors regressors, Forms forms, int rows,
    Prefetcher* prefetcher,
) noexcept nogil:
    """The quadratic form, and for dense rows a column of shares for each coefficient."""
    cdef const double* x = regressors.columns
    cdef int i, j, k = regressors.width
    cdef vec form
    if regressors.entries != NULL:
        quadratic_of_entries(quadratic, regressors.entries, forms.inverse, k, rows)
        return
    for j in range(0, k - 1, 2):
        prefetch_share(prefetcher)
        combine_each(shares + j * PITCH, x, k, forms.inverse + j * k, 2, rows, NULL)
    if k % 2:
        combine(shares + (k - 1) * PITCH, x, k, forms.inverse + (k - 1) * k, rows)
    for i from 0 <= i < rows by LANES:
        form = splat(0.0)
        for j in range(k):
            form = form + load(shares + j * PITCH + i) * load(x + j * PITCH + i)
        store(quadratic + i, form)
    for j in range(k):
        if not forms.is_working[j]:
            combine(shares + j * PITCH, x, k, forms.projections + j * k, rows)


cdef inline void weigh_side(
    PerRow* per_row, const double* block, const Design* design, int side, int rows
) noexcept nogil:
    """Set per_row.powers, and turn the side's quadratic form into the leverage of one copy."""
    cdef const double* v = unit_weights(block, design)
    cdef const double* inflation = inflation_column(block, design)
    cdef double* leverage = per_row.forms + side * PITCH
    cdef vec one = splat(1.0), unit = one, c = one
    cdef vec inverse, s1, square, other, h, w
    cdef int i
    for i from 0 <= i < rows by LANES:
        if v != NULL:
            unit = load(v + i)
        inverse = one / load(per_row.s + i)
        if side == 0:
            if inflation != NULL:
                c = load(inflation + i)
            h, square = load(leverage + i) * unit * c * inverse, unit * c * c
            other = square * inverse * inverse
        else:
            s1 = load(per_row.s + PITCH + i)
            h, square = load(leverage + i) * unit * s1 * s1 * inverse, 0.25 * unit * s1 * s1
            other = square / greater(one - h, splat(0.5))
        w = load(block + i)
        store(leverage + i, h)
        store(per_row.powers + SQUARE * PITCH + i, w * square)
        store(per_row.powers + FOURTH * PITCH + i, w * square * (unit * square))
        store(per_row.powers + OTHER_SQUARE * PITCH + i, w * other)
        store(per_row.powers + OTHER_FOURTH * PITCH + i, w * other * (unit * other))


cdef inline double* sums_of_cluster(
    const PerRow* per_row, int i, const Request* request
) noexcept nogil:
    cdef int64_t code = request.groups.codes[per_row.span.first + i]
    return request.leave_out.shares + code * share_count(request.design)


cdef inline unrolled add_powers(vec* sums, vec square, const vec* weights) noexcept nogil:
    sums[SQUARE] = sums[SQUARE] + weights[SQUARE] * square
    sums[FOURTH] = sums[FOURTH] + weights[FOURTH] * (square * square)
    sums[OTHER_SQUARE] = sums[OTHER_SQUARE] + weights[OTHER_SQUARE] * square
    sums[OTHER_FOURTH] = sums[OTHER_FOURTH] + weights[OTHER_FOURTH] * (square * square)


cdef inline void add_shares_of_columns(
    const PerRow* per_row, const double* block, int rows, int first, int width,
    const Request* request, Sums* sums,
) noexcept nogil:
    """Those in per_row.scores, which belong to the coefficients from `first` on."""
    cdef const double* shares = per_row.scores
    cdef int i, j, power, p = parameter_count(request.design)
    cdef double* cluster
    cdef double square
    cdef vec found[4]
    cdef vec weights[4]
    for j in range(width):
        for power in range(4):
            found[power] = splat(0.0)
        for i from 0 <= i < rows by LANES:
            for power in range(4):
                weights[power] = load(per_row.powers + power * PITCH + i)
            add_powers(found, load(shares + j * PITCH + i) * load(shares + j * PITCH + i), weights)
        for power in range(4):
            sums.powers[power * p + first + j] += total(found[power])
    if request.leave_out.shares == NULL:
        return
    for i in range(rows):
        if block[i] != 0:
            cluster = sums_of_cluster(per_row, i, request)
            for j in range(width):
                square = shares[j * PITCH + i] * shares[j * PITCH + i]
                cluster[first + j] += per_row.powers[SQUARE * PITCH + i] * square
                if first < request.design.x.width:
                    cluster[p + j] += per_row.powers[OTHER_SQUARE * PITCH + i] * square


cdef inline void add_shares_of_entries(
    const PerRow* per_row, const double* block, const Entries* entries, const double* transposed,
    int first, int width, const Request* request, Sums* sums,
) noexcept nogil:
    """The same for sparse rows, a row at a time. The padding adds zeros to the sums that follow."""
    cdef int i, j, v, power, p = parameter_count(request.design), pitch = padded_width(width)
    cdef double* cluster
    cdef vec found[2][4]
    cdef vec weights[4]
    cdef vec shares[2]
    cdef vec square
    for j from 0 <= j < width by 2 * LANES:
        for power in range(4):
            found[0][power] = found[1][power] = splat(0.0)
        for i in range(per_row.span.count):
            transform_entries(shares, entries, i, transposed + j, pitch)
            for power in range(4):
                weights[power] = splat(per_row.powers[power * PITCH + i])
            for v in range(2):
                square = shares[v] * shares[v]
                add_powers(found[v], square, weights)
                if request.leave_out.shares != NULL and block[i] != 0:
                    cluster = sums_of_cluster(per_row, i, request) + j + v * LANES
                    store(cluster + first, load(cluster + first) + weights[SQUARE] * square)
                    if first < request.design.x.width:
                        store(cluster + p, load(cluster + p) + weights[OTHER_SQUARE] * square)
        for power in range(4):
            for v in range(min(2 * LANES, width - j)):
                sums.powers[power * p + first + j + v] += (
                    (<double*>&found[v // LANES][power])[v % LANES]
                )


cdef inline void add_leverages_to_clusters(
    const PerRow* per_row, const double* block, int rows, const Request* request
) noexcept nogil:
    """The greater of each row's two."""
    cdef const double* v = unit_weights(block, request.design)
    cdef int i, last = share_count(request.design) - 1
    cdef double copies
    for i in range(rows):
        if block[i] != 0:
            copies = block[i] if v == NULL else block[i] / v[i]
            sums_of_cluster(per_row, i, request)[last] += copies * max(
                per_row.forms[i], per_row.forms[PITCH + i]
            )


cdef inline void add_shares(
    PerRow* per_row, const double* block, int rows, const Request* request, Sums* sums
) noexcept nogil:
    """The leverages are left in per_row.forms."""
    cdef const Design* design = request.design
    cdef bint by_clusters = request.leave_out.shares != NULL
    cdef Regressors regressors = mean_regressors(block, design, per_row.entries)
    cdef Forms forms = forms_of(request.leave_out.forms, design, 0)
    cdef int side, first = 0
    if by_clusters:
        prefetch_groups(
            request.leave_out.shares, share_count(design),
            request.groups.codes + per_row.span.first,
            block, rows,
        )
    project_rows(per_row.scores, per_row.forms, regressors, forms, rows, &per_row.prefetcher)
    copy(per_row.forms + PITCH, per_row.forms, rows)
    for side in range(2):
        if side == 1 and not has_one_form(design):
            regressors = scale_regressors(block, design, per_row.entries)
            forms = forms_of(request.leave_out.forms, design, 1)
            project_rows(
                per_row.scores, per_row.forms + PITCH, regressors, forms, rows, &per_row.prefetcher
            )
        weigh_side(per_row, block, design, side, rows)
        if regressors.entries == NULL:
            add_shares_of_columns(per_row, block, rows, first, regressors.width, request, sums)
        elif request.pairing == OWN_SCORES:  # the others need only the leverages
            add_shares_of_entries(
                per_row, block, regressors.entries, forms.transposed, first, regressors.width,
                request, sums,
            )
        first += regressors.width
    if by_clusters:
        add_leverages_to_clusters(per_row, block, rows, request)
