import math
import pickle
import re

import numpy as np
import pytest

import loopwright as lw
from loopwright import blocks as b
from loopwright.compiler.tracing.tracer import Untraceable
from loopwright.testing import check, drive, evaluate


def ports(block):
    return [port.name + "?" * port.optional for port in block.input_ports]


def test_a_signal_of_one_value_is_a_number_unless_the_code_needs_a_vector():
    block = b.Function(lambda u, v: math.exp(u) + v[0] + (np.ones((1, 1)) @ v)[0])
    assert evaluate(block, 0.0, 2.0) == 5.0
    assert check(block) == {}


def test_defaults_and_params_fill_unwired_ports():
    block = b.Function(lambda u, k=2.0, mode="x", *, c=1.0: k * u + c, params={"c": 10})
    assert ports(block) == ["u", "k?", "c?"]
    assert (evaluate(block, 1.0), evaluate(block, 1.0, k=3.0, c=0.0)) == (12.0, 3.0)


def test_unknown_names_in_equations_are_ports():
    block = b.Function("k*sqrt(h) + t + pi*0 + q", params={"k": 3})
    assert ports(block) == ["h", "q", "k?"]
    assert evaluate(block, 4.0, 1.0, t=0.5) == 7.5
    assert check(pickle.loads(pickle.dumps(block))) == {}


def test_declared_inputs_set_the_order_and_name_channels():
    block = b.Function("y = F*T + w", inputs={"unused": 1, "feed": ("F", "T")})
    assert ports(block) == ["unused", "feed", "w"]
    assert evaluate(block, 0.0, [2.0, 3.0], 1.0) == 7.0


@pytest.mark.parametrize("text", ["high = max(u)\nlow = min(u)", "min(u), max(u)"])
def test_equations_give_several_outputs(text):
    assert evaluate(b.Function(text, outputs=("low", "high")), [3.0, 1.0]) == {"low": 1.0, "high": 3.0}


@pytest.mark.parametrize("rhs", ["x' = v\nv' = -w^2*x", "dx/dt = v; dv/dt = -w^2*x"])
def test_primes_name_the_states(rhs):
    block, t = b.ODE(rhs, [1, 0], params={"w": 2}), np.linspace(0, 3, 7)
    assert block.output_ports[0].channels == ("x", "v")
    np.testing.assert_allclose(drive(block, t=t), np.c_[np.cos(2 * t), -2 * np.sin(2 * t)], atol=1e-7)


@pytest.mark.parametrize("rhs", ["x' = A @ x", "A @ x"])
def test_x_is_the_whole_state(rhs):
    block = b.ODE(rhs, [1, 1], params={"A": [[-1, 0], [0, -2]]})
    np.testing.assert_allclose(drive(block, t=[1.0])[0], np.exp([-1, -2]), rtol=1e-7)


def test_states_may_be_listed_in_another_order_than_the_equations():
    np.testing.assert_allclose(drive(b.ODE("p' = 1\nq' = 2", [0, 0], states=("q", "p")), t=[1.0]), [[2, 1]])


@pytest.mark.parametrize("reset", ["v' = -v/2", "v = -v/2", "if v < 0:\n    v' = -v/2", "[h, -v/2]"])
def test_a_reset_changes_the_states_that_it_names(reset):
    ball = b.ODE("h' = v; v' = -2", [1, 0], crossing="h", direction="falling", reset=reset)
    np.testing.assert_allclose(drive(ball, t=[1.5]), [[0.25, 0.0]], atol=1e-8)


@pytest.mark.parametrize(
    "block",
    [
        b.SampledFunction("total' = total + dt*u", 1.0, fn="total + w", sample_time=0.5),
        b.SampledFunction(lambda t, x, u, dt: x + dt * u, 1.0, fn=lambda t, x, w: x + w, sample_time=0.5),
    ],
)
def test_a_sampled_function_keeps_its_state(block):
    assert drive(block, [2, 4, 6], 10.0).tolist() == [11, 12, 14]
    assert block.feedthrough == {"out": ["w"]}
    assert check(block) == {}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: b.Function(3), "must be a function, or equations"),
        (lambda: b.Function("k*u", params={"kk": 1}), "Did you mean 'k'"),
        (lambda: b.Function("t", params={"t": 1}), "meaning of its own"),
        (lambda: b.Function("a = u", outputs=("a", "b")), "must give a value to b"),
        (lambda: b.Function("if u > 0:\n    y = 1"), "a value to y in every branch"),
        (lambda: b.Function(lambda *u: 1), "*args"),
        (lambda: b.ODE("a' = 1; b' = 1", 0), "x0 has 1 value, but the states are a, b"),
        (lambda: b.ODE("a' = 1", [0, 0], states=("a", "b")), "must give b' = ..."),
        (lambda: b.ODE("lvl' = 1", 0, states=("level",)), "Did you mean 'level'"),
        (lambda: b.ODE("dx = -x", 0), "must give x' = ..."),
        (lambda: b.ODE("t' = -t", 0), "cannot be a state"),
        (lambda: b.ODE("h' = 1", 0, crossing="h", reset="k = 0"), "new value"),
        (lambda: evaluate(b.ODE("a' = [1, 2]; b' = []", [0, 0])), "a' has 2 values"),
        (lambda: evaluate(b.ODE("x' = u[2]", 0), [1.0, 2.0]), "no entry 2"),
    ],
)
def test_faults_are_explained(make, message):
    with pytest.raises(lw.DiagramError, match=re.escape(message)):
        make()


def reactor(t, x, q, k=2.0):
    level, temperature = x
    rate = k * math.exp(-100 / temperature)
    return [q - rate * level, rate**2 if q > 1 else 0]


def test_a_python_function_becomes_equations_with_its_own_names():
    changes = b.ODE(reactor, [1, 300], states=("h", "T")).as_equations({"q": 1})
    assert changes["rhs"].splitlines() == ["rate = k*exp(-100/T)", "h' = q - rate*h", "T' = rate^2 if q > 1 else 0"]
    assert (changes["params"], changes["inputs"]) == ({"k": 2.0}, {"q": 1})


def looped(u, n=3, k=2.0, unused=1.0):
    for _ in range(n):
        u = k * u
    return u


@pytest.mark.parametrize(
    ("block", "inputs"),
    [
        (b.Function(looped), [1.5]),
        (b.Function(lambda u, flag=True: u if flag is True else -u), [1.5]),
        (b.Function(lambda u, ignored: np.interp(u, [0, 1, 3], [1, 5, 2])), [[0.5, 2.0], 1.0]),
        (b.Function(lambda A, u: A @ u, params={"A": [[1, 2], [3, 4]]}), [None, [1.0, 2.0]]),
        (b.Function(lambda a, b: (b, a - b), outputs=("a", "b")), [1.0, 5.0]),
        (b.Function(lambda pi, exp, limit=np.inf: min(pi * np.exp(exp), limit)), [2.0, 1.0]),
        (b.Function(np.hypot), [3.0, 4.0]),
    ],
)
def test_the_equations_give_what_the_function_gives(block, inputs):
    named = {port.name: u for port, u in zip(block.input_ports, inputs) if u is not None}
    written = block.replace(**block.as_equations({name: np.size(u) for name, u in named.items()}))
    assert isinstance(written.fn, str)
    np.testing.assert_equal(evaluate(written, **named), evaluate(block, **named))


def test_only_a_parameter_that_cannot_stay_a_name_is_fixed():
    block = b.Function(looped)
    assert ports(block.replace(**block.as_equations({"u": 1}))) == ["u", "k?", "unused?"]


@pytest.mark.parametrize("block", [b.Function(lambda u: math.gamma(u)), b.Function(lambda u: u, compile=False)])
def test_what_cannot_be_traced_has_no_equations(block):
    with pytest.raises(Untraceable):
        block.as_equations({"u": 1})


def test_the_solver_lands_on_a_switch_in_time(wired):
    diagram = wired({"x": b.ODE("x' = 1000 if 50 <= t < 50.001 else 0", 0)})
    assert diagram.simulate(100)["x"][-1] == pytest.approx(1, rel=1e-6)
