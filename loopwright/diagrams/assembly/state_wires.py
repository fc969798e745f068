"""Noticing that a controller's port x gets a plant's output, where its model's output is not its state."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from loopwright.blocks.block import Block
from loopwright.blocks.dynamics import dynamics_of, with_sample_time
from loopwright.blocks.subsystems import Inport, Outport
from loopwright.diagrams.assembly.flatten import flatten
from loopwright.diagrams.assembly.nodes import Line, Node
from loopwright.diagrams.wiring import Wiring
from loopwright.errors import DiagramError, warn


def check_state_wires(nodes: Iterable[Node]) -> None:
    """The sign is that the wire starts at the same kind of block as such an output of the model does."""
    for node in nodes:
        model = getattr(node.block, "model", None)
        if not isinstance(model, Block | Wiring) or all(port.name != "x" for port in node.inputs):
            continue
        if (wire := node.source_of("x")) is None:
            continue
        line = _origin(wire)
        if isinstance(model, Block):
            alike = [line.port.name] * _is_like(line, model)
        else:
            exits = [n for n in flatten(model).nodes.values() if isinstance(n.block, Outport) and "/" not in n.path]
            alike = [n.path for n in exits if _is_like(line, _origin(n.lines[0]).node.block)]
        if not alike or any(_is_state(model, port, node.dt) is not False for port in alike):
            continue
        if line.node.sizes.x + line.node.sizes.z == 0 or not _is_state(line.node.block, line.port.name, line.node.dt):
            warn(
                f"{node.path}.x takes the model's state, but {line.name} gives it an output, and the model's output is "
                "not its state. The controller will plan from a wrong state. Wire the output to an estimator with the "
                "same model, such as an ExtendedKalmanFilter, and its x to the controller."
            )


def _origin(line: Line) -> Line:
    """Where a signal starts, beyond the edges of subsystems."""
    while isinstance(line.node.block, Inport | Outport) and (source := line.node.sources[0]):
        line = source
    return line


def _is_like(line: Line, block: Block) -> bool:
    """A plant may differ from the model in its numbers. Another block without a memory may undo what this one does."""
    own, sizes = line.node.block, line.node.sizes
    return type(own) is type(block) and bool(sizes.x or sizes.z or sizes.delayed or repr(own) == repr(block))


def _is_state(model: Any, port: str, dt: float | None) -> bool | None:
    """Whether an output gives the states, in any order. None if that cannot be told."""
    try:
        dynamics = dynamics_of(with_sample_time(model, dt))
        x = dynamics.x0 * 1.01 + 0.001 * np.sqrt(np.arange(2, 2 + len(dynamics.x0)))
        with np.errstate(all="ignore"):
            y = dynamics.h(0.0, x, np.nan_to_num(dynamics.defaults), dynamics.history)[dynamics.outputs.groups[port]]
    except (DiagramError, ValueError, ArithmeticError, KeyError):
        return None
    return len(y) == len(x) and np.allclose(np.sort(y), np.sort(x), rtol=1e-9, atol=0)
