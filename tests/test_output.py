"""Tables and plots."""

from xml.etree import ElementTree

import maketables
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from samples import engel, mild_sample

import mvr

matplotlib.use("Agg")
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


def test_maketables_puts_a_fit_beside_statsmodels():
    ols = smf.ols("foodexp ~ income", DATA).fit(cov_type="HC0")
    cells = maketables.ETable([ols, FIT]).df.droplevel(0)
    assert [cell[:5] for cell in cells.loc["income"]] == ["0.485", "0.546"]
    assert "(0.025)" in cells.loc["income"].iloc[1]
    assert cells.loc["Observations"].tolist() == ["235", "235"]


def test_fit_plot_draws_the_mean_and_its_band_on_the_given_axes():
    ax = plt.subplots()[1]
    assert mvr.plot.fit(FIT, DATA, ax=ax) is ax
    ordered = DATA.sort_values("income")
    assert_allclose(ax.lines[1].get_data(), [ordered.income, FIT.predict(ordered)])
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert_allclose(top, (FIT.predict(DATA) + 1.959964 * FIT.predict_std(DATA)).max())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("income", "foodexp")


def test_fit_plot_with_several_regressors():
    fit = mvr.fit(X, Y)
    assert mvr.plot.fit(fit, X, Y).get_xlabel() == "fitted mean"
    ax = mvr.plot.fit(fit, X, Y, column="x2")
    assert_allclose(ax.lines[0].get_xdata(), np.sort(X[:, 1]))
    assert len(ax.collections[0].get_segments()) == 200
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


def test_maketables_keeps_the_scale_apart_and_the_constants_together():
    bare = mvr.fit(DATA[["income"]], DATA.foodexp, cov=None)
    cells = maketables.ETable([FIT, bare]).df.droplevel(0)
    assert {"Intercept", "income", "Scale of Intercept", "Scale of income"} < set(cells.index)
    assert not any("const" in name or "\xd7" in name for name in cells.index)
    assert [cell[:5] for cell in cells.loc["Scale of income"]] == ["0.109", "0.109"]
