import numpy as np
import pytest

import loopwright as lw
from loopwright import blocks as b
from loopwright.testing import drive, evaluate

RUNS = [{}, {"backend": "python"}, {"solver": "stiff"}, {"solver": "rk4", "step": 0.07}]


def test_limits_and_zones():
    u = [-3, -1, 0, 2, 5]
    assert evaluate(b.Saturation(-1, 2), u).tolist() == [-1, -1, 0, 2, 2]
    assert evaluate(b.DynamicSaturation(), 2, u, -1).tolist() == [-1, -1, 0, 2, 2]
    assert evaluate(b.DynamicSaturation(), 2, u, 3).tolist() == [2] * 5
    assert evaluate(b.DeadZone(-1, 2), u).tolist() == [-2, 0, 0, 0, 3]
    assert evaluate(b.DeadZone(-np.inf, 2), u).tolist() == [0, 0, 0, 0, 3]


@pytest.mark.parametrize(
    ("block", "area"),
    [
        (b.Saturation(0, 0.5), 2 - np.sqrt(3) + np.pi / 3),
        (b.DeadZone(-2, 0.5), np.sqrt(3) - np.pi / 3),
        (b.Relay(0.5, -0.5), np.pi),
    ],
)
def test_the_area_of_a_distorted_sine(wired, block, area):
    result = wired({"u": b.Sine(), "f": block, "x": b.Integrator()}, "u f x").simulate(20 * np.pi)
    assert result["x"][-1] == pytest.approx(10 * area, rel=1e-8)


@pytest.mark.parametrize(
    ("block", "u", "slope", "note"),
    [
        (b.Saturation(-1, 1), 0, 1, None),
        (b.Saturation(-1, 1), 1, 1, "exactly at a limit"),
        (b.Saturation(-1, 1), 2, 0, "saturated"),
        (b.DeadZone(-1, 1), 0, 0, "dead zone"),
        (b.DeadZone(-1, 1), 2, 1, None),
        (b.DeadZone(0, 0), 0, 1, None),
        (b.RateLimiter(1), 2, 1, None),
        (b.RateLimiter(1, initial=0), 2, 0, "limiting the rate"),
        (b.Backlash(1), 0.2, 0, "gap"),
        (b.Backlash(1), 2, 1, "pushed"),
        (b.Relay(1, -1), 0, 0, "switches"),
        (b.Quantizer(1), 0.2, 0, "staircase"),
        (b.Friction(1, 3), 1, 3, None),
        (b.Friction(1, 3, smoothing=0.5), 0, 5, None),
    ],
)
def test_slopes_and_notes(wired, block, u, slope, note):
    model = wired({"u": b.Inport(u), "f": block}, "u f").linearize("u", "f")
    assert model.D[0, 0] == slope
    assert [note in text for text in model.notes] == ([True] if note else [])


def test_friction_at_rest_has_its_viscous_slope_with_a_warning(wired):
    with pytest.warns(lw.LoopwrightWarning, match="f: the point is on a jump"):
        model = wired({"u": b.Inport(0), "f": b.Friction(1, 3)}, "u f").linearize("u", "f")
    assert model.D[0, 0] == 3 and "at rest" in model.notes[0]


class TestRateLimiter:
    @pytest.mark.parametrize("options", RUNS)
    def test_steps_become_ramps(self, options):
        t = np.linspace(0, 10, 101)
        y = drive(b.RateLimiter(2, -0.5), b.Steps([1, 3, 7], [3, 2, 9]), t=t, settings=options)
        assert y == pytest.approx(np.interp(t, [1, 2.5, 3, 5, 7, 10], [0, 3, 3, 2, 2, 8]), abs=1e-9)

    def test_a_jump_on_top_of_a_slope_starts_from_where_the_output_was(self):
        t = np.linspace(0, 6, 61)
        y = drive(b.RateLimiter(2), b.RepeatingSequence([0, 3], [0, 3]), t=t)
        assert y == pytest.approx(np.interp(t, [0, 3, 4, 6], [0, 3, 1, 3]), abs=1e-9)

    @pytest.mark.parametrize("stop", [5, 500])
    def test_it_leaves_a_sine_where_that_gets_too_steep(self, stop):
        """1 - cos t has the slope 0.9 at t0, and is met again at about 2.48."""
        t, t0 = np.linspace(0, 3.5, 36), np.arcsin(0.9)
        line = np.where(t > t0, 1 - np.cos(t0) + 0.9 * (t - t0), np.inf)
        y = drive(b.RateLimiter(0.9), b.Sine(-1, 1, np.pi / 2, 1), t=t, settings={"stop": stop})
        assert y == pytest.approx(np.minimum(1 - np.cos(t), line), abs=1e-8)

    def test_in_a_loop(self, wired):
        """x' = y, and y chases 1 - x from 0 at the rate 1 until t1, where t1 = 1 - t1^2 / 2."""
        blocks = {"r": b.Constant(1), "e": b.Sum("+-"), "y": b.RateLimiter(1, initial=0), "x": b.Integrator()}
        t1 = np.sqrt(3) - 1
        result = wired(blocks, "r e.in1", "e y x e.in2").simulate(3)
        assert result["x"][-1] == pytest.approx(1 - t1 * np.exp(t1 - 3), rel=1e-8)

    def test_channels_have_their_own_rates_and_may_have_none(self):
        y = drive(b.RateLimiter([1, np.inf], [-np.inf, -1]), b.Steps([1, 3], [4, 0]), t=[1, 2, 3, 4])
        assert y == pytest.approx(np.array([[0, 4], [1, 4], [0, 4], [0, 3]]))

    def test_sampled(self):
        u = [5, 5, 5, 0, 0, 3]
        assert drive(b.RateLimiter(4, -2, sample_time=0.5), u).tolist() == [5, 5, 5, 4, 3, 3]
        assert drive(b.RateLimiter(4, -2, initial=0, sample_time=0.5), u).tolist() == [2, 4, 5, 4, 3, 3]

    @pytest.mark.parametrize("options", [{}, {"initial": -5}, {"initial": -5, "sample_time": 0.1}])
    def test_trim_and_linearization_see_through_it(self, wired, options):
        blocks = {"u": b.Inport(), "y": b.RateLimiter(0.01, **options), "x": b.ODE(lambda t, x, u: u - x**3, 1)}
        diagram = wired(blocks, "u y x")
        point = diagram.trim({"x": 1.7}, "u")
        assert point["u"] == pytest.approx(1.7**3)
        model = diagram.linearize("u", "x", at=point)
        assert (model.dcgain(), model.notes) == (pytest.approx(1 / (3 * 1.7**2)), [])
        assert diagram.simulate(2, initial=point, inputs={"u": 9})["y"][-1] == pytest.approx(1.7**3 + 0.02, abs=0.002)

    def test_it_has_the_slope_1_at_the_end_of_a_run_that_it_has_followed(self, wired):
        diagram = wired({"u": b.Sawtooth(period=7), "tick": b.Pulse(), "y": b.RateLimiter(1)}, "u y")
        assert diagram.linearize("u", "y", at=diagram.simulate(3)).D[0, 0] == 1

    @pytest.mark.parametrize(("states", "expected"), [("held", [0, 1, 1, 1.5]), ("reset", [0, 1, 0, 0.5])])
    def test_it_stands_still_while_disabled(self, wired, states, expected):
        blocks = {"on": b.Enable(states), "u": b.Constant(9), "y": b.RateLimiter(1, initial=0), "out": b.Outport()}
        diagram = wired({"p": b.Pulse(period=2, delay=1), "sub": wired(blocks, "u y out")}, "p sub.on")
        assert diagram.simulate(times=[1, 2.5, 3, 3.5])["sub"] == pytest.approx(expected)

    def test_it_is_refused_in_a_triggered_subsystem(self, wired):
        inner = wired({"edge": b.Trigger(), "u": b.Constant(), "y": b.RateLimiter(1)}, "u y")
        with pytest.raises(lw.DiagramError, match=r"sub/y.*no meaning in a triggered"):
            wired({"p": b.Pulse(), "sub": inner}, "p sub.edge").simulate(1)


class TestBacklash:
    def test_it_holds_the_exact_crests_of_a_sine(self):
        t = np.linspace(0, 7.5, 76)
        falling, rising = np.minimum(0.7, np.sin(t) + 0.3), np.maximum(-0.7, np.sin(t) - 0.3)
        expected = np.select([t < np.pi / 2, t < 3 * np.pi / 2], [np.maximum(0, np.sin(t) - 0.3), falling], rising)
        assert drive(b.Backlash(0.6), b.Sine(), t=t, settings={"stop": 500}) == pytest.approx(expected, abs=1e-8)

    def test_it_keeps_the_value_from_just_before_a_jump(self):
        y = drive(b.Backlash(3), b.Sawtooth(1, 1, 2), t=[0, 0.9, 1, 1.5])
        assert y == pytest.approx([0, 1.3, 1.5, 1.5], abs=1e-12)

    @pytest.mark.parametrize("sample_time", [None, 1])
    def test_samples(self, sample_time):
        assert drive(b.Backlash(2, 9, sample_time=sample_time), [0, 1, 3, 2, 0, 1]).tolist() == [1, 1, 2, 2, 1, 1]

    @pytest.mark.parametrize("setpoint", [1.03, -0.77, 12.1])
    def test_a_trim_that_ends_at_an_edge_has_the_slope_1(self, wired, setpoint):
        diagram = wired({"u": b.Inport(setpoint), "y": b.Backlash(0.4)}, "u y")
        point = diagram.trim({"y": setpoint}, "u")
        assert abs(point["u"] - setpoint) == pytest.approx(0.2)
        assert diagram.linearize("u", "y", at=point).D[0, 0] == 1


class TestRelay:
    @pytest.mark.parametrize("options", RUNS)
    def test_a_limit_cycle_switches_at_the_exact_times(self, wired, options):
        diagram = wired({"x": b.Integrator(1), "relay": b.Relay(0.1, -0.1, -1, 1)}, "x relay x")
        result = diagram.simulate(3, **options)
        assert [event.time for event in result.events] == pytest.approx(1.1 + 0.2 * np.arange(10), abs=1e-12)
        assert result["x"][-1] == pytest.approx(0, abs=1e-12)

    @pytest.mark.parametrize("block", [b.Sign(), b.Relay(0, 0, 1, -1), b.Friction(1)])
    def test_without_a_gap_it_rests_or_is_reported_as_chatter(self, wired, block):
        diagram = wired({"x": b.Integrator(1), "switch": block, "minus": b.Gain(-1)}, "x switch minus x")
        try:
            result = diagram.simulate(3)
        except lw.SimulationError as error:
            assert (error.block, error.time) == ("switch", pytest.approx(1))
            result = error.result
        assert result["x"] == pytest.approx(np.maximum(1 - result.t, 0), abs=1e-9)

    @pytest.mark.parametrize("sample_time", [None, 1])
    def test_it_switches_on_reaching_a_level(self, sample_time):
        relay = b.Relay(2, 1, 10, 20, sample_time=sample_time)
        assert drive(relay, [1.5, 2, 1.5, 1, 1.5, 9, -9]).tolist() == [20, 10, 10, 20, 20, 10, 20]
        assert drive(relay.replace(initially_on=True), [[1.5, 0], [1.5, 1.5]]).tolist() == [[10, 20], [10, 20]]


class TestQuantizer:
    @pytest.mark.parametrize("options", [{}, {"locate": False}, {"sample_time": 1}])
    def test_levels(self, options):
        assert evaluate(b.Quantizer(0.5, **options), [-0.75, -0.2, 0, 0.25, 1.2]).tolist() == [-1, 0, 0, 0.5, 1]

    @pytest.mark.parametrize("interval", [0.25, 0.001])
    def test_every_level_is_located(self, wired, interval):
        result = wired({"t": b.Clock(), "q": b.Quantizer(interval), "x": b.Integrator()}, "t q x").simulate(2)
        assert [event.time for event in result.events] == pytest.approx(np.arange(interval / 2, 2, interval), abs=1e-13)
        assert result["x"][-1] == pytest.approx(2, abs=1e-12)


def test_friction_stops_a_body_where_the_closed_form_says(wired):
    """v' = -1 - v from 1 comes to rest at t = ln 2, having gone 1 - ln 2."""
    assert evaluate(b.Friction(2, 3), [-1, 0, 2]).tolist() == [-5, 0, 8]
    blocks = {"v": b.Integrator(1), "f": b.Friction(1, 1, smoothing=1e-6), "minus": b.Gain(-1), "x": b.Integrator()}
    result = wired(blocks, "v f minus v x").simulate(10)
    assert (result["x"][-1], result["v"][-1]) == pytest.approx((1 - np.log(2), 0), abs=1e-7)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: b.Saturation(1, 0), "lower must not be above upper"),
        (lambda: b.Saturation([0, 0], [1, 1, 1]), "lower has 2 values, but upper has 3"),
        (lambda: b.DeadZone(1, 0), "lower must not be above upper"),
        (lambda: b.RateLimiter(1, 1), "falling must not be positive"),
        (lambda: b.Backlash(-1), "must not be negative"),
        (lambda: b.Relay(0, 1), "swap on and off"),
        (lambda: b.Quantizer(0), "must be positive"),
    ],
)
def test_bad_parameters_are_refused(build, message):
    with pytest.raises(lw.DiagramError, match=message):
        build()


@pytest.mark.parametrize("seed", range(4))
def test_blocks_with_memory_agree_with_their_recursions_on_a_fine_grid(wired, seed):
    random = np.random.default_rng(seed)
    omega, phase, (rate, width) = random.uniform(1, 9, 3), random.uniform(0, 6, 3), random.uniform([2, 0.5], [8, 2])
    blocks = {"sines": b.Sine(1, omega, phase), "all": b.Sum("+"), "square": b.Square(1, 1.5), "u": b.Sum()}
    blocks |= {"slew": b.RateLimiter(rate), "play": b.Backlash(width)}
    result = wired(blocks, "sines all u.in1", "square u.in2", "u slew", "u play").simulate(times=np.arange(41) / 10)

    dt, ticks = 1e-4, np.arange(40_001)
    u = np.sin(np.outer(ticks * dt, omega) + phase).sum(axis=1) + np.where(ticks // 7500 % 2, -1, 1)
    slew, play = [u[0]], [0.0]
    for value in u.tolist():
        slew.append(min(max(value, slew[-1] - rate * dt), slew[-1] + rate * dt))
        play.append(min(max(play[-1], value - width / 2), value + width / 2))
    grid_error = dt * (rate + omega.sum())
    assert result["slew"] == pytest.approx(slew[1::1000], abs=grid_error)
    assert result["play"] == pytest.approx(play[1::1000], abs=grid_error)
