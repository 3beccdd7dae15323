"""fit_many gives what fit gives, one fit at a time."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import SCALES, mild_sample, paper_sample, quiet_fit

import mvr

X, Y = (np.stack(part) for part in zip(*(mild_sample(seed) for seed in range(40)), strict=True))


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.filterwarnings("ignore::mvr.BoundaryWarning")
def test_each_fit_is_the_single_fit_to_the_bit(scale, threads):
    rng = np.random.default_rng(0)
    Xs, Ys = zip(*(paper_sample(rng, 60, 2) for _ in range(100)), strict=True)
    fits = mvr.fit_many(Xs, Ys, scale, threads=threads)
    singles = [quiet_fit(x, y, scale) for x, y in zip(Xs, Ys, strict=True)]
    numbers = "params beta gamma se cov zvalues pvalues loss ols_loss n_iter nobs converged"
    for name in numbers.split():
        assert_array_equal(getattr(fits, name), [getattr(fit, name) for fit in singles])
    # A batch takes so many quantiles of t from a series.
    assert_allclose(fits.conf_int(), [fit.conf_int() for fit in singles], rtol=1e-11)
    assert [rows.tolist() for rows in fits.boundary] == [fit.boundary.tolist() for fit in singles]
    assert [str(fit.summary()) for fit in fits] == [str(fit.summary()) for fit in singles]
    assert fits.names == singles[0].names


@pytest.mark.parametrize("x_shared", [True, False])
@pytest.mark.parametrize("z_shared", [True, False])
def test_shared_and_separate_regressors(x_shared, z_shared):
    Z = X[..., :1].astype(np.float32)
    fits = mvr.fit_many(X[0] if x_shared else X, np.asfortranarray(Y), Z=Z[0] if z_shared else Z)
    single = mvr.fit(X[0 if x_shared else -1], Y[-1], Z=Z[0 if z_shared else -1])
    assert_array_equal(fits[-1].cov, single.cov)


def test_bad_fits_spoil_only_themselves_under_one_warning():
    x, y = X.copy(), Y.copy()
    y[0, 5] = np.nan
    x[1, :, 2] = x[1, :, 0]
    y[2] = 3
    y[3] = x[3, :, 0]
    x[4, :, 1] = 1
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fits = mvr.fit_many(x, y, "exp")
    assert [w.category for w in caught] == [mvr.ConvergenceWarning]
    assert "2 with collinear (fits 1, 4)" in str(caught[0].message)
    reasons = ["not_finite", "collinear", "constant_y", "exact_fit", "collinear"]
    assert fits.status.tolist() == reasons + ["ok"] * 35
    for values in fits.params, fits.se, fits.cov, fits.loss:
        assert np.isnan(values[:5]).all()
    assert_array_equal(fits.cov[5:], mvr.fit_many(X[5:], Y[5:], "exp").cov)
    with pytest.raises(ValueError, match="fit 2 has no result: constant_y"):
        fits[2]


def test_a_batch_of_nothing_but_failures():
    with pytest.warns(mvr.ConvergenceWarning):
        assert mvr.fit_many(X, 0 * Y).params.shape == (40, 8)


def test_starts_for_all_or_for_each():
    fits = mvr.fit_many(X, Y, "exp", cov=None)
    assert not mvr.fit_many(X, Y, "exp", start=fits).n_iter.any()
    assert_allclose(mvr.fit_many(X, Y, "exp", start=fits[0]).params, fits.params, atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"Y": Y[0]}, "Y has shape"),
        ({"X": X[0], "Y": Y.T}, r"Y has shape \(200, 40\) .* pass Y.T"),
        ({"X": X[0, :9]}, r"X has shape \(9, 3\); beside Y"),
        ({"Z": X[:3]}, "Z has shape"),
        ({"start": np.ones((3, 8))}, "start has shape"),
        ({"start": np.ones(7)}, "start has the wrong length"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        mvr.fit_many(**{"X": X, "Y": Y, **arguments})


@pytest.mark.parametrize(
    "options",
    [
        {"cov": "HC3"},
        {"cov": mvr.Cluster(np.arange(200) % 9), "weights": np.arange(200) % 3},
        {"cov": mvr.HAC(), "efficient": True},
        {"assume": "mean", "counts": np.arange(200) % 3, "scale": mvr.Power(2)},
    ],
)
def test_options_carry_over(options):
    fits, single = mvr.fit_many(X, Y, **options), mvr.fit(X[7], Y[7], **options)
    assert_array_equal(fits.conf_int()[7], single.conf_int())
    assert str(fits[7].summary()) == str(single.summary())


def test_each_fit_drops_its_own_rows_and_columns():
    x, y = np.concatenate([X, 2 * X[..., :1]], axis=2), Y.copy()
    x[3, :, 1], y[5, 8] = 0, np.nan
    options = {"missing": "drop", "collinear": "drop"}
    weights = np.random.default_rng(0).uniform(1, 2, Y.shape)
    fits = mvr.fit_many(x, y, weights=weights, **options)
    assert fits.dropped_columns == ("x4", "scale:x4")
    assert_array_equal(np.argwhere(np.isnan(fits.se)), [[3, 2], [3, 6]])
    for i in 3, 5:
        single = mvr.fit(x[i], y[i], weights=weights[i], **options)
        assert str(fits[i].summary()) == str(single.summary())
        assert_array_equal(fits.params[i][~np.isnan(fits.se[i])], single.params)
    with pytest.raises(ValueError, match="a batch of refits"):
        mvr.fit_many(X, Y, cov=mvr.Bootstrap())


def test_a_column_that_is_constant_in_one_data_set_is_dropped_there():
    x = X.copy()
    x[4, :, 1] = 7
    fits = mvr.fit_many(x, Y, "exp", collinear="drop")
    assert fits[4].dropped_columns == ("x2", "scale:x2")
    assert_allclose(fits[4].params, mvr.fit(x[4][:, [0, 2]], Y[4], "exp").params)


def test_the_columns_of_a_pandas_y_must_match_the_index_of_x():
    frame = pd.DataFrame(X[0])
    with pytest.raises(ValueError, match="indexes of each row of Y and X differ"):
        mvr.fit_many(frame, frame.sample(frac=1, random_state=0).T)


def test_that_holds_beside_a_constant_z_too():
    x = X.copy()
    x[4, :, 1] = 7
    fits = mvr.fit_many(x, Y, Z=np.ones(200), collinear="drop")
    assert_allclose(fits[4].params, mvr.fit(x[4][:, [0, 2]], Y[4], Z=np.ones(200)).params)


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::mvr.ConvergenceWarning")
@pytest.mark.parametrize("scale", ["linear", "exp"])
@pytest.mark.parametrize("shrink", [False, True])
@pytest.mark.parametrize("dropped", ["none", "some", "all"])
def test_a_batch_predicts_as_its_fits_do(scale, shrink, dropped):
    x, y = X[:6].copy(), Y[:6].copy()
    y[2] = 1
    copied = {"none": slice(0), "some": slice(4, 6), "all": slice(6)}[dropped]
    x[copied, :, 2] = x[copied, :, 0]
    fits = mvr.fit_many(x, y, scale, shrink=shrink, collinear="drop")
    new = np.concatenate([x[:, :3], -30 * x[:, :1], 30 * x[:, :1], X[:6, :1]], axis=1)
    for again in fits, pickle.loads(pickle.dumps(fits)):
        for name in "predict", "predict_std":
            shared, own = getattr(again, name)(new[0]), getattr(again, name)(new)
            assert np.isnan([shared[2], own[2]]).all()
            for i in 0, 1, 3, 4, 5:
                method = getattr(fits[i], name)
                assert_allclose([shared[i], own[i]], [method(new[0]), method(new[i])])


def test_a_batch_names_the_rows_that_it_cannot_predict():
    fits, new = mvr.fit_many(X[:3], Y[:3]), X[:3, :2].copy()
    new[2, 1] = -100
    with pytest.warns(RuntimeWarning, match="undefined at row 1 of fit 2"):
        assert_array_equal(
            np.argwhere(np.isnan(fits.predict_interval(new, kind="std")[..., 0])), [[2, 1]]
        )
    with pytest.raises(ValueError, match=r"needs \(n, 3\) .* or \(3, n, 3\)"):
        fits.predict(new[:2])


@pytest.mark.parametrize("cov", ["HC0", None])
@pytest.mark.parametrize("part", [slice(3, 9), slice(None, None, -7), slice(5, 5), [7, 3, 7], []])
def test_a_slice_is_a_batch(cov, part):
    fits = mvr.fit_many(X, Y, "exp", cov=cov)
    for sliced in fits[part], pickle.loads(pickle.dumps(fits[part])):
        assert_array_equal(sliced.params, fits.params[part])
        assert_allclose(sliced.predict_std(X[0]), fits.predict_std(X[0])[part])
        assert [fit.to_json() for fit in sliced] == [
            fit.to_json() for fit in map(fits.__getitem__, np.arange(40)[part])
        ]


@pytest.mark.parametrize(
    "cov",
    [mvr.Cluster(np.arange(200) // 20), mvr.HAC(), mvr.HAC(2), mvr.HAC(time=np.arange(200) % 100)],
)
def test_fits_that_leave_out_different_rows_have_their_own_groups(cov):
    y = Y[:5].copy()
    y[1, [3, 103, 150]] = y[2, 20:140] = y[4, 2:] = np.nan
    with pytest.warns(mvr.ConvergenceWarning, match="1 with too_few_rows"):
        fits = mvr.fit_many(X[:5], y, "exp", cov=cov, missing="drop")
    for i in range(4):
        single = mvr.fit(X[i], y[i], "exp", cov=cov, missing="drop")
        for again in fits, pickle.loads(pickle.dumps(fits)):
            assert_allclose(again.conf_int()[i], single.conf_int())
            assert_allclose(again.pvalues[i], single.pvalues)
            assert str(again[i].summary()) == str(single.summary())


def test_a_fit_that_is_left_with_one_cluster_has_no_result():
    weights = np.array([np.ones(200), np.arange(200) < 100])
    with pytest.warns(mvr.ConvergenceWarning, match="too_few_rows"):
        fits = mvr.fit_many(X[0], Y[:2], weights=weights, cov=mvr.Cluster(np.arange(200) // 100))
    assert fits.status.tolist() == ["ok", "too_few_rows"]


def test_an_index_that_a_batch_cannot_take():
    fits = mvr.fit_many(np.arange(30.0), np.random.default_rng(0).normal(size=(3, 30)), "exp")
    with pytest.raises(IndexError, match="no fit 3"):
        fits[3]
    for index in "a", ["a"], (0, 1), [[0]], 0.5:
        with pytest.raises(TypeError, match="a number, a slice, a mask or a list"):
            fits[index]
    assert fits[-1].loss == fits.loss[2]


@pytest.mark.parametrize("options", [{}, {"cov": None}, {"cov": mvr.Cluster(np.arange(50) % 9)}])
@pytest.mark.parametrize("shape", [(50, 2), (0, 50, 2)])
def test_a_batch_of_no_fits(shape, options):
    """As when a screening leaves no outcome to confirm."""
    fits = mvr.fit_many(np.ones(shape), np.empty((0, 50)), missing="drop", **options)
    assert (len(fits), fits.params.shape) == (0, (0, 6))
    assert fits.predict(np.ones((4, 2))).shape == (0, 4)
    assert len(fits.to_frame()) == len(pickle.loads(pickle.dumps(fits))) == 0
