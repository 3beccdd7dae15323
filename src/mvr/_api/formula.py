"""mvr.fit_formula."""

from __future__ import annotations

from typing import Any, Literal

from numpy.typing import ArrayLike

from mvr._api.pipeline import run
from mvr._backends.prepare import prepare
from mvr._data.lazy import collect_together
from mvr._model.covariances import CovarianceLike
from mvr._model.options import read_options
from mvr._model.scales import ScaleLike
from mvr._results.fit import Fit

_IN_THE_FORMULA = {
    "absorb": "fe(...)",
    "Z": "its part after '|'",
    "intercept": "'0 +' to remove an intercept",
}


def fit_formula(
    formula: str,
    data: Any,
    scale: ScaleLike = "linear",
    *,
    weights: ArrayLike | str | None = None,
    counts: ArrayLike | str | None = None,
    cov: CovarianceLike = "HC0",
    assume: Literal["mean", "mean-variance"] | None = None,
    efficient: bool = False,
    shrink: bool = False,
    missing: Literal["raise", "drop"] = "raise",
    collinear: Literal["raise", "drop"] = "raise",
    compare: bool | None = None,
    start: ArrayLike | Fit | None = None,
    tol: float = 1e-7,
    max_iter: int = 200,
    threads: int | None = None,
    progress: bool = False,
    **refused: Any,
) -> Fit:
    """Fit a formula such as "y ~ x + C(g) | z" to a data frame.

    The part after "|" is the scale's, and is the mean's by default. In the mean, fe(unit)
    absorbs fixed effects, and fe(state, year) those of a combination. `weights`, `counts` and a
    covariance's `groups` or `time` may be column names. The other options are those of `fit`,
    but `compare` is on wherever there is a covariance.

    The result's methods take frames, and encode them as the fit did.
    """
    from mvr._data.from_formula import read_formula

    for name in refused:
        advice = f"; in the formula, use {_IN_THE_FORMULA[name]}" if name in _IN_THE_FORMULA else ""
        raise TypeError(f"fit_formula takes no {name}{advice}")
    compare = cov is not None if compare is None else compare
    model = scale, False, assume, efficient, missing, collinear
    options = read_options(cov, *model, tol, max_iter, threads, compare, shrink)
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as 'y ~ x', not {type(formula).__name__}")
    given = {"data": data, "weights": weights, "counts": counts}
    given = collect_together(given | options.cov._label_arguments())
    sample = read_formula(
        formula, given, options.drop_missing, options.cov._allows_absorb and not options.efficient
    )
    return run(prepare(sample, options), start, progress)
