# The quantiles of a new observation.
#
# In units of the pooled standard deviation, let u be the variance of a row's fitted mean, h its
# leverage in the scale, and tau the trust. At the normal score z, the quantile is the mean plus
#   t(z) sqrt(v + u) + shape(z) sqrt(v)        v = max(inflation s^2, u)^tau
# where t has the degrees of freedom nu:
#   1 / nu = tau^2 h / residual_share + (1 - tau^2) / pooled_degrees

from libc.stdint cimport int64_t

from mvr._engine.base.linalg cimport fill
from mvr._engine.base.predictions cimport POINTS_PER_UNIT, SHAPE_POINTS, Fitted, Predictive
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
from mvr._engine.base.tuning cimport LEAST_SCALE_DEGREES
from mvr._engine.base.types cimport PITCH


cdef struct Spread:
    # For each row of a block. On entry they hold s, u and h.
    double own[PITCH]  # sqrt(v), in the units of y
    double whole[PITCH]  # sqrt(v + u), likewise
    double inverse_degrees[PITCH]


cdef struct Terms:
    # What the formulas take from the fit of each lane.
    vec pooled
    vec trust
    vec inflation
    vec residual_share
    vec pooled_degrees
    vec observation_degrees


cdef inline void set_lane(Terms* terms, int lane, const Fitted* fitted, int64_t fit) noexcept nogil:
    cdef const Predictive* own = fitted.predictive + fit
    (<double*>&terms.pooled)[lane], (<double*>&terms.trust)[lane] = own.pooled, own.trust
    (<double*>&terms.inflation)[lane] = own.inflation
    (<double*>&terms.pooled_degrees)[lane] = own.pooled_degrees
    (<double*>&terms.residual_share)[lane] = fitted.limits[fit].residual_share
    (<double*>&terms.observation_degrees)[lane] = fitted.limits[fit].observation_degrees


cdef inline void find_spread(
    Spread* spread, const Fitted* fitted, const int64_t* fits, int count, bint has_one_fit
) noexcept nogil:
    cdef Terms terms
    cdef vec s, u, v, square, inverse
    cdef int i, lane
    for i from 0 <= i < count by LANES:
        for lane in range(0 if has_one_fit and i > 0 else LANES):
            set_lane(&terms, lane, fitted, max(fits[min(i + lane, count - 1)], <int64_t>0))
        s, u = load(spread.own + i) / terms.pooled, load(spread.whole + i)
        v = greater(greater(terms.inflation * s * s, u), splat(1e-300))
        v = vector_exp(terms.trust * vector_log(lesser(v, splat(1e300)))) + 0.0 * s  # keeps a NaN
        store(spread.own + i, terms.pooled * square_root(v))
        store(spread.whole + i, terms.pooled * square_root(v + u))
        square = terms.trust * terms.trust
        inverse = load(spread.inverse_degrees + i) / terms.residual_share
        inverse = square * lesser(inverse, splat(1 / LEAST_SCALE_DEGREES))
        inverse = inverse + (1.0 - square) / terms.pooled_degrees
        inverse = greater(inverse, splat(1.0) / terms.observation_degrees)
        store(spread.inverse_degrees + i, lesser(inverse, splat(1 / LEAST_SCALE_DEGREES)))


cdef inline vec student(double z, vec inverse_degrees) noexcept nogil:
    """The quantile of t at a normal score, in a closed form that vectors can take.

    At the score 1.96 it is 2% too small for 3 degrees of freedom, and within 0.2% from 5 on.
    """
    cdef vec left = 1.0 - inverse_degrees
    cdef vec factor = (1.0 - 1.5 * inverse_degrees) / (left * left)
    cdef vec x = z * z * factor * inverse_degrees
    cdef vec series = 1.0 + x * (0.5 + x * (1.0 / 6 + x * (1.0 / 24)))
    cdef vec growth = (vector_exp(x) - 1.0) / greater(x, splat(1e-3))
    return z * square_root(factor * where_less(x, splat(1e-3), series, growth))


cdef inline double shape_at(const Predictive* predictive, double z) noexcept nogil:
    cdef double place = min(max(z * POINTS_PER_UNIT + SHAPE_POINTS // 2, 0.0), SHAPE_POINTS - 1.0)
    cdef int below = min(<int>place, SHAPE_POINTS - 2)
    cdef const double* shape = &predictive.shape[below]
    return shape[0] + (place - below) * (shape[1] - shape[0])


cdef inline void find_distances(
    double* out, const Spread* spread, double z, const Fitted* fitted, const int64_t* fits,
    int count, bint has_one_fit,
) noexcept nogil:
    """The quantiles at a normal score, less the means."""
    cdef vec t
    cdef int i
    fill(out, shape_at(fitted.predictive + max(fits[0], <int64_t>0), z), count + LANES - 1)
    for i in range(0 if has_one_fit else count):
        out[i] = shape_at(fitted.predictive + max(fits[i], <int64_t>0), z)
    for i from 0 <= i < count by LANES:
        t = student(z, load(spread.inverse_degrees + i))
        store(out + i, t * load(spread.whole + i) + load(out + i) * load(spread.own + i))
