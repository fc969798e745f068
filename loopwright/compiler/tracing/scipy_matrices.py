"""SciPy's sparse matrices and linear solvers, in forms that take tracers."""

from __future__ import annotations

import functools
import operator
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from loopwright.compiler.tracing import matrices
from loopwright.compiler.tracing.matrices import Entries, sparse_product
from loopwright.compiler.tracing.tracer import TracedArray, Untraceable, plain, recorder_of, traced

LARGEST_INVERTED = 2000  # a solver's factors are turned into the dense inverse
# What reads a sparse matrix without handing out a part that could be changed.
_READERS = {"shape", "ndim", "nnz", "size", "dtype", "format", "T", "transpose", "copy", "astype", "asformat"}
_READERS |= {"toarray", "diagonal", "sum", "trace", "multiply", "power", "max", "min", "maximum", "minimum"}
_READERS |= {f"to{form}" for form in ("csr", "csc", "coo", "dia", "bsr", "lil", "dok")}


def _is_sparse(value: Any) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def _original(value: Any) -> Any:
    """As SciPy would get it in a direct call."""
    if type(value) in (list, tuple):
        return type(value)(map(_original, value))
    if isinstance(value, TracedArray) and not recorder_of(value):
        return np.array(value.tolist())
    return value._matrix if isinstance(value, Sparse) else value


def _forwarded(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*args: Any, **kwargs: Any) -> Any:
        return for_tracing(function(*_original(args), **{name: _original(value) for name, value in kwargs.items()}))

    return call


class Operator(NDArrayOperatorsMixin):
    """A sparse matrix that holds signals. It is known by what it and its transpose do to a dense matrix.

    is_matrix: whether * is the product of matrices, as it is for a csr_matrix but not for a csr_array.
    """

    __array_ufunc__: Any = None  # so that arrays and tracers leave their operators to it
    ndim = 2

    def __init__(self, shape: Any, is_matrix: bool, times: Callable[[Any], Any], transposed: Callable[[], Any]) -> None:
        vars(self).update(shape=shape, _is_matrix=is_matrix, _times=times, _transposed=transposed)

    def __setattr__(self, *args: Any) -> Any:
        raise Untraceable("it changes a sparse matrix in place")

    __setitem__ = __iadd__ = __isub__ = __imul__ = __itruediv__ = __imatmul__ = __setattr__

    def __getattr__(self, name: str) -> Any:
        if name == "T":
            return self._transposed()
        if name.startswith("_"):
            raise AttributeError(name)
        if name in ("tocsr", "tocsc", "copy"):
            return lambda: self
        raise Untraceable(f"it uses .{name} of a sparse matrix")

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other := for_tracing(other), Operator):
            shape = self.shape[0], other.shape[1]
            return Operator(shape, self._is_matrix, lambda x: self @ (other @ x), lambda: other.T @ self.T)
        other = plain(other)
        if not 1 <= other.ndim <= 2 or len(other) != self.shape[1]:
            raise ValueError(f"cannot multiply arrays of shapes {self.shape} and {other.shape}")
        return traced(plain(self._times(traced(other.reshape(len(other), -1)))).reshape(-1, *other.shape[1:]))

    def __rmatmul__(self, other: Any) -> Any:
        return for_tracing(other) @ self if _is_sparse(other) else (self.T @ plain(other).T).T

    def dot(self, other: Any) -> Any:
        return self * other if _is_scalar(other) else self @ other

    def __mul__(self, other: Any) -> Any:
        if _is_scalar(other):
            return Operator(self.shape, self._is_matrix, lambda x: other * (self @ x), lambda: self.T * other)
        if not self._is_matrix:
            raise Untraceable("it multiplies a sparse array by signals, entry by entry")
        return self @ other

    def __rmul__(self, other: Any) -> Any:
        return other @ self if self._is_matrix and not _is_scalar(other) else self * other

    def __truediv__(self, other: Any) -> Any:
        if not _is_scalar(other):
            raise Untraceable("it divides a sparse matrix by an array")
        return self * (1 / other)

    def __neg__(self) -> Any:
        return self * -1.0

    def __add__(self, other: Any) -> Any:
        if not isinstance(other := for_tracing(other), Operator) or other.shape != self.shape:
            raise Untraceable("it adds a sparse matrix and something else")
        return Operator(self.shape, self._is_matrix, lambda x: self @ x + other @ x, lambda: self.T + other.T)

    def __sub__(self, other: Any) -> Any:
        return self + -other


def _is_scalar(value: Any) -> bool:
    return np.ndim(value) == 0


def _on_numbers(name: str, reflected: bool = False) -> Callable[..., Any]:
    """An operator that is SciPy's own, unless signals are involved."""
    special = f"__{'r' * reflected}{name}__"

    def method(self: Sparse, *others: Any) -> Any:
        if reflected and type(others[0]) is Operator:
            return NotImplemented
        if recorder_of(*others) or any(type(other) is Operator for other in others):
            return getattr(Operator, special)(self, *others)
        return _forwarded(getattr(operator, name))(*((*others, self) if reflected else (self, *others)))

    return method


class Sparse(Operator):
    """A sparse matrix of numbers."""

    def __init__(self, matrix: Any) -> None:
        vars(self).update(_matrix=matrix, _is_matrix=sys.modules["scipy.sparse"].isspmatrix(matrix))

    def _times(self, right: Any) -> Any:
        entries = self._matrix.tocsr()
        rows = np.repeat(np.arange(entries.shape[0]), np.diff(entries.indptr))
        return sparse_product(Entries(rows, entries.indices, entries.data, entries.shape[0]), plain(right))

    def __getattr__(self, name: str) -> Any:
        if name not in _READERS:
            return super().__getattr__(name)
        value = getattr(self._matrix, name)
        return _forwarded(value) if callable(value) else for_tracing(value)

    __matmul__, __rmatmul__ = _on_numbers("matmul"), _on_numbers("matmul", True)
    __mul__, __rmul__ = _on_numbers("mul"), _on_numbers("mul", True)
    __add__, __radd__ = _on_numbers("add"), _on_numbers("add", True)
    __sub__, __rsub__ = _on_numbers("sub"), _on_numbers("sub", True)
    __truediv__, __pow__ = _on_numbers("truediv"), _on_numbers("pow")
    __neg__, __abs__, __getitem__ = _on_numbers("neg"), _on_numbers("abs"), _on_numbers("getitem")
    __eq__, __ne__ = _on_numbers("eq"), _on_numbers("ne")


def _diagonals(is_matrix: bool, diagonals: Any, offsets: Any = 0, shape: Any = None, format: Any = None) -> Operator:
    """`diags` of signals."""
    if np.ndim(offsets) == 0:
        diagonals, offsets = [diagonals if np.ndim(diagonals[0]) == 0 else diagonals[0]], [offsets]
    parts = [np.atleast_1d(plain(diagonal)) for diagonal in diagonals]
    height, width = shape or (len(parts[0]) + abs(offsets[0]),) * 2
    lines = [np.arange(max(0, -offset), min(height, width - offset)) for offset in offsets]
    rows, columns = np.concatenate(lines), np.concatenate([line + offset for line, offset in zip(lines, offsets)])
    values = np.concatenate([np.broadcast_to(p[: len(line)], len(line)) for p, line in zip(parts, lines, strict=True)])

    def of_entries(rows: Any, columns: Any, shape: tuple[int, int]) -> Operator:
        order = np.lexsort((columns, rows))
        left = Entries(rows[order], columns[order], values[order], shape[0])
        transposed = functools.partial(of_entries, columns, rows, shape[::-1])
        return Operator(shape, is_matrix, lambda right: sparse_product(left, plain(right)), transposed)

    return of_entries(rows, columns, (height, width))


def _triangle(a: Any, lower: bool) -> Any:
    return traced(np.where(np.tri(len(a), dtype=bool) if lower else np.tri(len(a), dtype=bool).T, plain(a), 0.0))


def _cho_solve(factors: Any, b: Any) -> Any:
    root = _triangle(*factors).T if factors[1] else _triangle(*factors)
    return matrices.solve(root, matrices.solve(root.T, b))


# For signals in the matrix. Any option that these lack sends the code to Python.
_RULES: dict[str, Callable[..., Any]] = {
    "solve": matrices.solve,
    "inv": matrices.inv,
    "det": matrices.det,
    "cholesky": lambda a, lower=False: matrices.cholesky(a, upper=not lower),
    "cho_factor": lambda a, lower=False: (matrices.cholesky(a, upper=not lower), lower),
    "cho_solve": _cho_solve,
    "solve_triangular": lambda a, b, *, lower=False: matrices.solve(_triangle(a, lower), b),
    "diags": functools.partial(_diagonals, True),
    "diags_array": functools.partial(_diagonals, False),
}
# Where the right-hand side stands among the arguments.
_SOLVERS = dict.fromkeys(("solve", "cho_solve", "lu_solve", "solve_triangular", "spsolve"), 1) | {"solve_banded": 2}


def _with_rules(function: Callable[..., Any], rule: Callable[..., Any] | None, right: int | None) -> Callable[..., Any]:
    def call(*args: Any, **kwargs: Any) -> Any:
        if not recorder_of(*args):
            return _forwarded(function)(*args, **kwargs)
        if right is not None and not recorder_of(*args[:right]) and 1 < len(args[right]) <= LARGEST_INVERTED:
            given = [*args[:right], np.eye(len(args[right])), *args[right + 1 :]]
            return matrices.matmul(_forwarded(function)(*given, **kwargs), args[right])
        if rule is None:
            raise Untraceable(f"it calls {function.__name__}")
        return rule(*args, **{name: value for name, value in kwargs.items() if name != "check_finite"})

    return call


class _Factors:
    """What `splu` gives."""

    def __init__(self, factors: Any) -> None:
        self.shape, self.solve = factors.shape, _with_rules(factors.solve, None, 0)


def for_tracing(value: Any) -> Any:
    if _is_sparse(value):
        return Sparse(value) if value.ndim == 2 else value
    if type(value).__name__ == "SuperLU":
        return _Factors(value)
    module, name = (str(getattr(value, attribute, "")) for attribute in ("__module__", "__name__"))
    if module.startswith("scipy.sparse") or (
        module.startswith("scipy.linalg") and (name in _RULES or name in _SOLVERS)
    ):
        is_known = not module.startswith("scipy.sparse.linalg") or name in _SOLVERS
        return _with_rules(value, _RULES.get(name) if is_known else None, _SOLVERS.get(name)) if name else value
    return value
