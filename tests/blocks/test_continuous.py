import numpy as np
import pytest
from numpy.testing import assert_allclose

import loopwright as lw
from loopwright import blocks as b
from loopwright.testing import drive

SOLVERS = ["auto", "rk23", "stiff"]


def test_integrates_each_channel():
    t = np.linspace(0, 3, 7)
    assert_allclose(drive(b.Integrator([0, 2]), np.cos, t=t), np.sin(t)[:, None] + [0, 2], atol=1e-7)


def test_plain_integrator_has_no_events(wired):
    result = wired({"u": b.Function(lambda t: np.cos(t)), "x": b.Integrator()}, "u x").simulate(20)
    assert (result.events, result.stats.instants) == ([], 2)


@pytest.mark.parametrize("solver", SOLVERS)
def test_leaves_a_limit_as_soon_as_the_input_turns(solver):
    t = np.linspace(0, 6.2, 63)
    block = b.Integrator(lower=-0.5, upper=0.5, saturation_port=True)
    y = drive(block, np.cos, t=t, settings={"solver": solver})
    expected = np.select(
        [t < np.pi / 2, t < 3 * np.pi / 2],
        [np.minimum(np.sin(t), 0.5), np.maximum(np.sin(t) - 0.5, -0.5)],
        np.sin(t) + 0.5,
    )
    assert_allclose(y["out"], expected, atol=1e-6)
    assert_allclose(y["saturation"], (expected == 0.5) * 1.0 - (expected == -0.5))


@pytest.mark.parametrize(
    "settings", [{"solver": "rk4", "step": 0.3}, {"solver": "euler", "step": 0.3, "locate_events": False}]
)
def test_limits_with_fixed_steps(settings):
    y = drive(b.Integrator(upper=1), b.Step(3, 1, -1), t=[0.6, 2.1, 3, 3.6], settings=settings)
    assert_allclose(y, [0.6, 1, 1, 0.4], atol=1e-12)


def test_a_brief_touch_of_a_limit_is_not_stepped_over():
    # Free, x = (t - 50)^2 - 0.01 would be below zero for a fifth of one step.
    y = drive(b.Integrator(50.4**2 - 0.01, lower=0), lambda t: 2 * (t - 50.4), t=[100])
    assert_allclose(y, 49.6**2, rtol=1e-9)


def test_channels_have_their_own_limits_and_start_within_them():
    y = drive(b.Integrator([5, 0, 0], lower=[-np.inf, 0, 0], upper=[2, np.inf, 0]), b.Step(1, 1, -1), t=[0, 1, 4])
    assert_allclose(y, [[2, 0, 0], [2, 1, 0], [-1, 0, 0]], atol=1e-12)


def test_a_state_imposed_beyond_a_limit_does_not_wind_up(wired):
    d = wired({"u": b.Step(1, 1, -1), "x": b.Integrator(upper=1)}, "u x")
    assert_allclose(d.simulate(times=[0, 1, 1.5], initial={"x": 50})["x"], [1, 1, 0.5])


def test_a_tank_empties_and_refills(wired):
    rate = b.Function(lambda t, h: np.where(t < 3, 0, 1) - np.sqrt(h))
    result = wired({"f": rate, "h": b.Integrator(1, lower=0)}, "f h f").simulate(times=[1, 2.5, 60])
    assert_allclose(result["h"], [0.25, 0, 1], atol=1e-7)


@pytest.mark.parametrize(
    ("reset", "expected"),
    [
        ("rising", [5.5, 5.5, 6.5, 5.5, 6.5]),
        ("falling", [5.5, 6.5, 5.5, 6.5, 5.5]),
        ("either", [5.5, 5.5, 5.5, 5.5, 5.5]),
        ("level", [5.5, 5, 5.5, 5, 5]),
    ],
)
def test_resets(reset, expected):
    y = drive(b.Integrator(5, reset=reset), 1, np.repeat([0, 1, 0, 1, -1], 2), t=np.arange(10) / 2)
    assert_allclose(y[1::2], expected)


def test_follows_an_external_initial_value_while_reset():
    block = b.Integrator(reset="level", x0_port=True, state_port=True)
    y = drive(block, 1, [0, 1, 1, 0, 0], lambda t: 10 + t * t)
    assert_allclose(y["out"], [10, 11, 14, 19, 20])
    assert_allclose(y["state"], [10, 11, 11, 19, 20])


def test_resets_itself_without_an_algebraic_loop(wired):
    blocks = {"u": b.Constant(1), "x": b.Integrator(reset="rising"), "over": b.Function(lambda x: x - 0.7)}
    t = np.linspace(0.05, 5.05, 51)
    assert_allclose(wired(blocks, "u x.in", "x over x.reset").simulate(times=t)["x"], t % 0.7, atol=1e-9)


def ball_height(t):
    """From height 1, with gravity 2 and restitution 0.5."""
    flight = 2.0 ** np.floor(np.log2(np.maximum(3 - t, 1e-300)))
    return np.where(t < 1, 1 - t**2, (t - 3 + 2 * flight) * (3 - flight - t)) * (t < 3)


def test_ball_from_two_integrators(wired):
    blocks = {
        "g": b.Constant(-2),
        "v": b.Integrator(reset="falling", x0_port="resets", state_port=True),
        "h": b.Integrator(1, lower=0),
        "e": b.Gain(-0.5),
    }
    d = wired(blocks, "g v.in", "v.out h v.reset", "v.state e v.x0")
    t = np.linspace(0, 4, 401)
    assert_allclose(d.simulate(times=t)["h"], ball_height(t), atol=1e-9)


@pytest.mark.parametrize("solver", [*SOLVERS, "rk4"])
def test_ball_bounces_and_comes_to_rest(wired, solver):
    ball = b.SecondOrderIntegrator(1, lower=0, bounce=True, v0_port="resets")
    d = wired({"g": b.Constant(-2), "ball": ball, "e": b.Gain(-0.5)}, "g ball.in", "ball.v e ball.v0")
    t = np.linspace(0, 5, 501)
    result = d.simulate(times=t, solver=solver)
    assert_allclose(result["ball.x"], ball_height(t), atol=1e-8)
    assert result["ball.v"][-1] == 0
    assert_allclose([e.time for e in result.events if e.direction == "falling"][:3], [1, 2, 2.5], rtol=1e-9)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_mass_stops_dead_and_leaves_when_pulled(solver):
    block = b.SecondOrderIntegrator(0, 0, lower=-4, upper=1)
    y = drive(block, b.Step(2, 2, -2), t=[0.5, 1.5, 3, 5], settings={"solver": solver})
    assert_allclose([y["x"], y["v"]], [[0.25, 1, 0, -4], [1, 0, -2, 0]], atol=1e-7)


def test_velocity_limits():
    y = drive(b.SecondOrderIntegrator(v_lower=-0.5, v_upper=1), b.Step(2, 1, -1), t=[1, 2, 3, 4.5])
    assert_allclose([y["x"], y["v"]], [[0.5, 1.5, 2, 1.375], [1, 1, 0, -0.5]], atol=1e-9)


def test_second_order_reset_and_external_initial_values():
    block = b.SecondOrderIntegrator(reset="rising", x0_port=True, v0_port=True)
    y = drive(block, 2, [0, 0, 1, 1], b.Step(1, 3, 7), -1)
    assert_allclose([y["x"], y["v"]], [[3, 3, 7, 7], [-1, 1, -1, 1]], atol=1e-9)


def test_starting_into_a_stop_loses_the_velocity():
    y = drive(b.SecondOrderIntegrator(0, -3, lower=0), 2, t=[0, 1])
    assert_allclose([y["x"], y["v"]], [[0, 1], [0, 2]], atol=1e-9)


@pytest.mark.parametrize(("target", "state", "pole", "notes"), [(0.5, 0.5, -1, 0), (3, 1, 0, 1)])
def test_trims_and_linearizes_within_and_at_a_limit(wired, target, state, pole, notes):
    d = wired({"r": b.Constant(target), "e": b.Sum("+-"), "x": b.Integrator(upper=1)}, "r e.in1", "e x e.in2")
    model = d.linearize("r", "x", at=d.trim())
    assert_allclose([model.x0[0], model.A[0, 0], len(model.notes)], [state, pole, notes], atol=1e-9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: b.Integrator(lower=1, upper=0), "lower must not be above upper"),
        (lambda: b.Integrator(lower=[0, 0], upper=[1, 1, 1]), "lower has 2 values, but upper has 3"),
        (lambda: b.Integrator(1, x0_port=True), "x0 would not be used"),
        (lambda: b.SecondOrderIntegrator(bounce=True), "needs a limit"),
        (lambda: b.SecondOrderIntegrator(v_lower=1), "v_lower must be zero or less"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(lw.DiagramError, match=message):
        make()
