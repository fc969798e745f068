"""Compiling the scheduler with numba, into an object file that needs neither numba nor Python to run."""

from __future__ import annotations

import ctypes
import functools
import inspect
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_jitable, register_model

from loopwright.compiler.tracing.jit import target_machine
from loopwright.solvers.scheduler import native
from loopwright.solvers.scheduler.driver import ENTRY_POINTS

OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
DOUBLES = types.CPointer(types.float64)


class StructType(types.Record):
    """A numba record that may hold pointers, for which NumPy has no dtype."""

    @property
    def dtype(self) -> np.dtype:
        return np.dtype((np.void, self.size))


register_model(StructType)(models.RecordModel)


@functools.cache
def _type_of(kind: Any) -> Any:
    plain = {int: types.int64, float: types.float64, native.Doubles: DOUBLES, native.Longs: types.CPointer(types.int64)}
    if kind in plain:
        return plain[kind]
    fields = inspect.get_annotations(kind, eval_str=True)
    layout = [(name, {"type": _type_of(t), "offset": getattr(kind, name).offset}) for name, t in fields.items()]
    return StructType(layout, ctypes.sizeof(kind), True)


@intrinsic
def _call(typing: Any, address: Any, inputs: Any, constants: Any, links: Any, outputs: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = arguments[1].type
        function = builder.inttoptr(arguments[0], ir.FunctionType(ir.IntType(64), [pointer] * 4).as_pointer())
        tables = [builder.inttoptr(word, pointer) for word in arguments[2:4]]
        return builder.call(function, [arguments[1], *tables, arguments[4]])

    return types.int64(types.int64, DOUBLES, types.int64, types.int64, DOUBLES), generate


@intrinsic
def _shift(typing: Any, pointer: Any, count: Any) -> Any:
    return DOUBLES(DOUBLES, types.int64), lambda context, builder, signature, a: builder.gep(a[0], [a[1]])


overload(native.call, jit_options=OPTIONS, strict=False)(
    lambda code, inputs, outputs: (
        lambda code, inputs, outputs: _call(code.address, inputs, code.constants, code.links, outputs)
    )
)
overload(native.shift, jit_options=OPTIONS, strict=False, prefer_literal=False)(
    lambda pointer, count: lambda pointer, count: _shift(pointer, count)
)
_register = functools.cache(register_jitable(**OPTIONS))

# Numba's functions return a status, and their value through a pointer; these can raise nothing.
_WRAPPER = """
declare i32 @"{inner}"(ptr, ptr, ptr, ptr, ptr)
define i64 @loopwright_{name}(ptr %data, ptr %arguments, ptr %results) {{
%value = alloca i64
%exception = alloca ptr
%status = call i32 @"{inner}"(ptr %value, ptr %exception, ptr %data, ptr %arguments, ptr %results)
%result = load i64, ptr %value
ret i64 %result
}}"""


def build(entry_points: Sequence[Callable[..., int]] = ENTRY_POINTS) -> bytes:
    """The object code of the entry points, for this processor. Other kernels of `@native` functions give their own."""
    for function in native.FUNCTIONS:
        _register(function)
    machine = target_machine(2)
    module = llvm.parse_assembly("")
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    for entry in entry_points:
        data = next(iter(inspect.get_annotations(entry, eval_str=True).values()))
        signature = types.int64(_type_of(data), DOUBLES, DOUBLES)
        (compiled,) = numba.njit(signature, **OPTIONS)(entry).overloads.values()
        part = llvm.parse_assembly(compiled.library.get_llvm_str())
        wrapper = llvm.parse_assembly(_WRAPPER.format(inner=compiled.fndesc.llvm_func_name, name=entry.__name__))
        wrapper.triple, wrapper.data_layout = part.triple, part.data_layout
        part.link_in(wrapper)
        for symbol in (*part.functions, *part.global_variables):
            if not symbol.is_declaration and not symbol.name.startswith("loopwright_"):
                symbol.linkage = "internal"
        module.link_in(part)
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
    builder.getModulePassManager().run(module, builder)
    needed = [symbol.name for symbol in (*module.functions, *module.global_variables) if symbol.is_declaration]
    assert not [name for name in needed if name.startswith(("numba", "NRT", "Py"))], needed
    return machine.emit_object(module)


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(build())
