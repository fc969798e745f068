"""The Newton-type one-step controller of Li and Biegler (1987)."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from loopwright.blocks.contract import EMPTY, Alert, Port, Setup, Signal, State
from loopwright.blocks.dynamics import Model, Variables, dynamics_of, with_sample_time
from loopwright.blocks.estimation.equations import joined
from loopwright.blocks.estimation.estimator import ModelBased, per_period
from loopwright.blocks.estimation.process import NonlinearProcess, Roles, port, select
from loopwright.blocks.mpc.newton.look_ahead import LookAhead
from loopwright.blocks.mpc.newton.prediction import Prediction
from loopwright.blocks.mpc.newton.search import TOLERATED, Outcome, Rows, Search, Simulated, Simulation
from loopwright.blocks.mpc.outcome import Status, finite_or, status_alerts
from loopwright.blocks.mpc.resting import earlier_inputs
from loopwright.blocks.mpc.tuning import Bounds, Names, PerSignal, Weight, per_signal, root, weight_matrix
from loopwright.blocks.parameters import Matrix
from loopwright.compiler.tracing.graph import Floats
from loopwright.errors import count


def _scale(nominal: Floats, bounds: Bounds) -> Floats:
    """A power of ten for each value, from its nominal size or, if that is 0, from its bounds: 100 for 350."""
    limits = np.nan_to_num(abs(np.array(bounds[:2])), posinf=0.0).max(axis=0)
    size = np.where(nominal != 0, abs(nominal), np.where(limits != 0, limits, 1.0))
    return 10 ** np.trunc(np.log10(size))


class NewtonController(ModelBased):
    """minimise |e + C Gamma (u - u[k-1])|^2 / 2, where e = h(x[k]) + C Phi (x[k] - x[k-1]) - r

    That is one step of Newton's method towards y[k+1] = r. Phi and Gamma are the sensitivities of the state, to
    where it started and to the input, over the sample that has just ended. Bounds on states apply to the whole of
    the next sample. A penalty softens a bound at a linear cost, so a large one keeps the bound whenever possible.

    model: a block with a state, such as an ODE, or a diagram with Inports and Outports. If it has dead times, the
        step aims at the first tick by which a move has acted for a whole sample, and states are bounded at ticks.
    controlled: the outputs that follow the setpoint r; by default all.
    manipulated: the inputs to move. By default all but the disturbances, and but the optional ports of a block.
    disturbances: measured inputs or parameters, which arrive at the port d.
    u_initial: the input during the first sample, when there is no past yet. By default the model's own value, or
        that of its operating point or its delay lines, or 0; moved within the bounds.
    y_weight: the weight of each output's squared error.
    du_weight: the weight of each input's squared move.
    u_min: lower bounds on the inputs, as a number, a list or by name.
    u_max: upper bounds on the inputs.
    u_penalty: the cost of passing those by one unit; inf, the default, makes them hard.
    du_min: the most that an input may fall in one sample, as a negative number; by default -du_max.
    du_max: the most that it may rise.
    A: a row for each combination of inputs to bound, such as their sum.
    Au_min: lower bounds on A u.
    Au_max: upper bounds on A u.
    Au_penalty: the cost of passing those by one unit; inf makes them hard.
    x_min: lower bounds on the states.
    x_max: upper bounds on the states.
    x_penalty: the cost of one unit of the largest violation, or of its integrated square; inf makes them hard.
    state_constraints: "sampled" imposes the bounds at `points` times within the sample. "integral" is the published
        form, which drives the integral of the squared violation to zero. That one is fragile.
    points: how many such times there are. A bound that is already violated is imposed only at the last.
    fallback: what to do if there is no solution. "closest" applies the input that violates the state bounds least,
        or else holds; "hold" keeps the last input; "nominal" goes to u_initial; "error" ends the run.
    """

    model: Model
    _: KW_ONLY
    controlled: Names | None = None
    manipulated: Names | None = None
    disturbances: Names = ()
    u_initial: PerSignal | None = None
    y_weight: Weight = 1.0
    du_weight: Weight = 0.0
    u_min: PerSignal | None = None
    u_max: PerSignal | None = None
    u_penalty: PerSignal | None = None
    du_min: PerSignal | None = None
    du_max: PerSignal | None = None
    A: Matrix | None = None
    Au_min: PerSignal | None = None
    Au_max: PerSignal | None = None
    Au_penalty: PerSignal | None = None
    x_min: PerSignal | None = None
    x_max: PerSignal | None = None
    x_penalty: PerSignal | None = None
    state_constraints: Literal["sampled", "integral"] = "sampled"
    points: Annotated[int, Field(ge=1, le=10_000)] = 20
    fallback: Literal["closest", "hold", "nominal", "error"] = "closest"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not len(self._u):
            raise ValueError("it has no input to move. Name the model's inputs in `manipulated`")
        if self.state_constraints == "integral" and (self._process.is_discrete or self._process.has_dead_times):
            raise ValueError("the integral form of the state constraints needs a continuous model without dead times")
        if not np.isfinite(self._u_initial).all():
            raise ValueError("u_initial must be finite")
        _ = self._weights, self._limits, self._x_bounds, self._du_bounds

    @functools.cached_property
    def _process(self) -> NonlinearProcess:
        manipulated = self.manipulated
        if manipulated is None:
            usual = NonlinearProcess(self.model, Roles(estimated=self.disturbances), self.sample_time)
            manipulated = usual.inputs.names
        roles = Roles((*manipulated, *self.disturbances), self.controlled)
        return NonlinearProcess(self.model, roles, self.sample_time)

    @functools.cached_property
    def _d(self) -> Variables:
        return select(self._process.inputs, self.disturbances, "input")[1]

    @functools.cached_property
    def _u(self) -> Variables:
        inputs = self._process.inputs
        return select(inputs, [name for name in inputs.groups if name not in self.disturbances], "input")[1]

    @functools.cached_property
    def _u_bounds(self) -> Bounds:
        return Bounds.of("u", self._u, self.u_min, self.u_max, self.u_penalty, "penalty")

    @functools.cached_property
    def _du_bounds(self) -> Bounds:
        return Bounds.of("du", self._u, self.du_min, self.du_max)

    @functools.cached_property
    def _x_bounds(self) -> Bounds:
        return Bounds.of("x", self._process.states, self.x_min, self.x_max, self.x_penalty, "penalty")

    @functools.cached_property
    def _limits(self) -> tuple[Floats, Bounds]:
        """A, with a further row for each input whose bounds are soft; and the bounds of all those rows."""
        m = len(self._u)
        A = np.zeros((0, m)) if self.A is None else self.A
        if A.shape[1] != m or (self.A is None and not (self.Au_min is self.Au_max is self.Au_penalty is None)):
            raise ValueError(f"A must have {count(m, 'column')}, for {', '.join(self._u.names)}")
        rows = Variables.of([("row", len(A), ())])
        bounds = Bounds.of("Au", rows, self.Au_min, self.Au_max, self.Au_penalty, "penalty")
        soft = np.isfinite(self._u_bounds.soft)
        merged = [np.concatenate([own, other[soft]]) for own, other in zip(bounds, self._u_bounds)]
        return np.vstack([A, np.eye(m)[soft]]), Bounds(*merged)

    @functools.cached_property
    def _weights(self) -> tuple[Floats, Floats]:
        """Square roots of y_weight and du_weight."""
        y_weight = weight_matrix("y_weight", self.y_weight, self._process.outputs, 1.0)
        return root(y_weight), root(weight_matrix("du_weight", self.du_weight, self._u, 0.0))

    @property
    def _earlier_inputs(self) -> Floats:
        model = with_sample_time(self.model, self.sample_time)
        dynamics = dynamics_of(model, self._process.inputs.names)
        return earlier_inputs(model, dynamics)[select(dynamics.inputs, self._u.names, "input")[0]]

    @functools.cached_property
    def _u_initial(self) -> Floats:
        usual = np.clip(self._earlier_inputs, *self._u_bounds[:2])
        return per_signal("u_initial", self.u_initial, self._u, usual)

    @functools.cached_property
    def _u_scale(self) -> Floats:
        return _scale(self._u_initial, self._u_bounds)

    @functools.cached_property
    def _x_scale(self) -> Floats:
        return _scale(self._process.x0, self._x_bounds)

    @functools.cached_property
    def _output_slopes(self) -> Callable[..., Any]:
        return self._process.h.slopes(1, 2)

    @per_period
    def _prediction(self, dt: float) -> Prediction:
        return Prediction(self._process, dt, self.points, *self._x_bounds[:2])

    @per_period
    def _running(self, dt: float) -> Any:
        """The `LookAhead`, if the model has dead times."""
        if not self._process.has_dead_times:
            return None
        return LookAhead(self._process.delayed, dt, len(self._u), np.isfinite(self._x_bounds[:2]).any(axis=0))

    @property
    def input_ports(self) -> Sequence[Port]:
        given = {"x": self._process.states, "r": self._process.outputs, "d": self._d}
        ports = [port(name, values, allows_nan=True) for name, values in given.items() if len(values)]
        return (*ports, port("u_applied", self._u, optional=True, allows_nan=True))

    @property
    def output_ports(self) -> Sequence[Port]:
        return (port("u", self._u), Port("status", 1), Port("iterations", 1))

    @property
    def feedthrough(self) -> Mapping[str, list[str]]:
        return {p.name: [given.name for given in self.input_ports[:-1]] for p in self.output_ports}

    @property
    def python_methods(self) -> Mapping[str, str]:
        upkeep = super().python_methods if self._process.has_dead_times else {}
        return {**upkeep, "output": "it solves quadratic programs"}

    def initial_state(self, setup: Setup) -> State:
        # The last tick's u, d and x, and whether there are any. With dead times, x is the prediction for this tick,
        # and goes on with what is in the delay lines.
        _ = self.model_fingerprint
        ahead = self._running(setup.dt)
        x = ahead.form.x0 if ahead else np.zeros(self._process.n)
        return State(z=joined(self._u_initial, np.zeros(len(self._d)), x, 0.0))

    def update(self, t: float, s: State, x: Signal, r: Signal, *others: Signal) -> Signal:
        *d, applied = others
        seen = joined(*d, x)
        is_known = np.all(np.isfinite(seen))
        u = s.y[0] if applied is None else finite_or(applied, s.y[0])
        if ahead := self._running(s.dt):  # the delay lines must move on, so the last values stand in for lost ones
            last = s.z[len(u) : -1]
            seen = joined(finite_or(seen, last[: len(seen)]), last[len(seen) :])
            inputs, state = joined(u, seen[: len(self._d)]), seen[len(self._d) :]
            return joined(inputs, finite_or(ahead.form.f(t, state, inputs), state), np.where(is_known, 1, 0))
        return joined(u, np.where(is_known, seen, 0.0), np.where(is_known, 1, 0))

    def output(self, t: float, s: State, x: Signal, r: Signal, *others: Signal) -> Any:
        d, previous = others[0] if self.disturbances else EMPTY, s.z[: len(self._u)]
        u_min, u_max = self._u_bounds.hard
        lower, upper = (np.clip(previous + move, u_min, u_max) for move in self._du_bounds[:2])
        if not np.isfinite(joined(x, r, d)).all():
            outcome = Outcome(Status.INVALID, None, 0)
        elif not s.z[-1]:
            return previous, float(Status.OPTIMAL), 0.0
        else:
            outcome = self._search(t, s, x, r, d, lower, upper)
        if outcome.u is not None and (outcome.status < Status.INFEASIBLE or self.fallback == "closest"):
            u = outcome.u * self._u_scale
        else:
            u = self._u_initial if self.fallback == "nominal" else previous
        return np.clip(u, lower, upper), float(outcome.status), float(outcome.iterations)

    def alerts(self, t: float, s: State, *inputs: Signal) -> Sequence[Alert]:
        infeasible, *others = status_alerts(s.y[1], "hold" if self.fallback == "closest" else self.fallback)
        action = {"closest": "comes as close as it can", "hold": "holds its last input", "nominal": "goes to u_initial"}
        then = f", so the controller {action[self.fallback]}" if self.fallback in action else ""
        return [infeasible._replace(message=f"its bounds cannot all be met{then}. Widen or soften them"), *others]

    def _tangent(self, t: float, s: State, x: Floats, d: Floats) -> tuple[Floats, Floats]:
        """The outputs that the last input would lead to, and their slopes by the inputs."""
        m, n, prediction = len(self._u), len(x), self._prediction(s.dt)
        inputs, before = s.z[: m + len(d)], s.z[m + len(d) : -1]
        if ahead := self._running(s.dt):  # what the model missed in the last sample is taken to go on
            return ahead.outputs(t, joined(x, before[n:]), joined(inputs[:m], d), x - before[:n])
        Phi, Gamma = prediction.sensitivities(t - prediction.dt, before, inputs)
        C, D = np.split(self._output_slopes(t, x, inputs), [n], axis=1)
        J = C @ Gamma + D
        return self._process.h(t, x, inputs) + C @ Phi @ (x - before) + J[:, m:] @ (d - inputs[m:]), J

    def _search(self, t: float, s: State, x: Floats, r: Floats, d: Floats, lower: Floats, upper: Floats) -> Outcome:
        m, scale, prediction = len(self._u), self._u_scale, self._prediction(s.dt)
        inputs, (y, J) = s.z[:m], self._tangent(t, s, x, d)
        e = y - r
        if not (np.isfinite(e).all() and np.isfinite(J).all()):
            return Outcome(Status.FAILED, None, 0)

        (of_y, of_du), (A, bounds) = self._weights, self._limits
        search = Search(
            joined(of_y @ e, np.zeros(len(of_du))),
            np.vstack([of_y @ J[:, :m], of_du]) * scale,
            inputs / scale,
            lower / scale,
            upper / scale,
            A * scale,
            bounds,
            np.nan_to_num(joined(bounds.soft, 0.0, self._x_bounds.soft), posinf=0.0),
        )
        if not np.isfinite(self._x_bounds[:2]).any():
            return search.without_state_bounds()
        if self.state_constraints == "sampled":
            return search.with_sampled_bounds(self._sampled_rows(t, s, x, d))
        outcome = search.with_integral_bounds(simulate := self._integral_rows(prediction, t, x, r, d))
        equality = None if outcome.u is None else simulate(outcome.u)[2]
        tolerated = prediction.dt * (TOLERATED * self._x_scale.max()) ** 2
        return outcome._replace(status=Status.INFEASIBLE) if equality and equality[0] > tolerated else outcome

    def _sampled_rows(self, t: float, s: State, x: Floats, d: Floats) -> Callable[[Floats], Rows]:
        """Each bound at each point of the next sample. Hard ones are scaled; soft ones keep the unit of their cost."""
        m, shared, (lower, upper, soft) = len(self._u), len(self._limits[0]), self._x_bounds
        states = np.tile(np.arange(len(x)), 2)
        sign, bound, is_soft = np.repeat([1.0, -1.0], len(x)), joined(lower, upper), np.isfinite(soft)[states]
        prediction, start = self._prediction(s.dt), x
        kept = np.tile(np.isfinite(bound), (1 if self._process.is_discrete else self.points, 1))
        if ahead := self._running(s.dt):
            prediction, start = ahead, joined(x, s.z[m + len(d) + len(x) : -1])
            kept = np.isfinite(bound) & ahead.is_reached[:, states]
        kept[:-1, sign * (x[states] - bound) < -TOLERATED * self._x_scale[states]] = False
        factor = sign / np.where(is_soft, 1.0, self._x_scale[states])
        slack = np.broadcast_to(np.where(is_soft, shared + 1 + states, shared), kept.shape)[kept]

        def rows(u: Floats) -> Rows:
            path, slopes = prediction.path(t, start, joined(u * self._u_scale, d))
            G = factor[:, None] * slopes[:, states, :m] * self._u_scale
            return Rows((factor * (path[:, states] - bound))[kept], G[kept], slack)

        return rows

    def _integral_rows(self, prediction: Prediction, t: float, x: Floats, r: Floats, d: Floats) -> Simulation:
        m, soft = len(self._u), np.isfinite(self._x_bounds.soft)
        slack = len(self._limits[0]) + 1 + np.flatnonzero(soft)

        def simulate(u: Floats) -> Simulated:
            inputs = joined(u * self._u_scale, d)
            end, p, K = prediction.violations(t, x, inputs)
            error, K = (
                self._weights[0] @ (self._process.h(t + prediction.dt, end, inputs) - r),
                K[:, :m] * self._u_scale,
            )
            # What is as small as the tolerance of the integration is noise, and its slope says nothing.
            hard = ~soft & (p > prediction.dt * (0.1 * TOLERATED * self._x_scale) ** 2)
            equality = (p[hard].sum(), K[hard].sum(axis=0)) if hard.any() else None
            return error @ error / 2, Rows(-p[soft], -K[soft], slack), equality

        return simulate
