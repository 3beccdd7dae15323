"""Read the rows that a fit's methods are given, as the fit read its own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mvr._data.arrays import Argument, Floats, check_aligned, check_finite, read_vector
from mvr._data.frames import column_labels, to_pandas
from mvr._data.sample import check_weights
from mvr._model.regressors import Regressors
from mvr._model.specification import Specification


def _checked(spec: Specification, argument: Argument) -> Argument:
    # Whoever dropped missing rows from the fit expects NaN for them here.
    check_finite(argument, allow_nan=spec.drop_missing)
    return argument


def _read(spec: Specification, side: Regressors, value: object, name: str) -> Argument:
    given = column_labels(value) if spec.formula and side.encoder is None else None
    if given is not None and not set(side.names) <= set(given):
        raise ValueError(
            f"this fit came from JSON, which keeps a formula's text but not its code, so {name} "
            f"needs the encoded columns {list(side.names)}; a pickle keeps the encodings"
        )
    return _checked(spec, side.read(value, name))


def read_x(spec: Specification, X: object) -> Argument:
    return _read(spec, spec.x, X, "X")


def read_z(spec: Specification, Z: object) -> Argument:
    return _read(spec, spec.z, Z, "Z")


def read_both(spec: Specification, X: object, Z: object) -> tuple[Argument, Argument]:
    x = read_x(spec, X)
    if Z is None and spec.z.argument == "Z" and spec.z.encoder is None:
        if spec.z.labels is None or not set(spec.z.labels) <= set(column_labels(X) or ()):
            raise ValueError("this fit's scale has its own regressors; pass them as Z")
    elif Z is None and spec.z.dropped == spec.x.dropped and spec.z.argument == "X":
        return x, x
    z = read_z(spec, X if Z is None else Z)
    check_aligned(x, z)
    return x, z


def read_y(spec: Specification, x: Argument, X: object, y: object) -> Argument:
    encoder = spec.x.encoder
    if y is None and encoder is not None:
        return _checked(spec, encoder.outcome(X))
    outcome = _checked(spec, read_vector([y] if np.isscalar(y) else y, "y"))
    check_aligned(x, outcome)
    return outcome


def read_weights(spec: Specification, x: Argument, X: object, value: object, name: str) -> Floats:
    if value is None:
        return np.ones(len(x.values))
    if isinstance(value, str) and spec.formula:
        value = to_pandas(X, (value,), "X")[value]
    argument = _checked(spec, read_vector(value, name))
    check_aligned(x, argument)
    check_weights(replace(argument, values=np.nan_to_num(argument.values)))
    return argument.values.astype(np.float64)
