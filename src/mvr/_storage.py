"""The saved form of a fit, which JSON and pickle share. docs/saving.md describes it."""

from __future__ import annotations

import json
import zlib
from typing import Any

import numpy as np

from mvr import _core
from mvr._fits import Fits, Stack
from mvr._input import Floats
from mvr._model import Model
from mvr._numbers import AnyNumbers, Numbers, frozen
from mvr._scales import AbsentScale, Power, Scale, ScaleLike, resolve_scale
from mvr._terms import Terms

FORMAT = "mvr.Fit"
VERSION = 1

State = dict[str, Any]

_NONE = type(None)
_TERMS = {
    "argument": (str,),
    "inputs": (int,),
    "labels": (list, _NONE),
    "added_constant": (bool,),
    "has_constant": (bool,),
    "dropped": (list,),
}
_MODEL = {
    "outcome": (str,),
    "cov": (str, _NONE),
    "assume": (str, _NONE),
    "efficient": (bool,),
    "weighted": (bool,),
    "drop_missing": (bool,),
    "dropped_rows": (list,),
    "clusters": (int, _NONE),
    "lags": (int, _NONE),
    "resamples": (int, _NONE),
    "failed_resamples": (int,),
    "formula": (str, _NONE),
}
_COUNTS = {"converged": (bool,), "nobs": (int,), "iterations": (int,), "boundary": (list,)}
# Each array's number of axes. All but `unidentified`'s first are as long as the parameters.
_ARRAYS = {
    "loss": 0,
    "ols_loss": 0,
    "params": 1,
    "working_params": 1,
    "first_params": 1,
    "se": 1,
    "unidentified": 2,
    "cov": 2,
    "basis": 2,
    "working_cov": 2,
    "bread": 2,
    "correction": 2,
}


def _save_fields(source: object, fields: State) -> State:
    values = {name: getattr(source, name) for name in fields}
    return {name: list(v) if isinstance(v, tuple) else v for name, v in values.items()}


def _load_fields(state: State, fields: State) -> State:
    for name, kinds in fields.items():
        item = str if name == "labels" else int
        value = state[name]
        if type(value) not in kinds or (
            type(value) is list and any(type(v) is not item for v in value)
        ):
            raise TypeError(f"{name} has the wrong type")
    return {
        name: tuple(state[name]) if type(state[name]) is list else state[name] for name in fields
    }


def _save_array(values: Any) -> list[float | str] | None:
    """Row by row. JSON has no NaN or infinity, so those are their bits in hexadecimal."""
    if values is None:
        return None
    flat = np.ravel(values)
    saved: list[float | str] = flat.tolist()
    for i in np.flatnonzero(~np.isfinite(flat)):
        saved[i] = f"0x{flat.view(np.uint64)[i]:016x}"
    return saved


def _load_array(saved: list[float | str]) -> Floats:
    array = np.array([0 if isinstance(value, str) else value for value in saved], dtype=np.float64)
    for i, value in enumerate(saved):
        if isinstance(value, str):
            array.view(np.uint64)[i] = int(value, 16)
    return frozen(array)


def _checksum(arrays: list[Any]) -> int:
    # Adding zero hides its sign, which tools that rewrite JSON may drop.
    parts = [
        np.nan_to_num(np.asarray(a) + 0.0).astype("<f8").tobytes() for a in arrays if a is not None
    ]
    return zlib.crc32(b"".join(parts))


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


def save_model(model: Model) -> State:
    return _save_fields(model, _MODEL) | {
        "scale": _save_scale(model.scale),
        "mean": _save_fields(model.mean, _TERMS),
        "spread": _save_fields(model.spread, _TERMS),
    }


def load_model(state: State, custom: Scale | None) -> Model:
    mean, spread = (Terms(**_load_fields(state[side], _TERMS)) for side in ("mean", "spread"))
    for terms in mean, spread:
        if len(terms.input_names) != terms.inputs or len(terms.names) != terms.size:
            raise ValueError("the columns do not match their names")
    scale = _load_scale(state["scale"], custom)
    return Model(scale=scale, mean=mean, spread=spread, **_load_fields(state, _MODEL))


def save(model: Model, numbers: AnyNumbers) -> State:
    arrays = {name: getattr(numbers, name) for name in _ARRAYS}
    return {
        "format": FORMAT,
        "version": VERSION,
        "model": save_model(model),
        "converged": numbers.status == _core.OK,
        "nobs": numbers.nobs,
        "iterations": numbers.iterations,
        "boundary": [int(row) for row in numbers.boundary],
        **{name: _save_array(values) for name, values in arrays.items()},
        "checksum": _checksum(list(arrays.values())),
    }


def check_version(state: object) -> None:
    if not isinstance(state, dict) or state.get("format") != FORMAT:
        raise ValueError("this is not a saved mvr fit; pass the text that Fit.to_json returned")
    version = state.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"the saved fit is damaged: its version is {version!r}")
    if version > VERSION:
        raise ValueError(
            f"the saved fit has format version {version} and this mvr reads up to {VERSION}; "
            "upgrade mvr"
        )


def _load_numbers(state: State, model: Model) -> Numbers:
    size, arrays = model.mean.size + model.spread.size, dict[str, Any]()
    absent = set() if model.cov else {"se", "cov", "basis", "working_cov", "bread", "correction"}
    absent |= set() if model.efficient else {"first_params", "correction"}
    for name, axes in _ARRAYS.items():
        shape = (-1, size) if name == "unidentified" else (size,) * axes
        arrays[name] = None if name in absent else _load_array(state[name]).reshape(shape)
    if _checksum(list(arrays.values())) != state["checksum"]:
        raise ValueError("its numbers do not match their checksum")
    arrays["loss"], arrays["ols_loss"] = float(arrays["loss"]), float(arrays["ols_loss"])
    counts = _load_fields(state, _COUNTS)
    status = _core.OK if counts.pop("converged") else _core.NOT_CONVERGED
    return Numbers(status=status, **counts, **arrays)


def load(state: Any, custom: Scale | None = None) -> tuple[Model, Numbers]:
    check_version(state)
    try:
        if (
            state["model"]["spread"]["inputs"] + state["model"]["mean"]["inputs"]
            > _core.MAX_PARAMETERS
        ):
            raise ValueError("it has too many columns")
        model = load_model(state["model"], custom)
        return model, _load_numbers(state, model)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"the saved fit is damaged: {cause}; save it again") from error


def to_json(model: Model, numbers: AnyNumbers) -> str:
    return json.dumps(save(model, numbers), allow_nan=False)


def from_json(text: str | bytes, scale: Scale | None) -> tuple[Model, Numbers]:
    if not isinstance(text, str | bytes):
        raise TypeError(f"text must be JSON, not {type(text).__name__}; read a file's text first")
    try:
        state = json.loads(text.removeprefix("\ufeff") if isinstance(text, str) else text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the saved fit is damaged, or is not JSON: {error}") from error
    model, numbers = load(state, scale)
    if scale is not None and not (isinstance(scale, Scale) and model.scale is scale):
        raise ValueError("scale is only for a fit that was made with an mvr.Scale: pass that Scale")
    return model, numbers


def pickled(model: Model, numbers: AnyNumbers) -> State:
    """The saved form, and the code that JSON leaves out."""
    encoders = [terms.encoder and dict(vars(terms.encoder)) for terms in (model.mean, model.spread)]
    custom = model.scale if type(model.scale) is Scale else None
    return save(model, numbers) | {"custom_scale": custom, "encoders": encoders}


def unpickled(state: State) -> tuple[Model, Numbers]:
    model, numbers = load(state, state.get("custom_scale"))
    if state["encoders"][0] is not None:
        from mvr._encoder import Encoder

        mean, spread = (
            terms._replace(encoder=Encoder(**fields))
            for terms, fields in zip((model.mean, model.spread), state["encoders"], strict=True)
        )
        model = model._replace(mean=mean, spread=spread)
    return model, numbers


def pickled_batch(fits: Fits) -> State:
    custom = fits.scale if type(fits.scale) is Scale else None
    return {
        "format": FORMAT,
        "version": VERSION,
        "model": save_model(fits._model),
        "custom_scale": custom,
        "arrays": {name: getattr(fits._numbers, name) for name in Stack._fields[:-1]},
        "fits": [fits[i] if solved else None for i, solved in enumerate(fits._solved)],
    }


def unpickled_batch(state: State) -> tuple[Model, Stack]:
    check_version(state)
    arrays = {name: frozen(array) for name, array in state["arrays"].items()}
    return load_model(state["model"], state["custom_scale"]), Stack(
        **arrays, fit=state["fits"].__getitem__
    )
