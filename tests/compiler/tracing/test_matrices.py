"""Operations on whole matrices give NumPy's numbers, and the right slopes, to everything that reads a trace."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal

from loopwright.compiler.tracing.algebra import ON_MATRICES
from loopwright.compiler.tracing.capture import capture
from loopwright.compiler.tracing.derivatives import jacobian, to_casadi
from loopwright.compiler.tracing.linking import native_function
from loopwright.compiler.tracing.matrices import stand_in, unrolled
from loopwright.compiler.tracing.rebinding import rebound
from loopwright.compiler.tracing.rounding import EPS, magnitudes, with_divisors

N = 49
RANDOM = np.random.default_rng(0)
POINT = RANDOM.uniform(-1, 1, N)
DENSE, WIDE = RANDOM.normal(size=(N, N)) / 7, RANDOM.normal(size=(70, N)) / 7
BANDED = np.triu(np.tril(DENSE, 3), -3)
GAPPED = np.triu(DENSE) * (np.arange(N) % 5 > 0)
SMALL = RANDOM.normal(size=(7, 7))


def square(u):
    return u.reshape(7, 7) + SMALL


def positive(u):
    return square(u) @ square(u).T + np.eye(7)


def partly_signals(u):
    a = np.array(DENSE)
    a[3, 4], a[5, 0] = u[0], u[1] ** 2
    return a @ u


FUNCTIONS = {
    "dense": lambda u: DENSE @ u,
    "from the left": lambda u: np.sin(u) @ WIDE.T,
    "banded": lambda u: BANDED @ u**2 + np.exp(u),
    "banded from the left": lambda u: np.stack([u, u**2, np.cos(u)]) @ BANDED,
    "with empty columns": lambda u: GAPPED @ u + GAPPED.T @ u,
    "network": lambda u: DENSE[:5] @ np.tanh(WIDE.T @ np.tanh(WIDE @ u + 0.1)),
    "signals by signals": lambda u: square(u) @ np.cos(square(u)).T @ SMALL,
    "sparse signals": lambda u: (np.diag(u) + np.diag(u[1:] ** 2, 1)) @ np.outer(u, u[:4]),
    "partly signals": partly_signals,
    "solve": lambda u: np.linalg.solve(square(u), u[:7]),
    "solve for numbers": lambda u: np.linalg.solve(square(u), SMALL[:, :2]),
    "solve with numbers": lambda u: np.linalg.solve(DENSE, u),
    "inv": lambda u: np.linalg.inv(square(u)),
    "det": lambda u: np.array([np.linalg.det(square(u)[:n, :n]) for n in (1, 2, 3, 4, 7)]),
    "cholesky": lambda u: np.linalg.cholesky(positive(u) + np.triu(square(u), 1)),
    "upper cholesky": lambda u: np.linalg.cholesky(positive(u)[:5, :5], upper=True),
}


def traced(function, n=N):
    return capture(rebound(lambda u: np.ravel(function(u))), n)


def slopes(trace, point=POINT):
    matrix = jacobian(trace, range(len(point)))
    assert_array_equal(np.lexsort((matrix.rows, matrix.columns)), np.arange(len(matrix.rows)))
    return matrix.dense(native_function(matrix.trace)(point))


def central_differences(function, point=POINT, h=1e-4):
    def along(step):
        return (
            8 * (function(point + step) - function(point - step))
            - function(point + 2 * step)
            + function(point - 2 * step)
        )

    return np.column_stack([along(h * unit).ravel() for unit in np.eye(len(point))]) / (12 * h)


def assert_close(got, expected, share):
    assert_allclose(got, expected, rtol=0, atol=share * abs(expected).max())


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_slopes(name):
    function = FUNCTIONS[name]
    trace, expected = traced(function), function(POINT).ravel()
    assert any(operation in ON_MATRICES for operation, _, _ in trace.instructions)
    assert_close(native_function(trace)(POINT), expected, 1e-13)
    assert_close(trace.interpret(POINT), expected, 1e-13)
    assert_close(trace.interpret(np.column_stack([POINT / 2, POINT]))[:, 1], expected, 1e-13)
    assert_close(slopes(trace), central_differences(function), 1e-8)


@pytest.mark.parametrize("name", ["banded", "signals by signals", "solve", "det", "upper cholesky"])
def test_second_slopes_and_casadi(name):
    trace = traced(lambda u: np.sum(np.sin(FUNCTIONS[name](u) / 9)))
    first = jacobian(trace, range(N))
    gradient = native_function(first.dense_trace())
    assert_close(first.dense(first.trace.interpret(POINT))[0], gradient(POINT), 1e-12)
    assert_close(slopes(first.dense_trace()), central_differences(gradient, h=1e-5), 1e-7)
    assert_close(to_casadi(trace)(POINT).full().ravel(), trace.interpret(POINT), 1e-12)


def test_a_product_has_the_very_numbers_of_its_unrolled_form():
    trace = traced(lambda u: np.concatenate([DENSE[:19, :23] @ u[:23], BANDED @ u]))
    assert_array_equal(native_function(trace)(POINT), unrolled(trace).interpret(POINT))


def test_a_large_matrix_and_its_jacobian_are_short_traces():
    a = RANDOM.normal(size=(300, 300))
    trace = traced(lambda u: a @ u - u**3, 300)
    matrix, point = jacobian(trace, range(300)), np.linspace(-1, 1, 300)
    assert max(len(trace.instructions), len(matrix.trace.instructions)) < 2000
    assert_allclose(matrix.dense(native_function(matrix.trace)(point)), a - np.diag(3 * point**2), atol=1e-14)


def test_zeros_of_a_matrix_stay_out_of_patterns_and_dependences():
    for a in (BANDED, GAPPED):
        trace = traced(lambda u, a=a: a @ u)
        matrix = jacobian(trace, range(N))
        assert_array_equal(matrix.dense(np.ones(len(matrix.rows))), a != 0)
        assert trace.only([40, 41]).inputs_read == set(np.flatnonzero(a[40:42].any(axis=0)))


def test_new_numbers_keep_the_structure():
    assert traced(lambda u: DENSE @ u).same_structure(traced(lambda u: (DENSE + 1) @ u))


def test_a_branch_not_taken_does_not_spoil_the_slopes():
    trace = traced(lambda u: np.where(u[0] > 5, DENSE @ np.sqrt(u - 5), DENSE @ u))
    assert_array_equal(slopes(trace), DENSE)


def test_solving_exchanges_rows_and_a_singular_matrix_gives_no_number():
    solve = native_function(traced(lambda u: np.linalg.solve(u.reshape(7, 7), np.arange(7.0))))
    det = native_function(traced(lambda u: np.linalg.det(u.reshape(7, 7))))
    reversal = np.eye(7)[::-1].ravel()
    assert_array_equal(solve(reversal), np.arange(7.0)[::-1])
    assert (det(reversal), det(np.ones(N))) == (-1, 0)
    assert not np.isfinite(solve(np.ones(N))).any()


def test_a_matrix_that_is_not_positive_definite_has_no_cholesky_factor():
    for n in (2, 7):
        root = native_function(traced(lambda u, n=n: np.linalg.cholesky(np.diag(u[:n]))[-1, -1]))
        assert root(np.full(N, 4.0)) == 2
        assert np.isnan(root(np.full(N, -4.0)))


@pytest.mark.parametrize("name", ["dense", "banded", "solve", "det", "upper cholesky"])
def test_magnitudes_bound_the_effect_of_rounding(name):
    function = FUNCTIONS[name]
    sizes = native_function(magnitudes(traced(function)))(POINT)
    effect = abs(central_differences(function)) @ abs(POINT)
    assert (sizes >= 0.1 * effect).all()
    assert EPS * sizes.max() < 1e-11 * effect.max()


def test_the_determinant_tells_of_the_poles_of_a_solution():
    trace = with_divisors(traced(FUNCTIONS["solve"]), range(N))
    assert_allclose(trace.interpret(POINT)[7:], [np.linalg.det(square(POINT))])


@pytest.mark.parametrize(
    "kind", [sp.csr_array, sp.csc_array, sp.dia_array, sp.csr_matrix, sp.dia_matrix, sp.coo_matrix]
)
def test_sparse_matrices(kind):
    a = kind(BANDED[:40])

    def function(u):
        products = a @ u, a.dot(u), u[:40] @ a, a.T @ u[:40], (a * u[0] - a / 3) @ u, -(a @ a.T) @ u[:40]
        return np.concatenate([*products, (a @ np.outer(u, u[:2])).ravel()])

    trace = traced(function)
    assert_close(native_function(trace)(POINT), function(POINT), 1e-14)
    assert_close(slopes(trace), central_differences(function), 1e-9)


BAND, FACTORS = sp.csc_matrix(BANDED + 2 * np.eye(N)), scipy.linalg.lu_factor(DENSE)


@pytest.mark.parametrize(
    "function",
    [
        lambda u, of: of(BAND) * u,
        lambda u, of: of(BAND).T @ of(sp.diags)(1 + u**2) @ of(BAND) @ u,
        lambda u, of: of(sp.diags_array)([u[1:], u, [2.0]], offsets=[-1, 0, 1]).T @ u,
        lambda u, of: of(sp.kron)(of(sp.eye)(7), of(sp.csr_array)(SMALL)) @ u,
        lambda u, of: of(sp.linalg.spsolve)(of(BAND), u),
        lambda u, of: of(sp.linalg.splu(BAND)).solve(u),
        lambda u, of: of(scipy.linalg.lu_solve)(FACTORS, u, trans=1),
        lambda u, of: of(scipy.linalg.solve)(square(u), u[:7]),
        lambda u, of: of(scipy.linalg.solve_triangular)(square(u), u[:7], lower=True),
        lambda u, of: of(scipy.linalg.cho_solve)(of(scipy.linalg.cho_factor)(positive(u)), u[:7]),
    ],
)
def test_scipy_functions(function):
    trace = capture(lambda u: function(u, stand_in), N)
    assert_close(native_function(trace)(POINT), function(POINT, lambda value: value), 1e-12)


@pytest.mark.parametrize(
    "function",
    [
        lambda u: np.where(u[:, None] > u[:20], np.tanh(u[:, None] * u[:20]), np.sum(u)),
        lambda u: np.outer(u, np.exp(u)) + np.outer(u, np.exp(u)).T,
        lambda u: np.cumsum(np.outer(u, u), axis=1) + np.cumsum(np.outer(u, u)).reshape(N, N),
        lambda u: np.interp(np.outer(u, u), [-1, 0, 1], [3, 1, 2]),
        lambda u: np.clip(np.concatenate([u * k for k in range(9)]), -1, u[0]) * ((u > 0) | (u == u[3])).repeat(9),
    ],
)
def test_loops_give_the_numbers_of_straight_line_code(function):
    trace = traced(function)
    assert_allclose(native_function(trace)(POINT), function(POINT).ravel(), rtol=1e-14)
