"""Noticing what users' code changes outside itself while it is traced, and undoing that.

Tracing follows branches that the run may never take, and with tracers for numbers. Whatever the code stores
on the way must not stay; and code that stores anything, or draws random numbers, has no faithful trace.

The same record tells, before a later run, whether the code still sees what it saw, and need not be traced again. It
says so only if every object that the code can reach is of a kind whose whole state it holds.
"""

from __future__ import annotations

import bisect
import collections
import contextlib
import contextvars
import dataclasses
import dis
import functools
import gc
import itertools
import logging
import math
import operator
import random
import sys
import types
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from loopwright.compiler.tracing.tracer import Untraceable

_LIBRARIES = {"loopwright", "numpy", "scipy", "casadi", "control", "pandas", "numba", "matplotlib", "_pytest"}
_LIBRARIES |= sys.stdlib_module_names
_WRITTEN_AS_A_USER_WOULD = ("loopwright.library", "loopwright.testing")
_ATOMS = {float, int, bool, str, bytes, type(None), np.float64}
_CONTAINERS = (list, dict, set, collections.deque)
_HOLDERS = (tuple, types.MethodType, functools.partial, property)  # they only point to other objects
_FIELD = type(collections.namedtuple("Pair", "first").first)  # type: ignore[attr-defined]
_DESCRIPTORS = (functools.cached_property, staticmethod, classmethod, _FIELD, types.MemberDescriptorType)
_HELD_OTHERWISE = (*_CONTAINERS, tuple, types.FunctionType, types.MethodType, types.ModuleType, np.ufunc)
_LARGEST_WATCHED = 1_000_000  # a larger array would be slow to copy, so it gets a checksum, and is locked while traced
_LONGEST_FOLLOWED = 1000  # of the containers, in a record that serves only to put things back
_HANDLES_EXCEPTIONS = "it handles exceptions"
HAS_EFFECTS = "it changes a list, dict, object or random generator outside itself"
_MISSING = object()
_IS_IMMUTABLE = 1 << 8  # the flag of the types that are written in C
_LEVELS = {
    "debug": 10,
    "info": 20,
    "warning": 30,
    "warn": 30,
    "error": 40,
    "exception": 40,
    "critical": 50,
    "fatal": 50,
}

# With these, code can read what none of its names leads to.
_ROUNDABOUT = {"getattr", "hasattr", "vars", "dir", "globals", "eval", "exec", "__dict__", "__class__", "__import__"}
_ROUNDABOUT |= {"load", "loadtxt", "genfromtxt", "fromfile", "memmap", "random"}
_OUTWARD = {"print", "input", "open", "logging", "socket", "subprocess"}  # what these do cannot be undone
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
    if isinstance(thing, type) and thing.__module__ == "builtins":  # so is a class that was made by `exec`
        return not thing.__flags__ & _IS_IMMUTABLE and thing is not ExceptionGroup
    return is_users_module(thing.__name__ if isinstance(thing, types.ModuleType) else thing.__module__)


def is_users_module(name: str | None) -> bool:
    return not name or name.partition(".")[0] not in _LIBRARIES or name.startswith(_WRITTEN_AS_A_USER_WOULD)


def wrapped(value: Any) -> Any:
    """The Python function inside one that numba has compiled or NumPy has vectorized."""
    if isinstance(value, np.vectorize):
        return value.pyfunc
    return getattr(value, "py_func", None) if type(value).__module__.startswith("numba.") else None


def is_silent(logger: logging.Logger, method: str) -> bool:
    """Whether that method of a logger does nothing at present."""
    return method in _LEVELS and not logger.isEnabledFor(_LEVELS[method])


def _is_table(value: Any) -> bool:
    """Whether it is a sparse matrix or an interpolator, whose attributes are its whole state."""
    return type(value).__module__.startswith(("scipy.sparse._", "scipy.interpolate.")) and hasattr(value, "__dict__")


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


@functools.lru_cache(maxsize=4096)
def survey(code: types.CodeType) -> tuple[frozenset[str], str | None, int]:
    """The globals and attributes that code names; why a trace of it would be unsound, if so; and the line of that."""
    names: set[str] = set()
    fault, line = None, code.co_firstlineno
    for part in _nested(code):
        names.update(part.co_names)
        steps = list(dis.get_instructions(part))
        names.update("__import__" for step in steps if step.opname == "IMPORT_NAME")
        for step, following in zip(steps, steps[1:]):  # noqa: RUF007
            if step.opname == "STORE_GLOBAL" or (step.opname == "STORE_DEREF" and step.argval in code.co_freevars):
                fault = f"it assigns to the outer variable {step.argval}"
            elif step.opname == "PUSH_EXC_INFO" and following.opname != "WITH_EXCEPT_START":
                fault = _HANDLES_EXCEPTIONS
            elif step.opname == "MATCH_CLASS":
                fault = "it matches on types"
            else:
                continue
            line = next((n for s in (step, following) if (n := s.positions and s.positions.lineno)), line)
    return frozenset(names), fault, line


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


def _memory(array: np.ndarray) -> Any:
    """Its bytes, without a copy if they lie together."""
    if array.dtype.kind in "biufc" and array.ndim and (array.flags.c_contiguous or array.flags.f_contiguous):
        return np.asarray(array if array.flags.c_contiguous else array.T).data
    return array.tobytes()


def _undo_array(array: np.ndarray) -> Undo:
    form, memory = (array.shape, array.dtype), bytes(_memory(array))
    before = array.copy()

    def undo(restores: bool) -> bool:
        if (array.shape, array.dtype) != form:
            return True
        changed = not memory.startswith(_memory(array))
        if changed and restores and array.flags.writeable:
            np.copyto(array, before)
        return changed

    return undo


def _watch(read: Callable[[], Any]) -> Undo:
    """For what traced code cannot change, but its user can."""
    before = read()
    return lambda restores: not restores and read() != before


def _undo_attribute(owner: Any, name: str, read: Callable[[], Any]) -> Undo:
    def write(before: Any) -> None:
        delattr(owner, name) if before is _MISSING else setattr(owner, name, before)

    return _undo(read, write, operator.is_)


def _undo_entries(entries: Any, names: Iterable[str], owner: Any = None) -> Undo:
    """Of these names in a namespace, also of those that are absent. They are attributes if it has an owner."""
    keys = list(names)
    absent = [_MISSING] * len(keys)
    before = list(map(entries.get, keys, absent))

    def undo(restores: bool) -> bool:
        changed = list(
            itertools.compress(zip(keys, before), map(operator.is_not, before, map(entries.get, keys, absent)))
        )
        for name, value in changed if restores else ():
            if value is _MISSING:
                entries.pop(name) if owner is None else delattr(owner, name)
            else:
                entries.update({name: value}) if owner is None else setattr(owner, name, value)
        return bool(changed)

    return undo


@contextlib.contextmanager
def recording_surroundings() -> Iterator[list[Surroundings]]:
    """Collects those of the functions that are traced meanwhile."""
    records: list[Surroundings] = []
    token = _records.set(records)
    try:
        yield records
    finally:
        _records.reset(token)


def surroundings_of(function: Any) -> Surroundings:
    """One record serves all the paths of a trace."""
    records = _records.get()
    record = next((record for record in records or () if record.function is function), None)
    if record is None:
        record = Surroundings(function)
        if records is not None:
            records.append(record)
    return record


def _is_ours(thing: Any) -> bool:
    return (thing.__name__ if isinstance(thing, types.ModuleType) else thing.__module__).startswith("loopwright.")


def _scope_of(function: Any) -> str | None:
    return getattr(function, "__globals__", {}).get("__name__")


def _is_transparent(value: Any) -> bool:
    """Whether no change to it can escape the record. If in doubt, one can."""
    if type(value) in (*_CONTAINERS, *_HOLDERS, types.SimpleNamespace, *_DESCRIPTORS):
        return True
    if isinstance(value, np.ndarray):
        return type(value) is np.ndarray and (value.size <= _LARGEST_WATCHED or not value.dtype.hasobject)
    if _is_table(value) or wrapped(value) or type(value) is logging.Logger:
        return True
    if isinstance(value, types.FunctionType | types.ModuleType) and is_users(value):
        return True
    if isinstance(value, np.ufunc):
        return not value.__name__.endswith("(vectorized)")  # that one calls a Python function
    if isinstance(value, np.generic) or any(
        value is known for known in (np, math, bisect, dataclasses.FrozenInstanceError)
    ):
        return True
    if type(value).__module__ == "dataclasses" and not getattr(value, "__dict__", True):  # a mark, such as MISSING
        return True
    if isinstance(value, types.BuiltinFunctionType | type(np.concatenate)):
        return getattr(value, "__module__", None) in ("math", "numpy", "_bisect")
    if isinstance(value, type | types.ModuleType) and not is_users(value):
        return value in (object, tuple, *_CONTAINERS) or _is_ours(value)
    kind = value if isinstance(value, type) else type(value)
    bases = [
        base for base in kind.__mro__[:-1] if base is kind or is_users(base) or not (base is tuple or _is_ours(base))
    ]
    specials = {
        name for base in bases for name, member in vars(base).items() if name.startswith("__") and callable(member)
    }
    if "_fields" in vars(kind) and issubclass(kind, tuple):  # a named tuple, whose constructor cannot be replaced
        specials -= {"__new__", "__getnewargs__"}
    return all(map(is_users, bases)) and specials <= _HARMLESS_SPECIALS


class Surroundings:
    """A record of everything that a function can reach through the names in its code, and in the code it calls.

    shallow: leaves out what the items of long containers lead to.
    """

    def __init__(self, function: Any, shallow: bool = False) -> None:
        self.function, self._shallow = function, shallow
        self.refusal: str | None = None  # why the function cannot be traced
        self._undos: list[Undo] = []
        self._names = {"__call__", "__getitem__", "__getattr__", "__init__", "__post_init__"}
        self._owners: list[tuple[Any, set[str]]] = []  # each with the attributes that were looked at
        self._large: list[np.ndarray] = []
        self._catching: set[types.CodeType] = set()
        self._seen: dict[int, Any] = {}
        self._bases: set[int] = set()  # of the views among them
        seen, pending = self._seen, [function]
        while pending:
            while pending:
                value = pending.pop()
                if type(value) not in _ATOMS and id(value) not in seen:
                    seen[id(value)] = value
                    pending.extend(self._record(value))
            for owner, done in self._owners:
                if names := self._names - done:
                    done |= names
                    pending.extend(self._record_attributes(owner, names))
        for logger in (value for value in seen.values() if isinstance(value, logging.Logger)):
            self._undos.append(_watch(functools.partial(self._speaks, logger)))
            self.refusal = "it writes to a logger" if self._speaks(logger) else self.refusal
        self.is_complete = self._names.isdisjoint(_ROUNDABOUT) and all(map(_is_transparent, seen.values()))
        self.is_reversible = not self.refusal and self._names.isdisjoint(_OUTWARD)
        if not self.is_complete:  # a library may draw from the generators that everyone shares
            for generator in (random.random.__self__, np.random.random.__self__):  # type: ignore[attr-defined]
                self._record_generator(generator)
        # The interpreter knows all that an object points to, such as its class and its __dict__.
        self._sealed = [value for value in seen.values() if not isinstance(value, _HELD_OTHERWISE)]
        self._sealed += [getattr(v, "__dict__", None) for v in self._sealed if type(v).__eq__ is not object.__eq__]
        self._referents = gc.get_referents(*self._sealed)

    def _speaks(self, logger: logging.Logger) -> bool:
        return not all(is_silent(logger, method) for method in self._names.intersection(_LEVELS))

    def holds(self, value: Any) -> bool:
        """Whether the record covers this object, or a view of it."""
        return id(value) in self._seen or id(value) in self._bases

    def has_changed(self) -> bool:
        """Whether anything in the record has."""
        is_sealed = _identical(self._referents, gc.get_referents(*self._sealed))
        return not is_sealed or any(undo(False) for undo in self._undos)

    def is_unchanged(self) -> bool:
        """Whether the function is certain to see what it saw when this was made."""
        return self.is_complete and not self.has_changed()

    def restore(self) -> bool:
        """Puts everything back. True if anything had changed."""
        return sum(undo(True) for undo in self._undos) > 0

    @contextlib.contextmanager
    def guarding(self) -> Iterator[None]:
        """Locks the large arrays, and refuses code that catches an exception, which a tracer may have caused."""
        caught: list[type] = []

        def watch(frame: types.FrameType, event: str, argument: Any) -> Any:
            if event == "exception" and argument[0] is not StopIteration:
                caught.append(argument[0])
            return watch if frame.f_code in self._catching else None

        debugger = sys.gettrace()
        locked = [array for array in self._large if array.flags.writeable]
        try:
            for array in locked:
                array.flags.writeable = False
            if self._catching:
                sys.settrace(watch)
            yield
        finally:
            if self._catching:
                sys.settrace(debugger)
            for array in sorted(locked, key=lambda array: array.base is not None):
                with contextlib.suppress(ValueError):  # it is a view of an array that its owner has locked
                    array.flags.writeable = True
        if caught:
            raise Untraceable(_HANDLES_EXCEPTIONS)

    def _record(self, value: Any) -> Iterable[Any]:
        """Notes how to put one value back, and gives the values that it leads to."""
        if _is_table(value):
            return self._record_table(value)
        if isinstance(value, _CONTAINERS):
            self._undos.append(_undo_contents(value))
            if self._shallow and len(value) > _LONGEST_FOLLOWED:
                return ()
            items = [*value, *value.values()] if isinstance(value, dict) else value
            return () if _ATOMS.issuperset(map(type, items)) else items
        if isinstance(value, _HOLDERS):
            return [part for part in gc.get_referents(value) if part is not type(value) or is_users(part)]
        if isinstance(value, np.ndarray):
            self._bases.add(id(value.base))
            if value.size > _LARGEST_WATCHED:
                self._large.append(value)
                if not self._shallow:
                    self._undos.append(_watch(lambda: (value.shape, value.dtype, zlib.crc32(_memory(value)))))
            else:
                self._undos.append(_undo_array(value))
                return np.asarray(value).ravel().tolist() if value.dtype.hasobject else ()
        elif isinstance(value, np.void):  # a row of a table is a view of it
            return (value.base,)
        elif isinstance(value, random.Random | np.random.RandomState | np.random.Generator):
            self._record_generator(value)
        elif isinstance(value, types.BuiltinMethodType):
            return (value.__self__,)
        elif isinstance(value, functools.cached_property):
            return (value.func,)
        elif isinstance(value, staticmethod | classmethod):
            return (value.__func__,)
        elif isinstance(value, types.FunctionType):
            return self._record_function(value) if is_users(value) else ()
        elif isinstance(value, type | types.ModuleType):
            if is_users(value):
                self._owners.append((value, set()))
                return [*getattr(value, "__bases__", ()), *([type(value)] if is_users(type(value)) else [])]
        elif is_users(type(value)) or isinstance(value, types.SimpleNamespace):
            self._owners.append((value, set()))
            return () if type(value) is types.SimpleNamespace else (type(value),)
        elif isinstance(value, Iterator):
            self.refusal = "it uses an iterator or a file outside itself"
        return (function,) if (function := wrapped(value)) else ()

    def _record_table(self, table: Any) -> Iterator[Any]:
        slots = [name for base in type(table).__mro__ for name in vars(base).get("__slots__", ())]
        # A sparse matrix finds out when it is first used whether it `has_sorted_indices`, and the like.
        for name in (name for name in (*vars(table), *slots) if "has_" not in name):
            read = functools.partial(getattr, table, name, _MISSING)
            self._undos.append(_undo_attribute(table, name, read))
            if isinstance(read(), (np.ndarray, tuple, *_CONTAINERS)) or _is_table(read()):
                yield read()

    def _record_generator(self, generator: Any) -> None:
        if isinstance(generator, random.SystemRandom):
            self.refusal = "it draws random numbers"
        elif isinstance(generator, random.Random):
            self._undos.append(_undo(generator.getstate, generator.setstate, operator.eq))
        elif isinstance(generator, np.random.RandomState):  # it also holds the second of a pair of normal draws
            read = functools.partial(generator.get_state, legacy=False)
            self._undos.append(_undo(read, generator.set_state, lambda a, b: _flat(a) == _flat(b)))
        else:
            bits = generator._bit_generator
            write = functools.partial(setattr, bits, "state")
            self._undos.append(_undo(lambda: bits.state, write, lambda a, b: _flat(a) == _flat(b)))

    def _record_function(self, function: types.FunctionType) -> Iterator[Any]:
        (names, fault, _), scope = survey(function.__code__), function.__globals__
        if fault == _HANDLES_EXCEPTIONS or "suppress" in names:
            self._catching.update(_nested(function.__code__))
        self._names |= names
        self._owners.append((function, set()))
        yield from (function.__defaults__, function.__kwdefaults__)
        for part in ("__code__", "__defaults__", "__kwdefaults__"):
            self._undos.append(_undo_attribute(function, part, functools.partial(getattr, function, part)))
        self._undos.append(_undo_entries(scope, _globals_of(function.__code__)))  # a new global may hide a builtin
        yield from map(scope.get, _globals_of(function.__code__))
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # the cell is empty
                yield cell.cell_contents
                content = functools.partial(getattr, cell, "cell_contents", _MISSING)
                self._undos.append(_undo_attribute(cell, "cell_contents", content))

    def _record_attributes(self, owner: Any, names: set[str]) -> Iterator[Any]:
        entries, plain = getattr(owner, "__dict__", {}), names - {"__dict__"}
        declared = {name: vars(base)[name] for base in type(owner).__mro__[::-1] for name in vars(base).keys() & plain}
        for name, member in declared.items():
            if isinstance(member, functools.cached_property):
                plain.remove(name)
            elif isinstance(member, types.MemberDescriptorType) and is_users(type(owner)):  # a slot
                self._undos.append(_undo_attribute(owner, name, functools.partial(getattr, owner, name, _MISSING)))
                yield getattr(owner, name, None)
        self._undos.append(_undo_entries(entries, plain, owner))
        for name in entries.keys() & names - {"__dict__"}:
            # A block's constructor is in the user's class, but is not the user's code.
            if not (name == "__init__" and _scope_of(entries[name]) == "loopwright.declared"):
                yield entries[name]


def _flat(state: Any) -> Any:
    """A NumPy generator's state in a form that can be compared."""
    return [_flat(part) for part in state.values()] if isinstance(state, dict) else np.asarray(state).tolist()
