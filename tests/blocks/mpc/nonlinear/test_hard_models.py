"""Unstable plants, bounds within dead times, plants at rest, and the parameters of diagrams."""

import numpy as np
import pytest

from loopwright import blocks as b
from loopwright.errors import DiagramError
from loopwright.testing import drive, evaluate


@pytest.mark.parametrize("horizon", [12, 25, 40])
@pytest.mark.parametrize("settings", [{}, {"solver": "ipopt"}, {"shooting": "single"}], ids=str)
def test_an_unstable_plant_away_from_its_setpoint_gets_riccatis_move(horizon, settings):
    F, G, Q = np.array([[np.e, np.e - 1], [0, 1]]), np.array([[np.e - 1], [1]]), np.diag([1.0, 0])
    P, z = Q, np.array([0.1 - 1, 0 + 1])  # the state and the last input, less their values at the setpoint
    for _ in range(horizon):
        K = G.T @ P @ F / (0.1 + G.T @ P @ G)
        P = Q + F.T @ P @ (F - G @ K)
    mpc = b.NonlinearMPC(b.ODE("h' = h + q", 0.1), horizon, u_min=-3, u_max=3, sample_time=1, **settings)
    out = evaluate(mpc, 0.1, 1.0)
    assert out["status"] == 0
    assert out["u"] == pytest.approx(-(K @ z).item(), rel=1e-4)
    assert out["cost"] == pytest.approx(z @ (P - Q) @ z, rel=1e-4)


def test_a_longer_horizon_does_not_change_how_a_pendulum_is_balanced():
    pendulum = b.ODE("angle' = speed; speed' = 32.7*sin(angle) + q", [0.1, 0.0])
    mpc = b.NonlinearMPC(pendulum, 20, controlled="angle", du_weight=1e-3, u_min=-20, u_max=20, sample_time=0.1)
    short, long = (evaluate(mpc.replace(horizon=n), [0.1, 0], 0)["u"] for n in (20, 60))
    assert long == pytest.approx(short, rel=1e-5)


@pytest.mark.parametrize(("excess", "status"), [(0, 0), (1e-9, 0), (2e-5, 1), (0.1, 2)])
def test_a_bound_within_the_dead_time_is_judged_without_ipopt(monkeypatch, recwarn, excess, status):
    monkeypatch.delattr("loopwright.solvers.nlp.ipopt.solve_ipopt")
    plant = b.FirstOrderPlusDeadTime(2, 5, 3, y0=1 + excess)
    out = evaluate(b.NonlinearMPC(plant, 12, y_max=1, sample_time=1), 1 + excess, 1.5)
    assert out["status"] == status
    assert bool(recwarn) == (status == 2)
    assert out["y_plan"][3:] == pytest.approx(1 + excess * (status == 2), abs=1e-6)


def test_a_flat_place_is_not_taken_for_a_dead_time():
    plant = b.SampledFunction("x' = x + max(u - 0.2, 0)", 0.0, sample_time=1)
    out = evaluate(b.NonlinearMPC(plant, 2, y_min=0.5, u_min=0, u_max=2), 0, 1)
    assert out["status"] == 0
    assert out["y_plan"].min() >= 0.5


def test_the_full_hessian_leaves_out_no_curvature_of_a_delayed_model():
    plant = b.SampledFunction("a' = u; c' = a; e' = c; f' = 0.5*f + e^2", [1, 1, 1, 0], sample_time=1)
    mpc = b.NonlinearMPC(plant, 4, 1, cost="(f - 9)^2", u_initial=1, solver="ipopt", max_iterations=10)
    out = evaluate(mpc, [1, 1, 1, 0])
    assert out["status"] == 0
    assert out["u"] == pytest.approx(np.sqrt(9 - 1.75 / 2))


AT_REST = {
    "dead time": [b.FirstOrderPlusDeadTime(2, 5, 2.5, y0=80)],
    "lag": [b.FirstOrderPlusDeadTime(2, 5, y0=80)],
    "absolute": [b.LTI(b.LinearModel(-0.2, 0.4, u0=40, y0=80), absolute=True)],
    "matrix": [b.TransferMatrix([[2]], [[[5, 1]]], [[2.5]], u0=40, y0=80)],
    "valve and lag": [b.Gain(1.0), b.FirstOrderPlusDeadTime(2, 5, y0=80)],
    "pipe and tank": [b.TransportDelay(2, initial=40), b.ODE("h' = (q^2/20 - h)/5", 80.0)],
}


@pytest.mark.parametrize("name", AT_REST)
@pytest.mark.parametrize("controller", [b.NonlinearMPC, b.NewtonController])
def test_a_plant_at_rest_on_its_setpoint_is_left_alone(wired, controller, name):
    model, *more = AT_REST[name]
    if more:
        model = wired({"u": b.Inport(), "a": model, "b": more[0], "y": b.Outport()}, "u a b y")
    x = 0.0 if name in ("absolute", "matrix") else 80.0
    assert drive(controller(model, sample_time=1), x=[x] * 4, r=80.0)["u"] == pytest.approx(40, rel=1e-6)


@pytest.fixture
def tank(wired):
    blocks = {"q": b.Inport(), "tank": b.ODE("h' = q - k*sqrt(h)", 1.0, params={"k": 0.5}), "h": b.Outport()}
    return wired(blocks, "q tank h")


def steady_flow(model, name, value):
    mpc = b.NonlinearMPC(model, 2, disturbances=name, du_weight=0, sample_time=1)
    return evaluate(mpc, x=4.0, r=4.0, d=value)["u"]


def test_a_parameter_of_a_diagram_can_be_fed_forward(wired, tank):
    assert steady_flow(tank, "k", 0.9) == pytest.approx(1.8)
    outer = wired({"q": b.Inport(), "plant": tank, "h": b.Outport()}, "q plant h")
    assert steady_flow(outer, "k", 0.9) == pytest.approx(1.8)
    outer.define(opening=0.25, size=2.0, valve="size*opening")
    outer.bind("plant/tank", params={"k": "valve + 0.1"})
    assert steady_flow(outer, "opening", 0.3) == pytest.approx(1.4)
    assert list(outer.blocks) == ["q", "plant", "h"]


def test_a_parameter_of_a_diagram_can_be_estimated(tank):
    ekf = b.ExtendedKalmanFilter(tank, Q=1e-3, R=1e-4, estimated="k", sample_time=1)
    assert drive(ekf, y=[1.0] * 30, u=0.8)["d"][-1] == pytest.approx(0.8, abs=1e-4)


def test_a_parameter_that_cannot_vary_is_refused_with_advice(tank):
    with pytest.raises(DiagramError, match=r"Choose from 'q'\. .*Inport"):
        steady_flow(tank, "other", 1)
    tank.define(start=1.0)
    tank.bind("tank", x0="start")
    with pytest.raises(DiagramError, match=r"it sets tank\.x0, which is no port.*Inport"):
        steady_flow(tank, "start", 1)
    tank.add("twin", tank["tank"])
    tank.connect("q", "twin")
    with pytest.raises(DiagramError, match="tank and twin each have"):
        steady_flow(tank, "k", 1)
