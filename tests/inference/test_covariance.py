"""Each analytic covariance, with and without weights and the efficient step."""

import numpy as np
import pandas as pd
import pytest
import reference
import statsmodels.api as sm
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import with_constant
from samples import (
    EVERY_SCALE,
    SCALES,
    assert_same_covariance,
    assert_same_fit,
    boundary_sample,
    mild_sample,
    paper_sample,
    quiet_fit,
)
from scipy import stats

import mvr

X, Y = mild_sample(0)
GROUPS = np.arange(200) % 17


@pytest.mark.usefixtures("each_instruction_set")
@pytest.mark.parametrize("name", EVERY_SCALE)
@pytest.mark.parametrize("efficient", [False, True])
@settings(max_examples=8)
@given(
    seed=st.integers(0, 2**32 - 1),
    n=st.sampled_from([255, 256, 300, 1000]),
    own_z=st.booleans(),
    weighted=st.booleans(),
)
def test_every_scale_and_covariance_matches_reference(name, efficient, seed, n, own_z, weighted):
    X, y = mild_sample(seed, n, 2)
    rng = np.random.default_rng(seed)
    groups, w = rng.integers(30, size=n), rng.uniform(0.5, 2, n) if weighted else 1
    rows = {"Z": X[:, 0] ** 2 if own_z else None, "weights": w if weighted else None}
    assume(len(quiet_fit(X, y, EVERY_SCALE[name], **rows).boundary) == 0)

    def fit(**options):
        return mvr.fit(X, y, EVERY_SCALE[name], efficient=efficient, **rows, **options)

    data = with_constant(X), y, with_constant(rows["Z"] if own_z else X)
    theta = first = reference.fit(*data, name, w)
    influence, last_weights = reference.influence(*data, theta, name, w), w
    if efficient:
        last_weights = w / reference.rows(*data, first, name).s
        theta = reference.fit(*data, name, last_weights)
        influence = reference.two_step_influence(*data, first, theta, name, w)
    hc0 = influence.T @ influence / n**2

    assert np.abs((fit().params - theta) / fit().se).max() < 1e-6
    assert_allclose(fit().loss, reference.loss(*data, theta, name, w) / np.mean(w), rtol=1e-8)
    assert_allclose(fit().influence(X, y, **rows), influence, atol=1e-5 * np.abs(influence).max())
    for cov, expected in [
        ("HC0", hc0),
        ("HC1", hc0 * n / (n - 3)),
        (mvr.Cluster(groups), reference.cluster_covariance(influence, groups, 3)),
        (mvr.HAC(5), reference.hac_covariance(influence, 5)),
    ]:
        assert_same_covariance(fit(cov=cov).cov, expected, 1e-5)
    for right in "mean", "mean-variance":
        expected = reference.assumed_covariance(*data, theta, name, right, last_weights)
        # Under a right mean alone, the first step still matters to gamma.
        shown = slice(3 if efficient and right == "mean" else None)
        assert_same_covariance(fit(assume=right).cov[shown, shown], expected[shown, shown], 1e-5)


def test_efficient_gamma_under_a_right_mean_approaches_the_general_formula():
    X, y = mild_sample(0, 3_000_000)
    y = y + 4 * (y - 1 - X.sum(axis=1)) * X[:, 0] ** 4
    general, simplified = (mvr.fit(X, y, efficient=True, assume=a) for a in (None, "mean"))
    assert_same_covariance(simplified.cov, general.cov, 0.02)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("n", [25, 200, 20_000])
@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC3", "cluster", "HAC"])
def test_constant_scale_matches_statsmodels(scale, n, kind):
    X, y = paper_sample(np.random.default_rng(n), n, 1)
    groups = np.arange(n) % 11
    cov, keywords = {
        "cluster": (mvr.Cluster(groups), {"groups": groups}),
        "HAC": (mvr.HAC(3), {"maxlags": 3}),
    }.get(kind, (kind, None))
    ols = sm.OLS(y, with_constant(X)).fit(cov_type=kind, cov_kwds=keywords, use_t=kind == "cluster")
    fit = mvr.fit(X, y, scale, Z=np.ones(n), cov=cov)
    assert_same_covariance(fit.cov[:5, :5], ols.cov_params(), 1e-8)
    assert_allclose(fit.conf_int()[:5], ols.conf_int(), rtol=1e-7)
    assert_allclose(fit.pvalues[:5], ols.pvalues, rtol=1e-5)
    theirs = ols.wald_test(np.eye(5)[1:3], scalar=True)
    ours = fit.wald_test(["x1", "x2"])
    assert_allclose([ours.statistic, ours.pvalue], [theirs.statistic, theirs.pvalue], rtol=1e-5)


def covariance_for(kind, groups):
    return {"cluster": mvr.Cluster(groups), "timed": mvr.HAC(2, groups), "HAC": mvr.HAC()}.get(
        kind, kind
    )


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC3", "cluster", "timed", "mean", "mean-variance"])
@pytest.mark.parametrize("efficient", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_counts_equal_repeated_rows(scale, kind, efficient, weighted):
    rng = np.random.default_rng(0)
    counts, weights = rng.integers(0, 4, 200), rng.uniform(0.5, 2, 200)

    def fit(rows, **options):
        if kind.startswith("mean"):
            options["assume"] = kind
        else:
            options["cov"] = covariance_for(kind, GROUPS[rows])
        w = weights[rows] if weighted else None
        return mvr.fit(X[rows], Y[rows], scale, weights=w, efficient=efficient, **options)

    counted, repeated = fit(np.arange(200), counts=counts), fit(np.repeat(np.arange(200), counts))
    assert counted.nobs == repeated.nobs == counts.sum()
    assert_same_fit(counted, repeated)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC3", "cluster", "timed", "HAC"])
@pytest.mark.parametrize("argument", ["weights", "counts"])
@pytest.mark.parametrize("n", [400, 20_000])
def test_a_zero_equals_deleting_the_row(scale, kind, argument, n):
    X, y = mild_sample(1, n)
    groups = np.arange(n) % 17
    kept = (groups != 3) & (np.arange(n) >= 150)
    X[~kept], y[0] = -1e6, np.nan
    zeroed = mvr.fit(X, y, scale, cov=covariance_for(kind, groups), **{argument: kept})
    deleted = mvr.fit(X[kept], y[kept], scale, cov=covariance_for(kind, groups[kept]))
    assert (zeroed.nobs, zeroed.df) == (deleted.nobs, deleted.df)
    assert_same_fit(zeroed, deleted)


@pytest.mark.parametrize("factor", [1e-200, 3, 1e200])
@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC3", "cluster", "HAC"])
def test_rescaling_weights_changes_nothing(factor, kind):
    w, cov = np.random.default_rng(0).uniform(0.2, 3, 200), covariance_for(kind, GROUPS)
    assert_same_fit(*(mvr.fit(X, Y, weights=w * f, cov=cov) for f in (factor, 1)), tolerance=1e-10)


@pytest.mark.filterwarnings("ignore::mvr.LeverageWarning")
def test_singleton_clusters_and_no_lags_are_hc1_and_hc0_on_the_boundary_too():
    X, y = boundary_sample(0, 160)
    X = np.column_stack([X, np.arange(160) == 0])
    hc0, hc1 = (quiet_fit(X, y, cov=kind) for kind in ("HC0", "HC1"))
    assert len(hc0.boundary) > 1
    assert_allclose(quiet_fit(X, y, cov=mvr.HAC(0)).se, hc0.se, rtol=1e-6)
    assert_allclose(quiet_fit(X, y, cov=mvr.Cluster(range(160))).se, hc1.se, rtol=1e-6)
    known = ~np.isnan(hc0.se)
    assert_allclose(np.linalg.norm(hc0.influence(X, y), axis=0)[known] / 160, hc0.se[known], 1e-3)


@pytest.mark.parametrize(
    "relabel",
    [
        lambda g: g * 10**15 - 7,
        lambda g: g / 3,
        lambda g: g.astype(str),
        lambda g: g.astype("datetime64[D]"),
        lambda g: [(i % 2, str(i)) for i in g],
        lambda g: [i // 2 if i % 2 else f"g{i // 2}" for i in g.tolist()],
        lambda g: pd.Series(g).astype(pd.CategoricalDtype(range(50))),
        lambda g: pd.Series(g, dtype="Int64") + 2**60,
        lambda g: pd.MultiIndex.from_arrays([g % 2, g // 2]),
    ],
)
def test_any_hashable_labels(relabel):
    fit = mvr.fit(X, Y, cov=mvr.Cluster(relabel(GROUPS)))
    assert fit.df == 16
    assert_same_fit(fit, mvr.fit(X, Y, cov=mvr.Cluster(GROUPS)), 1e-12)


def test_time_puts_shuffled_rows_in_order():
    order = np.random.default_rng(0).permutation(200)
    expected = mvr.fit(X, Y, cov=mvr.HAC(4))
    assert_same_fit(mvr.fit(X, Y, cov=mvr.HAC()), expected, 1e-12)
    for time in order, order.astype("datetime64[D]"), (order * 0.5).tolist():
        assert_same_fit(mvr.fit(X[order], Y[order], cov=mvr.HAC(time=time)), expected)


def test_het_test_with_clusters_is_f():
    fit = mvr.fit(X, Y, cov=mvr.Cluster(GROUPS))
    test, slopes = fit.het_test("wald"), fit.gamma[1:]
    assert (test.df, test.df_denominator) == (3, 16)
    assert_allclose(test.statistic, slopes @ np.linalg.solve(fit.cov[5:, 5:], slopes) / 3)
    assert_allclose(test.pvalue, stats.f.sf(test.statistic, 3, 16))
    with pytest.raises(ValueError, match="3 clusters can carry 2 restrictions"):
        mvr.fit(X, Y, cov=mvr.Cluster(GROUPS % 3)).het_test("wald")


def test_a_negative_simplified_variance_warns():
    X, y = paper_sample(np.random.default_rng(1), 20, 1)
    with pytest.warns(RuntimeWarning, match="negative"):
        assert np.isnan(mvr.fit(X, y, "exp", assume="mean-variance").se).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"assume": "mean", "cov": "HC3"}, "needs cov='HC0'"),
        ({"assume": "mean", "cov": mvr.Cluster(GROUPS)}, "needs cov='HC0'"),
        ({"assume": "mean", "cov": mvr.Bootstrap()}, "needs cov='HC0'"),
        ({"assume": "variance"}, "assume must be"),
        ({"efficient": "yes"}, "efficient must be"),
        ({"cov": mvr.HAC}, "must be an instance"),
        ({"cov": mvr.HAC(200)}, "lags is 200 and there are 200 periods"),
        ({"cov": mvr.HAC(), "counts": np.full(200, 2)}, "counts above 1"),
        ({"cov": mvr.HAC(time=[1, "a"] * 100)}, "time must hold comparable"),
        ({"cov": mvr.Cluster(np.zeros(200))}, "a single cluster"),
        ({"cov": mvr.Cluster(GROUPS[:9])}, "groups has 9 rows"),
        ({"cov": mvr.Cluster([1, None] * 100)}, "groups has a missing value at row 1"),
        ({"cov": mvr.Cluster(np.ones((200, 2, 2)))}, "one label for each row"),
        ({"cov": mvr.Cluster("state")}, "fit_formula"),
        ({"weights": np.r_[1, -1, np.ones(198)]}, "weights is -1 at row 1"),
        ({"weights": np.r_[np.inf, np.ones(199)]}, "weights has an infinite value at row 0"),
        ({"counts": np.full(200, 1e17)}, "counts add up to more"),
        ({"weights": np.zeros(200)}, "too few rows: 0"),
        ({"counts": np.full(200, 1.5)}, "counts is 1.5 at row 0; they must be whole"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mvr.fit(X, Y, **options)


def test_the_efficient_step_after_a_boundary_fit_is_refused():
    X, y = boundary_sample(0, 160)
    with pytest.raises(ValueError, match=f"zero at row {quiet_fit(X, y).boundary[0]}"):
        mvr.fit(X, y, efficient=True)
