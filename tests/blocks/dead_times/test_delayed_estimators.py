"""Estimators whose models have dead times."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import loopwright as lw
from loopwright import blocks as b
from loopwright.testing import drive

FILTERS = [b.KalmanFilter, b.ExtendedKalmanFilter, b.UnscentedKalmanFilter, b.MovingHorizonEstimator]
every_filter = pytest.mark.parametrize("kind", FILTERS)
U = np.random.default_rng(0).uniform(0.2, 1.2, 14)
NOISE = np.random.default_rng(1).normal(0, 0.1, 14)
TUNING = {"Q": 0.01, "R": 0.04, "P0": 0.5, "sample_time": 1.0}


def test_the_prediction_is_the_run_with_true_delays(plant, response):
    model = plant(False)
    out = drive(b.InternalModel(model, sample_time=1.0), y=response(model, U), r=0.0, u=U)
    assert abs(out["mismatch"]).max() < 2e-6


def test_on_a_linear_model_the_extended_filter_is_the_kalman_filter(plant, response):
    """The two are sampled by different methods."""
    model = plant(True)
    y = response(model, U) + NOISE
    linear, extended = (drive(kind(model, **TUNING), y=y, u=U) for kind in FILTERS[:2])
    for port in ("y_hat", "innovation", *["x", "covariance"] * bool(linear["x"].any())):  # unless x is idle
        assert_allclose(extended[port], linear[port], atol=2e-6)


def textbook(F, G, H, Q, P, ys):
    x, rows = np.zeros(len(F)), []
    for y, u in zip(ys, U):
        if not np.isnan(y):
            K = P @ H / (H @ P @ H + 0.04)
            x, P = x + K * (y - H @ x), P - np.outer(K, H @ P)
        rows.append([*x, P[0, 0]])
        x, P = F @ x + G * u, F @ P @ F.T + Q
    return np.array(rows)


@every_filter
@pytest.mark.parametrize("noise", ["Q", "Qc"])
def test_against_a_filter_written_out_by_hand(kind, noise, build):
    """Its states are h, an unknown load, h of one and two samples ago, and u + load of one and two."""
    model = build.series(b.TransportDelay(1.25), b.StateSpace(-1, 1, 1, 0), b.TransportDelay(2.0))
    a, late = np.exp(-1), 1 - np.exp(-0.75)
    F = np.zeros((6, 6))
    F[0, [0, 4, 5]], F[[1, 2, 3, 4, 5], [1, 0, 2, 1, 4]] = [a, late, 1 - a - late], 1
    Q = np.diag([0.01 if noise == "Q" else 0.01 * (1 - a * a) / 2, 0.01, 0, 0, 0, 0])
    y = np.where(np.arange(14) % 5 == 3, np.nan, 1 + NOISE)
    expected = textbook(F, np.eye(6)[4], np.eye(6)[3], Q, np.diag([0.5, 0.5, 0, 0, 0, 0]), y)
    out = drive(kind(model, **TUNING | {"Q": None, noise: 0.01}, inputs="u", estimated="u"), y=y, u=U)
    assert_allclose(np.column_stack([out["x"], out["d"], out["covariance"][:, 0]]), expected[:, [0, 1, -1]], atol=1e-7)


@pytest.mark.parametrize("kind", FILTERS[1:])
def test_a_parameter_is_found_through_a_recycle(kind, build, response):
    def loop(k):
        parts = {"k": k, "mix": b.Sum("++"), "pipe": b.TransportDelay(2.5), "back": b.Gain(0.4)}
        tank = b.ODE("h' = 0.3*(q - k*h*h)", 0.5)
        return build.diagram(
            parts | {"tank": tank}, "u mix.in1", "mix pipe tank.q", "k tank.k", "tank y", "tank back mix.in2"
        )

    u = np.tile(U, 2)
    estimator = kind(loop(b.Inport(value=1.0)), Q=1e-6, R=1e-6, P0=0.01, estimated="k", x_min=0, sample_time=1.0)
    assert drive(estimator, y=response(loop(b.Constant(1.3)), u), u=u)["d"][-1] == pytest.approx(1.3, abs=2e-3)


def test_a_transfer_matrix_with_long_dead_times(response):
    num, den = [[[12.8], [-18.9]], [[6.6], [-19.4]]], [[[16.7, 1], [21, 1]], [[10.9, 1], [14.4, 1]]]
    model = b.TransferMatrix(num, den, [[10.5, 30], [35.2, 0]])
    u = np.random.default_rng(2).normal(size=(50, 2))
    y = response(model, u)
    for kind in FILTERS[:2]:
        out = drive(kind(model, **TUNING), y=y, u=u)
        assert out["x"].shape == (50, 4)
        assert_allclose(out["y_hat"], y, atol=1e-7)


def test_the_steady_gain_has_a_row_for_each_own_state():
    """A dead time at a known input does not change it."""
    late, prompt = (b.FirstOrderPlusDeadTime(1.5, 4.0, time) for time in (6.5, 0.0))
    gains = [b.KalmanFilter(model, **TUNING, steady_state=True).gain for model in (late, prompt)]
    a2, q, r = np.exp(-0.5), 0.01, 0.04
    P = max(np.roots([1, r * (1 - a2) - q, -q * r]))
    assert_allclose(gains, [[[P / (P + r)]]] * 2)


@pytest.mark.parametrize("name", ["everywhere", "recycle"])
def test_the_sampled_observer_converges(name, plants, response):
    model, u = plants[name](False), np.tile(U, 3)
    y, n = response(model, u), 2 if name == "everywhere" else 1
    out = drive(b.LuenbergerObserver(model, [0.1] * n, x0=0.5, sample_time=1.0), y=y, u=u)
    assert abs(out["innovation"][:6]).max() > 0.1
    assert abs(out["innovation"][-3:]).max() < 1e-4


def test_the_continuous_observer_takes_dead_times_at_its_inputs(plants):
    """The error decays at the rate 1/4 + 1."""
    d = lw.Diagram()
    d.add("u", b.Step(1.0))
    d.add("plant", model := b.FirstOrderPlusDeadTime(1.5, 4.0, 2.6, y0=3.0))
    d.add("observer", b.LuenbergerObserver(model, [1.0], x0=2.0))
    d.connect("u", "plant", "observer.y")
    d.connect("u", "observer.u")
    result = d.simulate(6.0, rtol=1e-9)
    assert_allclose(result["observer.innovation"], np.exp(-1.25 * result.t), atol=1e-6)
    with pytest.raises(lw.DiagramError, match="not directly at a known input, so give a sample_time"):
        b.LuenbergerObserver(plants["output"](False), [1.0])


@every_filter
def test_saved_continued_and_with_an_inherited_sample_time(kind, plants, tmp_path):
    d = lw.Diagram()
    d.add("u", b.UniformNoise(0.2, 1.0, seed=1, sample_time=1.0))
    d.add("filter", kind(plants["short recycle"](False), Q=0.01, R=0.04))
    d.connect("u", "filter.u")
    d.connect("u", "filter.y")
    whole = d.simulate(8.0)["filter.x"][-1]
    d.save(tmp_path / "d.json")
    loaded = lw.load(tmp_path / "d.json")
    assert loaded.simulate(8.0, initial=loaded.simulate(3.0))["filter.x"][-1] == pytest.approx(whole, rel=1e-12)
    d.override({"filter.sample_time": 1.0})
    assert d.simulate(8.0)["filter.x"][-1] == pytest.approx(whole, rel=1e-9)


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_units_do_not_matter(unit, build):
    def estimate(unit):
        lag = b.ODE("x' = 0.5*(q - x*x/unit)", 0.5 * unit, params={"unit": unit})
        model = build.series(lag, b.TransportDelay(1.5, unit), lag)
        ekf = b.ExtendedKalmanFilter(model, Q=0.01 * unit**2, R=0.04 * unit**2, P0=unit**2, sample_time=1.0)
        return drive(ekf, y=(1 + NOISE) * unit, u=U * unit)["x"] / unit

    assert_allclose(estimate(unit), estimate(1.0), atol=1e-6)


def test_a_model_that_runs_in_python(build, response):
    model = build.series(b.ODE(lambda t, h, q: q - h * h, 0.5, compile=False), b.TransportDelay(1.5))
    y = response(model, U[:5])
    assert_allclose(drive(b.ExtendedKalmanFilter(model, **TUNING), y=y, u=U[:5])["y_hat"], y, atol=1e-7)


def test_what_is_refused(build):
    parts = {"pipe": b.VariableTransportDelay(3.0), "tank": build.tank(True)}
    varying = build.diagram(parts, "u pipe.in", "u pipe.delay", "pipe tank y")
    for kind in FILTERS:
        with pytest.raises(lw.DiagramError, match="pipe, a VariableTransportDelay, has a varying delay"):
            kind(varying, **TUNING)
    with pytest.raises(lw.DiagramError, match="001 between states is less than 1/100 of the sample time"):
        b.ExtendedKalmanFilter(build.recycle(0.001), **TUNING)
    with pytest.raises(lw.DiagramError, match="more than 2,000 states"):
        b.ExtendedKalmanFilter(b.FirstOrderPlusDeadTime(1, 1, 1e4), **TUNING)


def test_it_warns_of_a_signal_that_it_cannot_resolve(build):
    with pytest.warns(lw.LoopwrightWarning, match="much quicker than the sample time"):
        b.InternalModel(build.recycle(90.0, True, rate=300.0), sample_time=1.0)
