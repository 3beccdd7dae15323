"""Residuals, likelihood, influence and prediction intervals."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from reference import with_constant
from samples import SCALES, mild_sample, quiet_fit
from scipy import stats

import mvr

X, Y = mild_sample(0)


@pytest.mark.parametrize("scale", SCALES)
def test_residuals_and_loglik(scale):
    fit = mvr.fit(X, Y, scale, Z=X[:, 0])
    raw, s = Y - with_constant(X) @ fit.beta, fit.predict_std(X[:, 0])
    assert_allclose(fit.residuals(X, Y), raw)
    assert_allclose(fit.residuals(X, Y, Z=X[:, 0], standardized=True), raw / s)
    density, counts = stats.norm.logpdf(raw, scale=s), np.arange(200) % 3
    assert_allclose(fit.loglik(X, Y, Z=X[:, 0]), density.sum())
    assert_allclose(fit.loglik(X, Y, Z=X[:, 0], counts=counts), density @ counts)
    with pytest.raises(ValueError, match="pass them as Z"):
        fit.loglik(X, Y)


def test_a_constant_scale_has_the_likelihood_and_intervals_of_ols():
    fit, ols = (
        mvr.fit(X, Y, Z=np.ones(200), cov="HC0"),
        sm.OLS(Y, with_constant(X)).fit(cov_type="HC0"),
    )
    assert_allclose(fit.loglik(X, Y, Z=np.ones(200)), ols.llf)
    expected = ols.get_prediction(with_constant(X)).conf_int(alpha=0.1)
    assert_allclose(fit.predict_interval(X, alpha=0.1, kind="mean"), expected)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("efficient", [False, True])
def test_influence_is_the_derivative_in_a_rows_weight(scale, efficient):
    X_far = X + [1e6, 0, 0]
    fit = mvr.fit(X_far, Y, scale, efficient=efficient)
    up, down = (
        mvr.fit(X_far, Y, scale, efficient=efficient, weights=1 + h * (np.arange(200) == 9)).params
        for h in (1e-3, -1e-3)
    )
    assert_allclose(fit.influence(X_far, Y)[9], 200 * (up - down) / 2e-3, rtol=1e-4)


@pytest.mark.parametrize("scale", SCALES)
def test_conformal_intervals_cover_skewed_errors_in_each_third(scale):
    rng = np.random.default_rng(0)

    def draw(n):
        x = rng.uniform(0, 3, n)
        return x, x + (1 + 2 * x if scale == "linear" else np.exp(x)) * (
            rng.exponential(size=n) - 1
        )

    below, above = np.zeros(3), np.zeros(3)
    for _ in range(100):
        fit = mvr.fit(*draw(2000), scale)
        held_out = fit.residuals(*draw(999), standardized=True)
        x, y = draw(3000)
        low, high = fit.predict_interval(x, alpha=0.1, residuals=held_out).T
        third = x.astype(int)
        below += np.bincount(third, y < low) / np.bincount(third) / 100
        above += np.bincount(third, y > high) / np.bincount(third) / 100
    assert_allclose(1 - below - above, 0.9, atol=0.01)
    assert_allclose([below, above], 0.05, atol=0.01)


def test_conformal_limits_are_order_statistics():
    fit = mvr.fit(X, Y)
    limits = fit.predict_interval(X[0], alpha=0.1, residuals=np.arange(59.0, 0, -1) / 32)
    assert_allclose((limits - fit.predict(X[0])) / fit.predict_std(X[0]) * 32, [[3, 57]])
    with pytest.raises(ValueError, match="needs at least 39"):
        fit.predict_interval(X, residuals=np.arange(38))


def test_wald_test_by_name():
    fit = mvr.fit(X, Y)
    assert fit.wald_test(["x2", "scale:x2"], [1, 0]) == fit.wald_test(np.eye(8)[[2, 6]], [1, 0])
    assert_allclose(fit.wald_test("const").pvalue, fit.pvalues[0])
    with pytest.raises(ValueError, match="R names 'x9'"):
        fit.wald_test("x9")


@pytest.mark.parametrize("scale", [*SCALES, mvr.Power(2)])
def test_nothing_is_divided_by_a_vanished_scale(scale):
    wide = np.column_stack([X, np.arange(200) == 5])
    fit = quiet_fit(wide, Y, scale)
    assert_allclose(fit.residuals(wide, Y, standardized=True)[5], 0, atol=1e-5)
    expected = stats.norm.logpdf(0, scale=fit.predict_std(wide[6:]).min())
    assert_allclose(fit.loglik(wide[5:6], Y[5:6]), expected, atol=0.1)


def test_one_row_may_be_a_vector_and_a_number():
    fit = mvr.fit(X, Y)
    assert_allclose(fit.influence(X[0], Y[0]), fit.influence(X, Y)[:1])


@pytest.mark.parametrize("assume", ["mean", "mean-variance"])
@pytest.mark.parametrize("efficient", [False, True])
def test_influence_does_not_depend_on_what_the_errors_assume(assume, efficient):
    X, y = mild_sample(0)
    fit, plain = (mvr.fit(X, y, assume=a, efficient=efficient) for a in (assume, None))
    assert_allclose(fit.influence(X, y), plain.influence(X, y), atol=1e-5)


@pytest.mark.parametrize("intercept", ["auto", True, False])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_row_outside_the_span_of_the_fit(intercept, dtype):
    X, y = mild_sample(0)
    odd = np.arange(200) % 2
    X = np.column_stack([X, odd, 1 - odd, X[:, 0] / 3 - X[:, 1] + 2])
    fit = mvr.Fit.from_json(mvr.fit(X, y, "exp", intercept=intercept, collinear="drop").to_json())
    new = X[:3].copy()
    new[1, -1] += 0.01
    with pytest.warns(RuntimeWarning, match="row 1 of X is outside the span.* x6 "):
        assert_array_equal(np.isnan(fit.predict(new.astype(dtype))), [False, True, False])


@pytest.mark.parametrize("scale", ["linear", "exp", mvr.Power(0.5)])
@pytest.mark.parametrize(
    "options",
    [{}, {"shrink": True}, {"intercept": False}, {"cov": mvr.Cluster(np.arange(200) % 9)}],
)
def test_a_few_plain_rows_get_the_intervals_that_a_list_of_them_does(scale, options):
    needs_ones = scale == "exp" and "intercept" in options
    x = np.column_stack([X, np.ones(200)]) if needs_ones else X + 1
    fit = mvr.fit(x, Y, scale, **options)
    for alpha in 0.05, 0.3:
        rows = x[:5]
        expected = fit.predict_interval(rows.tolist(), alpha=alpha)
        assert_allclose(fit.predict_interval(rows, alpha=alpha), expected, rtol=1e-11)
    with pytest.raises(ValueError, match="alpha"):
        fit.predict_interval(rows, alpha=1.5)
