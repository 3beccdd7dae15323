"""Labels, masks and types mean to mvr what they mean to the library that holds them."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import assert_same_fit, mild_sample

import mvr
from mvr.sklearn import MVRegressor

X, Y = mild_sample(0, 300, 2)
ROW = np.arange(300)
DATA = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": Y})
OUTCOMES = pd.DataFrame([Y, Y + X[:, 0]], index=["u", "v"])
WEIGHTS = 1 + 0 * OUTCOMES + ROW % 3
FRAME, HIDDEN = DATA[["a", "b"]], np.ma.masked_equal(np.where(ROW < 5, -999, Y), -999)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": WEIGHTS.iloc[:, ::-1]}, "each row of Y and weights differ, first at row 0"),
        ({"weights": WEIGHTS[::-1]}, "Y and weights differ, first at fit 0"),
        ({"Y": [DATA.y, DATA.y[::-1]]}, "first at row 0 of fit 1"),
        ({"X": X, "Y": [DATA.y, DATA.y[::-1]]}, r"Y\[0\] and Y\[1\] have their rows in different"),
        ({"X": [FRAME, FRAME[::-1]]}, "first at row 0 of fit 1"),
        ({"X": [FRAME, DATA[["b", "y"]]]}, r"X\[0\] has the columns a, b and X\[1\] has b, y"),
        ({"weights": pd.DataFrame(WEIGHTS.to_numpy())}, "Y and weights differ, first at fit 0"),
    ],
)
def test_a_batch_checks_every_label(arguments, message):
    with pytest.raises(ValueError, match=message):
        mvr.fit_many(**{"X": FRAME, "Y": OUTCOMES} | arguments)


def test_labels_that_agree_or_can_be_matched_give_the_fit():
    halves = DATA[:150], DATA[150:]
    fits = mvr.fit_many([h[["a", "b"]] for h in halves], [h.y for h in halves], "exp")
    assert_array_equal(fits.params, mvr.fit_many(X, Y, "exp", by=ROW // 150).params)
    swapped = mvr.fit_many(
        [DATA[:150][["a", "b"]], DATA[150:][["b", "a"]]], Y.reshape(2, -1), "exp"
    )
    assert_array_equal(swapped.params, fits.params)


def test_the_advice_on_a_batch_aligns_it():
    with pytest.raises(ValueError, match=r"as with X.loc\[Y.columns\]"):
        mvr.fit_many(FRAME[::-1], OUTCOMES)
    assert mvr.fit_many(FRAME[::-1].loc[OUTCOMES.columns], OUTCOMES).converged.all()


class Variable:
    """Like netCDF's, it is no array, and gives a masked one."""

    def __array__(self, dtype=None, copy=None):
        return HIDDEN


@pytest.mark.parametrize("y", [HIDDEN, Variable(), list(HIDDEN), HIDDEN.tolist()], ids=type)
def test_a_mask_is_kept_in_any_container(y):
    expected = mvr.fit(X[5:], Y[5:])
    assert_same_fit(mvr.fit(X, y, missing="drop"), expected)
    assert_same_fit(mvr.fit_many(X, [y, y], missing="drop")[1], expected)
    with pytest.raises(ValueError, match="NaN"):
        MVRegressor().fit(X, y)


def through_stata(data, labels=None, **options):
    data.to_stata(file := io.BytesIO(), write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)


def test_statas_missing_values():
    data = through_stata(DATA.assign(a=DATA.a.mask(ROW < 5)), convert_missing=True)
    expected = mvr.fit(X[5:], Y[5:])
    assert_same_fit(mvr.fit(data[["a", "b"]], data.y, missing="drop"), expected)
    assert_same_fit(mvr.fit_formula("y ~ a + b", data, missing="drop"), expected)


def test_statas_numbers_with_one_label():
    years = (6 + ROW % 15).astype(np.int8)
    data = through_stata(DATA.assign(years=years), {"years": {20: "20 or more"}})
    with pytest.raises(ValueError, match=r"'20 or more'.*convert_categoricals=False"):
        mvr.fit_formula("y ~ years | 1", data)
    assert len(mvr.fit_formula("y ~ C(years) | 1", data).beta) == 15


DOSES = DATA.assign(dose=np.tile([0.1, 0.2, 0.3, 0.7], 75))


@pytest.mark.parametrize(
    "code",
    [
        "dose > 0.2",
        "dose == 0.7",
        "a * (dose <= 0.2)",
        "dose.between(0.2, 0.3)",
        "np.where(dose >= 0.7, a, 0)",
        "np.floor(dose * 10)",
        "(dose * 10).astype(int)",
    ],
)
@pytest.mark.parametrize(("fitted", "new"), [("f4", "f4"), ("f4", "f8"), ("f8", "f4")])
def test_a_step_sees_float32_as_pandas_does(code, fitted, new):
    data = DOSES.astype({"dose": fitted})
    column = np.asarray(eval(code, {"np": np, **data}), float)
    fit, expected = mvr.fit_formula(f"y ~ I({code})", data, "exp"), mvr.fit(column, Y, "exp")
    assert_same_fit(fit, expected)
    again = pickle.loads(pickle.dumps(fit))
    assert_allclose(again.predict(DOSES.astype({"dose": new})), expected.predict(column))


def test_all_else_is_computed_in_doubles():
    data = DATA.assign(year=(2000 + 20 * DATA.a).astype(np.float32))
    fits = (mvr.fit_formula("y ~ I(year**3 - 8e9)", d) for d in (data, data.astype(float)))
    assert_array_equal(*(fit.params for fit in fits))


def test_large_integers_are_compared_exactly():
    data = DATA.assign(key=2**60 + ROW % 3)
    assert_same_fit(mvr.fit_formula(f"y ~ I(key == {2**60 + 1})", data), mvr.fit(ROW % 3 == 1, Y))


TIMES = DATA.assign(t=pd.date_range("2024-01-01", periods=300, freq="7h", tz="Europe/Oslo"))


@pytest.mark.parametrize(
    "term", ["I(t.astype('int64') / 1e9)", "I(t.dt.hour)", "C(t.dt.day_of_week)"]
)
@pytest.mark.parametrize(
    "change",
    [lambda t: t.dt.as_unit("s"), lambda t: t.dt.tz_convert("Asia/Tokyo"), lambda t: t.astype("O")],
)
def test_new_times_are_brought_to_the_fits_type(term, change):
    fit = pickle.loads(pickle.dumps(mvr.fit_formula(f"y ~ {term} | 1", TIMES)))
    assert_allclose(fit.predict(TIMES.assign(t=change(TIMES.t))), fit.predict(TIMES))
    with pytest.raises(TypeError, match=r"'t' was .* in the zone Europe/Oslo.*no time zone"):
        fit.predict(TIMES.assign(t=TIMES.t.dt.tz_localize(None)))
    with pytest.raises(TypeError, match=r"now it holds int64"):
        fit.predict(TIMES.assign(t=ROW))


@pytest.mark.parametrize("term", ["I(grade >= 'mid')", "I(grade.cat.codes)"])
def test_new_categories_are_brought_to_the_fits_order(term):
    grade = pd.Categorical.from_codes(ROW % 3, ["low", "mid", "high"], ordered=True)
    fit = mvr.fit_formula(f"y ~ {term}", data := DATA.assign(grade=grade))
    for new in ["high"], pd.Categorical(["high"]):
        assert_allclose(fit.predict({"grade": new}), fit.predict(data)[2])


@pytest.mark.parametrize("scale", ["exp", "softplus"])
def test_a_scale_without_a_constant(scale):
    with pytest.raises(ValueError, match=r"on the units of y.*'y ~ 0 \+ x \| 1 \+ x'"):
        mvr.fit_formula("y ~ 0 + a", DATA, scale)
    with pytest.warns(mvr.ConvergenceWarning, match="2 with no_positive_scale.*needs a constant"):
        mvr.fit_many(X, OUTCOMES, scale, intercept=False)
    model, with_ones = MVRegressor(scale, fit_intercept=False), np.column_stack([X[:, 0] ** 0, X])
    assert_same_fit(model.fit(X, Y).result_, mvr.fit(X, Y, scale, Z=with_ones, intercept=False))
    assert_allclose(model.predict(X, True)[1], model.result_.predict_std(X))
    mvr.fit_formula("y ~ 0 + a | 1 + a", DATA, scale)
    mvr.fit_formula("y ~ 0 + C(a > 0.5)", DATA, scale)


@pytest.mark.parametrize("value", [2.5, 0.1, -1, 1e9])
def test_a_constant_column_that_is_not_1_has_no_effect(value):
    x = FRAME.assign(rate=value)
    with pytest.raises(ValueError, match=r"X is collinear.*'rate' is constant"):
        mvr.fit(x, Y)
    with pytest.raises(ValueError, match=r"Z is collinear.*'rate' is constant"):
        mvr.fit(X, Y, Z=x, weights=ROW % 3)
    with pytest.warns(mvr.ConvergenceWarning, match="2 with collinear"):
        mvr.fit_many(x, OUTCOMES)
    assert_same_fit(mvr.fit(x, Y, collinear="drop"), mvr.fit(X, Y))
    mvr.fit(x.assign(rate=1), Y)


@pytest.mark.parametrize("number", [101, 101.0, np.int64(101)])
def test_one_label_as_a_number_and_as_text(number):
    data = DATA.assign(k=pd.Series([number, "101", "102", "103"] * 75, dtype=object))
    with pytest.raises(ValueError, match="differ only by spaces, type"):
        mvr.fit_formula("y ~ a", data, cov=mvr.Cluster("k"))
    with pytest.raises(ValueError, match=r"the levels .*101.* and .*101|numbers as text"):
        mvr.fit_formula("y ~ k", data)


DATED = DATA.assign(a=DATA.a.astype(object).mask(ROW == 7, pd.Timestamp("2024-03-04")))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: mvr.fit_formula("y ~ a + s + t", DATA.assign(s=ROW, t=ROW + 1.7e9)),
            "collinear columns: 'Intercept', 's', 't';",
        ),
        (lambda: mvr.fit_formula("y ~ a + (1 | b)", DATA), r"^[^\x1b]*write fe\(g\)$"),
        (lambda: mvr.fit([[1.5, 2]] * 7 + [[4.8, "12"]], Y[:8]), "'12' at row 7, column 1"),
        (lambda: mvr.fit(DATED[["a"]], Y), "2024-03-04.* at row 7"),
        (lambda: mvr.fit_formula("y ~ np.log(a)", DATED), "2024-03-04.* at row 7"),
        (lambda: mvr.fit_formula("y ~ a", DATA).predict({"a": [1, None]}), "row 1, column 'a'"),
    ],
)
def test_a_message_names_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_finer_time_is_cut_short_only_where_its_ticks_count():
    data = DATA.assign(t=pd.to_timedelta(ROW, "s").as_unit("s"))
    new = {"t": pd.to_timedelta([1500], "ms").as_unit("ms")}
    for code, seconds in ("t.dt.total_seconds()", 1.5), ("t.astype('int64')", 1):
        fit = mvr.fit_formula(f"y ~ I({code}) | 1", data)
        assert_allclose(fit.predict(new), fit.beta @ [1, seconds])


def test_labels_whose_missing_values_have_no_hash():
    data = through_stata(DATA.assign(k=np.where(ROW < 5, np.nan, ROW % 30)), convert_missing=True)
    expected = mvr.fit(X[5:], Y[5:], cov=mvr.Cluster(ROW[5:] % 30))
    for labels in data.k, list(np.ma.array(ROW % 30, mask=ROW < 5)):
        assert_same_fit(mvr.fit(X, Y, cov=mvr.Cluster(labels), missing="drop"), expected)


def test_a_formula_takes_any_byte_order():
    data = DATA.assign(m=(5 * X[:, 0]).astype(">f4"))
    assert_same_fit(mvr.fit_formula("y ~ np.floor(m)", data), mvr.fit(np.floor(5 * X[:, 0]), Y))
