"""Labels are never rounded, and names are neither ignored nor misread."""

import pickle
from decimal import Decimal
from itertools import permutations, product

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from samples import assert_same_fit, mild_sample

import mvr
from mvr.sklearn import MVRegressor

pytestmark = pytest.mark.filterwarnings("ignore:HC0 does not count")

X, Y = mild_sample(0, 240, 2)
ROW = np.arange(240)
UNIT, KEPT = ROW // 6, ROW != 7
LARGE = [
    1_600_000_000_000_000_001 + int(u) if kept else None for u, kept in zip(UNIT, KEPT, strict=True)
]
COLUMNS = {
    "list": lambda: LARGE,
    "Polars": lambda: pl.Series(LARGE),
    "unsigned": lambda: pl.Series([v and v + 2**63 for v in LARGE], dtype=pl.UInt64),
    "128 bits": lambda: pl.Series(LARGE, dtype=pl.Int128),
    "decimal": lambda: pl.Series([v and Decimal(v) for v in LARGE]),
    "nanoseconds": lambda: pl.Series(LARGE).cast(pl.Datetime("ns", "Europe/Paris")),
    "Arrow": lambda: pa.array(LARGE),
    "pandas array": lambda: pd.array(LARGE, "Int64"),
    "pandas index": lambda: pd.Index(LARGE, dtype="Int64"),
    "pandas times": lambda: pd.Series(pd.to_datetime(pd.array(LARGE, "Int64"), utc=True)),
    "tuples": lambda: [
        (u // 5, u % 5 if kept else np.nan) for u, kept in zip(UNIT, KEPT, strict=True)
    ],
}
EXPECTED = mvr.fit(X[KEPT], Y[KEPT], absorb=UNIT[KEPT], cov=mvr.Cluster(UNIT[KEPT]))
MEANS = np.where(KEPT, EXPECTED.predict(X, absorb=UNIT), np.nan)
DUMMIES = np.hstack([X, UNIT[:, None] == np.arange(1, 40)])
WITH_DUMMIES = np.where(KEPT, mvr.fit(DUMMIES[KEPT], Y[KEPT], Z=X[KEPT]).predict(DUMMIES), np.nan)


@pytest.mark.parametrize("kind", COLUMNS)
def test_labels_beside_a_missing_one(kind):
    labels = COLUMNS[kind]()
    fit = mvr.fit(X, Y, absorb=labels, cov=mvr.Cluster(labels), missing="drop")
    assert_same_fit(fit, EXPECTED)
    for again in fit, mvr.Fit.from_json(fit.to_json()):
        assert_allclose(again.predict(X, absorb=labels), MEANS)
        assert_allclose(again.predict(X[12:30], absorb=labels[12:30]), MEANS[12:30])


@pytest.mark.parametrize("term", ["fe(id)", "fe(id, one)", "C(id)"])
@pytest.mark.parametrize(
    ("frame", "kind"),
    [(dict, "list"), (dict, "Polars"), (pa.table, "Arrow"), (pd.DataFrame, "pandas array")]
    + [(pl.DataFrame, kind) for kind in list(COLUMNS)[1:6]],
)
@pytest.mark.filterwarnings("ignore::mvr.LeverageWarning")  # of the clusters' dummies
def test_labels_beside_a_missing_one_in_a_formula(frame, kind, term):
    columns = {"y": Y, "a": X[:, 0], "b": X[:, 1], "one": 0 * ROW, "id": COLUMNS[kind]()}
    data, cov = frame(columns), mvr.Cluster("id")
    fit = mvr.fit_formula(f"y ~ a + b + {term} | a + b", data, cov=cov, missing="drop")
    assert fit.df == 39
    means = MEANS if term != "C(id)" else WITH_DUMMIES
    assert_allclose(fit.predict(data), means)
    complete = frame({name: values[12:30] for name, values in columns.items()})
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(complete), means[12:30])


def test_labels_that_arrive_rounded_are_refused():
    data = pd.DataFrame({"y": Y, "x": X[:, 0], "id": (16 * 10**17 + 100 * UNIT).astype(float)})
    for formula in "y ~ x + fe(id)", "y ~ x + C(id) | 1":
        with pytest.raises(ValueError, match=r"as large as 1.6e.18 in float64"):
            mvr.fit_formula(formula, data)
    with pytest.raises(ValueError, match="in float32"):
        mvr.fit(X, Y, cov=mvr.Cluster(np.float32(10**8 + UNIT)))


def test_the_hour_that_comes_twice_in_autumn_is_two_labels():
    hours = pd.date_range("2020-11-01 04:00", periods=4, freq="h", tz="UTC")
    times = pd.Series(hours.tz_convert("America/New_York")[ROW // 60]).mask(~KEPT)
    expected = mvr.fit(X[KEPT], Y[KEPT], absorb=ROW[KEPT] // 60).predict(X, absorb=ROW // 60)
    columns = times, pl.Series(times), pa.array(times), pl.Series(times).to_list()
    for fitted, given in product(columns, columns):
        fit = mvr.fit(X, Y, absorb=fitted, missing="drop")
        assert_allclose(fit.predict(X, absorb=given), np.where(KEPT, expected, np.nan))
    data = pd.DataFrame({"y": Y, "t": times})[KEPT]
    for fitted, given in permutations([data, pl.from_pandas(data)]):
        fit = mvr.fit_formula("y ~ C(t)", fitted)
        assert_allclose(fit.predict(given), fit.predict(fitted))


def test_times_of_day_that_python_would_merge_are_refused():
    with pytest.raises(TypeError, match="differ by nanoseconds"):
        mvr.fit(X, Y, absorb=pl.Series(10**12 + UNIT).cast(pl.Time))


@pytest.mark.parametrize("name", [".", "\N{MICRO SIGN}"])
def test_other_names_that_formulaic_would_misread(name):
    data = pd.DataFrame({"y": Y, name: X[:, 0], "other": X[:, 1]})
    for formula in f"y ~ `{name}`", f"y ~ I(1 * `{name}`)":
        assert_same_fit(mvr.fit_formula(formula, data), mvr.fit(X[:, 0], Y))


def test_a_regressor_refuses_masked_values():
    for x, y in (np.ma.masked_greater(X, 0.99), Y), (X, np.ma.masked_greater(Y, 5)):
        with pytest.raises(ValueError, match="NaN"):
            MVRegressor().fit(x, y)


def test_named_columns_of_labels_are_matched_by_name():
    a, b = pd.Series(ROW % 8, name="a"), pd.Series(ROW // 30, name="b")
    fit = mvr.fit(X, Y, absorb=[a, b])
    expected = fit.predict(X, absorb=[a.to_numpy(), b.to_numpy()])
    for given in [b, a], [b, a.to_numpy()], (pl.Series(b), pl.Series(a)), {"b": b, "a": a}:
        assert_allclose(fit.predict(X, absorb=given), expected)
    data = pd.DataFrame({"y": Y, "x": X[:, 0], "a": a % 2, "b": b})
    fit = mvr.fit_formula("y ~ x + fe(a, b)", data)
    assert_allclose(fit.predict(data[["x"]], absorb=[data.b, data.a]), fit.predict(data))


def test_two_columns_of_labels_with_one_name_stay_apart():
    date = pd.Series(pd.date_range("2001", periods=240, freq="10D"), name="date")
    fit = mvr.fit(X, Y, absorb=[date.dt.year, date.dt.month])
    assert [len(levels) for levels in fit.effects.values()] == [7, 12]
    assert (
        abs(fit.residuals(X, Y, absorb=[date.dt.year, date.dt.month], standardized=True).sum())
        < 1e-6
    )


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ `0` + `1`",
        "y ~ .",
        "y ~ 0 + `1`",
        "y ~ `0` * `1` | `1`",
        "`1` ~ .",
        "y ~ . - `1`",
        "y ~ np.log(`1`) + `1` - 1",
        "y ~ `1` + fe(g)",
    ],
)
def test_a_column_named_1_is_not_the_constant(formula):
    data = pd.DataFrame(X).assign(y=Y, g=ROW % 3)
    renamed = data.rename(columns={1: "one"})
    fit, expected = (
        mvr.fit_formula(formula, data),
        mvr.fit_formula(formula.replace("`1`", "one"), renamed),
    )
    assert_same_fit(fit, expected)
    assert [name.replace("`", "") for name in fit.names] == [
        n.replace("one", "1") for n in expected.names
    ]
    assert_allclose(pickle.loads(pickle.dumps(fit)).residuals(data), expected.residuals(renamed))


def test_a_regressor_takes_one_scale_feature_and_one_weight():
    frame = pd.DataFrame(X, columns=["s", "size"])
    expected = mvr.fit(X, Y, Z=X[:, 1])
    for feature in "size", 1, iter(["size"]):
        model = MVRegressor(scale_features=feature).fit(frame, Y, sample_weight=2.5)
        assert_same_fit(model.result_, expected)
