"""Tables and plots."""

from itertools import combinations
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from samples import converted, engel, mild_sample

import mvr
from mvr import plot

X, Y = mild_sample(0)
DATA = engel()
FIT = mvr.fit_formula("foodexp ~ income", DATA)
NASTY = "<b>&_%"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_names_stay_text_in_html_and_latex():
    frame = pd.DataFrame({NASTY: X[:, 0], f"copy {NASTY}": X[:, 0], "[$\\x$]": X[:, 1]})
    summary = mvr.fit(frame, pd.Series(Y, name=NASTY), collinear="drop").summary()
    page = ElementTree.fromstring(summary._repr_html_())
    assert page.find(".//b") is None
    assert list(page.itertext()).count(NASTY) == 3
    assert summary.as_latex().count(r"\textless{}b\textgreater{}\&\_\%") == 5
    assert r"{}[\$\textbackslash{}x\$] & " in summary.as_latex()
    assert NASTY in summary.as_text()


def test_to_frame():
    frame = FIT.to_frame(alpha=0.1)
    assert list(frame.index) == list(FIT.names)
    assert frame.part.tolist() == ["mean", "mean", "scale", "scale"]
    assert_array_equal(
        frame[["coef", "se", "z", "p"]].T, [FIT.params, FIT.se, FIT.zvalues, FIT.pvalues]
    )
    assert_array_equal(frame[["lower", "upper"]], FIT.conf_int(0.1))


@pytest.mark.full
def test_maketables_puts_a_fit_beside_statsmodels():
    import maketables

    ols = smf.ols("foodexp ~ income", DATA).fit(cov_type="HC0")
    cells = maketables.ETable([ols, FIT]).df.droplevel(0)
    assert [cell[:5] for cell in cells.loc["income"]] == ["0.485", "0.546"]
    assert "(0.025)" in cells.loc["income"].iloc[1]
    assert cells.loc["Observations"].tolist() == ["235", "235"]


def test_fit_plot_draws_the_mean_and_its_band_on_the_given_axes():
    ax = plt.subplots()[1]
    assert mvr.plot.fit(FIT, DATA, ax=ax) is ax
    ordered = DATA.sort_values("income")
    assert_allclose(np.interp(ordered.income, *ax.lines[1].get_data()), FIT.predict(ordered))
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert_allclose(top, FIT.predict_interval(DATA).max())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("income", "foodexp")


def test_fit_plot_with_several_regressors():
    fit = mvr.fit(X, Y)
    assert mvr.plot.fit(fit, X, Y).get_xlabel() == "fitted mean"
    ax = mvr.plot.fit(fit, X, Y, column="x2")
    assert_allclose(ax.lines[0].get_xdata(), np.sort(X[:, 1]))
    held = np.median(X, axis=0) * [1, 0, 1] + np.sort(X[:, 1])[:, None] * [0, 1, 0]
    assert_allclose(ax.lines[1].get_ydata(), fit.predict(held))
    shown = (ax.lines[0].get_ydata() - fit.predict(held)) / fit.predict_std(held)
    assert_allclose(shown, fit.residuals(X, Y, standardized=True)[np.argsort(X[:, 1])])
    with pytest.raises(ValueError, match="column is 'nope'"):
        mvr.plot.fit(fit, X, Y, column="nope")


def test_diagnostics():
    before, after, quantiles, influence = mvr.plot.diagnostics(FIT, DATA).ravel()
    standardized = FIT.residuals(DATA, standardized=True)
    assert_allclose(before.lines[0].get_ydata(), FIT.residuals(DATA))
    assert_allclose(after.lines[0].get_ydata(), standardized)
    assert_allclose(quantiles.lines[0].get_ydata(), np.sort(standardized))
    assert influence.texts[-1].get_text() == str(
        np.abs(FIT.influence(DATA) / FIT.se).max(axis=1).argmax()
    )


def test_coefficients_of_several_fits():
    fits = {"OLS": mvr.fit_formula("foodexp ~ income | 1", DATA), "MVR": FIT}
    ax = mvr.plot.coefficients(fits, names=["income", "scale:income"])
    ols, ours = (container.lines[2][0].get_segments() for container in ax.containers)
    assert len(ols) == 1
    assert_allclose(np.array(ours)[:, :, 0], FIT.conf_int()[[1, 3]])
    assert [text.get_text() for text in ax.get_legend().texts] == ["OLS", "MVR"]
    assert [label.get_text() for label in mvr.plot.coefficients(FIT).get_yticklabels()] == [
        "income"
    ]


@pytest.mark.full
def test_maketables_keeps_the_scale_apart_and_the_constants_together():
    import maketables

    bare = mvr.fit(DATA[["income"]], DATA.foodexp, cov=None)
    cells = maketables.ETable([FIT, bare]).df.droplevel(0)
    assert {"Intercept", "income", "Scale of Intercept", "Scale of income"} < set(cells.index)
    assert not any("const" in name or "\xd7" in name for name in cells.index)
    assert [cell[:5] for cell in cells.loc["Scale of income"]] == ["0.109", "0.109"]


def test_fit_plot_holds_a_formulas_other_columns_fixed():
    data = pd.DataFrame({"y": Y, "x": X[:, 0], "u": X[:, 1], "g": list("abbc") * 50})
    fit = mvr.fit_formula("y ~ x + I(x**2) + g | x + u", data, "exp")
    ax = mvr.plot.fit(fit, data, column="x")
    held = data.sort_values("x").assign(g="b", u=np.sort(data.u)[100])
    assert_allclose(ax.lines[1].get_ydata(), fit.predict(held))
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert_allclose(top, fit.predict_interval(held).max())


def test_hundreds_of_dummies_stay_readable():
    x, y = mild_sample(0, 3000, 1)
    fit = mvr.fit_formula("y ~ x + C(g) | x", {"y": y, "x": x[:, 0], "g": np.arange(3000) % 300})
    assert len(str(fit.summary()).splitlines()) < 40
    assert "... 294 more in to_frame()" in str(fit.summary())
    ax = mvr.plot.coefficients(fit)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x", "C(g) (299 estimates)"]
    assert_array_equal(ax.lines[1].get_xdata(), fit.beta[2:])
    ax = mvr.plot.coefficients(fit, names=fit.names)
    assert ax.figure.get_figheight() == 12
    assert_no_overlap(ax.get_yticklabels())


def assert_no_overlap(texts):
    texts[0].figure.canvas.draw()
    boxes = [text.get_window_extent() for text in texts]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_the_labels_of_influential_rows_do_not_overlap():
    x, y = X.copy(), Y.copy()
    x[100:103], y[100:103] = 1, [14, 14.1, 14.2]
    texts = mvr.plot.diagnostics(mvr.fit(x, y, "exp"), x, y)[1, 1].texts
    assert texts[-1].get_text() == "102"
    assert_no_overlap(list(texts))


GROUPED = engel().assign(g=np.array(["low", "10:30", "[0,5]"])[np.arange(235) % 3])


def test_a_plot_takes_the_scales_only_column_or_text():
    ax = plot.fit(mvr.fit_formula("foodexp ~ 1 | income", GROUPED, "exp"), GROUPED)
    assert ax.get_xlabel() == "income"
    assert np.ptp(ax.lines[0].get_xdata()) == np.ptp(GROUPED.income)
    fit = mvr.fit_formula("foodexp ~ income + g", GROUPED, "exp")
    ax = plot.fit(fit, GROUPED, column="g")
    levels = [label.get_text() for label in ax.get_xticklabels()]
    assert levels == sorted(set(GROUPED.g))
    typical = {"g": levels, "income": [GROUPED.income.median()] * 3}
    heights = [bar.get_height() for bar in ax.patches]
    assert_allclose(heights, np.diff(fit.predict_interval(typical))[:, 0], rtol=1e-6)


def test_a_plot_along_an_absorbed_factor_shows_its_effects():
    fit = mvr.fit_formula("foodexp ~ income + fe(g)", GROUPED, "exp")
    centres = [
        line[0, 1] for line in plot.fit(fit, GROUPED, column="g").collections[-1].get_segments()
    ]
    typical = {"g": sorted(set(GROUPED.g)), "income": [GROUPED.income.median()] * 3}
    assert_allclose(centres, fit.predict(typical))


@pytest.mark.full
@pytest.mark.parametrize("terms", ["income | 1", "1 | income"])
def test_a_polars_frame_serves_a_part_that_has_no_variable(terms):
    fit = mvr.fit_formula(f"foodexp ~ {terms}", DATA, "exp")
    assert_allclose(fit.predict_interval(converted(DATA, "polars")), fit.predict_interval(DATA))


def test_a_plot_of_coefficients_takes_their_own_degrees_of_freedom():
    fit = mvr.fit_formula("foodexp ~ I(income / 2)", GROUPED, "exp", cov=mvr.Jackknife())
    ax = plot.coefficients(fit, names=["scale:I(income/2)"])
    assert_allclose(ax.collections[0].get_segments()[0][:, 0], fit.conf_int()[3])


def test_a_term_is_found_however_its_spaces_were_typed():
    fit = mvr.fit_formula('foodexp ~ bs(income,df=3) + C(g,contr.treatment("low"))', GROUPED, "exp")
    for typed, columns in [
        ("scale:bs(income,df=3)", [7, 8, 9]),
        ("bs( income , df = 3 )[2]", [2]),
        ("bs(income,df=3)[1] = 0, bs(income,  df=3)[3] = 0", [1, 3]),
        ({"bs(income,df=3)[1]": 0}, [1]),
        ('C(g,contr.treatment( "low" ))', [4, 5]),
    ]:
        assert_allclose(fit.wald_test(typed).pvalue, fit.wald_test(np.eye(12)[columns]).pvalue)


@pytest.mark.full
def test_maketables_spells_a_term_one_way_under_every_scale():
    import maketables

    fits = [
        mvr.fit_formula("foodexp ~ C(g) * income", GROUPED, s, shrink=True)
        for s in ("linear", "exp")
    ]
    rows = [name for _, name in maketables.ETable(fits, labels={"income": "Income"}).df.index]
    linear = [name for name in rows if name.startswith("Scale of") and "(exp)" not in name]
    assert [f"{name} (exp)" for name in linear] == [name for name in rows if "(exp)" in name]
    assert {"g=low", "Scale of g=low", "Scale of g=([0,5])"} < set(rows)


def test_the_bars_of_many_rows_are_joined_and_keep_their_extremes():
    rng = np.random.default_rng(0)
    rows = rng.lognormal(size=(20_000, 2))
    y = rows[:, 0] + (1 + rows[:, 1]) * rng.normal(size=len(rows))
    fit, axes = mvr.fit(rows, y), plt.subplots(5)[1]
    bands = np.array(plot.fit(fit, rows, y, ax=axes[0]).collections[0].get_segments())[:, :, 1]
    limits = fit.predict_interval(rows)
    assert len(bands) <= 3000
    assert_allclose([bands.min(), bands.max()], [limits.min(), limits.max()])
    *_, quantiles, shifts = plot.diagnostics(fit, rows, y, axes=axes[1:])
    largest = np.abs(fit.influence(rows, y) / fit.se).max() / fit.nobs
    assert_allclose(np.array(shifts.collections[0].get_segments())[:, :, 1].max(), largest)
    shown, every = quantiles.lines[0].get_ydata(), fit.residuals(rows, y, standardized=True)
    assert_allclose([shown[0], shown[-1]], [every.min(), every.max()])
