"""Other people's models, saved by releases R2011b to R2025a, and results that Simulink gave for some of them."""

from math import exp

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from loopwright import load

pytestmark = pytest.mark.filterwarnings("ignore::loopwright.errors.LoopwrightWarning")

POLE = exp(-1e-3 / 2)
VARIABLES = {
    "test_solver_2022b": {"A": [[0, 0, -1], [1, 0, -3], [0, 1, -3]], "B": [1, -5, 1], "C": [0, 0, 1], "D": 0},
    "controller": {"simin": [[0, 0], [1, 1]]},
    "dc_motor_pid_manual": {"p": {"J": 3.228e-6, "b": 3.5077e-6, "K": 0.0274, "R": 4, "L": 2.75e-6}},
    "bouncing_ball": {"Ts": 1e-3, "gravitational_constant": -9.81, "coefficient_of_restitution": -0.8},
    "discrete_tf": {"Ts": 1e-3, "InputSignal": 0, "num": [0, 3 * (1 - POLE)], "den": [1, -POLE]},
    "tutorial41_callbacks": {"Kp": 2, "Ki": 1},
}


@pytest.fixture
def model(outside):
    def open_(name, **variables):
        path = outside(f"simulink/{name}")
        return load(path, variables=VARIABLES.get(path.stem, {}) | variables)

    return open_


@pytest.fixture
def results(outside):
    return lambda name: np.genfromtxt(outside(f"simulink/{name}"), delimiter=",", names=True)


def test_all_import_run_and_survive_json(outside, model, tmp_path):
    paths = sorted(path for path in outside("simulink").glob("*/*") if path.suffix in (".slx", ".mdl"))
    assert len(paths) >= 25
    for path in paths:
        diagram = model(f"{path.parent.name}/{path.name}")
        diagram.save(tmp_path / "model.json")
        first, second = diagram.simulate(), load(tmp_path / "model.json").simulate()
        assert first.t[-1] == diagram.settings.stop and not first.python_blocks, path.name
        for name in first:
            assert_array_equal(first[name], second[name], err_msg=f"{path.name}: {name}")


@pytest.mark.parametrize(("order", "solver"), [(1, "euler"), (2, "heun"), (4, "rk4")])
def test_fixed_step_solvers(model, results, order, solver):
    diagram = model("pynamics/test_solver_2022b.slx")
    diagram.set("Step", time=0)
    expected = results(f"pynamics/ode{order}_test_10sec.csv")["y"]
    assert_allclose(diagram.simulate(10, solver=solver, step=0.001)["y"], expected, rtol=0, atol=1e-12)


def test_hybrid_controller_with_its_own_workspace_and_settings(outside, model):
    folder = "feedback-control-system_cpp"
    reference = np.loadtxt(outside(f"simulink/{folder}/reference.tsv"), skiprows=1)
    expected = np.loadtxt(outside(f"simulink/{folder}/scope_data.tsv"))
    result = model(f"{folder}/controller.slx", simin=reference).simulate()
    assert_allclose(np.c_[result.t, result["simout"]], expected, rtol=0, atol=1e-12)


def test_bouncing_ball(model, results):
    expected = results("FMIKit-Simulink/BouncingBall_ref.csv")
    times, rows = np.unique(expected["time"], return_index=True)
    result = model("FMIKit-Simulink/BouncingBall.slx").simulate(25.25, times=times)
    assert result.events[0].time == pytest.approx(3.6211, abs=1e-4)
    for name in ("Position", "Velocity"):
        assert_allclose(result[name][times < 3.621], expected[name][rows][times < 3.621], rtol=0, atol=1e-3)
    assert_allclose(result["Position"], expected["Position"][rows], rtol=0, atol=1e-2)  # its times have 5 digits


def test_filtered_sine(model, results):
    expected = results("FMIKit-Simulink/TestModel1_ref.csv")
    result = model("FMIKit-Simulink/TestModel1.slx").simulate(10.1, solver="euler", step=0.01)
    for name in ("Sine", "Sine_Filt", "Sine_Filt_Quantized"):
        assert_allclose(result[name], expected[name], rtol=0, atol=1e-4)


def test_triggered_subsystems(model, results):
    expected = results("FMIKit-Simulink/TriggeredSubsystems_ref.csv")
    expected = expected[abs(2 * expected["time"] - np.round(2 * expected["time"])) > 1e-3]  # an edge has two rows
    result = model("FMIKit-Simulink/TriggeredSubsystems.slx").simulate(10.1, times=expected["time"])
    for name in ("yRising", "yFalling", "yEither"):
        assert_allclose(result[name], expected[name], rtol=0, atol=1e-4)


def test_discrete_ball_with_state_ports(model):
    result = model("Python-Simulink/bouncing_ball.slx").simulate(6)
    second_flight = result["Velocity Integrator.out"][result.t > 4]
    assert result["IC"][0] == result["Acceleration Integrator.out"][0]
    height = 10 + result["IC"][0] ** 2 / (2 * 9.81)
    assert second_flight.max() == pytest.approx(0.8**2 * height, rel=0.01)
