"""The runs against which a run is checked."""

from __future__ import annotations

import time
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from loopwright.compiler.tracing.graph import Floats
from loopwright.diagrams.operating_point import Values
from loopwright.diagrams.result import Result
from loopwright.diagrams.running.simulation import Initial, Runnable, Simulation
from loopwright.diagrams.settings import Settings
from loopwright.diagrams.table import Table
from loopwright.errors import DiagramError, LoopwrightWarning, SimulationError
from loopwright.solvers.scheduler.scheduler import is_fixed_step, is_given

TIGHTER = 1000
# A step that `max_step` limits is the same at any tolerance, so reruns shorten it. The ratios are odd, so that their
# steps do not fall where the run's did, and find what it stepped over.
LEAST_STEPS, SHORTER = 1373, 3.7


class Rerun(NamedTuple):
    """is_reference: whether it is more accurate than the run, so that it shows the solver's error.

    patience: the seconds that it may take.
    """

    title: str
    settings: Settings
    is_reference: bool
    patience: float


def reruns(settings: Settings, result: Result, span: float, patience: float) -> list[Rerun]:
    """A tighter run, one by another method, and one on the other backend."""
    rtol = max(min(settings.rtol / TIGHTER, 1e-10), 1e-13 if settings.rtol > 1e-12 else 1e-14)
    longest = min(span / LEAST_STEPS, (settings.max_step or np.inf) / SHORTER) or None
    fine = settings.replace(rtol=rtol, step=None, max_step=longest, locate_events=True, backend="native")
    if is_fixed_step(settings.solver):
        step = (settings.step or span / max(result.stats.steps, 1) or 1.0) / 8
        tighter = Rerun(f"step {step:.3g}", fine.replace(step=step), True, 10 * patience)
        method = "auto"
    else:
        given = {"atol": settings.atol / TIGHTER} if is_given(settings.atol) else {}
        tighter = Rerun(f"rtol {rtol:.3g}", fine.replace(**given), True, 10 * patience)
        method = "radau" if settings.solver == "stiff" or result.stats.stiff_steps else "stiff"
    # A given atol may be far too large for some state, so this run goes by the states' own sizes.
    other = fine.replace(solver=method, atol=Settings().atol)
    backend = "python" if settings.backend == "native" else "native"
    return [
        tighter,
        Rerun(f"solver {method!r}", other, True, patience),
        Rerun(f"backend {backend!r}", settings.replace(backend=backend), False, patience),
    ]


class Record(NamedTuple):
    """values: a row for each of the times that the rerun reached, which are the first ones.

    shortfall: why it did not reach them all.
    """

    values: Floats
    shortfall: str | None = None


class _OutOfTime(Exception):
    pass


class _Timed(Simulation):
    """A run that gives up at its deadline. Its steps are those of any other run."""

    deadline = np.inf

    def _go(self, status: int, bar: Any) -> bool:
        def report(t: float) -> None:
            if time.monotonic() > self.deadline:
                raise _OutOfTime
            bar(t)

        watch: Any = report
        return super()._go(status, watch)


@dataclass(frozen=True)
class Experiment:
    """What all the reruns share. slack: how far apart in time two runs may put one event."""

    diagram: Runnable
    initial: Initial
    inputs: Values | None
    slack: float

    def record(self, rerun: Rerun, times: Floats) -> Record:
        """Makes the rerun. The times increase, and may go past the stop time."""
        stop = max(float(times[-1]), -np.inf if rerun.settings.stop is None else rerun.settings.stop)
        shortfall = None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", LoopwrightWarning)  # the run itself has given them
            try:
                run = _Timed(self.diagram, rerun.settings.replace(times=times, stop=stop), self.initial)
                run.deadline = time.monotonic() + rerun.patience
                run.advance(stop, self.inputs)
                result = run.result
            except _OutOfTime:
                result = run.result
                shortfall = f"was given up at t = {run.t:g}, after {rerun.patience:.3g} s; the rest is left out"
            except SimulationError as error:
                result, shortfall = error.result, f"failed: {_first_line(error)}"
            except DiagramError as error:
                return Record(np.empty((0, 0)), f"could not be made: {_first_line(error)}")
        rows = Table.of(result).rows
        if len(rows) and (result.stopped_by or shortfall):
            # A run that ends early ends with a row of its own. After a Stop block, that stands for the times close by.
            reached = np.searchsorted(times, rows[-1, 0] + 10 * self.slack * bool(result.stopped_by), "right")
            rows = rows[np.minimum(np.arange(reached), len(rows) - 1)]
            shortfall = shortfall or f"was stopped by {result.stopped_by} at t = {result.t[-1]:g}"
        return Record(rows[: len(times), 1:], shortfall if len(rows) < len(times) else None)


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0].rstrip(".")
