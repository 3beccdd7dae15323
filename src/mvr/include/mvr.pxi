# The types and constants of mvr.h. Cimport mvr.capi rather than this file.

from libc.stdint cimport int32_t, int64_t


cdef extern from "mvr.h" nogil:
    enum:
        MVR_OK, MVR_NOT_CONVERGED, MVR_SINGULAR, MVR_NULL_POINTER, MVR_BAD_SIZE, MVR_BAD_OPTION
        MVR_OUT_OF_MEMORY, MVR_NOT_FINITE, MVR_BAD_WEIGHTS, MVR_COLLINEAR, MVR_CONSTANT_Y
        MVR_EXACT_FIT, MVR_TOO_FEW_ROWS, MVR_OUTSIDE_DOMAIN, MVR_BAD_SCALE
        MVR_FIRST_STEP_ON_BOUNDARY, MVR_STOPPED, MVR_UNSAFE_ROWS, MVR_ROUNDING
        MVR_VERSION_MAJOR, MVR_VERSION_MINOR, MVR_VERSION_PATCH
        MVR_FLOAT64, MVR_FLOAT32
        MVR_LINEAR, MVR_EXP, MVR_POWER, MVR_SOFTPLUS, MVR_CUSTOM
        MVR_INTERCEPT_NONE, MVR_INTERCEPT_ADD, MVR_INTERCEPT_AUTO
        MVR_COV_NONE, MVR_HC0, MVR_HC1, MVR_HC3, MVR_CLUSTER, MVR_HAC, MVR_JACKKNIFE, MVR_COV_AUTO
        MVR_ASSUME_NOTHING, MVR_ASSUME_MEAN, MVR_ASSUME_MEAN_VARIANCE

    ctypedef struct mvr_array:
        const void* data
        int64_t columns, row_stride, column_stride, type

    ctypedef struct mvr_data:
        size_t size
        int64_t rows
        mvr_array x, y, z, weights, counts

    ctypedef void (*mvr_scale_callback)(
        void* context, int count, const double* t, double* s, double* s1, double* s2
    ) noexcept nogil

    ctypedef int (*mvr_stop_callback)(void* context) noexcept nogil

    ctypedef struct mvr_options:
        size_t size
        int32_t scale, intercept, covariance, assume, efficient, threads, max_iterations
        int32_t positive_domain
        double tolerance, exponent
        mvr_scale_callback callback
        void* context
        const double* start
        int64_t start_size
        const int64_t* groups
        int64_t group_count, lags, shrink
        mvr_stop_callback stop
        void* stop_context

    ctypedef struct mvr_result:
        size_t size
        int64_t capacity
        double* params
        double* se
        double* cov
        int64_t* boundary
        int64_t boundary_capacity
        int64_t beta_size, gamma_size, observations, iterations, boundary_count
        double loss, ols_loss
        int64_t x_columns, z_columns
        double least_scale, greatest_scale
        int32_t scale, positive_domain
        int64_t shrink
        double exponent
        mvr_scale_callback callback
        void* context
        double* df
        const char* refused
        int64_t refused_row, refused_column
        double* predictive
        int64_t flags

    ctypedef struct mvr_workspace:
        pass

    int64_t MVR_PREDICTIVE_SIZE(int64_t capacity)
    mvr_array mvr_rows(const double* data, int64_t columns)
