"""Do 95% intervals cover? A seeded simulation with well-behaved regressors."""

import argparse
import sys
from itertools import product
from pathlib import Path

import numpy as np
from report import table
from scipy import signal, special

import mvr

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
import reference

N = 2000
GROUPS = np.arange(N) // 20


def straight(X):
    return 1 + X.sum(axis=-1)


def curved(X):
    return straight(X) + 3 * X[..., 0] ** 2 + np.sin(4 * X[..., 1])


def wrong_std(X):
    return np.sqrt(0.5 + 4 * X[..., 0] ** 2 + X[..., 0] * X[..., 1])


def right_std(scale):
    return lambda X: 0.5 + X @ [3, 1] if scale == "linear" else np.exp(X @ [1.5, 0.5])


def independent(rng, samples):
    return rng.standard_normal((samples, N))


def clustered(rng, samples):
    shared = rng.standard_normal((samples, GROUPS[-1] + 1))[:, GROUPS]
    return np.sqrt(0.3) * shared + np.sqrt(0.7) * independent(rng, samples)


def autoregressive(rng, samples):
    shocks = rng.standard_normal((samples, N + 50)) * np.sqrt(0.75)
    return signal.lfilter([1], [1, -0.5], shocks)[:, 50:]


def draw(rng, samples, mean, std, normal=independent):
    """Two uniform regressors and a normal error, each with the dependence of `normal`."""
    X = special.ndtr(np.stack([normal(rng, samples), normal(rng, samples)], axis=-1))
    return X, mean(X) + std(X) * normal(rng, samples)


def pseudo_true(mean, std, scale, efficient):
    """The population's minimum, by quadrature. The loss is quadratic, so errors of +-1 do."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    grid = np.array(list(product((nodes + 1) / 2, (nodes + 1) / 2, [-1, 1])))
    w = np.repeat(np.outer(weights, weights).ravel(), 2)
    X = grid[:, :2]
    data = reference.with_constant(X), mean(X) + std(X) * grid[:, 2], reference.with_constant(X)
    theta = reference.fit(*data, scale, w / w.mean())
    if efficient:
        theta = reference.fit(*data, scale, w / w.mean() / reference.rows(*data, theta, scale).s)
    return theta


def coverage(rng, samples, scale):
    cases = {
        "wrong variance": (straight, independent, {}),
        "wrong variance, nonlinear mean": (curved, independent, {}),
        "wrong variance, `efficient=True`": (straight, independent, {"efficient": True}),
        "nonlinear mean, `efficient=True`": (curved, independent, {"efficient": True}),
        "100 clusters, `Cluster`": (straight, clustered, {"cov": mvr.Cluster(GROUPS)}),
        "AR(1) at 0.5, `HAC()`": (straight, autoregressive, {"cov": mvr.HAC()}),
    }
    for name, (mean, normal, options) in cases.items():
        fits = mvr.fit_many(*draw(rng, samples, mean, wrong_std, normal), scale, **options)
        truth = pseudo_true(mean, wrong_std, scale, options.get("efficient"))
        low, high = np.moveaxis(fits.conf_int(), -1, 0)
        shares = 100 * np.mean((low <= truth) & (truth <= high), axis=0)
        ranges = [f"{part.min():.1f} to {part.max():.1f}" for part in np.split(shares, 2)]
        yield {"case": name, "scale": scale, "beta, %": ranges[0], "gamma, %": ranges[1]}


def rejections(rng, samples, scale, slope):
    fits = mvr.fit_many(*draw(rng, samples, straight, lambda X: 1 + slope * X[..., 0]), scale)
    return 100 * np.mean([fit.het_test().pvalue < 0.05 for fit in fits])


def rmse_over_gls(rng, samples, scale):
    X, Y = draw(rng, samples, straight, right_std(scale))
    A = np.concatenate([np.ones_like(X[..., :1]), X], axis=-1)
    weighted = (A / right_std(scale)(X)[..., None] ** 2).transpose(0, 2, 1)
    gls = np.linalg.solve(weighted @ A, weighted @ Y[..., None])[..., 0]
    ours = mvr.fit_many(X, Y, scale, efficient=True).beta
    return np.max(np.linalg.norm(ours - 1, axis=0) / np.linalg.norm(gls - 1, axis=0))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=2000)
    samples, rng = parser.parse_args().samples, np.random.default_rng(0)
    scales = "linear", "exp"
    print(table([row for scale in scales for row in coverage(rng, samples, scale)]), end="\n\n")
    tests = [
        {
            "scale": scale,
            "`het_test` rejects, s = 1, %": rejections(rng, samples, scale, 0),
            "and s = 1 + 0.25 x, %": rejections(rng, samples, scale, 0.25),
            "RMSE of `efficient=True` over GLS": f"{rmse_over_gls(rng, samples, scale):.4f}",
        }
        for scale in scales
    ]
    print(table(tests))


if __name__ == "__main__":
    main()
