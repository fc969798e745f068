"""What it costs to cross between Python and the engine: a block that runs in Python, and steps from outside."""

import time

import numpy as np
from scipy.integrate import odeint

import loopwright as lw
from loopwright import blocks as b


def quickest(*actions, rounds=30):
    """The least processor time of each, taken in turns."""
    times = [[] for _ in actions]
    for _ in range(rounds):
        for action, taken in zip(actions, times):
            began = time.thread_time()
            action()
            taken.append(time.thread_time() - began)
    return [min(taken) for taken in times]


def van_der_pol(t, x):
    return [x[1], (1 - x[0] ** 2) * x[1] - x[0]]


def robertson(t, y):
    a, b, c = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [b - a, a - b - c, c]


def python_block(rhs, x0, stop):
    d = lw.Diagram(stop=stop)
    d.add("x", b.ODE(rhs, x0, compile=False))

    def peer():
        return odeint(rhs, x0, [0, stop], tfirst=True, rtol=1e-8, atol=1e-10, mxstep=10**6, full_output=True)

    result, (x, about) = d.simulate(), peer()
    assert np.allclose(result["x"][-1], x[-1], rtol=1e-4)
    ours, theirs = quickest(d.simulate, peer, rounds=10)
    each = (
        ""
        if result.stats.jacobians
        else f", {ours / result.stats.evaluations / (theirs / about['nfe'][-1]):.1f} for each evaluation"
    )
    print(f"{rhs.__name__} in Python: {ours * 1e3:.1f} ms, {ours / theirs:.1f} times odeint's{each}")


def stepping(rhs, title, steps=200, h=0.01):
    d = lw.Diagram()
    d.add("u", b.Inport(0.0)) >> d.add("plant", b.ODE(rhs, [2.0, 0.0]))
    simulation = d.start()

    def ours():
        for _ in range(steps):
            simulation.step(h, {"u": 0.1})
            simulation["plant"]

    def slope(x, u):
        return np.array([x[1], (1 - x[0] ** 2) * x[1] - x[0] + u])

    def by_hand():
        x = np.array([2.0, 0.0])
        for _ in range(steps):
            k1 = slope(x, 0.1)
            k2 = slope(x + h / 2 * k1, 0.1)
            k3 = slope(x + h / 2 * k2, 0.1)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + h * k3, 0.1))

    step, peer = quickest(ours, by_hand)
    print(
        f"A step with an input and a reading, {title}: {step / steps * 1e6:.1f} us, {step / peer:.2f} times RK4 by hand"
    )


if __name__ == "__main__":
    python_block(van_der_pol, [2.0, 0.0], 50)
    python_block(robertson, [1.0, 0.0, 0.0], 1e5)
    stepping(lambda t, x, u: [x[1], (1 - x[0] ** 2) * x[1] - x[0] + u], "of a Python function")
    stepping("p' = v; v' = (1 - p**2)*v - p + u", "of equations")
