"""What a picture is made of. Both renderers read this alone. Lengths are pixels, and y grows downwards."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

INK, FAINT, PAPER = "#1c2430", "#5d6877", "#ffffff"


class Line(NamedTuple):
    """Straight pieces through the points; a polygon if it has a fill."""

    points: Sequence[tuple[float, float]]
    stroke: str | None = INK
    weight: float = 1.2
    fill: str | None = None


class Plate(NamedTuple):
    """A rectangle about its centre. Round corners make it an oval or a circle."""

    x: float
    y: float
    width: float
    height: float
    radius: float = 0.0
    stroke: str | None = INK
    weight: float = 1.2
    fill: str | None = None


class Text(NamedTuple):
    """One line of plain text, whose middle is at the height y."""

    x: float
    y: float
    text: str
    size: float = 12.0
    anchor: Literal["start", "middle", "end"] = "middle"
    colour: str = INK

    @property
    def baseline(self) -> float:
        return self.y + 0.35 * self.size


Shape = Line | Plate | Text


class Group(NamedTuple):
    """Shapes that belong together.

    opens: the path of the subsystem that a click shows, as a tuple of names.
    """

    kind: Literal["block", "wire", "link", "legend"]
    shapes: Sequence[Shape]
    tooltip: str = ""
    opens: tuple[str, ...] | None = None


@dataclass
class Scene:
    """A picture of one diagram, from (0, 0) to (width, height)."""

    width: float
    height: float
    groups: list[Group] = field(default_factory=list)


def moved(shapes: Iterable[Shape], dx: float, dy: float) -> list[Shape]:
    return [
        shape._replace(points=[(x + dx, y + dy) for x, y in shape.points])
        if isinstance(shape, Line)
        else shape._replace(x=shape.x + dx, y=shape.y + dy)
        for shape in shapes
    ]
