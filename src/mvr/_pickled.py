"""The names under which pickles find mvr's classes. None of them may ever change.

A public class is found in `mvr`, and a private one here, wherever either is defined.
"""

import sys

from mvr._api.criterion import Criterion
from mvr._inference.comparison import Comparison
from mvr._inference.wald import WaldTest, WildTest
from mvr._model.covariances import HAC, Bootstrap, Cluster
from mvr._model.effects import Text
from mvr._results.summary import Summary

__all__ = ["HAC", "Bootstrap", "Cluster"]

for _class in Comparison, Criterion, Summary, Text, WaldTest, WildTest:
    _class.__module__ = __name__

# Pickles from version 0.1.0 look for their classes in these modules.
for _module in "_covariances", "_criterion", "_summary", "_wald":
    sys.modules[f"mvr.{_module}"] = sys.modules[__name__]
