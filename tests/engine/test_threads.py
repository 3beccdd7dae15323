"""Threads, forks and interrupts."""

import os
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from samples import SCALES, paper_sample, quiet_fit

import mvr
from mvr import _core


def run(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", "import os, numpy as np, mvr\n" + textwrap.dedent(code)],
        env={**os.environ, "OMP_NUM_THREADS": "2", **environment},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def bits(fit):
    return fit.params.tobytes(), fit.cov.tobytes(), fit.loss, fit.boundary.tobytes()


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize(("n", "k"), [(300_001, 4), (16_000, 24), (40_000, 30)])
@pytest.mark.parametrize("optimum", ["interior", "boundary"])
@pytest.mark.usefixtures("each_instruction_set")
def test_thread_count_changes_no_bit(scale, n, k, optimum):
    X, y = paper_sample(np.random.default_rng(0), n, 1.5, k)
    if optimum == "boundary":
        X[:, 0] = np.arange(n) == n // 3
    one, two, five = (bits(quiet_fit(X, y, scale, threads=t)) for t in (1, 2, 5))
    assert one == two == five


def test_fits_from_several_python_threads():
    samples = [paper_sample(np.random.default_rng(seed), 100_000, 1) for seed in range(8)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda sample: bits(mvr.fit(*sample)), samples))
    assert together == [bits(mvr.fit(*sample)) for sample in samples]


def test_threads_share_one_fit_and_one_batch():
    """Each makes what it keeps on first use, which without the GIL several threads do at once."""
    X, y = paper_sample(np.random.default_rng(0), 600, 1)
    data, label = {"a": X[:, 0], "g": np.arange(600) % 3, "y": y}, np.arange(600) % 4

    def calls():
        fit, fits = mvr.fit(X, y, shrink=True), mvr.fit_many(X, y, by=label, shrink=True)
        formula = mvr.fit_formula("y ~ center(a) + C(g)", data, shrink=True)
        return [
            lambda: fit.predict_interval(X),
            lambda: fits.predict_interval(X, by=label),
            lambda: formula.predict_interval(data),
            lambda: mvr.fit(X, y, "exp", cov=mvr.Jackknife(np.arange(600) % 40)).se,
        ]

    expected = [call().tobytes() for call in calls()]
    with ThreadPoolExecutor(6) as pool:
        for _ in range(10):
            for call, wanted in zip(calls(), expected, strict=True):
                assert {
                    job.result().tobytes() for job in [pool.submit(call) for _ in range(6)]
                } == {wanted}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="Windows cannot fork")
def test_a_forked_child_fits_after_its_parent():
    assert run("""
        X = np.random.default_rng(0).uniform(size=(200_000, 5))
        expected = mvr.fit(X[:, 1:], X[:, 0], threads=2).loss
        if os.fork() == 0:
            import signal
            signal.alarm(60)
            os._exit(mvr.fit(X[:, 1:], X[:, 0], threads=2).loss != expected)
        print(os.wait()[1], mvr.fit(X[:, 1:], X[:, 0], threads=2).loss == expected)
    """) == ["0", "True"]


def test_an_interrupt_stops_a_fit_that_would_take_hours():
    code = """
        import signal, threading
        signal.signal(signal.SIGINT, signal.default_int_handler)
        cells = np.random.default_rng(0).uniform(size=10_000_000)
        X = np.lib.stride_tricks.sliding_window_view(cells, 1500)
        threading.Timer(0.5, signal.raise_signal, [signal.SIGINT]).start()
        try:
            mvr.fit(X[:, 1:], X[:, 0])
        except KeyboardInterrupt:
            print("interrupted", mvr.fit(X[:500, 1:3], X[:500, 0]).converged)
    """
    assert run(code) == ["interrupted", "True"]


def test_an_interrupt_reaches_a_batch_whose_caller_has_run_out_of_fits():
    """The caller takes the first fit, whose y is constant. The second refits 2,500 times."""
    code = """
        import signal, threading
        signal.signal(signal.SIGINT, signal.default_int_handler)
        rng = np.random.default_rng(0)
        X, Y = rng.uniform(size=(2500, 600)), np.outer([0, 1], rng.normal(size=2500))
        threading.Timer(2, signal.raise_signal, [signal.SIGINT]).start()
        try:
            mvr.fit_many(X, Y, cov="HC3", threads=2)
        except KeyboardInterrupt:
            print("interrupted")
    """
    assert run(code) == ["interrupted"]


def test_python_exits_cleanly_while_a_daemon_thread_is_in_a_batch():
    code = """
        import functools, threading, time
        X = np.random.default_rng(0).uniform(size=(40_000, 12))
        Y = np.broadcast_to(X[:, 0], (2000, len(X)))
        started = threading.Event()

        def descend(depth):  # through C, so that the system reclaims that part of the stack
            if depth:
                return list(map(descend, [depth - 1]))
            started.set()
            mvr.fit_many(X[:, 1:], Y, threads=2)

        class SlowExit:
            __del__ = staticmethod(functools.partial(time.sleep, 1.5))

        threading.Thread(target=descend, args=[200], daemon=True).start()
        started.wait()
        time.sleep(1)
        import sys
        sys.slow_exit = SlowExit()
        print("leaving")
    """
    assert run(code) == ["leaving"]


@pytest.mark.skipif(sys.platform != "linux", reason="calls GNU's C library")
def test_the_callers_rounding_changes_no_bit():
    code = """
        import ctypes, platform
        libm = ctypes.CDLL("libm.so.6")
        upward = 0x800 if platform.machine() == "x86_64" else 1 << 22
        X = np.random.default_rng(0).uniform(size=(200_000, 5))
        assert libm.fesetround(upward) == 0
        fits = [mvr.fit(X[:, 1:], X[:, 0], threads=2)]
        print(libm.fegetround() == upward, libm.fesetround(0))
        fits += [mvr.fit(X[:, 1:], X[:, 0], threads=threads) for threads in (1, 2, 2, 2)]
        print(len({fit.cov.tobytes() for fit in fits}))
    """
    assert run(code) == ["True", "0", "1"]


def test_environment_chooses_the_instruction_set():
    for name in _core.instruction_sets():
        assert run("print(mvr._core.instruction_set())", MVR_ISA=name) == [name]


THREADS_STARTED = """
    import psutil
    process = psutil.Process()

    def threads_started(fit):
        before = process.num_threads()
        fit()
        return process.num_threads() - before

    X = np.random.default_rng(0).uniform(size=(200_000, 5))
    small, large = (lambda n=n: mvr.fit(X[:n, 1:], X[:n, 0]) for n in (5000, None))
"""
CORES = len(psutil.Process().cpu_affinity()) if sys.platform != "darwin" else os.cpu_count()
needs_two_threads = pytest.mark.skipif(
    not _core.HAS_THREADS or CORES < 2, reason="needs two cores, and a build with threads"
)
needs_affinity = pytest.mark.skipif(sys.platform == "darwin", reason="macOS has no CPU affinity")
needs_openmp = pytest.mark.skipif(
    not _core.HAS_OPENMP, reason="threadpoolctl reaches only a build with OpenMP, as on Linux"
)


@needs_two_threads
def test_only_large_fits_start_threads():
    small, large = run(
        THREADS_STARTED + "    print(threads_started(small), threads_started(large))"
    )
    assert int(small) == 0
    assert int(large) > 0


@needs_two_threads
def test_fewer_small_fits_than_threads_get_a_thread_each():
    code = """
    batch = X[:63_000].reshape(63, 1000, 5)
    print(threads_started(lambda: mvr.fit_many(batch[..., 1:], batch[..., 0], threads=64)))
    """
    assert run(THREADS_STARTED + code) == ["62"]


@needs_two_threads
@pytest.mark.parametrize(
    ("limit", "environment"),
    [
        ("pass", {"OMP_NUM_THREADS": "1"}),
        pytest.param(
            "import threadpoolctl; threadpoolctl.threadpool_limits(1)", {}, marks=needs_openmp
        ),
        pytest.param("process.cpu_affinity(process.cpu_affinity()[:1])", {}, marks=needs_affinity),
    ],
)
def test_default_threads_honour_limits(limit, environment):
    code = f"{THREADS_STARTED}    {limit}\n    print(threads_started(large))"
    assert run(code, **environment) == ["0"]


@needs_two_threads
@needs_openmp
@pytest.mark.skipif(sys.platform != "linux", reason="reads each thread's affinity on Linux")
def test_workers_get_other_cores_where_openmp_binds_the_caller():
    code = """
    before = {thread.id for thread in process.threads()}
    for _ in range(20):
        large()
    (worker,) = {thread.id for thread in process.threads()} - before
    for _ in range(20):  # a worker is on the caller's core for a while if the machine is busy
        large()
        if os.sched_getaffinity(worker) - os.sched_getaffinity(0):
            print("elsewhere")
    """
    assert "elsewhere" in run(THREADS_STARTED + code, OMP_PROC_BIND="true")


def test_import_and_an_array_fit_load_only_numpy():
    assert run("""
        import sys
        mvr.fit(np.arange(20.0), np.sin(np.arange(20.0)))
        heavy = "scipy pandas narwhals formulaic matplotlib sklearn dask".split()
        print([name for name in heavy if name in sys.modules])
    """) == ["[]"]


@pytest.mark.parametrize(
    ("memberships", "files", "cores"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/a/b", {"a/cpu.max": "300000 100000", "a/b/cpu.max": "max 100000"}, 3),
        (
            "3:cpuset:/other\n2:cpu,cpuacct:/outside/the/container",
            {"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"},
            1,
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 2**31 - 1),
    ],
)
def test_a_containers_quota(tmp_path, memberships, files, cores):
    for name, text in (files | {"memberships": memberships}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert _core.cpu_quota(tmp_path / "memberships", tmp_path) == cores


@needs_two_threads
@needs_affinity
def test_idle_workers_end_and_the_callers_affinity_stays():
    code = """
    import time
    cores, before = process.cpu_affinity(), process.num_threads()
    expected = large().loss
    for _ in range(600):
        if process.num_threads() > before:
            time.sleep(0.05)
    print(threads_started(large) > 0, large().loss == expected, process.cpu_affinity() == cores)
    """
    assert run(THREADS_STARTED + code) == ["True"] * 3
