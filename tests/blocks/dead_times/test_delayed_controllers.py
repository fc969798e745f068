"""Nonlinear controllers whose models have dead times, in loops with true delays."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import loopwright as lw
from loopwright import blocks as b
from loopwright.testing import drive

EXACT = {"rtol": 1e-10, "atol": 1e-12}


def loop(controller, plant, state, setpoint=0.8):
    """state: the signal that the controller takes as x."""
    d = lw.Diagram()
    d.add("r", b.Constant(setpoint))
    d.add("controller", controller)
    d.add("plant", plant)
    d.connect("r", "controller.r")
    d.connect("controller.u", "plant")
    if isinstance(state, str):
        d.connect(state, "controller.x")
    else:
        d.add("estimator", state)
        d.connect("plant", "estimator.y")
        d.connect("controller.u", "estimator.u")
        d.connect("estimator.x", "controller.x")
    return d


def run(d, stop):
    return d.simulate(times=np.arange(stop + 1.0), **EXACT)


def test_the_plan_is_the_optimum_of_runs_with_true_delays(build, response):
    model = build.recycle(1.4)
    mpc = b.NonlinearMPC(model, 6, 2, du_weight=0.25, sample_time=1.0)
    plan = drive(mpc, x=[0.0], r=0.8)

    def residuals(moves):
        y = response(model, np.append(moves[0], [moves[1]] * 6))[1:]
        return np.append(y - 0.8, 0.5 * np.diff(moves, prepend=0))

    best = least_squares(residuals, [0.9, 0.9], diff_step=1e-5)
    assert_allclose(plan["u_plan"][0, :2], best.x, atol=1e-4)
    assert plan["cost"][0] == pytest.approx(2 * best.cost, rel=1e-6)
    assert plan["x_plan"].shape == (1, 6)


@pytest.mark.parametrize("options", [{}, {"solver": "ipopt"}, {"shooting": "single"}])
def test_a_dead_time_at_the_input_only_shifts_the_loop(options):
    def inputs(dead_time):
        plant = b.FirstOrderPlusDeadTime(1.5, 20.0, dead_time)
        mpc = b.NonlinearMPC(plant, 8 + dead_time, 3, u_max=2.0, sample_time=1.0, **options)
        return run(loop(mpc, plant, "plant"), 12)["controller.u"]

    assert_allclose(inputs(6), inputs(0), atol=2e-5)


@pytest.mark.parametrize("name", ["first order", "in series", "short recycle", "user's", "alone", "step response"])
def test_filter_and_mpc_reach_the_setpoint_as_forecast(name, plants):
    model = plants[name](False)
    mpc = b.NonlinearMPC(model, 12, 4, u_min=0, u_max=2.5, sample_time=1.0)
    result = run(loop(mpc, model, b.ExtendedKalmanFilter(model, Q=1e-4, R=1e-2, sample_time=1.0)), 30)
    assert not result["controller.status"].any()
    assert_allclose(result["controller.y_plan"][:-1, 0], result["plant"][1:], atol=2e-6)
    assert result["plant"][-1] == pytest.approx(0.8, abs=1e-3)


def test_bounds_functions_disturbances_and_a_lost_state(tmp_path):
    model = b.FirstOrderPlusDeadTime(1.5, 5.0, 3.5)
    mpc = b.NonlinearMPC(model, 12, cost="(x[0] - price)**2 + 0.001*u[0]**2", disturbances="price", sample_time=1.0)
    d = loop(mpc, model, b.ExtendedKalmanFilter(model, Q=1e-4, R=1e-2, sample_time=1.0))
    d.add("price", b.Constant(1.0))
    d.add("limit", b.Constant(0.7))
    d.connect("price", "controller.d")
    d.connect("limit", "controller.x_max")
    result = run(d, 12)
    assert not result["controller.status"].any()
    assert [result["plant"].max(), result["plant"][-1]] == pytest.approx([0.7, 0.7], abs=1e-6)

    d.save(tmp_path / "d.json")
    loaded = lw.load(tmp_path / "d.json")
    later = loaded.simulate(12.0, initial=loaded.simulate(2.0, **EXACT), **EXACT)
    assert later["controller.u"][-1] == pytest.approx(result["controller.u"][-1], abs=1e-7)

    with pytest.warns(lw.LoopwrightWarning):
        out = drive(mpc, x=[0.0, np.nan, 0.0], d=1.0, u_applied=[2.0, 2.0, 2.0])
    assert out["x_plan"][2, 1] == pytest.approx(3 * (1 - np.exp(-0.5 / 5)))


def test_a_horizon_within_the_dead_time_is_refused():
    with pytest.raises(lw.DiagramError, match="horizon of 10 samples ends within the dead time of 12"):
        b.NonlinearMPC(b.FirstOrderPlusDeadTime(1, 5, 12), sample_time=1.0)


def test_newton_is_deadbeat_after_the_dead_time():
    plant = b.FirstOrderPlusDeadTime(1.5, 4.0, 3.0)
    y = run(loop(b.NewtonController(plant, sample_time=1.0), plant, "plant"), 12)["plant"]
    assert_allclose(y, 0.8 * (np.arange(13) > 4), atol=1e-7)


@pytest.mark.parametrize("name", ["first order", "everywhere", "recycle", "sampled"])
def test_newton_settles(name, plants):
    model = plants[name](False)
    ekf = b.ExtendedKalmanFilter(model, Q=1e-4, R=1e-2, sample_time=1.0)
    result = run(loop(b.NewtonController(model, u_min=0, sample_time=1.0), model, ekf), 30)
    assert_allclose(result["plant"][-3:], 0.8, atol=1e-4)


def test_newton_leaves_no_offset_and_keeps_a_bound(build):
    model = build.series(b.FirstOrderPlusDeadTime(1.0, 4.0, 1.5), b.TransportDelay(0.5))
    controller = b.NewtonController(model, du_weight=0.1, sample_time=1.0)
    wrong = run(loop(controller, b.FirstOrderPlusDeadTime(1.2, 4.0, 1.5), "plant"), 60)
    assert wrong["plant"][-1] == pytest.approx(0.8, abs=1e-6)
    bounded = run(loop(controller.replace(x_max=0.6), b.FirstOrderPlusDeadTime(1.0, 4.0, 1.5), "plant"), 20)
    assert [bounded["plant"].max(), bounded["plant"][-1]] == pytest.approx([0.6, 0.6], abs=1e-4)


def test_internal_model_control_of_a_plant_with_another_gain_and_dead_time():
    model = b.FirstOrderPlusDeadTime(1.5, 20.0, 6.0)
    d = lw.Diagram()
    d.add("r", b.Constant(1.0))
    d.add("model", b.InternalModel(model, filter_time=6, sample_time=1.0))
    d.add("controller", b.NewtonController(model, sample_time=1.0))
    d.add("plant", b.FirstOrderPlusDeadTime(1.9, 20.0, 7.0))
    for wire in ("r model.r", "model.x controller.x", "model.target controller.r", "controller.u model.u"):
        d.connect(*wire.split())
    d.connect("controller.u", "plant", "model.y")
    assert d.simulate(100.0)["plant"][-1] == pytest.approx(1.0, abs=1e-3)
