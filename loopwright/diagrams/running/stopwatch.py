"""Adding up the steps of a run that is driven from outside."""

from __future__ import annotations

import math
from fractions import Fraction

from loopwright.solvers.scheduler.system import rational


class Stopwatch:
    """It sums exactly, so that many steps do not drift off the ticks."""

    def __init__(self) -> None:
        self._shown = self._duration = math.nan
        self._count, self._step, self._unit = 0, 0, 1

    def after(self, now: float, duration: float) -> float:
        if now != self._shown or duration != self._duration:
            if not duration:
                return now
            start = Fraction(self._count, self._unit) if now == self._shown else rational(now)
            self._duration, step = duration, rational(float(duration))
            self._unit = math.lcm(start.denominator, step.denominator)
            self._count, self._step = int(start * self._unit), int(step * self._unit)
        self._count += self._step
        self._shown = self._count / self._unit
        return self._shown
