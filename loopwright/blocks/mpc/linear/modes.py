"""A linear model split into its integrating, stable and unstable modes, and driven by moves of its inputs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from loopwright.blocks.mpc.linear.plant import Plant, nonzero
from loopwright.compiler.tracing.graph import Floats
from loopwright.errors import DiagramError

ModeLayout = Literal["minimal", "per_output"]
NEAR = 1e-7  # poles of the sampled model that are this close are the same pole


class Modes(NamedTuple):
    """x+ = F (x + G du), y = P x, so a step of u gives P F^n G at sample n."""

    F: Floats
    G: Floats
    P: Floats


class IncrementalModel(NamedTuple):
    """The step response at sample n is D0 + n dt Di + the stable modes + the unstable modes.

    The state is the level xs of each output, the stable modes xd, the unstable modes xun, and the slope xi of
    each integrating output.
    """

    D0: Floats
    Di: Floats
    stable: Modes
    unstable: Modes
    dt: float

    @staticmethod
    def of(plant: Plant, dt: float, layout: ModeLayout = "minimal", Wy: Floats | None = None) -> IncrementalModel:
        """Its inputs are the plant's and then the measured disturbances. Wy: the root of the weight on the outputs."""
        from scipy.linalg import matrix_balance

        whole_plant = plant._replace(B=np.hstack([plant.B, plant.Bd]), D=np.hstack([plant.D, plant.Dd]))
        with np.errstate(invalid="ignore"):  # SciPy casts the scales to integers, for a permutation that is not used
            balanced, (scale, _) = matrix_balance(plant.A, permute=False, separate=True)
        if np.linalg.cond(balanced) > 1e12:  # balancing would shrink the registers of a dead time without end
            weights = np.eye(len(plant.C)) if Wy is None else Wy
            scale = 2 ** np.round(np.log2(whole_plant.units(weights, whole_plant.B[:0])[0]))
        whole = Modes(plant.A * scale / scale[:, None], whole_plant.B / scale[:, None], plant.C * scale)
        y_unit = nonzero(abs(whole.P).max(axis=1))  # ranks must not depend on the units of the outputs
        integrating, rest = _split(whole, lambda pole: abs(pole - 1) < 10 * NEAR)
        stable, unstable = _split(rest, lambda pole: abs(pole) < 1)
        ramp, size = integrating.P @ integrating.G, abs(whole.P).sum(axis=1, keepdims=True) * abs(whole.G).sum(axis=0)
        ramp[abs(ramp) < 1e-12 * size] = 0
        bend = integrating.P @ (integrating.F - np.eye(len(integrating.F))) @ integrating.G
        if (abs(bend) > 100 * NEAR * abs(ramp).max(axis=0) + 1e-12 * size).any():
            raise DiagramError("the model has integrators in a chain, which this controller cannot take. Use LinearMPC")
        if (abs(abs(np.linalg.eigvals(rest.F)) - 1) < NEAR).any():
            raise DiagramError(
                "the model has an undamped oscillation, which this controller cannot take. Use LinearMPC"
            )
        stable, unstable = (_by_pole(_for_moves(part), layout, y_unit) for part in (stable, unstable))
        return IncrementalModel(
            whole_plant.D - stable.P @ stable.G - unstable.P @ unstable.G, ramp / dt, stable, unstable, dt
        )

    @property
    def has_dead_time(self) -> bool:
        """Whether some stable modes are registers, which have no size of their own."""
        F = self.stable.F
        return bool(F.size and np.linalg.cond(F) > 1e12 and np.linalg.cond(np.linalg.eig(F)[1]) > 1e6)

    @property
    def slopes(self) -> Floats:
        """Maps xi to the outputs."""
        return np.eye(len(self.Di))[:, self.Di.any(axis=1)]

    @property
    def sizes(self) -> dict[str, int]:
        return {"xs": len(self.D0), "xd": len(self.stable.F), "xun": len(self.unstable.F), "xi": self.slopes.shape[1]}

    @property
    def matrices(self) -> tuple[Floats, Floats, Floats]:
        """x+ = A x + B du, y = C x"""
        from scipy.linalg import block_diag

        (Fd, Gd, Pd), (Fu, Gu, Pu), slopes = self.stable, self.unstable, self.slopes
        outputs, integrating = slopes.shape
        A = block_diag(np.eye(outputs), Fd, Fu, np.eye(integrating))
        A[:outputs, len(A) - integrating :] = self.dt * slopes
        B = np.vstack([self.D0 + self.dt * self.Di, Fd @ Gd, Fu @ Gu, slopes.T @ self.Di])
        return A, B, np.hstack([np.eye(outputs), Pd, Pu, 0 * slopes])


def _split(system: Modes, chosen: Callable[[complex], bool]) -> tuple[Modes, Modes]:
    """Two systems that add up to this one: that of the chosen poles, and that of the others."""
    from scipy.linalg import schur, solve_sylvester

    if not system.F.size:
        return system, system
    T, Z, k = schur(system.F, sort=lambda real, imaginary: chosen(complex(real, imaginary)))
    X = solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:]) if 0 < k < len(T) else T[:k, k:]
    G, P = Z.T @ system.G, system.P @ Z
    return Modes(T[:k, :k], G[:k] - X @ G[k:], P[:, :k]), Modes(T[k:, k:], G[k:], P[:, k:] + P[:, :k] @ X)


def _for_moves(system: Modes) -> Modes:
    """From x+ = F x + G u, whose step response is P (F^n - I) (F - I)^-1 G."""
    return system._replace(G=np.linalg.solve(system.F - np.eye(len(system.F)), system.G).astype(float))


def _by_pole(system: Modes, layout: ModeLayout, y_unit: Floats) -> Modes:
    """The same response, with a diagonal block for each pole and with states in the units of the outputs.

    The slack and noise weights depend on that scale. Repeated poles that cannot be parted stay as they are.
    """
    from scipy.linalg import block_diag

    F, G, P = system
    if not F.size:
        return system
    poles, vectors = np.linalg.eig(F)
    if np.linalg.cond(vectors) > 1e6:
        if layout == "per_output":
            raise DiagramError("modes='per_output' needs distinct poles in each entry of the transfer matrix")
        size = np.linalg.norm(P, 2) or 1.0
        return Modes(F, G * size, P / size)
    left, right = P @ vectors, np.linalg.solve(vectors, G)
    effects = np.linalg.norm(left / y_unit[:, None], axis=0)[:, None] * abs(right)
    units = np.where(effects.any(axis=0), effects.max(axis=0), 1.0)  # of the inputs, which must not decide a rank
    parts, pending = [Modes(F[:0, :0], G[:0], P[:, :0])], poles.imag > -NEAR / 4
    while pending.any():
        same = pending & (abs(poles - poles[pending.argmax()]) < NEAR)
        pending &= ~same
        pole, residue = poles[same].mean(), left[:, same] @ right[same]
        real = abs(pole.imag) < NEAR / 4
        residue = residue.real if real else 2 * residue  # the conjugate pole adds as much again
        shape = np.eye(len(P)) * (1 if real else 2)
        gain = residue / (1 if real else 2)
        if layout == "minimal":
            directions, strengths, _ = np.linalg.svd(residue / units / y_unit[:, None], full_matrices=False)
            directions = directions[:, strengths > 1e-11]
            directions[abs(directions) < 1e-13] = 0  # or rounding would show in an output of far larger units
            # Orthonormal in the outputs' own units. Sorted rows keep the digits of the small ones.
            order = np.argsort(-abs(directions * y_unit[:, None]).max(axis=1, initial=0))
            basis, mixing = np.linalg.qr((directions * y_unit[:, None])[order])
            shape, gain = basis[np.argsort(order)], mixing @ directions.conj().T @ (residue / y_unit[:, None])
        one = np.eye(shape.shape[1])
        if real:
            parts.append(Modes(pole.real * one, gain, shape))
        else:
            rotation = np.kron([[pole.real, -pole.imag], [pole.imag, pole.real]], one)
            parts.append(Modes(rotation, np.vstack([gain.real, gain.imag]), np.hstack([shape.real, -shape.imag])))
    Fs, Gs, Ps = zip(*parts)
    return Modes(block_diag(*Fs), np.vstack(Gs), np.hstack(Ps))
