"""Loops on which a textbook controller runs away, sticks or does nothing, all without a word."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import loopwright as lw
from loopwright import blocks as b
from loopwright.testing import drive, evaluate

INVERSE = b.TransferMatrix([[[-8, 1]]], [[[24, 10, 1]]], 2)
LATE = b.FirstOrderPlusDeadTime(1, 5, 14)
both = pytest.mark.parametrize("kind", [b.LinearMPC, b.InfiniteHorizonMPC])


@pytest.mark.filterwarnings("ignore:.*give way as little")
@pytest.mark.parametrize("remedy", [{"fallback": "relax"}, {"y_soft": 1e4}])
@pytest.mark.parametrize("limits", [{}, {"u_min": -5, "u_max": 5}])
def test_a_bound_on_an_inverse_response_is_not_put_off_for_ever(wired, remedy, limits):
    mpc = b.LinearMPC(INVERSE, 30, integral=True, y_max=1.1, sample_time=1, **remedy, **limits)
    blocks = {"mpc": mpc, "r": b.Constant(1), "load": b.Step(50, 0, 0.5), "sum": b.Sum("++"), "plant": INVERSE}
    result = wired(blocks, "r mpc.r", "mpc.u sum.in1 plant mpc.y", "load sum.in2").simulate(300)
    rest = 1.0 if "y_soft" in remedy else 1.1  # any way down from a hard bound would first cross it
    assert (result["plant"][-1], result["mpc.u"][-1]) == pytest.approx((rest, rest - 0.5), abs=5e-3)


@pytest.mark.parametrize(
    "options",
    [{"y_max": 0.5}, {"y_max": 0.5, "y_soft": 1e4}, {"y_weight": 0, "y_min": 0.49, "y_max": 0.51, "y_soft": 1e4}],
)
def test_bounds_hold_though_the_horizon_ends_within_the_dead_time(loop, options):
    mpc = b.LinearMPC(LATE, 10, integral=True, sample_time=1, **options)
    assert loop(mpc, LATE, "y", r=1).simulate(200)["plant"][-1] == pytest.approx(0.5, abs=0.02)


def test_a_cost_that_ends_within_the_dead_time_warns():
    with pytest.warns(lw.LoopwrightWarning, match="horizon ends within the dead time"):
        evaluate(b.LinearMPC(LATE, 10, terminal="stage", sample_time=1), y=0, r=1)


def test_a_loop_that_runs_away_says_so(loop):
    plant = b.TransferMatrix([[2, 1]], [[[10, 1], [3, 1]]], [[4, 0.5]], inputs=("big", "small"))
    mpc = b.LinearMPC(plant, 20, integral=True, constraint="big + small - 0.2", sample_time=1)
    with pytest.warns(lw.LoopwrightWarning, match="running away"):
        loop(mpc, plant, "y", r=1).simulate(180)
    assert loop(mpc.replace(control_horizon=3), plant, "y", r=1).simulate(300)["plant"][-1] == pytest.approx(
        1, abs=1e-3
    )
    with pytest.warns(lw.LoopwrightWarning, match="running away"):
        loop(b.LinearMPC(LATE, 20, integral=True, sample_time=1), LATE.replace(gain=3), "y", r=1).simulate(600)


def test_a_setpoint_that_leaves_the_inputs_behind_is_no_runaway(loop):
    mpc = b.LinearMPC(LATE, integral=True, u_max=1, sample_time=1)
    assert not loop(mpc, LATE, "y", r=b.Function(lambda t: 1e-3 * t**3)).simulate(1000).warnings


@both
def test_a_first_reading_that_comes_late_gives_no_bump(kind):
    mpc = kind(b.FirstOrderPlusDeadTime(10, 8, 2, y0=50), sample_time=1)
    assert_allclose(drive(mpc, y=[np.nan, np.nan, 58, 58, 58], r=58)["u"], 5, atol=1e-9)
    late, at_once = (drive(mpc, y=y, r=58)["u"] for y in ([np.nan, np.nan, 57, 57], [57, 57]))
    assert_allclose(late[2:], at_once)


@both
def test_a_dead_sensor_warns(kind):
    with pytest.warns(lw.LoopwrightWarning, match="NaN for longer than"):
        drive(kind((-1, 1), sample_time=1), y=[0] + [np.nan] * 40)


def test_a_linearized_loop_has_no_idle_integrator(loop):
    plant = b.FirstOrderPlusDeadTime(2, 5, 1.5)
    d = loop(b.LinearMPC(plant, integral=True, sample_time=1), plant, "y", r=b.Inport(0.0))
    assert control.dcgain(d.linearize("r", "plant", sample_time=1)) == pytest.approx(1, abs=1e-5)


def test_a_review_judges_reach_by_the_plant_and_explains_a_singular_model():
    model = b.FirstOrderPlusDeadTime(1.5, 20, 6)
    review = b.LinearMPC(model, integral=True, u_min=0, u_max=1, sample_time=1).review(model.replace(gain=1), r=1.3)
    assert review.reach["y"] == pytest.approx((0, 1)) and "setpoints cannot all be reached" in str(review)
    singular = b.TransferMatrix([[1, 2], [2, 4]], [[[8, 1]] * 2] * 2)
    review = b.LinearMPC(singular, integral=True, sample_time=1).review()
    assert review.rank == 1 and "cannot run" in review.findings[0]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: evaluate(b.LinearMPC((-1, 1), u_target=2, sample_time=1), x=0), "no effect without a u_weight"),
        (lambda: b.StepResponse(np.arange(20), sample_time=1), "still moving"),
        (lambda: b.TransferMatrix([[1], [0.5]], [[[10, -1]], [[10, -1]]], [1, 3]), "no input can stabilize"),
    ],
)
def test_slips_that_warn(make, message):
    with pytest.warns(lw.LoopwrightWarning, match=message):
        make()
