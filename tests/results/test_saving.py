"""JSON and pickle."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import ROOT, engel, mild_sample, quiet_fit

import mvr

X, Y = mild_sample(0)
DATA = pd.DataFrame({"x": X[:, 0], "g": list("ab") * 100, "y": Y})
EXP = mvr.Scale(np.exp, np.exp, np.exp, name="mine")
OWNER = np.column_stack([X, np.arange(200) == 3, X[:, 0]])
FITS = {
    "plain": (X, {}),
    "bare": (X, {"cov": None, "scale": "softplus"}),
    "boundary": (OWNER, {"collinear": "drop", "scale": "exp"}),
    "efficient": (X, {"efficient": True, "cov": mvr.Cluster(np.arange(200) % 9)}),
    "bootstrap": (X, {"scale": mvr.Power(2), "cov": mvr.Bootstrap(20, seed=0)}),
    "overflowing": (X * 1e-200, {"cov": mvr.HAC()}),
}


def refuse_constant(name):
    raise AssertionError(f"{name} is not JSON")


def through_json(fit):
    json.loads(fit.to_json(), parse_constant=refuse_constant)
    return mvr.Fit.from_json(fit.to_json())


def through_pickle(fit):
    return pickle.loads(pickle.dumps(fit))


@pytest.mark.parametrize("trip", [through_json, through_pickle])
@pytest.mark.parametrize("name", FITS)
def test_round_trip_is_exact(trip, name):
    rows, options = FITS[name]
    fit = quiet_fit(rows, Y, **options)
    back = trip(fit)
    assert str(back.summary()) == str(fit.summary())
    assert back.to_json() == fit.to_json()
    assert back.params.tobytes() == fit.params.tobytes()
    assert not back.params.flags.writeable
    assert (back.loss, back.scale) == (fit.loss, fit.scale)
    assert_array_equal(back.df, fit.df)
    if name != "bare":
        assert back.cov.tobytes() == fit.cov.tobytes()
        assert_array_equal(back.influence(rows, Y), fit.influence(rows, Y))


def test_a_custom_scale_is_given_back_to_json_and_kept_by_pickle():
    fit = mvr.fit(X, Y, EXP)
    back = through_pickle(through_json(fit))
    assert_array_equal(back.predict(X), fit.predict(X))
    with pytest.raises(ValueError, match=r"Scale\(mine\).*scale=your_scale"):
        back.predict_std(X)
    for whole in mvr.Fit.from_json(fit.to_json(), scale=EXP), through_pickle(fit):
        assert_array_equal(whole.predict_std(X), fit.predict_std(X))
    with pytest.raises(ValueError, match="scale is only for"):
        mvr.Fit.from_json(mvr.fit(X, Y).to_json(), scale=EXP)


def test_a_formula_from_json_is_text_and_takes_encoded_columns():
    fit = mvr.fit_formula("y ~ x + g", DATA)
    back = through_json(fit)
    assert "y ~ x + g" in str(back.summary())
    assert_allclose(
        back.predict(np.column_stack([np.ones(200), DATA.x, DATA.g == "b"])), fit.predict(DATA)
    )
    with pytest.raises(ValueError, match="came from JSON"):
        back.predict(DATA)


def test_a_pickle_holds_no_rows_and_predicts_in_a_fresh_process(tmp_path):
    small, large = (
        mvr.fit_formula(
            "y ~ center(x) + g | x",
            pd.concat([DATA] * copies),
            weights="x",
            cov=mvr.Cluster(range(200 * copies)),
        )
        for copies in (2, 200)
    )
    # A number's length depends on its value. One bit for each added row would be 4,950 bytes.
    assert abs(len(pickle.dumps(large)) - len(pickle.dumps(small))) < 50
    (tmp_path / "fit").write_bytes(pickle.dumps(small))
    code = (
        "import pickle; print(pickle.load(open('fit', 'rb')).predict({'x': [0.3], 'g': ['b']})[0])"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path)
    assert_allclose(float(printed), small.beta @ [1, 0.3 - DATA.x.mean(), 1])


def test_a_batch_pickles_with_its_failures():
    with pytest.warns(mvr.ConvergenceWarning):
        fits = mvr.fit_many(X, [Y, 0 * Y, -Y])
    back = through_pickle(fits)
    assert back.status.tolist() == ["ok", "constant_y", "ok"]
    assert_array_equal(back.cov, fits.cov)
    assert back[2].to_json() == fits[2].to_json()


# Never regenerate these files: they stand for what users have on disk.
@pytest.mark.parametrize(
    ("name", "load"), [("engel_v1.json", mvr.Fit.from_json), ("engel_v1.pickle", pickle.loads)]
)
def test_a_fit_saved_in_format_1_opens(name, load):
    fit = load((ROOT / "tests/data" / name).read_bytes())
    assert fit.names == ("const", "income", "scale:const", "scale:income")
    assert (fit.nobs, fit.scale, fit.converged) == (235, "linear", True)
    assert_allclose(fit.params, [88.0753, 0.545638, -16.0610, 0.108790], rtol=5e-6)
    assert_allclose([fit.se[1], fit.het_test().statistic], [0.0246962, 101.139], rtol=5e-6)
    assert_allclose(
        np.linalg.norm(fit.influence(engel(), engel().foodexp), axis=0) / 235, fit.se, rtol=1e-6
    )


def test_every_field_of_format_1_opens():
    text = (ROOT / "tests/data/every_field_v1.json").read_text()
    fit = mvr.Fit.from_json(text)
    assert (fit.scale, fit.df, fit.dropped_rows.tolist()) == (mvr.Power(1.5), 19, [2])
    assert fit.dropped_columns == ("I(2 * income)",)
    assert fit.params.tolist() == json.loads(text)["params"]
    assert str(fit.summary()) + "\n" == (ROOT / "tests/data/every_field_v1.txt").read_text()


def edited(**changes):
    return json.dumps(json.loads(mvr.fit(X, Y).to_json()) | changes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (edited()[:500], "damaged, or is not JSON"),
        (b"\x80\x04\x95", "damaged, or is not JSON"),
        ("[1, 2]", "not a saved mvr fit"),
        (edited(version=6), "format version 6 and this mvr reads up to 5"),
        (edited(version="1"), "damaged"),
        (edited(params=[1.0] * 8), "checksum"),
        (edited(params=[1.0] * 7), "damaged"),
        (edited(cov=None), "damaged"),
        (edited(nobs="many"), "nobs has the wrong type"),
        (edited(model={}), "is missing"),
    ],
    ids=lambda value: value if len(value) < 50 and isinstance(value, str) else "text",
)
def test_a_damaged_or_newer_file_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        mvr.Fit.from_json(text)


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("scale", {"kind": "exp"}),
        ("scale", {"kind": "power", "a": 3}),
        ("efficient", True),
        ("tol", 0.5),
        ("absorbed lengths", [5, 7]),
        ("absorbed lengths", [0, 5]),
        ("absorbed lengths", [5]),
    ],
)
def test_a_damaged_model_is_refused(path, value):
    fit = mvr.fit(X, Y, mvr.Power(2), absorb=np.arange(len(Y)) // 20)
    state, (*parents, key) = json.loads(fit.to_json()), path.split()
    (state["model"][parents[0]] if parents else state["model"])[key] = value
    with pytest.raises(ValueError, match="damaged"):
        mvr.Fit.from_json(json.dumps(state))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_saved_again(encoding):
    fit = mvr.fit(X, Y)
    text = json.dumps(json.loads(fit.to_json()), indent=2, sort_keys=True).replace("\n", "\r\n")
    assert mvr.Fit.from_json(text.encode(encoding)).to_json() == fit.to_json()


class Exponential(mvr.Scale):
    def __init__(self):
        super().__init__(self.value, self.value, self.value)

    def value(self, t):
        return np.exp(t)


def test_options_of_numpy_types_and_subclasses_are_saved():
    fit = mvr.fit(X, Y, np.str_("exp"), cov=mvr.Bootstrap(np.int64(30), np.int64(0)))
    assert through_json(fit).to_json() == through_pickle(fit).to_json() == fit.to_json()
    fit = mvr.fit(X, Y, Exponential())
    assert_array_equal(through_pickle(fit).predict_std(X), fit.predict_std(X))


@pytest.mark.parametrize(
    "changes",
    [{"clusters": 0}, {"clusters": None}, {"cov": "HC9"}, {"lags": -1}, {"dropped_rows": [-1]}],
    ids=str,
)
def test_an_edited_model_is_refused(changes):
    state = json.loads((ROOT / "tests/data/every_field_v1.json").read_text())
    state["model"] |= changes
    with pytest.raises(ValueError, match=r"damaged: .* cannot be"):
        mvr.Fit.from_json(json.dumps(state))


def test_the_checksum_covers_the_absorbed_levels():
    x, y = mild_sample(0, 150, 2)
    text = mvr.fit(x, y, absorb=100.0 + np.arange(150) % 3).to_json()
    assert mvr.Fit.from_json(text.replace("101.0,", "101,")).effects
    with pytest.raises(ValueError, match="checksum"):
        mvr.Fit.from_json(text.replace("[100.0, 101.0,", "[101.0, 100.0,"))
