"""A model as an estimator or a controller sees it: which inputs are known, which unknown, and what is measured."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from loopwright.blocks.block import Block, as_ports
from loopwright.blocks.contract import Port, Signal
from loopwright.blocks.dynamics import Variables, dynamics_of, with_sample_time
from loopwright.blocks.estimation.dead_times import Delayed, Sampled
from loopwright.blocks.estimation.equations import Equations, joined, padded, symmetric, triangle_places
from loopwright.blocks.estimation.piecewise import piecewise_transition
from loopwright.blocks.linear.models import LinearModel
from loopwright.compiler.tracing.graph import Floats
from loopwright.errors import DiagramError, suggest

# Beyond this many states, integrating the n^2 equations of the sensitivities is slow where they are stiff.
MOST_INTEGRATED_STATES = 24
PIECES = 8

# From (t, x, u) to the next x, its Jacobian by x, and the covariance that continuous noise adds to the uncertain part.
Transition = Callable[[Any, Signal, Signal], tuple[Signal, Any, Any]]


class Roles(NamedTuple):
    """Names of a model's signals, as in the parameters of `Estimator`."""

    inputs: Sequence[str] | None = None
    outputs: Sequence[str] | None = None
    estimated: Sequence[str] = ()
    biased: Sequence[str] = ()

    def wanted_of(self, model: Any) -> list[str]:
        """The inputs that are named, which a block must have."""
        wanted, is_block = [*(self.inputs or ()), *self.estimated], isinstance(model, Block)
        known = [name for p in as_ports(model.input_ports) for name in (p.name, *p.channels)] if is_block else []
        for name in wanted if is_block else ():
            if name.partition("[")[0] not in known:
                raise ValueError(f"the model has no input {name!r}. {suggest(name, known)}")
        return wanted


def select(variables: Variables, names: Sequence[str], kind: str) -> tuple[list[int], Variables]:
    """The positions of the named values or groups, and those alone as variables."""
    places: list[int] = []
    groups = {}
    for name in names:
        if name not in variables.names and name not in variables.groups:
            raise ValueError(f"the model has no {kind} {name!r}. {suggest(name, variables.names)}")
        start = len(places)
        places += variables.find(name)
        groups[name] = range(start, len(places))
    for place in {place for place in places if places.count(place) > 1}:
        raise ValueError(f"the {kind} {variables.names[place]!r} is named twice")
    return places, Variables(tuple(variables.names[place] for place in places), groups)


def port(name: str, variables: Variables, **options: Any) -> Port:
    """A port for these values. It has their names, unless those only number them."""
    is_plain = all(re.fullmatch(r"(x|u|y|in|out)(\[\d+\])?", label) for label in variables.names)
    return Port(name, len(variables), channels=() if is_plain else variables.names, **options)


class Process:
    """dx/dt (or, with a period `dt`, the next x) = f(t, x, u), y = h(t, x, u)

    Here x is the model's state, then the estimated inputs, then the biases; the last two stand still. u holds the
    known inputs, and y the chosen outputs. `x0` and `u0` are NaN where the model has no value to offer.

    Its functions serve as they are only if it has no dead times. `at` gives a process whose functions always do, and
    whose x goes on, after the first `n` values, with what is in the delay lines. Of that x, the values after the
    first `uncertain` follow from known inputs alone, and so need no covariance.
    """

    dt: float | None
    is_discrete: bool
    feeds_through: bool  # whether y depends on u
    untraced: str | None = None
    has_dead_times = False
    fingerprint: Any = None  # it changes if the model's equations do

    def __init__(
        self, x: Variables, u: Variables, y: Variables, x0: Floats, u0: Floats, usual: Any, roles: Roles
    ) -> None:
        """`usual` marks the inputs that are known if the roles do not say."""
        self._unknown, estimated = select(u, roles.estimated, "input")
        rest = [name for k, name in enumerate(u.names) if usual[k] and k not in self._unknown]
        self._known, self.inputs = select(u, rest if roles.inputs is None else roles.inputs, "input")
        self._measured, self.outputs = select(y, list(y.groups) if roles.outputs is None else roles.outputs, "output")
        self._biased, biased = select(self.outputs, roles.biased, "measured output")
        if not self._measured:
            raise ValueError("it needs at least one of the model's outputs")

        self._held = u0.copy()
        self._held[self._known + self._unknown] = 0.0
        for k in np.flatnonzero(np.isnan(self._held)):
            raise ValueError(f"the model's input {u.names[k]!r} has no value. Give it one there, or name it here")
        biases = Variables.of((f"{name} bias", 1, ()) for name in biased.names)
        self.parts = {name: part for name, part in {"x": x, "d": estimated, "bias": biases}.items() if len(part)}
        shifted = {name: range(len(x) + r.start, len(x) + r.stop) for name, r in estimated.groups.items()}
        self.states = Variables(x.names + estimated.names + biases.names, {**shifted, **x.groups})
        guesses = [0.0 if k in self._known else u0[k] for k in self._unknown]
        self.x0, self.u0 = np.concatenate([x0, guesses, np.zeros(len(biases))]), u0[self._known]
        self.n, self.uncertain, self._own = len(self.states), len(self.states), len(x)

    def _inputs(self, x: Signal, u: Signal) -> Signal:
        """Every input of the model."""
        identity, unknown = np.eye(len(self._held)), x[self._own :][: len(self._unknown)]
        parts = [identity[:, places] @ v for places, v in ((self._known, u), (self._unknown, unknown)) if places]
        return sum(parts, self._held)

    @property
    def _bias_matrix(self) -> Floats:
        matrix = np.zeros((len(self.outputs), self.n))
        matrix[self._biased, self.n - len(self._biased) :] = np.eye(len(self._biased))
        return matrix

    def period(self, dt: float | None) -> float:
        """The block's period `dt`, if it suits the model."""
        if self.dt is not None and dt is not None and not math.isclose(self.dt, dt, rel_tol=1e-12):
            raise DiagramError(f"the model is discrete with the period {self.dt:g}, so it cannot run every {dt:g}")
        if dt is None and not self.is_discrete:
            raise DiagramError("the model is continuous, so the block needs a number as its sample_time")
        return dt or 1.0

    def at(self, dt: float) -> Any:
        """The process to compute with, at this period."""
        return self

    def observation(self, t: Any, x: Signal, u: Signal) -> tuple[Signal, Any]:
        """y, and its Jacobian by x."""
        raise NotImplementedError

    def transition(self, dt: float, Qc: Floats) -> Transition:
        """One period, under white noise of the intensity Qc."""
        raise NotImplementedError


class LinearProcess(Process):
    def __init__(self, model: LinearModel, roles: Roles) -> None:
        A, B, C, _ = model.matrices
        if not A.size:
            raise ValueError("the model has no state to estimate")
        kinds = (("x", len(A), model.states), ("u", B.shape[1], model.inputs), ("y", len(C), model.outputs))
        x, u, y = (Variables.of([kind]) for kind in kinds)
        u0 = np.resize(model.u0, len(u))
        super().__init__(x, u, y, model.x0, u0, np.ones(len(u)), roles)
        self.dt, self.is_discrete = model.dt if isinstance(model.dt, float) else None, model.dt is not None
        self._adopt(model)

    def _adopt(self, model: LinearModel) -> None:
        """Takes the matrices of a model. Any states that it has besides the plant's own go last."""
        (A, B, C, D), own, n = model.matrices, self._own, self.n

        def widened(by_x: Floats, by_u: Floats) -> Floats:
            biases = np.zeros((len(by_x), len(self._biased)))
            return np.hstack([by_x[:, :own], by_u[:, self._unknown], biases, by_x[:, own:]])

        standing = np.eye(n + len(A) - own)[own:n] * (model.dt is not None)
        self._A = np.vstack([widened(A[:own], B[:own]), standing, widened(A[own:], B[own:])])
        self._B = np.insert(B, [own] * (n - own), 0.0, axis=0)[:, self._known]
        self.C, self._D = widened(C, D)[self._measured], D[self._measured][:, self._known]
        self.C[:, :n] += self._bias_matrix
        self._y0, self.feeds_through = model.y0[self._measured], bool(self._D.any())

    def observation(self, t: Any, x: Signal, u: Signal) -> tuple[Signal, Any]:
        y = self._y0 + self.C @ (x - self.x0)
        return y + self._D @ (u - self.u0) if self.feeds_through else y, self.C

    def transition(self, dt: float, Qc: Floats) -> Transition:
        A, B, Q = (self._A, self._B, Qc) if self.is_discrete else sampled(self._A, self._B, Qc, dt)
        return lambda t, x, u: (self.x0 + A @ (x - self.x0) + (B @ (u - self.u0) if B.size else 0.0), A, Q)


def sampled(A: Floats, B: Floats, Qc: Floats, dt: float) -> tuple[Floats, Floats, Floats]:
    """The exact discrete form of dx/dt = A x + B u + noise, for a held u: its A, its B and the noise's covariance.

    Van Loan's exponential holds exp(-A t), which overflows for a stiff A. So it is taken over a short time, which is
    then doubled.
    """
    from scipy.linalg import expm

    n, m = B.shape
    doublings, size = max(0, math.frexp(np.linalg.norm(A, 1) * dt)[1]), abs(Qc).max() or 1.0
    short = expm(np.block([[A, Qc / size], [np.zeros((n, n)), -A.T]]) * (dt / 2**doublings))
    step, Q = short[:n, :n], short[:n, n:] @ short[:n, :n].T * size
    for _ in range(doublings):
        step, Q = step @ step, step @ Q @ step.T + Q
    whole = expm(np.block([[A, B], [np.zeros((m, n + m))]]) * dt)
    return whole[:n, :n], whole[:n, n:], symmetric(Q)


class NonlinearProcess(Process):
    """With dead times, the u of f, h and taps goes on with what comes out of them, as in `Delayed`."""

    def __init__(self, model: Any, roles: Roles, sample_time: Any) -> None:
        is_block, model = isinstance(model, Block), with_sample_time(model, sample_time)
        self._dynamics = d = dynamics_of(model, roles.wanted_of(model))
        usual = np.isnan(d.defaults) | (not is_block)
        super().__init__(d.states, d.inputs, d.outputs, d.x0, d.defaults, usual, roles)
        self.dt, self.is_discrete, self.untraced = d.dt, d.dt is not None, d.untraced
        m, self.has_dead_times = len(self.inputs), bool(d.delays)
        sizes = 1, len(d.states), len(d.inputs), len(d.delays)
        f, h, taps = (Equations(part.trace, sizes) for part in (d.f, d.h, d.taps))

        def arguments(t: Any, x: Signal, u: Signal) -> tuple[Any, ...]:
            return t, x[: self._own], self._inputs(x, u[:m]), u[m:]

        def slope(t: Any, x: Signal, u: Signal) -> Any:
            rest = x[self._own :]
            return f(*arguments(t, x, u)), rest if self.is_discrete else np.zeros(len(rest))

        def output(t: Any, x: Signal, u: Signal) -> Signal:
            _, own, inputs, w = arguments(t, x, u)
            inputs = np.ones(len(d.inputs)) if is_block and not model.feedthrough else inputs
            return h(t, own, inputs, w)[self._measured] + self._bias_matrix @ x

        self.f, self.h = (Equations.of(function, 1, self.n, m + len(d.delays)) for function in (slope, output))
        self.feeds_through = not self.h.trace.inputs_read.isdisjoint(range(1 + self.n, 1 + self.n + m))
        if d.delays:
            tapped = Equations.of(lambda *point: taps(*arguments(*point)), *self.f.sizes)
            x0, u0 = np.nan_to_num(self.x0, nan=1.0), np.nan_to_num(self.u0)
            moving = 0 if self.is_discrete else self._own
            self.delayed = Delayed(self.f, self.h, tapped, d.delays, d.history, x0, u0, moving)

    @property
    def fingerprint(self) -> bytes:  # type: ignore[override]
        return self._dynamics.fingerprint

    def at(self, dt: float) -> NonlinearProcess:
        return SampledProcess(self, Sampled(self.delayed, dt)) if self.has_dead_times else self

    @functools.cached_property
    def A(self) -> Callable[..., Any]:
        """df/dx, as a function of (t, x, u)."""
        return self.f.slopes(1)

    @functools.cached_property
    def _C(self) -> Callable[..., Any]:
        return self.h.slopes(1)

    def observation(self, t: Any, x: Signal, u: Signal) -> tuple[Signal, Any]:
        return self.h(t, x, u), self._C(t, x, u)

    def step(self, dt: float) -> Callable[[Any, Signal, Signal], Signal]:
        """From (t, x, u) to x one period later."""
        if self.is_discrete:
            return self.f
        path = self.f.integrated(self.x0, dt)
        return lambda t, x, u: path(t, x, u)[0]

    def transition(self, dt: float, Qc: Floats) -> Transition:
        if self.is_discrete:
            return lambda t, x, u: (self.f(t, x, u), self.A(t, x, u), Qc)
        return self._integrated(dt, Qc) if self.n <= MOST_INTEGRATED_STATES else self._piecewise(dt, Qc)

    def _integrated(self, dt: float, Qc: Floats) -> Transition:
        """Integrates x, dPhi/dt = A Phi and, if there is noise, the upper triangle of dQ/dt = A Q + Q A' + Qc."""
        n, size = self.n, abs(Qc).max() * dt  # Q is integrated in this unit, to suit the absolute tolerance
        start = joined(np.eye(n), np.zeros(n * (n + 1) // 2 if size else 0))

        def unpack(w: Signal) -> tuple[Signal, Any, Any]:
            return w[:n], w[n : n + n * n].reshape(n, n), w[n + n * n + triangle_places(n)] if size else Qc

        def slope(t: Any, w: Signal, u: Signal) -> Any:
            x, Phi, Q = unpack(w)
            A = self.A(t, x, u)
            spread = [((AQ := A @ Q) + AQ.T + Qc / size)[np.triu_indices(n)]] if size else []
            return self.f(t, x, u), A @ Phi, *spread

        path = Equations.of(slope, 1, n + len(start), self.f.sizes[2]).integrated(self.x0, dt)

        def transition(t: Any, x: Signal, u: Signal) -> tuple[Signal, Any, Any]:
            x, Phi, Q = unpack(path(t, joined(x, start), u)[0])
            return x, Phi, Q * size

        return transition

    def _piecewise(self, dt: float, Qc: Floats) -> Transition:
        """Integrates x alone, and holds A at its value in the middle of each of a few pieces of the period."""
        path, piece = self.f.integrated(self.x0, dt, 2 * PIECES), dt / PIECES
        over_pieces = piecewise_transition(Qc, piece, PIECES)

        def transition(t: Any, x: Signal, u: Signal) -> tuple[Signal, Any, Any]:
            states = path(t, x, u)
            return states[-1], *over_pieces([self.A(t + (k + 0.5) * piece, v, u) for k, v in enumerate(states[::2])])

        return transition


class SampledProcess(NonlinearProcess):
    """A process with dead times as a discrete one without any."""

    def __init__(self, source: NonlinearProcess, form: Sampled) -> None:
        self._source, self.form = source, form
        self.n, self.inputs, self.outputs, self.u0 = source.n, source.inputs, source.outputs, source.u0
        self.f, self.h, self.x0, self.dt, self.is_discrete = form.f, form.h, form.x0, form.dt, True
        self.uncertain = self.n + form.lines.of_states

    def transition(self, dt: float, Qc: Floats) -> Transition:
        """The noise of a period reaches the delay lines only from the next one on."""
        extra = self.uncertain - self.n
        if not Qc.any():
            return super().transition(dt, padded(Qc, extra))
        noisy = self._source.transition(dt, Qc)

        def transition(t: Any, x: Signal, u: Signal) -> tuple[Signal, Any, Any]:
            added = noisy(t, x[: self.n], self.form.midway(t, x, u))[2]
            return self.f(t, x, u), self.A(t, x, u), padded(added, extra)

        return transition
