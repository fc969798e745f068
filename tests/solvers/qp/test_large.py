"""Problems beyond 400 variables, and the time limit."""

import os
import time
import tracemalloc
from functools import partial

import numpy as np
import pytest
from scipy import optimize, sparse

from loopwright.solvers.qp import active_set, deadline, solve_qp

N = 420


@pytest.fixture
def without_daqp(monkeypatch):
    """Where a problem fits, DAQP would otherwise cover up a failure."""
    monkeypatch.delattr(active_set, "solve")


def banded(random, rows):
    at = np.repeat(np.arange(rows), 3)
    columns = (at * N // max(rows, 1) + random.integers(0, 9, len(at))) % N
    return sparse.csr_array((random.normal(size=len(at)), (at, columns)), (rows, N))


def planted(seed, status="optimal", spread=5):
    """A degenerate problem in wild units, built round an optimum and then spoilt to have that status."""
    random = np.random.default_rng(seed)
    F, A, E = banded(random, [0, N // 3, 2 * N][seed % 3]), banded(random, N), banded(random, N // 5)
    A, E, x = sparse.vstack([A, 2 * A[:5], -A[:1]]), sparse.vstack([E, E[:3]]), random.normal(size=N)
    lb = x - random.choice([0, 0.5, np.inf], N)
    ub = x + random.choice([0, 0.5, np.inf, np.inf], N)
    ray = 1.0 * (np.arange(N) < 4)
    if status == "unbounded":
        across = sparse.eye_array(N) - sparse.csr_array(np.outer(ray, ray) / 4)
        F, E, A, ub[:4] = F @ across, E @ across, sparse.diags_array(np.where(A @ ray > 0, -1.0, 1.0)) @ A, np.inf
    active = random.random(A.shape[0]) < 0.4
    H, b = F.T @ F, A @ x + ~active * random.random(len(active))
    f = -H @ x - A.T @ (active * random.integers(0, 3, len(b))) - E.T @ random.normal(size=E.shape[0])
    f += (1.0 * (lb == x) - (ub == x)) * random.integers(0, 3, N)
    if status == "unbounded":
        f -= ray * (f @ ray + 0.01) / 4
    if status == "infeasible":
        weights = sparse.csr_array([random.random(len(b)) * (random.random(len(b)) < 0.1)])
        A, b = sparse.vstack([A, -weights @ A]), np.append(b, -(weights @ b) - 0.01)
    units, rows = (10 ** random.uniform(-spread, spread, size) for size in (N, len(b)))
    U = sparse.diags_array(units)
    data = U @ H @ U, f * units, sparse.diags_array(rows) @ A @ U, rows * b, E @ U, E @ x, lb / units, ub / units
    return data, x @ H @ x / 2 + f @ x


@pytest.mark.parametrize("seed", range(6))
def test_degenerate_badly_scaled_problems_reach_the_planted_optimum(without_daqp, seed):
    data, optimum = planted(seed)
    H, f, A, b, Aeq, beq, lb, ub = data
    result = solve_qp(*(part.toarray() if seed > 2 and sparse.issparse(part) else part for part in data))
    assert result.objective == pytest.approx(optimum, rel=1e-8)
    x, m = result.x, result.multipliers
    terms = np.array([H @ x, f, A.T @ m["A"], Aeq.T @ m["Aeq"], m["bounds"]]) * x
    assert abs(terms.sum(axis=0)).max() < 1e-8 * abs(terms).max()
    assert (m["A"] >= 0).all() and abs(m["A"] @ (A @ x - b)) < 1e-8 * abs(optimum)
    assert (lb <= x).all() and (x <= ub).all() and abs(Aeq @ x - beq).max() < 1e-7


@pytest.mark.parametrize("status", ["infeasible", "unbounded"])
@pytest.mark.parametrize("seed", range(3))
def test_problems_without_a_solution_say_why(without_daqp, seed, status):
    result = solve_qp(*planted(seed, status)[0])
    assert result.status == status and np.isnan(result.x).all()


def test_huge_numbers_may_stand_for_no_bound(without_daqp):
    (*data, lb, ub), optimum = planted(1, spread=0)
    assert solve_qp(*data, lb.clip(-1e15), ub.clip(max=1e15)).objective == pytest.approx(optimum, rel=1e-8)


def test_a_dense_problem_agrees_with_daqp():
    random = np.random.default_rng(0)
    M, A = random.normal(size=(N, N)), random.normal(size=(50, N))
    data = M.T @ M / N + np.triu(M) - np.triu(M).T + np.eye(N), random.normal(size=N), A[5:], 1, A[:5], 2, -1, 1
    result, expected = solve_qp(*data, solver="piqp"), solve_qp(*data, solver="daqp")
    np.testing.assert_allclose(result.x, expected.x, atol=1e-8)
    for name, multipliers in expected.multipliers.items():
        np.testing.assert_allclose(result.multipliers[name], multipliers, atol=1e-8)
        assert ((result.multipliers[name] == 0) == (multipliers == 0)).all()


def test_entries_that_die_away_do_not_upset_the_units():
    steps, random = np.arange(120), np.random.default_rng(0)
    response, units = np.tril(0.5 ** abs(steps[:, None] - steps)), 10 ** random.uniform(-4, 4, 120)
    H, f = response.T @ response + 0.01 * np.eye(120), -2.5 * response.T @ np.sin(steps / 10)
    found = solve_qp(H * np.outer(units, units), f * units, response * units, 1.5, lb=-1 / units, solver="piqp")
    np.testing.assert_allclose(found.x * units, solve_qp(H, f, response, 1.5, lb=-1, solver="daqp").x, atol=1e-7)


def test_an_optimum_at_which_the_gradient_vanishes(without_daqp):
    random = np.random.default_rng(0)
    M, x = banded(random, N // 3), random.random(N) * (random.random(N) < 0.2)
    np.testing.assert_allclose(M @ solve_qp(M.T @ M, -M.T @ (M @ x), lb=0).x, M @ x, atol=1e-5)
    assert not solve_qp(M.T @ M, None, M, 0, lb=0).x.any()


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.coo_matrix, np.array])
def test_convexity_counts_only_along_the_equalities(without_daqp, form):
    ones, first = np.ones((1, N)), np.eye(N)[:1]
    saddle = np.eye(N) - 1.5 * first.T @ first
    tridiagonal = np.eye(N) + 0.501 * (np.eye(N, k=1) + np.eye(N, k=-1))  # its least eigenvalue is -0.002
    assert solve_qp(form(tridiagonal), ones, lb=-1, ub=1).status == "nonconvex"
    assert solve_qp(form(saddle), ones, Aeq=form(ones), beq=1).status == "nonconvex"
    expected = np.append(2, -ones[0, 1:])
    np.testing.assert_allclose(solve_qp(form(saddle), ones, Aeq=form(first), beq=2).x, expected)
    np.testing.assert_allclose(solve_qp(form(saddle), ones, lb=7 * first - 5, ub=2).x, expected)
    long_row = form(first + 1e-3 * (1 - first))
    assert solve_qp(form(saddle), ones, Aeq=long_row, beq=2).status == "optimal"
    assert solve_qp(form(saddle * np.where(first, np.nan, 1)), ones).status == "invalid"


@pytest.mark.parametrize("outlier", [1e6, 1e7, 1e9])
def test_one_huge_datum_does_not_blur_the_rest_of_the_answer(without_daqp, outlier):
    data = np.append(np.linspace(0, 5, N - 1) + np.random.default_rng(0).normal(size=N - 1), outlier)
    falls = sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(N - 1, N))
    found = solve_qp(sparse.eye_array(N), -data, falls, 0, lb=0)
    np.testing.assert_allclose(found.x, optimize.isotonic_regression(data).x.clip(0), atol=1e-6)


def test_a_large_sparse_problem_is_never_made_dense():
    n = 20_000
    data = np.linspace(0, 100, n) + np.random.default_rng(0).normal(size=n)
    falls = sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n))
    tracemalloc.start()
    try:
        rising, linear = solve_qp(sparse.eye_array(n), -data, falls, 0), solve_qp(None, data, lb=-1, ub=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50e6  # a dense H alone would take 3.2 GB
    np.testing.assert_allclose(rising.x, optimize.isotonic_regression(data).x, atol=1e-6)
    np.testing.assert_array_equal(linear.x, -np.sign(data))


def test_the_callers_matrices_are_left_alone():
    H = sparse.csc_matrix((np.tile([1.0, 1.0, 0.0], N), np.repeat(np.arange(N), 3), 3 * np.arange(N + 1)))
    np.testing.assert_allclose(solve_qp(H, np.ones(N)).x, -0.5)
    assert H.nnz == 3 * N


@pytest.mark.parametrize("n", [2, N])
@pytest.mark.parametrize("solver", ["auto", "daqp"])
def test_a_time_limit_changes_nothing_until_it_is_reached(n, solver):
    solve = partial(solve_qp, np.eye(n), np.linspace(-2, 2, n), lb=-1, solver=solver)
    np.testing.assert_array_equal(solve(time_limit=1e30).x, solve().x)
    late = solve(time_limit=0)
    assert late.status == "time_limit" and np.isnan(late.x).all() and np.isnan(late.multipliers["bounds"]).all()


def test_a_time_limit_interrupts_a_factorization():
    n, random = 30_000, np.random.default_rng(0)
    A = sparse.coo_array((random.normal(size=5 * n), random.integers(0, n, (2, 5 * n))), (n, n))
    assert solve_qp(sparse.eye_array(n), np.ones(n), A, 1, time_limit=0.2).status == "time_limit"


@pytest.mark.parametrize("fork", {deadline.CAN_FORK, False})
def test_a_job_in_another_process_returns_raises_dies_or_is_ended(monkeypatch, fork):
    monkeypatch.setattr(deadline, "CAN_FORK", fork)
    assert deadline.finished_by(time.monotonic() + 100, partial(pow, 2, 5)) == 32
    with pytest.raises(TimeoutError):
        deadline.finished_by(time.monotonic() + 0.1, partial(time.sleep, 1000))
    if fork:  # each new interpreter takes a second
        with pytest.raises(ZeroDivisionError):
            deadline.finished_by(time.monotonic() + 100, partial(divmod, 1, 0))
        with pytest.raises(ChildProcessError, match="without an answer"):
            deadline.finished_by(time.monotonic() + 100, partial(os._exit, 1))
