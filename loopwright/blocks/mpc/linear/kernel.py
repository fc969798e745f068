"""The machine code of `tick`. It is apart from the scheduler's, and is compiled when a linear MPC first needs it."""

from __future__ import annotations

from pathlib import Path

from loopwright.blocks.mpc.linear import tick
from loopwright.compiler.kernels.cache import Kernel
from loopwright.solvers.qp import dual
from loopwright.solvers.scheduler import native

_SOURCES = [*(Path(str(module.__file__)) for module in (tick, dual, native)), Path(__file__)]
_SOURCES.append(Path(native.__file__).with_name("compiler.py"))

KERNEL = Kernel("linear-mpc", "linear MPC", "a few seconds", __name__, _SOURCES)


def build() -> bytes:
    from loopwright.solvers.scheduler import compiler

    return compiler.build([tick.control])
