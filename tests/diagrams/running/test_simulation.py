"""Compiling once, going on, stepping, and stopping."""

import _thread
import math
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pytest import approx
from scipy.special import j0

import loopwright as lw
from loopwright import blocks as b


@pytest.fixture
def sampled_loop(wired):
    blocks = {"r": b.Inport(1), "e": b.Sum("+-"), "k": b.Gain(2, sample_time=0.1), "late": b.UnitDelay()}
    return wired(blocks | {"x": b.Integrator()}, "r e.in1", "e k late x e.in2")


def by_hand(setpoints, gain=2):
    x = u = 0.0
    for r in setpoints:
        x, u = x + 0.1 * u, gain * (r - x)
    return x


def test_a_changed_parameter_compiles_nothing(sampled_loop):
    sampled_loop.simulate(1)
    assembly = sampled_loop._assembly
    for gain in (1, 0, 3.5):
        sampled_loop.set("k", k=gain)
        result = sampled_loop.simulate(1)
        assert not result.stats.compiled
        assert result["x"][-1] == approx(by_hand([1] * 10, gain))
    assert sampled_loop._assembly is assembly


def test_changes_of_shape_are_followed(sampled_loop):
    sampled_loop.simulate(1)
    sampled_loop.set("k", k=[1, 2])
    assert sampled_loop.simulate(1)["x"][-1] == approx([by_hand([1] * 10, gain) for gain in (1, 2)])
    sampled_loop.set("k", k=2, sample_time=0.5)
    assert sampled_loop.simulate(1)["x"][-1] == approx(1)


def test_a_variable_outside_a_users_function_is_read_again_for_each_run(wired):
    settings = {"k": 1.0, "square": False}
    d = wired({"x": b.ODE(lambda t, x: -settings["k"] * (x * x if settings["square"] else x), 1.0)})
    assert d.simulate(1)["x"][-1] == approx(math.exp(-1))
    settings["k"] = 2.0
    assert d.simulate(1)["x"][-1] == approx(math.exp(-2))
    settings["square"] = True
    assert d.simulate(1)["x"][-1] == approx(1 / 3)


def test_the_result_says_what_ran_in_python(wired):
    d = wired({"t": b.Clock(), "bessel": b.Function(lambda u: j0(u)), "x": b.Integrator()}, "t bessel x")
    result = d.simulate(1)
    line = test_the_result_says_what_ran_in_python.__code__.co_firstlineno + 1
    assert result.python_blocks == {"bessel": f"it calls j0 ({__file__}, line {line})"}
    assert result["x"][-1] == approx(0.9197304100897602)


def test_python_code_behind_a_hold_is_called_only_at_its_ticks(wired):
    calls = []
    blocks = {"t": b.Clock(), "slow": b.ZeroOrderHold(sample_time=1), "fast": b.ZeroOrderHold(sample_time=0.01)}
    d = wired(blocks | {"log": b.Function(lambda u: calls.append(u) or u)}, "t slow log", "t fast")
    assert "log" in d.simulate(3).python_blocks
    assert calls[-4:] == [0, 1, 2, 3]
    assert len(calls) < 10


def test_a_run_goes_on_from_a_result_as_often_as_asked(sampled_loop):
    first = sampled_loop.simulate(0.5)
    for _ in range(2):
        rest = sampled_loop.simulate(1, initial=first, inputs={"r": 3})
        assert rest.t[0] == 0.5
        assert rest["x"][-1] == approx(by_hand([1] * 5 + [3] * 5))


def test_a_result_of_another_diagram_cannot_be_continued(sampled_loop, wired):
    with pytest.raises(lw.DiagramError, match="cannot be continued"):
        sampled_loop.simulate(2, initial=wired({"t": b.Clock()}).simulate(1))


def test_initial_states_by_name(wired):
    d = wired({"x": b.ODE(lambda t, x: -x, [1, 1], states=("a", "c"))})
    assert d.simulate(1, initial={"x.c": 5})["x"][-1] == approx(np.array([1, 5]) / math.e)


@pytest.mark.parametrize("settings", [{}, {"solver": "rk4", "step": 0.02}, {"backend": "python"}])
def test_stepping_with_new_inputs(sampled_loop, settings):
    simulation, setpoints = sampled_loop.start(**settings), np.sin(np.arange(300))
    assert simulation["x"] == 0
    for r in setpoints:
        simulation.step(0.1, {"r": r})
    assert simulation.t == 30
    assert simulation["x"] == approx(by_hand(setpoints))
    assert np.all(np.diff(simulation.result.t) > 0)


def test_only_inputs_can_be_driven(sampled_loop):
    with pytest.raises(lw.DiagramError, match="only a top-level Inport or a Constant"):
        sampled_loop.start().step(0.1, {"e": 1})


@pytest.mark.parametrize("backend", ["native", "python"])
def test_an_interrupt_keeps_what_was_recorded(wired, backend):
    d = wired({"x": b.ODE(lambda t, x: [x[1], -x[0]], [1, 0])}, backend=backend, times=[0, 1, 1e12])
    simulation = d.start(stop=1e12)
    simulation.advance(2)
    threading.Timer(0.2, _thread.interrupt_main).start()
    with pytest.raises(lw.Interrupted) as caught:
        simulation.advance(1e12)
    assert caught.value.result["x"][:, 0] == approx(np.cos([0, 1]))


def test_threads_can_run_one_diagram(sampled_loop):
    with ThreadPoolExecutor(4) as pool:
        ends = pool.map(lambda r: sampled_loop.simulate(5, inputs={"r": r})["x"][-1], range(16))
    assert list(ends) == approx([by_hand([r] * 50) for r in range(16)])


RATE = 1.0
TABLE = np.array([1.0])


class Plain:
    k = 1.0

    def rate(self):
        return self.k


class Overloaded:
    k = 1.0

    def __mul__(self, x):
        return self.k * x


def changes():
    """Pairs of a rate that reads something outside itself, and a change that doubles it."""
    plain, inherited, overloaded, by_name = Plain(), type("Sub", (Plain,), {})(), Overloaded(), Plain()
    nested, big, base, k = {"a": [1.0]}, np.ones(200_000), np.ones(1), 1.0
    frozen = base.view()
    frozen.flags.writeable = False

    def helper(k=1.0):
        return k

    def rebind():
        nonlocal k
        k = 2.0

    return [
        (lambda: RATE, lambda patch: patch.setitem(globals(), "RATE", 2.0)),
        (lambda: TABLE[0], lambda patch: TABLE.fill(2.0)),
        (lambda: k, lambda patch: rebind()),
        (lambda: nested["a"][0], lambda patch: nested["a"].__setitem__(0, 2.0)),
        (lambda: plain.rate(), lambda patch: setattr(plain, "k", 2.0)),
        (lambda: inherited.k, lambda patch: patch.setattr(Plain, "k", 2.0)),
        (lambda: overloaded * 1.0, lambda patch: setattr(overloaded, "k", 2.0)),
        (lambda: getattr(by_name, "K".lower()), lambda patch: setattr(by_name, "k", 2.0)),
        (lambda: big[7], lambda patch: big.fill(2.0)),
        (lambda: frozen[0], lambda patch: base.fill(2.0)),
        (lambda: helper(), lambda patch: setattr(helper, "__defaults__", (2.0,))),
        (lambda: float(os.environ.get("RATE", 1)), lambda patch: patch.setenv("RATE", "2")),
    ]


@pytest.mark.parametrize(("rate", "double"), changes())
def test_no_change_outside_a_function_is_missed(wired, monkeypatch, rate, double):
    d = wired({"x": b.ODE(lambda t, x: -rate() * x, 1.0)})
    assert [d.simulate(1)["x"][-1] for _ in range(2)] == approx([math.exp(-1)] * 2)
    double(monkeypatch)
    assert d.simulate(1)["x"][-1] == approx(math.exp(-2))


def test_a_function_whose_surroundings_are_unchanged_is_not_traced_again(wired):
    d = wired({"x": b.ODE(lambda t, x: -RATE * math.sin(x) * np.cos(TABLE[0]), 1.0)})
    d.simulate(1)
    method = d._assembly.layout.nodes[0].methods["derivative"]
    trace = method.trace
    d.simulate(1)
    assert method.trace is trace
