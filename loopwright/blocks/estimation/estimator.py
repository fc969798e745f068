"""What all estimators share: their parameters, their ports, and the way they fail."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from loopwright.blocks.block import Block
from loopwright.blocks.contract import EMPTY, Alert, Port, Signal, State, Timing
from loopwright.blocks.dynamics import holds_user_code, refreshed
from loopwright.blocks.estimation.equations import joined
from loopwright.blocks.estimation.process import Process, Roles, port
from loopwright.blocks.mpc.tuning import Bounds, Names, PerSignal, per_signal
from loopwright.blocks.parameters import SampleTime
from loopwright.compiler.tracing.graph import Floats


def per_period(build: Callable[[Any, float], Any]) -> Any:
    """Like `cached_property`, for a method of the block's period, which may be known only once it is in a diagram."""

    def cache(block: ModelBased) -> Callable[[float | None], Any]:
        return functools.cache(lambda dt: build(block, block._process.period(dt)))

    return functools.cached_property(cache)


class ModelBased(Block):
    """A block that works with a model, and ticks with it if that is discrete."""

    model: Any
    _: KW_ONLY
    sample_time: SampleTime = "inherit"

    @functools.cached_property
    def _process(self) -> Any:
        raise NotImplementedError

    def __post_init__(self) -> None:
        if self.sample_time is None and self.timing is Timing.SAMPLED:
            raise ValueError("sample_time must be a positive number or 'inherit'")
        if self._process.dt is not None and not isinstance(self.sample_time, float):
            object.__setattr__(self, "sample_time", self._process.dt)
        if isinstance(self.sample_time, float):
            self._running(self.sample_time)
        if holds_user_code(self.model):
            _ = self._process.fingerprint  # taken now, before anything can change

    @property
    def model_fingerprint(self) -> Any:
        """It changes with what the model's code reads. Asking for it brings the block up to date."""
        return refreshed(self, "_process")

    @per_period
    def _running(self, dt: float) -> Any:
        """The process to compute with, whose state includes what is in the delay lines."""
        return self._process.at(dt)

    @property
    def _known_port(self) -> tuple[Port, ...]:
        return (port("u", self._process.inputs),) if len(self._process.inputs) else ()

    def _measurable(self, u: Signal) -> Signal:
        """The u with which to compute y. Unless y depends on it, it is not known yet."""
        return u if self._process.feeds_through else np.zeros(len(u))

    @property
    def python_methods(self) -> Mapping[str, str]:
        reason = self._process.untraced
        return (
            dict.fromkeys(("output", "update", "derivative"), f"its model runs in Python: {reason}") if reason else {}
        )

    @staticmethod
    def _checked(s: State, *parts: Any) -> Signal:
        """The next z, which ends with a flag: whether these parts were not all finite, and so were not taken."""
        z = joined(*parts)
        sound = np.isfinite(np.full(len(z), 0.5 / len(z)) @ z)  # one operation, however long z is; it cannot overflow
        return joined(np.where(sound, z, s.z[:-1]), np.where(sound, 0.0, 1.0))


class Estimator(ModelBased):
    """Estimates a model's state from its measured outputs y, in which NaN is a missing value, and its inputs u.

    measured: the outputs of the model that the port y carries, in order; by default all.
    inputs: the inputs of the model that the port u carries, in order. By default they are all that are not estimated,
        but for the optional ports of a block, which keep their values.
    estimated: inputs or parameters of the model that are unknown. They join the state as constants, and come out at the
        port d. For one that is also among `inputs`, what is estimated is an offset to u.
    biased: measured outputs with an unknown offset. Each joins the state as "NAME bias", and the port bias.
    x0: the first guess, as a list or by name; by default the model's own initial state and values.
    x_min: lower bounds on the estimate, as a number, a list or by name.
    x_max: upper bounds on the estimate.
    """

    _: KW_ONLY
    measured: Names | None = None
    inputs: Names | None = None
    estimated: Names = ()
    biased: Names = ()
    x0: PerSignal | None = None
    x_min: PerSignal | None = None
    x_max: PerSignal | None = None

    @property
    def _roles(self) -> Roles:
        return Roles(self.inputs, self.measured, self.estimated, self.biased)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, value in zip(self._process.states.names, self._guess):
            if not np.isfinite(value):
                raise ValueError(f"x0 must give a first guess for {name!r}, as in x0={{{name!r}: 1.0}}")

    @functools.cached_property
    def _guess(self) -> Floats:
        return self._bounded(per_signal("x0", self.x0, self._process.states, self._process.x0))

    @functools.cached_property
    def _bounds(self) -> Bounds:
        return Bounds.of("x", self._process.states, self.x_min, self.x_max)

    def _bounded(self, x: Signal) -> Signal:
        return x if self.x_min is None and self.x_max is None else np.clip(x, *self._limits(x.shape[-1]))

    def _limits(self, size: int) -> tuple[Floats, Floats]:
        """The bounds, with none on what is in the delay lines."""
        lower, upper, _ = self._bounds
        if size == len(lower):
            return lower, upper
        free = np.full(size - len(lower), np.inf)
        return np.append(lower, -free), np.append(upper, free)

    def _start(self, dt: float | None) -> Floats:
        """The first guess, and the delay lines at rest."""
        return np.append(self._guess, self._running(dt).x0[self._process.n :])

    @property
    def input_ports(self) -> Sequence[Port]:
        return (port("y", self._process.outputs, allows_nan=True), *self._known_port)

    @property
    def output_ports(self) -> Sequence[Port]:
        process: Process = self._process
        estimates = [port(name, part) for name, part in process.parts.items()]
        return (*estimates, port("y_hat", process.outputs), port("innovation", process.outputs))

    @property
    def feedthrough(self) -> Mapping[str, tuple[str, ...]]:
        return {p.name: ("y", "u") if self._process.feeds_through else ("y",) for p in self.output_ports}

    def state_names(self, size: int) -> Sequence[str]:
        names = self._process.states.names
        return [*names, *map(str, range(len(names), size))]

    def _split(self, x: Signal) -> list[Signal]:
        """The estimate, port by port."""
        ends = itertools.accumulate(map(len, self._process.parts.values()), initial=0)
        return [x[start:stop] for start, stop in itertools.pairwise(ends)]

    def _estimate(self, s: State) -> Signal:
        """The present estimate, from the outputs."""
        return np.concatenate(s.y[: len(self._process.parts)])

    def alerts(self, t: float, s: State, y: Signal, u: Signal = EMPTY) -> Sequence[Alert]:
        message = (
            "its prediction from the last tick is not finite: the estimate has diverged, or has left the region where "
            "the model is defined. Check x0 and the tuning, or keep the estimate within x_min and x_max"
        )
        return [Alert("error", s.z[-1] != 0, message)] if len(s.z) else []


def innovation(y: Signal, expected: Signal) -> Signal:
    """y - expected, with 0 where y is missing."""
    return np.where(np.isnan(y), 0.0, y - expected)
