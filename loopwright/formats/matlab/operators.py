"""MATLAB's operators, on arrays of numbers and of terms."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from loopwright.compiler.expressions.allowance import spend
from loopwright.formats.matlab import terms
from loopwright.formats.matlab.terms import Term
from loopwright.formats.matlab.values import (
    Integers,
    MatlabError,
    array,
    describe,
    is_model,
    is_symbolic,
    reserve,
    scalar,
    tidy,
    whole,
)

MAX_ORDER = 100  # of a linear model

Operation = Callable[..., Any]


def each(numeric: Operation, symbolic: Operation | None) -> Operation:
    """An operation that works entry by entry."""

    def on_entries(*entries: Any) -> Any:
        if not any(isinstance(entry, Term) for entry in entries):
            return np.asarray(numeric(*map(np.asarray, entries))).item()
        if symbolic is None:
            raise MatlabError("this function cannot be applied to a signal")
        return symbolic(*entries)

    def apply(*values: Any) -> Any:
        arrays = [array(value) for value in values]
        rank = max(a.ndim for a in arrays)
        arrays = [a.reshape(a.shape + (1,) * (rank - a.ndim)) for a in arrays]  # MATLAB lines up leading dimensions
        try:
            shape = np.broadcast_shapes(*(a.shape for a in arrays))
        except ValueError:
            raise MatlabError(f"the sizes of {' and '.join(map(describe, values))} do not match") from None
        reserve(*shape)
        if not is_symbolic(*arrays):
            return tidy(numeric(*arrays))
        spend(0, 100 * math.prod(shape))
        return tidy(np.frompyfunc(on_entries, len(arrays), 1)(*arrays))

    return apply


def _infix(numeric: Operation, symbol: str) -> Operation:
    return each(numeric, functools.partial(terms.infix, symbol))


add, subtract = _infix(np.add, "+"), _infix(np.subtract, "-")
times, divide = _infix(np.multiply, "*"), _infix(np.divide, "/")
power = _infix(lambda a, b: np.power(a, b) if np.all(b == np.round(b)) else np.emath.power(a, b), "**")
both, either = _infix(np.logical_and, "and"), _infix(np.logical_or, "or")
equal = _infix(np.equal, "==")
choose = each(np.where, terms.choice)


def transpose(value: Any, conjugate: bool = True) -> Any:
    if not isinstance(value, np.ndarray) or value.ndim > 2:
        raise MatlabError(f"cannot transpose {describe(value)}")
    reserve(*value.shape)
    return value.T.conj() if conjugate and value.dtype == complex else value.T


def product(left: Any, right: Any) -> Any:
    a, b = array(left), array(right)
    if 1 in (a.size, b.size):
        return times(a, b)
    if a.ndim > 2 or b.ndim > 2 or a.shape[1] != b.shape[0]:
        raise MatlabError(f"{describe(a)} cannot multiply {describe(b)}")
    shape = reserve(a.shape[0], b.shape[1])
    spend(0, a.size * b.shape[1] * 50 if is_symbolic(a, b) else a.size * b.shape[1] // 20)
    if not is_symbolic(a, b):
        return tidy(a @ b)
    result = np.zeros(shape, dtype=object)
    for i, j in np.ndindex(shape):
        for x, y in zip(a[i], b[:, j]):
            if x != 0 and y != 0:
                result[i, j] = add(tidy(result[i, j]), times(tidy(x), tidy(y))).item()
    return tidy(result)


def solve(left: Any, right: Any) -> Any:
    r"""left \ right"""
    a, b = array(left), array(right)
    if a.size == 1:
        return divide(b, a)
    if a.ndim > 2 or b.ndim > 2 or len(a) != len(b) or len(a) < a.shape[1] or not a.size * b.size:
        raise MatlabError(f"{describe(a)} cannot divide {describe(b)}")
    spend(a.shape[1] * b.shape[1], len(a) * (a.size + b.size) // 10)
    if is_symbolic(a, b):
        return terms.solution(a, b)
    if not np.isfinite(a).all() or np.linalg.matrix_rank(a) < a.shape[1]:
        raise MatlabError("the matrix is singular")
    return tidy(np.linalg.solve(a, b) if len(a) == a.shape[1] else np.linalg.lstsq(a, b)[0])


def _quotient(a: Any, b: Any) -> Any:
    return divide(a, b) if array(b).size == 1 else transpose(solve(transpose(b), transpose(a)))


def _matrix_power(base: Any, exponent: Any) -> Any:
    if array(base).size == 1 and array(exponent).size == 1:
        return power(base, exponent)
    if base.shape != (len(base), len(base)):
        raise MatlabError("^ needs a square matrix; for the powers of its entries write .^")
    result = np.eye(len(base))
    factor = base if whole(exponent) >= 0 else solve(base, result)
    for _ in range(abs(whole(exponent))):
        spend(0, 200)
        result = product(result, factor)
    return result


_BINARY: dict[str, Operation] = {
    "+": add,
    "-": subtract,
    ".*": times,
    "./": divide,
    ".\\": lambda a, b: divide(b, a),
    ".^": power,
    "*": product,
    "/": _quotient,
    "\\": solve,
    "^": _matrix_power,
    "<": _infix(np.less, "<"),
    "<=": _infix(np.less_equal, "<="),
    ">": _infix(np.greater, ">"),
    ">=": _infix(np.greater_equal, ">="),
    "==": equal,
    "~=": _infix(np.not_equal, "!="),
    "&": both,
    "&&": both,
    "|": either,
    "||": either,
}
UNARY: dict[str, Operation] = {
    "+": array,
    "-": lambda a: -a if is_model(a) else each(np.negative, terms.negative)(a),
    "~": each(np.logical_not, terms.negation),
}
_ON_MODELS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


def binary(symbol: str, a: Any, b: Any) -> Any:
    if symbol[-1] in "+-*/\\^" and any(isinstance(value, Integers) and value.dtype != bool for value in (a, b)):
        raise MatlabError("arithmetic on integer types is not supported; convert them with double")
    if not (is_model(a) or is_model(b)):
        return _BINARY[symbol](a, b)
    spend(0, 50_000)
    if symbol == "^" and is_model(a) and abs(whole(b)) * order_of(a) <= MAX_ORDER and abs(whole(b)) <= MAX_ORDER:
        return a ** whole(b)
    if symbol not in _ON_MODELS or order_of(a) + order_of(b) > MAX_ORDER:
        raise MatlabError(f"linear models have + - * / and ^, up to the order {MAX_ORDER}")
    return _ON_MODELS[symbol](*(value if is_model(value) else scalar(value) for value in (a, b)))


def order_of(model: Any) -> int:
    if not is_model(model):
        return 0
    return len(model.A) if hasattr(model, "A") else max(len(model.num[0][0]), len(model.den[0][0])) - 1


def span(*parts: Any) -> np.ndarray:
    """first:last or first:step:last"""
    first, step, last = scalar(parts[0]), scalar(parts[1]) if len(parts) == 3 else 1.0, scalar(parts[-1])
    if step == 0 or (last - first) * step < 0:
        return np.zeros((1, 0))
    if not math.isfinite(steps := (last - first) / step):
        raise MatlabError("a range must be finite")
    slack = 4 * np.finfo(float).eps * max(abs(first), abs(last))
    reaches_last = abs(first + round(steps) * step - last) <= slack
    values = first + step * np.arange(*reserve((round(steps) if reaches_last else math.floor(steps)) + 1))
    values[-1] = last if reaches_last else values[-1]
    return values[None]


def join(parts: Sequence[Any], axis: int) -> Any:
    """[a; b] for axis 0, [a, b] for axis 1."""
    if len(parts) == 1:
        return parts[0]
    if parts and axis == 1 and all(isinstance(part, str) for part in parts):
        spend(sum(map(len, parts)))
        return "".join(parts)
    filled = [part for part in parts if array(part).size]
    spend(sum(part.size for part in filled))
    filled = [part.reshape(part.shape + (1,) * (axis + 1 - part.ndim)) for part in filled]
    if len({part.shape[:axis] + part.shape[axis + 1 :] for part in filled}) > 1:
        raise MatlabError(f"the {'rows' if axis == 0 else 'parts'} of a matrix have sizes that do not match")
    return tidy(np.concatenate(filled, axis)) if filled else np.zeros((0, 0))
