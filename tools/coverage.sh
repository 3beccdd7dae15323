#!/usr/bin/env bash
# List the engine's lines that no test reaches. Run it where ".[test-full]" is installed, with GCC.
# Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$PWD/build/coverage

rm -rf "$work"
pip install --quiet --no-build-isolation --no-deps --target "$work/site" -Cbuild-dir="$work/build" \
    -Csetup-args={-Ddebug=true,-Doptimization=1,-Db_coverage=true} .
export PYTHONPATH=$work/site OPENBLAS_NUM_THREADS=1
# A few tests of embedding fail here, since their programs do not link gcov's library.
pytest --full "$@" || true
cd "$work/build"
gcov --json-format --stdout src/mvr/_engine/*.p/*.gcda 2> /dev/null | python -c '
import collections, json, sys
counts = collections.Counter()
for build in map(json.loads, sys.stdin):
    for file in build["files"]:
        for line in file["lines"] if file["file"].endswith(".pxd") else []:
            counts[file["file"], line["line_number"]] += line["count"]
missed = sorted(place for place, count in counts.items() if count == 0)
for name, number in missed:
    print(f"src/{name}:{number}")
print(f"{len(counts) - len(missed)} of {len(counts)} lines were reached")
'
