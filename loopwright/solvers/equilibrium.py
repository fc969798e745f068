"""Roots of the equations of an equilibrium, which may be singular, or more or fewer than their unknowns."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from loopwright.compiler.tracing.graph import Floats

Function = Callable[[Floats], Floats]
TOLERANCE = 1e-10
SPARSE_FROM = 300


class Solution(NamedTuple):
    """errors: each residual, over how much it would change if every unknown moved by its own size.

    adrift: whether a residual is not zero and does not change, so that nothing shows whether it is small.
    """

    point: Floats
    errors: Floats
    adrift: bool = False

    @property
    def worst(self) -> float:
        return float(np.max(np.nan_to_num(self.errors, nan=np.inf), initial=0))

    @property
    def found(self) -> bool:
        return self.worst <= TOLERANCE


def find_equilibrium(
    residual: Function, jacobian: Function, guess: Floats, moved_by: Sequence[tuple[int, int]]
) -> Solution:
    """The root that Newton's method finds from the guess, stable or not; failing that, one from further away.

    moved_by: pairs of a residual and the unknown whose rate of change it is.
    """
    best = Solution(guess, np.full(len(residual(guess)), np.nan))
    with np.errstate(all="ignore"):
        for start in _starts(residual, jacobian, guess, moved_by):
            solution = _newton(residual, jacobian, start)
            if solution.found and not solution.adrift:
                return solution
            best = solution if solution.worst < best.worst and not best.found else best
    return best


def _starts(
    residual: Function, jacobian: Function, guess: Floats, moved_by: Sequence[tuple[int, int]]
) -> Iterator[Floats]:
    yield guess
    yield _drift(residual, jacobian, guess, moved_by)
    random = np.random.default_rng(0)
    for spread in (0.01, 0.1, 1.0, 10.0):
        away = spread * np.maximum(abs(guess), 1)
        yield guess + away
        yield guess - away
        yield guess + away * random.standard_normal(len(guess))


def _least_move(matrix: Floats, target: Floats) -> Floats:
    """The shortest solution in the least-squares sense, which keeps undetermined unknowns at their guesses."""
    if matrix.shape[0] == matrix.shape[1] >= SPARSE_FROM:
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        try:
            return splu(csc_array(matrix)).solve(target)
        except RuntimeError:  # singular
            pass
    return np.linalg.lstsq(matrix, target, rcond=1e-13)[0].astype(float)


def _scaled(jacobian: Function, point: Floats) -> tuple[Floats, Floats, Floats]:
    """The Jacobian in units of each unknown's size and each row's length, and those sizes and lengths."""
    sizes = np.maximum(abs(point), 1.0)
    matrix = np.nan_to_num(jacobian(point), posinf=0, neginf=0) * sizes
    lengths = np.linalg.norm(matrix, axis=1)
    lengths[lengths == 0] = 1.0
    return matrix / lengths[:, None], sizes, lengths


def _newton(residual: Function, jacobian: Function, point: Floats) -> Solution:
    values = residual(point)
    for _ in range(200):
        matrix, sizes, lengths = _scaled(jacobian, point)
        errors = abs(values) / lengths
        if not np.isfinite(errors).all() or not errors.any() or not len(point):
            break
        step = sizes * _least_move(matrix, -values / lengths)
        for share in 0.5 ** np.arange(1 if errors.max() < TOLERANCE else 40):
            trial = residual(point + share * step)
            if np.linalg.norm(trial / lengths) < (1 - 1e-4 * share) * np.linalg.norm(errors):
                point, values = point + share * step, trial
                break
        else:
            break
    return Solution(point, errors, bool(errors[~matrix.any(axis=1)].any()))


def _drift(residual: Function, jacobian: Function, point: Floats, moved_by: Sequence[tuple[int, int]]) -> Floats:
    """Follows the dynamics in ever longer implicit steps, which carries the point off the flat of a limit."""
    rows, columns = [pair[0] for pair in moved_by], [pair[1] for pair in moved_by]
    duration = 1e-4
    for _ in range(120):
        values, matrix = residual(point), np.nan_to_num(jacobian(point), posinf=0, neginf=0)
        if not (np.isfinite(values).all() and len(point)):
            break
        matrix[rows, columns] -= 1 / duration
        step = _least_move(matrix, -values)
        if np.all(abs(step) <= 0.5 * np.maximum(abs(point), 1)) and np.isfinite(residual(point + step)).all():
            point, duration = point + step, min(2 * duration, 1e12)
        else:
            duration /= 4
    return point
