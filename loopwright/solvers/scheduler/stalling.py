"""Noticing that a run is stuck on a switch which no block declared, as in x' = -sign(x)."""

from __future__ import annotations

from loopwright.solvers.scheduler.evaluation import slope_at
from loopwright.solvers.scheduler.native import native, shift
from loopwright.solvers.scheduler.state import DELAY_UNSETTLED, GOING, STALLED, STATES, Run
from loopwright.solvers.scheduler.tolerances import usual_error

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
        curved += abs(stepper.error[i] - stepper.slope[i]) / PROBE * stepper.h > 0.01 * usual_error(run, i)
    return curved == 0


@native
def stalling(run: Run) -> int:
    """After an accepted step: a status that says whether the steps have long been too short to reach the end."""
    stepper, i = run.stepper, min(run.culprit, run.nx - 1)
    if run.nx and 4 * stepper.h < min(stepper.h_max, run.calendar.t_bound - run.t):
        stepper.window_crawling += abs(stepper.x_new[i] - run.x[i]) < 1e3 * usual_error(run, i)
    stepper.window_steps += 1
    stepper.window_longest = max(stepper.window_longest, stepper.h)
    if stepper.window_steps < WINDOW:
        return GOING
    crawls, steps_left = stepper.window_crawling > 0.9 * WINDOW, (run.t_final - run.t) / stepper.window_longest
    is_held_by_delay = 0.25 * stepper.h_delay < stepper.window_longest < 4 * stepper.h_delay
    stepper.window_steps, stepper.window_crawling, stepper.window_longest = 0, 0, 0.0
    if is_held_by_delay and steps_left > 1e10:
        return DELAY_UNSETTLED
    return STALLED if crawls and (steps_left > 1e10 or (steps_left > 1e5 and _is_flat(run))) else GOING
