"""Equilibria that lie on switches, as that of a body which friction holds, or of a room with an on-off heater.

On a surface the equations of its two sides are averaged (A. F. Filippov, 1988). The share of the high side is one more
unknown, and that the surface's level is zero is one more condition. Each side is evaluated just beside the surface, so
every switch that lies on it, or follows from it, goes along.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from loopwright.compiler.tracing.graph import Floats
from loopwright.compiler.tracing.rounding import EPS
from loopwright.solvers.equilibrium import Conditions, Function, Search, Solution

MOST_INTERACTING = 4  # surfaces; the effects of more must add up
BESIDE_ZERO = 1e-150


class Switches(NamedTuple):
    """levels: for each switch, a value that is zero where it changes.

    terms: the size of the terms of each level.
    n_flowing: how many of the first unknowns, and of the first residuals, belong to continuous states.
    """

    levels: Function
    gradients: Function
    terms: Function
    n_flowing: int


class Surfaces:
    """Some of the switches, with the state on them. Its unknowns are those of the plain conditions, then the shares."""

    def __init__(self, plain: Conditions, switches: Switches, chosen: Sequence[int]) -> None:
        self._plain, self._switches, self.chosen = plain, switches, list(chosen)
        n, m = len(plain.lower), len(chosen)
        every = itertools.product((False, True), repeat=m)
        self._is_high = np.array(list(every)) if m <= MOST_INTERACTING else np.eye(m + 1, m, -1, dtype=bool)
        self._n, self._latest = n, (np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0))
        self.conditions = plain
        if m:
            holdups = np.pad(plain.holdups, ((0, 0), (0, m)))
            bounds = np.append(plain.lower, np.zeros(m)), np.append(plain.upper, np.ones(m))
            parts = (self._residual, self._jacobian, self._terms, plain.opaque, holdups, plain.offsets)
            self.conditions = Conditions(*parts, *bounds, n_shares=m)

    def _levels(self, x: Floats) -> Floats:
        levels = self._switches.levels(x)[self.chosen]
        return np.where(abs(levels) < BESIDE_ZERO**1.5, 0.0, levels)  # a crossing is kept just off zero

    def _normals(self, x: Floats) -> Floats:
        return self._switches.gradients(x)[self.chosen, : self._switches.n_flowing]

    def beside(self, x: Floats, senses: Floats) -> Floats:
        """For each row of senses, a point next to the surfaces: 1 is just above one, and -1 below. NaN if none is."""
        x, nowhere = x[: self._n].copy(), np.full((len(senses), self._n), np.nan)
        for _ in range(30):
            levels, normals = self._levels(x), self._normals(x)
            margins = 64 * EPS * self._switches.terms(x)[self.chosen] + BESIDE_ZERO
            if not np.isfinite(levels).all() or (pivots := _pivots(normals, x)) is None:
                break
            if (abs(levels) <= margins / 8).all():
                points, targets = np.tile(x, (len(senses), 1)), senses * margins
                points[:, pivots] += np.linalg.solve(normals[:, pivots], (targets - levels).T).T
                misses = np.array([self._levels(point) for point in points]) - targets
                return points if (abs(misses) <= abs(targets) / 2 + margins / 4).all() else nowhere
            x[pivots] -= np.linalg.solve(normals[:, pivots], levels)
        return nowhere

    def _weights(self, shares: Floats) -> Floats:
        if len(shares) > MOST_INTERACTING:
            return np.append(1 - shares.sum(), shares)
        return np.where(self._is_high, shares, 1 - shares).prod(axis=1)

    def corners(self, unknowns: Floats) -> tuple[Floats, Floats]:
        """The points at which each switch is on one side, and their weights in the average."""
        return self._sides(unknowns)[0], self._weights(unknowns[self._n :])

    def _sides(self, unknowns: Floats) -> tuple[Floats, Floats, Floats]:
        """The corners; and the residuals of each, extended along their tangents to the unknowns, with their slopes."""
        x = unknowns[: self._n]
        if not np.array_equal(x, self._latest[0]):
            points = self.beside(x, 2.0 * self._is_high - 1)
            slopes = np.nan_to_num([self._plain.jacobian(point) for point in points], posinf=0, neginf=0)
            values = [self._plain.residual(point) + matrix @ (x - point) for point, matrix in zip(points, slopes)]
            self._latest = (x.copy(), points, np.array(values), slopes)
        return self._latest[1:]

    def _effects(self, shares: Floats, values: Floats) -> Floats:
        """A row for each share: the slopes by it of the mean of the values at the corners."""
        own = np.eye(len(shares), dtype=bool)
        changes = [self._weights(np.where(k, 1.0, shares)) - self._weights(np.where(k, 0.0, shares)) for k in own]
        return np.array(changes) @ (values - values[0])

    def _residual(self, unknowns: Floats) -> Floats:
        values = self._sides(unknowns)[1]
        mean = values[0] + self._weights(unknowns[self._n :]) @ (values - values[0])
        return np.append(mean, self._levels(unknowns[: self._n]))

    def _jacobian(self, unknowns: Floats) -> Floats:
        shares, (_, values, slopes) = unknowns[self._n :], self._sides(unknowns)
        mean, effects = np.tensordot(self._weights(shares), slopes, 1), self._effects(shares, values)
        gradients = self._switches.gradients(unknowns[: self._n])[self.chosen]
        return np.block([[mean, effects.T], [gradients, np.zeros((len(gradients),) * 2)]])

    def _terms(self, unknowns: Floats) -> Floats:
        points, x = self._sides(unknowns)[0], unknowns[: self._n]
        terms = np.max([self._plain.terms(point) for point in (*points, x)], axis=0)
        return np.append(terms, self._switches.terms(x)[self.chosen])

    def shares(self, x: Floats) -> Floats:
        """Those that keep the levels still. They lie between 0 and 1 if the surfaces hold the state."""
        half, n = np.full(len(self.chosen), 0.5), self._switches.n_flowing
        if not self.chosen:
            return half
        unknowns, normals = np.append(x, half), self._normals(x)
        effects = self._effects(half, self._sides(unknowns)[1])
        pulls, rates = normals @ effects[:, :n].T, normals @ self._residual(unknowns)[:n]
        if not np.isfinite(pulls).all() or not np.isfinite(rates).all():
            return half
        lengths = abs(pulls).max(axis=1) + BESIDE_ZERO
        return half - np.linalg.lstsq(pulls / lengths[:, None], rates / lengths)[0]

    def attract(self, x: Floats) -> bool:
        """Whether each switch makes the rates jump, so that its level, or else the level's rate, is pulled to zero."""
        m, n, plain = len(self.chosen), self._switches.n_flowing, self._plain
        senses = np.vstack([2.0 * self._is_high - 1, np.ones(m)])
        points = self.beside(x, np.vstack([senses, 100 * senses]))
        if not np.isfinite(points).all():
            return False
        near, far = np.split(np.array([plain.residual(point) for point in points]), 2)
        noise = 1e-10 * np.max([plain.terms(point) for point in points[: len(senses)]], axis=0)
        changes, wider_changes = (self._effects(np.full(m, 0.5), values[:-1]) for values in (near, far))
        if m > MOST_INTERACTING and (abs(near[-1] - near[0] - changes.sum(axis=0)) > noise + BESIDE_ZERO**0.5).any():
            return False
        on, slopes = points[0], np.nan_to_num(plain.jacobian(points[0])[:n, :n], posinf=0, neginf=0)
        for k, (normal, change, wider) in enumerate(zip(self._normals(on), changes, wider_changes)):
            jump = np.where(abs(change) > np.maximum(0.7 * abs(wider), noise), change, 0.0)
            parts = normal * jump[:n]
            is_direct = abs(parts.sum()) > 1e-9 * abs(parts).sum()
            if not (parts.sum() if is_direct else normal @ slopes @ jump[:n]) < 0:
                return False
            # A switch that moves its own level, as a relay with hysteresis does, goes round a cycle.
            remembered = np.zeros(len(on))
            remembered[n : len(plain.offsets)] = jump[n : len(plain.offsets)]
            if any(self._levels(on + sense * remembered)[k] != self._levels(on)[k] for sense in (-1, 1)):
                return False
        return True


class Rest(NamedTuple):
    """An equilibrium on some surfaces, with the search that found it."""

    surfaces: Surfaces
    search: Search
    solution: Solution


class SwitchedSearch:
    """Looks for an equilibrium on the switches. Use it where NumPy's warnings are off."""

    def __init__(self, conditions: Conditions, switches: Switches, guess: Floats) -> None:
        self._conditions, self._switches = conditions, switches
        self._guess = np.clip(guess, conditions.lower, conditions.upper)

    def _surfaces(self, chosen: Sequence[int]) -> Surfaces:
        return Surfaces(self._conditions, self._switches, chosen)

    def holding(self) -> Surfaces:
        """The surfaces on which the guess lies, and on which a run from it would stay."""
        x, chosen = self._guess, list[int]()
        is_on = abs(self._switches.levels(x)) <= 1e-9 * self._switches.terms(x) + BESIDE_ZERO
        for k in np.flatnonzero(is_on).tolist():
            chosen += [k] * self._surfaces([*chosen, k]).attract(x)
        while (excess := abs(self._surfaces(chosen).shares(x) - 0.5) - 0.5).max(initial=0) > 1e-9:
            del chosen[excess.argmax()]
        return self._surfaces(chosen)

    def _attempt(self, surfaces: Surfaces, start: Floats) -> Rest:
        shares = surfaces.shares(start)
        search = Search(surfaces.conditions, np.append(self._guess, shares))
        return Rest(surfaces, search, search.nearest(np.append(start, shares)))

    def where_held(self) -> Rest | None:
        """What is stuck at the guess stays stuck, if that settles the matter."""
        surfaces = self.holding()
        rest = self._attempt(surfaces, self._guess) if surfaces.chosen else None
        return rest if rest and _is_true(rest) and not rest.search.undetermined(rest.solution) else None

    def solve(self) -> Rest | None:
        held = self.holding().chosen
        return self._walk(self._guess, held) or self._walk(Search(self._conditions, self._guess).drifted(), [])

    def _walk(self, x: Floats, chosen: list[int]) -> Rest | None:
        """Takes on the surface at which Newton's method stops, and leaves one whose share has run out."""
        tried: set[tuple[object, ...]] = set()
        for _ in range(10 + 4 * len(self._switches.levels(x))):
            rest = self._attempt(self._surfaces(chosen), x)
            if _is_true(rest):
                return rest
            x, shares = np.split(rest.solution.point, [len(x)])
            if (spent := (shares <= 0) | (shares >= 1)).any():
                (x,) = rest.surfaces.beside(x, np.where(spent, 2 * shares - 1, 0.0)[None])
                chosen = list(itertools.compress(chosen, ~spent))
                continue
            for k in self._next(x, rest.surfaces.conditions.residual(rest.solution.point)):
                surfaces = self._surfaces([*chosen, k])
                (on,) = surfaces.beside(x, np.zeros((1, len(chosen) + 1)))
                place = f"{self._switches.gradients(on)[k] @ on:.6g}"  # a staircase has many edges
                key = (frozenset(surfaces.chosen), place, np.sign(self._switches.levels(on)).tobytes())
                if k not in chosen and key not in tried and surfaces.attract(on):
                    tried.add(key)
                    x, chosen = on, surfaces.chosen
                    break
            else:
                break
        return None

    def _next(self, x: Floats, rates: Floats) -> list[int]:
        """The switches that the state is on or is heading for, the soonest first; and then the others."""
        levels, n = self._switches.levels(x), self._switches.n_flowing
        normals = self._switches.gradients(x)[:, :n]
        times = np.nan_to_num(-levels / (normals @ rates[:n]), nan=np.inf)
        times[abs(levels) <= 1e-6 * self._switches.terms(x)] = 0.0
        return [k for k in np.lexsort((abs(times), times < 0)).tolist() if normals[k].any()]


def _is_true(rest: Rest) -> bool:
    return rest.solution.found and bool(rest.surfaces.chosen) and rest.surfaces.attract(rest.solution.point)


def _pivots(normals: Floats, x: Floats) -> list[int] | None:
    """For each surface, a state that moves its level. None if they are not independent."""
    rows, pivots = normals.copy(), []
    for k, row in enumerate(rows):
        if not (row.any() and np.isfinite(row).all()):
            return None
        pivots.append(int(np.argmax(abs(row) * (abs(x[: len(row)]) + 1e-100))))
        left = rows[k + 1 :] - np.outer(rows[k + 1 :, pivots[-1]] / row[pivots[-1]], row)
        rows[k + 1 :] = np.where(abs(left) > 1e-9 * abs(rows[k + 1 :]), left, 0.0)
    return pivots
