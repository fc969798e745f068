"""Noticing that a run is stuck on a switch which no block declared, as in x' = -sign(x)."""

from __future__ import annotations

from loopwright.solvers.scheduler.evaluation import slope_at
from loopwright.solvers.scheduler.native import native, shift
from loopwright.solvers.scheduler.state import STATES, Run

WINDOW = 5000
PROBE = 1e-3


@native
def _is_flat(run: Run) -> bool:
    """Whether the slope hardly changes at the start of the step, so that only a switch explains its shortness."""
    stepper, point = run.stepper, shift(run.memory, STATES)
    for i in range(run.nx):
        point[i] = run.x[i] + PROBE * stepper.h * stepper.slope[i]
    if slope_at(run, run.t + PROBE * stepper.h, stepper.error):
        return False
    curved = 0
    for i in range(run.nx):
        curved += abs(stepper.error[i] - stepper.slope[i]) / PROBE * stepper.h > 0.01 * (
            stepper.atol + stepper.rtol * abs(run.x[i])
        )
    return curved == 0


@native
def is_stalled(run: Run) -> bool:
    """After an accepted step: whether the steps have long been so short that the end is out of reach."""
    stepper, i = run.stepper, min(run.culprit, run.nx - 1)
    if run.nx == 0:
        return False
    is_free = 4 * stepper.h < min(stepper.h_max, run.calendar.t_bound - run.t)
    stepper.window_crawling += is_free and abs(stepper.x_new[i] - run.x[i]) < 1e3 * (
        stepper.atol + stepper.rtol * abs(run.x[i])
    )
    stepper.window_steps += 1
    stepper.window_longest = max(stepper.window_longest, stepper.h)
    if stepper.window_steps < WINDOW:
        return False
    crawls, steps_left = stepper.window_crawling > 0.9 * WINDOW, (run.t_final - run.t) / stepper.window_longest
    stepper.window_steps, stepper.window_crawling, stepper.window_longest = 0, 0, 0.0
    return crawls and (steps_left > 1e10 or (steps_left > 1e5 and _is_flat(run)))
