"""Time on real data and on sparse, labelled and distant input. Run it with nothing else running.

Each call follows the peer's at once, as in a pipeline, so BLAS's workers are still spinning.
"""

import argparse
import statistics
import tracemalloc
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import dask.array as da
import numpy as np
import pandas as pd
import real_data
from cases import SCALES, draw, whole_fit
from report import table
from scipy import sparse
from timing import describe_machine, race, seconds

import mvr
from mvr._backends import tasks


def normal_equations(X, y):
    """OLS with HC0 errors, as fast as NumPy gives them."""
    inverse = np.linalg.inv(X.T @ X)
    beta = inverse @ (X.T @ y)
    scores = X * (y - X @ beta)[:, None]
    return beta, np.sqrt(np.diag(inverse @ (scores.T @ scores) @ inverse))


def one_set(name, X, y):
    peers = {"lstsq": partial(np.linalg.lstsq, X, y), "normal": partial(normal_equations, X, y)}
    ours = {(s, t): partial(whole_fit, X, y, s, threads=t) for s in SCALES for t in (None, 1)}
    times = {key: [] for key in [*peers, *ours]}
    for turn in range(3 if X.size > 3e6 else 9):
        for key, fit in ours.items():
            # Both peers leave the workers spinning, and the slow one need not run as often.
            peer = "lstsq" if key[1] is None and (X.size < 3e6 or turn > 0) else "normal"
            times[peer].append(seconds(peers[peer]))
            times[key].append(seconds(fit))
    median = {key: statistics.median(found) for key, found in times.items()}
    for scale in SCALES:
        fit, time = ours[scale, 1]()[2], median[scale, None]
        assert fit.converged
        yield {
            "data": name,
            "size": f"{len(y):,} x {X.shape[1]}",
            "scale": scale,
            "ms": 1e3 * time,
            "over lstsq": time / median["lstsq"],
            "over the normal equations": time / median["normal"],
            "over one thread": time / median[scale, 1],
            "sweeps": fit._estimates.sweeps,
            "boundary rows": len(fit.boundary),
        }


def real_sets(seed, out):
    listed = [row for found in real_data.listed() for row in one_set(*found)]
    drawn = real_data.drawn(30, 10_000, 300_000, seed, {row["data"] for row in listed})
    frames = {"real_sets.csv": listed, "30 drawn": [r for found in drawn for r in one_set(*found)]}
    frames["all"] = frames["real_sets.csv"] + frames["30 drawn"]
    out.mkdir(parents=True, exist_ok=True)
    (out / "real.md").write_text(table(frames["all"]))
    for sets, rows in frames.items():
        frame = pd.DataFrame(rows).set_index(["data", "scale"])
        for name in "over lstsq", "over the normal equations", "over one thread":
            yield {
                "data": sets,
                "time": name,
                "geometric mean": np.exp(np.log(frame[name]).mean()),
                "least": frame[name].min(),
                "greatest": frame[name].max(),
                "greatest on": ", ".join(frame[name].idxmax()),
                "share below 1": (frame[name] < 1).mean(),
            }


def one_hot(scale):
    rng, n = np.random.default_rng(0), 100_000
    x, level = rng.lognormal(size=n), rng.integers(200, size=n)
    dummies = sparse.csr_array((np.ones(n), (np.arange(n), level)))
    X = sparse.hstack([sparse.csr_array(x[:, None]), dummies], format="csr")
    y = x + rng.normal(size=200)[level] + (1 + x + level / 200) * rng.normal(size=n)
    fit = partial(whole_fit, X, y, scale)
    times = race({"lstsq": partial(np.linalg.lstsq, X.toarray(), y), "mvr": fit}, 3, False)
    yield "100,000 x 201 one-hot CSR, over dense lstsq", times["mvr"] / times["lstsq"]
    tracemalloc.start()
    fit()
    yield "its peak MB", tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    yield "the CSR's own MB", (X.data.nbytes + X.indices.nbytes + X.indptr.nbytes) / 1e6


def dask_passes(scale):
    X, y = draw(np.random.default_rng(0), 400_000, 5, alpha=2)
    for case in "alpha = 2", "a boundary optimum":
        if case != "alpha = 2":
            X[:, 4] = np.arange(len(y)) == 1000
        with mock.patch.object(tasks, "_open", wraps=tasks._open) as opened:
            fit = mvr.fit(da.from_array(X, (50_000, 5)), da.from_array(y, 50_000), scale)
        assert fit.converged
        yield f"passes over Dask's 400,000 x 5, {case}", opened.call_count / 8


def text_labels(scale):
    rng = np.random.default_rng(0)
    X, y = draw(rng, 1_500_000, 5)
    names = np.array([f"firm {i}" for i in range(150_000)], object)[
        rng.integers(150_000, size=len(y))
    ]
    for kind in "object", "str":
        labels = pd.Series(names, dtype=kind)
        tasks = {
            "mvr": lambda labels=labels: whole_fit(X, y, scale, cov=mvr.Cluster(labels)),
            "parts": lambda labels=labels: (pd.factorize(labels), whole_fit(X, y, scale)),
        }
        times = race(tasks, 3, False)
        case = f"150,000 text clusters of dtype {kind}, over factorize and the HC0 fit"
        yield case, times["mvr"] / times["parts"]


def small_calls(scale):
    X, y = draw(np.random.default_rng(0), 160, 5)
    frame, outcome, fit = pd.DataFrame(X, columns=list("abcde")), pd.Series(y), mvr.fit(X, y, scale)
    beta = fit.beta
    calls = {
        "frame": lambda: mvr.fit(frame, outcome, scale),
        "array": lambda: mvr.fit(X, y, scale),
        "predict": lambda: fit.predict(X),
        "product": lambda: X @ beta,
    }
    repeated = {name: lambda f=f: [f() for _ in range(200)] for name, f in calls.items()}
    times = race(repeated, 21, False)
    yield "160 x 5 from a pandas frame, over from arrays", times["frame"] / times["array"]
    yield "predict on 160 x 5, over X @ beta", times["predict"] / times["product"]


def kinds_of_input():
    for case in one_hot, dask_passes, text_labels, small_calls:
        for (name, linear), (_, exp) in zip(*[list(case(s)) for s in SCALES], strict=True):
            yield {"case": name, "linear": linear, "exp": exp}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["sets", "input"])
    parser.add_argument("--seed", type=int, default=0, help="of the draw of data sets")
    parser.add_argument("--out", type=Path, default=Path("build/bench"), help="for every timing")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(table([describe_machine()]))
    if arguments.only != "input":
        print(f"\n{table(list(real_sets(arguments.seed, arguments.out)))}", flush=True)
    if arguments.only != "sets":
        print(f"\n{table(list(kinds_of_input()))}")


if __name__ == "__main__":
    main()
