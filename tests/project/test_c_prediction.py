"""The C library's predictions and covariances against Python's, through ctypes."""

import ctypes
from ctypes import byref, c_double, c_int64, c_void_p

import numpy as np
import pytest
import reference
from c_library import Result, data_of, fit_in_c
from numpy.testing import assert_allclose
from samples import mild_sample, quiet_fit

import mvr
from mvr import _core

pytestmark = pytest.mark.skipif(not _core.HAS_LIBRARY, reason="built with -Dlibmvr=false")
OK, CUSTOM, HAC = 0, 4, 5
SHARES = np.array([0.025, 0.6])


@ctypes.CFUNCTYPE(None, c_void_p, ctypes.c_int, *[ctypes.POINTER(c_double)] * 4)
def square(_, count, *columns):
    t, s, s1, s2 = (np.ctypeslib.as_array(column, [count]) for column in columns)
    s[:], s1[:], s2[:] = t * t, 2 * t, 2


SCALES = [
    ("linear", 0, 0),
    ("exp", 1, 0),
    (mvr.Power(0.5), 2, 0.5),
    (mvr.Power(1.5), 2, 1.5),
    ("softplus", 3, 0),
    (mvr.Scale(np.square, lambda t: 2 * t, lambda t: 2, "positive"), CUSTOM, 0),
]


def predictor(X, y, Z, kind, exponent, shrink):
    params, custom = np.empty(20), {"callback": ctypes.cast(square, c_void_p), "positive_domain": 1}
    result, data = Result(ctypes.sizeof(Result), 20, params.ctypes.data), data_of(x=X, y=y, z=Z)
    predictive = np.empty(64 + 22**2)
    result.predictive = predictive.ctypes.data
    library = fit_in_c(data, result, scale=kind, exponent=exponent, shrink=shrink, **custom)

    def predict(x, z, keep_alive=(params, predictive)):
        mean, scale = np.empty((2, len(x)))
        outputs = mean.ctypes.data_as(c_void_p), scale.ctypes.data_as(c_void_p)
        assert library.mvr_predict(byref(result), data_of(x=x, z=z), *outputs) == OK
        quantiles = np.empty((len(x), 2))
        arguments = c_void_p(SHARES.ctypes.data), c_int64(2), c_void_p(quantiles.ctypes.data)
        assert library.mvr_quantiles(byref(result), data_of(x=x, z=z), *arguments) == OK
        return mean, scale, *quantiles.T

    return predict


def assert_agree(predict, fit, x, z=None):
    moments = fit.predict(x), fit.predict_std(x if z is None else z)
    expected = *moments, *fit.predict_quantile(x, SHARES, Z=z).T
    assert_allclose(predict(x, z), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(("scale", "kind", "exponent"), SCALES)
@pytest.mark.parametrize("shrink", [False, True])
@pytest.mark.parametrize("own_z", [False, True])
def test_rows_inside_and_far_outside_the_data(scale, kind, exponent, shrink, own_z):
    X, y = mild_sample(0, 400)

    def z_of(x):  # with a constant of its own, so that none is added
        return np.column_stack([x[:, 0], np.ones(len(x))]) if own_z else None

    predict = predictor(X, y, z_of(X), kind, exponent, shrink)
    fit = mvr.fit(X, y, scale, Z=z_of(X), shrink=shrink)
    near = np.asfortranarray(X[:301], np.float32)
    assert_agree(predict, fit, near, z_of(near))
    far = X[:1] + np.array([-300, -30, -3, 3, 30, 300])[:, None]
    assert_agree(predict, fit, far, z_of(far))


@pytest.mark.parametrize(("scale", "kind", "exponent"), SCALES[:2])
def test_a_boundary_row(scale, kind, exponent):
    X, y = mild_sample(0, 100)
    X[:, 1] = np.arange(100) == 7
    predict, fit = predictor(X, y, None, kind, exponent, False), quiet_fit(X, y, scale)
    assert_agree(predict, fit, X[:8])


@pytest.mark.parametrize("groups", [None, np.arange(200) % 11])
@pytest.mark.parametrize("efficient", [False, True])
def test_the_jackknife_and_its_degrees_of_freedom(groups, efficient):
    (X, y), (params, se, df) = mild_sample(0, 200), np.empty((3, 8))
    clusters = {} if groups is None else {"groups": groups.ctypes.data, "group_count": 11}
    result = Result(ctypes.sizeof(Result), 8, params.ctypes.data, se.ctypes.data, df=df.ctypes.data)
    fit_in_c(data_of(x=X, y=y), result, efficient=efficient, **clusters)
    fit = mvr.fit(X, y, cov=mvr.Jackknife(groups), efficient=efficient)
    assert_allclose([se, df], [fit.se, fit.df], rtol=1e-9)


@pytest.mark.parametrize(("span", "lags"), [(150, 3), (201, 1), (500, 40), (10**15, 3 * 10**13)])
def test_a_period_without_a_row_is_a_gap_in_time(span, lags):
    (X, y), (params, se) = mild_sample(0, 200), np.empty((2, 8))
    time = np.random.default_rng(0).integers(span, size=200)
    result = Result(ctypes.sizeof(Result), 8, params.ctypes.data, se.ctypes.data)
    periods = {"groups": time.ctypes.data, "group_count": span, "lags": lags}
    fit_in_c(data_of(x=X, y=y), result, covariance=HAC, **periods)
    design = reference.with_constant(X)
    at = design, y, design, params, "linear"
    steps = np.linalg.solve(reference.hessian(*at), reference.scores(*at).T).T / 200
    bartlett = np.maximum(1 - np.abs(time - time[:, None]) / (lags + 1), 0)
    assert_allclose(se, np.sqrt(np.diag(steps.T @ bartlett @ steps)), rtol=1e-6)
