"""Blocks that run a state-space model."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY

import numpy as np

from loopwright.blocks.block import Block
from loopwright.blocks.contract import Port, Setup, Signal, State, Timing
from loopwright.blocks.linear.models import Discretization, LinearModel, LinearSystem, as_model, warped
from loopwright.blocks.linear.realization import Realization
from loopwright.blocks.parameters import Matrix, Positive, Several, Vector
from loopwright.blocks.resets import period_of


class Linear(Block):
    """dx/dt (or the next x) = A x + B u, y = C x + D u

    An input that is wider than B is taken channel by channel, each with a column of states.
    """

    def _matrices(self, dt: float | None) -> Realization:
        raise NotImplementedError

    @property
    def _discrete(self) -> bool:
        return self.sample_time is not None

    @property
    def timing(self) -> Timing:
        return Timing.SAMPLED if self._discrete else Timing.CONTINUOUS

    def _state(self, values: Signal) -> State:
        return State(z=values) if self._discrete else State(x=values)

    def _apply(self, on_state: np.ndarray, on_input: np.ndarray, s: State, inputs: Sequence[Signal]) -> Signal:
        u = np.concatenate(inputs).reshape(on_input.shape[1], -1) if inputs else np.zeros((0, 1))
        from_state = on_state @ (s.z if self._discrete else s.x).reshape(on_state.shape[1], u.shape[1])
        return (from_state + on_input @ u if on_input.any() else from_state).ravel()

    def output(self, t: float, s: State, *inputs: Signal) -> Signal:
        _, _, C, D = self._matrices(s.dt)
        return self._apply(C, D, s, inputs)

    def derivative(self, t: float, s: State, *inputs: Signal) -> Signal:
        A, B, _, _ = self._matrices(s.dt)
        return self._apply(A, B, s, inputs)

    def update(self, t: float, s: State, *inputs: Signal) -> Signal:
        return self.derivative(t, s, *inputs)


class Multivariable(Linear):
    """A linear block with a fixed number of inputs and outputs, which may have names.

    split: gives each input and output a port of its own, under its name or as in1, in2, ... and out1, out2, ...
    """

    _: KW_ONLY
    split: bool = False

    @property
    def _model(self) -> LinearModel:
        raise NotImplementedError

    def _matrices(self, dt: float | None) -> Realization:
        return self._model.matrices

    def _check_x0(self, x0: np.ndarray) -> None:
        if x0.size not in (1, n := len(self._model.A)):
            raise ValueError(f"x0 has {x0.size} values, but the model has {n} states")

    def _ports(self, side: str, names: Sequence[str], width: int) -> Sequence[Port]:
        if not self.split:
            return (Port(side, width, channels=tuple(names)),) if width else ()
        usable = names and all(name.isidentifier() for name in names)
        return tuple(Port(names[k] if usable else f"{side}{k + 1}", 1) for k in range(width))

    @property
    def input_ports(self) -> Sequence[Port]:
        return self._ports("in", self._model.inputs, self._model.B.shape[1])

    @property
    def output_ports(self) -> Sequence[Port]:
        return self._ports("out", self._model.outputs, len(self._model.matrices.C))

    @property
    def _direct(self) -> np.ndarray:
        """Whether each output depends directly on each input."""
        return self._model.matrices.D != 0

    @property
    def feedthrough(self) -> bool | dict[str, list[str]]:
        if not self.split:
            return bool(self._direct.any())
        inputs = [port.name for port in self.input_ports]
        return {out.name: [inputs[j] for j in np.flatnonzero(row)] for out, row in zip(self.output_ports, self._direct)}

    def state_names(self, size: int) -> Sequence[str]:
        return self._model.states

    def output(self, t: float, s: State, *inputs: Signal) -> Signal:
        if not self.split:
            return super().output(t, s, *inputs)
        _, _, C, D = self._matrices(s.dt)
        x = s.z if self._discrete else s.x
        direct = [sum(gain * u for gain, u, used in zip(d, inputs, row) if used) for d, row in zip(D, self._direct)]
        return [c @ x + part for c, part in zip(C, direct)]


class StateSpace(Multivariable):
    """dx/dt = A x + B u, y = C x + D u

    With a sample time the first equation gives x[k+1]. To sample a continuous model, use `Discretized`.

    A: the state matrix.
    B: the input matrix.
    C: the output matrix; by default the outputs are the states.
    D: the feedthrough matrix; by default zero.
    x0: the initial state; a number serves every entry.
    states: a name for each state.
    inputs: a name for each input.
    outputs: a name for each output.
    """

    A: Matrix
    B: Matrix
    C: Matrix | None = None
    D: Matrix | None = None
    x0: Vector = 0.0
    _: KW_ONLY
    states: Several[str] = ()
    inputs: Several[str] = ()
    outputs: Several[str] = ()

    def __post_init__(self) -> None:
        self._check_x0(self.x0)

    @functools.cached_property
    def _model(self) -> LinearModel:
        return as_model({name: getattr(self, name) for name in ("A", "B", "C", "D", "states", "inputs", "outputs")})

    def initial_state(self, setup: Setup) -> State:
        return self._state(np.resize(self.x0, len(self._model.A)))


class DiscreteStateSpace(StateSpace):
    """x[k+1] = A x[k] + B u[k], y[k] = C x[k] + D u[k]

    Without a sample time it takes that of its input, or runs at each trigger of its subsystem.
    """

    @property
    def _discrete(self) -> bool:
        return True


class LTI(Multivariable):
    """Any linear system of python-control or scipy.signal, continuous or discrete.

    A discrete system runs at its own period. The names of its signals are kept.

    system: a state-space model or transfer function of either library, a `LinearModel`, or a tuple (A, B, C, D).
    x0: the initial state, as a deviation from the operating point.
    absolute: if True, the block takes u - u0 as the system's input and adds y0 to its output, so that a model
        from `linearize` can stand in for the plant. Otherwise the signals are deviations.
    """

    system: LinearSystem
    x0: Vector = 0.0
    _: KW_ONLY
    absolute: bool = False

    def __post_init__(self) -> None:
        self._check_x0(self.x0)
        self._check_timing()

    def _check_timing(self) -> None:
        period = self.system.dt
        if period is None and self.sample_time is not None:
            raise ValueError("the system is continuous, so it takes no sample_time. To sample it, use Discretized")
        if isinstance(period, float) and self.sample_time is None:
            object.__setattr__(self, "sample_time", period)
        elif isinstance(period, float) and isinstance(self.sample_time, float):
            self._check_period(self.sample_time)

    def _check_period(self, dt: float) -> None:
        if isinstance(self.system.dt, float) and not np.isclose(self.system.dt, dt, rtol=1e-12, atol=0):
            fault = f"the system has the period {self.system.dt:g}, so it cannot run every {dt:g}"
            raise ValueError(f"{fault}. Give sample_time=None to use its own")

    @property
    def _model(self) -> LinearModel:
        return self.system

    @property
    def _discrete(self) -> bool:
        return self.system.dt is not None

    def initial_state(self, setup: Setup) -> State:
        if setup.dt is not None:
            self._check_period(setup.dt)
        return self._state(np.resize(self.x0, len(self.system.A)))

    def _deviations(self, inputs: Sequence[Signal]) -> Sequence[Signal]:
        return [u - u0 for u, u0 in zip(inputs, self._by_port(self.system.u0))] if self.absolute else inputs

    def _by_port(self, values: Signal) -> Signal:
        return np.atleast_1d(values) if self.split else [values]

    def output(self, t: float, s: State, *inputs: Signal) -> Signal:
        y = super().output(t, s, *self._deviations(inputs))
        if not self.absolute:
            return y
        return [part + y0 for part, y0 in zip(y, self.system.y0)] if self.split else y + self.system.y0

    def derivative(self, t: float, s: State, *inputs: Signal) -> Signal:
        return super().derivative(t, s, *self._deviations(inputs))


class Discretized(LTI):
    """The discrete equivalent of a continuous system, as `c2d` gives it, at the block's sample time.

    method: "zoh" (zero-order hold), "foh" (first-order hold) or "tustin". The last two feed through.
    prewarp: for "tustin", a frequency (radians per unit of time) at which the response is to be exact.
    """

    _: KW_ONLY
    method: Discretization = "zoh"
    prewarp: Positive | None = None

    def _check_timing(self) -> None:
        if self.system.dt is not None:
            raise ValueError("the system is already discrete. Run it with LTI")
        if self.prewarp is not None and self.method != "tustin":
            raise ValueError("prewarp needs method='tustin'")

    @property
    def _discrete(self) -> bool:
        return True

    @property
    def _direct(self) -> np.ndarray:
        A, B, C, D = (matrix != 0 for matrix in self.system.matrices)
        if self.method == "zoh":
            return D
        return D | (C @ np.linalg.matrix_power(A | np.eye(len(A), dtype=bool), len(A)) @ B)  # any path through A

    @functools.cached_property
    def _sampled(self) -> Callable[[float], LinearModel]:
        return functools.cache(functools.partial(self.system.discretized, method=self.method, prewarp=self.prewarp))

    def _matrices(self, dt: float | None) -> Realization:
        return self._sampled(period_of(dt)).matrices

    def initial_state(self, setup: Setup) -> State:
        x0 = np.resize(self.x0, len(self.system.A))
        if self.method == "tustin":  # its state is (I - A T/2) x, less a share of the input
            x0 = x0 - self.system.A @ x0 * warped(period_of(setup.dt), self.prewarp) / 2
        return State(z=x0)
