"""HC3 against brute force, and the bootstrap."""

import numpy as np
import pytest
import reference
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from samples import (
    EVERY_SCALE,
    SCALES,
    assert_same_covariance,
    mild_sample,
    quiet_fit,
)

import mvr

X, Y = mild_sample(0)


def brute_force_se(X, y, scale, **options):
    theta = quiet_fit(X, y, scale, **options).params
    changes = [
        quiet_fit(np.delete(X, i, axis=0), np.delete(y, i), scale, cov=None, **options).params
        - theta
        for i in range(len(y))
    ]
    return np.linalg.norm(changes, axis=0)


@pytest.mark.parametrize("name", EVERY_SCALE)
@settings(max_examples=5)
@given(seed=st.integers(0, 2**32 - 1))
def test_hc3_sums_the_references_steps(name, seed):
    X, y = mild_sample(seed, 80, 2)
    fit = quiet_fit(X, y, EVERY_SCALE[name], cov="HC3")
    assume(len(fit.boundary) == 0)
    A = reference.with_constant(X)
    steps = reference.leave_out_steps(A, y, A, fit.params, name)
    assert_same_covariance(fit.cov, steps.T @ steps, 1e-5)


@pytest.mark.parametrize("name", EVERY_SCALE)
@pytest.mark.parametrize("efficient", [False, True])
def test_hc3_is_near_refitting_without_each_row(name, efficient):
    X, y = mild_sample(2, 400, 2)
    fit = mvr.fit(X, y, EVERY_SCALE[name], cov="HC3", efficient=efficient)
    expected = brute_force_se(X, y, EVERY_SCALE[name], efficient=efficient)
    assert_allclose(fit.se[:3], expected[:3], rtol=0.01)
    assert_allclose(fit.se[3:], expected[3:], rtol=0.04)  # the loss is less nearly quadratic there


@pytest.mark.parametrize(("scale", "link"), [("linear", np.positive), ("exp", np.log)])
@pytest.mark.parametrize("size", [60, 200])
@pytest.mark.parametrize("share", [0.15, 0.25, 0.5])
def test_hc3_finds_the_outlier_of_a_small_group_among_many_rows(scale, link, size, share):
    y, in_group = np.random.default_rng(0).normal(size=300_000), np.arange(300_000) < size
    y[0] = np.sqrt(size * share / (1 - share))  # its share of the group's squared residuals
    variances = 0
    for part in y[in_group], y[~in_group]:
        # Each group has its own mean and standard deviation, so every refit has a closed form.
        r, rest = part - part.mean(), len(part) - 1
        stds = np.sqrt((r @ r - r**2) / rest - (r / rest) ** 2)
        variances += np.sum(np.square([r / rest, link(stds) - link(r.std())]), axis=1)
    ratios = mvr.fit(in_group, y, scale, cov="HC3").se[1::2] / variances**0.5
    assert_allclose(ratios[0], 1, rtol=1e-4)
    assert 0.9 < ratios[1] < 2  # one step overshoots on the linear scale


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("in_scale", [False, True])
def test_a_row_of_leverage_one_spoils_only_its_own_coefficients(scale, in_scale):
    wide = np.column_stack([X, np.arange(200) == 7])
    with pytest.warns(
        mvr.BoundaryWarning if in_scale else mvr.LeverageWarning, match="a single row decides"
    ):
        fit = mvr.fit(wide, Y, scale, Z=None if in_scale else np.ones(200), cov="HC3")
    rest = np.arange(200) != 7
    assert_array_equal(np.flatnonzero(np.isnan(fit.se)), [4, 9] if in_scale else [4])
    if in_scale:
        without = mvr.fit(X[rest], Y[rest], scale, cov="HC3")
        assert_allclose(fit.se[~np.isnan(fit.se)], without.se, rtol=1e-5)
    else:
        without = mvr.fit(X[rest], Y[rest], scale, Z=np.ones(199), cov="HC3")
        assert_allclose(fit.se[:4], without.se[:4], rtol=1e-8)
    with pytest.raises(ValueError, match="no standard error for x4"):
        fit.wald_test("x4")


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("clustered", [False, True])
def test_bootstrap_is_the_covariance_of_refits_on_resampled_rows(scale, clustered):
    groups = np.arange(200) // (5 if clustered else 1)
    rng, count = np.random.default_rng(5), groups.max() + 1
    refits = []
    for _ in range(50):
        rows = np.concatenate(
            [np.flatnonzero(groups == g) for g in rng.integers(count, size=count)]
        )
        refits.append(quiet_fit(X[rows], Y[rows], scale).params)
    cov = mvr.Bootstrap(50, seed=5, groups=groups if clustered else None)
    fit = mvr.fit(X, Y, scale, cov=cov)
    assert_same_covariance(fit.cov, np.cov(refits, rowvar=False), 1e-6)
    assert_allclose(fit.wald_test("x1").statistic, fit.zvalues[1] ** 2)
    assert_array_equal(fit.cov, mvr.fit(X, Y, scale, cov=cov, threads=1).cov)
    assert fit.df == (39 if clustered else None)


@pytest.mark.parametrize("option", ["weights", "counts", "efficient"])
def test_bootstrap_agrees_with_the_sandwich_in_a_large_sample(option):
    X, y = mild_sample(0, 1500, 2)
    options = {option: True if option == "efficient" else np.arange(1500) % 4}
    fit = mvr.fit(X, y, cov=mvr.Bootstrap(2000, seed=0), **options)
    assert_allclose(fit.se, mvr.fit(X, y, cov="HC0", **options).se, rtol=0.07)


def test_failed_resamples_are_counted_and_reported():
    rare = np.column_stack([X, np.arange(200) < 2])
    rng = np.random.default_rng(1)
    missed = sum(rng.integers(200, size=200).min() >= 2 for _ in range(100))
    with pytest.warns(mvr.ConvergenceWarning, match=f"{missed} of 100 bootstrap resamples failed"):
        fit = mvr.fit(rare, Y, Z=X, cov=mvr.Bootstrap(100, seed=1))
    assert fit.failed_resamples == missed > 0
    assert f"{missed} resamples failed" in str(fit.summary())


@pytest.mark.parametrize("clusters", [3, 20])
def test_a_cluster_bootstrap_gives_the_clusters_own_dummies_no_error(clusters):
    groups = np.arange(200) % clusters
    dummies = groups[:, None] == np.arange(1, clusters)
    with pytest.warns(mvr.LeverageWarning, match="a single cluster decides"):
        fit = mvr.fit(np.hstack([X, dummies]), Y, Z=X, cov=mvr.Bootstrap(50, 0, groups))
    assert_array_equal(np.flatnonzero(np.isnan(fit.se)), [0, *range(4, 3 + clusters)])
    assert fit.failed_resamples == 0
