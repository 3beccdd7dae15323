"""How well the test of a constant scale, and the summary's notes and warnings, tell the truth."""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
import real_data
from report import table

import mvr


def rejects(fit):
    try:
        return fit.het_test().pvalue < 0.05
    except ValueError:  # clusters in two ways can leave no test
        return False


def rejections(draw, samples):
    """Percent, without and with errors that are multiplied by exp(z1)."""
    rng, found = np.random.default_rng(0), []
    for _ in range(samples):
        z, errors, options = draw(rng)
        fits = [mvr.fit(z, errors * np.exp(slope * z[:, 0]), "exp", **options) for slope in (0, 1)]
        found.append(list(map(rejects, fits)))
    return dict(zip(["size", "power"], 100 * np.mean(found, axis=0), strict=True))


def clustered(slopes, *counts):
    """1,500 rows. Regressors and errors share a shock within each cluster, in each way."""

    def draw(rng):
        ways = [np.arange(1500) % counts[0], *(rng.integers(c, size=1500) for c in counts[1:])]
        z, errors = rng.uniform(size=(1500, slopes)), rng.normal(size=1500)
        for way, count in zip(ways, counts, strict=True):
            z += 0.3 * rng.normal(size=(count, slopes))[way]
            errors += 0.5 * rng.normal(size=count)[way]
        return z, errors, {"cov": mvr.Cluster(ways)}

    return draw


def serial(slopes, periods, lags):
    """The same, with shocks to each period that follow an AR(1) at 0.5."""

    def draw(rng):
        shocks, time = rng.normal(size=(periods, slopes + 1)), np.arange(1500) % periods
        for t in range(1, periods):
            shocks[t] = 0.5 * shocks[t - 1] + 0.866 * shocks[t]
        z = rng.uniform(size=(1500, slopes)) + 0.3 * shocks[time, 1:]
        return z, rng.normal(size=1500) + 0.5 * shocks[time, 0], {"cov": mvr.HAC(lags, time)}

    return draw


def unbalanced(cov, weighted=False):
    """300 units of 2 or 10 rows. The second regressor marks the long ones, with some noise."""

    def draw(rng):
        unit = np.repeat(np.arange(300), [2, 10] * 150)
        z = rng.uniform(size=(len(unit), 2)) + np.outer(unit % 2, [0, 3])
        options = {"absorb": unit, "cov": mvr.Cluster(unit) if cov == "Cluster" else cov}
        return (
            z,
            rng.normal(size=len(unit)),
            options | {"weights": 0.2 + z[:, 0] if weighted else None},
        )

    return draw


def score_test(samples):
    designs = {
        f"{g} clusters, {q} slopes": clustered(q, g) for g, q in [(10, 5), (20, 12), (50, 5)]
    }
    designs |= {
        f"{g} x {h} clusters, 2 slopes": clustered(2, g, h) for g, h in [(20, 20), (15, 200)]
    }
    designs |= {f"{t} periods, {n} lags, 3 slopes": serial(3, t, n) for t, n in [(30, 3), (100, 4)]}
    designs |= {f"unbalanced panel, {cov}": unbalanced(cov) for cov in ("Cluster", "HC1")}
    designs["the same, with weights"] = unbalanced("HC1", weighted=True)
    for name, draw in designs.items():
        yield {"design": name} | rejections(draw, samples)


def leverage_note(sets):
    """By the largest ratio, over the mean's coefficients, of HC3's error to HC0's."""
    records = []
    for _, X, y in real_data.drawn(sets, 30, 3000):
        for scale in "linear", "exp":
            fit = mvr.fit(X, y, scale, cov="HC0", compare=True)
            known = np.flatnonzero(fit.se[: len(fit.beta)] > 0)  # boundary rows can pin the others
            ratio = np.nanmax(mvr.fit(X, y, scale, cov="HC3").se[known] / fit.se[known], initial=0)
            records.append((ratio, "High leverage" in str(fit.summary())))
    frame = pd.DataFrame(records, columns=["ratio", "noted"])
    bins = pd.cut(frame.ratio, [0, 1.2, 2, np.inf], labels=["under 1.2", "1.2 to 2", "over 2"])
    found = frame.groupby(bins, observed=False).noted.agg(["size", "mean"])
    return [
        {"HC3 over HC0": name, "fits": n, "% noted": 100 * share}
        for name, n, share in found.itertuples()
    ]


def refused_residuals(sets):
    """Those of the other rows, for a fit to half the rows or to 30."""
    rng, records = np.random.default_rng(0), []
    for (_, X, y), scant in product(real_data.drawn(sets, 100, 3000), (False, True)):
        train = rng.permutation(len(y)) < (max(30, 5 * X.shape[1]) if scant else len(y) / 2)
        for scale, standardized in product(("linear", "exp"), (True, False)):
            try:
                fit = mvr.fit(X[train], y[train], scale, collinear="drop")
                residuals = fit.residuals(X[~train], y[~train], standardized=standardized)
            except ValueError:  # y is constant, or is fitted exactly
                continue
            kind = "raw, within a factor of 4" if 0.25 < fit.ols_loss < 4 else "raw, further off"
            try:
                fit.predict_quantile(X[train][:1], 0.5, residuals=residuals[np.isfinite(residuals)])
                is_refused = False
            except ValueError as error:
                is_refused = "standardised" in str(error)
            records.append(("standardised" if standardized else kind, is_refused))
    found = pd.DataFrame(records, columns=["kind", "refused"]).groupby("kind").refused
    return [
        {"residuals": name, "fits": n, "% refused": 100 * share}
        for name, n, share in found.agg(["size", "mean"]).itertuples()
    ]


def main():
    studies = {
        "score": lambda: list(score_test(2000)),
        "leverage": lambda: leverage_note(600),
        "residuals": lambda: refused_residuals(300),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=studies, nargs="+", default=list(studies))
    warnings.simplefilter("ignore")
    for name in parser.parse_args().only:
        print(f"{table(studies[name]())}\n", flush=True)


if __name__ == "__main__":
    main()
