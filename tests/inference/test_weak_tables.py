"""The note on a weak table, and the interval for a standard deviation."""

import re

import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import with_constant
from samples import boundary_sample, mild_sample, quiet_fit
from scipy import stats

import mvr

X, Y = mild_sample(0, 2000)
seeds = st.integers(0, 2**32 - 1)
ROW = np.arange(2000)


def notes(fit):
    return [note for note in fit.summary()._notes if "weights." not in note]


@pytest.mark.filterwarnings("ignore:clustering in 2 ways")
@pytest.mark.parametrize("carriers", [1, 2, 10])
@pytest.mark.parametrize(
    "cov", ["HC0", "HC1", mvr.Cluster(ROW % 400), mvr.Cluster([ROW % 400, ROW // 8])]
)
def test_a_dummy_that_few_rows_carry_is_named(carriers, cov):
    fit = mvr.fit(np.column_stack([X, carriers > ROW]), Y, Z=X, cov=cov, compare=True)
    note = notes(fit)[0]
    assert re.match(r"Under 30 degrees of freedom for x4 \(\d+\): few .*mvr.Jackknife", note)
    assert notes(mvr.Fit.from_json(fit.to_json())) == notes(fit)


@given(seeds, st.sampled_from(["linear", "exp", "softplus"]), st.booleans(), st.booleans())
def test_the_notes_degrees_and_kurtosis_are_the_references(seed, scale, clustered, weighted):
    x, y = mild_sample(seed, 200)
    groups, w = ROW[:200] % 23 if clustered else None, 1.0 + weighted * (ROW[:200] % 4)
    options = {"weights": w, "cov": mvr.Cluster(groups) if clustered else "HC0"}
    fit, x1 = mvr.fit(x, y, scale, compare=True, **options), with_constant(x)
    expected = reference.degrees_of_freedom(x1, y, x1, fit.params, scale, groups, w)[0]
    assert_allclose(fit._estimates.degrees, expected, rtol=1e-5)
    e = fit.residuals(x, y, standardized=True)
    kurtosis = np.average(e**4, weights=w) / np.average(e**2, weights=w) ** 2
    for each in fit, mvr.fit(x, y, scale, **options), mvr.fit(x, y, scale, weights=w, cov="HC3"):
        assert_allclose(each._estimates.kurtosis, kurtosis, rtol=1e-5)
        assert_allclose(each._estimates.effective_rows, w.sum() ** 2 / (w @ w))


@pytest.mark.parametrize("n", [2000, 30_000])
@pytest.mark.parametrize("kind", ["continuous", "repeated", "boundary"])
def test_the_kurtosis_is_the_same_on_every_route(n, kind):
    x, y = boundary_sample(0, n) if kind == "boundary" else mild_sample(0, n)
    x = x.round() if kind == "repeated" else x
    found = [quiet_fit(x, y, cov=cov)._estimates.kurtosis for cov in ("HC0", "HC3", mvr.HAC())]
    assert_allclose(found, found[0], rtol=1e-4)


@pytest.mark.parametrize("cov", ["HC0", "HC3", mvr.Cluster(ROW % 200)])
def test_long_tails_are_noted_without_the_comparison(cov):
    (note,) = notes(mvr.fit(X, np.exp(Y), "exp", cov=cov))
    assert re.match(r"Long tails \(kurtosis \d+.*Jackknife", note)
    assert notes(mvr.fit(X, Y, "exp", cov=cov)) == []
    assert notes(mvr.fit(X, np.exp(Y), "exp", cov=mvr.Jackknife())) == []


@pytest.mark.parametrize("compare", [False, True])
@pytest.mark.parametrize("cov", ["HC0", mvr.Cluster(ROW // 10)])
def test_rows_of_negligible_weight_count_for_nothing(compare, cov):
    found = [
        notes(
            mvr.fit(X[:, 0], Y, "exp", weights=np.where(ROW < 30, 1, w), cov=cov, compare=compare)
        )
        for w in (1e-12, 0)
    ]
    assert re.match("Few|Under 30", found[0][0])
    assert found[0][0].split(":")[0][:40] == found[1][0].split(":")[0][:40]


def test_a_bootstrap_of_few_clusters_is_noted():
    (note,) = notes(mvr.fit(X[:, 0], Y, cov=mvr.Bootstrap(9, 0, ROW % 11)))
    assert note.startswith("Few clusters (11)")


@pytest.mark.parametrize("kind", [mvr.Cluster, mvr.Jackknife])
def test_clusters_of_negligible_weight_change_no_t_of_a_shrunk_fit(kind):
    options = {"cov": kind(ROW // 40), "shrink": True}
    tiny, none = (mvr.fit(X, Y, weights=np.where(ROW < 200, 1, w), **options) for w in (1e-12, 0))
    assert_allclose(*(np.diff(fit.predict_interval(X[:3])) for fit in (tiny, none)), rtol=0.01)


def test_a_shrunk_scale_is_said_to_be_for_predicting():
    assert (
        "for predicting: its slopes are pulled towards zero" in notes(mvr.fit(X, Y, shrink=True))[0]
    )


SCALES = {"root": mvr.Power(0.5), "sinh": mvr.Scale(np.sinh, np.cosh, np.sinh, domain="positive")}


@pytest.mark.parametrize("scale", ["linear", "exp", "softplus", "root", "sinh"])
@pytest.mark.parametrize("cov", ["HC0", mvr.Cluster(ROW % 9), mvr.Jackknife()])
def test_the_interval_for_a_standard_deviation(scale, cov):
    fit = mvr.fit(X, Y, SCALES.get(scale, scale), Z=X[:, :2], cov=cov)
    z = with_constant(X[:5, :2])
    s, slope, _ = reference.SCALES[scale](z @ fit.gamma)
    error = slope * np.sqrt(np.sum(z @ fit.cov[4:, 4:] * z, axis=1))
    df = fit.df[4:].min() if np.ndim(fit.df) else fit.df or np.inf
    expected = s[:, None] * np.exp(np.outer(stats.t.isf(0.05, df) * error / s, [-1, 1]))
    assert_allclose(fit.predict_interval(X[:5], Z=X[:5, :2], alpha=0.1, kind="std"), expected)


def test_a_formula_needs_only_the_scales_variables_for_it():
    fit = mvr.fit_formula("y ~ a + fe(u) | b", {"y": Y, "a": X[:, 0], "b": X[:, 1], "u": ROW % 9})
    ((lower, upper),) = fit.predict_interval({"b": [0.5]}, kind="std")
    assert_allclose(np.sqrt(lower * upper), fit.predict_std({"b": [0.5]}))


def test_it_has_a_word_where_it_would_mislead():
    with pytest.warns(mvr.ModelWarning, match="18% below that of the errors"):
        mvr.fit(X, Y, absorb=ROW // 3, cov="HC1").predict_interval(X[:1], kind="std")
    far = -900 * np.sign([mvr.fit(X, Y).gamma[1:]])
    for shrink in False, True:
        with pytest.warns(RuntimeWarning, match="outside the scale's domain"):
            assert np.isnan(mvr.fit(X, Y, shrink=shrink).predict_interval(far, kind="std")).all()
    x = np.column_stack([X, ROW < 10])
    with pytest.warns(mvr.LeverageWarning):
        fit = mvr.fit(x, Y, "exp", cov=mvr.Jackknife(ROW // 10))
    with pytest.warns(RuntimeWarning, match="the scale at row 0 rests on a coefficient"):
        limits = fit.predict_interval(x[[0, 10]], kind="std")
    assert np.isnan(limits[:, 0]).tolist() == [True, False]
    with pytest.raises(ValueError, match="not kind='std'"):
        fit.predict_interval(x, kind="std", residuals=Y)
