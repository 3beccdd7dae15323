"""mvr.fit: check the input, call the core, wrap the result."""

from __future__ import annotations

from typing import Literal

from numpy.typing import ArrayLike

from mvr import _core
from mvr._input import (
    check_aligned,
    read_count,
    read_fraction,
    read_matrix,
    read_parameters,
    read_vector,
)
from mvr._problems import check_size, refuse, warn_about
from mvr._result import Covariance, Fit, State
from mvr._scales import resolve_scale
from mvr._terms import Terms

_INTERCEPTS: dict[object, int] = {
    "auto": _core.AUTO_INTERCEPT,
    True: _core.ADD_INTERCEPT,
    False: _core.NO_INTERCEPT,
}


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
    x, outcome = read_matrix(X, "X"), read_vector(y, "y")
    z = None if Z is None else read_matrix(Z, "Z")
    check_aligned(x, outcome, z)
    scale, function = resolve_scale(scale)
    if not isinstance(intercept, str | int) or intercept not in _INTERCEPTS:
        raise ValueError(f"intercept must be 'auto', True or False, not {intercept!r}")
    if cov is not None and cov != "HC0":
        raise ValueError(f"cov must be 'HC0' or None, not {cov!r}")
    if start is not None:
        start = read_parameters(start.params if isinstance(start, Fit) else start, "start")
    rows, inputs = x.values.shape
    spread = z or x
    check_size(rows, inputs, spread.values.shape[1])

    solution = _core.fit(
        x.values,
        outcome.values,
        None if z is None else z.values,
        function.kind,
        _INTERCEPTS[intercept],
        False,
        cov is not None,
        start,
        read_fraction(tol, "tol"),
        read_count(max_iter, "max_iter", 1),
        0 if threads is None else read_count(threads, "threads", 1),
    )
    if solution.status > _core.NOT_CONVERGED:
        refuse(solution, x, outcome, z)
    warn_about(solution)
    added, spanned = solution.added_constant, solution.has_constant
    return Fit(
        State(
            scale,
            outcome.columns[0] if outcome.columns else "y",
            Terms("X", inputs, x.columns, added[0], spanned[0]),
            Terms(spread.name, spread.values.shape[1], spread.columns, added[1], spanned[1]),
            rows,
            solution.params,
            solution.working_params,
            None
            if cov is None
            else Covariance(solution.se, solution.cov, solution.basis, solution.working_cov),
            solution.unidentified,
            solution.loss,
            solution.ols_loss,
            solution.status == _core.OK,
            solution.iterations,
            solution.sweeps,
            tuple(solution.boundary),
        )
    )
