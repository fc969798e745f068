"""Controllers for the weights and the model that the wires of a `LinearMPC` give, and running them."""

from __future__ import annotations

import dataclasses
import functools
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
from loopwright.blocks.mpc.linear.ticker import Running
from loopwright.blocks.mpc.linear.tuning import Tuning
from loopwright.blocks.mpc.outcome import Status, finite_or
from loopwright.blocks.mpc.roles import carried_by
from loopwright.compiler.tracing.graph import Floats
from loopwright.compiler.tracing.tracer import Untraceable, recorder_of
from loopwright.errors import DiagramError, count

WEIGHT_PORTS = ("y_weight", "u_weight", "du_weight")
MODEL_PORTS = ("A", "B", "C", "D", "x0", "u0", "y0", "dx0")
NO_DATA = ("u_applied", "manual", "manual_value", *WEIGHT_PORTS, *MODEL_PORTS)
DESIGNS_KEPT = 16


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
    """One run of a block, or one trace of it. names: those of all its input ports."""

    def __init__(self, designer: Designer, dt: float | None, wires: Wires, names: Sequence[str]) -> None:
        self._designer, self._dt, self._wires = designer, dt or 0.0, wires
        self._places = {port: names.index(port) for port in wires}
        self._design_ports = [port for port in wires if port in (*WEIGHT_PORTS, *MODEL_PORTS)]
        self._controller = designer.nominal(dt, wires)
        self._running: Running | None = None
        self._designs = functools.lru_cache(DESIGNS_KEPT)(self._design)
        roles = designer.tuning.roles
        for port in set(WEIGHT_PORTS).intersection(wires):
            size = roles.controlled.size if port == "y_weight" else roles.u.size
            if wires[port][0] not in (1, size, size**2):
                raise DiagramError(f"{port} takes one value, {count(size)} or a whole matrix, not {wires[port][0]}")
        if "manual_value" in wires and "manual" not in wires:
            raise DiagramError("manual_value counts only while manual is positive, so wire that too")

    def trace(self, t: float, z: Signal, inputs: Sequence[Signal]) -> tuple[Any, ...]:
        """`step`, on tracers."""
        if self._design_ports:
            raise Untraceable(f"it is designed anew for each value at {', '.join(self._design_ports)}")
        return self._outputs(self._controller.ticker.traced(self._arguments(t, z, self._given(inputs))))

    def step(self, t: float, z: Floats, inputs: Sequence[Signal]) -> tuple[Any, ...]:
        """The block's outputs."""
        given = self._given(inputs)
        verdict = self._adapt(given) if self._design_ports else Status.OPTIMAL
        self._running = self._running or self._controller.ticker.start()
        return self._outputs(self._running.step(self._arguments(t, z, given, verdict)))

    def _given(self, inputs: Sequence[Signal]) -> dict[str, Signal]:
        return {port: inputs[place] for port, place in self._places.items()}

    def _arguments(self, t: float, z: Signal, given: Mapping[str, Signal], verdict: Status = Status.OPTIMAL) -> Signal:
        u, manual, by_hand = self._designer.tuning.roles.u, 0.0, None
        if "manual" in given:
            manual, by_hand = given["manual"][0], z[: u.size]
            if "manual_value" in given:
                by_hand = finite_or(given["manual_value"][u.order(self._wires["manual_value"][1])], by_hand)
        return self._controller.arguments(t, z, given, manual, by_hand, float(verdict))

    def _outputs(self, results: Signal) -> tuple[Any, ...]:
        """The last of them ends in 1 for an unstable design, and otherwise in 2 while the loop runs away."""
        outputs, is_unstable = self._controller.outputs(results), float(self._controller.is_unstable)
        outputs[-1][-1] = is_unstable + 2 * (1 - is_unstable) * outputs[-1][-1]
        return outputs

    def _adapt(self, given: Mapping[str, Floats]) -> Status:
        """Goes over to the design that the wires give, or says why there is none."""
        design = self._designs(*[np.asarray(given[port], dtype=float).tobytes() for port in self._design_ports])
        if isinstance(design, Status):
            return design
        if self._running:
            design[1].state.runaway = self._running.state.runaway
        self._controller, self._running = design
        return Status.OPTIMAL

    def _design(self, *values: bytes) -> tuple[Controller, Running] | Status:
        given = {port: np.frombuffer(value) for port, value in zip(self._design_ports, values)}
        if not all(np.isfinite(value).all() for value in given.values()):
            return Status.INVALID
        try:
            controller = self._designer.adapted(self._dt, self._wires, given)
        except ValueError:
            return Status.FAILED
        return controller, controller.ticker.start()
