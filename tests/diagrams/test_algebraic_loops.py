"""Algebraic loops find true roots and stay on their branch, in any units."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import brentq, fsolve

import loopwright as lw
from loopwright import blocks as b

both_backends = pytest.mark.parametrize("backend", ["native", "python"])
units = st.floats(-15, 15).map(lambda power: 10.0**power)


def exactly(value, rel=1e-10):
    return approx(value, rel=rel, abs=0)


@pytest.fixture(scope="module")
def fed_back(wired):
    """y = function(u, y)"""
    return lambda function, source: wired({"u": source, "y": b.Function(function)}, "u y.u", "y y.y")


@pytest.fixture(scope="module")
def constrained(wired):
    """function(u, y) = 0"""

    def build(function, source, guess=0.0):
        blocks = {"u": source, "f": b.Function(function), "y": b.AlgebraicConstraint(guess)}
        return wired(blocks, "u f.u", "f y f.y")

    return build


def colebrook(u, y):
    return 0.25 / np.log10(1e-4 / 3.7 + 2.51 / (u * np.sqrt(y))) ** 2


@both_backends
def test_a_zero_that_comes_of_dividing_by_zero_is_no_root(fed_back, backend):
    friction = fed_back(colebrook, b.Constant(1e5)).simulate(1, backend=backend)["y"]
    assert friction == exactly(brentq(lambda f: colebrook(1e5, f) - f, 1e-3, 1, xtol=1e-16))


@both_backends
@pytest.mark.parametrize("source", [b.Ramp(-2e-4, 0, 1e-3), b.Step(1, 1e-3, -1e-3), b.Step(1, -0.1, 0.1)])
def test_a_titration_keeps_to_the_positive_root(fed_back, source, backend):
    result = fed_back(lambda u, y: 1e-14 / y + u, source).simulate(10, backend=backend)
    larger = (abs(result["u"]) + np.sqrt(result["u"] ** 2 + 4e-14)) / 2
    assert result["y"] == exactly(np.where(result["u"] > 0, larger, 1e-14 / larger))


@both_backends
def test_it_recovers_when_a_step_leaves_its_last_root_outside_the_domain(fed_back, backend):
    d = fed_back(lambda u, y: 1e-5 * math.sqrt(u - 1e5 - 3e10 * y * y), b.Step(1, 1e7, 1.001e5))
    result = d.simulate(2, backend=backend)
    assert result["y"] == exactly(np.sqrt((result["u"] - 1e5) / 4e10))


@pytest.mark.parametrize(
    ("function", "offset"),
    [
        (lambda u, y: (y - u) ** 2 - 1, 1),
        (lambda u, y: (y - u) ** 2 - 1, -1),
        (lambda u, y: (y - u) ** 3 - (y - u), 1),
        (lambda u, y: (y - u) ** 3 - (y - u), 0),
        (lambda u, y: np.sqrt(1 - (y - u) ** 2) - 0.8, 0.6),
        (lambda u, y: 1 / (y - u) - (y - u), 1),
    ],
)
@pytest.mark.parametrize("source", [b.Step(1, 0, 50), b.Step(1, 0, -7), b.Ramp(300)])
def test_a_root_that_moves_far_is_followed(constrained, function, offset, source):
    result = constrained(function, source, 1.1 * offset).simulate(2)
    assert result["y"] - result["u"] == approx(offset, abs=1e-9)


def test_a_branch_is_left_only_where_it_ends(constrained):
    t = np.linspace(0, 2 * np.pi, 400)
    d = constrained(lambda u, y: y**3 - y - u, b.Function(lambda t: -np.sin(t)), 1)
    with pytest.warns(lw.LoopwrightWarning, match=r"end of its branch.*from 0\.57\d* to another root, -1\.1"):
        result = d.simulate(times=t)
    fold = math.asin(2 / 27**0.5)
    is_upper = (t < fold) | (t > np.pi + fold)
    roots = [np.roots([1, 0, -1, -u]) for u in result["u"]]
    real = [r.real[abs(r.imag) < 1e-9] for r in roots]
    assert result["y"] == approx([r.max() if upper else r.min() for r, upper in zip(real, is_upper)])


@pytest.mark.parametrize(
    "function",
    [
        lambda u, y: y * y + u,
        lambda u, y: u / (y - 3),
        lambda u, y: np.exp(-u * y),
        lambda u, y: y / (u + abs(y)) - 1,
        lambda u, y: y + (u if y > 0 else -u),
        lambda u, y: np.sqrt(y - 2) + u,
        lambda u, y: (y + u) - y,
    ],
)
@pytest.mark.parametrize("unit", [1, 1e-20])
def test_a_pole_a_jump_or_an_asymptote_is_no_root(constrained, function, unit):
    with pytest.raises(lw.SimulationError, match="no solution was found for the algebraic loop y -> f -> y"):
        constrained(lambda u, y: unit * function(u, y / unit), b.Constant(1)).simulate(1)


@both_backends
@pytest.mark.parametrize(
    ("function", "root"),
    [
        (lambda u, y: y * abs(y) - u, np.sqrt),
        (lambda u, y: y**3 - u, np.cbrt),
        (lambda u, y: np.sign(y) * np.sqrt(abs(y)) - u, np.square),
        (lambda u, y: np.exp(y) - 1 - u, np.log1p),
        (lambda u, y: np.clip(y - 500, -3, 3) - u, lambda u: 500 + u),
    ],
)
@pytest.mark.parametrize("source", [b.Step(1, 2, 0), b.Step(1, 0, 2), b.Function(lambda t: np.exp(-20 * t))])
def test_roots_at_awkward_places(constrained, function, root, source, backend):
    result = constrained(function, source).simulate(2, backend=backend)
    assert result["y"] == approx(root(result["u"]), rel=1e-8, abs=1e-14)


def test_a_flash_stays_between_its_poles(constrained):
    feed, volatility = np.array([0.02, 0.5, 0.48]), np.array([60, 1.5, 0.02])

    def rachford_rice(u, y):
        return np.sum(feed * (u * volatility - 1) / (1 + y * (u * volatility - 1)))

    result = constrained(rachford_rice, b.Step(1, 20, 0.6), 0.5).simulate(times=[0, 2])
    assert result["y"] == exactly([brentq(lambda v: rachford_rice(u, v), 0, 1, xtol=1e-16) for u in (20, 0.6)])  # noqa: B023


@both_backends
@pytest.mark.parametrize("last", [2.0, 5.0])  # with 2 the bridge is balanced, and nothing flows across it
def test_a_pipe_network(constrained, last, backend):
    def balances(u, y):
        a, c, across, down_a, down_c = y
        drop = np.array([1, 2, 3, 1, last]) * 1e9 * y * abs(y)
        loops = [drop[0] + drop[3] - u, drop[1] + drop[4] - u, drop[0] + drop[2] - drop[1]]
        return [a - across - down_a, c + across - down_c, *loops]

    result = constrained(balances, b.Step(1, 4e5, -1e3), np.zeros(5)).simulate(times=[0, 2], backend=backend)
    flows = fsolve(lambda y: balances(4e5, y), np.full(5, 0.01), xtol=1e-13)
    assert result["y"] == approx(np.outer([1, -0.05], flows), abs=1e-9)


@both_backends
def test_pressures_along_a_line_are_found_without_a_guess(constrained, backend):
    def balances(u, y):
        flows = np.sqrt(-np.diff(np.array([u, y[0], y[1], 1e5])))
        return flows[1:] - flows[:-1]

    result = constrained(balances, b.Step(1, 1.03e5, 7e5), [0, 0]).simulate(times=[0, 2], backend=backend)
    assert result["y"] == exactly(np.array([[1.02e5, 1.01e5], [5e5, 3e5]]))


@pytest.mark.parametrize("guess", [-3.0, 3.0])
def test_the_guess_of_any_loop_chooses_its_root_and_is_saved(wired, tmp_path, guess):
    blocks = {"f": b.Function("4/y"), "y": b.AlgebraicConstraint(guess, constraint="f(z) = z")}
    wired(blocks, "f y f").save(tmp_path / "loop.json")
    d = lw.load(tmp_path / "loop.json")
    assert d.simulate(1)["y"] == exactly(math.copysign(2, guess))
    d.override({"y.guess": -guess})
    assert d.simulate(1)["y"] == exactly(math.copysign(2, -guess))


def test_a_sampled_constraint_holds_its_root(wired):
    blocks = {"u": b.Clock(), "f": b.Function("y^3 - u"), "y": b.AlgebraicConstraint(1, sample_time=1)}
    assert wired(blocks, "u f.u", "f y f.y").simulate(times=[1, 1.5, 8])["y"] == exactly([1, 1, 2])


def test_a_constraint_on_a_state_alone_has_a_higher_index(wired):
    blocks = {"x": b.Integrator(), "f": b.Function("x - sin(t)"), "y": b.AlgebraicConstraint()}
    with pytest.raises(lw.DiagramError, match=r"Nothing determines y\..*higher index"):
        wired(blocks, "x f y x").simulate(1)


@pytest.fixture(scope="module")
def in_units(wired):
    """Three loops, whose signals are in the units a and c, and whose constraints are in the units r."""
    params = {"a": 1.0, "c": 1.0, "r": 1.0}
    blocks = {
        "u": b.Step(1, 1, -1),
        "acid": b.Function("a*(1e-8/(y/a) + u)", params=params, inputs=dict.fromkeys(params, 1)),
        "valve": b.Function("c*sqrt(5 + 4*u - 3*(y/c)^2)", params=params, inputs=dict.fromkeys(params, 1)),
        "f": b.Function("[r*(y[0]/a + y[1]/c - 4 - u), (y[0]/a)^3 + y[0]/a - 2*y[1]/c + 4]", params=params),
        "pair": b.AlgebraicConstraint([0, 0]),
    }
    return wired(blocks, "u acid.u", "acid acid.y", "u valve.u", "valve valve.y", "u f.u", "f pair f.y")


@given(a=units, c=units, r=units)
def test_units_do_not_matter(in_units, a, c, r):
    in_units.override({"acid.a": a, "valve.c": c, "f.a": a, "f.c": c, "f.r": r})
    result = in_units.simulate(times=[0, 2])
    larger = (1 + math.sqrt(1 + 4e-8)) / 2
    first = np.array([brentq(lambda v: v**3 + 3 * v - k, 0, 3, xtol=1e-16) for k in (6, 2)])  # noqa: B023
    assert result["acid"] / a == exactly([larger, 1e-8 / larger])
    assert result["valve"] / c == exactly([1.5, 0.5])
    assert result["pair"] / [a, c] == exactly(np.column_stack([first, [5, 3] - first]))


def two_way(drop):
    return np.sign(drop) * np.sqrt(abs(drop))


def one_way(drop):
    return np.sqrt(drop) if drop > 0 else 0.0


def clipped(drop):
    return np.sqrt(max(drop, 0.0))


@both_backends
@pytest.mark.parametrize("valve", [two_way, one_way, clipped])
@pytest.mark.parametrize("unit", [1, 1e-12])
def test_the_flow_through_a_valve_passes_zero(constrained, valve, unit, backend):
    d = constrained(lambda u, y: y - unit * valve(u - y / unit), b.Sine(2))
    result = d.simulate(times=np.linspace(0, 7, 30), backend=backend, max_step=0.3)
    u = result["u"] if valve is two_way else result["u"].clip(0)
    assert result["y"] / unit == approx(np.sign(u) * (np.sqrt(0.25 + abs(u)) - 0.5), abs=1e-12)


def by_sign(q):
    return np.sign(q) * q**2


def by_if(q):
    return q * q if q > 0 else -q * q


def reverses(d, **settings):
    """Whether q|q| = cos(t) is solved, and V is the integral of q."""
    result = d.simulate(times=np.linspace(0, 2 * np.pi, 9), **settings)
    assert result["y"] == approx(two_way(np.cos(result.t)), abs=1e-7)
    quarter = math.gamma(0.75) * math.gamma(0.5) / math.gamma(1.25) / 2
    assert result["V"][::2] == approx([0, quarter, 0, -quarter, 0], abs=1e-5)


@both_backends
@pytest.mark.parametrize("loss", [lambda q: q * abs(q), by_sign, by_if])
def test_a_flow_whose_square_gives_the_loss_reverses(constrained, loss, backend):
    d = constrained(lambda u, y: loss(y) - u, b.Function("cos(t)"), 1)
    d.connect("y", d.add("V", b.Integrator()))
    reverses(d, backend=backend)


@pytest.mark.parametrize("block", [b.Abs, b.Sign])
def test_a_flow_reverses_through_blocks_with_crossings(wired, block):
    blocks = {"u": b.Function("cos(t)"), "y": b.AlgebraicConstraint(1), "V": b.Integrator(), "a": block()}
    blocks["f"] = b.Function("a*y - u" if block is b.Abs else "a*y^2 - u")
    reverses(wired(blocks, "u f.u", "f y a f.a", "y f.y", "y V"))


def test_a_loop_jumps_over_a_dead_band(constrained):
    d = constrained(lambda u, y: y - np.clip(y, -1, 1) - u, b.Function("4.321 - t"), 5)
    with pytest.warns(lw.LoopwrightWarning, match="jumped from 1 to another root, -1"):
        result = d.simulate(times=[4, 5])
    assert result["y"] == approx([1.321, -1.679])


@both_backends
def test_a_jump_across_zero_is_no_root(constrained, backend):
    d = constrained(lambda u, y: y - u + (0.5 if y > u else -0.5), b.Constant(1.0))
    with pytest.raises(lw.SimulationError, match="no solution"):
        d.simulate(1, backend=backend)


@pytest.mark.parametrize("valve", [one_way, clipped])
def test_the_pressure_between_check_valves_follows_the_one_that_opens(constrained, valve):
    result = constrained(lambda u, y: valve(u - y) - 3 * valve(y - 0.5), b.Ramp(1)).simulate(times=[0.1, 0.4, 1, 2])
    assert result["y"] == approx([0.1, 0.4, 0.55, 0.65], abs=1e-12)


@pytest.mark.parametrize("valve", [two_way, one_way])
def test_nothing_flows_across_a_balanced_bridge_of_valves(constrained, valve):
    def balances(u, y):
        across = two_way(y[0] - y[1])
        return [valve(u - y[0]) - 2 * valve(y[0]) - across, 3 * valve(u - y[1]) - 6 * valve(y[1]) + across]

    result = constrained(balances, b.Sine(2), [0, 0]).simulate(times=np.linspace(0, 3, 7))
    assert result["y"] == approx(np.outer(result["u"], [0.2, 0.2]), abs=1e-7)


def test_a_tank_empties_through_valves_in_series(wired):
    flows = "sign(u-p)*sqrt(abs(u-p)) - sign(p-h)*sqrt(abs(p-h))"
    tank = b.ODE("h' = sign(p-h)*sqrt(abs(p-h))", 0.0, algebraic={"p": 1}, constraint=flows)
    level = wired({"u": b.Step(1, 10, 0), "h": tank}, "u h").simulate(times=[1, 2, 20])["h.out"]
    full = 10 - (10**0.5 - 8**-0.5) ** 2
    assert level == approx([full, (full**0.5 - 8**-0.5) ** 2, 0], abs=1e-6)
