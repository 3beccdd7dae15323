"""Absorbed effects: their time beside pyfixest's OLS, and their accuracy on simulated panels."""

import argparse
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pyfixest
from report import table
from timing import describe_machine, race

import mvr

SCALES = ("linear", "exp")


def draw(n, firms=4000, ring=False):
    """Ten years of each unit. On a ring, a tenth of the rows are at one of the next three firms."""
    rng, units = np.random.default_rng(0), n // 10
    unit, year = np.divmod(np.arange(n), 10)
    firm = rng.integers(firms, size=n)
    if ring:
        moves = rng.integers(1, 4, size=n) * (rng.random(n) < 0.1)
        firm = (rng.integers(firms, size=units)[unit] + moves) % firms
    effect = rng.normal(size=units)[unit]
    X = np.exp(0.5 * effect[:, None] + 0.7 * rng.normal(size=(n, 3)))
    y = X.sum(axis=1) + effect + 0.1 * year + rng.normal(size=firms)[firm]
    y += (1 + X[:, 0]) * rng.normal(size=n)
    return pd.DataFrame(X, columns=["a", "b", "c"]).assign(y=y, unit=unit, year=year, firm=firm)


def ours(data, effects, scale):
    formula = "y ~ a + b + c + " + " + ".join(f"fe({name})" for name in effects)
    fit = mvr.fit_formula(formula, data, scale, cov=mvr.Cluster("unit"))
    assert fit.converged
    return fit


def against_pyfixest(name, data, effects, rounds, **options):
    formula = f"y ~ a + b + c | {' + '.join(effects)}"
    tasks = {f"mvr {scale}": partial(ours, data, effects, scale) for scale in SCALES}
    tasks["pyfixest"] = partial(pyfixest.feols, formula, data, vcov={"CRV1": "unit"}, **options)
    pyfixest.feols(formula, data[:10_000], **options)  # so that compiling is not timed
    times = race(tasks, rounds)
    row = {"effects": name, "pyfixest, s": times["pyfixest"]}
    return row | {scale: times[f"mvr {scale}"] / times["pyfixest"] for scale in SCALES}


def speed(rounds):
    data = draw(1_000_000)
    lsmr = {"demeaner": pyfixest.LsmrDemeaner()}
    return [
        against_pyfixest("unit", data, ["unit"], rounds),
        against_pyfixest("unit and year", data, ["unit", "year"], rounds),
        against_pyfixest("the same, shuffled", data.sample(frac=1), ["unit", "year"], rounds),
        against_pyfixest("and 4,000 firms", data, ["unit", "year", "firm"], rounds),
        against_pyfixest("ring", draw(100_000, 434, True), ["unit", "firm"], rounds, **lsmr),
    ]


def growth(rounds):
    small, large = (draw(n).drop(columns="firm") for n in (1_000_000, 10_000_000))
    for scale in SCALES:
        fits = [partial(ours, data, ["unit", "year"], scale) for data in (small, large)]
        times = race(dict(zip(["mvr small", "large"], fits, strict=True)), rounds)
        tracemalloc.start()
        fits[1]()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield {
            "scale": scale,
            "time for ten times the rows": times["large"] / times["mvr small"],
            "extra memory over the data's": peak / large.memory_usage().sum(),
        }


def accuracy(samples):
    """300 units, with x = exp(a/2 + 0.7 N) and y = x + a + 0.1 period + (1 + x) N."""
    for periods in 3, 8:
        rng, found = np.random.default_rng(periods), {scale: [] for scale in SCALES}
        labels = np.column_stack(np.divmod(np.arange(300 * periods), periods))
        options = {"absorb": labels, "cov": mvr.Cluster(labels[:, 0])}
        for _ in range(samples):
            effect = rng.normal(size=300)[labels[:, 0]]
            x, new_x = np.exp(0.5 * effect + 0.7 * rng.normal(size=(2, len(labels))))
            y, new_y = (
                v + effect + 0.1 * labels[:, 1] + (1 + v) * rng.normal(size=len(v))
                for v in (x, new_x)
            )
            within = mvr.fit(x, y, Z=np.ones(len(y)), **options).beta[0]
            for scale in SCALES:
                fit = mvr.fit(x, y, scale, **options)
                lower, upper = fit.predict_interval(new_x, absorb=labels).T
                covered = np.mean((lower <= new_y) & (new_y <= upper))
                rejects = fit.wald_test("x1", 1).pvalue < 0.05
                found[scale].append([(fit.beta[0] - 1) ** 2, (within - 1) ** 2, rejects, covered])
        for scale in SCALES:
            squares, within_squares, rejects, covered = np.mean(found[scale], axis=0).tolist()
            yield {
                "periods": periods,
                "scale": scale,
                "RMSE over the within estimator's": (squares / within_squares) ** 0.5,
                "5% test rejects, %": 100 * rejects,
                "95% interval covers, %": 100 * covered,
            }


def main():
    studies = {"speed": partial(speed, 5), "growth": partial(growth, 3)}
    studies["accuracy"] = partial(accuracy, 1000)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=studies, nargs="+", default=list(studies))
    names = parser.parse_args().only
    warnings.simplefilter("ignore")
    print(table([describe_machine()]))
    for name in names:
        print(f"\n{table(list(studies[name]()))}", flush=True)


if __name__ == "__main__":
    main()
