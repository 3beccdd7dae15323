"""Fit rows from Parquet on two Dask workers of 1 GB each, beside one plain pass over the files."""

import argparse
import pickle
import tempfile
import time
from pathlib import Path
from unittest import mock

import dask.dataframe as dd
import numpy as np
import pandas as pd
from cases import DESIGNS, SCALES, draw
from distributed import Client, LocalCluster
from report import table
from timing import describe_machine, seconds

import mvr
from mvr._backends.dask import PartitionSource

FILE_ROWS = 1_000_000
REGRESSORS = ["const", "x1", "x2", "x3", "x4"]


def write_file(number, folder, design):
    X, y = draw(np.random.default_rng(number), FILE_ROWS, len(REGRESSORS), design)
    pd.DataFrame(X, columns=REGRESSORS).assign(y=y).to_parquet(folder / f"{number:04}.parquet")


def timed_fit(data, scale):
    """The fit's seconds, and the bytes of each message to the workers and of its reply."""
    traffic, sweep = [], PartitionSource.__call__

    def counted(rows, message, *arguments):
        reply = sweep(rows, message, *arguments)
        traffic.append((len(pickle.dumps(message)), reply[0].nbytes))
        return reply

    with mock.patch.object(PartitionSource, "__call__", counted):
        start = time.perf_counter()
        fit = mvr.fit(data[REGRESSORS], data.y, scale)
    return time.perf_counter() - start, fit, np.max(traffic, axis=0)


def measure(folder, rounds):
    data = dd.read_parquet(folder)

    def plain_pass():
        # A new argument each time, or Dask may answer from the pass before.
        data.map_partitions(lambda part, _: part.sum(), time.time()).compute()

    plain_pass()  # into the page cache
    for scale in SCALES:
        runs = [(seconds(plain_pass), *timed_fit(data, scale)) for _ in range(rounds)]
        plain, ours = np.median([run[:2] for run in runs], axis=0)
        fit, (sent, returned) = runs[0][2:]
        yield {
            "rows": f"{fit.nobs:,}",
            "scale": scale,
            "plain pass, s": plain,
            "fit, s": ours,
            "ratio": ours / plain,
            "iterations": fit.n_iter,
            "bytes out": sent,
            "bytes back": returned,
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=100, help="of a million rows and 40 MB each")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--design", choices=DESIGNS, default=DESIGNS[0])
    arguments = parser.parse_args()
    workers = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1GB"}
    with (
        tempfile.TemporaryDirectory() as name,
        LocalCluster(**workers, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        files = range(arguments.files)
        client.gather(client.map(write_file, files, folder=Path(name), design=arguments.design))
        print(table([describe_machine()]), table(list(measure(name, arguments.rounds))), sep="\n\n")


if __name__ == "__main__":
    main()
