"""The distance between a run and a rerun, at the run's own times."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from loopwright.compiler.tracing.graph import Floats
from loopwright.design.verifying.reruns import Experiment, Rerun

SUSPECT = 1e-7  # of a signal's size: a smaller distance is not worth a search for a jump
MOST_PROBED = 5_000_000  # values recorded in that search
RUNGS = 3.0 ** np.arange(-17, 3)  # of the slack: how far to either side of a row it looks


class Comparison(NamedTuple):
    """values, distances: (rows that the rerun reached, columns). shift: the most by which it moved a jump."""

    rerun: Rerun
    values: Floats
    distances: Floats
    shortfall: str | None
    shift: float = 0.0


def distance(a: Floats, b: Floats) -> Floats:
    """Zero between equal infinities and between NaNs, and infinite between a NaN and a number."""
    with np.errstate(all="ignore"):
        gap = abs(a - b)
    return np.where((a == b) | (np.isnan(a) & np.isnan(b)), 0.0, np.where(np.isnan(gap), np.inf, gap))


def sizes(values: Floats) -> Floats:
    """The largest finite magnitude in each column."""
    return np.max(abs(values), axis=0, where=np.isfinite(values), initial=0.0)


def compare(experiment: Experiment, rerun: Rerun, t: Floats, values: Floats, span: float) -> Comparison:
    """`t` increases, and `values` has a row for each of its times."""
    theirs, shortfall = experiment.record(rerun, t)
    theirs = theirs.reshape(len(theirs), values.shape[1])
    distances = distance(values[: len(theirs)], theirs)
    with np.errstate(all="ignore"):
        worst = np.max(np.nan_to_num(distances / sizes(values)), axis=1, initial=0.0)
    room = max(1, MOST_PROBED // (2 * len(RUNGS) * (values.shape[1] + 1)))
    rows = np.argsort(-worst)[: min(room, np.count_nonzero(worst > SUSPECT))]
    shift = 0.0
    if len(rows) and experiment.slack:
        distances[rows], shift = _across_jumps(experiment, rerun, t[rows], t[0], values[rows], distances[rows], span)
    return Comparison(rerun, theirs, distances, shortfall, shift)


def _across_jumps(
    experiment: Experiment, rerun: Rerun, t: Floats, first: float, values: Floats, distances: Floats, span: float
) -> tuple[Floats, float]:
    """Forgives a row that lies on the other side of a jump in the rerun, and charges for the jump's shift instead.

    The rerun is recorded again at growing offsets from each row. Past a jump it agrees with the row at three offsets
    running, and on the other side at none of them. A signal that is merely late, or that flickers, cannot do that.
    """
    offsets = experiment.slack * RUNGS
    probes = np.maximum(t[:, None, None] + np.array([-offsets, offsets]), first)  # (row, side, rung)
    times, places = np.unique(probes, return_inverse=True)
    recorded = experiment.record(rerun, times).values
    if not len(recorded):
        return distances, 0.0
    places = places.reshape(probes.shape)
    gaps = distance(recorded[np.minimum(places, len(recorded) - 1)], values[:, None, None])
    gaps[places >= len(recorded)] = np.inf
    near = gaps < 0.1 * distances[:, None, None]
    beyond = near & ~near[:, ::-1]
    agrees = beyond[:, :, :-2] & beyond[:, :, 1:-1] & beyond[:, :, 2:]
    agrees &= (probes[:, :, 1:-1] != probes[:, :, :-2])[..., None]
    shifts = np.broadcast_to(offsets[:-2, None], agrees.shape)
    jumps = np.where(np.isfinite(distances), distances, 0.0)[:, None, None]
    charged = np.where(agrees, np.maximum(gaps[:, :, :-2], jumps * shifts / span), np.inf).min(axis=(1, 2))
    least_shifts = np.where(agrees, shifts, np.inf).min(axis=(1, 2))
    return np.minimum(distances, charged), float(sizes(least_shifts).max(initial=0.0))
