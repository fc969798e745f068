import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import loopwright as lw
from loopwright import blocks as b
from loopwright import c2d
from loopwright.blocks.linear.models import as_model


def test_fills_in_what_is_left_out():
    model = b.LinearModel([[0, 1], [0, 0]], [0, 1], u0=3)
    assert [matrix.tolist() for matrix in model.matrices[1:]] == [[[0], [1]], [[1, 0], [0, 1]], [[0], [0]]]
    assert (model.x0.tolist(), model.u0.tolist()) == ([0, 0], [3])


def test_shared_poles_are_not_repeated():
    # Two states for the one integrator would leave a mode that no controller can stabilize.
    system = control.tf([[[1], [2]], [[3], [6]]], [[[1, 0], [1, 0]], [[1, 0], [1, 0]]])
    assert len(as_model(system).A) == 1
    assert_allclose(as_model(system).matrices.response(2j), system(2j))


@given(st.lists(st.lists(st.sampled_from([0, -1e-5, -0.01, -1, -2, -1e3, -1e6]), max_size=3), min_size=4, max_size=4))
def test_a_matrix_of_transfer_functions_keeps_its_response(poles):
    den = [np.atleast_1d(np.poly(roots)) for roots in poles]
    system = control.tf([[[1], [2]], [[-3], [4]]], [den[:2], den[2:]])
    matrices = as_model(system).matrices
    for s in 1j * np.logspace(-5, 5, 6):
        assert_allclose(matrices.response(s), system(s), rtol=1e-6, atol=1e-11 * abs(system(s)).max())


def test_zero_order_hold_of_a_double_integrator():
    sampled = c2d(([[0, 1], [0, 0]], [0, 1]), 0.5)
    assert_allclose(np.hstack([sampled.A, sampled.B]), [[1, 0.5, 0.125], [0, 1, 0.5]])
    assert sampled.dt == 0.5


def test_first_order_hold_is_exact_for_a_ramp():
    t = np.arange(8) / 2
    y = control.forced_response(c2d((-1, 1), 0.5, "foh"), U=t).outputs
    assert_allclose(y, t - 1 + np.exp(-t), atol=1e-14)


def test_tustin_and_prewarping():
    system, z = control.tf([1, 2], [1, 1, 4]), np.exp(1j)
    assert isinstance(c2d(system, 0.5), control.TransferFunction)
    assert_allclose(c2d(system, 0.5, "tustin")(z), system(4 * (z - 1) / (z + 1)))
    assert_allclose(c2d(system, 0.5, "tustin", prewarp=2)(z), system(2j))


def test_a_matrix_of_transfer_functions_is_sampled_entry_by_entry():
    sampled = c2d(control.tf([[[1], [2]]], [[[1, 0], [1]]], inputs=["a", "b"]), 0.5)
    assert_allclose(sampled(3), [[0.25, 2]])
    assert sampled.input_labels == ["a", "b"]


def test_keeps_the_names_and_the_operating_point(wired):
    plant = wired({"q": b.Inport(4.0), "h": b.ODE(lambda t, x, u: u - x**2, 2.0), "level": b.Outport()}, "q h level")
    linear = plant.linearize()
    sampled = c2d(linear, 0.1)
    assert (sampled.state_labels, sampled.input_labels, sampled.output_labels) == (["h"], ["q"], ["level"])
    assert_allclose([sampled.x0, sampled.u0, sampled.y0, sampled.A[0]], [[2], [4], [2], [np.exp(-0.4)]])
    assert sampled.operating_point is linear.operating_point
    assert as_model(sampled).u0 == 4


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (((-1, 1), 0), {}, "must be a positive number"),
        (((-1, 1), 1, "euler"), {}, "'zoh', 'foh' or 'tustin'"),
        (((-1, 1), 1, "tustin"), {"prewarp": 4}, "between 0 and pi/T"),
        (((2, 1), 1, "tustin"), {}, "cannot map the pole at 2"),
        (((1e4, 1), 1), {}, "Sample it faster"),
        ((control.tf(1, [1, 0], 0.5), 1), {}, "already discrete"),
        ((None, 1), {}, "system must be"),
        ((([1], [2, 1]), 1), {}, r"For \(num, den\), give"),
    ],
)
def test_refusals(arguments, options, message):
    with pytest.raises(lw.DiagramError, match=message):
        c2d(*arguments, **options)
