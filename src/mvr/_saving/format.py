"""The saved form of a fit, which JSON and pickle share; and that of a batch."""

from __future__ import annotations

import json
import zlib
from typing import Any

import numpy as np

from mvr import _core
from mvr._data.by import Keys
from mvr._model.effects import save_label
from mvr._model.record import Record, frozen
from mvr._model.scales import AbsentScale, Scale
from mvr._model.specification import Specification
from mvr._model.stack import RowLists, Stack
from mvr._saving.encoders import load_encoder, save_encoder
from mvr._saving.model import load_model, save_model
from mvr._saving.values import Encode, State, as_bytes, as_checksum, as_list, load_array, save_array

FORMAT = "mvr.Fit"
VERSION = 5


def _save(spec: Specification, record: Record, encode: Encode, levels: Any) -> State:
    state = {"format": FORMAT, "version": VERSION, "model": save_model(spec, encode, levels)}
    for name, field in _core.FIELDS.items():
        value = getattr(record, name)
        is_count = field.dtype.kind == "i" and not field.axes
        state[name] = value if is_count else save_array(value, encode, field.dtype)
    return state | {"boundary": save_array(record.boundary, encode, np.int64)}


def _load_record(state: State, spec: Specification) -> Record:
    k, m = spec.x.size, spec.z.size
    lengths = {"p": k + m, "q": k + m, "x": k, "k": k, "z": m, "m": m, "u": -1, "h": -1}
    lengths |= {"d": _core.PREDICTIVE, "2": 2, "3": 3}
    values = {"boundary": load_array(state["boundary"], dtype=np.int64)}
    for name, field in _core.FIELDS.items():
        is_count = field.dtype.kind == "i" and not field.axes
        saved = [state[name]] if is_count and state[name] is not None else state[name]
        shape = [] if saved is None else [lengths[axis] for axis in field.axes]
        try:
            array = load_array(saved, *shape, dtype=field.dtype)
        except TypeError:
            raise TypeError(f"{name} has the wrong type") from None
        values[name] = array if field.axes or array is None else array.item()
    return Record(**values)


def _whole_as_integers(label: Any) -> Any:
    """As tools that rewrite JSON may leave them."""
    if type(label) is list:
        return list(map(_whole_as_integers, label))
    return int(label) if type(label) is float and label.is_integer() else label


def _checksum(spec: Specification, record: Record, levels: Any) -> int:
    state: Any = _save(spec, record, as_checksum, _whole_as_integers(levels))
    # A custom scale's name is the caller's to choose on loading.
    state["model"]["scale"] = [state["model"]["scale"].get(key) for key in ("kind", "a")]
    return zlib.crc32(json.dumps(state, sort_keys=True).encode())


def _check_version(state: object) -> None:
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


def _load(state: Any, custom: Scale | None, is_pickle: bool) -> tuple[Specification, Record]:
    _check_version(state)
    try:
        if is_older := state["version"] < VERSION:
            from mvr._saving.migrations import upgrade_fit

            state = upgrade_fit(state)  # which checks the older checksum
        spec = load_model(state["model"], custom, state.get("levels") if is_pickle else None)
        record = _load_record(state, spec)
        absorbed = None if is_pickle else state["model"]["absorbed"]
        levels = absorbed and [factor["levels"] for factor in absorbed["factors"]]
        if not is_older and _checksum(spec, record, levels) != state["checksum"]:
            raise ValueError("its numbers do not match their checksum")
    except (AttributeError, KeyError, TypeError, ValueError, ArithmeticError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"the saved fit is damaged: {cause}; save it again") from error
    return _with_encoders(spec, state) if is_pickle else spec, record


def to_json(spec: Specification, record: Record) -> str:
    levels = [list(map(save_label, factor.levels)) for factor in spec.absorbed.factors]
    checksum = {"checksum": _checksum(spec, record, levels)}
    return json.dumps(_save(spec, record, as_list, levels) | checksum, allow_nan=False)


def from_json(text: str | bytes, scale: Scale | None) -> tuple[Specification, Record]:
    if not isinstance(text, str | bytes):
        raise TypeError(f"text must be JSON, not {type(text).__name__}; read a file's text first")
    try:
        state = json.loads(text.removeprefix("\ufeff") if isinstance(text, str) else text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the saved fit is damaged, or is not JSON: {error}") from error
    spec, record = _load(state, scale, False)
    if scale is not None and not (isinstance(scale, Scale) and spec.scale is scale):
        raise ValueError("scale is only for a fit that was made with an mvr.Scale: pass that Scale")
    return spec, record


def _code(spec: Specification) -> State:
    """What JSON leaves out."""
    encoders = [side.encoder and save_encoder(side.encoder) for side in (spec.x, spec.z)]
    is_custom = isinstance(spec.scale, Scale) and not isinstance(spec.scale, AbsentScale)
    return {"custom_scale": spec.scale if is_custom else None, "encoders": encoders}


def _with_encoders(spec: Specification, state: State) -> Specification:
    x, z = (saved and load_encoder(saved) for saved in state["encoders"])
    return spec._replace(x=spec.x._replace(encoder=x), z=spec.z._replace(encoder=z))


def pickled(spec: Specification, record: Record) -> State:
    levels = [factor.levels for factor in spec.absorbed.factors]
    others = {"levels": levels, "checksum": _checksum(spec, record, None)}
    return _save(spec, record, as_bytes, None) | _code(spec) | others


def unpickled(state: State) -> tuple[Specification, Record]:
    return _load(state, state.get("custom_scale"), True)


def pickled_batch(stack: Stack) -> State:
    # A batch in which no fit has two clusters has no count of them to be checked.
    clusters = stack.spec.cov.clusters and max(stack.spec.cov.clusters, 2)
    spec = stack.spec._replace(cov=stack.spec.cov._replace(clusters=clusters))
    return {
        "format": FORMAT,
        "version": VERSION,
        "model": save_model(spec, as_bytes),
        **_code(spec),
        "record": stack.record.fields(),
        "fits": (stack.solved, stack.status, stack.nobs),
        "boundary": tuple(stack.boundary),
        "dropped_rows": tuple(stack.dropped_rows),
        "by": stack.keys and tuple(stack.keys),
        "aliased": stack.aliased,
    }


def unpickled_batch(state: State) -> Stack:
    _check_version(state)
    if state["version"] < VERSION:
        from mvr._saving.migrations import upgrade_batch

        state = upgrade_batch(state)
    solved, status, nobs = map(frozen, state["fits"])
    fields = {name: own if own is None else frozen(own) for name, own in state["record"].items()}
    return Stack(
        _with_encoders(load_model(state["model"], state["custom_scale"], None), state),
        Record(**fields),
        solved,
        status,
        nobs,
        RowLists(*state["boundary"]),
        RowLists(*state["dropped_rows"]),
        state["by"] and Keys(*state["by"]),
        state["aliased"],
    )
