"""The same data give the same answer, whichever way they come."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
from containers import HEAVY_CONTAINERS, LABELLED, LIGHT_CONTAINERS
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from samples import in_full_run
from ways import FORMATS, WAYS, Case, absorbed, contents, dense, in_containers

import mvr

# What the API page says is refused, by a word of the way's name.
REFUSED = {
    "absorb": {"bootstrap", "efficient"},
    "batch": {"compare", "two-way", "bootstrap"},
    "Dask": {"cluster jackknife", "HAC", "bootstrap"},
}
HEAVY = "Polars|Arrow|Dask|pickle of absorb"
COVARIANCE = {"cov", "se", "zvalues", "pvalues", "conf_int", "wald_test", "het_test", "to_frame"}
INTERVALS = {"predict_interval", "mean interval", "predict_quantile"}
JACKKNIVES = "jackknife", "cluster jackknife"


def exceptions(way, case, expected):
    """Every answer that need not equal the dense fit's, and why."""
    found = set()
    if way == "repeated rows" and case.counts and case.cov == "bootstrap":
        # Counts are drawn from a multinomial and rows one by one, so a seed gives other resamples.
        found |= COVARIANCE | INTERVALS | {"comparison", "std interval"}
    if "container" in way and case.groups(0, 0):
        # Labels that are no NumPy numbers draw a seed's signs in the order in which they occur.
        found |= {"wild_test"}
    if "MVRegressor" in way and case.collinear:
        # scikit-learn's scorers need a number for a row outside the span, where a fit gives NaN.
        found |= {"the last new row"}
    if len(expected.boundary):
        # There r/s is rounding over rounding, and is located only to the barrier's last weight.
        found |= {"influence", "wild_test"}
    return found


def is_refused(way, case):
    chosen = {case.cov, *(name for name, value in case.options.items() if value)}
    return any(word in way and chosen & options for word, options in REFUSED.items())


def suited(way, case):
    """Without what the way has no argument for."""
    if "absorb" in way:
        return replace(case, own_z=True)
    if "MVRegressor" in way:
        options = {name: case.options.get(name, False) for name in ("efficient", "shrink")}
        cov = case.cov if case.cov in (None, "HC1", "HC3", "jackknife") else "HC0"
        return replace(case, cov=cov, options=options, counts=False, missing=False)
    return replace(case)


def answers(given):
    """Each public attribute and method of a fit, as a function that gives its numbers."""
    fit, own, new, model = given.fit, given.own, given.new, given.model or given.fit
    rows = new if given.model is None else {"X": new["X"]}  # a regressor finds its own Z
    name = fit.names[1]
    counts = {key: value for key, value in given.vectors.items() if key == "counts"}
    shape = np.linspace(-2, 3, 50)
    found = {key: lambda key=key: getattr(fit, key) for key in ("nobs", "loss", "ols_loss")}
    found["converged"] = lambda: fit.converged
    found["df"] = lambda: 0 if fit.df is None else fit.df
    for key in "params", "beta", "gamma", "se", "zvalues", "pvalues":
        found[key] = lambda key=key: getattr(fit, key)
    return found | {
        "cov": lambda: fit.cov / np.outer(fit.se, fit.se),
        "conf_int": lambda: fit.conf_int(0.1),
        "to_frame": lambda: fit.to_frame().to_numpy()[:, 1:].astype(float),
        "dropped_columns": lambda: len(fit.dropped_columns),
        "failed_resamples": lambda: fit.failed_resamples,
        "comparison": lambda: fit.comparison or 0,
        "wald_test": lambda: fit.wald_test({name: 1.0}).statistic,
        "het_test": lambda: fit.het_test("wald").statistic,
        "score test": lambda: fit.het_test("score").statistic,
        "summary": lambda: f"{fit.loss:.6g}" in fit.summary().as_text(),
        "predict": lambda: model.predict(**{k: v for k, v in rows.items() if k != "Z"}),
        "predict_std": lambda: fit.predict_std(given.new_z),
        "predict_interval": lambda: model.predict_interval(**rows),
        "mean interval": lambda: model.predict_interval(**rows, kind="mean"),
        "std interval": lambda: fit.predict_interval(**new, kind="std"),
        "predict_quantile": lambda: model.predict_quantile(**rows, q=[0.025, 0.975]),
        "conformal": lambda: model.predict_interval(**rows, residuals=shape),
        "held-out quantile": lambda: model.predict_quantile(**rows, q=0.3, residuals=shape),
        "residuals": lambda: fit.residuals(**own, standardized=True),
        "loglik": lambda: fit.loglik(**own, **counts),
        "influence": lambda: fit.influence(**own, **given.vectors),
        "wild_test": lambda: fit.wild_test(
            name, **own, **given.vectors, **given.groups, value=1, reps=19, seed=0, alpha=None
        )[:2],
    }


def outcome(function):
    """Its numbers, or None if it is refused; and the kinds of warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            value = np.array(function(), dtype=float)
        except ValueError:
            value = None
    return value, {warning.category for warning in caught}


@st.composite
def cases(draw):
    flag, rare = st.booleans(), st.sampled_from([False, False, False, True])
    covariances = ["HC0", "HC1", "HC3", None, "cluster", "two-way", "HAC", "bootstrap", *JACKKNIVES]
    cov = draw(st.sampled_from(covariances))
    options = {"efficient": draw(rare), "shrink": draw(rare), "compare": draw(flag) and bool(cov)}
    options["assume"] = draw(st.sampled_from([None, "mean"])) if cov in ("HC0", "HC1") else None
    types = [np.float64, np.float32, np.int64, np.int8, np.uint16]
    place, column_type = st.integers(0, 23), st.sampled_from(types)
    return Case(
        draw(st.integers(0, 10**6)),
        draw(st.sampled_from([4, 24])),
        draw(st.sampled_from(["linear", "exp", "softplus", mvr.Power(2)])),
        cov,
        options,
        *[draw(flag) for _ in range(6)],
        tuple(draw(st.sampled_from(each)) for each in (FORMATS, types, ["array", "matrix"])),
        draw(
            st.tuples(place, place, flag, st.tuples(column_type, column_type), st.integers(0, 99))
        ),
    )


def hard_case(cov):
    """Missing rows, a dropped column, and a sparse matrix that shares its unsorted indices."""
    flags = dict.fromkeys(["weights", "counts", "missing", "collinear", "own_z"], True)
    return Case(
        0, 24, "linear", cov, {}, **flags, read_only=False, sparse_as=("csr", "f4", "array")
    )


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::mvr.BoundaryWarning")
@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.filterwarnings("ignore:of 3 fits.*with too_few_rows")
@pytest.mark.parametrize("way", [in_full_run(w) if re.search(HEAVY, w) else w for w in WAYS])
@settings(max_examples=25)
@given(case=cases())
@example(case=hard_case(None))
@example(case=hard_case("two-way"))
@example(case=hard_case("cluster jackknife"))
def test_every_way_agrees_with_the_dense_fit(way, case):
    case = suited(way, case)
    if is_refused(way, case):
        with pytest.raises(ValueError, match=r"not (offer|available)|fit on each"):
            WAYS[way](case)
        return
    try:
        expected = absorbed(case) if "absorb" in way else dense(case)
    except ValueError as error:
        with pytest.raises(ValueError, match=r"efficient|no result"):
            WAYS[way](case)
        assert "efficient" in str(error)  # noqa: PT017
        return
    found, exempt = WAYS[way](case), exceptions(way, case, expected.fit)

    ours, theirs = answers(found), answers(expected)
    for name in [name for name in theirs if name not in exempt]:
        (value, warned), (wanted, wanted_warnings) = outcome(ours[name]), outcome(theirs[name])
        assert (value is None) == (wanted is None), name
        if value is None:
            continue
        if "label" in way and len(warned) == 1:  # a batch joins its warnings into one
            wanted_warnings &= warned
        assert warned == wanted_warnings, name
        if found.rows is not None and name in ("residuals", "influence"):
            wanted = wanted[found.rows]
        if "the last new row" in exempt and value.shape[:1] == (len(case.new),):
            value, wanted = value[:-1], wanted[:-1]
        size = np.abs(wanted[np.isfinite(wanted)]).max(initial=0)
        assert_allclose(value, wanted, 1e-5, 1e-6 * size, err_msg=name)
    for name in "boundary", "dropped_rows":
        rows = getattr(found.fit, name)
        assert {*(rows if found.rows is None else found.rows[rows])} == {
            *getattr(expected.fit, name)
        }
    if "absorb" in way:
        effects = (next(iter(each.fit.effects.values())) for each in (found, expected))
        assert_allclose(*([each[level] for level in sorted(each)] for each in effects), atol=1e-5)
    if way == "Dask":
        import dask.array as da

        lazy = da.from_array(case.new, 5)
        assert_allclose(found.fit.predict(lazy).compute(), theirs["predict"](), 1e-6)
        with pytest.raises(TypeError, match="is a Dask collection"):
            found.fit.residuals(lazy, case.y[:12])
    for value, before in case.held:
        assert contents(value) == before


@pytest.mark.parametrize("containers", [LIGHT_CONTAINERS, in_full_run(HEAVY_CONTAINERS)])
@given(case=cases(), reordered=st.sampled_from(["y", "weights", "counts", "g"]))
def test_labels_in_another_order_are_refused(containers, case, reordered):
    containers = [each for each in containers if each in LABELLED]
    case = replace(case, weights=True, counts=True, cov="cluster", options={})
    with pytest.raises(ValueError, match=r"indexes of .* differ, first at row 0"):
        in_containers(case, containers, reordered)


def test_every_public_name_of_a_fit_is_compared():
    compared = {
        *answers(dense(hard_case(None))),
        "boundary",
        "dropped_rows",
        "effects",
    }
    # Ways name their columns differently, and may take other steps. Saving is itself a way.
    apart = {"names", "scale", "n_iter", "to_json", "from_json"}
    assert {name for name in dir(mvr.Fit) if name[0] != "_"} - compared == apart
