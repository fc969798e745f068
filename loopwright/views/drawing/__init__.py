"""Block diagrams as pictures."""

from loopwright.views.drawing.picture import Drawing, draw

__all__ = ["Drawing", "draw"]
