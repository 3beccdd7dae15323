"""The design matrix is formulaic's, but where that would give a wrong number."""

import pickle

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import ROOT, assert_same_fit

import mvr
from mvr._data.from_formula import read_formula


def make_frame(rows):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(1, 2, (rows, 2)), columns=["x", "u"])
    data = data.assign(g=rng.choice(list("cab"), rows), k=rng.integers(4, size=rows))
    data = data.assign(flag=rng.random(rows) < 0.5, many=rng.integers(70, size=rows))
    data["grade"] = pd.Categorical.from_codes(rng.integers(3, size=rows), ["low", "mid", "high"])
    return data.assign(y=data.x + data.u * rng.normal(size=rows))


DATA, LARGE = make_frame(400), make_frame(6000)
TERMS = [
    "x + g + flag",
    "0 + g + grade",
    "g * C(k) + x:g",
    "g:grade",
    "g / x",
    "(x + u + g)**2",
    "2.5:x + np.log(u)",
    "C(g, contr.treatment('b')) + C(k, contr.sum):x",
    "C(k, contr.poly) + C(g, contr.helmert) + C(grade, contr.diff)",
    "C(g, levels=['c', 'b', 'a'])",
    "bs(x, df=5) + poly(u, 2) + standardize(k)",
    "cr(x, df=4, constraints='center'):flag",
    "{x * u} + I(g == 'a') + hashed(g, 3, spans_intercept=True)",
    "x + C(many)",
    "x * C(many, contr.treatment(5)) + g",
]


@pytest.mark.parametrize("terms", TERMS)
def test_the_fitted_matrices_are_formulaics(terms):
    data = LARGE if "C(many" in terms else DATA
    given = {"data": data, "weights": None, "counts": None, "by": None}
    sample = read_formula(f"y ~ {terms} | u + {terms}", given, False, True)
    for ours, part in (sample.x, terms), (sample.z, f"u + {terms}"):
        expected = formulaic.model_matrix(part, data)
        assert ours.columns == tuple(expected.columns)
        assert_array_equal(ours.dense().values, expected.to_numpy(float))
        assert hasattr(ours.values, "matrix") == (data is LARGE)  # many dummies stay sparse
    new = data[:9]
    expected = formulaic.model_matrix(terms, data).model_spec.get_model_matrix(new)
    assert_array_equal(sample.formula.x.encode(new, "X").values, expected.to_numpy(float))


def test_the_source_has_no_eval():
    files = list((ROOT / "src").rglob("*.py"))
    assert len(files) > 50
    assert not [path for path in files if " eval(" in path.read_text(encoding="utf-8")]


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("exp10(x)", 10**DATA.x),
        ("I(center(x) * center(x))", (DATA.x - DATA.x.mean()) ** 2),
        ("x.apply(lambda v: np.log(v))", np.log(DATA.x)),
        ("np.array([np.log(v) for v in x])", np.log(DATA.x)),
        ('center(g == "it\'s") + x - center(g == "it\'s")', DATA.x),
        ("I(x.sort_values())", DATA.x),
    ],
)
def test_terms_that_formulaic_alone_gets_wrong(term, column):
    fit, expected = mvr.fit_formula(f"y ~ {term}", DATA, "exp"), mvr.fit(column, DATA.y, "exp")
    assert_same_fit(fit, expected)
    assert_allclose(fit.predict(DATA[5:8]), expected.predict(column[5:8]))


@pytest.mark.parametrize("term", ["t", "C(t, contr.treatment('__other__'))"])
def test_a_level_that_starts_with_two_underscores(term):
    data = DATA.assign(t=DATA.g.map({"a": "A", "b": "__other__", "c": "__none__"}))
    fit = mvr.fit_formula(f"y ~ {term}", data)
    assert fit.names[2].endswith("[T.__none__]" if "C(" in term else "[T.__other__]")
    assert_allclose(fit.predict(data), data.groupby("t").y.transform("mean"))


HOLED = DATA.assign(u=DATA.u.mask(DATA.index % 3 == 1), g=DATA.g.mask(DATA.index % 5 == 1))
HOLED["flag"] = DATA.flag.astype("boolean").mask(DATA.index % 7 == 1)


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
@pytest.mark.parametrize(
    "code",
    [
        "u.fillna(0)",
        "u.fillna(u.mean())",
        "u.ffill()",
        "np.where(u.isna(), x, u)",
        "g.fillna('d')",
        "flag.fillna(False)",
    ],
)
def test_a_term_that_fills_keeps_its_rows(code, library):
    filled = HOLED.assign(own=eval(code, {"np": np, **HOLED}))
    fit = mvr.fit_formula(f"y ~ I({code})", library(HOLED), "exp")
    expected = mvr.fit_formula("y ~ own", filled, "exp")
    assert_same_fit(fit, expected)
    assert_allclose(fit.predict(library(HOLED)), expected.predict(filled))


def test_a_comparison_does_not_make_a_missing_value_false():
    assert mvr.fit_formula("y ~ I(u > 1.5)", HOLED, missing="drop").nobs == HOLED.u.count()
    for odd, cause in ("a ", "by spaces or case"), ("NA", "reads as a missing value"):
        data = DATA.assign(g=DATA.g.mask(DATA.index == 9, odd))
        with pytest.raises(ValueError, match=f"compares the column 'g'.*{cause}"):
            mvr.fit_formula("I(g == 'a') ~ x", data)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (["4", "6", "8"], "numbers as text"),
        (["1,5", "2,5", "3"], "numbers as text"),
        ([f"{i} kg" for i in range(20)], "numbers as text"),
        (["2020-01-31", "2020-02-29", "2020-03-31"], "dates as text"),
        (["31.01.2020", "29.02.2020"], "dates as text"),
        (["Jan 2020", "Feb 2020"], "dates as text"),
        (list(pd.date_range("2020", periods=3).date), "dates or durations"),
    ],
)
def test_text_that_reads_as_something_else_needs_c(values, cause):
    data = DATA.assign(t=np.resize(np.array(values, object), len(DATA)))
    with pytest.raises(ValueError, match=rf"'t' holds {cause}.*write C\(t\)"):
        mvr.fit_formula("y ~ t", data)
    for formula, frame in ("y ~ C(t)", data), ("y ~ t", data.astype({"t": "category"})):
        assert len(mvr.fit_formula(formula, frame).beta) == len(values)


def test_a_categorical_says_that_doubtful_labels_are_right():
    labels = DATA.g.map({"a": "NA", "b": "Aa", "c": "aa"})
    with pytest.raises(ValueError, match=r"'NA'.*pandas.Categorical"):
        mvr.fit_many(DATA.x, DATA.y, by=labels)
    assert len(mvr.fit_many(DATA.x, DATA.y, by=pd.Categorical(labels))) == 3


@pytest.mark.parametrize(
    "term", ["lag(x)", "x.cumsum()", "x.rank(pct=True) > 0.5", "x - x.shift()"]
)
def test_no_prediction_depends_on_another(term):
    fit = mvr.fit_formula(f"y ~ I({term}) | 1", DATA, missing="drop")
    assert abs(np.nansum(fit.residuals(DATA))) < 1e-8
    with pytest.raises(ValueError, match=r"depends on the other rows.*as a column"):
        fit.predict(DATA[100:105])
    with pytest.raises(ValueError, match="another unit"):
        mvr.fit_formula(f"y ~ I({term}) | 1", DATA, missing="drop", by="g")


PANEL = DATA.assign(unit=DATA.index // 10, year=2000 + DATA.index % 10)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + fe(unit) + fe(year)", {"cov": mvr.Cluster(["unit", "year"])}),
        ("y ~ x + C(year) | x", {"cov": mvr.Jackknife("unit")}),
        ("y ~ x", {"cov": mvr.HAC(2, "year")}),
        ("y ~ x | 1", {"by": "year"}),
    ],
)
@pytest.mark.filterwarnings("ignore:clustering in 2 ways")
def test_the_levels_of_an_index_can_be_named(formula, options):
    indexed = PANEL.set_index(["unit", "year"])
    fit, expected = (mvr.fit_formula(formula, data, **options) for data in (indexed, PANEL))
    assert_array_equal(fit.conf_int(), expected.conf_int())
    assert_array_equal(fit.predict(indexed[:5]), expected.predict(PANEL[:5]))


def test_a_term_sees_the_index():
    indexed, options = PANEL.set_index(["unit", "year"]), {"missing": "drop"}
    assert_same_fit(
        mvr.fit_formula("y ~ I(x.groupby(level=0).shift()) + fe(unit)", indexed, **options),
        mvr.fit_formula("y ~ I(x.groupby(unit).shift()) + fe(unit)", PANEL, **options),
    )
    with pytest.raises(ValueError, match="another unit"):
        mvr.fit_formula("y ~ lag(x)", indexed, **options)
    fit = mvr.fit_formula("y ~ I(x.index)", PANEL.set_index("year"))
    assert_same_fit(fit, mvr.fit(PANEL.year, PANEL.y))


def test_every_parameter_has_its_own_name():
    fit = mvr.fit_formula("y ~ scale * x", DATA.rename(columns={"u": "scale"}), "exp")
    assert (fit.names[3], fit.names[6]) == ("scale:x_", "scale:x")
    for name, z in zip(fit.names, fit.zvalues, strict=True):
        assert_allclose(fit.wald_test(name).statistic, z**2)


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_a_pickle_holds_no_level_that_it_does_not_need(ordered, library):
    emails = [f"patient{i}@{'a.edu' if i % 2 else 'b.com'}" for i in range(len(DATA))]
    data = library(DATA.assign(email=pd.Categorical(emails, ordered=ordered)))
    formula = "y ~ x + I(email.str.endswith('.edu')) | C(email.str[-3:])"
    saved = pickle.dumps(fit := mvr.fit_formula(formula, data))
    assert b"patient" not in saved
    assert_array_equal(pickle.loads(saved).predict_interval(data), fit.predict_interval(data))


@pytest.mark.parametrize(
    "code",
    [
        "x.groupby(k).cumsum().sort_index()",
        "x.groupby(k).expanding().mean().droplevel(0)",
        "x.groupby(k).expanding().mean().reset_index(level=0, drop=True)",
    ],
)
def test_a_reordered_series_is_matched_by_its_index(code):
    data = DATA.assign(k=np.arange(400) // 100).iloc[
        np.argsort(np.arange(400) % 100, kind="stable")
    ]
    wanted = mvr.fit_formula("y ~ term | 1", data.assign(term=eval(code, {}, dict(data))))
    assert_allclose(mvr.fit_formula(f"y ~ I({code}) | 1", data).beta, wanted.beta)


def test_a_renumbered_series_is_matched_by_position():
    data = DATA.sample(frac=1, random_state=0)
    fit = mvr.fit_formula("y ~ I(x.reset_index(drop=True)) | 1", data)
    assert_allclose(fit.beta, mvr.fit_formula("y ~ x | 1", data).beta)


@pytest.mark.parametrize("dtype", ["int8", "int64", "Int64"])
@pytest.mark.parametrize(
    "term", ["I(k.astype(str) == '1')", "C(many.astype(str).str[-1:])", "I(many & 1)"]
)
def test_integers_keep_their_digits(term, dtype):
    data = DATA.astype({"k": dtype, "many": dtype})
    data = data.mask((data.index == 0)[:, None] & (data.dtypes == "Int64").to_numpy())
    fit = mvr.fit_formula(f"y ~ {term} | 1", data, missing="drop")
    rows = DATA[data.k.notna()]
    wanted = mvr.fit(
        np.array(formulaic.model_matrix(term, rows), float), rows.y, Z=np.ones(len(rows))
    )
    assert_allclose(fit.beta, wanted.beta)
    as_floats = rows.astype({"k": float, "many": float})
    assert_allclose(fit.predict(as_floats), fit.predict(rows))


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
@pytest.mark.parametrize("code", ["np.where(~flag.fillna(False), x, 0)", "flag.fillna(True) * x"])
def test_truth_values_with_gaps_stay_truth_values(code, library):
    data = DATA.assign(flag=DATA.flag.astype("boolean").mask(DATA.index < 5))
    term = np.asarray(eval(code, {"np": np}, dict(data)), float)
    wanted = mvr.fit_formula("y ~ term | 1", data.assign(term=term))
    assert_allclose(mvr.fit_formula(f"y ~ I({code}) | 1", library(data)).beta, wanted.beta)


@pytest.mark.parametrize("value", ["A", "a ", "NA", True, 1])
def test_a_comparison_is_checked_in_new_rows(value):
    fit = mvr.fit_formula("y ~ I(g == 'a') | 1", DATA)
    with pytest.raises(ValueError, match="compares the column 'g'"):
        fit.predict(pd.DataFrame({"g": [value]}))


@pytest.mark.parametrize(
    "code",
    [
        "x.replace(np.nan, 0)",
        "x.add(u, fill_value=0)",
        "np.fmax(x, u)",
        "np.nansum([x, u], axis=0)",
    ],
)
def test_other_ways_to_fill_keep_their_rows(code):
    data = DATA.assign(x=DATA.x.mask(DATA.index < 5))
    wanted = mvr.fit_formula("y ~ term | 1", data.assign(term=eval(code, {"np": np}, dict(data))))
    assert_allclose(mvr.fit_formula(f"y ~ I({code}) | 1", data).beta, wanted.beta)


def test_a_pickle_holds_no_code_for_each_row():
    fit = mvr.fit_formula("y ~ I(np.unique(x, return_inverse=True)[1]) | 1", DATA)
    assert DATA.x.to_numpy()[:1].tobytes() not in pickle.dumps(fit)


def test_days_are_the_same_levels_in_any_library():
    data = DATA.assign(day=pd.to_datetime(DATA.k, unit="D").dt.date)
    fit = mvr.fit_formula("y ~ C(day) | 1", data)
    assert_allclose(fit.predict(pl.from_pandas(data)), fit.predict(data))
