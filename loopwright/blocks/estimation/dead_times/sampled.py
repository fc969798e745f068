"""One period of a model with dead times: the method of steps, written as a trace."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from loopwright.blocks.contract import Signal
from loopwright.blocks.estimation.dead_times.lines import ZERO, Line, Lines
from loopwright.blocks.estimation.dead_times.model import Delayed
from loopwright.blocks.estimation.dead_times.resolution import fine_lines
from loopwright.blocks.estimation.equations import Equations, joined
from loopwright.compiler.tracing.graph import Floats
from loopwright.errors import DiagramError
from loopwright.solvers.flow_slopes import differentiable_flow

MOST_STATES = 2000


class Sampled:
    """The next x = f(t, x, u) and y = h(t, x, u), for an input that is held over each period.

    Here x is the model's own state, and then what is in the delay lines. x0 has those filled with their history.
    """

    def __init__(self, model: Delayed, dt: float, like: Sampled | None = None) -> None:
        """like: another form of the same model, whose states are to mean the same."""
        self.model, self.dt, self.own = model, dt, len(model.x0)
        lines: Lines = Lines(model, dt, like.lines.resolution) if like else fine_lines(model, dt)
        self.lines: Lines = lines
        if lines.size > MOST_STATES:
            raise DiagramError(
                f"at a sample time of {dt:g}, the model's dead times would take more than {MOST_STATES:,} states. "
                "Sample more slowly"
            )
        self.x0 = joined(model.x0, self.filled(model.history))
        self.f = self._traced(_Period.next_state)
        self.h = self._traced(_Period.outputs)

    def filled(self, values: Floats, slopes: float = 0.0) -> Floats:
        """The lines with each tap at a value, and the further terms of its polynomials at `slopes` times that."""
        parts = [
            np.tile(values[line.tap] * np.append(1.0, [slopes] * (self.lines.width(line) - 1)), length)
            for line, length in self.lines.lengths.items()
        ]
        return np.concatenate([np.zeros(0), *parts])

    def _traced(self, method: Callable[[_Period], Signal]) -> Equations:
        return Equations.of(lambda t, x, u: method(_Period(self, t, x, u)), 1, len(self.x0), len(self.model.u0))

    @functools.cached_property
    def midway(self) -> Equations:
        """(u, w) in the middle of the period, as a function of (t, x, u)."""
        return self._traced(_Period.midway)

    @functools.cached_property
    def piece(self) -> Callable[..., tuple[Signal, Any]]:
        """Integrates between two cuts. It gives x, and for each curved tap what that adds to its window's terms.

        It takes x; t and the time that passes; u; the stepping values; and for the curved taps the terms that come
        out, and the spans of [-1, 1] that the piece covers in the windows that come out and in those that fill.
        """
        model, lines, n = self.model, self.lines, self.own
        curved, terms = lines.curved, lines.resolution.terms
        with np.errstate(all="ignore"):
            usual = np.fmax(abs(model.taps(0.0, model.x0, model.u0, model.history)), abs(model.history))[curved]
        # Small values tighten the absolute tolerance.
        unit = joined(abs(model.x0).clip(max=1), np.repeat(usual, terms))
        unit = np.where((unit > 1e-30) & np.isfinite(unit), unit, 1.0)

        def slope(s: Any, scaled: Signal, times: Signal, u: Signal, held: Signal, past: Signal, spans: Signal) -> Any:
            t, x, w = times[0] + s[0] * times[1], scaled[:n] * unit[:n], list(model.history)
            for tap, value in zip(lines.stepping, held):
                w[tap] = value
            for tap, row, span in zip(curved, past.reshape(-1, terms), spans.reshape(-1, 4)):
                w[tap] = row @ _legendre(span[0] + s[0] * span[1], terms)
            taps = model.taps(t, x, u, *w)
            growth = [
                _legendre(span[2] + s[0] * span[3], terms) * (np.arange(terms) + 0.5) * (taps[tap] * span[3])
                for tap, span in zip(curved, spans.reshape(-1, 4))
            ]
            return joined(model.f(t, x, u, *w) * times[1], *growth) / unit

        sizes = len(unit), 2, len(model.u0), len(lines.stepping), len(curved) * terms, len(curved) * 4
        path = Equations(differentiable_flow(Equations.of(slope, 1, *sizes).trace), sizes)

        def piece(x: Signal, *others: Any) -> tuple[Signal, Any]:
            end = path(x / unit[:n], np.zeros(len(unit) - n), *others) * unit
            return end[:n], end[n:].reshape(-1, terms)

        return piece


def _legendre(at: Any, terms: int) -> Signal:
    values = [1.0, at]
    for k in range(1, terms - 1):
        values.append(((2 * k + 1) * at * values[k] - k * values[k - 1]) / (k + 1))
    return joined(*values)


def _span(line: Line, phase: Fraction, length: Fraction) -> tuple[float, float]:
    """Where a stretch of time begins in a window that runs from -1 to 1, and how long it is there."""
    assert line.end is not None
    half = (line.end - line.start) / 2
    return float((phase % 1 - line.start) / half - 1), float(length / half)


class _Period:
    """The values within one period, while it is traced."""

    def __init__(self, sampled: Sampled, t: Any, x: Signal, u: Signal) -> None:
        self.sampled, self.model, self.lines, self.t, self.u = sampled, sampled.model, sampled.lines, t[0], u
        self.states, self.new = {ZERO: x[: sampled.own]}, dict[Line, Signal]()
        self.past, start = {}, sampled.own  # a row for each period, the latest first
        for line, length in self.lines.lengths.items():
            width = self.lines.width(line)
            self.past[line], start = x[start : start + length * width].reshape(length, width), start + length * width

    def _taken(self, line: Line, age: int) -> Signal:
        """What a line took in so many periods ago."""
        if age:
            return self.past[line][age - 1]
        if line not in self.new:
            point = self._point(line.start, self.model.feeders[line.tap])
            self.new[line] = self.model.taps(*point)[line.tap : line.tap + 1]
        return self.new[line]

    def _value(self, tap: int, phase: Fraction, line: Line, age: int) -> Any:
        if line.end is None:
            return self._taken(line, age)[0]
        at, _ = _span(line, phase - self.lines.delays[tap], ZERO)
        return self._taken(line, age) @ _legendre(at, self.lines.resolution.terms)

    def _point(self, phase: Fraction, taps: list[int]) -> tuple[Any, ...]:
        """(t, x, u, *w) at a phase. Only these entries of w are right, and x only at a cut."""
        w = list(self.model.history)
        for tap in taps:
            w[tap] = self._value(tap, phase, *self.lines.source(tap, phase))
        t = self.t + float(phase) * self.sampled.dt if phase and self.model.moving else self.t
        return t, self.states.get(phase, self.states[ZERO]), self.u, *w

    def outputs(self) -> Signal:
        taps = self.model.delayed_in(slice(self.sampled.own, -len(self.model.delays)))
        return self.model.h(*self._point(ZERO, taps))

    def midway(self) -> Signal:
        self._integrate()
        middle = Fraction(1, 2)
        _, _, u, *w = self._point(middle, self.lines.stepping)
        for tap in self.lines.curved:
            w[tap] = self._value(tap, middle, *self.lines.window(tap, middle))
        return joined(u, *w)

    def _integrate(self) -> Signal:
        lines, dt, x = self.lines, self.sampled.dt, self.states[ZERO]
        for start, end in itertools.pairwise(sorted(lines.cuts)):
            held = [self._taken(*lines.source(tap, start)) for tap in lines.stepping]
            past, spans, filling = [], list[float](), [lines.filling(tap, start) for tap in lines.curved]
            for tap, into in zip(lines.curved, filling):
                out, age = lines.window(tap, start)
                past.append(self._taken(out, age))
                spans += *_span(out, start - lines.delays[tap], end - start), *_span(into, start, end - start)
            times = self.t + float(start) * dt, float(end - start) * dt
            x, added = self.sampled.piece(x, *times, self.u, *held, *past, *spans)
            self.states[end] = x
            for line, terms in dict(zip(filling, added)).items():
                self.new[line] = self.new[line] + terms if line in self.new else terms
        return x

    def next_state(self) -> Signal:
        model = self.model
        x = self._integrate() if model.moving else model.f(*self._point(ZERO, model.delayed_in(slice(len(model.x0)))))
        shifted = [(self._taken(line, 0), rows[:-1]) for line, rows in self.past.items() if len(rows)]
        return joined(x, *itertools.chain(*shifted))
