"""Transport delays: remembering their inputs step by step, and reading them back."""

from __future__ import annotations

import math

import numpy as np

from loopwright.solvers.scheduler.evaluation import move_to
from loopwright.solvers.scheduler.native import EPS, Doubles, call, native, shift
from loopwright.solvers.scheduler.state import History, Run

POINTS = 6
NODES = (1 - np.cos(np.pi * np.arange(POINTS) / (POINTS - 1))) / 2
FIT = np.ascontiguousarray(np.linalg.inv(np.vander(NODES, increasing=True)))
# The last Chebyshev coefficient, which bounds the error of the fit, is the last monomial one over this.
LEADING = 2.0 ** (2 * POINTS - 3)


@native
def _row(history: History, piece: int) -> Doubles:
    return shift(history.rows, (piece % history.capacity) * history.stride)


@native
def _coefficients(history: History, row: Doubles, channel: int) -> Doubles:
    return shift(row, 2 + history.n_lines + channel * POINTS)


@native
def _is_reset(history: History, line: int) -> bool:
    """Whether the line is being reset during the piece just sampled."""
    return history.samples[history.width + line] == math.inf


@native
def fit_piece(run: Run, end: float) -> float:
    """Fits the inputs from run.t to `end`. Gives the fit's error norm, or NaN if a call failed."""
    history, stepper = run.history, run.stepper
    stride = history.width + history.n_lines
    for k in range(POINTS):
        move_to(run, run.t + NODES[k] * (end - run.t))
        if call(run.remember, run.memory, shift(history.samples, k * stride)):
            return math.nan
    for line in range(history.n_lines):
        if _is_reset(history, line):
            for channel in range(history.start[line], history.start[line + 1]):
                for k in range(POINTS):
                    history.samples[k * stride + channel] = history.when_reset[channel]
    row = _row(history, history.count)
    row[0], row[1] = run.t, end
    worst = 0.0
    for channel in range(history.width):
        fit, first = _coefficients(history, row, channel), history.samples[channel]
        fit[0] = first
        for j in range(1, POINTS):
            fit[j] = 0.0
            for k in range(1, POINTS):
                fit[j] += FIT[j, k] * (history.samples[k * stride + channel] - first)
        size = max(history.peak[channel], abs(first), abs(history.samples[(POINTS - 1) * stride + channel]))
        error = abs(fit[POINTS - 1]) / LEADING / (stepper.atol + stepper.rtol * size)
        if error > worst:
            worst = error
    return worst


@native
def _is_break(run: Run, line: int, before: Doubles, after: Doubles) -> bool:
    """Whether the value or the slope of a line's input jumps between two pieces."""
    history, stepper = run.history, run.stepper
    span_before, span_after = before[1] - before[0], after[1] - after[0]
    for channel in range(history.start[line], history.start[line + 1]):
        old, new = _coefficients(history, before, channel), _coefficients(history, after, channel)
        value, slope = 0.0, 0.0
        for j in range(POINTS):
            value += old[j]
            slope += j * old[j]
        bend = abs(new[1] / span_after - slope / span_before) * min(span_before, span_after)
        if not max(abs(new[0] - value), 0.01 * bend) <= stepper.atol + stepper.rtol * history.peak[channel]:
            return True
    return False


@native
def keep_piece(run: Run) -> None:
    """Keeps the piece just fitted, and forgets those that no delay reaches back to."""
    history = run.history
    row = _row(history, history.count)
    for line in range(history.n_lines):
        if _is_reset(history, line):
            history.reset_at[line] = row[0]
        row[2 + line] = 1.0
        if history.count > history.first:
            before = _row(history, history.count - 1)
            row[2 + line] = before[2 + line] + (
                1.0 if history.after_instant and _is_break(run, line, before, row) else 0.0
            )
    for channel in range(history.width):
        history.peak[channel] = max(history.peak[channel], abs(_coefficients(history, row, channel)[0]))
    history.count += 1
    history.after_instant = 0
    while history.count - history.first > 2 and _row(history, history.first + 1)[1] < run.t - history.longest:
        history.first += 1


@native
def next_break(history: History, now: float) -> float:
    """When a break next comes out of a fixed delay, as far as is known."""
    soonest = math.inf
    for line in range(history.n_lines):
        if history.variable[line]:
            continue
        if history.count == 0:
            soonest = min(soonest, history.origin + history.delay[line])
        history.cursor[line] = max(history.cursor[line], history.first)
        while history.cursor[line] < history.count:
            row = _row(history, history.cursor[line])
            if row[2 + line] > history.passed[line] and row[0] + history.delay[line] > now:
                soonest = min(soonest, row[0] + history.delay[line])
                break
            history.passed[line] = row[2 + line]
            history.cursor[line] += 1
    # A break that goes round a loop would otherwise gather a rounding error each time, and drift off the ticks.
    exact = np.rint(soonest * history.unit) / history.unit
    return exact if abs(exact - soonest) <= 2 * EPS * (abs(soonest) + history.longest) else soonest


@native
def shortest_delay(run: Run) -> float:
    """A step must not be longer, or it would read inputs that are not known yet. NaN if a call failed."""
    history, shortest = run.history, math.inf
    move_to(run, run.t)
    if call(run.remember, run.memory, history.samples):
        return math.nan
    for line in range(history.n_lines):
        delay = history.delay[line]
        if history.variable[line]:  # below a thousandth of its limit, a delay's last piece is extrapolated
            delay = max(1e-3 * delay, 0.5 * min(delay, history.samples[history.width + line]))
        shortest = min(shortest, delay)
    return shortest


@native
def recall(history: History, arguments: Doubles, results: Doubles) -> int:
    """Reads a line's past values, or their slopes, and then how many breaks it had had by then.

    The arguments are the line, the time, the bias, the delay if it is variable, and 1 for slopes or else 0.
    """
    line, by_time = int(arguments[0]), arguments[4] != 0.0
    delay = min(max(arguments[3], 0.0), history.delay[line]) if history.variable[line] else history.delay[line]
    when = arguments[1] - delay
    choice = max(when + arguments[2], history.reset_at[line])
    first, width = history.start[line], history.start[line + 1] - history.start[line]
    if history.count == 0 or choice < history.origin:
        for i in range(width):
            results[i] = 0.0 if by_time else history.initial[first + i]
        results[width] = 0.0
        return 0
    low, high = history.first, history.count - 1
    while low < high:
        middle = (low + high + 1) >> 1
        if _row(history, middle)[0] <= choice:
            low = middle
        else:
            high = middle - 1
    row = _row(history, low)
    span = row[1] - row[0]
    theta = min(max((when - row[0]) / span, 0.0), 3.0 if low == history.count - 1 else 1.0)
    for i in range(width):
        fit, value = _coefficients(history, row, first + i), 0.0
        for j in range(POINTS - 1, 0 if by_time else -1, -1):
            value = value * theta + (j * fit[j] / span if by_time else fit[j])
        results[i] = value
    results[width] = row[2 + line]
    return 0
