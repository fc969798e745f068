"""What must not change the digits of a run: units, the time of its start, the order of blocks, the backend."""

import math
import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.special
from pytest import approx

import loopwright as lw
from loopwright import blocks as b

ADAPTIVE = ["auto", "rk23", "stiff", "lsoda", "radau", "bdf"]
UNIX = 1.7e9


def run_loop(wired, seed, units=(1, 1, 1), second=1.0, start=0.0, shuffle=False, **settings):
    """A random plant under limited, delayed and sampled feedback, with a switch. Gives its states in units of 1."""
    random, units = np.random.default_rng(seed), np.array(units, dtype=float)
    a = random.normal(size=(3, 3))
    a = (a - a.T - np.diag(random.uniform(0.3, 2, 3))) * np.outer(units, 1 / units) / second
    into, out = (random.uniform(0.5, 1, 3) * units / units[0] / second)[:, None], np.eye(3)[:1]
    blocks = {
        "r": b.Step(start + second, 0, units[0]),
        "e": b.Sum("+--"),
        "limit": b.Saturation(-0.3 * units[0], 0.8 * units[0]),
        "late": b.TransportDelay(second * random.choice([1e-5, 0.37])),
        "x": b.StateSpace(a, into, np.eye(3)),
        "y": b.Gain(out),
        "held": b.ZeroOrderHold(sample_time=0.5 * second),
        "relay": b.Relay(0.1 * units[0], 0.05 * units[0], 0.1 * units[0], 0),
    }
    names = random.permutation(list(blocks)).tolist() if shuffle else blocks
    d = wired({name: blocks[name] for name in names}, "r e.in1 limit late x y held e.in2", "y relay e.in3")
    return d.simulate(start + 300 * second, start=start, times=start + second * np.arange(13), **settings)["x"] / units


@pytest.mark.parametrize("solver", ["auto", "stiff"])
@pytest.mark.parametrize("seed", range(4))
def test_a_random_loop_keeps_its_digits(wired, seed, solver):
    usual, random = run_loop(wired, seed, rtol=1e-11), np.random.default_rng(seed)
    assert abs(usual).max() > 0.05
    changes = [
        {"units": [1e-12] * 3},
        {"units": 10 ** random.uniform(-12, 9, 3)},
        {"second": 1e-6},
        {"second": 3.15e7},
        {"start": UNIX},
        {"start": -1000.0},
        {"shuffle": True},
    ]
    for change in changes:
        assert run_loop(wired, seed, solver=solver, **change) == approx(usual, abs=5e-7), change


@pytest.mark.parametrize("seed", range(2))
def test_the_backend_changes_nothing_in_any_units(wired, seed):
    native, python = (run_loop(wired, seed, (1e-9, 1e5, 1), start=UNIX, backend=k) for k in ("native", "python"))
    assert python == approx(native, abs=1e-7)


@pytest.mark.parametrize("solver", ADAPTIVE)
def test_every_solver_follows_a_trace_beside_a_pressure(wired, solver):
    a, units = np.array([[-0.01, 0, 0], [1, -0.2, -5], [0, 5, -0.2]]), np.array([1e5, 1e-9, 1e-12])
    d = wired({"x": b.Integrator([1e5, 0, 0]), "A": b.Gain(a * np.outer(units, 1 / units))}, "x A x")
    result = d.simulate(times=[0.5, 3, 10], solver=solver, max_step=10)
    assert result["x"] / units == approx(np.array([scipy.linalg.expm(a * t)[:, 0] for t in result.t]), abs=1e-6)


@pytest.mark.parametrize("solver", ["auto", "stiff"])
@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_a_decay_keeps_digits_over_many_orders(wired, size, solver):
    result = wired({"x": b.ODE(lambda t, x: -x, size)}).simulate(1000, times=[5, 15, 30], solver=solver)
    assert np.all(abs(result["x"] / size / np.exp(-result.t) - 1) < [1e-7, 1e-5, 1e-2])


@pytest.mark.parametrize("source", [lambda t: 1, lambda t: t])
def test_growth_from_a_tiny_source_keeps_its_digits(wired, source):
    d = wired({"x": b.ODE(lambda t, x: [0, x[1] + 1e-15 * source(t)], [1, 0])})
    assert d.simulate(1000 / 3, times=[40])["x"][0, 1] == approx(1e-15 * math.exp(40), rel=1e-5)


@pytest.mark.parametrize("size", [1e-12, 1])
def test_a_long_chain_from_rest_is_right_and_quick(wired, size):
    chain = b.ODE(lambda t, x: np.concatenate([[size], x[:-1]]) - x, np.zeros(60))
    d = wired({"x": chain, "p": b.ODE(lambda t, p: 0, 1e5)})
    result = d.simulate(150, record_step=5)
    assert result["x"] / size == approx(scipy.special.gammainc(np.arange(1, 61), result.t[:, None]), abs=2e-6)
    assert result.stats.steps < 1000


@pytest.mark.parametrize("solver", ADAPTIVE)
@pytest.mark.parametrize("flow", [1e-9, 1e9])
def test_rounding_noise_does_not_slow_a_run(wired, flow, solver):
    gap = b.Function(lambda t: flow * (2 + np.sin(t)) * 0.1 * 3 - 0.3 * flow * (2 + np.sin(t)))
    blocks = {"gap": gap, "x": b.Integrator(), "limit": b.Saturation(0, flow), "late": b.TransportDelay(1)}
    result = wired(blocks | {"y": b.Integrator()}, "gap x", "gap limit late y").simulate(100, solver=solver)
    assert max(abs(result["x"]).max(), abs(result["y"]).max()) < 1e-13 * flow
    assert result.stats.steps < 2000


@pytest.mark.parametrize("solver", ADAPTIVE)
@pytest.mark.parametrize("when", [0, 10])
def test_tanks_fill_from_empty(wired, when, solver):
    tanks = b.ODE(lambda t, h, u: np.concatenate([[u], 2.5 * np.sqrt(h[:-1])]) - 2.5 * np.sqrt(h), np.zeros(3))
    result = wired({"u": b.Step(when, 0, 2), "h": tanks}, "u h").simulate(40, solver=solver)
    assert result["h"][-1] == approx([0.64] * 3)


@pytest.mark.parametrize("solver", ADAPTIVE)
@pytest.mark.parametrize("when", [0, 1])
def test_a_change_within_the_rounding_of_time(wired, when, solver):
    d = wired({"k": b.Step(when, 0, 1e50), "c": b.ODE(lambda t, c, k: k / c, 1e6)}, "k c")
    assert d.simulate(when + 1, solver=solver)["c"][-1] == approx(math.sqrt(2e50), rel=1e-6)


@pytest.mark.parametrize("block", [b.Derivative(), b.TransferFunction([1, 0], [0.01, 1]), b.PID(0, 0, 1, 0.01)])
@pytest.mark.parametrize("stop", [20, 3 * 86400])
def test_the_rate_of_a_slow_signal_far_from_zero(wired, block, stop):
    w = 2 * math.pi / 86400
    result = wired({"T": b.Sine(5, w, 0, 293), "rate": block}, "T rate").simulate(stop, record_step=stop / 20)
    assert result["rate"][1:] / (5 * w) == approx(np.cos(w * result.t[1:]), abs=1e-3)


def test_a_late_run_shows_the_users_time_and_can_be_continued(wired):
    d = wired({"x": b.ODE(lambda t, x: 1e9 * (1 - x), 0.0, crossing=lambda t, x: t - UNIX - 1.5)}, start=UNIX)
    first = d.simulate(UNIX + 1)
    assert np.all(np.diff(first.t) > 0) and first.t[[0, -1]].tolist() == [UNIX, UNIX + 1] and first["x"][0] == 0
    second = d.simulate(UNIX + 2, initial=first)
    assert [event.time - UNIX for event in second.events] == approx([1.5], abs=1e-6)


def test_a_given_atol_is_kept_and_saved(wired, tmp_path):
    d = wired({"x": b.ODE("-x", 1e-12)}, stop=1000)
    for given in ({}, {"atol": 1e-10}):
        d.configure(**given)
        d.save(tmp_path / "d.json")
        assert ("atol" in (tmp_path / "d.json").read_text()) == bool(given)
        for twin in (d, d.copy(), lw.load(tmp_path / "d.json"), pickle.loads(pickle.dumps(d))):
            assert twin.settings.atol == 1e-10
            error = twin.simulate(times=[5], solver="rk45")["x"][0] / 1e-12 / math.exp(-5) - 1
            assert (abs(error) > 1e-6) == bool(given)
