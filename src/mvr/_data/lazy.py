"""Polars' lazy frames. Each is collected once, since its rows can come in a new order each time."""

from __future__ import annotations

import re
import sys
from typing import Any

from mvr._data.by import named_columns
from mvr._data.frames import is_frame

# The steps of a query plan after which the order of the rows is not fixed.
_UNORDERED = (
    r"\b(AGGREGATE|UNIQUE)\b(?!\[maintain_order: true)|\bUNION\[maintain_order: false|\bJOIN\b"
    r"|\.(unique|shuffle|sample\w*|value_counts|mode)\("
)


def collect_together(given: dict[str, Any]) -> dict[str, Any]:
    """The arguments, with the lazy ones collected. Refuse any whose rows could not be matched."""
    polars = sys.modules.get("polars")
    if polars is None:
        return given
    native = {
        name: value.to_native() if hasattr(value, "to_native") and is_frame(value) else value
        for name, value in given.items()
    }
    lazy = {name: value for name, value in native.items() if isinstance(value, polars.LazyFrame)}
    if not lazy:
        return given
    sources = {id(v) for v in native.values() if v is not None and not named_columns(v)}
    for name, frame in lazy.items() if len(sources) > 1 else ():
        if re.search(_UNORDERED, re.sub(r'"[^"]*"', "", frame.explain(optimized=False))):
            raise ValueError(
                f"{name} is a LazyFrame whose rows can come in any order, as after unique, "
                "group_by or join, so they cannot be matched with the other arguments'; collect() "
                "the frame once, and take every argument from that"
            )
    collected = {id(frame): frame for frame in lazy.values()}
    collected = {key: frame.collect() for key, frame in collected.items()}
    return given | {name: collected[id(frame)] for name, frame in lazy.items()}
