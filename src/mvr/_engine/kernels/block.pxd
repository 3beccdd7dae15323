# One block's share of a sweep.

from libc.stdint cimport int64_t, uint32_t

from mvr._engine.base.linalg cimport clear, copy, dot
from mvr._engine.base.request cimport (
    ABSOLUTE_RESIDUALS,
    BLENDED,
    BOUNDARY_ROWS,
    BULK_ROWS,
    COLUMNS,
    COMBINATION,
    COMPARISON,
    DRIFT,
    GRADIENT,
    HESSIAN,
    INFORMATION,
    LEAVE_OUT,
    LEVERAGES,
    LIKELIHOOD,
    LOSS,
    MEAT,
    MOVES,
    ORDINARY_ROWS,
    OWN_SCORES,
    RESIDUALS,
    SCALE_SCORES,
    SCALE_TEST,
    Request,
    Sums,
)
from mvr._engine.base.scales cimport evaluate_scale
from mvr._engine.base.simd cimport LANES, greater, load, splat, store, total, vec, vector_log
from mvr._engine.base.sums cimport has_whole_scores, triangle
from mvr._engine.base.types cimport DECAY, EXPONENTIAL, LINEAR, PITCH, Design, Scale, ScaleKind
from mvr._engine.blocks.loader cimport added_column, inflation_column, unit_weights, x_columns
from mvr._engine.blocks.prefetch cimport prefetch_share
from mvr._engine.blocks.products cimport multiply_columns, smallest
from mvr._engine.blocks.regressors cimport (
    Regressors,
    add_gradient,
    add_outer_products,
    add_projection,
    add_side_gram,
    both_indices,
    greatest_squares,
    index_of,
    mean_regressors,
    scale_regressors,
)
from mvr._engine.kernels.comparison cimport add_comparison
from mvr._engine.kernels.derivatives cimport (
    ALL_TERMS,
    CURVATURES,
    SLOPES,
    Detail,
    PerRow,
    add_barrier,
    add_residual_moments,
    add_scale_gram,
    blend_hessian,
    excess_shift,
    exponential_derivatives,
    general_derivatives,
    linear_derivatives,
    make_semidefinite,
    outer_of_score,
    simplify_hessian,
    simplify_meat,
)
from mvr._engine.kernels.effects cimport absorb_scores, add_absorbed_hessian, load_scale_effects
from mvr._engine.kernels.histogram cimport add_residuals
from mvr._engine.kernels.leave_out cimport (
    enlarge_scores,
    leave_out_of_effects,
    outer_of_members,
    set_rows_aside,
)
from mvr._engine.kernels.leverage cimport write_leverages
from mvr._engine.kernels.scale_test cimport add_scale_scores, add_scale_test
from mvr._engine.kernels.scores cimport (
    add_scores,
    drift_derivatives,
    expand_score,
    first_step_scores,
    multiply_by_steps,
    outer_of_pairing,
)
from mvr._engine.kernels.selection cimport (
    hold_boundary_rows,
    overreach,
    release_owners,
    select_boundary,
    select_bulk,
    weigh_at_random,
)
from mvr._engine.kernels.shares cimport add_shares


cdef inline void add_grams(
    const double* block, const Design* design, const double* w, int rows, PerRow* per_row,
    Sums* sums,
) noexcept nogil:
    cdef Regressors x = mean_regressors(block, design, per_row.entries)
    cdef Regressors z = scale_regressors(block, design, per_row.entries)
    cdef const double* v = unit_weights(block, design)
    cdef int i
    cdef double before = sums.gram[0]
    add_side_gram(sums.gram, x, True, w, rows, &per_row.prefetcher)
    if not design.shared:
        add_side_gram(sums.gram + triangle(x.width + 1), z, False, w, rows, &per_row.prefetcher)
    if v == NULL:
        sums.total.observations += sums.gram[0] - before
    if v != NULL:
        for i in range(rows):
            if w[i] != 0:
                sums.total.observations += w[i] / v[i]
                sums.total.squared_weight += w[i] * v[i]


cdef inline double count_copies(const double* w, const double* v, int rows) noexcept nogil:
    cdef double copies = 0
    cdef int i
    for i in range(rows):
        if w[i] != 0:
            copies += w[i] if v == NULL else w[i] / v[i]
    return copies


cdef inline void add_absolute_residuals(
    const double* block, int rows, const Request* request, PerRow* per_row, Sums* sums
) noexcept nogil:
    cdef Regressors x = mean_regressors(block, request.design, per_row.entries)
    cdef Regressors z = scale_regressors(block, request.design, per_row.entries)
    cdef vec r
    cdef int i
    index_of(per_row.fitted, x, request.theta, rows)
    for i from 0 <= i < rows by LANES:
        r = load(x.columns + x.width * PITCH + i) - load(per_row.fitted + i)
        store(per_row.temporary + i, load(block + i) * greater(r, -r))
    add_projection(sums.gradient + x.width, z, per_row.temporary, rows, &per_row.prefetcher)


cdef inline void add_combination(
    const double* block, int rows, const Request* request, PerRow* per_row, Sums* sums
) noexcept nogil:
    cdef Regressors sides[2]
    cdef int side, first = 0
    sides[0] = mean_regressors(block, request.design, per_row.entries)
    sides[1] = scale_regressors(block, request.design, per_row.entries)
    for side in range(2):
        index_of(per_row.fitted, sides[side], request.theta + first, rows)
        multiply_columns(per_row.slope, block, per_row.fitted, rows)
        sums.total.loss += 0.5 * dot(per_row.slope, per_row.fitted, rows)
        add_projection(sums.gradient + first, sides[side], per_row.slope, rows, &per_row.prefetcher)
        first += sides[side].width


cdef inline void add_likelihood(
    const double* block, int rows, const Request* request, PerRow* per_row, Sums* sums
) noexcept nogil:
    """Sum log s + e^2 / 2, x r / s^2, and the Gram matrices under the weights 1 / s^2."""
    cdef Regressors x = mean_regressors(block, request.design, per_row.entries)
    cdef vec s, r, precision, loss = splat(0.0)
    cdef int i
    for i from 0 <= i < rows by LANES:
        s, r = load(per_row.s + i), load(x.columns + x.width * PITCH + i) - load(per_row.fitted + i)
        precision = load(block + i) / (s * s)
        loss = loss + load(block + i) * vector_log(s) + 0.5 * precision * r * r
        store(per_row.kept + i, precision)
        store(per_row.slope + i, precision * r)
    sums.total.loss += total(loss)
    add_projection(sums.gradient, x, per_row.slope, rows, &per_row.prefetcher)
    add_grams(block, request.design, per_row.kept, rows, per_row, sums)


cdef inline bint needs_scale_columns(const Request* request) noexcept nogil:
    """Whether per_row.s must be filled. The linear and exp row loops do not need it."""
    cdef ScaleKind kind = request.design.scale.kind
    if request.assume or request.design.shrunk or request.design.inflated:
        return True
    if request.kind in (LEAVE_OUT, COMPARISON, RESIDUALS):
        return True
    if request.rows.holds_boundary or request.outputs & (INFORMATION | MOVES):
        return True
    if kind == EXPONENTIAL:
        return request.rows.selection == ORDINARY_ROWS or request.rows.selection == BOUNDARY_ROWS
    return kind != LINEAR


cdef inline const double* scale_and_select(
    const double* block, int rows, const Request* request, PerRow* per_row, Sums* sums,
    uint32_t* marks,
) noexcept nogil:
    """Set the means, t and s. Return the weights of the rows to sum, or NULL if there are none."""
    cdef const Design* design = request.design
    cdef Regressors x = mean_regressors(block, design, per_row.entries)
    cdef Regressors z = scale_regressors(block, design, per_row.entries)
    cdef const double* w = block
    both_indices(per_row.fitted, x, z, request.theta, rows, &per_row.prefetcher)
    if request.guard.origin != NULL and not smallest(per_row.t, 1, rows) > request.guard.clear:
        sums.greatest.reach = max(sums.greatest.reach, overreach(per_row, z, request, rows))
    if request.rows.selection == BULK_ROWS:
        w = select_bulk(per_row, request, w, rows, marks)
    if design.scale.bounded or design.scale.kind == DECAY:
        sums.least.t = min(sums.least.t, smallest(per_row.t, 1, rows))
    if sums.greatest.reach > 0 or design.scale.bounded and not sums.least.t > 0:
        return NULL
    if needs_scale_columns(request):
        evaluate_scale(&design.scale, per_row.t, rows, per_row.s)
    if request.rows.selection == ORDINARY_ROWS or request.rows.selection == BOUNDARY_ROWS:
        return select_boundary(per_row, request, z, w, rows, marks)
    return w


cdef inline void set_derivatives(
    const double* block, const double* w, int rows, const Request* request, PerRow* per_row,
    Sums* sums,
) noexcept nogil:
    cdef const Design* design = request.design
    cdef const double* y = x_columns(block) + design.x.width * PITCH
    cdef Regressors z = scale_regressors(block, design, per_row.entries)
    cdef const Scale* scale = &design.scale
    cdef Detail detail = SLOPES if request.outputs == GRADIENT else CURVATURES
    cdef const double* added = added_column(block, design)
    cdef const double* inflation = inflation_column(block, design)
    if request.outputs & MEAT or request.kind != LOSS:
        detail = ALL_TERMS
    if scale.kind == DECAY:
        clear(per_row.fitted, rows)
        y = per_row.fitted
    prefetch_share(&per_row.prefetcher)
    if scale.kind == LINEAR and added == NULL and inflation == NULL:
        linear_derivatives(per_row, y, w, rows, detail, sums)
    elif needs_scale_columns(request):
        general_derivatives(per_row, scale, y, w, added, inflation, rows, sums)
    elif not exponential_derivatives(per_row, scale, y, w, rows, detail, sums):
        evaluate_scale(scale, per_row.t, rows, per_row.s)
        general_derivatives(per_row, scale, y, w, added, inflation, rows, sums)
    if request.semidefinite and scale.kind != LINEAR:
        make_semidefinite(per_row, rows)
    if request.outputs & BLENDED:
        blend_hessian(per_row, rows)
    if request.assume:
        simplify_hessian(per_row, request.assume, inflation, rows)
    if request.barrier > 0:
        add_barrier(per_row, z, w, rows, request.barrier, sums)
    if request.rows.holds_boundary:
        hold_boundary_rows(per_row, request, z, rows)
    if request.owned != NULL:  # last, since an owner's own parameter holds it
        release_owners(per_row, z, request.owned, rows)


cdef inline void add_meat(
    const double* block, const double* w, int rows, int64_t first_row, const Request* request,
    PerRow* per_row, Sums* sums,
) noexcept nogil:
    cdef const Design* design = request.design
    cdef Regressors x = mean_regressors(block, design, per_row.entries)
    cdef Regressors z = scale_regressors(block, design, per_row.entries)
    cdef const double* v = unit_weights(block, design)
    cdef int i
    if v != NULL:  # a sampling weight is squared and a count is not
        multiply_columns(per_row.squared, w, v, rows)
        w = per_row.squared
    if has_whole_scores(request):
        add_scores(per_row, block, rows, first_row, request, w, sums)
        return
    if request.effects.scale != NULL:
        expand_score(per_row.scores, block, design, per_row.score, rows)
        absorb_scores(per_row, design, rows)
        for i in range(3):
            copy(per_row.outer + i * PITCH, w, rows)
        x.columns, z.columns = per_row.scores, per_row.scores + x.width * PITCH
    elif request.leave_out.members != NULL:
        outer_of_members(per_row, rows, request, sums)
    elif request.pairing != OWN_SCORES:
        first_step_scores(per_row, block, design, rows)
        outer_of_pairing(per_row, w, rows, request.pairing)
    else:
        outer_of_score(per_row, w, rows)
        if request.assume:
            simplify_meat(per_row, request.assume, w, inflation_column(block, design), rows)
    add_outer_products(sums.meat, x, z, per_row.outer, rows, &per_row.prefetcher)


cdef inline void add_derivatives(
    const double* block, const double* w, int rows, int64_t first_row, const Request* request,
    PerRow* per_row, Sums* sums, uint32_t* marks,
) noexcept nogil:
    """For the kinds of sweep that start from each row's derivatives of the loss."""
    cdef const Design* design = request.design
    cdef Regressors x = mean_regressors(block, design, per_row.entries)
    cdef Regressors z = scale_regressors(block, design, per_row.entries)
    set_derivatives(block, w, rows, request, per_row, sums)
    if request.kind == LEAVE_OUT:
        add_residual_moments(per_row, w, inflation_column(block, design), rows, request, sums)
    if request.baseline != NULL:
        sums.greatest.shift = max(
            sums.greatest.shift, excess_shift(per_row, x, w, rows, request.baseline)
        )
    if request.remoteness:
        sums.greatest.remoteness = max(
            sums.greatest.remoteness,
            greatest_squares(z, unit_weights(block, design), per_row.temporary, rows),
        )
    if request.outputs & GRADIENT:
        add_gradient(sums.gradient, x, z, per_row.slope, rows, &per_row.prefetcher)
    if request.outputs & SCALE_SCORES:
        add_scale_scores(per_row, block, w, rows, request, sums)
    if request.outputs & (INFORMATION | MOVES):
        add_scale_gram(per_row, z, w, rows, request, sums)
    if request.outputs & MOVES:
        sums.total.observations += count_copies(w, unit_weights(block, design), rows)
    if request.kind == DRIFT:
        first_step_scores(per_row, block, design, rows)
        drift_derivatives(per_row, rows)
    if request.effects.scale != NULL:
        load_scale_effects(per_row, request)
    if request.outputs & HESSIAN and request.effects.scale != NULL:
        add_absorbed_hessian(per_row, block, rows, request, sums)
    elif request.outputs & HESSIAN:
        add_outer_products(sums.hessian, x, z, per_row.outer, rows, &per_row.prefetcher)
    if request.kind == LEAVE_OUT:
        add_shares(per_row, block, rows, request, sums)
        if request.effects.absorbed != NULL:
            leave_out_of_effects(per_row, block, rows, request)
    if request.kind == LEAVE_OUT and request.leave_out.shares == NULL:
        set_rows_aside(per_row, block, rows, request, marks)
        if request.leave_out.members == NULL:
            enlarge_scores(per_row, block, rows, request, marks)
    if request.groups.steps != NULL:
        multiply_by_steps(per_row, block, rows, first_row, request)
    if request.outputs & MEAT or request.groups.totals != NULL:
        add_meat(block, w, rows, first_row, request, per_row, sums)


cdef inline void add_block(
    const double* block, int rows, int64_t first_row, const Request* request, PerRow* per_row,
    Sums* sums, uint32_t* marks,
) noexcept nogil:
    """Add the block's rows to the sums, and set a bit in marks for each that the sink is to get."""
    cdef const double* w = block
    if request.kind == ABSOLUTE_RESIDUALS:
        add_absolute_residuals(block, rows, request, per_row, sums)
    elif request.kind == COMBINATION:
        add_combination(block, rows, request, per_row, sums)
    elif request.kind == SCALE_TEST:
        add_scale_test(per_row, block, rows, request, sums)
    elif request.kind == LEVERAGES:
        write_leverages(per_row, block, rows, first_row, request, sums)
    else:
        if request.theta != NULL:
            w = scale_and_select(block, rows, request, per_row, sums, marks)
        if w == NULL:
            return
        if request.squares_weights:
            multiply_columns(per_row.squared, w, unit_weights(block, request.design), rows)
            w = per_row.squared
        if request.groups.power > 0:
            w = weigh_at_random(per_row, block, rows, request)
        if request.kind == COLUMNS:
            add_grams(block, request.design, w, rows, per_row, sums)
        elif request.kind == LIKELIHOOD:
            add_likelihood(block, rows, request, per_row, sums)
        elif request.kind == RESIDUALS:
            add_residuals(per_row, block, w, rows, request, sums)
        elif request.kind == COMPARISON:
            add_comparison(per_row, block, rows, first_row, request, sums, marks)
        else:
            add_derivatives(block, w, rows, first_row, request, per_row, sums, marks)
