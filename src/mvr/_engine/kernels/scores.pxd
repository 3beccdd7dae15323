# Sums that need a block's whole scores, or each row's effect on the estimate.

from libc.stdint cimport int64_t
from libc.string cimport memcpy

from mvr._engine.base.linalg cimport clear
from mvr._engine.base.request cimport MIDDLE_GRADE, REFIT, Request, Sums
from mvr._engine.base.scales cimport evaluate_scale
from mvr._engine.base.simd cimport LANES, greater, load, prefetch, splat, store, vec, where_less
from mvr._engine.base.tuning cimport HIGH_LEVERAGE
from mvr._engine.base.types cimport PITCH, Design, has_constant_scale
from mvr._engine.blocks.entries cimport add_entries_to_groups
from mvr._engine.blocks.grams cimport add_gram
from mvr._engine.blocks.loader cimport added_column, unit_weights, x_columns, z_columns
from mvr._engine.blocks.products cimport combine, multiply_columns, smallest
from mvr._engine.kernels.derivatives cimport PerRow
from mvr._engine.kernels.effects cimport absorb_scores, scale_effects


cdef inline void first_step_scores(
    PerRow* per_row, const double* block, const Design* design, int rows
) noexcept nogil:
    """Set per_row.first. The score is times s, because the rows' weights are now divided by it."""
    cdef int k = design.x.width
    cdef const double* x = x_columns(block)
    cdef double* s = per_row.first
    cdef const double* added = added_column(block, design)
    cdef double r, e, s1, square
    cdef int i
    combine(per_row.temporary, z_columns(block, design), design.z.width, design.first + k, rows)
    evaluate_scale(&design.scale, per_row.temporary, rows, s)
    combine(per_row.temporary, x, k, design.first, rows)
    for i in range(rows):
        r, s1 = x[k * PITCH + i] - per_row.temporary[i], s[PITCH + i]
        e = r / s[i]
        square = e * e if added == NULL else e * e + added[i] / (s[i] * s[i])
        per_row.first[2 * PITCH + i] = s1 / s[i]
        per_row.first[PITCH + i] = 0.5 * (1 - square) * s1 * s[i]
        per_row.first[i] = -r


cdef inline void drift_derivatives(PerRow* per_row, int rows) noexcept nogil:
    """The derivative of the second step's gradient in the first step's gamma."""
    cdef int i
    for i in range(rows):
        per_row.outer[i] = 0
        per_row.outer[PITCH + i] = -per_row.slope[i] * per_row.first[2 * PITCH + i]
        per_row.outer[2 * PITCH + i] = -per_row.slope[PITCH + i] * per_row.first[2 * PITCH + i]


cdef inline void expand_score(
    double* out, const double* block, const Design* design, const double* score, int rows
) noexcept nogil:
    cdef int k = design.x.width
    cdef const double* column
    cdef const double* multiple
    cdef int j
    for j in range(k + design.z.width):
        column = x_columns(block) + j * PITCH
        multiple = score
        if j >= k:
            column, multiple = z_columns(block, design) + (j - k) * PITCH, score + PITCH
        multiply_columns(out + j * PITCH, column, multiple, rows)


cdef inline void add_to_groups(
    const double* scores, int count, const double* w, int rows, int64_t first_row,
    const Request* request,
) noexcept nogil:
    cdef const int64_t* codes = request.groups.codes
    cdef double* group
    cdef int64_t row
    cdef int i, j
    for i in range(rows if codes != NULL else 0):  # many clusters lie outside the cache
        if w[i] != 0:
            for j in range(0, count + 7, 8):
                group = request.groups.totals + count * codes[first_row + i]
                prefetch(<const char*>(group + min(j, count - 1)))
    for i in range(rows):
        if w[i] != 0:
            row = first_row + i
            group = request.groups.totals + count * (row if codes == NULL else codes[row])
            for j in range(count):
                group[j] += w[i] * scores[j * PITCH + i]


cdef inline void multiply_by_steps(
    PerRow* per_row, const double* block, int rows, int64_t first_row, const Request* request
) noexcept nogil:
    """In place of each row's score, put its Hessian times its group's row of Grouped.steps."""
    cdef const Design* design = request.design
    cdef int k = design.x.width, m = design.z.width
    cdef const double* x = x_columns(block)
    cdef const double* z = z_columns(block, design)
    cdef const double* effects = scale_effects(per_row, design)
    cdef const double* outer = per_row.outer
    cdef const int64_t* codes = request.groups.codes + first_row
    cdef const double* step
    cdef double mean, t
    cdef int i, j
    for i in range(rows):  # many clusters lie outside the cache
        for j in range(0, k + m + 7 if block[i] != 0 else 0, 8):
            prefetch(<const char*>(request.groups.steps + (k + m) * codes[i] + min(j, k + m - 1)))
    for i in range(rows):
        if block[i] == 0:
            continue
        step, mean, t = request.groups.steps + (k + m) * codes[i], 0, 0
        for j in range(k):
            mean += x[j * PITCH + i] * step[j]
        for j in range(m):
            t += z[j * PITCH + i] * step[k + j]
        for j in range(0 if request.effects.scale == NULL else m):
            mean += effects[j * PITCH + i] * step[k + j]
        mean, t = mean / block[i], t / block[i]
        per_row.score[i] = outer[i] * mean + outer[PITCH + i] * t
        per_row.score[PITCH + i] = outer[PITCH + i] * mean + outer[2 * PITCH + i] * t


cdef inline void add_scores(
    PerRow* per_row, const double* block, int rows, int64_t first_row, const Request* request,
    const double* squared_weights, Sums* sums,
) noexcept nogil:
    """Add the scores to their groups' totals, or else their outer products to the meat."""
    cdef const Design* design = request.design
    cdef int p = design.x.width + design.z.width
    cdef double* scores = per_row.scores
    cdef int i, j
    if per_row.entries != NULL:
        for j in range(2):
            add_entries_to_groups(
                request.groups.totals + j * design.x.width, p, request.groups.codes, first_row,
                per_row.entries + (0 if design.shared else j), per_row.slope + j * PITCH, block,
                rows,
            )
        return
    expand_score(scores, block, design, per_row.score, rows)
    if request.effects.scale != NULL:
        absorb_scores(per_row, design, rows)
    if request.correction != NULL:
        first_step_scores(per_row, block, design, rows)
        expand_score(scores + p * PITCH, block, design, per_row.first, rows)
        for j in range(p):
            combine(per_row.temporary, scores + p * PITCH, p, request.correction + j * p, rows)
            for i in range(rows):
                scores[j * PITCH + i] -= per_row.temporary[i]
    if request.bread != NULL:
        for j in range(p):
            combine(scores + (p + j) * PITCH, scores, p, request.bread + j * p, rows)
        scores += p * PITCH
    if request.groups.totals == NULL:
        add_gram(sums.meat, scores, p, squared_weights, rows, &per_row.prefetcher)
        return
    add_to_groups(scores, p, block, rows, first_row, request)


cdef inline void add_quadratic_form(
    double* out, const double* left, int height, const double* right, int width,
    const double* matrix, int pitch, int rows, double* scratch,
) noexcept nogil:
    """out += left' matrix right for each row. A width of -1 means a lower triangle."""
    cdef int i, j
    for j in range(height):
        combine(scratch, right, j + 1 if width < 0 else width, matrix + j * pitch, rows)
        for i from 0 <= i < rows by LANES:
            store(out + i, load(out + i) + load(scratch + i) * load(left + j * PITCH + i))


cdef inline int grade_of(double mobility) noexcept nogil:
    cdef int64_t bits
    memcpy(&bits, &mobility, sizeof(double))  # reading the exponent costs far less than frexp
    return max(0, min(<int>(bits >> 52) - 1023 + MIDDLE_GRADE, REFIT - 1))


cdef inline const double* leave_out_scores(
    PerRow* per_row, const double* block, int rows, int64_t first_row, const Request* request,
    Sums* sums,
) noexcept nogil:
    """Turn each score into the one whose product with the bread is Newton's step without the row.

    A row's Hessian is A W A' with A = diag(x, z) and W 2 by 2, so by Woodbury's identity that step
    is bread A (I - W K)^-1 g, where K = A' bread A. Rows for which one step will not do get the
    grade REFIT, and keep it. Returns the weights, less those rows.
    """
    cdef const Design* design = request.design
    cdef int k = design.x.width, m = design.z.width, p = k + m
    cdef const double* x = x_columns(block)
    cdef const double* z = z_columns(block, design)
    cdef const double* v = unit_weights(block, design)
    cdef const double* below = request.leave_out.bread + k * p
    cdef double* kxx = per_row.forms
    cdef double* kxz = per_row.forms + PITCH
    cdef double* kzz = per_row.forms + 2 * PITCH
    cdef double* lengths = per_row.step
    cdef double* copies = per_row.step + PITCH
    cdef double* rooms = per_row.step + 2 * PITCH
    cdef double* mobilities = per_row.temporary
    cdef unsigned char* grades = request.leave_out.grades + first_row
    cdef bint constant_scale = has_constant_scale(design)
    cdef vec zero = splat(0.0), one = splat(1.0)
    cdef vec w, copy, share, xx, xz, zz, wxx, wxz, wzz, a, b, c, d, gx, gz, inverse, s, s1, room
    cdef vec shift
    cdef double movement, most_movement = request.leave_out.move
    cdef int i
    clear(per_row.forms, 3 * PITCH)
    add_quadratic_form(kxx, x, k, x, -1, request.leave_out.bread, p, rows, per_row.temporary)
    add_quadratic_form(kxz, z, m, x, k, below, p, rows, per_row.temporary)
    add_quadratic_form(kzz, z, m, z, -1, below + k, p, rows, per_row.temporary)
    for i from 0 <= i < rows by LANES:
        w, xx, xz, zz = load(block + i), load(kxx + i), load(kxz + i), load(kzz + i)
        copy = one  # the weight of the one copy that a row loses
        if v != NULL:
            copy = load(v + i)
        share = copy / where_less(zero, w, w, one)
        wxx, wxz = share * load(per_row.outer + i), share * load(per_row.outer + PITCH + i)
        wzz = share * load(per_row.outer + 2 * PITCH + i)
        a, b = wxx * xx + wxz * xz, wxx * xz + wxz * zz
        c, d = wxz * xx + wzz * xz, wxz * xz + wzz * zz
        inverse = one / ((one - a) * (one - d) - b * c)
        gx, gz = load(per_row.score + i), load(per_row.score + PITCH + i)
        store(per_row.score + PITCH + i, (c * gx + (one - a) * gz) * inverse)
        if constant_scale:
            gx = gx / (one - a)  # beta is then OLS, for which this is exact
        else:
            gx = ((one - d) * gx + b * gz) * inverse
        store(per_row.score + i, gx)
        gz = load(per_row.score + PITCH + i)
        s, s1 = load(per_row.s + i), load(per_row.s + PITCH + i)
        store(mobilities + i, (xx + s1 * s1 * zz) / (s * s))
        # The step's squared length, for a weight of 1.
        store(lengths + i, gx * gx * xx + 2.0 * gx * gz * xz + gz * gz * zz)
        store(copies + i, copy)
        # Positive while the leverage, max(|a|, |d|) + sqrt|bc|, is low.
        room = HIGH_LEVERAGE - greater(greater(a, -a), greater(d, -d))
        shift = copy * (gx * xz + gz * zz) * s1 / s
        room = where_less(splat(request.leave_out.scale_move), greater(shift, -shift), zero, room)
        store(rooms + i, where_less(zero, room, room * room - greater(b * c, -b * c), zero))
    sums.greatest.mobility = max(sums.greatest.mobility, -smallest(mobilities, -1, rows))
    for i in range(rows):
        movement = lengths[i] * copies[i] * copies[i]
        if block[i] != 0 and rooms[i] > 0 and movement <= most_movement and grades[i] != REFIT:
            per_row.kept[i] = block[i]
            sums.total.movement += lengths[i] * copies[i] * block[i]
            sums.greatest.movement = max(sums.greatest.movement, movement)
            grades[i] = grade_of(mobilities[i])
        else:
            per_row.kept[i] = per_row.score[i] = per_row.score[PITCH + i] = 0
            grades[i] = REFIT if block[i] != 0 else 0
    return per_row.kept
