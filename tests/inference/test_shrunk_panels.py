"""A shrunk fit with absorbed effects puts back the share of each residual that they take."""

import numpy as np
import pytest
import reference
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from samples import ROOT, assert_same_covariance, mild_sample
from scipy import stats

import mvr

seeds = st.integers(0, 2**32 - 1)
ROW = np.arange(150)
UNIT = np.repeat(np.arange(30), [2, 8] * 15)
Y = mild_sample(0, 150)[1]


@given(seeds, st.sampled_from(["linear", "exp", "softplus"]), st.booleans())
def test_one_factor_agrees_with_the_reference(seed, scale, weighted):
    x, y = mild_sample(seed, 150, 2)
    z, w = reference.with_constant(x), 1.0 + weighted * (ROW % 5)
    options = {"absorb": UNIT, "weights": w if weighted else None}
    fit = mvr.fit(x, y, scale, shrink=True, cov="HC1", **options)
    params, inflation, added, theta = reference.shrunk_panel_fit(x, y, z, UNIT, scale, w)
    assert_allclose(fit.params / fit.se, params / fit.se, atol=1e-5)
    root = np.sqrt(inflation)
    design = np.hstack([x, UNIT[:, None] == np.arange(30)]) * root[:, None]
    influence = reference.influence(design, y * root, z, theta, scale, w, added)[
        :, [0, 1, -3, -2, -1]
    ]
    assert_same_covariance(fit.cov, influence.T @ influence / 150 / (150 - 32), 1e-5)
    assert_allclose(fit.influence(x, y, **options) / fit.se, influence / fit.se, atol=1e-3)


@given(seeds)
def test_counts_repeat_rows(seed):
    x, y = mild_sample(seed, 150, 2)
    labels, rows = np.column_stack([UNIT, ROW % 4]), np.repeat(ROW, 1 + ROW % 3)
    options = {"scale": "exp", "shrink": True, "cov": "HC1", "compare": True}
    fit = mvr.fit(x, y, absorb=labels, counts=1 + ROW % 3, **options)
    again = mvr.fit(x[rows], y[rows], absorb=labels[rows], **options)
    assert_allclose([fit.params, fit.se], [again.params, again.se], 1e-5, 1e-7)
    assert_allclose(fit.comparison, again.comparison, 1e-5, 1e-7)
    assert_allclose(*(each.predict_interval(x, absorb=labels) for each in (fit, again)), 1e-5)
    test = fit.wild_test("x1", x, y, absorb=labels, counts=1 + ROW % 3, reps=19, alpha=None)
    assert_allclose(test.statistic, fit.zvalues[0] * np.sqrt(300 / (300 - 35)), 1e-4)


@pytest.mark.parametrize("scale", ["linear", "exp"])
@pytest.mark.parametrize("factors", [1, 2])
@pytest.mark.parametrize(("rows", "slope"), [(2, 0.69), (3, 1.61), (6, 0.69), ((2, 10), 0.5)])
def test_the_slope_is_not_pulled_to_zero_and_intervals_cover(scale, factors, rows, slope):
    rng, lengths = np.random.default_rng(0), np.resize(rows, 8000)
    unit, period = (
        np.repeat(np.arange(8000), lengths),
        np.concatenate(list(map(np.arange, lengths))),
    )
    loud, labels = rng.integers(2, size=len(unit)), np.column_stack([unit, period])[:, :factors]
    mean = rng.normal(size=8000)[unit] + period * (factors - 1) + loud
    y, new = mean + np.exp(slope * loud) * rng.normal(size=(2, len(unit)))
    fit = mvr.fit(loud, y, scale, absorb=labels, shrink=True, cov="HC1")
    assert abs(np.diff(np.log(fit.predict_std([0, 1]))).item() - slope) < 0.1
    lower, upper = fit.predict_interval(loud, absorb=labels).T
    covered = np.bincount(loud, (lower < new) & (new < upper)) / np.bincount(loud)
    assert 0.935 < covered.min() <= covered.max() < 0.98


@pytest.mark.parametrize("assume", ["mean", "mean-variance"])
def test_a_right_model_simplifies_the_means_errors(assume):
    rng, unit = np.random.default_rng(0), np.arange(60_000) // 2
    x = rng.uniform(size=60_000)
    y = x + rng.normal(size=30_000)[unit] + np.exp(0.2 * x) * rng.normal(size=60_000)
    options = {"scale": "exp", "absorb": unit, "shrink": True, "cov": "HC1"}
    simplified = mvr.fit(x, y, assume=assume, **options)
    assert_allclose(simplified.se[0], mvr.fit(x, y, **options).se[0], rtol=0.03)


def test_rows_that_two_factors_fit_exactly_keep_a_scale():
    """Each unit of the last ten has a row that is alone with the next unit's in a firm."""
    unit, firm = ROW // 3, np.where(ROW < 120, ROW % 4, (ROW + 1) // 3 * (ROW % 3 != 1))
    x = np.column_stack([np.sin(ROW), ROW >= 120])
    fit = mvr.fit(x[:, 0], Y, Z=x, absorb=[unit, firm], shrink=True, cov="HC1")
    assert len(fit.boundary) == 0
    assert fit.predict_std(x).min() > 0.2 * fit.ols_loss


def test_a_fit_saved_in_format_3_keeps_its_own_estimates():
    fit = mvr.Fit.from_json((ROOT / "tests/data/shrunk_panel_v3.json").read_text())
    x, y = mild_sample(0, 150, 2)
    assert not np.allclose(
        fit.gamma, mvr.fit(x, y, absorb=UNIT, shrink=True, cov="HC1").gamma, 0.01
    )
    with pytest.raises(ValueError, match=r"0\.3\.0.*fit it again"):
        fit.influence(x, y, absorb=UNIT)
    assert "fit it again" in " ".join(str(fit.summary()).split())


def test_group_means_and_absorbed_ones_get_the_t_interval_of_ols():
    unit = ROW[:40] // 4
    ols = sm.OLS(Y[:40], 1.0 * (unit[:, None] == np.arange(10))).fit().get_prediction()
    fit = mvr.fit_formula("y ~ fe(u) | 1", {"y": Y[:40], "u": unit}, shrink=True, cov="HC1")
    # Beyond the least residual the shape is constant, and cancels.
    found = np.diff(fit.predict_quantile({"u": unit}, [1e-3, 1e-2]))[:, 0]
    assert_allclose(found, np.ptp(stats.t.ppf([1e-3, 1e-2], 30)) * ols.se_obs, rtol=1e-3)


def test_short_units_have_the_scale_of_long_ones():
    unit = np.repeat(np.arange(3000), [2, 10] * 1500)
    x, y = np.random.default_rng(0).normal(size=(2, len(unit)))
    for shrink in False, True:
        fit = mvr.fit(x, y, "exp", Z=unit % 2, absorb=unit, shrink=shrink)
        assert_allclose(fit.gamma, 0, atol=0.04)
        assert "differ in length (2 to 10 rows)" in " ".join(str(fit.summary()).split())
