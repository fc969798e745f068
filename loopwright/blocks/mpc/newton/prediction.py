"""The state over one sample, with its sensitivities."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopwright.blocks.contract import Signal
from loopwright.blocks.estimation.equations import Equations, joined
from loopwright.blocks.estimation.process import NonlinearProcess
from loopwright.compiler.tracing.graph import Floats


@dataclass(frozen=True, eq=False)
class Prediction:
    """Each method starts from x at the time t, and holds u for one period. It gives NaN if the model fails."""

    process: NonlinearProcess
    dt: float
    points: int
    lower: Floats
    upper: Floats

    @functools.cached_property
    def _slopes(self) -> Callable[..., Any]:
        return self.process.f.slopes(1, 2)

    def _variational(self, t: Any, w: Signal, u: Signal) -> tuple[Signal, Any]:
        """The slope of w, which holds x and then its sensitivities S. The last columns of S are those by u."""
        n = self.process.n
        x, S = w[:n], w[n:].reshape(n, -1)
        slopes = self._slopes(t, x, u)
        return self.process.f(t, x, u), slopes[:, :n] @ S + np.hstack(
            [np.zeros((n, S.shape[1] - len(u))), slopes[:, n:]]
        )

    def _solver(self, columns: int, points: int) -> Callable[..., Any]:
        process = self.process
        slope = Equations.of(self._variational, 1, process.n * (1 + columns), len(process.inputs))
        return (
            (lambda *start: slope(*start)[None])
            if process.is_discrete
            else slope.integrated(self.process.x0, self.dt, points)
        )

    @functools.cached_property
    def _whole(self) -> Callable[..., Any]:
        return self._solver(self.process.n + len(self.process.inputs), 1)

    @functools.cached_property
    def _path(self) -> Callable[..., Any]:
        return self._solver(len(self.process.inputs), self.points)

    @functools.cached_property
    def _integrals(self) -> Callable[..., Any]:
        n, m = self.process.n, len(self.process.inputs)

        def slope(t: Any, w: Signal, u: Signal) -> Any:
            x, S = w[:n], w[n : n + n * m].reshape(n, m)
            outside = x - np.clip(x, self.lower, self.upper)
            return *self._variational(t, w[: n + n * m], u), outside**2, 2 * outside[:, None] * S

        return Equations.of(slope, 1, 2 * (n + n * m), m).integrated(self.process.x0, self.dt)

    def sensitivities(self, t: float, x: Floats, u: Floats) -> tuple[Floats, Floats]:
        """The Jacobians of the final state, by x and by u."""
        n = len(x)
        S = self._whole(t, joined(x, np.eye(n, n + len(u))), u)[0, n:].reshape(n, -1)
        return S[:, :n], S[:, n:]

    def path(self, t: float, x: Floats, u: Floats) -> tuple[Floats, Floats]:
        """The states at each point, (points, n), and their Jacobians by u, (points, n, m)."""
        n = len(x)
        rows = self._path(t, joined(x, np.zeros(n * len(u))), u)
        return rows[:, :n], rows[:, n:].reshape(len(rows), n, -1)

    def violations(self, t: float, x: Floats, u: Floats) -> tuple[Floats, Floats, Floats]:
        """The final state; for each state the integral of its squared distance from its bounds; their Jacobian by u."""
        n, half = len(x), len(x) * (1 + len(u))
        w = self._integrals(t, joined(x, np.zeros(2 * half - n)), u)[0]
        return w[:n], w[half : half + n], w[half + n :].reshape(n, -1)
