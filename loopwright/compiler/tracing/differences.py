"""Jacobians of code that cannot be traced, by differences whose steps suit the function, whatever its units."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from loopwright.compiler.tracing.graph import Floats
from loopwright.compiler.tracing.rounding import EPS

RELATIVE_STEP = 6e-6  # the cube root of the rounding error
# A smaller argument may be in small units, or may be next to nothing. Its size is then not trusted as its scale.
SMALL = 1e-2
NOTHING = 1e-60  # in any unit
ACCURACY = 1e-8
RUNG = 21.7  # from one step to the next; not a round number, so that their rounding errors are unrelated


def differences(function: Callable[[Floats], Any], point: Floats, wanted: tuple[int, ...]) -> Floats:
    """A Jacobian by central differences, or one-sided ones at the edge of the function's domain."""
    probe = _Probe(function, point)
    sizes = [abs(point.item(index)) for index in wanted]
    steps = [RELATIVE_STEP * max(size, SMALL) for size in sizes]
    with np.errstate(all="ignore"):
        slopes, bends = probe.slopes(wanted, steps)
        # The rounding error that each result is known to have. Terms that cancel inside the function add to it.
        terms = zip(probe.centre.tolist(), np.dot(sizes, abs(slopes)).tolist())
        noise = [EPS * (abs(value) + (moving if moving < math.inf else 0.0)) for value, moving in terms]
        for k, (index, size, step) in enumerate(zip(wanted, sizes, steps)):
            column = _Column(probe, index, size, step, slopes[k].tolist(), noise)
            if not column.is_plain(bends[k]):
                slopes[k] = column.search()
    return slopes.T


class _Probe:
    """A function around a point."""

    def __init__(self, function: Callable[[Floats], Any], point: Floats) -> None:
        self._function, self._point = function, point
        self.centre = np.array(function(point.copy()), dtype=float).ravel()

    def one_sided(self, indices: Sequence[int], steps: Sequence[float]) -> Floats:
        """A row for each argument and its step."""
        values, taken = np.empty((len(self.centre), len(indices)), order="F"), []
        for k, index in enumerate(indices):
            moved, start = self._point.copy(), self._point.item(index)
            moved[index] = end = start + steps[k]
            taken.append(end - start)
            try:
                values[:, k] = self._function(moved)
            except Exception:  # the function need not be defined anywhere but at the point
                values[:, k] = np.nan
        values -= self.centre[:, None]
        values /= taken
        return values.T

    def slopes(self, indices: Sequence[int], steps: Sequence[float]) -> tuple[Floats, Floats]:
        """The central differences, and by how much the one-sided ones differ."""
        both = self.one_sided([*indices, *indices], [*steps, *(-step for step in steps)])
        ahead, behind = both[: len(indices)], both[len(indices) :]
        mean, bends = (ahead + behind) * 0.5, ahead - behind
        if math.isnan(np.vdot(mean, mean)):
            return np.where(np.isnan(ahead), behind, np.where(np.isnan(behind), ahead, mean)), np.fmax(bends, 0)
        return mean, bends


class _Column(NamedTuple):
    """The slopes by one argument, as the usual step shows them."""

    probe: _Probe
    argument: int
    size: float
    step: float
    slopes: list[float]
    noise: list[float]

    def _at(self, step: float) -> list[float]:
        return self.probe.slopes([self.argument], [step])[0][0].tolist()

    def _is_blurred(self, step: float, tolerance: float) -> bool:
        share = tolerance * step
        return any(0 < share * abs(slope) < noise for slope, noise in zip(self.slopes, self.noise))

    def _is_alike_at(self, step: float) -> bool:
        return all(
            abs(other - slope) <= 10 * ACCURACY * abs(slope) + 8 * noise / step
            for other, slope, noise in zip(self._at(step), self.slopes, self.noise)
        )

    def is_plain(self, bends: Floats) -> bool:
        """Whether the usual step serves."""
        if self._is_blurred(self.step, 30 * ACCURACY):
            return False
        if self.size < SMALL:
            own = RELATIVE_STEP * self.size if self.size > NOTHING else 0.0
            if own and not self._is_alike_at(own):
                return False
            if not own or self._is_blurred(own, 1e-5):  # that step shows nothing
                is_straight = (abs(bends) <= 1e-5 * np.abs(self.slopes)).all()
                if not (is_straight and self._is_alike_at(self.step / RUNG)):
                    return False
        return not self._swallowed()

    def _swallowed(self) -> list[int]:
        """The results in which rounding has hidden the step: a long one shows a slope that is small enough for that."""
        if self.size and (any(self.slopes) or max(self.noise, default=0) < 1e-9 * self.step):
            return []
        doubts = [(k, 8 * noise / self.step) for k, noise in enumerate(self.noise) if noise and not self.slopes[k]]
        far = self.probe.one_sided([self.argument], [self.size / 16 or 1e4])[0].tolist() if doubts else []
        return [k for k, most in doubts if 0 < abs(far[k]) <= most]

    def search(self) -> list[float]:
        """Tries ever longer steps, until each slope has shown itself."""
        finest = RELATIVE_STEP * self.size if self.size > NOTHING else 1e-36
        if not np.isfinite(finest):
            return self.slopes
        ladders = [_Ladder(noise, self.step) for noise in self.noise]
        climbing, swallowed = dict(enumerate(ladders)), self._swallowed()
        for rung in range(math.floor(math.log(finest / self.step, RUNG)), 15):
            step = self.step * RUNG**rung
            slopes, bends = (part[0].tolist() for part in self.probe.slopes([self.argument], [step]))
            climbing = {k: ladder for k, ladder in climbing.items() if ladder.climb(step, slopes[k], abs(bends[k]))}
            if rung > 0 and not any(slopes[k] or k in swallowed for k in climbing):
                break
            if not climbing:
                break
        return [ladder.best(otherwise) for ladder, otherwise in zip(ladders, self.slopes)]


class _Ladder:
    """One slope, as seen with ever longer steps.

    Too short a step shows rounding, which is erratic, or which hides a term altogether. Too long a step straddles a
    feature of the function, whose effect grows and fades in regular ratios. Between the two the slope stays level.
    """

    def __init__(self, noise: float, usual: float) -> None:
        self._noise, self._usual = noise, usual
        self._steps: list[float] = []
        self._slopes: list[float] = []
        self._bends: list[float] = []
        self._changes: list[float] = []  # from each slope to the next; zero if rounding explains it

    def climb(self, step: float, slope: float, bend: float) -> bool:
        """Takes in the next rung, and tells whether a longer step could still be of use."""
        steps, slopes, bends, changes = self._steps, self._slopes, self._bends, self._changes
        if steps:
            change = slope - slopes[-1]
            is_real = abs(change) > 8 * (self._noise / steps[-1] + EPS * abs(slope))
            if is_real and steps[-1] >= self._usual and not any(slopes):  # it is flat here, and not further away
                return False
            changes.append(change if is_real else 0.0)
        steps.append(step)
        slopes.append(slope)
        bends.append(bend if bend > 8 * (self._noise / step + EPS * abs(slope)) else 0.0)
        if len(changes) > 2 and any(_are_in_ratio(changes[-3:], RUNG**-power) for power in (1, 2)):
            # A feature is fading from view. The steps that straddle it must go.
            while len(steps) > 2 and changes[-1] and (len(changes) < 2 or abs(changes[-1]) < abs(changes[-2])):
                del steps[-1], slopes[-1], bends[-1], changes[-1]
            return False
        if len(steps) < 3:
            return True
        is_curved = _are_in_ratio(bends[-3:], RUNG) or _are_in_ratio(changes[-2:], RUNG**2)
        if is_curved and slope and self._error(len(steps) - 3) < 1e-3:
            del steps[:-4], slopes[:-4], bends[:-4], changes[:-3]
            return self._error(len(steps) - 2) < self._error(len(steps) - 3) > ACCURACY / 100
        error = self._error(len(steps) - 2)
        is_past_best = steps[-3] >= self._usual and self._error(len(steps) - 3) < min(error, 1e-3)
        return steps[-2] < self._usual or (error > ACCURACY and not is_past_best)

    def _error(self, rung: int) -> float:
        """Of the slope at a rung, relatively."""
        slope, following = self._slopes[rung : rung + 2]
        error = abs(following - slope) + self._noise / self._steps[rung]
        return error / abs(slope) if slope and error < np.inf else np.inf if self._noise or following else 0.0

    def best(self, otherwise: float) -> float:
        errors = [self._error(rung) for rung in range(len(self._steps) - 1)]
        level = [k for k, error in enumerate(errors) if error <= 1e-3 and self._slopes[k]]
        if not level:
            return 0.0 if not any(self._slopes[:2]) and self._steps[0] < self._usual else otherwise
        # Of two levels, the earlier lacks a term that rounding has hidden.
        last = self._slopes[level[-1]]
        alike = [k for k in level if abs(self._slopes[k] - last) <= 3e-3 * abs(last)]
        return self._slopes[min(alike, key=errors.__getitem__)]


def _are_in_ratio(values: list[float], ratio: float) -> bool:
    return len(values) > 1 and all(a and abs(b / (a * ratio) - 1) < 0.03 for a, b in itertools.pairwise(values))
