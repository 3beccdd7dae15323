"""Time on real data and on sparse, labelled and distant input. Run it with nothing else running.

Each call follows the peer's at once, as in a pipeline, so BLAS's workers are still spinning.
"""

import argparse
import statistics
import time
import tracemalloc
import warnings
from collections import defaultdict
from contextlib import nullcontext
from functools import partial
from itertools import product
from pathlib import Path
from unittest import mock

import dask.array as da
import numpy as np
import pandas as pd
import real_data
import threadpoolctl
from baseline import Baseline, measure
from cases import DESIGNS, SCALES, draw, label, whole_fit
from report import table
from scipy import sparse
from timing import SETTLE, describe_machine, race, seconds

import mvr
from mvr._backends import tasks


def normal_equations(X, y):
    """OLS with HC0 errors, as fast as NumPy gives them."""
    inverse = np.linalg.inv(X.T @ X)
    beta = inverse @ (X.T @ y)
    scores = X * (y - X @ beta)[:, None]
    return beta, np.sqrt(np.diag(inverse @ (scores.T @ scores) @ inverse))


def one_set(name, X, y, baseline):
    """A row for each scale."""
    times = defaultdict(list)
    ours, theirs = {}, {}
    if baseline:
        baseline.load(X, y)
    for _ in range(3 if X.size > 3e6 else 7):
        for scale, peer in zip(SCALES, [normal_equations, np.linalg.lstsq], strict=True):
            times[peer].append(seconds(partial(peer, X, y)))
            times[scale, None].append(measure(X, y, scale, None)["seconds"])
    time.sleep(SETTLE)
    with threadpoolctl.threadpool_limits(1), baseline.on_one_core() if baseline else nullcontext():
        for _ in range(3 if X.size > 3e6 else 7):
            times["lstsq on one"].append(seconds(partial(np.linalg.lstsq, X, y)))
            for scale in SCALES:
                ours[scale] = measure(X, y, scale, 1)
                times[scale, 1].append(ours[scale]["seconds"])
                if baseline:
                    theirs[scale] = baseline.measure(scale, 1)
                    times[scale, "baseline"].append(theirs[scale]["seconds"])
    median = {key: statistics.median(found) for key, found in times.items()}
    distinct = 1 - pd.DataFrame(X).duplicated().mean()
    for scale, fit in ours.items():
        row = {"data": name, "size": label(*X.shape), "distinct": distinct, "scale": scale}
        row |= {"sweeps": fit["sweeps"], "boundary rows": len(fit["boundary"])}
        row["ms"] = 1e3 * median[scale, None]
        row["over lstsq"] = median[scale, None] / median[np.linalg.lstsq]
        row["over the normal equations"] = median[scale, None] / median[normal_equations]
        row["over lstsq, one thread"] = median[scale, 1] / median["lstsq on one"]
        if baseline:
            row["over the baseline, one thread"] = median[scale, 1] / median[scale, "baseline"]
            row |= differences(fit, theirs[scale])
        yield row


def differences(fit, other):
    """Over the coefficients that have an error, which those that boundary rows pin do not."""
    free = fit["se"] > 1e-7 * np.abs(fit["params"])
    moved = np.abs(fit["params"] - other["params"])[free] / fit["se"][free]
    return {
        "estimates' difference in errors": moved.max(initial=0),
        "errors' relative difference": np.abs(other["se"][free] / fit["se"][free] - 1).max(
            initial=0
        ),
        "other boundary rows": len(np.setxor1d(fit["boundary"], other["boundary"])),
    }


def real_sets(baseline, out):
    samples = real_data.drawn(None, 10_000, 300_000, outcomes=2)
    rows = [row for sample in samples for row in one_set(*sample, baseline)]
    out.mkdir(parents=True, exist_ok=True)
    (out / "real.md").write_text(table(rows))
    frame = pd.DataFrame(rows).set_index(["data", "scale"])
    repeated = frame.query("distinct < 0.1")["over lstsq, one thread"]
    frame["over lstsq, one thread, under a tenth of the rows distinct"] = repeated
    for name in frame.filter(regex="^over|^sweeps"):
        ratios = frame[name].dropna()
        yield {
            "figure": name,
            "fits": len(ratios),
            "geometric mean": np.exp(np.log(ratios).mean()),
            "least": ratios.min(),
            "greatest": ratios.max(),
            "greatest on": ", ".join(ratios.idxmax()),
            "share below 1": (ratios < 1).mean(),
        }
    for name in frame.filter(regex="difference|^other"):
        where = ", ".join(frame[name].idxmax())
        yield {"figure": name, "greatest": frame[name].max(), "greatest on": where}


def simulated(baseline):
    """The sizes of run.py, on one thread."""
    sizes = (160, 5), (1280, 5), (20_000, 5), (10**6, 5), (10**6, 20), (200_000, 100)
    for (n, k), design in product(sizes, DESIGNS):
        X, y = draw(np.random.default_rng(0), n, k, design)
        baseline.load(X, y)
        row = {"size": label(n, k), "design": design}
        for scale in SCALES:
            options = scale, 1, 1 + 50_000 // n  # many calls hide the change of process
            pairs = [
                (measure(X, y, *options)["seconds"], baseline.measure(*options)["seconds"])
                for _ in range(5 if X.size > 1e6 else 101)
            ]
            row[f"{scale}, over the baseline"] = np.divide(*np.median(pairs, axis=0))
        yield row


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
        case = f"150,000 text clusters of dtype {kind}, over factorize and the default fit"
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
    parser.add_argument("--only", choices=["sets", "input", "simulated"])
    parser.add_argument("--baseline", type=Baseline, help="a folder with another build of mvr")
    parser.add_argument("--out", type=Path, default=Path("build/bench"), help="for every timing")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(table([describe_machine()]))
    if arguments.only in (None, "sets"):
        print(f"\n{table(list(real_sets(arguments.baseline, arguments.out)))}", flush=True)
    if arguments.only in (None, "simulated") and arguments.baseline:
        with arguments.baseline.on_one_core():
            print(f"\n{table(list(simulated(arguments.baseline)))}", flush=True)
    if arguments.only in (None, "input"):
        print(f"\n{table(list(kinds_of_input()))}")


if __name__ == "__main__":
    main()
