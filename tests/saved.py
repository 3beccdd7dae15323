"""One object of each kind that mvr can store, and the numbers that each should keep.

`python tests/saved.py FOLDER` writes them with the installed mvr. Do that once for a new format.
"""

import json
import pickle
import sys
import warnings
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
from samples import engel

import mvr
from mvr.sklearn import MVRegressor

ROW = np.arange(235)
DATA = engel().assign(
    k=ROW % 2 * 5, g=np.array(list("abc"))[ROW % 3], unit=ROW // 10, w=1 + ROW % 7
)
DATA = DATA.assign(twice=2 * DATA.income, lone=(ROW == 7) * 1, state=DATA.unit // 4)
DATA = DATA.assign(pair=(ROW < 2) * 1, many=ROW % 59, holed=DATA.foodexp.mask(ROW == 20))
DATA = DATA.assign(
    # The last row is alone in its firm, and the firms fall into two parts that share no day.
    firm=list(zip(DATA.unit + (ROW == 234), "f" * 235, strict=True)),
    day=pd.Timestamp("2020-01-01") + pd.to_timedelta(ROW % 5 + 5 * (ROW >= 120), "D"),
    rate=[Decimal(int(row) % 3) / 4 for row in ROW],
)
X, Y = DATA[["income", "k"]], DATA.foodexp
LACKING = DATA[(DATA.k == 0) | (DATA.g != "a")]
EXP = mvr.Scale(np.exp, np.exp, np.exp, name="mine")


def fit(columns, *args, y=Y, **options):
    return lambda: mvr.fit(DATA[columns.split()], y, *args, **options)


def formula(text, **options):
    return lambda: mvr.fit_formula(text, DATA, **options)


FITS = {
    "efficient": fit("income k", mvr.Power(2), efficient=True, weights=DATA.w, compare=True),
    "shrunk_own_z": fit("income", "softplus", Z=X, shrink=True, efficient=True, cov="HC3"),
    "assume": fit("income k", assume="mean", cov="HC1", counts=DATA.w),
    "hac": fit("income k", cov=mvr.HAC(2, ROW % 12), compare=True),
    "bootstrap": fit("income pair", Z=X, cov=mvr.Bootstrap(30, 0, DATA.many), compare=True),
    "dropped": fit("income twice k", y=DATA.holed, missing="drop", collinear="drop"),
    "boundary": fit("income lone", "exp"),
    "two_valued": fit("k w", "exp", y=Y > 500),
    "bare": fit("income k", cov=None),
    "custom": fit("income k", EXP),
    "not_converged": fit("income k", max_iter=1),
    "absorbed_labels": fit("income", absorb=DATA[["firm", "day", "rate"]]),
    "absorbed_nested": fit("income", absorb=DATA[["unit", "state"]], weights=DATA.w),
    "absorbed_dropped": fit("income state", absorb=DATA.unit, collinear="drop"),
    "absorbed_bare": fit("income", absorb=DATA.unit, cov=None),
    "formula_states": formula(
        "np.log(foodexp) ~ bs(income, df=4) + C(g, contr.sum) + I(w - w.mean()) | k", weights="w"
    ),
    "formula_wide": formula("foodexp ~ income + C(many) | 1", cov=None),
}
FITS |= {  # since format 4
    "jackknife": fit("income k", "exp", cov=mvr.Jackknife(), weights=DATA.w),
    "jackknife_shrunk_panel": fit(
        "income", absorb=DATA.unit, shrink=True, cov=mvr.Jackknife(DATA.unit)
    ),
    "formula_types": formula("foodexp ~ income + I(day.dt.day) + I(w > 3) | 1"),
}
FITS |= {  # since format 5
    "formula_clustered_by_default": formula("foodexp ~ income + fe(g) + fe(unit)"),
    "formula_aliased": lambda: mvr.fit_formula(
        "np.log(foodexp) ~ income + g | 1", data=LACKING, by="k"
    )[1],
    "lone_in_mean": fit("income lone", Z=DATA.income),
}
OTHERS = {
    "fits_by": formula(
        "holed ~ income + k | 1", by=["g", "pair"], cov=mvr.Jackknife(), missing="drop"
    ),
    "leaving_out": lambda: mvr.Jackknife(ROW // 10),
    "fits": lambda: mvr.fit_many(X, [Y, 0 * Y, -Y], shrink=True, cov=mvr.Cluster(DATA.unit)),
    "regressor": lambda: MVRegressor("exp", scale_features=["income"], shrink=True).fit(X, Y),
    "cluster": lambda: mvr.Cluster([ROW // 10, ROW % 59]),
    "time": lambda: mvr.HAC(1, DATA.day.to_numpy()),
    "resampling": lambda: mvr.Bootstrap(9, 0, DATA.g.tolist()),
    "wild": lambda: mvr.fit(X, Y).wild_test("k", X, Y, reps=39, seed=0),
    "wald": lambda: mvr.fit(X, Y, cov=mvr.Cluster(DATA.unit)).wald_test("k"),
    "comparison": lambda: mvr.fit(X, Y, compare=True).comparison,
    "summary": lambda: mvr.fit(X, Y).summary(),
    "criterion": lambda: mvr.criterion(X, Y, [0.5, 0, 0.1, 0]),
}


def _fit_numbers(fit, on_rows, intervals=True, influence=True):
    found = {"params": fit.params, "facts": [fit.nobs, fit.loss, fit.ols_loss, fit.converged]}
    found |= {"rows": [*fit.boundary, -1, *fit.dropped_rows, fit.failed_resamples]}
    found |= {"effects": [value for each in fit.effects.values() for value in each.values()]}
    has_cov = fit._spec.cov.name is not None
    if has_cov:
        found |= {"se": fit.se, "p": fit.pvalues, "wald": fit.wald_test(fit.names[1]).statistic}
    if fit.comparison is not None:
        found["comparison"] = fit.comparison
    if on_rows:
        found |= {"mean": fit.predict(DATA[:3]), "std": fit.predict_std(DATA[:3])}
    if on_rows and has_cov and intervals:
        found["quantiles"] = fit.predict_quantile(DATA[:3], [0.01, 0.4])
        found["interval"] = fit.predict_interval(DATA[:3], kind="mean")
    if on_rows and has_cov and influence:
        weights = {"weights": DATA.w} if fit._spec.weighted else {}
        found["influence"] = fit.influence(DATA, None if fit._spec.formula else Y, **weights)[:2]
    return found


def numbers(saved, on_rows=True, intervals=True, influence=True):
    """By name, as flat lists. `on_rows` includes those of the methods that take a frame."""
    if isinstance(saved, mvr.Fit):
        found = _fit_numbers(saved, on_rows, intervals, influence)
    elif isinstance(saved, mvr.Fits):
        found = _fit_numbers(saved[2], on_rows) | {"all": saved.se, "ok": saved.converged}
        if saved.by is not None:
            found |= {"own": saved.predict_interval(DATA[2:9]), "df": saved.df}
    elif isinstance(saved, MVRegressor):
        found = {"predicted": saved.predict(X[:3], True), "coef": saved.coef_}
    elif isinstance(saved, mvr.Cluster | mvr.Jackknife | mvr.HAC | mvr.Bootstrap):
        found = {"se": mvr.fit(X, Y, Z=np.ones(235), cov=saved).se[:3]}
    elif hasattr(saved, "as_text"):
        found = {"text": list(saved.as_text().encode()[:500])}
    else:
        found = saved._asdict() if isinstance(saved, tuple) else vars(saved)
    return {name: np.ravel(values).astype(float).tolist() for name, values in found.items()}


def write(folder):
    folder.mkdir()
    expected = {}
    for name, make in (FITS | OTHERS).items():
        made = make()
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(made))
        if name in FITS:
            (folder / f"{name}.json").write_text(made.to_json())
        expected[name] = numbers(made)
    (folder / "expected.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write(Path(sys.argv[1]))
