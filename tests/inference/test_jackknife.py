"""The jackknife, against refits without every row or cluster."""

import pickle
import warnings

import numpy as np
import pytest
import reference
import statsmodels.api as sm
from dirty import dirty_sample
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import with_constant
from routes import refitted_jackknife
from samples import assert_same_covariance, mild_sample, warnings_of
from scipy import sparse, stats

import mvr

X, Y = mild_sample(0, 240)
seeds = st.integers(0, 2**32 - 1)
ROW = np.arange(240)
scales = st.sampled_from(["linear", "exp", "softplus"])
flags = st.booleans()


def skewed(seed, n, clusters):
    """With a rare group, and clusters of uneven sizes that share a shock; or None for rows."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.uniform(size=n), np.arange(n) % 4 == 0])
    groups = None if clusters is None else (clusters * rng.random(n) ** 1.5).astype(int)
    shock = 0 if clusters is None else 0.4 * rng.normal(size=clusters)[groups]
    return x, x.sum(axis=1) + (2 + x[:, 0]) * (rng.gamma(4, 0.5, n) + shock), groups


@settings(max_examples=25)
@given(seeds, scales, st.sampled_from([None, 12, 80]), flags, flags, flags, flags)
def test_it_agrees_with_the_reference(seed, scale, clusters, weighted, own_z, efficient, shrink):
    x, y, groups = skewed(seed, 120 if clusters is None else 400, clusters)
    w = 1.0 + weighted * (np.arange(len(y)) % 3)
    options = {"weights": w, "Z": x[:, 0] if own_z else None, "efficient": efficient}
    fit = mvr.fit(x, y, scale, cov=mvr.Jackknife(groups), shrink=shrink, **options)
    x, z = with_constant(x), with_constant(x[:, :1] if own_z else x)
    added = reference.shrunk_fit(x, y, z, scale, w)[1] if shrink else 0
    covariance, degrees = reference.jackknife(x, y, z, scale, groups, w, added, efficient)
    assert_allclose(fit.df, degrees, rtol=1e-6)
    assert_same_covariance(fit.cov, covariance, 1e-2)


@given(seeds, scales)
def test_by_rows_it_is_hc3_but_for_the_floor(seed, scale):
    x, y, _ = skewed(seed, 200, None)
    fit, hc3 = (mvr.fit(x, y, scale, cov=cov) for cov in (mvr.Jackknife(), "HC3"))
    assert_allclose(fit.se[:3], hc3.se[:3], rtol=1e-5)
    assert np.all(fit.se[3:] > hc3.se[3:] * (1 - 1e-5))
    correlations = (each.cov / np.outer(each.se, each.se) for each in (fit, hc3))
    assert_allclose(*correlations, atol=1e-5)


@given(seeds, scales, st.sampled_from([None, 15]), st.floats(-6, 6), st.floats(-6, 6))
def test_it_follows_the_units_and_not_the_order(seed, scale, clusters, log_x, log_weight):
    x, y, groups = skewed(seed, 200, clusters)
    weights, order = 1 + np.arange(200) % 3, np.random.default_rng(seed).permutation(200)
    fit = mvr.fit(x, y, scale, weights=weights, cov=mvr.Jackknife(groups))
    units, factor = np.array([1, 10**log_x, -3]), 7 if scale != "softplus" else 1
    cov = mvr.Jackknife(None if groups is None else -groups[order])
    moved = x[order] * units[1:], factor * (y + x @ [5, 2])[order]
    again = mvr.fit(*moved, scale, weights=10**log_weight * weights[order], cov=cov)
    assert_allclose(again.df, fit.df, rtol=1e-6)
    factors = np.append(factor / units, (factor if scale == "linear" else 1) / units)
    assert_allclose(again.se, fit.se * abs(factors), rtol=1e-4)


@given(seeds, scales, st.sampled_from([None, 15]), flags, flags)
def test_counts_repeat_rows(seed, scale, clusters, efficient, weighted):
    x, y, groups = skewed(seed, 150, clusters)
    counts, weights = np.arange(150) % 5, 1 + weighted * (np.arange(150) % 3)
    rows, options = np.repeat(np.arange(150), counts), {"scale": scale, "efficient": efficient}
    fit = mvr.fit(x, y, counts=counts, weights=weights, cov=mvr.Jackknife(groups), **options)
    cov = mvr.Jackknife(None if groups is None else groups[rows])
    again = mvr.fit(x[rows], y[rows], weights=weights[rows], cov=cov, **options)
    assert_allclose(fit.df, again.df, rtol=1e-6)
    assert_same_covariance(fit.cov, again.cov, 1e-4)


def panel(seed, units, periods=5):
    rng = np.random.default_rng(seed)
    unit, period = np.divmod(np.arange(units * periods), periods)
    x = np.column_stack([rng.uniform(size=len(unit)), (unit % 3 == 0) & (period > 1)])
    y = x.sum(axis=1) + rng.normal(size=units)[unit] + period
    return x, y + (2 + x[:, 0]) * rng.normal(size=len(unit)), unit, period


@pytest.mark.filterwarnings("ignore::mvr.LeverageWarning")  # of the dummies
@settings(max_examples=20)
@given(seeds, st.sampled_from(["exp", "softplus"]), flags, st.sampled_from([1, 2, 0]))
def test_absorbed_effects_equal_their_dummies(seed, scale, two_factors, units_per_cluster):
    x, y, unit, period = panel(seed, 24)
    labels = [unit, period][: 1 + two_factors]
    cov = mvr.Jackknife(unit // units_per_cluster if units_per_cluster else period)
    fit = mvr.fit(x, y, scale, absorb=labels, cov=cov)
    dummies = np.hstack([x, *(column[:, None] == np.unique(column)[1:] for column in labels)])
    expected, own = mvr.fit(dummies, y, scale, Z=x, cov=cov), [1, 2, -3, -2, -1]
    assert_allclose(fit.df, expected.df[own], rtol=1e-6)
    assert_same_covariance(fit.cov, expected.cov[np.ix_(own, own)], 1e-2)


@pytest.mark.parametrize("scale", ["linear", "exp"])
@pytest.mark.parametrize("other", ["period", "few firms", "many firms", "firms of two"])
def test_absorbed_effects_agree_with_refits(scale, other):
    """A refit drops the rows that it leaves alone in a level. Many firms are solved iteratively."""
    x, y, unit, period = panel(0, 1500 if other == "many firms" else 150)
    sizes = {"few firms": 40, "many firms": 1300, "firms of two": 300}
    second = (
        np.random.default_rng(0).integers(sizes[other], size=len(y)) if other in sizes else period
    )
    labels, groups = np.column_stack([unit, second]), unit // 100 if len(y) > 1000 else unit
    fit = mvr.fit(x, y, scale, absorb=labels, cov=mvr.Jackknife(groups))
    plain = mvr.fit(x, y, scale, absorb=labels, cov=None)
    changes = [
        mvr.fit(x, y, scale, absorb=labels, counts=1 * (groups != label), cov=None).beta - fit.beta
        for label in np.unique(np.delete(groups, fit.dropped_rows))
    ]
    assert_allclose(fit.se[:2], np.linalg.norm(changes, axis=0), rtol=0.01)
    assert_allclose(*(each.predict(x[:3], absorb=labels[:3]) for each in (fit, plain)))


@pytest.mark.parametrize("scale", ["linear", "exp"])
@pytest.mark.parametrize(("n", "clusters"), [(2000, 15), (2000, 150), (20_000, 30)])
@pytest.mark.parametrize("seed", range(6))
def test_on_dirty_data_it_is_near_refitting_every_cluster(scale, n, clusters, seed):
    x, y = dirty_sample(seed, n, 1 + seed)
    groups = (clusters * np.random.default_rng(seed).random(n) ** 2).astype(int)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = mvr.fit(x, y, scale, cov=mvr.Jackknife(groups))
        expected = refitted_jackknife(fit, x, y, groups)
    assert_allclose(fit.se[fit.se > 0], expected[fit.se > 0], rtol=0.02)


@pytest.mark.parametrize("clusters", [None, 40, 2000])
@pytest.mark.parametrize("scale", ["linear", "exp"])
def test_sparse_and_repeated_rows_and_threads_change_nothing(clusters, scale):
    rng = np.random.default_rng(0)
    x = 1.0 * (rng.integers(30, size=20_000)[:, None] == np.arange(1, 30))
    y = (1 + x[:, 0]) * rng.standard_t(8, size=20_000)
    cov = mvr.Jackknife(None if clusters is None else rng.integers(clusters, size=20_000))
    fit, one = (mvr.fit(x, y, scale, cov=cov, threads=threads) for threads in (3, 1))
    assert_array_equal([fit.se, fit.df], [one.se, one.df])
    distinct = x + 1e-9 * rng.normal(size=x.shape)
    for rows in sparse.csr_array(x), distinct:
        again = mvr.fit(rows, y, scale, cov=cov)
        assert_allclose([again.se, again.df], [fit.se, fit.df], rtol=1e-4)


@pytest.mark.parametrize("efficient", [False, True])
@pytest.mark.parametrize("in_scale", [False, True])
def test_a_coefficient_that_one_cluster_decides_has_no_error(efficient, in_scale):
    x, groups = np.column_stack([X, ROW // 20 == 3]), ROW // 20
    z = x if in_scale else X
    with pytest.warns(mvr.LeverageWarning, match="cluster of row 60 has leverage 1.*NaN for x4"):
        fit = mvr.fit(x, Y, "exp", Z=z, cov=mvr.Jackknife(groups), efficient=efficient)
    assert np.flatnonzero(np.isnan(fit.se)).tolist() == [4, 9][: 1 + in_scale]
    changes = []
    for label in range(12):
        options = {"counts": 1 * (groups != label), "efficient": efficient, "collinear": "drop"}
        changes.append(mvr.fit(x, Y, "exp", Z=z, **options).beta[:4] - fit.beta[:4])
    assert_allclose(fit.se[:4], np.linalg.norm(changes, axis=0), rtol=2e-3)
    with pytest.raises(ValueError, match="cluster of leverage 1"):
        fit.wald_test("x4")


def test_one_treated_unit_has_no_error_beside_absorbed_effects():
    x, y, unit, period = panel(0, 30)
    x[:, 1] *= unit == 9
    with pytest.warns(mvr.LeverageWarning, match="cluster of row 100 has .* NaN for x2$"):
        fit = mvr.fit(
            x[::-1],
            y[::-1],
            Z=x[::-1, 0],
            absorb=[unit[::-1], period],
            cov=mvr.Jackknife(unit[::-1]),
        )
    assert np.isnan(fit.se).tolist() == [False, True, False, False]


def test_a_coefficient_that_one_row_decides_has_no_error():
    with pytest.warns(mvr.LeverageWarning, match="^row 7 has leverage 1.*NaN for x4"):
        fit = mvr.fit(np.column_stack([X, ROW == 7]), Y, Z=X, cov=mvr.Jackknife())
    assert np.isnan([fit.se[4], fit.pvalues[4], *fit.conf_int()[4]]).all()


@pytest.mark.filterwarnings("ignore::mvr.BoundaryWarning", "ignore::mvr.LeverageWarning")
@pytest.mark.parametrize("scale", ["linear", "exp", "softplus", mvr.Power(2)])
@pytest.mark.parametrize("rows", [1, 40])
def test_rows_that_own_a_scale_of_zero_leave_the_others_degrees_alone(scale, rows):
    x = np.column_stack([ROW % 3 == 0, ROW % 3 == 1]) * (rows <= ROW)[:, None]
    y, own = np.where(rows > ROW, 2.0, Y), [0, 1, 2, 4, 5, 6]
    fit = mvr.fit(np.column_stack([x, rows > ROW]), y, scale, cov=mvr.Jackknife())
    rest = mvr.fit(x[rows:], y[rows:], scale, cov=mvr.Jackknife())
    assert_allclose(fit.df[own], rest.df, rtol=2e-3)
    assert_allclose(fit.se[own], refitted_jackknife(rest, x[rows:], y[rows:], ROW[rows:]), 2e-3)


def test_a_first_step_that_loses_a_scale_is_reported():
    x, y = np.column_stack([X[:, 0], ROW < 3]), np.where(ROW < 2, 1.0, Y)
    with pytest.warns(mvr.BoundaryWarning, match="falls to zero.*efficient=False"):
        fit = mvr.fit(x[:, 1], y, efficient=True, cov=mvr.Jackknife())
    assert np.isfinite(fit.se).all()


def test_the_floor_holds_where_a_group_shows_no_tail_at_all():
    """Each cluster of the second group has the residuals 1 and -1, so none moves its scale."""
    group = ROW >= 200
    y = np.where(group, ROW % 2 * 2 - 1, Y - Y[:200].mean())
    x = np.column_stack([~group, group]).astype(float)
    with pytest.warns(RuntimeWarning, match="x2 has a standard error of zero"):
        fit = mvr.fit(x, y, "exp", cov=mvr.Jackknife(ROW // 2))
    degrees, pooled = reference.degrees_of_freedom(x, y, x, fit.params, "exp", ROW // 2)
    assert_allclose(fit.se[3] ** 2, 50 * pooled[3] / (degrees[3] + 50), rtol=1e-6)


RARE = np.column_stack([X[:, 0], ROW < 12])
FIT = mvr.fit(RARE, Y, "exp", cov=mvr.Jackknife(), compare=True)


def test_each_coefficient_is_tested_on_its_own_degrees_of_freedom():
    assert FIT.df[2] < 15 < 60 < FIT.df[1]
    assert_allclose(FIT.pvalues, 2 * stats.t.sf(abs(FIT.zvalues), FIT.df))
    assert_allclose(FIT.conf_int(0.1)[:, 1], FIT.params + stats.t.isf(0.05, FIT.df) * FIT.se)
    assert_allclose([FIT.wald_test(name).pvalue for name in FIT.names], FIT.pvalues)
    assert_array_equal(FIT.to_frame().df, FIT.df)
    assert_allclose(FIT.__maketables_coef_table__.p, FIT.pvalues)
    assert_allclose(FIT.comparison.pvalues, 2 * stats.t.sf(abs(FIT.comparison.zvalues), FIT.df[:3]))
    lines = [line.split() for line in str(FIT.summary()).splitlines() if line.startswith("x2")]
    assert_allclose([float(line[-1]) for line in lines], FIT.df[[2, 5]], atol=0.05)


def test_a_combination_takes_the_least_degrees_that_it_involves():
    assert FIT.wald_test("const + x1 = 0").df_denominator == FIT.df[:2].min()
    assert FIT.het_test().df_denominator == FIT.df[4:].min()
    test = FIT.wald_test(["x1", "x2"])
    assert_allclose(test.pvalue, stats.f.sf(test.statistic, 2, FIT.df[2]))
    new = np.array([[0.5, 0], [0.5, 1]])
    x, degrees = with_constant(new), [FIT.df[:2].min(), FIT.df[2]]
    error = np.sqrt(np.sum(x @ FIT.cov[:3, :3] * x, axis=1))
    margins = [
        np.diff(FIT.predict_interval(new, kind=kind))[:, 0] / 2 for kind in ("mean", "observation")
    ]
    assert_allclose(margins[0], stats.t.isf(0.025, degrees) * error)
    assert_allclose(margins[1], stats.norm.isf(0.025) * np.hypot(error, FIT.predict_std(new)))


def test_ols_gets_its_own_jackknife_in_the_comparison():
    x, groups = with_constant(RARE), ROW % 9
    assert_allclose(FIT.comparison.ols_se, sm.OLS(Y, x).fit(cov_type="HC3").bse)
    fit = mvr.fit(RARE, Y, "exp", cov=mvr.Jackknife(groups), compare=True)
    refits = [sm.OLS(Y[groups != g], x[groups != g]).fit().params for g in range(9)]
    expected = np.linalg.norm(refits - fit.comparison.ols_beta, axis=0)
    assert_allclose(fit.comparison.ols_se, expected, rtol=1e-3)


@pytest.mark.parametrize("groups", [None, ROW % 20])
def test_a_batch_has_a_row_of_degrees_for_each_fit(groups):
    x, y = (
        np.array([RARE, RARE, RARE * [1, 0]]),
        np.array([Y, 0 * Y, np.where(ROW % 20, Y, np.nan)]),
    )
    options = {"cov": mvr.Jackknife(groups), "collinear": "drop", "missing": "drop"}
    with pytest.warns(mvr.ConvergenceWarning, match="constant_y"):
        fits = mvr.fit_many(x, y, "exp", **options)
    first, last = (mvr.fit(x[i], y[i], "exp", **options) for i in (0, 2))
    for each in fits, pickle.loads(pickle.dumps(fits)):
        assert_allclose(each.df[0], first.df)
        assert_allclose(each[1:].pvalues[1, [0, 1, 3, 4]], last.pvalues, rtol=1e-6)
        assert_allclose(each[2].df, last.df)
        assert np.isnan([*each.df[1], each.df[2, 2]]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov": mvr.Jackknife(), "absorb": ROW // 4}, "needs groups beside absorbed"),
        ({"cov": mvr.Jackknife([ROW % 9, ROW % 7])}, "at most 1; mvr.Cluster"),
        ({"cov": mvr.Jackknife(0 * ROW)}, "single cluster"),
        ({"cov": mvr.Jackknife(), "assume": "mean"}, "needs cov='HC0'"),
    ],
)
def test_what_it_cannot_serve_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        mvr.fit(X, Y, **options)


def test_endless_refits_are_refused():
    x, y, unit, _ = panel(0, 60_000, 3)
    firm = np.random.default_rng(0).integers(20_000, size=len(y))
    with pytest.raises(ValueError, match=r"would refit for .* clusters.*mvr.Cluster"):
        mvr.fit(x, y, absorb=unit, cov=mvr.Jackknife(firm))


def test_a_boundary_row_does_not_hide_a_refit_that_loses_a_scale():
    x = np.column_stack([ROW < 2, ROW == 9])
    said = warnings_of(mvr.fit, x, Y, "exp", cov=mvr.Jackknife())[1]
    assert any(message.startswith("in 2 of the jackknife's") for message in said)
