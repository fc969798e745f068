import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import loopwright as lw
from loopwright import blocks as b
from loopwright.library import wood_berry


def test_the_margins_of_a_deadbeat_loop_are_those_of_its_closed_form():
    # For y = u one sample later, DMC gives u += r - y. With a gain g, its pole is 1 - g. One more sample of dead time
    # gives z^2 - z + g, which is stable up to g = 1, and two more up to g = 0.618.
    model = b.LinearModel(0, 1, dt=1)
    mpc = b.LinearMPC(model, integral=True, du_weight=0, filter_time=0)
    assert mpc.review().gain_range == pytest.approx((0, 2), rel=3e-3)
    assert mpc.review(model.replace(B=0.8)).dead_time_range == (0, 1)
    assert mpc.review(model.replace(B=0.6)).dead_time_range == (0, 2)
    review = mpc.review(model.replace(B=2.1))
    assert (review.nominally_stable, review.stable) == (True, False) and "unstable with this plant" in str(review)


def test_the_gain_margins_of_a_regulator_agree_with_python_control():
    A, B = np.array([[1.2, 0.3], [0, 0.7]]), np.array([[0.1], [1.0]])
    K = control.dlqr(A, B, np.eye(2), 1)[0]
    factors = np.arange(0.01, 5, 0.001)
    stable = factors[[abs(np.linalg.eigvals(A - g * B @ K)).max() < 1 for g in factors]]
    review = b.LinearMPC(b.LinearModel(A, B, dt=1), u_weight=1).review(feedback="x")
    assert review.gain_range == pytest.approx((stable[0], stable[-1]), rel=5e-3)


@pytest.mark.parametrize("kind", [b.LinearMPC, b.InfiniteHorizonMPC])
def test_the_edges_are_where_a_run_starts_to_grow(loop, kind):
    plant = b.FirstOrderPlusDeadTime(2, 10, 8)
    mpc = kind(plant, 10, du_weight=0.3, sample_time=1)
    review = mpc.review()
    gain, (shorter, longer) = review.gain_range[1], review.dead_time_range

    def grows(**changes):
        error = abs(loop(mpc, plant.replace(**changes), "y", r=1).simulate(900)["plant"] - 1)
        return error[-100:].max() > max(error[300:400].max(), 1e-6)

    assert [grows(gain=2 * gain * f) for f in (0.98, 1.02)] == [False, True]
    assert [grows(dead_time=8 + change) for change in (shorter, longer, longer + 1)] == [False, False, True]
    assert review.offsets == {"y": 0} and review.settling_time == pytest.approx(8 + 10 * np.log(50), abs=1)


def test_a_sound_design_has_no_findings():
    review = b.LinearMPC(
        wood_berry.plant(), 30, integral=True, du_weight=1, disturbances="feed", sample_time=1
    ).review()
    assert not review.findings and review.rank == 2
    assert_allclose(review.gains, np.array(wood_berry.GAINS)[:, :2], rtol=1e-8)
    # Grosdidier, Morari and Holt (1985): the least condition number of a 2x2 matrix follows from its relative gains.
    total = 2 * 2.0094 + 2 * 1.0094  # the sum of their sizes
    assert review.condition == pytest.approx(total / 2 + np.sqrt(total**2 / 4 - 1), rel=1e-3)


@pytest.mark.parametrize(
    ("gains", "options", "finding"),
    [
        ([[1, 2], [2, 4]], {"terminal": "stage"}, "can hold only 1 of the 2 outputs"),
        ([[1, 1], [1, 1.01]], {}, "move almost together"),
        (
            np.eye(2),
            {"u_max": 1, "y_min": {"b": 1.5}, "y_soft": 1},
            "bounds on b cannot be met: it can rest from -inf to 1",
        ),
        ([[1, 1], [1, -1]], {"u_max": 1, "y_min": 1.5, "y_soft": 1}, "not all of them together"),
        (np.eye(2), {"u_max": 0.5}, "setpoints cannot all be reached"),
        (np.eye(2), {"y_max": 5}, "then gives up"),
        (np.eye(2), {"horizon": 3, "terminal": "stage"}, "ends within a dead time of 4"),
        (np.eye(2), {"horizon": 8, "terminal": "stage"}, "short beside the settling time"),
        (np.eye(2), {"u_weight": 1, "u_target": 0}, "a misses a step in its setpoint by 50.0%"),
        (np.eye(2), {"du_weight": 1e-3, "filter_time": 0}, "one sample longer"),
    ],
)
def test_findings(gains, options, finding):
    model = b.TransferMatrix(gains, [[[8, 1]] * 2] * 2, 4, outputs=("a", "b"))
    mpc = b.LinearMPC(model, **({"horizon": 30, "integral": True, "du_weight": 3, "sample_time": 1} | options))
    assert finding in " ".join(mpc.review(r=[1, 0]).findings)


def test_an_integrating_output_is_judged_by_its_slopes():
    model = b.TransferMatrix([[1, -1], [2, 1]], [[[4, 0], [2, 0]], [[3, 1], [5, 1]]], 1)
    review = b.LinearMPC(model, integral=True, u_min=-1, u_max=1, sample_time=0.5).review()
    assert_allclose(review.gains, [[0.25, -0.5], [2, 1]], rtol=1e-5)
    assert_allclose(list(review.reach.values()), [[-np.inf, np.inf], [-2.5, 2.5]])


def test_a_plant_that_does_not_fit_is_refused():
    with pytest.raises(lw.DiagramError, match="has 3 inputs and 2 outputs, but the controller's model has 1 and 1"):
        b.LinearMPC((-1, 1), sample_time=1).review(wood_berry.plant())
