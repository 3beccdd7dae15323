"""A formula's encodings as a pickle holds them: plain values under fixed keys."""

from __future__ import annotations

from mvr._data.formula.columns import ColumnType
from mvr._data.formula.encoder import Encoder, Factor
from mvr._data.formula.evaluation import Learnt
from mvr._saving.values import State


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
