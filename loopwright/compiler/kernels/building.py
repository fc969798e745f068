"""Compiling loops with numba, into an object file that needs neither numba nor Python to run."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_jitable, register_model

from loopwright.compiler.kernels.loops import LANES, Loops, call_address, kinds_taken, load, store, zero_lanes
from loopwright.compiler.tracing.jit import target_machine

OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
WORD = ir.IntType(64)

# Numba's functions return a status, and their value through a pointer; these can raise nothing.
_WRAPPER = """
declare i32 @"{inner}"(ptr, ptr, ptr)
define i64 @loopwright_{name}(ptr %words) {{
%value = alloca i64
%exception = alloca ptr
%status = call i32 @"{inner}"(ptr %value, ptr %exception, ptr %words)
%result = load i64, ptr %value
ret i64 %result
}}"""


@intrinsic
def _call(typing: Any, address: Any, pointers: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = [builder.extract_value(arguments[1], k) for k in range(len(pointers))]
        kind = ir.FunctionType(WORD, [word.type for word in words])
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), words)

    return types.int64(address, pointers), generate


class _LanesType(types.Type):
    pass


_LANES, _VECTOR = _LanesType("lanes"), ir.VectorType(ir.DoubleType(), LANES)
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _place(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The address of matrix[row, column], as that of lanes."""
    matrix = context.make_array(signature.args[0])(context, builder, arguments[0])
    pointer = cgutils.get_item_pointer(context, builder, signature.args[0], matrix, arguments[1:3])
    return builder.bitcast(pointer, _VECTOR.as_pointer())


@intrinsic
def _load(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    return _LANES(matrix, types.int64, types.int64), lambda *call: call[1].load(_place(*call), align=8)


@intrinsic
def _store(typing: Any, matrix: Any, row: Any, column: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[3], _place(context, builder, signature, arguments), align=8)

    return types.none(matrix, types.int64, types.int64, lanes), generate


@intrinsic
def _zero(typing: Any) -> Any:
    return _LANES(), lambda *call: _VECTOR([0.0] * LANES)


@intrinsic
def _add(typing: Any, a: Any, b: Any) -> Any:
    return _LANES(a, b), lambda context, builder, signature, arguments: builder.fadd(*arguments, flags=["contract"])


@intrinsic
def _times(typing: Any, factor: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factors = _VECTOR(ir.Undefined)
        for k in range(LANES):
            factors = builder.insert_element(factors, arguments[0], WORD(k))
        return builder.fmul(factors, arguments[1], flags=["contract"])

    return _LANES(types.float64, lanes), generate


_overload = functools.partial(overload, jit_options=OPTIONS | {"forceinline": True}, strict=False, prefer_literal=False)
_overload(call_address)(lambda address, pointers: lambda address, pointers: _call(address, pointers))
_overload(load)(lambda matrix, row, column: lambda matrix, row, column: _load(matrix, row, column))
_overload(store)(lambda matrix, row, column, v: lambda matrix, row, column, v: _store(matrix, row, column, v))
_overload(zero_lanes)(lambda: lambda: _zero())
for _sum in (operator.add, operator.iadd):
    _overload(_sum)(lambda a, b: (lambda a, b: _add(a, b)) if a == b == _LANES else None)
_overload(operator.mul)(lambda a, b: (lambda a, b: _times(a, b)) if b == _LANES else None)


def _taking_words(function: Callable[..., Any]) -> Callable[[Any], Any]:
    """The function, with its arguments packed into words as `kinds_taken` says."""
    scalars = [(numba.from_dtype(np.dtype(kind)), rank) for kind, rank in kinds_taken(function)]
    taken = types.Tuple([types.Array(scalar, rank, "C") if rank else scalar for scalar, rank in scalars])

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = (builder.load(builder.gep(arguments[0], [WORD(k)]), align=1) for k in itertools.count())
        values = []
        for kind in taken:
            if not isinstance(kind, types.Array):
                values.append(builder.bitcast(next(words), context.get_value_type(kind)))
                continue
            array = context.make_array(kind)(context, builder)
            data, shape = builder.inttoptr(next(words), array.data.type), list(itertools.islice(words, kind.ndim))
            strides = list(itertools.accumulate(shape[:0:-1], builder.mul, initial=WORD(8)))[::-1]
            context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=8, meminfo=None)
            values.append(array._getvalue())
        return context.make_tuple(builder, taken, values)

    @intrinsic
    def unpacked(typing: Any, words: Any) -> Any:
        return taken(words), generate

    return lambda words: function(*unpacked(words))


def object_code(loops: Loops) -> bytes:
    """Of the entry points, for this processor."""
    for function in (*loops.functions, *loops.entry_points):
        register_jitable(**OPTIONS)(function)
    machine = target_machine(2)
    module = llvm.parse_assembly("")
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    for entry in loops.entry_points:
        signature = types.int64(types.CPointer(types.int64))
        (compiled,) = numba.njit(signature, **OPTIONS)(_taking_words(entry)).overloads.values()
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
