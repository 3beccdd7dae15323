"""Whether large fits of dirty data depend on the accelerators or on the order of the rows.

It also compares their HC3 errors with those from refitting the rows that matter.
"""

import argparse
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from cases import SCALES
from report import table

import mvr

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from dirty import large_dirty_sample
from routes import ALL, distance, refitted_errors, solve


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


def errors(seed):
    X, y = large_dirty_sample(seed, 60_000)
    scale = SCALES[seed % 2]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        se = mvr.fit(X, y, scale, cov="HC3", threads=1).se
    ratios = (se / refitted_errors(X, y, scale))[se > 0]
    # Boundary rows are no excuse for the linear scale, where each refit has one minimum.
    flagged = any(w.category is not mvr.BoundaryWarning or scale != "linear" for w in caught)
    gap = np.abs(ratios - 1).max(initial=0)
    return [{"seed": seed, "scale": scale, "gap": gap, "flagged": flagged}]


def summary(check, count, limit, flag):
    with ProcessPoolExecutor() as pool:
        frame = pd.DataFrame([row for rows in pool.map(check, range(count)) for row in rows])
    for scale, fits in frame.groupby("scale"):
        rest = fits[~fits.flagged]
        yield {
            "scale": scale,
            "fits": len(fits),
            flag: fits.flagged.sum(),
            "greatest gap of the others": rest.gap.max(),
            f"seeds with a gap over {limit}": rest.seed[~(rest.gap <= limit)].tolist(),
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=1500, help="samples for the estimates")
    parser.add_argument("--hc3", type=int, default=500, help="samples for the errors")
    options = parser.parse_args()
    if options.fits:
        print("Estimates, in standard errors from those of the plain method:")
        print(table(summary(estimates, options.fits, 0.01, "not converged")))
    if options.hc3:
        print("HC3 errors, relative to those from refits:")
        print(table(summary(errors, options.hc3, 0.03, "with a warning")))


if __name__ == "__main__":
    main()
