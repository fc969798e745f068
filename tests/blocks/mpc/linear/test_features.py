"""Targets, blocking, scales, mixed constraints, priorities, wired designs, manual mode, and large problems."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

import loopwright as lw
from loopwright import blocks as b
from loopwright.testing import drive, evaluate

LAG = b.LinearModel(0.5, 1, dt=1)
TWINS = b.LinearModel(0.5, [[1, 2]], dt=1, inputs=("fast", "cheap"), outputs=("T",), u0=[3, 4], x0=9, y0=9)
THREE = b.LinearModel(0, 1, [[1], [1], [-1]], dt=1, outputs=("a", "b", "c"))  # all copy the one input
both_solvers = pytest.mark.parametrize("solver", ["daqp", "piqp"])
relaxing = pytest.mark.filterwarnings("ignore:.*give way as little")


@both_solvers
@pytest.mark.parametrize("seed", range(3))
def test_it_agrees_with_a_general_optimizer_on_a_simulation(solver, seed):
    random, lengths = np.random.default_rng(seed), [1, 2, 3]
    A, B, C = 0.4 * random.normal(size=(3, 3)), random.normal(size=(3, 2)), random.normal(size=(2, 3))
    x0, r, target, y_scale, u_scale = (
        0.1 * random.normal(size=3),
        3 * random.normal(size=2),
        [0.2, -0.1],
        [2, 3],
        [4, 1],
    )

    def simulated(moves):
        u, x, y = np.repeat(moves.reshape(3, 2), lengths, axis=0), x0, []
        for row in u:
            y.append(C @ (x := A @ x + B @ row))
        return u, np.array(y)

    def cost(moves):
        u, y = simulated(moves)
        terms = (y - r) / y_scale, 0.5 * (u - target) / u_scale, np.diff(u, axis=0, prepend=0) / u_scale
        return sum(np.sum(term**2) for term in terms) + 20 * np.sum((np.maximum(y[:, 0] - 0.2, 0) / 2) ** 2)

    def room(moves):
        u, y = simulated(moves)
        return np.concatenate([0.6 - u.sum(axis=1), 0.9 - u[:, 0] + 0.5 * y[:, 1]])

    best = minimize(
        cost, np.zeros(6), method="SLSQP", bounds=[(-1, 1)] * 6, constraints={"type": "ineq", "fun": room}, tol=1e-15
    )
    tuning = {
        "u_weight": 0.25,
        "du_weight": 1,
        "u_target": target,
        "y_scale": y_scale,
        "u_scale": u_scale,
        "target": False,
    }
    bounds = {"u_min": -1, "u_max": 1, "y_max": [0.2, np.inf], "y_soft": 20}
    mixed = lambda u, y: [u[0] + u[1] - 0.6, u[0] - 0.5 * y[1] - 0.9]  # noqa: E731
    mpc = b.LinearMPC(
        b.LinearModel(A, B, C, dt=1),
        6,
        blocking=lengths,
        terminal="stage",
        constraint=mixed,
        solver=solver,
        **tuning,
        **bounds,
    )
    out = evaluate(mpc, x=x0, r=r)
    assert_allclose(out["u_plan"], simulated(best.x)[0].ravel(), atol=1e-5)
    assert out["cost"] == pytest.approx(best.fun, rel=1e-7)


@pytest.mark.parametrize("feedback", ["x", "y"])
@pytest.mark.parametrize("by_wire", [False, True])
def test_a_spare_input_goes_to_its_target_without_an_offset(loop, feedback, by_wire):
    mpc = b.LinearMPC(TWINS, integral=True, u_weight={"fast": 1}, u_target=None if by_wire else {"fast": 3.5})
    wires = {"u_target": [3.5, 0]} if by_wire else {}
    result = loop(mpc, b.LTI(TWINS, absolute=True), feedback, load=0.1, r=10, **wires).simulate(80)
    assert (result["plant"][-1], *result["mpc.u"][-1]) == pytest.approx((10, 3.5, 3.85))


def test_blocked_moves_keep_their_accuracy_on_a_very_unstable_plant():
    mpc = b.LinearMPC(b.LinearModel(2, 1, dt=1), 60, blocking=3, u_weight=1, terminal="stage")
    assert evaluate(mpc, x=1)["u"] == pytest.approx(evaluate(mpc.replace(horizon=18), x=1)["u"], rel=1e-7)


def test_a_mixed_constraint_by_name_is_saved_and_may_be_soft(loop, tmp_path):
    mpc = b.LinearMPC(
        TWINS, integral=True, constraint=lambda fast, cheap, T: fast + cheap + 0.1 * T - 8.1, u_min=[2.9, 0]
    )
    loop(mpc, b.LTI(TWINS, absolute=True), r=20).save(tmp_path / "d.json")
    result = lw.load(tmp_path / "d.json").simulate(60)
    assert result["mpc.u"][-1].sum() + 0.1 * result["plant"][-1] == pytest.approx(8.1)
    soft = b.LinearMPC(LAG, 1, du_weight=0, terminal="stage", constraint="u - 1", constraint_soft=3)
    assert evaluate(soft, x=0, r=5)["u"] == pytest.approx(2)  # (u - 5)^2 + 3 (u - 1)^2


@relaxing
@both_solvers
@pytest.mark.parametrize(
    ("priorities", "u"),
    [({"a": 1, "b": 2, "c": 3}, 2), ({"b": 1}, 1), ({"c": 5, "a": 7}, 0.5), ({"c": 1, "b": 2}, 0.5)],
)
def test_zones_give_way_in_the_order_of_their_priority(solver, priorities, u):
    # a wants u >= 2, b wants u = 1, and c wants u <= 0.5.
    zones = {"y_min": {"a": 2, "b": 1, "c": -0.5}, "y_max": {"b": 1}, "y_weight": 0}
    out = evaluate(b.LinearMPC(THREE, 4, y_priority=priorities, solver=solver, **zones), x=0)
    assert (out["status"], out["u"]) == pytest.approx((2, u), abs=1e-4)


@both_solvers
def test_after_a_load_that_breaks_a_bound_the_relaxed_loop_comes_back(wired, solver):
    def run(fallback):
        plant = b.FirstOrderPlusDeadTime(1, 5, 3)
        mpc = b.LinearMPC(
            plant, 15, integral=True, y_max=1.1, u_min=-1, du_max=0.2, fallback=fallback, solver=solver, sample_time=1
        )
        blocks = {"mpc": mpc, "r": b.Constant(1), "load": b.Step(30), "sum": b.Sum("++"), "plant": plant}
        return wired(blocks, "r mpc.r", "mpc.u sum.in1 plant mpc.y", "load sum.in2").simulate(120)

    with pytest.warns(lw.LoopwrightWarning, match="choose fallback='relax'"):
        assert run("hold")["plant"][-1] > 1.5
    with pytest.warns(lw.LoopwrightWarning, match="give way as little as they can"):
        result = run("relax")
    assert (result["plant"][-1], result["mpc.status"][-1]) == pytest.approx((1, 0), abs=1e-4)
    assert abs(np.diff(result["mpc.u"])).max() <= 0.2 + 1e-12


def test_wired_weights_act_as_parameters_do():
    mpc, x = b.LinearMPC(TWINS, du_max=0.4), [8.0, 11.0, 9.5]
    weights = [(1.0, [0.1, 2.0]), (5.0, [1.0, 1.0]), (1.0, [0.1, 2.0])]
    out = drive(
        mpc, x=x, u_applied=b.Constant([3, 4]), y_weight=[w for w, _ in weights], du_weight=[w for _, w in weights]
    )
    assert_allclose(
        out["u"], [evaluate(mpc.replace(y_weight=q, du_weight=s), x=v)["u"] for v, (q, s) in zip(x, weights)]
    )
    with pytest.warns(lw.LoopwrightWarning) as caught:
        out = drive(mpc, x=x, y_weight=[-1, np.nan, 1])
    assert out["status"].tolist() == [3, 4, 0] and len(caught) == 2


def test_a_wired_model_acts_as_a_parameter_does():
    other = b.LinearModel(-0.3, 2.0, 1.5, x0=4, u0=1, y0=6)
    wires = {"A": -0.3, "B": 2.0, "C": 1.5, "x0": 4, "u0": 1, "y0": 6}
    for feedback in ({"x": [4.5, 5, 3]}, {"y": [6.5, 7, 5]}):
        mpc = b.LinearMPC(b.LinearModel(-1, 1), integral=True, u_initial=1, u_max=1.2, sample_time=0.5)
        assert_allclose(
            drive(mpc, r=7, **feedback, **wires)["u"], drive(mpc.replace(model=other), r=7, **feedback)["u"]
        )


def test_adaptive_control_by_linearizing_a_tank_at_each_tick(wired):
    blocks = {"mpc": b.LinearMPC((-1, 1), 15, du_weight=1, u_min=0, sample_time=0.5), "r": b.Constant(9.0)}
    blocks |= {"tank": b.ODE("h' = q - sqrt(h)", 1.0, states=["h"]), "last": b.UnitDelay()}
    blocks |= {"slope": b.Function("y = -0.5/sqrt(h)"), "rate": b.Function("y = q - sqrt(h)")}
    wires = [f"tank mpc.{port}" for port in ("x", "x0", "y0")] + ["tank slope mpc.A", "tank rate.h", "rate mpc.dx0"]
    d = wired(blocks, "r mpc.r", "mpc.u tank", "mpc.u last mpc.u0", "last rate.q", *wires)
    result = d.simulate(25)
    assert (result["tank"][-1], result["mpc.u"][-1]) == pytest.approx((9, 3))  # no offset without integral action


@pytest.mark.parametrize("feedback", ["x", "y"])
def test_manual_and_back_without_a_bump(loop, feedback):
    plant = b.FirstOrderPlusDeadTime(2.2, 5, 2)
    mpc = b.LinearMPC(plant.replace(gain=2), integral=True, y_max=0.1 + 4.4, du_max=0.5, sample_time=1)
    signals = {"r": b.Step(20, 1, 4.4), "manual": b.Steps([20, 150], [1, 0], 0), "manual_value": 2.0}
    result = loop(mpc, plant, feedback, **signals).simulate(170)
    assert_allclose(result["mpc.u"][20:], 2, atol=1e-5)
    assert not result["mpc.status"].any()


def test_manual_without_a_value_keeps_the_last_input():
    out = drive(b.LinearMPC(LAG, du_max=0.1), x=0, r=9, manual=[0, 0, 1, 1, 0])
    assert_allclose(out["u"], [0.1, 0.2, 0.2, 0.2, 0.3])


@both_solvers
@pytest.mark.parametrize("feedback", ["x", "y"])
def test_a_loop_that_is_unstable_with_its_own_model_warns(feedback, solver):
    inverse = b.LinearModel([[0, 0], [1, 0]], [[1], [0]], [1, -2], dt=1)  # its zero is at 2
    mpc = b.LinearMPC(inverse, 1, du_weight=0, terminal="stage", solver=solver)
    signal = {"x": [0, 0]} if feedback == "x" else {"y": 0}
    with pytest.warns(lw.LoopwrightWarning, match="unstable even with a perfect model"):
        evaluate(mpc, **signal)
    assert evaluate(mpc.replace(terminal="riccati"), **signal)["status"] == 0


@pytest.mark.parametrize(
    "options",
    [
        {"integral": True, "dx_weight": 0.1},
        {"u_weight": 0.1, "du_weight": 0.3, "control_horizon": 4},
        {"integral": True, "terminal": "equality", "du_max": 2},
        {"terminal": "set", "u_max": 30, "du_max": 2, "y_max": None},
        {"y_soft": 30, "x_min": -2, "u_soft": [np.inf, 5], "blocking": 2},
    ],
)
def test_the_two_solvers_agree(options):
    random = np.random.default_rng(1)
    A, B, C = 0.5 * random.normal(size=(3, 3)), random.normal(size=(3, 3)), random.normal(size=(2, 3))
    model = b.LinearModel(A, B, C, 0.1 * random.normal(size=(2, 3)), dt=1)
    mpc = b.LinearMPC(model, 8, disturbances=["u[2]"], **({"du_max": 0.3, "y_max": 1.5} | options))
    signals = {
        "y": 0.1 * random.normal(size=(6, 2)),
        "r": random.normal(size=(6, 4)),
        "d": 0.1 * random.normal(size=(6, 2)),
    }
    dense, sparse = (
        drive(mpc.replace(solver=s), u_min=b.Constant([-30, -np.inf]), **signals) for s in ("daqp", "piqp")
    )
    assert_array_equal(sparse["status"], 0)
    for port in ("u_plan", "y_plan", "cost"):
        assert_allclose(sparse[port], dense[port], atol=2e-5, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "inputs", "message"),
    [
        ({"constraint": "abs(fast) - 1"}, {}, "must be linear"),
        ({"constraint": "fast - t"}, {}, "must not depend on t"),
        ({"constraint": "fats - 1"}, {}, "Did you mean 'fast'"),
        ({"y_scale": 0}, {}, "y_scale must be positive"),
        ({"y_priority": 1, "fallback": "plan"}, {}, "does not go with"),
        ({"filter_time": -1}, {}, "must not be negative"),
        ({"filter_time": np.inf, "load_time": np.inf}, {"y": 9}, "cannot both be infinite"),
        ({"blocking": [6, 6, 1]}, {}, "do not fit"),
        ({}, {"x": 9, "du_weight": [1, 2, 3]}, "du_weight takes one value, 2 values or a whole matrix"),
        ({}, {"x": 9, "manual_value": [1, 2]}, "wire that too"),
        ({"model": b.FirstOrderPlusDeadTime(1, 2, 3), "sample_time": 1}, {"x": 9, "A": 1}, "model with dead times"),
    ],
)
def test_refusals(options, inputs, message):
    with pytest.raises(lw.DiagramError, match=message):
        evaluate(b.LinearMPC(**({"model": TWINS} | options)), **inputs)
