"""The nonlinear Luenberger observer."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, replace
from typing import Any, Literal

import numpy as np

from loopwright.blocks.contract import EMPTY, DelayLine, Setup, Signal, State, Timing
from loopwright.blocks.dynamics import Model
from loopwright.blocks.estimation.dead_times import Sampled
from loopwright.blocks.estimation.equations import Equations, joined
from loopwright.blocks.estimation.estimator import Estimator, innovation, per_period
from loopwright.blocks.estimation.process import NonlinearProcess
from loopwright.blocks.parameters import Array, Count, SampleTime, Several
from loopwright.compiler.tracing.graph import Floats
from loopwright.errors import count

MOST_OBSERVABILITY_STATES = 12


def _is_independent(rows: Floats) -> bool:
    """Whether the rows are, whatever the units of rows and columns."""
    for axis in (1, 0, 1):
        size = abs(rows).max(axis=axis, keepdims=True)
        rows = rows / np.where(size > 0, size, 1.0)
    return bool(np.isfinite(rows).all() and np.linalg.matrix_rank(rows, 1e-10) == len(rows))


class LuenbergerObserver(Estimator):
    """dx/dt = f(x, u) + L (y - h(x)), where L = gain, or L = inv(O(x, u)) gain

    Without a sample time it is continuous. With one, the error y - h(x) is held from each tick to the next. For a
    discrete model the right-hand side is the next x. The estimate never feeds through.

    model: a block with a state, such as an ODE, or a diagram with Inports and Outports. It may have dead times;
        unless they are all directly at its inputs, the observer needs a sample time.
    gain: a row for each state and a column for each measurement.
    coordinates: what the rows of the gain stand for. With "observability" they are the first measured output and
        its derivatives, then the second and its derivatives, and so on. O is the Jacobian of those, at the estimate.
    orders: how many of those rows each measured output has. By default the lowest derivatives are taken that
        determine the state at the first guess.
    """

    model: Model
    gain: Array
    _: KW_ONLY
    coordinates: Literal["states", "observability"] = "states"
    orders: Several[Count] | None = None
    sample_time: SampleTime = None

    def __post_init__(self) -> None:
        super().__post_init__()
        n, m = self._process.n, len(self._process.outputs)
        if self.gain.shape != (n, m) and not (self.gain.ndim < 2 and 1 in (n, m) and self.gain.size == n * m):
            raise ValueError(
                f"gain must have {count(n, 'row')} ({', '.join(self._process.states.names)}) and "
                f"{count(m, 'column')} ({', '.join(self._process.outputs.names)}), not the shape {self.gain.shape}"
            )
        if self.orders is not None and (self.coordinates == "states" or (len(self.orders), sum(self.orders)) != (m, n)):
            raise ValueError(f"orders goes with coordinates='observability', and is {count(m)} that add up to {n}")
        if self.coordinates == "observability" and (self._process.is_discrete or n > MOST_OBSERVABILITY_STATES):
            raise ValueError(f"these coordinates need a continuous model of at most {MOST_OBSERVABILITY_STATES} states")
        _ = self._slope, self.delay_line

    @functools.cached_property
    def _process(self) -> NonlinearProcess:
        return NonlinearProcess(self.model, self._roles, self.sample_time)

    def _derivative_of(self, g: Equations) -> Equations:
        """The rate of change of g(t, x, u) along the model's solutions, for a constant u."""
        slopes = g.slopes(0, 1)
        return Equations.of(lambda t, x, u: slopes(t, x, u) @ joined(1.0, self._process.f(t, x, u)), *g.sizes)

    def _observability(self) -> Callable[..., Any]:
        """O, as a function of (t, x, u)."""
        process, m = self._process, len(self._process.outputs)
        point = (0.0, self._guess, np.nan_to_num(process.u0, nan=1.0))
        if process.has_dead_times:
            point = (*point[:2], joined(point[2], process.delayed.history))
        orders, rows, slopes, g = list(self.orders or [0] * m), np.zeros((0, process.n)), [], process.h
        for level in range(max(self.orders or [process.n])):
            g = self._derivative_of(g) if level else g
            slopes.append(g.slopes(1))
            for j, row in enumerate(slopes[level](*point)) if self.orders is None else ():
                if orders[j] == level and _is_independent(more := np.vstack([rows, row])):
                    orders[j], rows = level + 1, more
            if self.orders is None and (len(rows) == process.n or max(orders) <= level):
                break
        if sum(orders) < process.n:
            raise ValueError(
                f"at x0 the measurements and their derivatives determine only {sum(orders)} of the {process.n} states. "
                "Measure more, estimate less, or start from another x0"
            )

        def matrix(*point: Any) -> Any:
            levels = [level(*point) for level in slopes]
            return np.stack([levels[k][j] for j in range(m) for k in range(orders[j])])

        return matrix

    @functools.cached_property
    def _slope(self) -> Equations:
        """The right-hand side, as a function of (t, x, u, error)."""
        process, (lower, upper, _) = self._process, self._bounds
        gain = self.gain.reshape(process.n, -1)
        observability = self._observability() if self.coordinates == "observability" else None

        def slope(t: Any, x: Signal, u: Signal, e: Signal) -> Signal:
            inside = self._bounded(x)
            push = np.linalg.solve(observability(t, inside, u), gain @ e) if observability else gain @ e
            rate = process.f(t, inside, u) + push
            if self.sample_time is not None or inside is x:
                return rate
            return np.where(((x <= lower) & (rate < 0)) | ((x >= upper) & (rate > 0)), 0.0, rate)

        return Equations.of(slope, *process.f.sizes, len(process.outputs))

    @per_period
    def _step(self, dt: float) -> Callable[..., Signal]:
        """From (t, x, u, error) to the next x."""
        process = self._process
        if not process.has_dead_times:
            return self._slope if process.is_discrete else self._slope.integrated(self._guess, dt)
        model, m, p = process.delayed, len(process.inputs), len(process.outputs)

        def with_error(function: Callable[..., Any]) -> Equations:
            """The error is held like an input, and so stands with those."""
            sizes = 1, process.n, m + p + len(model.delays)
            return Equations.of(lambda t, x, v: function(t, x, joined(v[:m], v[m + p :]), v[m : m + p]), *sizes)

        h, taps = (with_error(lambda t, x, v, e, g=g: g(t, x, v)) for g in (model.h, model.taps))
        corrected = replace(model, f=with_error(self._slope), h=h, taps=taps, u0=np.append(model.u0, np.zeros(p)))
        return Sampled(corrected, dt, like=self._running(dt).form).f

    @functools.cached_property
    def delay_line(self) -> DelayLine | None:  # type: ignore[override]
        """A continuous observer has the engine remember u."""
        if self.sample_time is not None or not self._process.has_dead_times:
            return None
        model, first = self._process.delayed, 1 + self._process.n
        reads, earlier = model.reads[-len(model.delays) :], model.u0.copy()
        for row, value in zip(reads[:, first : first + len(earlier)], model.history):
            earlier[row] = value
        is_of_u = len(earlier) and not (reads[:, :first].any() or any(model.feeders))
        if not (is_of_u and np.array_equal(model.taps(0.0, model.x0, earlier, model.history), model.history)):
            raise ValueError("the model has a dead time that is not directly at a known input, so give a sample_time")
        return DelayLine("u", tuple(sorted(set(model.delays))), earlier)

    def _with_delayed(self, t: float, s: State, u: Signal) -> Signal:
        """For a continuous observer: u, and what comes out of the dead times."""
        if self.delay_line is None:
            return u
        model, past = self._process.delayed, dict(zip(self.delay_line.times, s.delayed.reshape(-1, len(u))))
        taps = {time: model.taps(t, model.x0, then, model.history) for time, then in past.items()}
        return joined(u, *[taps[time][k] for k, time in enumerate(model.delays)])

    @property
    def timing(self) -> Timing:
        return Timing.CONTINUOUS if self.sample_time is None else Timing.SAMPLED

    @property
    def feedthrough(self) -> Mapping[str, tuple[str, ...]]:
        direct = ("u",) * self._process.feeds_through
        return {"y_hat": direct, "innovation": ("y", *direct)}

    def initial_state(self, setup: Setup) -> State:
        _ = self.model_fingerprint
        if self.sample_time is None:
            return State(x=self._guess)
        return State(z=joined(self._start(setup.dt) if self._process.has_dead_times else self._guess, 0.0))

    def output(self, t: float, s: State, y: Signal, u: Signal = EMPTY) -> Any:
        x = self._bounded(s.x if self.sample_time is None else s.z[:-1])
        process = self._running(s.dt) if self._process.has_dead_times and self.sample_time else self._process
        expected = process.h(t, x, self._with_delayed(t, s, self._measurable(u)))
        return *self._split(x), expected, innovation(y, expected)

    def derivative(self, t: float, s: State, y: Signal, u: Signal = EMPTY) -> Signal:
        u = self._with_delayed(t, s, u)
        return self._slope(t, s.x, u, innovation(y, self._process.h(t, self._bounded(s.x), u)))

    def update(self, t: float, s: State, y: Signal, u: Signal = EMPTY) -> Signal:
        return self._checked(s, self._step(s.dt)(t, self._bounded(s.z[:-1]), u, s.y[-1]))
