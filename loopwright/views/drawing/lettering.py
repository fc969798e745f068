"""Turning names and numbers into text that can be shown, and measuring it."""

from __future__ import annotations

import functools
import html
import re
import unicodedata
from typing import Any

FAMILY = "DejaVu Sans"  # Matplotlib ships it, and no common sans-serif font is wider

# Controls, surrogates and non-characters, which XML forbids, and the marks that reverse the text around them.
_UNPRINTABLE = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
_BREAK = re.compile(r"(?<=\S)(?= )|(?<=[_-])(?=\w)|(?<=[a-z])(?=[A-Z])")
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def printable(text: object) -> str:
    """The text with each control character but the newline written as its escape, such as \\x07."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(text).replace("\r\n", "\n").replace("\t", " "))


def escaped(text: object) -> str:
    """The text as it must stand in XML or HTML, in an element or in a quoted attribute."""
    return html.escape(printable(text))


def number(value: float, digits: int = 4) -> str:
    mantissa, _, exponent = f"{value + 0.0:.{digits}g}".partition("e")
    if exponent and 0 < int(exponent) < 6:
        mantissa, exponent = f"{float(f'{mantissa}e{exponent}'):.0f}", ""
    return (f"{mantissa}e{int(exponent)}" if exponent else mantissa).replace("-", "−").replace("inf", "∞")


def raised(power: int) -> str:
    return str(power).translate(_RAISED)


def width(text: str, size: float) -> float:
    return size * sum(map(_advance, text))


def shortened(text: str, size: float, room: float) -> str:
    """One line that fits the room, with an ellipsis for what was cut."""
    text = printable(text[:400]).replace("\n", " ")
    return text if width(text, size) <= room else text[: _fitting(text, size, room - size)].rstrip() + "…"


def wrapped(text: str, size: float, room: float, most_lines: int = 3) -> list[str]:
    """Lines broken at newlines and between words. A long word may stick out of the room a little before it is cut."""
    lines: list[str] = []
    rest = printable(text[:400]).strip()
    while rest and len(lines) < most_lines - 1:
        line = rest.partition("\n")[0]
        end = _fitting(line, size, room)
        if end < len(line):
            breaks = [found.start() for found in _BREAK.finditer(line[: end + 1]) if found.start() <= end]
            end = breaks[-1] if breaks else _fitting(line.partition(" ")[0], size, 1.4 * room)
        lines.append(rest[:end].rstrip())
        rest = rest[end:].lstrip()
    return [*lines, shortened(rest, size, room)] if rest else lines


def _fitting(text: str, size: float, room: float) -> int:
    """How many characters fit; at least one."""
    for index, character in enumerate(text):
        room -= size * _advance(character)
        if room < 0:
            return max(index, 1)
    return len(text)


@functools.cache
def _font() -> Any:
    import matplotlib
    from matplotlib.ft2font import FT2Font

    font = FT2Font(f"{matplotlib.get_data_path()}/fonts/ttf/DejaVuSans.ttf")
    font.set_size(100, 72)
    return font


def has_glyph(character: str) -> bool:
    return bool(_font().get_char_index(ord(character)))


@functools.lru_cache(maxsize=4096)
def _advance(character: str) -> float:
    """The width of a character in ems. It does not depend on which fonts are installed."""
    if unicodedata.combining(character):
        return 0.0
    if not has_glyph(character):
        return 1.15
    # The unhinted advance is in 16.16 fixed point. Its scale varies with Matplotlib, so an em dash gives the unit.
    return round(_font().load_char(ord(character)).linearHoriAdvance / _font().load_char(0x2014).linearHoriAdvance, 3)
