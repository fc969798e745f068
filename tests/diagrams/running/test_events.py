"""Zero crossings, resets, chatter, and subsystems that run on a condition."""

import math

import numpy as np
import pytest
from pytest import approx

import loopwright as lw
from loopwright import blocks as b

ADAPTIVE = ["auto", "rk23", "stiff", "lsoda", "radau", "bdf"]


@pytest.mark.parametrize("solver", [*ADAPTIVE, "rk5"])
@pytest.mark.parametrize(("direction", "times"), [("either", [-6, -2, 2]), ("rising", [-6, 2]), ("falling", [-2])])
def test_several_crossings_within_one_step(wired, solver, direction, times):
    y = b.ODE(lambda t, y: 3 * t * t + 12 * t - 4, -120.0, crossing=lambda t, y: y, direction=direction)
    events = wired({"y": y}).simulate(4, start=-8, step=12, max_step=12, solver=solver).events
    assert [event.time for event in events] == approx(times, rel=1e-6)
    assert {event.block for event in events} == {"y"}


def test_a_graze_between_samples_is_found(wired):
    y = b.ODE(lambda t, y: 2 * (t - 1.1), 1.21 - 1e-8, crossing=lambda t, y: y)
    events = wired({"y": y}).simulate(10, step=10, max_step=10).events
    assert [(event.time, event.direction) for event in events] == [
        (approx(1.1 - 1e-4), "falling"),
        (approx(1.1 + 1e-4), "rising"),
    ]


@pytest.mark.parametrize("solver", ["auto", "euler", "rk4"])
def test_a_crossing_at_the_end_of_a_step_is_one_event(wired, solver):
    d = wired({"x": b.ODE(lambda t, x: -1, 1.0, crossing=lambda t, x: x)})
    assert [event.time for event in d.simulate(2, solver=solver, step=0.25).events] == approx([1], abs=1e-14)


@pytest.mark.parametrize("solver", ["auto", "stiff", "rk4"])
def test_chatter_is_an_error_that_names_the_block(wired, solver):
    d = wired({"x": b.Integrator(1), "switch": b.Sign(), "k": b.Gain(-1)}, "x switch k x")
    try:
        result = d.simulate(3, solver=solver)
    except lw.SimulationError as error:
        assert "switch chatters at t = 1" in str(error)
        result = error.result
    assert result["x"] == approx(np.maximum(1 - result.t, 0), abs=1e-9)


@pytest.mark.parametrize("solver", ["auto", "rk23", "rk45", "stiff", "lsoda", "bdf"])
@pytest.mark.parametrize("level", [0, 1])
def test_chatter_in_users_code_never_hangs(wired, solver, level):
    d = wired({"x": b.ODE(lambda t, x: -np.sign(x - level), level + 1.0)})
    try:
        result = d.simulate(3, solver=solver)
    except lw.SimulationError as error:
        assert error.time == approx(1, abs=0.1)
        result = error.result
    assert len(result.t) < 1e6
    assert result["x"][-1] == approx(level, abs=1e-5)


def ball(restitution, floor=0.0):
    return b.ODE(
        lambda t, x: [x[1], -2],
        [floor + 1, 0],
        crossing=lambda t, x: x[0] - floor,
        direction="falling",
        reset=lambda t, x: [x[0], -restitution * x[1]],
    )


@pytest.mark.parametrize("solver", ["auto", "stiff", "rk4"])
@pytest.mark.parametrize("floor", [0, 10])
@pytest.mark.parametrize("restitution", [0.02, 0.1, 0.5, 0.9])
def test_a_ball_never_falls_through(wired, restitution, floor, solver):
    result = wired({"ball": ball(restitution, floor)}).simulate(30, solver=solver)
    assert result["ball"][-1] == approx([floor, 0], abs=1e-9)
    assert result.events[-1].time == approx((1 + restitution) / (1 - restitution), rel=1e-4)
    impacts = np.unique(np.cumsum([1, 2 * restitution, 2 * restitution**2]))
    assert [event.time for event in result.events[: len(impacts)]] == approx(impacts)
    assert result["ball"][:, 0].min() > floor - 1e-9


def test_many_events_are_no_chatter(wired):
    result = wired({"ball": ball(1.0)}).simulate(4000)
    assert [event.time for event in result.events] == approx(np.arange(1, 4000, 2))


def test_without_location_a_switch_acts_at_each_stage(wired):
    d = wired({"x": b.Integrator(0.25), "switch": b.Sign(), "k": b.Gain(-1)}, "x switch k x")
    result = d.simulate(0.5, solver="euler", step=0.1, locate_events=False)
    assert result["x"] == approx([0.25, 0.15, 0.05, -0.05, 0.05, -0.05])


def test_steps_end_at_the_corners_of_a_saturation(wired):
    result = wired({"t": b.Clock(), "limit": b.Saturation(0.1234, 0.4567)}, "t limit").simulate(1)
    assert [abs(result.t - corner).min() for corner in (0.1234, 0.4567)] == approx([0, 0], abs=1e-9)
    assert not result.events


HALF_WAY = np.arange(0.25, 4, 0.5)


@pytest.mark.parametrize("backend", ["native", "python"])
@pytest.mark.parametrize(
    ("states", "outputs", "expected"),
    [
        ("held", "held", [0.25, 0.75, 1, 1, 1.25, 1.75, 2, 2]),
        ("reset", "held", [0.25, 0.75, 1, 1, 0.25, 0.75, 1, 1]),
        ("held", "reset", [0.25, 0.75, -1, -1, 1.25, 1.75, -1, -1]),
    ],
)
def test_an_enabled_subsystem(wired, states, outputs, expected, backend):
    inside = {"on": b.Enable(states), "one": b.Constant(1), "x": b.Integrator()}
    timer = wired(inside | {"y": b.Outport(initial=-1, when_disabled=outputs)}, "one x y")
    d = wired({"wave": b.Function(lambda t: np.sin(math.pi * t)), "timer": timer}, "wave timer.on")
    assert d.simulate(times=HALF_WAY, backend=backend)["timer"] == approx(expected)


def test_sampled_blocks_stand_still_while_disabled(wired):
    inside = {"on": b.Enable(), "n": b.UnitDelay(sample_time=1), "next": b.Function(lambda u: u + 1)}
    counter = wired(inside | {"y": b.Outport(initial=7)}, "n next n", "next y")
    d = wired({"gate": b.Function(lambda t: (t - 1.5) * (3.5 - t) * (5.5 - t)), "c": counter}, "gate c")
    assert d.simulate(times=[0, 1, 2, 3, 4, 5, 6])["c"].tolist() == [7, 7, 1, 2, 2, 2, 3]


@pytest.mark.parametrize(
    ("edge", "expected"), [("rising", [0, 0, 2, 2]), ("falling", [0, 1, 1, 3]), ("either", [0, 1, 2, 3])]
)
def test_a_triggered_subsystem_samples_at_the_edges(wired, edge, expected):
    sampler = wired({"go": b.Trigger(edge), "u": b.Inport(), "y": b.Outport()}, "u y")
    blocks = {"t": b.Clock(), "wave": b.Function(lambda t: np.sin(math.pi * t) + 1e-12), "s": sampler}
    result = wired(blocks, "wave s.go", "t s.u").simulate(times=[0.5, 1.5, 2.5, 3.5])
    assert result["s"] == approx(expected)


def test_a_trigger_on_a_logical_signal_counts_each_rise_once(wired):
    inside = {"go": b.Trigger(), "n": b.UnitDelay(), "next": b.Function(lambda u: u + 1), "y": b.Outport()}
    blocks = {"flip": b.UnitDelay(sample_time=1), "not": b.Function(lambda u: 1 - u), "x": b.ODE(lambda t, x: 1, 0.0)}
    d = wired(blocks | {"c": wired(inside, "n next n", "next y")}, "flip not flip", "flip c")
    assert d.simulate(times=np.arange(6))["c"].tolist() == [0, 1, 1, 2, 2, 3]


def test_a_triggered_subsystem_refuses_continuous_states(wired):
    inner = wired({"go": b.Trigger(), "x": b.ODE(lambda t, x: 1, 0.0)})
    with pytest.raises(lw.DiagramError, match="s/x has a continuous state, but is in a triggered subsystem"):
        wired({"t": b.Clock(), "s": inner}, "t s").simulate(1)


def test_the_way_back_from_a_bounce_is_no_event(wired):
    result = wired({"ball": ball(0.5).replace(direction="either")}).simulate(2.6)
    assert [event.time for event in result.events] == approx([1, 2, 2.5])


def test_stiffness_is_not_taken_for_chatter(wired):
    d = wired({"x": b.ODE(lambda t, x: 1e5 * (1 - x), 0.0)})
    result = d.simulate(times=[10], solver="rk45")
    assert result["x"] == approx([1])
    assert result.stats.steps > 2e5


def test_a_block_starts_when_its_subsystem_first_runs_and_after_each_reset(wired):
    inside = {"on": b.Enable("reset"), "from": b.Inport(), "one": b.Constant(1), "x": b.Integrator(x0_port=True)}
    timer = wired(inside | {"y": b.Outport()}, "one x.in", "from x.x0", "x y")
    assert lw.testing.drive(timer, [0, 1, 1, 0, 1, 1], [4, 5, 5, 5, 9, 9]) == approx([0, 5, 6, 7, 9, 10])


@pytest.mark.parametrize("omega", [50, 8 * math.pi / 10 + 1e-3, 377])
def test_a_wave_far_faster_than_the_steps_loses_no_crossing(wired, omega):
    d = wired({"wave": b.Function(lambda t: np.cos(omega * t)), "s": b.Sign()}, "wave s")
    events = d.simulate(times=[100], max_step=10).events
    assert [event.time for event in events] == approx(np.arange(math.pi / 2, 100 * omega, math.pi) / omega)


def test_a_late_start_is_no_chatter(wired):
    d = wired({"relay": b.Relay(0.01, -0.01, -1, 1), "x": b.Integrator()}, "x relay x")
    events = d.simulate(times=[1.7e9 + 2], start=1.7e9).events
    assert [event.time - 1.7e9 for event in events] == approx(np.arange(0.01, 2, 0.02), abs=5e-4)


def test_a_fast_wave_is_seen_through_a_dead_zone(wired):
    blocks = {"wave": b.Function(lambda t: np.sin(50 * t)), "peaks": b.DeadZone(-2, 0.9), "x": b.Integrator()}
    area = (2 * math.sqrt(1 - 0.9**2) - 1.8 * math.acos(0.9)) / 50
    assert wired(blocks, "wave peaks x").simulate(times=[32 * math.pi])["x"] == approx([800 * area], rel=1e-5)


def test_a_burst_late_in_a_long_run_is_no_chatter(wired):
    blocks = {"on": b.Steps([3e7, 3e7 + 1], [1, 0]), "relay": b.Relay(5e-4, -5e-4, -1, 1), "p": b.Product()}
    d = wired(blocks | {"x": b.Integrator()}, "x relay p.in1", "on p.in2", "p x")
    assert len(d.simulate(times=[3.1e7]).events) == 1000


def test_an_oscillation_that_dies_away_is_no_chatter(wired):
    d = wired({"x": b.ODE(lambda t, x: [x[1], -x[0] - 0.2 * x[1]], [1, 0]), "s": b.Sign()}, "x s")
    assert d.simulate(times=[1e4])["x"][0] == approx([0, 0], abs=1e-9)
