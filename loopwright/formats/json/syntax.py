"""JSON text: parsing it within limits, finding the line of a place in it, and laying it out for people."""

from __future__ import annotations

import json
import math
import re
from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from loopwright.diagrams.slots import Path
from loopwright.errors import DiagramError

MAX_BYTES = 64 * 2**20
MAX_DEPTH = 128  # brackets inside brackets; a subsystem takes two
MAX_CONTAINERS = 2_000_000
MAX_VALUES = 10_000_000
WIDTH = 120
LONGEST_ROW = 50  # numbers; up to this, a row of a matrix has one line, however long

_STRING = r'"(?:[^"\\\n]++|\\.)*+"?'
_TOKEN = re.compile(rf'{_STRING}|\[[^\[\]{{}}"]*+\]|[\[\]{{}},:]')  # a list of plain numbers is one token


class Members(dict[str, Any]):
    """A JSON object. `repeated` lists the keys that it had more than once."""

    repeated: Collection[str] = ()


class BadSyntax(DiagramError):
    """Its message begins with the line and the column."""


def _members(pairs: list[tuple[str, Any]]) -> Members:
    members = Members(pairs)
    if len(members) < len(pairs):
        members.repeated = [key for key, times in Counter(key for key, _ in pairs).items() if times > 1]
    return members


def _integer(digits: str) -> int | float:
    return int(digits) if len(digits) < 100 else float(digits)


def parse(text: str) -> Any:
    if not text.strip():
        raise DiagramError("it is empty")
    _check_size(text)
    try:
        return json.loads(text, object_pairs_hook=_members, parse_int=_integer)
    except json.JSONDecodeError as error:
        raise BadSyntax(f"{error.lineno}:{error.colno}: {_diagnosis(error)}") from None


def _check_size(text: str) -> None:
    marks = np.frombuffer(re.sub(_STRING, "", text).encode(errors="replace"), dtype=np.uint8)
    if np.count_nonzero(marks == ord(",")) > MAX_VALUES:
        raise DiagramError(f"it has more than the limit of {MAX_VALUES:,} values")
    opening = (marks == ord("[")) | (marks == ord("{"))
    brackets = opening[opening | (marks == ord("]")) | (marks == ord("}"))]
    if np.cumsum(np.where(brackets[: 2 * MAX_CONTAINERS], 1, -1)).max(initial=0) > MAX_DEPTH:
        raise DiagramError(f"its brackets are nested deeper than the limit of {MAX_DEPTH}")
    if len(brackets) > 2 * MAX_CONTAINERS:
        raise DiagramError(f"it has more than the limit of {MAX_CONTAINERS:,} lists and objects")


def _diagnosis(error: json.JSONDecodeError) -> str:
    before, here = error.doc[: error.pos].rstrip()[-1:], error.doc[error.pos : error.pos + 20].partition("\n")[0]
    if not error.doc[error.pos :].strip():
        return "the file ends too early; a closing bracket is missing"
    if "trailing comma" in error.msg or (before == "," and here.startswith(("]", "}"))):
        return "JSON allows no comma before a closing bracket"
    if here.startswith(("//", "/*", "#")):
        return 'JSON has no comments; a diagram or a block can have a "description"'
    if here.startswith(tuple("'‘’“”„")):
        return f'JSON needs straight double quotes ("), not {here[0]}'
    if here[:1].isspace() and not here[0].isascii():
        return f"there is a special space here (U+{ord(here[0]):04X}); type an ordinary one"
    causes = {
        "Expecting ','": f"a comma or a closing bracket is missing before {here!r}",
        "Expecting ':'": f"a colon is missing before {here!r}",
        "Expecting property": f"a name in double quotes is expected, not {here!r}",
        "Expecting value": f"{here!r} is no JSON value; text and expressions need double quotes, and 0.5 its 0",
        "Extra data": f"{here!r} follows the last closing bracket",
        "Invalid control": "a text must end on its own line and hold no tab; several equations go in a list of lines",
        "Invalid \\": "a backslash in a text must be doubled; in a path, / serves too",
    }
    return next((cause for start, cause in causes.items() if error.msg.startswith(start)), error.msg.lower())


def lines_of(text: str, wanted: Collection[Path]) -> dict[Path, int]:
    """The line of each place, or of the nearest that is around it. A repeated key has the line of its last use."""
    relevant = {path[:length] for path in wanted for length in range(len(path) + 1)}
    offsets = {path: offset for path, offset in _places(text) if path in relevant}
    nearest = {path: next((path[:n] for n in range(len(path), 0, -1) if path[:n] in offsets), ()) for path in wanted}
    return {path: text.count("\n", 0, offsets.get(found, 0)) + 1 for path, found in nearest.items()}


def _places(text: str) -> Iterator[tuple[Path, int]]:
    path: list[Any] = []  # for each open bracket the present position or key; None where a key comes next
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token in ("]", "}"):
            path.pop()
        elif token == ",":
            path[-1] = path[-1] + 1 if isinstance(path[-1], int) else None
        elif path and path[-1] is None:
            path[-1] = json.loads(token)
            yield tuple(path), match.start()
        elif path and isinstance(path[-1], int):
            yield tuple(path), match.start()
        if token in ("[", "{"):
            path.append(0 if token == "[" else None)


class Lines(list[Any]):
    """A list that is written with one entry to a line, however short."""


class Sections(dict[str, Any]):
    """An object that is written with one member to a line, however short."""


def _inline(value: Any, room: float) -> str | None:
    """The value on one line, if it fits."""
    if not isinstance(value, dict | list):
        text = json.dumps(value, ensure_ascii=False, allow_nan=False)
        return text if len(text) <= room else None
    if value and isinstance(value, Lines | Sections):
        return None
    if _is_numbers(value):
        return text if len(value) <= room and len(text := repr(value)) <= room else None
    parts = []
    for label, item in _labelled(value):
        if (part := _inline(item, room - len(label) - 2)) is None:
            return None
        parts.append(label + part)
        room -= len(parts[-1]) + 2
    return ("{%s}" if isinstance(value, dict) else "[%s]") % ", ".join(parts)


def _is_numbers(value: Any) -> bool:
    """Python writes such a list as JSON does, and much faster than entry by entry."""
    return type(value) is list and set(map(type, value)) <= {int, float}


def _labelled(value: dict[str, Any] | list[Any]) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        return ((f"{json.dumps(key, ensure_ascii=False)}: ", item) for key, item in value.items())
    return (("", item) for item in value)


def layout(value: Any, indent: str = "", taken: int = 0) -> str:
    """JSON in which whatever fits on a line is on one, and long lists of numbers fill their lines."""
    is_container = isinstance(value, dict | list) and bool(value)
    if text := _inline(value, WIDTH - len(indent) - taken - 1 if is_container else math.inf):
        return text
    inner = indent + "  "
    if _is_numbers(value):
        parts = re.findall(rf"(.{{1,{max(WIDTH - len(inner) - 1, 110)}}})(?:, |$)", repr(value)[1:-1])
    elif type(value) is list and all(_is_numbers(row) and len(row) <= LONGEST_ROW for row in value):
        parts = list(map(repr, value))
    else:
        parts = [label + layout(item, inner, len(label)) for label, item in _labelled(value)]
    opening, closing = "{}" if isinstance(value, dict) else "[]"
    return f"{opening}\n{inner}" + f",\n{inner}".join(parts) + f"\n{indent}{closing}"
