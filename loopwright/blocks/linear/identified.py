"""Multivariable plants as step tests give them: a matrix of transfer functions with dead times, or the responses."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, WithJsonSchema

from loopwright.blocks.block import Block
from loopwright.blocks.contract import DelayLine, Port, Ports, Setup, Signal, State
from loopwright.blocks.delays import PadeOrder
from loopwright.blocks.linear.realization import Realization, from_entries, from_polynomials
from loopwright.blocks.mpc.tuning import Names
from loopwright.blocks.parameters import Array, Several, Table, Vector
from loopwright.errors import count, suggest, warn


def _polynomials(value: Any) -> tuple[tuple[Any, ...], ...]:
    """Rows of entries, each a number or a tuple of coefficients."""
    try:
        rows = [[np.array(entry, dtype=float) for entry in row] for row in value]
        if not (rows and rows[0]) or any(entry.ndim > 1 or not entry.size for row in rows for entry in row):
            raise ValueError
    except (TypeError, ValueError, OverflowError, OSError):  # python-control raises the last
        raise ValueError(
            "must have a row for each output, and in it a number or a list of coefficients for each input. "
            "For a transfer matrix G of python-control, give G.num and G.den"
        ) from None
    if len(set(map(len, rows))) > 1 or not all(np.isfinite(entry).all() for row in rows for entry in row):
        raise ValueError("must have rows of equal length, and finite numbers")
    return tuple(tuple(tuple(entry.tolist()) if entry.ndim else float(entry) for entry in row) for row in rows)


Polynomials = Annotated[
    Any,
    PlainValidator(_polynomials),
    WithJsonSchema({"type": "array", "items": {"anyOf": [{"type": "number"}, {"type": "array"}]}}),
]


class Identified(Block):
    """A plant that starts at rest, and whose model is in deviations from there.

    inputs: a name for each input.
    outputs: a name for each output.
    u0: the inputs at which it has been at rest.
    y0: its outputs there.
    """

    _: KW_ONLY
    inputs: Several[str] = ()
    outputs: Several[str] = ()
    u0: Vector = 0.0
    y0: Vector = 0.0

    @property
    def _shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        raise NotImplementedError

    def __post_init__(self) -> None:
        for kind, point, size in zip(("outputs", "inputs"), ("y0", "u0"), self._shape):
            if (names := getattr(self, kind)) and not len(names) == len(set(names)) == size:
                raise ValueError(f"{kind} must be {count(size, 'name')}, with none twice, not {list(names)}")
            if getattr(self, point).size not in (1, size):
                raise ValueError(f"{point} has {getattr(self, point).size} values, but there are {size} {kind}")

    @property
    def input_ports(self) -> Ports:
        return (Port("in", self._shape[1], channels=tuple(self.inputs)),)

    @property
    def output_ports(self) -> Ports:
        return (Port("out", self._shape[0], channels=tuple(self.outputs)),)


class TransferMatrix(Identified):
    """Y[i](s) = the sum over j of num[i][j](s) / den[i][j](s) exp(-dead_times[i][j] s) U[j](s)

    It serves as a plant, and as the model of any controller or estimator. For a transfer matrix G of python-control,
    give `G.num` and `G.den`.

    num: a row for each output, and in it a numerator for each input: a number, or coefficients with the highest
        power first.
    den: the denominators, likewise.
    dead_times: a matrix of the same shape, or one number for all. They are true transport delays.
    pade_order: the order of the Pade approximations in a continuous linearization; 0 leaves the delays out.
    """

    num: Polynomials
    den: Polynomials
    dead_times: Array = 0.0
    _: KW_ONLY
    pade_order: PadeOrder = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        shape = "x".join(map(str, self._shape))
        if (len(self.den), len(self.den[0])) != self._shape:
            raise ValueError(f"den must be {shape} (outputs by inputs), as num is")
        is_column_or_row = self.dead_times.ndim == 1 and 1 in self._shape and self.dead_times.size == max(self._shape)
        if not (self.dead_times.shape in ((), self._shape) or is_column_or_row) or (self.dead_times < 0).any():
            raise ValueError(f"dead_times must be one number or a {shape} matrix (outputs by inputs), and not negative")
        if self.sample_time is not None:
            raise ValueError("it is continuous, so it takes no sample_time. To sample it, use c2d")
        A, B, _, _ = self._realization
        poles = np.linalg.eigvals(A)
        for pole in poles[poles.real > 1e-9 * abs(poles).max(initial=0)] if len(self._times) > 1 else ():
            shifts = np.kron(np.exp(-pole * np.array(self._times))[:, None], np.eye(self._shape[1]))
            reach = np.hstack(
                [(A - pole * np.eye(len(A))) / abs(pole), B @ shifts / abs(B @ shifts).max(axis=0).clip(1e-300)]
            )
            if np.linalg.svd(reach, compute_uv=False)[-1] < 1e-10:
                warn(
                    f"TransferMatrix: entries with different dead times share the unstable pole {pole.real:.4g}, so it "
                    "has a copy that no input can stabilize. Give them equal dead times, and put TransportDelays "
                    "after it."
                )
                break

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.num), len(self.num[0])

    @functools.cached_property
    def _times(self) -> list[float]:
        """Zero, and then each different dead time."""
        return np.unique(np.append(self.dead_times, 0.0)).tolist()

    @functools.cached_property
    def _realization(self) -> Realization:
        """Its inputs are u, and then u of each dead time ago."""
        (p, m), delays = self._shape, np.resize(self.dead_times, self._shape)
        pairs = sorted({(self._times.index(float(delays[i, j])) * m + j, i) for i, j in np.ndindex(p, m)})
        used = sorted({column for column, _ in pairs})
        entries = [[from_polynomials(0.0, 1.0, False)] * len(used) for _ in range(p)]
        for column, i in pairs:
            try:
                if np.any(self.num[i][column % m]):
                    entry = from_polynomials(self.num[i][column % m], self.den[i][column % m], False)
                    entries[i][used.index(column)] = entry
            except ValueError as error:
                raise ValueError(f"entry [{i}][{column % m}]: {error}") from None
        A, B, C, D = from_entries(entries)
        spread = np.eye(m * len(self._times))[used]
        return Realization(A, B @ spread, C, D @ spread)

    @property
    def delay_line(self) -> DelayLine | None:
        times = tuple(self._times[1:])
        return DelayLine("in", times, self.u0, pade_order=self.pade_order) if times else None

    @property
    def feedthrough(self) -> bool:
        return bool(self._realization.D[:, : self._shape[1]].any())

    def initial_state(self, setup: Setup) -> State:
        return State(x=np.zeros(len(self._realization.A)))

    def _apply(self, on_state: np.ndarray, on_inputs: np.ndarray, s: State, u: Signal) -> Signal:
        used = np.flatnonzero(on_inputs.any(axis=0))
        deviations = np.concatenate([u, s.delayed]) - np.resize(self.u0, on_inputs.shape[1])
        return on_state @ s.x + on_inputs[:, used] @ deviations[used]

    def output(self, t: float, s: State, u: Signal) -> Signal:
        return self.y0 + self._apply(self._realization.C, self._realization.D, s, u)

    def derivative(self, t: float, s: State, u: Signal) -> Signal:
        return self._apply(self._realization.A, self._realization.B, s, u)


class StepResponse(Identified):
    """y[k] = the sum over n of responses[n] (u[k - n] - u[k - n - 1])

    The model of dynamic matrix control. It serves as a plant, and as the model of any controller or estimator.
    After the end of the table each response stays at its last value, so the table must be long enough to settle.

    responses: to a unit step at t = 0, at the times 0, T, 2 T and so on, where T is the sample_time: a list for one
        input and one output, or else an array of (times, outputs, inputs).
    integrating: the outputs, by name or as "y[0]" and so on, whose responses go on at their last slope instead.
    """

    responses: Table
    _: KW_ONLY
    integrating: Names = ()

    def __post_init__(self) -> None:
        if self.responses.ndim not in (1, 3) or len(self.responses) < 2:
            raise ValueError("responses must be a list of two or more values, or an array of (times, outputs, inputs)")
        if not isinstance(self.sample_time, float):
            raise ValueError("sample_time is required: the time between the rows of the table")
        super().__post_init__()
        for name in set(self.integrating).difference(self._output_names):
            raise ValueError(f"integrating cannot hold {name!r}. {suggest(name, self._output_names)}")
        table, part = self.responses.reshape(-1, *self._shape), len(self.responses) // 5
        if part > 1:
            ramps = abs(table[-1] - table[-1 - part]) > 0.1 * abs(table).max(axis=(0, 2))[:, None]
            moving = [name for name, row in zip(self._output_names, ramps) if row.any()]
            for name in (name for name in moving if name not in self.integrating):
                warn(
                    f"StepResponse: {name} is still moving at the end. Lengthen the table, or name it in `integrating`."
                )

    @property
    def _shape(self) -> tuple[int, int]:
        return self.responses.shape[1:] or (1, 1)

    @property
    def _output_names(self) -> Sequence[str]:
        return self.outputs or [f"y[{k}]" for k in range(self._shape[0])]

    @functools.cached_property
    def _ramps(self) -> np.ndarray:
        """Maps the integrating outputs to all."""
        return np.eye(self._shape[0])[:, [name in self.integrating for name in self._output_names]]

    @functools.cached_property
    def _pulses(self) -> np.ndarray:
        """The effect on y of the present input, and then of each past one: (outputs, times * inputs)."""
        return np.hstack(list(np.diff(self.responses.reshape(-1, *self._shape), axis=0, prepend=0)))

    @property
    def feedthrough(self) -> bool:
        return bool(self._pulses[:, : self._shape[1]].any())

    def initial_state(self, setup: Setup) -> State:
        """z is the past inputs, newest first, and then what older inputs have added to the integrating outputs."""
        past = np.resize(self.u0, self._pulses.shape[1] - self._shape[1])
        return State(z=np.append(past, np.zeros(self._ramps.shape[1])))

    def output(self, t: float, s: State, u: Signal) -> Signal:
        m, n = self._shape[1], self._pulses.shape[1] - self._shape[1]
        y = self.y0 + self._pulses[:, m:] @ (s.z[:n] - np.resize(self.u0, n)) + self._ramps @ s.z[n:]
        return y + self._pulses[:, :m] @ (u - self.u0) if self.feedthrough else y

    def update(self, t: float, s: State, u: Signal) -> Signal:
        m, n = self._shape[1], self._pulses.shape[1] - self._shape[1]
        older = s.z[n:] + self._ramps.T @ self._pulses[:, -m:] @ (s.z[n - m : n] - self.u0)
        return np.concatenate([u, s.z[: n - m], older])
