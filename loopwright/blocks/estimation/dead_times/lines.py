"""What must be remembered of each delayed signal, and for how long. Times are in periods, and a phase is in [0, 1).

A signal that only steps is kept as its value after each step. One that an output reads is kept as its value at the
moment that will come out at a tick. Both are exact. One that varies, and drives a state, is kept as a polynomial over
each of a few windows, which end wherever it jumps and wherever a tick cuts it, going in or coming out.
"""

from __future__ import annotations

import itertools
import math
from fractions import Fraction
from typing import NamedTuple

from loopwright.blocks.estimation.dead_times.model import Delayed
from loopwright.errors import DiagramError

MOST_PHASES = 12  # of one signal in a period. A loop of dead times with no lag in it may echo at ever new ones
MOST_WINDOWS = 100
ZERO, ONE = Fraction(0), Fraction(1)


class Resolution(NamedTuple):
    """terms: of each polynomial.
    parts: the least number of windows in a period.
    is_aligned: whether windows also end where a state has a corner, and where one is noted for an output.
    """

    terms: int
    parts: int
    is_aligned: bool


class Line(NamedTuple):
    """A shift register of one tap: its value at the phase `start`, or its polynomial from there to `end`."""

    tap: int
    start: Fraction
    end: Fraction | None = None


class Lines:
    """lengths: for how many periods each line keeps its values.
    of_states: how many values depend on the states. Their lines come first.
    curved: the taps that are kept as polynomials.
    stepping: those that only step, and are needed between ticks.
    cuts: the phases at which anything steps or is noted, and 1.
    """

    _ends: tuple[frozenset[Fraction], frozenset[Fraction]] = frozenset(), frozenset()  # going in, and coming out

    def __init__(self, model: Delayed, dt: float, resolution: Resolution) -> None:
        self.model, self.dt, self.resolution = model, dt, resolution
        self.delays = [max(Fraction(delay / dt).limit_denominator(10**7), ONE / 10**7) for delay in model.delays]
        signals = list(zip(model.taps.trace.outputs, model.history.tolist()))
        self._first = [signals.index(signal) for signal in signals]  # taps of the same signal share their lines
        self._jumps, echoing = self._find_jumps()
        self._varying = echoing | model.taps_reading(slice(0, 1 + model.moving))
        if not model.moving:
            # Between ticks such signals may or may not be held, which the equations do not tell.
            if any(self.delays[tap] % 1 for tap in self._varying.union(*model.feeders)):
                raise DiagramError(
                    "in a sampled model, a dead time that follows a source or leads straight into another must be a "
                    "whole number of samples"
                )
            self._varying = set()
        self.lengths: dict[Line, int] = {}
        self._sources: dict[tuple[int, Fraction], tuple[Line, int]] = {}
        self._windows: dict[int, list[Line]] = {}
        self.stepping: list[int] = []
        self.cuts = {ZERO, ONE}
        self._corners, self._notes = set[Fraction](), set[Fraction]()
        if resolution.is_aligned:
            plain = Lines(model, dt, resolution._replace(is_aligned=False))
            self._ends = frozenset(plain._corners), frozenset(plain._notes)

        n = len(model.x0)
        for tap in model.delayed_in(slice(n, -len(self.delays))):
            self.source(tap, ZERO)
        for tap in model.delayed_in(slice(n)):
            self._follow(tap) if model.moving else self.source(tap, ZERO)
        self.curved = sorted(self._windows)
        of_states = model.taps_reading(slice(1, 1 + n))
        self.lengths = dict(sorted(self.lengths.items(), key=lambda item: item[0].tap not in of_states))
        self.of_states = sum(self.width(line) * age for line, age in self.lengths.items() if line.tap in of_states)

    def _find_jumps(self) -> tuple[list[set[Fraction]], set[int]]:
        """The phases at which each tap may jump, and the taps that have more than are listed."""
        jumps, echoing = [{ZERO} for _ in self.delays], set()
        is_growing = True
        while is_growing:
            is_growing = False
            for tap, feeders in enumerate(self.model.feeders):
                more = {(phase + self.delays[k]) % 1 for k in feeders for phase in jumps[k]} - jumps[tap]
                if len(jumps[tap]) + len(more) > MOST_PHASES:
                    echoing.add(tap)
                elif more:
                    jumps[tap] |= more
                    is_growing = True
        return jumps, self.model.fed_by(echoing)

    def width(self, line: Line) -> int:
        return 1 if line.end is None else self.resolution.terms

    @property
    def size(self) -> int:
        return sum(self.width(line) * length for line, length in self.lengths.items())

    @property
    def holds_corner(self) -> bool:
        """Whether the slope of a state can jump while a window fills."""
        return any(self._corners - {line.start for line in windows} for windows in self._windows.values())

    @property
    def is_read_midway(self) -> bool:
        """Whether a state is noted when only a part of a window has come out."""
        starts = [{(line.start + self.delays[tap]) % 1 for line in self._windows[tap]} for tap in self.curved]
        return any(self._notes - phases for phases in starts)

    def _keep(self, line: Line, age: int) -> None:
        self.lengths[line] = max(self.lengths.get(line, 0), age)

    def source(self, tap: int, phase: Fraction) -> tuple[Line, int]:
        """The line that gives w[tap] at this phase, and how many periods ago it took that in."""
        if (tap, phase) in self._sources:
            return self._sources[tap, phase]
        periods, start = divmod(phase - self.delays[tap], 1)
        if tap not in self._varying:
            start = max(jump for jump in self._jumps[tap] if jump <= start)
        line = Line(self._first[tap], start)
        others = sum(other.tap == line.tap and other.end is None for other in self.lengths)
        if line not in self.lengths and tap in self._varying and others >= MOST_PHASES and tap in self._looped:
            self._follow(tap)
            return self.window(tap, phase)
        self._sources[tap, phase] = line, -periods
        self._keep(line, -periods)
        if tap in self._varying:
            self.cuts.add(start)
            self._notes.add(start)
        for feeder in self.model.feeders[tap]:
            self.source(feeder, start)
        return line, -periods

    @property
    def _looped(self) -> set[int]:
        return {tap for tap, feeders in enumerate(self.model.feeders) if self.model.fed_by([tap]) & set(feeders)}

    def window(self, tap: int, phase: Fraction) -> tuple[Line, int]:
        """Like `source`, for a curved tap."""
        periods, start = divmod(phase - self.delays[tap], 1)
        return self.filling(tap, start), -periods

    def filling(self, tap: int, phase: Fraction) -> Line:
        """The window that a curved tap goes into at this phase."""
        return next(line for line in reversed(self._windows[tap]) if line.start <= phase)

    def _follow(self, tap: int) -> None:
        """Provides for w[tap] at all times."""
        delay = self.delays[tap]
        if tap in self._windows or tap in self.stepping:
            return
        first_u = 1 + len(self.model.x0)
        if tap in self.model.taps_reading(slice(first_u, first_u + len(self.model.u0))):
            self._corners |= {(jump + delay) % 1 for jump in self._jumps[tap]}
        if tap not in self._varying:
            self.stepping.append(tap)
            for phase in (ZERO, *((jump + delay) % 1 for jump in sorted(self._jumps[tap]))):
                self.cuts.add(phase)
                self.source(tap, phase)
            return
        if delay * MOST_WINDOWS < 1:
            raise DiagramError(
                f"the model's dead time of {self.model.delays[tap]:g} between states is less than 1/{MOST_WINDOWS} of "
                f"the sample time {self.dt:g}. Leave it out, put a lag of that length in its place, or sample faster"
            )
        self._windows[tap] = []
        longest = min(delay, ONE / self.resolution.parts)  # a window must be full before it begins to come out
        going_in, coming_out = self._ends
        ends = {*self._jumps[tap], *going_in, *((phase - delay) % 1 for phase in (ZERO, *coming_out)), ONE}
        for first, last in itertools.pairwise(sorted(ends)):
            count = math.ceil((last - first) / longest)
            for start, end in itertools.pairwise(first + (last - first) * k / count for k in range(count + 1)):
                self._windows[tap].append(line := Line(self._first[tap], start, end))
                self._keep(line, math.floor(start + delay))
                self.cuts |= {start, (start + delay) % 1}
        for feeder in self.model.feeders[tap]:
            self._follow(feeder)
