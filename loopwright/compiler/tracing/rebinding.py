"""Copies of users' functions in which `math`, `np.zeros`, `min` and the like accept tracers.

The copy gets globals of its own, so no module is patched and other threads see nothing.
"""

from __future__ import annotations

import bisect
import builtins
import functools
import math
import types
import typing
from collections.abc import Callable
from typing import Any

import numpy as np

from loopwright.compiler.tracing.effects import HAS_EFFECTS, is_users, surroundings_of, survey, wrapped
from loopwright.compiler.tracing.heap import ATOMS, CONTAINERS
from loopwright.compiler.tracing.interpreter import Interpreter
from loopwright.compiler.tracing.matrices import stand_in
from loopwright.compiler.tracing.numpy_rules import is_number, searchsorted, sort
from loopwright.compiler.tracing.operations import C_FUNCTIONS
from loopwright.compiler.tracing.places import blame, start_of
from loopwright.compiler.tracing.tracer import (
    EITHER,
    FLOAT,
    INT,
    SCALAR_RULES,
    TracedArray,
    Tracer,
    Untraceable,
    apply,
    as_float,
    elementwise,
    hazardous,
    kind_of,
    of_kind,
    of_one_type,
    plain,
    python_number,
    recorder_of,
    traced,
)

_FOLLOWED = (types.FunctionType, types.BuiltinFunctionType, types.ModuleType)
# Keys among the things seen that are no object's id: of the copies, and of what must live on for its id to hold.
_COPIES, _ORIGINALS = 0, 1
_UNREPEATABLE = {"random", "secrets", "time", "datetime", "numpy.random", "logging", "warnings", "_warnings"}


def _on_tracers(original: Any, rule: Callable[..., Any]) -> Callable[..., Any]:
    def call(*args: Any, **kwargs: Any) -> Any:
        return (rule if recorder_of(*args) else original)(*args, **kwargs)

    return call


def _allocator(original: Any) -> Callable[..., Any]:
    """Arrays of floats become arrays that can take tracers."""

    def call(*args: Any, **kwargs: Any) -> Any:
        array = original(*args, **kwargs)
        is_float = isinstance(array, np.ndarray) and array.ndim and array.dtype in (np.float64, object)
        return traced(np.asarray(array).astype(object)) if is_float else array

    return call


def _converter(original: Any) -> Callable[..., Any]:
    def call(values: Any, dtype: Any = None, **kwargs: Any) -> Any:
        if not (recorder_of(values) or isinstance(values, TracedArray)):
            return _allocator(original)(values, dtype, **kwargs)
        array = of_one_type(original(values, object, **kwargs).view(TracedArray))
        return traced(array) if dtype is None else array.astype(dtype, copy=False)

    return call


def _extreme(original: Any, beats: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def call(*args: Any, **kwargs: Any) -> Any:
        values = list(args[0]) if len(args) == 1 else list(args)
        if not (recorder_of(values) and all(map(is_number, values))):
            return original(values, **kwargs)
        key = kwargs.get("key") or (lambda value: value)
        chosen = functools.reduce(lambda best, value: np.where(beats(key(value), key(best)), value, best), values)
        kinds = set(map(kind_of, values))
        return of_kind(chosen, max(kinds) if len(kinds) == 1 or max(kinds) <= FLOAT else EITHER)

    return call


def _sorted(values: Any, *, key: Any = None, reverse: bool = False) -> list[Any]:
    values = list(values)
    if key or not (recorder_of(values) and all(map(is_number, values))):
        return sorted(values, key=key, reverse=reverse)
    return list(sort(values))[:: -1 if reverse else 1]


def _bisection(original: Any, side: str) -> Callable[..., Any]:
    return _on_tracers(original, lambda table, x: python_number(searchsorted(table, x, side), INT))


def _refuse(name: str) -> Callable[..., Any]:
    def call(*args: Any, **kwargs: Any) -> Any:
        raise Untraceable(f"it calls {name}")

    return call


def _isinstance(value: Any, kinds: Any) -> bool:
    kinds = kinds if isinstance(kinds, tuple) else typing.get_args(kinds) or (kinds,)
    example = {INT: 0, FLOAT: 0.0}.get(value.kind, np.float64(0)) if type(value) is Tracer else value
    return isinstance(example, tuple({_Float: float, _Int: int}.get(kind, kind) for kind in kinds))


def _hasattr(value: Any, name: str) -> bool:
    return hasattr(np.float64(0) if type(value) is Tracer else value, name)


def _type(value: Any) -> type:
    if isinstance(value, Tracer | TracedArray | float | int):
        raise Untraceable("it asks for the type of a number")
    return type(value)


class _Float:
    """Stands for `float`, as a conversion and as a dtype."""

    dtype = np.dtype(float)

    def __new__(cls, value: Any = 0.0) -> Any:
        return python_number(as_float(value))


class _Int:
    """Stands for `int`. The result is a whole float."""

    dtype = np.dtype(int)

    def __new__(cls, value: Any = 0, *base: int) -> Any:
        return python_number(apply("trunc", value), INT) if type(value) is Tracer else int(value, *base)


def _log(x: Any, base: Any = None) -> Any:
    return apply("log", x) if base is None else apply("log", x) / apply("log", base)


_MATH_RULES: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(apply, name) for name in C_FUNCTIONS if hasattr(math, name)},
    **{name: SCALAR_RULES[getattr(np, name)] for name in ("exp2", "radians", "degrees", "isnan", "isinf", "isfinite")},
    "log": _log,
    "pow": SCALAR_RULES[np.power],
    "hypot": lambda *sides: functools.reduce(functools.partial(apply, "hypot"), sides, 0.0),
    "fsum": sum,
}


_WITH_A_DOMAIN = ("sqrt", "log", "log1p", "log2", "log10", "asin", "acos", "acosh", "atanh", "pow", "fmod")


def _math_function(name: str) -> Callable[..., Any]:
    def rule(*args: Any) -> Any:
        value = python_number(_MATH_RULES[name](*args), INT if name in ("floor", "ceil", "trunc") else FLOAT)
        return hazardous(value) if name in _WITH_A_DOMAIN else value

    return _on_tracers(getattr(math, name), rule)


_REPLACEMENTS: dict[int, Any] = {
    **{id(getattr(math, name)): _math_function(name) for name in _MATH_RULES},
    **{id(f): _allocator(f) for f in (np.zeros, np.ones, np.eye, np.zeros_like, np.ones_like, np.copy)},
    id(np.empty): _allocator(np.zeros),
    id(np.empty_like): _allocator(np.zeros_like),
    id(np.full): _on_tracers(_allocator(np.full), lambda shape, value: np.zeros(shape) + value),
    id(np.array): _converter(np.array),
    id(np.asarray): _converter(np.asarray),
    id(np.isscalar): lambda value: type(value) is Tracer or np.isscalar(value),
    id(min): _extreme(min, lambda value, best: value < best),
    id(max): _extreme(max, lambda value, best: value > best),
    id(bisect.bisect_left): _bisection(bisect.bisect_left, "left"),
    id(bisect.bisect_right): _bisection(bisect.bisect_right, "right"),
    id(sorted): _sorted,
    id(float): _Float,
    id(int): _Int,
    id(isinstance): _isinstance,
    id(hasattr): _hasattr,
    id(type): _type,
    **{id(f): _refuse(f.__name__) for f in (print, input, open, breakpoint)},
}
_BUILTINS = {name: _REPLACEMENTS.get(id(value), value) for name, value in vars(builtins).items()}


def _is_view(part: Any, array: np.ndarray) -> bool:
    return isinstance(part, np.ndarray) and np.may_share_memory(part.view(np.ndarray), array)


def _numpy_function(original: Any) -> Callable[..., Any]:
    """Lets a NumPy function see tracers inside lists, and plain floats in arrays that hold nothing else."""

    def prepare(value: Any) -> Any:
        if isinstance(value, TracedArray) and not recorder_of(value):
            return np.array(value.tolist())
        if isinstance(value, list | tuple) and recorder_of(value) and all(np.ndim(v) == 0 for v in value):
            return of_one_type(elementwise(lambda item: item, plain(value)))
        return value

    def call(*args: Any, **kwargs: Any) -> Any:
        if "out" not in kwargs:
            prepared = [prepare(value) for value in args]
            result = original(*prepared, **kwargs)
            copies = [new for new, old in zip(prepared, args) if new is not old and isinstance(old, TracedArray)]
            parts = result if isinstance(result, list | tuple) else [result]
            if not any(part is None or _is_view(part, copy) for part in parts for copy in copies):
                return of_one_type(result)
        return original(*args, **kwargs)  # it works in place, or gives a view, so it needs the arrays themselves

    return call


class _Module:
    """A view of a module that rebinds what is taken from it."""

    def __init__(self, module: types.ModuleType, seen: dict[int, Any]) -> None:
        vars(self).update(_Module__module=module, _Module__seen=seen)

    def __setattr__(self, name: str, value: Any) -> None:
        raise Untraceable(f"it assigns to the outer variable {name}")

    def __getattr__(self, name: str) -> Any:
        if self.__module.__name__ in _UNREPEATABLE:
            raise Untraceable(f"it uses {self.__module.__name__}.{name}")
        value = getattr(self.__module, name)
        if id(value) not in _REPLACEMENTS and type(value) is type(np.concatenate):
            return _numpy_function(value)
        return _rebind(value, self.__seen)


def _copy_function(function: types.FunctionType, seen: dict[int, Any]) -> Any:
    names, fault, line = survey(function.__code__)
    if fault:

        def refuse(*args: Any, **kwargs: Any) -> Any:
            raise blame(Untraceable(fault), (function.__code__.co_filename, line))

        return refuse
    source = function.__globals__
    scope: dict[str, Any] = {name: source.get(name) for name in ("__name__", "__package__", "__spec__")}
    scope["__builtins__"] = _BUILTINS | {"__import__": lambda *args: _Module(builtins.__import__(*args), seen)}
    cells = tuple(types.CellType() for _ in function.__closure__ or ())
    copy = types.FunctionType(function.__code__, scope, function.__name__, function.__defaults__, cells)
    copy.__kwdefaults__ = function.__kwdefaults__
    copy.__dict__.update(function.__dict__)
    seen[id(function)] = copy
    seen[_COPIES].append((copy, dict(vars(copy))))
    seen[_ORIGINALS].append(function)
    scope.update({name: _rebind(source[name], seen) for name in names if name in source})
    for cell, original in zip(cells, function.__closure__ or ()):
        if original != types.CellType():
            cell.cell_contents = _rebind(original.cell_contents, seen)
    return copy


def _copy_object(value: Any, seen: dict[int, Any]) -> Any:
    """A shallow copy whose methods are rebound, and in which a changed attribute shows."""
    kind = type(value)
    if kind.__new__ is not object.__new__ or hasattr(kind, "__del__") or hasattr(kind, "__slots__"):
        return value
    members = {name: member for base in kind.__mro__[::-1] for name, member in vars(base).items()}
    methods = {
        name: member
        for name, member in members.items()
        if isinstance(member, types.FunctionType) and not name.startswith("__") and is_users(member)
    }
    if not methods and not callable(value):
        return value
    seen[id(value)] = copy = object.__new__(kind)
    own = vars(copy)
    own.update({name: types.MethodType(_rebind(method, seen), copy) for name, method in methods.items()})
    for name, item in vars(value).items():
        own[name] = _rebind(item, seen) if isinstance(item, _FOLLOWED) else item
    seen[_COPIES].append((copy, dict(own)))
    return copy


def _rebind(value: Any, seen: dict[int, Any]) -> Any:
    if id(value) in _REPLACEMENTS:
        return _REPLACEMENTS[id(value)]
    if id(value) in seen:
        return seen[id(value)]
    if isinstance(value, types.ModuleType):
        return _Module(value, seen)
    if isinstance(value, types.FunctionType):
        return _copy_function(value, seen) if is_users(value) else value
    if isinstance(value, types.MethodType):
        return types.MethodType(_rebind(value.__func__, seen), _rebind(value.__self__, seen))
    if isinstance(value, types.BuiltinFunctionType | type) and value.__module__ in _UNREPEATABLE:
        return _refuse(f"{value.__module__}.{value.__name__}")
    if isinstance(value, functools.partial):
        return functools.partial(_rebind(value.func, seen), *value.args, **value.keywords)
    if is_users(type(value)):
        return _copy_object(value, seen)
    if not isinstance(value, np.vectorize) and (function := wrapped(value)):
        return _rebind(function, seen)
    replacement = stand_in(value)
    if type(value).__module__.startswith("scipy.interpolate."):
        from loopwright.compiler.tracing.interpolators import for_tracing

        replacement = for_tracing(value)
    if replacement is not value:
        seen[id(value)] = replacement
        seen[_ORIGINALS].append(value)
    return replacement


def _adapted(value: Any, seen: dict[int, Any]) -> Any:
    """As `_rebind`, for what the interpreter meets on its way. An object may be the code's own, so it is not copied."""
    if type(value) in ATOMS or isinstance(value, (*CONTAINERS, _Module, types.MethodType, functools.partial)):
        return value if not type(value).__module__.startswith("scipy.") else _rebind(value, seen)
    if isinstance(value, types.FunctionType):
        return value if getattr(value, "__builtins__", {}).get("float") is _Float else _rebind(value, seen)
    return value if is_users(type(value)) else _rebind(value, seen)


def rebound(function: Callable[..., Any]) -> Callable[..., Any]:
    """A copy of `function`, and of the functions that it names, made for tracing."""
    call = type(function).__call__
    if isinstance(call, types.FunctionType):
        function = types.MethodType(call, function)
    seen: dict[int, Any] = {_COPIES: [], _ORIGINALS: []}
    copy = _rebind(function, seen)

    def checked(*args: Any, **kwargs: Any) -> Any:
        surroundings, recorder = surroundings_of(function), recorder_of(*args, *kwargs.values())
        if recorder:
            recorder.runs_users_code, recorder.place = True, recorder.place or start_of(function)
        if surroundings.refusal:
            raise Untraceable(surroundings.refusal)
        try:
            with surroundings.guarding():
                if recorder and recorder.merges:
                    adapt = functools.partial(_adapted, seen=seen)
                    result = Interpreter(recorder, adapt, surroundings.holds).call(copy, args, kwargs)
                else:
                    result = copy(*args, **kwargs)
        finally:
            changed = surroundings.restore()
        if changed or any(_has_changed(*attributes) for attributes in seen[_COPIES]):
            raise Untraceable(HAS_EFFECTS)
        return result

    return checked


def _has_changed(copy: Any, before: dict[str, Any]) -> bool:
    after = vars(copy)
    if any(name not in after or after[name] is not item for name, item in before.items()):
        return True
    return not all(
        isinstance(getattr(type(copy), name, None), functools.cached_property) and not recorder_of(after[name])
        for name in after.keys() - before.keys()
    )
