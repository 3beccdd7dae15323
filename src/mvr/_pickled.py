"""The names under which pickles find mvr's classes. None of them may ever change.

A pickle names only this module, wherever a class is defined. Those from releases up to 0.3.0 name
the classes themselves: a public one in `mvr`, and a private one here.
"""

import copyreg
import sys
from collections.abc import Iterable
from typing import Any

from mvr._api.criterion import Criterion
from mvr._inference.comparison import Comparison
from mvr._inference.wald import WaldTest, WildTest
from mvr._model.covariance.bootstrap import Bootstrap
from mvr._model.covariance.clusters import Cluster
from mvr._model.covariance.serial import HAC
from mvr._model.effects import Text
from mvr._results.summary import Summary

__all__ = ["HAC", "Bootstrap", "Cluster"]

_CLASSES: dict[str, Any] = {}


def call(name: str, *arguments: object) -> object:
    return _CLASSES[name](*arguments)


def new(name: str, *arguments: object) -> object:
    return _CLASSES[name].__new__(_CLASSES[name], *arguments)


def _reduce(instance: object) -> tuple[Any, ...]:
    """As the instance would reduce itself, but with its class given by name."""
    maker, arguments, *rest = tuple[Any, ...](instance.__reduce_ex__(2))
    if maker is (kind := type(instance)):
        return call, (kind.__name__, *arguments), *rest
    return new, (kind.__name__, *arguments[1:]), *rest


def publish(objects: Iterable[object]) -> None:
    """Have pickles find the classes among these by their names alone."""
    for each in objects:
        if isinstance(each, type):
            _CLASSES[each.__name__] = each
            copyreg.pickle(each, _reduce)


publish([Comparison, Criterion, Summary, Text, WaldTest, WildTest])

# Pickles from version 0.1.0 look for their classes in these modules.
for _module in "_covariances", "_criterion", "_summary", "_wald":
    sys.modules[f"mvr.{_module}"] = sys.modules[__name__]
