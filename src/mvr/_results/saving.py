"""The saved form of a fit, which JSON and pickle share. docs/saving.md describes it.

The tables here give each saved key its attribute, so the code's names can change and the keys not.
"""

from __future__ import annotations

import json
import math
import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from mvr import _core
from mvr._common.errors import brief
from mvr._data.arrays import Floats
from mvr._data.by import Keys
from mvr._model.covariances import JACKKNIFE, FittedCovariance
from mvr._model.effects import Absorbed, Effects, load_label, save_label
from mvr._model.estimates import AnyEstimates, Estimates, frozen
from mvr._model.regressors import Regressors
from mvr._model.scales import AbsentScale, Power, Scale, ScaleLike, resolve_scale
from mvr._model.specification import Specification
from mvr._model.stack import PREDICTIVE, RowLists, Stack, arrays_of_fits, whole
from mvr._results.saved_encoders import load_encoder, save_encoder, upgrade_encoders
from mvr._results.saved_predictions import normal_predictions

FORMAT = "mvr.Fit"
VERSION = 5

State = dict[str, Any]
# For each key, its attribute and the types that it may have. A list stands for a list of its type.
Fields = dict[str, tuple[Any, ...]]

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
    "dropped_rows": ("dropped_rows", [int]),
    "formula": ("formula", str, None),
    "shrink": ("shrink", bool),
    "assumed_bread": ("assumed_bread", bool),
    "inflates": ("inflates", bool),
    "tol": ("tolerance", float),
    "max_iter": ("max_iterations", int),
    "source": ("source", str),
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
    "repaired": ("repaired", bool),
    "score_groups": ("score_groups", [int]),
    "effective_clusters": ("effective_clusters", float, None),
    "factor": ("factor", int, None),
}
_ABSORBED: Fields = {
    "singletons": ("singletons", [int]),
    "rank": ("rank", int),
    "lengths": ("lengths", [int]),
    "inflation": ("inflation", float),
}
_EFFECTS: Fields = {"name": ("name", str), "columns": ("columns", [str])}
_EFFECT_ARRAYS = "estimates", "variances", "null", "means"
_COUNTS: Fields = {
    "converged": ("converged", bool),
    "nobs": ("nobs", int),
    "iterations": ("iterations", int),
    "boundary": ("boundary", [int]),
    "two_valued": ("two_valued", bool),
    "rounds": ("rounds", int),
    "unsettled": ("unsettled", bool),
    "influential": ("influential", [int]),
}
# Each array's attribute and its number of axes, in the checksum's order. An axis is as long as
# the parameters, unless _load_estimates says otherwise.
_ARRAYS = {
    "loss": ("loss", 0),
    "ols_loss": ("ols_loss", 0),
    "params": ("params", 1),
    "working_params": ("working_params", 1),
    "first_params": ("first_params", 1),
    "se": ("se", 1),
    "unidentified": ("unidentified", 2),
    "cov": ("cov", 2),
    "basis": ("basis", 2),
    "working_cov": ("working_cov", 2),
    "bread": ("bread", 2),
    "correction": ("correction", 2),
    "comparison": ("comparison", 2),
    "score_statistic": ("score_statistic", 0),
    "shrinkage": ("shrinkage", 2),
    "scale_range": ("scale_range", 1),
    "scale_root": ("scale_root", 2),
    "residual_share": ("residual_share", 0),
    "effective_rows": ("effective_rows", 0),
    "kurtosis": ("kurtosis", 0),
    "degrees": ("degrees", 1),
    "predictive": ("predictive", 1),
    "mean_root": ("mean_root", 2),
}
_SINCE_FORMAT_4 = "residual_share", "effective_rows", "kurtosis"
_SINCE_FORMAT_5 = "factor", "inflation", "aliased"
_FOR_PREDICTING = "scale_range", "predictive", "mean_root", "scale_root"  # older formats lack some
# The values that a count may have, from and to.
_RANGES = {
    **dict.fromkeys(("inputs", "aliased"), (0, _core.MAX_PARAMETERS)),
    **dict.fromkeys(("clusters", "ways", "resamples"), (2, math.inf)),
    "nobs": (3, math.inf),
    "tol": (0, 1),
    **dict.fromkeys(("max_iter", "rank"), (1, 2**31 - 1)),
    **dict.fromkeys(("lags", "periods", "failed_resamples", "iterations"), (0, math.inf)),
    **dict.fromkeys(("dropped", "dropped_rows", "singletons", "boundary"), (0, 2**63 - 1)),
    **dict.fromkeys(("influential", "score_groups", "rounds"), (0, 2**63 - 1)),
    "lengths": (2, 2**63 - 1),
    "factor": (0, _core.MAX_FACTORS - 1),
    "inflation": (1, math.inf),
}
_CHOICES = {
    "argument": ("X", "Z"),
    "source": ("memory", "batch", "dask"),
    "assume": (None, "mean", "mean-variance"),
    "cov": (None, "HC0", "HC1", "HC3", "cluster", "HAC", "bootstrap", JACKKNIFE),
}


def _save_fields(source: object, fields: Fields) -> State:
    state = {}
    for key, (attribute, kind, *_) in fields.items():
        value = getattr(source, attribute)
        is_list = isinstance(kind, list) and value is not None
        state[key] = [kind[0](item) for item in value] if is_list else value
    return state


def _is_of(value: object, kind: object) -> bool:
    if isinstance(kind, list):
        return type(value) is list and all(type(item) is kind[0] for item in value)
    return value is None if kind is None else type(value) is kind


def _load_fields(state: State, fields: Fields) -> State:
    attributes = {}
    for key, (attribute, *kinds) in fields.items():
        value = state[key]
        if not any(_is_of(value, kind) for kind in kinds):
            raise TypeError(f"{key} has the wrong type")
        low, high = _RANGES.get(key, (None, None))
        counts = [] if low is None or value is None else value if type(value) is list else [value]
        if value not in _CHOICES.get(key, [value]) or not all(low <= c <= high for c in counts):
            raise ValueError(f"{key} cannot be {brief(value)}")
        attributes[attribute] = tuple(value) if type(value) is list else value
    return attributes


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


def _save_regressors(side: Regressors) -> State:
    return _save_fields(side, _REGRESSORS) | {"relations": _save_array(side.relations)}


def _load_regressors(state: State) -> Regressors:
    side = Regressors(**_load_fields(state, _REGRESSORS))
    if len(side.input_names) != side.inputs or len(side.names) != side.size:
        raise ValueError("the columns do not match their names")
    if state["relations"] is None:
        return side
    relations = _load_array(state["relations"]).reshape(len(side.dropped), side.inputs + 1)
    return side._replace(relations=relations)


def _save_absorbed(absorbed: Absorbed) -> State:
    factors = [
        _save_fields(factor, _EFFECTS)
        | {"levels": list(map(save_label, factor.levels))}
        | {key: _save_array(getattr(factor, key)) for key in _EFFECT_ARRAYS}
        for factor in absorbed.factors
    ]
    arrays = {"centre": _save_array(absorbed.centre), "relations": _save_array(absorbed.relations)}
    return _save_fields(absorbed, _ABSORBED) | arrays | {"factors": factors}


def _load_absorbed(state: State | None, x: Regressors) -> Absorbed:
    if state is None:
        return Absorbed()

    def load(saved: Any, *shape: int) -> Any:
        return None if saved is None else _load_array(saved).reshape(shape)

    if len(state["lengths"]) not in (0, 2):
        raise ValueError(f"lengths cannot be {brief(state['lengths'])}")
    factors = []
    for saved in state["factors"]:
        levels = list(map(load_label, saved["levels"]))
        shapes = dict.fromkeys(_EFFECT_ARRAYS, ()) | {"means": (x.inputs,)}
        arrays = {key: load(saved[key], len(levels), *shapes[key]) for key in shapes}
        if (arrays["means"] is None) == (state["centre"] is None):
            raise ValueError("the effects need either their means or a centre")
        factors.append(Effects(levels=levels, **arrays, **_load_fields(saved, _EFFECTS)))
    return Absorbed(
        tuple(factors),
        relations=load(state["relations"], len(x.dropped), x.inputs),
        centre=load(state["centre"], x.inputs),
        **_load_fields(state, _ABSORBED),
    )


def _save_specification(spec: Specification) -> State:
    return {
        **_save_fields(spec, _SPECIFICATION),
        **_save_fields(spec.cov, _COVARIANCE),
        "scale": _save_scale(spec.scale),
        "mean": _save_regressors(spec.x),
        "spread": _save_regressors(spec.z),
        "absorbed": _save_absorbed(spec.absorbed) if spec.absorbed.factors else None,
        "named_arguments": {name: list(columns) for name, columns in spec.named_arguments},
    }


def _load_specification(state: State, custom: Scale | None) -> Specification:
    cov = FittedCovariance(**_load_fields(state, _COVARIANCE))
    if cov.name not in ("bootstrap", JACKKNIFE) and (cov.name == "cluster") != (
        cov.clusters is not None
    ):
        raise ValueError(f"clusters cannot be {cov.clusters} with the covariance {cov.name}")
    return Specification(
        scale=_load_scale(state["scale"], custom),
        x=(x := _load_regressors(state["mean"])),
        z=_load_regressors(state["spread"]),
        cov=cov,
        absorbed=_load_absorbed(state["absorbed"], x),
        named_arguments=tuple((k, tuple(map(str, v))) for k, v in state["named_arguments"].items()),
        **_load_fields(state, _SPECIFICATION),
    )


def _fit_checksum(spec: Specification, estimates: AnyEstimates, version: int) -> int:
    """Format 1's covered the arrays alone."""
    keys = [key for key in _ARRAYS if version > 3 or key not in _SINCE_FORMAT_4]
    arrays = [getattr(estimates, _ARRAYS[key][0]) for key in keys]
    if version > 1:
        counts = estimates.nobs, spec.cov.clusters, spec.cov.lags, spec.x.size, *estimates.boundary
        arrays += [[count or 0 for count in counts], spec.x.relations, spec.z.relations]
        arrays += [getattr(each, key) for each in spec.absorbed.factors for key in _EFFECT_ARRAYS]
    if version > 2:
        arrays += [spec.absorbed.rank, spec.absorbed.relations, spec.absorbed.centre]
    if version < 4:
        return _checksum(arrays)
    scale = _save_scale(spec.scale)  # a custom one's name is the caller's to choose on loading
    facts: list[Any] = [scale["kind"], float(scale.get("a", 0))]
    sources = spec, spec.cov, spec.absorbed, spec.x, spec.z, estimates
    tables = _SPECIFICATION, _COVARIANCE, _ABSORBED, _REGRESSORS, _REGRESSORS, _COUNTS
    for source, table in zip(sources, tables, strict=True):
        saved = _save_fields(source, table)
        facts.append([saved[key] for key in saved if version > 4 or key not in _SINCE_FORMAT_5])
    return zlib.crc32(json.dumps(facts).encode(), _checksum(arrays))


def save(spec: Specification, estimates: AnyEstimates) -> State:
    return {
        "format": FORMAT,
        "version": VERSION,
        "model": _save_specification(spec),
        **_save_fields(estimates, _COUNTS),
        **{key: _save_array(getattr(estimates, name)) for key, (name, _) in _ARRAYS.items()},
        "checksum": _fit_checksum(spec, estimates, VERSION),
    }


def _from_format_1(state: State) -> State:
    model = state["model"] | {"ways": [], "periods": None, "repaired": False, "named_arguments": {}}
    model |= {side: model[side] | {"relations": None} for side in ("mean", "spread")}
    model |= {"absorbed": None, "shrink": False}
    model["assumed_bread"] = model["assume"] is not None
    absent = dict.fromkeys(("comparison", "score_statistic", "scale_range"))
    return state | {"model": model, "two_valued": False} | absent


def _from_format_2(state: State) -> State:
    model = state["model"] | {"tol": 1e-7, "max_iter": 200, "source": "memory"}
    groups = [count for count in (model["clusters"], model["periods"]) if count]
    model["score_groups"] = model["ways"] or groups
    if absorbed := model["absorbed"]:
        factors = [factor | {"means": None} for factor in absorbed["factors"]]
        sizes = [int(np.isfinite(_load_array(factor["estimates"])).sum()) for factor in factors]
        rank = sum(sizes) - len(sizes) + 1
        model["absorbed"] = absorbed | {
            "factors": factors,
            "rank": rank,
            "relations": None,
            "lengths": [],
        }
    shrunk = {"rounds": 0, "unsettled": False, "scale_root": None}
    return state | {"model": model, "influential": []} | shrunk


def _from_format_3(state: State) -> State:
    model = state["model"] | {"inflates": False, "effective_clusters": None}
    model |= {side: model[side] | {"order": None} for side in ("mean", "spread")}
    if "arrays" in state:  # a batch, whose fits are saved apart
        return state | {"model": model}
    mean, nobs = model["mean"], state["nobs"]
    fitted = mean["inputs"] + mean["added_constant"] - len(mean["dropped"])
    fitted += model["absorbed"]["rank"] if model["absorbed"] else 0
    rows = {"residual_share": [1 - fitted / nobs], "effective_rows": [nobs], "kurtosis": [0]}
    return state | {"model": model, "degrees": None} | rows


def _from_format_4(state: State) -> State:
    model = state["model"] | {"factor": None, "aliased": []}
    if model["absorbed"]:
        model["absorbed"] = model["absorbed"] | {"inflation": 1.0}
    return state | {"model": model, "predictive": None, "mean_root": None}


_MIGRATIONS = _from_format_1, _from_format_2, _from_format_3, _from_format_4


def _upgraded(state: State) -> State:
    """With every key of the current format. `version` stays, since it decides the checksum."""
    for migrate in _MIGRATIONS[state["version"] - 1 :]:
        state = migrate(state)
    return state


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


def _load_estimates(state: State, spec: Specification) -> Estimates:
    size, arrays = spec.x.size + spec.z.size, dict[str, Any]()
    absent = {"se", "cov", "basis", "working_cov", "bread", "correction"}
    absent = set() if spec.cov.name else absent
    absent |= set() if spec.efficient else {"first_params", "correction"}
    absent |= {key for key in ("comparison", "score_statistic") if state[key] is None}
    absent |= set() if spec.shrink and spec.cov.name else {"shrinkage"}
    absent |= {key for key in _FOR_PREDICTING if state[key] is None}
    absent |= {"degrees"} if state["degrees"] is None and spec.cov.name != JACKKNIFE else set()
    shapes = {"unidentified": (-1, size), "comparison": (3, spec.x.size), "scale_range": (2,)}
    shapes |= {"mean_root": (spec.x.size,) * 2, "scale_root": (spec.z.size,) * 2}
    shapes["predictive"] = (PREDICTIVE,)
    for key, (attribute, axes) in _ARRAYS.items():
        shape = shapes.get(key, (size,) * axes)
        arrays[attribute] = None if key in absent else _load_array(state[key]).reshape(shape)
    arrays |= {name: float(a) for name, a in arrays.items() if a is not None and a.ndim == 0}
    estimates = Estimates(**_load_fields(state, _COUNTS), **arrays)
    if _fit_checksum(spec, estimates, state["version"]) != state["checksum"]:
        raise ValueError("its numbers do not match their checksum")
    if state["version"] > 4:
        return estimates
    old, has_boundary = estimates._asdict(), len(estimates.boundary) > 0
    return estimates._replace(**normal_predictions(spec, spec.x.size, old, has_boundary))


def load(state: Any, custom: Scale | None = None) -> tuple[Specification, Estimates]:
    check_version(state)
    try:
        state = _upgraded(state)
        spec = _load_specification(state["model"], custom)
        return spec, _load_estimates(state, spec)
    except (AttributeError, KeyError, TypeError, ValueError, ArithmeticError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"the saved fit is damaged: {cause}; save it again") from error


def to_json(spec: Specification, estimates: AnyEstimates) -> str:
    return json.dumps(save(spec, estimates), allow_nan=False)


def from_json(text: str | bytes, scale: Scale | None) -> tuple[Specification, Estimates]:
    if not isinstance(text, str | bytes):
        raise TypeError(f"text must be JSON, not {type(text).__name__}; read a file's text first")
    try:
        state = json.loads(text.removeprefix("\ufeff") if isinstance(text, str) else text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the saved fit is damaged, or is not JSON: {error}") from error
    spec, estimates = load(state, scale)
    if scale is not None and not (isinstance(scale, Scale) and spec.scale is scale):
        raise ValueError("scale is only for a fit that was made with an mvr.Scale: pass that Scale")
    return spec, estimates


def _code(spec: Specification) -> State:
    """What JSON leaves out."""
    encoders = [side.encoder and save_encoder(side.encoder) for side in (spec.x, spec.z)]
    return {"custom_scale": _custom_scale(spec), "encoders": encoders}


def pickled(spec: Specification, estimates: AnyEstimates) -> State:
    levels = [factor.levels for factor in spec.absorbed.factors]
    return save(spec, estimates) | _code(spec) | {"levels": levels}


def _custom_scale(spec: Specification) -> Scale | None:
    is_absent = isinstance(spec.scale, AbsentScale)
    return spec.scale if isinstance(spec.scale, Scale) and not is_absent else None


def unpickled(state: State) -> tuple[Specification, Estimates]:
    spec, estimates = load(state, state.get("custom_scale"))
    if spec.absorbed.factors:
        pairs = zip(spec.absorbed.factors, state["levels"], strict=True)
        factors = tuple(replace(factor, levels=levels) for factor, levels in pairs)
        spec = spec._replace(absorbed=spec.absorbed._replace(factors=factors))
    return _with_encoders(spec, state), estimates


def _with_encoders(spec: Specification, state: State) -> Specification:
    if (saved := state.get("encoders", [None]))[0] is None:
        return spec
    x, z = map(load_encoder, upgrade_encoders(saved, state["version"], bool(spec.absorbed.factors)))
    return spec._replace(x=spec.x._replace(encoder=x), z=spec.z._replace(encoder=z))


def pickled_batch(stack: Stack) -> State:
    return {
        "format": FORMAT,
        "version": VERSION,
        "model": _save_specification(stack.spec),
        **_code(stack.spec),
        "arrays": stack.arrays,
        "boundary": tuple(stack.boundary),
        "dropped_rows": tuple(stack.dropped_rows),
        "by": stack.keys and tuple(stack.keys),
    }


def _stack_of_fits(spec: Specification, state: State) -> Stack:
    """Up to format 3 a batch held each Fit, or None, and a few stacked arrays."""
    fits = [fit and fit._parts for fit in state["fits"]]
    arrays = arrays_of_fits(whole(spec), fits) | {
        key: state["arrays"][key] for key in ("status", "nobs")
    }
    arrays["iterations"] = state["arrays"]["n_iter"]

    def lists(rows: list[Any]) -> RowLists:
        owners = np.repeat(np.arange(len(rows)), list(map(len, rows)))
        return RowLists.of(owners, [row for own in rows for row in own], len(rows))

    boundary = lists([fit[1].boundary if fit else () for fit in fits])
    return Stack(
        spec, arrays, boundary, lists([fit[0].dropped_rows if fit else () for fit in fits]), None
    )


def unpickled_batch(state: State) -> Stack:
    check_version(state)
    spec = _load_specification(_upgraded(state)["model"], state["custom_scale"])
    if state["version"] < 4:
        return _stack_of_fits(spec, state)
    lists = RowLists(*state["boundary"]), RowLists(*state["dropped_rows"])
    arrays = state["arrays"]
    if state["version"] == 4:
        has_boundary = np.diff(lists[0].starts) > 0
        arrays = arrays | normal_predictions(spec, whole(spec).x.size, arrays, has_boundary)
    return Stack(
        _with_encoders(spec, state),
        arrays,
        lists[0],
        lists[1],
        state["by"] and Keys(*state["by"]),
    )
