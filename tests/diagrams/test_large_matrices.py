"""Diagrams whose matrices are too large to unroll are simulated, analysed and retuned like any other."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from loopwright import blocks as b

N = 43
RANDOM = np.random.default_rng(0)
COUPLING = RANDOM.normal(size=(N, N)) / 20
A, B, X0 = COUPLING - np.eye(N), RANDOM.normal(size=N), np.linspace(1, 2, N)
TIGHT = {"rtol": 1e-9, "atol": 1e-11}


@pytest.mark.parametrize("solver", ["auto", "stiff"])
@pytest.mark.parametrize("form", ["function", "text", "state space", "gain"])
def test_a_linear_system_follows_its_exponential(wired, form, solver):
    d = {
        "function": lambda: wired({"x": b.ODE(lambda t, x: A @ x, X0)}),
        "text": lambda: wired({"x": b.ODE("x' = A @ x", X0, params={"A": A})}),
        "state space": lambda: wired({"u": b.Constant(0.0), "x": b.StateSpace(A, B[:, None], x0=X0)}, "u x"),
        "gain": lambda: wired({"x": b.Integrator(X0), "A": b.Gain(A)}, "x A x"),
    }[form]()
    result = d.simulate(times=[2], solver=solver, **TIGHT)
    assert not result.python_blocks
    assert_allclose(result["x"][0], expm(2 * A) @ X0, atol=1e-8)


def test_a_stiff_system_whose_rows_must_be_exchanged(wired):
    spin = RANDOM.normal(size=(N, N))
    a = 1e4 * (spin - spin.T - 0.5 * np.eye(N))
    result = wired({"x": b.ODE(lambda t, x: a @ (x - B * t) + B, 0 * B)}).simulate(times=[3], solver="stiff", **TIGHT)
    assert result.stats.steps < 200
    assert_allclose(result["x"][0], 3 * B, atol=1e-9)


def test_a_sparse_diffusion_decays_at_the_rate_of_its_eigenvalue(wired):
    n = 200
    laplacian, x0 = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n)) * n**2, np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    d, rate = wired({"x": b.ODE(lambda t, x: laplacian @ x, x0)}), 4 * n**2 * np.sin(np.pi / (2 * n + 2)) ** 2
    for speed in (1, 2):
        result = d.simulate(times=[0.1], **TIGHT)
        assert result.stats.stiff_steps
        assert not result.python_blocks
        assert_allclose(result["x"][0], x0 * np.exp(-0.1 * rate * speed), atol=1e-8)
        laplacian.data *= 2


def test_a_new_matrix_needs_no_new_code(wired):
    d = wired({"u": b.Constant(X0), "first": b.Gain(COUPLING), "second": b.Gain(A)}, "u first second")
    d.simulate(1)
    d.set("second", k=A.T)
    result = d.simulate(1)
    assert not result.stats.compiled
    assert_allclose(result["second"][-1], A.T @ COUPLING @ X0, atol=1e-14)


def test_trim_and_linearize(wired):
    d = wired({"u": b.Inport(1.0), "x": b.ODE(lambda t, x, u: A @ np.sinh(x) + B * u, X0), "y": b.Outport()}, "u x y")
    point, rest = d.trim(), np.arcsinh(np.linalg.solve(-A, B))
    assert_allclose(point["x"], rest, atol=1e-10)
    model = d.linearize(at=point)
    assert_allclose(model.A, A * np.cosh(rest), atol=1e-10)
    assert_allclose(model.B[:, 0], B)


def test_an_algebraic_loop_through_products(wired):
    inside = b.Function(lambda u, y: COUPLING @ np.tanh(y) + A @ u)
    d = wired(
        {"u": b.Inport(X0), "f": inside, "y": b.Gain(np.ones(N)), "out": b.Outport()}, "u f.u", "f y f.y", "y out"
    )
    y = d.simulate(times=[0])["y"][0]
    assert_allclose(y, COUPLING @ np.tanh(y) + A @ X0, atol=1e-12)
    assert_allclose(d.linearize().D, np.linalg.solve(np.eye(N) - COUPLING / np.cosh(y) ** 2, A), atol=1e-10)


def test_a_switch_on_a_product_is_located_and_slid_on(wired):
    def slope(t, x):
        return -np.ones(N) if (A @ x)[0] < 0 else np.ones(N)

    # (A x)[0] starts below zero and rises while x falls, so the state comes to rest where it is zero.
    result = wired({"x": b.ODE(slope, X0)}).simulate(times=[5])
    assert not result.python_blocks
    assert_allclose(result["x"][0], X0 - (A @ X0)[0] / A[0].sum(), atol=1e-9)


def test_a_mass_matrix_that_depends_on_the_state(wired):
    def slope(t, x):
        return np.linalg.solve(np.diag(2 + np.sin(x)) + COUPLING[:15, :15], -x)

    result = wired({"x": b.ODE(slope, X0[:15])}).simulate(times=[2], solver="stiff", **TIGHT)
    assert not result.python_blocks
    assert_allclose(result["x"][0], solve_ivp(slope, (0, 2), X0[:15], rtol=1e-11, atol=1e-13).y[:, -1], atol=1e-8)
