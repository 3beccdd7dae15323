# Each row's terms in the loss, the gradient, the Hessian and the meat.
#
# With t = z'gamma, r = y - x'beta and e = r/s, a row has
#   loss      (e^2 + 1) s / 2
#   gradient  -x e,   z s1 (1 - e^2) / 2
#   Hessian   xx'/s,   zx' s1 e/s,   zz' ((s1 e)^2/s + s2 (1 - e^2) / 2)
# so each sum is a product of the block's columns under a column of row weights. In general a row
# has c r^2 + a in place of r^2: c is the inflation by absorbed effects, and a is a shrunk fit's
# term.

from libc.math cimport INFINITY, fabs

from mvr._engine.base.linalg cimport clear
from mvr._engine.base.request cimport BOUNDARY_ROWS, INFORMATION, Request, Sums
from mvr._engine.base.simd cimport (
    LANES,
    greater,
    least,
    lesser,
    load,
    splat,
    store,
    total,
    unrolled,
    vec,
    vector_exp,
    vector_log,
    where_less,
)
from mvr._engine.base.tuning cimport SAFE_SHIFT, TAIL_RANK
from mvr._engine.base.types cimport LINEAR, PITCH, RIGHT_MEAN, Assumption, Scale
from mvr._engine.blocks.entries cimport Entries
from mvr._engine.blocks.loader cimport Span
from mvr._engine.blocks.prefetch cimport Prefetcher
from mvr._engine.blocks.products cimport multiply_columns
from mvr._engine.blocks.regressors cimport Regressors, add_projection, add_side_gram, index_of


cdef struct PerRow:
    # A thread's working memory: one value for each row of the block.
    double fitted[PITCH]
    double t[PITCH]  # must follow fitted: one pass fills both
    double temporary[PITCH]  # holds nothing from one function to the next
    double kept[PITCH]  # the weights, less the rows that are not selected
    double squared[PITCH]  # the weights of a meat, in which a sampling weight enters twice
    double score[2 * PITCH]  # what multiplies x and z in the row's gradient, if asked for
    double slope[2 * PITCH]  # the same, times the row's weight
    double outer[3 * PITCH]  # what multiplies xx', zx' and zz' in the Hessian or the meat
    double s[3 * PITCH]  # the scale and its two derivatives, where something reads them
    double first[3 * PITCH]  # for the efficient step: the first step's score, and its s1/s
    double margin[PITCH]  # negative on a boundary row
    double forms[3 * PITCH]  # leverages: in the mean, in the scale, and in any absorbed effects
    double powers[4 * PITCH]  # for LEAVE_OUT: the weights of each of the POWERS
    # For the comparison: the residual as it enters the error of OLS and that of the difference,
    # the fit's weight over that of OLS, and the squared residual.
    double ols[4 * PITCH]
    double extremes[2 * TAIL_RANK]  # the least values of t and of -t in a survey, in order
    Span span  # of the block
    Prefetcher prefetcher
    int below  # a survey's rows under a limit
    double* scores  # Shape.scores columns
    Entries sides[2]
    const Entries* entries  # those, while they stand for the block's regressors; else NULL


cdef enum Detail:  # which of a row's terms are kept. Each includes those before it
    SLOPES
    CURVATURES
    ALL_TERMS


cdef struct LaneSums:
    vec loss
    vec weight
    vec inverse_scale
    vec explained
    vec least_scale
    vec greatest_scale


cdef inline unrolled set_rows(
    PerRow* per_row, Py_ssize_t i, const double* y, const double* w, vec s, vec s1, const vec* s2,
    const double* added, const double* inflation, Detail detail, LaneSums* lanes,
) noexcept nogil:
    """One vector of rows. No s2, or nothing added, means zero; and no inflation means 1."""
    cdef vec weight = load(w + i)
    cdef vec r = load(y + i) - load(per_row.fitted + i)
    cdef vec inverse = splat(1.0) / s
    cdef vec e = r * inverse
    cdef vec c = splat(1.0) if inflation == NULL else load(inflation + i)
    cdef vec pull = c * e  # on the mean
    cdef vec excess = 0.5 - 0.5 * pull * e
    cdef vec curvature = weight * inverse
    cdef vec bend = curvature * (s1 * pull) * (s1 * e)
    cdef vec extra
    if added != NULL:
        extra = load(added + i) * inverse
        lanes.loss = lanes.loss + weight * extra
        lanes.explained = lanes.explained + curvature * extra
        excess = excess - 0.5 * extra * inverse
        bend = bend + curvature * s1 * s1 * extra * inverse
    if s2 != NULL:
        bend = bend + excess * weight * s2[0]
    lanes.loss = lanes.loss + weight * (r * pull + s)
    lanes.weight = lanes.weight + weight
    lanes.inverse_scale = lanes.inverse_scale + curvature
    lanes.least_scale = lesser(lanes.least_scale, s)
    lanes.greatest_scale = greater(lanes.greatest_scale, s)
    store(per_row.slope + i, -pull * weight)
    store(per_row.slope + PITCH + i, excess * weight * s1)
    store(per_row.outer + i, c * curvature)
    if detail != SLOPES:
        store(per_row.outer + PITCH + i, curvature * (s1 * pull))
        store(per_row.outer + 2 * PITCH + i, bend)
    if detail == ALL_TERMS:
        store(per_row.score + i, -pull)
        store(per_row.score + PITCH + i, excess * s1)


cdef inline unrolled clear_lanes(LaneSums* lanes) noexcept nogil:
    lanes.loss = lanes.weight = lanes.inverse_scale = lanes.greatest_scale = splat(0.0)
    lanes.least_scale, lanes.explained = splat(INFINITY), splat(0.0)


cdef inline void add_scalars(Sums* sums, const LaneSums* lanes) noexcept nogil:
    sums.total.loss += 0.5 * total(lanes.loss)
    sums.total.weight += total(lanes.weight)
    sums.total.inverse_scale += total(lanes.inverse_scale)
    sums.total.explained += total(lanes.explained)
    sums.least.scale = min(sums.least.scale, least(lanes.least_scale))
    sums.greatest.scale = max(sums.greatest.scale, -least(-lanes.greatest_scale))


cdef inline void linear_derivatives(
    PerRow* per_row, const double* y, const double* w, int rows, Detail detail, Sums* sums
) noexcept nogil:
    cdef LaneSums lanes
    cdef Py_ssize_t i
    clear_lanes(&lanes)
    for i from 0 <= i < rows by LANES:
        set_rows(
            per_row, i, y, w, load(per_row.t + i), splat(1.0), NULL, NULL, NULL, detail, &lanes
        )
    add_scalars(sums, &lanes)


cdef inline bint exponential_derivatives(
    PerRow* per_row, const Scale* scale, const double* y, const double* w, int rows, Detail detail,
    Sums* sums,
) noexcept nogil:
    """False, with nothing added, if a scale has vanished. That is for general_derivatives."""
    cdef LaneSums lanes
    cdef vec s
    cdef Py_ssize_t i
    clear_lanes(&lanes)
    # One loop for both would be a chain too long for the processor to overlap its turns.
    for i from 0 <= i < rows by LANES:
        store(per_row.s + i, vector_exp(load(per_row.t + i)))
    for i from 0 <= i < rows by LANES:
        s = load(per_row.s + i)
        set_rows(per_row, i, y, w, s, s, &s, NULL, NULL, detail, &lanes)
    if least(lanes.least_scale) < scale.zero:
        return False
    add_scalars(sums, &lanes)
    return True


cdef inline void general_derivatives(
    PerRow* per_row, const Scale* scale, const double* y, const double* w, const double* added,
    const double* inflation, int rows, Sums* sums,
) noexcept nogil:
    """For the scale in per_row.s."""
    cdef vec nothing = splat(0.0), zero = splat(scale.zero)
    cdef LaneSums lanes
    cdef vec s, s1, s2, vanished = nothing, inverses = nothing
    cdef Py_ssize_t i
    clear_lanes(&lanes)
    for i from 0 <= i < rows by LANES:
        s, s1 = load(per_row.s + i), load(per_row.s + PITCH + i)
        s2 = load(per_row.s + 2 * PITCH + i)
        set_rows(per_row, i, y, w, s, s1, &s2, added, inflation, ALL_TERMS, &lanes)
        inverses = inverses + where_less(s, zero, nothing, load(per_row.outer + i))
        vanished = vanished + where_less(s, zero, load(w + i), nothing)
    lanes.inverse_scale = inverses  # a vanished scale would outweigh the rest
    add_scalars(sums, &lanes)
    sums.total.vanished += total(vanished)


cdef inline void add_barrier(
    PerRow* per_row, Regressors z, const double* w, int rows, double mu, Sums* sums
) noexcept nogil:
    cdef double* curvature = per_row.outer + 2 * PITCH
    cdef vec logs = splat(0.0)
    cdef vec t, inverse, push
    cdef int i
    for i from 0 <= i < rows by LANES:
        t = load(per_row.t + i)
        inverse = splat(1.0) / t
        push = load(w + i) * inverse
        logs = logs + load(w + i) * vector_log(t)
        store(per_row.temporary + i, -push)
        store(curvature + i, load(curvature + i) + mu * push * inverse)
    sums.total.barrier -= total(logs)
    add_projection(sums.barrier_gradient, z, per_row.temporary, rows, &per_row.prefetcher)


cdef inline double excess_shift(
    PerRow* per_row, Regressors x, const double* w, int rows, const double* baseline
) noexcept nogil:
    """Positive if a row's mean is over SAFE_SHIFT of its scales from that under the baseline."""
    cdef vec shift, largest = splat(0.0)
    cdef int i
    index_of(per_row.temporary, x, baseline, rows)
    for i from 0 <= i < rows by LANES:
        shift = (load(per_row.fitted + i) - load(per_row.temporary + i)) * load(per_row.outer + i)
        largest = greater(largest, greater(shift, -shift) - SAFE_SHIFT * load(w + i))
    return -least(-largest)


cdef inline void outer_of_score(PerRow* per_row, const double* w, int rows) noexcept nogil:
    cdef vec for_x, for_z, weight
    cdef int i
    for i from 0 <= i < rows by LANES:
        weight = load(w + i)
        for_x = load(per_row.score + i)
        for_z = load(per_row.score + PITCH + i)
        store(per_row.outer + i, weight * for_x * for_x)
        store(per_row.outer + PITCH + i, weight * for_x * for_z)
        store(per_row.outer + 2 * PITCH + i, weight * for_z * for_z)


cdef inline void add_residual_moments(
    const PerRow* per_row, const double* w, const double* inflation, int rows,
    const Request* request, Sums* sums,
) noexcept nogil:
    """Where s flattens towards zero, a quiet row's e can be huge and yet hardly move gamma.

    So such a row counts for less: by (s / the mean scale)^2 under exp, and in full on a line.
    """
    cdef bint may_bend = request.design.scale.kind != LINEAR
    cdef vec zero = splat(0.0), weight = zero, second = zero, fourth = zero
    cdef vec one = splat(1.0), square, counted, of_scale, s, s1, bend, quiet
    cdef int i
    for i from 0 <= i < rows by LANES:
        square = load(per_row.score + i) * load(per_row.score + i)
        if inflation != NULL:
            square = square / load(inflation + i)
        counted, of_scale = load(w + i), load(per_row.score + PITCH + i)
        if may_bend:
            s, s1 = load(per_row.s + i), load(per_row.s + PITCH + i)
            bend = s * load(per_row.s + 2 * PITCH + i) / greater(s1 * s1, splat(1e-100))
            bend = lesser(greater(bend, zero), one)
            quiet = greater(lesser(s * (1 / request.mean_scale), one), splat(1e-100))
            quiet = quiet * quiet
            counted = counted * quiet / (quiet + bend * (one - quiet))
        weight = weight + where_less(zero, square + of_scale * of_scale, counted, zero)
        second, fourth = second + counted * square, fourth + counted * square * square
    sums.total.moments[0] += total(weight)
    sums.total.moments[1] += total(second)
    sums.total.moments[2] += total(fourth)


cdef inline void simplify_hessian(
    PerRow* per_row, Assumption assume, const double* inflation, int rows
) noexcept nogil:
    cdef const double* s1 = per_row.s + PITCH
    cdef double* curvature = per_row.outer + 2 * PITCH
    cdef int i
    clear(per_row.outer + PITCH, rows)
    if assume != RIGHT_MEAN:
        multiply_columns(curvature, per_row.outer, s1, rows)
        multiply_columns(curvature, curvature, s1, rows)
        if inflation != NULL:
            for i in range(rows):
                curvature[i] /= inflation[i]


cdef inline void simplify_meat(
    PerRow* per_row, Assumption assume, const double* w, const double* inflation, int rows
) noexcept nogil:
    cdef const double* s1 = per_row.s + PITCH
    cdef double c, pull, square
    cdef int i
    for i in range(rows):
        c, pull = 1 if inflation == NULL else inflation[i], -per_row.score[i]
        square = pull * pull / c
        per_row.outer[PITCH + i] = 0.5 * w[i] * s1[i] * pull * square
        if assume != RIGHT_MEAN:
            per_row.outer[i] = w[i] * c
            per_row.outer[2 * PITCH + i] = 0.25 * w[i] * s1[i] * s1[i] * (square * square - 1)


cdef inline void add_scale_gram(
    PerRow* per_row, Regressors z, const double* w, int rows, const Request* request, Sums* sums
) noexcept nogil:
    """The INFORMATION, or the MOVES."""
    cdef const Scale* scale = &request.design.scale
    cdef vec s, s1, weight
    cdef int i
    for i from 0 <= i < rows by LANES:
        s, s1 = load(per_row.s + i), load(per_row.s + PITCH + i)
        if request.outputs & INFORMATION:
            weight = s1 * s1 / s
        else:
            if request.rows.selection == BOUNDARY_ROWS and scale.bounded:  # s1 can be infinite
                s1 = where_less(splat(0.0), s1, splat(1 / scale.level), s1)
            weight = s1 / greater(s, splat(request.mean_scale))
            weight = weight * weight
        store(per_row.temporary + i, load(w + i) * weight)
    add_side_gram(sums.scale_gram, z, False, per_row.temporary, rows, &per_row.prefetcher)


cdef inline void blend_hessian(PerRow* per_row, int rows) noexcept nogil:
    """For the linear scale, far from the minimum: halfway to the Hessian's mean under the model.

    Newton's step takes a scale that is too large below zero, and adds only half to one that is too
    small. This step keeps the first positive, and doubles the second.
    """
    cdef double* cross = per_row.outer + PITCH
    cdef double* bend = per_row.outer + 2 * PITCH
    cdef int i
    for i from 0 <= i < rows by LANES:
        store(cross + i, 0.5 * load(cross + i))
        store(bend + i, 0.5 * (load(bend + i) + load(per_row.outer + i)))


cdef inline void make_semidefinite(PerRow* per_row, int rows) noexcept nogil:
    cdef double square
    cdef int i
    for i in range(rows):
        if per_row.outer[i] > 0:
            square = per_row.outer[PITCH + i] * per_row.outer[PITCH + i] / per_row.outer[i]
            per_row.outer[2 * PITCH + i] = square + fabs(per_row.outer[2 * PITCH + i] - square)
