import numpy as np
import pytest

import loopwright as lw
from loopwright import blocks as b
from loopwright.testing import check, drive

TANKS = b.ODE("h1' = gain*q - k*sqrt(h1); h2' = k*sqrt(h1) - 0.5*sqrt(h2)", [1.0, 1.0], params={"gain": 1, "k": 0.5})
LAG = b.ODE("x' = u - x", 0.0)


def test_it_removes_the_offset_that_a_wrong_model_leaves(wired):
    def final_level(fed_back):
        blocks = {
            "r": b.Constant(1.5),
            "model": b.InternalModel(TANKS, 8.0, controlled="h2", sample_time=2),
            "controller": b.NewtonController(TANKS, controlled="h2", u_initial=0.5, u_min=0.1, sample_time=2),
            "plant": TANKS.replace(params={"gain": 1.3, "k": 0.4}),
            "sensor": b.Gain([[0, 1]]),
        }
        wires = ["r model.r", "plant sensor model.y", "model.x controller.x", "controller.u plant.q"]
        wires += ["controller.u model.u", "model.target controller.r" if fed_back else "r controller.r"]
        return wired(blocks, *wires).simulate(200)["sensor"][-1]

    assert final_level(fed_back=False) == pytest.approx(1.5 * 1.3**2, abs=1e-4)
    assert final_level(fed_back=True) == pytest.approx(1.5, abs=1e-4)


def test_the_target_is_the_filtered_setpoint_less_the_mismatch():
    t = np.arange(5.0)
    y = 1 - np.exp(-t) + 0.25
    y[2] = np.nan
    block = b.InternalModel(LAG, 2.0, sample_time=1)
    out = drive(block, y, 3.0, 1.0)
    assert out["x"] == pytest.approx(1 - np.exp(-t))
    assert out["mismatch"] == pytest.approx(0.25)
    assert out["target"] == pytest.approx(2.75 * (1 - np.exp(-(t + 1) / 2)))
    assert not check(block)


def test_a_model_that_escapes_is_an_error():
    with pytest.raises(lw.SimulationError, match="must be stable"):
        drive(b.InternalModel(b.ODE("x' = x^2", 1.0), sample_time=2), [0, 0], 0.0)


def test_a_negative_filter_time_is_refused():
    with pytest.raises(lw.DiagramError, match="filter_time"):
        b.InternalModel(LAG, -1)
