# The scale functions, in working units: those in which the residuals of OLS have variance 1.

from libc.math cimport isfinite, log, pow

from mvr._engine.base.linalg cimport copy, fill
from mvr._engine.base.simd cimport (
    LANES,
    greater,
    lesser,
    load,
    splat,
    square_root,
    store,
    vec,
    vector_exp,
    vector_log,
    where_less,
)
from mvr._engine.base.tuning cimport GREATEST_ZERO, LEAST_ZERO, SCALE_FLOOR, ZERO_PER_ROW
from mvr._engine.base.types cimport (
    BAD_SCALE,
    CUSTOM,
    DECAY,
    EXPONENTIAL,
    LINEAR,
    OK,
    PITCH,
    POWER,
    Scale,
    ScaleKind,
    Status,
)


cdef enum:
    SEARCH_POINTS = 16


cdef inline Scale plain_scale(ScaleKind kind) noexcept nogil:
    """The scale in the user's own units, with no floor."""
    return Scale(
        kind=kind, bounded=kind == LINEAR or kind == POWER, exponent=1, callback=NULL,
        context=NULL, origin=0, unit=1, sigma=1, level=0, floor=0, zero=0,
    )


cdef inline void exponential(
    const double* t, double sign, double floor, int rows, double* s
) noexcept nogil:
    cdef vec value, slope
    cdef int i
    for i from 0 <= i < rows by LANES:
        value = vector_exp(sign * load(t + i))
        slope = where_less(value, splat(floor), splat(0.0), value)
        store(s + i, greater(value, splat(floor)))
        store(s + PITCH + i, sign * slope)
        store(s + 2 * PITCH + i, slope)


cdef inline void power(const double* t, double a, int rows, double* s) noexcept nogil:
    cdef vec value, inverse
    cdef int i
    for i from 0 <= i < rows by LANES:
        value = square_root(load(t + i)) if a == 0.5 else vector_exp(a * vector_log(load(t + i)))
        inverse = splat(1.0) / load(t + i)
        store(s + i, value)
        store(s + PITCH + i, a * value * inverse)
        store(s + 2 * PITCH + i, a * (a - 1) * value * inverse * inverse)


cdef inline void softplus(const double* t, int rows, double* s) noexcept nogil:
    cdef vec x, u, above_one, inverse
    cdef int i
    for i from 0 <= i < rows by LANES:
        x = load(t + i)
        u = vector_exp(lesser(x, -x))
        above_one = 1.0 + u
        inverse = splat(1.0) / above_one
        # The last term restores what rounding 1 + u lost of log1p(u).
        store(
            s + i,
            greater(x, splat(0.0)) + (vector_log(above_one) + (u - (above_one - 1.0)) * inverse),
        )
        store(s + PITCH + i, where_less(x, splat(0.0), u * inverse, inverse))
        store(s + 2 * PITCH + i, u * inverse * inverse)


cdef inline void in_user_units(
    const Scale* scale, const double* t, int rows, double* s
) noexcept nogil:
    cdef double user_t[PITCH]
    cdef double slope_unit = scale.unit / scale.sigma
    cdef int i
    for i from 0 <= i < rows by LANES:
        store(user_t + i, scale.origin + scale.unit * load(t + i))
    if scale.kind == CUSTOM:
        scale.callback(scale.context, rows, user_t, s, s + PITCH, s + 2 * PITCH)
    else:
        softplus(user_t, rows, s)
    for i from 0 <= i < rows by LANES:
        store(s + i, load(s + i) / splat(scale.sigma))
        store(s + PITCH + i, load(s + PITCH + i) * slope_unit)
        store(s + 2 * PITCH + i, load(s + 2 * PITCH + i) * (slope_unit * scale.unit))


cdef inline void evaluate_scale(
    const Scale* scale, const double* t, int rows, double* s
) noexcept nogil:
    """Write s and its first two derivatives into three adjacent columns."""
    cdef vec floor = splat(scale.floor), zero = splat(0.0), value
    cdef int i
    if scale.kind == EXPONENTIAL:
        exponential(t, 1, scale.floor, rows, s)
    elif scale.kind == DECAY:
        exponential(t, -1, 0, rows, s)
    elif scale.kind == LINEAR:
        copy(s, t, rows)
        fill(s + PITCH, 1, rows)
        fill(s + 2 * PITCH, 0, rows)
    else:
        if scale.kind == POWER:
            power(t, scale.exponent, rows, s)
        else:
            in_user_units(scale, t, rows, s)
        for i from 0 <= i < rows by LANES:
            value = load(s + i)
            store(s + i, where_less(value, floor, floor, value))
            store(s + PITCH + i, where_less(value, floor, zero, load(s + PITCH + i)))
            store(s + 2 * PITCH + i, where_less(value, floor, zero, load(s + 2 * PITCH + i)))


cdef inline double value_at(const Scale* scale, double t, double* s) noexcept nogil:
    cdef double points[LANES]
    fill(points, t, LANES)
    in_user_units(scale, points, LANES, s)
    return s[0]


cdef inline bint invert_scale(Scale* scale, double sigma) noexcept nogil:
    """Set the units from the t at which s is sigma, with few of a custom scale's dear calls."""
    cdef double s[3 * PITCH]
    cdef double points[SEARCH_POINTS]
    cdef double low = 0.5 if scale.bounded else -1
    cdef double high = 1, t
    cdef int _round, i
    while value_at(scale, high, s) < sigma and high < 1e300:
        low, high = high, 2 * high
    while value_at(scale, low, s) > sigma and 1e-300 < abs(low) < 1e300:
        low, high = low * (0.5 if scale.bounded else 2), low
    for _round in range(13):  # to the 52 bits of a double
        for i in range(SEARCH_POINTS):
            points[i] = low + (high - low) * (i + 1) / SEARCH_POINTS
        in_user_units(scale, points, SEARCH_POINTS, s)
        i = 0
        while i < SEARCH_POINTS - 1 and s[i] < sigma:
            i += 1
        low, high = points[i - 1] if i > 0 else low, points[i]
    t = high
    value_at(scale, t, s)
    scale.unit = t if scale.bounded else s[0] / s[PITCH]
    scale.origin = 0 if scale.bounded else t
    scale.level = (t - scale.origin) / scale.unit
    return abs(s[0] / sigma - 1) < 1e-6


cdef inline bint needs_constant(const Scale* scale) noexcept nogil:
    """Without one in Z, any scale but a power of t would depend on the units of y."""
    return scale.kind != LINEAR and scale.kind != POWER


cdef inline Status set_units(Scale* scale, double sigma, double rows) noexcept nogil:
    if not needs_constant(scale):
        scale.unit = sigma if scale.kind == LINEAR else pow(sigma, 1 / scale.exponent)
        scale.level = 1
    elif scale.kind == EXPONENTIAL:
        scale.origin, scale.level = log(sigma), 0
    elif not invert_scale(scale, sigma):
        return BAD_SCALE
    scale.sigma = sigma
    if scale.kind != LINEAR:
        scale.zero = min(max(LEAST_ZERO, ZERO_PER_ROW * rows), GREATEST_ZERO)
        scale.floor = SCALE_FLOOR
    return OK if isfinite(scale.unit) and scale.unit > 1e-300 else BAD_SCALE
