"""The loops that carry out the operations of `algebra`, as LLVM IR.

All rest on adding multiples of rows to a row. That runs on vectors without reordering a sum, so the numbers do not
depend on the processor.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

from loopwright.compiler.tracing.writer import Value, Writer

PREFIX = "loopwright.matrix."
PARAMETERS = ("ptr",) * 5 + ("i64",) * 3  # the result, a, b, room for a copy of a, the pattern; rows, inner, columns
LANES, ROWS_AT_ONCE = 4, 4


def _accumulate(w: Writer, row: Value, weights: Value, rows: Value, count: Value, width: Value, stride: Value) -> None:
    """row += weights @ rows, where there are `count` rows of this width, a stride apart."""
    done: Value | int = 0
    for together in (ROWS_AT_ONCE, 1):
        with w.loop(done, count, together) as done:
            sources = [rows + (done + k) * stride for k in range(together)]
            j: Value | int = 0
            for lanes in (LANES, 1):
                factors = [weights[done + k].spread(lanes) for k in range(together)]
                with w.loop(j, width, lanes) as j:
                    total = row.load(j, lanes)
                    for factor, source in zip(factors, sources):
                        total += factor * source.load(j, lanes)
                    row[j] = total


def _copy(w: Writer, source: Value, target: Value, size: Value) -> None:
    with w.loop(0, size) as k:
        target[k] = source[k]


def _clear(w: Writer, target: Value, size: Value) -> None:
    with w.loop(0, size) as k:
        target[k] = 0.0


def _product(w: Writer, out: Value, a: Value, b: Value, *others: Value) -> None:
    rows, inner, columns = others[2:]
    with w.loop(0, rows) as i:
        _clear(w, row := out + i * columns, columns)
        w.call("accumulate", row, a + i * inner, b, inner, columns, columns)


def _sparse(w: Writer, out: Value, a: Value, b: Value, *others: Value) -> None:
    _, pattern, rows, _, columns = others
    left = rows + 1
    right = left + pattern.index(rows)

    def add_term(target: Value, weight: Value, value: Value) -> None:
        with w.when((weight != 0.0) | (value == value)):
            target[0] += weight * value

    with w.when(columns == 1), w.loop(0, rows) as i:
        out[i] = 0.0
        with w.loop(pattern.index(i), pattern.index(i + 1)) as p:
            add_term(out + i, a[pattern.index(left + p)], b[pattern.index(right + p)])
    with w.when(columns != 1), w.loop(0, rows) as i:
        _clear(w, row := out + i * columns, columns)
        with w.loop(pattern.index(i), pattern.index(i + 1)) as p:
            weight, source = a + pattern.index(left + p), b + pattern.index(right + p) * columns
            with w.when(weight[0] != 0.0):
                w.call("accumulate", row, weight, source, 1, columns, 0)
            with w.when(weight[0] == 0.0), w.loop(0, columns) as j:
                add_term(row + j, weight[0], source[j])


def _eliminate(w: Writer, a: Value, b: Value, n: Value, columns: Value) -> None:
    """Makes a upper triangular. Of two rows that change places one changes its sign, which keeps the determinant."""
    best = w.variable("i64")
    with w.loop(0, n) as k:
        best.set(k)
        with w.loop(k + 1, n) as i, w.when(abs(a[i * n + k]) > abs(a[best.get("i64") * n + k])):
            best.set(i)
        chosen = best.get("i64")
        for matrix, width in ((a, n), (b, columns)):
            with w.when(chosen != k), w.loop(0, width) as j:
                upper, lower = matrix + k * width, matrix + chosen * width
                upper[j], lower[j] = lower[j], -upper[j]
        pivot = a + (k * n + k)
        with w.loop(k + 1, n) as i, w.when((below := a + (i * n + k))[0] != 0.0):
            below[0] = -below[0] / pivot[0]
            w.call("accumulate", below + 1, below, pivot + 1, 1, n - k - 1, 0)
            w.call("accumulate", b + i * columns, below, b + k * columns, 1, columns, 0)


def _solve(w: Writer, out: Value, a: Value, b: Value, room: Value, *others: Value) -> None:
    n, columns = others[2:]
    _copy(w, a, room, n * n)
    _copy(w, b, out, n * columns)
    _eliminate(w, room, out, n, columns)
    with w.loop(0, n) as solved:
        i = n - solved - 1
        diagonal, row = room + (i * n + i), out + i * columns
        with w.loop(1, solved + 1) as j:
            diagonal[j] = -diagonal[j]
        w.call("accumulate", row, diagonal + 1, row + columns, solved, columns, columns)
        with w.loop(0, columns) as j:
            row[j] = (diagonal[0] != 0.0).choose(row[j], 0.0) / diagonal[0]  # NaN, which cannot be clipped away


def _det(w: Writer, out: Value, a: Value, b: Value, room: Value, *others: Value) -> None:
    n = others[2]
    _copy(w, a, room, n * n)
    _eliminate(w, room, out, n, n * 0)
    out[0] = 1.0
    with w.loop(0, n) as k:
        out[0] *= room[k * n + k]


def _cholesky(w: Writer, out: Value, a: Value, least: Value, *others: Value) -> None:
    n = others[2]
    with w.loop(0, n) as k:
        row, given = out + k * n, a + (k * n + k)
        _copy(w, given, row + k, n - k)
        with w.loop(0, k) as i:  # the row's zeros have room for the weights meanwhile
            row[i] = -out[i * n + k]
        w.call("accumulate", row + k, row, out + k, k, n - k, n)
        is_positive, root = row[k] > least[0] * abs(given[0]), row[k].apply("sqrt")
        with w.loop(0, n) as j:
            row[j] = (is_positive & (j + 1 > k)).choose(row[j] / root, 0.0)


def _absolute(w: Writer, out: Value, a: Value, *others: Value) -> None:
    with w.loop(0, others[3] * others[5]) as k:
        out[k] = abs(a[k])


_ROUTINES: dict[str, Callable[..., None]] = {
    PREFIX + routine.__name__[1:]: routine for routine in (_product, _sparse, _solve, _det, _cholesky, _absolute)
}


@functools.cache
def routine_source(name: str) -> str:
    """A module that defines the routine of this name."""
    parts = [f"declare double @llvm.{function}.f64(double)" for function in ("fabs", "sqrt")]
    parts.append(Writer.define("private void @accumulate", ("ptr",) * 3 + ("i64",) * 3, _accumulate))
    return "\n".join([*parts, Writer.define(f"void @{name}", PARAMETERS, _ROUTINES[name])])
