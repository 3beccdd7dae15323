#!/usr/bin/env bash
# Build and test with the lowest version of everything that pyproject.toml puts a bound on.
# Arguments go to pytest. With WORK set to a folder, the environment is kept there.
set -euo pipefail
cd "$(dirname "$0")/.."
work=${WORK:-$(mktemp -d)}
trap '[[ -n ${WORK:-} ]] || rm -rf "$work"' EXIT

python3 -m venv "$work"
# shellcheck disable=SC1091
source "$work/bin/activate"
sed -E 's/\[[a-z,]+\]>=/>=/' pyproject.toml | grep -oE '[a-z-]+>=[0-9.]+' | sed 's/>=/==/' | sort -u |
    tee "$work/lowest.txt"
# Later ones refuse NumPy 1 and warn in Matplotlib 3.8, and their metadata does not say so.
printf '%s\n' 'pyarrow<20' 'pyparsing<3.3' >> "$work/lowest.txt"
pip install --quiet uv  # pip takes many minutes to find versions of the rest that fit
uv pip install --quiet --constraint "$work/lowest.txt" --build-constraint "$work/lowest.txt" \
    --reinstall-package mean-variance-regression ".[test-full]" pytest-xdist
OPENBLAS_NUM_THREADS=1 pytest --full -n 2 --dist loadfile "$@"
