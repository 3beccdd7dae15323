"""The names under which pickles find mvr's classes. None of them may ever change.

A public class is found in `mvr`, and a private one here, wherever either is defined.
"""

import sys

from mvr._api.criterion import Criterion
from mvr._inference.wald import WaldTest
from mvr._model.covariances import HAC, Bootstrap, Cluster
from mvr._results.summary import Summary

__all__ = ["HAC", "Bootstrap", "Cluster", "Criterion", "Summary", "WaldTest"]

for _class in Criterion, Summary, WaldTest:
    _class.__module__ = __name__

# Pickles from version 0.1.0 look for those six in these modules.
for _module in "_covariances", "_criterion", "_summary", "_wald":
    sys.modules[f"mvr.{_module}"] = sys.modules[__name__]
