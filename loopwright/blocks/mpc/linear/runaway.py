"""Noticing that a loop runs away, from the costs of its plans."""

from __future__ import annotations

import math

LEAST_WINDOWS = 5
GROWTH = 1e4  # of the cost, so a hundredfold of the signals


class Runaway:
    """The highest cost in each window of time must rise, far, and at a rate that does not flag as a ramp's would."""

    def __init__(self, window: float) -> None:
        self.is_seen = False
        self._window, self._end, self._peak = window, -math.inf, 0.0
        self._rising: list[float] = []  # the logarithms of the last peaks

    def note(self, t: float, cost: float) -> bool:
        if t >= self._end:
            level = math.log(self._peak) if self._peak > 0 else -math.inf
            self._rising = [*self._rising, level] if self._rising and level > self._rising[-1] + 0.05 else [level]
            levels = [value for value in self._rising if value > -math.inf][1:]
            rise = levels[-1] - levels[0] if len(levels) >= LEAST_WINDOWS else 0.0
            self.is_seen = rise > math.log(GROWTH) and levels[-1] - levels[-2] > 0.8 * rise / (len(levels) - 1)
            self._end, self._peak = t + self._window, 0.0
        if cost > self._peak:
            self._peak = cost
        return self.is_seen
