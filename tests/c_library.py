"""The C library, through ctypes."""

import ctypes
from ctypes import byref, c_double, c_int32, c_int64, c_void_p

import numpy as np

import mvr


def struct(*groups):
    fields = [(name, kind) for kind, names in groups for name in names.split()]
    return type("Struct", (ctypes.Structure,), {"_fields_": fields})


Array = struct((c_void_p, "data"), (c_int64, "columns row_stride column_stride type"))
Data = struct((c_int64, "size rows"), (Array, "x y z weights counts"))
Options = struct(
    (c_int64, "size"),
    (c_int32, "scale intercept covariance assume efficient threads max_iterations positive_domain"),
    (c_double, "tolerance exponent"),
    (c_void_p, "callback context start start_size groups group_count lags"),
    (c_int64, "shrink"),
)
Result = struct(
    (c_int64, "size capacity"),
    (c_void_p, "params se cov boundary"),
    (c_int64, "boundary_capacity beta_size gamma_size observations iterations boundary_count"),
    (c_double, "loss ols_loss"),
    (c_int64 * 9, "for_prediction"),
    (c_void_p, "df refused"),
    (c_int64, "refused_row refused_column"),
    (c_void_p, "predictive"),
    (c_int64, "flags"),
)


def data_of(**arrays):
    data = Data(ctypes.sizeof(Data), len(arrays["x"]))
    for name, array in arrays.items():
        if array is not None:
            array = array.reshape(len(array), -1)
            single = array.dtype == np.float32
            setattr(data, name, Array(array.ctypes.data, array.shape[1], *array.strides, single))
    return byref(data)


def fit_in_c(data, result, status=0, **chosen):
    library, options = ctypes.CDLL(mvr.get_library()), Options()
    library.mvr_workspace_new.restype = c_void_p
    library.mvr_options_defaults(byref(options), ctypes.c_size_t(ctypes.sizeof(Options)))
    for name, value in chosen.items():
        setattr(options, name, value)
    workspace = c_void_p(library.mvr_workspace_new())
    assert library.mvr_fit(workspace, data, byref(options), byref(result)) == status
    library.mvr_workspace_free(workspace)
    return library
