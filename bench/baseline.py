"""Another build of mvr, in a process of its own, to time and check this one against."""

import os
import pickle
import subprocess
import sys
import time
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import mvr


def measure(X, y, scale, threads, calls=1):
    start = time.perf_counter()
    for _ in range(calls):
        fit = mvr.fit(X, y, scale, threads=threads)
        found = {"params": fit.params, "se": fit.se}
    found["seconds"] = time.perf_counter() - start
    assert fit.converged
    return found | {"boundary": fit.boundary, "sweeps": fit._record.sweeps}


class Baseline:
    """The build that `pip install --no-deps --target folder` made."""

    def __init__(self, folder):
        if not Path(folder, "mvr").is_dir():
            raise SystemExit(f"{folder} holds no build of mvr")
        # Without the site module, an editable install cannot take that build's place.
        path = os.pathsep.join([str(folder), *sys.path])
        self.process = subprocess.Popen(
            [sys.executable, "-S", __file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": path},
        )

    def _ask(self, *request):
        pickle.dump(request, self.process.stdin)
        self.process.stdin.flush()
        return pickle.load(self.process.stdout)

    @contextmanager
    def on_one_core(self):
        """Both processes, since two virtual cores can differ in speed by half."""
        if not hasattr(os, "sched_setaffinity"):
            yield
            return
        cores = os.sched_getaffinity(0)
        for process in 0, self.process.pid:
            os.sched_setaffinity(process, {max(cores)})
        try:
            yield
        finally:
            os.sched_setaffinity(0, cores)

    def load(self, X, y):
        self._ask("load", X, y)

    def measure(self, *options):
        return self._ask("measure", *options)


def serve():
    warnings.simplefilter("ignore")
    sample = ()
    while sys.stdin.buffer.peek(1):
        task, *arguments = pickle.load(sys.stdin.buffer)
        if task == "load":  # an unpickled array has a dtype of its own, which mvr reads more slowly
            sample = [np.frombuffer(a).reshape(a.shape) for a in arguments]
        pickle.dump(measure(*sample, *arguments) if task == "measure" else None, sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    serve()
