"""Fits on a real cluster of two worker processes, against the same fits in memory."""

import os
import signal
import tracemalloc
from contextlib import contextmanager, suppress
from itertools import pairwise

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from samples import assert_same_fit, boundary_sample, mild_sample, paper_sample, quiet_fit

import mvr

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")

X, Y = mild_sample(0, 600)
FRAME = pd.DataFrame(X, columns=["a", "b", "c"]).assign(
    y=Y, w=np.arange(600) % 4 / 3, g=(np.arange(600) % 23).astype(str)
)
UNEVEN = (0, 1, 250, 0, 49, 300)


@contextmanager
def two_workers():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},  # any free port for its HTTP
    }
    cluster = LocalCluster(**options)
    try:
        with Client(cluster, set_as_default=False) as client:
            yield client
    finally:
        with suppress(TimeoutError):  # some versions never finish closing once a worker has died
            cluster.close(timeout=15)


@pytest.fixture(scope="module")
def client():
    with two_workers() as client:
        yield client


@pytest.fixture
def on_cluster(client):
    with dask.config.set(scheduler=client):
        yield client


def array(values, rows=UNEVEN):
    return da.from_array(values, chunks=(rows, 2)[: values.ndim])


def frame(data, rows=UNEVEN):
    bounds = np.cumsum([0, *rows])
    parts = [dask.delayed(data.iloc[a:b]) for a, b in pairwise(bounds)]
    return dd.from_delayed(parts, meta=data.iloc[:0])


@pytest.mark.parametrize("scale", ["linear", "exp", "softplus", mvr.Power(2)], ids=str)
def test_arrays_with_y_chunked_unlike_x(on_cluster, scale):
    fit, expected = mvr.fit(array(X), array(Y, 170), scale), mvr.fit(X, Y, scale)
    assert (fit.names, fit.nobs) == (expected.names, 600)
    assert_same_fit(fit, expected)


@pytest.mark.parametrize("cov", ["HC1", "cluster"])
def test_frames_with_every_option(on_cluster, cov):
    data = FRAME.assign(twice=2 * FRAME.a, b=FRAME.b.mask(FRAME.index % 100 == 0))
    data["g"] = data.g.mask(data.index == 301)

    def fit(d):
        return mvr.fit(
            d[["a", "b", "twice", "c"]],
            d.y,
            Z=d[["c"]],
            weights=d.w,
            cov=mvr.Cluster(d.g) if cov == "cluster" else cov,
            missing="drop",
            collinear="drop",
        )

    lazy, expected = fit(frame(data)), fit(data)
    assert_same_fit(lazy, expected)
    for name in "names", "nobs", "df", "dropped_columns", "dropped_rows":
        assert_array_equal(getattr(lazy, name), getattr(expected, name))


@pytest.mark.parametrize("kind", ["first", "second", "second, exp"])
def test_boundary_optima(on_cluster, kind):
    X, y = boundary_sample(0, 600) if kind == "first" else mild_sample(0, 600)
    if kind != "first":
        X[:, 0] = np.arange(600) == 277
    scale = "exp" if "exp" in kind else "linear"
    with pytest.warns(mvr.BoundaryWarning):
        fit = mvr.fit(array(X), array(y), scale)
    expected = quiet_fit(X, y, scale)
    known = ~np.isnan(expected.se)
    assert_array_equal(fit.boundary, expected.boundary)
    assert_allclose(((fit.params - expected.params) / expected.se)[known], 0, atol=1e-6)
    assert_allclose(fit.se, expected.se, rtol=1e-5)


@pytest.mark.parametrize("scheduler", ["synchronous", "threads"])
@pytest.mark.parametrize(
    "options",
    [
        {"efficient": True, "cov": mvr.Cluster(np.arange(40_000) % 50)},
        {"assume": "mean", "counts": np.arange(40_000) % 3, "scale": "exp"},
        {"intercept": False, "start": np.ones(8)},
    ],
)
def test_local_schedulers_with_many_sorted_ill_conditioned_rows(scheduler, options):
    X, y = paper_sample(np.random.default_rng(0), 40_000, 1)
    order = np.argsort(X.sum(axis=1))
    X, y = X[order], y[order]
    X[:, 1] = X[:, 0] + 1e-4 * X[:, 1]
    with dask.config.set(scheduler=scheduler):
        assert_same_fit(mvr.fit(array(X, 2000), y, **options), mvr.fit(X, y, **options))


@pytest.mark.parametrize("scale", ["linear", "exp"])
def test_parquet_files_are_read_once_for_each_sweep(tmp_path, scale):
    X, y = paper_sample(np.random.default_rng(0), 400_000, 1, k=2)
    data = pd.DataFrame(X, columns=["a", "b"]).assign(y=y, unused="text")
    dd.from_pandas(data, npartitions=20).to_parquet(tmp_path)
    stored, reads = dd.read_parquet(tmp_path), []
    counted = stored.map_partitions(lambda part: reads.append(1) or part, meta=stored._meta)
    expected = mvr.fit(data[["a", "b"]], data.y, scale, cov="HC0")
    for lazy in stored, counted:
        fit = mvr.fit(lazy[["a", "b"]], lazy.y, scale, cov="HC0")
        assert_same_fit(fit, expected)
    assert len(reads) <= 20 * (fit.n_iter + 4) + 1


def test_labels_that_change_type_between_partitions():
    labels = np.arange(600) % 23
    parts = [labels[:200], labels[200:400].astype(float), labels[400:].astype(object)]
    lazy = da.concatenate([da.from_delayed(dask.delayed(p), (200,), object) for p in parts])
    fit = mvr.fit(X, Y, cov=mvr.Cluster(lazy))
    assert fit.df == 22
    assert_same_fit(fit, mvr.fit(X, Y, cov=mvr.Cluster(labels)))


def test_rows_never_reach_the_client(on_cluster):
    peaks = []
    for n in 80_000, 2_000_000:  # the first measures what Dask's scheduler takes in this process
        rng = da.random.default_rng(0)
        X = rng.uniform(size=(n, 3), chunks=(n // 8, 3))
        y = X[:, 0] + (1 + X[:, 1]) * rng.standard_normal(n, chunks=n // 8)
        cov = mvr.Cluster(da.arange(n, chunks=n // 8) // 4)
        tracemalloc.start()
        try:
            fit = mvr.fit(X, y, cov=cov)
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    assert peaks[1] - peaks[0] < X.nbytes / 8
    if not dask.__version__.startswith("2025.1."):  # where even the small fit's peak is megabytes
        assert peaks[1] < X.nbytes / 8
    assert fit.df == n // 4 - 1
    assert np.abs((fit.params - [0, 1, 0, 0, 1, 0, 1, 0]) / fit.se).max() < 4


def test_an_error_in_a_partition_reaches_the_caller(on_cluster):
    def read(part):
        if len(part) == 49:
            raise OSError("disk 7 is on fire")
        return part

    with pytest.raises(OSError, match="disk 7 is on fire"):
        mvr.fit(array(X).map_blocks(read, dtype=float), array(Y))
    with pytest.raises(ValueError, match=r"y has a missing value \(NaN\) at row 333"):
        mvr.fit(array(X), array(np.where(np.arange(600) == 333, np.nan, Y)))
    with pytest.raises(ValueError, match="in partition 4: weights is -1 at row 9"):
        mvr.fit(array(X), Y, weights=np.where(np.arange(600) == 260, -1, 1))


@pytest.mark.parametrize("sweep", [2, 5])
def test_a_worker_killed_inside_a_sweep_changes_nothing(tmp_path, sweep):
    def read(part):
        if len(part) == 49:
            count = len(list(tmp_path.iterdir())) + 1
            (tmp_path / str(count)).write_text(str(os.getpid()))
            if count == sweep:
                os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return part

    with two_workers() as own, dask.config.set(scheduler=own):
        expected = mvr.fit(array(X), array(Y))
        fit = mvr.fit(array(X).map_blocks(read, dtype=float), array(Y))
    assert fit.to_json() == expected.to_json()
    assert (tmp_path / str(sweep)).read_text() != (tmp_path / str(sweep + 1)).read_text()


def test_prediction_stays_lazy():
    fit = mvr.fit(FRAME[["a", "b", "c"]], Y)
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed")):
        mean, std = fit.predict(array(X)), fit.predict_std(frame(FRAME))
    assert isinstance(mean, da.Array)
    assert isinstance(std, dd.Series)
    assert_allclose(mean.compute(), fit.predict(X))
    assert_allclose(std.compute(), fit.predict_std(X))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mvr.fit(array(X), Y, cov=mvr.Jackknife(Y > 0)), "jackknife .* on Dask"),
        (lambda: mvr.fit(array(X), Y, cov=mvr.HAC()), "HAC covariance is not available"),
        (lambda: mvr.fit(array(X), Y, cov=mvr.Bootstrap()), "bootstrap covariance is not"),
        (lambda: mvr.fit(array(X), Y, mvr.Scale(np.exp, np.exp, np.exp)), "custom mvr.Scale"),
        (lambda: mvr.fit(array(X), Y[1:]), "y has 599 rows and X has 600"),
        (lambda: mvr.fit(array(X[:5], 2), Y[:5]), "too few rows"),
        (lambda: mvr.fit(array(X[:0], 1), Y[:0]), "too few rows"),
        (lambda: mvr.fit(array(X[:, [0, 1, 0]]), Y), "collinear columns: x1"),
        (lambda: mvr.fit((d := frame(FRAME))[["a", "g"]], d.y), "column 'g' holds numbers"),
        (lambda: mvr.fit(frame(FRAME)[["a"]], frame(FRAME[::-1]).y), "y is not from the same"),
        (lambda: mvr.fit_many(array(X), [Y]), "X is a Dask collection"),
        (lambda: mvr.fit_formula("y ~ a", frame(FRAME)), "data is a Dask collection"),
        (lambda: mvr.fit(X, Y).residuals(array(X), Y), "X is a Dask collection"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_absorbing_is_refused():
    with pytest.raises(ValueError, match="absorb is not available on Dask"):
        mvr.fit(array(X), array(Y), absorb=np.arange(len(Y)) % 9)


def test_dask_set_to_pure_tasks(on_cluster):
    with dask.config.set(delayed_pure=True):
        assert_same_fit(mvr.fit(array(X), array(Y)), mvr.fit(X, Y))


@pytest.mark.parametrize("scale", ["linear", "exp"])
@pytest.mark.parametrize("optimum", ["interior", "boundary"])
def test_hard_fits_take_few_passes(scale, optimum):
    X, y = paper_sample(np.random.default_rng(0), 100_000, 2)
    if optimum == "boundary":
        X[:, 3] = np.arange(len(y)) == 1000
    reads = []

    def counted(part):
        reads.append(len(part))
        return part

    rows = da.from_array(X, (25_000, 4)).map_blocks(counted, meta=X[:0])
    with dask.config.set(scheduler="sync"):
        fit = quiet_fit(rows, da.from_array(y, 25_000), scale, weights=np.arange(len(y)) % 7)
    expected = quiet_fit(X, y, scale, weights=np.arange(len(y)) % 7)
    assert_array_equal(fit.boundary, expected.boundary)
    assert_allclose([fit.beta, fit.se[:5]], [expected.beta, expected.se[:5]], rtol=1e-5)
    # The jackknife and the predictions take three passes.
    # A row with a dummy of its own takes five more, for its exact step and to find what it decides.
    assert len(y) <= sum(reads) <= (19 if optimum == "boundary" else 14) * len(y)


@pytest.mark.parametrize("together", [False, True])
def test_rows_that_move_between_passes_must_move_together(together):
    rng, names = np.random.default_rng(0), ["a", "b", "c"]
    shuffled = dask.delayed(lambda: FRAME.sample(frac=1, random_state=rng), pure=False)()
    rows = dd.from_delayed([shuffled], FRAME[:0])
    with dask.config.set(scheduler="synchronous"):
        if together:
            assert_same_fit(mvr.fit(rows[names], rows.y), mvr.fit(X, Y))
        else:
            with pytest.raises(ValueError, match=r"changed between two passes.*compute"):
                mvr.fit(rows[names].to_dask_array(lengths=True), Y)


@pytest.mark.filterwarnings("ignore:clustering in 2 ways")
def test_a_shuffled_frame_is_fitted_by_its_own_columns_alone():
    whole, names = dd.from_pandas(FRAME, 4), ["a", "b", "c"]
    rows, other = (whole.shuffle(key, shuffle_method="disk", ignore_index=True) for key in "gw")
    with dask.config.set(scheduler="synchronous"):
        two_ways = [mvr.fit(d[names], d.y, cov=mvr.Cluster(d[["g", "w"]])) for d in (rows, FRAME)]
        assert_same_fit(*two_ways)
        for x, y, weights in [
            (rows[names].values, rows.y.values, None),
            (rows[names], other.y, None),
            (rows[names], Y, None),
            (array(X), rows.y, None),
            (rows[names], rows.y, np.ones(600)),
        ]:
            with pytest.raises(ValueError, match=r"need not line up.*collect"):
                mvr.fit(x, y, weights=weights)
