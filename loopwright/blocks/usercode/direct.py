"""Calling a user's Python function straight from the engine's buffers, with nothing in between."""

from __future__ import annotations

import functools
import operator
import struct
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from loopwright.blocks.usercode.python import PythonFunction
from loopwright.compiler.tracing.graph import Floats


def direct_call(
    function: PythonFunction,
    places: Mapping[str, int | slice],
    fixed: Mapping[str, Any],
    buffers: tuple[Floats, Floats],
    flatten: Callable[[Any], Floats],
) -> Callable[[], None] | None:
    """None unless the function has been called before, so that it is known how it takes its arguments.

    places: where its arguments lie in the first buffer. The second is for its results.
    fixed: the values of others.
    flatten: brings any result into shape, or says what is wrong with it.
    """
    (arguments, results), parameters = buffers, function._parameters
    values: dict[str, Any] = {
        name: arguments[places[name]] if name in places else fixed.get(name) for name in parameters
    }
    plain = function._plain.get(frozenset(name for name, value in values.items() if np.shape(value) == (1,)))
    names = [name for name in parameters if name in places]
    kinds = {parameter.kind.name for parameter in parameters.values()}
    if plain is None or function._needs_floats or not names or names != list(parameters)[: len(names)]:
        return None
    others = {name: value for name, value in values.items() if name not in places and value is not None}
    if (others and "POSITIONAL_ONLY" in kinds) or parameters[names[-1]].kind.name == "KEYWORD_ONLY":
        return None
    others = {parameters[name].name: value[0] if name in plain else value for name, value in others.items()}
    call = functools.partial(function._function, **others) if others else function._function
    wanted: list[Any] = [places[name] for name in names]
    wanted = [place.start if name in plain else place for name, place in zip(names, wanted)]
    pick: Any = operator.itemgetter(*wanted) if len(wanted) > 1 else lambda given: (given[wanted[0]],)
    # The function may keep or change a vector that it is given.
    source = arguments.copy if any(isinstance(place, slice) for place in wanted) else lambda: arguments
    pack = functools.partial(struct.Struct(f"{len(results)}d").pack_into, results.data, 0)
    kind: Any = None  # that of the first result, if it was made of plain floats

    def action() -> None:
        nonlocal kind
        value: Any = call(*pick(source()))
        if value.__class__ is kind:
            try:
                return pack(*value) if kind in (list, tuple) else pack(value)
            except (struct.error, TypeError):
                pass
        results[:] = flatten(value)
        if kind is None:
            items = value if isinstance(value, list | tuple) else [value]
            kind = type(value) if all(isinstance(item, float | int) for item in items) else object

    return action
