"""The MATLAB functions that can be called. One that has several results returns a tuple."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from loopwright.compiler.expressions.allowance import spend
from loopwright.formats.matlab import terms
from loopwright.formats.matlab.indexing import extents
from loopwright.formats.matlab.operators import (
    Operation,
    add,
    both,
    divide,
    each,
    either,
    equal,
    join,
    solve,
    subtract,
    times,
    transpose,
)
from loopwright.formats.matlab.values import (
    Integers,
    MatlabError,
    array,
    is_symbolic,
    numbers,
    reserve,
    scalar,
    tidy,
    whole,
)

INTEGER_RANGES = {
    f"{sign}int{bits}": (0, 2**bits - 1) if sign else (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)
    for sign in ("", "u")
    for bits in (8, 16, 32, 64)
}

# Functions that are defined by others, which makes them work on signals too.
DEFINITIONS = """
function y = sind(x), y = sin(x*pi/180);
function y = cosd(x), y = cos(x*pi/180);
function y = tand(x), y = tan(x*pi/180);
function y = asind(x), y = asin(x)*180/pi;
function y = acosd(x), y = acos(x)*180/pi;
function y = atand(x), y = atan(x)*180/pi;
function y = atan2d(a, b), y = atan2(a, b)*180/pi;
function y = deg2rad(x), y = x*pi/180;
function y = rad2deg(x), y = x*180/pi;
function y = sec(x), y = 1./cos(x);
function y = csc(x), y = 1./sin(x);
function y = cot(x), y = 1./tan(x);
function y = sech(x), y = 1./cosh(x);
function y = coth(x), y = 1./tanh(x);
function y = round(x), y = sign(x).*floor(abs(x) + 0.5);
function y = power(a, b), y = a.^b;
function y = pow2(x), y = 2.^x;
function y = nthroot(x, n), y = sign(x).*abs(x).^(1./n);
function y = db2mag(x), y = 10.^(x/20);
function y = mag2db(x), y = 20*log10(x);
function y = logical(x), y = x ~= 0;
function y = boolean(x), y = x ~= 0;
function y = not(x), y = ~x;
function y = and(a, b), y = a & b;
function y = or(a, b), y = a | b;
function y = xor(a, b), y = (a ~= 0) ~= (b ~= 0);
function y = dot(a, b), y = a(:)'*b(:);
function y = cross(a, b), y = a([2 3 1]).*reshape(b([3 1 2]), size(a)) - a([3 1 2]).*reshape(b([2 3 1]), size(a));
function y = trace(a), y = sum(diag(a));
function y = kron(a, b), y = []; for r = 1:size(a, 1), x = []; for c = a(r, :), x = [x, c*b]; end, y = [y; x]; end
function y = isscalar(x), y = numel(x) == 1;
function y = polyval(p, x), y = 0*x + p(1); for k = 2:numel(p), y = y.*x + p(k); end
"""


def _named(numeric: Operation, name: str, arguments: int = 1) -> Operation:
    apply = each(numeric, functools.partial(terms.call, name))

    def call(*values: Any) -> Any:
        if len(values) != arguments:
            raise TypeError
        return apply(*values)

    return call


def _shape(*sizes: Any) -> Any:
    shape = [max(whole(tidy(size)), 0) for part in sizes if not isinstance(part, str) for size in array(part).flat[:9]]
    return reserve(*(shape * 2 if len(shape) == 1 else shape or [1, 1]))


def _filled(value: Any) -> Operation:
    return lambda *sizes: np.full(_shape(*sizes), value)


def _axis(value: np.ndarray, dimension: Any) -> int:
    if dimension is None:
        return next((axis for axis, size in enumerate(value.shape) if size != 1), 0)
    if not 1 <= whole(dimension) <= value.ndim:
        raise MatlabError(f"the array has no dimension {whole(dimension)}")
    return whole(dimension) - 1


def _reduction(pairwise: Operation, numeric: Operation, start: float | None = None) -> Operation:
    def reduce(value: Any, dimension: Any = None) -> Any:
        entries = array(value)
        if (isinstance(dimension, str) and dimension == "all") or entries.shape == (0, 0):
            entries, dimension = entries.reshape(-1, 1), None
        axis = _axis(entries, dimension)
        reserve(*entries.shape)
        if not is_symbolic(entries):
            return numeric(entries, axis=axis, keepdims=True)
        parts = np.split(entries, entries.shape[axis], axis)
        return functools.reduce(pairwise, parts if start is None else [tidy(start), *parts])

    return reduce


_sum, _all = _reduction(add, np.sum), _reduction(both, np.all, 1.0)
_sqrt, _abs = _named(np.emath.sqrt, "sqrt"), _named(np.abs, "abs")


def _extreme(numeric: np.ufunc, name: str) -> Operation:
    pairwise = _named(numeric, name, 2)

    def extreme(a: Any, b: Any = None, dimension: Any = None) -> Any:
        return _reduction(pairwise, numeric.reduce)(a, dimension) if b is None or not array(b).size else pairwise(a, b)

    return extreme


def _mean(value: Any, dimension: Any = None) -> Any:
    total = _sum(value, dimension)
    return divide(total, tidy(value.size / max(np.size(total), 1)))


def _norm(value: Any, kind: Any = None) -> Any:
    if is_symbolic(value) and value.size in value.shape and kind is None:
        return _sqrt(_sum(times(value, value)))
    order: Any = 2 if kind is None else {"inf": np.inf, "fro": "fro"}[kind] if isinstance(kind, str) else scalar(kind)
    is_vector = numbers(value).size in value.shape and order != "fro"
    return np.linalg.norm(value.ravel() if is_vector else _modest(value), order)


def _size(value: Any, dimension: Any = None) -> Any:
    shape = (1, len(value)) if isinstance(value, str | list) else getattr(value, "shape", (1, 1))
    if dimension is None:
        return np.array(shape, dtype=float)
    return shape[whole(dimension) - 1] if 1 <= whole(dimension) <= len(shape) else 1.0


def sizes(value: Any, results: int) -> tuple[Any, ...]:
    """[rows, columns] = size(value)"""
    return extents(tuple(map(int, _size(value))), results)


def _reshape(value: Any, *shape: Any) -> np.ndarray:
    wanted = [int(size) for part in shape for size in (numbers(part).flat[:9] if part.size else [-1])]
    reserve(*array(value).shape)
    return value.reshape(wanted, order="F")


def _repeated(value: Any, *counts: Any) -> np.ndarray:
    rows, columns = _shape(*counts)
    reserve(rows, columns, *array(value).shape)
    return np.tile(value, (rows, columns))


def _diag(value: Any) -> np.ndarray:
    if array(value).size not in value.shape:
        return np.diag(value)[:, None]
    reserve(value.size, value.size)
    return np.diag(value.ravel())


def _block_diagonal(*parts: Any) -> np.ndarray:
    shape = reserve(*(sum(array(part).shape[axis] for part in parts) for axis in (0, 1)))
    result, row, column = np.zeros(shape, np.result_type(*parts, float)), 0, 0
    for part in parts:
        result[row : (row := row + part.shape[0]), column : (column := column + part.shape[1])] = part
    return result


def _spaced(default: int, scale: Callable[[np.ndarray], np.ndarray]) -> Operation:
    def spaced(first: Any, last: Any, count: Any = None) -> np.ndarray:
        points = default if count is None else whole(count)
        return scale(np.linspace(scalar(last if points == 1 else first), scalar(last), *reserve(points)))

    return spaced


def _convolution(a: Any, b: Any) -> Any:
    spend(0, array(a).size * array(b).size // 10)
    if not is_symbolic(a, b):
        return np.convolve(a.ravel(), b.ravel())
    zeros = np.zeros((1, a.size))
    shifted = (
        join([zeros[:, :k], times(tidy(c), b.reshape(1, -1)), zeros[:, k + 1 :]], 1) for k, c in enumerate(a.flat)
    )
    return functools.reduce(add, shifted)


def _modest(value: Any) -> np.ndarray:
    """An argument of a function whose work grows with the cube of its size."""
    spend(0, 2000 + max(numbers(value).shape) ** 3)
    if not np.isfinite(value).all():
        raise MatlabError("the array must be finite")
    return array(value)


def _exponential(value: Any) -> np.ndarray:
    from scipy.linalg import expm

    return expm(_modest(value))


def _interpolated(points: Any, values: Any, at: Any, method: Any = "linear", beyond: Any = None) -> Any:
    xs, ys = numbers(points).ravel(), numbers(values).ravel()
    if method != "linear" or isinstance(beyond, str) or not np.all(np.diff(xs) > 0):
        raise MatlabError("interp1 is supported for increasing points, and only linear without extrapolation")
    spend(0, xs.size * (at.size if is_symbolic(at) else 1))
    outside = np.nan if beyond is None else scalar(beyond)

    def symbolic(x: terms.Term) -> Any:
        inside = terms.infix("and", terms.infix(">=", x, xs[0]), terms.infix("<=", x, xs[-1]))
        tables = (terms.Term(terms.list_of(table)) for table in (xs, ys))
        return terms.choice(inside, terms.call("interp", x, *tables), outside)

    return each(lambda x: np.interp(x, xs, ys, outside, outside), symbolic)(at)


def _is_equal(a: Any, b: Any) -> Any:
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a.shape == b.shape and _all(equal(a, b), "all")
    if not all(isinstance(value, str | np.ndarray) for value in (a, b)):
        raise MatlabError("only numbers and text can be compared")
    return isinstance(a, str) and isinstance(b, str) and a == b


def _struct(*pairs: Any) -> dict[str, Any]:
    if len(pairs) % 2 or not all(isinstance(name, str) for name in pairs[::2]):
        raise TypeError
    return dict(zip(pairs[::2], pairs[1::2]))


def _integer(lowest: int, highest: int) -> Operation:
    def cast(value: Any) -> np.ndarray:
        spend(numbers(value).size)
        rounded = np.nan_to_num(np.sign(array(value)) * np.floor(abs(array(value)) + 0.5))
        return np.clip(rounded, float(lowest), float(highest)).view(Integers)

    return cast


def _plain(function: Operation) -> Operation:
    """A function of one array of numbers."""
    return lambda value: function(numbers(value).reshape(reserve(*value.shape)))


def _modulus(a: Any, b: Any) -> Any:
    return terms.choice(b if isinstance(b, float) else terms.infix("!=", b, 0.0), terms.infix("%", a, b), a)


_SAME_NAME = ("exp", "expm1", "log1p", "sign", "floor", "ceil", "sin", "cos", "tan", "sinh", "cosh", "tanh")
_CONSTANTS = {"pi": math.pi, "eps": 2.0**-52, "realmax": np.finfo(float).max, "realmin": 2.0**-1022, "i": 1j, "j": 1j}

FUNCTIONS: dict[str, Operation] = {
    **{name: functools.partial(lambda value, /: value, value) for name, value in _CONSTANTS.items()},
    **{name: _named(getattr(np, name), name) for name in (*_SAME_NAME, "isnan", "isinf", "isfinite")},
    **{name: _named(getattr(np.emath, name), name) for name in ("log", "log2", "log10")},
    **{f"a{name}": _named(getattr(np, f"arc{name}"), f"a{name}") for name in _SAME_NAME[-6:]},
    **{name: _integer(*limits) for name, limits in INTEGER_RANGES.items()},
    **dict.fromkeys(("inf", "Inf"), _filled(np.inf)),
    **dict.fromkeys(("nan", "NaN"), _filled(np.nan)),
    **dict.fromkeys(("double", "single", "full", "squeeze"), lambda value: np.asarray(array(value))),
    "sqrt": _sqrt,
    "abs": _abs,
    "fix": _named(np.trunc, "trunc"),
    "erf": _named(np.vectorize(math.erf, otypes=[float]), "erf"),
    "atan2": _named(np.arctan2, "atan2", 2),
    "hypot": _named(np.hypot, "hypot", 2),
    "rem": _named(np.fmod, "fmod", 2),
    "mod": lambda a, b: each(lambda x, y: np.where(y == 0, x, np.mod(x, y)), _modulus)(a, b),
    "real": lambda z: each(np.real, lambda x: x)(z),
    "imag": lambda z: each(np.imag, lambda x: 0.0)(z),
    "conj": lambda z: each(np.conj, lambda x: x)(z),
    "angle": _plain(np.angle),
    "complex": lambda a, b: add(a, times(b, tidy(1j))),
    "factorial": lambda n: math.factorial(whole(n)) * 1.0 if whole(n) <= 170 else np.inf,
    "min": _extreme(np.fmin, "min"),
    "max": _extreme(np.fmax, "max"),
    "sum": _sum,
    "prod": _reduction(times, np.prod),
    "any": _reduction(either, np.any, 0.0),
    "all": _all,
    "mean": _mean,
    "norm": _norm,
    "cumsum": _plain(lambda a: np.cumsum(a, _axis(a, None))),
    "sort": _plain(lambda a: np.sort(a, _axis(a, None))),
    "diff": lambda a: subtract(*(np.delete(array(a), end, _axis(a, None)) for end in (0, -1))),
    "true": _filled(True),
    "false": _filled(False),
    "zeros": _filled(0.0),
    "ones": _filled(1.0),
    "eye": lambda *counts: np.eye(*_shape(*counts)[:2]),
    "linspace": _spaced(100, lambda points: points),
    "logspace": _spaced(50, lambda points: 10**points),
    "size": _size,
    "numel": lambda value: np.prod(_size(value)),
    "length": lambda value: np.max(_size(value)) if np.all(_size(value)) else 0.0,
    "isempty": lambda value: not np.all(_size(value)),
    "reshape": _reshape,
    "repmat": _repeated,
    "diag": _diag,
    "blkdiag": _block_diagonal,
    "transpose": lambda value: transpose(value, conjugate=False),
    "horzcat": lambda *parts: join(parts, 1),
    "vertcat": lambda *parts: join(parts, 0),
    "cat": lambda dimension, *parts: join(parts, range(8).index(whole(dimension) - 1)),
    "fliplr": lambda value: array(value)[:, ::-1],
    "flipud": lambda value: array(value)[::-1],
    "flip": lambda value: np.flip(array(value), _axis(value, None)),
    "inv": lambda value: solve(value, np.eye(*reserve(*array(value).shape[::-1]))),
    "pinv": lambda value: np.linalg.pinv(_modest(value)),
    "det": lambda value: np.linalg.det(_modest(value)),
    "rank": lambda value: np.linalg.matrix_rank(_modest(value)),
    "expm": _exponential,
    "conv": _convolution,
    "poly": lambda value: np.poly(_modest(value).ravel() if array(value).size in value.shape else _modest(value)),
    "roots": lambda value: np.roots(_modest(value).ravel())[:, None],
    "interp1": _interpolated,
    "isequal": _is_equal,
    "strcmp": _is_equal,
    "struct": _struct,
    "isfield": lambda record, name: isinstance(record, Mapping) and name in record,
    "timeseries": lambda data, time: {"Data": numbers(data), "Time": numbers(time)},
}
