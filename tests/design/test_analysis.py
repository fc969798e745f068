"""Trim, linearization and step metrics."""

import math

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy.special import j0, j1

import loopwright as lw
from loopwright import blocks as b


def test_trim_with_integral_action(wired):
    blocks = {"x": b.ODE(lambda t, x, u: u - x**2, 0.0), "e": b.Function(lambda x: 1 - x), "z": b.Integrator()}
    d = wired(blocks | {"u": b.Function(lambda e, z: e + 2 * z)}, "x e z u.z", "e u.e", "u x")
    point = d.trim()
    assert (point["x"], point["z"], point["u"]) == approx((1, 0.5, 1))
    assert sorted(d.linearize(at=point).poles().real) == approx([-2, -1])
    assert d.simulate(5, initial=point)["x"] == approx(1)


@pytest.fixture
def pendulum(wired):
    swing = b.ODE(lambda t, x, u: [x[1], u - 9.81 * math.sin(x[0]) - x[1]], [0, 0], states=("angle", "speed"))
    return wired({"torque": b.Inport(), "arm": swing, "y": b.Outport()}, "torque arm y")


def test_trim_at_an_unstable_point(pendulum):
    point = pendulum.trim(guess={"arm": [3, 0]})
    assert point["y.angle"] == approx(math.pi)
    model = pendulum.linearize(at=point)
    assert isinstance(model, control.StateSpace)
    assert_allclose(model.A, [[0, 1], [9.81, -1]], atol=1e-14)
    assert (model.state_labels, model.input_labels) == (["angle", "speed"], ["torque"])
    assert model.x0 == approx([math.pi, 0])
    assert model.operating_point["arm.angle"] == approx(math.pi)


@pytest.mark.parametrize("fixed", [{"outputs": {"y.angle": 2}}, {"states": {"arm.angle": 2}}])
def test_trim_solves_for_an_input(pendulum, fixed):
    point = pendulum.trim(free="torque", **fixed)
    assert point["torque"] == approx(9.81 * math.sin(2))
    assert pendulum.linearize(at=point).u0 == approx([9.81 * math.sin(2)])


def test_trim_says_why_it_fails(pendulum):
    with pytest.raises(lw.DiagramError, match=r"No equilibrium.*arm\[speed\] still moves"):
        pendulum.trim(inputs={"torque": 20})
    with pytest.raises(lw.DiagramError, match="name more inputs in `free`"):
        pendulum.trim({"y.angle": 1})


@pytest.mark.parametrize(
    ("rhs", "x0", "root"),
    [
        (lambda t, x: 4 - x * x, 0.0, 2),
        (lambda t, x: 1 / x - 0.5, 0.0, 2),
        (lambda t, x: np.clip(5 - x, -1, 1), -100.0, 5),
        (lambda t, x: 1e-9 * (3e5 - x), 0.0, 3e5),
        (lambda t, x: 1 - math.sqrt(x) / 3, 0.0, 9),
    ],
)
def test_trim_from_awkward_starts(wired, rhs, x0, root):
    assert wired({"x": b.ODE(rhs, x0)}).trim()["x"] == approx(root, rel=1e-9)


def test_trim_through_samplers_and_delays(wired):
    blocks = {"r": b.Step(1, 0, 3), "e": b.Sum("+-"), "sum": b.Sum(), "z": b.UnitDelay(sample_time=0.1)}
    blocks |= {"k": b.Gain(0.01), "late": b.TransportDelay(0.7), "x": b.ODE(lambda t, x, u: 2 * u - x, 0.0)}
    d = wired(blocks, "r e.in1", "e sum.in1", "sum z sum.in2", "z k late x e.in2")
    point = d.trim(time=2)
    assert (point["x"], point["late"], point["z"]) == approx((3, 1.5, 150))
    assert d.simulate(6, start=2, initial=point)["x"] == approx(3)


@pytest.mark.parametrize(("u", "slope", "note"), [(0, 1, None), (2, 0, "saturated"), (1, 1, "at a limit")])
def test_linearizing_a_saturation(wired, u, slope, note):
    blocks = {"u": b.Inport(u), "valve": b.Saturation(-1, 1), "x": b.ODE(lambda t, x, u: u - x, 0.0)}
    model = wired(blocks, "u valve x").linearize(outputs="x")
    assert model.B.item() == slope
    assert [text.startswith("valve") and note in text for text in model.notes] == ([True] if note else [])


def test_a_branch_not_taken_does_not_spoil_the_slope(wired):
    d = wired({"h": b.ODE(lambda t, h: [np.sqrt(max(h[0], 0)), np.sqrt(h[1]) if h[1] > 0 else -h[1]], [-1, -1])})
    assert_allclose(d.linearize().A, [[0, 0], [0, -1]])


def test_python_code_is_differenced(wired):
    assert wired({"x": b.ODE(lambda t, x: j0(x), 1.0)}).linearize().A.item() == approx(-j1(1), rel=1e-8)


@pytest.fixture
def feedback(wired):
    def build(controller):
        blocks = {"r": b.Inport(), "e": b.Sum("+-"), "c": controller, "x": b.ODE(lambda t, x, u: u - x, 0.0)}
        return wired(blocks | {"y": b.Outport()}, "r e.in1", "e c x e.in2", "x y")

    return build


def test_closed_and_opened_loops(feedback):
    d = feedback(b.Gain(4))
    assert d.linearize()(2j) == approx(4 / (2j + 5))
    assert d.linearize("e", "e")(2j) == approx((2j + 1) / (2j + 5))
    assert d.linearize("e", "e", open_loop="e")(2j) == approx(-4 / (2j + 1))


@pytest.mark.parametrize("order", [0, 1, 4])
def test_a_delay_becomes_a_pade_approximation(feedback, order):
    delay = control.tf(*control.pade(0.5, order))
    expected = control.feedback(delay * control.tf(1, [1, 1]))
    assert feedback(b.TransportDelay(0.5)).linearize(pade_order=order)(1j) == approx(expected(1j))


def test_a_sampled_loop_gives_the_exact_discrete_model(feedback):
    d = feedback(b.Gain(4, sample_time=0.1))
    expected = control.feedback(4 * control.c2d(control.tf(1, [1, 1]), 0.1))
    model = d.linearize()
    assert (model.dt, model.nstates) == (0.1, 1)
    assert model(0.3 + 0.5j) == approx(expected(0.3 + 0.5j))
    assert d.linearize("c", "x", open_loop="c").dt == 0


def test_a_multirate_model_predicts_the_simulation(wired):
    blocks = {"r": b.Inport(), "e": b.Sum("+-"), "slow": b.Gain(2, sample_time=0.3)}
    blocks |= {"late": b.UnitDelay(sample_time=0.2), "x": b.ODE(lambda t, x, u: u - x, 0.0)}
    d = wired(blocks, "r e.in1", "e slow late x e.in2")
    model = d.linearize(outputs="x")
    assert model.dt == approx(0.6)
    response = control.step_response(model, 0.6 * np.arange(8)).outputs
    assert d.simulate(4.2, record_step=0.6, inputs={"r": 1})["x"] == approx(response, abs=1e-8)


def test_snapshots_during_a_run(wired):
    blocks = {"u": b.Inport(4), "x": b.ODE(lambda t, x, u: u - x * x, 0.0), "y": b.Outport()}
    d = wired(blocks | {"snap": b.TimeBasedLinearizer([0.25, 20])}, "u x y")
    with pytest.warns(lw.LoopwrightWarning, match=r"snap at t = 0.25: the diagram had not settled: x") as caught:
        result = d.simulate(30)
    assert len(caught) == len(result.warnings) == 1
    early, late = result.linearizations
    assert (early.A.item(), late.A.item()) == approx((-4 * math.tanh(0.5), -4))
    assert (late.operating_point.time, *late.x0, *late.u0, *late.y0) == approx((20, 2, 4, 2))


def test_a_ramp_has_not_settled(wired):
    d = wired({"u": b.Inport(1), "x": b.Integrator(), "snap": b.TimeBasedLinearizer(100)}, "u x")
    with pytest.warns(lw.LoopwrightWarning, match="not settled"):
        d.simulate(100)


def test_step_metrics_of_known_responses():
    t = np.linspace(0, 40, 40001)
    lag = lw.step_metrics(t + 5, 2 - 3 * (1 - np.exp(-t)), start=5, setpoint=-0.9)
    assert (lag.rise_time, lag.settling_time, lag.offset) == approx((math.log(9), math.log(50), -0.1), rel=1e-6)
    assert lag.overshoot == approx(0, abs=1e-12)
    damped = math.sqrt(0.75)
    swing = lw.step_metrics(t, 1 - np.exp(-t / 2) * (np.cos(damped * t) + np.sin(damped * t) / (2 * damped)))
    assert swing.overshoot_percent == approx(100 * math.exp(-math.pi / (2 * damped)), rel=1e-6)
    assert swing.peak_time == approx(math.pi / damped, abs=1e-3)
    assert lw.step_metrics([0, 1, 2, 3], [0, 0.5, 0.95, 1], band=0.1, sampled=True).settling_time == 2


@pytest.mark.parametrize("rate", [lambda x: np.clip(2 - x, -1, 1), lambda x: 4 - x * x])
def test_trim_does_not_take_a_slow_drift_for_rest(wired, rate):
    assert wired({"x": b.ODE(lambda t, x: 1e-11 * rate(x), 0.0)}).trim()["x"] == approx(2)


def test_trim_warns_of_a_point_that_rests_only_because_the_controller_gave_up(wired):
    mpc = b.LinearMPC(b.LinearModel(0.5, 1, dt=1), u_min=-0.1, u_max=0.1, y_max=1)
    d = wired({"mpc": mpc, "x": b.ODE(lambda t, x, u: 10 + u - x, 10.0)}, "mpc.u x mpc.x")
    with pytest.warns(lw.LoopwrightWarning, match="mpc, at the equilibrium found.*infeasible"):
        d.trim()


@pytest.mark.parametrize(
    "rate", [lambda x: np.sign(x) * min(abs(x), 1.0), lambda x: 0.0 if x == 0 else x * x / np.tanh(x)]
)
def test_the_slope_where_code_has_a_formula_of_its_own(wired, rate):
    d = wired({"u": b.Inport(), "x": b.ODE(lambda t, x, u: u - rate(x), 0.0), "y": b.Outport()}, "u x y")
    assert d.linearize().A[0, 0] == pytest.approx(-1)
