"""`NonlinearMPC` made ready for one run: it turns the values on the wires into a problem, and solves that."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from loopwright.blocks.dynamics import Dynamics
from loopwright.blocks.mpc.nonlinear.formulation import Formulation, Memory, Options, Tuning
from loopwright.blocks.mpc.outcome import Status, fallback_input
from loopwright.blocks.mpc.roles import carried_by, previewed_steps
from loopwright.blocks.mpc.tuning import Bounds
from loopwright.compiler.tracing.graph import Floats
from loopwright.solvers.nlp.problem import Horizon, Limits, Path, Problem, Solution
from loopwright.solvers.nlp.solve import LADDER, PATIENCE, improves, optimize, solve
from loopwright.solvers.nlp.stages import Method, Stages

NEGLIGIBLE = 1e-9  # a nominal value below this is a rounded zero, and says nothing about scale
FAR = 0.25  # of the range between an input's bounds


class Controller:
    """wires: for each input that is wired, its width and the names of its channels."""

    def __init__(
        self,
        options: Options,
        tuning: Tuning,
        dynamics: Dynamics,
        dt: float,
        wires: Mapping[str, tuple[int, tuple[str, ...]]],
    ) -> None:
        self.options, self.tuning, self.roles = options, tuning, tuning.roles
        self._order = {port: self._reading_order(port, *wire) for port, wire in wires.items()}
        has_x_bounds = np.isfinite(tuning.bounds["x"][:2]).any() or "x_min" in wires or "x_max" in wires
        bounded = ["x"] * bool(has_x_bounds) + ["u"] * bool(np.isfinite(tuning.bounds["u"].soft).any())
        self.formulation = formulation = Formulation(dynamics, tuning, bounded)
        self.horizon = Horizon(
            Stages(formulation.f, formulation.g, self.roles.u.size, dt),
            tuning.moves,
            formulation.n_residuals,
            has_economic_cost=not {"cost", "terminal_cost"}.isdisjoint(tuning.functions),
            move_weight=tuning.weights["du"].T @ tuning.weights["du"],
            state_scale=_scale(self.roles.x.point, tuning.bounds["x"]),
            input_scale=_scale(np.maximum(abs(self.roles.u.point), abs(tuning.u_initial)), tuning.bounds["u"]),
        )
        self._methods: tuple[Method, ...] = LADDER
        if dynamics.dt or options.integrator != "auto":
            self._methods = (Method("discrete") if dynamics.dt else Method(options.integrator, options.substeps),)
        self._optimize = functools.partial(
            optimize, solver=options.solver, tolerance=options.tolerance, max_iterations=options.max_iterations
        )
        self._steps = np.arange(options.horizon + 1)
        self._has_live_bounds = any(port.endswith(("_min", "_max")) for port in wires)
        self._fixed_limits = self._limits(tuning.bounds)

    def _reading_order(self, port: str, width: int, channels: tuple[str, ...]) -> Any:
        """Where on the wire each signal is: (signals,), or for a preview (steps 0 to N, signals)."""
        signals = carried_by(port, self.roles)
        order = np.array(signals.order(channels))
        if port not in ("r", "d"):
            return order
        last = previewed_steps(port, width, signals) - 1
        return signals.size * np.arange(self.options.horizon + 1).clip(max=last)[:, None] + order

    def step(self, t: float, memory: Memory, wires: Mapping[str, Floats]) -> tuple[Any, ...]:
        """The block's outputs."""
        given = {port: value[self._order[port]] for port, value in wires.items()}
        bounds = self._present_bounds(given) if self._has_live_bounds else self.tuning.bounds
        problem = self._problem(t, memory, given, bounds)
        if not np.isfinite(problem.points).all() or any(np.isnan(value).any() for value in given.values()):
            return self._fall_back(Status.INVALID, problem, memory, bounds)
        if self._has_live_bounds and not all(_has_room(kind, part) for kind, part in bounds.items()):
            return self._fall_back(Status.INFEASIBLE, problem, memory, bounds)

        status, path = self._best(self._guesses(problem, memory))
        if path is None:
            return self._fall_back(status, problem, memory, bounds)
        plan = path.inputs[self.horizon.moves]
        # Rounding must not take the input beyond a bound.
        plan[0] = fallback_input(plan[0], memory.last_input, *bounds["u"].hard, *bounds["du"].hard)
        return self._outputs(status, plan, path)

    def _guesses(self, problem: Problem, memory: Memory) -> Iterator[Problem]:
        """The last plan; then the present state and input; then inputs midway between their bounds."""
        place = self.formulation.point
        if memory.has_plan:
            points = problem.points.copy()
            points[1:, place["x"]], points[:, place["u"]] = memory.x_plan[1:], _shifted(memory.u_plan)
            yield dataclasses.replace(problem, points=points)
        yield problem
        yield from self._from_midway(problem)

    def _from_midway(self, problem: Problem) -> Iterator[Problem]:
        """The guess that inputs with two bounds lie midway between them, if there are such inputs."""
        place, (lower, upper) = self.formulation.point, problem.input_bounds
        if len(boxed := np.flatnonzero(np.isfinite(lower) & np.isfinite(upper))):
            points = problem.points.copy()
            points[:, place["u"].start + boxed] = (lower[boxed] + upper[boxed]) / 2
            yield dataclasses.replace(problem, points=points, chained=True)

    def _best(self, guesses: Iterator[Problem]) -> tuple[Status, Path | None]:
        """A poor guess must not be what makes a solve fail or stall, so the next is tried then."""
        status, usable = Status.FAILED, list[Solution]()
        allowed = 1 if self.options.solver == "rti" else self.options.max_iterations
        for guess in guesses:
            solution = solve(guess, self._methods, self._optimize)
            status = min(status, Status[solution.status.upper()] if solution else status)
            if solution and solution.status == "optimal" and not usable:
                return status, self._second_opinion(guess, solution.path)
            if solution and solution.status in ("optimal", "suboptimal"):
                usable.append(solution)
                if solution.status == "optimal" or solution.iterations >= allowed:
                    break
        if not usable:
            return status, None
        best = min(reversed(usable), key=lambda solution: solution.path.cost)
        return Status[best.status.upper()], best.path

    def _second_opinion(self, guess: Problem, path: Path) -> Path:
        """A solve that ends far from its guess, as after a setpoint step, may have slid into a poor local minimum."""
        guessed = guess.points[self.horizon.starts, self.formulation.point["u"]]
        lower, upper = guess.input_bounds
        if self.options.solver != "auto" or not (abs(path.inputs - guessed) > FAR * (upper - lower)).any():
            return path
        briefly = functools.partial(self._optimize, solver="sqp", max_iterations=PATIENCE)
        for other in self._from_midway(guess):
            solution = solve(other, self._methods, briefly)
            if solution and improves(solution, path):
                return solution.path
        return path

    def _present_bounds(self, given: Mapping[str, Floats]) -> dict[str, Bounds]:
        present = {}
        for kind, own in self.tuning.bounds.items():
            lower, upper = (
                np.where(np.isnan(wire := given.get(f"{kind}_{side}", value)), value, wire)
                for side, value in (("min", own.lower), ("max", own.upper))
            )
            if kind == "du" and "du_min" not in given and np.array_equal(own.lower, -own.upper):
                lower = -upper
            present[kind] = Bounds(lower, upper, own.soft)
        return present

    def _limits(self, bounds: Mapping[str, Bounds]) -> tuple[tuple[Floats, Floats], Limits, Limits]:
        """The hard bounds on the inputs, and the limits of the moves and of the signals."""
        places = self.formulation.signals
        lower, upper, soft = np.full((3, self.options.horizon, places["terminal"].stop), np.inf)
        lower *= -1
        for kind in places.keys() & bounds.keys():
            lower[:, places[kind]], upper[:, places[kind]], soft[:, places[kind]] = bounds[kind]
        if "u" in places:
            hard = places["u"].start + np.flatnonzero(np.isinf(bounds["u"].soft))
            lower[:, hard], upper[:, hard] = -np.inf, np.inf
        upper[:, places["constraint"]] = upper[-1, places["terminal_constraint"]] = 0.0
        lower[-1, places["terminal"]] = upper[-1, places["terminal"]] = 0.0
        return bounds["u"].hard, Limits(*bounds["du"]), Limits(lower, upper, soft)

    def _problem(self, t: float, memory: Memory, given: Mapping[str, Floats], bounds: Mapping[str, Bounds]) -> Problem:
        """With the guess that the state and the input stay where they are."""
        place, points = self.formulation.point, np.zeros((self.options.horizon, self.formulation.width))
        points[:, 0], points[-1, place["last"]] = t + self.horizon.stages.dt * self._steps[:-1], 1.0
        points[:, place["x"]], points[:, place["u"]] = given["x"], memory.last_input
        points[:, place["r"]] = given["r"][1:] if "r" in given else self.roles.controlled.point
        points[:, place["target"]] = given.get("u_target", self.tuning.u_target)
        if "d" in given:
            points[:, place["d"]], points[:, place["next d"]] = given["d"][:-1], given["d"][1:]
        limits = self._limits(bounds) if self._has_live_bounds else self._fixed_limits
        return Problem(self.horizon, points, memory.last_input, *limits, chained=self.options.shooting == "single")

    def _outputs(self, status: Status, plan: Floats, path: Path) -> tuple[Any, ...]:
        outputs, states = path.signals[:, self.formulation.signals["y"]], path.swept[:, : path.nx, 0]
        return plan[0], np.array([float(status)]), np.array([path.cost]), plan.ravel(), outputs.ravel(), states.ravel()

    def _fall_back(
        self, status: Status, problem: Problem, memory: Memory, bounds: Mapping[str, Bounds]
    ) -> tuple[Any, ...]:
        """What the block does instead, and what the model expects to come of it."""
        own, place = self.tuning.bounds, self.formulation.point
        usable = {kind: part if _has_room(kind, part) else own[kind] for kind, part in bounds.items()}
        wanted = {"plan": _shifted(memory.u_plan), "nominal": self.tuning.u_target}
        plan = np.zeros_like(memory.u_plan) + wanted.get(self.options.fallback, memory.last_input)
        last, limits = memory.last_input, (*usable["u"].hard, *usable["du"].hard)
        for row in plan:
            last = row[:] = fallback_input(row, last, *limits)

        # The last forecast stands in for a lost state, and the nominal value for any other gap.
        spare = np.zeros(self.formulation.width)
        spare[place["x"]], spare[place["r"]] = memory.x_plan[0], self.roles.controlled.point
        spare[place["d"]] = spare[place["next d"]] = self.roles.d.point
        points = np.where(np.isfinite(problem.points), problem.points, spare)
        points[:, place["u"]] = plan
        unblocked = dataclasses.replace(self.horizon, moves=self._steps[:-1])
        forecast = Problem(unblocked, points, memory.last_input, *self._limits(usable), chained=True)
        solution = solve(forecast, self._methods, lambda path: Solution("optimal", path, 0))
        with np.errstate(all="ignore"):
            if solution and np.isfinite(solution.path.cost):
                return self._outputs(status, plan, solution.path)
        still = (np.tile(values, len(plan)) for values in (self.roles.y.point, points[0, place["x"]]))
        return plan[0], np.array([float(status)]), np.zeros(1), plan.ravel(), *still


def _shifted(plan: Floats) -> Floats:
    return np.concatenate([plan[1:], plan[-1:]])


def _has_room(kind: str, bounds: Bounds) -> bool:
    """Whether some value keeps to bounds that came by wire. A move of zero must."""
    lower, upper, _ = bounds
    inside = 0.0 if kind == "du" else np.clip(0.0, lower, upper)
    return bool(np.all((lower <= inside) & (inside <= upper) & np.isfinite(inside)))


def _scale(nominal: Floats, bounds: Bounds) -> Floats:
    """The typical size of each variable: its nominal value, or else what its bounds suggest, or else 1."""
    sides = np.where(np.isfinite(bounds[:2]), np.abs(bounds[:2]), 0.0).max(axis=0)
    size = np.where(abs(nominal) > NEGLIGIBLE, abs(nominal), 1.0)
    # A bound that is very far from that may only be a way of writing "no bound".
    return np.where(sides > 0, np.where(abs(nominal) > NEGLIGIBLE, sides.clip(size), sides).clip(max=1e3 * size), size)
