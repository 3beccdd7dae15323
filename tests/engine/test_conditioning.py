"""The same fit in any units, and from any basis of the columns."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import with_constant
from samples import SCALES, boundary_sample, mild_sample, paper_sample, quiet_fit

import mvr

pytestmark = pytest.mark.usefixtures("each_instruction_set")


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("constant", ["mixed in", "added"])
@pytest.mark.parametrize("optimum", ["interior", "boundary"])
@pytest.mark.filterwarnings("ignore:the scale is zero")
def test_mixing_with_condition_number_1e8(scale, seed, constant, optimum):
    rng = np.random.default_rng(seed)
    X, y = paper_sample(rng, 500, 1) if optimum == "interior" else boundary_sample(seed, 160)
    X = with_constant(X) if constant == "mixed in" else X
    k = X.shape[1]
    left, right = (np.linalg.qr(rng.standard_normal((k, k)))[0] for _ in range(2))
    mixed = X @ (left * np.logspace(0, -8, k)) @ right
    fit, other = quiet_fit(X, y, scale), quiet_fit(mixed, y, scale)
    assert len(other.params) == 10
    assert_array_equal(other.boundary, fit.boundary)
    assert np.abs(other.predict(mixed) - fit.predict(X)).max() < 1e-5 * fit.ols_loss
    assert np.abs(other.predict_std(mixed) - fit.predict_std(X)).max() < 1e-5 * fit.ols_loss
    if len(fit.boundary) == 0:
        assert_allclose(other.het_test().statistic, fit.het_test().statistic, rtol=1e-5)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("y_unit", [1e-100, 1, 1e100])
@pytest.mark.parametrize(
    "x_units", [(1e-100, 1, 1e100), (1e100,) * 3, (1e-100,) * 3, (1e200, 1e-200, 1)]
)
def test_extreme_units(scale, y_unit, x_units):
    X, y = mild_sample(0)
    fit, other = mvr.fit(X, y, scale), mvr.fit(X * x_units, y * y_unit, scale)
    beta_units = y_unit / np.r_[1, x_units]
    units = np.r_[beta_units, beta_units / (y_unit if scale == "exp" else 1)]
    shift = np.log(y_unit) * (np.arange(8) == 4) if scale == "exp" else 0
    assert_allclose(other.params / units - shift, fit.params, atol=1e-10)
    assert_allclose(other.se / units, fit.se, rtol=1e-10)
    assert_allclose(other.loss / y_unit, fit.loss, rtol=1e-12)
    R = np.eye(8)[[1, 3, 6]]
    assert_allclose(other.wald_test(R).statistic, fit.wald_test(R).statistic, rtol=1e-9)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("constant", ["added", "column", "dummies"])
def test_timestamps_and_years(scale, constant):
    X, y = mild_sample(0)
    X, y = np.round(1000 * X), np.round(1000 * y)
    odd = np.arange(200)[:, None] % 2
    extra = {
        "added": odd,
        "column": np.hstack([odd, 0 * odd + 3]),
        "dummies": np.hstack([odd, 1 - odd]),
    }
    options = {"intercept": False} if constant == "column" else {}
    near = mvr.fit(np.hstack([X, extra[constant]]), y, scale, **options)
    far = np.hstack([X + [1.7e12, 2000, 1.7e9], extra[constant]])
    far = mvr.fit(far, y + 1e12, scale, **options)
    slopes = [i for i, name in enumerate(near.names) if name[-2:] in ("x1", "x2", "x3")]
    assert_allclose(far.params[slopes], near.params[slopes], rtol=1e-9)
    assert_allclose(far.se[slopes], near.se[slopes], rtol=1e-9)


@pytest.mark.parametrize("scale", SCALES)
def test_noise_a_billionth_of_the_signal(scale):
    X, y = mild_sample(0)
    fit, other = mvr.fit(X, y, scale), mvr.fit(X, y + 1e9 * X[:, 0], scale)
    assert_allclose(other.params - 1e9 * np.eye(8)[1], fit.params, atol=1e-6)
    assert_allclose(other.se, fit.se, rtol=1e-6)


def test_a_polynomial_of_degree_ten_is_not_collinear():
    rng = np.random.default_rng(0)
    x = rng.uniform(3, 9, 300)
    y = np.sin(x) + 0.1 * rng.standard_normal(300)
    powers = x[:, None] ** np.arange(1, 11)
    fit = mvr.fit(powers, y, Z=np.ones(300))
    assert_allclose(fit.predict(powers), np.polynomial.Legendre.fit(x, y, 10)(x), atol=1e-6)


@pytest.mark.parametrize("spread", [1e-1, 1e-3, 1e-6])
def test_collinear_columns_that_nearly_make_up_a_constant_are_refused(spread):
    rng = np.random.default_rng(0)
    a, b = rng.integers(2, size=(2, 600))
    x = np.column_stack([a, 1 - a, b, 1 - b]) * (1 + spread * (a + 2.3 * b + a * b / 100))[:, None]
    with pytest.raises(ValueError, match="collinear columns"):
        mvr.fit(x, rng.normal(size=600), Z=np.ones(600), intercept=False)
