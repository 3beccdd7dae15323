"""From the argument `cov` to its covariance."""

from __future__ import annotations

from typing import Literal, TypeAlias

from mvr._common.scalars import read_choice
from mvr._model.covariance.base import HC0, HC1, HC3, Covariance, Skipped
from mvr._model.covariance.bootstrap import Bootstrap
from mvr._model.covariance.clusters import Automatic, Cluster, Jackknife
from mvr._model.covariance.serial import HAC

CovarianceLike: TypeAlias = (
    Literal["auto", "HC0", "HC1", "HC3"] | Jackknife | Cluster | HAC | Bootstrap | None
)

_NAMED: dict[str | None, Covariance] = {kind._name: kind() for kind in (Skipped, HC0, HC1, HC3)}
_NAMED["auto"] = Automatic()


def read_covariance(cov: object) -> Covariance:
    if isinstance(cov, Covariance):
        return cov
    if isinstance(cov, type):
        raise TypeError(f"cov must be an instance, as in mvr.{cov.__name__}(...), not the class")
    objects = "mvr.Jackknife(), mvr.Cluster(...), mvr.HAC(...), mvr.Bootstrap(...)"
    kinds = f"'auto', 'HC0', 'HC1', 'HC3', {objects} or None"
    return read_choice(cov, "cov", _NAMED, kinds)
