"""The machine code of `tick`. It is apart from the scheduler's, and is compiled when a linear MPC first needs it."""

from __future__ import annotations

from pathlib import Path

from loopwright.blocks.mpc.linear import tick
from loopwright.compiler.kernels.cache import Kernel
from loopwright.solvers.qp import dual, priorities, repeated
from loopwright.solvers.scheduler.kernel import KERNEL as SCHEDULER

# The scheduler's sources include those of the compiler.
_SOURCES = [*(Path(str(module.__file__)) for module in (tick, repeated, dual, priorities)), *SCHEDULER.sources]

KERNEL = Kernel("linear-mpc", "linear MPC", "a few seconds", __name__, _SOURCES)


def build() -> bytes:
    from loopwright.solvers.scheduler import compiler

    return compiler.build([tick.control])
