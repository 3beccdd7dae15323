"""mvr.fit."""

from __future__ import annotations

from typing import Any, Literal

from numpy.typing import ArrayLike

from mvr._api.pipeline import run, run_plain
from mvr._backends.prepare import prepare
from mvr._data.arrays import as_plain_arrays, check_aligned, read_matrix, read_vector
from mvr._data.frames import is_dask, is_pandas
from mvr._data.labels import MOST_COLUMNS
from mvr._data.lazy import collect_together
from mvr._data.sample import Sample, read_sample
from mvr._model.covariances import CovarianceLike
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
    cov: CovarianceLike = "HC0",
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
    """Fit y = x'beta + s(z'gamma) e, the mean and the standard deviation together.

    Parameters
    ----------
    X, y
        The regressors, a row for each observation, and the outcome. Arrays of float64 or float32
        are read in place, memory maps included. Data frames keep their column names, and Dask
        collections are fitted where they are.
    scale
        s(t): "linear" for t, "exp", "softplus", `Power(a)` or your own `Scale`.
    Z
        The regressors of the scale. X by default.
    intercept
        "auto" puts a constant first in X and in Z unless their columns already span one.
    weights, counts
        Sampling weights, and how many times each row occurs. A zero leaves the row out.
    cov
        "HC0" is the sandwich that stays valid under misspecification, and "HC3" does better in
        small samples. Also "HC1", `Cluster`, `HAC`, `Bootstrap`, or None to skip it.
    assume
        "mean" or "mean-variance" simplifies the sandwich by taking those to be right.
    efficient
        Fit again with each row's loss divided by its fitted scale. If the variance model is right,
        beta is then as efficient as GLS.
    shrink
        Add the variance of each row's fitted mean to its squared residual. No scale then
        collapses, and predicted ones are held to the range of the fit's. Use it for prediction.
    missing, collinear
        "drop" leaves out rows with a missing value, and columns that the earlier ones span.
    absorb
        One or several columns of labels, whose fixed effects enter the mean: see `Fit.effects`.
    compare
        Also fit OLS, and test whether each coefficient differs from it: see `Fit.comparison`.
    start
        Parameters, or an earlier fit, to start from.
    tol
        Stop when a Newton step moves the means and scales by less than this share of the scale.
    max_iter
        The most steps to take.
    threads
        The most threads to use. It never changes a bit of the result.
    progress
        Print each iteration to standard error.
    """
    model = scale, intercept, assume, efficient, missing, collinear
    options = read_options(cov, *model, tol, max_iter, threads, compare, shrink)
    if (
        options.takes_rows_as_they_are
        and Z is weights is counts is absorb is start is None
        and not progress
    ):
        if arrays := as_plain_arrays(X, y):
            return run_plain(*arrays, options)
        if is_pandas(X) and is_pandas(y):
            named = Sample(read_matrix(X, "X"), read_vector(y, "y"), None)
            check_aligned(named.x, named.y)
            if named.x.rounding is None:
                return run_plain(named.x.values, named.y.values, options, named)
    given = {"X": X, "y": y, "Z": Z, "weights": weights, "counts": counts, "absorb": absorb}
    given = collect_together(given | options.cov._label_arguments())
    lists = [labels for labels in (given.get("groups"), absorb) if isinstance(labels, list | tuple)]
    if any(map(is_dask, [*given.values(), *(c for each in lists for c in each[:MOST_COLUMNS])])):
        from mvr._backends.dask import prepare_dask

        return run(prepare_dask(given, options), start, progress)
    return run(prepare(read_sample(given), options), start, progress)
