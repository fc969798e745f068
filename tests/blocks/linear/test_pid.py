import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import loopwright as lw
from loopwright import blocks as b
from loopwright.testing import drive, evaluate

METHODS = {"forward_euler": "euler", "backward_euler": "backward_diff", "trapezoidal": "bilinear"}


@pytest.fixture
def loop(wired):
    def close(pid, plant, setpoint):
        return wired({"r": setpoint, "e": b.Sum("+-"), "pid": pid, "y": plant}, "r e.in1", "e pid y e.in2")

    return close


def test_step_response():
    assert_allclose(drive(b.PID(2, 1, 0.5, 0.1), 1, t=[0, 0.1]), [7, 3.93939721], rtol=1e-8)


def test_has_one_input_and_only_the_states_that_it_needs(wired):
    assert list(b.PID(kp=2, ki=1).input_ports) == ["in"]
    for pid, states in [(b.PID(2), []), (b.PID(2, 1, upper=5), ["integral"]), (b.PID(2, 0, 1), ["filter"])]:
        for sample_time in (None, 0.1):
            d = wired({"e": b.Inport(), "pid": pid.replace(sample_time=sample_time)}, "e pid")
            assert d.linearize("e", "pid").state_labels == states


def test_setpoint_weights(wired):
    blocks = {"r": b.Inport(), "y": b.Inport(), "pid": b.PID(2, 1, 0.5, 0.1, setpoint_weights=(0.7, 0.2))}
    model, s = wired(blocks, "r pid.setpoint", "y pid.measurement").linearize(outputs="pid"), 3j
    derivative = 0.5 * s / (0.1 * s + 1)
    assert_allclose(model(s), [[1.4 + 1 / s + 0.2 * derivative, -(2 + 1 / s + derivative)]])


def test_initial_values():
    assert evaluate(b.PID(2, 1, 0.5, 0.1, integral0=10, filter0=0.4), 1) == pytest.approx(15)
    assert evaluate(b.PID(2, 1, 0.5, 0.1, filter0="input"), 1) == 2
    assert evaluate(b.PID(2, integral0=10), 1) == 12


@pytest.mark.parametrize("sign", [1, -1])
def test_back_calculation(sign):
    pid = b.PID(1, 1, lower=-1, upper=1, anti_windup="back_calculation", kb=1)
    assert_allclose(drive(pid, b.Step(10, 2 * sign, -0.5 * sign), t=[9, 10]), [sign, sign * 0.4999546], rtol=1e-7)


def test_back_calculation_defaults_to_the_integral_time():
    pid = b.PID(2, 6, upper=1, anti_windup="back_calculation")
    assert_allclose(drive(pid, b.Step(1, 2, 0), t=[1]), 1 - np.exp(-3), rtol=1e-7)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("anti_windup", "after"), [("clamping", 0.5), ("none", 1)])
def test_clamping_stops_the_integral(anti_windup, after, sign):
    pid = b.PID(sign, sign, lower=-1, upper=1, anti_windup=anti_windup)
    assert_allclose(drive(pid, b.Step(10, 0.25, -0.25), t=[1, 9, 10]), sign * np.array([0.5, 1, after]), atol=1e-9)


def test_clamping_lets_the_integral_unwind():
    assert_allclose(drive(b.PID(1, 1, upper=1, integral0=5), -1, t=[2, 3.5]), [1, 0.5], atol=1e-7)


@pytest.mark.parametrize(
    ("settings", "error"),
    [
        ({}, 1e-7),
        ({"solver": "stiff"}, 1e-6),
        ({"solver": "rk23"}, 1e-6),
        ({"rtol": 1e-4}, 1e-4),
        ({"backend": "python"}, 1e-7),
        ({"solver": "rk4", "step": 0.01}, 1e-6),
    ],
)
def test_clamping_slides_along_the_limit(loop, settings, error):
    # With u = 1 the error falls as 5 - t. The integral is frozen until t = 4, and then makes up for the fall until
    # ki e = 1, at t = 4.75. From there e'' + e' + 4 e = 0.
    t = np.linspace(0, 6, 61)
    result = loop(b.PID(1, 4, upper=1), b.Integrator(), b.Constant(5)).simulate(times=t, **settings)
    since, w = t - 4.75, np.sqrt(3.75)
    free = np.exp(-since / 2) * (0.25 * np.cos(w * since) - 0.875 / w * np.sin(w * since))
    assert_allclose(result["e"], np.where(since < 0, 5 - t, free), atol=error)
    assert result.stats.steps < 2000


@pytest.mark.parametrize(("scale", "rtol"), [(1e-3, 1e-8), (1, 1e-8), (1e6, 1e-8), (1, 1e-6), (1, 1e-3)])
def test_clamping_slides_for_long_at_a_limit_of_zero(loop, scale, rtol):
    # The plant decays by itself and can never reach the setpoint; the integral ends as -kp e.
    plant, setpoint = b.TransferFunction(1, [100, 1], y0=scale), b.Step(2000, -scale, 0.5 * scale)
    d = loop(b.PID(2, 50, lower=0, integral0=4.5 * scale), plant, setpoint)
    result = d.simulate(times=[1000, 2000], rtol=rtol)
    assert_allclose(result["pid"], [0, 3 * scale], rtol=1e-7)
    assert result.stats.steps < 3000


@pytest.mark.parametrize("solver", ["auto", "stiff"])
@pytest.mark.parametrize("gains", [(0.3, 20, 0), (5, 40, 0.3), (2, 1, 0.3)])
def test_clamping_is_the_limit_of_fast_sampling(loop, gains, solver):
    setpoint, t = b.Function(lambda t: 1.5 * np.sin(t) + 0.4 * np.sin(5 * t) + (t > 4)), np.linspace(0, 10, 21)
    d = loop(b.PID(*gains, 0.05, lower=-1, upper=1), b.TransferFunction(1, [0.5, 1.5, 1]), setpoint)
    result = d.simulate(times=t, solver=solver)
    d.set("pid", sample_time=2e-5)
    assert_allclose(result["y"], d.simulate(times=t, solver="euler")["y"], atol=2e-4)
    assert result.stats.steps < 3000


def test_clamping_slides_along_a_moving_limit():
    # The limit rises until t = 2, and the integral keeps the level that it had then.
    pid = b.PID(0, 10, external=["upper"])
    u = drive(pid, b.Step(3, 1, 0), lambda t: np.where(t < 4, 5 - (t - 2) ** 2, 99), t=[1, 3, 5])
    assert_allclose(u, [4, 4, 5], rtol=1e-7)


def test_has_the_slope_one_at_rest_on_a_limit(wired):
    d = wired({"e": b.Inport(), "pid": b.PID(2, 1, lower=0)}, "e pid")
    assert_allclose(d.linearize("e", "pid")(1j), 2 - 1j)


@pytest.mark.parametrize("integral_method", METHODS)
@pytest.mark.parametrize("filter_method", METHODS)
def test_discrete_methods(integral_method, filter_method):
    e = np.random.default_rng(1).normal(size=20)

    def term(num, den, method):
        num, den, _ = signal.cont2discrete((num, den), 0.1, METHODS[method])
        return signal.lfilter(num[0], den, e)

    pid = b.PID(2, 3, 0.5, 0.2, sample_time=0.1, integral_method=integral_method, filter_method=filter_method)
    expected = 2 * e + term([3], [1, 0], integral_method) + term([0.5, 0], [0.2, 1], filter_method)
    assert_allclose(drive(pid, e), expected, atol=1e-12)


def test_discrete_derivative_without_a_filter():
    assert_allclose(drive(b.PID(0, 0, 1, 0, sample_time=0.5), [1, 3, 2]), [2, 4, -2])


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [1, 2, 2.5, 2.5, 1]),
        ({"anti_windup": "back_calculation", "kb": 1}, [1, 2, 2.5, 2.5, 1.5]),
        ({"integral_method": "backward_euler"}, [2, 2.5, 2.5, 2.5, -1]),
    ],
)
def test_discrete_anti_windup(options, expected):
    assert_allclose(drive(b.PID(1, 1, upper=2.5, sample_time=1, **options), [1, 1, 1, 1, -1]), expected)


@pytest.mark.parametrize("sample_time", [None, 1])
def test_manual_and_back_without_a_bump(sample_time):
    pid, mode = b.PID(2, 1, upper=20, manual=True, sample_time=sample_time), [0, 0, 1, 1, 0, 0]
    assert_allclose(drive(pid, 1, mode, 9), [2, 3, 9, 9, 9, 10])
    assert_allclose(drive(pid, 1, mode), [2, 3, 4, 4, 4, 5])
    assert_allclose(drive(pid, [1, 1, 1, 5, -1, -1], [1, 1, 1, 1, 0, 0], 30), [20, 20, 20, 20, 20, 19])
    assert_allclose(drive(pid.replace(ki=0), [1, 1, 1, 1, 1, 2], mode, 9), [2, 2, 9, 9, 9, 11])


def test_the_return_to_automatic_allows_for_the_derivative():
    pid = b.PID(2, 0, 3, 0.5, manual=True)
    u = drive(pid, b.Clock(), b.Step(1, 1, 0), 4, t=[0.5, 1, 2])
    assert_allclose(u, [4, 4, 6 + 3 * (np.exp(-2) - np.exp(-4))], rtol=1e-7)


def test_tracking():
    t = np.linspace(0, 2, 5)
    assert_allclose(drive(b.PID(2, 1, kt=4), 1, 7, t=t), 7.25 - 5.25 * np.exp(-4 * t), rtol=1e-7)


def test_tracking_its_own_actuator_is_back_calculation(wired):
    blocks = {"e": b.Step(10, 2, -0.5), "pid": b.PID(1, 1, kt=1), "valve": b.Saturation(-1, 1)}
    result = wired(blocks, "e pid.in", "pid valve pid.track").simulate(10)
    assert result["valve"][-1] == pytest.approx(0.4999546, rel=1e-7)


@pytest.mark.parametrize("sample_time", [None, 1])
@pytest.mark.parametrize(("reset", "expected"), [("rising", [3, 4, 3, 4, 5, 6]), ("level", [3, 4, 3, 3, 3, 4])])
def test_reset(reset, expected, sample_time):
    pid = b.PID(2, 1, integral0=1, reset=reset, sample_time=sample_time)
    assert_allclose(drive(pid, 1, [0, 0, 1, 1, 0, 0]), expected)


def test_gains_limits_and_feedforward_from_inputs():
    pid = b.PID(1, external=("ki", "upper"), feedforward=True)
    u = drive(pid, 1, feedforward=10, ki=[1, 2, 2, 2, 2], upper=[99, 99, 15, 15, 99])
    assert_allclose(u, [11, 12, 14, 15, 15])


def test_loops_side_by_side():
    assert_allclose(drive(b.PID([1, 2], [0, 1], upper=[9, 3]), 1, t=[0, 2]), [[1, 2], [1, 3]])


@pytest.mark.parametrize("sample_time", [None, 0.1])
@pytest.mark.parametrize("options", [{}, {"upper": 5}, {"upper": 5, "anti_windup": "back_calculation"}])
def test_trims(loop, options, sample_time):
    pid = b.PID(20, 2, 0.1, sample_time=sample_time, **options)
    d = loop(pid, b.ODE(lambda t, x, u: u - x**2, 0.0), b.Constant(2))
    point = d.trim()
    assert_allclose(point.states["pid"][:2], [4, 0], atol=1e-9)
    assert_allclose(d.simulate(0.3, initial=point)["y"], 2, rtol=1e-8)


def test_linearizes(loop):
    d = loop(b.PID(2, 1, 0.5, 0.1, lower=-5, upper=5), b.TransferFunction(1, [2, 1]), b.Constant(1))
    s = control.tf("s")
    expected = control.feedback((2 + 1 / s + 0.5 * s / (0.1 * s + 1)) / (2 * s + 1))
    model = d.linearize("r", "y", at=d.trim())
    assert_allclose(np.sort_complex(model.poles()), np.sort_complex(expected.poles()))
    assert_allclose(model(1j), expected(1j))
    saturated = d.linearize("r", "y")
    assert saturated(1j) == 0
    assert "pid: it is saturated" in saturated.notes[0]


def test_a_pure_integral_breaks_a_loop(wired):
    assert "in" not in b.PID(0, 1).feedthrough["out"]
    d = wired({"pid": b.PID(0, 1, integral0=1), "k": b.Gain(-1)}, "pid k pid")
    assert d.simulate(1)["pid"][-1] == pytest.approx(np.exp(-1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tf": 0}, "improper"),
        ({"kb": 1}, "anti_windup='back_calculation'"),
        ({"lower": 1, "upper": 0}, "lower must not be above upper"),
        ({"sample_time": 0.1, "filter_method": "forward_euler"}, "filter is unstable"),
        ({"sample_time": 0.1, "kt": 20}, "kt = 20 is unstable"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(lw.DiagramError, match=message):
        lw.testing.check(b.PID(1, 1, 1, **options))


def cascade(wired, forms, mode, order=1):
    """Three controllers in series, whose measurements stay at 60, 55 and 52, so that each has an error."""
    blocks = {"setpoint": b.Constant(70), "mode": mode}
    series = ["setpoint c0.setpoint", "c0 c1.setpoint", "c1 c2.setpoint"]
    for k, (form, level) in enumerate(zip(forms, (60, 55, 52))):
        options = {"kp": 2, "ki": 0.1, "setpoint_weights": (1, 0), "integral0": 40, "manual": True} | form
        blocks |= {f"c{k}": b.PID(**options), f"y{k}": b.Constant(level)}
        series += [f"y{k} c{k}.measurement", f"mode c{k}.manual"]
    return wired(dict(list(blocks.items())[::order]), *series)


@pytest.mark.parametrize("wired_by_hand", [True, False])
@pytest.mark.parametrize(
    ("forms", "order", "settings"),
    [
        ([{}, {"lower": 0, "upper": 100}, {"kd": 1, "tf": 1, "setpoint_weights": (0.5, 1)}], 1, {}),
        ([{"sample_time": 1, "integral_method": "trapezoidal"}] * 3, -1, {}),
        ([{"sample_time": 2}, {"ki": 0}, {"sample_time": 1, "kp": [1, 2]}], -1, {"backend": "python"}),
    ],
)
def test_a_cascade_returns_to_automatic_without_a_bump(wired, forms, order, settings, wired_by_hand):
    d = cascade(wired, forms, b.Step(4, 1, 0), order)
    for k in range(3 * wired_by_hand):
        d.connect(d.add(f"hand{k}", b.Constant(50 + k)), f"c{k}.manual_value")
    result = d.simulate(times=[3, 4, 6], **settings)
    for k in range(3):
        assert_allclose(result[f"c{k}"][:2], 50 + k if wired_by_hand else 40, rtol=1e-12)
    assert result["c0"][2] - result["c0"][1] == pytest.approx(2)  # ki e t


@pytest.mark.parametrize("form", [{"ki": 0}, {"ki": 0, "sample_time": 1}])
def test_a_cascade_stays_where_it_was_in_manual_and_after(wired, form):
    mode = b.TimeSeries([0, 2, 4, 6, 8], [0, 1, 0, 1, 0], interpolation="hold")
    result = cascade(wired, [form] * 3, mode).simulate(times=range(10))
    assert_allclose([result[f"c{k}"] for k in range(3)], np.outer([60, 50, 36], np.ones(10)), rtol=1e-12)


def test_a_hand_over_that_changes_nothing_still_ends():
    assert_allclose(drive(b.PID(2, 0, manual=True), [0, 0, 0, 1], [1, 0, 0, 0], 0), [0, 0, 0, 2], atol=1e-15)
