"""The PID block against the transfer functions and the structure in its documentation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

T = np.arange(4.0)
GAINS = {"P": 2, "I": 3, "D": 0.5, "N": 4}
KICK = 2 * np.exp(-4 * T)  # of D N s / (s + N), for a unit step
DISCRETE = {"TimeDomain": "Discrete-time", "SampleTime": 1, "N": 0.5}
WINDING = {"Controller": "PI", "P": 1, "I": 1, "LimitOutput": "on", "UpperSaturationLimit": 2}
TURN = {"type": "Step", "Time": 2, "Before": 1, "After": -1}


@pytest.fixture(params=["one block", "subsystem"])
def pid(request):
    """A limit on the integral, which is never reached, takes the same controller through the other translation."""
    extra = {"LimitIntegrator": "on", "UpperIntegratorSaturationLimit": 1e6} if request.param == "subsystem" else {}
    return lambda type="slpidlib/PID Controller", **options: {"type": type} | GAINS | extra | options


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, 2 + 3 * T + KICK),
        ({"type": "pid_lib/PID Controller", "Controller": "PI"}, 2 + 3 * T),
        ({"type": "simulink/Continuous/PID Controller", "Controller": "PD"}, 2 + KICK),
        ({"Controller": "P"}, 2 + 0 * T),
        ({"Controller": "I", "InitialConditionForIntegrator": 1}, 1 + 3 * T),
        ({"Form": "Ideal", "InitialConditionForIntegrator": 1}, 2 * (2 + 3 * T + KICK)),
        ({"InitialConditionForFilter": 0.5}, 2 + 3 * T),
        (DISCRETE, 2 + 3 * T + 0.25 * 0.5**T),
        (
            DISCRETE | {"IntegratorMethod": "Backward Euler", "FilterMethod": "Backward Euler"},
            5 + 3 * T + (2 / 3) ** T / 6,
        ),
        (DISCRETE | {"IntegratorMethod": "Trapezoidal", "FilterMethod": "Trapezoidal"}, 3.5 + 3 * T + 0.2 * 0.6**T),
        (DISCRETE | {"UseFilter": "off"}, 2 + 3 * T + 0.5 * (T == 0)),
        (DISCRETE | {"UseFilter": "off", "DifferentiatorICPrevScaledInput": 2}, 2 + 3 * T - 1.5 * (T == 0)),
        (DISCRETE | {"Controller": "PI", "SampleTime": 0.5, "UseKiTs": "on"}, 2 + 6 * T),
    ],
)
def test_step_response(response, pid, options, expected):
    assert_allclose(response(pid(**options), "1"), expected, atol=1e-6)


def test_two_degrees_of_freedom(response, pid):
    controller = pid("slpidlib/PID Controller (2DOF)", b=0.5, c=0)
    assert_allclose(response(controller, "4", "1"), 2 * (2 - 1) + 3 * 3 * T - KICK, atol=1e-6)


@pytest.mark.parametrize(
    ("mode", "integral_at_turn"),
    [("none", 2), ("clamping", 1), ("back-calculation", 2 - np.exp(-1))],  # from t = 1, x' = 1 + (2 - (1 + x))
)
def test_anti_windup(response, pid, mode, integral_at_turn):
    controller = pid(**WINDING, AntiWindupMode=mode)
    fades = mode == "clamping" and "LimitIntegrator" in controller
    output = response(controller, TURN, warns="gradually, over 0.1%" if fades else None)
    assert_allclose(output, [1, 2, integral_at_turn - 1, integral_at_turn - 2], atol=2e-3 if fades else 1e-6)


def test_tracking(response, pid):
    output = response(pid(Controller="PI", TrackingMode="on", Kt=2), "0", "5")
    assert_allclose(output, 5 * (1 - np.exp(-2 * T)), atol=1e-6)


def test_gains_limits_and_reset_from_ports(response, pid):
    external = dict.fromkeys(("ControllerParametersSource", "SatLimitsSource"), "external")
    controller = pid(Controller="PI", ExternalReset="rising", LimitOutput="on", **external)
    assert_allclose(response(controller, "1", "1", "2", "u - 1.5", "3.5", "1.5"), [1.5, 3, 2, 3.5], atol=1e-6)


def test_ports_in_their_order(response):
    external = dict.fromkeys(("ControllerParametersSource", "InitialConditionSource"), "external")
    controller = {"type": "slpidlib/PID Controller", "Controller": "PI", "ExternalReset": "rising"} | external
    assert_allclose(response(controller, "1", "2", "3", "u - 1.5", "10"), [12, 15, 13.5, 16.5], atol=1e-6)


def test_limit_on_the_integral(response):
    controller = {"type": "slpidlib/PID Controller", "LimitIntegrator": "on", "UpperIntegratorSaturationLimit": 1.5}
    assert_allclose(response(controller, "1"), [1, 2, 2.5, 2.5], atol=1e-6)


def test_the_early_block(response):
    controller = {"type": "simulink_extras/Additional\nLinear/PID Controller\n(with Approximate\nDerivative)"} | GAINS
    assert_allclose(response(controller, "1"), 2 + 3 * T + KICK, atol=1e-6)
