"""Explicit Runge-Kutta steps."""

from __future__ import annotations

import math

from loopwright.compiler.tracing.linking import FATAL
from loopwright.solvers.scheduler.evaluation import slope_at
from loopwright.solvers.scheduler.native import Doubles, add_scaled, all_finite, call, copy, native, shift
from loopwright.solvers.scheduler.state import STATES, Run
from loopwright.solvers.scheduler.tableaus import DENSE, ERRORS, NODES, ROW, WEIGHTS
from loopwright.solvers.scheduler.tolerances import allow_errors, error_norm


@native
def _combine(run: Run, row: int, count: int, keep: float, out: Doubles) -> None:
    """out = keep * x + h * (the first `count` stages, weighted by a row of the tableau)."""
    stepper, n = run.stepper, run.nx
    weights, stages, x, h = shift(stepper.tableau, row * ROW), stepper.stages, run.x, stepper.h
    if n < 32:  # too short for vector loops to pay; two states at a time keep the processor busy
        for i in range(0, n, 2):
            other, one, two = min(i + 1, n - 1), 0.0, 0.0
            for j in range(count):
                one += weights[j] * stages[j * n + i]
                two += weights[j] * stages[j * n + other]
            out[i], out[other] = keep * x[i] + h * one, keep * x[other] + h * two
        return
    # Two stages to a pass over the memory, and none for a weight of zero.
    is_begun, waiting = False, -1
    for j in range(count):
        if weights[j] == 0.0:
            continue
        if waiting < 0:
            waiting = j
            continue
        a, b, first, second = h * weights[waiting], h * weights[j], shift(stages, waiting * n), shift(stages, j * n)
        if is_begun:
            for i in range(n):
                out[i] += a * first[i] + b * second[i]
        else:
            for i in range(n):
                out[i] = keep * x[i] + (a * first[i] + b * second[i])
        is_begun, waiting = True, -1
    if waiting >= 0 and is_begun:
        add_scaled(out, h * weights[waiting], shift(stages, waiting * n), n)
    elif waiting >= 0:
        a, first = h * weights[waiting], shift(stages, waiting * n)
        for i in range(n):
            out[i] = keep * x[i] + a * first[i]


@native
def _fused_stages(run: Run) -> bool:
    """False if a value is not finite. The stages are then taken one by one, which leaves a trail for the diagnosis."""
    stepper, n = run.stepper, run.nx
    clock, results = run.clock, shift(stepper.stages, stepper.n_stages * n)
    clock[0], clock[1], clock[2] = run.t, stepper.h, run.origin
    clock[3], clock[4] = run.calendar.earliest, run.calendar.latest
    call(stepper.fused, run.memory, shift(stepper.stages, n))
    total = 0.0
    for i in range(n):
        stepper.x_new[i], stepper.error[i] = results[i], results[n + i]
        total += results[i] + results[n + i]
    return abs(total) < math.inf


@native
def _stages(run: Run, before_last: Doubles) -> int:
    stepper, n = run.stepper, run.nx
    point = shift(run.memory, STATES)
    for k in range(1, stepper.n_stages):
        if k == stepper.n_stages - 1 and stepper.automatic:
            copy(point, before_last, n)
        _combine(run, k, k, 1.0, point)
        status = slope_at(run, run.t + stepper.tableau[NODES * ROW + k] * stepper.h, shift(stepper.stages, k * n))
        if status:
            return status
    if stepper.adaptive:
        copy(point, stepper.x_new, n)
        _combine(run, ERRORS, stepper.n_stages, 0.0, stepper.error)
    else:
        _combine(run, WEIGHTS, stepper.n_stages, 1.0, stepper.x_new)
    return 0


@native
def explicit_step(run: Run) -> float:
    """Tries a step, whose first stage is `slope`. Gives its error norm, or NaN after a fatal failure."""
    stepper, n = run.stepper, run.nx
    last, before_last = stepper.n_stages - 1, shift(stepper.stages, (stepper.n_stages + 2) * n)
    if stepper.fused.address and _fused_stages(run):
        run.evaluations += last
    else:
        status = _stages(run, before_last)
        if status:
            return math.nan if status == FATAL else math.inf
    if not stepper.adaptive:
        return 0.0 if all_finite(stepper.x_new, n) else math.inf
    allow_errors(run)
    if stepper.automatic:
        # The last two stages are at the same time, so their difference shows the fastest eigenvalue.
        slope_change, state_change = 0.0, 0.0
        for i in range(n):
            weight = 1.0 / run.scales.allowed[i]
            slope_change += (weight * (stepper.stages[last * n + i] - stepper.stages[(last - 1) * n + i])) ** 2
            state_change += (weight * (stepper.x_new[i] - before_last[i])) ** 2
        stepper.stiffness = stepper.h * math.sqrt(slope_change / state_change) if state_change > 0.0 else 0.0
    return error_norm(run, stepper.error)


@native
def explicit_dense(run: Run) -> None:
    stepper = run.stepper
    for k in range(stepper.degree):
        _combine(run, DENSE + k, stepper.n_stages, 0.0, shift(stepper.dense, k * run.nx))
