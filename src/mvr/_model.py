"""What was fitted, apart from the numbers."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

from mvr._input import Argument
from mvr._settings import Settings
from mvr._terms import Terms

Labels = tuple[str, ...] | None


class Model(NamedTuple):
    scale: str
    outcome: str
    mean: Terms
    spread: Terms
    cov: str | None


@lru_cache(maxsize=64)
def _describe(
    settings: Settings,
    outcome: Labels,
    mean: tuple[str, int, Labels],
    spread: tuple[str, int, Labels],
    constants: tuple[bool, ...],
) -> Model:
    return Model(
        settings.scale,
        outcome[0] if outcome else "y",
        Terms(*mean, constants[0], constants[2]),
        Terms(*spread, constants[1], constants[3]),
        settings.cov,
    )


def describe(
    settings: Settings, x: Argument, y: Argument, z: Argument | None, constants: tuple[bool, ...]
) -> Model:
    mean = (x.name, x.values.shape[-1], x.columns)
    spread = mean if z is None else (z.name, z.values.shape[-1], z.columns)
    return _describe(settings, y.columns, mean, spread, constants)
