"""Single values and arrays as they are saved, and the checks on those that are read."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mvr import _core
from mvr._common.errors import brief
from mvr._model.covariance.fitted import JACKKNIFE
from mvr._model.record import frozen

State = dict[str, Any]
# For each key, its attribute and the types that it may have. A list stands for a list of its type.
Fields = dict[str, tuple[Any, ...]]
Encode = Callable[[NDArray[Any]], Any]

# The values that a count may have, from and to.
_RANGES = {
    **dict.fromkeys(("inputs", "aliased", "dropped"), (0, _core.MAX_PARAMETERS)),
    **dict.fromkeys(("clusters", "ways", "resamples", "lengths"), (2, math.inf)),
    **dict.fromkeys(("max_iter", "rank"), (1, 2**31 - 1)),
    **dict.fromkeys(("lags", "periods", "failed_resamples"), (0, math.inf)),
    "tol": (0, 1),
    "factor": (0, _core.MAX_FACTORS - 1),
    "inflation": (1, math.inf),
}
_CHOICES = {
    "argument": ("X", "Z"),
    "assume": (None, "mean", "mean-variance"),
    "cov": (None, "HC0", "HC1", "HC3", "cluster", "HAC", "bootstrap", JACKKNIFE),
}


def save_fields(source: object, fields: Fields) -> State:
    state = {}
    for key, (attribute, kind, *_) in fields.items():
        value = getattr(source, attribute)
        is_list = isinstance(kind, list) and value is not None
        state[key] = [kind[0](item) for item in value] if is_list else value
    return state


def _is_of(value: object, kind: object) -> bool:
    if isinstance(kind, list):
        return type(value) is list and all(type(item) is kind[0] for item in value)
    return value is None if kind is None else type(value) is kind


def load_fields(state: State, fields: Fields) -> State:
    attributes = {}
    for key, (attribute, *kinds) in fields.items():
        value = state[key]
        if type(value) is int and float in kinds:  # as tools that rewrite JSON make of 1.0
            value = float(value)
        if not any(_is_of(value, kind) for kind in kinds):
            raise TypeError(f"{key} has the wrong type")
        low, high = _RANGES.get(key, (None, None))
        counts = [] if low is None or value is None else value if type(value) is list else [value]
        if value not in _CHOICES.get(key, [value]) or not all(low <= c <= high for c in counts):
            raise ValueError(f"{key} cannot be {brief(value)}")
        attributes[attribute] = tuple(value) if type(value) is list else value
    return attributes


def as_list(array: NDArray[Any]) -> list[Any]:
    """Row by row. JSON has no NaN or infinity, so those are their bits in hexadecimal."""
    flat = np.ravel(array)
    saved: list[Any] = flat.tolist()
    for i in np.flatnonzero(~np.isfinite(flat)):
        saved[i] = f"0x{flat.view(np.uint64)[i]:016x}"
    return saved


def as_bytes(array: NDArray[Any]) -> bytes:
    return array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()


def as_checksum(array: NDArray[Any]) -> int:
    # Adding zero hides its sign, which tools that rewrite JSON may drop.
    return zlib.crc32(as_bytes(array + 0.0 if array.dtype.kind == "f" else array))


def save_array(values: Any, encode: Encode, dtype: Any = np.float64) -> Any:
    return None if values is None else encode(np.asarray(values, dtype))


def load_array(saved: Any, *shape: int, dtype: Any = np.float64) -> Any:
    """From None, a list or bytes. Any type but a float's holds counts."""
    if saved is None:
        return None
    dtype = np.dtype(dtype)
    if isinstance(saved, bytes):
        array = np.frombuffer(saved, dtype.newbyteorder("<")).astype(dtype, copy=False)
    elif not set(map(type, saved)) <= ({int, float, str} if dtype.kind == "f" else {int, bool}):
        raise TypeError("an array has the wrong type")
    else:
        array = np.array([0 if isinstance(value, str) else value for value in saved], dtype)
        for i, value in enumerate(saved):
            if isinstance(value, str):
                array.view(np.uint64)[i] = int(value, 16)
    if dtype.kind == "i" and array.min(initial=0) < 0:
        raise ValueError(f"a count cannot be {array.min()}")
    return frozen(array.reshape(shape or -1))
