"""Finding the blocks that jump at the very point of a linearization, where no slope tells what a small change does."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from loopwright.compiler.tracing.graph import Floats
from loopwright.compiler.tracing.linking import CallFailed
from loopwright.compiler.tracing.operations import COMPARISONS
from loopwright.compiler.tracing.switching import STAIRS
from loopwright.design.opened import Opened, is_users
from loopwright.diagrams.assembly.evaluation import Nodes
from loopwright.diagrams.assembly.nodes import Node

NEAR, NEAR_ZERO = 1e-9, 1e-100  # a run that slides stays this near to its surface, relatively
_MAY_JUMP = {*COMPARISONS, *STAIRS, "sign", "copysign", "atan2", "call"}


def jumping(opened: Opened, point: Floats, rows: Nodes, columns: Sequence[int], sizes: Floats) -> list[Node]:
    """The blocks at which a jump in the rows begins, when the columns move by next to nothing of their sizes."""
    if _MAY_JUMP.isdisjoint(operation for operation, _, _ in opened.trace(rows).instructions):
        return []
    move, evaluation = np.zeros(len(point)), opened.evaluation
    unequal = 1 + np.sqrt(np.arange(2, len(columns) + 2) / 7) % 1  # to part values that tie
    move[list(columns)] = unequal * (NEAR * sizes + NEAR_ZERO)

    def jumps(values: Nodes) -> set[int]:
        """Those whose change does not shrink with the move."""
        function = opened.function(values)
        with np.errstate(all="ignore"):
            near, far = (abs(function(point + k * move) - function(point - k * move)) for k in (1, 100))
        if (is_jump := near > 0.7 * far).any():
            is_jump &= near > 1e-11 * opened.terms(values, columns)(point + move)
        return {value for value, flag in zip(values, is_jump) if flag}

    def results(node: Node) -> Nodes:
        """A block of the catalogue that holds its own state at a limit has a note for that."""
        values = [value for line in node.lines for value in evaluation.given[line]]
        if is_users(node) and "derivative" in node.methods:
            values += evaluation.guarded(node, "derivative", opened.builder.zeros(node.sizes.x))
        return values + (evaluation.next_z(node) if is_users(node) and node.sizes.z else [])

    try:
        if not (in_model := jumps(rows)):
            return []
        parts = {node: results(node) for node in opened.layout.nodes}
        found = jumps([value for values in parts.values() for value in values])
    except CallFailed:  # the diagram has no value on one side
        return []
    read = opened.needed_by(in_model)
    moved = {node for node, values in parts.items() if read.intersection(found.intersection(values))}
    fed = {
        reader
        for node in moved
        for line in node.lines
        if not found.isdisjoint(evaluation.given[line])
        for reader, _ in line.readers
    }
    return [node for node in parts if node in (moved - fed or moved)]
