"""Where the header and the C library are installed."""

from __future__ import annotations

import sys


def _installed(*parts: str) -> str | None:
    from importlib.resources import files

    found = files("mvr")
    try:
        for part in parts:
            found = found / part
    except KeyError:  # as an editable install says that a file is absent
        return None
    return str(found) if found.is_file() else None


def get_include() -> str:
    """Find the C header, to compile against.

    Returns
    -------
    str
        The folder that holds mvr.h.
    """
    return str(_installed("include", "mvr.h")).removesuffix("mvr.h")[:-1]


def get_library() -> str:
    """Find the shared C library, libmvr.

    Returns
    -------
    str
        Its path. Beside it are the static library, and the folders ``pkgconfig`` and ``cmake``.

    Raises
    ------
    FileNotFoundError
        If mvr was built with ``-Dlibmvr=false``.
    """
    suffix = {"win32": "dll", "darwin": "dylib"}.get(sys.platform, "so")
    path = _installed("lib", f"libmvr.{suffix}")
    if path is None:
        raise FileNotFoundError("this mvr has no libmvr; reinstall it without -Dlibmvr=false")
    return path
