"""NonlinearMPC when things go wrong, and as a block among blocks."""

import pickle

import numpy as np
import pytest

import loopwright as lw
from loopwright import blocks as b
from loopwright.compiler.tracing import jit
from loopwright.errors import LoopwrightWarning
from loopwright.solvers.nlp import ipopt
from loopwright.testing import check, drive, evaluate

every_solver = pytest.mark.parametrize("solver", ["ipopt", "sqp", "rti"])

SUMMER = b.SampledFunction("x' = x + u", 0.0, sample_time=1)
TANK = b.ODE("h' = (q - k*sqrt(h))/2\nT' = q*(heat - T)/h", [1, 20], params={"k": 1})


def printed(capfd):
    """All but the notice of a first compilation."""
    return [line for line in "".join(capfd.readouterr()).splitlines() if not line.startswith("loopwright: compiling")]


def tank_loop(wired, **tuning):
    mpc = b.NonlinearMPC(TANK, 5, u_min={"q": 0.1}, u_initial=[1, 20], sample_time=0.5, **tuning)
    blocks = {"r": b.Constant([2, 25]), "mpc": mpc, "split": b.Demux(2), "tank": TANK}
    return wired(blocks, "r mpc.r", "tank mpc", "mpc.u split", "split.out1 tank.q", "split.out2 tank.heat", stop=4)


@every_solver
@pytest.mark.parametrize("shooting", ["single", "multiple"])
def test_an_infeasible_problem_is_reported_and_the_next_is_clean(solver, shooting, capfd):
    mpc = b.NonlinearMPC(SUMMER, 1, u_weight=1, u_min=-1, u_max=1, x_max=1, solver=solver, shooting=shooting)
    with pytest.warns(LoopwrightWarning, match="infeasible, so the controller holds its last input"):
        out = drive(mpc, [5, 5, 0.5])
    assert list(out["status"]) == [2, 2, solver == "rti"]
    assert out["u"] == pytest.approx([0, 0, -0.25], abs=1e-7)
    assert out["x_plan"] == pytest.approx([5, 5, 0.25], abs=1e-7)
    assert evaluate(mpc.replace(x_soft=1000), 5)["u"] == pytest.approx(-1, abs=1e-7)
    assert not printed(capfd)


@pytest.mark.parametrize(("fallback", "inputs"), [("hold", [1, 1, 1]), ("plan", [1, 0.5, 0]), ("nominal", [1, -1, -1])])
def test_fallbacks(fallback, inputs):
    mpc = b.NonlinearMPC(SUMMER, 3, du_weight=0, u_min=-1, u_max=1, u_target=-3, fallback=fallback, solver="sqp")
    with pytest.warns(LoopwrightWarning, match="NaN"):
        out = drive(mpc, [0, np.nan, np.inf], 1.5)
    assert out["u"] == pytest.approx(inputs, abs=1e-7)
    assert list(out["status"]) == [0, 4, 4]
    assert all(np.isfinite(values).all() for values in out.values())
    assert out["x_plan"][1, 0] == pytest.approx(1 + inputs[1])


def test_the_fallback_can_end_the_run():
    with pytest.raises(lw.SimulationError, match="infeasible"):
        drive(b.NonlinearMPC(SUMMER, 1, u_min=-1, x_max=1, fallback="error"), [0, 5])


@every_solver
def test_a_state_outside_the_model_fails_quietly(solver, capfd):
    mpc = b.NonlinearMPC(TANK, 3, u_initial=[1, 20], solver=solver, sample_time=0.5)
    with pytest.warns(LoopwrightWarning, match="found no solution"):
        out = drive(mpc, [[-1, 20], [1, 20]])
    assert list(out["status"]) == [3, solver == "rti"]
    assert out["u"] == pytest.approx(np.array([[1, 20], [1, 20]]))
    assert all(np.isfinite(values).all() for values in out.values())
    assert not printed(capfd)


@pytest.mark.parametrize("solver", ["ipopt", "sqp"])
def test_more_equalities_than_moves_are_infeasible_and_print_nothing(solver, capfd):
    mpc = b.NonlinearMPC(TANK, 2, 1, manipulated=("q",), disturbances=("heat",), u_initial=1, terminal="equality")
    with pytest.warns(LoopwrightWarning, match="infeasible"):
        assert drive(mpc.replace(solver=solver, sample_time=1), [[1, 20]], b.Constant([2, 25]), d=20)["status"] == 2
    assert not printed(capfd)


@pytest.mark.parametrize("solver", ["ipopt", "sqp"])
def test_a_cost_without_a_minimum_is_no_solution(solver):
    with pytest.warns(LoopwrightWarning, match="found no solution"):
        out = drive(b.NonlinearMPC(SUMMER, 2, cost="-u", solver=solver, max_iterations=40), [0])
    assert (out["status"], out["u"]) == (3, 0)


def test_bounds_that_only_the_linearization_misses_are_met():
    plant = b.SampledFunction("x' = u**3", 0.0, sample_time=1)
    mpc = b.NonlinearMPC(plant, 1, u_min=0, u_max=2, u_initial=0.2, x_min=1, solver="sqp")
    out = evaluate(mpc, 0)
    assert (out["status"], out["u"]) == (0, pytest.approx(1))


@pytest.mark.parametrize("solver", ["ipopt", "sqp"])
def test_an_unfinished_solve_says_so(solver):
    mpc = b.NonlinearMPC(TANK, 5, u_min=0.1, u_initial=[1, 20], max_iterations=1, solver=solver, sample_time=0.5)
    assert evaluate(mpc, [1, 20], [2, 25])["status"] == 1


@every_solver
def test_bounds_change_while_it_runs(solver):
    mpc = b.NonlinearMPC(SUMMER, 2, du_weight=0, solver=solver)
    assert drive(mpc, 0, 5, u_max=[1, np.inf, 3])["u"] == pytest.approx([1, 5, 3], abs=1e-6)
    assert drive(mpc, 0, 5, x_max=[1, np.inf, 3])["u"] == pytest.approx([1, 5, 3], abs=1e-6)
    assert drive(mpc.replace(horizon=1), 0, -5, du_max=[1, 2])["u"] == pytest.approx([-1, -3], abs=1e-6)
    with pytest.warns(LoopwrightWarning, match="infeasible"):
        assert list(drive(mpc, 0, 5, u_min=[2, 0], u_max=1)["status"]) == [2, solver == "rti"]


def test_named_channels_are_read_by_name(wired):
    mpc = b.NonlinearMPC(TANK, 3, u_initial=[1, 20], solver="sqp", sample_time=0.5)
    d = wired({"x": b.Inport([22, 1.5], channels=("T", "h")), "mpc": mpc}, "x mpc")
    assert d.simulate(times=[0, 0.1])["mpc.u"][0] == pytest.approx(evaluate(mpc, [1.5, 22])["u"])


@pytest.mark.parametrize("solver", ["ipopt", "rti"])
def test_it_keeps_the_contract(solver):
    mpc = b.NonlinearMPC(
        TANK, 2, u_min=0.1, u_max=30, u_initial=[1, 20], solver=solver, max_iterations=2, integrator="rk4"
    )
    assert set(check(mpc, [1, 20], [2, 25])) == {"output"}


@every_solver
def test_a_second_run_repeats_and_builds_nothing(wired, solver):
    first = tank_loop(wired, solver=solver).simulate()
    built = jit.compilations(), ipopt._solver.cache_info().misses
    second = pickle.loads(pickle.dumps(tank_loop(wired, solver=solver))).simulate()
    assert np.array_equal(first["mpc.u_plan"], second["mpc.u_plan"])
    assert (jit.compilations(), ipopt._solver.cache_info().misses) == built


def test_the_warm_start_carries_over_to_a_continued_run(wired):
    d = tank_loop(wired, solver="rti")
    whole, rest = d.simulate(), d.simulate(4, initial=d.simulate(1.25))
    assert rest["mpc.u"][-1] == pytest.approx(whole["mpc.u"][-1], rel=1e-7)


def test_a_value_that_the_model_reads_is_read_anew_for_each_run(wired):
    gain = [1.0]
    mpc = b.NonlinearMPC(b.ODE(lambda t, x, u: gain[0] * u, 0.0), 1, du_weight=0, solver="sqp", sample_time=1)
    d = wired({"x": b.Constant(-1), "mpc": mpc}, "x mpc", stop=1)
    assert d.simulate()["mpc.u"][0] == pytest.approx(1)
    gain[0] = 4.0
    assert d.simulate()["mpc.u"][0] == pytest.approx(0.25)


@every_solver
def test_a_fault_in_the_users_code_is_raised(solver, capfd):
    def rhs(t, x, u):
        return {True: u}[bool(u < 0.5)]

    mpc = b.NonlinearMPC(b.ODE(rhs, 0.0, compile=False, params={"u": 0}), 2, manipulated=("u",), solver=solver)
    with pytest.raises(lw.SimulationError, match="KeyError"):
        drive(mpc, [0, 0], [0, 5])
    assert not printed(capfd)


def test_it_is_saved_with_its_functions(wired, tmp_path):
    functions = {
        "cost": lambda h, u, r: (h - r[0]) ** 2 + 0.01 * u[0] ** 2,
        "constraint": lambda q, heat: [q * heat - 40, -heat],
        "terminal_cost": "(T - r[1])**2",
    }
    d = tank_loop(wired, solver="sqp", du_weight=0.1, blocking=(1, 2, 2), **functions)
    d.save(tmp_path / "loop.json")
    assert lw.load(tmp_path / "loop.json").simulate()["tank"][-1] == pytest.approx(d.simulate()["tank"][-1])


@pytest.mark.parametrize(
    ("model", "parameters", "message"),
    [
        (TANK, {"manipulated": ("Q",)}, "manipulated cannot hold 'Q'. Did you mean 'q'?"),
        (TANK, {"manipulated": ("q",)}, "input heat has no value"),
        (TANK, {"manipulated": ("q", "q", "heat")}, "holds 'q' twice"),
        (TANK, {"manipulated": ("q", "heat"), "disturbances": ("q",)}, "both manipulated and a disturbance"),
        (TANK, {"disturbances": ("kk",)}, "Did you mean 'k'?"),
        (TANK, {"controlled": ("level",)}, "controlled cannot hold 'level'"),
        (TANK.replace(params={"q": 1, "heat": 1, "k": 1}), {}, "name the inputs to move in `manipulated`"),
        (TANK, {"y_weight": [1, 2, 3]}, "y_weight has 3 values for 2 signals"),
        (TANK, {"u_min": 2, "u_max": 1}, "no value of q lies between"),
        (TANK, {"control_horizon": 11}, "do not fit in a horizon of 10"),
        (TANK, {"blocking": (5, 5, 5)}, "do not fit"),
        (TANK, {"blocking": (2, 2), "control_horizon": 3}, "a length for each move"),
        (TANK, {"cost": "price*q"}, "cost takes 'price', which is none of the model's signals"),
        (TANK, {"cost": "x"}, "cost must give one number, not 2 values"),
        (TANK, {"cost": lambda x: x[5]}, "cost fails at the model's initial state: IndexError"),
        (TANK, {"substeps": 4}, "substeps needs a named integrator"),
        (TANK, {"horizon": 100_000}, "gigabytes"),
        (SUMMER, {"sample_time": 2}, "sample_time is 2, but the model's is 1"),
        (SUMMER, {"integrator": "rk4"}, "takes no integrator"),
        (b.Gain(2), {}, "cannot serve as a model"),
    ],
)
def test_bad_parameters_are_explained(model, parameters, message):
    with pytest.raises(lw.DiagramError) as error:
        b.NonlinearMPC(model, **parameters)
    assert message in str(error.value)


def test_a_setpoint_of_the_wrong_width_is_explained():
    with pytest.raises(lw.DiagramError, match=r"r takes 2 values \(h, T\)"):
        evaluate(b.NonlinearMPC(TANK), [1, 20], [1, 2, 3])


@pytest.mark.parametrize("solver", ["ipopt", "sqp"])
def test_a_bound_that_is_missed_by_a_hair_does_not_bring_the_fallback(solver):
    out = evaluate(b.NonlinearMPC(SUMMER, 1, u_min=-1, x_max=1, solver=solver), 2 + 2e-6)
    assert (out["status"], out["u"]) == (1, pytest.approx(-1, abs=1e-5))
