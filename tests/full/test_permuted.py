"""Reordering the rows or the columns of one labelled argument changes nothing, or is refused."""

import narwhals
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from samples import mild_sample

import mvr

N = 120
X, Y = mild_sample(0, N)
ROW = np.arange(N)
FRAME = pd.DataFrame(X, ROW + 500, list("abc"))
ARGUMENTS = {
    "X": FRAME,
    "Z": FRAME[["a", "c"]],
    "y": pd.Series(Y, FRAME.index),
    "weights": 1 + FRAME.b,
    "counts": pd.Series(1 + ROW % 3, FRAME.index),
    "labels": pd.Series(ROW // 10, FRAME.index),
    "by": pd.Series(ROW // 60, FRAME.index),
}


def as_xarray(value):
    return xarray.DataArray(value.rename_axis("row"))


# Those whose rows have labels, and those whose columns have.
WITH_ROWS = {
    "pandas": lambda value: value,
    "nullable": lambda value: value.convert_dtypes(),
    "xarray": as_xarray,
    "narwhals": lambda value: narwhals.from_native(value, allow_series=True),
}
WITH_COLUMNS = WITH_ROWS | {
    "Polars": pl.from_pandas,
    "Arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "series": lambda frame: [row for _, row in frame.iterrows()],
    "named tuples": lambda frame: list(frame.itertuples(index=False)),
}
FIT = mvr.fit(FRAME, Y, "exp", Z=ARGUMENTS["Z"])
FITS = mvr.fit_many(FRAME, Y, "exp", by=ARGUMENTS["by"])
PANEL = mvr.fit(FRAME, Y, "exp", absorb=ARGUMENTS["labels"])


def fit(a, **options):
    vectors = {"weights": a["weights"], "counts": a["counts"]}
    return mvr.fit(a["X"], a["y"], "exp", Z=a["Z"], **vectors, **options).conf_int()


CALLS = {
    "clusters": lambda a: fit(a, cov=mvr.Cluster(a["labels"])),
    "time": lambda a: fit(a, cov=mvr.HAC(1, a["labels"])),
    "absorb": lambda a: fit(a, absorb=a["labels"]),
    "by": lambda a: mvr.fit_many(a["X"], a["y"], "exp", by=a["by"], weights=a["weights"]).params,
    "stack": lambda a: mvr.fit_many([a["X"]] * 2, [a["y"]] * 2, "exp", Z=a["Z"]).params,
    "formula": lambda a: (
        mvr.fit_formula("y ~ x", {"y": a["y"], "x": a["weights"]}, counts=a["counts"]).params
    ),
    "criterion": lambda a: mvr.criterion(a["X"], a["y"], np.ones(5), Z=a["Z"]).gradient,
    "loglik": lambda a: FIT.loglik(a["X"], a["y"], Z=a["Z"], counts=a["counts"]),
    "panel": lambda a: np.sort(PANEL.residuals(a["X"], a["y"], absorb=a["labels"])),
    "groups": lambda a: np.sort(FITS.predict(a["X"], by=a["by"])),
}
ON_NEW_ROWS = {
    "interval": lambda a: FIT.predict_interval(a["X"], Z=a["Z"]),
    "influence": lambda a: FIT.influence(a["X"], Y, Z=a["Z"]),
    "panel": lambda a: PANEL.predict(a["X"], absorb=ROW // 10),
    "groups": lambda a: FITS.predict_std(a["X"], by=ROW // 60),
    "fits' own rows": lambda a: FITS.predict([FRAME, a["X"]]),
    "stack": lambda a: mvr.fit_many([FRAME, a["X"]], [Y, Y], "exp").params,
}
containers = st.fixed_dictionaries(dict.fromkeys(ARGUMENTS, st.sampled_from(list(WITH_ROWS))))


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("moved", ARGUMENTS)
@settings(max_examples=8)
@given(kinds=containers, seed=st.integers(0, 999))
def test_rows_in_another_order(call, moved, kinds, seed):
    def held(arguments):
        return {name: WITH_ROWS[kinds[name]](value) for name, value in arguments.items()}

    expected = CALLS[call](ARGUMENTS)
    assert_allclose(CALLS[call](held(ARGUMENTS)), expected, 1e-6, 1e-9)
    permuted = ARGUMENTS[moved].sample(frac=1, random_state=seed)
    try:
        found = CALLS[call](held(ARGUMENTS | {moved: permuted}))
    except ValueError as error:
        found = str(error)
    if isinstance(found, str):
        assert "differ, first at row" in found
    else:
        assert_allclose(found, expected, 1e-6, 1e-9)


@pytest.mark.parametrize("call", ON_NEW_ROWS)
@pytest.mark.parametrize("kind", WITH_COLUMNS)
@settings(max_examples=6)
@given(x=st.permutations("abc"), z=st.permutations("ac"))
def test_columns_in_another_order(call, kind, x, z):
    permuted = {"X": WITH_COLUMNS[kind](FRAME[x]), "Z": WITH_COLUMNS[kind](FRAME[z])}
    assert_allclose(ON_NEW_ROWS[call](permuted), ON_NEW_ROWS[call](ARGUMENTS), 1e-9)
