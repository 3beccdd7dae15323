"""The measurements. Each function returns rows for one table."""

import statistics
import subprocess
import sys
import tracemalloc
from functools import partial

import numpy as np
import peers
import threadpoolctl
from timing import machine_limits, race

import mvr
from mvr import _core

SCALES = ("linear", "exp")
DESIGNS = ("log-normal", "uniform")


def draw(rng, n, k, design="log-normal", alpha=1):
    """The paper's Monte Carlo design. k counts the constant, which X includes."""
    X = np.ones((n, k))
    X[:, 1:] = (rng.lognormal if design == "log-normal" else rng.uniform)(size=(n, k - 1))
    w = X.sum(axis=1)
    u = w**alpha * rng.standard_normal(n)
    return X, w + u / u.std()


def sample_count(n):
    """Small fits vary from sample to sample, so they are timed over several."""
    return 20 if n < 10_000 else 1


def label(n, k):
    return f"{n:,} x {k}"


def whole_fit(X, y, scale, **options):
    fit = mvr.fit(X, y, scale, **options)
    return fit.params, fit.se, fit


def over(samples, function, *args, **options):
    return lambda: [function(X, y, *args, **options) for X, y in samples]


def against_peers(n, k, design, rounds, time_limit, too_slow):
    """`too_slow` collects the peers that ran out of time, which skip the later cases."""
    rng = np.random.default_rng(0)
    samples = [draw(rng, n, k, design) for _ in range(sample_count(n))]
    answers = {}

    def peer_task(name, peer, scale):
        def task():
            deadline = peers.Deadline(time_limit)
            answers[name] = [peer(X, y, scale, deadline) for X, y in samples]
            deadline.check()

        return task

    tasks = {name: peer_task(name, getattr(peers, name), None) for name in peers.LEAST_SQUARES}
    times = {}
    for scale in SCALES:
        tasks[f"mvr {scale}"] = over(samples, whole_fit, scale)
        for name, peer in peers.same_estimator(scale).items():
            name = f"{name} {scale}"
            if name in too_slow:
                times[name] = "over the time limit in an earlier case"
            else:
                tasks[name] = peer_task(name, peer, scale)
    times |= race(tasks, rounds) if len(samples) == 1 else race(tasks, 3 * rounds, threaded=False)
    too_slow |= {name for name, time in times.items() if time == "over the time limit"}

    rows = []
    for scale in SCALES:
        fits = [mvr.fit(X, y, scale) for X, y in samples]
        answers[f"mvr {scale}"] = [fit.params for fit in fits]
        names = ["mvr", *peers.same_estimator(scale)]
        losses = {
            name: np.array(
                [peers.objective(*s, a, scale) for s, a in zip(samples, answers[key], strict=True)]
            )
            for name in names
            if not isinstance(times[key := f"{name} {scale}"], str)
        }
        best = np.min(list(losses.values()), axis=0)
        for name in [*names, *peers.LEAST_SQUARES]:
            time = times.get(f"{name} {scale}", times.get(name))
            row = {"size": label(n, k), "design": design, "scale": scale, "method": name}
            row["ms"] = time if isinstance(time, str) else 1e3 * time / len(samples)
            if name in losses:
                row["objective gap"] = float(np.max(losses[name] / best - 1))
            if name == "mvr":
                row["sweeps"] = statistics.mean(fit._record.sweeps for fit in fits)
                row["error in s.e."] = max(
                    peers.distance_to_optimum(*sample, fit)
                    for sample, fit in zip(samples, fits, strict=True)
                    if len(fit.boundary) == 0
                )
            rows.append(row)
    return rows


def ratio_row(case, variant, numerator, denominator, must=""):
    return {"case": case, "variant": variant, "ratio": numerator / denominator, "must": must}


def many_fits(count, rounds):
    rows = []
    for design in DESIGNS:
        rng = np.random.default_rng(0)
        samples = [draw(rng, 160, 5, design) for _ in range(count)]
        X, Y = map(np.stack, zip(*samples, strict=True))
        tasks = {f"mvr {s}": over([(X, Y)], mvr.fit_many, s) for s in SCALES}
        times = race(tasks | {"lstsq": over(samples, np.linalg.lstsq, rcond=None)}, rounds)
        case = f"fit_many, {count:,} of 160 x 5, over as many lstsq calls"
        rows += [
            ratio_row(case, f"{s}, {design}", times[f"mvr {s}"], times["lstsq"], "<= 1")
            for s in SCALES
        ]
    return rows


def boundary_samples(n, kind):
    rng, found = np.random.default_rng(0), []
    while len(found) < sample_count(n):
        X, y = draw(rng, n, 5, alpha=2 if kind == "alpha = 2" else 1)
        if kind == "a dummy for one row":
            X[:, 1] = np.arange(n) == n // 2
        if kind == "a row outside the others":
            X[n // 2, 1:], y[n // 2] = -0.5, -1
        if len(mvr.fit(X, y).boundary):
            found.append((X, y))
    return found


def boundary(n, rounds):
    rng = np.random.default_rng(0)
    interior = [draw(rng, n, 5) for _ in range(sample_count(n))]
    # With many rows the paper's design ends very near the boundary, but hardly ever on it.
    first_kind = "alpha = 2" if n < 10_000 else "a row outside the others"
    variants = [("linear", first_kind), *((scale, "a dummy for one row") for scale in SCALES)]
    tasks = {f"mvr {s}": over(interior, whole_fit, s) for s in SCALES}
    for scale, kind in variants:
        tasks[f"mvr {scale}, {kind}"] = over(boundary_samples(n, kind), whole_fit, scale)
    times = race(tasks, rounds, threaded=len(interior) == 1)
    case = f"a boundary fit over an interior one, {label(n, 5)}"
    return [
        ratio_row(case, f"{s}, {kind}", times[f"mvr {s}, {kind}"], times[f"mvr {s}"], "<= 5")
        for s, kind in variants
    ]


def compare_two(case, must, rounds, make_tasks):
    """The ratio of the two tasks that make_tasks(design) gives for a scale."""
    rows = []
    for design in DESIGNS:
        pair_for = make_tasks(design)
        for scale in SCALES:
            times = race(dict(zip(("mvr a", "mvr b"), pair_for(scale), strict=True)), rounds)
            rows.append(ratio_row(case, f"{scale}, {design}", times["mvr a"], times["mvr b"], must))
    return rows


def two_threads(n, rounds):
    def tasks(design):
        sample = [draw(np.random.default_rng(0), n, 20, design)]
        return lambda scale: [over(sample, whole_fit, scale, threads=t) for t in (1, 2)]

    return compare_two(f"one thread over two, {label(n, 20)}", ">= 1.7", rounds, tasks)


def ten_times_the_rows(n, rounds):
    def tasks(design):
        samples = [draw(np.random.default_rng(0), size, 5, design) for size in (10 * n, n)]
        return lambda scale: [over([sample], whole_fit, scale) for sample in samples]

    return compare_two(f"{label(10 * n, 5)} over {label(n, 5)}", "<= 11", rounds, tasks)


def hc3(n, rounds):
    def tasks(design):
        sample = [draw(np.random.default_rng(0), n, 5, design)]
        return lambda scale: [over(sample, whole_fit, scale, cov=cov) for cov in ("auto", "HC0")]

    return compare_two(f"the default over HC0, {label(n, 5)}", "<= 3", rounds, tasks)


def option_cost(name, must, n, rounds):
    def tasks(design):
        sample = [draw(np.random.default_rng(0), n, 20, design)]
        return lambda scale: [over(sample, whole_fit, scale, **{name: on}) for on in (True, False)]

    return compare_two(f"{name}=True over the plain fit, {label(n, 20)}", must, rounds, tasks)


def wild(n, rounds):
    """Against as many fits of samples like the bootstrap's own."""

    def tasks(design):
        rng = np.random.default_rng(0)
        X, y = draw(rng, n, 5, design)
        Y = X.sum(axis=1) + (y - X.sum(axis=1)) * rng.choice([-1, 1], (999, n))
        return lambda scale: [
            partial(mvr.fit(X, y, scale).wild_test, "x5", X, y, value=1, alpha=None),
            partial(mvr.fit_many, X, Y, scale),
        ]

    case = f"a wild p-value over fit_many, 999 of {label(n, 5)}"
    return compare_two(case, "<= 1.3", rounds, tasks)


def instruction_sets(n, k, rounds):
    """What a processor without this one's widest vectors would lose."""
    *narrower, widest = _core.instruction_sets()
    samples = [draw(np.random.default_rng(seed), n, k) for seed in range(sample_count(n))]
    chosen = _core.instruction_set()

    def task(name):
        _core.use_instruction_set(name)
        for scale in SCALES:
            over(samples, whole_fit, scale)()

    tasks = {f"mvr {name}": partial(task, name) for name in [*narrower, widest]}
    times = race(tasks, rounds, threaded=len(samples) == 1)
    _core.use_instruction_set(chosen)
    return [
        ratio_row(
            f"{name} over {widest}", label(n, k), times[f"mvr {name}"], times[f"mvr {widest}"]
        )
        for name in narrower
    ]


def memory(n, k):
    X, y = draw(np.random.default_rng(0), n, k)
    rows = []
    for dtype in np.float64, np.float32:
        for order in "CF":
            given = np.asarray(X, dtype, order), y.astype(dtype)
            tracemalloc.start()
            for scale in SCALES:
                mvr.fit(*given, scale)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            must = f"<= {given[0].nbytes / 1e7 + 32:.0f}"
            variant = f"{dtype.__name__}, {order} order"
            rows.append(ratio_row(f"peak extra MB, {label(n, k)}", variant, peak, 1e6, must))
    return rows


def import_time(rounds):
    def measure(module):
        code = (
            f"import time; t = time.perf_counter(); import {module}; print(time.perf_counter() - t)"
        )
        return float(subprocess.check_output([sys.executable, "-c", code]))

    pairs = [(measure("mvr"), measure("numpy")) for _ in range(3 * rounds)]
    ours, numpy = map(statistics.median, zip(*pairs, strict=True))
    return [ratio_row("import mvr over import numpy", "", ours, numpy, "<= 1.5")]


def sweep_efficiency(sizes, rounds):
    """One thread's sweep for loss, gradient, Hessian and meat, beside the machine's limits."""
    bandwidth, rate = machine_limits(rounds)
    rows = []
    for n, k in sizes:
        X, y = draw(np.random.default_rng(0), n, k)
        memory_ms = 1e3 * (X.nbytes + y.nbytes) / bandwidth
        arithmetic_ms = 1e3 * n * (3 * k * (k + 1) + 4 * k) / rate
        tasks = {
            f"mvr {s}": over([(X, y)], mvr.criterion, mvr.fit(X, y, s).params, s) for s in SCALES
        }
        with threadpoolctl.threadpool_limits(1):
            times = race(tasks, rounds)
        rows += [
            {
                "size": label(n, k),
                "scale": s,
                "ms": 1e3 * times[f"mvr {s}"],
                f"ms at {bandwidth / 1e9:.1f} GB/s": memory_ms,
                f"ms at {rate / 1e9:.1f} G multiply-adds/s": arithmetic_ms,
                "share of the limit": max(memory_ms, arithmetic_ms) / (1e3 * times[f"mvr {s}"]),
            }
            for s in SCALES
        ]
    return rows
