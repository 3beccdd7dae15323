"""Provoke each message that gives advice, in each kind of fit, and follow what it says."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from samples import boundary_sample, in_full_run, mild_sample
from scipy import sparse

import mvr

X, Y = mild_sample(0, 240)
ROW = np.arange(240)
OWN_DUMMY = np.column_stack([X, ROW == 5])
FAR = np.where(ROW[:, None] == 9, [30, 0.5, 0.5], X)
EDGE = boundary_sample(0, 240)


def on_dask(X, y, **options):
    import dask.array as da
    import dask.dataframe as dd

    if isinstance(X, pd.DataFrame):
        rows = dd.from_pandas(X.assign(y=y), 2)
        return mvr.fit(rows[list(X)], rows.y, **options)
    return mvr.fit(da.from_array(X, 100), y, **options)


def in_batch(X, y, **options):
    fits = mvr.fit_many(X, [y, y], **options)
    return fits[0] if fits.status[0] in ("ok", "not_converged") else None


KINDS = {
    "plain": mvr.fit,
    "absorbed": lambda X, y, **options: mvr.fit(
        X, y, **{"absorb": np.arange(len(y)) // 6} | options
    ),
    "sparse": lambda X, y, **options: mvr.fit(sparse.csr_array(X), y, **options),
    "batch": in_batch,
    "Dask": on_dask,
}

# The arguments that cause it, and words that it must provoke in a plain fit.
TROUBLES = {
    "missing": ({"y": np.where(ROW == 3, np.nan, Y)}, "missing='drop'"),
    "missing, clustered": (
        {"y": np.where(ROW == 3, np.nan, Y), "cov": mvr.Cluster(ROW % 30)},
        "missing='drop'",
    ),
    "missing label": ({"cov": mvr.Cluster(np.where(ROW == 3, np.nan, ROW % 30))}, "missing='drop'"),
    "collinear": ({"X": X[:, [0, 0, 1]]}, "collinear='drop'"),
    "constant": ({"X": np.column_stack([X, np.ones(240)]), "intercept": True}, "intercept=False"),
    "dummies": ({"X": np.eye(2)[ROW % 2], "intercept": True}, "intercept='auto'"),
    "rounded": ({"X": np.float32(X @ [[1, 0, 1], [0, 1, 1], [0, 0, 0]])}, "collinear='drop'"),
    "no positive scale": ({"Z": X - 0.5, "intercept": False}, "ones in Z"),
    "scale in fixed units": ({"scale": "exp", "intercept": False}, "ones in Z"),
    "not converged": ({"max_iter": 1}, "max_iter"),
    "boundary": ({"X": EDGE[0], "y": EDGE[1]}, "narrower scale"),
    "own dummy": ({"X": OWN_DUMMY}, "shrink=True"),
    "efficient on the boundary": ({"X": OWN_DUMMY, "efficient": True}, "efficient=False"),
    "few clusters": ({"cov": mvr.Cluster(ROW % 8)}, "mvr.Jackknife(groups)"),
    "too few clusters": ({"cov": mvr.Cluster(ROW % 3), "compare": True}, "narrower scale"),
    "few periods": ({"cov": mvr.HAC(1, ROW % 6)}, "mvr.Cluster"),
    "two ways": ({"cov": mvr.Cluster([ROW % 4, ROW % 5])}, "in one way"),
    "leverage": ({"X": FAR, "Z": X, "compare": True}, "High leverage"),
    "lone clusters": (
        {"X": ROW[:, None] % 2 * 1.0, "cov": mvr.Cluster(ROW % 2)},
        "a single cluster decides",
    ),
    "two values": ({"y": 1.0 * (Y > 2.5), "scale": "exp"}, "ones as Z"),
    "curved mean": ({"X": EDGE[0], "y": EDGE[1] + EDGE[0][:, 0] ** 2, "compare": True}, "leverage"),
    "counts in time": ({"cov": mvr.HAC(), "counts": 1 + ROW % 2}, "HAC(time=...)"),
    "many lags": ({"cov": mvr.HAC(300)}, "fewer lags"),
    "lone clusters, resampled": (
        {"X": ROW[:, None] % 2 * 1.0, "cov": mvr.Bootstrap(9, 0, ROW % 2)},
        "a single cluster decides",
    ),
    "no covariance": ({"cov": None}, "cov='auto'"),
    "long tails": ({"y": np.exp(Y), "scale": "exp"}, ""),
    "HC3": ({"cov": "HC3"}, ""),
    "jackknife": ({"cov": mvr.Jackknife(ROW % 30)}, ""),
    "custom scale": ({"scale": mvr.Scale(np.exp, np.exp, np.exp)}, ""),
}


def remedies(call):
    """By the words that advise it, the change to the call."""
    rows = np.arange(len(call["y"]))
    literal = {"missing": "drop", "collinear": "drop", "intercept": "auto", "scale": "exp"}
    literal |= {"shrink": True, "efficient": False, "assume": None}
    return {f"{name}={value!r}": {name: value} for name, value in literal.items()} | {
        "intercept=False": {"intercept": False},
        "cov='auto'": {"cov": "auto"},
        "cov='HC1'": {"cov": "HC1"},
        "mvr.Jackknife(groups)": {"cov": mvr.Jackknife(rows // 6)},
        "use the default": {"cov": "auto"},
        "mvr.Cluster": {"cov": mvr.Cluster(rows // 6), "assume": None},
        "in one way": {"cov": mvr.Cluster(rows % 5)},
        "HAC(time=...)": {"cov": mvr.HAC(time=rows)},
        "fewer lags": {"cov": mvr.HAC(2)},
        "max_iter": {"max_iter": 200},
        "compare=True": {"compare": True},
        "a built-in scale": {"scale": "exp"},
        "narrower scale": {"Z": call["X"][:, :1]},
        "ones as Z": {"Z": np.ones(len(rows))},
        "ones in Z": {"Z": np.column_stack([call.get("Z", call["X"]), np.ones(len(rows))])},
        "compute the data": {},
        "call mvr.fit on each": {},
        "Fitting one of them alone": {},
    }


def attempt(kind, call):
    """The fit, or None; and all that mvr says of it and of its predictions far away."""
    said, fit = [], None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = KINDS[kind](**call)
            if fit is not None:
                said += (
                    str(fit.summary()).rpartition("=" * 20)[2].replace(".\n", ".\n\n").split("\n\n")
                )
                fit.predict_std(-9 * np.reshape(call.get("Z", call["X"]), (len(call["y"]), -1)))
                fit.conf_int()
        except ValueError as error:
            said.append(str(error))
    return fit, " ".join(" ".join([*said, *(str(each.message) for each in caught)]).split())


@pytest.mark.parametrize("kind", [in_full_run(k) if k == "Dask" else k for k in KINDS])
@pytest.mark.parametrize("trouble", TROUBLES)
def test_advice_can_be_followed(trouble, kind):
    changes, words = TROUBLES[trouble]
    call = {"X": X, "y": Y} | changes
    fit, said = attempt(kind, call)
    assert words in said or kind != "plain"
    known = remedies(call)
    # Any argument that a message names is a remedy above, or names the cause.
    causes = {"efficient=True", "cov=None", "cov=Bootstrap", "cov='HC3'", "time=..."}
    assert set(re.findall(r"\w+=[\w'.]*[\w']|time=\.\.\.", said)) <= {*known, *causes}
    advised = [words for words in known if words in said]
    assert advised or fit is not None or re.search("leave it out|more rows", said)
    for words in advised:
        # Some advice is to leave the batch, or Dask.
        leaves = (
            not known[words] or f"mvr.fit with {words}" in said or f"formula with {words}" in said
        )
        leaves |= "Jackknife" in words and kind == "Dask"
        again, reply = attempt(
            "plain" if leaves and kind != "absorbed" else kind, call | known[words]
        )
        # With no change but that, a call may meet the plain fit's trouble, whose advice is tried.
        assert again is not None or (not known[words] and words not in reply), (words, reply)
    if "Fit.wild_test" in said and fit is not None and fit.converged and fit.se[0] > 0:
        given = {name: call[name] for name in ("Z", "counts") if name in call}
        given |= {"absorb": np.arange(len(call["y"])) // 6} if kind == "absorbed" else {}
        given |= {"groups": call["cov"].groups} if "cov" in call and fit.df else {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mvr.ConvergenceWarning)
            test = fit.wild_test(
                fit.names[0], call["X"], call["y"], reps=19, seed=0, alpha=None, **given
            )
        assert 0 < test.pvalue <= 1


@pytest.mark.full
def test_text_columns():
    import dask.dataframe as dd

    frame = pd.DataFrame({"x": X[:, 0], "g": np.array(list("abc"))[ROW % 3]})
    with pytest.raises(TypeError, match=r"dask.dataframe.get_dummies\(X.categorize") as refusal:
        on_dask(frame, Y)
    assert "fit_formula" not in str(refusal.value)
    encoded = dd.get_dummies(dd.from_pandas(frame.assign(y=Y), 2).categorize(), drop_first=True)
    assert mvr.fit(encoded.drop(columns="y"), encoded.y).converged
    for kind in "plain", "batch":
        with pytest.raises(TypeError, match=r"pandas.get_dummies"):
            KINDS[kind](frame, Y)
        assert KINDS[kind](pd.get_dummies(frame), Y).converged
    with pytest.raises(TypeError, match=r"y's column 'g' is text.*convert it"):
        mvr.fit(X, frame.g)
    with pytest.raises(TypeError, match=r"as data\['g'\]"):
        on_dask(X, Y, cov=mvr.Cluster("g"))


@pytest.mark.parametrize(
    "options", [{"cov": "HC1"}, {"cov": mvr.Bootstrap(9, 0)}, {"efficient": True}]
)
def test_fe_is_advised_only_where_it_is_offered(options):
    data = pd.DataFrame({"y": Y, "x": X[:, 0], "unit": ROW // 12, "t": ROW % 12})
    offered = options.get("cov") == "HC1"
    with pytest.raises(ValueError, match="as in fixest") as caught:
        mvr.fit_formula("y ~ x | unit + t", data, "exp", **options)
    spelling = re.search(r"write '(.*?)'", str(caught.value))[1]
    assert ("fe(" in spelling) == offered
    assert mvr.fit_formula(spelling, data, "exp", **options).converged
    summary = str(mvr.fit_formula("y ~ x + C(unit)", data, "exp", **options).summary())
    assert ("fe(unit)" in summary) == offered
    with pytest.raises(ValueError, match="merge its levels") as refusal:
        mvr.fit_formula("y ~ x + C(unit)", data.assign(unit=ROW // 2), **options)
    assert ("fe(" in str(refusal.value)) == offered


def test_one_row_is_singular_and_several_are_plural():
    fit = mvr.fit(X[:, [0, 0, 1]], Y, collinear="drop")
    with pytest.warns(RuntimeWarning, match="^row 0 of X is outside .* it gives NaN"):
        fit.predict(X[:1])
    with pytest.warns(RuntimeWarning, match="^rows 0, 1 of X are outside .* they give NaN"):
        fit.predict(X[:2])
