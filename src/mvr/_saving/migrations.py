"""From each released format to today's. No other code knows that there were older ones."""

from __future__ import annotations

import json
import math
import re
import zlib
from contextlib import suppress
from typing import Any

import numpy as np

from mvr import _core
from mvr._common.flags import FLAGS
from mvr._data.formula.columns import import_pandas
from mvr._data.formula.evaluation import Evaluator, Learnt
from mvr._data.formula.expressions import is_transform, read_expression
from mvr._data.formula.parsing import CONSTANT, codes_of
from mvr._model.covariance.fitted import JACKKNIFE
from mvr._model.record import NOTHING_DROPPED, places_of_kept
from mvr._model.stack import RowLists
from mvr._saving.model import load_model
from mvr._saving.values import State, as_bytes, load_array, save_array

# In the order of the older checksums, with their axes.
_ARRAYS = {
    **{"loss": "", "ols_loss": "", "params": "p", "working_params": "p", "first_params": "p"},
    **{"se": "p", "unidentified": "up", "cov": "pp", "basis": "pp", "working_cov": "pp"},
    **{"bread": "pp", "correction": "pp", "comparison": "3k", "score_statistic": ""},
    **{"shrinkage": "pp", "scale_range": "2", "scale_root": "mm", "residual_share": ""},
    **{"effective_rows": "", "kurtosis": "", "degrees": "p"},
}
_SINCE_FORMAT_4 = "residual_share", "effective_rows", "kurtosis"
# The other keys that the checksum of format 4 covers.
_MODEL = "outcome assume efficient weighted drop_missing dropped_rows formula shrink assumed_bread"
_MODEL += " inflates tol max_iter source"
_COVARIANCE = "cov clusters lags resamples failed_resamples ways periods repaired score_groups"
_COVARIANCE += " effective_clusters"
_SIDE = "argument inputs labels added_constant has_constant dropped order"
_COUNTS = "converged nobs iterations boundary two_valued rounds unsettled influential"
_FEW_GROUPS = 20  # as those releases judged
_NOTABLE_FACTOR = 1.05


# ---- Up to format 4, key by key


def _from_format_1(state: State) -> State:
    model = state["model"] | {"ways": [], "periods": None, "repaired": False, "named_arguments": {}}
    model |= {side: model[side] | {"relations": None} for side in ("mean", "spread")}
    model |= {"absorbed": None, "shrink": False}
    model["assumed_bread"] = model["assume"] is not None
    absent = dict.fromkeys(("comparison", "score_statistic", "scale_range", "shrinkage"))
    return state | {"model": model, "two_valued": False} | absent


def _from_format_2(state: State) -> State:
    model = state["model"] | {"tol": 1e-7, "max_iter": 200, "source": "memory"}
    groups = [count for count in (model["clusters"], model["periods"]) if count]
    model["score_groups"] = model["ways"] or groups
    if absorbed := model["absorbed"]:
        factors = [factor | {"means": None} for factor in absorbed["factors"]]
        sizes = [int(np.isfinite(load_array(factor["estimates"])).sum()) for factor in factors]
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


def _as_format_4(state: State) -> State:
    """`version` stays, since it decides the checksum."""
    for migrate in (_from_format_1, _from_format_2, _from_format_3)[state["version"] - 1 :]:
        state = migrate(state)
    return state


def _size(side: State) -> int:
    return int(side["inputs"] + side["added_constant"] - len(side["dropped"]))


def _checksum(state: State) -> int:
    """Format 1's covered the arrays alone."""
    version, model = state["version"], state["model"]
    absorbed = model["absorbed"] or {"singletons": [], "rank": 0, "lengths": [], "factors": []}
    arrays = [state[key] for key in _ARRAYS if version > 3 or key not in _SINCE_FORMAT_4]
    if version > 1:
        counts = state["nobs"], model["clusters"], model["lags"], _size(model["mean"])
        arrays.append([count or 0 for count in (*counts, *state["boundary"])])
        arrays += [model["mean"]["relations"], model["spread"]["relations"]]
        keys = "estimates", "variances", "null", "means"
        arrays += [factor[key] for factor in absorbed["factors"] for key in keys]
    if version > 2:
        arrays += [[absorbed["rank"]], absorbed.get("relations"), absorbed.get("centre")]
    parts = [np.nan_to_num(load_array(each) + 0.0) for each in arrays if each is not None]
    found = zlib.crc32(b"".join(map(as_bytes, parts)))
    if version < 4:
        return found
    facts = [model["scale"]["kind"], float(model["scale"].get("a", 0))]
    if model["effective_clusters"] is not None:
        model = model | {"effective_clusters": float(model["effective_clusters"])}
    sources = model, model, absorbed, model["mean"], model["spread"], state
    tables = _MODEL, _COVARIANCE, "singletons rank lengths", _SIDE, _SIDE, _COUNTS
    for source, table in zip(sources, tables, strict=True):
        facts.append([source[key] for key in table.split()])
    return zlib.crc32(json.dumps(facts).encode(), found)


# ---- From format 4: the model


def _within_factor(model: State, nobs: int) -> float:
    """An unshrunk fit had the scale of the residuals within levels. This gives the errors'."""
    if model["shrink"] or not model["absorbed"]:
        return 1.0
    return math.sqrt(nobs / max(nobs - model["absorbed"]["rank"], 1))


def _shortcomings(model: State, version: int, factor: float) -> tuple[dict[str, str], list[str]]:
    """The calls that the fit has to refuse, with the reasons; and remarks for its summary."""
    lacks, remarks, absorbed = {}, [], model["absorbed"]
    saved = f"this fit was saved by mvr 0.{version}.0"
    if model["assumed_bread"]:
        lacks["influence"] = (
            f"{saved}, which under assume kept only the simplified Hessian, and influence needs "
            "the true one"
        )
    if (absorbed and not (model["shrink"] and model["inflates"])) or (
        model["shrink"] and version < 3
    ):
        lacks["refit"] = f"{saved}, whose estimator differs from the one that this call would run"
    if absorbed and absorbed["centre"] is not None and model["cov"]:
        lacks["intervals"] = (
            f"{saved}, without its levels' means of X, which its intervals and quantiles need"
        )
    if factor > _NOTABLE_FACTOR:
        lacks["scale's interval"] = (
            f"{saved}, with the scale of the residuals within the absorbed levels, which is about "
            f"{1 - 1 / factor:.0%} below that of the errors, so it has no interval for the scale"
        )
    if factor > 1:
        remarks.append(
            "This fit was saved before mvr 0.5.0, so its scale is that of the residuals within "
            "the levels, which is too small in the short ones; fit it again."
        )
    elif absorbed and not model["inflates"] and _size(model["spread"]) > 1:
        remarks.append(
            "This fit was saved before mvr 0.4.0, when shrinking beside absorbed effects pulled "
            "the scale's slopes far towards zero; fit it again."
        )
    return lacks, remarks


def _model_of_format_4(model: State, version: int, factor: float) -> State:
    lacks, remarks = _shortcomings(model, version, factor)
    model = model | {"factor": None, "aliased": [], "lacks": lacks, "remarks": remarks}
    if absorbed := model["absorbed"]:
        factors = [
            own | {"variances": as_bytes(load_array(own["variances"]) * factor**2)}
            for own in absorbed["factors"]
        ]
        if absorbed["centre"] is not None:  # in place of the levels' means
            for f, own in enumerate(factors):
                centre = (
                    load_array(absorbed["centre"]) if f == 0 else np.zeros(model["mean"]["inputs"])
                )
                own["means"] = as_bytes(np.tile(centre, len(own["levels"])))
        model["absorbed"] = absorbed | {"inflation": 1.0, "factors": factors}
    return model


# ---- From format 4: the record. `old` is of one fit, or has an axis for many.


def _for_predictions(model: State, old: State, k: int, factor: float) -> State:
    """Normal errors, and full trust in the scale."""
    unit = np.asarray(old["ols_loss"])[..., None]
    predictive = np.zeros((*unit.shape[:-1], _core.PREDICTIVE))
    predictive[..., :1], predictive[..., 1:4] = unit, (1, factor**2, np.inf)
    # Format 1 has no range, and the others' takes in the boundary rows.
    guess = unit * [_core.VANISHED, 1 / _core.VANISHED]
    seen = guess if old.get("scale_range") is None else np.array(old["scale_range"])
    seen[..., 0] = np.where(old["boundary_rows"] > 0, np.maximum(seen, guess)[..., 0], seen[..., 0])
    found = {"predictive": predictive, "scale_range": seen}
    if not model["shrink"]:  # which alone had a share
        found["residual_share"] = np.ones(unit.shape[:-1])
    if old.get("basis") is not None:
        values, vectors = np.linalg.eigh(np.nan_to_num(old["working_cov"][..., :k, :k]))
        root = vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
        found["mean_root"] = old["basis"][..., :k, :k] / unit[..., None] @ root
    return found


def _units(model: State, old: State) -> State:
    clusters: Any = old.get("groups", model["clusters"]) if model["clusters"] else np.inf
    effective: Any = old.get("effective_clusters", model["effective_clusters"] or clusters)
    found = {"effective_clusters": effective, "cluster_degrees": clusters - 1}
    found["observation_degrees"] = np.inf if model["absorbed"] else np.maximum(effective - 1, 1)
    counts = [old["groups"]] if "groups" in old else model["score_groups"] or [np.inf]
    found["score_groups"] = np.min(counts, axis=0)
    found["score_ceiling"] = counts[0] if len(counts) == 1 else 1 / np.sum(np.divide(1, counts))
    if model["lags"] is not None:
        periods: Any = old.get("groups", model["periods"] or 0)
        lags: Any = old.get("lags", model["lags"])
        windows = (periods + lags) / (lags + 1)
        found |= {"periods": periods, "lags": lags}
        found |= {"score_groups": np.ceil(windows), "score_ceiling": windows}
    return found


def _lacking_errors(old: State) -> State:
    """Those releases gave a variance of zero a standard error of zero."""
    sizes = np.abs(old["basis"]).max(axis=-1, keepdims=True)
    along = np.abs(old["basis"] @ old["unidentified"].swapaxes(-1, -2))
    undecided = (along > _core.NOT_IDENTIFIED * sizes).any(axis=-1)
    is_finite = np.isfinite(old["working_cov"]).all(axis=(-1, -2))[..., None]
    is_zero = (np.isnan(np.diagonal(old["cov"], 0, -1, -2)) & ~undecided) | (old["se"] == 0)
    errorless = is_zero & is_finite & (sizes[..., 0] > 0)
    return {"undecided": undecided, "errorless": errorless, "repaired": np.zeros_like(undecided)}


def _flags(model: State, old: State, new: State, k: int) -> Any:
    errorless = new.get("errorless", np.zeros(np.shape(old["params"]), bool))
    has_boundary, pins = old["boundary_rows"] > 0, errorless[..., :k].any(axis=-1)
    periods = new.get("periods", 0)
    raised = {
        "not_converged": np.logical_not(old["converged"]),
        "boundary": has_boundary & ~pins,
        "pinned_mean": has_boundary & pins,
        "zero_variance": errorless.any(axis=-1) & np.logical_not(has_boundary),
        "repaired": model["repaired"],
        "unsettled": old["unsettled"],
        "two_valued": old["two_valued"] & (_size(model["spread"]) > 1),
        "few_clusters": (model["cov"] == "cluster")
        & (new["effective_clusters"] < _FEW_GROUPS - 0.5),
        "few_periods": (periods > 0) & (periods < np.minimum(_FEW_GROUPS, old["nobs"])),
        "failed_resamples": model["failed_resamples"] > 0,
    }
    return sum(np.where(is_so, FLAGS[name], 0) for name, is_so in raised.items())


def _record_of_format_4(model: State, old: State, k: int, factor: float) -> State:
    shape = np.shape(old["ols_loss"])
    new = _for_predictions(model, old, k, factor) | _units(model, old)
    if old.get("basis") is not None:
        new |= _lacking_errors(old)
    if model["cov"] != JACKKNIFE:
        new["degrees"] = None
    new["flags"] = _flags(model, old, new, k)
    known = dict.fromkeys(("lower_loss", "flat", "lone", "periods", "lags"), 0) | old | new
    fields = {name: known.get(name) for name in _core.FIELDS}
    for name, field in _core.FIELDS.items():
        if fields[name] is not None and not field.axes:
            fields[name] = np.full(shape, fields[name], field.dtype)
    return fields


# ---- A formula's encodings


def _side_of_format_1(spec: Any, kinds: dict[str, str], levels: State) -> State:
    codes, states = codes_of(spec.formula), {}
    expressions = [read_expression(code, text, kinds) for text, code in codes.items()]
    for expression in expressions:
        for key in map(expression.spell, filter(is_transform, expression.nodes)):
            # Formulaic's own key has an identifier for each name in backticks.
            own = re.sub(r"`([^`]*)`", lambda name: re.sub(r"^(?=\d)|\W", "_", name[1]), key)
            if state := spec.transform_state.get(key) or spec.transform_state.get(own):
                states[key] = state
    scoped = [each for term in spec.structure for each in term.scoped_terms]
    return {
        "variables": {name: kinds[name] for own in expressions for name in own.columns},
        "factors": {text: (bool(code), levels.get(text), None) for text, code in codes.items()},
        "products": [(s.scale, [(f.factor.expr, f.reduced) for f in s.factors]) for s in scoped],
        "names": tuple(map(str, spec.column_names)),
        "states": states,
        "summaries": None,
        "outcome": None,
    }


def _encoders_of_format_1(saved: list[State]) -> list[State]:
    """It held formulaic's specifications of the mean and the scale.

    formulaic gave the scale no levels for a factor that the mean had too, and a prediction then
    filled in those of its own rows. So the mean's levels come first.
    """
    levels: State = {}
    for side in saved:
        for text, (_, state) in side["spec"].encoder_state.items():
            if "categories" in state:
                levels.setdefault(text, list(state["categories"]))
    outcome = _side_of_format_1(saved[0]["outcome_spec"], saved[0]["outcome_variables"], levels)
    sides = [_side_of_format_1(side["spec"], side["variables"], levels) for side in saved]
    return [side | {"outcome": outcome} for side in sides]


def _has_summary(code: str | None, text: str, kinds: dict[str, str]) -> bool:
    """Format 1 kept none, such as the x.mean() of I(x - x.mean()). Made-up rows show them."""
    expression, learnt = read_expression(code, text, kinds), Learnt({}, {}, {})
    numbers = import_pandas().Series(np.arange(1.0, 8))
    columns = {name: numbers if kinds[name] == "number" else numbers.astype(str) for name in kinds}
    with suppress(ValueError, TypeError):
        Evaluator(columns, numbers.index, learnt, True, "").evaluate(text, expression, None)
    return bool(learnt.summaries)


def _with_old_exp10(code: str) -> str:
    """Up to format 4, exp10(x) was x**10."""
    return re.sub(r"(?<![\w.])exp10\(", "(lambda v: np.power(v, 10))(", code)


def _encoder_of_format_4(saved: State, absorbs: bool = False) -> State:
    """Formats 2 to 4 held the products into which formulaic splits the terms.

    Taken as terms, those give the same columns, which are then found by their names.
    """
    terms = [CONSTANT] if absorbs else []
    for multiplier, factors in saved["products"]:
        number = (f"{multiplier:.17g}",) if multiplier != 1 or not factors else ()
        terms.append((*number, *(text for text, _ in factors)))
    names = tuple(dict.fromkeys(saved["names"]))  # of two with one name, the later took the place
    factors = {
        text: (_with_old_exp10(text) if is_code else None, *rest)
        for text, (is_code, *rest) in saved["factors"].items()
    }
    learnt = {
        key: saved[key] and {_with_old_exp10(code): value for code, value in saved[key].items()}
        for key in ("states", "summaries")
    }
    outcome = saved["outcome"] and _encoder_of_format_4(saved["outcome"])
    changes = {"terms": tuple(terms), "names": names, "factors": factors, "outcome": outcome}
    types = {  # every term saw integers as floats
        name: ("float64" if "int" in dtype else dtype, *rest)
        for name, (dtype, *rest) in saved.get("types", {}).items()
    }
    if learnt["summaries"] is None:
        learnt["summaries"] = {}
        for text, (code, levels, _) in factors.items():
            if _has_summary(code, text, saved["variables"]):
                factors[text] = code, levels, -1  # a checksum that no rows have, so all are refused
    return saved | learnt | changes | {"types": types}


def _encoders(state: State) -> list[Any]:
    if (saved := state.get("encoders", [None]))[0] is None:
        return [None, None]
    x, z = _encoders_of_format_1(saved) if state["version"] == 1 else saved
    return [_encoder_of_format_4(x, bool(state["model"]["absorbed"])), _encoder_of_format_4(z)]


# ---- Whole files


def upgrade_fit(state: State) -> State:
    state = _as_format_4(state)
    model, factor = state["model"], _within_factor(state["model"], state["nobs"])
    today = _model_of_format_4(model, state["version"], factor)
    load_model(today, None, None)  # which names a wrong value, as the checksum cannot
    if _checksum(state) != state["checksum"]:
        raise ValueError("its numbers do not match their checksum")
    k, m = _size(model["mean"]), _size(model["spread"])
    lengths = {"p": k + m, "k": k, "m": m, "u": -1, "2": 2, "3": 3}
    old = {key: state[key] for key in _COUNTS.split()} | {"width": [k, m]}
    for key, axes in _ARRAYS.items():
        if (array := load_array(state[key])) is not None:
            old[key] = array.reshape([lengths[axis] for axis in axes])
    old |= {"boundary_rows": len(state["boundary"]), "directions": len(old["unidentified"])}
    found: State = state | {"model": today, "encoders": _encoders(state)}
    if old["directions"] and not state["boundary"]:
        today["remarks"].append(
            "A coefficient has no standard error if other values of it fit as well, or if a "
            "single row or cluster decides it."
        )
    if model["cov"] and "score_statistic" not in old and model["clusters"] and m > 2:
        today["remarks"].append(
            "The test of a constant scale is Wald's, which rejects far too often with under ten "
            "clusters for each slope. A new fit has the score test, which holds."
        )
    for name, value in _record_of_format_4(model, old, k, factor).items():
        field = _core.FIELDS[name]
        is_count = field.dtype.kind == "i" and not field.axes
        found[name] = int(value) if is_count else save_array(value, as_bytes, field.dtype)
    return found


def _stacked(fits: list[Any], k: int, m: int) -> State:
    """The records of single fits, each in the shapes of one that dropped no column."""
    most = max((fit._record.directions for fit in fits), default=0)
    lengths = {"p": k + m, "q": k + m, "x": k, "k": k, "z": m, "m": m, "u": most}
    stacked: State = dict.fromkeys(_core.FIELDS)
    for i, (spec, record) in enumerate(fit._parts for fit in fits):
        places = places_of_kept(spec.dropped, k) | {"u": np.arange(record.directions)}
        for name, value in record.fields().items():
            if value is None or name == "influential":
                continue
            axes = list(zip(_core.FIELDS[name].axes, np.shape(value), strict=True))
            if stacked[name] is None:
                shape = [lengths.get(axis, length) for axis, length in axes]
                stacked[name] = np.zeros((len(fits), *shape), _core.FIELDS[name].dtype)
            own = np.ix_(np.array([i]), *(places.get(axis, range(length)) for axis, length in axes))
            stacked[name][own] = value
        for name, side in ("x_relations", spec.x), ("z_relations", spec.z):
            if side.relations is not None:
                if stacked[name] is None:
                    stacked[name] = np.zeros((len(fits), side.inputs, side.inputs + 1))
                stacked[name][i, list(side.dropped)] = side.relations
    dropped = np.array([fit._spec.dropped for fit in fits])
    return stacked | {"dropped": dropped if dropped.any() else None}


def _no_fits(k: int, m: int, has_covariance: bool) -> State:
    lengths = {
        "p": k + m,
        "q": k + m,
        "x": k,
        "k": k,
        "z": m,
        "m": m,
        "d": _core.PREDICTIVE,
        "2": 2,
    }
    fields: State = {
        name: np.zeros((0, *(lengths.get(axis, 0) for axis in field.axes)), field.dtype)
        for name, field in _core.FIELDS.items()
    }
    absent = ["degrees", "comparison"] if has_covariance else ["degrees", "comparison", "se", "cov"]
    return fields | dict.fromkeys(absent) | NOTHING_DROPPED


def _batch_of_format_3(state: State, k: int, m: int) -> State:
    """It held each Fit, or None, and a few stacked arrays."""
    fits = state["fits"]

    def lists(rows: list[Any]) -> tuple[Any, ...]:
        owners = np.repeat(np.arange(len(rows)), list(map(len, rows)))
        return tuple(RowLists.of(owners, [row for own in rows for row in own], len(rows)))

    solved = [fit for fit in fits if fit is not None]
    return {
        "record": _stacked(solved, k, m) if solved else _no_fits(k, m, bool(state["model"]["cov"])),
        "solved": np.array([fit is not None for fit in fits], bool),
        "boundary": lists([fit._record.boundary if fit else () for fit in fits]),
        "dropped_rows": lists([fit._spec.dropped_rows if fit else () for fit in fits]),
        "by": None,
    }


def _batch_of_format_4(state: State, k: int) -> State:
    """It had arrays for every fit, with NaN for those that failed and for dropped columns."""
    solved = ~np.isnan(state["arrays"]["ols_loss"])
    old = {name: array[solved] for name, array in state["arrays"].items()}
    old |= {
        "converged": old["status"] == "ok",
        "boundary_rows": np.diff(state["boundary"][1])[solved],
    }
    old["width"] = np.column_stack([(~side).sum(axis=1) for side in np.hsplit(old["dropped"], [k])])
    for name in old.keys() & {"params", "first_params"}:
        old[name] = np.where(old["dropped"], 0, old[name])
    record = _record_of_format_4(state["model"], old, k, 1.0)
    return {
        "record": record if old["dropped"].any() else record | NOTHING_DROPPED,
        "solved": solved,
    }


def upgrade_batch(state: State) -> State:
    state = _as_format_4(state)
    k, m = (
        side["inputs"] + side["added_constant"]
        for side in map(state["model"].get, ("mean", "spread"))
    )
    found = (
        _batch_of_format_4(state, k) if state["version"] == 4 else _batch_of_format_3(state, k, m)
    )
    model = _model_of_format_4(state["model"], state["version"], 1.0)
    model["clusters"] = model["clusters"] and max(model["clusters"], 2)
    fits = found["solved"], state["arrays"]["status"], state["arrays"]["nobs"]
    encoders = _encoders(state) if state["version"] == 4 else [None, None]
    return state | found | {"model": model, "fits": fits, "aliased": None, "encoders": encoders}
