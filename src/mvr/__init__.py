"""Simultaneous mean-variance regression (Spady and Stouli, arXiv:1804.01631)."""

from mvr._covariances import HAC, Bootstrap, Cluster
from mvr._criterion import criterion
from mvr._fit import fit
from mvr._fits import Fits
from mvr._formula import fit_formula
from mvr._many import fit_many
from mvr._paths import get_include, get_library
from mvr._problems import BoundaryWarning, ConvergenceWarning, LeverageWarning
from mvr._result import Fit
from mvr._scales import Power, Scale

__version__ = "0.1.0"

__all__ = [
    "HAC",
    "Bootstrap",
    "BoundaryWarning",
    "Cluster",
    "ConvergenceWarning",
    "Fit",
    "Fits",
    "LeverageWarning",
    "Power",
    "Scale",
    "criterion",
    "fit",
    "fit_formula",
    "fit_many",
    "get_include",
    "get_library",
]

# Pickles name these classes, and so must not depend on which private module defines them.
for _class in Fit, Fits, Power, Scale, BoundaryWarning, ConvergenceWarning, LeverageWarning:
    _class.__module__ = __name__


def __getattr__(name: str) -> object:
    """mvr.plot and mvr.sklearn import their extras, so they wait until they are used."""
    if name in ("plot", "sklearn"):
        import importlib

        return importlib.import_module(f"mvr.{name}")
    raise AttributeError(f"module 'mvr' has no attribute {name!r}")
