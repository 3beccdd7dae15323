"""A formula's encodings as a pickle holds them: plain values under fixed keys."""

from __future__ import annotations

import re
from typing import Any

from mvr._data.formula.columns import ColumnType
from mvr._data.formula.encoder import Encoder, Factor
from mvr._data.formula.evaluation import Learnt
from mvr._data.formula.expressions import is_transform, read_expression
from mvr._data.formula.parsing import CONSTANT, codes_of

State = dict[str, Any]


def save_encoder(encoder: Encoder) -> State:
    return {
        "variables": encoder.variables,
        "factors": {text: tuple(factor) for text, factor in encoder.factors.items()},
        "terms": encoder.terms,
        "names": encoder.names,
        "states": encoder.learnt.states,
        "summaries": encoder.learnt.summaries,
        "types": {name: tuple(own) for name, own in encoder.learnt.types.items()},
        "outcome": encoder.outcome and save_encoder(encoder.outcome),
    }


def load_encoder(saved: State) -> Encoder:
    types = {name: ColumnType(*fields) for name, fields in saved["types"].items()}
    return Encoder(
        saved["variables"],
        {text: Factor(*fields) for text, fields in saved["factors"].items()},
        saved["terms"],
        saved["names"],
        Learnt(saved["states"], saved["summaries"], types),
        saved["outcome"] and load_encoder(saved["outcome"]),
    )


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


def _from_format_1(saved: list[State]) -> list[State]:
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


def _with_old_exp10(code: str) -> str:
    """Up to format 4, exp10(x) was x**10."""
    return re.sub(r"(?<![\w.])exp10\(", "(lambda v: np.power(v, 10))(", code)


def _from_format_4(saved: State, absorbs: bool = False) -> State:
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
    outcome = saved["outcome"] and _from_format_4(saved["outcome"])
    changes = {"terms": tuple(terms), "names": names, "factors": factors, "outcome": outcome}
    types = {  # every term saw integers as floats
        name: ("float64" if "int" in dtype else dtype, *rest)
        for name, (dtype, *rest) in saved.get("types", {}).items()
    }
    return saved | learnt | changes | {"types": types}


def upgrade_encoders(saved: list[State], version: int, absorbs: bool) -> list[State]:
    """Those of the mean and of the scale, in today's format."""
    x, z = _from_format_1(saved) if version == 1 else saved
    return [_from_format_4(x, absorbs), _from_format_4(z)] if version < 5 else saved
