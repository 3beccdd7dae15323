"""Polars' lazy frames. Each is collected once, since its rows can come in a new order each time."""

from __future__ import annotations

import re
import sys
from typing import Any

from mvr._data.containers.arguments import is_frame
from mvr._data.containers.table import MOST_COLUMNS, column_names

# The lines of a query plan whose steps are known to give their rows in one order, every time.
_ORDERED = (
    r"DF |(Csv|Ipc|Parquet|NDJson|Lines) SCAN|PROJECT|ESTIMATED ROWS|SELECT|WITH_COLUMNS|FILTER"
    r"|FROM|SLICE|ROW.INDEX|RENAME|DROP|EXPLODE|UNNEST|UNPIVOT|CACHE|HCONCAT|UNION$|PLAN \d|END "
    r"|SORT BY|simple π|hint\.|\[|[A-Z ]+\[maintain_order: true"
)
# Polars has hundreds of expressions, and only these few choose their own order.
_SHUFFLING = r"\.(unique\w*|shuffle|sample\w*|value_counts|mode|(top|bottom)_k\w*)\(|limit: Some"


def _has_one_order(frame: Any) -> bool:
    plan = re.sub(r'"[^"]*"', "", frame.explain(optimized=False))
    # A sort that is then cut short becomes a search, which breaks ties differently each time.
    if re.search(rf"SLICE\[[\s\S]*SORT BY (?!.*maintain_order: true)|{_SHUFFLING}", plan):
        return False
    return all(re.match(_ORDERED, step) for line in plan.splitlines() if (step := line.strip()))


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
    with_rows = [v for v in native.values() if v is not None and not column_names(v, MOST_COLUMNS)]
    for name, frame in lazy.items():
        if any(other is not frame for other in with_rows) and not _has_one_order(frame):
            raise ValueError(
                f"{name} is a LazyFrame whose rows can come in any order, as after unique, "
                "group_by, join, top_k or any step not known to keep one, so they cannot be "
                "matched with the other arguments'; collect() it once, and take them all from that"
            )
    collected = {id(frame): frame for frame in lazy.values()}
    collected = {key: frame.collect() for key, frame in collected.items()}
    return given | {name: collected[id(frame)] for name, frame in lazy.items()}
