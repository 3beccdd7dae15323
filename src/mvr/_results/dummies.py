"""Find the long runs of dummies, which a table or a plot shows in short."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import groupby

_LONG_RUN = 50


def _stem(name: str) -> str:
    """The factor in a formula's "g[T.a]", in pandas' or scikit-learn's "g_a", or in "x17"."""
    if "[" in name:
        return re.sub(r"\[.*?\](?=:|$)", "", name)
    return name.rpartition("_")[0] or name.rstrip("0123456789")


def runs_of(names: Sequence[str]) -> list[tuple[str, range]]:
    """Each long run's stem and positions, and each other name with its own."""
    found = []
    for stem, group in groupby(range(len(names)), lambda j: _stem(names[j])):
        run = list(group)
        if len(run) > _LONG_RUN:
            found.append((stem, range(run[0], run[-1] + 1)))
        else:
            found += [(names[j], range(j, j + 1)) for j in run]
    return found
