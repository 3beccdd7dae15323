"""What is accepted as it is, and what is refused with which words."""

import datetime
import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from samples import mild_sample
from scipy import sparse

import mvr

X, Y = (np.round(8 * a) for a in mild_sample(0))


def read_only(a):
    a = a.copy()
    a.flags.writeable = False
    return a


def unaligned(a):
    return np.frombuffer(b"\0" + a.tobytes(), offset=1).reshape(a.shape)


FORMS = {
    "list": np.ndarray.tolist,
    "int64": lambda a: a.astype(np.int64),
    "int8": lambda a: a.astype(np.int8),
    "float16": lambda a: a.astype(np.float16),
    "float32": lambda a: a.astype(np.float32),
    "longdouble": lambda a: a.astype(np.longdouble),
    "object": lambda a: a.astype(object),
    "decimal": np.frompyfunc(Decimal, 1, 1),
    "byte-swapped": lambda a: a.astype(a.dtype.newbyteorder()),
    "byte-swapped float32": lambda a: a.astype(np.dtype(np.float32).newbyteorder()),
    "read-only": read_only,
    "unaligned": unaligned,
    "Fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=0)[::2],
    "backwards": lambda a: a[::-1].copy()[::-1],
    "masked": np.ma.masked_array,
    "frame": pd.DataFrame,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.usefixtures("each_instruction_set")
def test_any_numeric_form_gives_the_float64_fit(form):
    given = [FORMS[form](a) for a in (X, Y, X[:, :2])]
    fit = mvr.fit(given[0], given[1], Z=given[2])
    assert_array_equal(fit.cov, mvr.fit(X, Y, Z=X[:, :2]).cov)
    for after, before in zip(given, (X, Y, X[:, :2]), strict=True):
        assert_array_equal(np.asarray(after, dtype=float).reshape(before.shape), before)


def test_bools_vectors_and_columns():
    flag = X[:, 0] > 4
    assert_array_equal(mvr.fit(flag, Y[:, None]).params, mvr.fit(flag[:, None] * 1.0, Y).params)


def test_no_columns_fits_a_mean_and_a_standard_deviation():
    assert np.allclose(mvr.fit(np.empty((200, 0)), Y).params, [Y.mean(), Y.std()])


def test_a_constant_column_is_the_intercept_where_none_is_added():
    fit = mvr.fit(np.column_stack([X, np.full(200, 2)]), Y, intercept=False)
    expected = mvr.fit(X, Y)
    assert np.allclose(fit.beta * [1, 1, 1, 2], np.roll(expected.beta, -1))
    assert np.allclose(fit.se[:4] * [1, 1, 1, 2], np.roll(expected.se[:4], -1))


def changed(array, position, value):
    array = array.astype(float if isinstance(value, float) else object)
    array[position] = value
    return array


def beside(*columns):
    return np.column_stack([X, *columns])


FRAME = pd.DataFrame(X, columns=["a", "b", "c"])
REFUSALS = [
    ({"X": changed(X, (7, 1), np.nan)}, r"X has a missing value \(NaN\) at row 7, column 1"),
    ({"X": FRAME.mask(FRAME.index.to_numpy()[:, None] * [0, 1, 0] == 7)}, "row 7, column 'b'"),
    ({"y": changed(Y, 0, np.nan)}, r"y has a missing value \(NaN\) at row 0"),
    ({"y": changed(Y, 199, None)}, "y has a missing value .* at row 199"),
    ({"y": changed(Y, 9, pd.NA)}, "y has a missing value .* at row 9"),
    ({"y": np.ma.masked_array(Y, np.arange(200) == 3)}, "y has a missing value .* at row 3"),
    ({"Z": changed(X, (5, 2), -np.inf)}, "Z has an infinite value at row 5, column 2"),
    ({"X": changed(X, (5, 2), 1e300)}, "overflow"),
    ({"X": changed(X, (4, 1), "1.5")}, "X holds '1.5' at row 4, column 1"),
    ({"X": changed(X, (4, 1), datetime.date(2020, 1, 1))}, "X holds datetime.* at row 4"),
    ({"X": X.astype(str)}, "X holds text"),
    ({"y": Y + 0j}, "y holds complex numbers"),
    ({"X": np.arange(200).astype("datetime64[D]")}, "X holds dates"),
    ({"y": sparse.csr_array(Y[:, None])}, r"y is a sparse matrix; pass y.toarray\(\)"),
    ({"X": None}, "X is None"),
    ({"X": {"a": 1}}, "X is a dict"),
    ({"X": [[1, 2], [3]]}, "X has rows of unequal length"),
    ({"X": np.ones((200, 2, 2))}, r"X has shape \(200, 2, 2\)"),
    ({"y": X}, r"y has shape \(200, 3\)"),
    ({"y": Y[:-1]}, "y has 199 rows and X has 200"),
    ({"Z": X[:5]}, "Z has 5 rows and X has 200"),
    ({"X": FRAME, "y": pd.Series(Y)[::-1]}, "indexes of X and y differ, first at row 0"),
    ({"X": FRAME[["a", "b", "a"]]}, "two columns named 'a'"),
    (
        {"X": beside(X[:, 0] - 0.1 * X[:, 2])},
        r"columns: x1 \(X\[:, 0\]\), x3 .*, x4 \(X\[:, 3\]\);",
    ),
    ({"X": beside(X[:, 1]), "intercept": False}, r"columns: x2 \(X\[:, 1\]\), x4"),
    ({"X": beside(np.ones(200), np.full(200, 3))}, r"columns: x4 \(X\[:, 3\]\), x5"),
    ({"X": beside(np.ones(200)), "intercept": True}, r"intercept: x4 \(X\[:, 3\]\) is constant"),
    ({"X": beside(np.zeros(200))}, r"X has a column of zeros, x4"),
    ({"Z": FRAME.assign(d=FRAME.b * 3)}, "Z has collinear columns: 'b', 'd';"),
    ({"X": X[:8], "y": Y[:8]}, "too few rows: 8 for at least 8 parameters"),
    ({"X": X[:0], "y": Y[:0]}, "too few rows: 0"),
    ({"y": np.full(200, 0.1)}, "y is constant"),
    ({"y": X @ [0.1, 0.2, 0.3] + 7}, "X fits y exactly"),
    ({"Z": X - 4, "intercept": False}, "no combination of the columns of Z is positive"),
    ({"scale": "quadratic"}, "scale must be"),
    ({"scale": 2}, "scale must be"),
    ({"intercept": "yes"}, "intercept must be"),
    ({"cov": "HC2"}, "cov must be"),
    ({"start": [1, 2]}, "start has the wrong length"),
    ({"start": [np.nan] * 8}, r"start\[0\] is nan"),
    ({"tol": 0}, "tol must lie between 0 and 1"),
    ({"max_iter": 0}, "max_iter must be at least 1"),
    ({"threads": 1.5}, "threads must be an integer"),
]


@pytest.mark.parametrize(("arguments", "message"), REFUSALS, ids=[m for _, m in REFUSALS])
def test_refusal_names_the_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mvr.fit(**{"X": X, "y": Y, **arguments})


def test_a_nan_deep_in_a_large_array_is_found():
    big, y = mild_sample(0, 400_000)
    big[399_990, 2] = np.nan
    with pytest.raises(ValueError, match="row 399990, column 2"):
        mvr.fit(big, y)


@pytest.mark.parametrize(
    ("shape", "message"), [((10**6, 2001), "limit is 4000"), ((1500, 1900), "too few rows")]
)
def test_an_impossible_shape_is_refused_before_any_allocation(shape, message):
    wide, y = np.broadcast_to(1.0, shape), np.broadcast_to(1.0, shape[0])
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            mvr.fit(wide, y)
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()


def test_offsets_beyond_32_bits(tmp_path):
    sparse_file = np.memmap(tmp_path / "rows", np.float64, "w+", shape=(200, 1 << 22))
    sparse_file[:, :3] = X
    assert_array_equal(mvr.fit(sparse_file[:, :3], Y).params, mvr.fit(X, Y).params)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("order", ["C", "F"])
def test_a_memory_map_is_fitted_in_place(tmp_path, dtype, order):
    X, y = (a.astype(dtype) for a in mild_sample(0, 1_000_000))
    np.save(tmp_path / "X.npy", np.asarray(X, order=order))
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    tracemalloc.start()
    try:
        fit = mvr.fit(mapped, y, threads=2)
        assert tracemalloc.get_traced_memory()[1] < X.nbytes / 4
    finally:
        tracemalloc.stop()
    assert_array_equal(fit.cov, mvr.fit(X, y).cov)
