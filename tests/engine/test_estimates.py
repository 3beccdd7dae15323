"""The solver: against the reference and a conic solver, and the properties of an optimum."""

import numpy as np
import pytest
import reference
import statsmodels.api as sm
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import with_constant
from samples import (
    ROOT,
    SCALES,
    assert_same_covariance,
    assert_same_fit,
    conic_loss,
    mild_sample,
    paper_sample,
    quiet_fit,
)
from scipy import stats

import mvr

pytestmark = pytest.mark.usefixtures("each_instruction_set")
seeds = st.integers(0, 2**32 - 1)


def assert_is_reference_fit(fit, X, y, Z, scale):
    theta = reference.fit(X, y, Z, scale)
    cov = reference.covariance(X, y, Z, theta, scale)
    assert fit.converged
    assert np.abs((fit.params - theta) / np.sqrt(np.diag(cov))).max() < 1e-6
    assert_allclose(fit.loss, reference.loss(X, y, Z, theta, scale), rtol=1e-12)
    assert_same_covariance(fit.cov, cov, 1e-5)


@pytest.mark.parametrize("scale", SCALES)
@given(
    seed=seeds,
    n=st.sampled_from([127, 128, 129, 255, 257, 4095, 4096, 4097]),
    k=st.integers(1, 12),
    own_z=st.booleans(),
)
def test_estimate_and_sandwich_match_reference(scale, seed, n, k, own_z):
    X, y = mild_sample(seed, n, k)
    Z = X[:, :2] ** 2 if own_z else X
    fit = quiet_fit(X, y, scale, Z=Z if own_z else None, cov="HC0")
    assume(len(fit.boundary) == 0)
    assert_is_reference_fit(fit, with_constant(X), y, with_constant(Z), scale)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize(
    ("n", "k", "alpha"),
    [(8191, 4, 1), (8192, 4, 1), (60000, 4, 0), (60000, 4, 2), (40000, 24, 2), (20000, 40, 1)],
)
@pytest.mark.parametrize("order", ["random", "sorted"])
def test_many_rows_match_reference(scale, n, k, alpha, order):
    X, y = paper_sample(np.random.default_rng(n), n, alpha, k)
    if order == "sorted":
        rows = np.argsort(X.sum(axis=1))
        X, y = X[rows], y[rows]
    assert_is_reference_fit(
        mvr.fit(X, y, scale, cov="HC0"), with_constant(X), y, with_constant(X), scale
    )


@pytest.mark.parametrize("scale", SCALES)
def test_every_sample_of_the_papers_design_converges_below_ols(scale):
    rng = np.random.default_rng(1)
    for i in range(10_000):
        X, y = paper_sample(rng, (20, 160, 1280)[i % 3], i % 5 / 2)
        fit = quiet_fit(X, y, scale)
        assert fit.converged
        assert fit.loss <= fit.ols_loss
        assert np.isfinite(fit.se).all()


@pytest.mark.full
def test_linear_loss_matches_clarabel(each_instruction_set):
    rng = np.random.default_rng(1)
    on_boundary = 0
    for i in range(300 if each_instruction_set == "baseline" else 60):
        X, y = paper_sample(rng, (20, 160, 1280)[i % 3], i % 5 / 2)
        fit = quiet_fit(X, y)
        on_boundary += len(fit.boundary) > 0
        assert_allclose(fit.loss, conic_loss(with_constant(X), y, with_constant(X)), rtol=1e-7)
    assert on_boundary > i / 10


@pytest.mark.parametrize("scale", SCALES)
@given(seed=seeds, n=st.integers(8, 300))
def test_constant_scale_is_ols_with_hc0(scale, seed, n):
    X, y = paper_sample(np.random.default_rng(seed), n, 1)
    ols = sm.OLS(y, with_constant(X)).fit(cov_type="HC0")
    fit = mvr.fit(X, y, scale, Z=np.ones(n), cov="HC0")
    assert_allclose(fit.beta, ols.params, rtol=1e-9)
    assert_same_covariance(fit.cov[:5, :5], ols.cov_params(), 1e-9)
    assert_allclose([fit.predict_std([1])[0], fit.loss, fit.ols_loss], np.sqrt(ols.ssr / n))


@pytest.mark.parametrize("scale", SCALES)
@given(seed=seeds, alpha=st.floats(0, 2))
def test_properties_of_an_interior_optimum(scale, seed, alpha):
    X, y = paper_sample(np.random.default_rng(seed), 150, alpha)
    fit = quiet_fit(X, y, scale)
    assume(len(fit.boundary) == 0)
    r, s = y - fit.predict(X), fit.predict_std(X)
    assert_allclose([s.mean(), np.mean(r**2 / s)], fit.loss, rtol=1e-9)
    assert fit.loss <= fit.ols_loss
    assert_allclose(fit.beta, sm.WLS(y, with_constant(X), weights=1 / s).fit().params, atol=1e-9)
    if scale == "linear":
        assert_allclose(np.mean((r / s) ** 2), 1, rtol=1e-8)
    if np.mean((r / s) ** 2) <= 1 + np.mean(np.log(fit.ols_loss**2 / s**2)) or scale == "linear":
        assert stats.norm.logpdf(r, scale=s).sum() >= sm.OLS(y, with_constant(X)).fit().llf


@pytest.mark.parametrize("scale", SCALES)
@given(seed=seeds, a=st.floats(1e-3, 1e3), sign=st.sampled_from([-1, 1]))
def test_equivariance(scale, seed, a, sign):
    X, y = mild_sample(seed)
    X = with_constant(X)
    rng = np.random.default_rng([seed, 1])
    b, mixing = rng.standard_normal(4), rng.standard_normal((4, 4))
    fit, moved = quiet_fit(X, y, scale), quiet_fit(X @ mixing, sign * a * y + X @ b, scale)
    assert_allclose(moved.predict(X @ mixing), sign * a * fit.predict(X) + X @ b, atol=1e-7 * a)
    assert_allclose(moved.predict_std(X @ mixing), a * fit.predict_std(X), atol=1e-7 * a)
    assert_allclose(moved.het_test().statistic, fit.het_test().statistic, rtol=1e-5)


def test_exp_has_two_local_minima_and_start_chooses():
    y, *columns = np.loadtxt(ROOT / "tests/data/two_minima.csv", delimiter=",", skiprows=1).T
    X = np.column_stack(columns)
    for start, loss in [
        ([1.8475, 0.5171, 1.2238, -0.418, -0.341, -0.3205], 0.328887),
        ([1.99, 0.3806, 1.2228, 0.2152, -0.1774, -2.209], 0.318487),
    ]:
        fit = mvr.fit(X, y, "exp", start=start)
        assert_allclose(fit.loss, loss, atol=1e-6)
        hessian = mvr.criterion(with_constant(X), y, fit.params, "exp").hessian
        assert np.linalg.eigvalsh(hessian)[0] > 0


@pytest.mark.parametrize("seed", range(5))
def test_rows_of_no_weight_do_not_change_where_exp_starts(seed):
    # With few rows, another start could lead to another minimum.
    X, y = mild_sample(seed)
    with pytest.warns(mvr.ConvergenceWarning):
        padded = mvr.fit(X, y, "exp", counts=np.arange(200) < 30, max_iter=1)
    with pytest.warns(mvr.ConvergenceWarning):
        alone = mvr.fit(X[:30], y[:30], "exp", max_iter=1)
    assert_allclose(padded.params, alone.params, atol=1e-9)


def test_exp_leaves_a_saddle():
    # By symmetry the gradient vanishes at OLS, where the two outer rows make a saddle.
    x = np.r_[-5.0, 5.0, np.zeros(20)]
    y = np.r_[4.0, 4.0, np.tile([-0.5, -0.3], 10)]
    X = with_constant(x)
    at_ols = mvr.criterion(X, y, [0, 0, np.log(y.std()), 0], "exp")
    assert_allclose(at_ols.gradient, 0, atol=1e-14)
    assert np.linalg.eigvalsh(at_ols.hessian)[0] < 0
    fit = mvr.fit(x, y, "exp")
    assert fit.loss < fit.ols_loss
    assert np.linalg.eigvalsh(mvr.criterion(X, y, fit.params, "exp").hessian)[0] > 0


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("n", [200, 20000])
@pytest.mark.parametrize("design", ["plain", "dummies", "ill-conditioned"])
def test_start_at_the_answer_needs_no_step(scale, n, design):
    X, y = mild_sample(0, n)
    if design == "dummies":
        X = np.column_stack([X[:, 0] < 0.5, X[:, 1], X[:, 0] >= 0.5])
    if design == "ill-conditioned":
        X[:, 1] = X[:, 0] + 1e-4 * X[:, 1]
    fit = mvr.fit(X, y, scale)
    again = mvr.fit(X, y, scale, start=fit)
    assert again.n_iter == 0
    assert_same_fit(again, fit)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("n", [200, 20000])
@pytest.mark.parametrize("value", [0, -3, 50, 1e6, -1e200])
def test_a_wild_start_gives_the_same_fit(scale, n, value):
    X, y = mild_sample(0, n)
    assert_same_fit(mvr.fit(X, y, scale, start=np.full(8, value)), mvr.fit(X, y, scale))


@pytest.mark.parametrize("scale", SCALES)
def test_without_an_intercept(scale):
    X, y = mild_sample(1)
    Z = X if scale == "linear" else np.column_stack([X, np.ones(len(y))])
    fit = mvr.fit(X, y, scale, Z=None if Z is X else Z, intercept=False, cov="HC0")
    assert (fit.names[:3], len(fit.gamma)) == (("x1", "x2", "x3"), Z.shape[1])
    assert_allclose(reference.gradient(X, y, Z, fit.params, scale), 0, atol=1e-10)
    assert_same_covariance(fit.cov, reference.covariance(X, y, Z, fit.params, scale), 1e-5)


@pytest.mark.full
def test_a_positive_scale_is_found_where_least_squares_misses_it():
    rng = np.random.default_rng(0)
    angle = np.r_[rng.uniform(0, 0.3, 95), rng.uniform(2.6, 2.9, 5)]
    Z = (
        np.column_stack([np.cos(angle), np.sin(angle)])
        * np.r_[np.ones(95), np.full(5, 0.1)][:, None]
    )
    Z[:50] *= 3
    Z[95:, 1] *= 0.3
    assert (Z @ np.linalg.lstsq(Z, np.ones(100), rcond=None)[0]).min() < 0
    X, y = mild_sample(0, 100)
    assert_allclose(quiet_fit(X, y, Z=Z, intercept=False).loss, conic_loss(X, y, Z), rtol=1e-7)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("n", [200, 20000])
def test_running_out_of_iterations_warns(scale, n):
    X, y = paper_sample(np.random.default_rng(0), n, 1)
    with pytest.warns(mvr.ConvergenceWarning, match="max_iter") as caught:
        fit = mvr.fit(X, y, scale, max_iter=1)
    assert caught[0].filename == __file__
    assert not fit.converged
    assert fit.n_iter == 1
    assert "did not converge" in str(fit.summary())


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("n", [100, 20_000])
@pytest.mark.filterwarnings("ignore::mvr.ConvergenceWarning", "ignore::mvr.BoundaryWarning")
def test_more_iterations_never_give_a_worse_point(scale, n):
    X, y = paper_sample(np.random.default_rng(0), n, 2)
    fits = [mvr.fit(X, y, scale, max_iter=limit) for limit in (1, 2, 3, 5, 8, 200)]
    X = reference.with_constant(X)
    losses = [reference.loss(X, y, X, fit.params, scale) for fit in fits]
    assert_allclose([fit.loss for fit in fits], losses, rtol=1e-7)
    assert np.all(np.diff(losses) <= 1e-12)
    assert losses[2] < losses[0]
