"""Times `LinearMPC` beside the same problem written by hand: for DAQP if it is small, and else for PIQP.

    python benchmarks/linear_mpc.py [small | STATES INPUTS HORIZON]

The plant is random and stable. Its setpoint jumps out of the inputs' reach, so that many bounds become active at once.
Times are CPU time, the least of three runs. On the large problems each contender runs in a process of its own, for its
peak memory.
"""

import gc
import json
import resource
import subprocess
import sys
import time

import daqp
import numpy as np
import piqp
from scipy import sparse

SMALL = [(4, 2, 10), (12, 6, 10), (10, 4, 25), (20, 10, 30)]
LOOP_TICKS, JUMP_EVERY = 1000, 50
SIZES = [(50, 30, 100), (20, 10, 60), (100, 50, 30)]
BOUNDS = ("inputs", "and moves", "and outputs")
TICKS, DU_WEIGHT, U_MAX, DU_MAX, Y_MAX = 6, 0.1, 1.0, 0.3, 1.5


def problem(n: int, m: int) -> tuple[np.ndarray, ...]:
    random = np.random.default_rng(0)
    A, B, C = random.normal(size=(n, n)), random.normal(size=(n, m)) / m**0.5, random.normal(size=(m, n)) / n**0.5
    A *= 0.9 / abs(np.linalg.eigvals(A)).max()
    return A, B, C, C @ np.linalg.solve(np.eye(n) - A, B @ random.uniform(-1.5, 1.5, m))


def loop_with_loopwright(n: int, m: int, horizon: int):
    """Gives a function that runs the closed loop, with bounds on inputs and moves."""
    import loopwright as lw
    from loopwright import blocks as b

    A, B, C, r = problem(n, m)
    options = {"du_weight": DU_WEIGHT, "u_min": -U_MAX, "u_max": U_MAX, "du_max": DU_MAX}
    jumps = range(JUMP_EVERY, LOOP_TICKS, JUMP_EVERY)
    d = lw.Diagram("small MPC", stop=LOOP_TICKS - 1, signals=["mpc.u"])
    d.add("mpc", b.LinearMPC(b.LinearModel(A, B, C, dt=1), horizon, terminal="stage", target=False, **options))
    d.connect(d.add("r", b.Steps(list(jumps), [r * (-1) ** (t // JUMP_EVERY) for t in jumps], r)), "mpc.r")
    d.connect("mpc.u", d.add("plant", b.LTI(b.LinearModel(A, B, dt=1))), "mpc.x")
    return lambda: d.simulate()["mpc.u"]


def loop_with_daqp(n: int, m: int, horizon: int):
    """The problem is condensed and factored once, and each solve starts from the last active set."""
    A, B, C, r = problem(n, m)
    seen = [C @ np.linalg.matrix_power(A, k) for k in range(horizon + 1)]
    forced = np.block([[seen[max(i - j, 0)] @ B * (j <= i) for j in range(horizon)] for i in range(horizon)])
    dU = np.eye(horizon * m) - np.eye(horizon * m, k=-m)
    by_x, by_r = forced.T @ np.vstack(seen[1:]), forced.T @ np.tile(r, horizon)
    H, room = forced.T @ forced + DU_WEIGHT * dU.T @ dU, np.repeat([U_MAX, DU_MAX], horizon * m)

    def run():
        solver, x, inputs, middle = daqp.Model(), np.zeros(n), [np.zeros(m)], np.zeros(len(room))
        solver.settings = {"primal_tol": 1e-10}
        solver.setup(H, by_r, dU, room, -room)
        for tick in range(LOOP_TICKS):
            f = by_x @ x - by_r * (-1) ** (tick // JUMP_EVERY)
            f[:m] -= DU_WEIGHT * inputs[-1]
            middle[horizon * m :][:m] = inputs[-1]
            solver.update(None, f, None, middle + room, middle - room)
            inputs.append(solver.solve()[0][:m].copy())
            x = A @ x + B @ inputs[-1]
        return np.array(inputs[1:])

    return run


def compare_loops() -> None:
    print(f"{'size':14}{'tick (µs)':>12}{'with DAQP':>12}{'ratio':>8}{'inputs differ':>15}")
    for size in SMALL:
        runs, times, inputs = [loop_with_loopwright(*size), loop_with_daqp(*size)], [], []
        for run in runs * 3:
            began = time.process_time()
            inputs.append(run())
            times.append((time.process_time() - began) / LOOP_TICKS * 1e6)
        ours, theirs, gap = min(times[::2]), min(times[1::2]), abs(inputs[-1] - inputs[-2]).max()
        print(f"{'x'.join(map(str, size)):14}{ours:12.1f}{theirs:12.1f}{ours / theirs:8.2f}{gap:15.0e}")


def with_loopwright(n: int, m: int, horizon: int, bounds: int):
    """Set-up is from the matrices to a diagram that has made its first tick."""
    import loopwright as lw
    from loopwright import blocks as b

    A, B, C, r = problem(n, m)
    limits = [{"u_min": -U_MAX, "u_max": U_MAX}, {"du_max": DU_MAX}, {"y_min": -Y_MAX, "y_max": Y_MAX}][: bounds + 1]
    options = {name: value for part in limits for name, value in part.items()}
    d = lw.Diagram("large MPC")
    model = b.LinearModel(A, B, C, dt=1)
    d.add("mpc", b.LinearMPC(model, horizon, du_weight=DU_WEIGHT, terminal="stage", target=False, **options))
    d.connect(d.add("r", b.Step(1, 0 * r, r)), "mpc.r")
    d.connect(d.add("x", b.Inport(np.zeros(n))), "mpc.x")
    run, x = d.start(signals=["mpc.u"]), np.zeros(n)
    for tick in range(TICKS):
        run.advance(tick)
        yield run["mpc.u"]
        x = A @ x + B @ run["mpc.u"]
        run.advance(tick + 0.5)
        run.advance(tick + 0.75, {"x": x})


def with_piqp(n: int, m: int, horizon: int, bounds: int):
    """The variables are u[0], x[1], u[1], ..., x[N]."""
    A, B, C, r = problem(n, m)
    steps, before = sparse.eye(horizon), sparse.eye(horizon, k=-1)
    to_u, to_x = np.eye(m, m + n), np.eye(n, m + n, m)
    U, Y = sparse.kron(steps, to_u, "csr"), sparse.kron(steps, C @ to_x, "csr")
    dU = sparse.kron(steps - before, to_u, "csr")
    for matrix in (U, Y, dU):
        matrix.eliminate_zeros()
    dynamics = sparse.kron(steps, sparse.csr_matrix(to_x - B @ to_u)) - sparse.kron(before, sparse.csr_matrix(A @ to_x))
    dynamics = sparse.csc_matrix(dynamics)
    dynamics.eliminate_zeros()
    G = sparse.vstack([dU[:0], dU, Y][: bounds + 1], "csc")
    h = np.repeat([DU_MAX, Y_MAX][:bounds], horizon * m)
    box = np.tile(np.append(np.full(m, U_MAX), np.full(n, np.inf)), horizon)
    solver = piqp.SparseSolver()
    solver.settings.kkt_solver = piqp.KKTSolver.sparse_multistage
    H = sparse.csc_matrix(Y.T @ Y + DU_WEIGHT * dU.T @ dU)
    solver.setup(H, np.zeros(len(box)), dynamics, np.zeros(horizon * n), G, -h, h, -box, box)
    x, u = np.zeros(n), np.zeros(m)
    for tick in range(TICKS):
        last = np.append(u, np.zeros((horizon - 1) * m))
        c = -(Y.T @ np.tile(r * (tick >= 1), horizon)) - DU_WEIGHT * dU.T @ last
        shift = np.append(last, np.zeros(horizon * m))[: len(h)]
        solver.update(c=c, b=np.append(A @ x, np.zeros((horizon - 1) * n)), h_l=shift - h, h_u=shift + h)
        assert solver.solve() == piqp.PIQP_SOLVED
        yield (u := solver.result.x[:m].copy())
        x = A @ x + B @ u


def measure(name: str, *sizes: int) -> dict:
    contender, times = globals()[f"with_{name}"], []
    list(contender(6, 4, 90, 0))  # imports, and machine code that is made once
    for _ in range(3):
        gc.collect()
        stamps, inputs = [time.process_time()], []
        for u in contender(*sizes):
            stamps.append(time.process_time())
            inputs.append(u.tolist())
        times.append(np.diff(stamps))
    setup, *ticks = np.min(times, axis=0)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return {"setup": setup, "worst": max(ticks), "megabytes": megabytes, "inputs": inputs}


def main(sizes: list[tuple[int, ...]]) -> None:
    print(f"{'size':14}{'bounds':13}{'set-up (s)':>18}{'worst tick (s)':>20}{'peak (MB)':>16}{'inputs differ':>15}")
    for size in sizes:
        for bounds, title in enumerate(BOUNDS):
            ours, theirs = (
                json.loads(subprocess.check_output([sys.executable, __file__, name, *map(str, (*size, bounds))]))
                for name in ("loopwright", "piqp")
            )
            cells = [f"{ours[key]:.2f} ({ours[key] / theirs[key]:.2f} PIQP)" for key in ("setup", "worst")]
            memory, gap = (
                f"{ours['megabytes']:.0f} / {theirs['megabytes']:.0f}",
                np.subtract(ours["inputs"], theirs["inputs"]),
            )
            print(
                f"{'x'.join(map(str, size)):14}{title:13}{cells[0]:>18}{cells[1]:>20}{memory:>16}{abs(gap).max():15.0e}"
            )


if __name__ == "__main__":
    if len(sys.argv) == 6:
        print(json.dumps(measure(sys.argv[1], *map(int, sys.argv[2:]))))
    elif len(sys.argv) == 4:
        main([tuple(map(int, sys.argv[1:]))])
    else:
        if sys.argv[1:] != ["small"]:
            main(SIZES)  # first, since a child process inherits its parent's peak memory
        compare_loops()
