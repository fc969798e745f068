"""Convex quadratic programs."""

from loopwright.solvers.qp.general import QPMethod, QPResult, solve_qp
from loopwright.solvers.qp.least_distance import QPSolver

__all__ = ["QPMethod", "QPResult", "QPSolver", "solve_qp"]
