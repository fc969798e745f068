import pickle

import numpy as np
import pytest

import loopwright as lw
from loopwright import blocks as b
from loopwright.testing import check, drive

LEVEL = b.ODE("h' = q", 0.0)
TWO_FEEDS = b.ODE("h' = a + 2*c", 0.0)


@pytest.fixture
def run(wired):
    """Closes the loop, and gives the result at t = 0, 1, ..."""

    def run(model, r, samples=4, plant=None, **options):
        controller = b.NewtonController(model, **{"sample_time": 1} | options)
        names = controller.output_ports[0].channels
        blocks = {"r": b.Constant(r), "controller": controller, "plant": plant or model}
        blocks |= {name: b.Gain(row[None]) for name, row in zip(names, np.eye(len(names)))}
        feeds = [f"controller.u {name} plant.{name}" for name in names] or ["controller.u plant"]
        return wired(blocks, "r controller.r", "plant controller.x", *feeds).simulate(times=range(samples + 1))

    return run


def test_on_a_linear_plant_it_is_deadbeat_and_prints_nothing(run, capfd):
    result = run(b.ODE("x' = u - x", 0.0), 2.0)
    assert result["plant"] == pytest.approx([0, 0, 2, 2, 2], abs=1e-7)
    assert result["controller.u"][1] == pytest.approx(2 / (1 - np.exp(-1)))
    assert capfd.readouterr() == ("", "")


def test_a_discrete_model_sets_the_sample_time(run):
    model = b.SampledFunction("x' = 0.5*x + 2*u", 0.0, sample_time=1)
    assert run(model, 3.0, sample_time="inherit", x_max=2.5)["plant"] == pytest.approx([0, 0, 2.5, 2.5, 2.5])


def test_a_stiff_model_is_predicted_correctly(run):
    model = b.ODE("v' = 1e7*(u - v); h' = v", [0.0, 0.0])
    assert run(model, 2.0, controlled="h")["plant.h"] == pytest.approx([0, 0, 2, 2, 2], abs=1e-5)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [2, 4]),  # the shortest move of those that reach the setpoint
        ({"u_max": {"c": 1}}, [8, 1]),
        ({"du_max": 1}, [1, 1]),
        ({"A": [[1, 1]], "Au_max": 3, "u_min": 0}, [0, 3]),
        ({"A": [[1, 1]], "Au_max": 3, "Au_penalty": 2, "u_min": 0}, [0, 4.5]),  # 2 (10 - 2 c) = 2
        ({"du_weight": 5}, [1, 2]),
        ({"du_weight": 5, "y_weight": 3}, [1.5, 3]),
        ({"x_max": 5, "u_max": {"a": 0}, "u_min": 0}, [0, 2.5]),
        ({"x_max": 5, "x_penalty": 2, "u_max": {"a": 0}, "u_min": 0}, [0, 4]),  # 10 - h = 2
        ({"x_max": 5, "A": [[1, 0]], "Au_min": 1, "Au_max": 1}, [1, 2]),
    ],
)
def test_the_first_move_is_the_optimum(run, options, expected):
    result = run(TWO_FEEDS, 10.0, 1, **options)
    assert result["controller.u"][1] == pytest.approx(expected, abs=1e-3)
    assert result["controller.status"][1] == 0


def test_a_hard_state_bound_holds_however_large_the_error(run):
    assert run(LEVEL, 1e6, x_max=2)["plant"][2:] == pytest.approx(2, abs=1e-4)


def test_the_integral_form_goes_up_to_a_hard_bound_and_no_further(run):
    level = run(LEVEL, 3.0, x_max=2, state_constraints="integral")["plant"]
    # Passing the bound by v at the rate q gives an integral of only v^3 / (3 q): 1e-8 for v = 0.004.
    assert [level[2], level.max()] == pytest.approx([2, 2], abs=0.004)


def test_a_soft_integral_bound_costs_the_integral_of_the_squared_violation(run):
    # From the bound, h = q t. So the cost is (q - 1)^2 / 2 + 3 q^2 / 3, which is least at q = 1/3.
    result = run(LEVEL, 1.0, 1, x_max=0, x_penalty=3, state_constraints="integral")
    assert result["controller.u"][1] == pytest.approx(1 / 3, abs=1e-4)


@pytest.mark.parametrize(("fallback", "u"), [("closest", -1), ("hold", 0), ("nominal", 0)])
def test_bounds_out_of_reach_give_a_status_a_warning_and_the_fallback(fallback, u):
    block = b.NewtonController(LEVEL, u_min=-1, u_max=1, x_max=2, fallback=fallback, sample_time=1)
    with pytest.warns(lw.LoopwrightWarning, match="bounds cannot all be met"):
        out = drive(block, [5.0, 5.0, 1.0, 1.0], 1.5)
    assert out["status"].tolist() == [0, 2, 0, 0]
    assert out["u"][1] == pytest.approx(u)
    with pytest.raises(lw.SimulationError, match="bounds cannot all be met"):
        drive(block.replace(fallback="error"), [5.0, 5.0], 1.5)


def test_after_a_lost_state_it_holds_until_it_has_a_past_again():
    with pytest.warns(lw.LoopwrightWarning, match="NaN"):
        out = drive(b.NewtonController(LEVEL, u_initial=1, sample_time=1), [0, np.nan, 2, 3], 5.0)
    assert out["status"].tolist() == [0, 4, 0, 0]
    assert out["u"] == pytest.approx([1, 1, 1, 2])


def test_a_model_that_fails_gives_a_status():
    with pytest.warns(lw.LoopwrightWarning, match="no solution"):
        out = drive(b.NewtonController(b.ODE("h' = q - sqrt(h)", 1.0), u_initial=1, sample_time=1), [-1, 1, 1], 1.0)
    assert out["status"].tolist() == [0, 3, 0]


def test_it_feeds_a_measured_disturbance_forward():
    block = b.NewtonController(b.ODE("h' = q - out", 0.0), disturbances="out", sample_time=1)
    assert drive(block, 0.0, 0.0, [0.0, 0.0, 3.0])["u"] == pytest.approx([0, 0, 3])


def test_it_goes_on_from_the_input_that_was_applied():
    out = drive(b.NewtonController(LEVEL, sample_time=1), [0.0, 1.0, 2.0], 10.0, u_applied=1.0)
    assert out["u"] == pytest.approx([0, 9, 8])


def test_with_the_state_measured_a_wrong_model_leaves_no_offset(run):
    model = b.ODE("h' = q - k*sqrt(h)", 1.0, params={"k": 0.5})
    result = run(model, 2.0, 25, plant=model.replace(params={"k": 0.7}), u_initial=0.5)
    assert result["plant"][-1] == pytest.approx(2, abs=1e-6)


def test_it_keeps_the_contract():
    block = b.NewtonController(b.ODE("h' = q - sqrt(h)", 1.0), u_min=0, u_max=3, x_max=2, sample_time=1)
    assert list(check(pickle.loads(pickle.dumps(block)))) == ["output"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"manipulated": "qq"}, "Did you mean 'q'"),
        ({"model": b.ODE("h' = -h", 1.0)}, "no input to move"),
        ({"A": [[1, 1]]}, "A must have 1 column"),
        ({"Au_max": 1}, "A must have 1 column"),
        ({"u_min": 2, "u_max": 1}, "no value of q lies between"),
        ({"u_initial": np.inf}, "u_initial must be finite"),
        ({"model": b.SampledFunction("x' = u", 0.0), "state_constraints": "integral"}, "needs a continuous model"),
    ],
)
def test_a_fault_in_the_parameters_is_explained(options, message):
    with pytest.raises(lw.DiagramError, match=message):
        b.NewtonController(**{"model": LEVEL, "sample_time": 1} | options)


def test_a_missing_applied_input_stands_for_the_controllers_own():
    controller = b.NewtonController(b.ODE("h' = q - h", 0.0), sample_time=1)
    given = {"x": [0.0, 0.0, 0.5], "r": 1.0}
    expected = lw.testing.drive(controller, **given)["u"]
    assert lw.testing.drive(controller, **given, u_applied=np.nan)["u"] == pytest.approx(expected)
