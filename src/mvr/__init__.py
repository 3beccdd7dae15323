"""Simultaneous mean-variance regression (Spady and Stouli, arXiv:1804.01631)."""

from mvr._covariances import HAC, Bootstrap, Cluster
from mvr._criterion import criterion
from mvr._fit import fit
from mvr._many import Fits, fit_many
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
    "fit_many",
    "get_include",
    "get_library",
]
