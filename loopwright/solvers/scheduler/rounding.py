"""Measuring the rounding noise of a system, so that no tolerance asks for more digits than there are.

A value that is the difference of two equal flows has no size of its own to be judged against. It is sampled along
a line so short that anything smooth is straight there: what departs from the chord is noise. A jump would depart from
it too, so that is done on either side of the present point, and the lesser counts.
"""

from __future__ import annotations

import math

import numpy as np

from loopwright.solvers.scheduler.evaluation import set_time
from loopwright.solvers.scheduler.native import EPS, Code, Doubles, call, native, shift
from loopwright.solvers.scheduler.state import STATES, Run
from loopwright.solvers.scheduler.tolerances import NOISE_MARGIN, RESOLUTION, rounding_error, usual_error

PLACES = np.array([0.0, 1.0, math.sqrt(2) - 1, math.sqrt(3) - 1, math.pi - 3])  # in step with no grid of floats
WORK = 5  # vectors
SHORTEST_WAIT, LONGEST_WAIT = 16, 256  # steps between measurements


@native
def _measure(run: Run, code: Code, n: int, n_kept: int, noise: Doubles) -> None:
    """Updates the noise of the first `n_kept` of the `n` results of a trace."""
    stepper, point = run.stepper, shift(run.memory, STATES)
    first = run.scales.work
    last, values, found, least = shift(first, n), shift(first, 2 * n), shift(first, 3 * n), shift(first, 4 * n)
    reach = min(max(0.1 * stepper.rtol, 1e-13), 1e-9)
    span = max(1e-7 * stepper.h, 1e-12 * (run.t_final - run.start), 64 * EPS * abs(run.origin + run.t))
    for side in range(2):
        for i in range(n_kept):
            found[i] = 0.0
        for k in range(len(PLACES)):
            distance = (2 * side - 1) * (1 + PLACES[k])
            for i in range(run.nx):
                size = abs(run.x[i])
                travel = max(reach * size, min(span * abs(stepper.slope[i]), 1e3 * reach * size))
                point[i] = run.x[i] + distance * travel * (1 + 0.5 * math.sin(1.0 + i))
            run.history.dither = 1.0 if k == 2 and code.address != run.remember.address else 0.0
            set_time(run, run.t + stepper.h / 2 + distance * span)
            failed = call(code, run.memory, first if k == 0 else last if k == 1 else values)
            for i in range(n_kept if failed or k > 1 else 0):
                miss = abs(values[i] - first[i] - PLACES[k] * (last[i] - first[i]))
                found[i] = max(found[i], miss) if miss < math.inf and not failed else math.inf
        for i in range(n_kept):
            least[i] = min(least[i], found[i]) if side else found[i]
    run.history.dither = 0.0
    # Noise that shows only now and then is forgotten slowly, but must not excuse more as the steps grow.
    kept = 0.7 * min(1.0, run.scales.h_measured / stepper.h)
    for i in range(n_kept):
        noise[i] = max(least[i], min(noise[i], 8 * least[i])) if 0.0 < least[i] < math.inf else kept * noise[i]


@native
def measure_noise(run: Run) -> None:
    """In the step just tried. Noise is kept only where it matters, so none outlasts the size that caused it."""
    scales, watch, history = run.scales, run.watch, run.history
    matters = False
    if history.n_lines:
        _measure(run, run.remember, history.width + history.n_lines, history.width, history.noise)
        for i in range(history.width):
            matters |= NOISE_MARGIN * history.noise[i] > run.stepper.rtol * history.peak[i]
    if run.nx:
        _measure(run, run.derivative, run.nx, run.nx, scales.noise)
        run.evaluations += 2 * len(PLACES)
        for i in range(run.nx):
            is_lost_in_slope = scales.noise[i] < 1e-3 * run.stepper.rtol * abs(run.stepper.slope[i])
            if is_lost_in_slope or rounding_error(run, i) < 1e-3 * usual_error(run, i):
                scales.noise[i] = 0.0
            matters |= scales.noise[i] > 0.0
    if watch.active:
        n = run.n_crossings + watch.n_kinks + watch.n_counters + watch.n_turns
        _measure(run, run.watched, n, n, watch.noise)
        for i in range(n):
            matters |= NOISE_MARGIN * watch.noise[i] > RESOLUTION * watch.peak[i]
    scales.is_noisy, scales.waited, scales.h_measured = matters, 0, run.stepper.h
    scales.patience = 0 if matters else min(2 * scales.patience + SHORTEST_WAIT, LONGEST_WAIT)


@native
def suspect_noise(run: Run, strongly: bool) -> None:
    """After a step was rejected or cut short. The more often that was not for noise, the more seldom it is measured."""
    scales = run.scales
    scales.waited += 2 * SHORTEST_WAIT if strongly else 0
    is_due = scales.waited >= scales.patience + (1 if scales.is_noisy else SHORTEST_WAIT)
    if is_due and run.stepper.adaptive and not run.stepper.atol:
        measure_noise(run)
