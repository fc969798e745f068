"""Places inside the parameters of blocks: what their declarations let stand there, and changing what does."""

from __future__ import annotations

import functools
import json
import types
import typing
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import GetPydanticSchema, WithJsonSchema

from loopwright.blocks.dynamics import Model
from loopwright.blocks.parameters import Count, Numbers
from loopwright.blocks.usercode import UserCode
from loopwright.declared import Declared, annotations_of
from loopwright.diagrams.wiring import Wiring
from loopwright.errors import DiagramError, count, suggest

# A parameter's name, and then the keys and positions that lead into it, such as ("model", "params", "k").
Path = tuple[str | int, ...]
NON_FINITE = ("inf", "-inf", "nan")


class Choice(NamedTuple):
    """One member of a union, without its `Annotated` wrappers, and what those said."""

    kind: Any
    marks: tuple[Any, ...]

    @property
    def schema(self) -> str:
        """As text, for a type with a validator of its own."""
        return json.dumps([mark.json_schema for mark in self.marks if isinstance(mark, WithJsonSchema)])


def _choices(annotation: Any, marks: tuple[Any, ...] = ()) -> Iterator[Choice]:
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Annotated:
        kind = arguments[0]
        for mark in arguments[1:]:
            if isinstance(mark, GetPydanticSchema) and mark.get_pydantic_core_schema:
                # it is validated as another type: the one that it asks for
                kind = mark.get_pydantic_core_schema(kind, lambda other: other)  # type: ignore[arg-type]
        yield from _choices(kind, marks + arguments[1:])
    elif origin in (typing.Union, types.UnionType):
        for member in arguments:
            yield from _choices(member, marks)
    elif annotation is not ...:
        yield Choice(annotation, marks)


class Slot:
    """The types that a place admits."""

    def __init__(self, *annotations: Any) -> None:
        self.choices = [choice for annotation in annotations for choice in _choices(annotation)]

    def _has(self, alias: Any) -> bool:
        return any(mark is alias.__metadata__[0] for choice in self.choices for mark in choice.marks)

    @functools.cached_property
    def takes_model(self) -> bool:
        return self._has(Model)

    @functools.cached_property
    def takes_code(self) -> bool:
        return self._has(UserCode)

    @functools.cached_property
    def is_untyped(self) -> bool:
        """Whether nothing will turn a list that stands here into an array, or a text into a number."""
        return not self.choices or any((kind is Any and not marks) or _is_array(kind) for kind, marks in self.choices)

    @functools.cached_property
    def is_array(self) -> bool:
        """Whether a list that stands here can only be one of numbers, which its validator judges as a whole."""
        others = [choice for choice in self.choices if choice.kind is not type(None)]
        return all('"number"' in choice.schema and '"object"' not in choice.schema for choice in others)

    @functools.cached_property
    def is_count(self) -> bool:
        return self._has(Count)

    @functools.cached_property
    def takes_mapping(self) -> bool:
        declared = any(_is_a(typing.get_origin(kind) or kind, Mapping) for kind, _ in self.choices)
        return declared or any('"additionalProperties": {' in choice.schema for choice in self.choices)

    @functools.cached_property
    def takes_arrays(self) -> bool:
        """Whether it is a list of arrays of their own, such as the axes of a table, and not itself one array."""
        entries = self.inside(0)
        return bool(entries.choices) and entries.is_array and not any(kind is Any for kind, _ in self.choices)

    @functools.cached_property
    def records(self) -> list[type[Declared]]:
        return [kind for kind, _ in self.choices if _is_a(kind, Declared)]

    @functools.cached_property
    def takes_numbers(self) -> bool:
        """Whether a number, or a list of them, can stand here."""
        listed = any(_is_a(typing.get_origin(kind), Sequence) for kind, _ in self.choices)
        own = any(choice.kind in (int, float, bool) or '"number"' in choice.schema for choice in self.choices)
        return own or (listed and self.inside(0).takes_numbers)

    def takes_text(self, text: str) -> bool:
        return any(
            choice.kind is str
            or (typing.get_origin(choice.kind) is Literal and text in typing.get_args(choice.kind))
            or ('"string"' in choice.schema and ('"number"' not in choice.schema or _is_complex(text)))
            or (choice.kind is Any and not choice.marks)
            for choice in self.choices
        )

    def reads_as_expression(self, text: str) -> bool:
        """Whether this text, found here, stands for numbers."""
        return self.takes_numbers and not self.takes_text(text)

    def inside(self, key: str | int) -> Slot:
        """The slot of an entry of the list or mapping that stands here."""
        return self._entries if isinstance(key, int) else self._values

    @functools.cached_property
    def _entries(self) -> Slot:
        return self._within(Sequence, slice(None))

    @functools.cached_property
    def _values(self) -> Slot:
        return self._within(Mapping, slice(1, None))

    def _within(self, container: type, arguments: slice) -> Slot:
        inner = Slot()
        for choice in self.choices:
            if _is_a(typing.get_origin(choice.kind), container):
                inner.choices += Slot(*typing.get_args(choice.kind)[arguments]).choices
            elif choice.kind is Any:
                inner.choices.append(choice)
        return inner


def _is_a(kind: Any, base: type) -> bool:
    return isinstance(kind, type) and not isinstance(kind, types.GenericAlias) and issubclass(kind, base)


def _is_complex(text: str) -> bool:
    """A type that takes numbers and text takes the text for the complex numbers that JSON lacks."""
    try:
        return complex(text).imag != 0
    except ValueError:
        return False


def _is_array(kind: Any) -> bool:
    return (typing.get_origin(kind) or kind) is np.ndarray


def slots(kind: type[Declared]) -> dict[str, Slot]:
    """The slot of each parameter."""
    return _slots(kind)  # type: ignore[arg-type]


@functools.cache
def _slots(kind: Any) -> dict[str, Slot]:
    return {name: Slot(annotation) for name, annotation in annotations_of(kind).items()}


def locate(block: Declared, keys: Sequence[str | int]) -> tuple[Path, Slot]:
    """Checks the way to a place. One of `params` may be named as if it were a parameter of the block itself."""
    path: list[str | int] = []
    value: Any = block
    slot = Slot()
    for key in keys:
        if isinstance(value, Declared):
            own, params = slots(type(value)), getattr(value, "port_defaults", {})
            if key in own:
                value, slot = getattr(value, str(key)), own[str(key)]
            elif key in params and "params" in own:
                path.append("params")
                value, slot = params[key], own["params"].inside(key)
            else:
                advice = suggest(str(key), [*params, *own])
                raise DiagramError(f"{type(value).__name__} has no parameter {key!r}. {advice}")
        elif isinstance(value, Wiring):
            named = getattr(value, "parameters", {})
            if key not in named:
                raise DiagramError(f"{path[-1]} has no named parameter {key!r}. {suggest(str(key), named)}")
            value, slot = 0.0, Slot(Numbers)
        elif isinstance(value, Mapping):
            value, slot = value.get(key), slot.inside(str(key))
        elif isinstance(value, list | tuple) or np.ndim(value):
            if not str(key).isdecimal() or int(key) >= len(value):
                raise DiagramError(f"{path[-1]} has no entry {key!r}, but {count(len(value))}, numbered from 0")
            key = int(key)
            value, slot = value[key], slot.inside(key)
        else:
            raise DiagramError(f"{path[-1]} has no part {key!r} that can be set")
        path.append(key)
    return tuple(path), slot


def put(value: Any, changes: Mapping[Path, Any]) -> Any:
    """A copy of a block, record, mapping or list with new values at those paths, all validated together."""
    value = changes.get((), value)
    by_key: dict[Any, dict[Path, Any]] = defaultdict(dict)
    for path, new in changes.items():
        if path:
            by_key[path[0]][path[1:]] = new
    if not by_key:
        return value
    if isinstance(value, Declared):
        return value.replace(**{key: put(getattr(value, key, None), inner) for key, inner in by_key.items()})
    if isinstance(value, Wiring):  # a model, whose named parameters can be set
        twin: Any = value.copy()
        twin.define(**{key: inner[()] for key, inner in by_key.items()})
        return twin
    if isinstance(value, Mapping):
        return {**value, **{key: put(value.get(key), inner) for key, inner in by_key.items()}}
    if not (isinstance(value, list | tuple) or np.ndim(value)) or not set(by_key) <= set(range(len(value))):
        raise DiagramError(f"there is no entry {next(iter(by_key))!r} to set")
    return [put(item, by_key[position]) if position in by_key else item for position, item in enumerate(value)]


def spelled(path: Path) -> str:
    """As in "model.params.k" and "x0[1]"."""
    return "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in path).removeprefix(".")
