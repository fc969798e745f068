"""Seeded random signals, which do not depend on the solver."""

from __future__ import annotations

import dataclasses
import hashlib
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from loopwright.blocks.contract import Setup, Signal, State, Timing
from loopwright.blocks.parameters import Vector
from loopwright.blocks.sources import Source
from loopwright.compiler.tracing.primitives import uniform
from loopwright.errors import DiagramError

Seed = Annotated[int, Field(ge=0)]

# For each n, the middle powers of a primitive polynomial x^n + ... + 1 over GF(2).
TAPS = {
    2: [1], 3: [2], 4: [3], 5: [3], 6: [5], 7: [6], 8: [7, 6, 1], 9: [5], 10: [7], 11: [9], 12: [11, 10, 4],
    13: [12, 11, 8], 14: [13, 12, 2], 15: [14], 16: [15, 13, 4], 17: [14], 18: [11], 19: [18, 17, 14], 20: [17],
    21: [19], 22: [21], 23: [18], 24: [23, 22, 17], 25: [22], 26: [25, 24, 20], 27: [26, 25, 22], 28: [25],
    29: [27], 30: [29, 28, 7], 31: [28], 32: [31, 30, 10],
}  # fmt: skip


def _digest(*parts: object) -> float:
    """A whole number below 2**48, the same on every machine. Adding a channel's number to it stays exact."""
    return float(int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=6).digest()))


class Seeded(Source):
    """A source that gives a new random value at each tick.

    seed: blocks of one kind with the same seed give the same numbers. Left out, it is made from the block's
        name in the diagram, so that every block has numbers of its own and every run repeats.
    """

    seed: Seed | None = dataclasses.field(default=None, kw_only=True)

    @property
    def timing(self) -> Timing:
        return Timing.SAMPLED


class Noise(Seeded):
    """Each draw is a function of the seed, the channel and the number of the tick alone."""

    def initial_state(self, setup: Setup) -> State:
        return State(z=[0.0, _digest(setup.path)])

    def state_names(self, size: int) -> tuple[str, ...]:
        return ("ticks", "stream")

    def update(self, t: float, s: State) -> Signal:
        return [s.z[0] + 1, s.z[1]]

    def _uniform(self, s: State, width: int, draws: int = 1) -> list[Any]:
        """This tick's numbers in (0, 1): `draws` vectors, each with one for every channel."""
        ticks, stream = s.z
        streams = (stream if self.seed is None else _digest(type(self).__name__, self.seed)) + np.arange(width)
        return [uniform(streams, draws * ticks + k) for k in range(draws)]

    def _normal(self, s: State, width: int) -> Signal:
        radius, angle = self._uniform(s, width, 2)  # the transform of Box and Muller (1958)
        return np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle)


class GaussianNoise(Noise):
    """y[k] = mean + std w[k], with independent w[k] from the standard normal distribution

    std: the standard deviation; a vector gives a channel for each value.
    mean: the mean, likewise.
    """

    std: Vector = 1.0
    mean: Vector = 0.0

    def __post_init__(self) -> None:
        if np.any(self.std < 0):
            raise ValueError("std must not be negative")

    def output(self, t: float, s: State) -> Signal:
        return self.mean + self.std * self._normal(s, max(self.std.size, self.mean.size))


class UniformNoise(Noise):
    """y[k] = lower + (upper - lower) w[k], with independent w[k] spread evenly between 0 and 1

    lower: the lowest value; a vector gives a channel for each value.
    upper: the highest value, likewise.
    """

    lower: Vector = -1.0
    upper: Vector = 1.0

    def __post_init__(self) -> None:
        if np.any(self.lower > self.upper):
            raise ValueError("lower must not be above upper")

    def output(self, t: float, s: State) -> Signal:
        span = self.upper - self.lower
        return self.lower + span * self._uniform(s, span.size)[0]


class WhiteNoise(Noise):
    """y[k] = sqrt(power / T) w[k], with independent standard normal w[k] held for the sample time T

    It is band-limited white noise: a system much slower than T responds as to continuous white noise, and its
    integral has the variance power * t whatever T is.

    power: the height of the two-sided power spectral density; a vector gives a channel for each value.
    """

    power: Vector = 1.0

    def __post_init__(self) -> None:
        if np.any(self.power < 0):
            raise ValueError("power must not be negative")

    def output(self, t: float, s: State) -> Signal:
        if s.dt is None:
            raise DiagramError("white noise needs a sample time. In a triggered subsystem, use GaussianNoise")
        return np.sqrt(self.power / s.dt) * self._normal(s, self.power.size)


class PRBS(Seeded):
    """y[k] = bias ± amplitude, as the bits of a maximal-length sequence with the period 2^order - 1

    Over a period its autocorrelation is flat but for lag 0, which suits it to identifying a plant. The seed picks
    where in the period it begins. For several inputs of one plant, use one block with a vector: its channels are
    spaced evenly round the period.

    order: the length of the shift register, from 2 to 32.
    amplitude: the distance of each level from the middle; a vector gives a channel for each value.
    bias: the middle, likewise.
    """

    order: Annotated[int, Field(ge=min(TAPS), le=max(TAPS))] = 10
    amplitude: Vector = 1.0
    bias: Vector = 0.0

    def __post_init__(self) -> None:
        if self._width >= 2**self.order:
            raise ValueError(f"order {self.order} is too low to keep {self._width} channels apart")

    @property
    def _width(self) -> int:
        return max(self.amplitude.size, self.bias.size)

    def _shifted(self, registers: Signal) -> Signal:
        """The next state of registers that have a column each."""
        feedback = np.sum(registers[[0, *TAPS[self.order]]], axis=0) % 2
        return np.vstack([registers[1:], feedback])

    def _register(self, ticks: int) -> np.ndarray:
        """The register so many ticks after it was all ones, by repeated squaring of the matrix of one shift."""
        register, shift = np.ones(self.order), self._shifted(np.eye(self.order))
        for bit in reversed(f"{ticks:b}"):
            register = shift @ register % 2 if bit == "1" else register
            shift = shift @ shift % 2
        return register

    def initial_state(self, setup: Setup) -> State:
        period = 2**self.order - 1
        first = int(_digest(setup.path if self.seed is None else self.seed)) % period
        registers = [self._register(first + channel * period // self._width) for channel in range(self._width)]
        return State(z=np.column_stack(registers).ravel())

    def output(self, t: float, s: State) -> Signal:
        return self.bias + self.amplitude * (2 * s.z[: self._width] - 1)

    def update(self, t: float, s: State) -> Signal:
        return self._shifted(s.z.reshape(self.order, -1)).ravel()
