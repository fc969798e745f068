"""Native functions give what Python gives for the same source."""

import ctypes
import itertools
import math

import numpy as np
import pytest

from loopwright.compiler.tracing.jit import load_object
from loopwright.solvers.scheduler.compiler import build
from loopwright.solvers.scheduler.native import Doubles, Longs, Struct, native, struct

TABLE = np.arange(6.0).reshape(2, 3)


@struct
class Inner(Struct):
    total: float
    counts: Longs


@struct
class Outer(Struct):
    n: int
    inner: Inner


@native
def ordered(a: float, b: float) -> tuple[float, bool]:
    if a < b:
        return a, True
    return b, False


@native
def sample(data: Outer, given: Doubles, out: Doubles) -> int:
    a, b, i, j = given[0], given[1], int(given[2]), int(given[3])
    out[0], out[1], out[2], out[3] = i // j, i % j, i / j, abs(i) << 2 | 1
    out[4], out[5], out[6], out[7] = min(a, b), max(a, b, 0), a or b, a and i
    out[8] = out[9] = 1 if -1 < a <= b != 2 else -a
    out[10], out[11] = ordered(a, b)
    out[12] = (not a) + (a != a) + math.sqrt(abs(b)) ** 3 + TABLE[1, abs(j) % 3] * len(TABLE)
    widened = 0
    for k in range(i, -9, -2):
        if k == 1:
            continue
        widened += k / 4
        if widened > 2:
            break
    for item in (1, 2.5, 4):
        while data.n < item:
            data.n += 1
            data.inner.counts[data.n] += data.n
    data.inner.total, out[13] = widened, data.inner.counts[3]
    return a > 0


def test_it_means_what_it_means_in_python():
    module = load_object(build([sample]))
    function = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 4)(module.address("loopwright_sample"))
    numbers = [0.0, -2.5, 0.5, 2.0, math.nan, math.inf]
    for case in itertools.product(numbers, numbers, [-7, 0, 7], [-2, 3]):
        data, given, got, expected = Outer(), np.array(case, dtype=float), np.zeros(14), np.zeros(14)
        data.part("inner").allocate(np.int64, counts=5)
        inner = type("Inner", (), {"counts": [0] * 5})
        status = sample(type("Outer", (), {"n": 0, "inner": inner}), given.tolist(), expected)
        assert function(ctypes.addressof(data), given.ctypes.data, got.ctypes.data) == status
        np.testing.assert_array_equal([*got, data.inner.total], [*expected, inner.total])


@native
def allocates(data: Outer, given: Doubles, out: Doubles) -> int:
    return sum([1, 2])


@native
def truncates(data: Outer, given: Doubles, out: Doubles) -> int:
    data.n = given[0]
    return 0


@pytest.mark.parametrize("function", [allocates, truncates])
def test_what_is_outside_the_subset_is_refused(function):
    with pytest.raises(SyntaxError, match=function.__name__):
        build([function])
