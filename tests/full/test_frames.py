"""Data frames, missing values and collinear columns."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import SCALES, assert_same_fit, mild_sample

import mvr

X, Y = mild_sample(0)
COLUMNS = {
    "a": X[:, 0],
    "count": np.round(20 * X[:, 1]).astype(int),
    "flag": X[:, 2] > 0.5,
    "y": Y,
    "w": 1 + X[:, 2],
    "g": (np.arange(200) % 15).astype(str),
}
REGRESSORS = ["a", "count", "flag"]
LIBRARIES = {
    "pandas": pd.DataFrame,
    "nullable": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "arrow-backed": lambda columns: pd.DataFrame(columns).convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.DataFrame,
    "arrow": pa.table,
}


def select(frame, names):
    return frame[names] if isinstance(frame, pd.DataFrame) else frame.select(names)


def fit_frame(frame, **options):
    regressors, spread = select(frame, REGRESSORS), select(frame, ["a"])
    cov = mvr.Cluster(frame["g"])
    return mvr.fit(regressors, frame["y"], Z=spread, weights=frame["w"], cov=cov, **options)


def fit_arrays(rows=slice(None)):
    c = {name: values[rows] for name, values in COLUMNS.items()}
    regressors = np.column_stack([c[name] for name in REGRESSORS])
    return mvr.fit(regressors, c["y"], Z=c["a"], weights=c["w"], cov=mvr.Cluster(c["g"]))


@pytest.mark.parametrize("library", LIBRARIES)
def test_frames_keep_their_names_and_give_the_array_fit(library):
    frame = LIBRARIES[library]({name: values.tolist() for name, values in COLUMNS.items()})
    fit = fit_frame(frame)
    assert fit.names == ("const", *REGRESSORS, "scale:const", "scale:a")
    assert_same_fit(fit, fit_arrays(), 1e-12)
    expected = fit.predict(np.column_stack([COLUMNS[name] for name in REGRESSORS]))
    assert_allclose(fit.predict(select(frame, ["g", "flag", "a", "count"])), expected)
    assert_allclose(fit.predict_interval(frame[7:8]), fit.predict_interval(frame)[7:8])
    with pytest.raises(TypeError, match=r"X's column 'g' holds numbers as text"):
        mvr.fit(select(frame, ["a", "g"]), Y)


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("column", COLUMNS)
def test_a_null_in_any_column_is_refused_or_dropped(library, column):
    columns = {name: values.tolist() for name, values in COLUMNS.items()}
    columns[column][3] = columns[column][150] = None
    frame = LIBRARIES[library](columns)
    with pytest.raises(ValueError, match=r"missing value.* at row 3.*missing='drop'"):
        fit_frame(frame)
    fit = fit_frame(frame, missing="drop")
    assert_same_fit(fit, fit_arrays(np.delete(np.arange(200), [3, 150])))
    assert (fit.nobs, fit.dropped_rows.tolist()) == (198, [3, 150])
    assert "Rows dropped for missing values: 2" in str(fit.summary())


@pytest.mark.parametrize("argument", ["X", "y", "Z", "weights", "counts", "groups"])
@pytest.mark.parametrize("form", ["nan", "masked"])
def test_hidden_values_never_enter_a_fit(argument, form):
    given = {"X": X, "y": Y, "Z": X[:, :1] ** 2, "weights": 1 + X[:, 0]}
    given |= {"counts": 1.0 + np.arange(200) % 2, "groups": np.arange(200.0) % 15}

    def fit(groups, **arguments):
        return mvr.fit(**arguments, cov=mvr.Cluster(groups), missing="drop")

    expected = fit(**{name: values[5:] for name, values in given.items()})
    spoiled = given[argument].copy()
    spoiled[:5] = np.nan if form == "nan" else -1e30
    given[argument] = spoiled if form == "nan" else np.ma.masked_equal(spoiled, -1e30)
    assert_same_fit(fit(**given), expected)


def test_after_dropping_rows_their_predictions_are_nan():
    holed = np.where(np.arange(200)[:, None] == 4, np.nan, X)
    fit = mvr.fit(holed, Y, missing="drop")
    for values in fit.predict(holed), fit.residuals(holed, Y), fit.influence(holed, Y)[:, 0]:
        assert_array_equal(np.flatnonzero(np.isnan(values)), [4])
    assert_allclose(fit.loglik(holed, Y), fit.loglik(np.delete(X, 4, 0), np.delete(Y, 4)))
    with pytest.raises(ValueError, match="infinite value at row 9"):
        mvr.fit(holed, np.where(np.arange(200) == 9, np.inf, Y), missing="drop")


@pytest.mark.parametrize("argument", ["y", "Z", "weights", "groups"])
def test_a_shuffled_index_is_refused(argument):
    frame = pd.DataFrame(COLUMNS)
    given = {"y": frame.y, "Z": frame.a, "weights": frame.w, "groups": frame.g}
    given[argument] = given[argument].sample(frac=1, random_state=0)
    with pytest.raises(ValueError, match=f"indexes of X and {argument} differ"):
        mvr.fit(frame[REGRESSORS], cov=mvr.Cluster(given.pop("groups")), **given)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (pd.Categorical(np.arange(200) % 3), "fit_formula"),
        (pd.date_range("2020", periods=200), "dates"),
        (pd.date_range("2020", periods=200, tz="UTC"), "dates"),
    ],
)
def test_columns_that_only_look_numeric_are_refused(column, message):
    frame = pd.DataFrame({"a": X[:, 0], "b": column})
    for given in frame, pa.Table.from_pandas(frame):
        with pytest.raises(TypeError, match=f"column 'b'.*{message}"):
            mvr.fit(given, Y)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("intercept", ["auto", True, False])
@pytest.mark.parametrize("cov", ["HC3", mvr.Bootstrap(20, seed=0)])
def test_later_collinear_columns_are_dropped(scale, intercept, cov):
    odd = np.arange(200) % 2
    frame = pd.DataFrame({"zero": 0, "a": X[:, 0], "odd": odd, "even": 1 - odd, "one": 1})
    frame = frame.assign(b=X[:, 1], mix=X[:, 0] - X[:, 1] / 3, c=X[:, 2])
    dropped = ["zero", *(["even"] if intercept is True else []), "one", "mix"]
    fit = mvr.fit(frame, Y, scale, intercept=intercept, cov=cov, collinear="drop")
    expected = mvr.fit(frame.drop(columns=dropped), Y, scale, intercept=intercept, cov=cov)
    assert fit.names == expected.names
    assert fit.dropped_columns == (*dropped, *(f"scale:{name}" for name in dropped))
    assert_same_fit(fit, expected)
    for rows in frame, frame.to_numpy(), frame.drop(columns=dropped):
        assert_allclose(fit.predict_interval(rows), expected.predict_interval(frame))
    assert mvr.fit(frame, Y, scale, intercept=intercept, collinear="drop", start=fit).n_iter == 0


@pytest.mark.parametrize(
    ("module", "use", "extra"),
    [
        ("formulaic", "mvr.fit_formula('y ~ x', {})", "formula"),
        ("matplotlib", "mvr.plot", "plot"),
        ("sklearn", "import mvr.sklearn", "sklearn"),
        ("pandas", "mvr.fit(range(9), [1, 5, 2, 4, 3] + [0, 6] * 2).to_frame()", "frames"),
    ],
)
def test_a_missing_extra_gives_its_install_command(module, use, extra):
    code = f"import sys; sys.modules[{module!r}] = None; import mvr; {use}"
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert f'pip install "mean-variance-regression[{extra}]"' in error.splitlines()[-1]
