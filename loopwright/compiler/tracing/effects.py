"""Noticing what users' code changes outside itself while it is traced, and undoing that.

Tracing follows branches that the run may never take, and with tracers for numbers. Whatever the code stores
on the way must not stay; and code that stores anything, or draws random numbers, has no faithful trace.

The same record tells, before a later run, whether the code still sees what it saw, and need not be traced again.
"""

from __future__ import annotations

import collections
import contextlib
import contextvars
import dataclasses
import dis
import functools
import logging
import math
import operator
import random
import sys
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from loopwright.compiler.tracing.tracer import Untraceable

_LIBRARIES = {"loopwright", "numpy", "scipy", "casadi", "control", "pandas", "numba", "matplotlib"}
_LIBRARIES |= sys.stdlib_module_names
_WRITTEN_AS_A_USER_WOULD = ("loopwright.library", "loopwright.testing")
_ATOMS = {float, int, bool, str, bytes, type(None), np.float64}
_CONTAINERS = (list, dict, set, collections.deque)
_LARGEST_WATCHED = 100_000  # a larger array is taken for a table of data, which would be slow to compare
_MISSING = object()

# With these, code can read what none of its names leads to.
_ROUNDABOUT = {"getattr", "hasattr", "vars", "dir", "globals", "eval", "exec", "__dict__", "__class__", "__import__"}
_ROUNDABOUT |= {"load", "loadtxt", "genfromtxt", "fromfile", "memmap"}
_HARMLESS_SPECIALS = {
    "__init__",
    "__post_init__",
    "__repr__",
    "__eq__",
    "__hash__",
    "__setattr__",
    "__delattr__",
    "__call__",
    "__replace__",  # of every dataclass, from Python 3.13
    "__annotate__",  # these two of every class with annotations, from Python 3.14
    "__annotate_func__",
}

# Tells whether one thing has changed and, if asked to, puts it back as it was.
Undo = Callable[[bool], bool]
_records: contextvars.ContextVar[list[Surroundings] | None] = contextvars.ContextVar("records", default=None)


def is_users(thing: Any) -> bool:
    """Whether a function, class or module comes from neither this package nor a well-known library."""
    module = (thing.__name__ if isinstance(thing, types.ModuleType) else thing.__module__) or ""
    return module.partition(".")[0] not in _LIBRARIES or module.startswith(_WRITTEN_AS_A_USER_WOULD)


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


@functools.lru_cache(maxsize=4096)
def survey(code: types.CodeType) -> tuple[frozenset[str], str | None]:
    """The globals and attributes that code names, and why a trace of it would be unsound, if so."""
    names: set[str] = set()
    fault = None
    for part in _nested(code):
        names.update(part.co_names)
        steps = list(dis.get_instructions(part))
        names.update("__import__" for step in steps if step.opname == "IMPORT_NAME")
        for step, following in zip(steps, steps[1:]):  # noqa: RUF007
            if step.opname == "STORE_GLOBAL" or (step.opname == "STORE_DEREF" and step.argval in code.co_freevars):
                fault = f"it assigns to the outer variable {step.argval}"
            elif step.opname == "PUSH_EXC_INFO" and following.opname != "WITH_EXCEPT_START":
                fault = "it handles exceptions"
            elif step.opname == "MATCH_CLASS":
                fault = "it matches on types"
    return frozenset(names), fault


@functools.lru_cache(maxsize=4096)
def _globals_of(code: types.CodeType) -> frozenset[str]:
    steps = (step for part in _nested(code) for step in dis.get_instructions(part))
    return frozenset(step.argval for step in steps if step.opname.endswith(("_GLOBAL", "_GLOBALS", "LOAD_NAME")))


def _undo(read: Callable[[], Any], write: Callable[[Any], Any], same: Callable[[Any, Any], Any]) -> Undo:
    before = read()

    def undo(restores: bool) -> bool:
        changed = not same(before, read())
        if changed and restores:
            write(before)
        return changed

    return undo


def _identical(a: Any, b: Any) -> bool:
    return len(a) == len(b) and all(map(operator.is_, a, b))


def _undo_contents(container: Any) -> Undo:
    before = container.copy()

    def undo(restores: bool) -> bool:
        if isinstance(container, dict):
            same = _identical(before.values(), container.values()) and _identical(before, container)
        else:
            same = before == container if isinstance(container, set) else _identical(before, container)
        if restores and not same:
            container.clear()
            (container.update if isinstance(container, dict | set) else container.extend)(before)
        return not same

    return undo


def _undo_attribute(owner: Any, name: str, read: Callable[[], Any]) -> Undo:
    def write(before: Any) -> None:
        delattr(owner, name) if before is _MISSING else setattr(owner, name, before)

    return _undo(read, write, operator.is_)


@contextlib.contextmanager
def recording_surroundings() -> Iterator[list[Surroundings]]:
    """Collects those of the functions that are traced meanwhile."""
    records: list[Surroundings] = []
    token = _records.set(records)
    try:
        yield records
    finally:
        _records.reset(token)


def _is_transparent(value: Any) -> bool:
    """Whether no change to it can escape the record. If in doubt, one can."""
    if type(value) in (*_CONTAINERS, tuple, types.SimpleNamespace, types.MethodType, functools.partial, property):
        return True
    if isinstance(value, np.ndarray):
        return (
            type(value) is np.ndarray
            and value.dtype != object
            and value.flags.writeable
            and value.size <= _LARGEST_WATCHED
        )
    if isinstance(value, types.FunctionType | types.ModuleType) and is_users(value):
        return True
    if isinstance(value, np.ufunc | np.generic) or any(
        value is known for known in (np, math, dataclasses.FrozenInstanceError)
    ):
        return True
    if isinstance(value, types.BuiltinFunctionType | type(np.concatenate)):
        return getattr(value, "__module__", None) in ("math", "numpy")
    bases = (value if isinstance(value, type) else type(value)).__mro__[:-1]
    specials = {
        name for base in bases for name, member in vars(base).items() if name.startswith("__") and callable(member)
    }
    return all(map(is_users, bases)) and specials <= _HARMLESS_SPECIALS


class Surroundings:
    """A record of everything that a function can reach through the names in its code, and in the code it calls."""

    def __init__(self, function: Any) -> None:
        self._undos: list[Undo] = []
        self._names = {"__call__", "__getitem__", "__init__", "__post_init__"}
        self._owners: list[tuple[Any, set[str]]] = []  # each with the attributes that were looked at
        seen: dict[int, Any] = {}
        pending = [function]
        while pending:
            while pending:
                value = pending.pop()
                if type(value) not in _ATOMS and id(value) not in seen:
                    seen[id(value)] = value
                    pending.extend(self._record(value))
            for owner, done in self._owners:
                for name in self._names - done:
                    done.add(name)
                    pending.extend(self._record_attribute(owner, name))
        self._function = function
        self._is_complete = self._names.isdisjoint(_ROUNDABOUT) and all(map(_is_transparent, seen.values()))
        records = _records.get()
        if records is not None and not any(record._function is function for record in records):
            records.append(self)

    def is_unchanged(self) -> bool:
        """Whether the function is certain to see what it saw when this was made."""
        return self._is_complete and not any(undo(False) for undo in self._undos)

    def restore(self) -> bool:
        """Puts everything back. True if anything had changed."""
        return sum(undo(True) for undo in self._undos) > 0

    def _record(self, value: Any) -> Iterable[Any]:
        """Notes how to put one value back, and gives the values that it leads to."""
        if isinstance(value, _CONTAINERS):
            self._undos.append(_undo_contents(value))
            items = value.values() if isinstance(value, dict) else value
            return () if _ATOMS.issuperset(map(type, items)) else items
        if isinstance(value, tuple):
            return value
        if isinstance(value, np.ndarray):
            if value.flags.writeable and value.size <= _LARGEST_WATCHED:
                put = functools.partial(np.copyto, value)
                self._undos.append(_undo(value.copy, put, lambda a, b: a.tobytes() == b.tobytes()))
        elif isinstance(value, random.Random | np.random.RandomState | np.random.Generator):
            self._record_generator(value)
        elif isinstance(value, types.MethodType | types.BuiltinMethodType):
            return value.__self__, getattr(value, "__func__", None)
        elif isinstance(value, functools.partial):
            return value.func, *value.args, *value.keywords.values()
        elif isinstance(value, property):
            return value.fget, value.fset
        elif isinstance(value, staticmethod | classmethod):
            return (value.__func__,)
        elif isinstance(value, types.FunctionType):
            return self._record_function(value) if is_users(value) else ()
        elif isinstance(value, type | types.ModuleType):
            if is_users(value):
                self._owners.append((value, set()))
                return getattr(value, "__bases__", ())
        elif is_users(type(value)) or isinstance(value, types.SimpleNamespace):
            self._owners.append((value, set()))
            return (type(value),)
        elif isinstance(value, Iterator | logging.Logger):
            raise Untraceable("it uses an iterator, a file or a logger outside itself")
        return ()

    def _record_generator(self, generator: Any) -> None:
        if isinstance(generator, random.SystemRandom):
            raise Untraceable("it draws random numbers")
        if isinstance(generator, random.Random):
            self._undos.append(_undo(generator.getstate, generator.setstate, operator.eq))
        else:
            bits = generator._bit_generator
            write = functools.partial(setattr, bits, "state")
            self._undos.append(_undo(lambda: bits.state, write, lambda a, b: _flat(a) == _flat(b)))

    def _record_function(self, function: types.FunctionType) -> Iterator[Any]:
        names, scope = survey(function.__code__)[0], function.__globals__
        self._names |= names
        self._owners.append((function, set()))
        yield from (function.__defaults__, function.__kwdefaults__)
        for part in ("__code__", "__defaults__", "__kwdefaults__"):
            self._undos.append(_undo_attribute(function, part, functools.partial(getattr, function, part)))
        for name in _globals_of(function.__code__):
            read, write = functools.partial(scope.get, name), functools.partial(scope.__setitem__, name)
            self._undos.append(_undo(read, write, operator.is_))  # also if absent: a new global may hide a builtin
            yield scope.get(name)
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # the cell is empty
                yield cell.cell_contents
                content = functools.partial(getattr, cell, "cell_contents", _MISSING)
                self._undos.append(_undo_attribute(cell, "cell_contents", content))

    def _record_attribute(self, owner: Any, name: str) -> Iterator[Any]:
        declared = next((vars(base)[name] for base in type(owner).__mro__ if name in vars(base)), None)
        read: Callable[[], Any] = functools.partial(getattr(owner, "__dict__", {}).get, name, _MISSING)
        if isinstance(declared, types.MemberDescriptorType) and is_users(type(owner)):  # a slot
            read = functools.partial(getattr, owner, name, _MISSING)
        if not isinstance(declared, functools.cached_property) and name != "__dict__":
            self._undos.append(_undo_attribute(owner, name, read))
        if read() is not _MISSING:
            yield read()


def _flat(state: Any) -> Any:
    """A NumPy generator's state in a form that can be compared."""
    return [_flat(part) for part in state.values()] if isinstance(state, dict) else np.asarray(state).tolist()
