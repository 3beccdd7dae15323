"""The cost of reading input: formulas beside pyfixest, and labels of each type beside integers."""

import warnings
from decimal import Decimal
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyfixest
from report import table
from timing import describe_machine, race

import mvr

MILLION = 1_000_000


def frame(rows, levels):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.lognormal(0, 0.5, (rows, 4)), columns=list("abcd"))
    data["g"] = rng.choice([f"level {i}" for i in range(levels)], rows)
    return data.assign(y=data.a + (1 + data.b) * rng.normal(size=rows))


def formulas():
    for rows, levels, rounds in (500, 4, 30), (MILLION, 100, 3):
        data = frame(rows, levels)
        for formula in "y ~ a + b + c + d", "y ~ np.log(a) + b + g", "y ~ a + b + C(g)":
            tasks = {
                "mvr": partial(mvr.fit_formula, formula, data),
                "pyfixest": partial(pyfixest.feols, formula, data),
            }
            times = race(tasks, rounds, threaded=rows > 500)
            ratio = times["mvr"] / times["pyfixest"]
            yield {
                "rows": rows,
                "formula": formula,
                "ms": 1e3 * times["mvr"],
                "over pyfixest": ratio,
            }


def label_types(codes):
    numbers = np.arange(codes.max() + 1)
    text = np.array([f"firm {i}" for i in numbers])[codes]
    hours = pd.Series(pd.Timestamp("2020-01-01") + pd.to_timedelta(codes, "h"))
    zoned = hours.dt.tz_localize("UTC").dt.tz_convert("Europe/Oslo")
    return {
        "integers": codes,
        "large integers": codes * 10**12 + 1,
        "floats": codes / 4,
        "NumPy text": text,
        "Python text": np.array([f"firm {i}" for i in numbers], object)[codes],
        "pandas text": pd.Series(text),
        "pandas categorical": pd.Series(text).astype("category"),
        "pandas Int64": pd.Series(codes, dtype="Int64"),
        "pandas dates": hours,
        "pandas dates with a zone": zoned,
        "pandas periods": hours.dt.to_period("h"),
        "Polars text": pl.Series(text),
        "Polars categorical": pl.Series(text).cast(pl.Categorical),
        "Polars dates with a zone": pl.Series(zoned),
        "Polars decimals": pl.Series([Decimal(int(i)) for i in numbers]).gather(codes),
        "Arrow text": pa.array(text),
        "Arrow dictionary": pa.array(text).dictionary_encode(),
    }


def labels():
    data, found = frame(MILLION, 2), {}
    X, y = data[list("abcd")].to_numpy(), data.y.to_numpy()
    for levels in 1000, 100_000:
        codes = np.random.default_rng(1).integers(levels, size=MILLION)
        tasks = {
            name: partial(mvr.fit, X, y, cov=mvr.Cluster(own))
            for name, own in label_types(codes).items()
        }
        times = race(tasks, 5, threaded=False)
        for name, seconds in times.items():
            row = found.setdefault(name, {"labels, over integers": name})
            row[f"{levels:,} clusters"] = seconds / times["integers"]
    return list(found.values())


def objects():
    data = frame(MILLION, 2)
    cells, y = data[list("abcd")].astype(object), data.y.to_numpy()
    tasks = {
        "mvr": partial(mvr.fit, cells, y),
        "converted": lambda: mvr.fit(cells.astype(float), y),
    }
    times = race(tasks, 3, threaded=False)
    return times["mvr"] / times["converted"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(describe_machine())
    print(table(list(formulas())))
    print(table(labels()))
    print(f"a frame of objects, over converting it first: {objects():.2f}")
