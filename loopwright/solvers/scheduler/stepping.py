"""One step of the continuous part: its length, its method, and what happens on the way."""

from __future__ import annotations

import math

from loopwright.solvers.scheduler import rosenbrock
from loopwright.solvers.scheduler.calendar import instant_end, plan
from loopwright.solvers.scheduler.evaluation import move_to, slope_at
from loopwright.solvers.scheduler.history import fit_piece, keep_piece, shortest_delay
from loopwright.solvers.scheduler.locating import locate
from loopwright.solvers.scheduler.native import EPS, all_finite, call, copy, native, shift
from loopwright.solvers.scheduler.recording import is_due_before, record_edge, record_now, record_within
from loopwright.solvers.scheduler.runge_kutta import explicit_dense, explicit_step
from loopwright.solvers.scheduler.stalling import is_stalled
from loopwright.solvers.scheduler.state import (
    ARRIVED,
    CALL_FAILED,
    EXPLICIT,
    FOREIGN,
    GOING,
    NOT_FINITE,
    ROSENBROCK,
    STALLED,
    STATES,
    STEP_TOO_SMALL,
    Run,
)

SAFETY, MAX_FACTOR, MIN_FACTOR = 0.9, 10.0, 0.2
VANISHING, VANISHED = 1e-200, 1e-250


@native
def _initial_step(run: Run) -> float:
    """A step over which the states change by about a hundredth."""
    stepper, size, speed = run.stepper, 0.0, 0.0
    for i in range(run.nx):
        scale = stepper.atol + stepper.rtol * abs(run.x[i])
        size, speed = max(size, abs(run.x[i]) / scale), max(speed, abs(stepper.slope[i]) / scale)
    if run.nx == 0:
        return math.inf
    cautious = 1e-4 * min(stepper.max_step, run.t_final - run.start)
    return max(0.01 * size / speed, 1e-3 * cautious) if min(size, speed) > 1e-5 else cautious


@native
def _prepare(run: Run) -> int:
    """Finds the slope at the start of the step, and how long the step may be."""
    stepper = run.stepper
    if run.nx and not stepper.has_slope:
        copy(run.x, shift(run.memory, STATES), run.nx)
        if slope_at(run, run.t, stepper.slope):
            return CALL_FAILED
        if not all_finite(stepper.slope, run.nx):
            return NOT_FINITE
    if stepper.h_next == 0.0:
        stepper.h_next = _initial_step(run)
    if stepper.restarting and stepper.h_restart > 0.0:  # each tick tends to set off the same fast transient
        stepper.h_next = min(stepper.h_next, stepper.h_restart)
    stepper.h_max = stepper.max_step
    if run.history.n_lines:
        copy(run.x, stepper.x_new, run.nx)
        stepper.h = 0.0
        delay = shortest_delay(run)
        if delay != delay:
            return CALL_FAILED
        if run.history.after_instant and instant_end(run, run.t + delay) < run.calendar.t_bound:
            delay /= 2  # a break that goes in now is known only after this step, and must be planned for
        stepper.h_max = min(stepper.h_max, delay)
    return GOING


@native
def _try_step(run: Run, h_min: float) -> tuple[float, float]:
    """Gives the time that the step reaches, and its error norm."""
    stepper, t_bound = run.stepper, run.calendar.t_bound
    h = max(min(stepper.h_next, stepper.h_max), h_min)
    if instant_end(run, run.t + min(1.05 * h, stepper.h_max)) >= t_bound:
        t_end = t_bound
    elif stepper.adaptive and run.t + 2 * h > t_bound:  # two equal steps, not a long one and a sliver
        t_end = (run.t + t_bound) / 2
    else:
        t_end = run.t + h
    stepper.h, stepper.has_dense = t_end - run.t, 0
    if run.nx == 0:
        return t_end, 0.0
    if stepper.method == EXPLICIT:
        return t_end, explicit_step(run)
    if stepper.method == ROSENBROCK:
        return t_end, rosenbrock.rosenbrock_step(run)
    asked = stepper.h
    if call(stepper.foreign, run.memory, stepper.x_new):
        return t_end, math.nan
    stepper.has_dense = 1
    return (t_end if stepper.h == asked else run.t + stepper.h), 0.0


@native
def _control_step_size(run: Run, error: float, step_rejected: bool) -> None:
    """Chooses the next step after an accepted one, by proportional-integral control of the error."""
    stepper = run.stepper
    error = max(error, 1e-10)
    beta = 0.2 / stepper.error_order if stepper.method == EXPLICIT else 0.0
    factor = SAFETY * math.exp(beta * stepper.log_error_old - (1 / stepper.error_order - 0.75 * beta) * math.log(error))
    factor = min(factor, 1.0 if step_rejected else MAX_FACTOR)
    if stepper.h < 0.9 * stepper.h_next and factor >= 1.0:  # a step that was cut short says little about a longer one
        stepper.h_next = max(stepper.h_next, stepper.h * factor)
    else:
        stepper.h_next = stepper.h * factor
        stepper.log_error_old = math.log(max(error, 1e-4))


@native
def _detect_stiffness(run: Run) -> None:
    """Changes method once stability has limited the explicit steps for a while, or no longer would."""
    stepper = run.stepper
    if stepper.stiffness > 2.0 if stepper.method == EXPLICIT else stepper.stiffness < 1.0:
        stepper.switch_votes, stepper.stay_votes = stepper.switch_votes + 1, 0
    else:
        stepper.stay_votes += 1
        if stepper.stay_votes >= 6:
            stepper.switch_votes = 0
    if stepper.switch_votes < 15:
        return
    if stepper.method == ROSENBROCK:
        stepper.method, stepper.switch_votes = EXPLICIT, 0
    elif (
        run.t_final - run.start > 2000 * stepper.h and min(run.calendar.t_bound - run.t, stepper.h_max) > 4 * stepper.h
    ):
        stepper.method, stepper.switch_votes = ROSENBROCK, 0  # otherwise a Jacobian would cost more than it saves


@native
def _ensure_dense(run: Run) -> None:
    if not run.stepper.has_dense and run.nx:
        explicit_dense(run)
        run.stepper.has_dense = 1


@native
def step(run: Run) -> int:
    """Takes one accepted step, up to the next event or scheduled instant at most."""
    stepper, history = run.stepper, run.history
    status = _prepare(run)
    if status:
        return status
    h_min = 4 * EPS * max(abs(run.t), 1e-30 * (run.t_final - run.start))
    step_rejected, retaken = False, False
    may_retake = stepper.adaptive and run.nx > 0 and stepper.method != FOREIGN and not stepper.missed_corner
    while True:
        t_new, error = _try_step(run, h_min)
        t_end, is_instant, history_error = t_new, False, 0.0
        at_floor = stepper.h <= 2.5 * h_min or stepper.h_next <= h_min or not stepper.adaptive
        if error != error:
            return CALL_FAILED
        if error == math.inf and at_floor:
            return NOT_FINITE
        if error <= 1.0 or at_floor:
            if run.watch.active:
                _ensure_dense(run)
                t_end, is_instant = locate(run, t_new)
                if may_retake and not retaken and run.t + 1e-6 * stepper.h < t_end < t_new - 1e-6 * stepper.h:
                    # What lies beyond a corner spoils the dense output before it, unseen by the error estimate.
                    stepper.h_max, retaken = (t_end - run.t) * (1 + 1e-9) + h_min, True
                    continue
            if history.n_lines and t_end == t_end:
                _ensure_dense(run)
                history_error = fit_piece(run, t_end)
            if t_end != t_end or history_error != history_error:
                return CALL_FAILED
            if history_error <= 1.0 or at_floor or stepper.h < 1e-10 * history.longest:
                break
        step_rejected = True
        run.rejected += 1
        stepper.h_next = stepper.h * max(MIN_FACTOR, SAFETY * max(error, history_error) ** (-1 / stepper.error_order))

    stepper.missed_corner = retaken and t_end == t_new
    # The shortest step there is may cross a jump that no block declared, but not go on like that.
    stepper.forced_steps = stepper.forced_steps + 1 if error > 1.0 else 0
    if stepper.forced_steps > 8:
        return STEP_TOO_SMALL
    if stepper.adaptive:
        _control_step_size(run, min(max(error, history_error), 1.0), step_rejected)
        if stepper.restarting:
            stepper.h_restart = (
                stepper.h_next
                if (step_rejected or stepper.h_restart > 0.0) and error > 1e-4 and history_error == 0.0
                else 0.0
            )
            stepper.restarting = 0
        if is_stalled(run):
            return STALLED
    return _accept(run, t_new, t_end, is_instant)


@native
def _flush_to_zero(run: Run) -> None:
    """Sets to zero the states that are about to underflow, whose signs would then flip at random."""
    largest = 0.0
    for i in range(run.nx):
        if abs(run.x[i]) < VANISHING:
            largest = max(largest, abs(run.x[i]))
    if 0.0 < largest < VANISHED:  # all at once, or those that are left would stir the others up again
        for i in range(run.nx):
            if abs(run.x[i]) < VANISHING:
                run.x[i] = 0.0
        run.stepper.has_slope = run.stepper.can_continue = 0


@native
def _accept(run: Run, t_new: float, t_end: float, is_event: bool) -> int:
    stepper, calendar, record = run.stepper, run.calendar, run.record
    landed = instant_end(run, t_end) >= calendar.t_bound
    record.exact = not (landed or is_event)
    if is_due_before(run, t_end):
        _ensure_dense(run)
        status = record_within(run, t_end)
        if status:
            return status
    move_to(run, run.t + stepper.h if t_end == t_new else t_end)
    copy(shift(run.memory, STATES), run.x, run.nx)
    if run.history.n_lines:
        keep_piece(run)
    run.t = t_end
    run.steps += 1
    run.stiff_steps += stepper.method == ROSENBROCK
    stepper.has_jacobian = stepper.has_slope = 0
    stepper.can_continue = t_end == t_new and not is_event
    if t_end == t_new and stepper.method == EXPLICIT and stepper.adaptive:
        copy(shift(stepper.stages, (stepper.n_stages - 1) * run.nx), stepper.slope, run.nx)
        stepper.has_slope = 1
    if run.n_crossings:
        _flush_to_zero(run)
    if stepper.automatic:
        _detect_stiffness(run)

    if landed:
        run.t = calendar.t_bound
    if is_event or (landed and calendar.bound_is_jump):
        record_edge(run)
    if run.keep.address:
        if call(run.keep, run.memory, run.scratch):
            return CALL_FAILED
        copy(run.scratch, run.z, run.nz)
        copy(shift(run.scratch, run.nz), run.held, run.n_held)
    if is_event or run.every_step or (landed and calendar.bound_is_instant):
        run.phase = ARRIVED
        return GOING
    status = record_now(run)
    if landed or run.history.n_lines:
        plan(run)
    return status
