"""Splitting MATLAB text into tokens."""

from __future__ import annotations

import re
from typing import NamedTuple

from loopwright.compiler.expressions.allowance import spend
from loopwright.formats.matlab.values import MatlabError

MAX_LENGTH = 1_000_000  # characters

_PATTERN = re.compile(
    r"""(?P<space>[ \t\xa0]+|\.\.\.[^\n]*\n?|%[^\n]*)
    |(?P<number>(?:[0-9]+(?:\.(?![*/\\^']|\.\.)[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?(?:[ij]\b)?)
    |(?P<name>[A-Za-z][A-Za-z0-9_]*)
    |(?P<text>'(?:[^'\n]++|'')*+'|"(?:[^"\n]++|"")*+")
    |(?P<mark>\.[*/\\^']|[<>=~]=|&&|\|\||.|\n)""",
    re.VERBOSE,
)


class Token(NamedTuple):
    """kind: "number", "name", "text", "mark" or "stop". spaced: whether white space comes before it."""

    kind: str
    text: str
    spaced: bool
    start: int


def without_block_comments(text: str) -> str:
    if len(text) > MAX_LENGTH:
        raise MatlabError(f"the text has more than {MAX_LENGTH:,} characters")
    lines, depth = [], 0
    for line in text.splitlines():
        depth += line.strip() == "%{"
        lines.append("" if depth else line)
        depth -= depth > 0 and line.strip() == "%}"
    return "\n".join(lines)


def tokenize(text: str) -> list[Token]:
    tokens: list[Token] = []
    brackets: list[str] = []
    at, spaced = 0, False
    while match := _PATTERN.match(text, at):
        spend(0, 50)
        kind, word = str(match.lastgroup), match[0]
        if word[0] == "'" and tokens and _ends_value(tokens[-1]) and not (spaced and brackets[-1:] != ["("]):
            kind, word = "mark", "'"  # a transpose, and not the start of text
        if kind != "space":
            tokens.append(Token(kind, word, spaced, at))
        if kind == "mark" and word in "([{":
            brackets.append(word)
        elif kind == "mark" and word in ")]}" and brackets:
            brackets.pop()
        at, spaced = at + len(word), kind == "space"
    return [*tokens, Token("stop", "", False, len(text))]


def _ends_value(token: Token) -> bool:
    return token.kind in ("number", "name") or token.text in (")", "]", "}", "'", ".'")
