"""The loss and its derivatives: against the reference, finite differences, and convexity."""

import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from samples import EVERY_SCALE, SCALES

import mvr

pytestmark = pytest.mark.usefixtures("each_instruction_set")

# Around the vector width, the row group, the block and the chunk.
EDGES = [n + d for n in (2, 4, 8, 16, 32, 128, 256, 512, 4096, 8192) for d in (-1, 0, 1)]
LAYOUTS = {
    "C": np.ascontiguousarray,
    "Fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(np.repeat(a, 2, axis=0), 3, axis=1)[::2, ::3],
    "reversed": lambda a: a[::-1, ::-1].copy()[::-1, ::-1],
    "float32": lambda a: a.astype(np.float32),
    "float32 Fortran": lambda a: np.asfortranarray(a, dtype=np.float32),
}
seeds = st.integers(0, 2**32 - 1)


def problem(seed, n, k, m):
    """Data that float32 holds exactly, and parameters in every scale's domain. No m means Z = X."""
    rng = np.random.default_rng(seed)
    X = rng.integers(1, 1024, size=(n, k)) / 1024
    Z = X if m is None else rng.integers(1, 1024, size=(n, m)) / 1024
    return X, rng.standard_normal(n), Z, feasible(rng, k, Z.shape[1])


def feasible(rng, k, m):
    return np.r_[rng.standard_normal(k), rng.uniform(0.2, 3, m) / m]


def assert_matches_reference(X, y, Z, theta, scale, layout):
    arrange = LAYOUTS[layout]
    found = mvr.criterion(
        arrange(X), y, theta, EVERY_SCALE[scale], Z=None if Z is X else arrange(Z)
    )
    for name in "loss", "gradient", "hessian", "meat":
        expected = getattr(reference, name)(X, y, Z, theta, scale)
        assert_allclose(getattr(found, name), expected, rtol=0, atol=1e-12 * np.abs(expected).max())


@pytest.mark.parametrize("n", EDGES)
@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_row_edge_matches_reference(n, scale, layout):
    assert_matches_reference(*problem(n, n, 3, None), scale, layout)


@pytest.mark.parametrize("k", [*range(1, 15), 28, 29, 30, 31, 49])
@pytest.mark.parametrize("own_z", [False, True])
def test_every_tile_shape_matches_reference(k, own_z):
    assert_matches_reference(*problem(k, 700, k, k + 1 if own_z else None), "exp", "C")


@pytest.mark.parametrize("scale", EVERY_SCALE)
@given(
    seed=seeds,
    n=st.sampled_from(EDGES),
    k=st.integers(1, 26),
    m=st.none() | st.integers(1, 14),
    layout=st.sampled_from(list(LAYOUTS)),
)
def test_any_shape_matches_reference(scale, seed, n, k, m, layout):
    assert_matches_reference(*problem(seed, n, k, m), scale, layout)


@pytest.mark.parametrize("scale", EVERY_SCALE.values(), ids=EVERY_SCALE)
@given(seed=seeds, m=st.none() | st.integers(1, 4))
def test_derivatives_match_finite_differences(scale, seed, m):
    X, y, Z, theta = problem(seed, 30, 3, m)
    X, Z = X + 0.5, Z + 0.5
    at = mvr.criterion(X, y, theta, scale, Z=Z)
    for j, step in enumerate(1e-6 * np.eye(len(theta))):
        up, down = (mvr.criterion(X, y, theta + sign * step, scale, Z=Z) for sign in (1, -1))
        assert_allclose((up.loss - down.loss) / 2e-6, at.gradient[j], rtol=1e-6, atol=1e-7)
        assert_allclose((up.gradient - down.gradient) / 2e-6, at.hessian[j], rtol=1e-6, atol=1e-7)


def assert_convex_between(X, y, Z, a, b, share, scale):
    ends = [mvr.criterion(X, y, theta, scale, Z=Z).loss for theta in (a, b)]
    between = mvr.criterion(X, y, share * a + (1 - share) * b, scale, Z=Z).loss
    assert between <= (share * ends[0] + (1 - share) * ends[1]) * (1 + 1e-13)


def assert_semidefinite(matrix):
    values = np.linalg.eigvalsh(matrix)
    assert values[0] >= -1e-13 * values[-1]


@given(seed=seeds, n=st.integers(1, 40), share=st.floats(0, 1))
def test_linear_loss_is_jointly_convex(seed, n, share):
    X, y, Z, a = problem(seed, n, 3, 2)
    assert_convex_between(
        X, y, Z, a, feasible(np.random.default_rng([seed, 1]), 3, 2), share, "linear"
    )
    assert_semidefinite(mvr.criterion(X, y, a, "linear", Z=Z).hessian)


@pytest.mark.parametrize("block", [slice(0, 3), slice(3, 5)], ids=["beta", "gamma"])
@given(seed=seeds, n=st.integers(1, 40), share=st.floats(0, 1))
def test_exp_loss_is_convex_in_each_block(block, seed, n, share):
    X, y, Z, a = problem(seed, n, 3, 2)
    b = a.copy()
    b[block] += np.random.default_rng(seed).normal(scale=2, size=len(b[block]))
    assert_convex_between(X, y, Z, a, b, share, "exp")
    assert_semidefinite(mvr.criterion(X, y, a, "exp", Z=Z).hessian[block, block])


@given(e=st.floats(-5, 5), t=st.floats(-3, 3))
def test_one_rows_exp_hessian_is_indefinite_beyond_one_standard_deviation(e, t):
    hessian = mvr.criterion([[1.0]], [e * np.exp(t)], [0, t], "exp").hessian
    assert_allclose(np.linalg.det(hessian), (1 - e**2) / 2, atol=1e-12)


def test_exp_loss_lies_above_a_chord():
    a, b = np.array([-3.0, -0.5]), np.array([-5.0, 0.5])
    losses = [mvr.criterion([[1.0]], [0.0], p, "exp").loss for p in (a, (a + b) / 2, b)]
    assert losses[1] > (losses[0] + losses[2]) / 2


@given(t=st.floats(-300, 300))
def test_exp_is_accurate_to_rounding(t):
    assert_allclose(2 * mvr.criterion([[1.0]], [0.0], [0, t], "exp").loss, np.exp(t), rtol=5e-16)


def test_parameters_outside_the_domain_are_refused():
    with pytest.raises(ValueError, match=r"params gives z'gamma = -1 at row 1"):
        mvr.criterion([[1.0], [-1.0]], [0.0, 1.0], [0, 1])


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="params has 3 values and needs 2"):
        mvr.criterion([[1.0]], [0.0], [0, 1, 2])
    for scale in SCALES:
        with pytest.raises(ValueError, match=r"Z has a missing value \(NaN\) at row 1"):
            mvr.criterion([1.0, 2.0], [0.0, 1.0], [0, 1], scale, Z=[1.0, np.nan])
