"""The search for one input: a quadratic program, or a sequence of them with Armijo's line search.

Inputs are scaled here, so that 1 is a usual size for each.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from loopwright.blocks.mpc.outcome import Status
from loopwright.blocks.mpc.tuning import Bounds
from loopwright.compiler.tracing.graph import Floats
from loopwright.solvers.qp import solve_qp

MOST_ITERATIONS = 50
SHORTEST_STEP = 1e-6
SUFFICIENT_DECREASE = 1e-4
TOLERATED = 1e-4  # a scaled violation of a hard state bound that still counts as none
ELASTIC_WEIGHT = 100.0


class Rows(NamedTuple):
    """Constraints g >= 0 at some input, and G = dg/du there. Row k may fall short by slack number `slack[k]`."""

    g: Floats
    G: Floats
    slack: np.ndarray

    def shortfalls(self, slacks: int) -> Floats:
        """The least slacks with which the rows hold."""
        least = np.zeros(slacks)
        with np.errstate(invalid="ignore"):
            np.maximum.at(least, self.slack, -self.g)
        return least


class Outcome(NamedTuple):
    """`u` is None if there is nothing to apply. iterations: how many quadratic programs were solved."""

    status: Status
    u: Floats | None
    iterations: int


class Step(NamedTuple):
    """slope: that of the merit function along d, without its equality. multiplier: of that equality."""

    status: Status
    d: Floats
    slope: float
    multiplier: float


@dataclass(frozen=True, eq=False)
class Search:
    """Minimises q(u) = |e + J (u - previous)|^2 / 2 plus the cost of the slacks.

    lower, upper: the hard bounds on u.
    A, bounds: further limits on A u, hard or soft.
    weights: the cost of one unit of each slack. First comes one for each row of A, then the one that all hard state
        bounds share, then one for each state.
    """

    e: Floats
    J: Floats
    previous: Floats
    lower: Floats
    upper: Floats
    A: Floats
    bounds: Bounds
    weights: Floats

    def q(self, u: Floats) -> float:
        return float(np.sum((self.e + self.J @ (u - self.previous)) ** 2) / 2)

    def _input_rows(self, u: Floats, soft: bool) -> Rows:
        lower, upper, weight = self.bounds
        g, index = np.concatenate([self.A @ u - lower, upper - self.A @ u]), np.tile(np.arange(len(self.A)), 2)
        kept = np.isfinite(g) & (np.isfinite(weight)[index] == soft)
        return Rows(g[kept], np.vstack([self.A, -self.A])[kept], index[kept])

    def _elastic(self, u: Floats, states: Rows | None) -> Rows:
        inputs = self._input_rows(u, soft=True)
        return inputs if states is None else Rows(*map(np.concatenate, zip(inputs, states)))

    def penalty(self, u: Floats, states: Rows | None = None) -> float:
        return float(self.weights @ self._elastic(u, states).shortfalls(len(self.weights)))

    def _step(self, u: Floats, states: Rows | None = None, equality: tuple[float, Floats] | None = None) -> Step:
        """The quadratic program in the step d and the slacks. An `equality` (p, K) asks for p + K d = 0."""
        m, hard, elastic = len(u), self._input_rows(u, soft=False), self._elastic(u, states)
        used = np.unique(elastic.slack)
        H = np.diag(np.concatenate([np.zeros(m), used == len(self.A)]))
        H[:m, :m] = self.J.T @ self.J
        # Among inputs that serve equally well, this picks the one that is nearest.
        H[:m, :m] += 1e-12 * (H[:m, :m].max() or 1.0) * np.eye(m)
        f = np.concatenate([self.J.T @ (self.e + self.J @ (u - self.previous)), self.weights[used]])
        G = np.block([[hard.G, np.zeros((len(hard.g), len(used)))], [elastic.G, elastic.slack[:, None] == used]])
        lower = np.concatenate([self.lower - u, np.zeros(len(used))])
        upper = np.concatenate([self.upper - u, np.full(len(used), np.inf)])
        K, p = (np.pad(equality[1], (0, len(used))), [-equality[0]]) if equality else (None, None)
        found = solve_qp(H, f, -G, np.concatenate([hard.g, elastic.g]), K, p, lower, upper)
        slope = float(f @ found.x) - self.penalty(u, states)
        return Step(Status[found.status.upper()], found.x[:m], slope, abs(found.multipliers["Aeq"]).sum())

    def _start(self) -> Floats:
        """The last input, moved inside the hard limits; NaN if they leave no room."""
        u = np.clip(self.previous, self.lower, self.upper)
        hard = self._input_rows(u, soft=False)
        if (hard.g >= 0).all():
            return u
        return u + solve_qp(np.eye(len(u)), 0 * u, -hard.G, hard.g, lb=self.lower - u, ub=self.upper - u).x

    def without_state_bounds(self) -> Outcome:
        """One quadratic program, and its full step."""
        step = self._step(self.previous)
        return Outcome(step.status, self.previous + step.d if step.status is Status.OPTIMAL else None, 1)

    def with_sampled_bounds(self, simulate: Callable[[Floats], Rows]) -> Outcome:
        """The hard bounds share an elastic slack. While that stays in use, its weight is raised."""
        u, shared, iterations = self._start(), len(self.A), 0
        if np.isnan(u).any():
            return Outcome(Status.INFEASIBLE, None, 1)
        size, closest = max(self.q(u), ELASTIC_WEIGHT), None
        for weight in (ELASTIC_WEIGHT, 1e3 * size, 1e6 * size):
            search = replace(self, weights=np.where(np.arange(len(self.weights)) == shared, weight, self.weights))
            outcome = search._descend(u, lambda u: (self.q(u), simulate(u), None))
            iterations += outcome.iterations
            if outcome.u is None:
                break
            u = closest = outcome.u
            if simulate(u).shortfalls(len(self.weights))[shared] <= TOLERATED:
                return Outcome(outcome.status, u, iterations)
        return Outcome(outcome.status if closest is None else Status.INFEASIBLE, closest, iterations)

    def with_integral_bounds(self, simulate: Simulation) -> Outcome:
        """The published form: the hard bounds are one equality, and the merit has the simulated output error."""
        u = self._start()
        return Outcome(Status.INFEASIBLE, None, 1) if np.isnan(u).any() else self._descend(u, simulate)

    def _descend(self, u: Floats, simulate: Simulation) -> Outcome:
        multiplier = 0.0

        def merit(u: Floats, simulated: Simulated) -> float:
            cost, states, equality = simulated
            value = cost + self.penalty(u, states) + (multiplier * equality[0] if equality else 0.0)
            return value if np.isfinite(value) and np.isfinite(states.G).all() else np.inf

        here = simulate(u)
        if merit(u, here) == np.inf:
            return Outcome(Status.FAILED, None, 0)
        for iteration in range(1, MOST_ITERATIONS + 1):
            step = self._step(u, *here[1:])
            if step.status is not Status.OPTIMAL:
                return Outcome(Status.SUBOPTIMAL, u, iteration) if iteration > 1 else Outcome(step.status, None, 1)
            if np.linalg.norm(step.d) < SHORTEST_STEP:
                return Outcome(Status.OPTIMAL, u, iteration)
            multiplier = max(multiplier, 2 * step.multiplier)
            start, slope = merit(u, here), min(step.slope - (multiplier * here[2][0] if here[2] else 0.0), 0.0)
            share = 1.0
            while True:
                there = simulate(trial := u + share * step.d)
                rise = merit(trial, there) - start
                if rise <= SUFFICIENT_DECREASE * share * slope:
                    break
                # The minimum of the parabola through both values, with the known slope.
                share *= np.clip(-slope * share / (2 * (rise - share * slope)), 0.1, 0.5)
                if share < SHORTEST_STEP:
                    return Outcome(Status.SUBOPTIMAL, u, iteration)
            u, here = trial, there
        return Outcome(Status.SUBOPTIMAL, u, MOST_ITERATIONS)


# What a trial input leads to: its cost, the rows of the state bounds, and the (p, K) of an equality, if there is one.
Simulated = tuple[float, Rows, tuple[float, Floats] | None]
Simulation = Callable[[Floats], Simulated]
