"""Controllers for the weights and the model that the wires of a `LinearMPC` give, and running them."""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from loopwright.blocks.contract import Signal
from loopwright.blocks.linear.models import LinearModel
from loopwright.blocks.linear.plants import LinearPlant
from loopwright.blocks.mpc.linear.controller import Controller, Options
from loopwright.blocks.mpc.linear.feedback import Feedback, Wires
from loopwright.blocks.mpc.linear.formulation import Formulation
from loopwright.blocks.mpc.linear.plant import Plant
from loopwright.blocks.mpc.linear.runaway import Runaway
from loopwright.blocks.mpc.linear.tuning import Tuning
from loopwright.blocks.mpc.outcome import finite_or
from loopwright.blocks.mpc.roles import carried_by
from loopwright.compiler.tracing.graph import Floats
from loopwright.compiler.tracing.tracer import Untraceable, recorder_of
from loopwright.errors import DiagramError, count

WEIGHT_PORTS = ("y_weight", "u_weight", "du_weight")
MODEL_PORTS = ("A", "B", "C", "D", "x0", "u0", "y0", "dx0")
NO_DATA = ("u_applied", "manual", "manual_value", *WEIGHT_PORTS, *MODEL_PORTS)
DESIGNS_KEPT = 16
ONE = np.ones(1)


def model_widths(model: LinearModel) -> dict[str, int]:
    """Of the ports that change the model. A matrix comes row by row."""
    return {port: getattr(model, port.removeprefix("d")).size for port in MODEL_PORTS}


class Designer:
    """Makes the controllers of one block. tuned: gives the tuning for an outline of the plant and some weights."""

    def __init__(
        self, plant: LinearPlant, tuning: Tuning, tuned: Callable[[Any, Mapping[str, Any]], Tuning], options: Options
    ) -> None:
        self.plant, self.tuning, self._tuned, self.options = plant, tuning, tuned, options
        self._nominal: dict[Any, Controller] = {}
        self._aligned = functools.cache(plant.aligned)

    def sampled(self, dt: float | None, ports: Collection[str]) -> LinearModel:
        """The model for a block with wires at these ports. Pade states stay if a wire speaks of them."""
        if dt is None:
            raise DiagramError("it needs a sample_time")
        changes_model = any(port in ports for port in MODEL_PORTS)
        if self.plant.is_approximated and (changes_model or "x" in ports):
            return self.plant.outline.discretized(dt)
        if changes_model and self.plant.has_timing:
            raise DiagramError(
                "wires cannot change a model with dead times or sampled blocks. Give c2d(model, sample_time) as the "
                "model, and wire matrices of that size"
            )
        return self._aligned(dt)

    def nominal(self, dt: float | None, wires: Wires) -> Controller:
        """With the weights and the model of the parameters."""
        if (key := (dt, *wires.items())) not in self._nominal:
            model = self.sampled(dt, wires)
            self._nominal[key] = self._controller(model, self.tuning, np.zeros(len(model.A)), wires)
        return self._nominal[key]

    def unbounded(self, dt: float, wires: Wires) -> Controller:
        """The same without its bounds."""
        lifted = {
            kind: b._replace(lower=b.lower - np.inf, upper=b.upper + np.inf) for kind, b in self.tuning.bounds.items()
        }
        model, tuning = (
            self.sampled(dt, wires),
            dataclasses.replace(self.tuning, bounds=lifted, mixed=None, u_target=self.tuning.roles.u.point),
        )
        return self._controller(model, tuning, np.zeros(len(model.A)), wires)

    def _controller(self, model: LinearModel, tuning: Tuning, push: Floats, wires: Wires) -> Controller:
        assert isinstance(model.dt, float)
        formulation = Formulation(Plant.of(model, tuning.roles, model.dt), tuning)
        signals = {port: wire for port, wire in wires.items() if port not in NO_DATA}
        hidden, keeps_plan = model.x0[tuning.roles.x.size :], self.options.fallback == "plan"
        return Controller(formulation, Feedback(formulation, model.dt, hidden, push, signals, keeps_plan), self.options)

    def adapted(self, dt: float, wires: Wires, given: Mapping[str, Floats]) -> Controller:
        """With those that are given on wires. Raises ValueError if they allow no controller."""
        outline, model = self.plant.outline, self.sampled(dt, wires)
        push = np.zeros(len(model.A))
        if parts := {port: given[port] for port in MODEL_PORTS if port in given}:
            rate, n = parts.pop("dx0", push), len(outline.A)
            shaped = {port: value.reshape(getattr(outline, port).shape) for port, value in parts.items()}
            model = (outline := outline.replace(**shaped, dead_times=None)).discretized(dt)
            push = (
                LinearModel(outline.A, rate.reshape(n, 1), dt=outline.dt).discretized(dt).B[:, 0]
                if rate.any()
                else push
            )
        weights = {port: self._weight(port, given[port], wires[port][1]) for port in WEIGHT_PORTS if port in given}
        return self._controller(model, self._tuned(outline, weights), push, wires)

    def _weight(self, port: str, value: Floats, channels: Sequence[str]) -> Floats:
        roles = self.tuning.roles
        signals = roles.controlled if port == "y_weight" else carried_by(port, roles)
        if len(value) == signals.size:
            return value[signals.order(channels)]
        return value[0] if len(value) == 1 else value.reshape(signals.size, signals.size)

    def at_start(self, dt: float | None, wires: Wires, given: Mapping[str, Signal]) -> Controller:
        """One whose model is that of the first instant."""
        if dt is None or "x" in wires or not any(port in wires for port in MODEL_PORTS):
            return self.nominal(dt, wires)
        if recorder_of(*given.values()):
            raise Untraceable("it starts its filter on the model that the wires give")
        try:
            return self.adapted(dt, wires, given)
        except ValueError:
            return self.nominal(dt, wires)


class Runner:
    """One run of a block. names: those of all its input ports."""

    def __init__(self, designer: Designer, dt: float | None, wires: Wires, names: Sequence[str]) -> None:
        self._designer, self._dt, self._wires = designer, dt or 0.0, wires
        self._places = {port: names.index(port) for port in wires}
        signals = [place for port, place in self._places.items() if port not in NO_DATA]
        self._parts = operator.itemgetter(-2, *signals, -1)  # of (the inputs, z, ONE)
        self._design_ports = [port for port in wires if port in (*WEIGHT_PORTS, *MODEL_PORTS)]
        self._controller = designer.nominal(dt, wires)
        self._solver = self._controller.solver()
        self._designs = functools.lru_cache(DESIGNS_KEPT)(self._design)
        roles = designer.tuning.roles
        for port in set(WEIGHT_PORTS).intersection(wires):
            size = roles.controlled.size if port == "y_weight" else roles.u.size
            if wires[port][0] not in (1, size, size**2):
                raise DiagramError(f"{port} takes one value, {count(size)} or a whole matrix, not {wires[port][0]}")
        if "manual_value" in wires and "manual" not in wires:
            raise DiagramError("manual_value counts only while manual is positive, so wire that too")
        self._is_plain, self._awaits_readings = not (self._design_ports or "manual" in wires), "x" not in wires
        self._runaway = Runaway(max(designer.tuning.horizon, 10) * self._dt)

    def step(self, t: float, z: Floats, inputs: Sequence[Signal]) -> tuple[Any, ...]:
        """The block's outputs. "memory" ends in 1 for an unstable design, and in 2 while the loop runs away."""
        if self._awaits_readings:
            z, self._awaits_readings = self._controller.feedback.with_first_readings(z, self._parts((*inputs, z, ONE)))
        if self._is_plain:
            outputs = self._controller.step(self._parts((*inputs, z, ONE)), self._solver)
        else:
            outputs = self._special_step(z, inputs)
        if self._runaway.note(t, outputs[2][0]) and not outputs[-1][-1]:
            outputs[-1][-1] = 2.0
        return outputs

    def _design(self, *values: bytes) -> tuple[Controller, Any] | str:
        """The controller and its solver, or the status that says why there is none."""
        given = {port: np.frombuffer(value) for port, value in zip(self._design_ports, values)}
        if not all(np.isfinite(value).all() for value in given.values()):
            return "invalid"
        try:
            controller = self._designer.adapted(self._dt, self._wires, given)
        except ValueError:
            return "failed"
        return controller, controller.solver()

    def _special_step(self, z: Floats, inputs: Sequence[Signal]) -> tuple[Any, ...]:
        given = {port: np.asarray(inputs[place], dtype=float) for port, place in self._places.items()}
        parts, u, by_hand = self._parts((*inputs, z, ONE)), self._designer.tuning.roles.u, None
        if "manual" in given and given["manual"][0] > 0:
            by_hand = z[: u.size]
            if "manual_value" in given:
                by_hand = finite_or(given["manual_value"][u.order(self._wires["manual_value"][1])], by_hand)
        elif "manual" in given and np.isnan(given["manual"][0]):
            return self._controller.give_up(parts, "invalid")
        if self._design_ports:
            design = self._designs(*[given[port].tobytes() for port in self._design_ports])
            if not isinstance(design, str):
                self._controller, self._solver = design
            elif by_hand is None:
                return self._controller.give_up(parts, design)
        return self._controller.step(parts, self._solver, by_hand)
