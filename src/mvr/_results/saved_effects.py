"""The labels of absorbed levels in JSON, which lacks tuples, dates and most other types."""

from __future__ import annotations

import datetime
import math
from typing import Any

from mvr._model.effects import Text


def save_label(label: Any) -> Any:
    if isinstance(label, tuple):
        return list(map(save_label, label))
    if isinstance(label, datetime.datetime):
        return {"time": datetime.datetime.isoformat(label)}
    if isinstance(label, str | int) or (isinstance(label, float) and math.isfinite(label)):
        return label
    return {"text": str(label)}


def load_label(saved: Any) -> Any:
    if isinstance(saved, list):
        return tuple(map(load_label, saved))
    if not isinstance(saved, dict):
        return saved
    return (
        datetime.datetime.fromisoformat(saved["time"]) if "time" in saved else Text(saved["text"])
    )
