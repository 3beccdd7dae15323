"""Clustering in two and three ways."""

import numpy as np
import pandas as pd
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from reference import with_constant
from samples import (
    SCALES,
    assert_same_covariance,
    assert_same_fit,
    converted,
    in_full_run,
    mild_sample,
)

import mvr

RNG = np.random.default_rng(0)
X, Y = mild_sample(0, 2000, 2)
LABELS = pd.DataFrame({"a": RNG.integers(60, size=2000), "b": RNG.integers(45, size=2000)})
LABELS["c"] = RNG.integers(80, size=2000)
Y = Y + (RNG.normal(size=60)[LABELS.a] + RNG.normal(size=45)[LABELS.b]) * X[:, 0]
DATA = LABELS.assign(y=Y, x1=X[:, 0], x2=X[:, 1], w=1 + X[:, 1])


@pytest.mark.full
@pytest.mark.filterwarnings("ignore::DeprecationWarning:pyfixest")
@pytest.mark.parametrize("weights", [None, "w"])
def test_a_constant_scale_gives_pyfixests_errors(weights):
    import pyfixest

    fit = mvr.fit_formula("y ~ x1 + x2 | 1", DATA, cov=mvr.Cluster(["a", "b"]), weights=weights)
    theirs = pyfixest.feols("y ~ x1 + x2", DATA, vcov={"CRV1": "a + b"}, weights=weights)
    assert_allclose([fit.se[:3], fit.pvalues[:3]], [theirs.se(), theirs.pvalue()], 1e-6, 1e-14)
    assert_allclose(fit.comparison.ols_se, theirs.se(), rtol=1e-6)
    assert "cluster, 60 x 45 groups" in str(fit.summary())


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("ways", ["ab", "abc"])
def test_errors_match_the_reference(scale, ways):
    fit = mvr.fit(X, Y, scale, cov=mvr.Cluster(LABELS[list(ways)]))
    influence = reference.influence(with_constant(X), Y, with_constant(X), fit.params, scale)
    expected = reference.multiway_covariance(influence, [LABELS[way] for way in ways], 3)
    assert_same_covariance(fit.cov, expected, 1e-6)
    assert mvr.Fit.from_json(fit.to_json()).df == 44


@pytest.mark.parametrize(
    "groups",
    [
        LABELS[["a", "b"]].to_numpy(),
        [LABELS.a, LABELS.b.astype(str)],
        (LABELS.a.tolist(), LABELS.b.to_numpy()),
        in_full_run("polars"),
    ],
    ids=lambda groups: type(groups).__module__,
)
def test_every_form_of_two_columns(groups):
    groups = converted(LABELS[["a", "b"]], groups) if isinstance(groups, str) else groups
    expected = mvr.fit(X, Y, cov=mvr.Cluster(LABELS[["a", "b"]]))
    assert_same_fit(mvr.fit(X, Y, cov=mvr.Cluster(groups)), expected)


def test_a_missing_label_in_either_column_drops_the_row():
    holed = DATA.assign(b=DATA.b.mask(DATA.index < 5))
    cov = mvr.Cluster(["a", "b"])
    with pytest.raises(ValueError, match="column 'b' of groups has a missing value at row 0"):
        mvr.fit_formula("y ~ x1", holed, cov=cov)
    fit = mvr.fit_formula("y ~ x1", holed, cov=cov, missing="drop")
    assert_same_fit(fit, mvr.fit_formula("y ~ x1", DATA[5:], cov=cov))


def test_an_indefinite_matrix_is_repaired_block_by_block():
    columns, kept = [LABELS.a % 8, LABELS.c % 8], 0
    for seed in range(12):
        y = mild_sample(seed, 2000, 2)[1]
        with pytest.warns(RuntimeWarning, match="not positive semidefinite"):
            fit = mvr.fit(X, y, cov=mvr.Cluster(columns))
        raw = reference.multiway_covariance(fit.influence(X, y), columns, 3)
        assert np.linalg.eigvalsh(raw)[0] < 0
        assert np.linalg.eigvalsh(fit.cov)[0] > -1e-15
        assert_array_equal(np.diag(fit.cov) >= np.diag(raw) * (1 - 1e-5), True)
        if np.linalg.eigvalsh(raw[:3, :3])[0] > 0:
            kept += 1
            assert_same_covariance(fit.cov[:3, :3], raw[:3, :3], 1e-5)
    assert 0 < kept < 12


@pytest.mark.filterwarnings("ignore:clustering in 2 ways")
def test_the_repair_depends_on_neither_the_rows_order_nor_the_columns_coding():
    columns, x = np.column_stack([LABELS.a % 4, LABELS.c % 4]), with_constant(X)
    fit = mvr.fit(X, Y, cov=mvr.Cluster(columns))
    raw = reference.multiway_covariance(fit.influence(X, Y), list(columns.T), 3)
    root = np.linalg.cholesky(x.T @ x)
    values, vectors = np.linalg.eigh(root.T @ raw[:3, :3] @ root)
    assert values[0] < 0
    back = np.linalg.solve(root.T, vectors)
    assert_same_covariance(fit.cov[:3, :3], back * np.maximum(values, 0) @ back.T, 1e-5)
    recoded = X[::-1] @ [[1, 1], [0, 1e-3]] + 50
    other = mvr.fit(recoded, Y[::-1], cov=mvr.Cluster(columns[::-1]))
    assert_allclose(other.predict_interval(recoded)[::-1], fit.predict_interval(X), atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mvr.fit(X, Y, cov=mvr.Cluster(DATA)), "7 columns and mvr.Cluster takes at most 3"),
        (lambda: mvr.fit(X, Y, cov=mvr.Bootstrap(groups=LABELS)), "Bootstrap takes at most 1"),
        (lambda: mvr.fit(X, Y, cov=mvr.HAC(time=LABELS)), "time has 3 columns"),
        (lambda: mvr.fit_many(X, [Y], cov=mvr.Cluster(LABELS)), "clustering in two ways"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
