"""The default fit, and the same with HC0 errors and with none, beside four ways to fit OLS."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import polars_ds
import pyfixest
import statsmodels.api as sm
from cases import SCALES, draw, label
from flights import Flights
from report import table
from timing import describe_machine, race

import mvr


def samples():
    for n, k in (160, 5), (20_000, 5), (10**6, 5), (10**6, 20), (200_000, 100):
        yield f"log-normal, {label(n, k)}", *draw(np.random.default_rng(1), n, k)
    flights = Flights(300_000)
    yield f"flights, {label(*flights.ones_X.shape)}", flights.ones_X, flights.y


def peers(X, y):
    """Each gets the rows in its own form, ready made. All but lstsq give robust errors."""
    frame = pd.DataFrame(X[:, 1:]).add_prefix("x")
    names, frame = list(frame), frame.assign(y=y)
    report = polars_ds.lin_reg_report(*names, target="y", add_bias=True, std_err="hc3")
    return {
        "lstsq": partial(np.linalg.lstsq, X, y),
        "statsmodels, HC3": lambda: sm.OLS(y, X).fit(cov_type="HC3").bse,
        "pyfixest, HC3": partial(pyfixest.feols, f"y ~ {'+'.join(names)}", frame, vcov="HC3"),
        "polars-ds, HC3": partial(pl.from_pandas(frame).select, report),
    }


def repeated(task, count):
    return lambda: [task() is None for _ in range(count)]


def measure(name, X, y):
    others, count = peers(X, y), 20 if len(y) < 1000 else 1
    ours = {
        f"mvr {scale} {cov}": partial(mvr.fit, X, y, scale, cov=cov)
        for scale in SCALES
        for cov in ("auto", "HC0", None)
    }
    tasks = {key: repeated(task, count) for key, task in (others | ours).items()}
    times = race(tasks, 7, threaded=count == 1)
    for scale in SCALES:
        default = times[f"mvr {scale} auto"]
        row = {"data": name, "scale": scale, "ms": 1e3 * default / count}
        row["over lstsq"] = default / times["lstsq"]
        row |= {
            f"cov={cov!r}": times[f"mvr {scale} {cov}"] / times["lstsq"] for cov in ("HC0", None)
        }
        for peer in list(others)[1:]:
            row[f"over {peer}"] = (
                times[peer] if isinstance(times[peer], str) else default / times[peer]
            )
        yield row


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(table([describe_machine()]), end="\n\n")
    print(table([row for sample in samples() for row in measure(*sample)]))
