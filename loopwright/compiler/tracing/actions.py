"""What the interpreter does with values: as Python would, but with signals for truth values and indices."""

from __future__ import annotations

import functools
import itertools
import logging
import operator
import types
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from loopwright.compiler.tracing import indexing
from loopwright.compiler.tracing.bytecode import NULL, VERSION, decode
from loopwright.compiler.tracing.effects import is_silent, is_users
from loopwright.compiler.tracing.heap import ATOMS, Heap, container_of, is_record
from loopwright.compiler.tracing.merging import Cursor, Partly
from loopwright.compiler.tracing.numpy_rules import either, is_number
from loopwright.compiler.tracing.tracer import (
    AS_TEXT,
    INT,
    Recorder,
    Restart,
    TracedArray,
    Tracer,
    Untraceable,
    apply,
    elementwise,
    is_boolean,
    of_kind,
    recorder_of,
    traced,
)

_STORED: dict[Any, Any] = {  # what an array of each type makes of a number
    np.dtype(float): None,
    np.dtype(int): lambda value: np.trunc(value + 0) if type(value) is Tracer else int(value),
    np.dtype(bool): lambda value: value if is_boolean(value) else value != 0,
}
_FOLDS: dict[Any, tuple[str, bool]] = {any: ("or", False), all: ("and", True)}


class Raised(Untraceable):
    """The traced code raises an exception of its own, throughout the present case."""


class Yields:
    """A generator of the traced code. One with an `if` may yield a value in some cases only."""

    def __init__(self, recorder: Recorder, pairs: Iterator[tuple[Any, Any]]) -> None:
        self.recorder, self.pairs = recorder, pairs

    def __iter__(self) -> Yields:
        return self

    def __next__(self) -> Any:
        return next(value for condition, value in self.pairs if condition)


class Actions:
    """adapt: gives the copy of a function or the stand-in of an object that is made for tracing.

    site: the code and the step that are running.
    """

    def __init__(self, recorder: Recorder, adapt: Callable[[Any], Any], is_outer: Callable[[Any], bool]) -> None:
        self.recorder, self.heap, self._adapt = recorder, Heap(is_outer, recorder.lessons), adapt
        self.site: Any = None
        self._origins: dict[int, tuple[Any, Any]] = {}  # the arrays of numbers that were made, each after its site
        self._dtypes: dict[int, tuple[Any, Any]] = {}  # of those that were made to take signals
        self._iterators: dict[int, Any] = {}

    def enter(self, function: types.FunctionType, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        """Runs one of the user's functions."""
        raise NotImplementedError

    def call(self, function: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        function = self._adapt(function)
        if isinstance(function, types.MethodType):
            return self.call(function.__func__, [function.__self__, *args], kwargs)
        if isinstance(function, functools.partial):
            return self.call(function.func, [*function.args, *args], function.keywords | kwargs)
        if _is_users_function(function):
            return self.enter(function, args, kwargs)
        if _is_users_function(method := getattr(type(function), "__call__", None)):  # noqa: B004
            return self.call(method, [function, *args], kwargs)
        if type(function) is type and function.__new__ is object.__new__ and _is_users_function(function.__init__):  # type: ignore[misc]
            made: Any = object.__new__(function)
            self.call(function.__init__, [made, *args], kwargs)  # type: ignore[misc]
            return made
        if len(args) == 1 and not kwargs and (function is bool or function is any or function is all):
            return self.truth(args[0]) if function is bool else self._fold(args[0], *_FOLDS[function])
        if function is sum and args and isinstance(args[0], Yields):
            args = [[v if c is True else np.where(c, v, 0) for c, v in self._once(args[0]).pairs], *args[1:]]
        if len(args) == 1 and isinstance(args[0], Yields) and any(function is self._adapt(f) for f in (min, max)):
            return self._extreme(function, self._once(args[0]), kwargs)
        if isinstance(function, np.vectorize) and recorder_of(*args) and not (kwargs or function.excluded):
            return elementwise(functools.partial(self._call_with, function.pyfunc), *args)
        if (function is map or function is functools.reduce) and args:
            args = [functools.partial(self._call_with, args[0]), *args[1:]]
        return self.call_natively(function, args, kwargs)

    def _call_with(self, function: Any, *args: Any) -> Any:
        return self.call(function, args, {})

    def call_natively(self, function: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        args, site = [arg.rest() if type(arg) is Cursor else self._once(arg) for arg in args], self.site
        given = [function, *args, *kwargs.values()]
        if isinstance(owner := getattr(function, "__self__", None), np.ndarray) and recorder_of(*args):
            self.needs_signals_in(*[owner] * (function.__name__ in ("fill", "put")))
        result = self.heap.watching(functools.partial(function, *args, **kwargs), () if function is len else given)
        return self._made(result, [owner, *given], site)

    def call_unpacking(self, *values: Any) -> Any:
        function, args, *kwargs = (value for value in values if value is not NULL)
        return self.call(function, list(self._once(args)), dict(*kwargs))

    def _once(self, value: Any) -> Any:
        """An iterator cannot be put back for another thread, so each may serve once."""
        if type(value) not in ATOMS and isinstance(value, Iterator):
            if id(value) in self._iterators:
                raise Untraceable("it goes back to an iterator that it has begun")
            self._iterators[id(value)] = value
        return value

    def _made(self, value: Any, operands: Sequence[Any], site: Any) -> Any:
        """A new array of numbers becomes one that can take signals, if an earlier attempt showed that it must."""
        if type(value) is not np.ndarray or value.dtype not in _STORED or not value.ndim:
            return value
        container = container_of(value)
        if self.heap.is_outer(container) or any(container is container_of(operand) for operand in operands):
            return value
        if site in self.recorder.lessons.sites:
            made = value.astype(object)
            self._dtypes[id(made)] = value.dtype, made
            return traced(made)
        self._origins.setdefault(id(container), (site, container))
        return value

    def needs_signals_in(self, array: Any = None) -> None:
        if origin := self._origins.get(id(container_of(array))):
            self.recorder.lessons.sites.add(origin[0])
            raise Restart

    def instead(self, refusal: Untraceable, stack: Sequence[Any]) -> str:
        """Text that only goes to a silent logger, or to a function that always raises, need not be right."""
        if str(refusal) != AS_TEXT or not any(map(_ignores_its_arguments, stack)):
            raise refusal
        return ""

    def truth(self, value: Any) -> Any:
        if isinstance(value, TracedArray) and value.size == 1:
            value = value.flat[0]
        if type(value) is not Tracer:
            return bool(value)
        return of_kind(value if is_boolean(value) else apply("ne", value, self.recorder.literal(0)), INT)

    def negation(self, value: Any) -> Any:
        truth = self.truth(value)
        return of_kind(apply("not", truth), INT) if type(truth) is Tracer else not truth

    def _fold(self, values: Iterable[Any], operation: str, neutral: bool) -> Any:
        result: Any = neutral
        values = self._once(values)
        for condition, value in values.pairs if isinstance(values, Yields) else zip(itertools.repeat(True), values):
            truth = either(condition, self.truth(value), neutral)
            if type(truth) is Tracer:
                result = truth if result is neutral else of_kind(apply(operation, result, truth), INT)
            elif truth is not neutral:
                return truth
        return result

    def _extreme(self, function: Any, values: Yields, options: dict[str, Any]) -> Any:
        """`min` or `max` of a generator, which may leave out some of its numbers."""
        pairs = list(values.pairs)
        if all(condition is True for condition, _ in pairs) or not all(is_number(value) for _, value in pairs):
            return function([value for condition, value in pairs if condition], **options)
        best, is_found = options.get("default", 0.0), False
        for condition, value in pairs:
            best = either(condition, either(is_found, function(best, value, key=options.get("key")), value), best)
            is_found = either(condition, True, is_found)
        self.recorder.fail("default" not in options and self.negation(is_found))
        return best

    def identical(self, a: Any, b: Any) -> bool:
        if Tracer in (type(a), type(b)) and bool in (type(a), type(b)):
            raise Untraceable("it tests with `is` whether a signal is True or False")
        return a is b

    def contained(self, value: Any, values: Any) -> Any:
        if type(value) is Tracer and isinstance(values, list | tuple | frozenset | set | dict | range):
            return self._fold((value == item for item in values), *_FOLDS[any])
        return value in self._once(values)

    def unary(self, value: Any, operation: Callable[[Any], Any]) -> Any:
        return operation(value) if type(value) in ATOMS else self._made(operation(self._adapt(value)), (), self.site)

    def binary(self, a: Any, b: Any, operation: Callable[[Any, Any], Any]) -> Any:
        if type(a) in ATOMS and type(b) in ATOMS:
            return operation(a, b)
        if _is_users_function(method := getattr(type(a), f"__{operation.__name__.rstrip('_')}__", None)):
            result = self.call(method, [a, b], {})
            if result is not NotImplemented:
                return result
        return self._made(operation(self._adapt(a), self._adapt(b)), (a, b), self.site)

    def in_place(self, a: Any, b: Any, operation: Callable[[Any, Any], Any]) -> Any:
        if type(a) in ATOMS:
            return self.binary(a, b, operation)
        if isinstance(a, np.ndarray) and (recorder_of(b) or isinstance(b, TracedArray)):
            self.needs_signals_in(a)
        return self.heap.watching(lambda: operation(a, self._once(b)), [a])

    def item(self, container: Any, key: Any) -> Any:
        if _is_users_function(method := getattr(type(container), "__getitem__", None)):
            return self.call(method, [container, key], {})
        if indexing.has_signal(key):
            part = indexing.read(container, key)
            if isinstance(part, np.ndarray) and not (part.flags.writeable or self.heap.is_outer(container)):
                self.heap.seal(container)  # NumPy would give a view, which follows it
            return part
        if type(container) is list or type(container) is tuple or type(container) is TracedArray:
            return container[key]
        if isinstance(container, dict) and key not in container:  # as a defaultdict, it may add one
            return self.heap.watching(lambda: container[key], [container])
        return self._made(container[key], [container], self.site) if type(container) is np.ndarray else container[key]

    def set_item(self, value: Any, container: Any, key: Any) -> None:
        if type(container) is np.ndarray and (recorder_of(value, key) or isinstance(value, TracedArray)):
            self.needs_signals_in(container)
        if (made := self._dtypes.get(id(container_of(container)))) and made[0] != np.float64:
            value = elementwise(_STORED[made[0]], value)
        write: Any = indexing.write if indexing.has_signal(key) else operator.setitem
        if isinstance(container, list | dict | np.ndarray):
            self.heap.will_change(container)
            write(container, key, value)
        else:
            self.heap.watching(lambda: write(container, key, value), [container])

    def delete_item(self, container: Any, key: Any) -> None:
        self.heap.watching(lambda: operator.delitem(container, key), [container])

    def grow(self, items: tuple[Any, ...], container: Any, method: str) -> None:
        self.heap.will_change(container)
        getattr(container, method)(*map(self._once, items))

    def attribute(self, owner: Any, name: str) -> Any:
        owner = self._adapt(owner)
        declared = getattr(type(owner), name, None)
        if type(declared) is property and _is_users_function(declared.fget):
            return self.call(declared.fget, [owner], {})
        if isinstance(declared, functools.cached_property):
            return self.heap.watching(lambda: getattr(owner, name), [owner])
        return getattr(owner, name)

    def set_attribute(self, value: Any, owner: Any, name: str) -> None:
        if self.heap.is_watched and not (is_record(owner) or self.heap.is_outer(owner)):
            raise Untraceable(f"it sets an attribute of a {type(owner).__name__} on one side of an `if`")
        declared = getattr(type(owner), name, None)
        if type(declared) is property and _is_users_function(declared.fset):
            self.call(declared.fset, [owner, value], {})
        elif hasattr(declared, "__set__") or not is_record(owner):
            self.heap.watching(lambda: setattr(owner, name, value), [owner])
        else:
            self.heap.will_change(owner)
            setattr(owner, name, value)

    def bound(self, value: Any) -> Any:
        """The value of a variable, where it has one. Elsewhere Python raises."""
        if value is NULL:
            raise Raised
        if type(value) is not Partly:
            return value
        self.recorder.fail(self.negation(value.is_bound))
        return value.value

    def cell(self, value: Any) -> types.CellType:
        return types.CellType() if value is NULL else types.CellType(value)

    def cell_value(self, cell: types.CellType) -> Any:
        try:
            return self.bound(cell.cell_contents)
        except ValueError:  # it is empty
            raise Raised from None

    def set_cell(self, value: Any, cell: types.CellType) -> None:
        self.heap.will_change(cell)
        cell.cell_contents = value

    def cursor(self, values: Any) -> Cursor:
        if type(values) is Cursor:
            return values
        if type(values) in (list, tuple, range, np.ndarray, TracedArray):
            return Cursor(values)
        return Cursor([], iter(self._once(values)))

    def next(self, stack: list[Any]) -> bool:
        """Moves the loop on top of the stack to its next item. False at its end."""
        advanced = self.cursor(stack.pop()).advanced()
        stack += advanced or [NULL, NULL] * (VERSION >= (3, 12))  # from that version, the loop's end pops two
        return advanced is not None

    def unpacked(self, values: Iterable[Any], counts: tuple[int, int | None]) -> Sequence[Any]:
        """counts: of the names before a starred one, and of those after it if there is one."""
        items, (before, after) = list(self._once(values)), counts
        if len(items) < before + (after or 0) or (after is None and len(items) > before):
            raise ValueError(f"cannot unpack {len(items)} values into {before + (after or 0)} names")
        if after is None:
            return items
        return [*items[:before], items[before : len(items) - after], *items[len(items) - after :]]

    def context(self, manager: Any) -> Callable[..., None]:
        """What stands for the `__enter__` and `__exit__` of a `with`, which threads cannot share."""
        if not isinstance(manager, np.errstate) and manager is not _nothing:
            raise Untraceable("it branches in a function that has a `with`")
        return _nothing


def _nothing(*args: Any) -> None:
    pass


def _is_users_function(value: Any) -> bool:
    return isinstance(value, types.FunctionType) and is_users(value)


def _ignores_its_arguments(value: Any) -> bool:
    if isinstance(value, types.MethodType):
        if isinstance(value.__self__, logging.Logger):
            return is_silent(value.__self__, value.__name__)
        value = value.__func__
    program = decode(value.__code__) if _is_users_function(value) else None
    return program is not None and program.steps[0][0] == "raise"
