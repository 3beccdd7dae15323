"""Seeded data with the faults of real data, alone and together."""

import numpy as np


def far_x(rng, X, y):
    """A code for a missing value, such as an age of 999, in one row or in several."""
    rows, j = rng.choice(len(y), rng.choice([1, 1, 1, 2, 5, 40])), rng.integers(X.shape[1])
    X[rows, j] = X[:, j].mean() + X[:, j].std() * rng.choice([-1, 1]) * 10 ** rng.uniform(0.8, 2.5)


def gross_outliers(rng, X, y):
    y[rng.choice(len(y), rng.choice([1, 2, 2, 10]))] = y.std() * 10 ** rng.uniform(1.5, 4.5)


def many_zeros(rng, X, y):
    share = rng.choice([0.02, 0.1, 0.4])
    y[:] = (rng.random(len(y)) < share) * np.exp(np.clip((y - y.mean()) / y.std(), -6, 6) * 1.3)


def long_tails(rng, X, y):
    noise = rng.standard_t(2.2, len(y)) if rng.random() < 0.5 else rng.lognormal(0, 1.7, len(y))
    y += y.std() * noise


def rare_group(rng, X, y):
    X[:, -1] = 0
    rows = rng.choice(len(y), rng.choice([8, 25, 100]))
    X[rows, -1] = 1
    y[rows] += y.std() * rng.lognormal(size=len(rows))


def sorted_rows(rng, X, y):
    order = np.argsort(y if rng.random() < 0.4 else X[:, 0], kind="stable")
    X[:], y[:] = X[order], y[order]


FAULTS = [many_zeros, long_tails, rare_group, far_x, gross_outliers, sorted_rows]


def regressors(rng, n, k):
    kind = rng.integers(5)
    if kind == 0:  # few of its rows are distinct
        return rng.integers(0, 4 if k < 6 else 2, size=(n, k)).astype(float)
    X = [rng.normal, rng.uniform, rng.lognormal, rng.normal][kind - 1](size=(n, k))
    if kind == 4:
        X[:, 1::2] = X[:, 1::2] > rng.uniform(0, 2)
    return X


def dirty_sample(seed, n, k, faults=None):
    """With the given faults, or else with one to three of them."""
    rng = np.random.default_rng([seed, n, k])
    X = regressors(rng, n, k)
    standard = (X - X.mean(axis=0)) / np.maximum(X.std(axis=0), 0.1)
    index = standard @ rng.normal(size=k) / k**0.5 * rng.choice([0.03, 0.15, 0.5])
    mean = standard @ rng.normal(size=k) / k**0.5 * rng.choice([0.03, 0.3, 1])
    mean += rng.choice([0, 0, 0.2]) * np.minimum(standard[:, 0] ** 2, 9)
    y = mean + np.exp(np.clip(index, -3, 3)) * rng.normal(size=n)
    if faults is None:
        faults = [FAULTS[i] for i in np.sort(rng.choice(len(FAULTS), rng.integers(1, 4), False))]
    for fault in faults:
        fault(rng, X, y)
    return X, y


def large_dirty_sample(seed, most_rows=200_000):
    """At the sizes where the accelerators turn on by themselves."""
    rng = np.random.default_rng(seed)
    n = int(8000 * (most_rows / 8000) ** rng.random() ** 2)
    return dirty_sample(seed, n, int(rng.choice([1, 2, 3, 5, 8, 20])))
