# Sums that need a block's whole scores, or each row's effect on the estimate.

from libc.stdint cimport int64_t

from mvr._engine.base.request cimport FIRST_SCORES, MEAN_BY_FIRST_SCALE, Pairing, Request, Sums
from mvr._engine.base.scales cimport evaluate_scale
from mvr._engine.base.types cimport PITCH, Design
from mvr._engine.blocks.entries cimport Entries, add_row_of_entries, add_row_times_matrix
from mvr._engine.blocks.grams cimport add_gram
from mvr._engine.blocks.loader cimport added_column, x_columns, z_columns
from mvr._engine.blocks.prefetch cimport prefetch_groups
from mvr._engine.blocks.products cimport combine, multiply_columns
from mvr._engine.blocks.regressors cimport (
    Regressors,
    index_of,
    mean_regressors,
    row_index,
    scale_regressors,
)
from mvr._engine.kernels.derivatives cimport PerRow
from mvr._engine.kernels.effects cimport absorb_scores, scale_effects
from mvr._engine.kernels.window cimport group_of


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
    index_of(
        per_row.temporary, scale_regressors(block, design, per_row.entries), design.first + k, rows
    )
    evaluate_scale(&design.scale, per_row.temporary, rows, s)
    index_of(per_row.temporary, mean_regressors(block, design, per_row.entries), design.first, rows)
    for i in range(rows):
        r, s1 = x[k * PITCH + i] - per_row.temporary[i], s[PITCH + i]
        e = r / s[i]
        square = e * e if added == NULL else e * e + added[i] / (s[i] * s[i])
        per_row.first[2 * PITCH + i] = s1 / s[i]
        per_row.first[PITCH + i] = 0.5 * (1 - square) * s1 * s[i]
        per_row.first[i] = -r


cdef inline void outer_of_pairing(
    PerRow* per_row, const double* w, int rows, Pairing pairing
) noexcept nogil:
    """As outer_of_score, after first_step_scores."""
    cdef const double* right = per_row.first
    cdef const double* left = right if pairing == FIRST_SCORES else per_row.score
    cdef int i, mixed = PITCH if pairing == MEAN_BY_FIRST_SCALE else 0
    for i in range(rows):
        per_row.outer[i] = w[i] * left[i] * right[i]
        per_row.outer[PITCH + i] = w[i] * left[PITCH - mixed + i] * right[mixed + i]
        per_row.outer[2 * PITCH + i] = w[i] * left[PITCH + i] * right[PITCH + i]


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
    cdef int i, j
    if codes != NULL:
        prefetch_groups(request.groups.totals, count, codes + first_row, w, rows)
    for i in range(rows):
        if w[i] != 0:
            group = group_of(&request.groups, first_row + i, count)
            for j in range(count):
                group[j] += w[i] * scores[j * PITCH + i]


cdef inline void add_entries_to_groups(
    PerRow* per_row, const double* block, int rows, int64_t first_row, const Request* request
) noexcept nogil:
    """The scores of sparse rows."""
    cdef const Design* design = request.design
    cdef int i, side, k = design.x.width, p = k + design.z.width
    cdef const Entries* entries
    cdef double* group
    if request.correction != NULL:
        first_step_scores(per_row, block, design, rows)
    for i in range(rows):
        if block[i] == 0:
            continue
        group = group_of(&request.groups, first_row + i, p)
        for side in range(2):
            entries = per_row.entries + (0 if design.shared else side)
            add_row_of_entries(group + side * k, per_row.slope[side * PITCH + i], entries, i)
            if request.correction != NULL:
                add_row_times_matrix(
                    group, -block[i] * per_row.first[side * PITCH + i], entries, i,
                    request.correction + (p + side * k) * p, p,
                )


cdef inline void multiply_by_steps(
    PerRow* per_row, const double* block, int rows, int64_t first_row, const Request* request
) noexcept nogil:
    """In place of each row's score, put its Hessian times its group's row of Grouped.steps."""
    cdef const Design* design = request.design
    cdef int k = design.x.width, m = design.z.width
    cdef Regressors x = mean_regressors(block, design, per_row.entries)
    cdef Regressors z = scale_regressors(block, design, per_row.entries)
    cdef const double* effects = scale_effects(per_row, design)
    cdef const double* outer = per_row.outer
    cdef const int64_t* codes = request.groups.codes + first_row
    cdef const double* step
    cdef double mean, t
    cdef int i, j
    prefetch_groups(request.groups.steps, k + m, codes, block, rows)
    for i in range(rows):
        if block[i] == 0:
            continue
        step = request.groups.steps + (k + m) * codes[i]
        mean, t = row_index(x, i, step), row_index(z, i, step + k)
        if request.effects.scale != NULL:
            for j in range(m):
                mean += effects[j * PITCH + i] * step[k + j]
        per_row.slope[i] = outer[i] * mean + outer[PITCH + i] * t
        per_row.slope[PITCH + i] = outer[PITCH + i] * mean + outer[2 * PITCH + i] * t
        per_row.score[i] = per_row.slope[i] / block[i]
        per_row.score[PITCH + i] = per_row.slope[PITCH + i] / block[i]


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
        add_entries_to_groups(per_row, block, rows, first_row, request)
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
