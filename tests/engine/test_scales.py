"""Scales beyond the linear and the exponential."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import EVERY_SCALE, assert_same_fit, engel, mild_sample, paper_sample, quiet_fit

import mvr

X, Y = mild_sample(0)


@pytest.mark.parametrize("name", list(EVERY_SCALE)[2:])
def test_the_papers_design_converges_below_ols(name):
    rng = np.random.default_rng(0)
    for i in range(40 if name in ("hyperbola", "sinh") else 600):
        fit = quiet_fit(*paper_sample(rng, (20, 160, 1280)[i % 3], i % 5 / 2), EVERY_SCALE[name])
        assert fit.converged
        assert fit.loss <= fit.ols_loss
        assert np.isfinite(fit.se[:5]).all()


@pytest.mark.parametrize("n", [200, 20_000])
def test_custom_scales_reproduce_the_built_in_ones(n):
    X, y = mild_sample(0, n)
    identity = mvr.Scale(lambda t: t, lambda t: 1, lambda t: 0, domain="positive")
    assert_same_fit(mvr.fit(X, y, identity), mvr.fit(X, y))
    assert_same_fit(mvr.fit(X, y, mvr.Power(1)), mvr.fit(X, y))
    assert_same_fit(mvr.fit(X, y, mvr.Scale(np.exp, np.exp, np.exp)), mvr.fit(X, y, "exp"))


@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_extreme_units(unit):
    power, moved = (mvr.fit(X, Y * u, mvr.Power(0.5)) for u in (1, unit))
    assert_allclose(moved.zvalues, power.zvalues, rtol=1e-9)
    # Far to either side, softplus is one of the two simple scales.
    limit = mvr.fit(X, Y * unit, "exp" if unit < 1 else "linear")
    assert_same_fit(mvr.fit(X, Y * unit, "softplus"), limit)


@pytest.mark.parametrize("name", EVERY_SCALE)
def test_engel_predictions_give_the_loss(name):
    income, food = engel().income, engel().foodexp
    fit = quiet_fit(income, food, EVERY_SCALE[name])
    s, e = fit.predict_std(income), fit.residuals(income, food, standardized=True)
    assert_allclose(np.mean((e**2 + 1) * s) / 2, fit.loss, rtol=1e-8)
    assert fit.loss < fit.ols_loss


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        ((np.exp, lambda t: 1.001 * np.exp(t), np.exp), "s1 is not the derivative of s:"),
        ((np.exp, np.exp, lambda t: 0), "s2 is not the derivative of s1"),
        ((np.sqrt, np.exp, np.exp), "domain='positive'"),
        ((lambda t: np.exp(-t),) * 3, "increasing"),
        ((np.exp, 2.0, np.exp), "s1 must be a function"),
        ((np.exp, np.exp, lambda t: t[:2]), "s2 returned shape"),
        ((float, np.exp, np.exp), "s must take a NumPy array"),
    ],
)
def test_a_faulty_scale_is_refused_by_name(functions, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mvr.Scale(*functions)


@pytest.mark.parametrize("a", [0, -1, np.nan, np.inf, "2"])
def test_power_needs_a_positive_exponent(a):
    with pytest.raises((ValueError, TypeError), match="exponent"):
        mvr.Power(a)


def test_a_scale_that_cannot_reach_the_data_is_refused():
    with pytest.raises(ValueError, match="scale does not reach"):
        mvr.fit(X, Y / 100, mvr.Scale(lambda t: 1 + np.exp(t), np.exp, np.exp))


@pytest.mark.parametrize("batch", [False, True])
def test_an_error_in_a_scale_reaches_the_caller(batch):
    def s(t):
        if len(t) > 100:
            raise KeyError("from my scale")
        return np.exp(t)

    fit, y = (mvr.fit_many, [Y, Y]) if batch else (mvr.fit, Y)
    with pytest.raises(KeyError, match="from my scale"):
        fit(X, y, mvr.Scale(s, np.exp, np.exp))
