# cython: language_level=3, boundscheck=False
"""Fits on a rolling window, in our own parallel loop."""

import numpy as np

from cython.parallel cimport parallel, prange
from libc.string cimport memset

from mvr cimport capi


cdef int fit_window(
    capi.mvr_workspace* workspace, const double* X, const double* y, int rows, int columns,
    double* params, double* se, double* loss, double* last_scale,
) noexcept nogil:
    cdef capi.mvr_data data
    cdef capi.mvr_options options
    cdef capi.mvr_result result
    cdef int status
    memset(&data, 0, sizeof(data))
    data.size, data.rows = sizeof(data), rows
    data.x, data.y = capi.mvr_rows(X, columns), capi.mvr_rows(y, 1)
    memset(&result, 0, sizeof(result))
    result.size, result.capacity, result.params, result.se = sizeof(result), 2 * columns, params, se
    capi.options_defaults(&options, sizeof(options))
    options.scale, options.intercept = capi.MVR_EXP, capi.MVR_INTERCEPT_NONE

    # The first call could give the errors and the loss too. These show the whole API.
    options.covariance = capi.MVR_COV_NONE
    status = capi.fit(workspace, &data, &options, &result)
    options.covariance = capi.MVR_HC1
    status = (
        status
        or capi.covariance(workspace, &data, &options, params, 2 * columns, &result)
        or capi.criterion(workspace, &data, &options, params, loss, NULL, NULL, NULL)
    )
    data.rows, data.x = 1, capi.mvr_rows(X + (rows - 1) * columns, columns)
    return status or capi.predict(&result, &data, NULL, last_scale)


def rolling(const double[:, ::1] X, const double[::1] y, int window):
    """Each window's parameters, errors, loss and last scale. X includes its constant."""
    if not 0 < window <= X.shape[0] == y.shape[0]:
        raise ValueError("X and y need the same rows, and at least a window of them")
    cdef Py_ssize_t count = X.shape[0] - window + 1, i
    cdef double[:, ::1] params = np.empty((count, 2 * X.shape[1]))
    cdef double[:, ::1] se = np.empty_like(params)
    cdef double[::1] loss = np.empty(count)
    cdef double[::1] scales = np.empty(count)
    cdef int[::1] statuses = np.empty(count, np.intc)
    cdef capi.mvr_workspace* workspace
    with nogil, parallel():
        workspace = capi.workspace_new()  # one for each thread
        for i in prange(count):
            statuses[i] = fit_window(
                workspace, &X[i, 0], &y[i], window, X.shape[1], &params[i, 0], &se[i, 0], &loss[i],
                &scales[i],
            )
        capi.workspace_free(workspace)
    for i in range(count):
        if statuses[i] != capi.MVR_OK:
            raise ValueError(f"window {i}: {capi.status_message(statuses[i]).decode()}")
    return np.asarray(params), np.asarray(se), np.asarray(loss), np.asarray(scales)
