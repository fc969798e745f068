import control
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import loopwright as lw
from loopwright import blocks as b
from loopwright.library import van_de_vusse
from loopwright.testing import drive

A, B, C = np.array([[0.9, 0.2], [0.0, 0.8]]), np.array([[0.0], [1.0]]), np.eye(2)
MODEL = b.LinearModel(A, B, C, dt=0.1, states=("h", "T"), outputs=("h", "T"))


def test_the_steady_state_gain_is_that_of_python_control():
    predictor, P, _ = control.dlqe(A, np.eye(2), C[:1], np.diag([0.1, 0.2]), [[0.5]])
    block = b.KalmanFilter(MODEL, {"T": 0.2, "h": 0.1}, 0.5, measured="h", steady_state=True)
    assert A @ block.gain == pytest.approx(predictor)
    out = drive(block, [1.0, -2.0, 0.5], 0.0)
    assert out["x"][0] == pytest.approx(block.gain[:, 0])
    assert out["covariance"] == pytest.approx(np.tile((P - block.gain @ P[:1]).ravel(), (3, 1)))


def test_a_steady_state_filter_grows_less_sure_without_measurements_and_settles_again():
    golden = (1 + np.sqrt(5)) / 2  # the settled P of a random walk with Q = R = 1
    block = b.KalmanFilter(b.LinearModel(1, 0, dt=1), 1, 1, steady_state=True)
    out = drive(block, [0, np.nan, np.nan, 1] + [1] * 30, 0.0)
    assert out["covariance"][:3] == pytest.approx([golden - 1, golden, golden + 1])
    assert out["x"][3] == pytest.approx((golden + 2) / (golden + 3))
    assert out["covariance"][-1] == pytest.approx(golden - 1)


@pytest.mark.parametrize(("A", "Q"), [(np.diag([0.5, 1.1]), 1), (np.diag([1.0, 0.5]), 0)], ids=["hidden", "quiet"])
def test_a_filter_with_no_steady_state_is_refused(A, Q):
    with pytest.raises(lw.DiagramError, match="no stable steady state"):
        b.KalmanFilter(b.LinearModel(A, B, C[:1], dt=1), Q, 1, steady_state=True)


def test_it_works_in_plant_units():
    ys, us = np.random.default_rng(0).normal(size=(2, 10))
    plain = drive(b.KalmanFilter(MODEL, 1, 1, measured="T"), ys, us)
    shifted = drive(b.KalmanFilter(MODEL.replace(x0=[5, 300], u0=7, y0=[1, 27]), 1, 1, measured="T"), ys + 27, us + 7)
    assert shifted["x"] == pytest.approx(plain["x"] + [5, 300])
    assert shifted["y_hat"] == pytest.approx(plain["y_hat"] + 27)


def test_a_large_filter_runs_natively_and_equals_its_independent_parts(wired):
    poles = np.linspace(-1, -2, 30)
    ones = {"y": b.Constant(np.ones(30)), "u": b.Constant(0.5)}
    small = drive(b.KalmanFilter((poles[-1], 1), Qc=1, R=1, sample_time=1), [1.0] * 4, 0.5)
    model = b.LinearModel(np.diag(poles), np.ones((30, 1)))
    for kind, given in ((b.KalmanFilter, model), (b.ExtendedKalmanFilter, b.LTI(model))):
        d = wired(ones | {"filter": kind(given, Qc=1, R=1, sample_time=1)}, "y filter.y", "u filter.u")
        result = d.simulate(times=range(4))
        assert result["filter.x"][:, -1] == pytest.approx(small["x"])
        assert not result.python_blocks


@pytest.mark.parametrize("noise", [{"Qc": np.linspace(1, 2, 26)}, {"Q": 0.1}])
def test_a_large_extended_filter_of_a_stiff_linear_model_is_the_kalman_filter(noise):
    rates = np.geomspace(0.1, 1e5, 26)
    model = b.LinearModel(np.diag(rates[1:], -1) - np.diag(rates), np.eye(26)[:, :1], np.eye(26)[[3, 20]])
    ys = np.random.default_rng(0).normal(size=(3, 2))
    linear = drive(b.KalmanFilter(model, R=1, sample_time=1, **noise), ys, 0.5)
    extended = drive(b.ExtendedKalmanFilter(b.LTI(model), R=1, sample_time=1, **noise), ys, 0.5)
    assert extended["covariance"] == pytest.approx(linear["covariance"], abs=1e-9)
    assert extended["x"] == pytest.approx(linear["x"], abs=1e-7)


def test_a_large_unscented_filter_of_a_linear_model_is_the_kalman_filter(wired):
    random = np.random.default_rng(0)
    model = b.LinearModel(random.normal(size=(20, 20)) / 5, np.ones((20, 1)), random.normal(size=(6, 20)), dt=1.0)
    sources = {"y": b.Function(lambda t: np.sin(t + np.arange(6))), "u": b.Constant(0.5)}
    linear, unscented = (
        wired(sources | {"filter": block}, "y filter.y", "u filter.u").simulate(times=range(5))
        for block in (b.KalmanFilter(model, 0.1, 1), b.UnscentedKalmanFilter(b.LTI(model), 0.1, 1))
    )
    assert not unscented.python_blocks
    assert unscented["filter.x"] == pytest.approx(linear["filter.x"], abs=1e-10)


def test_runs_with_noise_repeat_bit_for_bit_and_the_noise_is_the_same_with_any_solver(wired):
    blocks = {
        "noise": b.GaussianNoise(seed=4, sample_time=0.1),
        "step": b.Step(1.0),
        "sum": b.Sum("++"),
        "plant": b.Integrator(0.0),
        "filter": b.KalmanFilter((0, 1), 0.01, 0.1, sample_time=0.1),
    }
    d = wired(blocks, "noise sum.in1", "step sum.in2", "sum plant filter.y", "step filter.u", times=np.arange(51) / 10)
    first, again, other = d.simulate(), d.simulate(), d.simulate(solver="rk4", step=0.01)
    assert all(np.array_equal(first[name], again[name]) for name in first)
    assert np.array_equal(first["noise"], other["noise"])
    assert other["filter.x"] == pytest.approx(first["filter.x"], abs=1e-9)
    assert not first.python_blocks


def test_the_covariance_tells_the_true_size_of_the_errors():
    random, x, states = np.random.default_rng(1), np.zeros(2), []
    for _ in range(20_000):
        states.append(x)
        x = A @ x + random.normal(size=2) * [0.1, 0.3]
    ys = np.array(states)[:, 0] + 0.5 * random.normal(size=len(states))
    out = drive(b.KalmanFilter(MODEL, [0.01, 0.09], 0.25, measured="h"), ys, 0.0)
    assert np.cov((out["x"] - states).T).ravel() == pytest.approx(out["covariance"][-1], rel=0.05)


def test_the_continuous_discrete_filter_follows_the_riccati_equation():
    def slopes(t, w):
        return [-(w[0] ** 3) + 0.5, 2 * (-3 * w[0] ** 2) * w[1] + 0.2]

    x, P, expected = 2.0, 1.0, []
    for y in (ys := [3.0, 0.5, 1.5, 0.2]):
        K = P * 2 * x / (4 * x * x * P + 0.1)
        x, P = x + K * (y - x * x), P * (1 - K * 2 * x)
        expected.append((x, P))
        x, P = solve_ivp(slopes, (0, 0.7), [x, P], rtol=1e-11, atol=1e-13).y[:, -1]
    model = lw.Diagram()
    for name, block in {"u": b.Inport(), "x": b.ODE("x' = u - x^3", 2.0), "h": b.Function("x^2")}.items():
        model.add(name, block)
    model.add("y", b.Outport())
    model.connect("u", "x", "h", "y")
    out = drive(b.ExtendedKalmanFilter(model, Qc=0.2, R=0.1, sample_time=0.7), ys, 0.5)
    assert np.column_stack([out["x"], out["covariance"]]) == pytest.approx(np.array(expected), rel=1e-7)


def test_the_discrete_filter_uses_the_slope_of_the_map():
    block = b.ExtendedKalmanFilter(b.SampledFunction("x' = x^2", 3.0), 0.5, 1, P0=2, sample_time=1)
    out = drive(block, [np.nan, np.nan])
    assert (out["x"][1], out["covariance"][1]) == pytest.approx((9, 6**2 * 2 + 0.5))


def test_it_recovers_the_feed_temperature_of_the_van_de_vusse_reactor(wired):
    estimator = b.ExtendedKalmanFilter(
        van_de_vusse.plant(),
        Qc=[1e-6, 1e-6, 1e-4, 1e-4, 1e-2],
        R=[1e-5, 1e-2],
        P0=[0.1, 1e-4, 1e-2, 1, 25],
        x0=[2.5, 1.09, 114.2, 114, 110],
        measured=("cB", "T"),
        estimated="T0",
        sample_time=20,
    )
    blocks = {"plant": van_de_vusse.plant(), "sensors": b.Gain(np.eye(4)[1:3]), "filter": estimator}
    result = wired(blocks, "plant sensors filter.y").simulate(200)
    assert (abs(result["filter.x"][-1] - result["plant"][-1]) < [0.001, 0.001, 0.01, 0.01]).all()
    assert result["filter.d"][-1] == pytest.approx(104.9, abs=0.06)
    assert result.channels("filter.x") == ("cA", "cB", "T", "TK")
