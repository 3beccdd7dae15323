"""How much smaller mvr's standard errors are than those of OLS, on real regressions."""

import warnings

import numpy as np
import pandas as pd
import real_data
from cases import SCALES
from report import table

import mvr


def ratios(count):
    """Each regression's median over its slopes. Both have the jackknife's errors."""
    for _, X, y in real_data.drawn(count, 100, 20_000):
        for scale in SCALES:
            fit = mvr.fit(X, y, scale, compare=True)
            ours, theirs = fit.se[1 : X.shape[1]], fit.comparison.ols_se[1:]
            known = (ours > 0) & (theirs > 0)  # a slope that boundary rows pin has no error
            if known.any():
                yield scale, np.median(ours[known] / theirs[known])


def main():
    warnings.simplefilter("ignore")
    found = pd.DataFrame(ratios(600), columns=["scale", "ratio"])
    rows = [
        {
            "scale": scale,
            "regressions": len(ratio),
            "median": ratio.median(),
            "a tenth smaller or more, %": 100 * (ratio <= 0.9).mean(),
            "a third smaller or more, %": 100 * (ratio <= 2 / 3).mean(),
            "a tenth larger or more, %": 100 * (ratio >= 1.1).mean(),
        }
        for scale, ratio in found.groupby("scale", sort=False).ratio
    ]
    print(table(rows))


if __name__ == "__main__":
    main()
