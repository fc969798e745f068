"""The native least-distance method, held to DAQP's answers."""

import csv
import ctypes

import daqp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import io, optimize

from loopwright.compiler.tracing.jit import load_object
from loopwright.solvers.qp import dual, solve_qp
from loopwright.solvers.qp.least_distance import LeastDistance
from loopwright.solvers.scheduler.compiler import build

PUBLISHED = ["DUAL1", "DUALC1", "HS118", "HS21", "HS268", "HS35", "HS76", "QPCBLEND", "QPCBOEI2", "QPTEST"]


@pytest.fixture(scope="module")
def solver():
    """For a matrix, its `ActiveSet` and a function from the bounds to the status and v."""
    module = load_object(build([dual.nearest]))
    nearest = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)(module.address("loopwright_nearest"))

    def make(M, tolerance=1e-10):
        qp = dual.ActiveSet()
        qp.set_up(np.array(np.transpose(M), dtype=float, order="C"), tolerance)

        def solve(lower, upper):
            qp.arrays["lower"][:], qp.arrays["upper"][:] = lower, upper
            return nearest(ctypes.addressof(qp)), qp.arrays["v"].copy()

        return qp, solve

    yield make


def by_daqp(M, lower, upper):
    n = M.shape[1]
    v, _, flag, _ = daqp.solve(np.eye(n), np.zeros(n), np.ascontiguousarray(M), upper, lower, primal_tol=1e-10)
    return v if flag == 1 else None


def around(random, M, tight=0.0):
    """Bounds that a random point meets. This share of them passes through it."""
    values = M @ (3 * random.normal(size=M.shape[1]))
    room = random.exponential(size=(2, len(M))) * (random.random((2, len(M))) >= tight)
    room[random.random(room.shape) < 0.2] = np.inf
    return values - room[0], values + room[1]


def general(random, m, n):
    return random.normal(size=(m, n))


def repeated(random, m, n):
    return general(random, m // 3 + 1, n)[random.integers(m // 3 + 1, size=m)] * random.choice([-2, -1, 1], (m, 1))


def flat(random, m, n):
    return general(random, m, n // 2 + 1) @ general(random, n // 2 + 1, n)


def whole(random, m, n):
    return random.integers(-1, 2, (m, n)).astype(float)


def moves_and_levels(random, m, n):
    return np.vstack([np.eye(n), np.tri(n)]) @ np.linalg.cholesky(np.eye(n) + np.cov(general(random, n, n + 2)))


FAMILIES = [general, repeated, flat, whole, moves_and_levels]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("tight", [0, 0.5], ids=["roomy", "degenerate"])
def test_feasible_problems_one_after_the_other(solver, family, tight):
    random, compared = np.random.default_rng(0), 0
    for _ in range(25):
        M = family(random, random.integers(1, 60), random.integers(1, 25))
        _, solve = solver(M)
        for _ in range(6):
            lower, upper = around(random, M, tight)
            status, v = solve(lower, upper)
            assert status == dual.OPTIMAL
            assert np.maximum(lower - M @ v, M @ v - upper).max() < 1e-9
            if (expected := by_daqp(M, lower, upper)) is not None:
                assert_allclose(v, expected, atol=1e-7)
                compared += 1
    assert compared > 120


@pytest.mark.parametrize("family", FAMILIES)
def test_it_calls_infeasible_what_linear_programming_does(solver, family):
    random, verdicts = np.random.default_rng(1), []
    for _ in range(10):
        M = family(random, random.integers(10, 30), random.integers(2, 12))
        _, solve = solver(M)
        for spread in (0.1, 3, 0.5, 1):
            lower, upper = around(random, M) + spread * random.normal(size=len(M))
            program = optimize.milp(np.zeros(M.shape[1]), constraints=(M, lower, upper), bounds=(-np.inf, np.inf))
            verdicts.append(solve(lower, upper)[0])
            assert verdicts[-1] == (dual.OPTIMAL if program.success else dual.INFEASIBLE)
    assert set(verdicts) == {dual.OPTIMAL, dual.INFEASIBLE}


@pytest.mark.parametrize("seed", range(20))
def test_the_scale_of_the_rows_and_of_the_answer_does_not_matter(solver, seed):
    random = np.random.default_rng(seed)
    M = general(random, 30, 12)
    lower, upper = around(random, M)
    rows, size = 10.0 ** random.uniform(-4, 4, 30), 10.0 ** random.uniform(-12, 12)
    status, v = solver(M * rows[:, None] / size)[1](lower * rows, upper * rows)
    assert status == dual.OPTIMAL
    assert_allclose(v / size, by_daqp(M, lower, upper), atol=1e-9)


@pytest.mark.parametrize("angle", [1e-2, 1e-4, 1e-6])
def test_rows_that_are_all_but_parallel(solver, angle):
    status, v = solver([[1, 0], [1, angle]])[1]([-np.inf, 1 + angle], [1, np.inf])
    assert status == dual.OPTIMAL
    assert_allclose(v, [1, 1], rtol=1e-15 / angle)


@pytest.mark.parametrize(
    ("M", "lower", "upper", "status"),
    [
        ([[1], [1]], [1, -5], [5, 1 - 1e-11], dual.OPTIMAL),
        ([[1], [1]], [1, -5], [5, 1 - 1.5e-10], dual.OPTIMAL),
        ([[1], [1]], [1, -5], [5, 1 - 1e-8], dual.INFEASIBLE),
        ([[1]], [1], [0.5], dual.INFEASIBLE),
        ([[0], [1]], [1, 1], [2, 2], dual.INFEASIBLE),
        ([[0], [1]], [-1, 1], [2, 2], dual.OPTIMAL),
        ([[1], [1]], [1, np.nan], [2, 2], dual.UNSURE),
        ([[1, 0], [1, 1e-10]], [-np.inf, 2], [1, np.inf], dual.UNSURE),
        ([[1, 0], [1, 1e-12]], [-np.inf, 2], [1, np.inf], dual.INFEASIBLE),
    ],
)
def test_verdicts_at_the_edge(solver, M, lower, upper, status):
    assert solver(M)[1](lower, upper)[0] == status


def test_a_warm_start_saves_the_work_and_survives_a_bound_that_is_lifted(solver):
    qp, solve = solver(np.eye(8))
    assert_allclose(solve(np.arange(1, 9), np.inf)[1], np.arange(1, 9))
    assert qp.iterations == 9
    assert_allclose(solve(np.arange(2, 10), np.inf)[1], np.arange(2, 10))
    assert qp.iterations == 1
    assert_allclose(solve([-np.inf, -1e30, -1, 1, 1, 1, 1, 1], np.inf)[1], [0, 0, 0, 1, 1, 1, 1, 1])


def test_at_its_limit_of_iterations_it_is_unsure(solver):
    qp, solve = solver(np.eye(8))
    qp.most_iterations = 5
    assert (solve(1, 2)[0], qp.iterations) == (dual.UNSURE, 5)


def test_a_damaged_factorization_does_not_reach_the_answer(solver):
    qp, solve = solver([[1, 0, 0], [0, 1, 0]])
    solve(1, 2)
    qp.arrays["basis"][2] = 0.1  # v would still meet the bounds, but would not be the shortest
    assert_allclose(solve(1, 2)[1], [1, 1, 0])


@pytest.mark.parametrize("name", PUBLISHED)
def test_in_place_of_daqp_it_reaches_the_maros_meszaros_optima(solver, outside, monkeypatch, name):
    def natively(problem, lower, upper):
        qp, solve = solver(problem.M, problem.tolerance)
        (status, v), multipliers = solve(lower, upper), np.zeros(len(lower))
        multipliers[qp.arrays["active"][: qp.n_active]] = -qp.arrays["multipliers"][: qp.n_active]
        return {dual.OPTIMAL: "optimal", dual.INFEASIBLE: "infeasible"}.get(status, "failed"), v, multipliers

    with outside("qp/optimal.csv").open() as file:
        optimum = float(dict(csv.reader(file))[name])
    data = io.loadmat(outside(f"qp/{name}.mat"))
    A, low, high = data["A"].toarray(), data["l"].ravel().astype(float), data["u"].ravel().astype(float)
    monkeypatch.setattr(LeastDistance, "solve", natively)
    monkeypatch.delattr("loopwright.solvers.qp.interior_point.solve")
    result = solve_qp(data["P"], data["q"], np.vstack([A, -A]), np.append(high, -low), solver="daqp")
    floor = {"HS268": 1e-6, "QPCBLEND": 3e-9}.get(name, 0)  # these two published values are not exact
    assert result.objective + data["r"].item() == pytest.approx(optimum, rel=1e-7, abs=floor)
