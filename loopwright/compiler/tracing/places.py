"""Telling users where in their code tracing gave up."""

from __future__ import annotations

import functools
import traceback
import types
from typing import Any

from loopwright.compiler.tracing.effects import is_users_module, wrapped

Place = tuple[str, int]  # a file and a line


def place_of(error: BaseException) -> Place | None:
    """The innermost line of users' code that an exception has passed, unless it has been given another."""
    lines = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if is_users_module(frame.f_globals.get("__name__"))
    ]
    return vars(error).get("traced_at") or (lines[-1] if lines else None)


def blame(error: BaseException, place: Place) -> BaseException:
    """Gives an exception a place in users' code, if it has none yet."""
    vars(error)["traced_at"] = place_of(error) or place
    return error


def start_of(function: Any) -> Place | None:
    while isinstance(function, functools.partial | types.MethodType) or wrapped(function):
        function = wrapped(function) or getattr(function, "func", None) or function.__func__
    code = getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)
    return code and (code.co_filename, code.co_firstlineno)


def in_words(place: Place | None) -> str:
    """To follow a reason."""
    return " ({}, line {})".format(*place) if place else ""
