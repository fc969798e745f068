"""Blocks that only read signals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

from loopwright.blocks.block import Block
from loopwright.blocks.contract import Alert, Ports, Signal, State
from loopwright.blocks.parameters import Count, Several
from loopwright.blocks.routing import numbered
from loopwright.blocks.subsystems import PassThrough


class Scope(PassThrough):
    """Marks signals for `result.plot()`, which draws them in one panel. They are recorded under its name.

    inputs: how many inputs it has (in1, in2, ...), or their names. With several, read them as "scope.in1".
    """

    inputs: Count | Several[str] = 1

    def __post_init__(self) -> None:
        if isinstance(self.inputs, tuple) and not 0 < len(set(self.inputs)) == len(self.inputs):
            raise ValueError("inputs must be a count, or one or more names that are all different")

    @property
    def input_ports(self) -> Ports:
        if not isinstance(self.inputs, int):
            return self.inputs
        return ("in",) if self.inputs == 1 else numbered("in", self.inputs)

    @property
    def output_ports(self) -> Ports:
        return ("out",) if self.inputs == 1 else self.input_ports

    @property
    def feedthrough(self) -> Any:
        return {str(out): [str(port)] for out, port in zip(self.output_ports, self.input_ports)}

    def output(self, t: float, s: State, *inputs: Signal) -> Signal:
        return inputs


class Sink(Block):
    """A block without outputs."""

    @property
    def output_ports(self) -> Ports:
        return ()


class Terminator(Sink):
    """Takes a signal and does nothing with it.

    An output may be left unwired anyway; this shows a reader that it is meant to be.
    """


class Stop(Sink):
    """Ends the run once u is not zero, in any channel.

    Fed by a `Compare`, it ends the run exactly at the crossing. `result.stopped_by` names the block.
    """

    def alerts(self, t: float, s: State, u: Signal) -> Sequence[Alert]:
        return [Alert("stop", u != 0, "it ended the run.")]


class Assertion(Sink):
    """Requires that u is not zero, in every channel.

    message: what to say when it is.
    action: whether the run then fails with a `SimulationError`, or goes on and gives one warning.
    """

    message: str = "the assertion does not hold."
    action: Literal["error", "warning"] = "error"

    def alerts(self, t: float, s: State, u: Signal) -> Sequence[Alert]:
        return [Alert(self.action, ~(abs(u) > 0), self.message)]
