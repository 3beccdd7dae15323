"""mvr.criterion: the objective and its derivatives at any parameters."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mvr import _core
from mvr._backends.problem import Problem
from mvr._common.errors import check_width
from mvr._data.arrays import Floats, check_finite, read_matrix, read_parameters, read_vector
from mvr._data.containers.lazy import collect_together
from mvr._data.sample import Sample
from mvr._model.covariance.choice import read_covariance
from mvr._model.options import Options
from mvr._model.scales import ScaleLike, resolve_scale


class Criterion(NamedTuple):
    """The loss and its derivatives, as means over the rows.

    Attributes
    ----------
    loss : float
        The mean of (e**2 + 1) s / 2.
    gradient : ndarray of shape (p,)
        Its derivatives in beta and then gamma.
    hessian : ndarray of shape (p, p)
        Its second derivatives.
    meat : ndarray of shape (p, p)
        The mean outer product of a row's gradient.
    """

    loss: float
    gradient: Floats
    hessian: Floats
    meat: Floats


def criterion(
    X: ArrayLike,
    y: ArrayLike,
    params: ArrayLike,
    scale: ScaleLike = "linear",
    *,
    Z: ArrayLike | None = None,
) -> Criterion:
    """Evaluate the loss and its derivatives at any parameters.

    Parameters
    ----------
    X : array_like of shape (n, k)
        The regressors of the mean. No intercept is added.
    y : array_like of shape (n,)
        The outcome.
    params : array_like of shape (k + m,)
        The mean's coefficients beta, and then the scale's coefficients gamma.
    scale : {"linear", "exp", "softplus"}, Power or Scale, default "linear"
        As for `fit`.
    Z : array_like of shape (n, m), optional
        The regressors of the scale. By default they are `X`.

    Returns
    -------
    Criterion
        A named tuple of the `loss`, `gradient`, `hessian` and `meat`, as means over the rows. The
        meat is the mean outer product of a row's gradient.

    Raises
    ------
    ValueError
        If the scale is not defined at `params` on some row.

    Examples
    --------
    At the estimate, the gradient is zero.

    >>> import numpy as np
    >>> import mvr
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(size=1000)
    >>> y = 1 + 2 * x + (0.5 + 3 * x) * rng.normal(size=1000)
    >>> X = np.column_stack([np.ones(1000), x])
    >>> found = mvr.criterion(X, y, mvr.fit(X, y).params)
    >>> print(round(found.loss, 3), np.abs(found.gradient).max() < 1e-9)
    2.089 True
    """
    X, y, Z = collect_together({"X": X, "y": y, "Z": Z}).values()
    x, outcome = read_matrix(X, "X"), read_vector(y, "y")
    z = None if Z is None else read_matrix(Z, "Z")
    sample = Sample(x, outcome, z)
    sample.check(drop_missing=False)
    options = Options(read_covariance(None), resolve_scale(scale)[0])
    theta = read_parameters(params, "params")
    scale_side = z or x
    k, m = sample.inputs
    if len(x.values) == 0 or m == 0:
        raise ValueError(f"{scale_side.name} is empty; it needs at least one row and one column")
    if len(theta) != k + m:
        raise ValueError(
            f"params has {len(theta)} values and needs {k + m}: one for each column of X, then "
            f"one for each column of {scale_side.name}; criterion adds no intercept"
        )
    check_width(k, m)
    status, loss, gradient, hessian, meat = Problem(sample, options).criterion(theta)
    if status != _core.OK or not np.isfinite(loss + hessian.sum() + meat.sum()):
        check_finite(x, outcome, z)
        if status == _core.NO_POSITIVE_SCALE:
            t = scale_side.values @ theta[k:]
            row = int(np.argmax(t <= max(t.min(), 0)))
            raise ValueError(
                f"params gives z'gamma = {t[row]:.6g} at row {row}; "
                "this scale needs it positive on every row"
            )
        raise ValueError("the criterion overflows at params; rescale the data or change params")
    return Criterion(loss, gradient, hessian, meat)
