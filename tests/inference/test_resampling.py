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
    boundary_sample,
    mild_sample,
    paper_sample,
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


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("n", [20, 40, 80, 160, 320, 640])
def test_hc3_is_within_a_percent_of_brute_force(scale, n):
    rng = np.random.default_rng(n)
    samples = [paper_sample(rng, n, i % 5 / 2) for i in range(max(5, 1600 // n))]
    for X, y in [*samples, boundary_sample(0, n), boundary_sample(1, n)]:
        assert_allclose(
            quiet_fit(X, y, scale, cov="HC3").se, brute_force_se(X, y, scale), rtol=0.01
        )


@pytest.mark.parametrize("name", EVERY_SCALE)
@pytest.mark.parametrize("efficient", [False, True])
def test_hc3_for_every_scale(name, efficient):
    X, y = mild_sample(2, 100, 2)
    fit = mvr.fit(X, y, EVERY_SCALE[name], cov="HC3", efficient=efficient)
    assert_allclose(fit.se, brute_force_se(X, y, EVERY_SCALE[name], efficient=efficient), rtol=0.01)


@pytest.mark.parametrize("name", EVERY_SCALE)
@settings(max_examples=3)
@given(seed=st.integers(0, 2**32 - 1))
def test_hc3_matches_the_references_own_refits(name, seed):
    X, y = mild_sample(seed, 80, 1)
    fit = quiet_fit(X, y, EVERY_SCALE[name], cov="HC3")
    assume(len(fit.boundary) == 0)
    A = reference.with_constant(X)
    refits = [reference.fit(A[kept], y[kept], A[kept], name) for kept in ~np.eye(80, dtype=bool)]
    changes = refits - reference.fit(A, y, A, name)
    assert_allclose(fit.se, np.linalg.norm(changes, axis=0), rtol=0.01)


@pytest.mark.parametrize("scale", SCALES)
def test_hc3_refits_a_small_group_among_many_rows(scale):
    n = 20_000
    X, y = mild_sample(0, n, 1)
    X = np.column_stack([X, np.arange(n) < 4])
    fit = mvr.fit(X, y, scale, cov="HC3")
    changes = [
        quiet_fit(X, y, scale, counts=np.arange(n) != i).params - fit.params for i in range(4)
    ]
    others = fit.influence(X[4:], y[4:]) / n
    assert_allclose(fit.se, np.linalg.norm(np.vstack([changes, others]), axis=0), rtol=0.01)


@pytest.mark.parametrize(("scale", "link"), [("linear", np.positive), ("exp", np.log)])
@pytest.mark.parametrize("size", [60, 200])
@pytest.mark.parametrize("share", [0.15, 0.25, 0.5])
def test_hc3_refits_the_outlier_of_a_small_group_among_many_rows(scale, link, size, share):
    y, in_group = np.random.default_rng(0).normal(size=300_000), np.arange(300_000) < size
    y[0] = np.sqrt(size * share / (1 - share))  # its share of the group's squared residuals
    variances = 0
    for part in y[in_group], y[~in_group]:
        # Each group has its own mean and standard deviation, so every refit has a closed form.
        r, rest = part - part.mean(), len(part) - 1
        stds = np.sqrt((r @ r - r**2) / rest - (r / rest) ** 2)
        variances += np.sum(np.square([r / rest, link(stds) - link(r.std())]), axis=1)
    assert_allclose(mvr.fit(in_group, y, scale, cov="HC3").se[1::2], variances**0.5, rtol=0.01)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("in_scale", [False, True])
def test_a_row_of_leverage_one_spoils_only_its_own_coefficients(scale, in_scale):
    wide = np.column_stack([X, np.arange(200) == 7])
    with pytest.warns(mvr.LeverageWarning, match="row 7 has leverage 1"):
        fit = quiet_fit(wide, Y, scale, Z=None if in_scale else np.ones(200), cov="HC3")
    rest = np.arange(200) != 7
    assert_array_equal(np.flatnonzero(np.isnan(fit.se)), [4, 9] if in_scale else [4])
    if in_scale:
        assert_allclose(
            fit.se[~np.isnan(fit.se)], brute_force_se(X[rest], Y[rest], scale), rtol=0.01
        )
    else:
        without = mvr.fit(X[rest], Y[rest], scale, Z=np.ones(199), cov="HC3")
        assert_allclose(fit.se[:4], without.se[:4], rtol=1e-8)
    with pytest.raises(ValueError, match="leverage 1"):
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
    assert_allclose(fit.se, mvr.fit(X, y, **options).se, rtol=0.07)


def test_failed_resamples_are_counted_and_reported():
    rare = np.column_stack([X, np.arange(200) < 2])
    rng = np.random.default_rng(1)
    missed = sum(rng.integers(200, size=200).min() >= 2 for _ in range(100))
    with pytest.warns(mvr.ConvergenceWarning, match=f"{missed} of 100 bootstrap resamples failed"):
        fit = mvr.fit(rare, Y, Z=X, cov=mvr.Bootstrap(100, seed=1))
    assert fit.failed_resamples == missed > 0
    assert f"{missed} resamples failed" in str(fit.summary())


def test_hc3_refits_extreme_rows_among_many():
    n = 100_000
    X, y = paper_sample(np.random.default_rng(1), n, 1)
    fit = mvr.fit(X, y, "exp", cov="HC3")
    changes = fit.influence(X, y) / -n
    for row in np.argsort(X.max(axis=1))[-40:]:
        changes[row] = mvr.fit(X, y, "exp", counts=np.arange(n) != row).params - fit.params
    assert_allclose(fit.se, np.linalg.norm(changes, axis=0), rtol=0.01)


@pytest.mark.parametrize("clusters", [3, 20])
def test_a_cluster_bootstrap_with_the_clusters_own_dummies_is_refused(clusters):
    X, y = mild_sample(0)
    groups = np.arange(200) % clusters
    dummies = groups[:, None] == np.arange(1, clusters)
    with pytest.raises(ValueError, match="clusters have their own dummies"):
        mvr.fit(np.hstack([X, dummies]), y, Z=X, cov=mvr.Bootstrap(50, 0, groups))
