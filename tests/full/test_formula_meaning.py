"""A formula means what was typed, at the fit and at every prediction, or is refused."""

import io
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from samples import ROOT, assert_same_fit

import mvr

N = 240


def make_frame(seed=0):
    rng = np.random.default_rng(seed)
    g = rng.permutation(np.arange(N) % 3)
    x, u = rng.uniform(1, 2, (2, N))
    return pd.DataFrame(
        {
            "y": x + g + 3.0**g * rng.standard_normal(N),
            "x": x,
            "u": u,
            "g": np.array(list("abc"))[g],
            "k": rng.permutation(np.arange(N) % 2 * 5),
            "flag": rng.random(N) < 0.5,
        }
    )


DATA = make_frame()

# Each term's columns by hand, from the rows of the fit.
TERMS = {
    "x": lambda d: [d.x],
    "np.log(u)": lambda d: [np.log(d.u)],
    "I((x - x.mean()) ** 2)": lambda d: [(d.x - d.x.mean()) ** 2],
    "I(center(u) * center(u))": lambda d: [(d.u - d.u.mean()) ** 2],
    "I(u > np.median(u))": lambda d: [d.u > d.u.median()],
    "flag": lambda d: [d.flag],
    "g": lambda d: [d.g == "b", d.g == "c"],
    "C(k, contr.sum)": lambda d: [np.where(d.k == 0, 1, -1)],
    "x:u": lambda d: [d.x * d.u],
    "flag:scale(u)": lambda d: [d.flag * (d.u - d.u.mean()) / d.u.std()],
}
FRAMES = {
    "pandas": lambda d: d,
    "nullable": pd.DataFrame.convert_dtypes,
    "categorical": lambda d: d.astype({"g": "category"}),
    "dict": lambda d: d.to_dict("list"),
    "polars": pl.from_pandas,
    "lazy": lambda d: pl.from_pandas(d).lazy(),
    "arrow": lambda d: pa.Table.from_pandas(d, preserve_index=False),
}
some_terms = st.lists(st.sampled_from(list(TERMS)), min_size=1, max_size=4, unique=True)


def by_hand(terms, frame):
    ordered = sorted(terms, key=lambda term: ":" in term)
    return np.column_stack([column for term in ordered for column in TERMS[term](frame)])


@settings(max_examples=50)
@given(
    mean=some_terms,
    scale=st.none() | some_terms,
    interacted=st.booleans(),
    holes=st.lists(st.tuples(st.integers(0, N - 1), st.sampled_from("yxug")), max_size=4),
    frames=st.tuples(*[st.sampled_from(list(FRAMES))] * 2),
    subset=st.lists(st.integers(0, N - 1), min_size=1, max_size=5),
    pickled=st.booleans(),
    seed=st.integers(0, 99),
)
def test_any_formula_on_any_frame(mean, scale, interacted, holes, frames, subset, pickled, seed):
    data = make_frame(seed)
    for row, column in holes:
        data[column] = data[column].mask(data.index == row)
    extra = interacted and "x" in mean
    formula = f"y ~ {' + '.join(mean)}{' + g:x' * extra}"
    formula += f" | {' + '.join(scale)}" if scale else ""
    fit = mvr.fit_formula(formula, FRAMES[frames[0]](data), "exp", missing="drop")

    words = formula.replace("log", "").replace("flag", "").replace("sum", "")
    used = data.dropna(subset=[column for column in "yxug" if column in words])
    X = by_hand(mean, used)
    if extra:
        X = np.column_stack([X, used.x * (used.g == "b"), used.x * (used.g == "c")])
    Z = by_hand(scale, used) if scale else X
    expected = mvr.fit(X, used.y, "exp", Z=Z)
    assert_same_fit(fit, expected)

    fit = pickle.loads(pickle.dumps(fit)) if pickled else fit
    rows = [row % len(used) for row in subset]
    new = FRAMES[frames[1]](used.iloc[rows])
    assert_allclose(fit.predict_std(new), expected.predict_std(Z[rows]), rtol=1e-6)
    assert_allclose(fit.predict(new), expected.predict(X[rows]), rtol=1e-6, atol=1e-6)
    assert_allclose(fit.predict_std(used), expected.predict_std(Z), rtol=1e-6)


def test_a_first_prediction_leaves_the_fit_as_it_was():
    fit = mvr.fit_formula("y ~ x + g | g", DATA)
    before = pickle.dumps(fit)
    stds = [fit.predict_std({"g": level})[0] for level in "cab"]
    squares = pd.Series(fit.residuals(DATA) ** 2).groupby(DATA.g).mean()
    assert_allclose(stds, np.sqrt(squares[list("cab")]))
    assert pickle.dumps(fit) == before


def old_pickle(name):
    return pickle.loads((ROOT / f"tests/data/objects_v1/{name}.pickle").read_bytes())


def test_a_pickle_whose_scale_learnt_its_levels_from_a_prediction():
    old, new = (
        old_pickle("late_levels"),
        mvr.fit_formula("y ~ center(`x`) + g | g", DATA, cov="HC0"),
    )
    assert_allclose(*(fit.predict_interval(DATA[:9], kind="std") for fit in (old, new)))


def test_an_old_pickle_says_that_it_lacks_a_summary():
    with pytest.raises(ValueError, match=r"x.mean\(\).* depends on the other rows.*again"):
        old_pickle("summary_term").predict(DATA[:3])


@pytest.mark.parametrize("term", ["C(g.map({'a': 'u', 'b': 'v'}))", "g.map({'a': 'u', 'b': 'v'})"])
def test_a_value_that_a_transform_makes_missing(term):
    with pytest.raises(ValueError, match=f"missing value .* at row {np.argmax(DATA.g == 'c')},"):
        mvr.fit_formula(f"y ~ {term}", DATA)
    fit = mvr.fit_formula(f"y ~ {term} + C(k)", DATA, missing="drop")
    assert_same_fit(fit, mvr.fit_formula("y ~ g + C(k)", DATA[DATA.g != "c"]))
    assert_array_equal(np.isnan(fit.predict(DATA)), DATA.g == "c")
    assert np.isnan(fit.predict(DATA[DATA.g == "c"])).all()


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ x + x**2", r"I\(x \*\* 2\)"),
        ("y ~ x + x^2", r"I\(x \*\* 2\)"),
        ("y ~ x + x*x", r"I\(x \* x\)"),
        ("y ~ x - u", r"I\(x - u\)"),
        ("y - u ~ x", r"I\(y - u\)"),
        ("y ~ x / u", r"I\(x / u\)"),
        ("y ~ x - (u + k)", r"I\(x - \(u \+ k\)\)"),
    ],
)
def test_arithmetic_outside_i_is_refused(formula, advice):
    with pytest.raises(ValueError, match=advice):
        mvr.fit_formula(formula, DATA, "exp")


@pytest.mark.parametrize("terms", ["(x + u)**2", "g / x", "x * u - x:u", "x - 1", "0 + x", "g * x"])
def test_formula_algebra_is_not(terms):
    assert mvr.fit_formula(f"y ~ {terms} | g", DATA).converged


def test_a_term_that_depends_on_other_rows():
    fit = mvr.fit_formula("y ~ x.rank() | g", DATA)
    assert_allclose(fit.predict(DATA), fit.beta[0] + fit.beta[1] * DATA.x.rank())
    with pytest.raises(ValueError, match="depends on the other rows"):
        fit.predict(DATA[:5])


def test_a_summary_keeps_no_rows():
    fit = mvr.fit_formula("y ~ I(x - x[x > 1.1].mean()) | g", DATA)
    assert_allclose(fit.predict(DATA[:2]), fit.predict(DATA)[:2])
    assert len(pickle.dumps(fit)) < len(pickle.dumps(mvr.fit_formula("y ~ x | g", DATA))) + 500


def test_a_regressor_named_intercept():
    fit = mvr.fit_formula("y ~ Intercept | g", DATA.rename(columns={"x": "Intercept"}))
    assert fit.names[:2] == ("Intercept_", "Intercept")
    assert_same_fit(fit, mvr.fit_formula("y ~ x | g", DATA))
    assert_same_fit(mvr.fit_formula("y ~ Intercept + x | g", DATA.assign(Intercept=1)), fit)


@pytest.mark.parametrize(
    ("name", "term"),
    [
        ("inc.log", "np.log(inc.log)"),
        ("yield", "np.log(`yield`)"),
        ("Petal.Length", "np.log(Petal.Length)"),
        ("x v", 'np.log(center(Q("x v")) + Q("x v").mean())'),
        ("C", "np.log(C)"),
        ("l", "np.log(`l`)"),
        ("np", "np.log(np)"),
    ],
)
def test_awkward_names_inside_code(name, term):
    data = DATA.rename(columns={"x": name}).assign(inc=np.nan)
    fit = mvr.fit_formula(f"y ~ {term} + C(k) | g", data, missing="drop")
    assert_same_fit(fit, mvr.fit_formula("y ~ np.log(x) + C(k) | g", DATA))
    assert_allclose(fit.predict(data[:2]), fit.predict(data)[:2])


@pytest.mark.parametrize("formula", ["y ~ . - w | 1", "Q('y') ~ . - w | 1", "y ~ inc.log | 1"])
def test_an_unused_column_drops_no_row(formula):
    data = pd.DataFrame({"y": DATA.y, "inc.log": DATA.x, "w": np.nan})
    data = data if " . " in formula else data.assign(inc=np.nan)
    fit = mvr.fit_formula(formula, data, missing="drop")
    assert (fit.nobs, fit.names[:-1]) == (N, ("Intercept", "inc.log"))


def test_rows_of_no_weight_are_not_missing():
    data = DATA.assign(w=DATA.g != "a", x=DATA.x.mask(DATA.index == 7))
    fit = mvr.fit_formula("y ~ x + g", data, weights="w", missing="drop", cov="HC0")
    assert fit.dropped_rows.tolist() == [7]
    influence = fit.influence(data, weights="w")
    assert_allclose(np.sqrt(np.nansum(influence**2, axis=0)) / fit.nobs, fit.se, rtol=1e-6)


def test_dates_as_categories():
    data = DATA.assign(day=pd.Timestamp(2020, 1, 1) + pd.to_timedelta(DATA.k, "D"))
    fit, expected = (mvr.fit_formula(f"y ~ C({name}) | g", data) for name in ("day", "k"))
    for frame in data, pl.from_pandas(data), data.astype({"day": "datetime64[s]"}):
        assert_allclose(fit.predict(frame), expected.predict(data))


def test_an_empty_cell_is_not_predicted():
    seen = DATA[(DATA.g != "c") | (DATA.k != 5)]
    for formula in "y ~ g * C(k) | 1", "y ~ 0 + g:C(k) | 1":
        fit = mvr.fit_formula(formula, seen, collinear="drop")
        for again in fit, pickle.loads(pickle.dumps(fit)):
            with pytest.warns(RuntimeWarning, match="outside the span"):
                intervals = again.predict_interval(DATA, kind="mean")
            assert_array_equal(np.isnan(intervals[:, 0]), ~DATA.index.isin(seen.index))
        assert_allclose(fit.predict(seen), seen.groupby(["g", "k"]).y.transform("mean"))


def test_unseen_categories_are_refused_from_every_thread():
    fit, filters = mvr.fit_formula("y ~ x + g", DATA), list(warnings.filters)

    def refuses(_):
        try:
            fit.predict({"x": 1, "g": "new"})
        except ValueError:
            return True
        return False

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(refuses, range(200)))
    assert warnings.filters == filters


TEXT = {
    "1,200": lambda x: [f"{1000 * v:,.0f}" for v in x],
    "5%": lambda x: [f"{round(10 * v)}%" for v in x],
    ".": lambda x: ["." if i == 4 else str(round(v)) for i, v in enumerate(x)],
    "#DIV/0!": lambda x: ["#DIV/0!" if i == 4 else str(round(v)) for i, v in enumerate(x)],
}


@pytest.mark.parametrize("kind", TEXT)
@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame])
def test_numbers_that_arrived_as_text(kind, library):
    values = TEXT[kind](DATA.x.round(1))
    first = next(v for v in values if not v.isdigit())
    data = library({"y": DATA.y.to_numpy(), "t": values, "u": DATA.u.to_numpy()})
    cause = f"'t' holds numbers as text, since '{first}' at row {values.index(first)} is no"
    with pytest.raises(ValueError, match=rf"{cause}.*C\(t\)"):
        mvr.fit_formula("y ~ t | u", data, cov=None)
    assert mvr.fit_formula("y ~ C(t) | u", data, cov=None).converged
    for formula in "t ~ u", "y ~ np.log(t)":
        with pytest.raises(ValueError, match=cause):
            mvr.fit_formula(formula, data)
    with pytest.raises(TypeError, match=cause) as refusal:
        mvr.fit(data[["u", "t"]], DATA.y.to_numpy())
    assert "C(" not in str(refusal.value)


def test_text_numbers_are_named_when_they_leave_too_few_rows():
    with pytest.raises(ValueError, match="'t' holds numbers as text"):
        mvr.fit_formula("y ~ t", DATA.assign(t=[f"{v}%" for v in DATA.x]))


@pytest.mark.parametrize(
    "levels", [["5mg", "6mg", "8mg"], ["1", "2", "3 or more"], ["+", "-", "none"]]
)
def test_a_few_codes_are_categories(levels):
    data = DATA.assign(t=DATA.g.map(dict(zip("abc", levels, strict=True))))
    assert_same_fit(mvr.fit_formula("y ~ t", data), mvr.fit_formula("y ~ g", data))


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        (["a", "a ", "b"], "'a' and 'a '"),
        *((["a b", twin, "c"], "only by spaces") for twin in ("a\tb", "a b\0", "\x1b[1ma b")),
        (["North", "north", "b"], "'North' and 'north'"),
        (["e\u0301", "\xe9", "b"], "Unicode"),
        *(([mark, "a", "b"], "reads as a missing value") for mark in ("", " ", "NA", ".", "#N/A")),
    ],
)
def test_levels_that_look_alike(levels, message):
    if len(pd.Categorical(levels).categories) < len(levels):
        pytest.skip("an older pandas ends text at a NUL, so to it the two are one level")
    data = DATA.assign(t=DATA.g.map(dict(zip("abc", levels, strict=True))))
    for formula, options in [
        ("y ~ t", {}),
        ("y ~ x + fe(t)", {}),
        ("y ~ x | 1", {"cov": mvr.Cluster("t")}),
        ("y ~ x | 1", {"by": "t"}),
    ]:
        with pytest.raises(ValueError, match=message):
            mvr.fit_formula(formula, data, **options)
    assert_allclose(
        mvr.fit_formula("y ~ C(t)", data).predict(data), data.groupby("g").y.transform("mean")
    )


CSV = DATA[["y", "x", "g"]].round(4).to_csv(index=False, lineterminator="\n")


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV.replace(",", ";"), "no column 'y'.*separator ';'"),
        (CSV.replace("y,x,g", "Y,X,G"), "no column 'y'; did you mean 'Y'"),
        (CSV.replace("y,x,g", "y, x, g"), "no column 'x'; did you mean ' x'"),
        (CSV.replace("y,x,g\n", "y,x,g\nkg,m,none\n"), "'y' holds numbers as text, since 'kg'"),
        (CSV + "Source: a survey,,\n", "missing value at row 240"),
    ],
    ids=["semicolons", "upper case", "spaces", "units", "footer"],
)
def test_a_csv_as_people_save_it(read, text, message):
    options = {"infer_schema_length": None} if read is pl.read_csv else {}
    with pytest.raises(ValueError, match=message):
        mvr.fit_formula("y ~ x + g", read(io.StringIO(text), **options))


def test_a_text_outcome_gets_a_short_message():
    with pytest.raises(ValueError, match=r"'t' is text.*I\(t == 'name 0'\)") as refusal:
        mvr.fit_formula("t ~ x", DATA.assign(t=[f"name {i}" for i in range(N)]))
    assert len(str(refusal.value)) < 200


def test_too_many_levels_are_refused_before_they_are_encoded():
    code = """
import tracemalloc, numpy as np, pandas as pd, formulaic, mvr
rows = np.arange(200_000)
data = pd.DataFrame({"y": np.sin(rows), "x": np.cos(rows), "id": rows % 20_000})
tracemalloc.start()
try:
    mvr.fit_formula("y ~ x + C(id)", data)
except ValueError as error:
    print(tracemalloc.get_traced_memory()[1], error)
"""
    peak, message = subprocess.check_output([sys.executable, "-c", code], text=True).split(" ", 1)
    assert int(peak) < 5e7
    assert "limit is 4000: the term C(id) has 19999 columns" in message
