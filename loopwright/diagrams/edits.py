"""Changes to the parameters of a diagram, gathered so that they can be made together."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

from loopwright.diagrams.slots import Path

# The names of the subsystems on the way, and then a block and a place in it, or "" and a named parameter.
Target = tuple[str | int, ...]


def overlap(a: Path, b: Path) -> bool:
    """Whether one place lies within the other."""
    return a[: len(b)] == b[: len(a)]


@dataclass
class Edits:
    """What is to change in one diagram, and in its subsystems. `bound` and `values` are by block."""

    definitions: dict[str, Any] = field(default_factory=dict)
    bound: dict[str, dict[Path, str]] = field(default_factory=lambda: defaultdict(dict))
    values: dict[str, dict[Path, Any]] = field(default_factory=lambda: defaultdict(dict))
    inner: dict[str, Edits] = field(default_factory=lambda: defaultdict(Edits))

    def within(self, path: str) -> Edits:
        """Those of the diagram that holds the thing at `path`."""
        edits = self
        for folder in path.split("/")[:-1]:
            edits = edits.inner[folder]
        return edits

    def targets(self) -> Iterator[Target]:
        """All that they change."""
        yield from (("", name) for name in self.definitions)
        for changes in (self.bound, self.values):
            yield from ((block, *path) for block, paths in changes.items() for path in paths)
        yield from ((name, *target) for name, inner in self.inner.items() for target in inner.targets())

    def without(self, kept: Collection[Target], within: Target = ()) -> Edits:
        """Those that leave the kept targets alone."""

        def is_free(*target: str | int) -> bool:
            return not any(overlap((*within, *target), other) for other in kept)

        rest = Edits({name: value for name, value in self.definitions.items() if is_free("", name)})
        for block, texts in self.bound.items():
            rest.bound[block] = {path: text for path, text in texts.items() if is_free(block, *path)}
        for block, values in self.values.items():
            rest.values[block] = {path: value for path, value in values.items() if is_free(block, *path)}
        rest.inner.update({name: inner.without(kept, (*within, name)) for name, inner in self.inner.items()})
        return rest
