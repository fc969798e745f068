"""How finely the course of a delayed signal must be kept.

The signal is kept as its best polynomial over each window of time. What that leaves out is orthogonal to every such
polynomial, so its effect on a state is at most the product of two remainders: that of the signal, and that of the
state's impulse response. Both are measured on the linearized model.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from loopwright.blocks.estimation.dead_times.lines import Lines, Resolution
from loopwright.blocks.estimation.dead_times.model import Delayed
from loopwright.blocks.estimation.equations import joined
from loopwright.compiler.tracing.graph import Floats
from loopwright.errors import LoopwrightWarning

# The error to aim at, as a share of a step response, for as long as it takes no more than so many states.
AIMS = ((1e-8, 48), (1e-5, 160), (1e-3, 600))
FEW = 24  # states that are spent anyway, since a nonlinear model may be quicker elsewhere than at its start
NODES = 48
LADDER = [
    Resolution(terms, parts, is_aligned)
    for is_aligned in (False, True)
    for terms, parts in ((2, 1), (3, 1), (4, 1), (5, 1), (6, 1), (6, 2), (6, 4), (6, 8))
]


def fine_lines(model: Delayed, dt: float) -> Lines:
    """The lines at the cheapest resolution that meets the aims."""
    chosen = Lines(model, dt, LADDER[0])
    if not chosen.curved:
        return chosen
    ladder = sorted((Lines(model, dt, step) for step in LADDER), key=lambda lines: lines.size)
    errors = dict(zip(ladder, _errors(model, dt, ladder)))
    chosen = ladder[0]
    for aim, most in AIMS:
        if errors[chosen] > aim:
            affordable = [lines for lines in ladder if lines.size <= max(most, ladder[0].size)]
            chosen = min(affordable, key=lambda lines: max(errors[lines], aim))
    if errors[chosen] > AIMS[-1][0]:
        warnings.warn(
            "A dead time of the model lies between states that are much quicker than the sample time of "
            f"{dt:g}, so its prediction may be off by {min(errors[chosen], 1):.1%} of a step. Sample faster.",
            LoopwrightWarning,
            stacklevel=2,
        )
    spare = [lines for lines in ladder if lines.size <= FEW and lines.resolution.terms <= 4]
    return min([chosen, *spare], key=lambda lines: (max(errors[lines], 1e-14), -lines.size))


def _errors(model: Delayed, dt: float, ladder: Sequence[Lines]) -> list[float]:
    from scipy.linalg import expm

    taps, n, point = ladder[0].curved, len(model.x0), (0.0, model.x0, joined(model.u0, model.history))
    with np.errstate(all="ignore"):
        rates, slopes = (np.nan_to_num(part.slopes(1, 2)(*point)) for part in (model.f, model.taps))
    C, columns = slopes[taps, :n], [tap - len(model.delays) for tap in taps]
    generator = np.pad(rates, ((0, rates.shape[1] - n), (0, 0))) * dt
    nodes, weights = legendre.leggauss(NODES)
    to_terms = (legendre.legvander(nodes, NODES - 1) * np.sqrt(np.arange(NODES) + 0.5) * weights[:, None]).T / 2**0.5

    def responses(times: Floats) -> Any:
        """Of each state to a step in each input and delayed value, at times in periods."""
        return expm(generator * times[:, None, None])[:, :n, n:]

    def remainders(values: Any, size: Any) -> Floats:
        """For each number of terms, the largest root mean square of what is left out."""
        terms = to_terms @ (values / np.where(size > 0, size, np.inf)).reshape(NODES, -1)
        return np.sqrt(np.nan_to_num(np.cumsum(terms[::-1] ** 2, axis=0)[::-1]).max(axis=1))

    found = {}
    with np.errstate(all="ignore"):
        later = responses(np.geomspace(1 / 64, 8, 10).astype(np.float64))
        for parts in {lines.resolution.parts for lines in ladder}:
            steps = responses((nodes + 1) / 2 / parts)
            impulses = dt * (rates[:, :n] @ steps + rates[:, n:])[:, :, columns]
            signal = remainders(C @ steps, abs(C @ later).max(axis=0))
            found[parts] = signal, remainders(impulses, abs(later[:, :, columns]).max(axis=0)) / parts

    def error(lines: Lines) -> float:
        """The remainder falls only as a power of the number of terms for a corner, or for a part of a window."""
        terms, (signal, effect) = lines.resolution.terms, found[lines.resolution.parts]
        corner = lines.holds_corner * signal[1] / 4 / terms**1.5
        part = lines.is_read_midway * effect[0] / 3 / terms**0.5
        return float(max(signal[terms], corner) * max(effect[terms], part))

    return [error(lines) for lines in ladder]
