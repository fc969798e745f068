"""Equations with their delay lines cut, and what depends on what in them."""

from __future__ import annotations

import functools
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from loopwright.blocks.contract import Signal
from loopwright.blocks.estimation.equations import Equations, joined
from loopwright.compiler.tracing.graph import Floats


@dataclass(frozen=True, eq=False)
class Delayed:
    """f, h and taps are functions of (t, x, (u, w)), where w[i] is taps[i] of delays[i] ago.

    history: w until the first values come out of the delays.
    x0, u0: a usual point.
    moving: how many of the first states change between ticks. None do in a discrete model, where f is the next x.
    """

    f: Equations
    h: Equations
    taps: Equations
    delays: tuple[float, ...]
    history: Floats
    x0: Floats
    u0: Floats
    moving: int

    @functools.cached_property
    def reads(self) -> Any:
        """Whether each of (f, h, taps) depends on each of (t, x, u, w)."""
        return np.vstack([part.dependence() for part in (self.f, self.h, self.taps)])

    def delayed_in(self, rows: Any) -> list[int]:
        """The entries of w that these rows of `reads` depend on."""
        return np.flatnonzero(np.atleast_2d(self.reads[rows])[:, -len(self.delays) :].any(axis=0)).tolist()

    @functools.cached_property
    def feeders(self) -> list[list[int]]:
        """For each tap, the entries of w that it depends on."""
        return [self.delayed_in(row) for row in range(-len(self.delays), 0)]

    def fed_by(self, taps: Collection[int]) -> set[int]:
        """These taps, and all that they pass into without a state in between."""
        found = set(taps)
        while more := {i for i, feeders in enumerate(self.feeders) if not found.isdisjoint(feeders)} - found:
            found |= more
        return found

    def taps_reading(self, columns: slice) -> set[int]:
        """The taps that pass on any of these entries of (t, x, u)."""
        return self.fed_by(np.flatnonzero(self.reads[-len(self.delays) :, columns].any(axis=1)).tolist())

    def dead_times(self, inputs: Collection[int]) -> tuple[Floats, Floats]:
        """How long each of these inputs takes to reach each state, and each output; inf if it never does."""
        n, nw = len(self.x0), len(self.delays)
        steps = np.where(self.reads[:, 1:], 0.0, np.inf)
        steps[-nw:] += np.array(self.delays)[:, None]
        times = np.full((steps.shape[1], len(inputs)), np.inf)
        times[[n + k for k in inputs], range(len(inputs))] = 0.0
        while True:
            reached, before = (steps[:, :, None] + times).min(axis=1), times.copy()
            times[:n], times[-nw:] = reached[:n], reached[-nw:]
            if np.array_equal(times, before):
                return reached[:n], reached[n:-nw]

    def with_prompt_outputs(self) -> Delayed:
        """The same, but for the dead times that lie between the states and the outputs."""
        nw = len(self.delays)
        is_skipped = np.isin(range(nw), list(self.taps_reading(slice(1, 1 + len(self.x0)))))

        def h(t: Any, x: Signal, v: Signal) -> Signal:
            for _ in range(is_skipped.sum()):
                v = joined(v[:-nw], *[a if skip else b for skip, a, b in zip(is_skipped, self.taps(t, x, v), v[-nw:])])
            return self.h(t, x, v)

        return replace(self, h=Equations.of(h, *self.h.sizes))
