# The quantiles of a new observation.
#
# In units of the pooled standard deviation, let u be the variance of a row's fitted mean, h its
# leverage in the scale, and tau the trust. At the normal score z, the quantile is the mean plus
#   t(z) sqrt(v + u) + shape(z) sqrt(v)        v = max(inflation s^2, u)^tau
# where t has the degrees of freedom nu:
#   1 / nu = tau^2 h / residual_share + (1 - tau^2) / pooled_degrees

from libc.math cimport NAN, copysign, fabs, sqrt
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
    unrolled,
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
    double student[PITCH]  # the quantile of t, at the size of the last normal score
    double score


cdef struct Terms:
    # What the formulas take from the fit of each lane.
    vec pooled
    vec trust
    vec to_variance  # from s to the root of its inflated variance, over the pooled one
    vec to_inverse  # from h to 1 over the degrees of freedom of the row's scale
    vec of_pooled  # the pooled variance's part in the inverse degrees of freedom
    vec least_inverse


cdef inline void set_lane(Terms* terms, int lane, const Fitted* fitted, int64_t fit) noexcept nogil:
    cdef const Predictive* own = fitted.predictive + fit
    (<double*>&terms.pooled)[lane], (<double*>&terms.trust)[lane] = own.pooled, own.trust
    (<double*>&terms.to_variance)[lane] = sqrt(own.inflation) / own.pooled
    (<double*>&terms.to_inverse)[lane] = 1 / fitted.limits[fit].residual_share
    (<double*>&terms.of_pooled)[lane] = (1 - own.trust * own.trust) / own.pooled_degrees
    (<double*>&terms.least_inverse)[lane] = 1 / fitted.limits[fit].observation_degrees


cdef inline unrolled spread_rows(
    Spread* spread, const Terms* terms, int first, int end
) noexcept nogil:
    """One loop would be a chain too long for the processor to overlap its turns."""
    cdef vec most = splat(1 / LEAST_SCALE_DEGREES), s, v, inverse
    cdef int i
    for i from first <= i < end by LANES:
        s = load(spread.own + i) * terms.to_variance
        v = lesser(greater(greater(s * s, load(spread.whole + i)), splat(1e-300)), splat(1e300))
        store(spread.student + i, 0.5 * terms.trust * vector_log(v))
    for i from first <= i < end by LANES:
        s = vector_exp(load(spread.student + i)) + 0.0 * load(spread.own + i)  # keeps a NaN
        store(spread.own + i, s)
    for i from first <= i < end by LANES:
        s = load(spread.own + i)
        store(spread.own + i, terms.pooled * s)
        store(spread.whole + i, terms.pooled * square_root(s * s + load(spread.whole + i)))
        inverse = lesser(load(spread.inverse_degrees + i) * terms.to_inverse, most)
        inverse = terms.trust * terms.trust * inverse + terms.of_pooled
        store(spread.inverse_degrees + i, lesser(greater(inverse, terms.least_inverse), most))


cdef inline void find_spread(
    Spread* spread, const Fitted* fitted, const int64_t* fits, int count, bint has_one_fit
) noexcept nogil:
    cdef int i, lane, step = count if has_one_fit else LANES
    cdef Terms terms
    for i from 0 <= i < count by step:
        for lane in range(LANES):
            set_lane(&terms, lane, fitted, max(fits[min(i + lane, count - 1)], <int64_t>0))
        spread_rows(spread, &terms, i, i + step)
    spread.score = NAN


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
    double* out, Spread* spread, double z, const Fitted* fitted, const int64_t* fits,
    int count, bint has_one_fit,
) noexcept nogil:
    """The quantiles at a normal score, less the means."""
    cdef vec t
    cdef int i
    fill(out, shape_at(fitted.predictive + max(fits[0], <int64_t>0), z), count + LANES - 1)
    if not has_one_fit:
        for i in range(count):
            out[i] = shape_at(fitted.predictive + max(fits[i], <int64_t>0), z)
    if not fabs(fabs(z) - spread.score) < 1e-12:  # the two ends of an interval share it
        spread.score = fabs(z)
        for i from 0 <= i < count by LANES:
            store(spread.student + i, student(spread.score, load(spread.inverse_degrees + i)))
    for i from 0 <= i < count by LANES:
        t = load(spread.student + i) * copysign(1, z)
        store(out + i, t * load(spread.whole + i) + load(out + i) * load(spread.own + i))
