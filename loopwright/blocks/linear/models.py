"""Linear models as plain data, their conversion from other libraries, and their discretization."""

from __future__ import annotations

import math
import sys
from dataclasses import KW_ONLY
from typing import Annotated, Any, Literal, get_args

import numpy as np
from pydantic import BeforeValidator, GetPydanticSchema

from loopwright.blocks.linear.realization import Realization, fitted, from_entries, from_polynomials, from_roots
from loopwright.blocks.parameters import Matrix, SampleTime, Several, Vector
from loopwright.declared import Declared
from loopwright.errors import DiagramError, count

Discretization = Literal["zoh", "foh", "tustin"]


class DeadTimes(Declared):
    """The true dead times of a continuous model whose last states approximate them.

    matrix: gives (dx/dt, y, z) from (x, u, w), where x is the other states, and w is z delayed.
    times: the delay of each entry of z.
    """

    matrix: Matrix
    times: Vector


class LinearModel(Declared):
    """dx/dt = A (x - x0) + B (u - u0), y = y0 + C (x - x0) + D (u - u0)

    In a discrete model the first equation gives x[k+1] - x0.

    A: the state matrix.
    B: the input matrix.
    C: the output matrix; by default the outputs are the states.
    D: the feedthrough matrix; by default zero.
    dt: the period of a discrete model, "inherit" if that is left open, or None for a continuous model.
    states: a name for each state; empty if they have none.
    inputs: a name for each input; empty if they have none.
    outputs: a name for each output; empty if they have none.
    x0: the states at the operating point; a number serves them all.
    u0: the inputs at the operating point.
    y0: the outputs at the operating point.
    dead_times: what a model from `linearize` remembers of its delays, so that a controller can sample them exactly.
    """

    A: Matrix
    B: Matrix
    C: Matrix | None = None
    D: Matrix | None = None
    _: KW_ONLY
    dt: SampleTime = None
    states: Several[str] = ()
    inputs: Several[str] = ()
    outputs: Several[str] = ()
    x0: Vector = 0.0
    u0: Vector = 0.0
    y0: Vector = 0.0
    dead_times: DeadTimes | None = None

    def __post_init__(self) -> None:
        """Fills in what was left out: afterwards the four matrices and x0, u0 and y0 have their full shapes."""
        full = fitted(self.A, self.B, self.C, self.D)._asdict()
        sizes = {"states": len(full["A"]), "inputs": full["D"].shape[1], "outputs": len(full["D"])}
        for (kind, size), point in zip(sizes.items(), ("x0", "u0", "y0")):
            names, values = getattr(self, kind), getattr(self, point)
            if names and not len(names) == len(set(names)) == size:
                raise ValueError(f"{kind} must be {count(size, 'name')}, with none twice, not {list(names)}")
            if values.size not in (1, size):
                raise ValueError(f"{point} has {values.size} values, but the model has {size} {kind}")
            if size:
                full[point] = np.zeros(size) + values
        if delays := self.dead_times:
            own = len(delays.matrix) - delays.times.size - sizes["outputs"]
            fits = 0 <= own <= sizes["states"] and delays.matrix.shape[1] == own + sizes["inputs"] + delays.times.size
            if not fits or self.dt is not None or (delays.times < 0).any():
                raise ValueError("dead_times do not fit the model")
        for name, array in full.items():
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    @property
    def matrices(self) -> Realization:
        """(A, B, C, D)"""
        return Realization(self.A, self.B, np.asarray(self.C), np.asarray(self.D))

    def discretized(self, dt: float, method: Discretization = "zoh", prewarp: float | None = None) -> LinearModel:
        """The model at the period `dt`, as `c2d` describes. A discrete model must already have that period."""
        check_period(dt)
        if method not in get_args(Discretization):
            raise DiagramError(f"The method must be 'zoh', 'foh' or 'tustin', not {method!r}.")
        if prewarp is not None and (method != "tustin" or not 0 < prewarp < np.pi / dt):
            raise DiagramError(f"prewarp needs method='tustin', and must lie between 0 and pi/T = {np.pi / dt:.6g}.")
        if isinstance(self.dt, float) and not math.isclose(self.dt, dt, rel_tol=1e-12):
            raise DiagramError(
                f"The model is already discrete, with the period {self.dt:g}, so it cannot run every {dt:g}. "
                "Use its own period, or start from the continuous model."
            )
        if self.dt is not None or not self.A.size:
            return self.replace(dt=dt, dead_times=None)
        return self.replace(**_sampled(self.matrices, warped(dt, prewarp), method)._asdict(), dt=dt, dead_times=None)


def check_period(dt: Any) -> None:
    if isinstance(dt, bool) or not isinstance(dt, int | float | np.number) or not 0 < dt < np.inf:
        raise DiagramError(f"The sample time must be a positive number, not {dt!r}.")


def warped(dt: float, prewarp: float | None) -> float:
    """The T of s = 2/T (z - 1)/(z + 1) that makes Tustin's method exact at the frequency `prewarp`."""
    return 2 * math.tan(prewarp * dt / 2) / prewarp if prewarp else dt


def _sampled(system: Realization, dt: float, method: Discretization) -> Realization:
    from scipy.signal import cont2discrete

    try:
        with np.errstate(all="ignore"):
            sampled = Realization(*cont2discrete(tuple(system), dt, method)[:4])
        if method == "tustin" and not np.isfinite(sampled.A).all():  # SciPy 1.15 divides by a diagonal matrix unchecked
            raise np.linalg.LinAlgError
    except np.linalg.LinAlgError:
        raise DiagramError(f"Tustin's method cannot map the pole at {2 / dt:g}. Change the sample time.") from None
    if not all(np.isfinite(matrix).all() for matrix in sampled):
        raise DiagramError(f"The model grows beyond all numbers within one period of {dt:g}. Sample it faster.")
    return sampled


def as_model(system: Any) -> LinearModel:
    """A `LinearModel` from anything that `LinearSystem` takes. It raises ValueError, as a validator does."""
    try:
        return _converted(system)
    except DiagramError as error:
        raise ValueError(str(error).removeprefix("LinearModel: ")) from None


def _converted(system: Any) -> LinearModel:
    if isinstance(system, LinearModel):
        return system
    if isinstance(system, dict):
        return LinearModel(**system)
    if isinstance(system, tuple | list) and 2 <= len(system) <= 4:
        if np.ndim(system[0]) == 1 or (len(system) == 2 and np.ndim(system[0]) == 0 and np.ndim(system[1]) == 1):
            raise ValueError("must be (A, B, C, D), with A a matrix. For (num, den), give scipy.signal.lti(num, den)")
        return LinearModel(*system)
    # An object of these libraries can only exist once they are imported, so looking costs nothing.
    if (control := sys.modules.get("control")) and isinstance(system, control.StateSpace | control.TransferFunction):
        return _from_control(system)
    if (signal := sys.modules.get("scipy.signal")) and isinstance(system, signal.lti | signal.dlti):
        return _from_scipy(system)
    raise ValueError(
        "must be a state-space model or transfer function of python-control or scipy.signal, a LinearModel, "
        f"or a tuple (A, B, C, D), not {type(system).__name__}"
    )


def _period(dt: Any) -> Any:
    return "inherit" if dt is True else dt or None


def _from_scipy(system: Any) -> LinearModel:
    if hasattr(system, "A"):
        matrices = Realization(system.A, system.B, system.C, system.D)
    elif hasattr(system, "gain"):
        matrices = from_roots(system.zeros, system.poles, float(system.gain), bool(system.dt))
    else:
        matrices = from_polynomials(system.num, system.den, bool(system.dt))
    return LinearModel(*matrices, dt=_period(system.dt))


def _from_control(system: Any) -> LinearModel:
    if hasattr(system, "A"):
        matrices = Realization(system.A, system.B, system.C, system.D)
    else:
        rows = zip(system.num, system.den)
        matrices = from_entries([[from_polynomials(*ratio, bool(system.dt)) for ratio in zip(*row)] for row in rows])
    point: dict[str, Any] = {name: value for name in ("x0", "u0", "y0") if np.size(value := getattr(system, name, ()))}
    return LinearModel(
        *matrices,
        dt=_period(system.dt),
        states=_chosen(system.state_labels if hasattr(system, "A") else [], "x"),
        inputs=_chosen(system.input_labels, "u"),
        outputs=_chosen(system.output_labels, "y"),
        **point,
    )


def _chosen(labels: list[str], letter: str) -> tuple[str, ...]:
    """The labels, unless they are only python-control's numbering."""
    return () if labels == [f"{letter}[{k}]" for k in range(len(labels))] else tuple(labels)


# A parameter that holds a `LinearModel`. It also takes that model's JSON form, a system of python-control or
# scipy.signal, or a tuple (A, B[, C[, D]]), and so is typed Any.
LinearSystem = Annotated[Any, GetPydanticSchema(lambda _, handler: handler(LinearModel)), BeforeValidator(as_model)]
