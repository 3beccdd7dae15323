"""Check the options that do not depend on the rows. Small fits repeat them, so they are cached."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

from mvr import _core
from mvr._common.scalars import read_choice, read_count, read_flag, read_fraction
from mvr._data.arrays import Mask
from mvr._model.covariance.base import Covariance
from mvr._model.covariance.choice import read_covariance
from mvr._model.covariance.clusters import Automatic, Jackknife
from mvr._model.scales import ScaleLike, resolve_scale

_INTERCEPTS = {"auto": _core.AUTO_INTERCEPT, True: _core.ADD_INTERCEPT, False: _core.NO_INTERCEPT}
_ASSUMPTIONS = {None: 0, "mean": 1, "mean-variance": 2}
_IN_A_PLAN = [
    "intercept",
    "drop_collinear",
    "efficient",
    "tolerance",
    "max_iterations",
    "threads",
    "compare",
    "shrink",
    "droppable",
    "keeps_added",
    "is_resample",
]
_DROP = {"raise": False, "drop": True}
_BY_ROWS = Jackknife()  # one for every call, so that the cache finds it


@dataclass(frozen=True, eq=False)
class Options:
    cov: Covariance
    scale: ScaleLike
    intercept: tuple[int, int] = (_core.NO_INTERCEPT, _core.NO_INTERCEPT)  # for X and for Z
    assume: str | None = None
    efficient: bool = False
    drop_missing: bool = False
    drop_collinear: bool = False
    tolerance: float = 1e-7
    max_iterations: int = 200
    threads: int = 0  # for the default
    compare: bool = False
    shrink: bool = False
    droppable: Mask | None = None  # the only columns that may be dropped, of X and then of Z
    keeps_added: bool = False  # a shrunk fit returns what it adds to each squared residual
    is_resample: bool = False  # so it needs no test of its scale, and no search for lone units

    @property
    def needs_refits(self) -> bool:
        return self.cov._needs_refits

    @cached_property
    def plan(self) -> _core.Plan:
        return self.plan_with()

    def plan_with(self, **changes: Any) -> _core.Plan:
        given = {name: getattr(self, name) for name in _IN_A_PLAN}
        given["covariance"] = self.cov._engine_kind
        given["assume"] = _ASSUMPTIONS[self.assume]
        return _core.Plan(resolve_scale(self.scale)[1], **given | changes)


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
    compare: object = False,
    shrink: object = False,
) -> Options:
    reported, covariance = resolve_scale(scale)[0], read_covariance(cov)
    assumption = read_choice(assume, "assume", _ASSUMPTIONS, "None, 'mean' or 'mean-variance'")
    if assumption and isinstance(covariance, Automatic):
        covariance = read_covariance("HC0")
    if assumption and not covariance._allows_assume:
        raise ValueError(
            f"assume={assume!r} simplifies the sandwich of independent rows, so it needs cov='HC0' "
            f"or 'HC1', not {covariance._name}; leave out one of the two"
        )
    compares = read_flag(compare, "compare")
    if compares and covariance._name is None:
        raise ValueError("compare=True needs a covariance, and cov is None; leave out one of them")
    constant = read_choice(intercept, "intercept", _INTERCEPTS, "'auto', True or False")
    return Options(
        cov=covariance,
        scale=reported,
        assume=str(assume) if assumption else None,
        efficient=read_flag(efficient, "efficient"),
        drop_missing=read_choice(missing, "missing", _DROP, "'raise' or 'drop'"),
        intercept=(constant, constant),
        drop_collinear=read_choice(collinear, "collinear", _DROP, "'raise' or 'drop'"),
        tolerance=read_fraction(tol, "tol"),
        max_iterations=read_count(max_iter, "max_iter", 1),
        threads=0 if threads is None else read_count(threads, "threads", 1),
        compare=compares,
        shrink=read_flag(shrink, "shrink"),
    )


def read_options(cov: object, *others: object) -> Options:
    """The arguments are those of _check."""
    # The cache must not keep anyone's labels alive.
    if type(cov) is Jackknife and cov.groups is None:
        cov = _BY_ROWS
    if type(cov) is str or cov is None or cov is _BY_ROWS:
        try:
            return _check(cov, *others)
        except TypeError:
            pass  # perhaps from hashing; the check itself names the option at fault
    return _check.__wrapped__(cov, *others)
