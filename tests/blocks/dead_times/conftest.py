"""Plants with dead times in every place, and their runs with true delays."""

import numpy as np
import pytest

import loopwright as lw
from loopwright import blocks as b
from loopwright.testing import drive


def diagram(parts, *wires):
    d = lw.Diagram("plant")
    for name, part in {"u": b.Inport(), **parts, "y": b.Outport()}.items():
        d.add(name, part)
    for wire in wires:
        d.connect(*wire.split())
    return d


def series(*parts):
    names = [f"part{k}" for k in range(len(parts))]
    return diagram(dict(zip(names, parts)), " ".join(["u", *names, "y"]))


def tank(linear, rate=1.0):
    return b.ODE("h' = k*(q - h)" if linear else "h' = k*(q - h - 0.5*h*h)", 0.0, params={"k": rate})


def recycle(delay, linear=False, rate=0.5):
    """The feed and the recycle mix, and then go down a pipe."""
    parts = {"mix": b.Sum("++"), "pipe": b.TransportDelay(delay), "tank": tank(linear, rate), "back": b.Gain(0.4)}
    return diagram(parts, "u mix.in1", "mix pipe tank y", "tank back mix.in2")


def echo(delay, linear=False):
    """A loop with no lag in it."""
    parts = {"mix": b.Sum("++"), "pipe": b.TransportDelay(delay), "tank": tank(linear), "back": b.Gain(0.3)}
    return diagram(parts, "u mix.in1", "mix pipe tank y", "pipe back mix.in2")


class Conveyor(b.Block):
    """A user's block that reads its input at two times."""

    @property
    def delay_line(self):
        return b.DelayLine("in", (0.75, 2.0), 0.2)

    @property
    def input_ports(self):
        return (b.Port("in", 1),)

    @property
    def feedthrough(self):
        return False

    def initial_state(self, setup):
        return b.State(x=np.array([0.1]))

    def output(self, t, s, u):
        return s.x + 0.3 * s.delayed[1]

    def derivative(self, t, s, u):
        return s.delayed[0] * (1 + 0.2 * s.delayed[1]) - s.x


delay = b.TransportDelay
PLANTS = {
    "first order": lambda _: b.FirstOrderPlusDeadTime(1.5, 4.0, 2.6),
    "input": lambda linear: series(delay(2.0), tank(linear)),
    "short input": lambda linear: series(delay(0.3), tank(linear)),
    "output": lambda linear: series(tank(linear), delay(3.0)),
    "everywhere": lambda linear: series(delay(0.4), tank(linear), delay(1.25), tank(linear, 0.5), delay(1.7)),
    "in series": lambda linear: series(delay(0.7), delay(0.6), tank(linear), delay(0.25), delay(1.0)),
    "between": lambda linear: series(tank(linear), delay(2.0), tank(linear, 0.5)),
    "short between": lambda linear: series(tank(linear), delay(0.15), tank(linear, 0.5)),
    "quick valve": lambda linear: series(tank(True, 200.0), delay(1.5), tank(linear, 0.2)),
    "recycle": lambda linear: recycle(2.3, linear),
    "short recycle": lambda linear: recycle(0.4, linear),
    "echo": lambda linear: echo(1.25, linear),
    "alone": lambda _: series(delay(1.5), b.Gain(2.0)),
    "sampled": lambda _: series(delay(1.5), b.DiscreteStateSpace(0.8, 0.2, 1, 0, sample_time=1.0), delay(2.0)),
    "step response": lambda _: b.StepResponse([0, 0, 0, 0.5, 0.8, 0.95, 1.0], sample_time=1.0),
    "user's": lambda linear: b.TransferMatrix([[[2.0]]], [[[3.0, 1.0]]], 1.2) if linear else Conveyor(),
}


@pytest.fixture
def plants():
    return PLANTS


@pytest.fixture(params=PLANTS)
def plant(request):
    """A function of whether it is to be linear."""
    return PLANTS[request.param]


@pytest.fixture
def build():
    return type("Builders", (), {f.__name__: staticmethod(f) for f in (diagram, series, tank, recycle, echo)})


@pytest.fixture
def response():
    def run(model, u):
        return drive(model, u, t=np.arange(len(u)), settings={"rtol": 1e-10, "atol": 1e-12})

    return run
