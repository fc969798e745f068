"""Each linear block, with each of its options, keeps the contract, compiles, and survives JSON and pickling."""

import pickle

import numpy as np
import pytest

import loopwright as lw
from loopwright import blocks as b
from loopwright.declared import adapter

PLANT = b.LinearModel([[-1, 2], [0, -3]], [[1, 0], [0, 1]], [[1, 1], [0, 2]], [[0, 0], [0, 4]], u0=[1, 2], y0=[3, 4])
EVERY_PORT = {"x0_port": True, "saturation_port": True, "state_port": True, "lower": -1, "upper": [2, np.inf]}
BLOCKS = [
    b.StateSpace(*PLANT.matrices, x0=[1, 2]),
    b.StateSpace(*PLANT.matrices, split=True, inputs=["p", "q"]),
    b.StateSpace([], [], [], [[1, 2]]),
    b.StateSpace([[0, 1], [-1, 0]], [], x0=[1, 0]),
    b.StateSpace(0.5, 1, sample_time=0.1),
    b.DiscreteStateSpace(*PLANT.matrices),
    b.LTI(PLANT, absolute=True),
    b.LTI(PLANT.replace(dt=0.5), absolute=True, split=True),
    b.Discretized(PLANT, [1, 2], method="tustin", prewarp=1, split=True),
    b.Discretized(PLANT, method="foh", absolute=True),
    b.TransferFunction([1], [2, 1], y0=[1, 2]),
    b.TransferFunction([[1, 2], [0, 1]], [2, 1]),
    b.TransferFunction(3, 2),
    b.DiscreteTransferFunction([1], [2, 1, 0.1], [1, 2]),
    b.DiscreteFilter([1, 2, 3]),
    b.ZeroPole([-1], [-1 + 2j, -1 - 2j, -4], 3),
    b.DiscreteZeroPole([], [0.5]),
    b.FirstOrderPlusDeadTime(2, 3, 1, y0=4),
    b.FirstOrderPlusDeadTime([1, 2], 3),
    b.Derivative(),
    b.Derivative(0.1, [1, 2]),
    b.Integrator([1, 2]),
    b.Integrator(reset="rising", **EVERY_PORT),
    b.Integrator(reset="level", **EVERY_PORT),
    b.Integrator(saturation_port=True),
    b.SecondOrderIntegrator(1, 2),
    b.SecondOrderIntegrator(lower=0, v_upper=[1, 2], bounce=True, reset="either", x0_port=True, v0_port="resets"),
    b.ZeroOrderHold(),
    b.FirstOrderHold(0.1),
    b.UnitDelay([1, 2]),
    b.Memory(1),
    b.Difference(1),
    b.DiscreteDerivative(gain=2),
    b.Delay(0),
    b.Delay(2, [[1, 2], [3, 4]]),
    b.Delay(3, steps_port=True, reset="level", x0_port=True),
    b.DiscreteIntegrator(1),
    b.DiscreteIntegrator(x0_port=True),
    b.DiscreteIntegrator(method="trapezoidal", reset="either", x0_is_output=True, **EVERY_PORT),
    b.TransportDelay(1, 2),
    b.VariableTransportDelay(2),
    b.PID(2),
    b.PID(0, 1, upper=1),
    b.PID([1, 2], 1, 0.5, lower=-1, upper=1, anti_windup="back_calculation", kt=1, filter0="input"),
    b.PID(1, 1, 1, setpoint_weights=(0.5, 0), manual=True, reset="level", feedforward=True, lower=0),
    b.PID(external=("kp", "ki", "kd", "lower", "upper")),
    b.PID(1, 1, 1, 0, sample_time=0.1, integral_method="trapezoidal", upper=1, manual=True, reset="level_hold"),
]


@pytest.mark.parametrize("block", BLOCKS, ids=lambda block: type(block).__name__)
def test_keeps_the_contract_and_compiles(block):
    assert lw.testing.check(block) == {}


@pytest.mark.parametrize("block", BLOCKS, ids=lambda block: type(block).__name__)
def test_is_plain_data(block):
    codec = adapter(type(block))
    for twin in (codec.validate_json(codec.dump_json(block)), pickle.loads(pickle.dumps(block)), block.replace()):
        assert repr(twin) == repr(block)
