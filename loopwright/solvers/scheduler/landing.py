"""Noticing a bounce that is too weak to leave its surface, after which a ball would fall through the floor."""

from __future__ import annotations

from loopwright.solvers.scheduler.native import Doubles, call, copy, native, shift
from loopwright.solvers.scheduler.state import LANDED, STATES, TIME, Run
from loopwright.solvers.scheduler.tolerances import watched_margin

DEAD = 1e-4  # a rebound at this share of the speed rises by less than the tolerance


@native
def _look_ahead(run: Run, undone: float, now: Doubles, soon: Doubles) -> int:
    """The watched values now and a moment later, with that share of the reset undone."""
    point, slope, t = shift(run.memory, STATES), run.stepper.error, run.memory[TIME]
    for i in range(run.nx):
        point[i] = run.x[i] - undone * run.watch.kick[i]
    failed = call(run.watched, run.memory, now) or call(run.derivative, run.memory, slope)
    run.memory[TIME] = t + max(1e-9 * (run.t_final - run.start), 1e-15 * abs(t))
    for i in range(run.nx):
        point[i] += (run.memory[TIME] - t) * slope[i]
    failed = failed or call(run.watched, run.memory, soon)
    run.memory[TIME] = t
    copy(run.x, point, run.nx)
    return failed


@native
def note_landing(run: Run) -> None:
    """After the crossings that have fired have changed a continuous state."""
    watch = run.watch
    n = run.n_crossings + watch.n_kinks + watch.n_counters + watch.n_turns
    old, old_soon, new, new_soon = (
        watch.samples,
        shift(watch.samples, n),
        shift(watch.samples, 2 * n),
        shift(watch.samples, 3 * n),
    )
    if not watch.active or _look_ahead(run, 1.0, old, old_soon) or _look_ahead(run, 0.0, new, new_soon):
        return
    for i in range(run.n_crossings):
        if run.fired[i] and watch.chatter < LANDED and abs(new[i]) <= 2 * abs(old[i]) + watched_margin(run, i):
            before, after = run.fired[i] * (old_soon[i] - old[i]), run.fired[i] * (new_soon[i] - new[i])
            has_never_left = watch.arrived[i] == 0.0 and watch.swing[i] == 0.0
            if (before > 0.0 and abs(after) <= DEAD * before) or (has_never_left and after <= 0.0):
                watch.chatter, watch.chatterer, watch.flight[i] = LANDED, i, -run.fired[i]
