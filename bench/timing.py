"""Interleaved timing, and the machine that it runs on."""

import platform
import statistics
import time
from pathlib import Path

import numpy as np
import threadpoolctl

import mvr
from mvr import _core

SETTLE = 0.15  # seconds for one library's spinning threads to sleep before another's start


def seconds(task):
    start = time.perf_counter()
    task()
    return time.perf_counter() - start


def turns_for(first, rounds):
    """How often to time a peer whose warm-up took this many seconds."""
    return rounds if first < 2 else 3 if first < 10 else 0


def race(tasks, rounds, threaded=True):
    """Median seconds for each task, or why it has none, with the tasks taking turns.

    The first run is a warm-up, unless it is so slow as to be the only one.
    """
    results, turns = {}, {}
    for name, task in tasks.items():
        try:
            first = seconds(task)
        except TimeoutError:
            results[name] = "over the time limit"
        except Exception as error:
            results[name] = f"failed: {error}"[:60]
        else:
            results[name] = first
            turns[name] = rounds if name.startswith(("mvr", "lstsq")) else turns_for(first, rounds)
    times = {name: [] for name, count in turns.items() if count}
    for turn in range(rounds):
        for name, record in times.items():
            if turn < turns[name]:
                if threaded:
                    time.sleep(SETTLE)
                record.append(seconds(tasks[name]))
    return results | {name: statistics.median(record) for name, record in times.items()}


def describe_machine():
    cpu, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        lines = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        cpu = lines[0].partition(": ")[2] if lines else cpu
    # Other packages bring their own copies, so look for the one that NumPy carries.
    libraries = [lib for lib in threadpoolctl.threadpool_info() if lib["user_api"] == "blas"]
    blas = max(libraries, key=lambda lib: "numpy" in lib["filepath"], default={})
    return {
        "cpu": cpu,
        "instruction set": _core.instruction_set(),
        "threads": _core.default_threads(),
        "BLAS": " ".join(str(blas.get(key)) for key in ("internal_api", "version", "architecture")),
        "BLAS threads": blas.get("num_threads"),
        "versions": f"mvr {mvr.__version__}, NumPy {np.__version__}, "
        f"Python {platform.python_version()}",
    }


def machine_limits(rounds):
    """One thread's bytes read, and multiply-adds, each second, as BLAS reaches them."""
    long, (left, right, product) = np.ones(1 << 25), np.ones((3, 1500, 1500))
    tasks = {"read": lambda: long @ long, "fma": lambda: np.matmul(left, right, out=product)}
    with threadpoolctl.threadpool_limits(1):
        times = race(tasks, rounds)
    return long.nbytes / times["read"], len(left) ** 3 / times["fma"]
