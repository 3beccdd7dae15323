"""Many rows of many columns, where the solver takes BFGS steps before any Hessian."""

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from reference import with_constant
from samples import EVERY_SCALE, SCALES, assert_same_covariance, assert_same_fit, mild_sample

import mvr

pytestmark = pytest.mark.usefixtures("each_instruction_set")

N = 30_001


def assert_is_optimum(fit, X, y, Z, scale, w=1):
    at = (X, y, Z, fit.params, scale, w)
    influence = reference.influence(*at)
    assert fit.converged
    assert np.abs(influence.mean(axis=0) / fit.se).max() < 1e-6  # Newton's step from there
    assert_same_covariance(fit.cov, influence.T @ influence / len(y) ** 2, 1e-6)


@pytest.mark.parametrize("scale", ["linear", "exp", "softplus", "root", "square"])
@pytest.mark.parametrize("variant", ["plain", "own z", "weights", "correlated"])
def test_estimate_and_sandwich_match_reference(scale, variant):
    X, y = mild_sample(0, N, 33)
    if variant == "correlated":
        X[:, 1] = X[:, 0] + 3e-3 * X[:, 1]
    Z = X[:, :9] ** 2 if variant == "own z" else None
    w = np.arange(N) % 5 / 2 if variant == "weights" else None
    fit = mvr.fit(X, y, EVERY_SCALE[scale], Z=Z, weights=w, cov="HC0")
    X = with_constant(X)
    assert_is_optimum(fit, X, y, X if Z is None else with_constant(Z), scale, 1 if w is None else w)


@pytest.mark.parametrize("scale", SCALES)
def test_progress_starts_from_ols_and_counts_every_step(scale, capsys):
    X, y = mild_sample(0, N, 40)
    fit = mvr.fit(X, y, scale, progress=True)
    losses = [float(line.split()[6]) for line in capsys.readouterr().err.splitlines()]
    assert len(losses) == fit.n_iter + 1
    assert_allclose([losses[0], losses[-1]], [fit.ols_loss, fit.loss], rtol=1e-9)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("spread", ["a rare group", "one outlier", "steep"])
def test_scales_that_secant_steps_cannot_follow(scale, spread):
    X, _ = mild_sample(1, N, 33)
    s = np.ones(N)
    if spread == "a rare group":
        X[:, 0] = (np.arange(N) >= 200) & (np.arange(N) < 260)  # which the probe's rows miss
        s -= 0.97 * X[:, 0]
    elif spread == "one outlier":
        X[300, 0], s[300] = 60, 40
    else:
        s += 9 * X[:, 0]
    y = X.sum(axis=1) + s * np.random.default_rng(2).standard_normal(N)
    X = with_constant(X)
    assert_is_optimum(mvr.fit(X, y, scale, cov="HC0"), X, y, X, scale)


@pytest.mark.parametrize("scale", SCALES)
def test_a_dummy_for_one_row_leaves_the_fit_of_the_others(scale):
    X, y = mild_sample(0, N, 33)
    with pytest.warns(mvr.BoundaryWarning):
        fit = mvr.fit(np.column_stack([X, np.arange(N) == N - 1]), y, scale, cov="HC0")
    expected, others = mvr.fit(X[:-1], y[:-1], scale, cov="HC0"), np.r_[:34, 35:69]
    assert_array_equal(fit.boundary, [N - 1])
    assert np.abs((fit.params[others] - expected.params) / expected.se).max() < 1e-5
    assert_allclose(fit.se[others], expected.se, rtol=1e-5)


@pytest.mark.parametrize("scale", SCALES)
def test_thread_count_changes_no_bit(scale):
    X, y = mild_sample(0, N, 33)
    assert len({mvr.fit(X, y, scale, threads=count).to_json() for count in (1, 2, 5)}) == 1


def test_layout_changes_no_bit_around_dropped_columns():
    X, y = mild_sample(0, N, 33)
    padded = np.insert(X, [1, 3, 6, 11, 17, 24], 0, axis=1)  # runs of 1, 2, 3, 5, 6, 7 and 9
    rows, columns = (mvr.fit(padded.copy(order), y, collinear="drop") for order in "CF")
    assert_array_equal(rows.cov, columns.cov)
    assert_same_fit(rows, mvr.fit(X, y))


@pytest.mark.parametrize("limit", [1, 2])
def test_the_limit_on_iterations_counts_secant_steps(limit):
    X, y = mild_sample(0, N, 33)
    with pytest.warns(mvr.ConvergenceWarning):
        assert mvr.fit(X, y, "exp", max_iter=limit, tol=1e-14).n_iter == limit
