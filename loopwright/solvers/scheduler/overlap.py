"""Steps that are longer than a delay, and so read inputs that they have yet to produce.

The inputs over the step are a fixed point: a guess goes into the lines, and the step gives better ones. Anderson's
acceleration combines the earlier rounds, so that the iteration also converges where the loop's gain is high.
"""

from __future__ import annotations

import math

from loopwright.solvers.scheduler.history import POINTS
from loopwright.solvers.scheduler.native import Doubles, add_scaled, copy, native, shift
from loopwright.solvers.scheduler.state import Run
from loopwright.solvers.scheduler.tolerances import delayed_error

MOST_ROUNDS = 16
VECTORS = 6 + 2 * MOST_ROUNDS


@native
def _dot(a: Doubles, b: Doubles, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += a[i] * b[i]
    return total


@native
def _accelerate(run: Run, guess: Doubles, latest: Doubles, before: Doubles, n: int) -> None:
    """`latest` and `before` each hold the miss of a round and then its inputs. The basis holds their differences."""
    history, basis = run.history, shift(before, 2 * n)
    change = shift(basis, 2 * n * history.rank)
    for i in range(2 * n):
        change[i] = latest[i] - before[i]
    whole = _dot(change, change, n)
    for k in range(history.rank):
        older = shift(basis, 2 * n * k)
        add_scaled(change, -_dot(change, older, n), older, 2 * n)
    rest = _dot(change, change, n)
    if 1e-20 * whole < rest < math.inf:
        history.rank += 1
        for i in range(2 * n):
            change[i] /= math.sqrt(rest)
    else:  # nothing new is left in them, so the older rounds can only mislead
        history.rank = 0
    for k in range(history.rank):
        older = shift(basis, 2 * n * k)
        add_scaled(guess, -_dot(latest, older, n), shift(older, n), n)


@native
def improve_guess(run: Run, round_: int) -> bool:
    """Whether the inputs just sampled are those that the step read. If not, they are replaced by a better guess."""
    history = run.history
    width, stride, n = history.width, history.width + history.n_lines, POINTS * history.width
    guess, unit = history.rounds, shift(history.rounds, n)
    latest, before = shift(guess, 2 * n), shift(guess, 4 * n)
    is_settled, is_comparable = round_ > 0, round_ > 1
    for channel in range(width):
        size = 1e-4 * history.peak[channel]
        for k in range(POINTS):
            size = max(size, abs(history.samples[k * stride + channel]))
        allowed = delayed_error(run, channel, 0.1 * size)
        if round_ < 2 or allowed > 1e6 * unit[channel]:
            unit[channel], is_comparable = allowed, False
        for k in range(POINTS):
            i, value = k * width + channel, history.samples[k * stride + channel]
            miss = value - guess[i] if abs(value) < math.inf else 0.0
            is_settled &= not abs(miss) > allowed
            latest[i], latest[n + i], guess[i] = miss / unit[channel], value, value
    if is_settled:
        return True
    if is_comparable:
        _accelerate(run, guess, latest, before, n)
    else:
        history.rank = 0
    copy(latest, before, 2 * n)
    for k in range(POINTS):
        copy(shift(guess, k * width), shift(history.samples, k * stride), width)
    return False
