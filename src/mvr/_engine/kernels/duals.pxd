# The rows' part in the primal-dual barrier, for the linear scale. See solve/primal_dual.pxd.
#
# `duals` holds each row's e and multiplier: a vector of the one, then a vector of the other.

from libc.math cimport INFINITY

from mvr._engine.base.request cimport Request, Sums
from mvr._engine.base.simd cimport LANES, greater, least, lesser, load, splat, store, total, vec
from mvr._engine.base.tuning cimport FIRST_E, LEAST_MULTIPLIER
from mvr._engine.base.types cimport PITCH, TARGETS
from mvr._engine.blocks.regressors cimport Regressors, add_projection, both_indices, index_of
from mvr._engine.kernels.derivatives cimport PerRow, Totals, add_scalars, clear_totals


cdef inline void start_duals(
    double* duals, const PerRow* per_row, const double* y, int rows, double mu
) noexcept nogil:
    cdef vec inverse, e
    cdef int i
    for i from 0 <= i < rows by LANES:
        inverse = splat(1.0) / load(per_row.t + i)
        e = (load(y + i) - load(per_row.fitted + i)) * inverse
        store(duals + 2 * i, lesser(greater(e, splat(-FIRST_E)), splat(FIRST_E)))
        store(duals + 2 * i + LANES, mu * inverse)


cdef inline void move_duals(
    double* duals, const PerRow* per_row, const double* y, int rows, const Request* request
) noexcept nogil:
    """The duals take their whole Newton step, even if theta took only a share of its step."""
    cdef double mu = request.barrier
    cdef vec mean_change, scale_change, inverse, residual
    cdef int i
    for i from 0 <= i < rows by LANES:
        mean_change, scale_change = load(per_row.step + i), load(per_row.step + PITCH + i)
        inverse = splat(1.0) / (load(per_row.t + i) - request.dual.length * scale_change)
        residual = load(y + i) - load(per_row.fitted + i) - (1 - request.dual.length) * mean_change
        store(duals + 2 * i, (residual - load(duals + 2 * i) * scale_change) * inverse)
        store(duals + 2 * i + LANES, (mu - load(duals + 2 * i + LANES) * scale_change) * inverse)


cdef inline void primal_dual_system(
    PerRow* per_row, Regressors x, Regressors z, const double* w, int rows, double* duals,
    const Request* request, Sums* sums,
) noexcept nogil:
    """Update the rows' duals for the step that led here, and set their terms in the next system."""
    cdef const double* y = x.columns + x.width * PITCH
    cdef double floor = LEAST_MULTIPLIER * request.barrier
    cdef vec s, r, e, weight, inverse, curvature, multiplier, gap = splat(0.0)
    cdef Totals totals
    cdef int i
    if request.dual.step == NULL:
        start_duals(duals, per_row, y, rows, request.barrier)
    else:
        both_indices(per_row.step, x, z, request.dual.step, rows, &per_row.prefetcher)
        move_duals(duals, per_row, y, rows, request)
    clear_totals(&totals)
    for i from 0 <= i < rows by LANES:
        s, r = load(per_row.t + i), load(y + i) - load(per_row.fitted + i)
        weight, inverse = load(w + i), splat(1.0) / s
        e, curvature = load(duals + 2 * i), weight * inverse
        multiplier = greater(load(duals + 2 * i + LANES), floor * inverse)
        store(duals + 2 * i + LANES, multiplier)
        gap = gap + weight * multiplier * s
        totals.loss = totals.loss + curvature * r * r + weight * s
        totals.weight = totals.weight + weight
        totals.inverse_scale = totals.inverse_scale + curvature
        store(per_row.temporary + i, -curvature)
        store(per_row.slope + i, -curvature * r)
        store(per_row.slope + PITCH + i, weight * (0.5 + 0.5 * e * e) - curvature * r * e)
        store(per_row.outer + i, curvature)
        store(per_row.outer + PITCH + i, curvature * e)
        store(per_row.outer + 2 * PITCH + i, curvature * (e * e + multiplier))
    add_scalars(sums, &totals)
    sums.gap += total(gap)
    sums.observations += total(totals.weight)
    add_projection(sums.barrier_gradient, z, per_row.temporary, rows, &per_row.prefetcher)


cdef inline void add_reaches(
    PerRow* per_row, Regressors z, int rows, const Request* request, Sums* sums
) noexcept nogil:
    cdef vec kept[TARGETS]
    cdef vec inverse, change, lift, rise = splat(0.0)
    cdef int i, j
    index_of(per_row.t, z, request.theta + request.design.x.width, rows)
    both_indices(per_row.step, z, z, request.dual.step, rows, &per_row.prefetcher)
    for j in range(TARGETS):
        kept[j] = splat(INFINITY)
    for i from 0 <= i < rows by LANES:
        inverse = splat(1.0) / load(per_row.t + i)
        change, lift = load(per_row.step + i) * inverse, load(per_row.step + PITCH + i) * inverse
        rise = greater(rise, change)
        for j in range(TARGETS):
            kept[j] = lesser(kept[j], change + request.dual.targets[j] * lift)
    sums.rise = max(sums.rise, -least(-rise))
    for j in range(TARGETS):
        sums.reaches[j] = max(sums.reaches[j], -least(kept[j]))
