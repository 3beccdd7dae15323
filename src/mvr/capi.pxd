# mvr from Cython: `from mvr cimport capi`. Add mvr.get_include() to the C include path.
#
# The types and the meaning of each function are those of mvr.h. There is nothing to link:
# importing your module imports mvr.capi, which hands over the functions.

from libc.stdint cimport int64_t

include "include/mvr.pxi"

cdef const char* version() noexcept nogil
cdef const char* status_message(int status) noexcept nogil
cdef const char* flag_name(int64_t flag) noexcept nogil
cdef int options_defaults(mvr_options* options, size_t size) noexcept nogil
cdef mvr_workspace* workspace_new() noexcept nogil
cdef void workspace_free(mvr_workspace* workspace) noexcept nogil
cdef int fit(
    mvr_workspace* workspace, const mvr_data* data, const mvr_options* options, mvr_result* result
) noexcept nogil
cdef int covariance(
    mvr_workspace* workspace, const mvr_data* data, const mvr_options* options,
    const double* params, int64_t count, mvr_result* result,
) noexcept nogil
cdef int criterion(
    mvr_workspace* workspace, const mvr_data* data, const mvr_options* options,
    const double* params, double* loss, double* gradient, double* hessian, double* meat,
) noexcept nogil
cdef int predict(
    const mvr_result* fit, const mvr_data* rows, double* mean, double* scale
) noexcept nogil
cdef int quantiles(
    const mvr_result* fit, const mvr_data* rows, const double* shares, int64_t count, double* out
) noexcept nogil
