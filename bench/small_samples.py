"""How often the tests of small samples reject, and whether the comparison with OLS finds a gap."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
from report import table

import mvr

SCALES = ("linear", "exp")
REPS = 99  # 5% of 100 is whole, so more would add power but not change the size
ERRORS = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "exponential": lambda rng, n: rng.exponential(size=n) - 1,
    "log-normal, sigma 1.5": lambda rng, n: rng.lognormal(0, 1.5, n) - np.exp(1.125),
}


def paper_design(rng, n, alpha, errors="normal"):
    X = rng.lognormal(size=(n, 4))
    w = 1 + X.sum(axis=1)
    u = w**alpha * ERRORS[errors](rng, n)
    return X, w + u / u.std()


def wild_rejects(fit, name, X, y, seed, **options):
    """A seed's first repetitions are the same however many follow, and often settle it."""
    for reps in REPS // 8, REPS // 3, REPS:
        test = fit.wild_test(name, X, y, reps=reps, seed=seed, alpha=None, threads=1, **options)
        if round(test.pvalue * (reps + 1)) > 0.05 * (REPS + 1):
            return False
    return test.pvalue <= 0.05


def percent(outcomes):
    return (100 * np.mean(outcomes, axis=0)).tolist()


def size(samples, scale, n, alpha, errors="normal"):
    rng, found = np.random.default_rng([n, int(2 * alpha), len(scale)]), []
    for seed in range(samples):
        X, y = paper_design(rng, n, alpha, errors)
        fit = mvr.fit(X, y, scale, cov="HC0")
        plain = abs(fit.beta[4] - 1) > 1.959964 * fit.se[4]
        found.append([plain, wild_rejects(fit, "x4", X, y, seed, value=1)])
    rates = dict(zip(["HC0", "wild"], percent(found), strict=True))
    return {"scale": scale, "n": n, "alpha": alpha, "errors": errors} | rates


def clustered(samples, scale, clusters):
    """Clusters of 5 to 45 rows, every other one treated, with no effect."""
    rng, found = np.random.default_rng(clusters), []
    groups = np.repeat(np.arange(clusters), np.geomspace(5, 45, clusters).astype(int))
    for seed in range(samples):
        x = rng.uniform(size=len(groups))
        y = x + 0.5 * rng.normal(size=clusters)[groups] + (1 + x) * rng.normal(size=len(x))
        X = np.column_stack([groups % 2, x])
        fit = mvr.fit(X, y, scale, cov=mvr.Cluster(groups))
        found.append([fit.pvalues[1] < 0.05, wild_rejects(fit, "x1", X, y, seed, groups=groups)])
    rates = dict(zip(["Cluster", "wild"], percent(found), strict=True))
    return {"scale": scale, "clusters": clusters} | rates


def power(samples, scale, n):
    """At alpha = 1. The false null is three times the median HC0 error from the truth."""
    rng = np.random.default_rng(n)
    draws = [paper_design(rng, n, 1) for _ in range(samples // 4)]
    fits = [mvr.fit(X, y, scale, cov="HC0") for X, y in draws]
    gap, found, lengths = 3 * np.median([fit.se[4] for fit in fits]), [], []
    for seed, ((X, y), fit) in enumerate(zip(draws, fits, strict=True)):
        margin = np.ptp(mvr.fit(X, y, scale).conf_int()[4]) / 2
        default = [abs(fit.beta[4] - value) > margin for value in (1, 1 - gap)]
        found.append([*default, wild_rejects(fit, "x4", X, y, seed, value=1 - gap)])
        if seed < samples // 80:
            ends = fit.wild_test("x4", X, y, reps=REPS, seed=seed, threads=1).conf_int
            lengths.append(np.array([2 * margin, np.ptp(ends)]) / (3.919928 * fit.se[4]))
    names = ["default size", "default power", "wild power", "default length", "wild length"]
    figures = percent(found) + np.median(lengths, axis=0).tolist()
    return {"scale": scale, "n": n} | dict(zip(names, figures, strict=True))


def is_noted(fit):
    return "more than chance" in " ".join(str(fit.summary()).split())


def experiment(samples, scale):
    rng, found = np.random.default_rng(0), []
    for _ in range(samples // 8):
        x, t = rng.lognormal(0, 0.75, 2000), rng.integers(2, size=2000)
        y = x * (1 + 0.2 * t) * rng.gamma(4, 0.25, 2000)
        found.append(mvr.fit(np.column_stack([t, x]), y, scale, compare=True).comparison.pvalues[1])
    return {"scale": scale, "finds the gap in t": percent(np.array(found) < 0.05)}


def right_mean(samples, scale, n, alpha):
    rng = np.random.default_rng(n)
    fits = [mvr.fit(*paper_design(rng, n, alpha), scale, compare=True) for _ in range(samples // 4)]
    worst = max(percent([fit.comparison.pvalues[1:] < 0.05 for fit in fits]))
    noted = percent([is_noted(fit) for fit in fits])
    return {"scale": scale, "n": n, "alpha": alpha, "worst slope": worst, "note": noted}


def constant_scale(samples, n, errors):
    rng = np.random.default_rng(n)
    fits = [mvr.fit(*paper_design(rng, n, 0, errors), "exp", cov="HC0") for _ in range(samples)]
    fits = [fit for fit in fits if not len(fit.boundary)]
    rates = {k: percent([f.het_test(k).pvalue < 0.05 for f in fits]) for k in ("wald", "score")}
    return {"n": n, "errors": errors} | rates


STUDIES = {
    "experiment": (experiment, [SCALES]),
    "right mean": (right_mean, [SCALES, (160, 1280), (0, 0.5, 1, 1.5, 2)]),
    "constant scale": (constant_scale, [(40, 160), ("normal", "exponential")]),
    "clusters": (clustered, [SCALES, (8, 12, 20)]),
    "size": (size, [SCALES, (20, 40, 80, 160, 320, 640, 1280), (0, 0.5, 1, 1.5, 2)]),
    "skewed": (size, [["exp"], (40, 160), [1], list(ERRORS)[1:]]),
    "power": (power, [SCALES, (20, 80, 320)]),
}


def run(name, samples, cell):
    warnings.simplefilter("ignore")
    return STUDIES[name][0](samples, *cell)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=4000, help="in a cell of the tests of size")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--only", choices=STUDIES, nargs="+", default=list(STUDIES))
    arguments = parser.parse_args()
    with ProcessPoolExecutor(arguments.processes) as pool:
        for name in arguments.only:
            cells = product(*STUDIES[name][1])
            jobs = [pool.submit(run, name, arguments.samples, cell) for cell in cells]
            rows = [job.result() for job in jobs]
            print(f"## {name}\n\n{table(rows)}\n", flush=True)


if __name__ == "__main__":
    main()
