"""Times `solve_qp` beside PIQP called directly, on seeded problems, and how closely it keeps a time limit."""

import time

import numpy as np
import piqp
from scipy import sparse

import loopwright as lw


def scattered(random, rows, columns, in_row):
    at = np.repeat(np.arange(rows), in_row), random.integers(0, columns, rows * in_row)
    return sparse.csc_matrix((random.normal(size=rows * in_row), at), (rows, columns))


def dense_box(random, n):
    M = random.normal(size=(n, n))
    return {"H": M.T @ M / n + 0.1 * np.eye(n), "f": random.normal(size=n), "lb": -np.ones(n), "ub": np.ones(n)}


def dense_rows(random, n):
    A, Aeq, x = random.normal(size=(n, n)), random.normal(size=(n // 10, n)), random.uniform(-1, 1, n)
    return dense_box(random, n) | {"A": A, "b": A @ x + random.random(n), "Aeq": Aeq, "beq": Aeq @ x}


def sparse_rows(random, n):
    M, A, x = scattered(random, n, n, 2), scattered(random, n, n, 3), random.normal(size=n)
    H = (M.T @ M + 0.1 * sparse.identity(n)).tocsc()
    return {"H": H, "f": random.normal(size=n), "A": A, "b": A @ x + random.random(n)}


def linear_program(random, n):
    Aeq, H = scattered(random, n // 2, n, 4), sparse.csc_matrix((n, n))
    return {"H": H, "f": random.random(n), "Aeq": Aeq, "beq": Aeq @ random.random(n), "lb": np.zeros(n)}


def mpc(random, n, states=12, inputs=4):
    """The states and inputs of every step are variables, and the model is the equalities."""
    steps = n // (states + inputs)
    A, B = random.normal(size=(states, states)), random.normal(size=(states, inputs))
    A *= 0.98 / abs(np.linalg.eigvals(A)).max()
    dynamics = sparse.kron(sparse.eye(steps, k=-1), A, "csc") - sparse.identity(steps * states)
    Aeq = sparse.hstack([dynamics, sparse.kron(sparse.identity(steps), B, "csc")], format="csc")
    beq = np.append(-A @ random.normal(size=states) * 10, np.zeros((steps - 1) * states))
    ub = np.repeat([np.inf, 0.3], [steps * states, steps * inputs])
    H = sparse.diags(np.where(ub < np.inf, 0.1, 1.0), format="csc")
    return {"H": H, "f": np.zeros(len(ub)), "Aeq": Aeq, "beq": beq, "lb": -ub, "ub": ub}


def smoothing(random, n):
    """The rising curve that is nearest to noisy data."""
    D = sparse.diags([1.0, -1.0], [0, 1], (n - 1, n), format="csc")
    data = np.linspace(0, 10, n) + random.normal(size=n)
    return {"H": (sparse.identity(n) + 10 * D.T @ D).tocsc(), "f": -data, "A": D, "b": np.zeros(n - 1)}


SIZES = {
    dense_box: (500, 1500),
    dense_rows: (500, 1000),
    sparse_rows: (500, 1500),
    linear_program: (500, 2000),
    mpc: (480, 4800, 48_000),
    smoothing: (500, 5000, 100_000),
}


def directly(H, f, A=None, b=None, Aeq=None, beq=None, lb=None, ub=None):
    solver = piqp.SparseSolver() if sparse.issparse(H) else piqp.DenseSolver()
    solver.setup(H, f, Aeq, beq, A, None, b, lb, ub)
    solver.solve()
    return solver.result.info.primal_obj


def timed(function, data):
    started = time.process_time()
    answer = function(**data)
    return time.process_time() - started, answer


def main() -> None:
    print(f"{'problem':16}{'variables':>10}{'PIQP':>12}{'solve_qp':>12}{'ratio':>7}  status, difference in objective")
    ratios = []
    for make, sizes in SIZES.items():
        for n in sizes:
            data, theirs, ours = make(np.random.default_rng(n), n), [], []
            while len(ours) < 3 or sum(ours) < 0.2:
                (peer, objective), (own, result) = timed(directly, data), timed(lw.solve_qp, data)
                theirs.append(peer)
                ours.append(own)
            ratios.append(min(ours) / min(theirs))
            times = f"{1e3 * min(theirs):9.1f} ms{1e3 * min(ours):9.1f} ms{ratios[-1]:7.2f}"
            print(f"{make.__name__:16}{n:10}{times}  {result.status}, {abs(result.objective / objective - 1):.0e}")
    print(f"The median ratio is {np.median(ratios):.2f}, and the largest {max(ratios):.2f}.")

    data = sparse_rows(np.random.default_rng(0), 30_000)  # one factorization takes far longer than these limits
    for limit in (0.1, 1.0):
        started = time.monotonic()
        status = lw.solve_qp(**data, time_limit=limit).status
        print(f"time_limit={limit}: {status} after {time.monotonic() - started:.3f} s")


if __name__ == "__main__":
    main()
