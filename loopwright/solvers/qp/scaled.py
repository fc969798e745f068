"""A large program in units that make its numbers alike. Its matrices are all dense or all sparse."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from loopwright.compiler.tracing.graph import Floats
from loopwright.solvers.qp.matrices import absolute, part, row_lengths, stored_for_speed, times, used_rows, with_entries
from loopwright.solvers.qp.program import Mask, Matrix, Program, Solution, entries


@dataclass(frozen=True, eq=False)
class Scaled:
    """minimise x'Hx/2 + f'x subject to lb <= x <= ub and C x <= side, with equality in the rows from `split` on.

    The user's x is `units` times this one, these rows are the user's times `weights`, and this cost is the user's
    times `worth`.
    """

    H: Matrix
    f: Floats
    C: Matrix
    side: Floats
    split: int
    lb: Floats
    ub: Floats
    units: Floats
    weights: Floats
    worth: float

    @cached_property
    def diagonal(self) -> Floats:
        return self.H.diagonal()

    @cached_property
    def CT(self) -> Matrix:
        return self.C.T

    @cached_property
    def abs_C(self) -> Matrix:
        return absolute(self.C)

    @cached_property
    def abs_CT(self) -> Matrix:
        return self.abs_C.T

    @cached_property
    def abs_H(self) -> Matrix:
        return absolute(self.H)

    @cached_property
    def equal(self) -> Mask:
        return np.arange(len(self.side)) >= self.split

    @cached_property
    def farthest(self) -> float:
        sizes = abs(np.concatenate([self.side, self.lb, self.ub]))
        return sizes.max(initial=1.0, where=sizes < np.inf)

    def rescaled(self, units: Floats, weights: Floats, worth: float) -> Scaled:
        H, C = times(worth * units, self.H, units), times(weights, self.C, units)
        vectors = self.side * weights, self.split, self.lb / units, self.ub / units
        return Scaled(
            H, worth * units * self.f, C, *vectors, self.units * units, self.weights * weights, self.worth * worth
        )

    def unscaled(self, solution: Solution) -> Solution:
        x, multipliers = solution
        return x * self.units, multipliers * np.concatenate([self.weights, 1 / self.units]) / self.worth


def stacked(program: Program) -> tuple[Scaled, Mask, Floats]:
    """The program in the user's units, without the rows that x cannot affect; which rows are kept; and all sides."""
    H, f, A, b, Aeq, beq, lb, ub = program
    n, side = len(f), np.concatenate([b, beq])
    H, C = stored_for_speed(H, A, Aeq)
    kept = used_rows(C) & np.isfinite(side)
    C, split = part(C, kept), int(np.count_nonzero(kept[: len(b)]))
    return Scaled(H, f, C, side[kept], split, lb, ub, np.ones(n), np.ones(C.shape[0]), 1.0), kept, side


def typical(values: Floats, otherwise: float = 0.0, quantile: float = 0.5) -> float:
    """The median size, or another quantile, of the values that are neither zero nor infinite."""
    sizes = abs(values)
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    place = int(quantile * len(sizes))
    return float(np.partition(sizes, place)[place]) if sizes.size else otherwise


def natural_units(problem: Scaled) -> Floats:
    """A unit for each variable, such that the entries of the rows, and the diagonal of H, come near one another."""
    C, n = problem.C, len(problem.f)
    curvature = abs(problem.diagonal)
    if curvature.max() < 1e4 * curvature.min():  # H weighs every variable, and none by a mere regularization
        reach = (problem.abs_CT @ np.ones(C.shape[0])) / np.sqrt(curvature)
        if reach.max() < 1e4 * reach.min(initial=np.inf, where=reach > 0):  # and the rows do not disagree
            return _power_of_two(curvature**-0.5)
    sizes = _telling(C)
    present, curved = with_entries(C, (sizes > 0).astype(float)), curvature > 0
    logs = with_entries(C, np.log2(sizes, where=sizes > 0, out=np.zeros_like(sizes)))
    roots, across = np.log2(curvature, where=curved, out=np.zeros(n)) / 2, present.T
    in_row, row_logs = present @ np.ones(n), logs @ np.ones(n)
    ties = (in_row > 1) * 1.0  # a row with one entry says nothing about units
    in_column = across @ ties
    say = curved * (in_column / 3).clip(1)  # that of H, which many rows must not drown
    in_column, column_logs = (in_column + say).clip(1), logs.T @ ties + say * roots
    columns = np.zeros(n)
    for _ in range(50):  # least squares on the logarithms, by rows and by columns in turn
        levels = ties * (row_logs + present @ columns) / in_row.clip(1)
        level = (roots + columns) @ say / (say.sum() or 1)
        columns, before = (across @ levels + level * say - column_logs) / in_column, columns
        if abs(columns - before).max() < 0.25:
            break
    if curved.any():  # a variable whose entries in the rows are all tiny must not make H huge
        columns = np.where(curved, columns.clip(max=np.median((roots + columns)[curved]) + 5 - roots), columns)
    return np.exp2(np.round(columns))


def _telling(C: Matrix) -> Floats:
    """The sizes of the entries, without the tails of long rows that die away, as a step response does."""
    sizes, rows, columns = abs(entries(C)), np.ones(C.shape[0]), np.ones(C.shape[1])
    if sizes.min(initial=np.inf, where=sizes > 0) > 1e-6 * sizes.max(initial=0):
        return sizes
    long = with_entries(C, (sizes > 0).astype(float)) @ columns > 10
    C = with_entries(C, sizes)
    in_row = entries(times(np.where(long, 1 / row_lengths(C, columns), np.inf), C, columns))
    in_column = entries(times(rows, C, 1 / row_lengths(C.T, rows)))
    return np.where((in_row < 1e-3) & (in_column < 1e-3), 0, sizes)


def balanced(problem: Scaled, units: Floats, x: Floats | None = None) -> Scaled:
    """In multiples of those units such that x, the rows and the gradient are near 1. Without an x, it is guessed."""
    weights = _power_of_two(1 / row_lengths(problem.C, units))
    f, curvature = _beyond_noise(problem.f) * units, problem.diagonal * units**2
    sides = _beyond_noise(np.concatenate([problem.lb, problem.ub, problem.side]))
    lb, ub, side = sides[: len(f)], sides[len(f) : 2 * len(f)], sides[2 * len(f) :]
    side, lb, ub = side * weights, lb / units, ub / units
    forced = np.concatenate([np.where(problem.equal, side, side.clip(max=0)), lb.clip(min=0), ub.clip(max=0)])
    room = abs(np.concatenate([side, lb, ub]))
    room = room[room <= 1e5 * typical(room, np.inf, 0.05)]  # without the huge numbers that stand for no bound
    wanted = min(typical(f / curvature, np.inf), typical(room, np.inf))
    guess = max(typical(forced), wanted if wanted < np.inf else 0.0) or 1.0
    reach = _power_of_two(guess if x is None else typical(x / units, guess))
    slope = _power_of_two(typical(np.maximum(abs(f), abs(curvature) * reach), 1.0))
    return problem.rescaled(units * reach, weights / reach, 1 / (slope * reach))


def _beyond_noise(values: Floats) -> Floats:
    """Data often hold 1e-16 for zero, which must not set the scale."""
    sizes = abs(values)
    return np.where(sizes < 1e-12 * min(sizes.max(initial=0, where=sizes < np.inf), 1e3), 0, values)


def _power_of_two(size: Any) -> Any:
    """Scaling by one of these adds no rounding error."""
    return np.exp2(np.round(np.log2(size)))
