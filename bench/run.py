"""Time mvr against its peers and its own targets. Run it with nothing else on the machine."""

import argparse
import json
import warnings
from functools import partial
from pathlib import Path

import cases
import report
from timing import describe_machine
from tqdm import tqdm


def plan(quick):
    """(table, measurement) pairs."""
    n, rounds, time_limit = (50_000, 3, 3) if quick else (1_000_000, 7, 60)
    large = [(n, 5), (n, 20), (n // 5, 100)][: 2 if quick else 3]
    too_slow = set()
    ratios = [
        partial(cases.import_time, rounds),
        partial(cases.many_fits, n // 100, rounds),
        partial(cases.boundary, 1280, 5 * rounds),
        partial(cases.boundary, n, rounds),
        partial(cases.two_threads, n, rounds),
        partial(cases.ten_times_the_rows, n, rounds),
        partial(cases.hc3, n, rounds),
        *(partial(cases.option_cost, name, "<= 1.5", n, rounds) for name in ("compare", "shrink")),
        *(partial(cases.wild, size, rounds) for size in (160, 1280)),
        *(partial(cases.instruction_sets, *size, rounds) for size in [(1280, 5), *large]),
        *(partial(cases.memory, *size) for size in large),
    ]
    timings = [
        partial(cases.against_peers, *size, design, rounds, time_limit, too_slow)
        for size in [(160, 5), (1280, 5), (20_000, 5), *large]
        for design in cases.DESIGNS[: 1 if quick else 2]
    ]
    return [
        *(("ratios", step) for step in ratios),
        ("sweeps", partial(cases.sweep_efficiency, large, rounds)),
        *(("timings", step) for step in timings),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, in a minute or two")
    parser.add_argument("--out", type=Path, default=Path("build/bench"), help="folder for results")
    parser.add_argument("--only", metavar="CASE", help="one function of cases.py, such as hc3")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")

    results = {"machine": describe_machine(), "timings": [], "ratios": [], "sweeps": []}
    steps = [s for s in plan(arguments.quick) if arguments.only in (None, s[1].func.__name__)]
    for table, step in (bar := tqdm(steps)):
        bar.set_description(step.func.__name__)
        results[table] += step()

    arguments.out.mkdir(parents=True, exist_ok=True)
    text = report.markdown(results)
    (arguments.out / "results.json").write_text(json.dumps(results, indent=1))
    (arguments.out / "results.md").write_text(text)
    if results["timings"]:
        report.plot(results["timings"], arguments.out / "results.png")
    print(text)


if __name__ == "__main__":
    main()
