"""Scenes as PNG, through Matplotlib's rasterizer alone, so that no style or backend has a say."""

from __future__ import annotations

import functools
import io
import math
import warnings
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.colors import to_rgba
from matplotlib.ft2font import FT2Font
from matplotlib.image import imsave
from matplotlib.path import Path
from matplotlib.transforms import Affine2D

from loopwright.views.drawing.lettering import FAMILY, has_glyph
from loopwright.views.drawing.scene import Line, Plate, Scene, Text

SCALE, LONGEST_SIDE, MOST_PIXELS = 2.0, 32_000, 40e6
SMALLEST_TEXT = 2.0  # pixels; FreeType refuses much less, and nobody could read it


def render(scene: Scene) -> bytes:
    scale = min(SCALE, LONGEST_SIDE / max(scene.width, scene.height), (MOST_PIXELS / scene.width / scene.height) ** 0.5)
    width, height = math.ceil(scale * scene.width), math.ceil(scale * scene.height)
    renderer = RendererAgg(width, height, 72)
    to_pixels = Affine2D().scale(scale, -scale).translate(0, height)
    paper = Plate(scene.width / 2, scene.height / 2, 2 * scene.width, 2 * scene.height, stroke=None, fill="white")
    with warnings.catch_warnings(), matplotlib.rc_context({"text.hinting": "no_hinting"}):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        for shape in (paper, *(shape for group in scene.groups for shape in group.shapes)):
            pen: Any = renderer.new_gc()
            if isinstance(shape, Text):
                _write(renderer, pen, shape, scale)
            else:
                pen.set_foreground(shape.stroke or "none")
                pen.set_linewidth(scale * shape.weight if shape.stroke else 0)
                pen.set_snap(False)
                renderer.draw_path(pen, _outline(shape), to_pixels, to_rgba(shape.fill) if shape.fill else None)
    file = io.BytesIO()
    imsave(file, np.asarray(renderer.buffer_rgba()), format="png", origin="upper", dpi=96 * scale)
    return file.getvalue()


def _outline(shape: Line | Plate) -> Path:
    if isinstance(shape, Line):
        return Path([*shape.points, shape.points[0]], closed=True) if shape.fill else Path(shape.points)
    # Four quarter circles; closing the path draws the straight sides between them.
    reach = np.array([shape.width, shape.height]) / 2 - shape.radius
    corners = [(shape.x, shape.y) + reach * signs + shape.radius * arc for signs, arc in _quarters()]
    return Path(np.concatenate([*corners, corners[0][:1]]), closed=True)


@functools.cache
def _quarters() -> list[tuple[tuple[int, int], np.ndarray]]:
    angles = np.linspace(0, np.pi / 2, 13)
    arcs = (np.column_stack([np.cos(angles + k * np.pi / 2), np.sin(angles + k * np.pi / 2)]) for k in range(4))
    return list(zip([(1, 1), (-1, 1), (-1, -1), (1, -1)], arcs))


def _write(renderer: Any, pen: Any, text: Text, scale: float) -> None:
    if text.text.strip() and scale * text.size >= SMALLEST_TEXT:
        families = dict.fromkeys([FAMILY, *(_family_with(c) for c in text.text if not has_glyph(c))])
        font = font_manager.FontProperties(
            family=list(families), style="normal", weight="normal", size=scale * text.size
        )
        width = renderer.get_text_width_height_descent(text.text, font, ismath=False)[0]
        pen.set_foreground(text.colour)
        x = scale * text.x - width * {"start": 0, "middle": 0.5, "end": 1}[text.anchor]
        renderer.draw_text(pen, x, scale * text.baseline, text.text, font, 0, ismath=False)


@functools.cache
def _installed() -> list[tuple[str, frozenset[int]]]:
    """Each upright family that Matplotlib knows, with its characters."""
    found: dict[str, frozenset[int]] = {}
    for entry in sorted(font_manager.fontManager.ttflist, key=lambda entry: (entry.name, entry.fname)):
        if (
            entry.name not in found
            and (entry.style, entry.weight) == ("normal", 400)
            and "Last Resort" not in entry.name
        ):
            try:
                found[entry.name] = frozenset(FT2Font(entry.fname).get_charmap())
            except (OSError, RuntimeError):  # removed or damaged since Matplotlib listed it
                continue
    return list(found.items())


def _family_with(character: str) -> str:
    return next((family for family, characters in _installed() if ord(character) in characters), FAMILY)
