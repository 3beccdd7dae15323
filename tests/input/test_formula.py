"""fit_formula against the same columns built by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import assert_same_fit, converted, external, in_full_run, mild_sample

import mvr

X, Y = mild_sample(0, 300)
DATA = pd.DataFrame(X, columns=["x", "z", "u"]).assign(
    y=Y,
    g=np.array(list("abc") * 100),
    k=np.arange(300) % 2 * 5,
    w=1 + X[:, 2],
    c=np.arange(300) // 10,
)
DUMMIES = np.column_stack([DATA.x, DATA.g == "b", DATA.g == "c"])


def with_polars_categories(frame):
    import polars as pl

    return pl.from_pandas(frame).cast({"g": pl.Enum(["unused", "a", "b", "c"])})


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d,
        pd.DataFrame.convert_dtypes,
        lambda d: d.set_axis(range(900, 0, -3)),
        lambda d: d.set_axis([0] * 300),
        lambda d: d.astype({"g": pd.CategoricalDtype(["unused", "a", "b", "c", "d"])}),
        lambda d: d.to_dict("list"),
        in_full_run(lambda frame: converted(frame, "polars")),
        in_full_run(with_polars_categories),
        in_full_run(lambda frame: converted(frame, "pyarrow")),
    ],
)
def test_formula_equals_hand_built_columns(convert):
    data = convert(DATA)
    fit = mvr.fit_formula("y ~ x + C(g) | z", data, "exp", weights="w", cov=mvr.Cluster("c"))
    expected = mvr.fit(DUMMIES, Y, "exp", Z=DATA.z, weights=DATA.w, cov=mvr.Cluster(DATA.c))
    assert fit.names == ("Intercept", "x", "C(g)[T.b]", "C(g)[T.c]", "scale:Intercept", "scale:z")
    assert_same_fit(fit, expected)
    assert_allclose(fit.predict_interval(data), expected.predict_interval(DUMMIES, Z=DATA.z))
    assert_allclose(fit.residuals(data), expected.residuals(DUMMIES, Y))


def test_the_scale_has_the_means_terms_by_default():
    assert_same_fit(mvr.fit_formula("y ~ x + g", DATA), mvr.fit(DUMMIES, Y))
    assert_same_fit(mvr.fit_formula("y ~ x + g | 1", DATA), mvr.fit(DUMMIES, Y, Z=np.ones(300)))
    assert_same_fit(mvr.fit_formula("y ~ .", DATA[["x", "y", "z", "u"]]), mvr.fit(X, Y))
    assert mvr.fit_formula("y ~ 0 + x | C(k)", DATA).names == (
        "x",
        "scale:Intercept",
        "scale:C(k)[T.5]",
    )


def test_awkward_column_names():
    data = DATA.rename(columns={"x": "my x", "z": "a.b", "u": "scale"}).assign(log=np.nan, C=np.nan)
    assert_same_fit(mvr.fit_formula("y ~ `my x` + Q('a.b') + scale", data), mvr.fit(X, Y))
    fit = mvr.fit_formula("y ~ np.log(`my x`) + log(scale)", data)
    assert_allclose(fit.predict(data[:2]), fit.beta[0] + np.log(X[:2, [0, 2]]) @ fit.beta[1:])


def test_prediction_reuses_the_fitted_encodings():
    fit = mvr.fit_formula(
        "np.exp(y / 5) ~ center(x) + bs(z, df=4) + g | scale(u) + C(k)", DATA, "exp"
    )
    for method in fit.predict, fit.predict_std, fit.predict_interval:
        batch = method(DATA)
        for rows in DATA[4:5], DATA.iloc[4], DATA.iloc[4:5, ::-1], DATA[4:5].astype({"k": float}):
            assert_allclose(method(rows), batch[4:5])
    assert_allclose(fit.predict(DATA[["g", "z", "x"]]), np.exp(Y / 5) - fit.residuals(DATA))
    with pytest.raises(ValueError, match="X has no column 'g'"):
        fit.predict(DATA[["x", "z"]])


def test_an_unseen_category_is_refused_in_either_part():
    fit = mvr.fit_formula("y ~ x + g | C(k)", DATA)
    with pytest.raises(ValueError, match=r"X has a category that the fit never saw: \{'new'\}"):
        fit.predict(DATA.assign(g="new"))
    for method in fit.predict_std, fit.predict_interval:
        with pytest.raises(ValueError, match=r"never saw: .*7"):
            method(DATA.assign(k=7))


@pytest.mark.parametrize("dtype", ["int32", "Int32", "int64"])
@pytest.mark.parametrize("term", ["I(n**2)", "I(n**5)", "n:m"])
def test_integers_do_not_overflow(dtype, term):
    whole = DATA.assign(n=np.round(50_000 * (1 + DATA.x)), m=np.round(50_000 * (1 + DATA.z)))
    integers = whole.astype({"n": dtype, "m": dtype})
    fit, expected = (mvr.fit_formula(f"y ~ {term}", data) for data in (integers, whole))
    assert_array_equal(fit.params, expected.params)
    assert_array_equal(fit.predict(integers), expected.predict(whole))


@pytest.mark.parametrize("column", ["y", "x", "g", "z", "w", "c"])
def test_missing_rows_do_not_shape_the_encodings(column):
    data = DATA.assign(g=DATA.g.mask(DATA.index == 8, "only here"), u=np.nan)
    data[column] = data[column].mask(data.index == 8)
    model = {"formula": "y ~ center(x) + g | z", "weights": "w", "cov": mvr.Cluster("c")}
    with pytest.raises(ValueError, match=r"missing value.* at row 8"):
        mvr.fit_formula(data=data, **model)
    fit = mvr.fit_formula(data=data, missing="drop", **model)
    assert fit.dropped_rows.tolist() == [8]
    assert_same_fit(fit, mvr.fit_formula(data=data.drop(index=8), **model))


def test_a_category_of_zero_weight_is_left_out():
    fit = mvr.fit_formula("y ~ x + g", DATA.assign(w=DATA.g != "a"), weights="w")
    assert_same_fit(fit, mvr.fit_formula("y ~ x + g", DATA[DATA.g != "a"]))


def test_time_may_be_a_column_name():
    shuffled = DATA.assign(t=pd.date_range("2020", periods=300)).sample(frac=1, random_state=0)
    assert_same_fit(
        mvr.fit_formula("y ~ x", shuffled, cov=mvr.HAC(3, "t")), mvr.fit(DATA.x, Y, cov=mvr.HAC(3))
    )


@pytest.mark.parametrize(
    ("scale", "estimate", "se"), [("linear", -0.063, 0.026), ("exp", -0.062, 0.027)]
)
def test_panel_8_with_every_coloniser(scale, estimate, se):
    data = external("reversal_of_fortune.csv")
    formula = "logpgp95 ~ sjb1500 + " + " + ".join(data.filter(like="f_").columns)
    with pytest.warns(mvr.BoundaryWarning):
        fit = mvr.fit_formula(formula, data, scale, collinear="drop", cov="HC0")
    assert_allclose([fit.beta[1], fit.se[1]], [estimate, se], atol=6e-4)
    assert data.shortnam[fit.boundary].tolist() == ["IDN"]
    assert "dropped from the mean: f_belg, f_italy, f_germ." in str(fit.summary())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("x + z", {}, "must be 'y ~ mean'"),
        ("y ~ x | z | u", {}, "must be 'y ~ mean'"),
        ("g ~ x", {}, "one numeric column"),
        ("y ~ (x", {}, "formula is not valid"),
        ("y ~ x | 0", {}, "Z has no column for the scale"),
        ("y ~ center(np.log(x - 0.5))", {"missing": "drop"}, "is NaN on every row"),
        ("y ~ t", {"data": DATA.assign(t=pd.Timestamp(2020, 1, 1))}, "dates"),
        ("y ~ nope", {}, "nope"),
        ("y ~ np.log(x - 0.5)", {}, r"missing value \(NaN\) at row 1, column 'np.log"),
        ("y ~ x", {"weights": "nope"}, "no column 'nope'"),
        ("y ~ x", {"weights": DATA.w[::-1]}, "indexes of data and weights differ"),
        ("y ~ x", {"Z": X}, "takes no Z"),
        ("y ~ x", {"data": X}, "data must be a data frame"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mvr.fit_formula(formula, **{"data": DATA, **options})


def test_a_column_keeps_the_kind_that_it_had_in_the_fit():
    data = DATA.assign(level=DATA.k.astype("category"), flag=(DATA.u > 0.5).astype("category"))
    fit = mvr.fit_formula("y ~ x + level + flag + g", data)
    plain = data.astype({"level": int, "flag": bool, "x": "category"})
    assert_allclose(fit.predict(plain), fit.predict(data))
    assert_allclose(fit.predict(plain.iloc[1].to_dict()), fit.predict(data)[1:2])
    with pytest.raises(ValueError, match=r"never saw: .*99"):
        fit.predict(data.assign(g=99))
    with pytest.raises(TypeError, match="column 'x' is text"):
        fit.predict(data.assign(x="a"))


@pytest.mark.parametrize("term", ["C(id)", "C( id )", "C(`id`, contr.treatment)"])
def test_huge_identifiers_stay_apart(term):
    data = DATA.assign(id=np.arange(300) % 3 + 2**60)
    fit = mvr.fit_formula(f"y ~ x + {term}", data)
    assert_same_fit(fit, mvr.fit(DUMMIES, Y))
    assert_allclose(fit.predict(data[2:3]), fit.predict(data)[2:3])


def test_methods_of_a_column():
    fit = mvr.fit_formula("y ~ I(g.isin(['a'])) | x.clip(0.2, 0.8)", DATA)
    expected = mvr.fit(DATA.g == "a", Y, Z=DATA.x.clip(0.2, 0.8))
    assert_same_fit(fit, expected)
    assert_allclose(fit.predict_std(DATA), expected.predict_std(DATA.x.clip(0.2, 0.8)))


def test_a_lag_never_skips_a_row():
    fit = mvr.fit_formula("y ~ lag(x)", DATA, missing="drop")
    assert_same_fit(fit, mvr.fit(X[:-1, 0], Y[1:]))
    with pytest.raises(ValueError, match="would skip row 10"):
        mvr.fit_formula("y ~ lag(x)", DATA.assign(y=DATA.y.mask(DATA.index == 10)), missing="drop")


@pytest.mark.parametrize("term", ["lag(x)", "lag(x, 2)", "I(x.diff())"])
def test_a_wild_test_finds_the_lags_in_the_fits_own_rows(term):
    column = DATA.x.diff() if "diff" in term else DATA.x.shift(1 + ("2" in term))
    data, tests = DATA.assign(before=column), []
    for name in term, "before":
        fit = mvr.fit_formula(f"y ~ {name} + z", data, "exp", missing="drop")
        tests.append(fit.wild_test("z", data, reps=49, seed=0, alpha=None)[:2])
    assert_allclose(*tests)


def test_a_lag_of_rows_out_of_the_order_of_time_is_refused():
    data, options = DATA.assign(t=np.arange(len(Y))), {"missing": "drop", "cov": mvr.HAC(3, "t")}
    assert mvr.fit_formula("y ~ lag(x)", data, **options).converged
    with pytest.raises(ValueError, match="not in the order of HAC's time"):
        mvr.fit_formula("y ~ lag(x)", data[::-1], **options)


def test_raw_values_in_place_of_encoded_columns_are_refused():
    fit = mvr.fit_formula("y ~ x", DATA)
    loaded = mvr.Fit.from_json(fit.to_json())
    for each, values in (fit, np.array([0.3, 0.6])), (loaded, [0.3, 0.6]), (loaded, DATA.x[:2]):
        with pytest.raises(ValueError, match="Intercept, but that is not 1 at row 0"):
            each.predict(values)
    assert_allclose(loaded.predict([1, 0.6]), fit.predict({"x": [0.6]}))
    with pytest.raises(ValueError, match=r"the same columns \(Intercept, x\)"):
        loaded.predict([0.1, 0.3, 0.6])
    with pytest.raises(ValueError, match="encoded columns Intercept, x"):
        loaded.predict({"x": [0.6]})
    panel = mvr.Fit.from_json(mvr.fit_formula("y ~ x + fe(g)", DATA).to_json())
    with pytest.raises(ValueError, match="encoded columns Intercept, x"):
        panel.predict_interval(DATA)


def test_influence_takes_the_weights_as_the_fit_did():
    data = DATA.assign(w=DATA.w.mask(DATA.index == 3))
    fit = mvr.fit_formula("y ~ x", data, weights="w", missing="drop", cov="HC0")
    influence = fit.influence(data, weights="w")
    assert np.isnan(influence[3]).all()
    assert_allclose(np.sqrt(np.nansum(influence**2, axis=0)) / fit.nobs, fit.se, rtol=1e-6)


@pytest.mark.parametrize("dot", [".", ". - w", ". - w - y"])
def test_a_dot_leaves_out_the_weights_and_the_absorbed_effects(dot):
    data = DATA[["y", "x", "w", "c"]]
    fit = mvr.fit_formula(f"y ~ {dot} + fe(c)", data, "exp", weights="w")
    assert_same_fit(fit, mvr.fit_formula("y ~ x + fe(c)", data, "exp", weights="w"))


def test_a_dot_does_not_say_whether_the_clusters_are_a_regressor():
    data, cov = DATA[["y", "x", "c"]], mvr.Cluster("c")
    with pytest.raises(ValueError, match=r"'\.' includes 'c', which is also in groups"):
        mvr.fit_formula("y ~ .", data, cov=cov)
    assert mvr.fit_formula("y ~ . - `c` | 1", data, cov=cov).names[1:-1] == ("x",)
    assert mvr.fit_formula("y ~ . + `c` | 1", data, cov=cov).names[1:-1] == ("x", "c")
