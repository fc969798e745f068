"""State-space forms of transfer functions, from NumPy alone."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

HIGHEST_ORDER = 2000  # A is dense, so its memory grows as the square of this


class Realization(NamedTuple):
    """dx/dt (or the next x) = A x + B u, y = C x + D u"""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray

    def response(self, s: complex) -> np.ndarray:
        return self.C @ np.linalg.solve(s * np.eye(len(self.A)) - self.A, self.B) + self.D

    def resting_state(self, discrete: bool) -> np.ndarray:
        """The state in which a system with one input rests with its first output at 1."""
        n = len(self.A)
        balance = np.block([[self.A - discrete * np.eye(n), self.B], [self.C[:1], self.D[:1]]])
        if np.linalg.cond(balance / np.maximum(abs(balance).max(axis=1, keepdims=True), 1e-300)) > 1e14:
            raise ValueError("y0 must be zero, because the steady-state gain is")
        return np.linalg.solve(balance, np.eye(n + 1)[n])[:n]


def from_polynomials(num: Any, den: Any, discrete: bool) -> Realization:
    """A controllable canonical form of num / den, in descending powers. Each row of `num` is an output.

    Discrete states are those of the direct form II. Continuous ones are scaled to the size of the input, since
    the solver's absolute tolerance would otherwise swamp those of a fast system.
    """
    den, num = np.trim_zeros(np.atleast_1d(den).astype(float), "f"), np.atleast_2d(num).astype(float)
    if not den.size:
        raise ValueError("the denominator must not be zero")
    while num.shape[1] > 1 and not num[:, 0].any():
        num = num[:, 1:]
    n, degree = len(den) - 1, num.shape[1] - 1
    _check_degrees(degree, n, discrete)
    scales = np.full(n, 1 / den[0]) if discrete else _envelope(den / den[0])[1:]
    num, den = np.pad(num, ((0, 0), (n - degree, 0))) / den[0], den / den[0]
    A = np.eye(n, k=-1)
    A[:1] = -den[1:]
    C = num[:, 1:] - num[:, :1] * den[1:]
    return Realization(scales[:, None] * A / scales, scales[:, None] * np.eye(n, 1), C / scales, num[:, :1])


def _check_degrees(zeros: int, poles: int, discrete: bool) -> None:
    if poles > HIGHEST_ORDER:
        raise ValueError(f"the transfer function has order {poles}, but the highest allowed is {HIGHEST_ORDER}")
    if zeros > poles:
        advice = "Add a fast pole for each extra zero, as in s/(0.01 s + 1), or use Derivative or PID"
        if discrete:
            advice = "Its output would need future inputs. For powers of 1/z, use DiscreteFilter"
        raise ValueError(
            f"the transfer function is improper: its numerator has degree {zeros}, but its denominator {poles}. "
            f"{advice}."
        )


def _envelope(polynomial: np.ndarray) -> np.ndarray:
    """The sizes of the coefficients, with the dips filled in geometrically.

    Entry k is about the least of |polynomial(s) / s^(n - k)| over all frequencies, resonances apart.
    """
    sizes, places = abs(polynomial), np.flatnonzero(polynomial)
    corners = [places[0]]  # of the upper convex hull of the logarithms
    while len(later := places[places > corners[-1]]):
        slopes = (np.log(sizes[later]) - np.log(sizes[corners[-1]])) / (later - corners[-1])
        corners.append(later[np.argmax(slopes)])
    filled = np.exp(np.interp(np.arange(len(sizes)), corners, np.log(sizes[corners])))
    filled[corners] = sizes[corners]  # free of rounding
    return filled


def from_roots(zeros: Any, poles: Any, gain: float, discrete: bool) -> Realization:
    """Sections of first and second order in series, which stay accurate where one polynomial would not."""
    _check_degrees(len(zeros), len(poles), discrete)
    system = from_polynomials(1.0, 1.0, discrete)
    for num, den in itertools.zip_longest(_factors(zeros, "zeros"), _factors(poles, "poles"), fillvalue=np.ones(1)):
        size = 1.0 if discrete else _envelope(num)[-1] / _envelope(den)[-1]  # keeps each section's gain near one
        system, gain = in_series(system, from_polynomials(num / size, den, discrete)), gain * size
    return system._replace(C=gain * system.C, D=gain * system.D)


def _factors(roots: Any, name: str) -> list[np.ndarray]:
    """Real polynomials with these roots, all quadratic but perhaps the last."""
    roots = np.asarray(roots, dtype=complex)
    is_real = abs(roots.imag) <= 1e-12 * abs(roots)
    real, above = np.sort(roots[is_real].real), roots[~is_real & (roots.imag > 0)]
    below = roots[~is_real & (roots.imag < 0)]
    if len(above) != len(below) or not np.allclose(np.poly(above), np.poly(below.conj()), rtol=1e-9, atol=0):
        raise ValueError(f"complex {name} must come in conjugate pairs")
    pairs = [np.array([1.0, -2 * root.real, root.real**2 + root.imag**2]) for root in above]
    return pairs + [np.poly(real[k : k + 2]) for k in range(0, len(real), 2)]


def in_series(first: Realization, second: Realization) -> Realization:
    A = np.block([[first.A, np.zeros((len(first.A), len(second.A)))], [second.B @ first.C, second.A]])
    B, C = np.vstack([first.B, second.B @ first.D]), np.hstack([second.D @ first.C, second.C])
    return Realization(A, B, C, second.D @ first.D)


def from_entries(entries: Sequence[Sequence[Realization]]) -> Realization:
    """A matrix of single-input, single-output systems as one system, without repeating the poles they share."""
    n, outputs, inputs = sum(len(entry.A) for row in entries for entry in row), len(entries), len(entries[0])
    whole = Realization(np.zeros((n, n)), np.zeros((n, inputs)), np.zeros((outputs, n)), np.zeros((outputs, inputs)))
    own = slice(0, 0)
    for i, row in enumerate(entries):
        for j, entry in enumerate(row):
            own = slice(own.stop, own.stop + len(entry.A))
            whole.A[own, own], whole.B[own, j] = entry.A, entry.B[:, 0]
            whole.C[i, own], whole.D[i, j] = entry.C[0], entry.D[0, 0]
    if outputs == inputs == 1:
        return whole
    small = _dual(_reachable_part(_dual(_reachable_part(whole))))
    # Rank decisions go wrong when time scales lie far apart, so the smaller model must prove itself near every pole.
    poles = np.linalg.eigvals(whole.A)
    points = [centre + (abs(pole - centre) or 1.0) * (0.3 + 1.1j) for pole in poles for centre in (0.0, 1.0)]
    return small if len(small.A) < n and all(_agree(small, whole, s) for s in points) else whole


def _agree(small: Realization, whole: Realization, s: complex) -> bool:
    exact = whole.response(s)
    sizes = np.outer(abs(exact).max(axis=1), abs(exact).max(axis=0)) / (abs(exact).max() or 1.0)  # in any units
    return bool((abs(small.response(s) - exact) <= 1e-8 * abs(exact) + 1e-13 * sizes).all())


def _dual(system: Realization) -> Realization:
    return Realization(system.A.T, system.C.T, system.B.T, system.D.T)


def _reachable_part(system: Realization) -> Realization:
    """The restriction to the span of B, AB, A²B, ..., of which Gram-Schmidt gives an orthonormal basis."""
    A, B, C, D = system
    basis = np.zeros((len(A), 0))
    candidates = [(column, np.linalg.norm(column)) for column in B.T]
    while candidates:
        direction, scale = candidates.pop(0)
        for _ in range(2):  # the second pass removes what rounding left of the first
            direction = direction - basis @ (basis.T @ direction)
        if (length := np.linalg.norm(direction)) > 1e-11 * scale:
            basis = np.column_stack([basis, direction / length])
            candidates.append((A @ basis[:, -1], np.linalg.norm(A)))
    return system if basis.shape[1] == len(A) else Realization(basis.T @ A @ basis, basis.T @ B, C @ basis, D)


def fitted(A: np.ndarray, B: np.ndarray, C: np.ndarray | None, D: np.ndarray | None) -> Realization:
    """Checks the shapes of 2-D arrays. A row serves as the B of one input; C defaults to I, and D to zero."""
    n = len(A) if A.size else 0
    if n == 0:
        if D is None or not D.size:
            raise ValueError("a system without states needs D")
        return Realization(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D)
    if A.shape != (n, n):
        raise ValueError(f"A must be square, but it is {_shape(A)}")
    B = B.T if B.shape == (1, n) else B if B.size else np.zeros((n, 0))
    if len(B) != n:
        raise ValueError(f"B must have a row for each of the {n} states of A, but it is {_shape(B)}")
    C = np.eye(n) if C is None else C if C.size else np.zeros((0, n))
    if C.shape[1] != n:
        raise ValueError(f"C must have a column for each of the {n} states of A, but it is {_shape(C)}")
    shape = (len(C), B.shape[1])
    if D is None or (D.size <= 1 and not D.any()):
        D = np.zeros(shape)
    D = D.T if shape[1] == 1 and D.shape == shape[::-1] else D
    if D.shape != shape:
        raise ValueError(f"D must be {shape[0]}x{shape[1]} (outputs by inputs), but it is {_shape(D)}")
    return Realization(A, B, C, D)


def _shape(matrix: np.ndarray) -> str:
    return "x".join(map(str, matrix.shape))
