"""When a run records, and refusing one that is bound to be too long or to record too much."""

from __future__ import annotations

import math

import numpy as np

from loopwright import limits
from loopwright.compiler.tracing.graph import Floats
from loopwright.diagrams.settings import Settings
from loopwright.errors import DiagramError
from loopwright.solvers.scheduler import foreign
from loopwright.solvers.scheduler.scheduler import is_fixed_step
from loopwright.solvers.scheduler.state import COINCIDENT
from loopwright.solvers.scheduler.system import System, rational


def recording_times(settings: Settings, now: float, width: int) -> Floats | None:
    """Those from `now` on, for rows of `width` values. None stands for the end of every step."""
    if settings.times is None:
        return None if settings.record_step is None else _regular_times(settings, settings.record_step, now, width)
    times, stop = np.atleast_1d(settings.times), settings.stop
    slack = COINCIDENT * max(abs(times[0]), abs(times[-1]))
    if times[0] < settings.start - slack or (stop is not None and times[-1] > stop + slack):
        span = f"from {settings.start:g}" + ("" if stop is None else f" to {stop:g}")
        raise DiagramError(f"`times` goes from {times[0]:g} to {times[-1]:g}, but the run only {span}.")
    _check_room(len(times), width)
    return np.maximum(times[times >= now - slack], now)


def _regular_times(settings: Settings, interval: float, now: float, width: int) -> Floats:
    if settings.stop is None:
        raise DiagramError("record_step needs a stop time.")
    start, step, stop = (rational(time) for time in (settings.start, interval, settings.stop))
    first, last = math.ceil((rational(now) - start) / step), math.floor((stop - start) / step)
    _check_room(last - first, width)
    unit = math.lcm(start.denominator, step.denominator)
    unit = unit if unit < 2**40 else 1
    times = (float(start * unit) + np.arange(first, last + 1) * float(step * unit)) / unit
    return times if start + last * step == stop else np.append(times, settings.stop)


def _check_room(rows: float, width: int) -> None:
    if rows * (width + 1) > limits.RECORDED_VALUES:
        raise DiagramError(
            f"The run would record {rows:.3g} rows, and more than the limit of {limits.RECORDED_VALUES:,} values. "
            "Record less, with `signals`, `times` or `record_step`."
        )


def check_length(settings: Settings, system: System, start: float, duration: float, width: int) -> None:
    """For a run that began at `start`, and is to go on for `duration`."""
    spans = [float(clock.period) for clock in (*system.clocks, *system.periodic_jumps)]
    if min(spans, default=np.inf) < 4 * COINCIDENT * abs(start):
        raise DiagramError(
            f"Times near {start:g} are too coarse for a period of {min(spans):g}. Count time from the start of the run."
        )
    if settings.solver in foreign.METHODS and system.nx:
        spans += [delay.time for delay in system.delays]
    if is_fixed_step(settings.solver):
        spans.append(settings.step or np.inf)
    else:
        spans += [system.max_step, settings.max_step or np.inf]
    shortest = min(spans)
    if system.may_stop:
        return
    steps = duration / shortest
    if steps > limits.SCHEDULED_INSTANTS:
        raise DiagramError(
            f"The run would take {steps:.3g} steps of {shortest:g}. Check the stop time, the step, and the shortest "
            "sample time, period and delay."
        )
    if settings.times is None and settings.record_step is None:
        _check_room(steps, width)
