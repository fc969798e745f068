"""A whole diagram as the model of a linear controller or filter."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

from loopwright.blocks.linear.plants import Linearized
from loopwright.blocks.subsystems import Inport
from loopwright.design.linearize import linearized
from loopwright.diagrams.running.simulation import first_instant
from loopwright.errors import DiagramError, LoopwrightWarning

if TYPE_CHECKING:
    from loopwright.diagrams.diagram import Diagram


def linearized_at_rest(diagram: Diagram) -> Linearized:
    """In its initial state, if the Inports that have no value can hold it there; else where `trim` finds it at rest."""
    start = first_instant(diagram, None, None, lenient=True)
    layout = start.equations.layout
    states = {node.path: start.memory[layout.span(node, "x")] for node in layout.nodes if node.sizes.x}
    states = {path: x for path, x in states.items() if not layout.flat.nodes[path].sizes.z}
    free = [name for name, block in diagram.blocks.items() if isinstance(block, Inport) and block.value is None]
    attempts: list[dict[str, Any]] = [{"free": free, "states": states}, {}]
    for options in attempts:
        try:
            with warnings.catch_warnings(action="ignore", category=LoopwrightWarning):  # any equilibrium will do
                point = diagram.trim(**options)
        except DiagramError as error:
            failure = error
        else:
            return linearized(first_instant(diagram, point, point.time))
    raise DiagramError(
        f"{diagram.name!r} does not come to rest, so it is unclear where to linearize it. Give its Inports values at "
        f"which it does, or give linearize(at=..., sample_time=...) as the model. {failure}"
    )
