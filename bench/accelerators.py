"""What each of the solver's accelerators gains: a fit's time without it, over its time with all.

The fits take one thread, since timings on several vary too much to judge a single data set.
"""

from functools import partial

import numpy as np
import pandas as pd
import real_data
from cases import SCALES, draw, label
from flights import Flights
from report import table
from timing import race

from mvr import _core
from mvr._model.scales import resolve_scale


def samples():
    for n, k in (10**6, 5), (200_000, 100):
        yield f"simulated {label(n, k)}", *draw(np.random.default_rng(0), n, k)
    flights = Flights(300_000)
    yield "squared delays of flights", flights.ones_X, flights.skewed[1]
    yield from real_data.drawn(None, 10_000, 300_000, outcomes=2)


def solve(X, y, scale, disabled):
    options = {
        "covariance": _core.HC0,
        "tolerance": 1e-7,
        "max_iterations": 200,
        "threads": 1,
    }
    plan = _core.Plan(resolve_scale(scale)[1], disabled=disabled, **options)
    return _core.fit(plan, (X, y, None, None, None), None, None, None, None)


def gains(name, X, y, scale):
    flags = {"all": 0} | _core.ACCELERATORS
    tasks = {f"mvr {key}": partial(solve, X, y, scale, flag) for key, flag in flags.items()}
    times = race(tasks, 3, threaded=False)
    ratios = {key: times[f"mvr {key}"] / times["mvr all"] for key in _core.ACCELERATORS}
    return {"case": f"{name}, {scale}"} | ratios


def main():
    rows = [gains(*sample, scale) for sample in samples() for scale in SCALES]
    ratios = pd.DataFrame(rows).set_index("case")
    summary = [
        {
            "without": name,
            "geometric mean": np.exp(np.log(column).mean()),
            "least": column.min(),
            "most": column.max(),
            "most on": column.idxmax(),
        }
        for name, column in ratios.items()
    ]
    print(table(rows), table(summary), sep="\n\n")


if __name__ == "__main__":
    main()
