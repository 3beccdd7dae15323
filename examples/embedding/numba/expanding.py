"""Fits on an expanding window, in a numba loop that calls libmvr through ctypes."""

import ctypes

import numba
import numpy as np

import mvr

library = ctypes.CDLL(mvr.get_library())
pointer = ctypes.c_void_p


def declare(name, result, *arguments):
    function = getattr(library, name)
    function.restype, function.argtypes = result, arguments
    return function


workspace_new = declare("mvr_workspace_new", pointer)
workspace_free = declare("mvr_workspace_free", None, pointer)
fit = declare("mvr_fit", ctypes.c_int, pointer, pointer, pointer, pointer)


# The structs of mvr.h as NumPy records, for a 64-bit machine.
def integers(names):
    return [(name, "i8") for name in names.split()]


ARRAY = np.dtype(integers("data columns row_stride column_stride type"))
DATA = np.dtype(integers("size rows") + [(n, ARRAY) for n in ("x", "y", "z", "weights", "counts")])
RESULT = np.dtype(
    integers("size capacity params se cov boundary boundary_capacity")
    + integers("beta_size gamma_size observations iterations boundary_count")
    + [("loss", "f8"), ("ols_loss", "f8")]
)


@numba.njit(nogil=True)
def fit_each(data, result, lengths, params, se):
    statuses = np.empty(len(lengths), np.int32)
    workspace = workspace_new()
    for i, length in enumerate(lengths):
        data[0].rows = length
        result[0].params, result[0].se = params[i].ctypes.data, se[i].ctypes.data
        statuses[i] = fit(workspace, data.ctypes.data, 0, result.ctypes.data)
    workspace_free(workspace)
    return statuses


def expanding(X, y, lengths):
    """The parameters and standard errors of a fit on the first rows, for each length."""
    X, y, lengths = np.asarray(X, float), np.asarray(y, float), np.asarray(lengths)
    if not lengths.max() <= len(X) == len(y):
        raise ValueError("X and y need the same rows, and enough for each length")
    params, se = np.full((2, len(lengths), 2 * X.shape[1] + 2), np.nan)
    data, result = np.zeros(1, DATA), np.zeros(1, RESULT)
    data["size"], result["size"], result["capacity"] = DATA.itemsize, RESULT.itemsize, se.shape[1]
    data["x"] = X.ctypes.data, X.shape[1], *X.strides, 0
    data["y"] = y.ctypes.data, 1, y.strides[0], 0, 0
    for status in fit_each(data, result, lengths, params, se):
        if status != 0:
            raise ValueError(declare("mvr_status_message", ctypes.c_char_p, ctypes.c_int)(status))
    return params, se


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(1000, 1))
    y = 1 + 2 * X[:, 0] + (1 + X[:, 0]) * rng.standard_normal(1000)
    print(expanding(X, y, [250, 500, 1000])[0])
