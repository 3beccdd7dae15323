"""The scripts in replication/, run as a user runs them."""

import io
import runpy
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import ROOT, external, external_path


def run(script, *arguments):
    command = [sys.executable, ROOT / "replication" / script, *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def parse(markdown):
    return pd.read_csv(io.StringIO(markdown), sep=r"\s*\|\s*", skiprows=[1], engine="python")


def test_quick_monte_carlo_is_within_its_error_of_the_paper(tmp_path):
    assert (
        "0 of 70,000 MVR fits failed"
        in run("monte_carlo.py", "--quick", "--out", tmp_path).splitlines()[-2][:30]
    )
    ratios = pd.read_csv(tmp_path / "ratios.csv")
    # The paper's ten times as many samples add a tenth to the variance, and it rounds to 0.1.
    z = ratios.difference / np.sqrt(1.1 * ratios.monte_carlo_se**2 + 0.1**2 / 12)
    assert len(z) == 280
    # Even the full study has these shorter than the paper's: see replication/README.md.
    short = ratios.eval("statistic == 'ci_length' and scale == 'linear' and n == 20")
    assert z[~short].abs().max() < 4
    assert np.mean(z[~short] ** 2) < 1.5
    allowed = 0.08 * ratios.published_ratio + 2 * ratios.monte_carlo_se
    assert (ratios.difference.abs() < allowed)[short].all()


def test_hc3_table_and_plots(tmp_path):
    assert "HC3 on the same samples" in run(
        "monte_carlo.py", "--samples=30", "--hc3", "--out", tmp_path
    )
    rejected = pd.read_csv(tmp_path / "tests.csv").query("n == 20").groupby("cov").rejected.mean()
    assert rejected["HC3"] < rejected["HC0"]
    assert {path.name for path in tmp_path.glob("*.png")} == {"hc3.png", "rejections.png"}


def test_least_squares_rivals_match_statsmodels_and_a_conic_solver():
    estimators = runpy.run_path(ROOT / "replication" / "estimators.py")
    X, Y = estimators["draw"](np.random.default_rng(0), 5, 60, 2)
    found = estimators["estimate"](X, Y, hc3=True)
    for i, (x, y) in enumerate(zip(X, Y, strict=True)):
        ols = sm.OLS(y, x).fit()
        assert_allclose(
            [found["ols"][c][i] for c in ("HC0", "HC3")], [ols.HC0_se[4], ols.HC3_se[4]]
        )
        v, theta = np.maximum(0.01, ols.resid**2), cp.Variable(5)
        cp.Problem(cp.Minimize(cp.sum_squares(x @ theta - v)), [x @ theta >= 0.1]).solve(
            cp.CLARABEL
        )
        logs = sm.add_constant(np.log(x[:, 1:]))
        variances = {
            "linear wls": x @ theta.value,
            "exp wls": np.exp(sm.OLS(np.log(v), logs).fit().predict()),
        }
        for name, variance in variances.items():
            wls = sm.WLS(y, x, 1 / variance).fit()
            ours = found[name]["estimate"][i], found[name]["HC0"][i]
            assert_allclose(ours, [wls.params[4], wls.HC0_se[4]], rtol=1e-4)


def test_table1_from_the_csv_and_from_a_stata_file(tmp_path):
    text = run("reversal_of_fortune.py", external_path("reversal_of_fortune.csv"))
    table = parse(text)
    assert len(table) == 27
    assert_allclose(table[["estimate", "s.e."]], table[["published", "published s.e."]], atol=6e-4)
    data = external("reversal_of_fortune.csv").assign(baserf=1)
    data.loc[data.shortnam == "ARG", "neoeur"] = 1
    pd.concat([data, data.assign(baserf=0, logpgp95=0)]).to_stata(
        tmp_path / "t.dta", write_index=False
    )
    assert run("reversal_of_fortune.py", tmp_path / "t.dta") == text


def test_gasoline():
    data, table = external("gasoline.csv"), parse(run("gasoline.py", external_path("gasoline.csv")))
    ols = sm.OLS(data.log_q, data.drop(columns=["log_q", "state_fips"])).fit()
    assert table["price elasticity (s.e.)"][0] == f"{ols.params.log_p:.4f} ({ols.HC0_se.log_p:.4f})"
    assert list(table.loss[1:]) == [0.570889, 0.570585]
