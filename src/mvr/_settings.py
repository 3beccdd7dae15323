"""Check the options that do not depend on the rows. Small fits repeat them, so they are cached."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

from mvr import _core
from mvr._input import read_count, read_fraction
from mvr._scales import resolve_scale

_INTERCEPTS: dict[object, int] = {
    "auto": _core.AUTO_INTERCEPT,
    True: _core.ADD_INTERCEPT,
    False: _core.NO_INTERCEPT,
}


@dataclass(frozen=True, eq=False)
class Settings:
    plan: _core.Plan
    scale: str
    cov: str | None


@lru_cache(maxsize=64, typed=True)
def _check(
    scale: object, intercept: object, cov: object, tol: object, max_iter: object, threads: object
) -> Settings:
    name, function = resolve_scale(scale)
    if not isinstance(intercept, str | int) or intercept not in _INTERCEPTS:
        raise ValueError(f"intercept must be 'auto', True or False, not {intercept!r}")
    if cov is not None and not (isinstance(cov, str) and cov == "HC0"):
        raise ValueError(f"cov must be 'HC0' or None, not {cov!r}")
    plan = _core.Plan(
        function.kind,
        _INTERCEPTS[intercept],
        False,
        cov is not None,
        read_fraction(tol, "tol"),
        read_count(max_iter, "max_iter", 1),
        0 if threads is None else read_count(threads, "threads", 1),
    )
    return Settings(plan, name, cov)


def read_settings(*options: object) -> Settings:
    try:
        return _check(*options)
    except TypeError:
        pass  # perhaps from hashing; the check itself names the option at fault
    return _check.__wrapped__(*options)
