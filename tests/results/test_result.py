"""What a Fit offers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import SCALES, engel, mild_sample
from scipy import stats

import mvr

X, Y = mild_sample(0)
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])


@pytest.fixture(params=SCALES)
def fit(request):
    return mvr.fit(X, Y, request.param, cov="HC0")


def test_intervals_and_p_values_are_normal(fit):
    assert_allclose(fit.se, np.sqrt(np.diag(fit.cov)))
    assert_allclose(fit.pvalues, 2 * stats.norm.sf(np.abs(fit.params / fit.se)))
    assert_allclose(fit.conf_int(0.1).T, stats.norm.interval(0.9, fit.params, fit.se))
    with pytest.raises(ValueError, match="alpha must lie between 0 and 1"):
        fit.conf_int(95)


def test_wald_test_follows_its_formula(fit):
    rng = np.random.default_rng(0)
    R, r = rng.standard_normal((3, 8)), rng.standard_normal(3)
    gap = R @ fit.params - r
    expected = gap @ np.linalg.solve(R @ fit.cov @ R.T, gap)
    for test in fit.wald_test(R, r), fit.wald_test([*R, R[0] + R[1]], [*r, r[0] + r[1]]):
        assert test.df == 3
        assert_allclose([test.statistic, test.pvalue], [expected, stats.chi2.sf(expected, 3)])
    assert_allclose(fit.wald_test(np.eye(8)[2]).pvalue, fit.pvalues[2])


@pytest.mark.parametrize(
    ("R", "r", "message"),
    [
        (np.eye(4), None, "each of the 8 parameters"),
        (np.eye(8)[:3], [1, 2], "r has 2 values and R has 3 rows"),
        (np.zeros(8), None, "R is zero"),
        (np.eye(8)[[1, 1]], [0, 1], "contradict"),
        (np.full(8, np.nan), None, "R has a missing value"),
    ],
)
def test_wald_test_refuses(fit, R, r, message):
    with pytest.raises(ValueError, match=message):
        fit.wald_test(R, r)


def test_het_test_is_the_wald_test_of_the_slopes(fit):
    assert fit.het_test("wald").df == 3
    assert_allclose(fit.het_test("wald").statistic, fit.wald_test(np.eye(8)[5:]).statistic)


def test_het_test_with_a_full_set_of_dummies():
    dummies = np.arange(200)[:, None] % 3 == np.arange(3)
    full, reduced = (mvr.fit(X, Y, Z=Z).het_test() for Z in (dummies, dummies[:, 1:]))
    assert full.df == 2
    assert_allclose(full.statistic, reduced.statistic)


def test_het_test_needs_a_constant_and_a_slope():
    with pytest.raises(ValueError, match="no slope"):
        mvr.fit(X, Y, Z=np.ones(200)).het_test()
    through_the_origin = mvr.fit(X, Y, intercept=False)
    with pytest.raises(ValueError, match="no intercept"):
        through_the_origin.het_test()


def test_prediction(fit):
    t = fit.gamma[0] + X @ fit.gamma[1:]
    assert_allclose(fit.predict(X), fit.beta[0] + X @ fit.beta[1:])
    assert_allclose(fit.predict_std(X), t if fit.scale == "linear" else np.exp(t))
    assert_allclose(fit.predict(X[3]), fit.predict(X)[3:4])
    with pytest.raises(ValueError, match="X has 2 columns and the fit had 3"):
        fit.predict(X[:, :2])
    with pytest.raises(ValueError, match="Z has a missing value"):
        fit.predict_std([1, np.nan, 1])


def test_named_columns_are_matched_by_name():
    fit = mvr.fit(FRAME, Y)
    assert fit.names[:5] == ("const", "a", "b", "c", "scale:const")
    assert_allclose(fit.predict(FRAME[["c", "a", "b"]].assign(note="text")), fit.predict(X))
    assert_allclose(fit.predict_std(FRAME[["c", "a", "b"]].iloc[3]), fit.predict_std(X)[3:4])
    with pytest.raises(ValueError, match="X has no column 'b'"):
        fit.predict(FRAME.rename(columns={"b": "B"}))


def test_fit_is_immutable(fit):
    with pytest.raises(AttributeError):
        fit.loss = 0
    for array in fit.params, fit.beta, fit.cov, fit.se:
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    assert not hasattr(fit, "bse")


def test_without_a_covariance(fit):
    bare = mvr.fit(X, Y, fit.scale, cov=None)
    assert_array_equal(bare.params, fit.params)
    assert "std err" not in str(bare.summary())
    with pytest.raises(ValueError, match="cov=None"):
        bare.conf_int()


def test_summary_shows_names_numbers_and_the_test():
    text = str(mvr.fit(engel()[["income"]], engel().foodexp, cov="HC0").summary())
    rows = [line.split() for line in text.splitlines()]
    assert ["income", "0.5456", "0.02470", "22.094", "0.000", "0.4972", "0.5940"] in rows
    assert ["Scale", "coef", "std", "err", "z", "P>|z|", "[0.025", "0.975]"] in rows
    assert "foodexp" in text
    assert "chi2(1)" in text
    assert {len(line) for line in text.splitlines()[1:]} == {78}


@pytest.mark.parametrize("n", [200, 50_000])
def test_progress_prints_each_iteration(capsys, n):
    X, y = mild_sample(0, n)
    fit = mvr.fit(X, y, progress=True)
    lines = [line.split() for line in capsys.readouterr().err.splitlines()]
    assert [int(line[4]) for line in lines] == list(range(fit.n_iter + 1))
    assert_allclose(float(lines[-1][6]), fit.loss)
    mvr.fit_many(X, [y, y], progress=True)
    assert capsys.readouterr().err.endswith("2 of 2 fits\n")
