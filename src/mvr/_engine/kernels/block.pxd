# One block's share of a sweep.

from libc.stdint cimport int64_t, uint32_t

from mvr._engine.base.linalg cimport clear, copy, dot
from mvr._engine.base.simd cimport LANES, greater, load, splat, store, total, vec, vector_log
from mvr._engine.base.sums cimport triangle
from mvr._engine.base.types cimport (
    ABSOLUTE,
    BOUNDARY_ROWS,
    BULK_ROWS,
    COMBINATION,
    COMPARE,
    DECAY,
    DRIFT,
    DUALS,
    EXPONENTIAL,
    GRADIENT,
    GRAM,
    HESSIAN,
    LEAVE_OUT,
    LEVERAGE,
    LINEAR,
    MEAT,
    ORDINARY_ROWS,
    PITCH,
    PRECISION,
    REACHES,
    SCORES,
    Design,
    Request,
    Scale,
    ScaleKind,
    Sums,
)
from mvr._engine.kernels.comparison cimport add_comparison
from mvr._engine.kernels.duals cimport add_reaches, primal_dual_factors
from mvr._engine.kernels.effects cimport absorb_scores, add_absorbed_hessian, load_scale_effects
from mvr._engine.kernels.leverage cimport write_leverages
from mvr._engine.kernels.loader cimport added_column, unit_weights, x_columns
from mvr._engine.kernels.prefetch cimport prefetch_share
from mvr._engine.kernels.products cimport multiply_columns, smallest
from mvr._engine.kernels.regressors cimport (
    Regressors,
    add_gradient,
    add_outer_products,
    add_projection,
    add_side_gram,
    both_indices,
    index_of,
    mean_regressors,
    scale_regressors,
)
from mvr._engine.kernels.row_factors cimport (
    RowFactors,
    add_barrier,
    exponential_factors,
    general_factors,
    linear_factors,
    make_semidefinite,
    outer_of_score,
    simplify_hessian,
    simplify_meat,
)
from mvr._engine.kernels.scales cimport evaluate_scale
from mvr._engine.kernels.scores cimport (
    add_scores,
    drift_factors,
    expand_score,
    first_step_factors,
    leave_out_factors,
)
from mvr._engine.kernels.selection cimport overreach, release_owners, select_boundary, select_bulk


cdef inline void add_grams(
    const double* panel, const Design* design, const double* w, int rows, RowFactors* factors,
    Sums* sums,
) noexcept nogil:
    cdef Regressors x = mean_regressors(panel, design, factors.entries)
    cdef Regressors z = scale_regressors(panel, design, factors.entries)
    cdef const double* v = unit_weights(panel, design)
    cdef int i
    cdef double before = sums.hessian[0]
    add_side_gram(sums.hessian, x, True, w, rows, &factors.prefetcher)
    if not design.shared:
        add_side_gram(sums.hessian + triangle(x.width + 1), z, False, w, rows, &factors.prefetcher)
    if v == NULL:
        sums.observations += sums.hessian[0] - before
    for i in range(0 if v == NULL else rows):
        if w[i] != 0:
            sums.observations += w[i] / v[i]


cdef inline void add_absolute_residuals(
    const double* panel, int rows, const Request* request, RowFactors* factors, Sums* sums
) noexcept nogil:
    cdef Regressors x = mean_regressors(panel, request.design, factors.entries)
    cdef Regressors z = scale_regressors(panel, request.design, factors.entries)
    cdef vec r
    cdef int i
    index_of(factors.fitted, x, request.theta, rows)
    for i from 0 <= i < rows by LANES:
        r = load(x.columns + x.width * PITCH + i) - load(factors.fitted + i)
        store(factors.temporary + i, load(panel + i) * greater(r, -r))
    add_projection(sums.gradient, z, factors.temporary, rows, &factors.prefetcher)


cdef inline void add_combination(
    const double* panel, int rows, const Request* request, RowFactors* factors, Sums* sums
) noexcept nogil:
    cdef Regressors sides[2]
    cdef int side, first = 0
    sides[0] = mean_regressors(panel, request.design, factors.entries)
    sides[1] = scale_regressors(panel, request.design, factors.entries)
    for side in range(2):
        index_of(factors.fitted, sides[side], request.theta + first, rows)
        multiply_columns(factors.slope, panel, factors.fitted, rows)
        sums.loss += 0.5 * dot(factors.slope, factors.fitted, rows)
        add_projection(sums.gradient + first, sides[side], factors.slope, rows, &factors.prefetcher)
        first += sides[side].width


cdef inline void add_likelihood(
    const double* panel, int rows, const Request* request, RowFactors* factors, Sums* sums
) noexcept nogil:
    """Sum log s + e^2 / 2, x r / s^2, and the Gram matrices under the weights 1 / s^2."""
    cdef Regressors x = mean_regressors(panel, request.design, factors.entries)
    cdef vec s, r, precision, loss = splat(0.0)
    cdef int i
    for i from 0 <= i < rows by LANES:
        s, r = load(factors.s + i), load(x.columns + x.width * PITCH + i) - load(factors.fitted + i)
        precision = load(panel + i) / (s * s)
        loss = loss + load(panel + i) * vector_log(s) + 0.5 * precision * r * r
        store(factors.kept + i, precision)
        store(factors.slope + i, precision * r)
    sums.loss += total(loss)
    add_projection(sums.gradient, x, factors.slope, rows, &factors.prefetcher)
    add_grams(panel, request.design, factors.kept, rows, factors, sums)


cdef inline bint needs_scale_columns(const Request* request) noexcept nogil:
    """Whether factors.s must be filled. The linear and exp row loops do not need it."""
    cdef ScaleKind kind = request.design.scale.kind
    if request.assume or request.design.shrunk or request.want & (LEAVE_OUT | COMPARE):
        return True
    if kind == EXPONENTIAL:
        return request.selection == ORDINARY_ROWS or request.selection == BOUNDARY_ROWS
    return kind != LINEAR


cdef inline const double* scale_and_select(
    const double* panel, int rows, const Request* request, RowFactors* factors, Sums* sums,
    uint32_t* marks,
) noexcept nogil:
    """Set the means, t and s. Return the weights of the rows to sum, or NULL if there are none."""
    cdef const Design* design = request.design
    cdef Regressors x = mean_regressors(panel, design, factors.entries)
    cdef Regressors z = scale_regressors(panel, design, factors.entries)
    cdef const double* w = panel
    both_indices(factors.fitted, x, z, request.theta, rows, &factors.prefetcher)
    if request.origin != NULL:
        sums.reach = max(sums.reach, overreach(factors, z, request, rows))
    if request.selection == BULK_ROWS:
        w = select_bulk(factors, request, w, rows, marks)
    if design.scale.bounded or design.scale.kind == DECAY:
        sums.lowest = min(sums.lowest, smallest(factors.t, 1, rows))
    if sums.reach > 0 or design.scale.bounded and not sums.lowest > 0:
        return NULL
    if needs_scale_columns(request):
        evaluate_scale(&design.scale, factors.t, rows, factors.s)
    if request.selection == ORDINARY_ROWS or request.selection == BOUNDARY_ROWS:
        return select_boundary(factors, request, z, w, rows, marks)
    return w


cdef inline void set_factors(
    const double* panel, const double* w, int rows, const Request* request, RowFactors* factors,
    Sums* sums,
) noexcept nogil:
    cdef const Design* design = request.design
    cdef const double* y = x_columns(panel) + design.x.width * PITCH
    cdef Regressors z = scale_regressors(panel, design, factors.entries)
    cdef const Scale* scale = &design.scale
    cdef bint with_scores = request.want & (MEAT | SCORES | LEAVE_OUT)
    cdef const double* added = added_column(panel, design)
    cdef Sums unwanted
    cdef Sums* scalars = sums if request.want & GRADIENT else &unwanted
    unwanted.loss = unwanted.weight = unwanted.inverse_scale = unwanted.vanished = 0
    unwanted.least_scale = unwanted.greatest_scale = unwanted.explained = unwanted.strained = 0
    if scale.kind == DECAY:
        clear(factors.fitted, rows)
        y = factors.fitted
    prefetch_share(&factors.prefetcher)
    if scale.kind == LINEAR and added == NULL:
        linear_factors(factors, y, w, rows, with_scores, scalars)
    elif needs_scale_columns(request):
        general_factors(factors, scale, y, w, added, rows, scalars)
    elif not exponential_factors(factors, scale, y, w, rows, with_scores, scalars):
        evaluate_scale(scale, factors.t, rows, factors.s)
        general_factors(factors, scale, y, w, added, rows, scalars)
    if request.semidefinite and scale.kind != LINEAR:
        make_semidefinite(factors, rows)
    if request.assume:
        simplify_hessian(factors, request.assume, rows)
    if request.barrier > 0:
        add_barrier(factors, z, w, rows, request.barrier, sums)
    if request.owned != NULL:
        release_owners(factors, z, request.owned, rows)


cdef inline void add_block(
    const double* panel, int rows, int64_t first_row, const Request* request, RowFactors* factors,
    Sums* sums, uint32_t* marks,
) noexcept nogil:
    """Add the panel's rows to the sums, and set a bit in marks for each that the sink is to get."""
    cdef const Design* design = request.design
    cdef Regressors x = mean_regressors(panel, design, factors.entries)
    cdef Regressors z = scale_regressors(panel, design, factors.entries)
    cdef const double* v = unit_weights(panel, design)
    cdef const double* w = panel
    cdef int i
    if request.want & ABSOLUTE:
        add_absolute_residuals(panel, rows, request, factors, sums)
        return
    if request.want & COMBINATION:
        add_combination(panel, rows, request, factors, sums)
        return
    if request.want & LEVERAGE:
        write_leverages(factors, panel, rows, first_row, request, sums)
        return
    if request.want & REACHES:
        add_reaches(factors, z, rows, request, sums)
        return
    if request.theta != NULL:
        w = scale_and_select(panel, rows, request, factors, sums, marks)
        if w == NULL:
            return
    if request.want & PRECISION:
        add_likelihood(panel, rows, request, factors, sums)
        return
    if request.want & GRAM:
        add_grams(panel, design, w, rows, factors, sums)
        return
    if request.want & COMPARE:
        add_comparison(factors, panel, rows, first_row, request, sums, marks)
        return

    if request.want & DUALS:
        primal_dual_factors(
            factors, x, z, w, rows, request.duals + 2 * (first_row // request.stride), request, sums
        )
    else:
        set_factors(panel, w, rows, request, factors, sums)
    if request.want & GRADIENT:
        add_gradient(sums.gradient, x, z, factors.slope, rows, &factors.prefetcher)
    if request.want & DRIFT:
        first_step_factors(factors, panel, design, rows)
        drift_factors(factors, rows)
    if request.scale_effects != NULL:
        load_scale_effects(factors, request, first_row, rows)
    if request.want & HESSIAN and request.scale_effects != NULL:
        add_absorbed_hessian(factors, panel, rows, request, sums)
    elif request.want & HESSIAN:
        add_outer_products(sums.hessian, x, z, factors.outer, rows, &factors.prefetcher)
    if request.want & LEAVE_OUT:
        leave_out_factors(factors, panel, rows, request, v, sums, marks)

    # In a meat a sampling weight is squared and a count is not.
    if v != NULL and request.want & (MEAT | SCORES):
        for i in range(rows):
            factors.squared[i] = w[i] * v[i]
        w = factors.squared
    if request.want & SCORES:
        add_scores(factors, panel, rows, first_row, request, w, sums)
    elif request.want & MEAT and request.scale_effects != NULL:
        expand_score(factors.scores, panel, design, factors.score, rows)
        absorb_scores(factors, design, rows)
        for i in range(3):
            copy(factors.outer + i * PITCH, w, rows)
        x.columns, z.columns = factors.scores, factors.scores + x.width * PITCH
        add_outer_products(sums.meat, x, z, factors.outer, rows, &factors.prefetcher)
    elif request.want & MEAT:
        outer_of_score(factors, w, rows)
        if request.assume:
            simplify_meat(factors, request.assume, w, rows)
        add_outer_products(sums.meat, x, z, factors.outer, rows, &factors.prefetcher)
