"""Finding the columns in a MAT file."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from loopwright.compiler.tracing.graph import Floats
from loopwright.data.matfile import read_file
from loopwright.errors import DiagramError

MAX_UNPACKED = 256 * 2**20  # bytes


def _arrays(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Floats]]:
    for name, value in variables.items():
        if isinstance(value, list) and all(isinstance(item, dict) for item in value):
            value = {str(k): item for k, item in enumerate(value)}
        if isinstance(value, dict) and "values" in value:  # a signal of Simulink's "structure with time"
            label = value.get("label")
            yield from _arrays({label if isinstance(label, str) and label else prefix + name: value["values"]})
        elif isinstance(value, dict):
            yield from _arrays(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray) and value.dtype.kind != "c" and value.size > 1 and value.squeeze().ndim < 3:
            yield prefix + name, value.squeeze().astype(float)


def read_arrays(data: bytes) -> dict[str, Floats]:
    """The real vectors and matrices, by name. The field of a struct is called "struct.field"."""
    arrays = dict(_arrays(read_file(data, MAX_UNPACKED)))
    if not arrays:
        raise DiagramError("it holds no vectors or matrices. Save a timeseries or a table as its plain arrays")
    return arrays


def with_time_first(name: str, matrix: Floats) -> Floats:
    """A matrix whose first column is time. Simulink's To File block writes time as the first row."""
    options = sorted((m for m in (matrix, matrix.T) if np.all(np.diff(m[:, 0]) >= 0)), key=len)
    if not options:
        raise DiagramError(f"neither the first column nor the first row of {name} is a time, since both go back")
    if len(options) == 2 and len(options[0]) == len(options[1]):
        raise DiagramError(f"time could be the first column or the first row of {name}. Save time as a vector t")
    return options[-1]
