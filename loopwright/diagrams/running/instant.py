"""A run held at one instant, as trim and linearization see it."""

from __future__ import annotations

from dataclasses import dataclass

from loopwright.compiler.tracing.graph import Floats
from loopwright.compiler.tracing.linking import Linker, Program
from loopwright.diagrams.assembly.equations import Equations
from loopwright.diagrams.assembly.evaluation import Nodes


@dataclass(frozen=True, eq=False)
class Instant:
    """A read-only view of a run.

    name: that of the diagram.
    equations: its traced equations, with their layout.
    memory: a copy of the run's time, states and held signals.
    """

    name: str
    equations: Equations
    memory: Floats
    _linker: Linker

    def evaluate(self, values: Nodes) -> Floats:
        """What some nodes of the equations are now, with the delay lines as the run has filled them."""
        return self._linker.function(Program.compile(now=self.equations.trace(values))["now"])(self.memory)
