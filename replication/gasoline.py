"""Price and income elasticities of gasoline demand, by OLS and by MVR.

The data are Blundell, Horowitz and Parey's extract of the 2001 US National Household Travel Survey:
log_q, log_p, log_y and household controls. There is no published figure to compare with.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from presentation import markdown

import mvr


def table(data):
    X = data.drop(columns=["log_q", "state_fips"])
    # With a constant scale, MVR is OLS.
    models = {"OLS": {"Z": np.ones(len(X))}, "linear MVR": {}, "exp MVR": {"scale": "exp"}}
    rows = []
    for estimator, model in models.items():
        fit = mvr.fit(X, data.log_q, cov="HC0", **model)
        row = {"estimator": estimator}
        for label, name in ("price", "log_p"), ("income", "log_y"):
            j = fit.names.index(name)
            row[f"{label} elasticity (s.e.)"] = f"{fit.params[j]:.4f} ({fit.se[j]:.4f})"
        row["loss"], row["test of a constant scale"] = f"{fit.loss:.6f}", ""
        if estimator != "OLS":
            test = fit.het_test()
            row["test of a constant scale"] = (
                f"chi2({test.df}) = {test.statistic:.1f}, p = {test.pvalue:.1g}"
            )
        rows.append(row)
    return pd.DataFrame(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="the data, as a CSV file")
    path = parser.parse_args().path
    if not path.is_file():
        parser.error(f"there is no file {path}.\n\n{__doc__}")
    print(markdown(table(pd.read_csv(path))))
