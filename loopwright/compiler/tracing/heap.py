"""The lists, dicts, arrays and objects that traced code changes, of which each branch must see its own version."""

from __future__ import annotations

import collections
import functools
import operator
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from loopwright.compiler.tracing.bytecode import NULL
from loopwright.compiler.tracing.effects import HAS_EFFECTS, is_users
from loopwright.compiler.tracing.tracer import Lessons, Restart, Tracer, Untraceable

ATOMS = {Tracer, float, int, bool, str, type(None), np.float64, np.int64, np.bool_, slice, range, object}
CONTAINERS: Any = (list, dict, set, collections.deque, np.ndarray, types.CellType)

Versions = dict[int, Any]  # the contents of containers, by their ids


def is_record(value: Any) -> bool:
    """Whether it is an object whose attributes are its whole state."""
    kind = type(value)
    return kind is types.SimpleNamespace or (is_users(kind) and kind.__new__ is object.__new__)


def is_mutable(value: Any) -> bool:
    return isinstance(value, CONTAINERS) or is_record(value)


@functools.lru_cache(maxsize=256)
def _slots(kind: type) -> list[str]:
    members = (item for base in kind.__mro__ if is_users(base) for item in vars(base).items())
    return [name for name, member in members if isinstance(member, types.MemberDescriptorType)]


def container_of(value: Any) -> Any:
    """What a change to it changes: for a view, the array that has the data."""
    while isinstance(value, np.ndarray) and isinstance(value.base, np.ndarray):
        value = value.base
    return value


def contents(container: Any) -> Any:
    """A shallow copy, as a list, a dict, a set or an ordinary array."""
    if isinstance(container, np.ndarray):
        return np.array(container, order="C")
    if isinstance(container, types.CellType):
        return [NULL if container == types.CellType() else container.cell_contents]
    if not isinstance(container, CONTAINERS):
        slots = {name: getattr(container, name, NULL) for name in _slots(type(container))}  # type: ignore[arg-type]
        return getattr(container, "__dict__", {}) | slots
    return dict(container) if isinstance(container, dict) else (set if isinstance(container, set) else list)(container)


def fill(container: Any, version: Any) -> None:
    if isinstance(container, np.ndarray):
        container.view(np.ndarray)[...] = version
    elif isinstance(container, types.CellType):
        container.cell_contents = version[0]
        if version[0] is NULL:
            del container.cell_contents
    elif isinstance(container, dict):
        container.clear()
        for key, value in version.items():
            container[key] = value
    elif not isinstance(container, CONTAINERS):
        getattr(container, "__dict__", {}).clear()
        for name, value in version.items():
            if name not in _slots(type(container)):  # type: ignore[arg-type]
                vars(container)[name] = value
                continue
            object.__setattr__(container, name, value)
            if value is NULL:
                object.__delattr__(container, name)
    else:
        container.clear()
        (container.update if isinstance(container, set) else container.extend)(version)


def _are_same(a: Any, b: Any) -> bool:
    if isinstance(a, np.ndarray):
        return a.tobytes() == b.tobytes()  # of objects, these are their addresses
    if isinstance(a, dict):
        return _are_same(list(a), list(b)) and _are_same(list(a.values()), list(b.values()))
    return a == b if isinstance(a, set) else len(a) == len(b) and all(map(operator.is_, a, b))


class Journal:
    """The containers that have changed since one function's code branched. The real ones show one version at a time."""

    def __init__(self) -> None:
        self.is_open = False
        self.containers: dict[int, Any] = {}
        self.first: Versions = {}
        self.changed: set[int] = set()
        self._shown: Versions = {}

    def close(self) -> None:
        self.is_open, self.containers, self.first, self.changed, self._shown = False, {}, {}, set(), {}

    def save(self) -> Versions:
        """The versions that are shown, where they are not the first."""
        if self.changed:
            self._shown = self._shown | {key: contents(self.containers[key]) for key in self.changed}
            self.changed = set()
        return self._shown

    def show(self, versions: Versions) -> None:
        shown = self.save()
        for key in self.differing(shown, versions):
            fill(self.containers[key], versions.get(key, self.first[key]))
        self._shown = versions

    def differing(self, a: Versions, b: Versions) -> list[int]:
        return [] if a is b else [key for key in a | b if a.get(key) is not b.get(key)]


class Heap:
    """Tells the journals of the functions that are running about each change.

    is_outer: whether an object is from outside the traced code. A library's change to one is found afterwards.
    """

    def __init__(self, is_outer: Callable[[Any], bool], lessons: Lessons) -> None:
        self.is_outer, self.lessons = is_outer, lessons
        self.journals: list[Journal] = []
        self._sealed: dict[int, Any] = {}

    @property
    def is_watched(self) -> bool:
        return bool(self._sealed) or any(journal.is_open for journal in self.journals)

    def seal(self, value: Any) -> None:
        """For an object that stands for either of two others, and for those: a change to one would miss the rest."""
        container = container_of(value)
        self._sealed[id(container)] = container

    def is_sealed(self, value: Any) -> bool:
        return id(container_of(value)) in self._sealed

    def will_change(self, container: Any, before: Any = None) -> None:
        container = container_of(container)
        if self.is_outer(container):
            raise Untraceable(HAS_EFFECTS)
        if (key := id(container)) in self._sealed:
            if not self.lessons.counts_names:
                self.lessons.counts_names = True
                raise Restart
            raise Untraceable("it changes an array or object that has another name, chosen by an `if` or a signal")
        for journal in self.journals:
            if journal.is_open:
                if key not in journal.containers:
                    before = contents(container) if before is None else before
                    journal.containers[key], journal.first[key] = container, before
                journal.changed.add(key)

    def watching(self, action: Callable[[], Any], values: Iterable[Any]) -> Any:
        """Does something that may change whatever these values lead to."""
        if not self.is_watched:
            return action()
        found = {id(value): value for value in self.reached(values) if is_mutable(value)}
        before = [(container, contents(container)) for container in found.values()]
        result = action()
        for container, version in before:
            if not _are_same(version, contents(container)):
                self.will_change(container, version)
        return result

    def reached(self, values: Iterable[Any]) -> Iterator[Any]:
        """The objects inside the traced code that these lead to, each once for every reference to it."""
        pending, seen = list(values), set()
        while pending:
            value = container_of(pending.pop())
            if type(value) not in ATOMS and not self.is_outer(value):
                yield value
                if id(value) not in seen:
                    seen.add(id(value))
                    parts = _parts(value)
                    pending += () if ATOMS.issuperset(map(type, parts)) else parts


def _parts(value: Any) -> Any:
    if isinstance(value, list | tuple | collections.deque):
        return value
    if isinstance(value, dict):
        return value.values()
    if isinstance(value, types.CellType):
        return contents(value)
    if isinstance(value, types.FunctionType):
        return (value.__closure__, value.__defaults__) if is_users(value) else ()
    if isinstance(value, types.MethodType | types.BuiltinMethodType | types.MethodWrapperType):
        return (value.__self__,)
    if isinstance(value, functools.partial):
        return (value.func, value.args, value.keywords)
    if isinstance(value, np.flatiter):
        return (value.base,)
    return contents(value).values() if is_record(value) else ()
