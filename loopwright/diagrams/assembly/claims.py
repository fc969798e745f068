"""What a trace claims about users' Python, and the logs in which a run keeps points to test that at."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from loopwright.compiler.tracing.agreement import Difference, difference
from loopwright.compiler.tracing.capture import RAISES, capture
from loopwright.compiler.tracing.effects import HAS_EFFECTS, Surroundings
from loopwright.compiler.tracing.graph import Floats, Graph, Trace
from loopwright.compiler.tracing.linking import Linker
from loopwright.compiler.tracing.places import in_words, start_of
from loopwright.compiler.tracing.tracer import Untraceable


@dataclass(unsafe_hash=True)
class _DirectCall:
    """Where a trace says that its method raises, this calls the method for the exception itself.

    Its result is the mark: `RAISES`, or 1 if the method did not, which has the trace checked there.
    method: gives the direct function for a workspace.
    """

    path: str
    method: Callable[[Any], Callable[[Floats], Any]]
    n_arguments: int
    n_results: int = 1

    def link(self, linker: Linker, arguments: Floats, results: Floats) -> tuple[int, int]:
        function = self.method({})

        def action() -> None:
            results[0] = 1.0
            try:
                function(arguments.copy())
            except Exception as error:
                linker.failure, results[0] = (self, error), RAISES
                linker.shared[_DirectCall] = arguments[0]

        return linker.callback(self, action)

    def slopes(self, graph: Graph, call: tuple[int, ...], moving: tuple[int, ...], result: int) -> dict[int, int]:
        return {}


def has_raised(linker: Linker, start: float, end: float) -> bool:
    """Whether the last thing to fail was compiled code that raises, and that was between these times."""
    if not (linker.failure and type(linker.failure[0]) is _DirectCall):
        return False
    return bool(start <= linker.shared[_DirectCall] <= end)


@dataclass(eq=False)
class Claim:
    """That a method's trace gives what the method gives, as long as its surroundings stay as they are.

    marks: the cases that are each worth a check; see `capture_with_marks`.
    for_tracing: makes a copy of the method that takes tracers, and sees the present values of its variables.
    identity: shared by claims that are the same, so that what is checked for one holds for the other.
    """

    path: str
    trace: Trace
    marks: Trace
    direct: Callable[[Floats], Any]
    for_tracing: functools.partial[Callable[[Any], Any]]
    surroundings: Sequence[Surroundings]
    identity: object = field(default_factory=object)

    def __post_init__(self) -> None:
        marks = self.marks
        if marks.outputs and marks.instructions[marks.outputs[-1]][0] == "select" and not marks.callees:
            graph = Graph()
            arguments = graph.inputs(0, marks.n_inputs)
            *others, last = graph.inline(marks, arguments, 0)
            raises, _, zero = graph.instructions[last][1]
            (mark,) = graph.call(_DirectCall(self.path, self.for_tracing.func, marks.n_inputs), arguments, raises)
            outputs = [*others, graph.add("select", (raises, mark, zero))]
            self.marks = replace(graph.trace(outputs, marks.n_inputs), constants=marks.constants)

    def _is_traced_as(self, trace: Trace) -> bool:
        return self.trace.same_structure(trace) and self.trace.constants.tobytes() == trace.constants.tobytes()

    def repeats(self, old: Claim) -> bool:
        ours, theirs = ([id(getattr(s.function, "__func__", s.function)) for s in c.surroundings] for c in (self, old))
        return ours == theirs and self._is_traced_as(old.trace) and not any(s.has_changed() for s in old.surroundings)

    def is_outdated(self, sure: bool = True) -> bool:
        """Whether its surroundings have changed in a way that matters. Unless `sure`, only the record is heeded."""
        if all(s.is_unchanged() if sure else not s.has_changed() for s in self.surroundings):
            return False
        try:
            return not self._is_traced_as(capture(self.for_tracing(), self.trace.n_inputs))
        except Untraceable:
            return True

    def renewed(self) -> Claim:
        """For the surroundings as they are now, after a change that did not matter."""
        return replace(self, surroundings=self._records())

    def _records(self) -> list[Surroundings]:
        return [Surroundings(s.function) if s.has_changed() else s for s in self.surroundings]

    def fault(self, points: Sequence[Floats], excused: type[Exception] = OverflowError) -> Difference | None:
        """Tests it by direct calls, and undoes whatever those change."""
        records = self._records()
        has_effects = False
        try:
            found = difference(self.trace, self.direct, points, excused)
        finally:
            for record in records:
                has_effects |= record.restore()
        found = Difference(points[0], HAS_EFFECTS) if has_effects else found
        return found and found._replace(reason=found.reason + in_words(start_of(records[0].function)))
