"""A group's errors are its own, however loud another group is, or else a warning says why not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import quiet_fit, warnings_of
from scipy import sparse

import mvr


def groups(n, outlier):
    rng = np.random.default_rng(2)
    group, y = rng.integers(0, 4, n), rng.normal(size=n)
    y[np.flatnonzero(group == 2)[5]] = outlier
    return 1.0 * (group[:, None] == np.arange(1, 4)), y, group == 0


@pytest.mark.parametrize("scale", ["linear", "exp"])
@pytest.mark.parametrize(("n", "outlier"), [(400, 1e4), (5000, 1e6), (100_000, 99_999_999)])
@pytest.mark.parametrize("matrix", [np.asarray, sparse.csr_array])
def test_an_outlier_leaves_another_group_its_closed_form(scale, n, outlier, matrix):
    X, y, first = groups(n, outlier)
    r = y[first] - y[first].mean()
    of_log_sd = np.linalg.norm(r * r / r.var() - 1) / (2 * len(r))
    expected = np.linalg.norm(r) / len(r), of_log_sd * (r.std() if scale == "linear" else 1)
    assert_allclose(mvr.fit(matrix(X), y, scale, cov="HC0").se[[0, 4]], expected, rtol=1e-3)


@pytest.mark.parametrize("scale", ["linear", "exp"])
@pytest.mark.parametrize("kind", ["HC3", "cluster", "weights"])
def test_every_covariance_is_that_of_the_group_alone(scale, kind):
    X, y, first = groups(100_000, 99_999_999)
    row = np.arange(len(y))

    def options(rows):
        return {
            "HC3": {"cov": "HC3"},
            "cluster": {"cov": mvr.Cluster(row[rows] // 3)},
            "weights": {"weights": 1 + row[rows] % 3, "cov": "HC0"},
        }[kind]

    alone = mvr.fit(np.ones(first.sum()), y[first], scale, **options(first))
    assert_allclose(mvr.fit(X, y, scale, **options(row)).se[[0, 4]], alone.se, rtol=2e-3)


@pytest.mark.parametrize(("outlier", "assume"), [(1e10, None), (1e6, "mean")])
def test_beyond_the_digits_a_warning_names_the_cause(outlier, assume):
    X, y, _ = groups(400, outlier)
    with pytest.warns(RuntimeWarning, match="a gross outlier or a code for a missing value"):
        mvr.fit(X, y, assume=assume)
    with pytest.warns(RuntimeWarning, match="1 with scales so far apart"):
        mvr.fit_many(X, [y], assume=assume)


def test_rows_that_are_only_quiet_are_not_called_exact():
    loud = np.arange(40_000) % 2
    y = (1 + 1e8 * loud) * np.random.default_rng(0).normal(size=40_000)
    with pytest.warns(mvr.BoundaryWarning, match="negligible beside the other rows'"):
        mvr.fit(loud, y, "exp")
    assert "exactly" not in str(quiet_fit(loud, y, "exp").summary())


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    ("scale", "code"), [(mvr.Power(0.5), 1e5), (mvr.Power(0.75), 3e6), ("linear", 5e7)]
)
def test_a_root_reaches_the_limit_sooner(seed, scale, code):
    """The quiet group has a scale of its own, and so the z-value of a fit to it alone."""
    rng = np.random.default_rng(seed)
    loud, y = rng.random(12_000) < 0.4, rng.normal(size=12_000)
    y[np.argmax(loud)] = code
    fit, said = warnings_of(mvr.fit, loud, y, scale, cov="HC0")
    alone = mvr.fit(np.ones(np.sum(~loud)), y[~loud], scale, cov="HC0")
    assert np.isclose(fit.se[2], alone.se[1], 0.02) or "gross outlier" in " ".join(said)
    assert "residuals of one size" not in " ".join(said)
