"""Both sides of each `if` run once, and the trace gives what Python gives."""

import bisect
import collections
import dataclasses
import functools
import itertools
import math
import random

import numpy as np
import pytest
from numpy.testing import assert_allclose

from loopwright.compiler.tracing import capture as capturing
from loopwright.compiler.tracing.capture import capture_with_marks
from loopwright.compiler.tracing.rebinding import rebound
from loopwright.compiler.tracing.tracer import Untraceable

N = 12  # more `if`s in a row than can be followed path by path
POINTS = np.random.default_rng(0).uniform(-2, 2, (60, N))
BASE = np.arange(1.0, N + 1)
Flow = collections.namedtuple("Flow", "rate heat")


def traced(function, n=N):
    copy = rebound(function)
    return capture_with_marks(lambda u: np.hstack(copy(u)), n)[0]


def assert_agrees(function, points=POINTS):
    """Where the function raises, the trace gives NaN."""
    for point, got in zip(points, traced(function).interpret(points.T).T):
        try:
            expected = np.hstack(function(point.copy())).astype(float)
        except (AssertionError, ValueError, LookupError, NameError):
            expected = np.nan
        assert_allclose(got, expected, rtol=1e-13, atol=1e-14)


@pytest.fixture
def one_path(monkeypatch):
    monkeypatch.setattr(capturing, "MAX_PATHS", 1)


def limited(v, low=-1.0, *, high=1.0):
    if v < low:
        return low
    if v > high:
        return high
    return v


class Valve:
    def __init__(self, opening):
        self.opening = opening if opening > 0 else 0.0

    @property
    def area(self):
        return self.opening**2 if self.opening < 1 else 1.0

    def flow(self, drop):
        if drop < 0:
            self.opening = self.opening / 2
            return -self.area * math.sqrt(-drop)
        return self.area * math.sqrt(drop)


class CheckValve(Valve):
    def flow(self, drop):
        return super().flow(drop) if drop > 0.5 else 0


@dataclasses.dataclass
class Tank:
    level: float
    spill: float = 0.0


def objects(x):
    valves = [(CheckValve if k % 2 else Valve)(v) for k, v in enumerate(x)]
    return [valve.flow(drop) + valve.opening for valve, drop in zip(valves, x[::-1])]


def containers(x):
    dx, rates, totals, tanks = np.zeros(N), [], {"in": 0, "out": 0.0}, [Tank(v) for v in x]
    tail = dx[1:]
    for k, v in enumerate(x):
        if v > 1:
            dx[k] += v
            rates.append(2 * v)
            totals["in"] += 1
            tanks[k].spill = v - 1
        elif -1 < v <= 0 or (v > 0.5 and not x[k - 1] > 0):
            tail[: k + 1] -= 0.5
            rates += [0]
        else:
            rates.extend(w for w in [v])
            totals.update(out=totals["out"] - v)
    return [dx, *rates, *totals.values(), *(tank.spill for tank in tanks)]


def loops(x):
    total, k = 0.0, 0
    while k < N:
        k += 1
        if x[k - 1] < -1:
            continue
        for j in range(3):
            if x[j] > x[k - 1]:
                break
            total += j
        else:
            total *= 0.9
    for first, v in enumerate(x):
        if v > 1.5:
            return [total, first, x[first]]
    return [total, -1, 0]


def newton(x):
    roots = []
    for square in 1 + x * x:
        root, rounds = 1.0, 0
        while abs(root * root - square) > 1e-6 and rounds < 8:
            root, rounds = (root + square / root) / 2, rounds + 1
        roots += [root, rounds]
    return roots


def modes(x):
    powers = []
    for v in x:
        mode, flow = ("heat", Flow(v, 1)) if v > 0 else ("cool", Flow(0.0, -v))
        gain = None if v < -1 else 2.0
        powers.append((flow.rate if mode == "heat" else flow.heat) * (1 if gain is None else gain))
    return powers


def closures(x):
    count = 0

    def above(v, *limits, **options):
        nonlocal count
        low, *_, high = limits
        if low < v < high:
            count += options["step"]
        return v > high

    with np.errstate(all="ignore"):
        flags = [above(v, *(-1, 0, 1), step=2) for v in x]
    return [count, *flags, sum(map(lambda v: v if v > 0 else 0, x))]  # noqa: C417


def generators(x):
    def excesses():
        for v in x:
            yield v - 1 if v > 1 else 0.0

    tests = [any(v > 1.8 for v in x), all(v > -1.8 for v in x if v < 0), bool(x[0] > 0), int(x[1]) in (0, 1)]
    return [*excesses(), sum(v for v in x if v > 0), *tests, *{k: limited(v) for k, v in enumerate(x)}.values()]


def new_arrays(x):
    total = np.zeros(2)
    for v in x:
        if v > 0:
            parts = list()  # noqa: C408
            parts.append(v)
            step = np.array([parts[0], 1.0])
        else:
            step = -np.ones(2)
        step[1] *= 2
        total += step
    return [total, x / np.linalg.norm(x) if x[0] > 0 else x]


def copies_of_constants(x):
    rate, doubled, ramp, flags = BASE.copy(), 2 * BASE, np.linspace(0, 1, N), BASE[::-1].copy()
    doubled += x
    ramp[x > 0] = 3
    for k, v in enumerate(x):
        rate[k] *= v
        if v > 0:
            flags[k] = 0.0
    return [rate, doubled, ramp, flags]


def fail(message):
    raise ValueError(message)


def guards(x):
    results = []
    for v in x:
        assert v < 1.95, f"{v:.2f} is too high"
        if v < -1.95:
            fail(f"{v} is too low")
        if v < 0:
            gain = 1.0
        elif v >= 0:
            gain = 2.0
        results.append(gain * v)
    if x[0] > -1:
        sometimes = 3.0
    return [*results, sometimes if x[1] > 0 else 0]


GRID = np.arange(12.0).reshape(3, 4) ** 2


def indices(x):
    i, j, counts, shares = int(x[0] * 1.6), math.floor(x[1]), np.zeros(4), [0.0] * 4
    counts[j] += x[2]
    shares[j] = x[3]
    pair = [(1, 2.0), (3, 4.0)][int(x[4] > 0)]
    read = [GRID[i, j], GRID[i], GRID[:, j], GRID[i][j], x[j], {-2: 5.0, 0: 6.0, 1: x[5]}[j], BASE[x.astype(int)]]
    return [*read, counts, *shares, *pair]


def masks(x):
    y, z, wet = np.zeros(N), x.copy(), x > 0
    y[wet] = x[0] * BASE[wet] * np.sqrt(x[wet])
    y[~wet] = -np.exp(x[~wet]) / 2
    z[x > 1] += 3
    return [y, z, x[x < 0].sum(), np.sum(x[wet] ** 2), np.piecewise(x, [x < 0, x < -1], [lambda v: v * v, 3, np.sin])]


def searches(x):
    edges, whole = [-1.0, 0.0, 0.5], np.rint(x)
    places = [np.searchsorted(edges, whole[0]), bisect.bisect(edges, whole[1]), bisect.bisect_left(edges, whole[2])]
    return [*places, np.digitize(whole, edges), BASE[np.argmax(whole)], x[x.argmin()]]


def orders(x):
    extremes = [max(x, key=abs), min((v for v in x if v > 1.5), default=-1), max(v for v in x if v < -1)]
    profile = np.interp(x[:3], [-1.5, 0, 0.1, 1], x[4:8], right=7)
    return [*extremes, *sorted(x[:5], reverse=True), np.sort(x), np.median(x), np.count_nonzero(x > 0), profile]


def whole_arrays(x):
    pumps, is_on = np.zeros(N, dtype=int), np.array([False] * N)
    for k, v in enumerate(x):
        if v > 0:
            pumps[k], is_on[k] = 1.5 * v, 2
    return [pumps * x, ~is_on, is_on + is_on]


@dataclasses.dataclass(slots=True)
class Stream:
    flow: float

    def __add__(self, other):
        return Stream(self.flow + other.flow if other.flow > 0 else self.flow)

    def __getitem__(self, share):
        return share * self.flow if share > 0 else 0.0


def streams(x):
    total = Stream(0.0)
    for v in x:
        total = total + Stream(v)
        if total.flow > 3:
            total.flow -= total[v / 2]
    return [total.flow]


HELD = {"limit": functools.partial(limited, high=0.5), "exp": math.exp, "each": np.vectorize(limited)}
MERGED = [
    lambda x: [-v if v > 0.5 else -0.5 for v in x],
    lambda x: [limited(v, high=x[0]) + max(v, 0) * min(v, x[1], 1) for v in x],
    lambda x: [(v > 0 and v < 1 and v) or x[0] for v in x],
    lambda x: [*(HELD["exp"](HELD["limit"](v)) for v in x), HELD["each"](x)],
    objects,
    containers,
    loops,
    newton,
    modes,
    closures,
    generators,
    new_arrays,
    copies_of_constants,
    guards,
    indices,
    masks,
    searches,
    orders,
    whole_arrays,
    streams,
]


@pytest.mark.parametrize("function", MERGED, ids=lambda function: function.__name__)
def test_branches_merge(function, one_path):
    assert_agrees(function)


def aliased(x):
    a, b = np.zeros(2), np.ones(2)
    chosen = a if x[0] > 0 else b
    chosen[0] = x[1]
    return [a, b]


def aliased_and_changed(x):
    a, b = [0.0], [1.0]
    chosen = a if x[0] > 0 else b
    a[0] = x[1]
    return chosen


def resumed(x):
    values = iter(x[:4])
    for v in values:
        if v > 0:
            break
    return [sum(values)]


TUNING = {"gain": 1}


def overridden(x):
    if x[0] > 0:
        TUNING["gain"] = 2
    y = TUNING["gain"] * x[1]
    TUNING["gain"] = 1
    return [y]


def flagged(x):
    is_open = True if x[0] > 0 else False  # noqa: SIM210
    return [1.0 if is_open is True else 0.0]


@pytest.mark.parametrize(
    "function",
    [
        aliased,
        aliased_and_changed,
        resumed,
        overridden,
        flagged,
        lambda x: [np.mean([1.0, *(v for v in x[:4] if v > 0)]), len([v for v in x[:4] if v < 1])],
        lambda x: [sum(x[k] for k in range(2 if x[0] > 0 else 3))],
        lambda x: [x[:4][x[:4] > 0].size, np.cumsum(np.append(x[:4][x[:4] > 0], 1))[-1]],
        lambda x: [(np.sin, np.cos, abs)[int(x[0])](x[1])],
    ],
)
def test_what_cannot_be_merged_is_followed_path_by_path(function):
    assert_agrees(function)


def test_the_trace_grows_in_proportion_to_the_ifs(one_path):
    def size(n):
        lines = [f"    if x[{k}] > y:\n        y = y + 1\n    elif x[{k}] < -9:\n        return [y]" for k in range(n)]
        scope = {}
        exec("\n".join(["def f(x):\n    y = 0.0", *lines, "    return [y]"]), scope)
        trace, point = traced(scope["f"], n), np.random.default_rng(n).uniform(-9.02, n, n)
        assert trace.interpret(point).tolist() == scope["f"](point)
        return len(trace.instructions)

    assert size(300) < 3.1 * size(100)


def _statements(draw, depth, in_loop):
    def value():
        forms = ["a", "b", "x[i]", "x[{k}]", "y[{k}]", "z[{k}]", "d['p']", "o.level", "0.5", "2", "limited(a - x[{k}])"]
        return draw.choice(forms).format(k=draw.randrange(3))

    def test():
        form = draw.choice(["{} > {}", "{} <= {} < {}", "not {} < {}", "{} > {} and {} < {}", "{} < {} or {} > {}"])
        return form.format(*(value() for _ in range(4)))

    def block(head, in_loop=in_loop):
        return [head, *("    " + line for line in _statements(draw, depth - 1, in_loop))]

    lines = []
    for _ in range(draw.randint(1, 3)):
        kind, target = (
            draw.randrange(6 if depth else 2),
            draw.choice(["a", "b", "x[i]", "y[i]", "z[i]", "d['p']", "o.level"]),
        )
        if kind == 0:
            lines.append(f"{target} {draw.choice(['=', '+=', '-='])} {value()} * 0.7")
        elif kind == 1:
            lines.append(f"{target} = {value()} if {test()} else {value()}")
        elif kind == 2:
            lines += block(f"for i in range({draw.randint(1, 3)}):", True)
        elif kind == 3:
            ends = ["return [a, b, x, y, *z, d['p'], o.level]", "assert a < 1.5", *["break", "continue"] * in_loop]
            lines += [*block(f"if {test()}:"), f"    {draw.choice(ends)}"]
        else:
            lines += (
                block(f"if {test()}:") + block(f"elif {test()}:") * draw.randrange(2) + block("else:") * (kind == 5)
            )
    return lines


@pytest.mark.parametrize("seed", range(40))
def test_generated_programs(seed, one_path):
    draw = random.Random(seed)
    start = "a, b, i, y, z, d, o = x[3], x[4], 0, x[5:8] * 1, list(x[8:11]), {'p': x[11]}, Tank(x[3] * x[4])"
    body = itertools.chain([start], *(_statements(draw, 3, False) for _ in range(2)))
    scope = {"Tank": Tank, "limited": limited}
    exec("\n    ".join(["def f(x):", *body, "return [a, b, x, y, *z, d['p'], o.level]"]), scope)
    assert_agrees(scope["f"], POINTS[:30])


def swapped_twice(u):
    a, c = u[:2] * 1, u[:2] * 2
    if u[2] > 0:
        c = a
    if u[3] > 0:
        a, c = c, a
    a[1] = 7.0
    return [*a, *c]


def row_of_a_changed_matrix(u):
    matrix = np.outer(u[:2], u[2:4])
    row = matrix[int(u[4] > 0)]
    matrix[:, 0] += u[5]
    return row


def under_a_changed_mask(u):
    mask = u > 0
    chosen = u[mask]
    mask[0] = False
    return [chosen.sum()]


@pytest.mark.parametrize("function", [swapped_twice, under_a_changed_mask])
def test_a_change_reaches_the_names_that_it_reaches_in_numpy(function):
    assert_agrees(function)


def test_a_row_that_a_signal_picks_cannot_follow_a_change_to_its_matrix():
    with pytest.raises(Untraceable, match="another name"):
        traced(row_of_a_changed_matrix)
