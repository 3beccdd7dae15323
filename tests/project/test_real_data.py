"""Published and certified figures."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from reference import with_constant
from samples import ROOT, SCALES, conic_loss, engel, external, quiet_fit

import mvr

pytestmark = pytest.mark.usefixtures("each_instruction_set")
TABLE1 = pd.read_csv(ROOT / "replication" / "table1.csv").fillna("").query("estimator != 'ols'")


@pytest.mark.parametrize(
    "cell", list(TABLE1.itertuples()), ids=lambda c: f"{c.panel}-{c.estimator}"
)
def test_reversal_of_fortune(cell):
    data = external("reversal_of_fortune.csv")
    data = data.query(cell.rows) if cell.rows else data
    fit = quiet_fit(
        data[["sjb1500", *cell.controls.split()]], data.logpgp95, cell.estimator, cov="HC0"
    )
    assert fit.converged
    assert fit.nobs == cell.n
    assert abs(fit.beta[1] - cell.published_estimate) < 0.0006
    assert abs(fit.se[1] - cell.published_se) < 0.0006
    assert abs(fit.loss - cell.loss) < 1e-8
    assert list(data.shortnam.iloc[fit.boundary]) == cell.boundary.split()


def test_engel():
    fit = mvr.fit(engel().income, engel().foodexp, cov="HC0")
    assert [f"{value:.6g}" for value in (*fit.params, fit.se[1])] == [
        "88.0753", "0.545638", "-16.061", "0.10879", "0.0246962",
    ]  # fmt: skip


@pytest.mark.parametrize(("scale", "loss"), [("linear", 0.57088893), ("exp", 0.57058467)])
def test_gasoline(scale, loss):
    data = external("gasoline.csv")
    X = data.drop(columns=["log_q", "state_fips"])
    fit = mvr.fit(X, data.log_q, scale)
    assert abs(fit.loss - loss) < 5e-9
    assert len(fit.boundary) == 0
    assert fit.names[: len(fit.beta)] == tuple(X.columns)
    dummies = "'cl5_secondcity_d', 'cl5_smtown_d', 'cl5_suburban_d', 'cl5_urban_d'"
    with pytest.raises(ValueError, match=f"intercept: {dummies} combine"):
        mvr.fit(X, data.log_q, scale, intercept=True)


@pytest.mark.parametrize("scale", SCALES)
def test_longley_gives_nists_certified_coefficients(scale):
    data = sm.datasets.longley.load_pandas()
    certified = [
        -3482258.63459582, 15.0618722713733, -0.358191792925910e-01, -2.02022980381683,
        -1.03322686717359, -0.511041056535807e-01, 1829.15146461355,
    ]  # fmt: skip
    assert_allclose(
        mvr.fit(data.exog, data.endog, scale, Z=np.ones(16)).beta, certified, rtol=1e-10
    )


@pytest.mark.parametrize("scale", SCALES)
def test_filip_gives_nists_certified_coefficients(scale):
    y, x = np.loadtxt(ROOT / "tests/data/filip.csv", delimiter=",").T
    certified = [
        -1467.48961422980, -2772.17959193342, -2316.37108160893, -1127.97394098372,
        -354.478233703349, -75.1242017393757, -10.8753180355343, -1.06221498588947,
        -0.670191154593408e-01, -0.246781078275479e-02, -0.402962525080404e-04,
    ]  # fmt: skip
    powers = x[:, None] ** np.arange(1, 11)
    assert_allclose(mvr.fit(powers, y, scale, Z=np.ones(82)).beta, certified, rtol=1e-6)


@pytest.mark.full
@pytest.mark.parametrize(
    "name", ["ccard", "committee", "grunfeld", "macrodata", "scotland", "stackloss", "star98"]
)
def test_each_column_of_a_real_data_set_on_the_others(name):
    data = getattr(sm.datasets, name).load_pandas().data.select_dtypes("number").iloc[:, :7]
    standard = (data - data.mean()) / data.std()
    for column in data:
        X, y = data.drop(columns=column), data[column]
        linear, exp = (quiet_fit(X, y, scale) for scale in SCALES)
        A = with_constant(standard.drop(columns=column))
        expected = conic_loss(A, (y - y.mean()).to_numpy() / linear.ols_loss, A) * linear.ols_loss
        assert linear.converged
        assert_allclose(linear.loss, expected, rtol=1e-7)
        assert exp.converged
        assert exp.loss <= exp.ols_loss
