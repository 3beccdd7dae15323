# The scale functions, in working units: those in which the residuals of OLS have variance 1.

from libc.math cimport log

from mvr._engine.simd cimport LANES, greater, load, splat, store, vec, vector_exp, where_less
from mvr._engine.types cimport DECAY, EXPONENTIAL, LINEAR, Scale, ScaleKind


cdef inline Scale plain_scale(ScaleKind kind) noexcept nogil:
    """The scale in the user's own units, with no floor."""
    return Scale(
        kind=kind, bounded=kind == LINEAR, origin=0, unit=1, log_sigma=0, level=0, floor=0, zero=0
    )


cdef inline void set_units(
    Scale* scale, double sigma, bint has_constant, double rows
) noexcept nogil:
    scale.log_sigma = log(sigma)
    if scale.kind == LINEAR:
        scale.unit, scale.level = sigma, 1
        return
    if has_constant:
        scale.origin = scale.log_sigma
    scale.level = scale.log_sigma - scale.origin
    # One row's vanishing scale must still show in a sum over all of them.
    scale.zero = min(max(1e-8, 1e-12 * rows), 1e-5)
    scale.floor = 1e-10


cdef inline void evaluate_scale(
    const Scale* scale, const double* t, int rows, double* s, double* s1, double* s2
) noexcept nogil:
    """s and its first two derivatives, for any scale but the linear, which is written inline."""
    cdef double sign = -1 if scale.kind == DECAY else 1
    cdef double shift = scale.origin - scale.log_sigma if scale.kind == EXPONENTIAL else 0
    cdef vec floor = splat(scale.floor)
    cdef vec value, slope
    cdef int i
    for i from 0 <= i < rows by LANES:
        value = vector_exp(sign * load(t + i) + shift)
        slope = where_less(value, floor, splat(0.0), value)
        store(s + i, greater(value, floor))
        store(s1 + i, sign * slope)
        store(s2 + i, slope)
