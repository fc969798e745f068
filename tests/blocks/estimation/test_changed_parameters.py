"""A block that has traced its model must see what the model's code reads in a later run."""

import numpy as np
import pytest

import loopwright as lw
from loopwright import blocks as b

TRUSTING = {"Q": 1e-12, "R": 1.0, "P0": 1e-12}
KINDS = {
    b.KalmanFilter: TRUSTING,
    b.ExtendedKalmanFilter: TRUSTING,
    b.UnscentedKalmanFilter: TRUSTING,
    b.MovingHorizonEstimator: TRUSTING | {"horizon": 1},
    b.LuenbergerObserver: {"gain": [0.0]},
    b.InternalModel: {},
    b.NonlinearMPC: {"du_weight": 0.0, "horizon": 3},
}


def fed_with_ones(block):
    d = lw.Diagram()
    d.add("one", b.Constant(1.0))
    d.add("block", block)
    for port in block.input_ports:
        if port.name in ("x", "r", "y", "u"):
            d.connect("one", f"block.{port.name}")
    return d


@pytest.mark.parametrize("is_diagram", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_changed_parameter_is_seen(kind, is_diagram):
    """At rest h = q / k."""
    p = {"k": 1.0}
    model = tank = b.ODE(lambda t, h, q: q - p["k"] * h, 1.0)
    if is_diagram:
        model = lw.Diagram()
        for name, part in {"q": b.Inport(), "tank": tank, "late": b.TransportDelay(0.5, 1.0), "h": b.Outport()}.items():
            model.add(name, part)
        model.connect("q", "tank", "late", "h")
    block = kind(model, **KINDS[kind], sample_time=1.0)
    d = fed_with_ones(block)

    def found(diagram):
        result = diagram.simulate(12.0)
        return result["block.u"][-1] if kind is b.NonlinearMPC else 1 / result["block.x"][-1]

    assert found(d) == pytest.approx(1.0, abs=1e-4)
    p["k"] = 2.0
    assert found(d.copy()) == pytest.approx(2.0, abs=1e-4)
    assert found(d) == pytest.approx(2.0, abs=1e-4)
    p["k"] = 3.0
    assert found(d) == pytest.approx(3.0, abs=1e-4)


def test_the_newton_controller_sees_it():
    """From rest at 0, the input that reaches 1 in one sample is k / (1 - exp(-k))."""
    p = {"k": 1.0}
    block = b.NewtonController(b.ODE(lambda t, h, q: q - p["k"] * h, 0.0), sample_time=1.0)
    for k in (1.0, 2.0):
        p["k"] = k
        assert lw.testing.drive(block, x=[0.0, 0.0], r=1.0)["u"][-1] == pytest.approx(k / (1 - np.exp(-k)))
