"""Applying a trace to its own results, as often as a signal says, as a call that another trace can make."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from loopwright.compiler.tracing.graph import Differentiable, Floats, Graph, Trace
from loopwright.compiler.tracing.jit import compile_source
from loopwright.compiler.tracing.linking import Linker, Program, PythonCallee, address_of, native_function

_WORDS = {"body": "ptr", "constants": "ptr", "links": "ptr", "bytes": "i64"}
_LOADS = "\n".join(
    f"%{word}.p = getelementptr i64, ptr %table, i64 {k}\n%{word} = load {kind}, ptr %{word}.p"
    for k, (word, kind) in enumerate(_WORDS.items())
)
_REPEAT = f"""
declare ptr @memcpy(ptr, ptr, i64)
define i64 @repeat(ptr %table, ptr %arguments, ptr %results) nounwind {{
start:
{_LOADS}
%count = load double, ptr %arguments
%state = getelementptr double, ptr %arguments, i64 1
call ptr @memcpy(ptr %results, ptr %state, i64 %bytes)
br label %test
test:
%left = phi double [%count, %start], [%fewer, %round]
%status = phi i64 [0, %start], [%outcome, %round]
%is_due = fcmp oge double %left, 1.0
%is_sound = icmp eq i64 %status, 0
%goes_on = and i1 %is_due, %is_sound
br i1 %goes_on, label %round, label %done
round:
%outcome = call i64 %body(ptr %state, ptr %constants, ptr %links, ptr %results)
call ptr @memcpy(ptr %state, ptr %results, i64 %bytes)
%fewer = fsub double %left, 1.0
br label %test
done:
ret i64 %status
}}"""


def repeated(body: Trace) -> Trace:
    """For a body that takes (state, held) and gives the next state: the trace from (count, state, held) to the last.

    The count must not be infinite.
    """
    callee, graph = _Repetition(body), Graph()
    return graph.trace(graph.call(callee, graph.inputs(0, callee.n_arguments)), callee.n_arguments)


@dataclass(eq=False)
class _Repetition(Differentiable):
    body: Trace

    def __post_init__(self) -> None:
        self.n_arguments, self.n_results = 1 + self.body.n_inputs, len(self.body.outputs)

    @functools.cached_property
    def _program(self) -> Program:
        return Program.compile(body=self.body)["body"]

    def link(self, linker: Linker, arguments: Floats, results: Floats) -> tuple[int, int]:
        own = Linker(self.body.constants)
        words = self._program.address, address_of(own.constants), own.links(self._program), results.nbytes
        linker.keep(own, table := np.array(words, dtype=np.uint64))
        return compile_source(_REPEAT).address("repeat"), address_of(table)

    def partials(self, wanted: tuple[int, ...]) -> PythonCallee:
        alone = PythonCallee(lambda _: native_function(repeated(self.body)), self.n_arguments, self.n_results)
        return alone.partials(wanted)
