"""Optima at which some rows have a scale of zero."""

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from reference import with_constant
from samples import (
    SCALES,
    assert_same_covariance,
    boundary_sample,
    conic_loss,
    mild_sample,
    paper_sample,
    quiet_fit,
)

import mvr

pytestmark = [
    pytest.mark.usefixtures("each_instruction_set"),
    # These tests look at the scales of boundary rows on purpose.
    pytest.mark.filterwarnings("ignore:the scale is zero at row"),
]


@pytest.mark.parametrize("n", [20, 160, 1280])
@pytest.mark.parametrize("seed", range(8))
def test_rows_and_covariance_match_reference(seed, n):
    X, y = boundary_sample(seed, n)
    with pytest.warns(mvr.BoundaryWarning, match="theory"):
        fit = mvr.fit(X, y, cov="HC0")
    X = with_constant(X)
    theta = reference.fit(X, y, X, "linear")
    assert fit.converged
    assert_array_equal(fit.boundary, np.flatnonzero(X @ theta[5:] < 1e-7 * fit.ols_loss))
    assert np.abs((fit.params - theta) / fit.se).max() < 1e-5
    assert_same_covariance(
        fit.cov, reference.boundary_covariance(X, y, X, theta, fit.boundary), 1e-4
    )
    assert_allclose(X[fit.boundary] @ fit.gamma, 0, atol=1e-6)


def planted_sample(seed, n):
    """One row lies where the true scale is negative. It ends on the boundary or very near it."""
    X, y = paper_sample(np.random.default_rng(seed), n, 1)
    X[n // 2], y[n // 2] = -0.5, -1
    return X, y


def test_a_row_near_the_boundary_is_not_on_it():
    X, y = planted_sample(0, 100_000)
    fit = mvr.fit(X, y, cov="HC0")
    assert fit.predict_std(X).min() < 1e-3 * fit.ols_loss
    X = with_constant(X)
    assert_allclose(reference.gradient(X, y, X, fit.params, "linear"), 0, atol=1e-9)
    assert_same_covariance(fit.cov, reference.covariance(X, y, X, fit.params, "linear"), 1e-5)


@pytest.mark.parametrize(("seed", "n"), [(0, 20_000), (2, 100_000)])
def test_a_planted_boundary_row_among_many(seed, n):
    X, y = planted_sample(seed, n)
    fit = quiet_fit(X, y, cov="HC0")
    X = with_constant(X)
    assert_array_equal(fit.boundary, [n // 2])
    # Optimality: with the row's r and t held at zero, its multipliers absorb the others' gradient.
    rest = np.arange(n) != n // 2
    gradient = reference.gradient(X[rest], y[rest], X[rest], fit.params, "linear").reshape(2, 5)
    multipliers = np.linalg.lstsq(X[~rest].T, gradient.T, rcond=None)[0]
    assert_allclose(multipliers.T * X[~rest], gradient, atol=1e-8)
    e, force = (n - 1) * multipliers[0]
    assert force >= (e**2 - 1) / 2
    assert_same_covariance(
        fit.cov, reference.boundary_covariance(X, y, X, fit.params, fit.boundary), 1e-4
    )


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("n", [60, 1000, 50_000])
@pytest.mark.parametrize("owners", [[5], [5, 17]])
def test_a_dummy_for_one_row_leaves_the_rest_alone(scale, n, owners):
    X, y = mild_sample(3, n, 2)
    dummies = np.arange(n)[:, None] == owners
    with pytest.warns(mvr.BoundaryWarning, match="NaN"):
        fit = mvr.fit(np.hstack([X, dummies]), y, scale, cov="HC0")
    without = mvr.fit(np.delete(X, owners, axis=0), np.delete(y, owners), scale, cov="HC0")
    others = np.r_[0:3, 3 + len(owners) : 6 + len(owners)]
    assert fit.converged
    assert_array_equal(fit.boundary, owners)
    assert_allclose(fit.params[others] / without.se, without.zvalues, atol=1e-5)
    assert_allclose(fit.se[others], without.se, rtol=1e-5)
    assert_array_equal(np.flatnonzero(~np.isnan(fit.se)), others)
    with pytest.warns(RuntimeWarning, match=f"leaves out {len(owners)} of the {2 + len(owners)}"):
        test = fit.het_test("wald")
    assert test.df == 2
    assert_allclose(test.statistic, without.het_test("wald").statistic, rtol=1e-5)
    with pytest.raises(ValueError, match="no standard error"):
        fit.wald_test(np.eye(len(fit.params))[-1])


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("n", [90, 30_000])
@pytest.mark.parametrize("constant_group", [0, 2])
def test_a_group_with_constant_y(scale, n, constant_group):
    group = np.arange(n) % 3
    y = np.where(group == constant_group, 4.2, np.random.default_rng(0).normal(group, 1 + group))
    X = np.column_stack([group == 1, group == 2])
    fit = quiet_fit(X, y, scale, cov="HC0")
    assert fit.converged
    assert_array_equal(fit.boundary, np.flatnonzero(group == constant_group))
    parts = [y[group == g] for g in range(3)]
    assert_allclose(fit.predict(X[:3]), [part.mean() for part in parts], atol=1e-7)
    stds = np.array([part.std() for part in parts])
    assert_allclose(fit.predict_std(X[:3]), stds.clip(np.sort(stds)[1]), atol=1e-6)
    variances = np.array([part.var() / len(part) for part in parts])
    expected = np.sqrt(variances + [0, *[variances[0]] * 2])
    assert_allclose(fit.se[:3], np.where(expected > 1e-7, expected, np.nan), atol=1e-7)
    assert_array_equal(np.isnan(fit.se[3:]), [constant_group == 0] * 2 + [True])


@pytest.mark.full
@pytest.mark.parametrize("seed", range(20))
def test_awkward_data_matches_clarabel(seed):
    rng = np.random.default_rng(seed)
    X, noise = rng.standard_normal((60, 2)), rng.standard_normal(60)
    Z, y = [
        (X, np.maximum(X.sum(axis=1) + noise - 1, 0)),
        (X, X.sum(axis=1) + np.exp(3 * X[:, 0]) * noise),
        (np.round(X), rng.poisson(np.abs(np.round(X[:, 0])))),
        (np.column_stack([X, np.arange(60) == 3]), X.sum(axis=1) + noise),
    ][seed % 4]
    fit = quiet_fit(X, y, Z=Z, cov=None)
    assert fit.converged
    assert_allclose(fit.loss, conic_loss(with_constant(X), y, with_constant(Z)), rtol=1e-7)


def test_exp_with_a_far_row_whose_scale_underflows():
    rng = np.random.default_rng(0)
    x = np.r_[rng.uniform(0, 3, 200), 400]
    y = 1 + x + np.exp(-x) * rng.standard_normal(201)
    fit = quiet_fit(x, y, "exp", cov="HC0")
    assert fit.converged
    assert_array_equal(fit.boundary, [200])
    # That row pins the line, which leaves a regression through it.
    X, Z = (x[:200] - 400)[:, None], with_constant(x[:200])
    theta = reference.fit(X, y[:200] - y[200], Z, "exp")
    assert_allclose(fit.params[1:], theta, atol=1e-7)
    assert_same_covariance(
        fit.cov[1:, 1:], reference.covariance(X, y[:200] - y[200], Z, theta, "exp"), 1e-5
    )


def test_scales_over_seven_orders_of_magnitude_are_not_a_boundary():
    rng = np.random.default_rng(0)
    x = 10 ** rng.uniform(0, 7, 2000)
    y = 2 * x + x * rng.standard_normal(2000)
    fit = mvr.fit(x, y, cov="HC0")
    X = with_constant(x)
    cov = reference.covariance(X, y, X, fit.params, "linear")
    step = np.linalg.solve(
        *(f(X, y, X, fit.params, "linear") for f in (reference.hessian, reference.gradient))
    )
    assert np.abs(step / fit.se).max() < 1e-5
    assert_same_covariance(fit.cov, cov, 1e-4)


@pytest.mark.parametrize("scale", SCALES)
def test_a_group_with_constant_y_that_pins_the_slopes(scale):
    X, y = mild_sample(0, 400)
    X[:, 0] = np.arange(400) % 2
    with pytest.warns(mvr.BoundaryWarning, match="alone pin 3 .* narrower scale") as caught:
        fit = mvr.fit(X, y * X[:, 0], scale)
    assert "valid" not in str(caught[0].message)
    assert_array_equal(np.isnan(fit.pvalues[:4]), [True, False, True, True])
    assert "no standard error: const, x2, x3" in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("shift", [0, 1e6])
def test_influence_on_the_boundary(seed, shift):
    X, y = boundary_sample(seed, 80)
    fit, expected = quiet_fit(X + shift, y, cov="HC0"), quiet_fit(X, y, cov="HC0")
    slopes = np.r_[1:5, 6:10]
    influence = (fit.influence(X + shift, y) / fit.se)[:, slopes] / 80
    assert_allclose(np.linalg.norm(influence, axis=0), 1, rtol=1e-3)
    assert_allclose(influence, (expected.influence(X, y) / expected.se)[:, slopes] / 80, atol=1e-3)


@pytest.mark.parametrize("sd", [1e-2, 1e-4, 1e-6, 1e-7])
def test_a_group_that_is_only_quiet_keeps_its_own_scale(sd):
    group = np.arange(3000) % 3 == 0
    y = np.where(group, sd, 1) * np.random.default_rng(0).normal(size=3000)
    fit = mvr.fit(group, y, "exp", cov=None)
    assert len(fit.boundary) == 0
    assert_allclose(fit.predict_std([1, 0]), [y[group].std(), y[~group].std()], rtol=1e-6)


def test_rows_with_scales_of_their_own_vanish_only_if_that_is_the_minimum():
    X, y = mild_sample(0, 60)
    line = mvr.fit(X[3:], y[3:], "exp", cov=None).predict(X[:3])
    y[:3] = line + [0.001, 0.02, 0.4]  # the mean can bend to meet the first two
    assert_array_equal(
        quiet_fit(X, y, "exp", Z=np.c_[X, np.eye(60)[:, :3]], cov=None).boundary, [0, 1]
    )
