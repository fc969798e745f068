"""The optimal control problem, and its value and derivatives along a trajectory."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from loopwright.compiler.kernels.loops import LANES, aligned_zeros
from loopwright.compiler.tracing.graph import Floats
from loopwright.solvers.nlp import condensing
from loopwright.solvers.nlp.stages import Method, Stages

DIFFERENCE = 1e-7  # the scaled step in differences of exact slopes
JUMP = 0.01  # such a difference marks a kink if it is more than this share of the steepest slope
ROUGH_SLOPES = 0.05  # the error that the slopes may have in those differences, as a share of their size
USABLE = 1e-4  # the scaled violation that an unfinished solution may have


class Limits(NamedTuple):
    """lower <= v <= upper. Missing a bound by e costs soft * e²; it is hard where `soft` is infinite."""

    lower: Floats
    upper: Floats
    soft: Floats

    def excess(self, values: Floats) -> Floats:
        return np.maximum(np.maximum(self.lower - values, values - self.upper), 0.0)


class Solution(NamedTuple):
    """status: "optimal", "suboptimal" (but fit to use), "infeasible" or "failed". path: the last one reached."""

    status: str
    path: Path
    iterations: int


@dataclass(frozen=True, eq=False)
class Horizon:
    """What stays the same from one solve to the next. The signals of `stages` are (e, l, c), and the problem is

        minimize    sum of |e[k]|² + l[k] + du[k]' move_weight du[k] + the penalties of soft bounds
        subject to  bounds on c[k], u[k] and du[k]

    moves: for each sample, which of the free inputs it holds: 0, ..., 0, 1, ..., 1, 2, ...
    n_residuals: the length of e.
    has_economic_cost: whether l can be other than zero.
    state_scale, input_scale: the typical size of each.
    """

    stages: Stages
    moves: Any
    n_residuals: int
    has_economic_cost: bool
    move_weight: Floats
    state_scale: Floats
    input_scale: Floats

    @functools.cached_property
    def rows(self) -> tuple[slice, int, slice]:
        """Where e, l and c are in a sweep."""
        economic = self.stages.nx + self.n_residuals
        return slice(self.stages.nx, economic), economic, slice(economic + 1, None)

    @functools.cached_property
    def starts(self) -> Any:
        """The sample at which each move is made."""
        return np.flatnonzero(np.diff(self.moves, prepend=-1))

    @functools.cached_property
    def entries(self) -> Any:
        """Which entry of u each free input is, move after move."""
        return np.tile(np.arange(self.stages.nu), len(self.starts))

    @functools.cached_property
    def scale(self) -> Floats:
        """Of the free inputs."""
        return self.input_scale[self.entries]

    @functools.cached_property
    def places(self) -> Any:
        """(samples, values): the number of each value of a sweep, counted through all samples."""
        return np.arange(len(self.moves) * self.stages.rows).reshape(len(self.moves), -1)

    @functools.cached_property
    def workspace(self) -> Floats:
        """For condensing."""
        return aligned_zeros(len(self.moves) + 3, self.stages.rows + self.stages.nu, LANES)

    @functools.cached_property
    def differences(self) -> Floats:
        """d(scaled du)/d(scaled free inputs)."""
        return np.eye(len(self.scale)) - np.eye(len(self.scale), k=-self.stages.nu)

    @functools.cached_property
    def move_hessian(self) -> Floats:
        """Of the cost of the moves, by the scaled free inputs."""
        slopes = self.differences * self.scale
        return 2 * slopes.T @ np.kron(np.eye(len(self.starts)), self.move_weight) @ slopes


@dataclass(frozen=True, eq=False)
class Problem:
    """One solve.

    points: (samples, t + x + u + data). The first x is the present state; the others, and u, are a guess.
    last_input: what the first move starts from.
    input_bounds: the hard lower and upper bounds on u.
    move_limits: on du, each (nu,).
    signal_limits: on c, each (samples, len(c)).
    chained: True for single shooting, in which the states follow from the inputs; False for multiple shooting.
    """

    horizon: Horizon
    points: Floats
    last_input: Floats
    input_bounds: tuple[Floats, Floats]
    move_limits: Limits
    signal_limits: Limits
    chained: bool

    @property
    def guessed_states(self) -> Floats:
        return self.points[1:, 1 : 1 + self.horizon.stages.nx]

    @functools.cached_property
    def state_scale(self) -> Floats:
        return np.maximum(self.horizon.state_scale, abs(self.points[0, 1 : 1 + self.horizon.stages.nx]))

    @functools.cached_property
    def scale(self) -> Floats:
        """Of z = (x, u)."""
        return np.concatenate([self.state_scale, self.horizon.input_scale])

    @functools.cached_property
    def bounded_signals(self) -> tuple[Any, ...]:
        """The sample and the entry of c, for each that has a bound."""
        return np.nonzero(np.isfinite(self.signal_limits.lower) | np.isfinite(self.signal_limits.upper))

    @functools.cached_property
    def bounded_moves(self) -> Any:
        """The places among the free inputs of those whose moves have a bound."""
        has_bound = np.isfinite(self.move_limits.lower) | np.isfinite(self.move_limits.upper)
        return np.flatnonzero(has_bound[self.horizon.entries])

    @functools.cached_property
    def limits(self) -> Limits:
        """Of the bounded values: the signals, and then the moves."""
        entries = self.horizon.entries[self.bounded_moves]
        pairs = zip(self.signal_limits, self.move_limits)
        return Limits(*(np.concatenate([signals[self.bounded_signals], moves[entries]]) for signals, moves in pairs))

    @functools.cached_property
    def hard(self) -> Any:
        return np.isinf(self.limits.soft)

    def penalty(self, bounded: Floats) -> float:
        """The cost of missing soft bounds."""
        soft = ~self.hard
        return float(self.limits.soft[soft] @ self.limits.excess(bounded)[soft] ** 2) if soft.any() else 0.0


class Path:
    """A trial trajectory. If the model has no value somewhere along it, `exists` is False and nothing else holds.

    inputs: (moves, nu), the free inputs.
    states: (samples - 1, nx), where the later samples start; None to simulate them.
    """

    def __init__(self, problem: Problem, method: Method, inputs: Floats, states: Floats | None) -> None:
        self.problem, self.method, self.inputs = problem, method, inputs
        self.horizon = horizon = problem.horizon
        self.nx = nx = horizon.stages.nx
        self.points = problem.points.copy()
        self.points[:, 1 + nx : 1 + nx + horizon.stages.nu] = inputs[horizon.moves]
        self.states = self.points[1:, 1 : 1 + nx]
        if states is not None:
            self.states[:] = states
        self.swept: Any = horizon.stages.sweep(method, self.points, problem.state_scale, chained=states is None)
        self.exists = self.swept is not None

    def moved(self, inputs: Floats, states: Floats) -> Path:
        return Path(self.problem, self.method, inputs, None if self.problem.chained else states)

    def simulated(self) -> Path:
        return Path(self.problem, self.method, self.inputs, None)

    @functools.cached_property
    def defects(self) -> Floats:
        return self.swept[:-1, : self.nx, 0] - self.states

    @functools.cached_property
    def moves(self) -> Floats:
        return self.inputs - np.concatenate([self.problem.last_input[None], self.inputs[:-1]])

    @property
    def signals(self) -> Floats:
        """c, for each sample."""
        return self.swept[:, self.horizon.rows[2], 0]

    @functools.cached_property
    def bounded(self) -> Floats:
        return np.concatenate(
            [self.signals[self.problem.bounded_signals], self.moves.ravel()[self.problem.bounded_moves]]
        )

    @functools.cached_property
    def bounded_scale(self) -> Floats:
        """The typical size of each bounded value: its own, or what the states and inputs can make of it."""
        problem, rows = self.problem, abs(self.swept[:, self.horizon.rows[2]])
        size = np.maximum(rows[:, :, 0], rows[:, :, 1:] @ problem.scale).max(axis=0)[problem.bounded_signals[1]]
        return np.concatenate([np.where(size > 0, size, 1.0), self.horizon.scale[problem.bounded_moves]])

    def violation(self, bounded_scale: Floats) -> float:
        """The sum of the scaled amounts by which it misses the hard bounds and the model's equations."""
        problem = self.problem
        total = 0.0 if problem.chained else (abs(self.defects) / problem.state_scale).sum()
        if len(bounded_scale):
            total += (problem.limits.excess(self.bounded) / bounded_scale)[problem.hard].sum()
        return float(total)

    def unfinished(self, iterations: int, otherwise: str = "failed") -> Solution:
        """As the answer of a solver that reached no optimum. It counts if its inputs all but keep to the bounds.

        A plan that rides a bound with saturated inputs leaves the next problem infeasible by the error of integration.
        """
        simulated = self.simulated()
        if simulated.exists and simulated.violation(simulated.bounded_scale) <= USABLE:
            return Solution("suboptimal", simulated, iterations)
        return Solution(otherwise, self, iterations)

    @functools.cached_property
    def smooth_cost(self) -> float:
        """Without the penalties."""
        residuals, economic, _ = self.horizon.rows
        errors = self.swept[:, residuals, 0]
        moving = np.vdot(self.moves @ self.horizon.move_weight, self.moves)
        return float(np.vdot(errors, errors) + self.swept[:, economic, 0].sum() + moving)

    @functools.cached_property
    def cost(self) -> float:
        return self.smooth_cost + self.problem.penalty(self.bounded)

    def prices(self, bounded: Floats | None = None, factor: float = 1.0) -> Floats:
        """d(factor * smooth cost + bounded @ the bounded values)/d(each value of the sweep), with the others held."""
        residuals, economic, signals = self.horizon.rows
        prices = np.zeros(self.swept.shape[:2])
        prices[:, residuals], prices[:, economic] = 2 * factor * self.swept[:, residuals, 0], factor
        if bounded is not None:
            places = self.problem.bounded_signals
            prices[:, signals][places] = bounded[: len(places[0])]
        return prices

    @functools.cached_property
    def move_gradient(self) -> Floats:
        """Of the cost of the moves, by the scaled free inputs."""
        pulls = 2 * self.moves @ self.horizon.move_weight
        pulls[:-1] -= pulls[1:]
        return pulls.ravel() * self.horizon.scale

    @property
    def _linearized(self) -> tuple[Floats, Floats, Any, Floats, Floats]:
        return self.swept, self.defects, self.horizon.moves, self.horizon.input_scale, self.horizon.workspace

    def condensed(self, places: Any) -> Floats:
        """To first order, the values at some `places` change by this @ (1, change of the scaled free inputs)."""
        out = np.zeros((places.size, 1 + len(self.horizon.scale)))
        condensing.condense(*self._linearized, places.ravel(), out)
        return out.reshape(*places.shape, out.shape[1])

    def first_effects(self) -> Floats:
        """For each sample, the most that a scaled input of the first move does to a scaled state."""
        out = np.zeros(len(self.swept))
        condensing.first_effects(*self._linearized, self.problem.state_scale, out)
        return out

    def quadratic(self, curvature: Floats | None = None) -> tuple[Floats, Floats]:
        """The Hessian and gradient of the smooth cost by the scaled free inputs, for the linearized model.

        Without a `curvature` the Hessian is Gauss-Newton's.
        """
        hessian, gradient = self.horizon.move_hessian.copy(), self.move_gradient.copy()
        bends = np.zeros((0, 0, 0)) if curvature is None else curvature
        condensing.condense_cost(*self._linearized, self.horizon.n_residuals, bends, hessian, gradient)
        return hessian, gradient

    def response(self, change: Floats) -> Floats:
        """Of the values of the sweep to a change of the scaled free inputs, to first order."""
        out = np.empty(self.swept.shape[:2])
        condensing.predict(self.swept, self.defects, self.horizon.moves, change * self.horizon.scale, out)
        return out

    def with_costates(self, prices: Floats) -> Floats:
        """Fills in the prices of the states, which follow from those of the later signals."""
        condensing.fill_costates(self.swept, self.nx, prices)
        return prices

    def curvature(self, prices: Floats) -> Floats:
        """For each sample, the Hessian of prices @ values by z = (x, u): what Gauss-Newton leaves out."""
        scale, stages = self.problem.scale, self.horizon.stages
        hessians = np.zeros((len(prices), len(scale), len(scale)))
        method, here = self._rough()
        centre = prices[:, None] @ here[:, :, 1:]
        for j in stages.curved if method.name == "discrete" else range(len(scale)):
            for step in (DIFFERENCE * scale[j], -DIFFERENCE * scale[j]):  # backwards at the edge of the model's domain
                points = self.points.copy()
                points[:, 1 + j] += step
                if (swept := stages.sweep(method, points, self.problem.state_scale)) is not None:
                    hessians[:, j] = (prices[:, None] @ swept[:, :, 1:] - centre)[:, 0] / step
                    break
        # Across a kink the difference is a jump, as large as the slopes themselves, and says nothing of curvature.
        steepest = ((abs(prices[:, None]) @ abs(self.swept[:, :, 1:])) * scale).max() or np.inf
        hessians[abs(hessians) * np.outer(scale, scale) * DIFFERENCE > JUMP * steepest] = 0.0
        return (hessians + hessians.transpose(0, 2, 1)) / 2

    def _rough(self) -> tuple[Method, Floats]:
        """The fewest substeps that give nearly the same slopes, and their sweep. A rough Hessian serves."""
        name, substeps = self.method
        for fewer in (substeps // 4, substeps // 2):
            swept = (
                self.horizon.stages.sweep(Method(name, fewer), self.points, self.problem.state_scale) if fewer else None
            )
            if swept is not None:
                errors, sizes = (abs(part[:, :, 1:]) @ self.problem.scale for part in (swept - self.swept, self.swept))
                if (errors <= ROUGH_SLOPES * sizes.max(axis=0)).all():
                    return Method(name, fewer), swept
        return self.method, self.swept
