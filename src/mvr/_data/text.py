"""Spot text that is probably not what it seems: numbers, levels typed twice, dates out of order."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mvr._common.errors import ModelWarning, brief, warn

# As a spreadsheet shows one: with a sign, a currency, separators, an exponent or a percent sign.
# Patterns are compiled on first use, which keeps the import quick.
_NUMBER = r"[\s(+\-\u2212$€£¥'\"=]*[.,]?\d[\d.,'\u2019\s]*([eE][+\-]?\d+)?[\s)%$€£¥\"\-]*"
_INVISIBLE = "[\u200b\u200e\u200f\u2060\ufeff\xad]"
_FEW_CODES = 12  # so many numbers beside a label such as "3 or more" are still a scale's steps
_MANY_CODES = 50  # of digits alone


def _is_float(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def numbers_as_text(values: Any, certain: bool = False) -> str | None:
    """If these look like numbers that were read as text, the words that say why.

    Codes of digits may well be categories, so a few of them pass, unless it is `certain` that
    numbers are wanted.
    """
    distinct = values.unique() if hasattr(values, "unique") else values
    if not any(re.fullmatch(_NUMBER, str(value)) for value in distinct):
        return None
    texts = [None if v is None or (isinstance(v, float) and v != v) else str(v) for v in values]
    counts = Counter(text for text in texts if text is not None)
    numbers = {text for text in counts if re.fullmatch(_NUMBER, text)}
    others = counts.keys() - numbers
    if 2 * sum(map(counts.__getitem__, numbers)) <= sum(counts.values()) and (
        len(numbers) <= max(_FEW_CODES, len(others))
    ):
        return None
    if not certain and all(text.isdigit() for text in numbers):
        steps = all(re.search(r"\d", text) and not text.startswith("#") for text in others)
        if steps and len(numbers) <= (_FEW_CODES if others else _MANY_CODES):
            return None
    for text in counts:
        if not _is_float(text):
            row = texts.index(text)
            return f"holds numbers as text, since {brief(text)} at row {row} is no number"
    return f"holds numbers as text, such as {brief(next(iter(counts)))}"


def labelled_numbers(categorical: Any) -> str | None:
    """The same for a categorical whose levels are mostly numbers, but for a few with a label."""
    levels = categorical.cat.categories.tolist()
    labels = [level for level in levels if isinstance(level, str)]
    if not labels or sum(isinstance(level, int | float) for level in levels) <= len(labels):
        return None
    return (
        f"holds numbers beside the label {brief(labels[0])}, as pandas.read_stata gives them "
        "without convert_categoricals=False"
    )


ENCODE = "encode it as dummies, as pandas.get_dummies does or mvr.fit_formula"
CONVERT = "clean it and convert it, as with pandas.to_numeric"


def check_levels(levels: Collection[Any], owner: str) -> None:
    """Warn of a blank level, and of two that a reader would take for one."""
    texts = [level for level in levels if isinstance(level, str)]
    if not texts:
        return
    if len(texts) < len(levels):  # 101 beside "101"
        numbers = [level for level in levels if isinstance(level, int | float | np.number)]
        levels = [*texts, *numbers]
        texts += [str(number).removesuffix(".0") for number in numbers]
    # One long string is far quicker to fold than many short ones.
    folded = unicodedata.normalize("NFKC", "\0".join(texts)).casefold()
    folded = folded if folded.isascii() else re.sub(_INVISIBLE, "", folded)
    keys = list(map(str.strip, folded.split("\0") if folded.count("\0") < len(texts) else texts))
    distinct = set(keys)
    if "" in distinct:
        warn(
            f"{owner} has a blank label, which counts as a level of its own; if it stands for a "
            "missing value, replace it by None",
            ModelWarning,
        )
    if len(distinct) == len(keys):
        return
    seen: dict[str, Any] = {}
    for key, level in zip(keys, levels, strict=True):
        if key in seen:
            first, second = sorted([seen[key], level], key=str)
            warn(
                f"{owner} has the levels {first!a} and {second!a}, which differ only by spaces, "
                "case, type or Unicode form; if they are one level, make them the same",
                ModelWarning,
            )
            return
        seen[key] = level


def check_not_rounded(labels: NDArray[Any], owner: str) -> None:
    """Warn of labels that are floats too large to tell neighbouring integers apart."""
    sizes = np.abs(labels[np.isfinite(labels)]) if labels.dtype.kind == "f" else None
    if sizes is not None and np.spacing(sizes.max(initial=0)) > 1:
        warn(
            f"{owner} has labels as large as {sizes.max():.3g} in {labels.dtype}, which rounds "
            "them, so different ones may have merged; read them as text or as integers (in pandas, "
            "Int64 allows missing values)",
            ModelWarning,
        )


def _sorts_as_time(texts: Collection[str]) -> bool:
    """Whether they differ only in digits at fixed places, with any year first."""
    if len({re.sub(r"\d", "0", text) for text in texts}) > 1:
        return False
    groups = [re.findall(r"\d+", text) for text in texts]
    if len(groups[0]) == 1 and len(groups[0][0]) not in (6, 8):
        return True  # a plain count, such as t001
    return all(len(found[0]) >= 4 and 1000 <= int(found[0][:4]) <= 2999 for found in groups)


def check_time_order(ordered: list[Any], name: str) -> None:
    """Warn where the alphabetical order of these distinct times may not be theirs."""
    parts = zip(*ordered, strict=False) if isinstance(ordered[0], tuple) else [ordered]
    for part in parts:
        texts = {p.decode() for p in part if isinstance(p, bytes)}
        texts |= {p for p in part if isinstance(p, str)}
        if len(texts) > 1 and not _sorts_as_time(texts):
            shown = ", ".join(map(brief, ordered[:3]))
            warn(
                f"{name} is text, which is sorted alphabetically ({shown}, ...), and that may not "
                "be the order of time; pass dates (pandas.to_datetime), numbers, or an ordered "
                "categorical",
                ModelWarning,
            )
            return


def near_match(wanted: str, present: Iterable[str]) -> str | None:
    """A name that differs from this one only in case, spacing or punctuation."""

    def key(name: str) -> str:
        letters = unicodedata.normalize("NFKC", name.removeprefix("ï»¿")).casefold()
        return re.sub(r"[\W_]", "", letters)

    return next((name for name in present if key(name) == key(wanted)), None)
