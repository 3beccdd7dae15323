"""What each of the solver's accelerators gains: a fit's time without it, over its time with all.

The fits take one thread, since timings on several vary too much to judge a single data set.
"""

from functools import partial

import numpy as np
import pandas as pd
import real_data
from cases import SCALES, draw
from report import table
from timing import race

from mvr import _core
from mvr._model.scales import resolve_scale


def samples():
    yield "simulated 200,000 x 100", *draw(np.random.default_rng(0), 200_000, 100)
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
    times = race(tasks, 1 if X.size > 1e6 else 3, threaded=False)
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
