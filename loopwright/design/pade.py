"""Dead times replaced by Pade approximations."""

from __future__ import annotations

from collections.abc import Sequence

import control
import numpy as np
from scipy.linalg import block_diag

from loopwright.blocks.linear.plants import Linearized, point_of
from loopwright.compiler.tracing.graph import Floats
from loopwright.solvers.sampling import Hybrid


def approximated(exact: Linearized, lines: Sequence[tuple[str, int, int]]) -> Linearized:
    """The approximations' states follow the others. lines: each block's path, number of delayed values, and order."""
    system, point, delays = exact.system, exact.point, iter(exact.system.delays)
    parts, names = [], list(point.states)
    for path, size, order in lines:
        own = [_approximation(float(next(delays)), order) for _ in range(size)]
        parts += own
        names += [f"{path}[pade {k}]" for k in range(sum(len(part[0]) for part in own))]
    a, b, c, d = (block_diag(np.zeros((0, 0)), *[part[k] for part in parts]) for k in range(4))
    n, (w, added) = len(system.flow), c.shape
    x, pade, u = np.vsplit(np.eye(system.flow.shape[1] - w + added), [n, n + added])
    # w = c pade + d taps, where the taps may themselves depend on w.
    known = np.vstack([x, u])
    delayed = np.linalg.solve(np.eye(w) - d @ system.taps[:, -w:], c @ pade + d @ system.taps[:, :-w] @ known)
    old = np.vstack([known, delayed])
    flow = np.vstack([system.flow @ old, a @ pade + b @ system.taps @ old])
    ticks = {time: np.vstack([matrix @ old, pade]) for time, matrix in system.ticks.items()}
    x0 = np.append(np.resize(point.x0, n), np.zeros(added))
    return Linearized(
        Hybrid(flow, system.outputs @ old, flow[:0], (), ticks, system.cycle),
        point_of(
            (names, point.inputs, point.outputs),
            x0,
            np.resize(point.u0, len(u)),
            np.resize(point.y0, len(system.outputs)),
        ),
        exact.held,
    )


def _approximation(delay: float, order: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Worked out for a unit delay and then scaled in time, which keeps the matrices well conditioned."""
    unit = control.tf2ss(*control.pade(1.0, order)) if order and delay else control.ss([], [], [], [[1.0]])
    return unit.A / (delay or 1), unit.B / (delay or 1), unit.C, unit.D
