"""The scale functions s(t)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mvr import _core
from mvr._data.arrays import Floats


class ScaleFunction:
    """What the engine needs of a scale."""

    _kind: int
    _bounded = False  # the domain is t > 0
    _exponent = 1.0


class _BuiltIn(ScaleFunction):
    def __init__(self, kind: int) -> None:
        self._kind, self._bounded = kind, kind == _core.LINEAR


@dataclass(frozen=True)
class Power(ScaleFunction):
    """The scale s(t) = t**a, which needs t > 0. Pass it as a fit's `scale`.

    Parameters
    ----------
    a : float
        The exponent, which must be positive. With 0.5 the variance is linear in the regressors.

    Examples
    --------
    >>> import numpy as np
    >>> import mvr
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(size=1000)
    >>> y = 1 + 2 * x + (0.5 + 3 * x) * rng.normal(size=1000)
    >>> fit = mvr.fit(x, y, mvr.Power(0.5))
    >>> print(fit.predict_std([0.1, 0.9]).round(2))
    [1.  2.9]
    """

    a: float

    def __post_init__(self) -> None:
        if not isinstance(self.a, float | int | np.floating | np.integer):
            raise TypeError(f"Power needs a number for its exponent a, not {self.a!r}")
        if not 0 < self.a < np.inf:
            raise ValueError(f"Power needs a positive, finite exponent a, not {self.a}")
        a = float(self.a)
        vars(self).update(
            a=a, _exponent=a, _bounded=True, _kind=_core.LINEAR if a == 1 else _core.POWER
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Power, (self.a,)


class Scale(ScaleFunction):
    """A scale function of your own. Pass it as a fit's `scale`.

    The fit then calls Python for every block of rows, and so runs on one thread.

    Parameters
    ----------
    s : callable
        A smooth function that increases from 0 to infinity. It maps an array of t to an array.
    s1, s2 : callable
        Its first and second derivatives.
    domain : {"real", "positive"}, default "real"
        "positive" keeps t above zero.
    name : str, default "custom"
        What summaries call it.

    Raises
    ------
    ValueError
        If `s` does not increase, or the derivatives disagree with finite differences.

    Examples
    --------
    >>> import numpy as np
    >>> import mvr
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(size=1000)
    >>> y = 1 + 2 * x + (0.5 + 3 * x) * rng.normal(size=1000)
    >>> sinh = mvr.Scale(np.sinh, np.cosh, np.sinh, domain="positive", name="sinh")
    >>> print(mvr.fit(x, y, sinh).predict_std([0.1, 0.9]).round(2))
    [1.01 3.33]
    """

    _kind = _core.CUSTOM

    def __init__(
        self,
        s: Callable[[Floats], ArrayLike],
        s1: Callable[[Floats], ArrayLike],
        s2: Callable[[Floats], ArrayLike],
        domain: Literal["real", "positive"] = "real",
        name: str = "custom",
    ) -> None:
        if domain not in ("real", "positive"):
            raise ValueError(f"domain must be 'real' or 'positive', not {domain!r}")
        self._functions = {"s": s, "s1": s1, "s2": s2}
        self._bounded, self._name = domain == "positive", str(name)
        self._check()

    def __repr__(self) -> str:
        return f"Scale({self._name})"

    def __reduce_ex__(self, protocol: Any) -> Any:
        if any(getattr(f, "__self__", None) is self for f in self._functions.values()):
            return super().__reduce_ex__(max(protocol, 2))  # a subclass's methods need the subclass
        domain = "positive" if self._bounded else "real"
        return Scale, (*self._functions.values(), domain, self._name)

    def _call(self, name: str, t: Floats) -> Floats:
        values = np.asarray(self._functions[name](t.copy()), np.float64)
        if values.ndim and values.shape != t.shape:
            raise ValueError(f"Scale's {name} returned shape {values.shape} for {t.shape} values")
        return values

    def _derivatives(self, t: Floats) -> Floats:
        values = np.empty((3, len(t)))
        with np.errstate(all="ignore"):  # a line search tries points far out
            for order, name in enumerate(self._functions):
                values[order] = self._call(name, t)
        return values

    def _check(self) -> None:
        t = np.geomspace(0.07, 9.1, 15) if self._bounded else np.linspace(-2.93, 3.11, 15)
        for name, function in self._functions.items():
            if not callable(function):
                raise TypeError(f"Scale's {name} must be a function, not {function!r}")
            try:
                with np.errstate(all="ignore"):
                    self._call(name, t)
            except TypeError as error:
                raise TypeError(f"Scale's {name} must take a NumPy array: {error}") from error
        values = self._derivatives(t)
        bad = ~((values[0] > 0) & np.isfinite(values[0]) & (np.gradient(values[0]) > 0))
        if bad.any():
            raise ValueError(
                f"Scale's s must be positive and increasing, and is not at t = {t[bad][0]:.3g}"
                + ("" if self._bounded else "; if it needs t > 0, pass domain='positive'")
            )
        step = 1e-5 * (t if self._bounded else 1)
        expected = (self._derivatives(t + step) - self._derivatives(t - step)) / (2 * step)
        for order, (name, of) in enumerate([("s1", "s"), ("s2", "s1")]):
            slack = 1e-5 * np.abs(expected[order]) + 1e-12 * np.abs(values[order]) / step
            bad = ~(np.abs(values[order + 1] - expected[order]) <= slack)
            if bad.any():
                i = np.argmax(bad)
                raise ValueError(
                    f"Scale's {name} is not the derivative of {of}: at t = {t[i]:.3g} it gives "
                    f"{values[order + 1, i]:.6g} and finite differences {expected[order, i]:.6g}"
                )


class AbsentScale(Scale):
    """Stands for a custom scale in a fit from JSON, which holds no code."""

    def __init__(self, name: str, bounded: bool) -> None:
        self._name, self._bounded = str(name), bool(bounded)

    def _derivatives(self, t: Floats) -> Floats:
        raise ValueError(
            f"this needs the functions of {self!r}, which JSON does not keep; "
            "load the fit with Fit.from_json(text, scale=your_scale)"
        )


ScaleLike: TypeAlias = str | Power | Scale

_NAMED = {
    "linear": _BuiltIn(_core.LINEAR),
    "exp": _BuiltIn(_core.EXPONENTIAL),
    "softplus": _BuiltIn(_core.SOFTPLUS),
}


def resolve_scale(scale: object) -> tuple[ScaleLike, ScaleFunction]:
    """The scale as a fit reports it, and its function."""
    if isinstance(scale, Power | Scale):
        return scale, scale
    if isinstance(scale, str) and (name := "exp" if scale == "exponential" else scale) in _NAMED:
        return str(name), _NAMED[name]
    raise (ValueError if isinstance(scale, str) else TypeError)(
        "scale must be 'linear', 'exp', 'softplus', mvr.Power(a) or mvr.Scale(s, s1, s2), "
        f"not {scale!r}"
    )


def needs_constant(scale: ScaleLike) -> bool:
    """A linear scale or a power can do without one in Z, since those follow y's units."""
    return scale != "linear" and not isinstance(scale, Power)
