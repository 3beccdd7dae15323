"""A fit's specification as it is saved.

The tables give each saved key its attribute, so the code's names can change and the keys not.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from mvr._common.errors import brief
from mvr._model.covariance.fitted import JACKKNIFE, FittedCovariance
from mvr._model.effects import Absorbed, Effects, load_label
from mvr._model.regressors import Regressors
from mvr._model.scales import AbsentScale, Power, Scale, ScaleLike, resolve_scale
from mvr._model.specification import Specification
from mvr._saving.values import (
    Encode,
    Fields,
    State,
    load_array,
    load_fields,
    save_array,
    save_fields,
)

_REGRESSORS: Fields = {
    "argument": ("argument", str),
    "inputs": ("inputs", int),
    "labels": ("labels", [str], None),
    "added_constant": ("added_constant", bool),
    "has_constant": ("has_constant", bool),
    "dropped": ("dropped", [int]),
    "order": ("order", [str], None),
}
_SPECIFICATION: Fields = {
    "outcome": ("outcome", str),
    "assume": ("assume", str, None),
    "efficient": ("efficient", bool),
    "weighted": ("weighted", bool),
    "drop_missing": ("drop_missing", bool),
    "formula": ("formula", str, None),
    "shrink": ("shrink", bool),
    "tol": ("tolerance", float),
    "max_iter": ("max_iterations", int),
    "remarks": ("remarks", [str]),
    "aliased": ("aliased", [int]),
}
_COVARIANCE: Fields = {
    "cov": ("name", str, None),
    "clusters": ("clusters", int, None),
    "lags": ("lags", int, None),
    "resamples": ("resamples", int, None),
    "failed_resamples": ("failed_resamples", int),
    "ways": ("ways", [int]),
    "periods": ("periods", int, None),
    "factor": ("factor", int, None),
}
_ABSORBED: Fields = {
    "rank": ("rank", int),
    "lengths": ("lengths", [int]),
    "inflation": ("inflation", float),
}
_EFFECTS: Fields = {"name": ("name", str), "columns": ("columns", [str])}
_EFFECT_ARRAYS = "estimates", "variances", "null", "means"


def _save_scale(scale: ScaleLike) -> State:
    if isinstance(scale, Power):
        return {"kind": "power", "a": scale.a}
    if isinstance(scale, Scale):
        return {"kind": "custom", "name": scale._name, "positive": scale._bounded}
    return {"kind": scale}


def _load_scale(state: State, custom: Scale | None) -> ScaleLike:
    if state["kind"] == "custom":
        return custom or AbsentScale(state["name"], state["positive"])
    return Power(state["a"]) if state["kind"] == "power" else resolve_scale(state["kind"])[0]


def _save_regressors(side: Regressors, encode: Encode) -> State:
    return save_fields(side, _REGRESSORS) | {"relations": save_array(side.relations, encode)}


def _load_regressors(state: State) -> Regressors:
    side = Regressors(**load_fields(state, _REGRESSORS))
    if len(side.input_names) != side.inputs or len(side.names) != side.size:
        raise ValueError("the columns do not match their names")
    relations = load_array(state["relations"], len(side.dropped), side.inputs + 1)
    return side._replace(relations=relations)


def _save_absorbed(absorbed: Absorbed, encode: Encode, levels: list[Any]) -> State:
    factors = [
        save_fields(factor, _EFFECTS)
        | {"levels": own}
        | {key: save_array(getattr(factor, key), encode) for key in _EFFECT_ARRAYS}
        for factor, own in zip(absorbed.factors, levels, strict=True)
    ]
    return save_fields(absorbed, _ABSORBED) | {
        "singletons": save_array(absorbed.singletons, encode, np.int64),
        "relations": save_array(absorbed.relations, encode),
        "factors": factors,
    }


def _load_absorbed(state: State | None, x: Regressors, levels: list[Any] | None) -> Absorbed:
    if state is None:
        return Absorbed()
    if len(state["lengths"]) not in (0, 2):
        raise ValueError(f"lengths cannot be {brief(state['lengths'])}")
    factors = []
    for f, saved in enumerate(state["factors"]):
        own = list(map(load_label, saved["levels"])) if levels is None else levels[f]
        shapes = dict.fromkeys(_EFFECT_ARRAYS, ()) | {"means": (x.inputs,)}
        arrays = {key: load_array(saved[key], len(own), *shapes[key]) for key in shapes}
        factors.append(Effects(levels=own, **arrays, **load_fields(saved, _EFFECTS)))
    return Absorbed(
        tuple(factors),
        tuple(load_array(state["singletons"], dtype=np.int64).tolist()),
        relations=load_array(state["relations"], len(x.dropped), x.inputs),
        **load_fields(state, _ABSORBED),
    )


def save_model(spec: Specification, encode: Encode, levels: list[Any] | None = None) -> State:
    """`levels` has each absorbed factor's for JSON. A pickle holds them apart."""
    levels = levels or [None] * len(spec.absorbed.factors)
    return {
        **save_fields(spec, _SPECIFICATION),
        **save_fields(spec.cov, _COVARIANCE),
        "scale": _save_scale(spec.scale),
        "mean": _save_regressors(spec.x, encode),
        "spread": _save_regressors(spec.z, encode),
        "dropped_rows": save_array(spec.dropped_rows, encode, np.int64),
        "absorbed": _save_absorbed(spec.absorbed, encode, levels) if levels else None,
        "named_arguments": {name: list(columns) for name, columns in spec.named_arguments},
        "lacks": dict(spec.lacks),
    }


def load_model(state: State, custom: Scale | None, levels: list[Any] | None) -> Specification:
    cov = FittedCovariance(**load_fields(state, _COVARIANCE))
    has_clusters = cov.clusters is not None
    if cov.name not in ("bootstrap", JACKKNIFE) and has_clusters != (cov.name == "cluster"):
        raise ValueError(f"clusters cannot be {cov.clusters} with the covariance {cov.name}")
    return Specification(
        scale=_load_scale(state["scale"], custom),
        x=(x := _load_regressors(state["mean"])),
        z=_load_regressors(state["spread"]),
        cov=cov,
        dropped_rows=tuple(load_array(state["dropped_rows"], dtype=np.int64).tolist()),
        absorbed=_load_absorbed(state["absorbed"], x, levels),
        named_arguments=tuple((k, tuple(map(str, v))) for k, v in state["named_arguments"].items()),
        lacks=tuple((call, str(reason)) for call, reason in state["lacks"].items()),
        **load_fields(state, _SPECIFICATION),
    )
