"""A linear model as a controller sees it: sampled, with its inputs split into manipulated and measured ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from loopwright.blocks.linear.models import LinearModel
from loopwright.blocks.mpc.roles import Roles, Selection
from loopwright.blocks.mpc.tuning import Bounds
from loopwright.compiler.tracing.graph import Floats
from loopwright.solvers.riccati import spectral_radius


def period_for(model: LinearModel, sample_time: Any) -> Any:
    """A controller's sample time: that of a discrete model, unless it is given."""
    if not isinstance(model.dt, float):
        return sample_time
    if isinstance(sample_time, float):
        model.discretized(sample_time)  # refuses another period
    return sample_time or model.dt


def roles_of(model: LinearModel, controlled: Sequence[str] = (), disturbances: Sequence[str] = ()) -> Roles:
    A, B, C, D = model.matrices
    x = Selection.of("x", model.states, model.x0, len(A))
    inputs = Selection.of("u", model.inputs, model.u0, B.shape[1])
    are_states = np.array_equal(C, np.eye(len(A))) and not D.any()
    y = Selection.of("y", model.outputs or (model.states if are_states else ()), model.y0, len(C))
    d = inputs.only("disturbances", disturbances)
    u = inputs.only("inputs", [name for name in inputs.signals.names if name not in disturbances])
    if not (x.size and u.size and y.size):
        raise ValueError("the model needs at least one state, one output, and one input that is no disturbance")
    return Roles(x, u, d, y, y.only("controlled", controlled) if controlled else y)


class Plant(NamedTuple):
    """x+ = A x + B u + Bd d, y = C x + D u + Dd d, in deviations from the operating point."""

    A: Floats
    B: Floats
    Bd: Floats
    C: Floats
    D: Floats
    Dd: Floats

    @staticmethod
    def of(model: LinearModel, roles: Roles, dt: float) -> Plant:
        A, B, C, D = model.discretized(dt).matrices
        u, d = roles.u.places, roles.d.places
        return Plant(A, B[:, u], B[:, d], C, D[:, u], D[:, d])

    def only(self, outputs: Sequence[int]) -> Plant:
        return self._replace(C=self.C[outputs], D=self.D[outputs], Dd=self.Dd[outputs])

    def reach(self, C: Floats, B: Floats) -> Floats:
        """The largest entries of C A^k B over the first steps, without the growth of an unstable plant."""
        A, largest = self.A / max(1.0, spectral_radius(self.A)), abs(C @ B)
        for _ in range(min(len(A), 200)):
            B = A @ B
            largest = np.maximum(largest, abs(C @ B))
        return largest


def nonzero(sizes: Floats) -> Floats:
    """The sizes, with 1 for those that are zero, so that they can serve as units."""
    return np.where(sizes > 0, sizes, 1.0)


@dataclass(frozen=True, eq=False)
class Tuning:
    """A controller's parameters as arrays.

    weights: for "y", "u", "du", "dx" and perhaps "terminal", the W of a cost |W v|^2.
    bounds: for "u", "du", "y" and "x", in plant units.
    """

    roles: Roles
    horizon: int
    moves: int
    integral: bool
    target: bool
    terminal: str
    weights: dict[str, Floats]
    bounds: dict[str, Bounds]
