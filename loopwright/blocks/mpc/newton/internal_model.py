"""The nonlinear internal-model structure."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from loopwright.blocks.contract import EMPTY, Alert, Port, Setup, Signal, State
from loopwright.blocks.dynamics import Model
from loopwright.blocks.estimation.equations import joined
from loopwright.blocks.estimation.estimator import ModelBased, per_period
from loopwright.blocks.estimation.process import NonlinearProcess, Roles, port
from loopwright.blocks.mpc.tuning import Names, PerSignal, per_signal
from loopwright.compiler.tracing.graph import Floats


class InternalModel(ModelBased):
    """dx/dt = f(x, u), mismatch = y - h(x), target = (r - mismatch) / (1 + filter_time s)

    The model runs beside the plant, on the same input. A controller that is given this x as its state, and the target
    as its setpoint, steers the model. The plant's output y then reaches r without offset, though the model is wrong
    and no state is measured. The plant must be stable. While a value of y is NaN, its last mismatch is kept.

    model: a block with a state, such as an ODE, or a diagram with Inports and Outports. With dead times, this
        is a Smith predictor.
    filter_time: the time constant of the filter, for all outputs or by name. A worse model needs a longer one.
    controlled: the outputs of the model that y and r stand for; by default all.
    inputs: the inputs of the model that the port u carries. By default all, but for the optional ports of a block.
    """

    model: Model
    filter_time: PerSignal = 0.0
    _: KW_ONLY
    controlled: Names | None = None
    inputs: Names | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (np.isfinite(self._filter_times) & (self._filter_times >= 0)).all():
            raise ValueError("filter_time must be finite, and not negative")

    @functools.cached_property
    def _process(self) -> NonlinearProcess:
        return NonlinearProcess(self.model, Roles(self.inputs, self.controlled), self.sample_time)

    @functools.cached_property
    def _filter_times(self) -> Floats:
        return per_signal("filter_time", self.filter_time, self._process.outputs, 0.0)

    @per_period
    def _poles(self, dt: float) -> Floats:
        return np.array([math.exp(-dt / time) if time else 0.0 for time in self._filter_times])

    @per_period
    def _step(self, dt: float) -> Callable[..., Signal]:
        return self._running(dt).step(dt)

    @property
    def input_ports(self) -> Sequence[Port]:
        outputs = self._process.outputs
        return (port("y", outputs, allows_nan=True), port("r", outputs), *self._known_port)

    @property
    def output_ports(self) -> Sequence[Port]:
        outputs = self._process.outputs
        return (port("x", self._process.states), port("target", outputs), port("mismatch", outputs))

    @property
    def feedthrough(self) -> Mapping[str, tuple[str, ...]]:
        direct = ("y", "u") if self._process.feeds_through else ("y",)
        return {"target": (*direct, "r"), "mismatch": direct}

    def initial_state(self, setup: Setup) -> State:
        _ = self.model_fingerprint
        process = self._running(setup.dt)
        at_rest = process.h(0.0, process.x0, np.nan_to_num(process.u0))
        return State(z=joined(process.x0, at_rest, np.zeros(len(at_rest)), 0.0))

    def output(self, t: float, s: State, y: Signal, r: Signal, u: Signal = EMPTY) -> Any:
        process = self._running(s.dt)
        x, (target, mismatch) = s.z[: len(process.x0)], s.z[len(process.x0) : -1].reshape(2, -1)
        mismatch = np.where(np.isnan(y), mismatch, y - process.h(t, x, self._measurable(u)))
        pole = self._poles(s.dt)
        return x[: process.n], pole * target + (1 - pole) * (r - mismatch), mismatch

    def update(self, t: float, s: State, y: Signal, r: Signal, u: Signal = EMPTY) -> Signal:
        return self._checked(s, self._step(s.dt)(t, s.z[: len(self._running(s.dt).x0)], u), *s.y[1:])

    def alerts(self, t: float, s: State, *inputs: Signal) -> Sequence[Alert]:
        message = "its model could not be followed over the last sample. It must be stable, and defined for this u"
        return [Alert("error", s.z[-1] != 0, message)]
