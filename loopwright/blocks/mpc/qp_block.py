"""A quadratic program as a block."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from loopwright.blocks.block import Block
from loopwright.blocks.contract import Alert, Port, Ports, Signal, State
from loopwright.blocks.mpc.outcome import STATUSES, Status, finite_or
from loopwright.blocks.parameters import Limit, Matrix, Vector
from loopwright.solvers.qp import QPMethod, solve_qp


class QuadraticProgram(Block):
    """x minimises x'Hx/2 + f'x subject to A x <= b, Aeq x = beq and lb <= x <= ub

    Each piece of data also has an optional input, whose wire replaces the parameter; a matrix comes row by row.
    The outputs are `x`, `objective` and `status` (0 optimal, 2 infeasible, 3 failed, 4 NaN at an input,
    5 unbounded, 6 not convex). It solves whenever an input changes, so inputs that vary continuously call for a
    sample_time.

    H: the Hessian, positive semidefinite.
    f: the linear term; a number serves every variable.
    A: a row for each inequality.
    b: their right-hand sides.
    Aeq: a row for each equality.
    beq: their right-hand sides.
    lb: lower bounds on x.
    ub: upper bounds on x.
    fallback: the x to give, with a warning, when there is no solution. It is moved within lb and ub.
    solver: "daqp", "quadprog", "piqp" or "auto", as in `solve_qp`. Beyond 400 variables "auto" is much the quickest.
    """

    H: Matrix
    f: Vector = 0.0
    A: Matrix | None = None
    b: Limit = 0.0
    Aeq: Matrix | None = None
    beq: Vector = 0.0
    lb: Limit = -np.inf
    ub: Limit = np.inf
    _: KW_ONLY
    fallback: Vector = 0.0
    solver: QPMethod = "daqp"

    def __post_init__(self) -> None:
        n = len(self.H)
        for matrix, side in (("A", "b"), ("Aeq", "beq")):
            if getattr(self, matrix) is None and getattr(self, side).any():
                raise ValueError(f"{side} is given without {matrix}")
        for name, shape in (self._shapes | {"fallback": (n,)}).items():
            value = getattr(self, name)
            if np.ndim(value) and value.shape != shape:
                raise ValueError(f"{name} must have the shape {shape}, not {value.shape}")
        if not n:
            raise ValueError("H must not be empty")

    @property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        n, m, p = (0 if matrix is None else len(matrix) for matrix in (self.H, self.A, self.Aeq))
        return {"f": (n,), "b": (m,), "beq": (p,), "lb": (n,), "ub": (n,), "H": (n, n), "A": (m, n), "Aeq": (p, n)}

    @property
    def input_ports(self) -> Ports:
        widths = {name: math.prod(shape) for name, shape in self._shapes.items()}
        return [Port(name, width, optional=True, allows_nan=True) for name, width in widths.items() if width]

    @property
    def output_ports(self) -> Ports:
        return Port("x", len(self.H)), Port("objective", 1), Port("status", 1)

    @property
    def python_methods(self) -> Mapping[str, str]:
        return {"output": "it solves a quadratic program"}

    def output(self, t: float, s: State, *inputs: Signal) -> Any:
        shapes = {name: shape for name, shape in self._shapes.items() if all(shape)}
        data: dict[str, Any] = {
            name: np.broadcast_to(getattr(self, name), shape) if wire is None else wire.reshape(shape)
            for (name, shape), wire in zip(shapes.items(), inputs)
        }
        result = solve_qp(**data, solver=self.solver)
        if result.status == "optimal":
            return result.x, result.objective, STATUSES["optimal"]
        x = finite_or(np.fmin(np.fmax(self.fallback, data["lb"]), data["ub"]), self.fallback)
        return x, finite_or(x @ data["H"] @ x / 2 + data["f"] @ x, 0.0), STATUSES[result.status]

    def alerts(self, t: float, s: State, *inputs: Signal) -> Sequence[Alert]:
        return [
            Alert("warning", s.y[2] == code, f"its quadratic program has the status {name!r}, so x is the fallback")
            for name, code in STATUSES.items()
            if code >= Status.INFEASIBLE
        ]
