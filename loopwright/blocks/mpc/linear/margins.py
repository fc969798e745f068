"""A linear controller closed round a plant, and the errors in the plant that the loop tolerates."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from loopwright.blocks.mpc.linear.controller import UNSTABLE_FROM
from loopwright.blocks.mpc.linear.plant import Plant
from loopwright.compiler.tracing.graph import Floats
from loopwright.solvers.riccati import spectral_radius

WIDEST = 2.0**7  # beyond this factor, either way, a gain is not tried
LONGEST = 1000  # samples of further dead time


class Law(NamedTuple):
    """The controller's next state, and its input u, as gains on (its state, what it measures, the setpoints)."""

    state: Floats
    u: Floats


class Loop(NamedTuple):
    """The controller measures the plant's outputs before it moves the inputs."""

    law: Law
    plant: Plant

    def matrix(self) -> Floats:
        """Gives the next (controller's state, plant's state, last u, setpoints) from the present ones."""
        (A, B, _, C, D, _), own = self.plant, len(self.law.state)
        (n, m), setpoints = B.shape, self.law.u.shape[1] - own - len(C)
        z, x, last, r = np.vsplit(np.eye(own + n + m + setpoints), np.cumsum([own, n, m]))
        seen = np.vstack([z, C @ x + D @ last, r])
        u = self.law.u @ seen
        return np.vstack([self.law.state @ seen, A @ x + B @ u, u, r])

    def is_stable(self) -> bool:
        """Modes that merely stay, as an input to spare does, do not count against it."""
        return spectral_radius(self.matrix()) <= UNSTABLE_FROM

    def resting(self) -> tuple[Floats, Floats]:
        """The plant's state and input long after a unit step in each setpoint."""
        (n, m), own = self.plant.B.shape, len(self.law.state)
        with np.errstate(all="ignore"):
            late = np.linalg.matrix_power(self.matrix(), 2**17)[:, own + n + m :]
        return late[own : own + n], late[own + n : own + n + m]

    def gain_range(self, inputs: np.ndarray) -> tuple[float, float]:
        """The factors on the gains of these inputs between which it is stable."""

        def holds(exponent: float) -> bool:
            factors = np.where(inputs, 2**exponent, 1.0)
            return self._replace(
                plant=self.plant._replace(B=self.plant.B * factors, D=self.plant.D * factors)
            ).is_stable()

        ladder = [0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, math.log2(WIDEST)]
        low, high = (_edge(lambda step: holds(sign * step), ladder, 0.004) for sign in (-1, 1))  # noqa: B023
        return 2**-low, 2**high

    def dead_time_range(self) -> tuple[float, float, bool]:
        """By how many samples all dead times may shrink and grow; and whether there is no more to take away."""
        A, B, _, C, D, _ = self.plant
        shorter, ahead, is_least = 0, C, True
        # The outputs of some samples ahead follow from the state alone, for as long as no input can reach them.
        while shorter < len(A) and not D.any() and (abs(ahead @ B) <= 1e-13 * abs(ahead) @ abs(B)).all():
            if not (is_least := self._replace(plant=self.plant._replace(C=ahead @ A)).is_stable()):
                break
            shorter, ahead = shorter + 1, ahead @ A
        ladder = np.unique(np.geomspace(1, min(LONGEST / B.shape[1], 10 * len(A) + 100), 14).round()).tolist()
        longer = _edge(lambda steps: self._delayed(math.floor(steps)).is_stable(), ladder, 0.99)
        return -shorter, math.floor(longer) if longer < math.inf else ladder[-1], is_least

    def _delayed(self, steps: int) -> Loop:
        A, B, Bd, C, D, Dd = self.plant
        n, m = B.shape
        x, queue, u = np.vsplit(np.eye(n + (steps + 1) * m), [n, n + steps * m])
        queue = np.vstack([queue, u])  # oldest first
        following, y = np.vstack([A @ x + B @ queue[:m], queue[m:]]), C @ x + D @ queue[:m]
        return self._replace(plant=Plant(following[:, :-m], following[:, -m:], Bd, y[:, :-m], y[:, -m:], Dd))


def _edge(holds: Callable[[float], bool], ladder: list[float], within: float) -> float:
    """The furthest that `holds` does from zero on; inf if it does on the whole ladder."""
    good = 0.0
    for bad in ladder:
        if not holds(bad):
            while bad - good > within:
                middle = (good + bad) / 2
                good, bad = (middle, bad) if holds(middle) else (good, middle)
            return good
        good = bad
    return math.inf
