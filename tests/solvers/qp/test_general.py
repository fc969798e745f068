import csv

import numpy as np
import pytest
from scipy import io, optimize, sparse

from loopwright import DiagramError
from loopwright.solvers.qp import solve_qp

PUBLISHED = ["DUAL1", "DUALC1", "HS118", "HS21", "HS268", "HS35", "HS76", "QPCBLEND", "QPCBOEI2", "QPTEST"]
EYE = np.eye(2)


@pytest.fixture(params=["daqp", "quadprog", "piqp"])
def solver(request):
    return request.param


@pytest.fixture
def solve(solver):
    return lambda *data, **named: solve_qp(*data, **named, solver=solver)


@pytest.fixture
def accuracy(solver):
    """PIQP's answer stands once it meets the optimality conditions. The others' are exact but for rounding."""
    return 1e-9 if solver == "piqp" else 0


@pytest.mark.parametrize("name", PUBLISHED)
def test_maros_meszaros_problems_reach_their_published_optima(solve, outside, name):
    with outside("qp/optimal.csv").open() as file:
        optimum = float(dict(csv.reader(file))[name])
    data = io.loadmat(outside(f"qp/{name}.mat"))
    A, low, high = data["A"].toarray(), data["l"].ravel().astype(float), data["u"].ravel().astype(float)
    equal = low == high
    split = (np.vstack([A[~equal], -A[~equal]]), np.append(high[~equal], -low[~equal]), A[equal], low[equal])
    for constraints in (split, (np.vstack([A, -A]), np.append(high, -low))):
        result = solve(data["P"], data["q"], *constraints)
        assert result.status == "optimal"
        # The published values are not exact: HS268's true optimum is 0, and QPCBLEND has a feasible point 2e-9 lower.
        floor = {"HS268": 1e-6, "QPCBLEND": 3e-9}.get(name, 0)
        assert result.objective + data["r"].item() == pytest.approx(optimum, rel=1e-7, abs=floor)
        assert np.maximum(low - A @ result.x, A @ result.x - high).max() < 1e-12 * abs(A * result.x).max()


@pytest.mark.parametrize(("last", "status"), [(1, "optimal"), (-1, "infeasible")])
def test_repeated_degenerate_and_zero_rows(solve, accuracy, last, status):
    result = solve(2 * EYE, [-2, -2], [[1, 1], [2, 2], [1, 0], [0, 1], [0, 0]], [1, 2, 0.5, 0.5, last])
    assert result.status == status
    np.testing.assert_allclose(result.x, 0.5 if last > 0 else np.nan, rtol=accuracy or 1e-13)


@pytest.mark.parametrize(
    ("data", "x"),
    [
        ({"H": 2, "f": -4}, [2]),
        ({"H": sparse.eye(2), "f": [[1], [2]], "A": [], "b": []}, [-1, -2]),
        ({"H": [[2, 2], [0, 2]], "f": [-3, -3]}, [1, 1]),
        ({"H": EYE, "f": [1, 1], "A": EYE, "b": [np.inf, -3], "lb": -np.inf, "ub": 1e20}, [-1, -3]),
        ({"H": EYE, "f": [0, 0], "Aeq": [[1, 1], [2, 2], [0, 0]], "beq": [1, 2, 0]}, [0.5, 0.5]),
        ({"H": EYE, "f": [1, 1], "lb": [3, 0], "ub": [3, 0]}, [3, 0]),
        ({"H": np.diag([1, 0]), "f": [-1, -1], "ub": [5, 7]}, [1, 7]),
        ({"H": 0 * EYE, "f": [-1, -2], "A": [1, 1], "b": 1e9, "lb": 0}, [0, 1e9]),
        ({"H": np.diag([1, -1]), "f": [-1, 0], "Aeq": [0, 1], "beq": 2}, [1, 2]),
        ({"H": np.diag([1e-14, 1e14]), "f": [-1, -1]}, [1e14, 1e-14]),
        ({"H": 1e-18 * EYE, "f": [1, -1], "lb": -1, "ub": 2}, [-1, 2]),
        ({"H": EYE, "f": [0, 0], "A": [-1e-15, -1e-15], "b": -2e-15}, [1, 1]),
        ({"H": EYE, "f": [0, 0], "lb": [1e-12, -1]}, [1e-12, 0]),
        ({"H": EYE, "f": [0, 0], "A": [[1, -1e-7], [-1, 0]], "b": [-1, 0]}, [0, 1e7]),
    ],
)
def test_awkward_problems_with_known_answers(solve, accuracy, data, x):
    result = solve(**data)
    assert result.status == "optimal"
    np.testing.assert_allclose(result.x, x, rtol=accuracy or 1e-10, atol=1e-20 + 1e-15 * max(x) * (0 in x))


@pytest.mark.parametrize(
    ("data", "status"),
    [
        ({"lb": 1, "ub": 0}, "infeasible"),
        ({"A": [1, 0], "b": -np.inf}, "infeasible"),
        ({"A": [[1, 1], [-1, -1]], "b": [1, -1.000001]}, "infeasible"),
        ({"Aeq": [[1, 1], [2, 2]], "beq": [1, 3]}, "infeasible"),
        ({"H": 0 * EYE, "A": [[1, 0], [-1, 0]], "b": [0, -1]}, "infeasible"),
        ({"H": np.diag([1, 0])}, "unbounded"),
        ({"H": [[1, -1], [-1, 1]], "ub": 4}, "unbounded"),
        ({"H": np.diag([1, -1e-12]), "lb": -1, "ub": 1}, "nonconvex"),
        ({"H": [[0, 1], [1, 0]]}, "nonconvex"),
        ({"f": [np.nan, 1]}, "invalid"),
        ({"H": np.diag([np.inf, 1])}, "invalid"),
        ({"A": [1, 1], "b": np.nan}, "invalid"),
    ],
)
def test_problems_without_a_solution_say_why(solve, data, status):
    result = solve(**{"H": EYE, "f": [1, 1]} | data)
    assert result.status == status
    assert np.isnan(result.x).all() and np.isnan(result.objective)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"H": np.eye(3)}, "H must be 2 by 2"),
        ({"A": EYE}, "give both A and b"),
        ({"A": np.eye(3), "b": 1}, "A must have 2 columns"),
        ({"Aeq": EYE, "beq": [1, 2, 3]}, "beq must be a vector of 2 values"),
        ({"f": ["a", 1]}, "f must be a regular array"),
        ({"H": sparse.eye(2) * 1j}, "H must be a regular array of real"),
        ({"A": sparse.eye(3), "b": 1}, "A must have 2 columns"),
        *(({"time_limit": limit}, "time_limit must be a number of seconds") for limit in (-1, np.nan, "1", True)),
        ({"solver": "daq"}, "Did you mean 'daqp'"),
    ],
)
def test_misshapen_data_are_refused(data, message):
    with pytest.raises(DiagramError, match=message):
        solve_qp(**{"H": EYE, "f": [1, 1]} | data)


NOISE = 0.3 - 0.1 - 0.2  # -2.8e-17


@pytest.mark.parametrize("scale", [1e-20, 1e-9, 1, 1e6, 1e12])
@pytest.mark.parametrize(
    ("matrices", "vectors", "x"),
    [
        ({"A": [[0, 0], [1, 0]]}, lambda e: {"b": [e, 1]}, [-1, -1]),
        ({"Aeq": [[0, 0], [1, 0]]}, lambda e: {"beq": [-e, 1]}, [1, -1]),
        ({}, lambda e: {"lb": [0.3 - 2 * e, -2], "ub": [0.3, 2]}, [0.3, -1]),
        ({}, lambda e: {"lb": [-e, -2], "ub": [0, 2]}, [0, -1]),
        ({"A": [[1, 1], [-1, -1]]}, lambda e: {"b": [0.3, 2 * e - 0.3]}, [0.15, 0.15]),
        ({"A": [[1, 1], [-1, -1]]}, lambda e: {"b": [0, e], "ub": 2}, [0, 0]),
        ({"A": [1, 1]}, lambda e: {"b": e, "lb": 0, "ub": 2}, [0, 0]),
        ({"Aeq": [[1, 1], [2, 2]]}, lambda e: {"beq": [0, e], "ub": 2}, [0, 0]),
    ],
)
def test_rounding_does_not_make_a_problem_infeasible_but_a_small_gap_does(solve, matrices, vectors, x, scale):
    rounded, apart = (
        solve(EYE, [scale, scale], **matrices, **{name: scale * np.array(v) for name, v in vectors(e).items()})
        for e in (NOISE, -1e-6)
    )
    assert (rounded.status, apart.status) == ("optimal", "infeasible")
    np.testing.assert_allclose(rounded.x / scale, x, atol=1e-9)


@pytest.mark.parametrize("far", [1e6, 1e12, 1e19])
def test_a_distant_bound_does_not_pass_a_real_conflict_off_as_rounding(solve, far):
    assert solve(EYE, [1, 1], lb=[0.01, -far], ub=[0, far]).status == "infeasible"
    assert solve(EYE, [1, 1], [[0, 0], [1, 0]], [-1e-6, 1], lb=-far, ub=far).status == "infeasible"
    assert solve(EYE, [1, 1], [[1, 1], [-1, -1]], [1, -1.00001], lb=-far, ub=far).status == "infeasible"


def planted(seed):
    """A degenerate problem built round a point that meets the optimality conditions, and the optimal value."""
    random = np.random.default_rng(seed)
    n, m = random.integers(1, 12), random.integers(1, 25)
    factor, x = random.normal(size=(random.integers(0, n + 3), n)), random.normal(size=n)
    A = random.normal(size=(m, n)) * (random.random((m, n)) < 0.7)
    A = np.vstack([A, 2 * A[:2], -A[:1], A[:2].sum(axis=0)])
    Aeq = random.normal(size=(random.integers(0, 3), n)).repeat(2, axis=0)
    active = random.random(len(A)) < 0.5
    H, b = factor.T @ factor, A @ x + ~active * random.random(len(A))
    f = -H @ x - A.T @ (active * random.integers(0, 3, len(A))) - Aeq.T @ random.normal(size=len(Aeq))
    units, rows = 10 ** random.uniform(-5, 5, n), 10 ** random.uniform(-5, 5, len(A))
    data = H * np.outer(units, units), f * units, A * units * rows[:, None], b * rows, Aeq * units, Aeq @ x
    return data, x @ H @ x / 2 + f @ x


def test_degenerate_semidefinite_and_badly_scaled_problems(solve):
    for seed in range(50):
        (H, f, A, b, Aeq, beq), optimum = planted(seed)
        result = solve(H, f, A, b, Aeq, beq)
        assert result.objective == pytest.approx(optimum, rel=1e-7, abs=1e-7), seed
        m = result.multipliers
        terms = np.array([H @ result.x, f, A.T @ m["A"], Aeq.T @ m["Aeq"], m["bounds"]])
        assert (m["A"] >= 0).all() and abs(terms.sum(axis=0)).max() <= 1e-7 * abs(terms).max() + 1e-9


@pytest.mark.parametrize("curvatures", [(0, -14), (-9, -10)], ids=["ill conditioned", "nearly linear"])
def test_degenerate_problems_whose_unconstrained_optimum_is_far_away(solve, curvatures):
    for seed in range(10):
        random = np.random.default_rng(seed)
        turn, A, x = np.linalg.qr(random.normal(size=(20, 20)))[0], random.normal(size=(40, 20)), random.normal(size=20)
        H, active = turn * np.logspace(*curvatures, 20) @ turn.T, random.random(40) < 0.3
        f = -H @ x - A.T @ (active * random.random(40))
        result = solve(H, f, A, A @ x + ~active * random.random(40))
        assert result.objective == pytest.approx(x @ H @ x / 2 + f @ x, abs=1e-7), seed


def test_linear_programs_agree_with_highs(solve):
    random = np.random.default_rng(1)
    for _ in range(60):
        f, A, b = random.integers(-3, 4, 3), random.integers(-2, 3, (6, 3)), random.integers(-2, 4, 6)
        expected = optimize.linprog(f, A, b, bounds=(None, None), options={"presolve": False})
        result = solve(np.zeros((3, 3)), f, A, b)
        assert result.status == {0: "optimal", 2: "infeasible", 3: "unbounded"}[expected.status]
        assert result.status != "optimal" or result.objective == pytest.approx(expected.fun, abs=1e-9)


@pytest.mark.parametrize(
    ("arguments", "x"),
    [
        (([[2, 0], [0, 2]], [-2, -2], [], [], [], [], [], []), [1, 1]),
        (([[2, 0], [0, 2]], [-2, -2], [], None, None, None, [None, 2], [0.5, None]), [0.5, 2]),
        (([[2, 0], [0, 2]], None, None, None, [1, 1], 1), [0.5, 0.5]),
        ((None, [1, 2], None, None, [1, 1], 1, 0), [1, 0]),
    ],
)
def test_none_or_an_empty_list_leaves_a_part_out(arguments, x):
    assert solve_qp(*arguments).x == pytest.approx(x)
