"""Evaluating the system at a point within a step."""

from __future__ import annotations

import math

from loopwright.solvers.scheduler.native import Doubles, call, copy, native, shift
from loopwright.solvers.scheduler.state import BIAS, COINCIDENT, STATES, TIME, Run


@native
def set_time(run: Run, t: float) -> None:
    memory = run.memory
    memory[TIME] = min(max(t, run.calendar.earliest), run.calendar.latest)
    if run.history.n_lines:
        # Where a delay's past has a break, the start of a step reads what follows it and the end what precedes.
        bias = 2 * COINCIDENT * max(abs(t), abs(run.start), run.history.longest)
        memory[BIAS] = bias if t - run.t <= run.calendar.t_bound - t else -bias


@native
def slope_at(run: Run, t: float, out: Doubles) -> int:
    """dx/dt for the states that are in the memory."""
    set_time(run, t)
    run.evaluations += 1
    return call(run.derivative, run.memory, out)


@native
def move_to(run: Run, t: float) -> None:
    """Puts in the memory the time t of the step just tried, and the states then. Needs the dense output."""
    stepper, n = run.stepper, run.nx
    x, start, dense = shift(run.memory, STATES), run.x, stepper.dense
    set_time(run, t)
    if t >= run.t + stepper.h:
        copy(stepper.x_new, x, n)
        return
    theta = (t - run.t) / stepper.h
    copy(shift(dense, (stepper.degree - 1) * n), x, n)
    for k in range(stepper.degree - 1, 0, -1):
        coefficients = shift(dense, (k - 1) * n)
        for i in range(n):
            x[i] = x[i] * theta + coefficients[i]
    for i in range(n):
        x[i] = x[i] * theta + start[i]


@native
def error_norm(run: Run, error: Doubles) -> float:
    """The largest error, as a multiple of what the tolerances allow; infinite if the step is not finite."""
    stepper = run.stepper
    x, x_new, rtol, atol = run.x, stepper.x_new, stepper.rtol, stepper.atol
    worst = 0.0
    for i in range(run.nx):
        ratio = abs(error[i]) / (atol + rtol * max(abs(x[i]), abs(x_new[i])))
        if not (ratio < math.inf and abs(x_new[i]) < math.inf):
            run.culprit = i
            return math.inf
        if ratio > worst:
            worst = ratio
            run.culprit = i
    return worst
