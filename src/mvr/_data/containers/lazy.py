"""Lazy frames. Their rows can come in a new order each time, so one is read once, or refused."""

from __future__ import annotations

from typing import Any

from mvr._data.containers.arguments import is_dask, is_lazy, refuse_lazy
from mvr._data.containers.table import MOST_COLUMNS, column_names


def collect_together(given: dict[str, Any]) -> dict[str, Any]:
    """The arguments, with a lazy frame collected if it is the only one that has rows."""
    if not any(map(is_lazy, given.values())):
        return given
    name, frame = next(pair for pair in given.items() if is_lazy(pair[1]))
    for value in given.values():
        if not (value is None or value is frame or column_names(value, MOST_COLUMNS)):
            refuse_lazy(frame, name)
    collected = frame.collect()
    return {name: collected if value is frame else value for name, value in given.items()}


def has_dask(given: dict[str, Any]) -> bool:
    """Among the arguments, or among the columns of labels in a list."""
    for name, value in given.items():
        is_listed = name in ("groups", "absorb") and isinstance(value, list | tuple)
        if any(map(is_dask, value[:MOST_COLUMNS])) if is_listed else is_dask(value):
            return True
    return False
