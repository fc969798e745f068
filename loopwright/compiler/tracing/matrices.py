"""Products and solves of matrices, while tracing."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from loopwright.compiler.tracing.numpy_rules import rule, where
from loopwright.compiler.tracing.tracer import Tracer, Untraceable, apply, is_boolean, plain, recorder_of, traced


def stand_in(value: Any) -> Any:
    """What traced code gets in place of an object of another library that it names."""
    return value


def _is_zero(value: Any) -> bool:
    return type(value) is not Tracer and value == 0


def _nonzero(matrix: np.ndarray) -> np.ndarray:
    if matrix.dtype != object:
        return matrix != 0
    return np.array([not _is_zero(value) for value in matrix.flat], dtype=bool).reshape(matrix.shape)


@rule(np.matmul)
def matmul(a: Any, b: Any) -> Any:
    """Leaves out the products with exact zeros, so that sparse matrices give sparse programs."""
    a, b = (np.asarray(m) if isinstance(m, np.ndarray) else plain(m) for m in (a, b))
    if not (1 <= a.ndim <= 2 and 1 <= b.ndim <= 2) or a.shape[-1] != b.shape[0]:
        raise ValueError(f"cannot multiply arrays of shapes {a.shape} and {b.shape}")
    left, right = np.atleast_2d(a), b if b.ndim == 2 else b[:, None]
    in_left, in_right = _nonzero(left), _nonzero(right)
    product = np.empty((left.shape[0], right.shape[1]), dtype=object)
    for i, j in np.ndindex(product.shape):
        terms = [apply("mul", left[i, k], right[k, j]) for k in np.flatnonzero(in_left[i] & in_right[:, j])]
        product[i, j] = functools.reduce(functools.partial(apply, "add"), terms) if terms else 0.0
    result = traced(product.reshape(a.shape[:-1] + b.shape[1:]))
    return result != 0 if all(m.size and all(map(is_boolean, m.flat)) for m in (a, b)) else result


@rule(np.dot)
def dot(a: Any, b: Any) -> Any:
    return a * b if plain(a).ndim == 0 or plain(b).ndim == 0 else matmul(a, b)


@rule(np.linalg.solve)
def solve(a: Any, b: Any) -> Any:
    """Gaussian elimination, with the row exchanges of partial pivoting written as selections."""
    if recorder_of(a) is None:
        return matmul(np.linalg.inv(np.asarray(a).astype(float)), b)
    n = len(a)
    rows = [traced(row) for row in np.column_stack([plain(a), plain(b)])]
    if n > 12:
        raise Untraceable("it solves a linear system of more than 12 equations")
    for k in range(n):
        for i in range(k + 1, n):
            if not _is_zero(rows[i][k]):
                swap = abs(rows[i][k]) > abs(rows[k][k])
                rows[k], rows[i] = where(swap, rows[i], rows[k]), where(swap, rows[k], rows[i])
        for i in range(k + 1, n):
            if not _is_zero(rows[i][k]):
                rows[i] = rows[i] - rows[i][k] / rows[k][k] * rows[k]
    solution: dict[int, Any] = {}
    for k in reversed(range(n)):
        solution[k] = (rows[k][n:] - sum(rows[k][j] * known for j, known in solution.items())) / rows[k][k]
    return traced(np.array([plain(solution[k]) for k in range(n)]).reshape(plain(b).shape))


@rule(np.linalg.inv)
def inv(a: Any) -> Any:
    return solve(a, np.eye(len(a)))
