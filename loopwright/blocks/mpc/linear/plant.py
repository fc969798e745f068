"""A linear model as a controller sees it: sampled, with its inputs split into manipulated and measured ones."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from loopwright.blocks.linear.models import LinearModel
from loopwright.blocks.mpc.roles import Roles, Selection
from loopwright.compiler.tracing.graph import Floats
from loopwright.solvers.riccati import spectral_radius

SPARSE_FROM = 100  # states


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

    def pulses(self, B: Floats, steps: int) -> Iterator[Floats]:
        """A^k B for the first steps, without the growth of an unstable plant."""
        A: Any = self.A / max(1.0, spectral_radius(self.A))
        if len(A) > SPARSE_FROM and np.count_nonzero(A) < A.size / 10:
            from scipy.sparse import csr_array

            A = csr_array(A)
        for _ in range(steps):
            yield B
            B = A @ B

    def step_responses(self, steps: int) -> Floats:
        """To u and then d, from step 0 on and without the growth of an unstable plant: (steps, outputs, inputs)."""
        pulses = (self.C @ pulse for pulse in self.pulses(np.hstack([self.B, self.Bd]), steps - 1))
        return np.cumsum([np.hstack([self.D, self.Dd]), *pulses], axis=0)

    def dead_steps(self) -> np.ndarray:
        """The whole samples of dead time in each of those responses."""
        first = abs(self.step_responses(len(self.A) + 2))
        return np.maximum(np.argmax(first > 1e-9 * first.max(axis=0), axis=0) - 1, 0)

    def patient_steps(self) -> int:
        """A time in which to learn a load. A quicker filter would take an error in a dead time for one."""
        return 10 + 8 * int(self.dead_steps()[:, : self.B.shape[1]].max())

    def units(self, Wy: Floats, Wu: Floats) -> tuple[Floats, Floats]:
        """Of x and u: those in which each input has an effect of about 1 on |Wy y| and |Wu u|, and on each state."""
        seen, on_states, on_cost = Wy @ self.C, 0 * self.B, abs(np.vstack([Wy @ self.D, Wu])).max(axis=0, initial=0)
        for pulse in self.pulses(self.B, len(self.A) + 1):
            on_states = np.maximum(on_states, abs(pulse))
            on_cost = np.maximum(on_cost, abs(seen @ pulse).max(axis=0, initial=0))
        u_unit = 1 / nonzero(on_cost)
        return nonzero((on_states * u_unit).max(axis=1)), u_unit


def nonzero(sizes: Floats) -> Floats:
    """The sizes, with 1 for those that are zero, so that they can serve as units."""
    return np.where(sizes > 0, sizes, 1.0)
