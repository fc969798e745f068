"""Equilibria on switches, and linear models on jumps. A warning that is not expected fails a test."""

import numpy as np
import pytest
from pytest import approx

import loopwright as lw
from loopwright import blocks as b


def assert_stays(d, point):
    result = d.simulate(times=[0.5, 5], initial=point)
    for name in point.signals:
        assert result[name] == approx(np.array([point[name]] * 2), abs=1e-5), name


@pytest.mark.parametrize(
    ("equations", "x0", "rest"),
    [
        ("v' = 0.5 - sign(v) - v", 1, 0),
        ("v' = 0.5 - sign(v - 3)", -20, 3),
        ("T' = (2 if T < 1 else 0) - T", 0, 1),
        ("T' = (2 if T^3 + T < 2 else 0) - T", 5, 1),
        ("h' = 1.5 - (h > 1) - (h > 2) - (h > 3)", 0, 2),
        ("h' = 0.5 - (h > 1) - (h > 2) - (h > 3)", 9, 1),
        ("h' = 700.3 - floor(h)", 0, 701),
        ("a' = 0.5 - (a > 0); c' = (a > 0) - sqrt(c)", [1, 1], [0, 0.25]),
        ("a' = 0.5 - (a > 0); c' = (a > 0) - 0.5", [1, 2], [0, 3]),
        ("v' = 0.2 - sign(v - w) - v; w' = sign(v - w) - w", [1, 0], [0.1, 0.1]),
        ("a' = (3 if a < 1 else 0) - 2*a + c; c' = (1 if c < 5 else 0) - 2*c + a", [0, 0], [1, 1]),
        ("wall' = (3 if T < 1 else 0) - wall; T' = wall - 2*T", [0, 0], [2, 1]),
    ],
)
def test_trim_finds_a_point_on_a_switch_and_a_run_stays_there(wired, equations, x0, rest):
    d = wired({"x": b.ODE(equations, x0)})
    point = d.trim()
    assert point["x"] == approx(rest, abs=1e-12)
    assert_stays(d, point)


def test_switches_may_multiply_each_other(wired):
    d = wired({"x": b.ODE("a' = 0.25 - (a > 0)*(c > 1); c' = 0.5 - (c > 1)", [1, 2])})
    assert d.trim()["x"] == approx([0, 1])


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_many_thermostats_in_any_units(wired, unit):
    wanted = np.array([1, 2, 3, 9, 4, -1, 2.5, 0])
    rooms = b.ODE(lambda t, x: np.where(x < unit * wanted, 5 * unit, -0.5 * unit) - x, np.full(8, 0.3 * unit))
    assert wired({"x": rooms}).trim()["x"] / unit == approx(wanted.clip(-0.5, 5), abs=1e-12)


@pytest.mark.parametrize(
    ("switch", "rest"),
    [
        (b.Friction(1, 2), 0),
        (b.Sign(), 0),
        (b.Compare(">", 2), 2),
        (b.Relay(2, 2), 2),
        (b.Quantizer(1), 0.5),
        (b.Math("floor"), 1),
        (b.Function(lambda v: 1.0 if v > -4 else 0.0), -4),
    ],
)
def test_signals_show_the_mean_of_a_switch(wired, switch, rest):
    d = wired({"u": b.Inport(0.3), "net": b.Sum("+-"), "v": b.Integrator(3), "f": switch}, "u net.in1 v f net.in2")
    point = d.trim()
    assert (point["v"], point["f"], point["net"]) == approx((rest, 0.3, 0), abs=1e-12)
    assert_stays(d, point)
    assert d.trim({"f": 0.6}, "u")["u"] == approx(0.6)
    assert d.trim(states={"v": rest})["f"] == approx(0.3)
    with pytest.warns(lw.LoopwrightWarning, match="^f: the point is on a jump"):
        d.linearize("u", "v", at=point)


def test_a_stuck_body_stays_where_a_run_left_it(wired):
    d = wired({"x": b.ODE("x' = v; v' = -x - 0.3*sign(v)", [2, 0])})
    assert d.trim(guess=d.simulate(20))["x"] == approx([-0.2, 0], abs=1e-6)


def test_a_setpoint_is_found_for_a_duty(wired):
    blocks = {"r": b.Inport(0.1), "on": b.Compare("<"), "T": b.ODE("T' = 4*u - T", 0.0)}
    point = wired(blocks, "T on.in1 T", "r on.in2").trim({"on": 0.25}, "r")
    assert (point["r"], point["T"]) == approx((1, 1))


@pytest.mark.parametrize(
    "switch",
    [b.Relay(2, 1), b.Compare(">", 2, sample_time=0.1), b.Function("1 if v < 2 else 0"), b.Function("0.1*(v > 2)")],
)
def test_a_switch_that_cannot_hold_the_state_gives_no_equilibrium(wired, switch):
    d = wired({"v": b.ODE("v' = 0.3 - u", 0.0), "f": switch}, "v f v")
    with pytest.raises(lw.DiagramError, match="No equilibrium"):
        d.trim()


def test_a_snapshot_of_a_stuck_body_has_settled_on_a_jump(wired):
    blocks = {"u": b.Inport(0.5), "x": b.ODE("v' = u - sign(v) - v", 1.0), "y": b.Outport()}
    d = wired(blocks | {"snapshot": b.TimeBasedLinearizer(times=10)}, "u x y")
    with pytest.warns(lw.LoopwrightWarning, match="^x: the point is on a jump"):
        (model,) = d.simulate(10).linearizations
    assert len(model.notes) == 1


@pytest.mark.parametrize("unit", [1, 1e-12, 1e12])
@pytest.mark.parametrize("options", [{}, {"compile": False}, {"sample_time": 1}])
def test_a_jump_is_told_from_a_corner_and_from_a_steep_slope(wired, unit, options):
    def notes(function, at=1.0):
        block = b.Function(lambda u: unit * function(u / unit), **options)
        d = wired({"u": b.Inport(at * unit), "f": block, "gain": b.Gain(2), "y": b.Outport()}, "u f gain y")
        return d.linearize().notes

    assert not notes(lambda u: u if u > 1 else 1.0) + notes(lambda u: np.tanh(1e4 * np.maximum(u, 0)), 0.0)
    assert not notes(lambda u: 2.0 if u > 1.001 else u)
    with pytest.warns(lw.LoopwrightWarning, match="^f: the point is on a jump"):
        assert len(notes(lambda u: 2.0 if u > 1 else u)) == 1
