"""An output at a controller's port x is noticed where it is not the model's state."""

import pytest

from loopwright import blocks as b

LAG = b.ODE("h' = (1.5*q - h)/20", 0.0)
MATRIX = b.TransferMatrix([[1.5]], [[[20, 1]]], [[2.5]])


@pytest.mark.parametrize(
    ("model", "plant", "is_wrong"),
    [
        ([MATRIX], [MATRIX.replace(num=[[1.8]])], True),
        ([LAG, b.TransportDelay(2)], [LAG, b.TransportDelay(3)], True),
        ([LAG, b.Gain(2)], [LAG, b.Gain(2)], True),
        ([LAG, b.Gain(2)], [LAG, b.Gain(2), b.Gain(0.5)], False),
        ([LAG, b.TransportDelay(2)], [LAG], False),
        ([b.TransportDelay(2), LAG], [b.TransportDelay(2), LAG], False),
        ([LAG], [MATRIX], False),
        ([b.FirstOrderPlusDeadTime(1, 2, 3)], [b.FirstOrderPlusDeadTime(1, 2, 3)], False),
    ],
)
@pytest.mark.parametrize("controller", [b.NonlinearMPC, b.NewtonController])
def test_an_output_for_a_state(wired, recwarn, controller, model, plant, is_wrong):
    def series(parts):
        blocks = {"u": b.Inport(), **{f"part{k}": part for k, part in enumerate(parts)}, "y": b.Outport()}
        return parts[0] if len(parts) == 1 else wired(blocks, " ".join(blocks))

    blocks = {"r": b.Constant(1), "mpc": controller(series(model), sample_time=1), "plant": series(plant)}
    wired(blocks, "r mpc.r", "mpc.u plant mpc.x").start()
    assert any("mpc.x takes the model's state" in str(w.message) for w in recwarn) == is_wrong
