# Each row's factors in the loss and its derivatives.
#
# With t = z'gamma, r = y - x'beta and e = r/s, a row has
#   loss      (e^2 + 1) s / 2
#   gradient  -x e,   z s1 (1 - e^2) / 2
#   Hessian   xx'/s,   zx' s1 e/s,   zz' ((s1 e)^2/s + s2 (1 - e^2) / 2)
# so each sum is a product of the block's columns under a column of row weights.

from libc.math cimport fabs

from mvr._engine.grams cimport Scratch
from mvr._engine.products cimport project
from mvr._engine.simd cimport (
    LANES,
    greater,
    load,
    splat,
    store,
    total,
    vec,
    vector_exp,
    vector_log,
    where_less,
)
from mvr._engine.types cimport LINEAR, PITCH, RIGHT_MEAN, Assumption, Scale, Sums


cdef struct Terms:
    # A thread's scratch: one value for each row of the block.
    double fitted[PITCH]
    double t[PITCH]  # must follow fitted: one pass fills both
    double other[PITCH]  # z' times whichever second vector is in use
    double kept[PITCH]  # the weights, less the rows that are not selected
    double score[2 * PITCH]  # the gradient's factors for x and for z, unweighted
    double slope[2 * PITCH]  # the same, weighted
    double outer[3 * PITCH]  # the factors of xx', zx' and zz'
    double s[3 * PITCH]  # the scale and its two derivatives
    double first[3 * PITCH]  # for the efficient step: the first step's score, and its s1/s
    Scratch scratch
    double* scores  # two columns for each parameter, where the fit needs whole scores


cdef struct Totals:
    vec loss
    vec weight
    vec inverse_scale
    vec vanished


cdef inline vec set_rows(
    Terms* terms, Py_ssize_t i, vec y, vec weight, vec s, vec s1, bint with_scores, Totals* totals
) noexcept nogil:
    """A vector of rows, less the Hessian's term in s2. Returns the factor of s2 in that."""
    cdef vec r = y - load(terms.fitted + i)
    cdef vec inverse = splat(1.0) / s
    cdef vec e = r * inverse
    cdef vec excess = 0.5 - 0.5 * e * e
    cdef vec curvature = weight * inverse
    totals.loss = totals.loss + weight * (r * e + s)
    totals.weight = totals.weight + weight
    if with_scores:
        store(terms.score + i, -e)
        store(terms.score + PITCH + i, excess * s1)
    store(terms.slope + i, -e * weight)
    store(terms.slope + PITCH + i, excess * weight * s1)
    store(terms.outer + i, curvature)
    store(terms.outer + PITCH + i, curvature * (s1 * e))
    store(terms.outer + 2 * PITCH + i, curvature * (s1 * e) * (s1 * e))
    return excess * weight


cdef inline void set_curved_rows(
    Terms* terms, Py_ssize_t i, vec y, vec weight, vec s, vec s1, vec s2, vec zero,
    bint with_scores, Totals* totals,
) noexcept nogil:
    cdef vec bend = s2 * set_rows(terms, i, y, weight, s, s1, with_scores, totals)
    cdef vec curvature = load(terms.outer + i)
    store(terms.outer + 2 * PITCH + i, load(terms.outer + 2 * PITCH + i) + bend)
    totals.inverse_scale = totals.inverse_scale + where_less(s, zero, splat(0.0), curvature)
    totals.vanished = totals.vanished + where_less(s, zero, weight, splat(0.0))


cdef inline void row_terms(
    Terms* terms, const Scale* scale, bint evaluated, const double* y, const double* w, int rows,
    bint with_scores, Sums* sums,
) noexcept nogil:
    """Unless terms.s is `evaluated` the scale must be linear or exp, and is worked out here."""
    cdef vec zero = splat(scale.zero), floor = splat(scale.floor), nothing = splat(0.0)
    cdef vec shift = splat(scale.origin - scale.log_sigma)
    cdef Totals totals = Totals(nothing, nothing, nothing, nothing)
    cdef vec s, s1, s2
    cdef Py_ssize_t i
    if scale.kind == LINEAR:
        for i from 0 <= i < rows by LANES:
            s = load(terms.t + i)
            set_rows(terms, i, load(y + i), load(w + i), s, splat(1.0), with_scores, &totals)
            totals.inverse_scale = totals.inverse_scale + load(terms.outer + i)
    elif evaluated:
        for i from 0 <= i < rows by LANES:
            s, s1, s2 = load(terms.s + i), load(terms.s + PITCH + i), load(terms.s + 2 * PITCH + i)
            set_curved_rows(terms, i, load(y + i), load(w + i), s, s1, s2, zero, True, &totals)
    else:
        for i from 0 <= i < rows by LANES:
            s = vector_exp(load(terms.t + i) + shift)
            s, s1 = greater(s, floor), where_less(s, floor, nothing, s)
            set_curved_rows(
                terms, i, load(y + i), load(w + i), s, s1, s1, zero, with_scores, &totals
            )
    sums.loss += 0.5 * total(totals.loss)
    sums.weight += total(totals.weight)
    sums.inverse_scale += total(totals.inverse_scale)
    sums.vanished += total(totals.vanished)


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
    project(sums.barrier_gradient, z, m, terms.other, rows, &terms.scratch.ahead)


cdef inline void outer_of_score(Terms* terms, const double* w, int rows) noexcept nogil:
    cdef vec for_x, for_z, weight
    cdef int i
    for i from 0 <= i < rows by LANES:
        weight = load(w + i)
        for_x = load(terms.score + i)
        for_z = load(terms.score + PITCH + i)
        store(terms.outer + i, weight * for_x * for_x)
        store(terms.outer + PITCH + i, weight * for_x * for_z)
        store(terms.outer + 2 * PITCH + i, weight * for_z * for_z)


cdef inline void simplify_hessian(Terms* terms, Assumption assume, int rows) noexcept nogil:
    cdef const double* s1 = terms.s + PITCH
    cdef int i
    for i in range(rows):
        terms.outer[PITCH + i] = 0
        if assume != RIGHT_MEAN:
            terms.outer[2 * PITCH + i] = terms.outer[i] * s1[i] * s1[i]


cdef inline void simplify_meat(
    Terms* terms, Assumption assume, const double* w, int rows
) noexcept nogil:
    cdef const double* s1 = terms.s + PITCH
    cdef double e
    cdef int i
    for i in range(rows):
        e = -terms.score[i]
        terms.outer[PITCH + i] = 0.5 * w[i] * s1[i] * e * e * e
        if assume != RIGHT_MEAN:
            terms.outer[i] = w[i]
            terms.outer[2 * PITCH + i] = 0.25 * w[i] * s1[i] * s1[i] * (e * e * e * e - 1)


cdef inline void make_semidefinite(Terms* terms, int rows) noexcept nogil:
    cdef double square
    cdef int i
    for i in range(rows):
        if terms.outer[i] > 0:
            square = terms.outer[PITCH + i] * terms.outer[PITCH + i] / terms.outer[i]
            terms.outer[2 * PITCH + i] = square + fabs(terms.outer[2 * PITCH + i] - square)
