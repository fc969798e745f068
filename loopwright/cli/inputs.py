"""Keeping a command from writing over a file that it reads.

A model can name data files, libraries and Python modules, so the files are not listed: Python reports each one that
is opened.
"""

from __future__ import annotations

import contextlib
import functools
import os
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from loopwright.errors import DiagramError

_opened: ContextVar[list[Any] | None] = ContextVar("opened", default=None)


def _note(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and (opened := _opened.get()) is not None and not isinstance(arguments[0], int):
        opened.append(arguments[0])


@functools.cache
def _listen() -> None:
    sys.addaudithook(_note)


def _identity(path: Any) -> Any:
    """Equal for all the links to a file and spellings of its path. None if there is no such file."""
    try:
        real = os.path.realpath(path)
        status = os.stat(real)
    except (OSError, ValueError):
        return None
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.normcase(real)


@contextlib.contextmanager
def kept_from(*outputs: Path | None) -> Iterator[None]:
    """Raises `DiagramError` at its end if one of the outputs is a file that was opened inside it."""
    existing = {key: path for path in outputs if path and (key := _identity(path))}
    if existing:
        _listen()
    opened: list[Any] = []
    token = _opened.set(opened)
    try:
        yield
    finally:
        _opened.reset(token)
    for source in opened:
        if output := existing.get(_identity(source)):
            name = os.fsdecode(source)
            which = "it" if os.path.abspath(name) == os.path.abspath(output) else f"it as {name}"
            raise DiagramError(f"{output} would be overwritten, but this command reads {which}. Write to another file.")
