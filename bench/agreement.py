"""Whether large fits of dirty data depend on the accelerators or on the order of the rows."""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from cases import SCALES
from report import table

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from dirty import large_dirty_sample
from routes import ALL, distance, solve


def estimates(seed):
    X, y = large_dirty_sample(seed)
    order = np.random.default_rng(seed).permutation(len(y))
    rows = []
    for scale in SCALES:
        plain = solve(X, y, scale, without=ALL)
        fits = [solve(X, y, scale), solve(X[order], y[order], scale)]
        converged = all(fit.converged for fit in [plain, *fits])
        gap = max(distance(fit, plain) for fit in fits)
        rows.append({"seed": seed, "scale": scale, "gap": gap, "flagged": not converged})
    return rows


def summary(count, limit):
    with ProcessPoolExecutor() as pool:
        frame = pd.DataFrame([row for rows in pool.map(estimates, range(count)) for row in rows])
    for scale, fits in frame.groupby("scale"):
        rest = fits[~fits.flagged]
        yield {
            "scale": scale,
            "fits": len(fits),
            "not converged": fits.flagged.sum(),
            "greatest gap of the others": rest.gap.max(),
            f"seeds with a gap over {limit}": rest.seed[~(rest.gap <= limit)].tolist(),
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=1500, help="samples to fit")
    print("Estimates, in standard errors from those of the plain method:")
    print(table(summary(parser.parse_args().fits, 0.01)))


if __name__ == "__main__":
    main()
