"""A run gives what the user's Python gives: its traces are checked along the way, and follow what the code reads."""

import contextlib
import dataclasses
import functools
import math
import random
import types

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.interpolate import interp1d

import loopwright as lw
from loopwright import blocks as b
from loopwright.diagrams.assembly.claims import Claim
from loopwright.errors import LoopwrightWarning


def late(u, edge=50.0):
    """Its trace is 0 everywhere, since no tracer is `True`."""
    return 1.0 if (float(u) > edge) is True else 0.0


def truncated(u):
    valve = np.where(np.array([u, -u]) > 50, 1, 0)
    valve[valve > 0] = 0.5
    return valve[0]


def in_a_narrow_branch(u):
    if 70.5 < u < 71.5:
        return 1.0 if u.__class__ is np.float64 else 0.0
    return 0.0


TABLE = interp1d([50, 51], [1, 1])


def caught(u):
    try:
        return TABLE(u)
    except ValueError:
        return 0.0


def suppressed(u):
    with contextlib.suppress(ValueError):
        return TABLE(u)
    return 0.0


HELPERS = {"caught": caught, "suppressed": suppressed}


@pytest.mark.parametrize(
    "function",
    [
        lambda u: late(u),
        truncated,
        in_a_narrow_branch,
        lambda u: 1e-15 * late(u),
        lambda u: HELPERS["caught"](u),
        lambda u: HELPERS["suppressed"](u),
        lambda u: (min(u, 50.0) >= 50) + (min(u, 60.0) >= 60),
    ],
)
@pytest.mark.parametrize("sample_time", [None, 1.0])
def test_code_that_departs_from_its_trace_late_runs_in_python(wired, function, sample_time):
    d = wired({"t": b.Clock(), "f": b.Function(function, sample_time=sample_time)}, "t f")
    for _ in range(2):
        result = d.simulate(times=np.arange(101.0))
        assert result["f"].tolist() == [float(function(t)) for t in result.t]
        assert list(result.python_blocks) == ["f"]


def test_a_branch_that_only_a_later_run_takes_is_checked_then(wired):
    d = wired({"u": b.Constant(0.0), "x": b.ODE(lambda t, x, u: late(u), 0.0)}, "u x")
    assert not d.simulate(1.0).python_blocks
    d.set("u", value=60.0)
    assert_allclose(d.simulate(1.0)["x"][-1], 1)


def test_what_has_been_checked_is_not_checked_again(wired, monkeypatch):
    d = wired({"x": b.ODE(lambda t, x: -x if t > 1 else max(x, 0.5), 1.0)})
    d.simulate(3.0)
    monkeypatch.setattr(Claim, "fault", lambda *args, **kwargs: pytest.fail("checked again"))
    assert_allclose(d.simulate(3.0)["x"][-1], math.exp(-1), rtol=1e-6)


def test_a_block_in_an_algebraic_loop_is_checked(wired):
    d = wired({"t": b.Clock(), "f": b.Function(lambda y, u: 0.5 * y + late(u))}, "t f.u", "f f.y")
    assert_allclose(d.simulate(times=[10, 100])["f"], [0, 2])


def test_a_wide_state_is_checked(wired):
    d = wired({"x": b.ODE(lambda t, x: late(t) - x, np.zeros(64))})
    assert_allclose(d.simulate(51.0)["x"][-1], 1 - math.exp(-1), rtol=1e-5)


def test_a_continued_run_is_checked(wired):
    d = wired({"x": b.ODE(lambda t, x: 1 + late(t), 0.0)})
    first = d.simulate(40.0)
    second = d.simulate(60.0, initial=first)
    assert (list(first.python_blocks), list(second.python_blocks), second.t[0]) == ([], ["x"], 40)
    assert_allclose(second["x"][-1], 70, rtol=1e-6)


def test_a_stepped_run_is_checked_and_keeps_its_inputs_and_its_own_blocks(wired):
    d = wired({"u": b.Inport(), "x": b.ODE(lambda t, x, u: u + late(t), 0.0)}, "u x")
    run, value = d.start(times=np.arange(0, 71.0, 10)), np.zeros(1)
    d.set("x", rhs=lambda t, x, u: -1.0)
    d.simulate(1.0)
    for k in range(7):
        value[0] = k
        run.step(10.0, {"u": value})
    assert_allclose(run.result["x"], [0, 0, 10, 30, 60, 100, 160, 230], rtol=1e-6)
    assert list(run.result.python_blocks) == ["x"]


def test_a_linearization_is_checked_at_its_point(wired):
    d = wired({"u": b.Inport(), "x": b.ODE(lambda t, x, u: u - (1 + late(x)) * x, 0.0), "y": b.Outport()}, "u x y")
    assert_allclose([d.linearize(at={"x": x}).A[0, 0] for x in (1.0, 60.0)], [-1, -2], rtol=1e-6)


def test_a_domain_error_is_not_hidden_by_a_comparison(wired):
    for rhs in (lambda t, x: 1.0 if math.sqrt(50 - x) > 0 else 5.0, lambda t, x: max(1.0, -math.log(50 - t))):
        with pytest.raises(lw.SimulationError, match=r"ValueError: (math domain error|expected a \w+ input)"):
            wired({"x": b.ODE(rhs, 0.0)}).simulate(100.0)


def test_rounding_is_no_disagreement(wired):
    a = 1e9 * (np.random.default_rng(0).normal(size=(9, 9)) - 5 * np.eye(9))
    rest = a @ np.ones(9)
    d = wired({"x": b.ODE(lambda t, x: a @ x - rest, np.zeros(9))})
    assert not d.simulate(1.0, solver="stiff").python_blocks


def test_the_side_effects_of_a_repeated_run_count_once(wired):
    def ticks(backend):
        log = []
        blocks = {"f": b.Function(lambda t: late(t), sample_time=1.0), "log": b.Function(lambda u: log.append(u) or u)}
        wired(blocks, "f log").simulate(60.0, backend=backend)
        return log

    assert ticks("native") == ticks("python")


def test_effects_that_cannot_be_undone_are_reported(wired, capsys):
    blocks = {"f": b.Function(lambda t: late(t), sample_time=10.0), "log": b.Function(lambda u: print(u) or u)}
    with pytest.warns(LoopwrightWarning, match="log wrote"):
        wired(blocks, "f log").simulate(60.0)


def test_a_value_that_another_block_changes_during_the_run_is_seen(wired):
    p = {"k": 0.0}
    setter = b.Function(lambda t: p.update(k=float(t >= 5)) or 0.0, sample_time=1.0)
    result = wired({"set": setter, "x": b.ODE(lambda t, x: p["k"], 0.0)}).simulate(8.0)
    assert_allclose(result["x"][-1], 3)


def test_noise_from_a_library_is_drawn_at_each_tick(wired):
    d = wired({"f": b.Function(lambda t: stats.norm.rvs() if t > 50 else 0.0, sample_time=1.0)})
    assert len(set(d.simulate(60.0)["f"][51:])) == 10


@pytest.mark.parametrize("size", [200_000, 1_200_000])
def test_tracing_leaves_large_arrays_alone(wired, size):
    memory = np.zeros(size)

    def latch(t):
        if t > 500:
            memory[0] = 1.0
        return memory[0]

    assert not wired({"f": b.Function(latch, sample_time=1.0)}).simulate(3.0)["f"].any()
    assert memory.flags.writeable


@pytest.mark.parametrize("opaque", [False, True])
def test_changes_between_steps_act_as_in_python(wired, opaque):
    def stepped(backend):
        p = types.SimpleNamespace(k=1.0, squares=False, until=99.0)

        def rhs(t, x, u):
            k = getattr(p, "k", 0.0) if opaque else p.k
            return (t < p.until) * k - (u * u if p.squares else u)

        blocks = {"x": b.ODE(rhs, 0.0, crossing=lambda t, x, u: np.sin(2 * t + 1)), "late": b.TransportDelay(1.5)}
        blocks["sum"] = b.SampledFunction(lambda t, x, u: x + p.k * u, 0.0, sample_time=0.5)
        run = wired(blocks, "x late x", "x sum").start(backend=backend, stop=8.0, record_step=0.25)
        for change in [{}, {"k": 2.0}, {"k": 0.5}, {}, {"squares": True}, {"until": 5.3}, {"k": 3.0}, {}]:
            vars(p).update(change)
            run.step(1.0)
        return run.result

    native, python = stepped("native"), stepped("python")
    assert not native.python_blocks
    assert_allclose(native.t, python.t)
    assert_allclose(native["x"], python["x"], atol=1e-5)
    assert_allclose([event.time for event in native.events], [event.time for event in python.events])
    # At the tick where a step ends, the update may be worked out before the change or after it.
    assert_allclose(native["sum"][:5], python["sum"][:5], atol=1e-5)


@dataclasses.dataclass(unsafe_hash=True)
class Species:
    mass: float = 1.0


class Heavy:
    mass = 2.0


def _hiding_places():
    key, table, swapped, recast, base = Species(), np.ones(3, [("k", float)]), Species(), Species(), np.ones(3)
    masses, row, view, compared = {key: 1.0}, table[1], base[:1], Species()
    view.flags.writeable = False
    partial = functools.partial(lambda t, x, k: k, k=1.0)
    del recast.mass
    yield lambda t, x: sum(s.mass for s in masses), lambda: setattr(key, "mass", 2.0)
    yield lambda t, x: row["k"], lambda: table["k"].fill(2.0)
    yield partial, lambda: partial.keywords.update(k=2.0)
    yield lambda t, x: swapped.mass, lambda: setattr(swapped, "__dict__", {"mass": 2.0})
    yield lambda t, x: recast.mass, lambda: setattr(recast, "__class__", Heavy)
    yield lambda t, x: view[0], lambda: base.fill(2.0)
    yield lambda t, x: 1.0 + (compared != Species()), lambda: setattr(compared, "mass", 3.0)


@pytest.mark.parametrize(("rhs", "change"), list(_hiding_places()))
def test_no_value_goes_stale(wired, rhs, change):
    d = wired({"x": b.ODE(rhs, 0.0)})
    assert_allclose(d.simulate(1.0)["x"][-1], 1)
    change()
    assert_allclose(d.simulate(1.0)["x"][-1], 2)


def test_a_blocks_initial_state_is_read_anew_and_its_steps_need_no_new_trace(wired, monkeypatch):
    p = {"x0": 1.0}

    class Decay(b.Block):
        k: float = 1.0
        input_ports = ()

        def initial_state(self, setup):
            return b.State(x=p["x0"])

        def output(self, t, s):
            return s.x

        def derivative(self, t, s):
            return -self.k * s.x

    d = wired({"x": Decay()})
    d.simulate(1.0)
    p["x0"] = 2.0
    run = d.start()
    monkeypatch.setattr(Claim, "is_outdated", lambda *args, **kwargs: pytest.fail("traced again"))
    run.step(1.0)
    assert_allclose(run["x"], 2 / math.e, rtol=1e-6)


@pytest.mark.parametrize(
    "rhs",
    [
        lambda y, t: t - y,
        lambda y, t0: t0 - y,
        lambda c, time, k=1.0: time - k * c,
        lambda t, y: t - y,
        lambda x, y: x - y,
    ],
)
def test_the_state_may_come_before_time(wired, rhs):
    assert_allclose(wired({"y": b.ODE(rhs, 0.0)}).simulate(2.0)["y"][-1], 1 + math.exp(-2), rtol=1e-6)


FORMS = [
    "({a} + {b})",
    "({a} - {b})",
    "({a} * {b} / 7)",
    "({a} if {b} > {c} else {c})",
    "(({a} > {b}) + ({b} > {c})) * 1.0",
    "(({a} > {b}) is True) * 1.0",
    "min({a}, {b})",
    "max({a}, {b}, {c})",
    "float({a})",
    "int({a})",
    "round({a}, 1)",
    "round(float({a}), 1)",
    "abs({a})",
    "({a} % 3)",
    "({a} // 2)",
    "math.floor(math.log10(abs({a}) * 100 + 10))",
    "math.atan2(int({a}), -1)",
    "np.sign({a})",
    "np.clip({a}, -1, 2)",
    "np.where({a} > {b}, {a}, {c}) * 1.0",
    "np.interp({a}, [0, 0, 2, 2, 5], [1, 2, 3, 0, 4])",
]


def _expression(draw, depth):
    if not depth:
        return draw.choice(["u", "u", "(t / 20)", "(9 - t / 4)", "7.5", "2"])
    return draw.choice(FORMS).format(**{name: _expression(draw, draw.randrange(depth)) for name in "abc"})


@pytest.mark.parametrize("seed", range(8))
def test_the_backends_agree_on_generated_code(wired, seed):
    draw = random.Random(seed)
    texts = {f"f{k}": _expression(draw, 3) for k in range(6)}
    blocks = {name: b.Function(eval(f"lambda t, u: {text}"), sample_time=1.0) for name, text in texts.items()}
    blocks["u"] = b.Function(lambda t: (t - 30) / 4, sample_time=1.0)
    d = wired(blocks, *(f"u {name}" for name in texts))
    native, python = (d.simulate(80.0, backend=backend) for backend in ("native", "python"))
    for name, text in texts.items():
        assert_allclose(native[name], python[name], rtol=1e-12, atol=1e-12, err_msg=text)
    assert len(native.python_blocks) < len(texts)
