"""Spot text that is not what it seems: numbers, dates, missing values and levels typed twice."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mvr._common.errors import brief

# Patterns are compiled on first use, which keeps the import quick.
# As a spreadsheet shows one: with a sign, a currency, separators, an exponent or a percent sign.
_NUMBER = r"(USD|EUR|GBP|JPY|CHF|CNY|INR|CAD|AUD|[A-Z]{1,2}\$)?"
_NUMBER += r"[\s(+\-\u2212$€£¥'\"=]*[.,]?\d[\d.,'\u2019\s]*([eE][+\-]?\d+)?[\s)%$€£¥\"\-]*"
_WITH_UNIT = r"\s*[+\-]?\d[\d.,]*\s*([^\W\d]{1,4}|°[CF]?)\s*"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = (
    r"\d{1,4}(?P<mark>[-/.])\d{1,2}(?P=mark)\d{1,4}|\d{4}[-/](0[1-9]|1[0-2])|\d{1,2}/\d{4}"
    rf"|(\d{{1,2}}\.?[ -]?)?{_MONTH}[ -]?(\d{{1,2}},? )?\d{{2,4}}"
)
_DATE = rf"\s*(({_DAY})([ T]\d.*)?|\d{{1,2}}:\d\d(:\d\d)?)\s*"
_INVISIBLE = "[\u200b\u200e\u200f\u2060\ufeff\xad]"
_STRAY = " \0", "\0 ", "  "
_CONTROL = r"\x1b\[[\d;]*m|[\x01-\x1f\x7f]"  # with a terminal's colours
# What R, Stata, SQL, pandas and spreadsheets write for a missing value.
_MISSING = {
    *("", ".", "?", "-", "--", "NA", "N/A", "n/a", "n.a.", "<NA>", "NaN", "nan", "NAN", "NaT"),
    *("NULL", "null", "None", "\\N", "#N/A", "#NA", "#VALUE!", "#DIV/0!", "#REF!", "#NULL!"),
}
_FEW_CODES = 12  # so many numbers beside a label such as "3 or more" are still a scale's steps

ENCODE = "encode it as dummies, as pandas.get_dummies does or mvr.fit_formula"
CONVERT = "clean it and convert it, as with pandas.to_numeric"


def _is_float(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def numbers_as_text(
    codes: NDArray[Any], levels: Sequence[Any], certain: bool = False
) -> str | None:
    """If these look like numbers that were read as text, the words that say why.

    `codes` has each row's position among the levels, or -1. A few steps such as 1, 2 and
    "3 or more" pass, unless it is `certain` that numbers are wanted.
    """
    texts = list(map(str, levels))
    is_number = [re.fullmatch(_NUMBER, text) is not None for text in texts]
    units = [found[1] for text in texts if (found := re.fullmatch(_WITH_UNIT, text))]
    if len(units) > _FEW_CODES and len(set(units)) == 1:
        is_number = [re.fullmatch(f"{_NUMBER}|{_WITH_UNIT}", text) is not None for text in texts]
    if not any(is_number):
        return None
    counts = np.bincount(codes + 1, minlength=len(texts) + 1)[1:]
    numbers = [texts[j] for j in np.flatnonzero(counts * is_number)]
    others = [texts[j] for j in np.flatnonzero(counts * np.logical_not(is_number))]
    are_few = len(numbers) <= max(_FEW_CODES, len(others))
    if are_few and 2 * counts[is_number].sum() <= counts.sum():
        return None
    are_steps = all(map(str.isdigit, numbers)) and len(numbers) <= _FEW_CODES
    are_steps &= all(re.search(r"\d", text) and not text.startswith("#") for text in others)
    if are_steps and others and not certain:
        return None
    unreadable = np.array([*(not _is_float(text) for text in texts), False])[codes]
    if not unreadable.any():
        return f"holds numbers as text, such as {brief(numbers[0])}"
    row = int(unreadable.argmax())
    return f"holds numbers as text, since {brief(texts[codes[row]])} at row {row} is no number"


def dates_as_text(levels: Sequence[Any]) -> str | None:
    some = levels[:100]
    dates = [text for text in some if isinstance(text, str) and re.fullmatch(_DATE, text)]
    return f"holds dates as text, such as {brief(dates[0])}" if 2 * len(dates) > len(some) else None


def labelled_numbers(levels: Sequence[Any]) -> str | None:
    """The same for a categorical whose levels are mostly numbers, but for a few with a label."""
    labels = [level for level in levels if isinstance(level, str)]
    if not labels or sum(isinstance(level, int | float) for level in levels) <= len(labels):
        return None
    return (
        f"holds numbers beside the label {brief(labels[0])}, as pandas.read_stata gives them "
        "without convert_categoricals=False"
    )


def _joined(texts: list[str]) -> str:
    """By NUL, since one long string is far quicker to search or change than many short ones."""
    joined = "\0".join(texts)
    if joined.count("\0") < len(texts):
        return joined
    return "\0".join(text.replace("\0", "\1") for text in texts)


def _plainly(joined: str) -> str:
    """Without stray spaces, and in one Unicode form."""
    if joined.isascii() and joined.replace("\0", "").isprintable():
        is_clean = not any(stray in f"\0{joined}\0" for stray in _STRAY)
    else:
        joined, is_clean = re.sub(_INVISIBLE, "", unicodedata.normalize("NFKC", joined)), False
        if re.search(_CONTROL, joined):  # which may stand for a space, or for nothing
            joined = re.sub(f"{_CONTROL}| ", "", joined)
    if is_clean:
        return joined
    return " ".join(joined.split()).replace(" \0", "\0").replace("\0 ", "\0")


def _twins(levels: Sequence[Any], keys: list[str]) -> str:
    seen: dict[str, Any] = {}
    for key, level in zip(keys, levels, strict=True):
        if key in seen:
            first, second = sorted([seen[key], level], key=str)
            break
        seen[key] = level
    return f"has the levels {first!a} and {second!a}"


def reads_as_missing(text: str, levels: Sequence[Any]) -> bool:
    return text.strip() in _MISSING and not (text == "-" and "+" in levels)


def doubt_about_levels(levels: Sequence[Any], declared: bool = False) -> str | None:
    """The words for two levels that a reader would take for one, or one that reads as missing.

    Where they are `declared` right, "NA" may be Namibia, and "Aa" may differ from "aa".
    """
    kinds = set(map(type, levels))
    if not any(issubclass(kind, str) for kind in kinds):
        return None
    texts = list(levels)
    if len(kinds) > 1:  # 101 beside "101"
        levels = [level for level in levels if isinstance(level, str | int | float | np.number)]
        texts = [own if isinstance(own, str) else str(own).removesuffix(".0") for own in levels]
    plain = _plainly(joined := _joined(texts))
    if plain != joined or len(kinds) > 1:
        texts = plain.split("\0")
        if len(set(texts)) < len(texts):
            return (
                f"{_twins(levels, texts)}, which differ only by spaces, type or Unicode form; make "
                "them the same, as with .astype(str).str.strip()"
            )
    if declared:
        return None
    for text in sorted(_MISSING.intersection(texts)):
        if isinstance(level := levels[texts.index(text)], str) and reads_as_missing(text, texts):
            return (
                f"has the level {level!r}, which reads as a missing value; replace it by None, "
                "or name it as missing when you read the file"
            )
    folded = plain.casefold()
    if plain not in (folded, folded.upper()) and len(set(folded.split("\0"))) < len(texts):
        twins = _twins(levels, folded.split("\0"))
        return f"{twins}, which differ only by case; make them the same"
    return None


def check_levels(levels: Sequence[Any], owner: str, declared: bool) -> None:
    """Of labels, which a categorical type declares right."""
    if cause := doubt_about_levels(levels, declared):
        if doubt_about_levels(levels, declared=True) is None:
            cause += ". If the labels are right, make them categorical, as with pandas.Categorical"
        raise ValueError(f"{owner} {cause}")


def check_not_rounded(labels: NDArray[Any], owner: str) -> None:
    """Refuse labels that are floats too large to tell neighbouring integers apart."""
    sizes = np.abs(labels[np.isfinite(labels)]) if labels.dtype.kind == "f" else None
    if sizes is not None and np.spacing(sizes.max(initial=0)) > 1:
        raise ValueError(
            f"{owner} has labels as large as {sizes.max():.3g} in {labels.dtype}, which rounds "
            "them, so different ones may have merged; read them as text or as integers (in pandas, "
            "Int64 allows missing values)"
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
    """Refuse distinct times whose alphabetical order may not be theirs."""
    parts = zip(*ordered, strict=False) if isinstance(ordered[0], tuple) else [ordered]
    for part in parts:
        texts = {p.decode() for p in part if isinstance(p, bytes)}
        texts |= {p for p in part if isinstance(p, str)}
        if len(texts) > 1 and not _sorts_as_time(texts):
            shown = ", ".join(map(brief, ordered[:3]))
            raise ValueError(
                f"{name} is text, and sorted alphabetically ({shown}, ...) it may not be in the "
                "order of time; pass dates (pandas.to_datetime), numbers, or an ordered categorical"
            )


def near_match(wanted: str, present: Iterable[str]) -> str | None:
    """A name that differs from this one only in case, spacing or punctuation."""

    def key(name: str) -> str:
        letters = unicodedata.normalize("NFKC", name.removeprefix("ï»¿")).casefold()
        return re.sub(r"[\W_]", "", letters)

    return next((name for name in present if key(name) == key(wanted)), None)
