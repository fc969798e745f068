"""The variables in a MAT file or a model workspace, as values of the MATLAB interpreter."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from loopwright.data import matfile
from loopwright.errors import DiagramError
from loopwright.formats.matlab.values import Unknown
from loopwright.formats.simulink.reading.sections import Damaged

MAX_UNPACKED = 100 * 2**20


def read_mat_file(data: bytes) -> dict[str, Any]:
    return _read(matfile.read_file, data)


def read_workspace(data: bytes) -> dict[str, Any]:
    return _read(matfile.read_workspace, data)


def _read(reader: Callable[..., dict[str, Any]], data: bytes) -> dict[str, Any]:
    try:
        return reader(data, MAX_UNPACKED, lambda kind: Unknown(f"it is a {kind}, which cannot be read from MAT data"))
    except DiagramError as fault:
        raise Damaged(str(fault)) from None
