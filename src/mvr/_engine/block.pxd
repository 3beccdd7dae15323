# One block's share of a sweep.

from libc.stdint cimport int64_t, uint32_t

from mvr._engine.ahead cimport fetch_share
from mvr._engine.grams cimport add_gram, three_blocks
from mvr._engine.linalg cimport clear
from mvr._engine.loader cimport mean_columns, spread_columns, unit_weights
from mvr._engine.products cimport combine, combine_each, project, project_each, smallest
from mvr._engine.scales cimport evaluate_scale
from mvr._engine.scores cimport add_scores, drift_terms, first_step_terms, leave_out_terms
from mvr._engine.selection cimport overreach, release_owners, select_boundary, select_bulk
from mvr._engine.simd cimport LANES, greater, load, store, vec
from mvr._engine.sums cimport triangle
from mvr._engine.terms cimport (
    Terms,
    add_barrier,
    exponential_terms,
    general_terms,
    linear_terms,
    make_semidefinite,
    outer_of_score,
    simplify_hessian,
    simplify_meat,
)
from mvr._engine.types cimport (
    ABSOLUTE,
    BOUNDARY_ROWS,
    BULK_ROWS,
    DECAY,
    DRIFT,
    EXPONENTIAL,
    GRADIENT,
    GRAM,
    HESSIAN,
    LEAVE_OUT,
    LINEAR,
    MEAT,
    ORDINARY_ROWS,
    PITCH,
    SCORES,
    Design,
    Request,
    Scale,
    ScaleKind,
    Sums,
)


cdef inline void add_grams(
    const double* panel, const Design* design, const double* w, int rows, Terms* terms, Sums* sums
) noexcept nogil:
    cdef const double* x = mean_columns(panel)
    cdef const double* z = spread_columns(panel, design)
    cdef int k = design.mean.count, m = design.spread.count
    cdef const double* v = unit_weights(panel, design)
    cdef int i
    cdef double before = sums.hessian[0]
    add_gram(sums.hessian, x, k, w, rows, &terms.scratch)
    if not design.shared:
        add_gram(sums.hessian + triangle(k), z, m, w, rows, &terms.scratch)
    if v == NULL:
        sums.observations += sums.hessian[0] - before
    for i in range(0 if v == NULL else rows):
        if w[i] != 0:
            sums.observations += w[i] / v[i]


cdef inline void add_absolute_residuals(
    const double* panel, int rows, const Request* request, Terms* terms, Sums* sums
) noexcept nogil:
    cdef const Design* design = request.design
    cdef int k = design.mean.width
    cdef const double* x = mean_columns(panel)
    cdef const double* z = spread_columns(panel, design)
    cdef vec r
    cdef int i
    combine(terms.fitted, x, k, request.theta, rows)
    for i from 0 <= i < rows by LANES:
        r = load(x + k * PITCH + i) - load(terms.fitted + i)
        store(terms.other + i, load(panel + i) * greater(r, -r))
    project(sums.gradient, z, design.spread.width, terms.other, rows, &terms.scratch.ahead)


cdef inline bint needs_scale_columns(const Request* request) noexcept nogil:
    """Whether terms.s must be filled. The linear and exp row loops do not need it."""
    cdef ScaleKind kind = request.design.scale.kind
    if request.assume or request.want & LEAVE_OUT:
        return True
    if kind == EXPONENTIAL:
        return request.selection == ORDINARY_ROWS or request.selection == BOUNDARY_ROWS
    return kind != LINEAR


cdef inline const double* scale_and_select(
    const double* panel, int rows, const Request* request, Terms* terms, Sums* sums,
    uint32_t* marks,
) noexcept nogil:
    """Set the means, t and s. Return the weights of the rows to sum, or NULL if there are none."""
    cdef const Design* design = request.design
    cdef int k = design.mean.width, m = design.spread.width
    cdef const double* z = spread_columns(panel, design)
    cdef const double* w = panel
    if design.shared and m > 0:
        combine_each(terms.fitted, z, m, request.theta, 2, rows, &terms.scratch.ahead)
    else:
        combine(terms.fitted, mean_columns(panel), k, request.theta, rows)
        combine(terms.t, z, m, request.theta + k, rows)
    if request.origin != NULL:
        combine(terms.other, z, m, request.origin + k, rows)
        sums.reach = max(sums.reach, overreach(terms, request.keep, rows))
    if request.selection == BULK_ROWS:
        w = select_bulk(terms, request, w, rows, marks)
    if design.scale.bounded or design.scale.kind == DECAY:
        sums.lowest = min(sums.lowest, smallest(terms.t, 1, rows))
    if sums.reach > 0 or design.scale.bounded and not sums.lowest > 0:
        return NULL
    if needs_scale_columns(request):
        evaluate_scale(&design.scale, terms.t, rows, terms.s)
    if request.selection == ORDINARY_ROWS or request.selection == BOUNDARY_ROWS:
        return select_boundary(terms, request, z, w, rows, marks)
    return w


cdef inline void set_terms(
    const double* panel, const double* w, int rows, const Request* request, Terms* terms,
    Sums* sums,
) noexcept nogil:
    cdef const Design* design = request.design
    cdef int k = design.mean.width, m = design.spread.width
    cdef const double* y = mean_columns(panel) + k * PITCH
    cdef const double* z = spread_columns(panel, design)
    cdef const Scale* scale = &design.scale
    cdef bint with_scores = request.want & (MEAT | SCORES | LEAVE_OUT)
    cdef Sums unwanted
    cdef Sums* scalars = sums if request.want & GRADIENT else &unwanted
    unwanted.loss = unwanted.weight = unwanted.inverse_scale = unwanted.vanished = 0
    if scale.kind == DECAY:
        clear(terms.fitted, rows)
        y = terms.fitted
    fetch_share(&terms.scratch.ahead)
    if scale.kind == LINEAR:
        linear_terms(terms, y, w, rows, with_scores, scalars)
    elif needs_scale_columns(request):
        general_terms(terms, scale, y, w, rows, scalars)
    elif not exponential_terms(terms, scale, y, w, rows, with_scores, scalars):
        evaluate_scale(scale, terms.t, rows, terms.s)
        general_terms(terms, scale, y, w, rows, scalars)
    if request.semidefinite and scale.kind != LINEAR:
        make_semidefinite(terms, rows)
    if request.assume:
        simplify_hessian(terms, request.assume, rows)
    if request.barrier > 0:
        add_barrier(terms, z, m, w, rows, request.barrier, sums)
    if request.owned != NULL:
        release_owners(terms, z, m, request.owned, rows)


cdef inline void add_block(
    const double* panel, int rows, int64_t first_row, const Request* request, Terms* terms,
    Sums* sums, uint32_t* marks,
) noexcept nogil:
    """Add the panel's rows to the sums, and set a bit in marks for each that the sink is to get."""
    cdef const Design* design = request.design
    cdef int k = design.mean.width, m = design.spread.width
    cdef const double* x = mean_columns(panel)
    cdef const double* z = spread_columns(panel, design)
    cdef const double* v = unit_weights(panel, design)
    cdef const double* w = panel
    cdef int i
    if request.want & ABSOLUTE:
        add_absolute_residuals(panel, rows, request, terms, sums)
        return
    if request.theta != NULL:
        w = scale_and_select(panel, rows, request, terms, sums, marks)
        if w == NULL:
            return
    if request.want & GRAM:
        add_grams(panel, design, w, rows, terms, sums)
        return

    set_terms(panel, w, rows, request, terms, sums)
    if request.want & GRADIENT and design.shared:
        project_each(sums.gradient, x, k, terms.slope, 2, rows, &terms.scratch.ahead)
    elif request.want & GRADIENT:
        project(sums.gradient, x, k, terms.slope, rows, &terms.scratch.ahead)
        project(sums.gradient + k, z, m, terms.slope + PITCH, rows, &terms.scratch.ahead)
    if request.want & DRIFT:
        first_step_terms(terms, panel, design, rows)
        drift_terms(terms, rows)
    if request.want & HESSIAN:
        three_blocks(sums.hessian, x, k, z, m, terms.outer, rows, &terms.scratch)
    if request.want & LEAVE_OUT:
        leave_out_terms(terms, panel, rows, request, v, sums, marks)

    # In a meat a sampling weight is squared and a count is not.
    if v != NULL and request.want & (MEAT | SCORES):
        for i in range(rows):
            terms.kept[i] = w[i] * v[i]
        w = terms.kept
    if request.want & SCORES:
        add_scores(terms, panel, rows, first_row, request, w, sums)
    elif request.want & MEAT:
        outer_of_score(terms, w, rows)
        if request.assume:
            simplify_meat(terms, request.assume, w, rows)
        three_blocks(sums.meat, x, k, z, m, terms.outer, rows, &terms.scratch)
