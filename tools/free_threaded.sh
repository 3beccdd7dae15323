#!/usr/bin/env bash
# Build for the free-threaded Python that is named, and run the quick tests without the GIL.
# To get one:  micromamba create -p FOLDER -c conda-forge python-freethreading=3.14
set -euo pipefail
python=${1:?"usage: tools/free_threaded.sh PYTHON [ARGUMENTS OF PYTEST]"}
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

"$python" -m venv "$work"
"$work/bin/pip" install --quiet ".[test]" pytest-xdist
"$work/bin/python" -W error -c 'import sys, mvr, mvr.capi; assert not sys._is_gil_enabled()'
# A package of the tests that asks for the GIL must not bring it back.
PYTHON_GIL=0 OPENBLAS_NUM_THREADS=1 "$work/bin/pytest" -n 2 --dist loadfile "${@:2}"
