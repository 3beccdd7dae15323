"""Input that carries names or an order is read by them, or refused."""

import pickle
from decimal import Decimal

import narwhals
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from samples import assert_same_fit, mild_sample

import mvr

X, Y = mild_sample(0, 240)
FRAME = pd.DataFrame(X, columns=["a", "b", "c"]).assign(
    y=Y, w=1 + X[:, 0], g=np.arange(240) % 12, region=list("nsew") * 60
)
FIT = mvr.fit(FRAME[["a", "b", "c"]], Y)


def test_a_lazy_frame_is_collected_once():
    collections = []
    counted = pl.from_pandas(FRAME).lazy().map_batches(lambda d: collections.append(1) or d)
    options = {"weights": "w", "cov": mvr.Cluster("g")}
    fit = mvr.fit_formula("y ~ a | b", counted.unique(), **options)
    assert_same_fit(fit, mvr.fit_formula("y ~ a | b", FRAME, **options))
    influence = fit.influence(counted.unique(), weights="w")
    assert_allclose(np.sort(influence, axis=0), np.sort(fit.influence(FRAME, weights="w"), axis=0))
    assert len(collections) == 2


@pytest.mark.parametrize("wrap", [lambda frame: frame, narwhals.from_native])
def test_a_lazy_frame_is_refused_beside_other_rows(wrap):
    lazy = wrap(pl.from_pandas(FRAME).lazy())
    assert_allclose(FIT.predict(lazy), FIT.predict(X))
    for call in (
        lambda: mvr.fit(lazy.select("a"), lazy.select("y")),
        lambda: mvr.fit(X, Y, cov=mvr.Cluster(lazy.select("g"))),
        lambda: mvr.fit_many([lazy.select("a")] * 2, [Y, Y]),
        lambda: mvr.fit_formula("y ~ a", lazy, weights=FRAME.w),
        lambda: mvr.fit_formula("y ~ a", {"y": Y, "a": lazy.select("a")}),
        lambda: FIT.residuals(lazy, Y),
    ):
        with pytest.raises(ValueError, match=r"LazyFrame.* collect\(\) it first"):
            call()


DATES = pd.date_range("2000-01-31", periods=240, freq="31D")
MONTHS = list(DATES.strftime("%d %b %Y"))
SHUFFLE = np.random.default_rng(0).permutation(240)
ORDERED = pd.Categorical(np.array(MONTHS)[SHUFFLE], MONTHS, ordered=True)
ENUM = pl.Series("t", list(ORDERED), pl.Enum(MONTHS))


@pytest.mark.parametrize(
    "time",
    [
        ORDERED,
        pd.Series(ORDERED),
        pd.CategoricalIndex(ORDERED),
        pd.DataFrame({"t": ORDERED}),
        ENUM,
        ENUM.to_frame(),
        pa.array(ORDERED),
        DATES[SHUFFLE].strftime("%Y-%m-%d"),
        [f"t{i:03}" for i in SHUFFLE],
    ],
    ids=lambda time: type(time).__name__,
)
def test_a_declared_order_of_time_is_kept(time):
    fit = mvr.fit(X[SHUFFLE], Y[SHUFFLE], cov=mvr.HAC(4, time))
    assert_same_fit(fit, mvr.fit(X, Y, cov=mvr.HAC(4)))


def test_a_formula_keeps_it_too():
    data = pl.from_pandas(FRAME.iloc[SHUFFLE]).with_columns(ENUM)
    fit = mvr.fit_formula("y ~ a + b + c", data, cov=mvr.HAC(4, "t"))
    assert_same_fit(fit, mvr.fit(X, Y, cov=mvr.HAC(4)))


@pytest.mark.parametrize("pattern", ["%m/%d/%Y", "%b %Y", "stata", "%m%d%Y", "%d.%m.%y"])
@pytest.mark.parametrize("form", [list, np.array, pd.Categorical, pl.Series])
def test_text_that_may_not_sort_as_time_does(pattern, form):
    times = [f"{d.year}m{d.month}" if pattern == "stata" else d.strftime(pattern) for d in DATES]
    with pytest.raises(ValueError, match="sorted alphabetically"):
        mvr.fit(X, Y, cov=mvr.HAC(4, form(times)))


class MyFrame(pl.DataFrame):
    pass


BACKWARDS = FRAME[["c", "b", "a"]]
ROW = BACKWARDS.iloc[0]


@pytest.mark.parametrize(
    "rows",
    [
        MyFrame(BACKWARDS[:1].to_dict("list")),
        narwhals.from_native(BACKWARDS[:1]),
        ROW.set_axis(ROW.index.astype(pd.ArrowDtype(pa.string()))),
        ROW.set_axis(ROW.index.astype("category")),
        [ROW],
        next(BACKWARDS.itertuples(index=False)),
        list(BACKWARDS[:1].itertuples(index=False)),
    ],
    ids=["subclass", "narwhals", "Arrow index", "categorical index", "list", "tuple", "tuples"],
)
def test_new_rows_are_read_by_name(rows):
    assert_allclose(FIT.predict(rows), FIT.predict(X[:1]))


def test_a_row_whose_columns_are_named_by_numbers():
    frame = pd.DataFrame(X)
    assert_allclose(mvr.fit(frame, Y).predict(frame.iloc[0, ::-1]), FIT.predict(X[:1]))


def test_xarray_in_memory():
    assert_array_equal(mvr.fit(xarray.DataArray(X), xarray.DataArray(Y)).cov, mvr.fit(X, Y).cov)


@pytest.mark.parametrize("groups", [dict(enumerate(FRAME.g)), set(range(240))])
def test_a_dict_or_a_set_is_no_labels(groups):
    with pytest.raises(TypeError, match="has no label for each row"):
        mvr.fit(X, Y, cov=mvr.Cluster(groups))


def test_an_iterator_of_labels_serves_every_fit():
    cov = mvr.Cluster(zip(FRAME.g, FRAME.a > 0.5, strict=True))
    assert_same_fit(mvr.fit_formula("y ~ a + b + c", FRAME, cov=cov), mvr.fit(X, Y, cov=cov))


WEIGHTS = pd.DataFrame({"c": [0, 1], "b": [1, 0], "a": [1, 0]}, index=["sum", "one"])
MATRIX, TARGET = np.array([[0, 1, 1, 0, 0, 0, 0, 0], np.eye(8)[3]]), [0, 2]


@pytest.mark.parametrize(
    ("R", "r"),
    [
        ("a + b = 0, c = 2", None),
        ("a = -b, 2 * (c - 1) / 4 == 0.5", None),
        (["`a` + b", "c = 2e0"], None),
        ("a + b, c", TARGET),
        (WEIGHTS, TARGET),
        (WEIGHTS, {"one": 2, "sum": 0}),
        (WEIGHTS, pd.Series({"one": 2, "sum": 0})),
        (pl.from_pandas(WEIGHTS), TARGET),
        (pd.DataFrame(MATRIX), TARGET),
    ],
)
def test_restrictions_as_people_write_them(R, r):
    test, expected = FIT.wald_test(R, r), FIT.wald_test(MATRIX, TARGET)
    assert test.df == 2
    assert_allclose(test.statistic, expected.statistic)


def test_a_dict_gives_values_and_a_whole_series_weights():
    assert FIT.wald_test({"c": 2}) == FIT.wald_test("c", 2) == FIT.wald_test(["c"], {"c": 2})
    row = pd.Series(MATRIX[0], FIT.names)
    assert FIT.wald_test(row[::-1]) == FIT.wald_test(MATRIX[0])
    assert FIT.wald_test("scale:a = scale:b = 0").df == 2


@pytest.mark.parametrize("term", ["region", "C(region)"])
def test_a_terms_name_stands_for_all_its_columns(term):
    fit = mvr.fit_formula(f"y ~ a * {term} | {term}", FRAME)
    levels = [f"{term}[T.{level}]" for level in "nsw"]
    for again in fit, mvr.Fit.from_json(fit.to_json()):
        for R in "region", term, f"{term} = 0":
            assert again.wald_test(R) == fit.wald_test(levels)
        assert again.wald_test("region:a") == fit.wald_test([f"a:{name}" for name in levels])
        assert again.wald_test("scale:region") == fit.wald_test([f"scale:{n}" for n in levels])
    assert fit.wald_test(f"{levels[0]} = {levels[1]}").df == 1
    with pytest.raises(ValueError, match="one by one"):
        fit.wald_test("region + a = 0")


@pytest.mark.parametrize(
    ("R", "r", "message"),
    [
        ("a * b = 0", None, "not linear"),
        ("a > 0", None, "only equalities"),
        ("A + b = 0", None, "did you mean 'a'"),
        ("a = 1", 1, "leave out r"),
        ({"a": 1}, 1, "leave out r"),
        (pd.Series({"a": 2}), None, "weights or their values"),
        (WEIGHTS.rename(columns={"a": "nope"}), None, "R names 'nope'"),
        (["a", "b"], {"a": 1, "c": 0}, "not the names of R's rows"),
        ({"a", "b"}, [1, 2], "no order"),
    ],
)
def test_restrictions_that_are_refused(R, r, message):
    with pytest.raises((ValueError, TypeError), match=message):
        FIT.wald_test(R, r)


def test_the_coordinates_of_xarray_are_checked():
    coords = {"t": np.arange(len(Y)), "v": list("abc")}
    x, y = xarray.DataArray(X, coords), xarray.DataArray(Y, {"t": coords["t"]})
    fit = pickle.loads(pickle.dumps(mvr.fit(x, y)))
    for call in (
        lambda: mvr.fit(x, y[::-1]),
        lambda: mvr.fit(pd.DataFrame(X), y[::-1]),
        lambda: mvr.fit(x, y, cov=mvr.Cluster((y.t % 20)[::-1])),
        lambda: fit.residuals(x, y[::-1]),
        lambda: mvr.fit_formula("y ~ x", {"x": x[:, 0], "y": y[::-1]}),
    ):
        with pytest.raises(ValueError, match=r"differ, first at row 0.*by position"):
            call()
    assert_allclose(fit.predict(x[:, ::-1]), fit.predict(X))
    with pytest.raises(ValueError, match="columns a, b, d and the fit had a, b, c"):
        fit.predict(x.assign_coords(v=list("abd")))


@pytest.mark.parametrize(
    "column",
    [
        pl.Series(range(240), dtype=pl.Int128),
        pl.Series(range(240), dtype=pl.UInt128),
        pl.Series(range(240)).cast(pl.Decimal(10, 2)),
        *(pa.array(map(Decimal, range(240)), t(9, 2)) for t in (pa.decimal32, pa.decimal256)),
    ],
    ids=lambda column: str(getattr(column, "dtype", None) or column.type),
)
def test_every_type_of_number(column):
    expected = mvr.fit(np.arange(240), Y, "exp")
    table = pl.DataFrame if isinstance(column, pl.Series) else pa.table
    data = table({"x": column, "y": Y})
    assert_same_fit(mvr.fit(column, Y, "exp"), expected)
    assert_same_fit(mvr.fit_formula("y ~ x", data, "exp"), expected)


@pytest.mark.parametrize("library", [pl.from_pandas, pa.Table.from_pandas])
def test_a_time_zone_is_kept(library):
    times = pd.date_range("2024-03-01", periods=240, freq="5h", tz="Asia/Tokyo")
    data = pd.DataFrame({"t": times, "day": times.floor("15D"), "y": Y})
    fit = mvr.fit_formula("y ~ I(t.dt.hour)", library(data), "exp")
    assert_same_fit(fit, mvr.fit(times.hour, Y, "exp"))
    fits = mvr.fit_formula("y ~ 1", library(data), by="day")
    assert_allclose(fits.predict(data), data.groupby("day").y.transform("mean"))


def test_a_seeded_bootstrap_draws_alike_from_text_in_any_container():
    text = np.array([f"g{i}" for i in (7 - np.arange(240)) % 9])
    forms = np.asarray, list, pd.Series, pl.Series, pa.array
    fits = [mvr.fit(X, Y, cov=mvr.Bootstrap(9, 0, form(text))) for form in forms]
    for fit in fits[1:]:
        assert_array_equal(fit.se, fits[0].se)
