"""Cut Dask collections, and any arrays beside them, into pieces of the same rows."""

from __future__ import annotations

from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from mvr._common.extras import require
from mvr._data.containers.arguments import is_dask, is_pandas


def dask() -> Any:
    return require("dask", "dask", "Dask input")


def delayed(value: Any, **options: Any) -> Any:
    """Never pure, whatever Dask is set to, or a task's key would leave out its theta."""
    return dask().delayed(value, pure=False, **options)


def _is_frame(value: Any) -> bool:
    return is_dask(value) and hasattr(value, "divisions")


def _check_rows_line_up(given: dict[str, Any]) -> None:
    """A frame's rows have no fixed order, and nor have those of an array of unknown length."""
    frames = [name for name, value in given.items() if _is_frame(value)]
    for name, value in given.items():
        if frames and not (name in frames and _are_of_one_frame(given[frames[0]], value)):
            raise ValueError(
                f"{frames[0]} is from a Dask frame and {name} is not from the same one, so their "
                "rows need not line up; make them all columns of one frame, or collect them first "
                "with compute()"
            )
        if not frames and is_dask(value) and np.isnan(getattr(value, "shape", 0)).any():
            raise ValueError(
                f"{name} is a Dask array of unknown length, as one taken from a frame is, so its "
                "rows need not line up with the other arguments'; pass one frame's own columns, or "
                "collect the data first with compute(). If it was filtered by a mask, call its "
                "compute_chunk_sizes()"
            )


def _are_of_one_frame(one: Any, other: Any) -> bool:
    """As Dask itself decides whether it may pair their partitions."""
    expressions = require("dask.dataframe.dask_expr._expr", "dask", "a Dask frame")
    return bool(expressions.are_co_aligned(one.expr, other.expr))


class Pieces:
    """An array as a list of lazy pieces. One that is in memory has none until it is cut."""

    def __init__(self, value: Any, name: str) -> None:
        self.name = name
        if not is_dask(value):
            self.whole, self.parts, self.lengths = value, [], [len(value)]
        elif hasattr(value, "chunks") and hasattr(value, "numblocks") and value.ndim in (1, 2):
            value = value.rechunk({1: -1}) if value.ndim == 2 else value
            self.parts, self.lengths = value.to_delayed().ravel().tolist(), list(value.chunks[0])
        else:
            raise TypeError(f"{name} must be a Dask array of one or two axes, or a Dask data frame")

    def cut(self, bounds: list[int]) -> list[Any]:
        """Pieces that start at these rows."""
        if not self.parts:
            return [delayed(_rows(self.whole, a, b), traverse=False) for a, b in pairwise(bounds)]
        own = [0, *accumulate(self.lengths)]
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
    masked = any(hasattr(part, "mask") for part in parts)
    library: Any = np.ma if masked else np
    return library.concatenate(parts)


def _pack(*parts: Any) -> tuple[Any, ...]:
    return parts


def _zip_frames(values: list[Any]) -> list[Any]:
    """A task for each partition, which reads all its columns together."""
    options = {"meta": (None, object), "enforce_metadata": False, "transform_divisions": False}
    return list(values[0].map_partitions(_pack, *values[1:], **options).to_delayed())


def cut_alike(given: dict[str, Any]) -> list[tuple[Any, ...]]:
    """For each partition, the arguments' pieces. Arrays are cut like the first Dask one."""
    _check_rows_line_up(given)
    if _is_frame(given["X"]):
        return [(packed,) for packed in _zip_frames(list(given.values()))]
    arguments = [Pieces(value, name) for name, value in given.items()]
    model = next(a for a in arguments if a.parts)
    bounds = [0, *accumulate(model.lengths)]
    for argument in arguments:
        if (rows := sum(argument.lengths)) != bounds[-1]:
            raise ValueError(
                f"{argument.name} has {rows} rows and {model.name} has {bounds[-1]}; "
                "pass the same observations in both"
            )
    return list(zip(*(argument.cut(bounds) for argument in arguments), strict=True))
