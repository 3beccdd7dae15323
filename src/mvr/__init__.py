"""Simultaneous mean-variance regression (Spady and Stouli, arXiv:1804.01631)."""

from mvr._criterion import criterion
from mvr._fit import fit
from mvr._many import Fits, fit_many
from mvr._problems import BoundaryWarning, ConvergenceWarning
from mvr._result import Fit

__version__ = "0.1.0"

__all__ = ["BoundaryWarning", "ConvergenceWarning", "Fit", "Fits", "criterion", "fit", "fit_many"]
