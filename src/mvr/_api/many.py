"""mvr.fit_many: many fits in a single call."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal

from numpy.typing import ArrayLike

from mvr._api.pipeline import run_batch
from mvr._data.alignment import check_labels, check_one_order
from mvr._data.arrays import Argument, as_matrix, read
from mvr._data.containers.lazy import collect_together
from mvr._data.sample import Sample, labels_among, read_sample
from mvr._model.covariance.choice import CovarianceLike
from mvr._model.options import read_options
from mvr._model.scales import ScaleLike
from mvr._results.fit import Fit
from mvr._results.fits import Fits

_ONLY_IN_FIT = {"absorb": None, "compare": False}  # with their defaults


def _read_rows(value: object, name: str, y: Argument) -> Argument:
    """An argument that the fits share, or that has a leading axis like Y."""
    argument, is_matrix, (count, rows) = read(value, name), name in ("X", "Z"), y.values.shape
    if is_matrix and argument.values.ndim == 1:
        argument = as_matrix(argument)
    shape, last = argument.values.shape, ", k" if is_matrix else ""
    if shape[: len(shape) - is_matrix] not in ((rows,), (count, rows)):
        raise ValueError(
            f"{name} has shape {shape}; beside Y, which has a row for each fit, "
            f"it needs ({rows}{last or ','}) or ({count}, {rows}{last})"
        )
    if len(shape) == 1 + is_matrix:
        if name == "X" and argument.row_labels is None:
            check_one_order(y.row_labels, "Y")
        return argument
    fits, own = (*argument.axes, None, None)[:2]
    if fits and y.axes and y.axes[0]:
        check_labels(y.axes[0], fits, f"Y and {name}", "fit")
    return replace(argument, row_labels=own)


def _read_stacks(given: dict[str, Any]) -> Sample:
    y = read(given["Y"], "Y")
    y = replace(y, columns=None, row_labels=(*y.axes, None, None)[1])
    if y.values.ndim != 2:
        raise ValueError(
            f"Y has shape {y.values.shape}; it needs a row for each fit, or else pass by"
        )
    x = read(given["X"], "X")
    rows = x.values.shape[-2:][:1]  # a vector's length, or a matrix's rows
    if x.values.ndim == 2 and x.values.shape[0] < x.values.shape[1] == y.values.shape[1]:
        raise ValueError(
            f"X has shape {x.values.shape} and Y has {y.values.shape[1]} observations for each "
            "fit; X needs a row for each observation, so pass X.T"
        )
    if rows == y.values.shape[:1] != y.values.shape[1:]:
        raise ValueError(
            f"Y has shape {y.values.shape} and X has {rows[0]} rows; Y needs a row for each fit "
            "and a column for each observation, so pass Y.T"
        )
    x = _read_rows(x, "X", y)
    optional = [
        None if given[name] is None else _read_rows(given[name], name, y)
        for name in ("Z", "weights", "counts")
    ]
    return Sample(x, y, optional[0], optional[1], optional[2], labels_among(given))


def fit_many(
    X: ArrayLike,
    Y: ArrayLike,
    scale: ScaleLike = "linear",
    *,
    by: Any = None,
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
    start: ArrayLike | Fit | Fits | None = None,
    tol: float = 1e-7,
    max_iter: int = 200,
    threads: int | None = None,
    progress: bool = False,
    **refused: Any,
) -> Fits:
    """Fit many data sets in a single call, spread over threads.

    Use it for a model of each group in one long table, and for rolling windows, simulations, or
    many outcomes on the same regressors.

    Parameters
    ----------
    X : array_like of shape (n, k) or (m, n, k)
        The regressors of the mean: n rows that all the fits share, or n rows for each of m fits.
        With a single regressor of each fit's own, add a last axis, as in ``X[:, :, None]``.
    Y : array_like of shape (m, n), or (n,) with `by`
        The outcomes, a row for each fit.
    scale : {"linear", "exp", "softplus"}, Power or Scale, default "linear"
        As for `fit`.
    by : array_like or data frame, optional
        A label for each row, or several columns of them. Each label then gets a fit to its own
        rows, which may lie anywhere in the table, and every argument is as for `fit`.
    Z : array_like, optional
        The regressors of the scale, shaped like `X`. By default they are `X`.
    intercept : {"auto", True, False}, default "auto"
        As for `fit`. All the fits get an intercept, or none does.
    weights, counts : array_like of shape (n,) or (m, n), optional
        Sampling weights, and how many times each row occurs. A zero leaves the row out.
    cov : {"auto", "HC0", "HC1", "HC3"}, Jackknife, Cluster, HAC or None, default "auto"
        As for `fit`, but clusters go in one way only.
    assume, efficient, shrink, missing, collinear
        As for `fit`.
    start : array_like, Fit or Fits, optional
        Parameters to start from: one row for all the fits, or a row for each.
    tol, max_iter, threads, progress
        As for `fit`.
    **refused
        Any other argument is refused, `absorb` and `compare` among them.

    Returns
    -------
    Fits
        The results, with a first axis for the fits. Data that `fit` would refuse do not stop the
        batch: that fit's numbers are NaN, and `Fits.status` says why.

    Raises
    ------
    ValueError, TypeError
        If the arguments' shapes do not agree, or an option is not offered for a batch.

    Warns
    -----
    ConvergenceWarning, BoundaryWarning, LeverageWarning, ModelWarning, RuntimeWarning
        Those that `fit` would give, once for each class. A fit that failed gives the first.

    Examples
    --------
    Three rolling windows of 998 rows:

    >>> import numpy as np
    >>> import mvr
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(size=1000)
    >>> y = 1 + 2 * x + (0.5 + 3 * x) * rng.normal(size=1000)
    >>> X, Y = (np.lib.stride_tricks.sliding_window_view(v, 998) for v in (x, y))
    >>> fits = mvr.fit_many(X[:, :, None], Y)
    >>> print(fits.beta.round(2))
    [[1.   1.93]
     [1.   1.93]
     [1.   1.94]]
    >>> print(fits.predict_std([[0.5]]).round(2).ravel())
    [2.04 2.04 2.04]

    A fit for each of two shops, and each row's mean from its own:

    >>> shop = np.tile(["north", "south"], 500)
    >>> fits = mvr.fit_many(x, y, by=shop)
    >>> print(fits.by, fits.predict([0.5, 0.5], by=["south", "north"]).round(1))
    ['north' 'south'] [2.  1.9]
    """
    for name, value in refused.items():
        if name not in _ONLY_IN_FIT:
            raise TypeError(f"fit_many takes no {name}")
        if value is not _ONLY_IN_FIT[name]:
            raise ValueError(f"fit_many does not offer {name}; call mvr.fit on each data set")
    model = scale, intercept, assume, efficient, missing, collinear
    options = read_options(cov, *model, tol, max_iter, threads, False, shrink)
    given: dict[str, Any] = {"X": X, "Y": Y, "Z": Z, "weights": weights, "counts": counts, "by": by}
    given = collect_together(given | options.cov._label_arguments())
    if by is None:
        return run_batch(_read_stacks(given), options, start, progress)
    return run_batch(read_sample(given | {"y": given["Y"]}), options, start, progress)
