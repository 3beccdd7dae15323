"""The names under which pickles find mvr's classes. None of them may ever change.

A public class is found in `mvr`, and a private one here, wherever either is defined.
"""

import sys
from collections.abc import Iterable

from mvr._api.criterion import Criterion
from mvr._inference.comparison import Comparison
from mvr._inference.wald import WaldTest, WildTest
from mvr._model.covariances import HAC, Bootstrap, Cluster
from mvr._model.effects import Text
from mvr._results.summary import Summary

__all__ = ["HAC", "Bootstrap", "Cluster"]


class _ModuleName(str):
    """A class's `__module__`, which pickle writes out, and which `inspect` and `typing` look up.

    Its text is the name that never changes. As a key of `sys.modules` it finds the module that
    defines the class, where the source and the names in the annotations are.
    """

    defining: str

    def __hash__(self) -> int:
        return hash(self.defining)

    def __eq__(self, other: object) -> bool:
        return other in (str(self), self.defining)

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)


def publish(objects: Iterable[object], module: str) -> None:
    """Have pickles name the classes among these as members of this module."""
    for each in objects:
        if isinstance(each, type):
            name, line = _ModuleName(module), vars(each).get("__firstlineno__")
            name.defining, each.__module__ = each.__module__, name
            if line is not None:  # Python 3.13 forgets it when the module changes
                each.__firstlineno__ = line  # type: ignore[attr-defined]


publish([Comparison, Criterion, Summary, Text, WaldTest, WildTest], __name__)

# Pickles from version 0.1.0 look for their classes in these modules.
for _module in "_covariances", "_criterion", "_summary", "_wald":
    sys.modules[f"mvr.{_module}"] = sys.modules[__name__]
