"""The plans of NonlinearMPC against closed forms, the linear controller and SciPy."""

import control
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

from loopwright import blocks as b
from loopwright.errors import LoopwrightWarning
from loopwright.library import exothermic_cstr, two_reactor_plant, van_de_vusse
from loopwright.testing import drive, evaluate

every_solver = pytest.mark.parametrize("solver", ["ipopt", "sqp", "rti"])
converging = pytest.mark.parametrize("solver", ["ipopt", "sqp"])
every_shooting = pytest.mark.parametrize("shooting", ["multiple", "single"])

SUMMER = b.SampledFunction("x' = x + u", 0.0, sample_time=1)
A, B = np.array([[1.1, 0.3], [-0.2, 0.9]]), np.array([[0.1, 0.0], [0.5, 1.0]])
LINEAR = b.SampledFunction(lambda t, x, u: A @ x + B @ u, [0.0, 0.0], inputs={"u": 2}, sample_time=1)


@every_solver
@every_shooting
def test_with_the_riccati_cost_it_is_the_optimal_regulator(solver, shooting):
    Q, R, x = np.array([[2.0, 0.5], [0.5, 1.0]]), np.diag([0.3, 2.0]), np.array([1.0, -2.0])
    K, P, _ = control.dlqr(A, B, Q, R)
    mpc = b.NonlinearMPC(LINEAR, 4, y_weight=Q, u_weight=R, terminal_weight=P, solver=solver, shooting=shooting)
    out = evaluate(mpc, x)
    assert out["u"] == pytest.approx(-K @ x, rel=1e-7)
    assert out["cost"] == pytest.approx(x @ (P - Q) @ x, rel=1e-7)
    assert out["x_plan"][:2] == pytest.approx((A - B @ K) @ x, rel=1e-7)


@every_solver
@every_shooting
@pytest.mark.parametrize(
    "tuning",
    [
        {"u_min": -0.4, "u_max": [0.2, 1.0]},
        {"du_max": 0.15, "control_horizon": 3},
        {"x_min": [-np.inf, -0.5]},
        {"y_max": [0.8, np.inf], "y_soft": 30.0, "u_min": -1.0},
        {"u_min": -0.2, "u_soft": [5.0, np.inf]},
        {"du_max": 0.1, "du_soft": [np.inf, 7.0]},
    ],
    ids=lambda tuning: "+".join(tuning),
)
def test_on_a_linear_plant_it_is_the_linear_controller(solver, shooting, tuning):
    common = {"horizon": 6, "du_weight": 0.5, "terminal": "stage", **tuning}
    linear = b.LinearMPC(b.LinearModel(A, B, np.eye(2), dt=1.0), target=False, **common)
    expected = evaluate(linear, [1.0, 0.5], [0.1, -0.2])
    got = evaluate(b.NonlinearMPC(LINEAR, solver=solver, shooting=shooting, **common), [1.0, 0.5], [0.1, -0.2])
    for port in ("u_plan", "y_plan", "cost"):
        assert got[port] == pytest.approx(expected[port], abs=2e-6)


@every_solver
@pytest.mark.parametrize(
    ("tuning", "plan"),
    [
        ({"control_horizon": 1}, [3 / 7] * 3),
        ({}, [1, 0, 0]),
        ({"control_horizon": 1, "u_min": 0.5, "u_max": 1}, [0.5] * 3),
        ({"blocking": 2}, [0.6, 0.6, -0.2]),
        ({"blocking": (1, 2)}, [1, 0, 0]),
    ],
)
def test_control_horizon_and_blocking(solver, tuning, plan):
    out = evaluate(b.NonlinearMPC(SUMMER, 3, du_weight=0, solver=solver, **tuning), 0, 1)
    assert out["u_plan"] == pytest.approx(plan, abs=1e-6)


@every_solver
def test_moves_count_from_the_last_input(wired, solver):
    plant = b.SampledFunction("x' = u", 0.0, sample_time=1)
    mpc = b.NonlinearMPC(plant, 3, du_weight=0, du_max=0.3, solver=solver)
    d = wired({"r": b.Constant(1), "mpc": mpc, "plant": plant}, "r mpc.r", "plant mpc", "mpc.u plant")
    assert d.simulate(times=range(5))["mpc.u"] == pytest.approx([0.3, 0.6, 0.9, 1, 1], abs=1e-6)
    assert drive(mpc, [0, 0, 0], 1, u_applied=-1)["u"] == pytest.approx([0.3, -0.7, -0.7], abs=1e-6)


def test_setpoint_preview():
    mpc = b.NonlinearMPC(SUMMER, 2, u_weight=1)
    assert evaluate(mpc, 0, [0, 0, 1])["u"] == pytest.approx(0.2)
    assert evaluate(mpc, 0, 0)["u"] == pytest.approx(0, abs=1e-9)


def test_disturbance_preview_and_time():
    plant = b.SampledFunction("x' = x + u + w + t", 0.0, params={"w": 0}, sample_time=1)
    mpc = b.NonlinearMPC(plant, 3, disturbances=("w",), du_weight=0)
    assert evaluate(mpc, 0, d=[10, 20], t=5)["u_plan"] == pytest.approx([-15, -26, -27])


@converging
def test_terminal_conditions(solver):
    lazy = b.NonlinearMPC(SUMMER, 4, y_weight=0, u_weight=1, solver=solver)
    for tuning, u in (
        ({"terminal": "equality"}, 0.5),
        ({"terminal": "equality", "control_horizon": 1}, 0.5),
        ({"terminal_constraint": "(x - r)**2 - 1"}, 0.25),
        ({"terminal_cost": lambda x, r: (x - r) ** 2}, 0.4),
        ({"terminal_weight": 1}, 0.4),
        ({"u_target": 3}, 3),
    ):
        assert evaluate(lazy.replace(**tuning), 0, 2)["u_plan"] == pytest.approx([u] * 4, abs=1e-6), tuning


def reactor(t, x, q, heat):
    c, T = x
    rate = c**2 * np.exp(T / (1 + T / 10))
    return [q * (1 - c) - rate, -q * T + 0.8 * rate + heat]


def by_scipy(x0, term, last_input, limit, steps=4, dt=0.25):
    """Minimizes the sum of term(x, u, du) with limit(x, u) <= 0, by SLSQP on SciPy's own integration."""

    def walk(plan):
        x, before, cost, limits = x0, last_input, 0.0, []
        for u in plan.reshape(steps, 2):
            x = solve_ivp(reactor, (0, dt), x, "DOP853", args=tuple(u), rtol=1e-10, atol=1e-12).y[:, -1]
            cost, before = cost + term(x, u, u - before), u
            limits.append(-limit(x, u))
        return cost, limits

    constraint = {"type": "ineq", "fun": lambda plan: walk(plan)[1]}
    options = {"method": "SLSQP", "bounds": [(0.1, 3), (-1, 1)] * steps, "constraints": constraint, "tol": 1e-12}
    return minimize(lambda plan: walk(plan)[0], np.tile(last_input, steps), **options)


REACTOR = b.ODE(reactor, [0.6, 0.3], states=("c", "T"))
LIMITS = {"u_min": [0.1, -1], "u_max": [3, 1], "u_initial": [1, 0], "sample_time": 0.25}


@pytest.fixture(scope="module")
def tracking():
    return by_scipy(
        [0.7, 0.2], lambda x, u, du: 10 * (x[0] - 0.4) ** 2 + 0.1 * du @ du, [1, 0], lambda x, u: x[1] - 0.5
    )


@pytest.fixture(scope="module")
def economic():
    def term(x, u, du):
        return -u[0] * (1 - x[0]) + 0.3 * u[1] ** 2 + 0.2 * du @ du

    return by_scipy([0.7, 0.2], term, [1, 0], lambda x, u: u[0] * x[0] - 1)


@converging
@every_shooting
def test_tracking_with_a_state_bound_agrees_with_scipy(tracking, solver, shooting):
    mpc = b.NonlinearMPC(
        REACTOR, 4, controlled=("c",), y_weight=10, x_max={"T": 0.5}, solver=solver, shooting=shooting, **LIMITS
    )
    out = evaluate(mpc, [0.7, 0.2], 0.4)
    assert out["status"] == 0
    assert out["x_plan"][1::2].max() == pytest.approx(0.5, abs=1e-6)
    assert out["cost"] == pytest.approx(tracking.fun, rel=1e-4)
    assert out["u_plan"] == pytest.approx(tracking.x, abs=2e-4)


def opaque_loss(q, c, heat):
    return float(np.linalg.slogdet([[np.exp(-q * (1 - c))]])[1]) + 0.3 * heat**2


@converging
@pytest.mark.parametrize(
    ("cost", "shooting"),
    [
        ("-q*(1 - c) + 0.3*heat**2", "single"),
        (lambda x, u: -u[0] * (1 - x[0]) + 0.3 * u[1] ** 2, "multiple"),
        (opaque_loss, "multiple"),
    ],
)
def test_an_economic_cost_agrees_with_scipy(economic, solver, cost, shooting):
    mpc = b.NonlinearMPC(
        REACTOR,
        4,
        cost=cost,
        du_weight=0.2,
        constraint=lambda q, c: q * c - 1,
        solver=solver,
        shooting=shooting,
        **LIMITS,
    )
    out = evaluate(mpc, [0.7, 0.2])
    assert out["status"] == 0
    assert out["cost"] == pytest.approx(economic.fun, rel=1e-4)
    assert out["u_plan"] == pytest.approx(economic.x, abs=2e-4)


def test_a_price_comes_by_wire():
    mpc = b.NonlinearMPC(SUMMER, 3, cost="price*u + u**2", disturbances=("price",))
    assert evaluate(mpc, 0, d=[2, -4, 6])["u_plan"] == pytest.approx([-1, 2, -3])


@converging
@pytest.mark.parametrize(("state_unit", "input_unit", "cost_unit"), [(1e-6, 1e5, 1e-8), (1e6, 1e-5, 1e8)])
def test_units_do_not_matter(tracking, solver, state_unit, input_unit, cost_unit):
    def rescaled(t, x, u):
        return state_unit * np.array(reactor(t, x / state_unit, *(u / input_unit)))

    mpc = b.NonlinearMPC(
        b.ODE(rescaled, state_unit * REACTOR.x0, inputs={"u": 2}),
        4,
        y_weight=[10 * cost_unit / state_unit**2, 0],
        du_weight=0.1 * cost_unit / input_unit**2,
        x_max=[np.inf, 0.5 * state_unit],
        **{name: input_unit * np.array(LIMITS[name]) for name in ("u_min", "u_max", "u_initial")},
        solver=solver,
        sample_time=0.25,
    )
    out = evaluate(mpc, state_unit * np.array([0.7, 0.2]), [0.4 * state_unit, 0])
    assert out["u_plan"] / input_unit == pytest.approx(tracking.x, abs=2e-4)


def test_real_time_iterations_converge_from_tick_to_tick(tracking):
    mpc = b.NonlinearMPC(REACTOR, 4, 1, controlled=("c",), y_weight=10, shooting="single", **LIMITS)
    inputs = {"x": [[0.7, 0.2]] * 12, "r": 0.4, "u_applied": b.Constant([1, 0])}
    best, steps = evaluate(mpc, [0.7, 0.2], 0.4)["u"], drive(mpc.replace(solver="rti"), **inputs)
    assert (steps["status"] == 1).all()
    assert abs(steps["u"][0] - best).max() > 1e-2
    assert steps["u"][-1] == pytest.approx(best, abs=1e-4)


@every_solver
@every_shooting
def test_a_stiff_model_is_predicted_right_by_default(solver, shooting):
    plant = b.ODE("fast' = 1e5*(u - fast)\nslow' = fast - slow", [0, 0])
    mpc = b.NonlinearMPC(plant, 3, controlled=("slow",), du_weight=0, solver=solver, shooting=shooting, sample_time=1)
    first = 1 / (1 - np.exp(-1) / (1 - 1e-5))
    assert evaluate(mpc, [0, 0], [0, 1])["u"] == pytest.approx(first, rel=1e-4)


@converging
def test_it_swings_a_pendulum_up(wired, solver):
    plant = b.ODE("angle' = speed\nspeed' = torque - sin(angle) - 0.1*speed", [0, 0])
    mpc = b.NonlinearMPC(
        plant, 25, y_weight=[1, 0.1], u_weight=0.05, u_min=-0.9, u_max=0.9, solver=solver, sample_time=0.4
    )
    d = wired({"r": b.Constant([np.pi, 0]), "mpc": mpc, "plant": plant}, "r mpc.r", "plant mpc", "mpc.u plant")
    result = d.simulate(12)
    assert result["plant"][-1] == pytest.approx([np.pi, 0], abs=1e-3)
    assert abs(result["mpc.u"]).max() <= 0.9


@converging
def test_a_diagram_with_a_table_a_limit_and_an_algebraic_loop_is_a_model(wired, solver):
    blocks = {
        "valve": b.Inport(),
        "stops": b.Saturation(0, 1),
        "flow": b.Lookup([0, 0.5, 1], [0, 1, 4]),
        "net": b.Sum("+-"),
        "level": b.Integrator(1.0),
        "outflow": b.Function(lambda h, q: h - q**2),
        "h": b.Outport(),
    }
    series = ("valve stops flow net.in1", "net level h", "level outflow.h", "outflow outflow.q", "outflow net.in2")
    tank = wired(blocks, *series)
    mpc = b.NonlinearMPC(tank, 6, u_min=0, u_max=1, u_initial=0.3, solver=solver, sample_time=1)
    d = wired({"r": b.Constant(6), "mpc": mpc, "tank": tank}, "r mpc.r", "tank mpc", "mpc.u tank")
    assert d.simulate(15)["mpc.u"][-1] == pytest.approx(0.5 + 1 / 6, abs=1e-4)  # q + q² = 6, so the flow is 2


@converging
def test_a_model_that_runs_in_python_gives_the_same_plan(tracking, solver):
    mpc = b.NonlinearMPC(
        REACTOR.replace(compile=False), 4, controlled=("c",), y_weight=10, x_max={"T": 0.5}, solver=solver, **LIMITS
    )
    assert evaluate(mpc, [0.7, 0.2], 0.4)["u_plan"] == pytest.approx(tracking.x, abs=2e-4)


def test_an_empty_tank_is_filled(wired):
    plant = b.ODE("h' = q - sqrt(max(h, 0))", 0.0)
    mpc = b.NonlinearMPC(plant, 8, u_min=0, u_max=3, sample_time=0.5)
    d = wired({"r": b.Constant(4), "mpc": mpc, "plant": plant}, "r mpc.r", "plant mpc", "mpc.u plant")
    assert d.simulate(10)["mpc.u"][-1] == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize("horizon", [8, 15, 25, 80])
def test_a_very_unstable_plant_over_a_long_horizon(horizon):
    K, P, _ = control.dlqr(2, 1, 1, 1)
    plant = b.SampledFunction("x' = 2*x + u", 0.0, sample_time=1)
    mpc = b.NonlinearMPC(plant, horizon, u_weight=1, terminal_weight=P)
    assert evaluate(mpc, 1)["u"] == pytest.approx(-K.item(), rel=1e-6)
    for solver in ("sqp", "rti") if horizon > 20 else ():
        with pytest.warns(LoopwrightWarning, match="found no solution"):
            evaluate(mpc.replace(solver=solver), 1)


def test_the_stiff_two_reactor_plant_does_what_was_predicted(wired):
    plant = two_reactor_plant.plant()
    mpc = b.NonlinearMPC(plant, 4, 2, controlled="H1", sample_time=0.25)
    d = wired({"r": b.Constant(30.3), "mpc": mpc, "plant": plant}, "r mpc.r", "plant mpc", "mpc.u plant")
    result = d.simulate(times=[0, 0.25, 0.5, 0.75])
    assert not result["mpc.status"].any()
    assert result["mpc.x_plan"][:-1, :12] == pytest.approx(result["plant"][1:], rel=2e-5)
    assert result["plant.H1"][-1] == pytest.approx(30.3, abs=0.05)


def test_far_from_its_guess_the_default_does_as_well_as_ipopt():
    limits = {"u_min": [0, 0.2], "u_max": [3, 2], "x_max": {"T": 5.5}, "sample_time": 0.3}
    mpc = b.NonlinearMPC(exothermic_cstr.plant(), 20, manipulated="u", controlled=("c", "T"), **limits)
    cold, ignited = [0.889, 0.56, -0.517], [0.173, 5.309]
    default, interior = (evaluate(block, cold, ignited) for block in (mpc, mpc.replace(solver="ipopt")))
    assert default["status"] == 0
    assert default["cost"] <= interior["cost"] * (1 + 1e-6)


def chain(masses, horizon, **settings):
    """Masses on hardening springs, with a bounded force on every other one."""

    def rates(t, x, u):
        stretch = np.diff(np.concatenate([[0], x[:masses], [0]]))
        forces = np.eye(masses)[:, ::2] @ u
        return np.concatenate([x[masses:], np.diff(stretch + 0.3 * stretch**3) - 0.1 * x[masses:] + forces])

    names = [f"x{i}" for i in range(2 * masses)]
    plant = b.ODE(rates, np.zeros(2 * masses), states=names, inputs={"u": masses // 2})
    return b.NonlinearMPC(plant, horizon, controlled=names[:masses], u_min=-0.5, u_max=0.5, sample_time=0.4, **settings)


@pytest.mark.parametrize(
    ("masses", "horizon", "bounds"),
    [(8, 80, {}), (4, 25, {"du_max": 0.1, "x_max": [2] * 4 + [0.3] * 4}), (4, 50, {"y_max": 0.6, "y_soft": 1e3})],
)
def test_on_a_large_problem_the_default_reaches_ipopts_optimum_without_it(monkeypatch, masses, horizon, bounds):
    mpc, x = chain(masses, horizon, **bounds), np.zeros(2 * masses)
    shape = np.sin(np.pi * np.arange(1, masses + 1) / (masses + 1)) * masses / 4
    expected = evaluate(mpc.replace(solver="ipopt"), x, shape)
    monkeypatch.delattr("loopwright.solvers.nlp.ipopt.solve_ipopt")
    got = evaluate(mpc, x, shape)
    assert got["status"] == 0
    assert got["cost"] == pytest.approx(expected["cost"], rel=1e-5)
    assert got["u"] == pytest.approx(expected["u"], abs=1e-4)


def test_a_setpoint_step_takes_few_iterations_with_multiple_shooting():
    """A line search that shortens every step for the defects that it opens needs twenty."""
    lower, upper = np.transpose(list(van_de_vusse.INPUT_BOUNDS.values()))
    tuning = {"du_weight": 1e-3 / (upper - lower) ** 2, "u_min": lower, "u_max": upper, "sample_time": 20}
    mpc = b.NonlinearMPC(van_de_vusse.plant(), 30, manipulated=("F", "QK"), controlled="cB", solver="sqp", **tuning)
    assert evaluate(mpc.replace(max_iterations=9), list(van_de_vusse.NOMINAL_STATE.values()), 0.8)["status"] == 0


def test_where_sqp_labours_the_default_keeps_the_better_of_two_minima():
    """A cart can pass an obstacle on either side, forwards or backwards."""
    cart = b.ODE("east' = v*cos(heading)\nnorth' = v*sin(heading)\nheading' = turn", [0, 0, 0])
    obstacle = "0.5 - (east - 1)**2 - (north - 1)**2"
    mpc = b.NonlinearMPC(cart, 20, u_weight=0.1, u_min=-1, u_max=1, constraint=obstacle, sample_time=0.3)
    costs = {name: evaluate(mpc.replace(solver=name), [1.88, 1.9, 2.77])["cost"] for name in ("auto", "sqp", "ipopt")}
    assert costs["auto"] == pytest.approx(min(costs.values()), rel=1e-6)
    assert costs["auto"] < 0.9 * max(costs.values())
