"""The parameters of `LinearMPC` as arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from loopwright.blocks.dynamics import Variables
from loopwright.blocks.mpc.roles import Roles
from loopwright.blocks.mpc.stage_function import StageFunction
from loopwright.blocks.mpc.tuning import Bounds, per_signal
from loopwright.compiler.tracing.graph import Floats

LEAP = 2.0**40  # a step so long that the slope of a linear function comes out to the last digit


class Mixed(NamedTuple):
    """The constraints level + slopes (x, u, y, r, d) <= 0, on deviations. soft: as in `Bounds`."""

    level: Floats
    slopes: Floats
    soft: Floats

    @staticmethod
    def of(function: StageFunction, soft: Any) -> Mixed:
        """Raises ValueError unless the function is linear."""
        signals = {name: value for name, value in function.examples.items() if name != "t"}
        point, ends = np.concatenate(list(signals.values())), np.cumsum([np.size(value) for value in signals.values()])

        def at(change: Floats, t: float = 0.0) -> Floats:
            values = dict(zip(signals, np.split(point + change, ends[:-1])))
            try:
                with np.errstate(all="ignore"):
                    return np.asarray(function({"t": np.float64(t), **values}), dtype=float)
            except (ArithmeticError, ValueError):
                return np.full(function.size, np.nan)

        level, leaps = at(0 * point), LEAP * np.maximum(abs(point), 1.0)
        slopes = np.column_stack([at(change) - level for change in np.diag(leaps)]) / leaps
        random = np.random.default_rng(0)
        for spread in np.repeat(10.0 ** np.arange(-6, 10, 3), 3):
            change = spread * random.normal(size=len(point))
            room = 1e-9 * (abs(level) + abs(slopes) @ (abs(change) + abs(point)))
            if not (abs(at(change, spread * random.random()) - level - slopes @ change) <= room).all():
                raise ValueError(
                    "constraint must be linear in the signals, and must not depend on t. Write a <= b as a - b, and "
                    "abs(a) <= b as the two values a - b and -a - b, or use NonlinearMPC"
                )
        weights = per_signal("constraint_soft", soft, Variables.of([("constraint", len(level), ())]), np.inf)
        if (weights <= 0).any():
            raise ValueError("constraint_soft must be positive, or inf for a hard constraint")
        return Mixed(level, slopes, weights)


@dataclass(frozen=True, eq=False)
class Tuning:
    """moves: for each step of the horizon, the number of the move that it holds.
    weights: for "y", "u", "du", "dx" and perhaps "terminal", the W of a cost |W v|^2.
    bounds: for "u", "du", "y" and "x", in plant units.
    y_ranks: the order in which the bounds on outputs give way, from 1 for the last to do so.
    filter_time, load_time: for each output and each input; NaN leaves the choice to the observer.
    """

    roles: Roles
    moves: np.ndarray
    integral: bool
    target: bool
    terminal: str
    weights: dict[str, Floats]
    bounds: dict[str, Bounds]
    mixed: Mixed | None
    y_ranks: Floats
    u_target: Floats
    filter_time: Floats
    load_time: Floats

    @property
    def horizon(self) -> int:
        return len(self.moves)

    @property
    def is_free(self) -> np.ndarray:
        """Whether the inputs may move at each step."""
        return np.diff(self.moves, prepend=-1) > 0

    @property
    def is_incremental(self) -> bool:
        """Whether the cost is on changes and errors alone, so that it needs no steady state to measure from."""
        return self.integral and not self.weights["u"].size


def positive(parameter: str, value: Any, signals: Variables, default: float) -> Floats:
    """A `PerSignal` whose given values must be positive and finite."""
    values = per_signal(parameter, value, signals, default)
    if ((values <= 0) | np.isinf(values))[values != default].any():
        raise ValueError(f"{parameter} must be positive and finite")
    return values


def ranks_from(priorities: Floats) -> Floats:
    """1 for the lowest number, 2 for the next, and so on."""
    return np.unique(priorities, return_inverse=True)[1].astype(float) + 1
