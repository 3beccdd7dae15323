# Each row's factors in the loss and its derivatives.
#
# With t = z'gamma, r = y - x'beta and e = r/s, a row has
#   loss      (e^2 + 1) s / 2
#   gradient  -x e,   z s1 (1 - e^2) / 2
#   Hessian   xx'/s,   zx' s1 e/s,   zz' ((s1 e)^2/s + s2 (1 - e^2) / 2)
# so each sum is a product of the block's columns under a column of row weights.

from libc.math cimport fabs

from mvr._engine.products cimport Scratch, project
from mvr._engine.simd cimport LANES, load, splat, store, total, vec, vector_log, where_less
from mvr._engine.types cimport PITCH, RIGHT_MEAN, Assumption, Sums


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
        s1 = load(terms.s + PITCH + i)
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
            curvature * (s1 * e) * (s1 * e) + weight * excess * load(terms.s + 2 * PITCH + i),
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
    project(sums.barrier_gradient, z, m, terms.other, rows, &terms.scratch)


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
