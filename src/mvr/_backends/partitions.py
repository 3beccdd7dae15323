"""Cut Dask collections, and any arrays beside them, into pieces of the same rows."""

from __future__ import annotations

import re
import sys
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from mvr._common.errors import ModelWarning, warn
from mvr._common.extras import require
from mvr._data.containers.arguments import is_dask, is_pandas

_SHUFFLES = r"\S*(?:diskshuffle|p2p|hash-join)\S*"  # the tasks that keep no order


def dask() -> Any:
    return require("dask", "dask", "Dask input")


def delayed(value: Any, **options: Any) -> Any:
    """Never pure, whatever Dask is set to, or a task's key would leave out its theta."""
    return dask().delayed(value, pure=False, **options)


def warn_of_shuffles(given: dict[str, Any]) -> None:
    """Dask repeats a frame's shuffle for each array taken from it, and each has its own order."""
    arrays = {name: v for name, v in given.items() if is_dask(v) and not hasattr(v, "divisions")}
    steps = {
        name: frozenset(
            re.findall(_SHUFFLES, " ".join({str(key[0]) for key in v.__dask_graph__()}))
        )
        for name, v in arrays.items()
    }
    shuffled = [name for name, own in steps.items() if own]
    if shuffled and (len(set(steps.values())) > 1 or len(arrays) < len(given)):
        warn(
            f"{shuffled[0]} is a Dask array from a shuffled, merged or sorted frame, so its rows "
            "may not be in the other arguments' order; pass the frame's own columns, or persist() "
            "the frame before taking arrays from it",
            ModelWarning,
        )


class Pieces:
    """One argument as a list of lazy pieces, with their lengths where those are known."""

    def __init__(self, value: Any, name: str) -> None:
        self.name = name
        self.lengths: list[int] | None = None
        if not is_dask(value):
            self.whole, self.parts, self.lengths = value, [], [len(value)]
        elif hasattr(value, "chunks") and hasattr(value, "numblocks") and value.ndim in (1, 2):
            value = value.rechunk({1: -1}) if value.ndim == 2 else value
            self.parts = value.to_delayed().ravel().tolist()
            if not np.isnan(value.shape[0]):
                self.lengths = list(value.chunks[0])
        elif hasattr(value, "divisions"):
            self.parts = value.to_delayed()
        else:
            raise TypeError(f"{name} must be a Dask array of one or two axes, or a Dask data frame")

    def cut(self, bounds: list[int]) -> list[Any]:
        """Pieces that start at these rows."""
        if not self.parts:
            return [delayed(_rows(self.whole, a, b), traverse=False) for a, b in pairwise(bounds)]
        own = [0, *accumulate(self.lengths or [])]
        if own == bounds:
            return self.parts
        pieces = []
        for a, b in pairwise(bounds):
            first = min(int(np.searchsorted(own, a, "right")), len(self.parts)) - 1
            last = max(int(np.searchsorted(own, b, "left")), first + 1)
            slices = [
                delayed(_rows)(self.parts[i], max(a - own[i], 0), b - own[i])
                for i in range(first, last)
            ]
            pieces.append(delayed(_join)(*slices))
        return pieces


def _rows(part: Any, start: int, stop: int) -> Any:
    return (part.iloc if is_pandas(part) else part)[start:stop]


def _join(*parts: Any) -> Any:
    if is_pandas(parts[0]):
        return sys.modules["pandas"].concat(parts)
    masked = any(hasattr(part, "mask") for part in parts)
    library: Any = np.ma if masked else np
    return library.concatenate(parts)


def _pack(*parts: Any) -> tuple[Any, ...]:
    return parts


def zip_frames(values: list[Any]) -> list[Any] | None:
    """For columns of one Dask frame, a task for each partition that reads them all together."""
    if not all(is_dask(value) and hasattr(value, "divisions") for value in values):
        return None
    if len({value.divisions for value in values}) > 1:
        return None
    try:
        packed = values[0].map_partitions(
            _pack,
            *values[1:],
            meta=(None, object),
            enforce_metadata=False,
            transform_divisions=False,
        )
        parts: list[Any] = packed.to_delayed()
    except (ValueError, AssertionError):
        return None  # Dask cannot pair them, as when they come from different files
    return parts


def may_zip(arguments: list[Pieces]) -> bool:
    """Whether the pieces could already match, as far as is known without computing."""
    known = {tuple(a.lengths) for a in arguments if a.lengths is not None}
    return len({len(a.parts) for a in arguments}) == 1 and len(known) <= 1


def realign(arguments: list[Pieces]) -> list[list[Any]]:
    """Cut every argument like the first Dask one. Unknown lengths cost a pass."""
    unknown = [a for a in arguments if a.lengths is None]
    found = dask().compute(*([delayed(len)(part) for part in a.parts] for a in unknown))
    for argument, lengths in zip(unknown, found, strict=True):
        argument.lengths = list(lengths)
    model = next(a for a in arguments if a.parts)
    bounds = [0, *accumulate(model.lengths or [])]
    for argument in arguments:
        if (rows := sum(argument.lengths or [])) != bounds[-1]:
            raise ValueError(
                f"{argument.name} has {rows} rows and {model.name} has {bounds[-1]}; "
                "pass the same observations in both"
            )
    return [argument.cut(bounds) for argument in arguments]
