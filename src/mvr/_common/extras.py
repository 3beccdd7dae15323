"""Import an optional dependency, or say how to get it."""

from __future__ import annotations

import importlib
from typing import Any


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}. Install it with: "
            f'pip install "mean-variance-regression[{extra}]" '
            f'(in a clone of mvr: pip install ".[{extra}]")'
        ) from error
