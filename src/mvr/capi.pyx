"""The C API, for other Cython modules to cimport. See capi.pxd."""

cdef extern from "mvr.h" nogil:
    const char* mvr_version()
    const char* mvr_status_message(int)
    const char* mvr_flag_name(int64_t)
    int mvr_options_defaults(mvr_options*, size_t)
    mvr_workspace* mvr_workspace_new()
    void mvr_workspace_free(mvr_workspace*)
    int mvr_fit(mvr_workspace*, const mvr_data*, const mvr_options*, mvr_result*)
    int mvr_covariance(
        mvr_workspace*, const mvr_data*, const mvr_options*, const double*, int64_t, mvr_result*
    )
    int mvr_criterion(
        mvr_workspace*, const mvr_data*, const mvr_options*, const double*, double*, double*,
        double*, double*,
    )
    int mvr_predict(const mvr_result*, const mvr_data*, double*, double*)
    int mvr_quantiles(const mvr_result*, const mvr_data*, const double*, int64_t, double*)


cdef const char* version() noexcept nogil:
    return mvr_version()


cdef const char* status_message(int status) noexcept nogil:
    return mvr_status_message(status)


cdef const char* flag_name(int64_t flag) noexcept nogil:
    return mvr_flag_name(flag)


cdef int options_defaults(mvr_options* options, size_t size) noexcept nogil:
    return mvr_options_defaults(options, size)


cdef mvr_workspace* workspace_new() noexcept nogil:
    return mvr_workspace_new()


cdef void workspace_free(mvr_workspace* workspace) noexcept nogil:
    mvr_workspace_free(workspace)


cdef int fit(
    mvr_workspace* workspace, const mvr_data* data, const mvr_options* options, mvr_result* result
) noexcept nogil:
    return mvr_fit(workspace, data, options, result)


cdef int covariance(
    mvr_workspace* workspace, const mvr_data* data, const mvr_options* options,
    const double* params, int64_t count, mvr_result* result,
) noexcept nogil:
    return mvr_covariance(workspace, data, options, params, count, result)


cdef int criterion(
    mvr_workspace* workspace, const mvr_data* data, const mvr_options* options,
    const double* params, double* loss, double* gradient, double* hessian, double* meat,
) noexcept nogil:
    return mvr_criterion(workspace, data, options, params, loss, gradient, hessian, meat)


cdef int predict(
    const mvr_result* fit, const mvr_data* rows, double* mean, double* scale
) noexcept nogil:
    return mvr_predict(fit, rows, mean, scale)


cdef int quantiles(
    const mvr_result* fit, const mvr_data* rows, const double* shares, int64_t count, double* out
) noexcept nogil:
    return mvr_quantiles(fit, rows, shares, count, out)
