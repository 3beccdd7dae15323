"""Data for the tests."""

import warnings
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import reference

import mvr

ROOT = Path(__file__).resolve().parents[1]
SCALES = ["linear", "exp"]


def _custom(name, domain):
    parts = [lambda t, order=order: reference.SCALES[name](t)[order] for order in range(3)]
    return mvr.Scale(*parts, domain=domain, name=name)


# By the reference's name for it.
EVERY_SCALE = {
    "linear": "linear",
    "exp": "exp",
    "softplus": "softplus",
    "root": mvr.Power(0.5),
    "square": mvr.Power(2),
    "hyperbola": _custom("hyperbola", "real"),
    "sinh": _custom("sinh", "positive"),
}


def paper_sample(rng, n, alpha, k=4):
    """The Monte Carlo design of Spady and Stouli."""
    X = rng.lognormal(size=(n, k))
    w = 1 + X.sum(axis=1)
    u = w**alpha * rng.standard_normal(n)
    return X, w + u / u.std()


def mild_sample(seed, n=200, k=3):
    """Bounded regressors and a scale well above zero, so that the optimum is interior."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(size=(n, k))
    return X, 1 + X.sum(axis=1) + (1 + X.mean(axis=1)) * rng.standard_normal(n)


def quiet_fit(*args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mvr.BoundaryWarning)
        return mvr.fit(*args, **kwargs)


def warnings_of(function, *args, **kwargs):
    """Its result, and the text of each warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(*args, **kwargs), [str(warning.message) for warning in caught]


def boundary_sample(seed, n):
    """The first sample of the paper's hardest design whose linear fit is on the boundary."""
    rng = np.random.default_rng(seed)
    while True:
        X, y = paper_sample(rng, n, 2)
        if len(quiet_fit(X, y).boundary):
            return X, y


def engel():
    return pd.read_csv(ROOT / "examples" / "engel.csv")


def external_path(name):
    """A data set that belongs to others, and so is kept beside the repository."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} belongs to its authors and is not distributed with mvr")
    return path


def external(name):
    return pd.read_csv(external_path(name))


def in_full_run(*values):
    """A case of a parametrized test that needs the packages of the full run."""
    return pytest.param(*values, marks=pytest.mark.full)


def converted(frame, library):
    """A pandas frame as one of a library that only the full run has."""
    module = import_module(library)
    if library == "dask.dataframe":
        return module.from_pandas(frame, 3)
    return module.from_pandas(frame) if library == "polars" else module.Table.from_pandas(frame)


def assert_same_fit(actual, expected, tolerance=1e-6):
    """Estimates and covariances agree, in units of the standard errors."""
    assert actual.params.shape == expected.params.shape
    assert np.abs((actual.params - expected.params) / expected.se).max() < tolerance
    assert_same_covariance(actual.cov, expected.cov, tolerance)


def assert_same_covariance(actual, expected, tolerance):
    se = np.sqrt(np.diag(expected))
    assert np.abs((actual - expected) / np.outer(se, se)).max() < tolerance


def conic_loss(X, y, Z):
    """The linear scale's minimum, as a second-order cone program solved by Clarabel."""
    import cvxpy as cp

    beta, gamma, bound = cp.Variable(X.shape[1]), cp.Variable(Z.shape[1]), cp.Variable(len(y))
    t = Z @ gamma
    cones = cp.SOC(bound + t, cp.vstack([2 * (y - X @ beta), bound - t]))
    problem = cp.Problem(cp.Minimize(cp.sum(bound + t) / 2), [cones])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # these tolerances are beyond its promise
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return problem.value / len(y)
