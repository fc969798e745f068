"""Finding text such as [10 -1], which is two numbers in MATLAB and a difference in Python."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass

LOOSE_SIGN = re.compile(r"\s[-+]\S")


@dataclass
class _Group:
    """The inside of a pair of brackets, or the whole text. A sign is noted by its place in the text."""

    is_list: bool = False
    has_commas: bool = False
    sign: int | None = None
    sign_in_entry: int | None = None
    entry_is_numbers: bool = True


def ambiguous_sign(tokens: Iterable[re.Match[str]], keywords: Collection[str]) -> int | None:
    """The place of a sign that follows a value and a space, and clings to the next value, where it may start an entry.

    That is so in a list without commas, and among bare numbers. In [v, -k*x -c*v] it is taken for a subtraction.
    """
    whole = _Group()
    groups, after_value = [whole], False
    for token in tokens:
        text, group = token[0], groups[-1]
        if text.isspace() or token.lastgroup == "comment":
            continue
        if text in "+-":
            if after_value and LOOSE_SIGN.match(token.string, token.start() - 1):
                group.sign = group.sign_in_entry = token.start()
        elif text in ",)]":
            if group.is_list and group.sign_in_entry and group.entry_is_numbers:
                return group.sign_in_entry
            if text == ",":
                group.has_commas, group.sign_in_entry, group.entry_is_numbers = True, None, True
            elif group.is_list and group.sign and not group.has_commas:
                return group.sign
            elif group is not whole:
                groups.pop()
        elif token.lastgroup != "number":
            group.entry_is_numbers = False
            if text in "([":
                groups.append(_Group(is_list=text == "[" and not after_value))
        after_value = text in ")]" or (token.lastgroup in ("number", "name") and text not in keywords)
    return whole.sign_in_entry if whole.entry_is_numbers else None
