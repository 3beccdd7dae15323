"""mvr.fit: check the input, call the core, wrap the result."""

from __future__ import annotations

from typing import Literal

from numpy.typing import ArrayLike

from mvr import _core
from mvr._input import check_aligned, read_matrix, read_parameters, read_vector
from mvr._model import describe
from mvr._problems import check_size, refuse, warn_about
from mvr._result import Fit
from mvr._settings import read_settings


def fit(
    X: ArrayLike,
    y: ArrayLike,
    scale: str = "linear",
    *,
    Z: ArrayLike | None = None,
    intercept: bool | Literal["auto"] = "auto",
    cov: Literal["HC0"] | None = "HC0",
    start: ArrayLike | Fit | None = None,
    tol: float = 1e-7,
    max_iter: int = 200,
    threads: int | None = None,
) -> Fit:
    """Fit y = x'beta + s(z'gamma) e, the mean and the standard deviation together.

    Parameters
    ----------
    X, y
        The regressors, a row for each observation, and the outcome. Arrays of float64 or float32
        are read in place.
    scale
        s(t): "linear" for t, or "exp".
    Z
        The regressors of the scale. X by default.
    intercept
        "auto" puts a constant first in X and in Z unless their columns already span one.
    cov
        "HC0" is the sandwich that stays valid under misspecification. None skips it.
    start
        Parameters, or an earlier fit, to start from.
    tol
        Stop when a Newton step moves the means and scales by less than this share of the scale.
    max_iter
        The most Newton steps to take.
    threads
        The most threads to use. It never changes a bit of the result.
    """
    settings = read_settings(scale, intercept, cov, tol, max_iter, threads)
    x, outcome = read_matrix(X, "X"), read_vector(y, "y")
    z = None if Z is None else read_matrix(Z, "Z")
    check_aligned(x, outcome, z)
    if start is not None:
        start = read_parameters(start.params if isinstance(start, Fit) else start, "start")
    check_size(len(x.values), x.values.shape[1], (z or x).values.shape[1])

    solution = _core.fit(
        settings.plan, (x.values, outcome.values, None if z is None else z.values), start
    )
    if not solution.unremarkable:
        if solution.status > _core.NOT_CONVERGED:
            refuse(solution, x, outcome, z)
        warn_about(solution)
    return Fit(describe(settings, x, outcome, z, solution.constants), solution)
