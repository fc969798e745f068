"""Joining compiled traces to what they call, Python code above all."""

from __future__ import annotations

import ctypes
import functools
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, cast

import numpy as np

from loopwright.compiler.tracing.differences import differences
from loopwright.compiler.tracing.graph import Callee, Differentiable, Floats, Trace
from loopwright.compiler.tracing.jit import Module, compile_traces

# What a call returns: after RETRY a shorter step may succeed, after FATAL nothing will.
RETRY, FATAL = 1, 2

_ADDRESS = ctypes.c_void_p
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64)  # it ignores its arguments, and is the quicker for not declaring them
_PROGRAM = ctypes.CFUNCTYPE(ctypes.c_int64, _ADDRESS, _ADDRESS, _ADDRESS, _ADDRESS)


def address_of(array: Any) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(array)) if array.size else 0


class Linkable(Callee, Protocol):
    """A callee that native code can be joined to."""

    def link(self, linker: Linker, arguments: Floats, results: Floats) -> tuple[int, int]:
        """The address of `int f(void *data, double *arguments, double *results)`, and its `data`."""


@dataclass(frozen=True, eq=False)
class Program:
    """A trace with its machine code. It holds no state, so runs and threads can share it."""

    trace: Trace
    module: Module
    address: int
    callees: list[Linkable]

    @staticmethod
    def compile(**traces: Trace) -> dict[str, Program]:
        module = compile_traces(traces)
        return {
            name: Program(t, module, module.address(name), cast(list[Linkable], t.callees))
            for name, t in traces.items()
        }


class CallFailed(Exception):
    """Something that a compiled trace calls has failed; `Linker.failure` says what."""


class Linker:
    """The buffers, callbacks and constants of one run."""

    def __init__(self, constants: Floats) -> None:
        self.constants = np.array(constants, dtype=float)
        self.failure: tuple[Any, BaseException] | None = None
        self.shared: dict[Any, Any] = {}  # where callees keep what must last for the run
        self.in_python = False
        self.seconds: dict[Any, float] = {}  # spent in the callbacks of each owner
        self._alive: list[Any] = []

    def keep(self, *objects: Any) -> None:
        """Keeps alive what native code points to."""
        self._alive.extend(objects)

    def links(self, program: Program) -> int:
        """The address of a new table of links for the program's calls."""
        words: list[int] = []
        for callee in program.callees:
            arguments, results = np.zeros(callee.n_arguments), np.zeros(callee.n_results)
            words += [*callee.link(self, arguments, results), address_of(arguments), address_of(results)]
            self.keep(arguments, results)
        table = np.array(words, dtype=np.uint64)
        self.keep(program, table)
        return address_of(table)

    def callback(self, owner: Any, action: Callable[[], None]) -> tuple[int, int]:
        """A link that runs Python code. An exception is kept in `failure`, with its owner."""

        seconds, now = self.seconds, time.perf_counter
        seconds.setdefault(owner, 0.0)

        def enter() -> int:
            try:
                self.in_python, began = True, now()
                action()
                self.in_python = False
                seconds[owner] += now() - began
            except BaseException as error:
                self.in_python = False
                self.failure = (owner, error)
                # A trial step may well leave the domain of math.sqrt or math.log.
                return RETRY if isinstance(error, ArithmeticError | ValueError) else FATAL
            return 0

        thunk = _CALLBACK(enter)
        self.keep(thunk)
        return ctypes.cast(thunk, _ADDRESS).value or 0, 0

    def function(self, program: Program) -> Callable[[Floats], Floats]:
        """The program as a Python function of its input vector. Not to be shared between threads."""
        inputs = np.zeros(program.trace.n_inputs)
        read = self.reader(program, inputs)

        def call(vector: Floats) -> Floats:
            inputs[:] = vector
            return read()

        return call

    def reader(self, program: Program, inputs: Floats) -> Callable[[], Floats]:
        """Gives the program's results for what that vector holds at the time."""
        outputs = np.zeros(len(program.trace.outputs))
        addresses = (address_of(inputs), address_of(self.constants), self.links(program), address_of(outputs))
        native = functools.partial(_PROGRAM(program.address), *map(_ADDRESS, addresses))
        self.keep(inputs)

        def read() -> Floats:
            self.failure = None
            if native():
                raise CallFailed from (self.failure[1] if self.failure else None)
            return outputs.copy()

        return read


def native_function(trace: Trace) -> Callable[[Floats], Floats]:
    """Compiles one trace into a Python function of its input vector."""
    return Linker(trace.constants).function(Program.compile(function=trace)["function"])


@dataclass(eq=False)
class PythonCallee(Differentiable):
    """Python code inside a trace.

    bind: gives the function of the flat arguments for one run.
    shortcut: may give a quicker way to fill the results from the arguments.
    unread: the arguments that are known to have no effect.
    """

    bind: Callable[[Linker], Callable[[Floats], Any]]
    n_arguments: int
    n_results: int
    owner: Any = None
    shortcut: Callable[[Floats, Floats], Callable[[], None] | None] | None = None
    unread: tuple[int, ...] = ()

    def _action(self, linker: Linker, arguments: Floats, results: Floats) -> Callable[[], None]:
        function = self.bind(linker)

        def action() -> None:
            results[:] = function(arguments.copy())

        return (self.shortcut and self.shortcut(arguments, results)) or action

    def link(self, linker: Linker, arguments: Floats, results: Floats) -> tuple[int, int]:
        return linker.callback(self.owner, self._action(linker, arguments, results))

    def partials(self, wanted: tuple[int, ...]) -> PythonCallee:
        read = [k for k, index in enumerate(wanted) if index not in self.unread]

        def bind(linker: Linker) -> Callable[[Floats], Floats]:
            arguments, results = np.zeros(self.n_arguments), np.zeros(self.n_results)
            action, slopes = self._action(linker, arguments, results), np.zeros((self.n_results, len(wanted)))

            def function(point: Floats) -> Floats:
                arguments[:] = point
                action()
                return results

            def partials(point: Floats) -> Floats:
                if read:
                    slopes[:, read] = differences(function, point, tuple([wanted[k] for k in read]))
                return slopes.flatten()

            return partials

        return PythonCallee(bind, self.n_arguments, self.n_results * len(wanted), self.owner)
