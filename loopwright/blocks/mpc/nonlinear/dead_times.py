"""The controller's problem for a model with dead times: that for a discrete model with further, hidden states."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from loopwright.blocks.dynamics import DelayedDynamics, Variables
from loopwright.blocks.estimation.dead_times import Delayed, Sampled
from loopwright.blocks.estimation.equations import Equations
from loopwright.blocks.mpc.nonlinear.formulation import Tuning
from loopwright.blocks.mpc.nonlinear.roles import ONLY_IN_FUNCTIONS
from loopwright.blocks.mpc.roles import Selection
from loopwright.blocks.mpc.tuning import Bounds
from loopwright.compiler.tracing.graph import Floats

Wires = dict[str, Floats]


def delayed_model(dynamics: DelayedDynamics, tuning: Tuning) -> Delayed:
    sizes = 1, len(dynamics.states), len(dynamics.inputs) + len(dynamics.delays)
    f, h, taps = (Equations(part.trace, sizes) for part in (dynamics.f, dynamics.h, dynamics.taps))
    inputs = np.nan_to_num(dynamics.defaults)
    inputs[tuning.roles.u.places] = tuning.u_initial
    for place, value in zip(tuning.roles.d.places, tuning.roles.d.point):
        if place != ONLY_IN_FUNCTIONS:
            inputs[place] = value
    return Delayed(f, h, taps, dynamics.delays, dynamics.history, dynamics.x0, inputs, 0 if dynamics.dt else sizes[1])


class Widened:
    """dynamics, tuning: for the solver, whose x goes on with what is in the delay lines."""

    def __init__(self, dynamics: DelayedDynamics, tuning: Tuning, dt: float, like: Widened | None = None) -> None:
        self._own = tuning.roles
        form: Sampled = Sampled(delayed_model(dynamics, tuning), dt, like.form if like else None)
        self.form: Sampled = form
        self.hidden = len(form.x0) - form.own
        states = Variables.of([("x", len(form.x0), ())])
        self.dynamics = replace(dynamics, states=states, x0=form.x0, dt=dt, f=form.f, h=form.h)
        x = Selection(states, list(range(len(states))), np.append(dynamics.x0, self._usual_sizes(tuning)), ())
        free = np.full(self.hidden, np.inf)
        bounds = Bounds(*map(np.append, tuning.bounds["x"], (-free, free, free)))
        self.tuning = replace(tuning, roles=tuning.roles._replace(x=x), bounds={**tuning.bounds, "x": bounds})

    def _usual_sizes(self, tuning: Tuning) -> Floats:
        """Of the hidden states, from the nominal values and the bounds. They set the scales."""
        model = self.form.model

        def usual(values: Floats, bounds: Bounds) -> Floats:
            sides = np.nan_to_num(np.abs(bounds[:2]), posinf=0.0).max(axis=0)
            return np.where(values != 0, values, sides.clip(max=1e3))

        inputs, places = model.u0.copy(), self._own.u.places
        inputs[places] = usual(inputs[places], tuning.bounds["u"])
        taps = model.taps(0.0, usual(model.x0, tuning.bounds["x"]), inputs, model.history)
        return self.form.filled(np.maximum(np.nan_to_num(abs(taps), posinf=0.0), abs(model.history)), 1.0)

    def wires(self, given: Mapping[str, Floats], channels: Mapping[str, tuple[str, ...]], lines: Floats) -> Wires:
        """The values on the wires, with those of the states widened."""
        more = {"x": lines, "x_min": np.full(self.hidden, -np.inf), "x_max": np.full(self.hidden, np.inf)}
        return {
            port: np.append(value[self._own.x.order(channels.get(port, ()))], more[port]) if port in more else value
            for port, value in given.items()
        }

    def moved_on(self, t: float, x: Floats, u: Floats, d: Floats) -> Floats:
        """What is in the delay lines one sample later. x is widened."""
        inputs = self.form.model.u0.copy()
        for place, value in zip([*self._own.u.places, *self._own.d.places], [*u, *d]):
            if place != ONLY_IN_FUNCTIONS:
                inputs[place] = value
        following = self.form.f(t, x, inputs)
        return np.where(np.isfinite(following), following, x)[self.form.own :]
