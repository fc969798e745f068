"""Making one state of the two that the sides of an `if` have led to."""

from __future__ import annotations

import collections
import functools
import itertools
import operator
import types
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from loopwright.compiler.tracing.bytecode import NULL
from loopwright.compiler.tracing.cases import Case, telling_apart, united
from loopwright.compiler.tracing.heap import (
    CONTAINERS,
    Heap,
    Journal,
    Versions,
    container_of,
    contents,
    fill,
    is_record,
)
from loopwright.compiler.tracing.numpy_rules import either, is_number
from loopwright.compiler.tracing.tracer import NUMPY, Recorder, Tracer, of_kind, traced

LARGEST_TABLE = 2500  # entries. Choosing between larger arrays of numbers costs more than following both


class Unmergeable(Exception):
    """No one value can stand for both. The argument is the array of numbers that is in the way, if one is."""


@dataclass(frozen=True)
class Partly:
    """A variable that has a value only where `is_bound` holds."""

    value: Any
    is_bound: Any


@dataclass
class Thread:
    """Where the run of a function has got to in one case."""

    case: Case
    step: int
    stack: list[Any]
    variables: list[Any]
    versions: Versions


def _differing(a: Sequence[Any], b: Sequence[Any]) -> Iterable[int]:
    if len(a) != len(b):
        raise Unmergeable
    return itertools.compress(itertools.count(), map(operator.is_not, a, b))


class Merger:
    """Merges two threads at the same step. It changes neither, so they can go on apart if it fails.

    given: what the function was called with, which its caller may still hold.
    """

    def __init__(self, recorder: Recorder, heap: Heap, given: Sequence[Any], a: Thread, b: Thread) -> None:
        node, is_first = telling_apart(a.case, b.case)
        self._condition, self._heap, self._given = Tracer(recorder, node), heap, given
        self._journal: Journal = heap.journals[-1]
        self._a, self._b = (a, b) if is_first else (b, a)
        self._aliases: list[Any] = []

    def merged(self, live: int, whole: Case) -> Thread:
        a, b, journal = self._a, self._b, self._journal
        variables = a.variables.copy()
        for k in _differing(a.variables, b.variables):
            variables[k] = self._join(a.variables[k], b.variables[k]) if live >> k & 1 else NULL
        stack, versions = self._join_contents(a.stack, b.stack), a.versions | b.versions
        for key in journal.differing(a.versions, b.versions):
            try:
                first = journal.first[key]
                versions[key] = self._join_contents(a.versions.get(key, first), b.versions.get(key, first))
            except Unmergeable as error:
                # What was made on one side is of no concern to the other.
                owners = [t for t, counts in zip((a, b), self._references) if key in counts]
                if len(owners) == 2:
                    raise Unmergeable(*error.args or [journal.containers[key]]) from None
                versions[key] = owners[0].versions.get(key, first) if owners else versions[key]
        for value in self._aliases:
            self._heap.seal(value)
        return Thread(united((a.case, b.case), whole), a.step, stack, variables, versions)

    @functools.cached_property
    def _references(self) -> list[collections.Counter[int]]:
        counts = []
        for thread in (self._a, self._b):
            self._journal.show(thread.versions)
            values = [v.value if type(v) is Partly else v for v in (*thread.variables, *thread.stack, *self._given)]
            counts.append(collections.Counter(map(id, self._heap.reached(values))))
        return counts

    def _join(self, a: Any, b: Any, is_shared: bool = False) -> Any:
        if a is b:
            return a
        if is_number(a) and is_number(b):
            return either(self._condition, a, b)
        if a is NULL or b is NULL or type(a) is Partly or type(b) is Partly:
            x, y = (v if type(v) is Partly else Partly(v, v is not NULL) for v in (a, b))
            value = y.value if a is NULL else x.value if b is NULL else self._join(x.value, y.value)
            return Partly(value, either(self._condition, x.is_bound, y.is_bound))
        if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
            if not any(v.ndim for v in (a, b)) or any(v.dtype != object and v.size > LARGEST_TABLE for v in (a, b)):
                raise Unmergeable
        elif type(a) is not type(b):
            raise Unmergeable
        elif isinstance(a, tuple):
            items = [self._join(a[k], b[k], True) for k in range(len(a))] if len(a) == len(b) else None
            if items is None or not (type(a) is tuple or hasattr(a, "_make")):
                raise Unmergeable
            return getattr(a, "_make", tuple)(items)
        elif not (type(a) in (list, dict) or is_record(a)):
            if isinstance(a, str | range | types.MethodType | Cursor) and a == b:
                return a
            raise Unmergeable
        return self._join_objects(a, b, is_shared)

    def _join_objects(self, a: Any, b: Any, is_shared: bool) -> Any:
        """A new one, which will do as long as nothing changes it or another name for what it replaces."""
        versions, shared = [], []
        for side, (thread, value) in enumerate([(self._a, a), (self._b, b)]):
            is_alone = self._heap.lessons.counts_names and self._references[side][id(container_of(value))] == 1
            self._journal.show(thread.versions)
            version = contents(value)
            if isinstance(version, np.ndarray) and version.dtype.kind not in "fibO":
                raise Unmergeable
            versions.append(version.astype(object) if isinstance(version, np.ndarray) else version)
            shared += [value] if is_shared or not is_alone or self._heap.is_sealed(value) else []
        joined = self._join_contents(versions[0], versions[1], bool(shared))
        if not isinstance(a, CONTAINERS):
            attributes, joined = joined, cast(Any, type(a)).__new__(type(a))
            fill(joined, attributes)
        joined = traced(joined) if isinstance(joined, np.ndarray) else joined
        self._aliases += [joined, *shared] if shared else []
        return joined

    def _join_contents(self, a: Any, b: Any, is_shared: bool = False) -> Any:
        joined = a.copy()
        if isinstance(a, list):
            for k in _differing(a, b):
                joined[k] = self._join(a[k], b[k], is_shared)
        elif isinstance(a, dict) and a.keys() == b.keys():
            joined = {key: self._join(a[key], b[key], is_shared) for key in a}
        elif isinstance(a, np.ndarray) and a.shape == b.shape and a.dtype == object:
            addresses = [np.frombuffer(version.tobytes(), np.intp) for version in (a, b)]
            for k in np.flatnonzero(addresses[0] != addresses[1]).tolist():
                joined.flat[k] = of_kind(self._join(a.flat[k], b.flat[k], True), NUMPY)
        elif not (np.array_equal(a, b) if isinstance(a, np.ndarray) else isinstance(a, set) and a == b):
            raise Unmergeable
        return joined


class Cursor:
    """A place in what a loop goes through. Unlike an iterator, it stays as it is when one thread moves on."""

    def __init__(self, items: Any, source: Any = None, place: int = 0) -> None:
        self._items, self._source, self._place = items, source, place

    def __eq__(self, other: object) -> bool:
        return type(other) is Cursor and self._items is other._items and self._place == other._place

    def advanced(self) -> tuple[Cursor, Any] | None:
        """The next place and the item at this one; None at the end."""
        if self._source is not None and self._place == len(self._items):
            self._items.extend(itertools.islice(self._source, 1))
        if self._place >= len(self._items):
            return None
        return Cursor(self._items, self._source, self._place + 1), self._items[self._place]

    def rest(self) -> Any:
        cursor = self
        while step := cursor.advanced():
            cursor, item = step
            yield item
