"""Sliding modes, sticking, and bounces that come to rest, against closed forms."""

import math

import numpy as np
import pytest
from pytest import approx

import loopwright as lw
from loopwright import blocks as b

RUNS = [{}, {"solver": "stiff"}, {"solver": "rk4", "step": 0.01}, {"solver": "radau"}, {"backend": "python"}]
T = np.linspace(0.05, 3.95, 40)
SWITCHES = {
    "sign": b.Sign(),
    "friction": b.Friction(1),
    "relay": b.Relay(0, 0, 1, -1),
    "if": b.Function(lambda u: 1.0 if u > 0 else -1.0),
    "elif": b.Function(lambda u: 1.0 if u > 0 else -1.0 if u < 0 else 0.0),
    "floor": b.Function(lambda u: 2 * np.floor(u / 10) + 1),
    "text": b.Function("sign(u)"),
}


def pushed(wired, switch, push, x0):
    """x' = push(t) - switch(x)"""
    blocks = {"x": b.Integrator(x0), "switch": switch, "push": b.Function(push), "net": b.Sum("+-")}
    return wired(blocks, "x switch net.in2", "push net.in1", "net x")


@pytest.mark.parametrize(
    ("switch", "options"), [*((name, {}) for name in SWITCHES), *(("if", run) for run in RUNS[1:])]
)
def test_it_slides_shows_the_mean_and_leaves(wired, switch, options):
    result = pushed(wired, SWITCHES[switch], lambda t: t / 2, 0.75).simulate(times=T, **options)
    exact = np.where(T < 1, 0.75 - T + T**2 / 4, np.where(T < 2, 0, (T - 2) ** 2 / 4))
    assert result["x"] == approx(exact, abs=1e-7)
    assert result["switch"] == approx(np.where((T > 1) & (T < 2), T / 2, 1))


def test_arriving_and_leaving_are_the_only_events(wired):
    result = pushed(wired, b.Sign(), lambda t: t / 2, 0.75).simulate(4)
    assert [(e.time, e.direction) for e in result.events] == [(approx(1), "falling"), (approx(2), "rising")]
    assert result["switch"].min() == approx(0.5)


@pytest.mark.parametrize("options", RUNS)
def test_stuck_from_the_start(wired, options):
    result = pushed(wired, b.Friction(1), lambda t: 0.25 - t / 2, 0).simulate(times=[0, 2, 3.5], **options)
    assert result["x"] == approx([0, 0, -0.25], abs=1e-8)
    assert result["switch"] == approx([0.25, -0.75, -1])


@pytest.mark.parametrize(("size", "speed", "start"), [(1, 1, 0), (1e-9, 1e6, 0), (1e9, 1e-6, 0), (1, 1, 1.7e9)])
@pytest.mark.parametrize("solver", ["auto", "stiff"])
def test_coulomb_friction_in_any_units(wired, size, speed, start, solver):
    def mass(t, x):
        return [x[1], -(speed**2) * (x[0] + 0.1 * size * np.sign(x[1]))]

    result = wired({"m": b.ODE(mass, [1.05 * size, 0])}).simulate(start + 40 / speed, start=start, solver=solver)
    assert result["m"][-1] / size == approx([-0.05, 0], abs=1e-5)
    assert result.stats.steps < 400


@pytest.mark.parametrize("options", RUNS)
def test_a_curved_surface(wired, options):
    def spiral(t, x):
        outward = 0.5 - np.sign(x[0] ** 2 + x[1] ** 2 - 1)
        return [outward * x[0] - x[1], outward * x[1] + x[0]]

    result = wired({"x": b.ODE(spiral, [2, 0])}).simulate(times=[10], **options)
    assert result["x"][0] == approx([math.cos(10), math.sin(10)], abs=2e-5)


@pytest.mark.parametrize("options", RUNS)
def test_a_moving_surface_with_a_stiff_state(wired, options):
    rate = 10 if "step" in options else 1e3

    def plant(t, x):
        u = 2 * np.sign(math.sin(t) - x[0])
        return [u, rate * (u - x[1])]

    lagged = rate * (rate * math.cos(5) + math.sin(5)) / (rate**2 + 1)
    result = wired({"x": b.ODE(plant, [0.5, 0])}).simulate(times=[5], **options)
    assert result["x"][0] == approx([math.sin(5), lagged], abs=1e-5)


@pytest.mark.parametrize("options", RUNS)
@pytest.mark.parametrize("x0", [[0.5, 0.5], [0.3, 0.1], [0, 0]])
def test_two_surfaces_that_are_left_in_turn(wired, x0, options):
    def plant(t, x):
        u = np.sign(x)
        return [t / 4 - 2 * u[0] - u[1] / 2, -u[1]]

    # Once the second state rests, its switch is zero on average. The first then leaves at t = 8.
    assert wired({"x": b.ODE(plant, x0)}).simulate(times=[7, 10], **options)["x"].ravel() == approx(
        [0, 0, 0.5, 0], abs=1e-7
    )


def test_like_channels_part_company(wired):
    result = pushed(wired, b.Friction([1, 1, 1]), lambda t: max(t - 2, 0) * np.array([1, -0.5, 0]), [1, 1, 1]).simulate(
        5
    )
    assert result["x"][-1] == approx([2, -0.25, 0], abs=1e-8)


def test_switches_that_multiply(wired):
    def tanks(t, x):
        first, second = float(x[0] > 0), float(x[1] > 0)
        return [0.5 - first, 0.25 - second, first * second]

    result = wired({"x": b.ODE(tanks, [0.5, 0.75, 0])}).simulate(9)
    assert result["x"][-1] == approx([0, 0, 1 + 8 * 0.5 * 0.25], abs=1e-8)


@pytest.mark.parametrize("lower", [-np.inf, 0])
@pytest.mark.parametrize("options", RUNS)
def test_a_pump_on_an_empty_tank(wired, lower, options):
    blocks = {"h": b.Integrator(1, lower=lower), "wet": b.Compare(">", 0), "pump": b.Switch(0.5), "net": b.Sum("+-")}
    blocks |= {"on": b.Constant(1), "off": b.Constant(0), "feed": b.Step(3, 0.5, 2)}
    d = wired(blocks, "h wet pump.control", "on pump.in1", "off pump.in2", "pump net.in2", "feed net.in1", "net h")
    result = d.simulate(times=[1, 2.5, 3, 4], **options)
    assert result["h"] == approx([0.5, 0, 0, 1], abs=1e-9)
    assert result["pump"][[0, 1, 3]] == approx([1, 0.5, 1])


@pytest.mark.parametrize("setpoint", [b.Step(2, 0, 1e-3), b.Step(2, 0, 1), b.Function(lambda t: float(t >= 2))])
def test_a_step_in_the_setpoint_ends_the_sliding(wired, setpoint):
    d = wired({"r": setpoint, "x": b.ODE(lambda t, x, r: 0.5 + np.sign(r - x), -0.3)}, "r x")
    result = d.simulate(times=[1, 2.0005, 4])
    assert result["x"] == approx([0, 0.00075, result["r"][-1]], abs=1e-10)


def test_a_sampled_block_sees_the_mean(wired):
    d = pushed(wired, b.Sign(), lambda t: t / 2, 0.75)
    d.add("held", b.ZeroOrderHold(sample_time=0.25))
    d.connect("switch", "held")
    assert d.simulate(times=[1.3, 1.8])["held"] == approx([0.625, 0.875])


def test_a_quantizer_slides_along_an_edge(wired):
    result = pushed(wired, b.Quantizer(1), lambda t: 2.25, 0).simulate(6)
    assert (result["x"][-1], result["switch"][-1]) == approx((2.5, 2.25))


def test_sliding_goes_on_in_a_later_run_and_step_by_step(wired):
    d = pushed(wired, b.Sign(), lambda t: t / 2, 0.75)
    later = d.simulate(4, initial=d.simulate(1.5))
    assert (later["switch"][0], later["x"][-1]) == approx((0.75, 1))
    assert [event.time for event in later.events] == approx([2])
    simulation = d.start()
    simulation.step(1.5)
    assert simulation["switch"] == approx(0.75)


def test_a_changed_level_ends_the_sliding_of_an_earlier_run(wired):
    d = wired({"x": b.ODE(lambda t, x, level: 0.5 + np.sign(level - x), 0.0, params={"level": 1.0})})
    first = d.simulate(2)
    d.set("x", params={"level": 2.0})
    assert d.simulate(4, initial=first)["x"][-1] == approx(2)


def test_a_twisting_controller_comes_to_rest(wired):
    plant = b.ODE(lambda t, x: [x[1], 0.2 * math.sin(t) - 3 * np.sign(x[0]) - np.sign(x[1])], [1, 0])
    assert wired({"x": plant}).simulate(20)["x"][-1] == approx([0, 0], abs=1e-9)


def ball(acceleration, x0=1.0):
    def bounce(t, x):
        return [x[0], -0.5 * x[1]]

    return b.ODE(
        lambda t, x: [x[1], acceleration(t)], [x0, 0], crossing=lambda t, x: x[0], direction="falling", reset=bounce
    )


@pytest.mark.parametrize("options", RUNS)
def test_a_ball_at_rest_is_lifted_off(wired, options):
    result = wired({"ball": ball(lambda t: -2 + max(t - 4, 0))}).simulate(times=[3.5, 5.9, 9], **options)
    assert result["ball"].ravel() == approx([0, 0, 0, 0, 4.5, 4.5], abs=1e-6)


def test_two_balls_come_to_rest(wired):
    result = wired({name: ball(lambda t: -2, x0) for name, x0 in {"a": 1, "b": 1, "c": 2}.items()}).simulate(9)
    assert [result[name][-1] for name in "abc"] == approx(np.zeros((3, 2)), abs=1e-9)


def test_bounces_that_are_counted_end_in_an_error(wired):
    def bounce(t, x):
        return [x[0], -0.5 * x[1], x[2] + 1]

    counted = b.ODE(
        lambda t, x: [x[1], -2, 0], [1, 0, 0], crossing=lambda t, x: x[0], direction="falling", reset=bounce
    )
    with pytest.raises(lw.SimulationError, match=r"ball chatters at t = (3|2\.9999)"):
        wired({"ball": counted}).simulate(4)


def test_sliding_in_code_that_runs_in_python(wired):
    block = b.ODE(lambda t, x: 0.5 - np.sign(x - 1), 2.0, compile=False)
    assert wired({"x": block}).simulate(300)["x"][-1] == approx(1)
    hidden = type("Hidden", (), {"sign": staticmethod(np.sign)})
    with pytest.raises(lw.SimulationError, match=r"state of x chatters.*ran in Python \(compile=False\)"):
        wired({"x": block.replace(rhs=lambda t, x: 0.5 - hidden.sign(x - 1))}).simulate(300)


@pytest.mark.parametrize(
    ("x0", "options"),
    [
        (1, {"reset": "v' = -0.8*v"}),
        (1, {"reset": "v' = 0", "direction": "falling"}),
        (1, {"reset": "v' = -1e-6*v", "direction": "falling"}),
        (0, {"reset": "v' = -0.5*v", "direction": "falling"}),
    ],
)
@pytest.mark.parametrize(("floor", "unit"), [(0, 1), (10, 1), (0, 1e-9)])
def test_no_ball_falls_through_the_floor(wired, x0, options, floor, unit):
    block = b.ODE(f"h' = v; v' = {-9.81 / unit**2}", [floor + x0, 0], crossing=f"h - {floor}", **options)
    assert wired({"ball": block}).simulate(10 * unit)["ball"][-1] == approx([floor, 0], abs=1e-9)


def test_a_reset_that_shuts_a_valve_is_no_contact(wired):
    tank = b.ODE("h' = q + (t > 2); q' = 0", [0, 1], crossing="h - 1", direction="rising", reset="q' = 0")
    assert wired({"tank": tank}).simulate(4)["tank"][-1] == approx([3, 0])


@pytest.mark.parametrize(
    "flow",
    ["sqrt(a - c) if a > c else 0", "sign(a - c)*sqrt(abs(a - c))", "(a - c)/sqrt(abs(a - c)) if a != c else 0"],
)
def test_levels_meet_through_a_square_root_valve(wired, flow):
    result = wired({"x": b.ODE(f"q = ({flow}); a' = -q; c' = q", [2, 0])}).simulate(times=[1, 1000])
    gap = (math.sqrt(2) - 1) ** 2
    assert result["x"].ravel() == approx([1 + gap / 2, 1 - gap / 2, 1, 1], abs=1e-7)
    assert result.stats.steps < 1000


@pytest.mark.parametrize(
    "friction",
    [
        lambda v, push: np.sign(v) if v != 0 else np.clip(push, -1, 1),
        lambda v, push: v / abs(v) if v != 0 else 0.0,
        lambda v, push: 2 * np.heaviside(v, 0.5) - 1,
        lambda v, push: v / (abs(v) + 1e-12),
    ],
)
def test_friction_with_a_case_for_standing_still(wired, friction):
    mass = b.ODE(lambda t, x: [x[1], -x[0] - friction(x[1], -x[0])], [10.5, 0])
    assert wired({"x": mass}).simulate(30)["x"][-1] == approx([-0.5, 0], abs=1e-6)


@pytest.mark.parametrize(("first", "last"), [(0.5, 1.5), (0.9, 1.9), (1.0, 2.0), (1.3, 2.3)])
def test_the_limiting_reactant_changes(wired, first, last):
    reactor = b.ODE("r = (1 if A > 0 and B > 0 else 0); A' = 0.2 - r; B' = 0.3 - r", [1, first])
    assert wired({"x": reactor}).simulate(20)["x"][-1] == approx([0, last], abs=1e-8)


def test_a_pump_that_starts_at_the_brim(wired):
    blocks = {"feed": b.Step(5, 2, 0.5), "net": b.Sum("+-"), "h": b.Integrator(0, upper=1)}
    d = wired(blocks | {"pump": b.Function(lambda h: 3.0 if h >= 1 else 0.0)}, "feed net.in1 h pump net.in2")
    result = d.simulate(times=[3, 6])
    assert [*result["h"], *result["pump"]] == approx([1, 1, 2, 0.5])


def test_a_super_twisting_controller_learns_its_load(wired):
    loop = b.ODE("s' = -1.5*sqrt(abs(s))*sign(s) + w + 0.3*sin(t); w' = -1.1*sign(s)", [1, 0])
    assert wired({"x": loop}).simulate(20)["x"][-1] == approx([0, -0.3 * math.sin(20)], abs=1e-4)


SWITCHINGS = [
    np.sign,
    lambda s: 1.0 if s > 0 else 0.0,
    lambda s: s / abs(s) if s != 0 else 0.0,
    lambda s: np.sign(s) * np.sqrt(abs(s)),
    lambda s: np.sqrt(s) if s > 0 else 0.0,
    lambda s: np.floor(2 * s),
]


@pytest.mark.parametrize("seed", range(12))
def test_sliding_is_the_limit_of_tiny_steps(wired, seed):
    random = np.random.default_rng(seed)
    n, m = 1 + seed % 3, 1 + (seed % 3 > 0) * (seed % 2)
    A, C, push = 0.3 * random.normal(size=(n, n)) - np.eye(n), random.normal(size=(m, n)), random.normal(size=n)
    switches, levels = [SWITCHINGS[(seed + 3 * k) % 6] for k in range(m)], 0.3 * random.normal(size=m)

    def rhs(t, x):
        return A @ x + push * np.sin(t) - C.T @ np.array([f(s) for f, s in zip(switches, C @ x - levels)])

    d = wired({"x": b.ODE(rhs, random.normal(size=n))})
    limit = d.simulate(times=T, solver="euler", step=2e-5, locate_events=False)
    assert d.simulate(times=T)["x"] == approx(limit["x"], abs=5e-4)
