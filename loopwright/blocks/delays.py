"""Transport delays."""

from __future__ import annotations

from dataclasses import KW_ONLY
from typing import Annotated

from pydantic import Field

from loopwright.blocks.block import Block
from loopwright.blocks.contract import DelayLine, Port, Ports, Signal, State
from loopwright.blocks.parameters import NonNegative, Positive, Vector

PadeOrder = Annotated[int, Field(ge=0, le=12)]


class TransportDelay(Block):
    """y(t) = u(t - delay)

    Jumps of the input come out as jumps. A short delay does not limit the step. In a disabled subsystem the
    line moves on, with its input held; if the subsystem resets its states, the line is filled with `initial`.

    delay: the dead time.
    initial: the output until the first input comes out.
    pade_order: the order of the Pade approximation in a linearization; 0 leaves the delay out.
    """

    delay: NonNegative
    initial: Vector = 0.0
    _: KW_ONLY
    pade_order: PadeOrder = 3

    @property
    def delay_line(self) -> DelayLine | None:
        return DelayLine("in", self.delay, self.initial, pade_order=self.pade_order) if self.delay else None

    @property
    def feedthrough(self) -> bool:
        return self.delay == 0

    def output(self, t: float, s: State, u: Signal) -> Signal:
        return s.delayed if self.delay else u


class VariableTransportDelay(Block):
    """y(t) = u(t - delay(t)), with the delay from the second input.

    It never feeds through, so at a delay of zero a jump comes out just after its instant.

    max_delay: the delay is kept between 0 and this, which bounds the memory used. A run warns if it has to be.
    initial: the output for times before the start.
    pade_order: the order of the Pade approximation in a linearization; 0 leaves the delay out.
    """

    max_delay: Positive
    initial: Vector = 0.0
    _: KW_ONLY
    pade_order: PadeOrder = 3

    @property
    def input_ports(self) -> Ports:
        return ("in", Port("delay", 1))

    @property
    def delay_line(self) -> DelayLine:
        return DelayLine("in", self.max_delay, self.initial, "delay", self.pade_order)

    @property
    def feedthrough(self) -> bool:
        return False

    def output(self, t: float, s: State, u: Signal, delay: Signal) -> Signal:
        return s.delayed
