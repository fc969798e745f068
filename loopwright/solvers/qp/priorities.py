"""Bounds that give way in the order of their priority, when they cannot all be met."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from loopwright.compiler.tracing.graph import Floats

GIVE = 1e-4  # so a squared violation costs 1e8 times what it would cost to prevent it
ELBOW_ROOM = 1e-6  # what a rank leaves to those after it, relative to its violation

# For a rank and the bounds of all rows: the status, the answer, and each row's value there. The rows of that rank
# give way as little as they can, those of later ranks do not count, and the others hold.
RankSolver = Callable[[float, Floats, Floats], tuple[str, Floats, Floats]]


def give_way(ranks: Floats, lower: Floats, upper: Floats, solve: RankSolver) -> Floats | None:
    """The answer that comes as near as it can to the bounds of each rank in turn, lowest first. Rank 0 always holds."""
    best = None
    for rank in np.unique(ranks[ranks > 0]).tolist():
        status, answer, values = solve(rank, lower, upper)
        if status != "optimal":
            break
        best, own = answer, ranks == rank
        room = ELBOW_ROOM * np.max(np.maximum(lower - values, values - upper)[own], initial=0)
        lower = np.where(own, np.minimum(lower, values - room), lower)
        upper = np.where(own, np.maximum(upper, values + room), upper)
    return best
