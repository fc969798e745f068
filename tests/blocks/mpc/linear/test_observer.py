"""`LinearMPC` on measured outputs alone: dead times, model errors, loads and gaps."""

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import loopwright as lw
from loopwright import blocks as b
from loopwright.library import shell_fractionator, wood_berry
from loopwright.testing import drive


def lags(gains, times, delays, **options):
    return b.TransferMatrix(gains, np.dstack([times, np.ones(np.shape(times))]), delays, **options)


def pulse_responses(gains, times, delays, period, samples):
    """In closed form: (samples, outputs, inputs), from t = period on."""
    t = period * np.arange(samples + 1)[:, None, None]
    return np.diff(gains * -np.expm1(-np.maximum(t - delays, 0) / times), axis=0)


def textbook_dmc(model, plant, horizon, moves, du_weight, r, believed=1.0):
    """Dynamic matrix control by convolution, with a first-order filter on its bias. Gives the outputs and inputs."""
    samples, p, m = len(plant) - horizon, *model.shape[1:]
    steps = np.cumsum(model, axis=0)
    dynamic = np.block([[steps[i - j] * (i >= j) for j in range(moves)] for i in range(horizon)])
    gain = np.linalg.solve(dynamic.T @ dynamic + du_weight * np.eye(moves * m), dynamic.T)[:m]
    expected, y, u, bias = np.zeros((2 * len(plant), p)), np.zeros((2 * len(plant), p)), [np.zeros(m)], 0
    for k in range(samples):
        bias = bias + believed * (y[k] - expected[k] - bias)
        move = gain @ (r - expected[k + 1 : k + 1 + horizon] - bias).ravel()
        expected[k + 1 : k + 1 + len(plant)] += steps @ move
        y[k + 1 : k + 1 + len(plant)] += np.cumsum(plant, axis=0) @ move
        u.append(u[-1] + move)
    return y[:samples], np.array(u[1:])


@pytest.mark.parametrize("way", ["block", "diagram", "linearized", "sampled"])
@pytest.mark.parametrize("delay", [6, 0.4, 14.5])
def test_a_lag_with_dead_time_follows_its_plan_exactly(loop, wired, way, delay):
    plant = b.FirstOrderPlusDeadTime(1.5, 20, delay)
    d = wired({"u": b.Inport(0.0), "p": plant, "y": b.Outport()}, "u p y")
    model = {"block": plant, "diagram": d, "linearized": d.linearize(), "sampled": d.linearize(sample_time=1)}[way]
    result = loop(b.LinearMPC(model, 30, integral=True, sample_time=1), plant, "y", r=1).simulate(60)
    assert_allclose(result["plant"][1:31], result["mpc.y_plan"][0], atol=1e-6)
    assert result["plant"][-1] == pytest.approx(1, abs=1e-6)


@pytest.mark.filterwarnings("ignore:.*unstable even with a perfect model")  # as DMC then is
@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_on_random_plants_in_any_units_it_is_dmc_with_a_filter(loop, seed):
    random = np.random.default_rng(seed)
    p, m = random.integers(1, 4, 2)
    gains, times, delays = random.uniform(-2, 2, (p, m)), random.uniform(2, 20, (p, m)), random.uniform(0, 6, (p, m))
    true = gains * random.uniform(0.8, 1.2, (p, m)), times * 1.1, delays + random.uniform(0, 1, (p, m))
    r, filter_time = random.normal(size=p), random.choice([0.8, 3])
    responses = (pulse_responses(*plant, 1, 55) for plant in ((gains, times, delays), true))
    y, u = textbook_dmc(*responses, 15, 4, 2.0, r, 1 - np.exp(-1 / filter_time))

    y_unit, u_unit = 10 ** random.uniform(-6, 6, p), 10 ** random.uniform(-6, 6, m)
    units = np.outer(y_unit, 1 / u_unit)
    options = {"y_scale": y_unit, "u_scale": u_unit, "filter_time": filter_time, "terminal": "stage", "sample_time": 1}
    mpc = b.LinearMPC(lags(gains * units, times, delays), 15, 4, integral=True, du_weight=2, **options)
    assert_allclose(drive(mpc, y=y * y_unit, r=b.Constant(r * y_unit))["u"].reshape(u.shape) / u_unit, u, atol=1e-6)


@pytest.mark.parametrize(("library", "period"), [(wood_berry, 1.0), (shell_fractionator, 4.0)])
@pytest.mark.parametrize("du_weight", [0.1, 1, 10])
def test_it_settles_wherever_textbook_dmc_does(library, period, du_weight):
    n = 2 if library is wood_berry else 3
    gains, times, delays = (np.array(table)[:n, :n] for table in (library.GAINS, library.LAGS, library.DEAD_TIMES))
    if library is shell_fractionator:
        gains, times, delays = (np.array(t)[[0, 1, 6], :3] for t in (library.GAINS, library.LAGS, library.DEAD_TIMES))
    mpc = b.LinearMPC(lags(gains, times, delays), 30, 5, integral=True, du_weight=du_weight, sample_time=period)
    model, r, settled = pulse_responses(gains, times, delays, period, 430), np.eye(n)[0], 0
    for factor in (0.7, 1.3):
        for shift in (-period, period):
            true = factor * gains, times, np.maximum(delays + shift, 0)
            y, _ = textbook_dmc(model, pulse_responses(*true, period, 430), 30, 5, du_weight, r)
            if abs(y[-20:] - r).max() < 1e-2:
                d = lw.Diagram()
                d.add("mpc", mpc)
                d.connect(d.add("r", b.Constant(r)), "mpc.r")
                d.connect("mpc.u", d.add("plant", lags(*true)), "mpc.y")
                assert abs(d.simulate(400 * period, record_step=period)["plant"][-20:] - r).max() < 1e-2
                settled += 1
    assert settled or du_weight == 0.1


@pytest.mark.parametrize("integral", [False, True])
@pytest.mark.parametrize(("den", "delay"), [([5, 0], 6), ([20, 4, 0], 2.5), ([10, -1], 1), ([3000, 1], 3), ([8, 1], 9)])
def test_loads_and_model_errors_leave_no_offset(loop, integral, den, delay):
    gain = 500 if den[0] == 3000 else 1
    mpc = b.LinearMPC(b.TransferMatrix([[gain]], [[den]], delay), 20, integral=integral, du_weight=1, sample_time=1)
    plant = b.TransferMatrix([[1.2 * gain]], [[den]], delay + 0.5)
    assert loop(mpc, plant, "y", load=0.3, r=1).simulate(700)["plant"][-1] == pytest.approx(1, abs=1e-5)


def test_expecting_loads_rejects_them_far_sooner_on_a_slow_plant(loop):
    def error(**options):
        plant = b.FirstOrderPlusDeadTime(10, 100, 2)
        mpc = b.LinearMPC(plant, 20, integral=True, sample_time=1, **options)
        return abs(loop(mpc, plant, "y", load=1.0).simulate(80)["plant"][-1])

    assert error(load_time=10) < 1e-2 * error() and error(load_time=10, filter_time=np.inf) < 1e-2 * error()


def test_the_filter_is_the_kalman_filter_of_the_enlarged_model():
    # A disturbance that steps by q at random, seen through noise of 1, is believed at the rate that dlqe gives.
    believed = 1 - np.exp(-1 / 4)
    assert control.dlqe(1, 1, 1, believed**2 / (1 - believed), 1)[0].item() == pytest.approx(believed)
    out = drive(b.LinearMPC(b.LinearModel(0.5, 1, dt=1), filter_time=4), y=[0, 1, 1, 1], u_applied=0)
    assert_allclose(out["memory"][:, 0], 1 - (1 - believed) ** np.arange(4), atol=1e-7)


def test_the_level_of_an_integrator_is_its_state_and_no_disturbance():
    out = drive(b.LinearMPC(b.LinearModel(1, 1, dt=1)), y=np.minimum(np.arange(200), 1) * 3.0 + 2, u_applied=0)
    assert (out["estimate"][0], out["estimate"][-1]) == pytest.approx((2, 5), abs=1e-6)


@pytest.mark.parametrize("model", [b.FirstOrderPlusDeadTime(2, 10, 3.5), b.TransferMatrix([[1]], [[[5, 0]]], 2)])
def test_a_start_away_from_the_operating_point_is_bumpless(model):
    out = drive(b.LinearMPC(model, integral=True, u_initial=40, sample_time=1), y=[75.0] * 9, r=75)
    assert_allclose(out["u"], 40, atol=1e-9)


def test_a_lost_channel_leaves_the_others_in_control(wired):
    plant = lags(np.diag([2.0, 1.0]), np.full((2, 2), 5.0), 2)
    blocks = {"mpc": b.LinearMPC(plant, integral=True, sample_time=1), "plant": plant, "sum": b.Sum("++")}
    blocks |= {"upset": b.Step(40, [0.5, 0], [0.5, 1]), "r": b.Constant([1, 1]), "gap": b.Step(30)}
    blocks["sensor"] = b.Function(lambda y, gap: np.where([gap > 0, False], np.nan, y))
    d = wired(blocks, "r mpc.r", "mpc.u plant sum.in1 sensor.y mpc.y", "upset sum.in2", "gap sensor.gap")
    with pytest.warns(lw.LoopwrightWarning, match="from t = 41 .* NaN for longer than the horizon"):
        result = d.simulate(100)
    assert not result["mpc.status"].any()
    assert_allclose(result["sum"][-1], [1, 1], atol=1e-5)


def test_an_analyzer_that_reads_every_fifth_sample_needs_no_warning(wired):
    blocks = {"mpc": b.LinearMPC(b.FirstOrderPlusDeadTime(2, 10, 3), integral=True, sample_time=1), "r": b.Step(1)}
    blocks["plant"] = b.FirstOrderPlusDeadTime(2.5, 9, 3.5)
    blocks["sensor"] = b.Function(lambda t, y: y if t % 5 < 0.5 else np.nan, sample_time=1)
    assert wired(blocks, "r mpc.r", "mpc.u plant sensor mpc.y").simulate(200)["plant"][-1] == pytest.approx(1, abs=1e-6)


def test_with_the_state_wired_the_controller_keeps_what_is_in_the_dead_time(loop):
    plant = b.FirstOrderPlusDeadTime(2, 10, 3.5, y0=80)
    result = loop(b.LinearMPC(plant, 12, sample_time=1), plant, "x", r=81).simulate(30)
    assert_allclose(result["plant"][1:13], result["mpc.y_plan"][0], atol=1e-6)


def test_a_wired_pade_state_keeps_the_pade_model(loop, wired):
    d = wired({"u": b.Inport(0.0), "p": b.FirstOrderPlusDeadTime(2, 10, 8), "y": b.Outport()}, "u p y")
    model = d.linearize()
    x = np.random.default_rng(0).normal(size=(5, 4))
    plain, remembering = (drive(b.LinearMPC(m, sample_time=1), x=x)["u"] for m in (control.ss(model), model))
    assert_allclose(remembering, plain)


@pytest.mark.parametrize("way", ["block", "diagram", "linearized", "table"])
def test_its_model_is_saved_with_its_dead_times(loop, wired, tmp_path, way):
    plant = b.FirstOrderPlusDeadTime(1.5, 4, 2.5)
    d = wired({"u": b.Inport(0.0), "p": plant, "y": b.Outport()}, "u p y")
    table = b.StepResponse(drive(plant, 1.0, t=np.arange(50)), sample_time=1)
    model = {"block": plant, "diagram": d, "linearized": d.linearize(), "table": table}[way]
    closed = loop(b.LinearMPC(model, integral=True, sample_time=1), plant, "y", r=1)
    closed.save(tmp_path / "loop.json")
    result = lw.load(tmp_path / "loop.json").simulate(20)
    assert_allclose(result["mpc.u"], closed.simulate(20)["mpc.u"], atol=1e-13)
    assert_allclose(result["plant"][1:11], result["mpc.y_plan"][0], atol=1e-6)


@pytest.mark.parametrize("kind", [b.LinearMPC, b.InfiniteHorizonMPC])
def test_a_changed_parameter_of_the_model_is_seen(loop, kind):
    p = {"gain": 1.0}
    d = loop(
        kind(b.ODE(lambda t, x, u: p["gain"] * u - x, 0.0), du_weight=0, sample_time=1),
        b.Gain(0.0, sample_time=1),
        "",
        r=1,
    )
    d.connect(d.add("y", b.Constant(0.0)), "mpc.y")
    first = d.simulate(0)["mpc.u"]
    p["gain"] = 2.0
    assert d.simulate(0)["mpc.u"] == pytest.approx(first / 2)
