"""The stand-ins for floats and arrays that record what is done with them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from loopwright.compiler.tracing.cases import Case
from loopwright.compiler.tracing.digits import numpy_round, python_round
from loopwright.compiler.tracing.graph import Graph
from loopwright.compiler.tracing.operations import BOOLEAN, COMPARISONS, NUMERIC

MAX_DECISIONS = 40
BRANCHES, LOOPS, AS_TEXT = "it branches", "it loops on the value of a signal", "it writes a signal as text"

_AS_INTEGER = "it uses a signal as an integer or a key"
_ARRAYS = (np.ndarray, list, tuple, NDArrayOperatorsMixin)

# The type that a tracer would have in a direct call. In arithmetic the later one prevails.
INT, FLOAT, EITHER, NUMPY = range(4)
Path = tuple[tuple[int, bool], ...]  # the conditions of the `if`s so far, with their outcomes

# Filled in by `numpy_rules`: what stands in for a NumPy function or a ufunc on whole arrays.
ARRAY_RULES: dict[Any, Callable[..., Any]] = {}


class Untraceable(BaseException):
    """The code needs a real number. Not an `Exception`, so that the traced code does not catch it."""


@dataclass
class Lessons:
    """What one attempt of the interpreter has found out for the next.

    sites: the steps whose arrays of numbers have to take signals later on.
    counts_names: whether a merged array or object gets changed, so that it matters if it has other names.
    """

    sites: set[Any] = field(default_factory=set)
    counts_names: bool = False


class Restart(BaseException):
    """There is a new lesson, which bears on an earlier step."""


class Recorder:
    """Writes the operations on its tracers into a graph, and answers Python's own `if`s on them along one path.

    lessons: if given, users' code is run by the interpreter, which follows both sides of an `if` at once.
    """

    def __init__(self, lessons: Lessons | None = None) -> None:
        self.graph = Graph()
        self.merges, self.lessons = lessons is not None, lessons or Lessons()
        self.runs_users_code, self.failed_merges = False, 0
        self.most_decisions = math.inf  # in users' code, before the interpreter had better take over
        self.place: tuple[str, int] | None = None  # the file and line to blame if no other is known
        self.case = Case(self.graph)  # that the interpreter is in
        self.branches: dict[Path, Any] = {}  # the sides of its `if`s, each with a key for its place in the code
        self.failures: dict[Path, None] = {}  # where the code raises
        self.choices: dict[int, tuple[Tracer, Any, Any]] = {}  # the nodes that choose between whole numbers
        self.script: list[bool] = []
        self.decisions: dict[int, bool] = {}
        self.has_python_numbers = False  # see `python_number`
        self.comparisons: dict[int, Path] = {}  # each with the path on which it was first made
        self.hazards: dict[int, Path] = {}  # values for which Python raises instead of giving NaN or infinity
        self._applied: dict[tuple[Any, ...], int] = {}
        self._tables: dict[bytes, int] = {}

    @property
    def path(self) -> Path:
        return (*self.decisions.items(), *[(self.case.truth, True)] * bool(self.case.depth))

    def split(self, condition: int, site: Any) -> tuple[Case, Case]:
        """The cases in which the condition of an `if` holds, and does not."""
        sides = self.case.split(condition)
        self.comparisons.pop(condition, None)
        for side in sides:
            self.branches[*self.decisions.items(), (side.truth, True)] = site, side.is_negated
        return sides

    def fail(self, condition: Any = True) -> None:
        """Notes that a direct call raises where this holds."""
        if type(condition) is Tracer:
            self.failures[*self.path, (condition.node, True)] = None
        elif condition:
            self.failures[self.path] = None

    def apply(self, operation: str, *operands: Any) -> Tracer:
        if operation in ("atan2", "copysign"):  # an int has no negative zero
            operands = tuple([a + self.literal(0) if type(a) is Tracer and a.kind == INT else a for a in operands])
        # Equal constants are shared only within equal operations: the structure must not hang on their values.
        key = (operation, *[a.node if type(a) is Tracer else (_number(a),) for a in operands])
        node = self._applied.get(key)
        if node is None:
            node = self._applied[key] = self.graph.add(operation, tuple([self.node(a) for a in operands]))
            if operation in COMPARISONS:
                self.comparisons[node] = self.path
        return Tracer(self, node)

    def node(self, value: Any) -> int:
        if type(value) is not Tracer:
            return self.graph.constant(_number(value))
        if value.recorder is not self:
            raise Untraceable("it uses a value kept from an earlier call")
        return value.node

    def literal(self, value: float) -> Tracer:
        return Tracer(self, self.graph.literal(value))

    def reserve(self, table: Any) -> int:
        """The position of a table in the constants."""
        values = np.asarray(table, dtype=float)
        key = values.tobytes()
        if key not in self._tables:
            self._tables[key] = self.graph.reserve(values.tolist())
        return self._tables[key]

    def decide(self, node: int) -> bool:
        if node not in self.decisions:
            depth = len(self.decisions)
            if self.runs_users_code and depth >= self.most_decisions:
                raise Untraceable(BRANCHES)
            if depth >= MAX_DECISIONS:
                raise Untraceable(LOOPS)
            self.decisions[node] = self.script[depth] if depth < len(self.script) else False
        return self.decisions[node]


def _number(value: Any) -> float:
    if isinstance(value, float | int | np.floating | np.integer | np.bool_):
        return float(value)
    raise Untraceable(f"it computes with a {type(value).__name__}")


def apply(operation: str, *operands: Any) -> Any:
    """One scalar operation, recorded if any operand is a tracer."""
    for operand in operands:
        if type(operand) is Tracer:
            return operand.recorder.apply(operation, *operands)
    return NUMERIC[operation](*operands)


def is_boolean(value: Any) -> bool:
    if type(value) is Tracer:
        return value.recorder.graph.instructions[value.node][0] in BOOLEAN
    return isinstance(value, bool | np.bool_)


def _operation(name: str) -> Callable[..., Any]:
    return lambda *operands: apply(name, *operands)


def kind_of(value: Any) -> int:
    return value.kind if type(value) is Tracer else {int: INT, bool: INT, float: FLOAT}.get(type(value), NUMPY)


def of_kind(value: Any, kind: int) -> Any:
    return Tracer(value.recorder, value.node, kind) if type(value) is Tracer and value.kind != kind else value


def python_number(value: Any, kind: int = FLOAT) -> Any:
    """The value as Python's number, not NumPy's. Comparing those gives truth values that add up to 2."""
    if recorder := recorder_of(value):
        recorder.has_python_numbers = True
    return [python_number(item) for item in value] if isinstance(value, list) else of_kind(value, kind)


def hazardous(value: Any) -> Any:
    """Notes that a direct call raises where this value is not finite."""
    if type(value) is Tracer:
        value.recorder.hazards.setdefault(value.node, value.recorder.path)
    return value


def _numpy_logic(operation: str, *operands: Any) -> Any:
    recorder = recorder_of(*operands)
    if recorder and (recorder.has_python_numbers or NUMPY not in map(kind_of, operands)):
        raise Untraceable("it applies + or ~ to truth values, which Python and NumPy do differently")
    return apply(operation, *operands)


def _add(a: Any, b: Any) -> Any:
    return _numpy_logic("or", a, b) if is_boolean(a) and is_boolean(b) else apply("add", a, b)


def _subtract(a: Any, b: Any) -> Any:
    if is_boolean(a) and is_boolean(b):
        raise Untraceable("it subtracts truth values, which Python and NumPy do differently")
    return apply("sub", a, b)


def _keeping_truth(operation: str, logic: str) -> Callable[[Any, Any], Any]:
    """An operation that, as in NumPy, makes a truth value of two truth values."""
    return lambda a, b: apply(logic if is_boolean(a) and is_boolean(b) else operation, a, b)


def _power(base: Any, exponent: Any) -> Any:
    if type(base) is Tracer and type(exponent) is not Tracer:
        if exponent == 2:
            return apply("mul", base, base)
        if exponent == 0.5:
            return apply("sqrt", base)
        if float(exponent).is_integer():  # as a literal, it has a derivative at a base of zero or less
            exponent = base.recorder.literal(exponent)
    return apply("pow", base, exponent)


def _remainder(a: Any, b: Any) -> Any:
    rest = apply("fmod", a, b)
    return apply("select", (rest != 0) & ((rest < 0) != (b < 0)), rest + b, rest)


def _bitwise(name: str) -> Callable[..., Any]:
    def rule(*operands: Any) -> Any:
        if not all(map(is_boolean, operands)):
            raise Untraceable("it does bit arithmetic on a signal")
        return (_numpy_logic if name == "not" else apply)(name, *operands)

    return rule


SCALAR_RULES: dict[Any, Callable[..., Any]] = {
    **{ufunc: _operation(name) for name, ufunc in NUMERIC.items() if isinstance(ufunc, np.ufunc)},
    np.add: _add,
    np.subtract: _subtract,
    np.multiply: _keeping_truth("mul", "and"),
    np.minimum: _keeping_truth("min", "and"),
    np.maximum: _keeping_truth("max", "or"),
    np.power: _power,
    np.remainder: _remainder,
    np.floor_divide: lambda a, b: apply("rint", (a - _remainder(a, b)) / b),
    np.absolute: lambda a: a if is_boolean(a) else apply("fabs", a),
    np.positive: lambda a: a,
    np.conjugate: lambda a: a,
    np.square: lambda a: a * a,
    np.reciprocal: lambda a: 1.0 / a,
    np.exp2: lambda a: apply("pow", 2.0, a),
    np.deg2rad: lambda a: a * (math.pi / 180),
    np.radians: lambda a: a * (math.pi / 180),
    np.rad2deg: lambda a: a * (180 / math.pi),
    np.degrees: lambda a: a * (180 / math.pi),
    np.greater: lambda a, b: apply("lt", b, a),
    np.greater_equal: lambda a, b: apply("le", b, a),
    np.logical_xor: lambda a, b: apply("ne", apply("not", a), apply("not", b)),
    np.bitwise_and: _bitwise("and"),
    np.bitwise_or: _bitwise("or"),
    np.bitwise_xor: _bitwise("ne"),
    np.invert: _bitwise("not"),
    np.isnan: lambda a: apply("ne", a, a),
    np.isinf: lambda a: abs(a) == math.inf,
    np.isfinite: lambda a: abs(a) < math.inf,
    np.fmin: lambda a, b: apply("select", (a <= b) | apply("ne", b, b), a, b),
    np.fmax: lambda a, b: apply("select", (a >= b) | apply("ne", b, b), a, b),
    np.heaviside: lambda a, at_zero: apply("select", a == 0, at_zero, apply("max", apply("sign", a), 0.0)),
}


def plain(value: Any) -> np.ndarray:
    """Any scalar or array as an ordinary array of objects."""
    if type(value) is Tracer:
        box = np.empty((), dtype=object)
        box[()] = value
        return box
    return np.asarray(value, dtype=object)


def traced(value: Any) -> Any:
    """Gives arrays of objects their tracing behaviour back."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(TracedArray) if value.ndim else value.item()
    if type(value) in (tuple, list):
        return type(value)(traced(item) for item in value)
    return value


def elementwise(rule: Callable[..., Any], *operands: Any) -> Any:
    """Applies a scalar rule with NumPy's broadcasting."""
    zipped = np.broadcast(*map(plain, operands))
    out = np.empty(zipped.size, dtype=object)
    for index, items in enumerate(zipped):
        out[index] = rule(*items)
    return traced(out.reshape(zipped.shape))


def _ufunc(self: Any, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
    if any(isinstance(value, NDArrayOperatorsMixin) for value in inputs):  # it has rules of its own
        return NotImplemented
    if method == "__call__" and not options and ufunc in SCALAR_RULES:
        result = elementwise(SCALAR_RULES[ufunc], *inputs)
    elif method == "__call__" and not options and ufunc in ARRAY_RULES:
        result = ARRAY_RULES[ufunc](*inputs)
    elif method in ("reduce", "accumulate", "outer") and ufunc in SCALAR_RULES:
        result = _fold(ufunc, method, inputs, options)
    else:
        raise Untraceable(f"it calls {ufunc.__name__}")
    if out is None:
        return result
    if out[0].dtype != object:
        raise Untraceable("it stores a signal in an array of floats")
    out[0][...] = result
    return out[0]


def _fold(ufunc: np.ufunc, method: str, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    rule = _operation("add") if ufunc is np.add and method != "outer" else SCALAR_RULES[ufunc]
    arrays = [plain(value) for value in inputs]
    if options.pop("dtype", None) not in (None, float, np.float64) and ufunc not in (np.logical_and, np.logical_or):
        raise Untraceable("it sums signals in a type other than float")
    if method == "reduce":
        if arrays[0].size == 0:
            return ufunc.reduce(arrays[0].astype(float), **options)
        if ufunc in (np.logical_and, np.logical_or):
            arrays = [plain(elementwise(_operation("ne"), arrays[0], 0.0))]
        if options.get("axis", 0) is None and not options.get("keepdims"):
            arrays, options = [arrays[0].ravel()], {**options, "axis": 0}
    return traced(getattr(np.frompyfunc(rule, 2, 1), method)(*arrays, **options))


def _function(self: Any, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
    if func in ARRAY_RULES:
        return ARRAY_RULES[func](*args, **kwargs)
    # NumPy's own code serves for whatever only moves entries about, or is built on ufuncs.
    return traced(func._implementation(*args, **kwargs))


def _operator(ufunc: np.ufunc, reflected: bool = False) -> Callable[..., Any]:
    rule = SCALAR_RULES[ufunc]
    may_raise = ufunc in (np.divide, np.floor_divide, np.remainder, np.power)
    least = FLOAT if ufunc in (np.divide, np.power) else INT

    def method(self: Tracer, other: Any) -> Any:
        operands = (other, self) if reflected else (self, other)
        if isinstance(other, _ARRAYS):
            return NotImplemented if isinstance(other, NDArrayOperatorsMixin) else elementwise(rule, *operands)
        result = rule(*operands)
        if self.kind == NUMPY or (kind := max(least, self.kind, kind_of(other))) == NUMPY:
            return result
        is_risky = may_raise and (type(operands[1]) is Tracer or (ufunc is np.power and other != 2))
        return of_kind(hazardous(result) if is_risky else result, kind)

    return method


def _refusal(reason: str) -> Callable[..., Any]:
    def method(*args: Any) -> Any:
        raise Untraceable(reason)

    return method


class Tracer:
    """A float whose value is not known yet."""

    __slots__ = ("kind", "node", "recorder")
    shape, ndim, size = (), 0, 1

    def __init__(self, recorder: Recorder, node: int, kind: int = NUMPY) -> None:
        self.kind = kind
        self.recorder = recorder
        self.node = node

    __array_ufunc__ = _ufunc
    __array_function__ = _function
    __add__, __radd__ = _operator(np.add), _operator(np.add, True)
    __sub__, __rsub__ = _operator(np.subtract), _operator(np.subtract, True)
    __mul__, __rmul__ = _operator(np.multiply), _operator(np.multiply, True)
    __truediv__, __rtruediv__ = _operator(np.divide), _operator(np.divide, True)
    __floordiv__, __rfloordiv__ = _operator(np.floor_divide), _operator(np.floor_divide, True)
    __mod__, __rmod__ = _operator(np.remainder), _operator(np.remainder, True)
    __pow__, __rpow__ = _operator(np.power), _operator(np.power, True)
    __and__ = __rand__ = _operator(np.bitwise_and)
    __or__ = __ror__ = _operator(np.bitwise_or)
    __xor__ = __rxor__ = _operator(np.bitwise_xor)
    __lt__, __le__ = _operator(np.less), _operator(np.less_equal)
    __gt__, __ge__ = _operator(np.greater), _operator(np.greater_equal)
    __eq__, __ne__ = _operator(np.equal), _operator(np.not_equal)
    __float__ = __complex__ = _refusal("it hands a signal to code that needs a float")
    __int__ = __hash__ = _refusal(_AS_INTEGER)
    __format__ = __str__ = _refusal(AS_TEXT)

    def __index__(self) -> int:
        if self.node not in self.recorder.choices:
            raise Untraceable(_AS_INTEGER)
        condition, a, b = self.recorder.choices[self.node]
        return (a if condition else b).__index__()

    def __bool__(self) -> bool:
        return self.recorder.decide(self.node)

    def __neg__(self) -> Tracer:
        return of_kind(self.recorder.apply("neg", self), self.kind)

    def __pos__(self) -> Tracer:
        return self

    def __abs__(self) -> Tracer:
        return of_kind(SCALAR_RULES[np.absolute](self), self.kind)

    def __invert__(self) -> Tracer:
        return SCALAR_RULES[np.invert](self)

    def __round__(self, digits: int | None = None) -> Tracer:
        if not digits:
            return python_number(np.rint(self), INT) if digits is None else of_kind(np.rint(self), self.kind)
        if self.kind == EITHER:  # the two differ only next to a tie, and there the check along the run decides
            rounded = numpy_round(self, digits)
            _ = rounded != python_round(self, digits)
            return of_kind(rounded, EITHER)
        return of_kind((numpy_round if self.kind == NUMPY else python_round)(self, digits), self.kind)

    def __deepcopy__(self, memo: Any) -> Tracer:
        return self

    def __getattr__(self, name: str) -> Any:
        # On an ordinary array of objects, np.exp looks for a method `exp` on each entry.
        ufunc = getattr(np, name, None) if name[0] != "_" else None
        if isinstance(ufunc, np.ufunc) and ufunc in SCALAR_RULES:
            return lambda *others: SCALAR_RULES[ufunc](self, *others)
        if name == "item":
            return lambda: python_number(self)
        if name == "astype":
            return lambda dtype: traced(plain(self).reshape(1)).astype(dtype)[0]
        if name in ("copy", "sum", "conjugate"):
            return lambda: self
        raise AttributeError(f"a signal has no attribute {name!r}")


class TracedArray(np.ndarray):
    """An array whose entries are tracers or floats."""

    __array_ufunc__ = _ufunc
    __array_function__ = _function
    __str__ = __format__ = _refusal(AS_TEXT)

    def __getitem__(self, key: Any) -> Any:
        return of_kind(super().__getitem__(_decided(key) if isinstance(key, TracedArray) else key), NUMPY)

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, TracedArray) and key.shape == self.shape and np.ndim(value) == 0 and is_mask(key):
            key, value = ..., np.where(key, value, self)
        if any(map(is_boolean, plain(value).flat)) and not is_mask(self):
            value = elementwise(as_float, value)
        super().__setitem__(_decided(key) if isinstance(key, TracedArray) else key, value)

    def astype(self, dtype: Any, *args: Any, **kwargs: Any) -> Any:  # type: ignore[override]
        if np.dtype(dtype) == np.float64:
            is_same = kwargs.get("copy") is False and not any(map(is_boolean, self.flat))
            return traced(self) if is_same else elementwise(as_float, self)
        if np.dtype(dtype) == np.bool_:
            return self != 0
        if np.dtype(dtype) == np.int64:
            return np.trunc(self + 0)
        raise Untraceable(f"it converts a signal to {np.dtype(dtype)}")

    def tolist(self) -> Any:
        return python_number(super().tolist())

    def clip(self, min: Any = None, max: Any = None) -> Any:  # type: ignore[override]
        return np.clip(self, min, max)

    def argmin(self) -> Any:  # type: ignore[override]
        return np.argmin(self)

    def argmax(self) -> Any:  # type: ignore[override]
        return np.argmax(self)

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return np.dot(self, other)


def is_mask(value: Any) -> bool:
    return isinstance(value, TracedArray) and all(map(is_boolean, value.flat))


def of_one_type(value: Any) -> Any:
    """As in NumPy, truth values become numbers in an array that holds both."""
    if isinstance(value, TracedArray) and len(set(map(is_boolean, value.flat))) == 2:
        return elementwise(as_float, value)
    return value


def _decided(mask: TracedArray) -> np.ndarray:
    """A mask of signals as real truth values, at the price of a branch for each."""
    if not is_mask(mask):
        raise Untraceable(_AS_INTEGER)
    return np.array([bool(entry) for entry in mask.flat], dtype=bool).reshape(mask.shape)


def as_float(value: Any) -> Any:
    """`float(value)`, also of a tracer."""
    if type(value) is not Tracer:
        return float(value)
    return apply("mul", value, value.recorder.literal(1)) if is_boolean(value) else value


def tracers(recorder: Recorder, nodes: Sequence[int]) -> TracedArray:
    array = np.empty(len(nodes), dtype=object)
    for index, node in enumerate(nodes):
        array[index] = Tracer(recorder, node)
    return array.view(TracedArray)


def recorder_of(*values: Any) -> Recorder | None:
    """The recorder of the first tracer among these scalars and arrays; None if all are numbers."""
    for value in values:
        if type(value) is Tracer:
            return value.recorder
        if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
            found = recorder_of(*(value.flat if isinstance(value, np.ndarray) else value))
            if found is not None:
                return found
    return None
