"""mvr.fit_formula."""

from __future__ import annotations

from typing import Any, Literal, overload

from numpy.typing import ArrayLike

from mvr._api.pipeline import run, run_batch
from mvr._backends.prepare import prepare
from mvr._data.containers.lazy import collect_together
from mvr._model.covariance.choice import CovarianceLike
from mvr._model.options import read_options
from mvr._model.scales import ScaleLike
from mvr._results.fit import Fit
from mvr._results.fits import Fits

_IN_THE_FORMULA = {
    "absorb": "fe(...)",
    "Z": "its part after '|'",
    "intercept": "'0 +' to remove an intercept",
}


@overload
def fit_formula(
    formula: str, data: Any, scale: ScaleLike = ..., *, by: None = ..., **options: Any
) -> Fit: ...
@overload
def fit_formula(
    formula: str, data: Any, scale: ScaleLike = ..., *, by: str | ArrayLike, **options: Any
) -> Fits: ...
def fit_formula(
    formula: str,
    data: Any,
    scale: ScaleLike = "linear",
    *,
    by: Any = None,
    weights: ArrayLike | str | None = None,
    counts: ArrayLike | str | None = None,
    cov: CovarianceLike = "auto",
    assume: Literal["mean", "mean-variance"] | None = None,
    efficient: bool = False,
    shrink: bool = False,
    missing: Literal["raise", "drop"] = "raise",
    collinear: Literal["raise", "drop"] = "raise",
    compare: bool | None = None,
    start: ArrayLike | Fit | Fits | None = None,
    tol: float = 1e-7,
    max_iter: int = 200,
    threads: int | None = None,
    progress: bool = False,
    **refused: Any,
) -> Fit | Fits:
    """Fit a mean and a standard deviation that a formula describes.

    Parameters
    ----------
    formula : str
        As in ``"y ~ x + C(g) | z"``, in the syntax of the package formulaic. The terms after "|"
        are those of the scale, which is the standard deviation. By default the scale has the
        mean's terms, and ``| 1`` gives OLS. In the mean, ``fe(unit)`` absorbs a fixed effect for
        each unit, and ``fe(state, year)`` one for each combination. A dot stands for every column
        that has no other role.
    data : data frame or dict of columns
        A pandas, Polars or Arrow table that holds the formula's variables. The named levels of a
        pandas index count as columns.
    scale : {"linear", "exp", "softplus"}, Power or Scale, default "linear"
        The function that turns the scale's terms into a standard deviation.
    by : str, list of str or array_like, optional
        The columns of labels, or a label for each row. Each label then gets a fit to its own rows,
        as from `fit_many`. The encodings are learnt once, from all the rows.
    weights, counts : str or array_like, optional
        Sampling weights, and how many times each row occurs. Each may be a column's name.
    cov : {"auto", "HC0", "HC1", "HC3"}, Jackknife, Cluster, HAC, Bootstrap or None, default "auto"
        As for `fit`. Its labels may be columns' names, as in ``Jackknife("firm")``.
    assume, efficient, shrink, missing, collinear
        As for `fit`.
    compare : bool, optional
        Also fit OLS, and test whether each coefficient differs from it. This is on unless `cov` is
        None or there is `by`.
    start, tol, max_iter, threads, progress
        As for `fit`.
    **refused
        Any other argument is refused. The formula takes the place of `Z`, `intercept` and `absorb`.

    Returns
    -------
    Fit, or with `by` a Fits
        Its methods take data frames, and encode their columns as the fit did.

    Raises
    ------
    ImportError
        If the extra ``formula`` is not installed.
    ValueError, TypeError
        If the formula is not valid or is ambiguous, as ``x + x**2`` is without ``I(...)``; or if
        the data have no fit.

    Warns
    -----
    ModelWarning
        With `by`, if a group lacks a level, so that some of its coefficients are NaN.
    BoundaryWarning, ConvergenceWarning
        As for `fit`.

    Notes
    -----
    - A formula can use the data's columns, ``np`` and formulaic's transforms, but not your
      variables. A name with spaces or signs goes in backticks.
    - Text is categorical. Text that reads as numbers, dates or a missing value is refused, as are
      levels that differ only by spaces or case, unless ``C(...)`` says that they are meant.
    - Numbers are computed as float64, but a comparison sees a float32 column as pandas does.
    - Incomplete rows are left out before any term is computed, unless the term deals with them
      itself, as ``x.fillna(0)`` does. A value that a transform makes missing is missing.
    - Prediction reuses what was learnt from the fit's rows, without their weights: a category's
      levels, the state of ``center`` or ``bs``, and any summary such as ``x.mean()``.
    - A term that reads other rows, such as ``lag(x)`` or ``x.rank()``, has a value only on the
      fit's own. One that depends on their order is refused if rows are left out; and in a panel
      or with `by`, unless it keeps within units, as ``I(x.groupby(firm).shift())`` does.
    - If a dot takes in the clusters or the time, write ``. - firm`` or ``. + firm``.
    - Where two parameters would share a name, one gets an underscore, as in ``Intercept_``.

    Examples
    --------
    >>> import numpy as np
    >>> import mvr
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(size=1000)
    >>> y = 1 + 2 * x + (0.5 + 3 * x) * rng.normal(size=1000)
    >>> data = {"y": y, "x": x, "shop": rng.choice(["north", "south"], size=1000)}
    >>> fit = mvr.fit_formula("y ~ x + shop | x", data)
    >>> print(fit.to_frame()[["coef", "se"]].round(2))
                     coef    se
    Intercept        0.92  0.09
    x                1.94  0.20
    shop[T.south]    0.17  0.10
    scale:Intercept  0.55  0.05
    scale:x          2.98  0.15
    >>> print(fit.predict({"x": [0.5], "shop": ["south"]}).round(2))
    [2.06]
    """
    from mvr._data.from_formula import read_formula

    for name in refused:
        advice = f"; in the formula, use {_IN_THE_FORMULA[name]}" if name in _IN_THE_FORMULA else ""
        raise TypeError(f"fit_formula takes no {name}{advice}")
    if by is not None and compare:
        raise ValueError(
            "compare=True is not offered with by; call fit_formula on one group's rows"
        )
    compare = cov is not None and by is None if compare is None else compare
    model = scale, False, assume, efficient, missing, collinear
    options = read_options(cov, *model, tol, max_iter, threads, compare, shrink)
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as 'y ~ x', not {type(formula).__name__}")
    given = {"data": data, "weights": weights, "counts": counts, "by": by}
    given = collect_together(given | options.cov._label_arguments())
    may_absorb = options.cov._allows_absorb and not options.efficient and by is None
    sample = read_formula(formula, given, options.drop_missing, may_absorb)
    if by is not None:
        return run_batch(sample, options, start, progress)
    return run(prepare(sample, options), start, progress)
