"""Large programs. PIQP's interior-point method finds the active constraints, and a Newton step on them finishes."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import piqp

from loopwright.compiler.tracing.graph import Floats
from loopwright.solvers.qp import certificates
from loopwright.solvers.qp.matrices import part
from loopwright.solvers.qp.program import ACCURACY, Mask, Matrix, Program, Solution, Verdict, is_dense
from loopwright.solvers.qp.scaled import Scaled, balanced, natural_units, stacked, typical

MOST_CORRECTIONS = 3  # of the guess of which constraints are active
FAR = 1e8  # a bound this far away stalls an interior-point method and seldom matters, so it is only checked
TIE = 1e-12  # a slack or a multiplier this small, in a balanced problem, changes no guess

USUAL = {"eps_abs": 1e-9, "eps_rel": 1e-10, "eps_duality_gap_abs": 1e-9, "eps_duality_gap_rel": 1e-11, "max_iter": 150}
CAREFUL = {name: USUAL[name] / 100 for name in USUAL if "eps" in name} | {"iterative_refinement_always_enabled": True}
# PIQP judges the gap by the whole objective, which one huge term can swamp.
EXHAUSTIVE = USUAL | {"eps_duality_gap_rel": 0.0, "eps_rel": 0.0}
# With equalities alone, PIQP is a linear solver that tolerates dependent rows and flat directions.
NEWTON = {"rho_init": 1e-9, "delta_init": 1e-9, "max_iter": 1, "preconditioner_iter": 0, "eps_abs": 1e-7}


class Iterate(NamedTuple):
    """Where PIQP stopped and why: x, the multipliers of the rows and those of the bounds."""

    status: Any
    x: Floats
    z: Floats
    bounds: Floats

    @property
    def converged(self) -> bool:
        return self.status == piqp.PIQP_SOLVED


def solve(program: Program) -> Verdict:
    given, kept, sides = stacked(program)
    if np.where(np.arange(len(sides)) < len(program.b), sides < 0, sides != 0)[~kept].any():
        return "infeasible", None
    status, solution = _solve(given)
    if solution is None:
        return status, None
    multipliers = np.zeros(len(kept) + len(program.f))
    multipliers[np.append(kept, np.ones(len(program.f), bool))] = solution[1]
    return status, (solution[0], multipliers)


def _solve(given: Scaled) -> Verdict:
    """No status is taken on PIQP's word: it calls some solvable problems infeasible or unbounded."""
    units = natural_units(given)
    problem = balanced(given, units)
    if not certificates.is_convex(problem):
        return "nonconvex", None

    origin = np.zeros(len(units)).clip(problem.lb, problem.ub)
    if not problem.f.any() and (found := certificates.optimum(problem, origin, 0 * problem.side, 0.0)):
        return "optimal", problem.unscaled(found)  # a regulator at rest, which leaves the checks no scale to go by

    points: list[Iterate] = []
    examined = False
    # The user's own units are sometimes the better ones for PIQP, though never for judging its answer.
    for posed in (problem, given):
        points.append(point := _interior_point(posed, USUAL, problem))
        if point.converged and (found := _finished(problem, point)):
            return "optimal", problem.unscaled(found)
        if not examined and (not point.converged or posed is given):
            if status := _why_no_optimum(problem):
                return status, None
            examined = True
        if not point.converged and (found := _finished(problem, point)):
            return "optimal", problem.unscaled(found)

    x = points[0].x * problem.units
    fitted = balanced(given, units, x)
    for posed, judged, settings, far in (
        (problem, problem, EXHAUSTIVE, FAR),
        (fitted, fitted, CAREFUL, FAR),
        (balanced(given, np.ones(len(x)), x), fitted, CAREFUL, FAR),
        (problem, problem, CAREFUL, np.inf),
        (balanced(given, units, problem.units * problem.farthest), problem, CAREFUL, np.inf),
    ):
        if found := _finished(judged, _interior_point(posed, settings, judged, far)):
            return "optimal", judged.unscaled(found)
    return "failed", None


def _piqp(settings: dict[str, Any], H: Matrix, f: Floats, **constraints: Any) -> Any:
    solver = piqp.DenseSolver() if is_dense(H) else piqp.SparseSolver()
    for name, value in settings.items():
        setattr(solver.settings, name, value)
    if is_dense(H):  # PIQP wants columns, and H is symmetric
        H, constraints = H.T, {name: np.asfortranarray(value) for name, value in constraints.items()}
    solver.setup(H, f, **constraints)
    solver.solve()
    return solver.result


def _interior_point(posed: Scaled, settings: dict[str, Any], judged: Scaled, far: float = FAR) -> Iterate:
    """PIQP's last point for a problem less its bounds beyond `far`, in the units of another scaling of it."""
    C, side, equal = posed.C, posed.side, posed.equal
    near = ~equal & (side < far)
    rows = {"A": part(C, equal), "b": side[equal]} if equal.any() else {}
    rows |= {"G": part(C, near), "h_u": side[near]} if near.any() else {}
    lb, ub = np.where(posed.lb > -far, posed.lb, -np.inf), np.where(posed.ub < far, posed.ub, np.inf)
    found = _piqp(settings, posed.H, posed.f, x_l=lb, x_u=ub, **rows)
    units, weights, worth = posed.units / judged.units, posed.weights / judged.weights, judged.worth / posed.worth
    z, bounds = np.zeros(len(side)), found.z_bu - found.z_bl
    z[near], z[equal] = found.z_u, found.y
    return Iterate(found.info.status, found.x * units, worth * z * weights, worth * bounds / units)


def _finished(problem: Scaled, point: Iterate) -> Solution | None:
    """The optimum near the point: if possible with the active constraints met exactly, and no other multipliers."""
    _, x, z, bounds = point
    H, f, C, lb, ub = problem.H, problem.f, problem.C, problem.lb, problem.ub
    size = abs(x).max()
    if not np.isfinite(size + z.sum()):
        return None
    if not (f.any() or problem.diagonal.any()):
        z, bounds = 0 * z, 0 * bounds  # without a cost, they are mere noise
    # Of a constraint's slack and its multiplier, one tends to zero.
    active = problem.equal | (z > problem.side - C @ x)
    low, high = (-bounds > x - lb) | (lb == ub), bounds > ub - x
    for _ in range(MOST_CORRECTIONS):
        x, z, free = np.where(low, lb, np.where(high, ub, x)), z * active, ~(low | high)
        if found := certificates.optimum(problem, x, z, size):
            return found
        step, change = _newton_step(problem, x, z, free, active)
        x[free] += step
        z[active] += change
        if found := certificates.optimum(problem, x, z, size):
            return found
        # Constraints that are now violated join, and those that pull the wrong way leave.
        gradient = H @ x + f + problem.CT @ z
        active = problem.equal | np.where(active, z > -TIE, C @ x - problem.side > TIE)
        low = np.where(low, gradient > -TIE, x < lb - TIE) | (lb == ub)
        high = np.where(high, gradient < TIE, x > ub + TIE)
    return certificates.interior_optimum(problem, point.x, point.z, point.bounds)


def _newton_step(problem: Scaled, x: Floats, z: Floats, free: Mask, active: Mask) -> tuple[Floats, Floats]:
    """The least change in the free variables and the active rows' multipliers that zeroes their residuals."""
    gradient = (problem.H @ x + problem.f + problem.CT @ z)[free]
    missing = (problem.side - problem.C @ x)[active]
    size = max(abs(gradient).max(initial=0), abs(missing).max(initial=0))
    if not free.any() or not 0 < size < np.inf:
        return 0 * gradient, 0 * missing
    rows = {"A": part(problem.C, active, free), "b": missing / size} if active.any() else {}
    found = _piqp(NEWTON, part(problem.H, free, free), gradient / size, **rows)
    return size * found.x, size * found.y


def _why_no_optimum(problem: Scaled) -> str | None:
    """The status, unless the problem is feasible and bounded. Two linear programs, always solvable, decide."""
    m, equal = len(problem.side), problem.equal
    least, weights = _best_effort(certificates.least_violation(problem))
    z = weights[:m].copy()
    z[equal] -= weights[m:]
    violated = least[-1] > ACCURACY * max(1, typical(least[:-1]))
    if violated and (certificates.proves_infeasible(problem, z) or _simplex_finds_no_point(problem)):
        return "infeasible"
    direction = _best_effort(certificates.steepest_open_direction(problem))[0]
    if not problem.f @ direction < -1e-8 * max(float(abs(problem.f) @ abs(direction)), typical(problem.f)):
        return None
    # A direction that is nearly open, but not provably, could pass the test for an optimum far out along it.
    return "unbounded" if not violated and certificates.proves_unbounded(problem, direction) else "failed"


def _best_effort(problem: Scaled) -> tuple[Floats, Floats]:
    """x and the rows' multipliers, as exact as they can be had. Whatever they are used to prove is checked."""
    point = _interior_point(problem, USUAL, problem)
    x, multipliers = _finished(problem, point) or (point.x, point.z)
    z = multipliers[: len(point.z)]
    free, active = (problem.lb < x) & (x < problem.ub), problem.equal | (z > 0)
    if np.where(active & ~problem.equal, problem.side - problem.C @ x, 0).max(initial=0) <= ACCURACY:
        step, change = _newton_step(problem, x, z, free, active)  # a proof needs more digits than an optimum
        x[free] += step
        z[active] += change
    return x, z


def _simplex_finds_no_point(problem: Scaled) -> bool:
    """A second opinion, from HiGHS, where the multipliers are too rough for a proof."""
    from scipy.optimize import linprog

    C, side, equal = problem.C, problem.side, problem.equal
    rows = part(C, ~equal), side[~equal], part(C, equal), side[equal]
    bounds, options = np.column_stack([problem.lb, problem.ub]), {"primal_feasibility_tolerance": ACCURACY}
    return linprog(0 * problem.f, *rows, bounds, options=options).status == 2
