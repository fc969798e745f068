"""The caller's own blocks, in place of those of a model."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from loopwright.blocks import Block, Constant
from loopwright.blocks.contract import Timing
from loopwright.diagrams.diagram import Diagram
from loopwright.errors import DiagramError, LoopwrightError, suggest
from loopwright.formats.simulink.reading.model import SavedBlock, plain_name
from loopwright.formats.simulink.translation import kind_of
from loopwright.formats.simulink.translation.original import Original, Pace, Ticks
from loopwright.formats.simulink.translation.parts import Part, vector
from loopwright.formats.simulink.translation.registry import Translator
from loopwright.formats.simulink.workspace import Bound


class Replacements:
    """By a block's path, with or without the model's name, or by its kind. Ports are matched in their order."""

    def __init__(self, given: Mapping[str, Any] | None, model_name: str) -> None:
        self._given = {" ".join(str(key).split()): value for key, value in (given or {}).items()}
        for key, value in self._given.items():
            if not isinstance(value, Block | Diagram):
                raise DiagramError(f"The replacement for {key!r} must be a block or a diagram, not {value!r}.")
        self._model_name = model_name
        self._paths: dict[str, None] = {}
        self._used: set[str] = set()

    def _key(self, path: str, block: SavedBlock) -> str | None:
        self._paths[path] = None
        plain = "/".join(map(plain_name, path.split("/")))
        keys = (path, f"{self._model_name}/{path}", plain, kind_of(block), block.parameters.get("FunctionName", ""))
        found = [key for key in keys if key in self._given]
        self._used.update(found)
        return found[0] if found else None

    def covers(self, path: str, block: SavedBlock) -> bool:
        return self._key(path, block) is not None

    def translator(self, path: str, block: SavedBlock) -> Translator | None:
        key = self._key(path, block)
        return None if key is None else Translator(lambda block: _stand_in(block, self._given[key]), {}, True)

    def check_used(self) -> None:
        for key in self._given.keys() - self._used:
            raise DiagramError(f"The model has no block {key!r} to replace. {suggest(key, self._paths)}")


def _stand_in(original: Original, block: Block | Diagram) -> Part:
    if isinstance(block, Block) and isinstance(block.sample_time, float):
        original.own_ticks = Ticks(Bound(block.sample_time), block.offset)
    elif isinstance(block, Diagram) or block.timing is Timing.CONTINUOUS:
        original.pace = Pace.INTEGRATES
    part = Part(block.copy() if isinstance(block, Diagram) else block)
    probe = Diagram()  # the widths of its outputs are found by running it for an instant
    probe.add("block", block.copy() if isinstance(block, Diagram) else block)
    for number, port in enumerate(part.inputs, 1):
        probe.add(f"input {number}", Constant(np.ones(port.width or original.input(number).width), sample_time=1.0))
        probe.connect(f"input {number}", f"block.{port.name}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = probe.simulate(0.0, backend="python", allow_nan=True)
    except LoopwrightError:
        return part
    return part.giving(*(vector(np.size(result[f"block.{port}"][0])) for port in part.outputs))
