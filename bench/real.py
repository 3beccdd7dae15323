"""Time on real data, and count the fits that converge. Run it with nothing else running.

Each call follows the peer's at once, as in a pipeline, so BLAS's workers are still spinning.
"""

import argparse
import statistics
import time
import warnings
from collections import defaultdict
from contextlib import nullcontext
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import real_data
import threadpoolctl
from baseline import Baseline, measure
from cases import DESIGNS, SCALES, draw, label
from report import table
from timing import SETTLE, describe_machine, seconds

import mvr

COVARIANCES = "auto", "HC0", None


def one_set(name, X, y, baseline):
    """A row for each scale."""
    times = defaultdict(list)
    ours, theirs = {}, {}
    if baseline:
        baseline.load(X, y)
    for _ in range(3 if X.size > 3e6 else 5):
        for scale, cov in product(SCALES, COVARIANCES):
            times["lstsq"].append(seconds(partial(np.linalg.lstsq, X, y)))
            times[scale, cov].append(seconds(partial(mvr.fit, X, y, scale, cov=cov)))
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
        row["ms"] = 1e3 * median[scale, "auto"]
        for cov in COVARIANCES:
            row[f"over lstsq, cov={cov!r}"] = median[scale, cov] / median["lstsq"]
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


def convergence():
    samples = list(real_data.drawn(300, 30, 50_000, seed=1))
    for scale in *SCALES, "softplus", mvr.Power(0.5):
        fits = {name: mvr.fit(X, y, scale) for name, X, y in samples}
        yield {
            "scale": scale,
            "fits": len(fits),
            "most steps": max(fit.n_iter for fit in fits.values()),
            "not converged": [name for name, fit in fits.items() if not fit.converged],
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["sets", "convergence", "simulated"])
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
    if arguments.only in (None, "convergence"):
        print(f"\n{table(list(convergence()))}")


if __name__ == "__main__":
    main()
