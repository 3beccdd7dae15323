"""The engine's flags and refusals, with their rows of the table in meanings.pxd."""

from __future__ import annotations

from typing import NamedTuple

from mvr import _core


class Meaning(NamedTuple):
    name: str
    warning: str
    batch_status: str
    brief: str
    sentence: str
    note: str


class Failure(NamedTuple):
    batch_status: str
    remedy: str


MEANINGS = {
    flag: Meaning(*(row[column].decode() for column in Meaning._fields))
    for flag, row in _core.meanings().items()
}
FAILURES = {
    status: Failure(*(row[column].decode() for column in Failure._fields))
    for status, row in _core.failures().items()
}
FLAGS = {meaning.name: flag for flag, meaning in MEANINGS.items()}
WARNED = sum(flag for flag, meaning in MEANINGS.items() if meaning.warning)
UNFINISHED = sum(flag for flag, meaning in MEANINGS.items() if meaning.batch_status != "ok")
