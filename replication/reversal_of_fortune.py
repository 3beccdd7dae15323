"""Table 1 of Spady and Stouli (2019): log GDP per head in 1995 on urbanisation in 1500.

The data are from Acemoglu, Johnson and Robinson (2002), "Reversal of Fortune". Get maketable3.dta
from that paper's entry in the data archive on Daron Acemoglu's page at MIT Economics.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from presentation import markdown

import mvr


def load(path):
    if path.suffix.lower() != ".dta":
        return pd.read_csv(path)
    data = pd.read_stata(path).query("baserf == 1").dropna(subset=["logpgp95", "sjb1500"])
    data.loc[data.shortnam == "ARG", "neoeur"] = 0  # as in the authors' own analysis
    return data


def table(data):
    rows = []
    for cell in pd.read_csv(Path(__file__).with_name("table1.csv")).fillna("").itertuples():
        sample = data.query(cell.rows) if cell.rows else data
        X = sample[["sjb1500", *cell.controls.split()]]
        # With a constant scale, MVR is OLS.
        model = {"Z": np.ones(len(X))} if cell.estimator == "ols" else {"scale": cell.estimator}
        with warnings.catch_warnings(action="ignore", category=mvr.BoundaryWarning):
            fit = mvr.fit(X, sample.logpgp95, cov="HC0", **model)
        rows.append(
            {
                "panel": cell.panel,
                "estimator": cell.estimator,
                "n": fit.nobs,
                "estimate": f"{fit.beta[1]:.4f}",
                "published": f"{cell.published_estimate:.3f}",
                "s.e.": f"{fit.se[1]:.4f}",
                "published s.e.": f"{cell.published_se:.3f}",
                "boundary": " ".join(sample.shortnam.iloc[fit.boundary]),
            }
        )
    return pd.DataFrame(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "path", type=Path, nargs="?", help="maketable3.dta, or a CSV of its 41 rows"
    )
    path = parser.parse_args().path
    if path is None or not path.is_file():
        parser.error(f"give the path of the data file.\n\n{__doc__}")
    print(markdown(table(load(path))))
