"""mvr.fit."""

from __future__ import annotations

from typing import Any, Literal

from numpy.typing import ArrayLike

from mvr._api.pipeline import run
from mvr._backends.prepare import prepare
from mvr._data.containers.lazy import collect_together, has_dask
from mvr._data.sample import read_sample
from mvr._model.covariance.choice import CovarianceLike
from mvr._model.options import read_options
from mvr._model.scales import ScaleLike
from mvr._results.fit import Fit


def fit(
    X: ArrayLike,
    y: ArrayLike,
    scale: ScaleLike = "linear",
    *,
    Z: ArrayLike | None = None,
    intercept: bool | Literal["auto"] = "auto",
    weights: ArrayLike | None = None,
    counts: ArrayLike | None = None,
    cov: CovarianceLike = "auto",
    assume: Literal["mean", "mean-variance"] | None = None,
    efficient: bool = False,
    shrink: bool = False,
    missing: Literal["raise", "drop"] = "raise",
    collinear: Literal["raise", "drop"] = "raise",
    absorb: Any = None,
    compare: bool = False,
    start: ArrayLike | Fit | None = None,
    tol: float = 1e-7,
    max_iter: int = 200,
    threads: int | None = None,
    progress: bool = False,
) -> Fit:
    """Fit a linear mean and a standard deviation together.

    The model is y = x'beta + s(z'gamma) e, where the error e has a variance of 1. The standard
    deviation s(z'gamma) is called the scale. The estimate minimises the mean of (e**2 + 1) s / 2
    [1]_. If the true mean is not linear, it aims at a line that leans to the rows of small scale,
    and so not at that of OLS. The standard errors are then for that line.

    Parameters
    ----------
    X : array_like of shape (n, k) or (n,)
        The regressors of the mean, a row for each observation. Arrays of float64 or float32 are
        read in place. Frames of pandas, Polars, Arrow and xarray keep their column names. Sparse
        matrices stay sparse, and Dask collections are fitted where they are.
    y : array_like of shape (n,)
        The outcome.
    scale : {"linear", "exp", "softplus"}, Power or Scale, default "linear"
        The function s: "linear", "exp" (or "exponential"), "softplus", a `Power` or a `Scale`.
    Z : array_like of shape (n, m) or (n,), optional
        The regressors of the scale. By default they are `X`. A column of ones gives OLS.
    intercept : {"auto", True, False}, default "auto"
        Whether to put a constant first in `X` and in `Z`. "auto" does so unless their columns
        already span one. Any scale but the linear and a power needs a constant in `Z`.
    weights : array_like of shape (n,), optional
        Sampling weights. A zero leaves the row out.
    counts : array_like of shape (n,), optional
        How many times each row occurs.
    cov : {"auto", "HC0", "HC1", "HC3"}, Jackknife, Cluster, HAC, Bootstrap or None, default "auto"
        The kind of standard errors. "auto" is the jackknife by rows. With `absorb` it is by the
        levels of the first factor that has ten or more, and with `assume` it is "HC0", which is
        the paper's. For clustered data pass ``Jackknife(groups)``. None skips them.
    assume : {"mean", "mean-variance"}, optional
        "mean" or "mean-variance" simplifies HC0 or HC1, by taking that much to be right.
    efficient : bool, default False
        Fit a second time, with each row's loss divided by its fitted scale. If the model is
        right, beta is then as precise as generalised least squares.
    shrink : bool, default False
        Add the variance of each row's fitted mean to its squared residual. No scale then falls to
        zero. It pulls the slopes of the scale towards zero.
    missing : {"raise", "drop"}, default "raise"
        "raise" refuses a missing value, and "drop" leaves out its row.
    collinear : {"raise", "drop"}, default "raise"
        "raise" refuses a column that the earlier ones span, and "drop" leaves it out.
    absorb : array_like or data frame, optional
        One or several columns of labels. Each label gets a fixed effect in the mean, without a
        dummy being built. The estimates are in `Fit.effects`.
    compare : bool, default False
        Also fit OLS, and test whether each coefficient differs from it. See `Fit.comparison`.
    start : array_like or Fit, optional
        Parameters, or an earlier fit, to start from. A poor start is pulled towards OLS.
    tol : float, default 1e-7
        Stop when a Newton step moves the means and scales by less than this share of the scale.
    max_iter : int, default 200
        The most steps to take. At the limit you get the best point reached, and a warning.
    threads : int, optional
        The most threads to use; by default, one for each core. It changes no bit of the result.
    progress : bool, default False
        Print each iteration to standard error. In a hard fit, some iterations print the loss of
        an approximate problem, which can be far from the final one.

    Returns
    -------
    Fit
        The estimates, with their tests and predictions.

    Raises
    ------
    ValueError, TypeError
        If the input has no fit, as with collinear columns or too few rows. The message names the
        argument, the cause and a remedy.

    Warns
    -----
    BoundaryWarning
        If the fitted scale is zero on some rows.
    ConvergenceWarning
        If the solver stops before it reaches a minimum.
    ModelWarning
        If HC0 was asked for beside many absorbed effects, which it does not count.

    See Also
    --------
    fit_formula : The same fit from a formula and a data frame.
    fit_many : Many fits of one shape at once.

    References
    ----------
    .. [1] R. H. Spady and S. Stouli, "Simultaneous Mean-Variance Regression", 2019.
       https://arxiv.org/abs/1804.01631

    Examples
    --------
    The mean is 1 + 2 x, and the standard deviation is 0.5 + 3 x.

    >>> import numpy as np
    >>> import mvr
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(size=1000)
    >>> y = 1 + 2 * x + (0.5 + 3 * x) * rng.normal(size=1000)
    >>> fit = mvr.fit(x, y)
    >>> print(fit.beta.round(2), fit.gamma.round(2))
    [1.   1.93] [0.55 2.98]
    >>> print(fit.se.round(2))
    [0.07 0.2  0.05 0.15]
    >>> print(fit.predict_interval([0.1, 0.9]).round(1))
    [[-0.5  2.9]
     [-3.5  9. ]]
    """
    model = scale, intercept, assume, efficient, missing, collinear
    options = read_options(cov, *model, tol, max_iter, threads, compare, shrink)
    optional = {"Z": Z, "weights": weights, "counts": counts, "absorb": absorb}
    given = {"X": X, "y": y} | {name: own for name, own in optional.items() if own is not None}
    given = collect_together(given | options.cov._label_arguments())
    if has_dask(given):
        from mvr._backends.dask import prepare_dask

        return run(prepare_dask(given, options), start, progress)
    return run(prepare(read_sample(given), options), start, progress)
