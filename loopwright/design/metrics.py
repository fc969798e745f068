"""The usual figures of a step response."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from loopwright.errors import DiagramError


@dataclass(frozen=True)
class StepMetrics:
    """Times count from the step. A figure that does not apply is NaN.

    initial: the value at the step.
    final: the value at the end of the record.
    rise_time: from 10% to 90% of the way from initial to final.
    settling_time: until the signal stays within the band around `final`.
    overshoot: how far it goes past `final`, in its own units.
    peak: its furthest value in the direction of the step.
    peak_time: when that is reached.
    offset: final minus the setpoint.
    """

    initial: float
    final: float
    rise_time: float
    settling_time: float
    overshoot: float
    peak: float
    peak_time: float
    offset: float

    @property
    def overshoot_percent(self) -> float:
        """The overshoot as a percentage of the change from initial to final."""
        return 100 * self.overshoot / abs(self.final - self.initial) if self.final != self.initial else math.nan


def step_metrics(
    t: ArrayLike,
    y: ArrayLike,
    *,
    start: float | None = None,
    setpoint: float | None = None,
    band: float | None = None,
    sampled: bool = False,
) -> StepMetrics:
    """Measures the response `y` at the times `t`.

    start: the time of the step; by default the first.
    setpoint: where it should end, for the offset.
    band: the half-width of the settling band, in the signal's units; by default 2% of its change.
    sampled: if True, times are those of the samples; otherwise they are interpolated between them.
    """
    t, y = np.asarray(t, dtype=float), np.asarray(y, dtype=float)
    start = float(t[0]) if start is None and t.size else start
    if t.ndim != 1 or y.shape != t.shape or start is None or not start <= t[-1]:
        raise DiagramError("Step metrics need a signal of one value, its times, and a step that lies among them.")
    later = t > start
    initial = y[max(int(np.argmax(later)) - 1, 0)] if sampled and later.any() else np.interp(start, t, y)
    t, y = np.append(0.0, t[later] - start), np.append(initial, y[later])
    if not np.isfinite(y).all():
        return StepMetrics(float(y[0]), float(y[-1]), *[math.nan] * 6)
    final, change = float(y[-1]), float(y[-1] - y[0])

    def passage(before: int, level: float) -> float:
        """When y passes the level, between that sample and the next."""
        share = 1.0 if sampled else (level - y[before]) / (y[before + 1] - y[before])
        return float(t[before] + share * (t[before + 1] - t[before]))

    def reaches(fraction: float) -> float:
        level = y[0] + fraction * change
        return passage(max(int(np.argmax((y - level) * change >= 0)), 1) - 1, level)

    band = 0.02 * abs(change) if band is None else band
    outside = np.flatnonzero(abs(y - final) > band)
    settling = passage(outside[-1], final + math.copysign(band, y[outside[-1]] - final)) if outside.size else 0.0
    peak = int(np.argmax(y * change if abs(change) > band else abs(y - final)))
    return StepMetrics(
        initial=float(y[0]),
        final=final,
        rise_time=reaches(0.9) - reaches(0.1) if abs(change) > band else math.nan,
        settling_time=settling,
        overshoot=abs(float(y[peak]) - final),
        peak=float(y[peak]),
        peak_time=float(t[peak]),
        offset=math.nan if setpoint is None else final - float(setpoint),
    )
