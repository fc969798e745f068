"""Compiling `@native` functions into an object file that needs no Python to run."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import llvmlite.binding as llvm

from loopwright.compiler.tracing.jit import target_machine
from loopwright.solvers.scheduler.driver import ENTRY_POINTS
from loopwright.solvers.scheduler.translating import Translator


def build(entry_points: Sequence[Callable[..., int]] = ENTRY_POINTS) -> bytes:
    """The object code of the entry points, for this processor. Other kernels of `@native` functions give their own."""
    source = str(Translator(entry_points).module).replace("ptr*", "ptr")  # llvmlite 0.45 writes what LLVM cannot read
    module, machine = llvm.parse_assembly(source), target_machine(2)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_unrolling = options.loop_interleaving = False  # most loops are short, and these double the code
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    return machine.emit_object(module)
