#!/usr/bin/env bash
# List the engine's lines that no test reaches. Run it where ".[test-full]" and gcovr are installed.
# Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$PWD/build/coverage

rm -rf "$work"
pip install --quiet --no-build-isolation --no-deps --target "$work/site" -Cbuild-dir="$work/build" \
    -Csetup-args={-Ddebug=true,-Doptimization=1,-Db_coverage=true} .
# The tests of embedding link the library into programs that have no counters.
PYTHONPATH=$work/site OPENBLAS_NUM_THREADS=1 pytest --full --ignore tests/full/test_embedding.py "$@" || true
gcovr --root . --object-directory "$work/build" "$work/build" --filter '.*/_engine/.*\.pxd' \
    --gcov-ignore-parse-errors all --merge-mode-functions merge-use-line-min --txt
