"""Check the options that do not depend on the rows. Small fits repeat them, so they are cached."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, TypeVar

import numpy as np

from mvr import _core
from mvr._covariances import HAC, Bootstrap, Cluster
from mvr._input import read_count, read_fraction
from mvr._scales import ScaleLike, resolve_scale

T = TypeVar("T")

_INTERCEPTS = {"auto": _core.AUTO_INTERCEPT, True: _core.ADD_INTERCEPT, False: _core.NO_INTERCEPT}
_ASSUMPTIONS = {None: 0, "mean": 1, "mean-variance": 2}
_DROP = {"raise": False, "drop": True}
# The resampled kinds take their bread from the HC0 fit.
_COVARIANCES = {
    None: (None, _core.NO_COVARIANCE),
    "HC0": ("HC0", _core.HC0),
    "HC1": ("HC1", _core.HC1),
    "HC3": ("HC3", _core.HC3),
    Cluster: ("cluster", _core.CLUSTER),
    HAC: ("HAC", _core.HAC),
    Bootstrap: ("bootstrap", _core.HC0),
}


@dataclass(frozen=True, eq=False)
class Settings:
    plan: _core.Plan
    refit_plan: _core.Plan | None  # for a covariance that comes from a batch of refits
    scale: ScaleLike
    cov: str | None
    assume: str | None
    efficient: bool
    drop_missing: bool
    simple: bool  # no rows to drop or group, and no refits


def _choose(value: object, name: str, choices: Mapping[Any, T], listed: str) -> T:
    key = bool(value) if isinstance(value, np.bool_) else value
    for choice, meaning in choices.items():
        if key is choice or (isinstance(key, str) and key == choice):
            return meaning
    raise ValueError(f"{name} must be {listed}, not {value!r}")


@lru_cache(maxsize=64, typed=True)
def _check(
    cov: object,
    scale: object,
    intercept: object,
    assume: object,
    efficient: object,
    missing: object,
    collinear: object,
    tol: object,
    max_iter: object,
    threads: object,
) -> Settings:
    reported, function = resolve_scale(scale)
    kinds = "'HC0', 'HC1', 'HC3', mvr.Cluster(...), mvr.HAC(...), mvr.Bootstrap(...) or None"
    label, covariance = _choose(cov, "cov", _COVARIANCES, kinds)
    assumption = _choose(assume, "assume", _ASSUMPTIONS, "None, 'mean' or 'mean-variance'")
    if assumption and label not in ("HC0", "HC1"):
        raise ValueError(
            f"assume={assume!r} simplifies the sandwich of independent rows, so it needs cov='HC0' "
            f"or 'HC1', not {label}; leave out one of the two"
        )
    two_steps = _choose(efficient, "efficient", {True: True, False: False}, "True or False")
    drop_missing = _choose(missing, "missing", _DROP, "'raise' or 'drop'")
    plan = partial(
        _core.Plan,
        function,
        intercept=_choose(intercept, "intercept", _INTERCEPTS, "'auto', True or False"),
        drop_collinear=_choose(collinear, "collinear", _DROP, "'raise' or 'drop'"),
        efficient=two_steps,
        tolerance=read_fraction(tol, "tol"),
        max_iterations=read_count(max_iter, "max_iter", 1),
        threads=0 if threads is None else read_count(threads, "threads", 1),
    )
    refits = label == "bootstrap" or (label == "HC3" and two_steps)
    return Settings(
        plan(covariance=_core.HC0 if refits else covariance, assume=assumption),
        plan() if refits else None,
        reported,
        label,
        str(assume) if assumption else None,
        two_steps,
        drop_missing,
        simple=not (refits or drop_missing or label in ("cluster", "HAC")),
    )


def read_settings(cov: object, *options: object) -> Settings:
    """The options are those of _check."""
    if type(cov) is not str and cov is not None:
        if isinstance(cov, type):
            raise TypeError(
                f"cov must be an instance, as in mvr.{cov.__name__}(...), not the class"
            )
        # The cache must not keep anyone's rows alive.
        cov = next((kind for kind in (Cluster, HAC, Bootstrap) if isinstance(cov, kind)), cov)
    try:
        return _check(cov, *options)
    except TypeError:
        pass  # perhaps from hashing; the check itself names the option at fault
    return _check.__wrapped__(cov, *options)
