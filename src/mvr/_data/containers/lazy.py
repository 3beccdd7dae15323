"""Lazy frames. Their rows can come in a new order each time, so one is read once, or refused."""

from __future__ import annotations

from typing import Any

from mvr._data.containers.arguments import is_lazy, refuse_lazy
from mvr._data.containers.table import MOST_COLUMNS, column_names


def collect_together(given: dict[str, Any]) -> dict[str, Any]:
    """The arguments, with a lazy frame collected if it is the only one that has rows."""
    name = next((name for name, value in given.items() if is_lazy(value)), None)
    if name is None:
        return given
    frame = given[name]
    for value in given.values():
        if not (value is None or value is frame or column_names(value, MOST_COLUMNS)):
            refuse_lazy(frame, name)
    collected = frame.collect()
    return {name: collected if value is frame else value for name, value in given.items()}
