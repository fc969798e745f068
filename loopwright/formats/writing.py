"""Writing files safely."""

from __future__ import annotations

import contextlib
import csv
import errno
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Gives a path to write to, whose file then takes the place of `path`. A failure leaves the old file."""
    if Path(path).exists() and not Path(path).is_file():  # a pipe or a device cannot be replaced
        yield Path(path)
        return
    target = Path(path).resolve()
    if target.exists() and not os.access(target, os.W_OK):  # renaming would override the protection
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), os.fspath(path))
    temporary = target.with_name(f".{uuid.uuid4().hex[:12]}{Path(path).suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())  # or a power cut could leave the new name with no contents
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        if error.errno and error.filename in (None, temporary, str(temporary)):
            error.filename, error.filename2 = os.fspath(path), None
        raise
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


@contextlib.contextmanager
def csv_file(path: str | os.PathLike[str], texts: Iterable[str]) -> Iterator[TextIO]:
    """Opens a file in UTF-8 for a table that holds these texts.

    Excel takes a file for UTF-8 only if it begins with a byte-order mark. Some other programs stumble over the mark,
    so a file of plain ASCII gets none.
    """
    encoding = "utf-8" if all(map(str.isascii, texts)) else "utf-8-sig"
    with replacing(path) as temporary, open(temporary, "w", newline="", encoding=encoding) as file:
        yield file


def write_table(rows: Sequence[Sequence[Any]], path: str | os.PathLike[str]) -> None:
    """Writes rows of numbers and text as a CSV file."""
    with csv_file(path, (str(cell) for row in rows for cell in row if not isinstance(cell, float))) as file:
        cells = ([spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
        csv.writer(file, lineterminator="\n").writerows(cells)


def spreadsheet_text(text: str) -> str:
    """Keeps a spreadsheet from reading a name as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text
