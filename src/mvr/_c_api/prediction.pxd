# Means, scales and quantiles for a C caller's rows. The rules are in predictive/prediction.pxd.

from libc.stdint cimport INT32_MAX, int64_t
from libc.string cimport memset

from mvr._c_api cimport header as c
from mvr._c_api.checks cimport (
    ADDRESSABLE,
    FIRST_DATA_SIZE,
    PREDICTING_RESULT_SIZE,
    is_scale,
    read_array,
    read_struct,
    scale_of,
)
from mvr._engine.base.predictions cimport Fitted, Limits, Prediction, Predictive
from mvr._engine.base.types cimport BLOCK, Array
from mvr._engine.driver.dispatch cimport load_engine
from mvr._engine.driver.entry cimport Engine


cdef inline int read_side(
    Array* array, const c.mvr_array* given, int64_t rows, int64_t columns, int64_t size
) noexcept nogil:
    """`columns` is how many the fit had, and `size` how many parameters."""
    if given.data == NULL:
        return c.MVR_NULL_POINTER
    if given.columns != columns or not 0 <= columns <= size <= columns + 1:
        return c.MVR_BAD_SIZE
    return read_array(array, given, rows, False)


cdef struct Kept:
    # The start of mvr_result.predictive. The mean's root follows it, and then the scale's.
    Predictive predictive
    double residual_share
    double observation_degrees


cdef inline double* root_of(const c.mvr_result* fit, int64_t x_columns, int side) noexcept nogil:
    cdef int64_t width = x_columns + 1
    return fit.predictive + sizeof(Kept) // sizeof(double) + side * width * width


cdef inline void describe(Fitted* fitted, Limits* limits, const c.mvr_result* fit) noexcept nogil:
    memset(fitted, 0, sizeof(Fitted))
    limits.least, limits.greatest = fit.least_scale, fit.greatest_scale
    fitted.scale = scale_of(fit.scale, fit.positive_domain, fit.exponent, fit.callback, fit.context)
    fitted.params, fitted.limits, fitted.count = fit.params, limits, 1
    fitted.sizes[0], fitted.constants[0] = fit.beta_size, fit.beta_size > fit.x_columns
    fitted.sizes[1], fitted.constants[1] = fit.gamma_size, fit.gamma_size > fit.z_columns


cdef inline void describe_distribution(
    Fitted* fitted, Limits* limits, const c.mvr_result* fit
) noexcept nogil:
    cdef const Kept* kept = <const Kept*>fit.predictive
    cdef int side
    fitted.predictive = &kept.predictive
    limits.residual_share = kept.residual_share
    limits.observation_degrees = kept.observation_degrees
    for side in range(2):
        fitted.roots[side] = root_of(fit, fit.x_columns, side)


cdef inline int read_fit(c.mvr_result* fit, const c.mvr_result* given) noexcept nogil:
    cdef int status = read_struct(fit, sizeof(c.mvr_result), given, PREDICTING_RESULT_SIZE)
    if status != c.MVR_OK:
        return status
    if fit.params == NULL or fit.scale == c.MVR_CUSTOM and fit.callback == NULL:
        return c.MVR_NULL_POINTER
    # A fit that failed has no gamma.
    if fit.gamma_size < 1 or not 0 <= fit.beta_size <= fit.capacity - <double>fit.gamma_size:
        return c.MVR_BAD_SIZE
    if not (0 <= fit.least_scale <= fit.greatest_scale and fit.greatest_scale > 0):
        return c.MVR_BAD_OPTION  # as in a result that was restored without them
    return c.MVR_OK if is_scale(fit.scale, fit.exponent) else c.MVR_BAD_OPTION


cdef inline int predict_rows(
    const c.mvr_result* result, const c.mvr_data* data, Prediction out
) noexcept nogil:
    """`out` has the outputs that are wanted."""
    cdef c.mvr_result fit
    cdef c.mvr_data given
    cdef Fitted fitted
    cdef Limits limits
    cdef Engine engine
    cdef int status
    memset(&given, 0, sizeof(c.mvr_data))
    memset(&fit, 0, sizeof(c.mvr_result))
    status = (
        read_fit(&fit, result) or read_struct(&given, sizeof(c.mvr_data), data, FIRST_DATA_SIZE)
    )
    if status != c.MVR_OK:
        return status
    if not 0 <= given.rows < ADDRESSABLE / 8:
        return c.MVR_BAD_SIZE
    if fit.z_columns < 0:
        fit.z_columns = fit.x_columns
        given.z = given.x if given.z.data == NULL else given.z
    if out.quantiles != NULL and fit.predictive == NULL:
        return c.MVR_NULL_POINTER
    out.rows, out.has_x = given.rows, out.mean != NULL or out.quantiles != NULL
    if out.has_x:
        status = read_side(&out.x, &given.x, given.rows, fit.x_columns, fit.beta_size)
    if (out.std != NULL or out.quantiles != NULL) and status == c.MVR_OK:
        status = read_side(&out.z, &given.z, given.rows, fit.z_columns, fit.gamma_size)
    if status != c.MVR_OK:
        return status
    describe(&fitted, &limits, &fit)
    if out.quantiles != NULL:
        describe_distribution(&fitted, &limits, &fit)
    load_engine(&engine, NULL)
    return c.MVR_UNSAFE_ROWS if engine.predict(&fitted, &out) else c.MVR_OK


cdef inline int predict_moments(
    const c.mvr_result* result, const c.mvr_data* data, double* mean, double* scale
) noexcept nogil:
    cdef Prediction out
    memset(&out, 0, sizeof(Prediction))
    out.mean, out.std = mean, scale
    return predict_rows(result, data, out)


cdef inline int predict_quantiles(
    const c.mvr_result* result, const c.mvr_data* data, const double* shares, int64_t count,
    double* quantiles,
) noexcept nogil:
    cdef Prediction out
    cdef int j
    if shares == NULL or quantiles == NULL:
        return c.MVR_NULL_POINTER
    if not 0 < count <= INT32_MAX // BLOCK:
        return c.MVR_BAD_SIZE
    for j in range(count):
        if not 0 < shares[j] < 1:
            return c.MVR_BAD_OPTION
    memset(&out, 0, sizeof(Prediction))
    out.shares, out.share_count, out.quantiles = shares, count, quantiles
    return predict_rows(result, data, out)
