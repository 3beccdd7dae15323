"""MVRegressor."""

import ctypes
import sys

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from samples import mild_sample
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import mvr
from mvr.sklearn import MVRegressor

X, Y = mild_sample(0, 400)
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])
EXACT = "its y is an exact function of X, which leaves no scale to fit"
EXEMPT = {
    "check_sample_weights_shape": EXACT,
    "check_sample_weights_not_overwritten": EXACT,
    "check_regressors_no_decision_function": EXACT,
    "check_sample_weight_equivalence_on_dense_data": "it has more features than rows",
    "check_sample_weight_equivalence_on_sparse_data": "it has more features than rows",
}
TEN_ROWS = {"check_n_features_in_after_fitting": "it has ten rows for ten parameters"}


@pytest.mark.filterwarnings(
    "ignore::mvr.BoundaryWarning", "ignore::sklearn.exceptions.SkipTestWarning"
)
@pytest.mark.parametrize("scale", ["linear", "exp"])
def test_check_estimator(scale):
    exempt = EXEMPT | (TEN_ROWS if sklearn.__version__.startswith("1.6.") else {})
    results = check_estimator(MVRegressor(scale), expected_failed_checks=exempt, on_fail=None)
    assert {r["check_name"]: repr(r["exception"]) for r in results if r["status"] == "failed"} == {}
    assert {r["check_name"] for r in results if r["status"] == "xfail"} == set(exempt)


@pytest.mark.parametrize("features", [["c", "a"], [2, 0]])
def test_it_is_mvr_fit(features):
    weights = 1 + X[:, 1]
    model = MVRegressor("exp", scale_features=features).fit(FRAME, Y, sample_weight=weights)
    fit = mvr.fit(FRAME, Y, "exp", Z=FRAME[["c", "a"]], weights=weights)
    assert model.result_.names == fit.names
    assert_allclose([model.intercept_, *model.coef_], fit.beta)
    assert_allclose(
        model.predict(FRAME, return_std=True), [fit.predict(FRAME), fit.predict_std(FRAME)]
    )
    with pytest.raises(ValueError, match="scale_features has 'd'"):
        MVRegressor(scale_features=["d"]).fit(FRAME, Y)


def test_what_the_exempt_checks_would_test():
    counts = np.arange(400) % 3
    weights = counts.astype(float)
    model = MVRegressor().fit(X, Y, sample_weight=weights)
    assert_allclose(model.coef_, MVRegressor().fit(X.repeat(counts, 0), Y.repeat(counts)).coef_)
    assert_allclose(weights, counts)
    assert not hasattr(model, "decision_function")
    with pytest.raises(ValueError, match="weights has 399 rows"):
        model.fit(X, Y, sample_weight=weights[1:])


@pytest.mark.skipif(
    sys.platform == "win32" and hasattr(ctypes.windll.ntdll, "wine_get_version"),
    reason="joblib's processes hang under Wine, with scikit-learn's own estimators too",
)
def test_in_a_pipeline_under_a_parallel_grid_search():
    frame = FRAME.assign(g=np.arange(400) % 3)
    encode = make_column_transformer((OneHotEncoder(), ["g"]), remainder=StandardScaler())
    grid = {"mvregressor__scale": ["linear", "exp", mvr.Power(2)]}
    search = GridSearchCV(make_pipeline(encode, MVRegressor()), grid, n_jobs=2, error_score="raise")
    best = search.fit(frame, Y).best_estimator_
    fit = mvr.fit_formula("y ~ a + b + c + C(g)", frame.assign(y=Y), best[-1].scale)
    assert_allclose(
        best.predict(frame, return_std=True), [fit.predict(frame), fit.predict_std(frame)]
    )
    assert best[-1].coef_[2] == 0
