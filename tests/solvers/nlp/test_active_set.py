"""The QP of an SQP iteration, from good and bad guesses, against the conditions for an optimum."""

import numpy as np
import pytest
from scipy.optimize import linprog

from loopwright.solvers.nlp import active_set, factoring
from loopwright.solvers.nlp.active_set import QP, solve


def random_qp(rng):
    """With hard, soft, one-sided, equal and repeated bounds, and a cost in any unit."""
    n, m, unit = rng.integers(1, 12), rng.integers(0, 10), 10.0 ** rng.integers(-8, 9)
    root, rows = rng.normal(size=(n, n)), rng.normal(size=(m, n))
    rows[m // 2 :] = np.where(rng.random((m - m // 2, 1)) < 0.2, rows[:1], rows[m // 2 :])
    lower = rng.normal(-0.6, 0.4, n + m)
    upper = lower + rng.choice([0, 0.5, 2, np.inf], n + m, p=[0.05, 0.25, 0.4, 0.3])
    lower[rng.random(n + m) < 0.2] = -np.inf
    hessian, give = root @ root.T + 1e-3 * np.eye(n), rng.choice([0, 0, 1e-3, 1], m)
    return QP(unit * hessian, unit * rng.normal(0, 3, n), unit * hessian.max(), rows, give / unit, lower, upper)


def is_feasible(qp):
    n = len(qp.gradient)
    hard = np.concatenate([np.ones(n, bool), qp.give == 0])
    normals = np.vstack([np.eye(n), qp.rows])[hard]
    A, b = np.vstack([normals, -normals]), np.concatenate([qp.upper[hard], -qp.lower[hard]])
    return linprog(np.zeros(n), A[b < np.inf], b[b < np.inf], bounds=(None, None)).status == 0


def random_sides(qp, rng):
    sides = rng.choice([-1.0, 0.0, 1.0], len(qp.lower))
    return sides * np.isfinite(np.where(sides > 0, qp.upper, qp.lower))


@pytest.mark.parametrize("guesses", [0, 1, active_set.GUESSES])
def test_whatever_the_guess_the_answer_is_the_optimum(monkeypatch, guesses):
    monkeypatch.setattr(active_set, "GUESSES", guesses)
    rng, solved = np.random.default_rng(0), 0
    for _ in range(150):
        qp = random_qp(rng)
        answer = solve(qp, random_sides(qp, rng) * rng.integers(2))
        assert (answer is not None) == is_feasible(qp)
        if answer is None:
            continue
        (x, multipliers), n, solved = answer, len(qp.gradient), solved + 1
        forces = qp.hessian @ x + qp.gradient + multipliers[:n] + multipliers[n:] @ qp.rows
        assert abs(forces).max() <= 1e-8 * (qp.magnitude + abs(multipliers).max())
        values = np.concatenate([x, qp.rows @ x - qp.give * multipliers[n:]])
        expected = np.select([multipliers > 0, multipliers < 0], [qp.upper, qp.lower], values.clip(qp.lower, qp.upper))
        assert values == pytest.approx(expected, abs=1e-8)
    assert 75 < solved < 150


@pytest.mark.parametrize(("n", "m"), [(0, 2), (1, 0), (8, 0), (5, 3), (9, 8), (30, 13)])
def test_the_equations_of_an_active_set_are_solved_as_by_numpy(n, m):
    rng = np.random.default_rng(0)
    root, rows, side = rng.normal(size=(40, 40)), rng.normal(size=(m, 40)), rng.normal(size=n + m)
    hessian, free, give = root @ root.T, np.sort(rng.permutation(40)[:n]), 1.0 * (np.arange(m) >= n // 2)
    matrix = np.block([[hessian[free][:, free], rows[:, free].T], [rows[:, free], -np.diag(give)]])
    expected = np.linalg.solve(matrix, side)
    assert not factoring.solve_equations(hessian, free, rows, give, factoring.workspace(n + m), side)
    assert side == pytest.approx(expected)


def test_one_negative_eigenvalue_is_found():
    vectors = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]
    for least in (1e-9, -1e-9):
        assert active_set.is_positive_definite(vectors * [least, *range(1, 20)] @ vectors.T) == (least > 0)


def test_a_right_guess_needs_no_search(monkeypatch):
    qp = QP(np.eye(3), np.array([-2.0, 2, -2]), 2.0, np.array([[0.0, 1, 1]]), np.zeros(1), *np.zeros((2, 4)))
    qp.lower[:], qp.upper[:] = [-1, -1, -1, -np.inf], [1, 1, 1, -0.5]
    monkeypatch.setattr(active_set, "GUESSES", 1)
    monkeypatch.delattr(active_set, "LeastDistance")
    x, multipliers = solve(qp, np.array([1.0, -1, 0, 1]))
    assert x == pytest.approx([1, -1, 0.5])
    assert multipliers == pytest.approx([1, -2.5, 0, 1.5])
