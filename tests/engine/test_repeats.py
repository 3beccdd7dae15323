"""Rows that repeat are fitted through a few stand-ins, with the answer that every row gives."""

import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import with_constant
from samples import EVERY_SCALE, SCALES, assert_same_covariance, assert_same_fit, quiet_fit
from scipy import sparse

import mvr

pytestmark = pytest.mark.usefixtures("each_instruction_set")

N = 4001
ROW = np.arange(N)


def survey(seed, n=N, k=3):
    """Skewed errors, whose third and fourth moments show in the covariance."""
    rng = np.random.default_rng(seed)
    X = rng.integers(3, size=(n, 3)) @ rng.uniform(0.5, 1, (3, k))
    X = np.sin(X * np.arange(1, k + 1))
    return X, X.sum(axis=1) + (3 + X[:, 0]) * (rng.exponential(size=n) - 1)


def row_by_row(X, *args, **options):
    """Sparse rows are never searched for repeats."""
    return quiet_fit(sparse.csr_array(X), *args, **options)


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.integers(1, 10), st.sampled_from(sorted(EVERY_SCALE)))
def test_estimate_and_sandwich_match_the_reference(seed, k, scale):
    X, y = survey(seed, k=k)
    fit = mvr.fit(X, y, EVERY_SCALE[scale], cov="HC0")
    influence = reference.influence(with_constant(X), y, with_constant(X), fit.params, scale, 1)
    assert fit._record.sweeps < 2
    assert np.abs(influence.mean(axis=0) / fit.se).max() < 1e-6
    assert_same_covariance(fit.cov, influence.T @ influence / N**2, 1e-6)


OPTIONS = {
    "weights": {"weights": ROW % 5 / 2},
    "counts": {"counts": ROW % 3},
    "both": {"weights": 1 + ROW % 5, "counts": ROW % 3, "cov": "HC1"},
    "own z": {"Z": np.column_stack([ROW % 2, ROW % 3 == 0])},
    "clusters": {"cov": mvr.Cluster(ROW // 50)},
    "HAC": {"cov": mvr.HAC(4)},
    "HC3": {"cov": "HC3"},
    "efficient": {"efficient": True},
    "assume": {"assume": "mean-variance"},
    "compare": {"compare": True},
}


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("name", OPTIONS)
def test_with_every_option(scale, name):
    X, y = survey(0)
    fit, expected = (f(X, y, scale, **OPTIONS[name]) for f in (mvr.fit, row_by_row))
    assert fit._record.sweeps < expected._record.sweeps - 1
    assert fit.nobs == expected.nobs
    assert_same_fit(fit, expected)
    assert_allclose([fit.loss, fit.ols_loss], [expected.loss, expected.ols_loss], rtol=1e-10)
    if name == "compare":
        assert_allclose(fit.comparison, expected.comparison, rtol=1e-6)


@pytest.mark.parametrize("k", [1, 3, 4, 5, 9])
def test_the_layout_changes_no_bit(k):
    X, y = survey(1, k=k)
    X = X.astype(np.float32).astype(float)
    wider = np.column_stack([X, y])  # whose last column lies where a row's padding is read
    layouts = X, np.asfortranarray(X), wider[:, :k], X[::-1].copy()[::-1], X.astype(np.float32)
    fits = [mvr.fit(rows, y) for rows in layouts]
    assert all(fit._record.sweeps < 2 for fit in fits)
    assert len({fit.cov.tobytes() for fit in fits}) == 1


@pytest.mark.filterwarnings("ignore:the fitted scale runs")
@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize(
    "outcome",
    [
        lambda y: y > 0,
        lambda y: y + 1e6,
        lambda y: y * 1e-100,
        lambda y: y * 1e100,
        lambda y: np.where(ROW == 0, 1e4, y),  # the first y of its group, about which moments are
        lambda y: np.where(ROW == N - 1, 1e6, y),
        lambda y: y + 1e8,
    ],
)
def test_outcomes_that_strain_the_moments(scale, outcome):
    X, y = survey(2)
    y = outcome(y).astype(float)
    fit, expected = quiet_fit(X, y, scale), row_by_row(X, y, scale)
    assert np.abs((fit.params - expected.params) / expected.se).max() < 1e-5
    assert_allclose(fit.se, expected.se, rtol=1e-5)


@pytest.mark.parametrize("scale", SCALES)
def test_boundary_rows_are_the_data_s_own(scale):
    X, y = survey(3)
    group = ROW % 7 == 0
    X, y = np.column_stack([X * ~group[:, None], group]), np.where(group, 2, y)
    fit, expected = quiet_fit(X, y, scale), row_by_row(X, y, scale)
    assert fit._record.sweeps < 4
    assert_array_equal(fit.boundary, np.flatnonzero(group))
    assert_allclose(fit.beta, expected.beta, atol=1e-6)


@pytest.mark.filterwarnings("ignore:the minimum is not unique", "ignore:the fitted scale runs")
@pytest.mark.parametrize("scale", SCALES)
def test_groups_whose_spreads_are_far_apart_use_every_row(scale):
    X, y = survey(8)
    assert quiet_fit(X, np.where(ROW == 5, 1e10, y), scale)._record.sweeps > 4


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_value_is_found_at_its_own_row(bad):
    X, y = survey(4)
    with pytest.raises(ValueError, match="row 3210"):
        mvr.fit(X, np.where(ROW == 3210, bad, y))
    with pytest.raises(ValueError, match="row 3210"):
        mvr.fit(np.where(ROW[:, None] == 3210, bad, X), y)


def test_more_distinct_rows_than_the_sample_showed():
    X, y = survey(5, 300_000)
    X[::20, 0] += np.linspace(0, 1, 15_000)  # one row in twenty is like no other
    assert_same_fit(mvr.fit(X, y), row_by_row(X, y))


def test_rows_that_do_not_repeat_cost_no_sweep():
    X, y = survey(6)
    X += np.random.default_rng(0).uniform(size=X.shape)
    assert mvr.fit(X, y, "exp")._record.sweeps == row_by_row(X, y, "exp")._record.sweeps


def test_thread_count_changes_no_bit():
    X, y = survey(7, 400_000)
    assert len({mvr.fit(X, y, threads=count).to_json() for count in (1, 2, 5)}) == 1


def test_rows_that_differ_below_the_hash_s_digits_are_not_merged():
    X, y = survey(4)
    X = np.column_stack([X, 1e18 * (1 + ROW % 2)])
    assert_same_fit(mvr.fit(X, y), row_by_row(X, y))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("row", "value"), [(N - 1, 1e90), (0, 1e6)])
def test_moments_that_overflow_or_cancel_use_every_row(row, value):
    X, y = survey(5)
    weights = np.where(row == ROW, 1e-12, 1)
    y[row] = value
    fit, expected = (f(X, y, weights=weights) for f in (quiet_fit, row_by_row))
    assert_allclose(fit.loss, expected.loss, rtol=1e-8)
    assert fit._record.sweeps > 4
