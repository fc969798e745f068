"""A block or a diagram, linearized at rest, as the process of a Kalman filter."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from loopwright.blocks.dynamics import with_sample_time
from loopwright.blocks.estimation.equations import padded
from loopwright.blocks.estimation.process import LinearProcess, Roles, Transition, sampled
from loopwright.blocks.linear.plants import LinearPlant
from loopwright.compiler.tracing.graph import Floats


class LinearizedProcess(LinearProcess):
    def __init__(self, model: Any, roles: Roles, sample_time: Any) -> None:
        model = with_sample_time(model, sample_time)
        self._plant = plant = LinearPlant(model, roles.wanted_of(model))
        super().__init__(plant.outline, roles)
        self.has_dead_times, self._rates, self.fingerprint = plant.has_timing, self._A, plant.fingerprint

    def period(self, dt: float | None) -> float:
        if self.has_dead_times and self.dt:  # any multiple of the period of its sampled parts will do
            return self._plant.period(dt)
        return super().period(dt)

    def at(self, dt: float) -> LinearProcess:
        if not self.has_dead_times:
            return self
        twin, model = copy.copy(self), self._plant.aligned(dt)
        twin.x0 = np.append(self.x0, np.resize(model.x0, len(model.A))[self._own :])
        twin.is_discrete = True
        twin._adopt(model)
        is_uncertain = np.arange(len(twin.x0)) < self.n
        while (more := twin._A[:, is_uncertain].any(axis=1) & ~is_uncertain).any():
            is_uncertain |= more
        order, twin.uncertain = np.argsort(~is_uncertain, kind="stable"), int(is_uncertain.sum())
        twin.x0, twin._A, twin._B, twin.C = twin.x0[order], twin._A[order][:, order], twin._B[order], twin.C[:, order]
        return twin

    def transition(self, dt: float, Qc: Floats) -> Transition:
        if self.has_dead_times:  # the noise of a period reaches the delay lines only from the next one on
            added = sampled(self._rates, np.zeros((self.n, 0)), Qc, dt)[2] if Qc.any() else Qc
            Qc = padded(added, self.uncertain - self.n)
        return super().transition(dt, Qc)
