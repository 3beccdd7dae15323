"""Check the arguments that are single values."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


def read_count(value: object, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return min(int(value), 2**31 - 1)


def read_fraction(value: object, name: str) -> float:
    if not isinstance(value, float | int | np.floating):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie between 0 and 1, not {value}")
    return float(value)


def read_choice(value: object, name: str, choices: Mapping[Any, T], listed: str) -> T:
    key = bool(value) if isinstance(value, np.bool_) else value
    for choice, meaning in choices.items():
        if key is choice or (isinstance(key, str) and key == choice):
            return meaning
    raise ValueError(f"{name} must be {listed}, not {value!r}")


def read_flag(value: object, name: str) -> bool:
    return read_choice(value, name, {True: True, False: False}, "True or False")
