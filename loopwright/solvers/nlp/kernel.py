"""The kernel that holds the native loops of `integrating`, `condensing` and `factoring`, and those they share."""

from __future__ import annotations

import importlib
from pathlib import Path
from typing import Any

import numpy as np

from loopwright.compiler.kernels.loops import LANES, Loops, load, store, zero_lanes

_PARTS = ("kernel", "integrating", "condensing", "factoring")
_SOURCES = [Path(__file__).with_name(f"{part}.py") for part in _PARTS]

loops = Loops("nonlinear-mpc", "nonlinear MPC", "up to half a minute", __name__, *_SOURCES)


def build() -> bytes:
    from loopwright.compiler.kernels.building import object_code

    for part in _PARTS:
        importlib.import_module(f"{__package__}.{part}")
    return object_code(loops)


@loops.inner
def copy_rows(source: Any, target: Any, rows: int) -> None:
    for i in range(rows):
        for j in range(0, source.shape[1], LANES):
            store(target, i, j, load(source, i, j))


@loops.inner
def multiply(matrix: Any, source: Any, target: Any) -> None:
    """target = matrix @ source, for one column of lanes. Four sums at a time keep the processor busy."""
    last = len(matrix) - 1
    for i in range(0, len(matrix), 4):
        j, k, n = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        first = second = third = fourth = zero_lanes()
        for m in range(matrix.shape[1]):
            lanes = load(source, m, 0)
            first += matrix[i, m] * lanes
            second += matrix[j, m] * lanes
            third += matrix[k, m] * lanes
            fourth += matrix[n, m] * lanes
        store(target, i, 0, first)
        store(target, j, 0, second)
        store(target, k, 0, third)
        store(target, n, 0, fourth)


@loops.inner
def larger(old: float, new: float) -> float:
    """NaN, which comes of an overflow, counts as infinite."""
    return old if new <= old else new if new > old else np.inf
