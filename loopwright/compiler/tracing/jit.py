"""Machine code from LLVM IR, by llvmlite: no C compiler is needed."""

from __future__ import annotations

import functools
import hashlib
import sys
import threading
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from loopwright.compiler.tracing.graph import Trace
from loopwright.compiler.tracing.lowering import lower
from loopwright.compiler.tracing.routines import routine_source

# Past this many lines of IR, LLVM's optimizing code generator costs more time than it saves.
OPTIMIZE_UP_TO = 3000
MODULES_KEPT = 64

_lock = threading.Lock()
_recent: OrderedDict[bytes, Module] = OrderedDict()
_compilations = 0


@dataclass(frozen=True, eq=False)
class Module:
    """Machine code, which lives as long as this object."""

    engine: Any
    tables: Any = None  # that the code points to

    def address(self, name: str) -> int:
        return int(self.engine.get_function_address(name))


@functools.cache
def host() -> tuple[Any, str, str]:
    """LLVM's target for this machine, the name of its processor and the processor's features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    if sys.platform == "win32":
        llvm.load_library_permanently("ucrtbase.dll")
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target, llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def target_machine(level: int) -> Any:
    target, cpu, features = host()
    return target.create_target_machine(cpu=cpu, features=features, opt=level, jit=True)


def compilations() -> int:
    """How many modules this process has compiled."""
    return _compilations


def _engine(source: str, level: int, addresses: Mapping[str, int]) -> Any:
    """addresses: of the symbols that the source only declares."""
    module = llvm.parse_assembly(source)
    engine = llvm.create_mcjit_compiler(module, target_machine(level))
    for symbol in (*module.global_variables, *module.functions) if addresses else ():
        if symbol.name in addresses:
            engine.add_global_mapping(symbol, addresses[symbol.name])
    engine.finalize_object()
    return engine


@functools.cache
def compile_source(source: str) -> Module:
    """A routine of our own. It is optimized, also where the program that calls it is too long for that."""
    return Module(_engine(source, 1, {}))


def compile_traces(traces: Mapping[str, Trace]) -> Module:
    """Native code for the traces. Traces that differ from recent ones only in constants share their code."""
    global _compilations
    source, tables, routines = lower(traces)
    digest = hashlib.sha256(source.encode())
    for table in tables.values():
        digest.update(table)
    key = digest.digest()
    with _lock:
        if key not in _recent:
            addresses = {name: np.frombuffer(table, np.uint8).ctypes.data for name, table in tables.items()}
            addresses |= {name: compile_source(routine_source(name)).address(name) for name in routines}
            _recent[key] = Module(_engine(source, 1 if source.count("\n") <= OPTIMIZE_UP_TO else 0, addresses), tables)
            _compilations += 1
            if len(_recent) > MODULES_KEPT:
                _recent.popitem(last=False)
        _recent.move_to_end(key)
        return _recent[key]


def load_object(code: bytes) -> Module:
    """Loads machine code that `target_machine(...).emit_object` made."""
    with _lock:
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine(0))
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
    return Module(engine)
