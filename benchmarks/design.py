"""The measurements behind two choices in docs/execution.md."""

import subprocess
import sys
import time

import casadi

from loopwright.compiler.tracing.capture import capture

N = 5000


def chain(x):
    return [(x[k] - x[k + 1]) * 2.0 for k in range(N)]


def through_casadi():
    x = casadi.SX.sym("x", N + 1)
    f = casadi.Function("f", [x], [casadi.vertcat(*chain(x.elements()))])
    return [(f.instruction_id(k), f.instruction_input(k), f.instruction_output(k)) for k in range(f.n_instructions())]


def best(work):
    def once():
        began = time.perf_counter()
        work()
        return time.perf_counter() - began

    return min(once() for _ in range(5))


def in_new_process(statement):
    """How long it takes once Loopwright is imported."""
    script = f"import time, loopwright; t = time.perf_counter(); {statement}; print(time.perf_counter() - t)"
    return min(float(subprocess.check_output([sys.executable, "-c", script])) for _ in range(5))


if __name__ == "__main__":
    own, theirs = best(lambda: capture(lambda x: chain(x.tolist()), N + 1)), best(through_casadi)
    print(f"\nRecording {2 * N} operations as instructions: {own:.3f} s; through CasADi SX: {theirs:.3f} s")
    loading = in_new_process("loopwright.solvers.scheduler.kernel.address('advance')")
    numba = in_new_process("import numba.core.registry as r; r.cpu_target.target_context.refresh()")
    print(
        f"Loading the scheduler's object file: {loading:.3f} s; starting numba, as its own cache needs: {numba:.3f} s"
    )
