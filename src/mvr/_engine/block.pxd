# One block's share of a sweep: the loss, gradient, Hessian and meat of its rows.
#
# With t = z'gamma, r = y - x'beta and e = r/s, a row has
#   loss      (e^2 + 1) s / 2
#   gradient  -x e,   z s1 (1 - e^2) / 2
#   Hessian   xx'/s,   zx' s1 e/s,   zz' ((s1 e)^2/s + s2 (1 - e^2) / 2)
# so each sum is a product of the block's columns under a column of row weights.

from libc.math cimport fabs
from libc.stdint cimport uint64_t

from mvr._engine.linalg cimport clear, copy, fill
from mvr._engine.loader cimport mean_columns, spread_columns
from mvr._engine.products cimport (
    WEIGHTED_COLUMNS,
    combine,
    project,
    smallest,
    three_blocks,
    weighted_products,
)
from mvr._engine.scales cimport evaluate_scale
from mvr._engine.simd cimport LANES, lesser, load, splat, store, total, vec, vector_log, where_less
from mvr._engine.sums cimport triangle
from mvr._engine.types cimport (
    ABSOLUTE,
    ALL_ROWS,
    BOUNDARY_ROWS,
    BULK_ROWS,
    DECAY,
    GRADIENT,
    GRAM,
    HESSIAN,
    LINEAR,
    MEAT,
    PITCH,
    Design,
    Request,
    Sums,
)


cdef struct Terms:
    # A thread's scratch: one value for each row of the block.
    double fitted[PITCH]
    double t[PITCH]
    double other[PITCH]  # z' times whichever second vector is in use
    double kept[PITCH]  # the weights, less the rows that are not selected
    double score[2 * PITCH]  # the gradient's factors for x and for z, unweighted
    double slope[2 * PITCH]  # the same, weighted
    double outer[3 * PITCH]  # the factors of xx', zx' and zz'
    double s[PITCH]
    double s1[PITCH]
    double s2[PITCH]
    double weighted[WEIGHTED_COLUMNS * PITCH]


cdef inline void linear_terms(
    Terms* terms, const double* y, const double* w, int rows, Sums* sums
) noexcept nogil:
    cdef vec weight, t, r, inverse, e, excess, curvature, loss, weights, inverses
    cdef int i
    loss = weights = inverses = splat(0.0)
    for i from 0 <= i < rows by LANES:
        weight = load(w + i)
        t = load(terms.t + i)
        r = load(y + i) - load(terms.fitted + i)
        inverse = splat(1.0) / t
        e = r * inverse
        excess = 0.5 - 0.5 * e * e
        curvature = weight * inverse
        loss = loss + weight * (r * e + t)
        weights = weights + weight
        inverses = inverses + curvature
        store(terms.score + i, -e)
        store(terms.score + PITCH + i, excess)
        store(terms.slope + i, -e * weight)
        store(terms.slope + PITCH + i, excess * weight)
        store(terms.outer + i, curvature)
        store(terms.outer + PITCH + i, curvature * e)
        store(terms.outer + 2 * PITCH + i, curvature * e * e)
    sums.loss += 0.5 * total(loss)
    sums.weight += total(weights)
    sums.inverse_scale += total(inverses)


cdef inline void general_terms(
    Terms* terms, const double* y, const double* w, int rows, double zero, Sums* sums
) noexcept nogil:
    cdef vec weight, s, s1, r, inverse, e, excess, curvature, loss, weights, inverses, vanished
    cdef int i
    loss = weights = inverses = vanished = splat(0.0)
    for i from 0 <= i < rows by LANES:
        weight = load(w + i)
        s = load(terms.s + i)
        s1 = load(terms.s1 + i)
        r = load(y + i) - load(terms.fitted + i)
        inverse = splat(1.0) / s
        e = r * inverse
        excess = 0.5 - 0.5 * e * e
        curvature = weight * inverse
        loss = loss + weight * (r * e + s)
        weights = weights + weight
        inverses = inverses + where_less(s, splat(zero), splat(0.0), curvature)
        vanished = vanished + where_less(s, splat(zero), weight, splat(0.0))
        store(terms.score + i, -e)
        store(terms.score + PITCH + i, excess * s1)
        store(terms.slope + i, -e * weight)
        store(terms.slope + PITCH + i, excess * s1 * weight)
        store(terms.outer + i, curvature)
        store(terms.outer + PITCH + i, curvature * (s1 * e))
        store(
            terms.outer + 2 * PITCH + i,
            curvature * (s1 * e) * (s1 * e) + weight * excess * load(terms.s2 + i),
        )
    sums.loss += 0.5 * total(loss)
    sums.weight += total(weights)
    sums.inverse_scale += total(inverses)
    sums.vanished += total(vanished)


cdef inline void add_barrier(
    Terms* terms, const double* z, int m, const double* w, int rows, double mu, Sums* sums
) noexcept nogil:
    cdef double* curvature = terms.outer + 2 * PITCH
    cdef vec logs = splat(0.0)
    cdef vec t, inverse, push
    cdef int i
    for i from 0 <= i < rows by LANES:
        t = load(terms.t + i)
        inverse = splat(1.0) / t
        push = load(w + i) * inverse
        logs = logs + load(w + i) * vector_log(t)
        store(terms.other + i, -push)
        store(curvature + i, load(curvature + i) + mu * push * inverse)
    sums.barrier -= total(logs)
    project(sums.barrier_gradient, z, m, terms.other, rows)


cdef inline void meat_terms(Terms* terms, int rows) noexcept nogil:
    cdef vec for_x, for_z
    cdef int i
    for i from 0 <= i < rows by LANES:
        for_x = load(terms.slope + i)
        for_z = load(terms.score + PITCH + i)
        store(terms.outer + i, for_x * load(terms.score + i))
        store(terms.outer + PITCH + i, for_x * for_z)
        store(terms.outer + 2 * PITCH + i, load(terms.slope + PITCH + i) * for_z)


cdef inline double overreach(Terms* terms, double keep, int rows) noexcept nogil:
    """0 if every t keeps its share of terms.other; else the largest share that one has lost."""
    cdef double reach = 0
    cdef int i
    for i from 0 <= i < rows by LANES:
        store(terms.kept + i, load(terms.t + i) - keep * load(terms.other + i))
    if smallest(terms.kept, 1, rows) > 0:
        return 0
    for i from 0 <= i < rows by LANES:
        store(terms.kept + i, load(terms.t + i) / load(terms.other + i))
    reach = 1 - smallest(terms.kept, 1, rows)
    return reach if reach > 1 - keep else 1 - keep


cdef inline const double* select_bulk(
    Terms* terms, const Request* request, const double* w, int rows, uint64_t* marks
) noexcept nogil:
    cdef int i
    if smallest(terms.t, 1, rows) >= request.low and -smallest(terms.t, -1, rows) <= request.high:
        return w
    copy(terms.kept, w, rows)
    for i in range(rows):
        if not request.low <= terms.t[i] <= request.high:
            marks[i // 64] |= <uint64_t>(w[i] != 0) << i % 64
            terms.kept[i] = 0
            terms.t[i] = request.low
    return terms.kept


cdef inline const double* select_boundary(
    Terms* terms, const Request* request, const double* z, const double* w, int rows,
    uint64_t* marks,
) noexcept nogil:
    """The weights of the ordinary rows, or of the boundary rows; NULL if there are none."""
    cdef const Design* design = request.design
    cdef bint wanted = request.selection == BOUNDARY_ROWS
    cdef double* margin = terms.other  # negative on the boundary
    cdef int i
    if request.limit != NULL:
        combine(margin, z, design.spread.width, request.limit + design.mean.width, rows)
        # Along the barrier path a boundary row's t is proportional to mu, and the others' settle.
        for i from 0 <= i < rows by LANES:
            store(margin + i, load(margin + i) - 0.25 * load(terms.t + i))
    else:
        fill(margin, 1, rows)
    if design.scale.kind != LINEAR:
        for i from 0 <= i < rows by LANES:
            store(margin + i, lesser(load(margin + i), load(terms.s + i) - design.scale.zero))
    if smallest(margin, 1, rows) >= 0:
        if wanted:
            return NULL
        return w
    for i in range(rows):
        if margin[i] < 0 and w[i] != 0:
            marks[i // 64] |= <uint64_t>1 << i % 64
        terms.kept[i] = w[i] if (margin[i] < 0) == wanted else 0
    return terms.kept


cdef inline void release_owners(
    Terms* terms, const double* z, int m, const double* owned, int rows
) noexcept nogil:
    """A row that owns a scale parameter pins its own mean and tells nothing else."""
    cdef int i
    combine(terms.other, z, m, owned, rows)
    for i in range(rows):
        if fabs(terms.other[i]) > 1e-7:
            terms.outer[PITCH + i] = terms.outer[2 * PITCH + i] = 0
            terms.slope[i] = terms.slope[PITCH + i] = 0


cdef inline void add_grams(
    const double* panel, const Design* design, const double* w, int rows, Terms* terms, Sums* sums
) noexcept nogil:
    cdef const double* x = mean_columns(panel)
    cdef const double* z = spread_columns(panel, design)
    cdef int k = design.mean.count, m = design.spread.count
    weighted_products(sums.hessian, x, k, x, k, True, w, 1, rows, terms.weighted)
    if not design.shared:
        weighted_products(sums.hessian + triangle(k), z, m, z, m, True, w, 1, rows, terms.weighted)


cdef inline void add_block(
    const double* panel, int rows, const Request* request, Terms* terms, Sums* sums,
    uint64_t* marks,
) noexcept nogil:
    """Add the panel's rows to the sums, and set a bit in marks for each that the sink is to get."""
    cdef const Design* design = request.design
    cdef int k = design.mean.width, m = design.spread.width
    cdef const double* x = mean_columns(panel)
    cdef const double* y = x + k * PITCH
    cdef const double* z = spread_columns(panel, design)
    cdef const double* w = panel
    cdef Sums unwanted
    cdef int i

    if request.want & ABSOLUTE:
        combine(terms.fitted, x, k, request.theta, rows)
        for i in range(rows):
            terms.other[i] = w[i] * fabs(y[i] - terms.fitted[i])
        project(sums.gradient, z, m, terms.other, rows)
        return
    if request.theta != NULL:
        combine(terms.t, z, m, request.theta + k, rows)
        if request.origin != NULL:
            combine(terms.other, z, m, request.origin + k, rows)
            sums.reach = max(sums.reach, overreach(terms, request.keep, rows))
        if request.selection == BULK_ROWS:
            w = select_bulk(terms, request, w, rows, marks)
        sums.lowest = min(sums.lowest, smallest(terms.t, 1, rows))
        if sums.reach > 0 or request.want == 0 or design.scale.bounded and not sums.lowest > 0:
            return
        if design.scale.kind != LINEAR:
            evaluate_scale(&design.scale, terms.t, rows, terms.s, terms.s1, terms.s2)
        if request.selection != ALL_ROWS and request.selection != BULK_ROWS:
            w = select_boundary(terms, request, z, w, rows, marks)
            if w == NULL:
                return
    if request.want & GRAM:
        add_grams(panel, design, w, rows, terms, sums)
        return

    if design.scale.kind == DECAY:
        clear(terms.fitted, rows)
        y = terms.fitted
    else:
        combine(terms.fitted, x, k, request.theta, rows)
    unwanted.loss = unwanted.weight = unwanted.inverse_scale = unwanted.vanished = 0
    if design.scale.kind == LINEAR:
        linear_terms(terms, y, w, rows, sums if request.want & GRADIENT else &unwanted)
    else:
        general_terms(
            terms, y, w, rows, design.scale.zero, sums if request.want & GRADIENT else &unwanted
        )
    if request.barrier > 0:
        add_barrier(terms, z, m, w, rows, request.barrier, sums)
    if request.owned != NULL:
        release_owners(terms, z, m, request.owned, rows)

    if request.want & GRADIENT:
        project(sums.gradient, x, k, terms.slope, rows)
        project(sums.gradient + k, z, m, terms.slope + PITCH, rows)
    if request.want & HESSIAN:
        three_blocks(sums.hessian, x, k, z, m, terms.outer, rows, terms.weighted)
    if request.want & MEAT:
        meat_terms(terms, rows)
        three_blocks(sums.meat, x, k, z, m, terms.outer, rows, terms.weighted)
