"""The scale functions that a user can name."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from mvr import _core
from mvr._input import Floats


class ScaleFunction(ABC):
    """s(t), as the engine and the result's methods need it."""

    kind: ClassVar[int]
    bounded: bool  # the domain is t > 0

    @abstractmethod
    def _value(self, t: Floats) -> Floats: ...


class _Linear(ScaleFunction):
    kind = _core.LINEAR
    bounded = True

    def _value(self, t: Floats) -> Floats:
        return t


class _Exponential(ScaleFunction):
    kind = _core.EXPONENTIAL
    bounded = False

    def _value(self, t: Floats) -> Floats:
        return np.exp(t)


_NAMED: dict[str, ScaleFunction] = {"linear": _Linear(), "exp": _Exponential()}


def resolve_scale(scale: object) -> tuple[str, ScaleFunction]:
    """The scale as a fit reports it, and its function."""
    if not isinstance(scale, str):
        raise TypeError(f"scale must be 'linear' or 'exp', not {scale!r}")
    name = "exp" if scale == "exponential" else scale
    if name not in _NAMED:
        raise ValueError(f"scale must be 'linear' or 'exp', not {scale!r}")
    return name, _NAMED[name]
