"""What was saved in each format still opens, and still means the same.

Never regenerate these files: they stand for what users have on disk.
"""

import json
import pickle

import numpy as np
import pytest
import saved
from numpy.testing import assert_allclose
from samples import ROOT, engel

import mvr

FOLDER = ROOT / "tests/data/objects_v1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
ROW = np.arange(235)
DATA = engel().assign(g=np.array(list("abc"))[ROW % 3], k=ROW % 2 * 5, flag=ROW % 5 == 0)
X = DATA[["income", "k"]]


def errors_under(cov):
    return mvr.fit(X, DATA.foodexp, cov=cov).se


NUMBERS = {
    "formula": lambda fit: fit.predict_interval(DATA)[:6],
    "fits": lambda fits: fits[2].predict_interval(X[:2]),
    "regressor": lambda model: [*np.ravel(model.predict(X[:2], True)), *model.result_.se],
    "cluster": errors_under,
    "hac": errors_under,
    "bootstrap": errors_under,
    "wald": lambda test: [test.statistic, test.df, test.pvalue],
    "criterion": lambda found: [found.loss, *found.gradient],
}

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def opened(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", NUMBERS)
def test_an_object_opens_and_can_be_saved_again(name):
    assert_allclose(NUMBERS[name](opened(name)), EXPECTED[name], rtol=1e-7)
    assert_allclose(
        NUMBERS[name](pickle.loads(pickle.dumps(opened(name)))), EXPECTED[name], rtol=1e-7
    )


def test_a_summary_opens():
    assert str(pickle.loads(pickle.dumps(opened("summary")))) == EXPECTED["summary"]


def test_a_regressor_refits_with_the_covariance_that_it_holds():
    model = opened("regressor").fit(X, DATA.foodexp)
    assert_allclose(NUMBERS["regressor"](model), EXPECTED["regressor"], rtol=1e-7)


def test_a_batch_keeps_its_failures():
    assert opened("fits").status.tolist() == ["ok", "constant_y", "ok"]


@pytest.mark.parametrize("suffix", ["json", "pickle"])
@pytest.mark.parametrize("name", ["shrunk", "absorbed", "formula"])
def test_a_fit_saved_in_format_2_opens(name, suffix):
    folder = ROOT / "tests/data/objects_v2"
    expected = json.loads((folder / "expected.json").read_text())[name]
    load = mvr.Fit.from_json if suffix == "json" else pickle.loads
    fit = load((folder / f"{name}.{suffix}").read_bytes())
    # The head has the test of a constant scale, which is now an F, and the table has OLS too.
    rows = str(fit.summary()).splitlines()
    for line in expected["summary"].rpartition("=" * 78)[0].splitlines()[7:]:
        assert line[0] in "=-" or any(set(line.split()) <= set(row.split()) for row in rows)
    if (name, suffix) != ("formula", "json"):  # that one takes encoded columns
        new = DATA.assign(unit=ROW // 10)[:4]
        levels = {"absorb": new[["unit", "g"]]} if name == "absorbed" else {}
        means = np.mean(expected["interval"], axis=1)
        assert_allclose(fit.predict(new, **levels), means, rtol=1e-9)
        if fit.effects:
            with pytest.raises(ValueError, match=r"0\.2\.0.*fit it again"):
                fit.predict_interval(new, **levels)
        else:  # in the first row, the error of the mean is above the scale, and takes its place
            assert_allclose(fit.predict_interval(new)[1:], expected["interval"][1:], rtol=1e-9)


@pytest.mark.filterwarnings("ignore::mvr.BoundaryWarning", "ignore:.*outside the span")
@pytest.mark.parametrize(
    "path",
    sorted(set(FOLDER.parent.glob("every_kind_v*/*")) - set(FOLDER.parent.glob("*/expected.json"))),
    ids=lambda path: f"{path.parent.name}-{path.name}",
)
def test_every_kind_of_object_keeps_its_numbers(path):
    file, version = path.name, int(path.parent.name[-1])
    expected = json.loads(path.with_name("expected.json").read_text())[path.stem]
    if path.suffix == ".json":
        found = mvr.Fit.from_json(path.read_text(), scale=saved.EXP if "custom" in file else None)
    else:
        found = pickle.loads(path.read_bytes())
    on_rows = not (file.startswith("formula") and path.suffix == ".json")
    lacks_means = version == 2 and file.startswith("absorbed") and "bare" not in file
    has_old_estimator = version < 5 and file.startswith("absorbed") and "bare" not in file
    for each in found, pickle.loads(pickle.dumps(found)):
        numbers = saved.numbers(each, on_rows, not lacks_means, not has_old_estimator)
        if has_old_estimator:
            with pytest.raises(ValueError, match=r"estimator differs.*fit it again"):
                each.influence(
                    saved.DATA, saved.Y, weights=saved.DATA.w if "nest" in file else None
                )
        if version < 5:  # whose fixtures have none
            numbers.pop("quantiles", None)
        for name, values in numbers.items():
            # Influence comes from a refit where there are effects.
            tolerance = 1e-5 if name == "influence" else 1e-9
            if isinstance(each, mvr.Jackknife):  # a new fit's errors, which once came from refits
                tolerance = 1e-3
            assert_allclose(values, expected[name], tolerance, 1e-12)


def test_a_shrunk_fit_from_before_the_rounds_refuses_to_be_refitted():
    x = np.repeat(4.0 ** np.arange(8), 5)
    y = x + (0.5 + 0.05 * x) * np.sin(7.0 * np.arange(40))
    fit = mvr.Fit.from_json((ROOT / "tests/data/objects_v2/dilution.json").read_text())
    assert fit.predict_std([1]) > 5 * mvr.fit(x, y, shrink=True).predict_std([1])
    with pytest.raises(ValueError, match=r"0\.2\.0.*fit it again"):
        fit.wild_test("x1", x, y, reps=19)


@pytest.mark.parametrize(
    "folder", ["objects_v1", "every_kind_v2", "every_kind_v3", "every_kind_v4", "every_kind_v5"]
)
def test_a_saved_batch_has_every_method(folder):
    fits, new = pickle.loads((FOLDER.parent / folder / "fits.pickle").read_bytes()), X[:4]
    assert fits.by is None
    for batch in fits, pickle.loads(pickle.dumps(fits)):
        table = batch.to_frame().set_index(["fit", "name"])
        assert table.loc[1].coef.isna().all()
        for i in 0, 2:
            fit = batch[i]
            assert_allclose(table.loc[i, "coef":"upper"], fit.to_frame().loc[:, "coef":"upper"])
            assert_allclose(batch.wald_test("k").pvalue[i], fit.wald_test("k").pvalue)
            assert_allclose(batch.predict_quantile(new, 0.1)[i], fit.predict_quantile(new, 0.1))
            for kind in "observation", "mean", "std":
                limits = fit.predict_interval(new, kind=kind)
                assert_allclose(batch.predict_interval(new, kind=kind)[i], limits)
