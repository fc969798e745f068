"""Scenes as SVG. Subsystems open by declarative animation, so the file holds no script."""

from __future__ import annotations

import hashlib
from collections import defaultdict
from collections.abc import Mapping

from loopwright.views.drawing.lettering import FAMILY, escaped
from loopwright.views.drawing.scene import PAPER, Group, Line, Plate, Scene, Shape

Path = tuple[str, ...]


def render(scenes: Mapping[Path, Scene], title: str, salt: str = "") -> str:
    """Shows the first scene. Links need ids that are unique in a page; `salt` tells copies of one drawing apart."""
    stem = "lw" + hashlib.sha256(ascii((salt, title, scenes)).encode()).hexdigest()[:10] if len(scenes) > 1 else ""
    entering: dict[Path, list[str]] = defaultdict(list)
    leaving: dict[Path, list[str]] = defaultdict(list)
    bodies = {}
    for number, (path, scene) in enumerate(scenes.items()):
        lines = [f'<rect width="{_n(scene.width)}" height="{_n(scene.height)}" fill="{PAPER}"/>']
        for index, group in enumerate(scene.groups):
            link = ""
            if group.opens is not None and group.opens in scenes:
                name = f"{stem}_{number}_{index}"
                entering[group.opens].append(f"{name}.click")
                leaving[path].append(f"{name}.click")
                link = f' id="{name}" cursor="pointer"'
            lines.append(_group(group, link))
        bodies[path] = "\n".join(lines)

    first = next(iter(scenes))
    size = " ".join(f'{key}="{value}"' for key, value in _frame(scenes[first]).items())
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} role="img" stroke-linejoin="round" '
        f"font-family=\"Helvetica, Arial, 'Liberation Sans', '{FAMILY}', sans-serif\">",
        f"<title>{escaped(title)}</title>",
    ]
    for path, scene in scenes.items():
        enter, leave = ";".join(entering[path]), ";".join(leaving[path])
        switch = ""
        if enter and path == first:
            switch = f'<set attributeName="display" to="none" begin="{leave}" end="{enter}"/>'
        elif enter:
            switch = f'<set attributeName="display" to="inline" begin="{enter}" end="{leave}"/>'
        if enter:
            parts += [f'<set attributeName="{k}" to="{v}" begin="{enter}"/>' for k, v in _frame(scene).items()]
        hidden = "" if path == first else ' display="none"'
        parts.append(f'<g class="sheet"{hidden}>{switch}\n{bodies[path]}\n</g>')
    return "\n".join([*parts, "</svg>\n"])


def _n(value: float) -> str:
    return f"{round(value, 1) + 0.0:.1f}".removesuffix(".0")


def _frame(scene: Scene) -> dict[str, str]:
    width, height = _n(scene.width), _n(scene.height)
    return {"width": width, "height": height, "viewBox": f"0 0 {width} {height}"}


def _group(group: Group, link: str) -> str:
    tooltip = group.tooltip + "\nClick to open" * (bool(link) and group.kind == "block")
    title = f"<title>{escaped(tooltip)}</title>" if tooltip else ""
    return f'<g class="{group.kind}"{link}>{title}{"".join(map(_shape, group.shapes))}</g>'


def _shape(shape: Shape) -> str:
    if not isinstance(shape, Line | Plate):
        place = f'x="{_n(shape.x)}" y="{_n(shape.baseline)}" font-size="{_n(shape.size)}" text-anchor="{shape.anchor}"'
        return f'<text {place} fill="{shape.colour}">{escaped(shape.text)}</text>'
    paint = f'fill="{shape.fill or "none"}"'
    if shape.stroke:
        paint += f' stroke="{shape.stroke}" stroke-width="{_n(shape.weight)}"'
    if isinstance(shape, Line):
        points = " ".join(f"{_n(x)},{_n(y)}" for x, y in shape.points)
        return f'<{"polygon" if shape.fill else "polyline"} points="{points}" {paint}/>'
    corner = f'x="{_n(shape.x - shape.width / 2)}" y="{_n(shape.y - shape.height / 2)}"'
    return f'<rect {corner} width="{_n(shape.width)}" height="{_n(shape.height)}" rx="{_n(shape.radius)}" {paint}/>'
