"""Models that are mostly matrix algebra, each beside what one would write by hand with NumPy and SciPy.

python benchmarks/matrices.py [WORD]      the rows whose titles hold that word

Times are of the processor. "First" builds and compiles the diagram, in a process that has run a small one before.
"""

import sys
import time
import tracemalloc

import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import loopwright as lw
from loopwright import blocks as b

RTOL, ATOL = 1e-6, 1e-9


def alone(block):
    d = lw.Diagram()
    d.add("plant", block)
    return d


def stable(n, fastest):
    """A dense matrix whose modes oscillate, and decay at rates between 0.1 and about `fastest`."""
    random = np.random.default_rng(0)
    basis, spin = np.linalg.qr(random.normal(size=(n, n)))[0], random.normal(size=(n, n)) / n**0.5
    return spin - spin.T - basis * np.geomspace(0.1, fastest, n) @ basis.T


def integration(build, slope, x0, stop, share=1.0, **options):
    """share: of our tolerances, which SciPy is given."""

    def run(d):
        return d.simulate(times=[stop], rtol=RTOL, atol=ATOL, signals=["plant"])

    return build, run, lambda: solve_ivp(slope, (0, stop), x0, rtol=share * RTOL, atol=share * ATOL, **options).y[:, -1]


def dense(form, fastest=1.0, n=500, share=1.0):
    A, x0 = stable(n, fastest), np.ones(n)

    def build():
        if form == "function":
            return alone(b.ODE(lambda t, x: A @ x, x0))
        if form == "text":
            return alone(b.ODE("x' = A @ x", x0, params={"A": A}))
        if form == "StateSpace":
            d = alone(b.StateSpace(A, np.ones((n, 1)), x0=x0))
            d.add("u", b.Constant(0.0))
            d.connect("u", "plant")
        else:
            d = alone(b.Integrator(x0))
            d.add("A", b.Gain(A))
            d.connect("plant", "A", "plant")
        return d

    return integration(
        build, lambda t, x: A @ x, x0, 10.0, share, **({"method": "BDF", "jac": lambda t, x: A} if fastest > 1 else {})
    )


def reaction_and_diffusion(*cells):
    laplacian = sp.csr_array((1, 1))
    for n in cells:
        laplacian = sp.kronsum(laplacian, sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n)) * n**2, "csr")
    x0 = 0.5 + 0.5 * np.sin(np.linspace(0, 9, laplacian.shape[0]))

    def slope(t, x):
        return 0.1 * (laplacian @ x) + 5 * x * (1 - x)

    return integration(lambda: alone(b.ODE(slope, x0)), slope, x0, 2.0, method="BDF", jac_sparsity=laplacian)


def network(n=10, width=64):
    random = np.random.default_rng(0)
    W1, W2, W3 = (random.normal(size=s) / s[1] ** 0.5 for s in ((width, n), (width, width), (n, width)))

    def slope(t, x):
        return W3 @ np.tanh(W2 @ np.tanh(W1 @ x + np.sin(t)) + 0.1) - x

    return integration(lambda: alone(b.ODE(slope, np.ones(n))), slope, np.ones(n), 200.0)


def kalman(n, ticks=2000):
    A, m = np.eye(n) + 0.1 * stable(n, 1.0), n // 3
    C, Q, R = np.random.default_rng(1).normal(size=(m, n)), 0.01 * np.eye(n), np.eye(m)

    def build():
        d = lw.Diagram()
        d.add("y", b.Function(lambda t: np.sin(t) * np.ones(m)))
        d.add("plant", b.KalmanFilter(b.LinearModel(A, np.zeros((n, 0)), C, dt=1.0), Q, R))
        d.connect("y", "plant.y")
        return d

    def by_hand():
        x, P = np.zeros(n), np.eye(n)
        for t in range(ticks + 1):
            K = np.linalg.solve(C @ P @ C.T + R, C @ P).T
            estimate, rest = x + K @ (np.sin(t) - C @ x), np.eye(n) - K @ C
            x, P = A @ estimate, A @ (rest @ P @ rest.T + K @ R @ K.T) @ A.T + Q
        return estimate

    return build, lambda d: d.simulate(times=[ticks], signals=["plant.x"]), by_hand


ROWS = {
    **{f"Dense, 500 states, as {f}; RK45": lambda f=f: dense(f) for f in ("function", "text", "StateSpace", "Gain")},
    "Dense, 500 states; RK45 at a tenth of the tolerances, where it nears our error": lambda: dense(
        "function", share=0.1
    ),
    "Dense and stiff, 500 states; BDF with the Jacobian": lambda: dense("function", 1e5),
    "Sparse, a rod of 5,000 cells; BDF with the pattern": lambda: reaction_and_diffusion(5000),
    "Sparse, a plate of 70 x 70 cells; BDF with the pattern": lambda: reaction_and_diffusion(70, 70),
    "Network with two layers of 64; RK45": network,
    **{f"Kalman filter, {n} states, 2,000 ticks; NumPy": lambda n=n: kalman(n) for n in (12, 30, 60)},
}


def timed(work):
    began = time.process_time()
    return work(), time.process_time() - began


def measure(title, build, run, peer):
    expected, theirs = min((timed(peer) for _ in range(3)), key=lambda pair: pair[1])
    (d, result), first = timed(lambda: (d := build(), run(d)))
    again = min(timed(lambda: run(d))[1] for _ in range(3))
    tracemalloc.start()
    run(build())
    memory = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    np.testing.assert_allclose(result["plant.x" if "Kalman" in title else "plant"][-1], expected, 1e-3, 1e-5)
    ratios = f"{first / theirs:.2f} | {again / theirs:.2f}"
    note = " (in Python)" * bool(result.python_blocks)
    print(f"| {title}{note} | {theirs:.3f} | {first:.3f} | {again:.3f} | {ratios} | {memory:.0f} |", flush=True)


if __name__ == "__main__":
    alone(b.ODE(lambda t, x: -x, 1.0)).simulate(1.0, solver="stiff")
    print("| Model; peer | Peer, s | First, s | Again, s | First / peer | Again / peer | Peak arrays, MB |")
    print("|---" * 7 + "|")
    for title, problem in ROWS.items():
        if all(word in title for word in sys.argv[1:]):
            measure(title, *problem())
