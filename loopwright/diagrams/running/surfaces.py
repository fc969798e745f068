"""Examining the crossings that chatter: which of them lie on one surface, and how their switch acts on it."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from loopwright.compiler.tracing.graph import Floats
from loopwright.compiler.tracing.linking import Linker, Program
from loopwright.diagrams.assembly.equations import Equations
from loopwright.diagrams.assembly.evaluation import Pass
from loopwright.diagrams.assembly.latches import Latches
from loopwright.diagrams.assembly.modes import Member, Surface
from loopwright.solvers.scheduler.native import EPS
from loopwright.solvers.scheduler.state import STATES, TIME

Sides = Mapping[int, float]


class Probe:
    """A diagram's crossings and slopes near an instant, for any state and any sides.

    memory, sizes: those of the run, and of its states.
    """

    def __init__(self, equations: Equations, linker: Linker, released: Collection[int], memory: Floats) -> None:
        from loopwright.compiler.tracing.derivatives import jacobian

        self._equations, self._linker, self.memory, layout = equations, linker, memory, equations.layout
        self._flow = Pass(equations.builder, at_instant=False, latched=True, forced=dict.fromkeys(released))
        self._released, self._n, self._sections = list(released), len(layout.crossings), layout.sections
        crossings, nx = equations.watched_crossings(self._flow), layout.totals.x
        self._matrix = jacobian(equations.trace(crossings), [*range(STATES, STATES + nx), TIME])
        values = equations.trace(crossings + self._flow.gather("derivative"))
        programs = Program.compile(values=values, gradients=self._matrix.trace)
        self._values, self._gradients = (linker.function(program) for program in programs.values())
        self.sizes = np.ones(nx)
        self._results: dict[Latches, Callable[[Floats], Floats]] = {}

    def _point(self, x: Floats, sides: Sides) -> Floats:
        point = self.memory.copy()
        point[self._sections["x"]] = x
        point[self._sections["side"]][list(sides)] = list(sides.values())
        return point

    def crossings(self, x: Floats, sides: Sides) -> Floats:
        return self._values(self._point(x, sides))[: self._n]

    def slope(self, x: Floats, sides: Sides) -> Floats:
        return self._values(self._point(x, sides))[self._n :]

    def gradients(self, x: Floats, sides: Sides) -> Floats:
        """A row for each crossing: by the states, then by time."""
        return np.nan_to_num(self._matrix.dense(self._gradients(self._point(x, sides))), posinf=0, neginf=0)

    def results(self, latches: Latches, x: Floats, sides: Sides) -> Floats:
        """What the method with these latches gives."""
        if latches not in self._results:
            trace = self._equations.trace(self._flow.frozen(latches).results)
            self._results[latches] = self._linker.function(Program.compile(results=trace)["results"])
        return self._results[latches](self._point(x, sides))

    def rate(self, crossing: int, x: Floats, sides: Sides) -> float:
        return float(self.gradients(x, sides)[crossing] @ np.append(self.slope(x, sides), 1.0))

    def rounding(self, crossing: int, x: Floats) -> float:
        """How uncertain a crossing is for the last digits of the states and of time."""
        return float(EPS * abs(self.gradients(x, {})[crossing]) @ abs(np.append(1e3 * x, 16 * self.memory[TIME])))

    def _normal(self, crossing: int, x: Floats, sides: Sides) -> Floats:
        """The least change of the state that raises the crossing by one."""
        gradient = self.gradients(x, sides)[crossing, :-1]
        scaled = gradient * self.sizes
        if not scaled.any():
            return 0 * x
        direction = self.sizes * (scaled / abs(scaled).max())
        return direction / (gradient @ direction)

    def moved(self, crossing: int, x: Floats, sides: Sides, level: float = 0.0) -> Floats:
        """The nearest state at which the crossing has that value."""
        return x + self._normal(crossing, x, sides) * (level - self.crossings(x, sides)[crossing])

    def stopped(self, crossing: int, x: Floats, sides: Sides, push: Floats, rate: float = 0.0) -> Floats:
        """The state, moved in the direction of `push` until the crossing changes at that rate."""
        push = push / abs(push / self.sizes).max()
        now = self.rate(crossing, x, sides)
        for _ in range(3):
            gain = self.rate(crossing, x + 2**-10 * push, sides) - now
            if now == rate or not abs(gain) > 0:
                break
            x = x + 2**-10 * push / gain * (rate - now)
            now = self.rate(crossing, x, sides)
        return x

    def _settled(self, x: Floats, fixed: Sides) -> Floats | None:
        """The sides at a state, with some of them given. None if they go round in a circle."""
        sides = self._point(x, fixed)[self._sections["side"]]
        kept = [*fixed, *self._released]
        for _ in range(20):
            new = np.sign(np.nan_to_num(self.crossings(x, dict(enumerate(sides)))))
            new[kept] = sides[kept]
            if np.array_equal(new, sides):
                return sides
            sides = new
        return None

    def _parallel(self, gradients: Floats, leader: int) -> NDArray[np.bool_]:
        """Which rows are multiples of the leader's."""
        pivot = np.argmax(abs(gradients[leader, :-1] * self.sizes))
        multiples = np.outer(gradients[:, pivot] / gradients[leader, pivot], gradients[leader])
        return (gradients[:, pivot] != 0) & np.isclose(gradients, multiples, rtol=1e-6, atol=0).all(axis=1)

    def switch(
        self, leader: int, x: Floats, reach: float, taken: Sides, apart: float, bias: int
    ) -> tuple[Surface, Floats] | None:
        """The surface on which a crossing switches, and the state put on it. None if it has no effect on the states.

        reach: a value of the crossing that is clear of the chatter.
        taken: the sides of the crossings that belong to other surfaces.
        apart: the value of the crossing, up and down, at which the two sides are evaluated.
        bias: 1 or -1 moves both that way, so that one is on the surface itself. A limit may forbid the other side.
        """
        gradients = self.gradients(x, taken)
        if not gradients[leader, :-1].any():
            return None
        on = self.moved(leader, x, taken)
        offset = self.moved(leader, x, taken, reach) - on
        # Another surface that passes through the same point does not switch with this one.
        is_near = abs(self.crossings(on, taken)) < 2 * abs(gradients[:, :-1] @ offset)
        others = np.flatnonzero(is_near & ~self._parallel(gradients, leader)).tolist()
        fixed = {k: self.memory[self._sections["side"]][k] for k in others} | dict(taken)
        members = self._members(leader, on, offset, fixed)
        low, high = _corners(members, taken)
        # Two digits are enough, and let later runs use the programs that this one compiles.
        aside = np.array([float(f"{change:.1e}") for change in self._normal(leader, x, taken) * apart])
        on = on + bias * aside
        push = self.slope(on + aside, high) - self.slope(on - aside, low)
        if not (members and push.any() and np.isfinite(push).all()):
            return None
        parts = gradients[leader, :-1] * push
        if abs(parts.sum()) > 1e-9 * abs(parts).sum():
            shifts = tuple((i, aside.item(i)) for i in np.flatnonzero(aside).tolist())
            return Surface(leader, members, 1, (), shifts), on
        if apart:
            return None
        moving = self.stopped(leader, on, low, push, abs(self.rate(leader, x, low)) or reach)
        on = self.stopped(leader, on, low, push)
        return Surface(leader, self._members(leader, on, offset + moving - on, taken), 2), on

    def _members(self, leader: int, on: Floats, offset: Floats, fixed: Sides) -> tuple[Member, ...]:
        # Beyond a limit there may be no consistent sides. The limit itself then stands for that side.
        found = [self._settled(on + sense * offset, fixed) for sense in (-1, 1)]
        low, high = (self._settled(on, fixed) if sides is None else sides for sides in found)
        if low is None or high is None or low[leader] == high[leader]:
            return ()
        corners = [dict(enumerate(sides)) for sides in (low, high)]
        at_low, at_high = (np.sign(self.crossings(on, sides)) for sides in corners)
        follows = (at_low == low) & (at_high == high) & (low != high)
        is_along = self._parallel(self.gradients(on + offset, corners[1]), leader) & (at_low != at_high)
        crossings = [k for k in np.flatnonzero((low != high) | is_along).tolist() if k not in fixed]
        return tuple(Member(k, float(low[k]), float(high[k]), bool(follows[k])) for k in crossings)

    def contact(
        self, leader: int, x: Floats, group: Collection[int], flight: Sides, kick: Floats
    ) -> tuple[Surface, Floats] | None:
        """The surface off which a crossing bounces, and the state at rest on it. None if no kick acts on its rate.

        group: the crossings that chatter with it.
        flight: their sides between the bounces.
        """
        gradients, rate = self.gradients(x, flight), self.rate(leader, x, flight)
        kick = np.where(abs(kick / self.sizes) > 1e-6 * abs(kick / self.sizes).max(), kick, 0.0)
        for i in np.flatnonzero(kick):
            if self.rate(leader, x + kick * (np.arange(len(x)) == i), flight) == rate:
                kick[i] = 0.0
        if not (kick.any() and gradients[leader, :-1].any()) or gradients[leader, :-1] @ kick:
            return None
        on = self.stopped(leader, self.moved(leader, x, flight), flight, kick)
        is_own = self._parallel(gradients, leader) | ~gradients.any(axis=1)
        above = self.moved(leader, x, flight, flight[leader] * 1e-6 * float(abs(gradients[leader, :-1]) @ self.sizes))
        is_own |= self._parallel(self.gradients(above, flight), leader)
        members = tuple(Member(k, flight[k], flight[k], False) for k in sorted(group) if is_own[k])
        # It is of the size of the slopes, to which it is added.
        size = 16.0 ** round(math.log(abs(self.slope(on, flight)[kick != 0]).max() or 1.0, 16))
        direction = [(i, size * float(f"{kick[i] / abs(kick).max():.9g}")) for i in np.flatnonzero(kick).tolist()]
        return Surface(leader, members, 2, tuple(direction)), on

    def interact(self, surfaces: Sequence[Surface], x: Floats) -> bool:
        """Whether the effects of the switches do not add up."""
        low, high = _corners([member for surface in surfaces for member in surface.members], {})
        alone = [self.slope(x, _corners(surface.members, low)[1]) for surface in surfaces]
        first, last = self.slope(x, low), self.slope(x, high)
        miss = last - first - sum(slope - first for slope in alone)
        return bool(np.any(abs(miss) > 1e-10 * functools.reduce(np.add, map(abs, alone), abs(first))))


def _corners(members: Sequence[Member], others: Sides) -> tuple[Sides, Sides]:
    low, high = {m.crossing: m.low for m in members}, {m.crossing: m.high for m in members}
    return {**others, **low}, {**others, **high}
