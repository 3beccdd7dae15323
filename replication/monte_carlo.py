"""The Monte Carlo study of Spady and Stouli (2019): Tables 2 to 5 and the rejection rates."""

import argparse
import os
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import presentation
from estimators import draw, estimate
from tqdm import tqdm

import mvr

SIZES = (20, 40, 80, 160, 320, 640, 1280)
ALPHAS = (0, 0.5, 1, 1.5, 2)
BATCH = 250
CRITICAL = 1.959964


def simulate(samples, seed, hc3):
    """For each (n, alpha), a frame with a row for each sample. Each batch has its own stream."""

    def run(job):
        n, alpha, first = job
        rng = np.random.default_rng([seed, n, int(2 * alpha), first])
        found = estimate(*draw(rng, min(BATCH, samples - first), n, alpha), hc3)
        return pd.DataFrame({(e, k): v for e, part in found.items() for k, v in part.items()})

    jobs = list(product(SIZES, ALPHAS, range(0, samples, BATCH)))
    cells = {cell: [] for cell in product(SIZES, ALPHAS)}
    with (
        ThreadPoolExecutor(os.cpu_count()) as pool,
        tqdm(
            total=sum(job[0] for job in jobs), bar_format="{l_bar}{bar}| {elapsed}<{remaining}"
        ) as bar,
    ):
        for job, frame in zip(jobs, pool.map(run, jobs), strict=True):
            cells[job[:2]].append(frame)
            bar.update(job[0])
    return {cell: pd.concat(frames, ignore_index=True) for cell, frames in cells.items()}


def ratio_of_means(top, bottom, power):
    """100 times that ratio to a power, and its Monte Carlo standard error by the delta method."""
    ratio = 100 * (top.mean() / bottom.mean()) ** power
    spread = np.std(top / top.mean() - bottom / bottom.mean(), ddof=1)
    return ratio, ratio * power * spread / np.sqrt(len(top))


def ratios(cells):
    published = pd.read_csv(Path(__file__).with_name("tables2to5.csv"))

    def ours(row):
        cell = cells[row.n, row.alpha]
        pair = cell[row.scale], cell["ols" if row.versus == "ols" else f"{row.scale} wls"]
        if row.statistic == "rmse":
            return ratio_of_means(*((part.estimate - 1) ** 2 for part in pair), 0.5)
        return ratio_of_means(*(part.HC0 for part in pair), 1)

    published[["ratio", "monte_carlo_se"]] = [ours(row) for row in published.itertuples()]
    return published.assign(difference=published.ratio - published.published_ratio)


def tests(cells):
    """How often a 5% test rejects the true value, and the mean length of the 95% interval."""
    return pd.DataFrame(
        {
            "n": n,
            "alpha": alpha,
            "estimator": estimator,
            "cov": cov,
            "rejected": 100
            * np.mean(abs(cell[estimator].estimate - 1) > CRITICAL * cell[estimator, cov]),
            "length": 2 * CRITICAL * cell[estimator, cov].to_numpy().mean(),
        }
        for (n, alpha), cell in cells.items()
        for estimator, cov in cell
        if cov.startswith("HC")
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="1,000 samples a cell, not 10,000")
    parser.add_argument("--samples", type=int, help="any other number of samples a cell")
    parser.add_argument("--hc3", action="store_true", help="add the errors of HC3")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("build/replication"))
    arguments = parser.parse_args()
    samples = arguments.samples or (1000 if arguments.quick else 10_000)
    warnings.simplefilter("ignore", mvr.BoundaryWarning)

    start = time.perf_counter()
    cells = simulate(samples, arguments.seed, arguments.hc3)
    elapsed = time.perf_counter() - start
    failed = sum(cell[scale].failed.sum() for cell in cells.values() for scale in ("linear", "exp"))
    compared, tested = ratios(cells), tests(cells)

    arguments.out.mkdir(parents=True, exist_ok=True)
    compared.to_csv(arguments.out / "ratios.csv", index=False)
    tested.to_csv(arguments.out / "tests.csv", index=False)
    text = presentation.published_tables(compared)
    presentation.plot_rejections(tested, arguments.out / "rejections.png")
    if arguments.hc3:
        text += presentation.hc3_table(tested)
        presentation.plot_hc3(tested, arguments.out / "hc3.png")
    (arguments.out / "tables.md").write_text(text, encoding="utf-8")
    print(text + presentation.agreement(compared))
    print(
        f"{failed} of {2 * samples * len(cells):,} MVR fits failed. The study took {elapsed:.0f} s."
    )
    print(f"Tables and plots are in {arguments.out}.")


if __name__ == "__main__":
    main()
