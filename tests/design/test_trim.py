"""Trim: conserved totals, bounds, guesses, uniqueness and units. A warning that is not expected fails a test."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import loopwright as lw
from loopwright import blocks as b

traced_or_not = pytest.mark.parametrize("traced", [True, False])
units = st.floats(-15, 15).map(lambda power: 10.0**power)


def signed_root(head):
    return np.sign(head) * np.sqrt(abs(head))


@traced_or_not
@pytest.mark.parametrize(
    ("rhs", "x0", "rest"),
    [
        (lambda t, c: [c[1] - 3 * c[0], 3 * c[0] - c[1]], [1, 0], [0.25, 0.75]),
        (lambda t, c: np.array([-2, 1]) * (c[0] ** 2 - c[1]), [3, 0], [1, 1]),
        (lambda t, c: np.array([-1, -1, 1]) * (c[0] * c[1] - c[2]), [2, 3, 0], [3**0.5 - 1, 3**0.5, 3 - 3**0.5]),
        (lambda t, c: np.array([-1, -1, 1]) * c[0] * c[1], [2, 3, 0], [0, 1, 2]),
        (lambda t, c: [-c[0], c[0] - 1e-6 * c[1], 1e-6 * c[1]], [1, 0, 0], [0, 0, 1]),
        (lambda t, h: np.array([-1, 1 / 3]) * signed_root(h[0] - h[1]), [5, 1], [2, 2]),
        (lambda t, h: np.array([-1, 1 / 2]) * np.sqrt(max(h[0] - h[1], 0)), [4, 1], [2, 2]),
        (lambda t, h: np.array([[1, 0], [-1 / 2, 1 / 2], [0, -1 / 3]]) @ signed_root(np.diff(h)), [6, 0, 0], [1, 1, 1]),
        (lambda t, x: [x[1], -x[1]], [1, 2], [3, 0]),
        (lambda t, c: [1e6 * (c[1] - c[0]), 1e6 * (c[0] - c[1]) + 1e-3 * (2 - c[1])], [1, 0], [2, 2]),
    ],
)
def test_closed_vessels_rest_where_a_run_would_end(wired, rhs, x0, rest, traced):
    assert wired({"c": b.ODE(rhs, x0, compile=traced)}).trim()["c"] == approx(rest, rel=1e-6, abs=1e-12)


def test_a_reactant_of_second_order_is_used_up(wired):
    assert wired({"c": b.ODE("A' = -2*A^2; B' = A^2", [2, 1])}).trim()["c"] == approx([0, 2])


def test_a_long_closed_rod_keeps_its_heat(wired):
    def conduction(t, x):
        return np.diff(np.concatenate([[0], np.diff(x), [0]]))

    start = np.linspace(1, 2, 300) ** 2
    assert wired({"rod": b.ODE(conduction, start)}).trim()["rod"] == approx(start.mean())


def test_what_is_on_its_way_through_a_delay_counts(wired):
    d = wired({"x": b.ODE("x' = back - x", 3.0), "pipe": b.TransportDelay(2)}, "x pipe x")
    assert d.trim()["x"] == approx(1)


@pytest.fixture
def vessel(wired):
    return wired({"k": b.Inport(3), "c": b.ODE("A' = B - k*A; B' = k*A - B", [1, 0])}, "k c")


def test_a_guess_does_not_change_a_total_but_conditions_do(vessel):
    assert vessel.trim(guess={"c": [1, 3]})["c"] == approx([0.25, 0.75])
    assert vessel.trim({"c.A": 0.5}, "k")["k"] == approx(1)
    assert vessel.trim(states={"c.A": 0.2}, free="k")["k"] == approx(4)
    assert vessel.trim(states={"c.A": 1})["c"] == approx([1, 3])
    assert vessel.trim(guess=vessel.simulate(0.1, initial={"c": [2, 2]}))["c"] == approx([1, 3])


def test_a_point_or_a_result_is_a_guess(wired):
    d = wired({"u": b.Inport(4), "x": b.ODE("x' = u - x^2", 1.0)}, "u x")
    other = d.trim(guess={"x": -1})
    assert d.trim(inputs={"u": 9}, guess=other)["x"] == approx(-3)
    assert d.trim(guess=d.simulate(0.1, initial=other))["x"] == approx(-2)
    assert d.trim({"x": 5}, "u", guess=other)["u"] == approx(25)
    with pytest.raises(lw.DiagramError, match="another diagram"):
        wired({"y": b.ODE("y' = -y", 1.0)}).trim(guess=other)
    with pytest.raises(lw.DiagramError, match="does not hold the diagram's states"):
        wired({"y": b.ODE("y' = -y", 1.0)}).trim(guess=d.simulate(1))


def test_bounds_choose_a_root(wired):
    d = wired({"u": b.Inport(1), "x": b.ODE("x' = u^2 - x^2", 1.0)}, "u x")
    assert d.trim(bounds={"x": (None, 0)})["x"] == approx(-1)
    assert d.trim({"x": 2}, "u", bounds={"u": (-5, 0)})["u"] == approx(-2)
    with pytest.raises(lw.DiagramError, match=r"No equilibrium.*The bounds hold back u"):
        d.trim({"x": 2}, "u", bounds={"u": (0, 1.5)})


def test_bounds_do_not_give_up_a_total(vessel):
    with pytest.raises(lw.DiagramError, match="The bounds hold back c"):
        vessel.trim(bounds={"c.A": (0.5, None)})


@pytest.mark.parametrize(
    ("bounds", "message"),
    [({"c": 1}, "must be a pair"), ({"c": (2, 1)}, "leave it no value"), ({"k": (0, 1)}, "k cannot have bounds")],
)
def test_faulty_bounds(vessel, bounds, message):
    with pytest.raises(lw.DiagramError, match=message):
        vessel.trim(bounds=bounds)


def test_spare_inputs_are_pointed_out(wired):
    d = wired({"u": b.Inport(1), "v": b.Inport(1), "x": b.ODE("x' = u + v - x", 0.0)}, "u x.u", "v x.v")
    with pytest.warns(lw.LoopwrightWarning, match="not unique.*other values of (u, v|v, u)\\. Name fewer"):
        point = d.trim({"x": 6}, ["u", "v"], bounds={"u": (0, 2)})
    assert (point["u"] + point["v"], point["u"] <= 2) == (approx(6), True)


def test_an_end_that_depends_on_the_path_is_pointed_out(wired):
    d = wired({"x": b.ODE("S' = -2*S*I; I' = 2*S*I - I; R' = I", [0.2, 0.1, 0])})
    with pytest.warns(lw.LoopwrightWarning, match=r"not unique.*x\[S\]"):
        assert d.trim()["x"].sum() == approx(0.3)


@traced_or_not
@pytest.mark.parametrize(
    ("rhs", "x0", "rest"),
    [(lambda t, x: -(x**3), 1, 0), (lambda t, x: 0 * x, 3, 3)],
)
def test_a_singular_point_can_be_plain(wired, rhs, x0, rest, traced):
    assert wired({"x": b.ODE(rhs, x0, compile=traced)}).trim()["x"] == approx(rest)


@pytest.mark.parametrize(
    ("rhs", "x0", "traced"),
    [
        (lambda t, x: [x[1] - x[0] + 1, x[0] - x[1]], [1, 1], True),
        (lambda t, x: [x[1] - x[0] + 1, x[0] - x[1]], [1, 1], False),
        (lambda t, x: 1 - x / (1 + abs(x)), 1, True),
        (lambda t, x: 1 - np.tanh(x), 1, True),
        (lambda t, x: np.exp(-x), 1, True),
        (lambda t, x: 1e-22 + x * x, 0, True),
        (lambda t, x: 1e-22 + x * x, 0, False),
    ],
)
def test_no_equilibrium_is_made_of_rounding(wired, rhs, x0, traced):
    with pytest.raises(lw.DiagramError, match="No equilibrium"):
        wired({"x": b.ODE(rhs, x0, compile=traced)}).trim()


@pytest.fixture(scope="module", params=[True, False], ids=["traced", "called"])
def in_units(request, wired):
    def rhs(t, x, a=1.0, c=1.0, rate=1.0):
        trace, dimer, monomer, square = x / np.array([a, c, a, c])
        reaction = monomer**2 - dimer
        return rate * np.array([a * (1 - trace - trace**2), c * reaction, -2 * a * reaction, c * (4 - square**2)])

    return wired({"x": b.ODE(rhs, np.zeros(4), compile=request.param)})


@given(a=units, c=units, rate=units)
def test_units_do_not_matter(in_units, a, c, rate):
    in_units.override({"x.a": a, "x.c": c, "x.rate": rate, "x.x0": [0, 0, 3 * a, c]})
    assert in_units.trim()["x"] / [a, c, a, c] == approx([(math.sqrt(5) - 1) / 2, 1, 1, 2], rel=1e-9)


@traced_or_not
def test_a_sampled_block_without_inputs_comes_to_rest(wired, traced):
    blocks = {"a": b.SampledFunction(lambda t, a: 0.5 * a + 1, 0, sample_time=1, compile=traced)}
    assert wired(blocks | {"y": b.ODE("y' = u - y", 0.0)}, "a y").trim()["y"] == approx(2)


@pytest.mark.parametrize(
    ("equations", "rest"),
    [
        ("n' = n + 1; a' = a/2 + n", [3, 6]),
        ("n' = fmod(n + 1, 4); a' = sqrt(a + 2)", [3, 2]),
        ("n' = min(n + 1, 10); a' = a + dt", [10, 1]),
    ],
)
def test_a_counter_is_read_as_a_source(wired, equations, rest):
    point = wired({"x": b.SampledFunction(equations, [3, 1], sample_time=0.1)}).trim()
    assert point["x"] == approx(rest)


@traced_or_not
@pytest.mark.parametrize("unit", [1, 1e-12])
@pytest.mark.parametrize(
    ("rhs", "x0", "rest"),
    [
        (lambda c: np.array([1, -2]) * c[0] * c[1] / (0.5 + c[1]), [0.1, 10], [5.1, 0]),
        (lambda c: np.array([1, -2]) * c[0] * c[1] / (0.5 + c[1]), [1e-9, 10], [5, 0]),
        (lambda c: np.array([-1, 1]) * (c[0] * c[1] - 0.1 * c[1] ** 2), [1.09, 0.01], [0.1, 1]),
        (lambda c: np.array([1, -1]) * c[0] * c[1] * (c[0] - 0.3), [0.31, 0.69], [1, 0]),
        (lambda c: np.array([1, -1]) * c[0] * c[1] * (c[0] - 0.3), [0.29, 0.71], [0, 1]),
    ],
)
def test_a_batch_does_not_rest_where_a_run_would_leave(wired, rhs, x0, rest, unit, traced):
    d = wired({"c": b.ODE(lambda t, c: unit * rhs(c / unit), unit * np.array(x0), compile=traced)})
    assert d.trim()["c"] / unit == approx(rest, abs=1e-8)


def test_an_unstable_point_is_still_found_beside_a_total_or_from_a_guess(wired):
    d = wired({"c": b.ODE("X' = X*S; S' = -X*S", [0.1, 10]), "arm": b.ODE("a' = -sin(a)", 3.0)})
    assert [*d.trim()["c"], d.trim()["arm"]] == approx([10.1, 0, math.pi])
    assert d.trim(guess={"c": [0, 10]})["c"] == approx([0, 10.1])
