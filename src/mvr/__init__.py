"""Regression for data whose spread changes with the regressors.

mvr fits a linear mean and a standard deviation together, by Spady and Stouli's simultaneous
mean-variance regression (arXiv:1804.01631). Start with `fit` for arrays, `fit_formula` for a data
frame, or `fit_many` for many fits at once. `mvr.plot` draws fits, and `mvr.sklearn` has a regressor
for scikit-learn.
"""

from mvr import _pickled
from mvr._api.criterion import criterion
from mvr._api.fit import fit
from mvr._api.formula import fit_formula
from mvr._api.many import fit_many
from mvr._api.paths import get_include, get_library
from mvr._common.errors import BoundaryWarning, ConvergenceWarning, LeverageWarning, ModelWarning
from mvr._model.covariance.bootstrap import Bootstrap
from mvr._model.covariance.clusters import Cluster, Jackknife
from mvr._model.covariance.serial import HAC
from mvr._model.scales import Power, Scale
from mvr._results.fit import Fit
from mvr._results.fits import Fits

__version__ = "0.5.0"

__all__ = [
    "HAC",
    "Bootstrap",
    "BoundaryWarning",
    "Cluster",
    "ConvergenceWarning",
    "Fit",
    "Fits",
    "Jackknife",
    "LeverageWarning",
    "ModelWarning",
    "Power",
    "Scale",
    "criterion",
    "fit",
    "fit_formula",
    "fit_many",
    "get_include",
    "get_library",
]

_pickled.publish([globals()[name] for name in __all__])


def __getattr__(name: str) -> object:
    """mvr.plot and mvr.sklearn import their extras, so they wait until they are used."""
    if name in ("plot", "sklearn"):
        import importlib

        return importlib.import_module(f"mvr.{name}")
    raise AttributeError(f"module 'mvr' has no attribute {name!r}")
