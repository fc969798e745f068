"""The kernel that holds the native loops of `integrating` and `condensing`, and the few that both use."""

from __future__ import annotations

import importlib
from pathlib import Path
from typing import Any

import numpy as np

from loopwright.compiler.kernels.loops import LANES, Loops, load, store

_PARTS = ("kernel", "integrating", "condensing")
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
def larger(old: float, new: float) -> float:
    """NaN, which comes of an overflow, counts as infinite."""
    return old if new <= old else new if new > old else np.inf
