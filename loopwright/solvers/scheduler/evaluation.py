"""Evaluating the system at a point within a step."""

from __future__ import annotations

from loopwright.solvers.scheduler.native import EPS, Doubles, call, copy, native, shift
from loopwright.solvers.scheduler.state import BIAS, COINCIDENT, STATES, TIME, Run


@native
def slack(run: Run, t: float) -> float:
    """Times that are closer to t than this are the same instant. Those that users give are rounded to their size."""
    return COINCIDENT * max(abs(t), abs(run.start)) + 2 * EPS * abs(run.origin)


@native
def delay_bias(run: Run, t: float) -> float:
    return 2 * slack(run, max(abs(t), run.history.longest))


@native
def set_time(run: Run, t: float) -> None:
    memory = run.memory
    memory[TIME] = min(max(run.origin + t, run.calendar.earliest), run.calendar.latest)
    if run.history.n_lines:
        # Where a delay's past has a break, the start of a step reads what follows it and the end what precedes.
        bias = delay_bias(run, t)
        memory[BIAS] = bias if t - run.t <= run.calendar.t_bound - t else -bias
        run.history.now, run.history.shown = t, memory[TIME]


@native
def slope_at(run: Run, t: float, out: Doubles) -> int:
    """dx/dt for the states that are in the memory."""
    set_time(run, t)
    run.evaluations += 1
    return call(run.derivative, run.memory, out)


@native
def move_to(run: Run, t: float) -> None:
    """Puts in the memory the time t of the step just tried, and the states then. Needs the dense output."""
    stepper = run.stepper
    set_time(run, t)
    if t >= run.t + stepper.h:
        copy(stepper.x_new, shift(run.memory, STATES), run.nx)
    else:
        interpolate(run, (t - run.t) / stepper.h)


@native
def interpolate(run: Run, theta: float) -> None:
    """Puts in the memory the states at that share of the step."""
    stepper, n = run.stepper, run.nx
    x, start, dense = shift(run.memory, STATES), run.x, stepper.dense
    copy(shift(dense, (stepper.degree - 1) * n), x, n)
    for k in range(stepper.degree - 1, 0, -1):
        coefficients = shift(dense, (k - 1) * n)
        for i in range(n):
            x[i] = x[i] * theta + coefficients[i]
    for i in range(n):
        x[i] = x[i] * theta + start[i]
