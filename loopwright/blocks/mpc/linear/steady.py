"""What a plant can do at rest: its gains, how long it takes to get there, and what its bounds allow."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import linprog

from loopwright.blocks.mpc.linear.plant import Plant, nonzero
from loopwright.blocks.mpc.linear.tuning import Mixed
from loopwright.blocks.mpc.roles import Roles
from loopwright.blocks.mpc.tuning import Bounds
from loopwright.compiler.tracing.graph import Floats

NEAR = 1e-7  # how far from z = 1 the gains are read, since an integrator has none there
LONGEST = 20_000  # samples of a step response


class Steady:
    """The steady states of a plant, with the measured disturbances at the operating point."""

    def __init__(self, plant: Plant, roles: Roles, dt: float) -> None:
        self._plant, self._roles, self._dt = plant, roles, dt
        (A, B, _, C, D, _), n = plant, len(plant.A)
        rows = C / nonzero(abs(self.gains(list(range(len(C))))).max(axis=1))[:, None]
        x_unit, u_unit = plant._replace(C=rows, D=0 * D).units(np.eye(len(C)), B[:0])
        # The variables are (x, u) in those units. Each signal is the rows that give its deviation from them.
        x, u = np.vsplit(np.diag(np.append(x_unit, u_unit)), [n])
        self._signals = {"x": np.eye(roles.x.size, n) @ x, "u": u, "y": C @ x + D @ u}
        self._balance = (x - A @ x - B @ u) / x_unit[:, None]

    def gains(self, outputs: list[int]) -> Floats:
        """For an integrating output, its slopes."""
        A, B, _, C, D, _ = self._plant.only(outputs)
        near, further = (C @ np.linalg.solve((1 + gap) * np.eye(len(A)) - A, B) + D for gap in (NEAR, 2 * NEAR))
        integrates = abs(near).sum(axis=1) > 1.5 * abs(further).sum(axis=1)
        return np.where(integrates[:, None], 2 * NEAR / self._dt * (near - further), 2 * near - further)

    def rank(self, outputs: list[int]) -> int:
        whole = np.vstack([self._balance, _normalized(self._signals["y"][outputs])[0]])
        return int(np.linalg.matrix_rank(whole, 1e-10) - np.linalg.matrix_rank(self._balance, 1e-10))

    def times(self) -> tuple[float, float]:
        """The longest dead time of a response, and when the last of the stable ones stays within 2% of its end."""
        A, B, _, C, D, _ = self._plant
        sizes = abs(np.linalg.eigvals(A))
        slowest = sizes[sizes < 1 - 1e-9].max(initial=0)
        steps = len(A) + 2 + (min(int(-12 / np.log(slowest)), LONGEST) if slowest else 0)
        steps = min(steps, len(A) + 2 + int(200 / np.log(sizes.max()))) if sizes.max() > 1 + 1e-9 else steps
        pulses = [D]
        for _ in range(steps):
            pulses.append(C @ B)
            B = A @ B
        responses = np.cumsum(pulses, axis=0)
        dead_time = self._plant.dead_steps()[:, : B.shape[1]].max()
        if sizes.max() > 1 + 1e-9:
            return dead_time * self._dt, np.inf
        ramps = abs(pulses[-1]) > 0.1 * abs(np.array(pulses)).max(axis=0)  # these settle in their slopes
        settling = np.where(ramps, pulses, responses)
        is_away = abs(settling - settling[-1]) > 0.02 * abs(settling).max(axis=0)
        return dead_time * self._dt, (np.flatnonzero(is_away.any(axis=(1, 2))).max(initial=0) + 1) * self._dt

    def _solve(self, cost: Floats, limits: Mapping[str, tuple[Floats, Floats]], mixed: Mixed | None) -> Any:
        rows, ends = [self._balance[:0]], [np.zeros(0)]
        for kind, (lower, upper) in limits.items():
            point = getattr(self._roles, kind).point
            for sign, bound in ((-1, lower), (1, upper)):
                rows.append(sign * self._signals[kind][np.isfinite(bound)])
                ends.append(sign * (bound - point)[np.isfinite(bound)])
        if mixed:
            signals, hard = np.vstack(list(self._signals.values())), np.isinf(mixed.soft)
            hard &= ~mixed.slopes[:, len(signals) :].any(axis=1)  # the others change with r or d
            rows.append(mixed.slopes[hard, : len(signals)] @ signals)
            ends.append(-mixed.level[hard])
        A, sizes = _normalized(np.vstack(rows))
        b = np.concatenate(ends) / sizes
        unit = float(np.median(abs(b[b != 0]))) if b.any() else 1.0
        found = linprog(
            cost, A, b / unit, self._balance, np.zeros(len(self._balance)), (None, None), options={"presolve": False}
        )
        return {0: found.x * unit if found.status == 0 else None, 2: "infeasible"}.get(found.status, "unbounded")

    def reach(self, kind: str, signal: int, inputs: Bounds) -> tuple[float, float]:
        """The lowest and highest steady value of a state or an output, within the bounds on the inputs; or NaN."""
        row, ends = self._signals[kind][signal], []
        for sign in (1, -1):
            found = self._solve(sign * _normalized(row[None])[0][0], {"u": inputs.hard}, None)
            ends.append(
                {"infeasible": np.nan, "unbounded": -sign * np.inf}[found] if isinstance(found, str) else row @ found
            )
        low, high = np.array(ends) + getattr(self._roles, kind).point[signal]
        return float(low), float(high)

    def allows(self, limits: Mapping[str, tuple[Floats, Floats]], mixed: Mixed | None) -> bool:
        """Whether some steady state keeps all these bounds."""
        return not isinstance(self._solve(np.zeros(self._balance.shape[1]), limits, mixed), str)


def _normalized(rows: Floats) -> tuple[Floats, Floats]:
    sizes = nonzero(abs(rows).max(axis=1, initial=0))
    return rows / sizes[:, None], sizes


def condition(gains: Floats) -> float:
    """After the rows and the columns have been balanced."""
    gains = gains[:, gains.any(axis=0)]
    for _ in range(200):
        gains = gains / nonzero(np.linalg.norm(gains, axis=0))
        gains = gains / nonzero(np.linalg.norm(gains, axis=1))[:, None]
    with np.errstate(all="ignore"):
        return float(np.linalg.cond(gains)) if gains.size else np.inf
