# The rows' part in the primal-dual barrier, for the linear scale. See solve/primal_dual.pxd.
#
# `duals` holds each row's e and multiplier: a vector of the one, then a vector of the other.

from libc.math cimport INFINITY

from mvr._engine.base.simd cimport LANES, greater, least, lesser, load, splat, store, total, vec
from mvr._engine.base.tuning cimport FIRST_E, LEAST_MULTIPLIER
from mvr._engine.base.types cimport PITCH, TARGETS, Request, Sums
from mvr._engine.kernels.regressors cimport Regressors, add_projection, both_indices, index_of
from mvr._engine.kernels.row_factors cimport RowFactors, Totals, add_scalars, clear_totals


cdef inline void start_duals(
    double* duals, const RowFactors* factors, const double* y, int rows, double mu
) noexcept nogil:
    cdef vec inverse, e
    cdef int i
    for i from 0 <= i < rows by LANES:
        inverse = splat(1.0) / load(factors.t + i)
        e = (load(y + i) - load(factors.fitted + i)) * inverse
        store(duals + 2 * i, lesser(greater(e, splat(-FIRST_E)), splat(FIRST_E)))
        store(duals + 2 * i + LANES, mu * inverse)


cdef inline void move_duals(
    double* duals, const RowFactors* factors, const double* y, int rows, const Request* request
) noexcept nogil:
    """Give them their whole Newton step, whatever share of its own theta took."""
    cdef double mu = request.barrier
    cdef vec mean_change, scale_change, inverse, residual
    cdef int i
    for i from 0 <= i < rows by LANES:
        mean_change, scale_change = load(factors.step + i), load(factors.step + PITCH + i)
        inverse = splat(1.0) / (load(factors.t + i) - request.length * scale_change)
        residual = load(y + i) - load(factors.fitted + i) - (1 - request.length) * mean_change
        store(duals + 2 * i, (residual - load(duals + 2 * i) * scale_change) * inverse)
        store(duals + 2 * i + LANES, (mu - load(duals + 2 * i + LANES) * scale_change) * inverse)


cdef inline void primal_dual_factors(
    RowFactors* factors, Regressors x, Regressors z, const double* w, int rows, double* duals,
    const Request* request, Sums* sums,
) noexcept nogil:
    """Update the rows' duals for the step that led here, and set the next step's factors."""
    cdef const double* y = x.columns + x.width * PITCH
    cdef double floor = LEAST_MULTIPLIER * request.barrier
    cdef vec s, r, e, weight, inverse, curvature, multiplier, gap = splat(0.0)
    cdef Totals totals
    cdef int i
    if request.step == NULL:
        start_duals(duals, factors, y, rows, request.barrier)
    else:
        both_indices(factors.step, x, z, request.step, rows, &factors.prefetcher)
        move_duals(duals, factors, y, rows, request)
    clear_totals(&totals)
    for i from 0 <= i < rows by LANES:
        s, r = load(factors.t + i), load(y + i) - load(factors.fitted + i)
        weight, inverse = load(w + i), splat(1.0) / s
        e, curvature = load(duals + 2 * i), weight * inverse
        multiplier = greater(load(duals + 2 * i + LANES), floor * inverse)
        store(duals + 2 * i + LANES, multiplier)
        gap = gap + weight * multiplier * s
        totals.loss = totals.loss + curvature * r * r + weight * s
        totals.weight = totals.weight + weight
        totals.inverse_scale = totals.inverse_scale + curvature
        store(factors.temporary + i, -curvature)
        store(factors.slope + i, -curvature * r)
        store(factors.slope + PITCH + i, weight * (0.5 + 0.5 * e * e) - curvature * r * e)
        store(factors.outer + i, curvature)
        store(factors.outer + PITCH + i, curvature * e)
        store(factors.outer + 2 * PITCH + i, curvature * (e * e + multiplier))
    add_scalars(sums, &totals)
    sums.gap += total(gap)
    sums.observations += total(totals.weight)
    add_projection(sums.barrier_gradient, z, factors.temporary, rows, &factors.prefetcher)


cdef inline void add_reaches(
    RowFactors* factors, Regressors z, int rows, const Request* request, Sums* sums
) noexcept nogil:
    cdef vec kept[TARGETS]
    cdef vec inverse, change, lift, rise = splat(0.0)
    cdef int i, j
    index_of(factors.t, z, request.theta + request.design.x.width, rows)
    both_indices(factors.step, z, z, request.step, rows, &factors.prefetcher)
    for j in range(TARGETS):
        kept[j] = splat(INFINITY)
    for i from 0 <= i < rows by LANES:
        inverse = splat(1.0) / load(factors.t + i)
        change, lift = load(factors.step + i) * inverse, load(factors.step + PITCH + i) * inverse
        rise = greater(rise, change)
        for j in range(TARGETS):
            kept[j] = lesser(kept[j], change + request.targets[j] * lift)
    sums.rise = max(sums.rise, -least(-rise))
    for j in range(TARGETS):
        sums.reaches[j] = max(sums.reaches[j], -least(kept[j]))
