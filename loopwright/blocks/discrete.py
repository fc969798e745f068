"""Blocks that run at the ticks of a sample time."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY
from typing import Annotated

import numpy as np
from pydantic import Field

from loopwright.blocks.block import Block
from loopwright.blocks.contract import Alert, Periodic, Port, Ports, Setup, Signal, State, Timing
from loopwright.blocks.parameters import Array, Limit, Positive, Vector
from loopwright.blocks.resets import (
    PRESENT_SHARE,
    FromPort,
    Method,
    Reset,
    by_name,
    check_limits,
    check_source,
    chosen,
    common_width,
    period_of,
    resets_at_tick,
    widen,
)
from loopwright.blocks.subsystems import PassThrough


class ZeroOrderHold(PassThrough):
    """y = u(kT) from tick k until the next."""

    @property
    def timing(self) -> Timing:
        return Timing.SAMPLED


class UnitDelay(Block):
    """y[k] = u[k - 1]

    x0: the output until the second tick; a number serves every channel.
    """

    x0: Vector = 0.0

    @property
    def feedthrough(self) -> bool:
        return False

    def initial_state(self, setup: Setup) -> State:
        return State(z=setup.expand(self.x0))

    def output(self, t: float, s: State, u: Signal) -> Signal:
        return s.z

    def update(self, t: float, s: State, u: Signal) -> Signal:
        return widen(u, len(s.z))


class Memory(UnitDelay):
    """y = u at the end of the solver's previous step

    The result depends on the solver's steps. `UnitDelay` and `TransportDelay` give a definite delay.

    x0: the output during the first step; a number serves every channel.
    """

    @property
    def timing(self) -> Timing:
        return Timing.EVERY_STEP


class Difference(UnitDelay):
    """y[k] = u[k] - u[k - 1]

    x0: the input before the first tick; a number serves every channel.
    """

    @property
    def feedthrough(self) -> bool:
        return True

    def output(self, t: float, s: State, u: Signal) -> Signal:
        return u - s.z


class DiscreteDerivative(Difference):
    """y[k] = gain (u[k] - u[k - 1]) / T

    x0: the input before the first tick; a number serves every channel.
    gain: a factor on the output.
    """

    _: KW_ONLY
    gain: Vector = 1.0

    def output(self, t: float, s: State, u: Signal) -> Signal:
        return self.gain * (u - s.z) / period_of(s.dt, "Use Difference")


class Resettable(Block):
    """A sampled block that an input can put back to x0. Its z is its own state, then the last reset input.

    reset: adds the input "reset", which acts at the tick at which it turns positive ("rising"), ceases to be
        ("falling"), or "either"; at every tick at which it is not zero ("level_hold"); or at those and the
        next ("level").
    x0_port: adds the input "x0", which takes the parameter's place; with "resets" it does so only at resets.
    """

    _: KW_ONLY
    reset: Reset | None = None
    x0_port: FromPort = False

    @property
    def _reset_ports(self) -> tuple[str, ...]:
        return chosen(reset=self.reset, x0=self.x0_port)

    @property
    def _resets_feed_through(self) -> tuple[str, ...]:
        return self._reset_ports if self.reset else ()

    def _pack(self, rows: Sequence[Signal], width: int, reset_input: Signal) -> Signal:
        rows = [*rows, np.sign(reset_input)] if self.reset else rows
        return np.concatenate([np.zeros(0), *(widen(row, width) for row in rows)])

    def _resets(self, last_row: Signal, given: dict[str, Signal]) -> Signal:
        return resets_at_tick(self.reset, given["reset"], last_row) if self.reset else False


class Delay(Resettable):
    """y[k] = u[k - steps]

    steps: the delay, in ticks; at most 100,000.
    x0: the outputs until the first input comes out: a number, a value for each channel, or a row of those for
        each of the first `steps` ticks.
    steps_port: adds the input "steps", which gives the delay. It is rounded down and kept between 1 and the parameter.
    """

    steps: Annotated[int, Field(ge=0, le=100_000)] = 1
    x0: Array = 0.0
    _: KW_ONLY
    steps_port: bool = False

    def __post_init__(self) -> None:
        if self.x0.ndim == 2 and len(self.x0) != self.steps:
            raise ValueError(f"x0 has {len(self.x0)} rows, but needs one for each of the {self.steps} steps")
        if self.steps_port and not self.steps:
            raise ValueError("steps must be at least 1, since it is the upper limit of the input")
        check_source("x0", self.x0, self.x0_port)

    @property
    def input_ports(self) -> Ports:
        return ("in", *[Port("steps", 1)] * self.steps_port, *self._reset_ports)

    @property
    def feedthrough(self) -> dict[str, tuple[str, ...]]:
        return {"out": (*chosen(steps=self.steps_port), *self._resets_feed_through) if self.steps else ("in",)}

    def _initial_line(self, x0: Signal) -> Sequence[Signal]:
        return list(x0) if x0.ndim == 2 else [x0] * self.steps

    def _rows(self, s: State) -> Signal:
        return s.z.reshape(self.steps + bool(self.reset), -1)

    def initial_state(self, setup: Setup) -> State:
        width = common_width(setup.widths, np.atleast_2d(self.x0)[0])
        return State(z=self._pack(self._initial_line(self.x0), width, 0.0))

    def start(self, t: float, s: State, *inputs: Signal) -> State:
        given = by_name(self, inputs)
        line = self._initial_line(given["x0"] if self.x0_port is True else self.x0)
        return State(z=self._pack(line, self._rows(s).shape[1], given.get("reset")))

    def _line(self, s: State, given: dict[str, Signal]) -> Sequence[Signal]:
        """The inputs on their way, oldest first, after any reset at this tick."""
        rows = self._rows(s)
        if not self.reset:
            return rows
        resets = self._resets(rows[-1], given)
        return [np.where(resets, x0, row) for x0, row in zip(self._initial_line(given.get("x0", self.x0)), rows)]

    def output(self, t: float, s: State, *inputs: Signal) -> Signal:
        if not self.steps:
            return inputs[0]
        given = by_name(self, inputs)
        y, *newer = self._line(s, given)
        for age, row in zip(range(self.steps - 1, 0, -1), newer) if self.steps_port else ():
            y = np.where(given["steps"] < age + 1, row, y)
        return y

    def update(self, t: float, s: State, *inputs: Signal) -> Signal:
        given = by_name(self, inputs)
        return self._pack([*self._line(s, given), given["in"]][1:], self._rows(s).shape[1], given.get("reset"))


class DiscreteIntegrator(Resettable):
    """y[k] = y[k - 1] + gain T u[k - 1], or with u[k] (backward Euler), or with their mean (trapezoidal)

    x0: the initial state, to which the last two methods add their share of the first input.
    gain: a factor on the input.
    method: which input counts. Only "forward_euler" does not feed through.
    lower: the lowest output and state.
    upper: the highest.
    accumulate: if True, T is 1 whatever the sample time, and the block can run in a triggered subsystem.
    x0_is_output: if True, the output is exactly x0 at the start and at a reset, with every method.
    saturation_port: adds the output "saturation": 1 at the upper limit, -1 at the lower, else 0.
    state_port: adds the output "state", the state before any reset at this tick. It does not feed through.
    """

    x0: Vector = 0.0
    _: KW_ONLY
    gain: Vector = 1.0
    method: Method = "forward_euler"
    lower: Limit = -np.inf
    upper: Limit = np.inf
    accumulate: bool = False
    x0_is_output: bool = False
    saturation_port: bool = False
    state_port: bool = False

    def __post_init__(self) -> None:
        check_limits(self.lower, self.upper)
        check_source("x0", self.x0, self.x0_port)

    @property
    def input_ports(self) -> Ports:
        return ("in", *self._reset_ports)

    @property
    def output_ports(self) -> Ports:
        return ("out", *chosen(saturation=self.saturation_port, state=self.state_port))

    @property
    def feedthrough(self) -> dict[str, tuple[str, ...]]:
        direct = ("in",) * (self.method != "forward_euler") + self._resets_feed_through
        return dict.fromkeys(chosen(out=True, saturation=self.saturation_port), direct)

    def _clip(self, x: Signal) -> Signal:
        return np.clip(x, self.lower, self.upper)

    def _rows(self, s: State) -> Signal:
        return s.z.reshape(1 + bool(self.reset), -1)

    def _shares(self, s: State, u: Signal) -> tuple[Signal, Signal]:
        """What this tick's input adds at once, and what it adds before the next tick."""
        whole = self.gain * (1.0 if self.accumulate else period_of(s.dt, "Give accumulate=True")) * u
        now = PRESENT_SHARE[self.method]
        return now * whole if now else 0.0, (1 - now) * whole

    def _restarted(self, s: State, x0: Signal, u: Signal) -> Signal:
        return self._clip(x0) - self._shares(s, u)[0] if self.x0_is_output else self._clip(x0)

    def initial_state(self, setup: Setup) -> State:
        width = common_width(setup.widths, self.x0, self.gain, self.lower, self.upper)
        return State(z=self._pack([self._clip(self.x0)], width, 0.0))

    def start(self, t: float, s: State, *inputs: Signal) -> State:
        given = by_name(self, inputs)
        x = self._restarted(s, given["x0"] if self.x0_port is True else self.x0, given["in"])
        return State(z=self._pack([x], self._rows(s).shape[1], given.get("reset")))

    def output(self, t: float, s: State, *inputs: Signal) -> Signal:
        given, rows = by_name(self, inputs), self._rows(s)
        x = np.where(self._resets(rows[-1], given), self._restarted(s, given.get("x0", self.x0), given["in"]), rows[0])
        y = self._clip(x + self._shares(s, given["in"])[0])
        saturation = np.where(y >= self.upper, 1.0, np.where(y <= self.lower, -1.0, 0.0))
        return y, *[saturation] * self.saturation_port, *[rows[0]] * self.state_port

    def update(self, t: float, s: State, *inputs: Signal) -> Signal:
        given = by_name(self, inputs)
        return self._pack([self._clip(s.y[0] + self._shares(s, given["in"])[1])], len(s.y[0]), given.get("reset"))


class FirstOrderHold(Block):
    """y(t) = u[k] + (u[k] - u[k - 1]) (t - k T) / T from tick k until the next

    Its output is continuous in time, so it takes a period, not a sample time. The first piece is level.

    period: T.
    """

    period: Positive

    def __post_init__(self) -> None:
        if self.sample_time is not None:
            raise ValueError("its output moves between ticks, so it takes no sample_time. Give only the period")

    @property
    def timing(self) -> Timing:
        return Timing.CONTINUOUS

    @property
    def jumps(self) -> Iterable[Periodic]:
        return [Periodic(self.period, self.offset)]

    def _tick(self, s: State) -> Signal:
        ticks = (s.last_instant - self.offset) / self.period
        return np.floor(ticks + 1e-14 * abs(ticks))

    def initial_state(self, setup: Setup) -> State:
        return State(z=np.zeros(2 * setup.widths[0] + 1))  # the last sample, its rise on the one before, its tick

    def start(self, t: float, s: State, u: Signal) -> State:
        return State(z=[u, np.zeros(len(u)), self._tick(s)])

    def rest(self, t: float, s: State, u: Signal) -> Signal:
        return self.start(t, s, u).z

    def _piece(self, s: State, u: Signal) -> tuple[Signal, Signal]:
        (sample, rise), ticks = s.z[:-1].reshape(2, -1), self._tick(s) != s.z[-1]
        return np.where(ticks, u, sample), np.where(ticks, u - sample, rise)

    def output(self, t: float, s: State, u: Signal) -> Signal:
        sample, rise = self._piece(s, u)
        return sample + rise * ((t - self.offset) / self.period - self._tick(s))

    def update(self, t: float, s: State, u: Signal) -> Signal:
        return [*self._piece(s, u), self._tick(s)]

    def alerts(self, t: float, s: State, u: Signal) -> Sequence[Alert]:
        return [Alert("note", True, "it has no linear model, so this one is wrong. Linearize with a ZeroOrderHold.")]
