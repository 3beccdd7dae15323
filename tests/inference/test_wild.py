"""The wild bootstrap under the null."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import with_constant
from samples import SCALES, mild_sample, paper_sample, quiet_fit

import mvr
from mvr._inference.wild import draw_multipliers

X, Y = mild_sample(0, 120, 2)
ROW = np.arange(120)
FIT = mvr.fit(X, Y, "exp")


def ols_z(y, groups, value):
    x = with_constant(X)
    rows = np.linalg.pinv(x)
    shares = np.bincount(groups, rows[1] * (y - x @ (rows @ y)))
    return (rows[1] @ y - value) / np.linalg.norm(shares)


@pytest.mark.parametrize("clusters", [None, 8, 20])
def test_a_constant_scale_gives_the_wild_bootstrap_of_ols(clusters):
    groups, Z = ROW % (clusters or 120), np.ones(120)
    fit = mvr.fit(X, Y, Z=Z, cov=mvr.Cluster(groups) if clusters else "HC3")
    options = {"groups": groups} if clusters else {}
    test = fit.wild_test("x1", X, Y, Z=Z, value=0.5, reps=299, seed=7, alpha=None, **options)

    signs = draw_multipliers(np.random.default_rng(7), 299, groups.max() + 1, clusters == 8)
    assert len(np.unique(signs)) == (6 if clusters == 8 else 2)
    assert_allclose([signs.mean(), signs.var()], [0, 1], atol=0.05)
    others, shifted = with_constant(X[:, 1]), Y - 0.5 * X[:, 0]
    residuals = shifted - others @ np.linalg.lstsq(others, shifted, rcond=None)[0]
    stars = [ols_z(Y - residuals + row[groups] * residuals, groups, 0.5) for row in signs]
    assert test.pvalue == (1 + np.sum(np.abs(stars) >= abs(ols_z(Y, groups, 0.5)))) / 300
    assert test.conf_int is None


@pytest.mark.parametrize("scale", SCALES)
def test_each_sample_is_a_whole_refit(scale):
    weights = 1 + ROW % 3
    fit = quiet_fit(X, Y, scale, weights=weights, cov="HC0")
    test = fit.wild_test("x2", X, Y, weights=weights, value=0.3, reps=99, seed=1, alpha=None)
    null = quiet_fit(X[:, 0], Y - 0.3 * X[:, 1], scale, Z=X, weights=weights, cov="HC0")
    residuals = null.residuals(X[:, 0], Y - 0.3 * X[:, 1])
    stars = [
        quiet_fit(X, Y - residuals + signs * residuals, scale, weights=weights, cov="HC0")
        for signs in draw_multipliers(np.random.default_rng(1), 99, 120, False)
    ]
    z = [abs(f.beta[2] - 0.3) / f.se[2] for f in [fit, *stars]]
    assert_allclose(abs(test.statistic), z[0], rtol=1e-6)
    assert test.pvalue == np.mean(np.array(z) >= z[0])


@pytest.mark.parametrize("name", ["const", "x1"])
@pytest.mark.parametrize("alpha", [0.05, 0.2])
def test_the_test_begins_to_reject_at_the_intervals_ends(name, alpha):
    options, j = {"reps": 199, "seed": 3}, FIT.names.index(name)
    ends = FIT.wild_test(name, X, Y, alpha=alpha, **options).conf_int
    assert ends[0] < FIT.beta[j] < ends[1]
    for end, outwards in zip(ends, [-1e-3 * FIT.se[j], 1e-3 * FIT.se[j]], strict=True):
        inside, outside = (
            FIT.wild_test(name, X, Y, value=value, alpha=None, **options).pvalue
            for value in (end - outwards, end + outwards)
        )
        assert alpha - 0.01 <= outside <= alpha < inside <= alpha + 0.01


def test_a_seed_gives_one_result_on_any_threads_and_progress_shows(capsys):
    one, two = (
        FIT.wild_test("x1", X, Y, reps=99, seed=5, threads=t, progress=True) for t in (1, 2)
    )
    assert pickle.loads(pickle.dumps(one)) == two
    assert "99 of 99 fits" in capsys.readouterr().err
    assert FIT.wild_test("x1", X, Y, reps=99, seed=6) != one


def test_memory_does_not_grow_with_the_repetitions():
    peaks = []
    for reps in 2000, 8000:
        tracemalloc.start()
        FIT.wild_test("x1", X, Y, reps=reps, alpha=None)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


def test_counts_are_repeated_rows():
    counts, options = ROW % 3, {"reps": 99, "seed": 0, "value": 1, "alpha": None}
    x, y = np.repeat(X, counts, axis=0), np.repeat(Y, counts)
    test = mvr.fit(X, Y, "exp", counts=counts).wild_test("x1", X, Y, counts=counts, **options)
    assert test.pvalue == mvr.fit(x, y, "exp").wild_test("x1", x, y, **options).pvalue


def test_a_formula_finds_its_own_columns_and_leaves_out_what_it_did():
    data = pd.DataFrame({"y": Y, "x": X[:, 0], "k": ROW % 2, "g": ROW % 15, "w": 1 + ROW % 3})
    data.loc[:1, "k"], data.loc[0, "y"], data.loc[1, "w"] = 7, np.nan, 0
    model = {"formula": "y ~ x + C(k)", "scale": "exp", "weights": "w", "cov": mvr.Cluster("g")}
    fit, clean = (mvr.fit_formula(data=d, missing="drop", **model) for d in (data, data[2:]))
    test = fit.wild_test("x", data, reps=99, seed=0)
    expected = clean.wild_test("x", data[2:], reps=99, seed=0, weights="w", groups=data.g[2:])
    assert_allclose([*test[:2], *test.conf_int], [*expected[:2], *expected.conf_int], rtol=1e-3)
    assert_allclose(test.statistic, fit.zvalues[1], rtol=1e-6)


def test_the_coarsest_clustering_gets_the_signs():
    fine, coarse, Z = ROW % 20, ROW // 8, np.ones(120)
    x = with_constant(X)
    rows, basis = np.linalg.pinv(x), np.linalg.qr(x)[0]

    def z(y):
        shares = basis.T * (y - x @ (rows @ y))
        ways = (fine, 1), (coarse, 1), (fine * 15 + coarse, -1)
        totals = [(np.array([np.bincount(g, each) for each in shares]), s) for g, s in ways]
        values, vectors = np.linalg.eigh(sum(s * each @ each.T for each, s in totals))
        variance = (rows[1] @ basis @ vectors) ** 2 @ np.maximum(values, 0)
        return (rows[1] @ y - 0.5) / np.sqrt(variance)

    others, shifted = with_constant(X[:, 1]), Y - 0.5 * X[:, 0]
    residuals = shifted - others @ np.linalg.lstsq(others, shifted, rcond=None)[0]
    signs = draw_multipliers(np.random.default_rng(7), 299, 15, False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a two-way variance can be negative
        stars = np.array([z(Y - residuals + row[coarse] * residuals) for row in signs])
        fit = mvr.fit(X, Y, Z=Z, cov=mvr.Cluster([fine, coarse]))
        options = {"Z": Z, "value": 0.5, "reps": 299, "seed": 7, "alpha": None}
        tests = [
            fit.wild_test("x1", X, Y, groups=g, **options) for g in ([fine, coarse], [coarse, fine])
        ]
    stars = stars[np.isfinite(stars)]
    assert {test.pvalue for test in tests} == {
        (1 + np.sum(abs(stars) >= abs(z(Y)))) / (1 + len(stars))
    }


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.filterwarnings("ignore::mvr.LeverageWarning")  # of the dummies
def test_a_balanced_panels_dummies_have_no_error_to_compare(seed):
    unit, period = ROW // 6, ROW % 6
    data = pd.DataFrame({"u": unit, "p": period, "D": 1.0 * ((unit < 8) & (period > 2))})
    data["y"] = mild_sample(seed, 120)[1] + data.D
    tests = [
        mvr.fit_formula(f"y ~ D + {effects} | 1", data, cov=mvr.Cluster("u")).wild_test(
            "D", data, reps=99, seed=0, alpha=None
        )
        for effects in ("C(u) + C(p)", "fe(u) + fe(p)")
    ]
    assert tests[0].pvalue == tests[1].pvalue


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("groups", [None, ROW % 15])
def test_a_loose_fit_has_the_test_of_the_exact_one(scale, groups):
    options = {"groups": groups, "reps": 19, "seed": 0, "alpha": None}
    cov = "HC0" if groups is None else mvr.Cluster(groups)
    for seed in range(25):
        x, y = paper_sample(np.random.default_rng(seed), 120, 1, 2)
        loose, exact = (quiet_fit(x, y, scale, cov=cov, tol=tol) for tol in (0.1, 1e-7))
        found = mvr.Fit.from_json(loose.to_json()).wild_test("x1", x, y, **options)
        assert_allclose(found[:2], exact.wild_test("x1", x, y, **options)[:2], rtol=1e-5)
    with pytest.raises(ValueError, match="not the rows of the fit"):
        loose.wild_test("x1", x, y + 10 * x[:, 0], **options)


def test_a_row_without_weight_may_hold_anything():
    x, weights = np.where(ROW[:, None] == 4, np.nan, X), 1.0 * (ROW != 4)
    options = {"reps": 19, "seed": 0, "alpha": None}
    found = mvr.fit(x, Y, weights=weights).wild_test("x1", x, Y, weights=weights, **options)
    x, y = X[ROW != 4], Y[ROW != 4]
    assert_allclose(found[:2], mvr.fit(x, y).wild_test("x1", x, y, **options)[:2], rtol=1e-6)


CLUSTERED = mvr.fit(X, Y, cov=mvr.Cluster(ROW % 15))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FIT.wild_test("x1", X[1:], Y[1:]), "not the rows of the fit: they are 119"),
        (lambda: FIT.wild_test("x1", X, Y[::-1]), "not the rows of the fit"),
        (lambda: FIT.wild_test("x1", X, Y + X[:, 0]), "not the rows of the fit"),
        (lambda: FIT.wild_test("x1", X, Y, groups=ROW % 15), "has no groups"),
        (lambda: CLUSTERED.wild_test("x1", X, Y), "has groups, so pass them"),
        (lambda: CLUSTERED.wild_test("x1", X, Y, groups=ROW // 8), "other standard errors"),
        (lambda: FIT.wild_test("scale:x1", X, Y), "one coefficient of the mean"),
        (lambda: FIT.wild_test("x1", X, Y, reps=9), "needs at least 19"),
        (lambda: FIT.wild_test("x1", X, Y, value=np.nan), "value must be"),
        (lambda: mvr.fit(X, Y, cov=mvr.HAC()).wild_test("x1", X, Y), "does not offer HAC"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
