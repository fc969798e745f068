"""Roots of the equations of an equilibrium, which may be singular, or more or fewer than their unknowns.

Where the equations leave a choice, the totals that the dynamics conserve make it. Every test compares a value with
another of the same unit, so the units do not matter.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from loopwright.compiler.tracing.graph import Floats
from loopwright.compiler.tracing.rounding import EPS
from loopwright.solvers.scaling import Scaled, scaled

Function = Callable[[Floats], Floats]
TOLERANCE = 1e-10
SINGULAR = 1e-14  # a singular value that is zero but for rounding, as a share of the largest
DOUBTFUL = 1e-7  # one that may be zero, if the slopes are differences
SPARSE_FROM = 300
MOST_STEPS = 3000  # in following the dynamics to their end
SHARES = np.concatenate([0.5 ** np.arange(20), 1e-6 * 0.1 ** np.arange(1, 25)])  # of a Newton step


@dataclass(frozen=True, eq=False)
class Conditions:
    """residual(x) = 0, with lower <= x <= upper. The first residuals are rates: those of `holdups @ x + offsets`.

    terms: the size of the terms that each residual is made of.
    opaque: whether some of those terms are hidden, as in Python code.
    offsets: they make each amount zero in the state whose totals are to be kept.
    n_shares: how many of the last unknowns only serve to average the sides of switches.
    """

    residual: Function
    jacobian: Function
    terms: Function
    opaque: bool
    holdups: Floats
    offsets: Floats
    lower: Floats
    upper: Floats
    n_shares: int = 0


class Solution(NamedTuple):
    """errors: each residual, as a share of its terms.

    imbalance: how far it is from the totals that it could keep.
    runaway: an unknown that has only gone so far that rounding hides the residual, if there is one.
    excused: the residuals that are only presumed to be rounding errors.
    """

    point: Floats
    errors: Floats
    imbalance: float = 0.0
    runaway: int | None = None
    excused: Sequence[int] = ()

    @property
    def worst(self) -> float:
        return float(np.max(np.nan_to_num(self.errors, nan=np.inf), initial=self.imbalance))

    @property
    def found(self) -> bool:
        return self.worst <= TOLERANCE and self.runaway is None


class Search:
    """Looks for an equilibrium from a guess. Use it where NumPy's warnings are off."""

    def __init__(self, conditions: Conditions, guess: Floats) -> None:
        self._conditions = conditions
        self._guess = self._within(guess)
        self._sizes = self._linearized(self._guess)[1].sizes
        self._totals = self._conserved(self._guess)

    def nearest(self, start: Floats) -> Solution:
        """Where Newton's method alone ends."""
        return self._newton(self._within(start))

    def drifted(self) -> Floats:
        """Roughly where the dynamics take the guess."""
        return self._drift(self._guess)

    def solve(self, follow: bool = False) -> Solution:
        """The root that Newton's method finds from the guess, stable or not; failing that, one from further away.

        follow: whether the states that share a conserved total are to end where the dynamics take them.
        """
        best = self._newton(self._guess)
        if follow and (end := self._follow(best)):
            return end
        for start in () if best.found else self._starts():
            if not len(self._totals) and not best.worst < np.inf:  # the guess was outside the domain
                self._totals = self._conserved(self._within(start))
            solution = self._newton(self._within(start))
            if solution.found and self._improves(solution, best):
                return solution
            best = best if best.worst < np.inf else solution
        return self._excused(best) if self._conditions.opaque and not best.found else best

    def _follow(self, root: Solution) -> Solution | None:
        """Integrates until the state is next to a root. Newton's method alone may find one that no run reaches."""
        from scipy.integrate import LSODA

        conditions, guess = self._conditions, self._guess
        sharing = self._totals[np.count_nonzero(self._totals, axis=1) > 1].any(axis=0)
        rates, slopes, durations = conditions.residual(guess), self._slopes(guess), conditions.holdups.diagonal()
        if not (sharing.any() and slopes.shape == conditions.holdups.shape == (len(durations),) * 2):
            return None
        is_linear = root.found and np.array_equal(slopes, self._slopes(root.point))
        if is_linear or not (durations.all() and rates.any() and np.isfinite(rates).all()):
            return None
        sizes, shortest = np.where(guess == 0, self._sizes, abs(guess)), np.min(self._sizes * durations / abs(rates))

        def rate(_: float, x: Floats) -> Floats:  # in shares of the sizes, and of the shortest time
            return shortest * conditions.residual(x * sizes) / (durations * sizes)

        def jacobian(_: float, x: Floats) -> Floats:
            return shortest * self._slopes(x * sizes) * sizes / (durations * sizes)[:, None]

        solver = LSODA(rate, 0.0, guess / sizes, 1e30, rtol=1e-8, atol=1e-11, jac=jacobian)
        point, peaks, due = guess, abs(guess), 1.0
        for step in range(MOST_STEPS):
            with warnings.catch_warnings(action="ignore"):
                has_failed = solver.step() is not None or not np.isfinite(solver.y).all()
            point = point if has_failed else solver.y * sizes
            peaks, is_last = np.maximum(peaks, abs(point)), has_failed or solver.t >= 1e30 or step == MOST_STEPS - 1
            if is_last or solver.t > due:
                due, end = 4 * solver.t, self.nearest(np.where(sharing | (not root.found), point, root.point))
                if end.found and (abs(end.point - point) <= 1e-4 * peaks)[sharing].all():
                    return end
            if is_last:
                break
        return None

    def _excused(self, failure: Solution) -> Solution:
        """A tiny rate that nothing changes may be the rounding error of hidden terms."""
        values, *beside = (self._conditions.residual(failure.point + share * self._sizes) for share in (0, 0.5, -0.5))
        faint = (failure.errors > TOLERANCE) & (abs(values) <= 1e-14) & (values == beside).all(axis=0)
        return failure._replace(errors=np.where(faint, 0.0, failure.errors), excused=np.flatnonzero(faint).tolist())

    def _improves(self, solution: Solution, failure: Solution) -> bool:
        """Far enough away, any residual is small beside its terms. It must be small beside what was left before."""
        if not failure.worst < np.inf:
            return True
        new, old = (abs(self._conditions.residual(attempt.point)) for attempt in (solution, failure))
        terms, local = self._linearized(solution.point)
        unmet = failure.errors > TOLERANCE
        has_underflowed = (terms == 0) & ~local.matrix.any(axis=1) & (old < 1e-60)
        if failure.runaway is not None and not local.matrix[:, failure.runaway].any():
            return False
        return not (unmet & ((new + EPS * terms > 1e-3 * old) | has_underflowed)).any()

    def undetermined(self, solution: Solution) -> list[int]:
        """The unknowns that differ in other equilibria next to this one, those that differ most first.

        States that are still at their guesses do not count: they would stay there. Nor do those that have come to
        the edge of a range in which they rest.
        """
        point = solution.point
        _, local = self._linearized(point)
        totals, missed = self._balances(point, local, every=True)
        # Totals that the conditions do not let it keep decide nothing.
        is_balanced = bool(np.max(abs(missed), initial=0) <= 1e-8)
        directions = _null_space(np.vstack([local.matrix, totals]) if is_balanced else local.matrix, DOUBTFUL)
        is_input = np.count_nonzero(self._conditions.holdups, axis=0) == 0
        n_own = len(point) - self._conditions.n_shares
        counts = is_input | (abs(point - self._guess) > 1e-9 * local.sizes)
        is_input[n_own:] = counts[n_own:] = False
        if not len(directions) or not (abs(directions[:, counts]) > 1e-6).any():
            return []
        mixed = np.random.default_rng(0).uniform(0.5, 1, len(directions)) @ directions
        for direction in (mixed, *directions[:4]):
            found = []
            for share in (1e-3, -1e-3):
                other = self._newton(self._within(point + share * local.sizes * direction), balance=is_balanced)
                moves = abs(other.point - point) / local.sizes
                found += [moves] * bool(other.found and (counts & (moves > 1e-5)).any())
            if len(found) == 2 or (found and (is_input & (found[0] > 1e-5)).any()):
                return [int(k) for k in np.argsort(-found[0][:n_own].round(7), kind="stable") if found[0][k] > 1e-5]
        return []

    def _within(self, point: Floats) -> Floats:
        return np.clip(point, self._conditions.lower, self._conditions.upper)

    def _slopes(self, point: Floats) -> Floats:
        return np.nan_to_num(self._conditions.jacobian(point), posinf=0, neginf=0)

    def _linearized(self, point: Floats) -> tuple[Floats, Scaled]:
        """The size of each residual's terms, and the Jacobian."""
        slopes, terms = self._slopes(point), np.nan_to_num(self._conditions.terms(point))
        if self._conditions.opaque:
            terms = terms + abs(slopes) @ abs(point)
        return terms, scaled(slopes, point, terms)

    def _conserved(self, point: Floats) -> Floats:
        """Rows of weights for which the weighted sum of the rates is zero, not at the point alone but all around it."""
        n = len(self._conditions.offsets)
        none = np.zeros((0, n))
        if not n:
            return none
        terms, local = self._linearized(point)
        random = np.random.default_rng(0)
        reach = np.where(point == 0, local.sizes, point) * 0.01
        reach = np.where(self._within(point + reach) == point, -reach, reach)
        nearby = [self._within(point + reach * random.random(len(point))) for _ in range(2 * n + 8)]
        # The slopes tell cheaply that there is none; but not those at the point itself, which may be on a corner.
        if n > 20 and not len(_null_space(self._linearized(nearby[0])[1].matrix[:n].T, DOUBTFUL)):
            return none
        rates = np.array([self._conditions.residual(x)[:n] for x in nearby])
        rates = rates[np.isfinite(rates).all(axis=1)]
        if len(rates) < n + 2:
            return none
        lengths = np.maximum(terms[:n], abs(rates).max(axis=0))
        lengths = np.where(lengths > 0, lengths, local.lengths[:n])
        _, values, vectors = np.linalg.svd(rates / lengths, full_matrices=False)
        weights = _reduced(vectors[values <= 4 * EPS * (np.sqrt(len(rates)) + np.sqrt(n) + values[0])])
        return np.where(abs(weights) > 1e-11, weights, 0.0) / lengths

    def _balances(self, point: Floats, local: Scaled, every: bool = False) -> tuple[Floats, Floats]:
        """The slopes and errors of the totals, scaled; unless `every`, of those that the conditions leave open."""
        holdups, offsets = self._conditions.holdups, self._conditions.offsets
        slopes, errors = self._totals @ holdups * local.sizes, self._totals @ (holdups @ point + offsets)
        lengths = np.max(abs(slopes), axis=1, initial=0)
        slopes, errors = slopes[lengths > 0] / lengths[lengths > 0, None], errors[lengths > 0] / lengths[lengths > 0]
        if every or not len(slopes):
            return slopes, errors
        _, values, vectors = np.linalg.svd(local.matrix)
        # Each total that still holds takes one from the rank, even where the slopes are too rough to show it.
        weights = self._totals * local.lengths[: len(offsets)]
        leaks = abs(weights @ local.matrix[: len(offsets)]).max(axis=1) / abs(weights).max(axis=1)
        rank = min(int((values > SINGULAR).sum()), len(local.matrix) - int((leaks < 1e-4).sum()))
        mixtures, effects, _ = np.linalg.svd(slopes @ vectors[rank:].T, full_matrices=False)
        mixtures = mixtures[:, effects > 1e-9]
        return (slopes, errors) if mixtures.shape[1] == len(slopes) else (mixtures.T @ slopes, mixtures.T @ errors)

    def _step(self, matrix: Floats, target: Floats, point: Floats, sizes: Floats) -> Floats:
        """An unknown that is on a bound, and would leave it, is held there."""
        free, step = np.ones(len(point), dtype=bool), np.zeros(len(point))
        while free.any():
            step[free] = sizes[free] * _least_move(matrix[:, free], target)
            leaving = np.where(step < 0, point <= self._conditions.lower, point >= self._conditions.upper) & (step != 0)
            if not leaving.any():
                break
            free[leaving], step[leaving] = False, 0.0
        return step

    def _newton(self, point: Floats, balance: bool = True) -> Solution:
        residual, peaks = self._conditions.residual, abs(point)
        values = residual(point)
        if not np.isfinite(values).all():
            return Solution(point, np.where(np.isfinite(values), 0.0, np.nan))
        runaway, lows, stalls = None, np.inf, 0
        for _ in range(200):
            terms, local = self._linearized(point)
            totals, missed = self._balances(point, local) if balance else (local.matrix[:0], np.zeros(0))
            if local.matrix.any():
                blurred = EPS * local.sizes > 1e-3 * np.maximum(abs(point), self._sizes)
                runaway = next(iter(np.flatnonzero(blurred & (abs(point) > 2 * abs(self._guess))).tolist()), None)
            solution = Solution(point, _shares(values, terms), float(np.max(abs(missed), initial=0)), runaway)
            if not solution.worst or not len(point):
                break
            left = np.append(abs(values), solution.imbalance)
            lows, stalls = np.minimum(lows, left), 0 if (left < 0.98 * lows).any() else stalls + 1
            if stalls > 15:
                break
            distances = np.append(values / local.lengths, missed)
            step = self._step(np.vstack([local.matrix, totals]), -distances, point, local.sizes)
            # What tends to zero stays as large as its own terms, however small it gets.
            vanishing = (point != 0) & (abs(point) <= 1e-14 * peaks) & (abs(point + step) < 0.95 * abs(point))
            if vanishing.any() and solution.imbalance <= TOLERANCE:
                zeroed = self._within(np.where(vanishing, 0.0, point))
                trial = residual(zeroed)
                if np.isfinite(trial).all() and _shares(trial, self._linearized(zeroed)[0]).max() <= TOLERANCE:
                    point, values = zeroed, trial
                    continue
            noise = 8 * EPS * np.max(abs(step) / local.sizes) * local.sizes
            for share in SHARES[: 3 if solution.found else None]:
                moved = point + share * step
                moved = self._within(np.where(abs(moved) <= share * noise, 0.0, moved))
                trial = residual(moved)
                left = np.append(trial / local.lengths, missed + totals @ ((moved - point) / local.sizes))
                if np.linalg.norm(left) < (1 - 1e-4 * share) * np.linalg.norm(distances):
                    point, values = self._edge(point, values, moved, trial), trial
                    peaks = np.maximum(peaks, abs(point))
                    break
            else:
                break
        if not solution.found and self._conditions.opaque and self._is_noise(solution.point, step, local):
            return solution._replace(errors=np.zeros(len(values)))
        return solution

    def _edge(self, old: Floats, old_values: Floats, new: Floats, values: Floats) -> Floats:
        """Takes back the part of a step that lies beyond where all motion stops, as behind a check valve."""
        near, far, share = 0.0, 1.0, 0.999
        for _ in range(60 if old_values.any() and not values.any() else 0):
            if not self._conditions.residual(old + share * (new - old)).any():
                far = share
            elif far == 1.0:
                break
            else:
                near = share
            share = (near + far) / 2
        return new if far == 1.0 else old + far * (new - old)

    def _is_noise(self, point: Floats, step: Floats, local: Scaled) -> bool:
        """Whether a tiny step fails only since hidden terms have no more digits: a long one acts as it should."""
        if not step.any() or (abs(step) > TOLERANCE * np.maximum(abs(point), 1)).any():
            return False
        values, far = (self._conditions.residual(point + share * step) / local.lengths for share in (0, 1000))
        return bool(np.linalg.norm(far / 999 + values) <= 0.1 * np.linalg.norm(values))

    def _starts(self) -> Iterator[Floats]:
        guess = self._guess
        yield self._drift(guess)
        random, sizes = np.random.default_rng(0), np.where(guess == 0, self._sizes, abs(guess))
        for spread in (0.01, 0.1, 1.0, 10.0):
            yield guess + spread * sizes
            yield guess - spread * sizes
            yield guess + spread * sizes * random.standard_normal(len(guess))
        for spread in (1e-3, 1e3, 1e-6, 1e6, 1e-9, 1e9, 1e-12, 1e12):
            yield np.where(guess == 0, sizes, guess) * spread
        if (bounded := np.isfinite(width := self._conditions.upper - self._conditions.lower)).any():
            for share in (0.5, 0.25, 0.75, 0.05, 0.95):
                yield np.where(bounded, self._conditions.lower + share * width, guess)

    def _drift(self, point: Floats) -> Floats:
        """Follows the dynamics in ever longer implicit steps, which carries the point off the flat of a limit."""
        residual, holdups = self._conditions.residual, self._conditions.holdups
        values, n = residual(point), len(holdups)
        if not (np.isfinite(values).all() and values[:n].any() and holdups.any()):
            return point
        reach = self._sizes
        times = holdups @ reach / abs(values[:n])
        duration, slopes = 1e-3 * np.min(times, initial=1e30, where=times > 0), self._slopes(point)
        for _ in range(250):
            matrix = slopes.copy()
            matrix[:n] -= holdups / duration
            local = scaled(matrix, point, abs(values))
            moved = self._within(point + self._step(local.matrix, -values / local.lengths, point, local.sizes))
            step, trial = moved - point, residual(moved)
            # From one flat to the opposite one, it has leapt over what it seeks.
            leaps = (trial * values < 0) & ~slopes.any(axis=1)
            if leaps.any() or not np.isfinite(trial).all() or (abs(step) > 0.5 * np.maximum(abs(point), reach)).any():
                duration /= 4
                continue
            point, values, slopes, duration = moved, trial, self._slopes(moved), 2 * duration
            if (abs(values) <= 1e-8 * abs(slopes) @ abs(point)).all():
                break
        return point


def find_equilibrium(
    residual: Function, jacobian: Function, guess: Floats, moved_by: Sequence[tuple[int, int]]
) -> Solution:
    """A `Search` for plain functions, without bounds. It keeps the totals of the guess.

    moved_by: pairs of a residual and the unknown whose rate of change it is.
    """
    holdups = np.zeros((max((row + 1 for row, _ in moved_by), default=0), len(guess)))
    for row, column in moved_by:
        holdups[row, column] = 1.0
    far = np.full(len(guess), np.inf)
    conditions = Conditions(residual, jacobian, lambda x: abs(residual(x)), True, holdups, -holdups @ guess, -far, far)
    with np.errstate(all="ignore"):
        return Search(conditions, guess).solve()


def _shares(values: Floats, terms: Floats) -> Floats:
    return np.where(values == 0, 0.0, abs(values) / np.maximum(terms, abs(values)))


def _reduced(rows: Floats) -> Floats:
    """Another basis of the same rows, in which each has an entry that the others lack. It parts unrelated totals."""
    from scipy.linalg import qr

    if not len(rows):
        return rows
    pivots = qr(rows, mode="r", pivoting=True)[1][: len(rows)]
    return np.linalg.solve(rows[:, pivots], rows).astype(float)


def _sparse_solver(matrix: Floats, tolerance: float) -> Function | None:
    """For a large square matrix that is regular."""
    if not matrix.shape[0] == matrix.shape[1] >= SPARSE_FROM:
        return None
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    try:
        factors = splu(csc_array(matrix))
    except RuntimeError:  # singular
        return None
    return factors.solve if abs(factors.U.diagonal()).min() > tolerance else None


def _null_space(matrix: Floats, tolerance: float) -> Floats:
    """As rows."""
    if _sparse_solver(matrix, tolerance):
        return matrix[:0]
    _, values, vectors = np.linalg.svd(matrix)
    return vectors[int((values > tolerance).sum()) :]


def _least_move(matrix: Floats, target: Floats) -> Floats:
    """The shortest solution in the least-squares sense, which keeps undetermined unknowns at their guesses."""
    if not np.isfinite(target).all():
        return np.zeros(matrix.shape[1])
    solver = _sparse_solver(matrix, 100 * SINGULAR)
    return solver(target) if solver else np.linalg.lstsq(matrix, target, rcond=SINGULAR)[0].astype(float)
