"""`LinearMPC` against other routes to the same optimum."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import loopwright as lw
from loopwright import blocks as b
from loopwright.solvers.qp import solve_qp
from loopwright.testing import drive, evaluate

random = np.random.default_rng(3)
A, B, C, D = (random.normal(size=shape) for shape in ((3, 3), (3, 2), (2, 3), (2, 2)))
A *= 1.1 / abs(np.linalg.eigvals(A)).max()
Q, R = np.array([[2, 0.5], [0.5, 1]]), np.diag([0.3, 0.7])
MODEL, X = b.LinearModel(A, B, C, dt=1), np.array([1.0, -2.0, 0.5])
CART = b.LinearModel([[1, 1], [0, 1]], [[0.5], [1]], [1, 0], dt=1)


@pytest.mark.parametrize("horizon", [1, 6])
@pytest.mark.parametrize("D", [0 * D, D], ids=["strictly proper", "feedthrough"])
def test_with_the_riccati_cost_it_is_the_linear_quadratic_regulator(horizon, D):
    K, P, _ = control.dlqr(A, B, symmetric(C.T @ Q @ C), symmetric(R + D.T @ Q @ D), C.T @ Q @ D)
    out = evaluate(b.LinearMPC(MODEL.replace(D=D), horizon, y_weight=Q, u_weight=R), x=X)
    assert_allclose(out["u"], -K @ X)
    assert out["cost"] == pytest.approx(X @ P @ X - (0 if D.any() else X @ C.T @ Q @ C @ X))


def symmetric(matrix):
    return (matrix + matrix.T) / 2


def test_with_integral_action_it_is_the_regulator_of_the_enlarged_model():
    K = control.dlqr(np.block([[A, 0 * B], [C @ A, np.eye(2)]]), np.vstack([B, C @ B]), block_diag(np.eye(3), Q), R)[0]
    x, y, r = (random.normal(size=(4, width)) for width in (3, 2, 2))
    moves = -np.hstack([np.diff(x, axis=0, prepend=x[:1]), y - r]) @ K.T
    mpc = b.LinearMPC(MODEL, 5, integral=True, y_weight=Q, du_weight=R, dx_weight=1)
    assert_allclose(drive(mpc, x=x, y=y, r=r)["u"], moves.cumsum(axis=0))


@pytest.mark.parametrize("options", [{"u_weight": 0.2, "du_weight": 1}, {"integral": True}])
def test_the_riccati_cost_stands_for_an_endless_horizon(options):
    mpc = b.LinearMPC(MODEL.replace(D=D), 1, u_initial=[1, -1], **options)
    short, long = (evaluate(m, x=X, r=[1, 2]) for m in (mpc, mpc.replace(horizon=150, terminal="stage")))
    assert_allclose([*short["u"], short["cost"]], [*long["u"], long["cost"]], rtol=1e-8)


def test_with_a_terminal_weight_it_has_the_first_gain_of_the_riccati_recursion():
    P = terminal = np.diag([3.0, 0.0, 1.0])
    for _ in range(4):
        K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        P = C.T @ Q @ C + A.T @ P @ (A - B @ K)
    assert_allclose(evaluate(b.LinearMPC(MODEL, 4, y_weight=Q, u_weight=R, terminal_weight=terminal), x=X)["u"], -K @ X)


def test_a_long_horizon_on_a_very_unstable_plant_keeps_its_accuracy():
    mpc = b.LinearMPC(b.LinearModel(3, 1, dt=1), 80, u_weight=1, u_min=-10)
    assert evaluate(mpc, x=1)["u"] == pytest.approx(-control.dlqr(3, 1, 1, 1)[0].item(), rel=1e-10)


@pytest.mark.parametrize("target", [True, False])
def test_it_settles_at_the_best_steady_state(loop, target):
    # At rest x = 2u, and (2u - 1)^2 + u^2 is least at u = 0.4. Without the target, only a long horizon finds that.
    lag = b.LinearModel(0.5, 1, dt=1)
    mpc = b.LinearMPC(lag, 1 if target else 40, u_weight=1, target=target, terminal="stage")
    assert loop(mpc, b.LTI(lag), r=1).simulate(40)["mpc.u"][-1] == pytest.approx(0.4)


@pytest.mark.parametrize("solver", ["daqp", "quadprog"])
@pytest.mark.parametrize("seed", range(5))
def test_it_agrees_with_the_problem_written_out_with_states_as_variables(solver, seed):
    random, N, moves = np.random.default_rng(seed), 5, 3
    x0, last, Bd = random.normal(size=3), random.uniform(-0.5, 0.5, 2), random.normal(size=(3, 1))
    r, d = 3 * random.normal(size=(N + 1, 2)), 0.1 * random.normal(size=(N, 1))
    rows = np.eye(7 * N + 1)
    x, u, slack = (part.reshape(N, -1, len(rows)) for part in np.vsplit(rows[:-1], [3 * N, 5 * N]))
    one = rows[-1:]
    du, y = np.diff(u, axis=0, prepend=[last[:, None] * one]), C @ x
    errors = y - r[1:, :, None] * one
    terms = ((Q, errors), (R, u), (0.4 * np.eye(2), du), (50 * np.eye(2), slack))
    H = 2 * sum(v.T @ weight @ v for weight, values in terms for v in values)
    before = np.concatenate([[x0[:, None] * one], x[:-1]])
    equal = np.vstack([*(x - A @ before - B @ u - Bd @ d[:, :, None] * one), *du[moves:]])
    below = np.vstack([*(u - one), *(-u - 0.8 * one), *(du - 0.5 * one), *(-du - 0.5 * one), *(y - slack - 0.5 * one)])
    below = np.vstack([below, -x[:, 1] - 3 * one])
    expected = solve_qp(H[:-1, :-1], H[-1, :-1], below[:, :-1], -below[:, -1], equal[:, :-1], -equal[:, -1])

    model = b.LinearModel(A, np.hstack([B, Bd]), C, dt=1)
    bounds = {"u_min": -0.8, "u_max": 1, "du_max": 0.5, "y_max": 0.5, "y_soft": 50, "x_min": {"x[1]": -3}}
    weights = {"y_weight": Q, "u_weight": R, "du_weight": 0.4, "terminal": "stage", "target": False}
    mpc = b.LinearMPC(model, N, moves, disturbances=["u[2]"], u_initial=last, solver=solver, **bounds, **weights)
    out, solution = evaluate(mpc, x=x0, r=r.ravel(), d=d.ravel()), np.append(expected.x, 1)
    assert_allclose(out["u_plan"], (u @ solution).ravel(), atol=1e-8)
    assert_allclose(out["y_plan"], (y @ solution).ravel(), atol=1e-8)
    assert out["cost"] == pytest.approx(expected.objective + H[-1, -1] / 2)


@pytest.mark.parametrize("integral", [False, True])
def test_a_terminal_equality_gives_the_deadbeat_plan(integral):
    # With integral action, the third step shows that the state has stopped.
    out = evaluate(b.LinearMPC(CART, 2 + integral, integral=integral, terminal="equality"), x=[0, 0], r=1)
    assert_allclose(out["u_plan"][:2], [1, -1])
    with pytest.warns(lw.LoopwrightWarning, match="infeasible"):
        out = drive(b.LinearMPC(CART, 4, 1, integral=integral, terminal="equality"), x=[[0, 0], [0, 0]], r=[1, 0])
    assert_allclose(out["status"], [2, 0])


@pytest.mark.filterwarnings("ignore::loopwright.LoopwrightWarning")
@pytest.mark.parametrize("bounds", [{"u_min": -1, "u_max": 1, "x_min": [-9, -2]}, {"y_max": 1, "du_max": 0.5}])
def test_the_terminal_set_is_where_the_regulator_keeps_the_bounds_for_ever(bounds):
    # If A x is in the set, an input of zero is feasible.
    K = control.dlqr(CART.A, CART.B, np.diag([1, 0]), 5)[0]
    starts = np.random.default_rng(0).uniform([-6, -2], [6, 2], (300, 2))
    path = np.array([np.linalg.matrix_power(CART.A - CART.B @ K, k) @ CART.A @ starts.T for k in range(200)])
    u = -(K @ path)[:, 0]
    if "u_max" in bounds:
        inside = ((abs(u) <= 1) & (path[:, 0] >= -9) & (path[:, 1] >= -2)).all(axis=0)
    else:
        inside = ((path[:, 0] <= 1) & (abs(np.diff(u, axis=0, prepend=0)) <= 0.5)).all(axis=0)
    mpc = b.LinearMPC(CART, 1, u_weight=5, terminal="set", **bounds)
    out = drive(mpc, x=starts, u_applied=0)
    assert 20 < inside.sum() < 280
    assert (out["status"][inside] == 0).all()
    # Wherever it finds a plan, the regulator can take over from that plan's end.
    solved = out["status"] == 0
    ends = CART.A @ starts[solved].T + CART.B * out["u"][solved]
    path = np.array([np.linalg.matrix_power(CART.A - CART.B @ K, k) @ ends for k in range(200)])
    u = np.vstack([out["u"][solved], -(K @ path)[:, 0]])
    if "u_max" in bounds:
        assert max(abs(u).max() - 1, -9 - path[:, 0].min(), -2 - path[:, 1].min()) == pytest.approx(0, abs=1e-8)
    else:
        assert max(path[:, 0].max() - 1, abs(np.diff(u, axis=0)).max() - 0.5) == pytest.approx(0, abs=1e-8)
    assert not solved.all()


@pytest.mark.parametrize("integral", [False, True])
def test_a_terminal_set_keeps_a_short_horizon_feasible(loop, integral):
    plant = b.LTI(CART.replace(C=None, D=None, y0=0))
    mpc = b.LinearMPC(CART, 7, integral=integral, du_weight=3, u_min=-0.2, u_max=1, y_max=3.01, terminal="set")
    result = loop(mpc, plant, r=3).simulate(60)
    assert not result["mpc.status"].any() and result["plant"][-1, 0] == pytest.approx(3)
    assert (np.diff(result["mpc.cost"]) <= 1e-9).all()


def test_a_terminal_set_allows_any_of_several_equally_good_steady_states(loop):
    twins = b.LinearModel(0.5, [[1, 1]], dt=1)
    result = loop(b.LinearMPC(twins, 5, u_max=[0.1, 2], terminal="set"), b.LTI(twins), r=2).simulate(30)
    assert result["plant"][-1] == pytest.approx(2) and result["mpc.u"][:, 0].max() <= 0.1


def test_inputs_that_the_cost_leaves_open_stay_put():
    twins = b.LinearModel([[0, 1], [0, 0]], [[0, 0, 0], [1, 1, 0]], [1, 0], dt=1)
    out = evaluate(b.LinearMPC(twins, 4, du_weight=0, u_max=0.7), x=[0, 0], r=1)
    assert_allclose([*out["y_plan"], out["u"][2]], [0, 1, 1, 1, 0], atol=1e-9)


@pytest.mark.parametrize("pole", [0.5, 0.99999])
def test_an_integrator_without_a_weight_is_left_to_drift(pole):
    both = b.LinearModel(np.diag([pole, 1]), [[1 - pole], [1]], dt=1)
    out = evaluate(b.LinearMPC(both, 1, y_weight=[1, 0], u_weight=1), x=[1, 7])
    assert out["u"] == pytest.approx(-control.dlqr(pole, 1 - pole, 1, 1)[0].item())


@pytest.mark.parametrize("period", [1, 1e-4])
def test_two_equal_inputs_share_the_work_of_one(period):
    one, two = (b.LinearMPC((-1, B), du_weight=w, sample_time=period) for B, w in ((1, 1), ([[1, 1]], 2)))
    assert_allclose(evaluate(two, x=0, r=1)["u"], evaluate(one, x=0, r=1)["u"] / 2, rtol=1e-6)


@pytest.mark.parametrize("integral", [False, True])
@pytest.mark.parametrize(("x", "u", "y", "cost"), [(1e6, 1e-6, 1e3, 1e-10), (1e-5, 1e7, 1e-8, 1e12)])
def test_units_do_not_matter(integral, x, u, y, cost):
    def plan(x, u, y, cost):
        states, inputs = x * np.array([1, 1e-3, 1e3]), u * np.array([1, 1e4])
        model = b.LinearModel(states[:, None] * A / states, states[:, None] * B / inputs, y * C / states, dt=1)
        weights = {"y_weight": cost * Q / y**2, "du_weight": cost / inputs**2}
        mpc = b.LinearMPC(model, integral=integral, du_max=0.3 * inputs, y_max=1.5 * y, **weights)
        return evaluate(mpc, x=0.1 * X * states, r=[2 * y, -y])["u_plan"].reshape(-1, 2) / inputs

    assert_allclose(plan(x, u, y, cost), plan(1, 1, 1, 1), atol=1e-7)
