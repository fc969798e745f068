"""Bringing what blocks' methods return into the form of flat vectors."""

from __future__ import annotations

from typing import Any

import numpy as np

from loopwright.compiler.tracing.tracer import Tracer, plain
from loopwright.errors import count


class Misfit(Exception):
    """A method returned something that does not fit its block."""


def vector(value: Any) -> np.ndarray:
    """A number, an array, or a list of either, as a 1-D array of floats or of tracers."""
    if type(value) is np.ndarray and value.ndim == 1 and value.dtype.char == "d":
        return value
    if isinstance(value, list | tuple):
        if all(isinstance(item, float) for item in value):
            return np.array(value, dtype=float)
        return np.concatenate([vector(item) for item in value])
    array = plain(value) if type(value) is Tracer else np.asarray(value)
    if array.dtype.kind not in "biufO" or (array.dtype == object and not array.ndim and type(value) is not Tracer):
        raise Misfit(f"returned {value!r}, not real numbers")
    if array.size not in (*array.shape, 1):
        raise Misfit(f"returned an array of shape {array.shape}, but a signal is a number or a vector")
    return array.ravel() if array.dtype == object else array.astype(float).ravel()


def per_port(value: Any, ports: int) -> list[np.ndarray]:
    """What `output` returned, as a vector for each output port."""
    if ports == 1:
        return [vector(value)]
    if not (isinstance(value, tuple | list) or getattr(value, "ndim", 0) > 0) or len(value) != ports:
        raise Misfit(f"must return a tuple of {count(ports)}, one for each output port")
    return [vector(part) for part in value]
