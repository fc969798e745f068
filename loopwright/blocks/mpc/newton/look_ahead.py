"""The prediction across a model's dead times, with its sensitivities to a held input."""

from __future__ import annotations

from typing import Any

import numpy as np

from loopwright.blocks.estimation.dead_times import Delayed, Sampled
from loopwright.compiler.tracing.graph import Floats

ROUNDING = 1e-9  # of a dead time, in samples


class LookAhead:
    """form: the model without the dead times between its states and its outputs, which no input can shorten.
    steps: after how many samples a move has acted on the outputs for at least one whole sample.
    is_reached: (samples, states), whether a bound on a state is imposed at the end of a sample.
    """

    def __init__(self, model: Delayed, dt: float, moved: int, is_bounded: Any) -> None:
        """moved: how many of the first inputs are manipulated."""
        model = model.with_prompt_outputs()
        self.form, self._moved, self._dt = Sampled(model, dt), moved, dt
        to_states, to_outputs = (times / dt for times in model.dead_times(range(moved)))
        self.steps = _steps_past(to_outputs)
        samples = np.arange(1, 1 + max(self.steps, _steps_past(to_states[is_bounded])))
        first = np.nan_to_num(to_states.min(axis=1, initial=np.inf), posinf=0.0)
        self.is_reached = samples[:, None] > first + ROUNDING
        self._f_slopes, self._h_slopes = self.form.f.slopes(1, 2), self.form.h.slopes(1, 2)

    def path(self, t: float, x: Floats, inputs: Floats, drift: Any = 0.0) -> tuple[Floats, Floats]:
        """The states after each sample, (samples, size), and their Jacobians by u, (samples, size, m).

        drift: what is added to the model's own states in each sample.
        """
        size, states, slopes = len(x), [x], [np.zeros((len(x), self._moved))]
        for k in range(len(self.is_reached)):
            point = t + k * self._dt, states[-1], inputs
            matrix = self._f_slopes(*point)
            states.append(self.form.f(*point))
            states[-1][: self.form.own] += drift
            slopes.append(matrix[:, :size] @ slopes[-1] + matrix[:, size : size + self._moved])
        return np.array(states[1:]), np.array(slopes[1:])

    def outputs(self, t: float, x: Floats, inputs: Floats, drift: Floats) -> tuple[Floats, Floats]:
        """y after `steps` samples, and its Jacobian by u."""
        end, slope = (rows[self.steps - 1] for rows in self.path(t, x, inputs, drift))
        point = t + self.steps * self._dt, end, inputs
        matrix = self._h_slopes(*point)
        return self.form.h(*point), matrix[:, : len(x)] @ slope + matrix[:, len(x) : len(x) + self._moved]


def _steps_past(dead_times: Floats) -> int:
    return 1 + int(np.ceil(dead_times.max(initial=0.0, where=np.isfinite(dead_times)) - ROUNDING))
