"""Sources that oscillate or repeat."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import KW_ONLY
from typing import Any, Literal

import numpy as np

from loopwright.blocks.contract import Periodic, Setup, Signal, State, Timing
from loopwright.blocks.parameters import Array, NonNegative, Positive, Vector
from loopwright.blocks.sources import Source, check_profile, nudged, row
from loopwright.compiler.tracing.primitives import lookup, search

STEPS_PER_CYCLE = 20


def _longest_step(omega: Any) -> float:
    fastest = float(np.max(np.abs(omega)))
    return 2 * np.pi / fastest / STEPS_PER_CYCLE if fastest else np.inf


def _cycles(instant: Any, period: Any, origin: Any) -> Any:
    """How many whole periods have passed since `origin`."""
    return np.floor(nudged(instant, origin) / period)


def _every(period: Any, *offsets: Any) -> list[Periodic]:
    return [Periodic(float(p), float(o)) for offset in offsets for p, o in np.broadcast(period, offset)]


def _check_period(period: np.ndarray) -> None:
    if np.any(period <= 0):
        raise ValueError("period must be positive")


class Sine(Source):
    """y = bias + amplitude * sin(omega t + phase)

    amplitude: the height of a crest above the mean.
    omega: the frequency, in radians per unit of time.
    phase: the angle at t = 0, in radians.
    bias: the mean.
    """

    amplitude: Vector = 1.0
    omega: Vector = 1.0
    phase: Vector = 0.0
    bias: Vector = 0.0

    @property
    def max_step(self) -> float:
        return _longest_step(self.omega)

    def output(self, t: float, s: State) -> Signal:
        return self.bias + self.amplitude * np.sin(self.omega * t + self.phase)


class Chirp(Source):
    """y = amplitude * sin(integral of omega dt), with omega going from omega0 to omega1

    After `duration` the frequency goes on changing in the same way.

    omega0: the frequency at t = 0, in radians per unit of time.
    omega1: the frequency at t = duration.
    duration: how long the sweep takes.
    amplitude: the height of a crest.
    sweep: whether the frequency changes by equal amounts in equal times, or by equal factors.
    """

    omega0: NonNegative
    omega1: NonNegative
    duration: Positive
    amplitude: Vector = 1.0
    _: KW_ONLY
    sweep: Literal["linear", "logarithmic"] = "linear"

    def __post_init__(self) -> None:
        if self.sweep == "logarithmic" and 0 in (self.omega0, self.omega1):
            raise ValueError("a logarithmic sweep needs omega0 and omega1 above zero")

    @property
    def max_step(self) -> float:
        return _longest_step([self.omega0, self.omega1])

    def output(self, t: float, s: State) -> Signal:
        if self.sweep == "linear" or self.omega0 == self.omega1:
            return self.amplitude * np.sin((self.omega0 + (self.omega1 - self.omega0) * t / (2 * self.duration)) * t)
        growth = np.log(self.omega1 / self.omega0) / self.duration
        return self.amplitude * np.sin(self.omega0 * np.expm1(growth * t) / growth)


class Pulse(Source):
    """y = amplitude for the first part of each period, and 0 for the rest

    amplitude: the height of a pulse.
    period: the time from one pulse to the next.
    duty: the share of the period that a pulse lasts, from 0 to 1.
    delay: when the first pulse begins.
    """

    amplitude: Vector = 1.0
    period: Vector = 1.0
    duty: Vector = 0.5
    delay: Vector = 0.0

    def __post_init__(self) -> None:
        _check_period(self.period)
        if np.any((self.duty < 0) | (self.duty > 1)):
            raise ValueError("duty must be from 0 to 1; it is a share of the period, not a percentage")

    @property
    def timing(self) -> Timing:
        return Timing.PIECEWISE

    @property
    def jumps(self) -> Iterable[Periodic]:
        return _every(self.period, self.delay, self.delay + self.duty * self.period)

    def output(self, t: float, s: State) -> Signal:
        cycle = _cycles(t, self.period, self.delay)
        lasts = (nudged(t, self.delay) < (cycle + self.duty) * self.period) | (self.duty == 1)
        return np.where((cycle >= 0) & lasts & (self.duty > 0), self.amplitude, 0.0)


class Wave(Source):
    """A waveform that swings about its mean, and has always done so.

    amplitude: the height of a crest above the mean.
    period: the length of a cycle.
    bias: the mean.
    delay: a time at which a cycle begins.
    """

    amplitude: Vector = 1.0
    period: Vector = 1.0
    bias: Vector = 0.0
    delay: Vector = 0.0

    def __post_init__(self) -> None:
        _check_period(self.period)


class Square(Wave):
    """y = bias + amplitude in the first half of each period, and bias - amplitude in the second"""

    @property
    def timing(self) -> Timing:
        return Timing.PIECEWISE

    @property
    def jumps(self) -> Iterable[Periodic]:
        return _every(self.period / 2, self.delay)

    def output(self, t: float, s: State) -> Signal:
        return self.bias + self.amplitude * (1 - 2 * (_cycles(t, self.period / 2, self.delay) % 2))


class Sawtooth(Wave):
    """y rises evenly from bias - amplitude to bias + amplitude in each period, and drops back at its end"""

    @property
    def jumps(self) -> Iterable[Periodic]:
        return _every(self.period, self.delay)

    def output(self, t: float, s: State) -> Signal:
        share = (t - self.delay) / self.period - _cycles(s.last_instant, self.period, self.delay)
        return self.bias + self.amplitude * (2 * np.clip(share, 0.0, 1.0) - 1)


class RepeatingSequence(Source):
    """y passes through the points (times[k], values[k]), and repeats with the period times[-1] - times[0]

    times: in order. Give a time twice for a jump there.
    values: a number or a vector for each of the times.
    interpolation: whether the points are joined by straight lines, or each value is held until the next time.
        The last value is then never given out, as its time begins the next period.
    """

    times: Vector
    values: Array
    interpolation: Literal["linear", "hold"] = "linear"

    def __post_init__(self) -> None:
        check_profile(self.times, self.values)
        if self._period == 0:
            raise ValueError("the last of the times must be after the first")

    @property
    def _period(self) -> float:
        return float(self.times[-1] - self.times[0])

    @functools.cached_property
    def _pieces(self) -> tuple[np.ndarray, ...]:
        """For each piece that has a length: its start within the period, that length, and its two end values."""
        kept = np.flatnonzero(np.diff(self.times))
        return self.times[kept] - self.times[0], np.diff(self.times)[kept], self.values[kept], self.values[kept + 1]

    @property
    def timing(self) -> Timing:
        return Timing.PIECEWISE if self.interpolation == "hold" else Timing.CONTINUOUS

    @property
    def jumps(self) -> Iterable[Periodic]:
        return _every(self._period, self.times[:-1])

    def output(self, t: float, s: State) -> Signal:
        starts, lengths, first, last = self._pieces
        past = self._period * _cycles(s.last_instant, self._period, self.times[0])
        piece = search(starts, nudged(s.last_instant, self.times[0]) - past) - 1
        if self.interpolation == "hold":
            return row(first, piece)
        share = np.clip((t - self.times[0] - past - lookup(starts, piece)) / lookup(lengths, piece), 0.0, 1.0)
        return row(first, piece) + row(last - first, piece) * share


class RepeatingStair(Source):
    """y[k] = values[k mod n] at tick k

    values: n numbers or vectors.
    """

    values: Array

    @property
    def timing(self) -> Timing:
        return Timing.SAMPLED

    def initial_state(self, setup: Setup) -> State:
        return State(z=0.0)

    def output(self, t: float, s: State) -> Signal:
        return row(np.atleast_1d(self.values), s.z[0])

    def update(self, t: float, s: State) -> Signal:
        return (s.z + 1) % len(np.atleast_1d(self.values))
