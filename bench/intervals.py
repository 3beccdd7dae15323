"""How often 95% intervals for new rows cover, in simulation, and what a shrunk fit costs."""

import argparse
import warnings
from functools import partial
from itertools import product
from timeit import timeit

import numpy as np
from cases import SCALES, draw
from report import table
from small_samples import paper_design

import mvr

# The standards, the rows at each, and the true standard deviation's intercept and slope.
SERIES = {
    "8 standards in steps of 4, 200 rows": (4.0 ** np.arange(8), 25, 0.5, 0.05),
    "6 standards in steps of 5, 24 rows": ([4.6, 23, 116, 580, 3000, 15000], 4, 5, 0.13),
    "5 standards in steps of 10, 20 rows": ([1, 10, 100, 1000, 10_000], 4, 0.5, 0.05),
    "8 standards from 1 to 200, 40 rows": ([1, 2, 5, 10, 20, 50, 100, 200], 5, 0.3, 0.05),
}


def covered(fit, X, y, **given):
    lower, upper = fit.predict_interval(X, **given).T
    return (lower <= y) & (y <= upper)


def dilution(samples):
    for name, (standards, copies, constant, slope) in SERIES.items():
        rng, x = np.random.default_rng(0), np.repeat(standards, copies).astype(float)
        sd = constant + slope * x
        Y, new = x + sd * rng.standard_normal((2, samples, len(x)))
        fits = mvr.fit_many(x, Y)
        efficient = mvr.fit_many(x, Y, shrink=True, efficient=True).beta[:, 0]
        gls = np.linalg.lstsq(np.column_stack([1 / sd, x / sd]), (Y / sd).T, rcond=None)[0][0]
        hits = np.array([covered(fit, x, y) for fit, y in zip(fits, new, strict=True)])
        yield {
            "series": name,
            "lowest sd over the truth": np.median([f.predict_std(x[:1]) for f in fits]) / sd[0],
            "intercept's RMSE over GLS's": np.linalg.norm(fits.beta[:, 0]) / np.linalg.norm(gls),
            "shrunk and efficient": np.linalg.norm(efficient) / np.linalg.norm(gls),
            "coverage at the bottom": 100 * hits[:, :copies].mean(),
            "at the top": 100 * hits[:, -copies:].mean(),
        }


def even(rng, n):
    x = rng.uniform(size=(n, 1))
    return x, x[:, 0] + rng.standard_normal(n)


def small(samples):
    designs = [("even errors, one regressor", n, even) for n in (10, 18)]
    designs += [
        ("the paper's, alpha = 1", n, lambda r, n: paper_design(r, n, 1)) for n in (20, 40, 160)
    ]
    for name, n, sample in designs:
        rng, hits = np.random.default_rng(n), []
        for _ in range(samples):
            X, y = sample(rng, n + 200)
            hits.append([covered(mvr.fit(X[:n], y[:n], s), X[n:], y[n:]).mean() for s in SCALES])
        yield {"design": name, "n": n} | dict(zip(SCALES, 100 * np.mean(hits, 0), strict=True))


def options(rng, name, n):
    """The arguments of the fit, and those of its predictions."""
    rows = np.arange(n)
    if name.endswith("periods"):
        labels = {"absorb": np.column_stack(np.divmod(rows, int(name.split()[0])))}
        return labels, labels
    found = {
        "log-normal weights": {"weights": rng.lognormal(0, 1.5, n)},
        "a tenth of the rows with most of the weight": {"weights": np.where(rows % 10, 1, 100)},
        "counts": {"counts": 1 + rows % 3},
        "clusters": {"cov": mvr.Jackknife(rows // 10)},
        "efficient": {"efficient": True},
        "shrink": {"shrink": True},
        "HC0": {"cov": "HC0"},
    }
    return found[name], {}


OPTIONS = "2 periods", "10 periods", "log-normal weights"
OPTIONS += "a tenth of the rows with most of the weight", "counts", "clusters", "efficient"
OPTIONS += "shrink", "HC0"


def with_options(samples):
    """200 rows and two regressors, of which one triples the scale."""
    errors = {
        "normal": lambda r, n: r.normal(size=n),
        "skewed": lambda r, n: r.gamma(2, size=n) - 2,
    }
    for name in OPTIONS:
        found = {"with": name}
        for (kind, draw_errors), scale in product(errors.items(), SCALES):
            rng, hits = np.random.default_rng(0), []
            for _ in range(samples // 8):
                X, (own, given) = rng.uniform(size=(200, 2)), options(rng, name, 200)
                y, new = X.sum(axis=1) + (1 + 2 * X[:, 0]) * draw_errors(rng, (2, 200))
                hits.append(covered(mvr.fit(X, y, scale, **own), X, new, **given).mean())
            found[f"{kind}, {scale}"] = 100 * np.mean(hits)
        yield found


def panel(samples):
    """300 units of 2 or 10 rows with even errors, and a dummy for the long ones in the scale."""
    unit = np.repeat(np.arange(300), [2, 10] * 150)
    is_long = unit % 2
    for shrink in False, True:
        rng, found = np.random.default_rng(0), []
        for _ in range(samples // 4):
            x = rng.normal(size=len(unit))
            y, new = x + np.sin(unit) + rng.normal(size=(2, len(unit)))
            given = {"Z": is_long, "absorb": unit}
            fit = mvr.fit(x, y, "exp", shrink=shrink, **given)
            hits = 100 * covered(fit, x, new, **given)
            found.append([fit.gamma[1], hits[is_long == 0].mean(), hits[is_long == 1].mean()])
        names = "log scale, long less short", "coverage, short", "coverage, long"
        yield {"shrink": str(shrink)} | dict(zip(names, np.mean(found, axis=0), strict=True))


def panel_slopes(samples):
    """4,000 units, a dummy for the loud rows that varies within them. Periods are a factor."""
    designs = (2, 0.69), (3, 1.61), (6, 0.69), ((2, 10), 0.5)
    for (rows, slope), factors in product(designs, (1, 2)):
        rng, lengths, found = np.random.default_rng(0), np.resize(rows, 4000), []
        unit = np.repeat(np.arange(4000), lengths)
        labels = np.column_stack([unit, np.concatenate(list(map(np.arange, lengths)))])[:, :factors]
        for _ in range(samples // 100):
            loud = rng.integers(2, size=len(unit))
            errors = np.exp(slope * loud) * rng.normal(size=(2, len(unit)))
            y, new = np.sin(labels).sum(axis=1) + loud + errors
            fit = mvr.fit(loud, y, "exp", absorb=labels)
            hits = 100 * covered(fit, loud, new, absorb=labels)
            found.append([fit.gamma[1], hits[loud == 0].mean(), hits[loud == 1].mean()])
        means = zip(["slope", "quiet rows", "loud rows"], np.mean(found, axis=0), strict=True)
        yield {"rows": str(rows), "factors": factors, "true slope": slope} | dict(means)


def cost(samples):
    """A shrunk fit's time over the plain one's, at 1,000,000 x 20, by medians of five."""
    for alpha, scale in product((1, 3, 4), ("linear", "exp")):
        X, y = draw(np.random.default_rng(0), 1_000_000, 20, "log-normal", alpha)
        times = [
            [
                timeit(partial(mvr.fit, X, y, scale, shrink=shrink), number=1)
                for shrink in (True, False)
            ]
            for _ in range(5)
        ]
        rounds = mvr.fit(X, y, scale, shrink=True)._record.rounds
        ratio = np.divide(*np.median(times, axis=0))
        yield {"alpha": alpha, "scale": scale, "rounds kept": rounds, "time": ratio}


def main():
    studies = {f.__name__: f for f in (dilution, small, with_options, panel, panel_slopes, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=4000)
    parser.add_argument("--only", choices=studies, nargs="+", default=list(studies))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for study in map(studies.get, arguments.only):
        print(f"{table(list(study(arguments.samples)))}\n", flush=True)


if __name__ == "__main__":
    main()
