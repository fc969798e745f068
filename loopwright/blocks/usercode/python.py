"""A Python callable as a user's function."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Callable, Collection, Iterator, Mapping
from inspect import Parameter
from typing import Any

import numpy as np

from loopwright.blocks.block import uses_argument
from loopwright.blocks.contract import Port
from loopwright.blocks.usercode.interface import Role
from loopwright.blocks.usercode.transcription import transcribe
from loopwright.compiler.tracing.rebinding import rebound
from loopwright.compiler.tracing.tracer import Tracer, recorder_of
from loopwright.declared import arguments_of

MOST_ATTEMPTS = 63
_TIMES = ("t", "t0", "ts", "tt", "tspan", "time", "times")
_STATES = ("x", "y", "z", "state", "states")

Names = frozenset[str]


class PythonFunction:
    """Its parameters are ports, apart from those of the role and those whose defaults are not numbers.

    A signal of one value arrives as a plain number. Code written for vectors, such as `u[0]` or `B @ u`, fails on
    that; the first call finds out which arguments must be vectors instead, and later calls remember.
    """

    def __init__(self, function: Callable[..., Any], role: Role) -> None:
        self._function, self._role = function, role
        declared, leading = _parameters(function), role.leading
        if len(declared) < len(leading):
            raise ValueError(f"the function must take ({', '.join(leading)}, ...)")
        if leading == ("t", "x") and _is_in_odeint_order(declared[0].name, declared[1].name):
            leading = ("x", "t")
        self._parameters = dict(zip([*leading, *(p.name for p in declared[len(leading) :])], declared))
        if len(self._parameters) < len(declared):
            raise ValueError(f"only the function's first parameters may be called {' or '.join(leading)}")
        own = {name: p.default for name, p in self._parameters.items() if name not in (*leading, *role.provided)}
        self.defaults = {name: default for name, default in own.items() if _is_signal(default)}
        self.ports = [
            Port(name, optional=name in self.defaults)
            for name, default in own.items()
            if default is Parameter.empty or name in self.defaults
        ]
        self._needs_floats = False  # Python's own, as for (u > 0) - (u < 0), which NumPy's refuse
        self._plain: dict[Names, Names] = {}  # for the signals of one value, those to pass as plain numbers

    @property
    def reads_time(self) -> bool:
        return "t" in self._parameters and uses_argument(self._function, list(self._parameters).index("t"))

    def __call__(self, values: Mapping[str, Any]) -> Any:
        given = {name: values[name] for name in self._parameters if values.get(name) is not None}
        single = frozenset([name for name, value in given.items() if getattr(value, "shape", ()) == (1,)])
        if recorder_of(*values.values()):
            plain = self._plain.get(single, single.difference(self._role.vectors))
            return self._call(rebound(self._function), given, plain)
        if single in self._plain:
            return self._call(self._function, given, self._plain[single])
        return self._first_call(given, single)

    def _first_call(self, given: dict[str, Any], single: Names) -> Any:
        failures = []
        for plain in self._choices(single):
            self._plain[single] = plain
            try:
                return self._call(self._function, given, plain)
            except (IndexError, TypeError, ValueError) as error:
                if isinstance(error, ValueError) and "dimension" not in str(error):
                    raise  # the shapes were right, and the values wrong
                failures.append(error)
                del self._plain[single]
                if "numpy boolean" in str(error) and not self._needs_floats:
                    self._needs_floats = True
                    return self._first_call(given, single)
        raise failures[0]

    def _choices(self, single: Names) -> Iterator[Names]:
        """The usual choice of plain numbers, then those that differ from it in one name, in two, ..., then none."""
        names, usual = [name for name in self._parameters if name in single], single.difference(self._role.vectors)
        changes = (change for size in range(len(names) + 1) for change in itertools.combinations(names, size))
        yield from map(usual.symmetric_difference, itertools.islice(changes, MOST_ATTEMPTS))
        yield frozenset()

    def _call(self, function: Callable[..., Any], given: dict[str, Any], plain: Names) -> Any:
        values = given | {name: given[name][0] for name in plain}
        if self._needs_floats:
            values |= {name: value.item() for name, value in values.items() if isinstance(value, np.float64 | Tracer)}
        args, kwargs = [], {}
        for name, p in self._parameters.items():
            if p.kind is p.POSITIONAL_ONLY:
                args.append(values.get(name, p.default))
            elif name in values:
                kwargs[p.name] = values[name]
        return function(*args, **kwargs)

    def as_text(self, examples: Mapping[str, Any], fixed: Collection[str] = ()) -> str:
        named = {name: value for name, value in examples.items() if name in self._parameters or name == "t"}
        return transcribe(self, self._role, {"t": 0.0} | named, fixed, taken=examples)


def _parameters(function: Callable[..., Any]) -> list[Parameter]:
    if isinstance(function, np.ufunc):
        names = ["u"] if function.nin == 1 else [f"in{k + 1}" for k in range(function.nin)]
        return [Parameter(name, Parameter.POSITIONAL_ONLY) for name in names]
    try:
        declared = arguments_of(function).values()
    except (TypeError, ValueError):  # some built-in functions have no signature
        return [Parameter("u", Parameter.POSITIONAL_ONLY)]
    if any(p.kind is p.VAR_POSITIONAL for p in declared):
        raise ValueError("the function must name each of its inputs; it cannot take *args")
    return [p for p in declared if p.kind is not p.VAR_KEYWORD]


def _is_in_odeint_order(first: str, second: str) -> bool:
    """Whether the names say that the state comes before time, as in (y, t) or (y, _). A capital T is a temperature."""
    if first.strip("_") in ("", "tau", *_TIMES):
        return False
    return second.strip("_") in _TIMES or (not second.strip("_") and first.lower() in _STATES)


def _is_signal(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(isinstance(item, numbers.Real) for item in value)
    return isinstance(value, numbers.Real) or (isinstance(value, np.ndarray) and value.ndim <= 1)
