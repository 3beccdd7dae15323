"""Every feature through every interface, beside a peer or a floor, with the worst ratios first.

A floor is the part of the work that no implementation can skip. The growth is that of our call
from a tenth of the large size to all of it, so 10 is in proportion to the rows.
"""

import argparse
import ctypes
import io
import pickle
import re
import sys
import tracemalloc
import warnings
from functools import cache, partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pyfixest
import statsmodels.api as sm
from flights import COLUMNS, FORMULA, Flights
from predictors import normal_limits
from report import table
from scipy import special
from sklearn.linear_model import LinearRegression
from timing import describe_machine, race, seconds

import mvr
from mvr import plot
from mvr.sklearn import MVRegressor

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
import c_library

SMALL, LARGE = 200, 300_000
SHARES = np.arange(1, 20) / 20
SINH = mvr.Scale(np.sinh, np.cosh, np.sinh, domain="positive")
EXP = mvr.Scale(np.exp, np.exp, np.exp)
WITH_LEVELS = f"{FORMULA} + C(level)"


def fit(rows="X", *arguments, **options):
    """Our fit of one form of the rows. An option that is a function gets them too."""

    def call(d):
        chosen = {key: value(d) if callable(value) else value for key, value in options.items()}
        return mvr.fit(*((d.X, d.y) if rows == "X" else getattr(d, rows)), *arguments, **chosen)

    return call


def in_c(d):
    params = np.empty(12)
    result = c_library.Result(ctypes.sizeof(c_library.Result), 12, params.ctypes.data)
    c_library.fit_in_c(c_library.data_of(x=d.X, y=d.y), result, 0, threads=0)


def ols(d, kind="HC3", **options):
    return sm.OLS(d.y, d.ones_X).fit(cov_type=kind, cov_kwds=options or None)


def feols(formula, vcov="HC1"):
    return lambda d: pyfixest.feols(formula, d.frame, vcov=vcov)


def with_polars_ds(d):
    import polars_ds

    return d.polars_frame.select(polars_ds.lin_reg_report(*COLUMNS, target="y", add_bias=True))


def loop_of_lstsq(d):
    order = np.argsort(d.plane, kind="stable")
    parts = np.split(order, np.cumsum(np.bincount(d.plane))[:-1])
    return [np.linalg.lstsq(d.ones_X[part], d.y[part]) for part in parts]


def normal_quantiles(d):
    mean, std = d.ones_X @ d.fit.beta, d.ones_X @ d.fit.gamma
    return mean[:, None] + std[:, None] * special.ndtri(SHARES)


def drawn(draw):
    def call(d):
        draw(d)
        plt.savefig(io.BytesIO(), format="png")
        plt.close("all")

    return call


def rows_of(name):
    return lambda d: getattr(d, name)


PEERS = {
    "lstsq": lambda d: np.linalg.lstsq(d.ones_X, d.y),
    "8 of lstsq": lambda d: [np.linalg.lstsq(d.ones_X, y) for y in d.outcomes],
    "a loop of lstsq": loop_of_lstsq,
    "statsmodels, HC3": ols,
    "statsmodels, clusters": lambda d: ols(d, "cluster", groups=d.plane),
    "statsmodels, HAC": lambda d: ols(d, "HAC", maxlags=5),
    "scikit-learn": lambda d: LinearRegression().fit(d.X, d.y),
    "polars-ds": with_polars_ds,
    "pyfixest": feols(FORMULA),
    "pyfixest, levels": feols(WITH_LEVELS),
    "pyfixest, one factor": feols(f"{FORMULA} | plane", {"CRV1": "plane"}),
    "pyfixest, two factors": feols(f"{FORMULA} | plane + date", {"CRV1": "plane"}),
    "pyfixest, two ways": feols(FORMULA, {"CRV1": "plane + date"}),
    "the plain fit": fit(),
    "20 plain fits": lambda d: [mvr.fit(d.X, d.y, cov=None) for _ in range(20)],
    "the fit under exp": fit("skewed", "exp"),
    "the fit of the workers alone": lambda d: mvr.fit(*d.workers[:2], absorb=d.workers[2][:, 0]),
    "the sparse fit": fit("sparse"),
    "the shrunk sparse fit": fit("sparse", shrink=True),
    "the same, not compared": lambda d: mvr.fit_formula(WITH_LEVELS, d.frame, compare=False),
    "X @ beta": lambda d: d.ones_X @ d.fit.beta,
    "sparse X @ beta": lambda d: d.sparse[0] @ d.sparse_fit.beta,
    "the plain formula": lambda d: normal_limits(d.fit, d.X),
    "normal quantiles": normal_quantiles,
    "from arrays": lambda d: d.fit.predict(d.X),
    "the interval from arrays": lambda d: d.fit.predict_interval(d.X),
    "one row of float64": lambda d: d.fit.predict(d.X[:1]),
    "the formula's fit": lambda d: mvr.fit_formula(f"{FORMULA} + origin", d.frame),
    "a scatter plot": drawn(lambda d: plt.plot(d.X[:, 0], d.y, ".")),
}

# Our call, and its peer.
CASES = {
    "linear": (fit(), "lstsq"),
    "exp": (fit("X", "exp"), "lstsq"),
    "HC0": (fit(cov="HC0"), "lstsq"),
    "no covariance": (fit(cov=None), "lstsq"),
    "softplus, skewed": (fit("skewed", "softplus"), "the fit under exp"),
    "Power(0.5), skewed": (fit("skewed", mvr.Power(0.5)), "the fit under exp"),
    "a custom scale": (fit("X", EXP), "lstsq"),
    "a custom scale, positive": (fit("X", SINH), "lstsq"),
    "Z": (fit(Z=lambda d: d.X[:, :2]), "lstsq"),
    "weights": (fit(weights=rows_of("weights")), "lstsq"),
    "counts": (fit(counts=rows_of("counts")), "lstsq"),
    "missing": (fit("gaps", missing="drop"), "the plain fit"),
    "collinear": (fit("doubled", collinear="drop"), "the plain fit"),
    "efficient": (fit(efficient=True, shrink=True), "the plain fit"),
    "shrink": (fit(shrink=True), "the plain fit"),
    "compare": (fit(compare=True), "the plain fit"),
    "assume": (fit(assume="mean"), "lstsq"),
    "HC3": (fit(cov="HC3"), "statsmodels, HC3"),
    "Cluster": (fit(cov=lambda d: mvr.Cluster(d.plane)), "statsmodels, clusters"),
    "Jackknife(groups)": (fit(cov=lambda d: mvr.Jackknife(d.plane)), "statsmodels, clusters"),
    "clusters in two ways": (
        fit(cov=lambda d: mvr.Cluster(d.frame[["plane", "date"]])),
        "pyfixest, two ways",
    ),
    "HAC": (fit(cov=mvr.HAC(5)), "statsmodels, HAC"),
    "Bootstrap(20)": (fit(cov=mvr.Bootstrap(20, seed=0)), "20 plain fits"),
    "float32": (fit("single"), "the plain fit"),
    "pandas": (fit("pandas"), "the plain fit"),
    "Polars": (fit("polars"), "the plain fit"),
    "Polars, beside polars-ds": (fit("polars"), "polars-ds"),
    "Arrow": (fit("arrow"), "the plain fit"),
    "Dask": (fit("dask"), "the plain fit"),
    "C": (in_c, "lstsq"),
    "scikit-learn": (lambda d: MVRegressor().fit(d.X, d.y), "scikit-learn"),
    "formula": (lambda d: mvr.fit_formula(FORMULA, d.frame), "pyfixest"),
    "formula, Polars": (lambda d: mvr.fit_formula(FORMULA, d.polars_frame), "pyfixest"),
    "formula, levels": (lambda d: mvr.fit_formula(WITH_LEVELS, d.frame), "pyfixest, levels"),
    "formula, levels, compare": (
        lambda d: mvr.fit_formula(WITH_LEVELS, d.frame),
        "the same, not compared",
    ),
    "one factor": (
        lambda d: mvr.fit_formula(f"{FORMULA} + fe(plane)", d.frame),
        "pyfixest, one factor",
    ),
    "two factors": (
        lambda d: mvr.fit_formula(f"{FORMULA} + fe(plane) + fe(date)", d.frame),
        "pyfixest, two factors",
    ),
    "workers and firms": (
        lambda d: mvr.fit(*d.workers[:2], absorb=d.workers[2]),
        "the fit of the workers alone",
    ),
    "sparse": (fit("sparse"), "the plain fit"),
    "sparse, efficient": (fit("sparse", efficient=True, shrink=True), "the shrunk sparse fit"),
    "sparse, shrink": (fit("sparse", shrink=True), "the sparse fit"),
    "sparse, HAC": (fit("sparse", cov=mvr.HAC(5)), "the sparse fit"),
    "sparse, Cluster": (fit("sparse", cov=lambda d: mvr.Cluster(d.date)), "the sparse fit"),
    "sparse, Jackknife(groups)": (
        fit("sparse", cov=lambda d: mvr.Jackknife(d.date)),
        "the sparse fit",
    ),
    "fit_many": (lambda d: mvr.fit_many(d.X, d.outcomes), "8 of lstsq"),
    "fit_many, by": (lambda d: mvr.fit_many(d.X, d.y, by=d.plane), "a loop of lstsq"),
    "formula, by": (lambda d: mvr.fit_formula(FORMULA, d.frame, by="plane"), "a loop of lstsq"),
    "criterion": (lambda d: mvr.criterion(d.ones_X, d.y, d.fit.params), "lstsq"),
    "predict": (lambda d: d.fit.predict(d.X), "X @ beta"),
    "predict_std": (lambda d: d.fit.predict_std(d.X), "X @ beta"),
    "predict, one row of float32": (lambda d: d.fit.predict(d.single[0][:1]), "one row of float64"),
    "predict, pandas": (lambda d: d.frame_fit.predict(d.pandas[0]), "from arrays"),
    "predict, Polars": (lambda d: d.frame_fit.predict(d.polars[0]), "from arrays"),
    "predict, sparse": (lambda d: d.sparse_fit.predict(d.sparse[0]), "sparse X @ beta"),
    "predict, formula": (lambda d: d.formula_fit.predict(d.frame), "the formula's fit"),
    "predict, scikit-learn": (lambda d: d.regressor.predict(d.X), "from arrays"),
    "interval": (lambda d: d.fit.predict_interval(d.X), "the plain formula"),
    "interval, mean": (lambda d: d.fit.predict_interval(d.X, kind="mean"), "the plain formula"),
    "interval, std": (lambda d: d.fit.predict_interval(d.X, kind="std"), "the plain formula"),
    "interval, conformal": (
        lambda d: d.fit.predict_interval(d.X, residuals=d.standardized),
        "the plain formula",
    ),
    "interval, sparse": (
        lambda d: d.sparse_fit.predict_interval(d.sparse[0]),
        "the interval from arrays",
    ),
    "interval, a dropped column": (
        lambda d: d.doubled_fit.predict_interval(d.doubled[0]),
        "the interval from arrays",
    ),
    "interval, absorbed": (
        lambda d: d.absorbed_fit.predict_interval(d.X, absorb=d.plane),
        "the interval from arrays",
    ),
    "interval, by": (
        lambda d: d.fits.predict_interval(d.X, by=d.plane),
        "the interval from arrays",
    ),
    "19 quantiles": (lambda d: d.fit.predict_quantile(d.X, SHARES), "normal quantiles"),
    "residuals": (lambda d: d.fit.residuals(d.X, d.y, standardized=True), "the plain formula"),
    "loglik": (lambda d: d.fit.loglik(d.X, d.y), "the plain formula"),
    "influence": (lambda d: d.fit.influence(d.X, d.y), "the plain fit"),
    "wild_test, 20 draws": (
        lambda d: d.fit.wild_test("x1", d.X, d.y, reps=20, seed=0, alpha=None),
        "20 plain fits",
    ),
    "wald_test": (lambda d: d.fit.wald_test("x1 = x2, x3 = 0"), "the plain fit"),
    "het_test": (lambda d: d.fit.het_test(), "the plain fit"),
    "summary": (lambda d: d.fit.summary().as_text(), "statsmodels, HC3"),
    "to_frame": (lambda d: d.fits.to_frame(), "a loop of lstsq"),
    "JSON": (lambda d: mvr.Fit.from_json(d.fit.to_json()), "statsmodels, HC3"),
    "pickle": (lambda d: pickle.loads(pickle.dumps(d.fit)), "statsmodels, HC3"),
    "plot.fit": (drawn(lambda d: plot.fit(d.fit, d.X, d.y)), "a scatter plot"),
    "plot.fit, a column": (drawn(lambda d: plot.fit(d.fit, d.X, d.y, column=0)), "a scatter plot"),
    "plot.diagnostics": (drawn(lambda d: plot.diagnostics(d.fit, d.X, d.y)), "a scatter plot"),
    "plot.coefficients": (drawn(lambda d: plot.coefficients(d.fit)), "a scatter plot"),
}

flights = cache(Flights)


def times_of(calls, d):
    """Seconds for each. A quick call is repeated, so that the clock's own time does not count."""
    tasks, repeats = {}, {}
    for name, call in calls.items():
        call(d)
        repeats[name] = count = max(int(0.005 / seconds(partial(call, d))), 1)
        tasks[name] = lambda call=call, count=count: [call(d) and None for _ in range(count)]
    found = race(tasks, 5, threaded=False)
    return [found[name] / repeats[name] for name in calls]


def peak_bytes(call, d):
    tracemalloc.start()
    call(d)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def measure(name):
    ours, peer = CASES[name]
    calls = {"mvr": lambda d: [ours(d)], "peer": lambda d: [PEERS[peer](d)]}
    small, large = (times_of(calls, flights(n)) for n in (SMALL, LARGE))
    (tenth,) = times_of({"mvr": calls["mvr"]}, flights(LARGE // 10))
    peaks = [peak_bytes(ours, flights(n)) for n in (LARGE // 10, LARGE)]
    return {
        "case": name,
        "over": peer,
        f"{SMALL} rows": small[0] / small[1],
        "µs": 1e6 * small[0],
        f"{LARGE:,} rows": large[0] / large[1],
        "ms": 1e3 * large[0],
        "growth of time": large[0] / tenth,
        "peak MB": peaks[1] / 1e6,
        "growth of memory": peaks[1] / peaks[0],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="a regular expression for the cases")
    pattern = parser.parse_args().pattern
    warnings.simplefilter("ignore")
    plt.switch_backend("agg")
    rows = [measure(name) for name in CASES if re.search(pattern, name)]
    rows.sort(key=lambda row: -row[f"{LARGE:,} rows"])
    print(table([describe_machine()]), table(rows), sep="\n\n")


if __name__ == "__main__":
    main()
