"""A formula's encodings as a pickle holds them: plain values under fixed keys."""

from __future__ import annotations

from typing import Any

from mvr._data.formula.columns import ColumnType
from mvr._data.formula.encoder import Encoder, Factor, Product, products_of
from mvr._data.formula.evaluation import Learnt
from mvr._data.formula.parsing import factors_of, read_expression

State = dict[str, Any]


def save_encoder(encoder: Encoder) -> State:
    return {
        "variables": encoder.variables,
        "factors": {text: (f.is_code, f.levels, f.checksum) for text, f in encoder.factors.items()},
        "products": [(product.multiplier, product.factors) for product in encoder.products],
        "names": encoder.names,
        "states": encoder.learnt.states,
        "summaries": encoder.learnt.summaries,
        "types": {name: tuple(own) for name, own in encoder.learnt.types.items()},
        "outcome": encoder.outcome and save_encoder(encoder.outcome),
    }


def load_encoder(saved: State) -> Encoder:
    types = {name: ColumnType(*fields) for name, fields in saved.get("types", {}).items()}
    return Encoder(
        saved["variables"],
        {text: Factor(*fields) for text, fields in saved["factors"].items()},
        tuple(Product(*fields) for fields in saved["products"]),
        saved["names"],
        Learnt(saved["states"], saved["summaries"], types),
        saved["outcome"] and load_encoder(saved["outcome"]),
    )


def upgrade_encoders(saved: list[State]) -> list[State]:
    """From format 1, which held formulaic's specifications of the mean and the scale.

    formulaic gave the scale no levels for a factor that the mean had too, and a prediction then
    filled in those of its own rows. So the mean's levels come first.
    """
    levels: State = {}
    for side in saved:
        for text, (_, state) in side["spec"].encoder_state.items():
            if "categories" in state:
                levels.setdefault(text, list(state["categories"]))

    def upgrade(spec: Any, kinds: dict[str, str], outcome: Encoder | None) -> Encoder:
        factors = factors_of(spec.formula)
        expressions = [read_expression(text, code, kinds) for text, code in factors.items()]
        return Encoder(
            {name: kinds[name] for expression in expressions for name in expression.columns},
            {text: Factor(code, levels.get(text)) for text, code in factors.items()},
            *products_of(spec.structure),
            Learnt(dict(spec.transform_state), None, {}),
            outcome,
        )

    outcome = upgrade(saved[0]["outcome_spec"], saved[0]["outcome_variables"], None)
    return [save_encoder(upgrade(side["spec"], side["variables"], outcome)) for side in saved]
